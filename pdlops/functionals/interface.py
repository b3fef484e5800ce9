"""All that solvers may ask of a functional beyond its public methods, and the few that they make.

They import no other functional, so a new one needs no change to them.
"""

import copy
from typing import Any

from pdlops._arrays import Array, as_shape
from pdlops.functionals.adapters import adapted, as_fidelity
from pdlops.functionals.balls import Ball, L2Ball
from pdlops.functionals.base import (
    Combination,
    Functional,
    Scaled,
    Shifted,
    Term,
    Wrapper,
    built_in_class,
    fitted_center,
    form_of,
    has_prox,
    pieces_of,
    relative,
)
from pdlops.functionals.claims import is_users, verified
from pdlops.functionals.divergence import Counts, Divergence
from pdlops.functionals.elementwise import Elementwise
from pdlops.functionals.forms import Ellipsoid, Groups, Hessian, OverField, Separable
from pdlops.functionals.linear import Linear
from pdlops.functionals.quadratic import Quadratic
from pdlops.functionals.separable import SeparableSum
from pdlops.functionals.sums import added, is_equal
from pdlops.operators.stacked import Part

__all__ = [
    "Counts",
    "Ellipsoid",
    "Functional",
    "Groups",
    "OverField",
    "Separable",
    "Term",
    "adapted",
    "added",
    "as_fidelity",
    "fitted_center",
    "has_prox",
    "is_equal",
    "is_users",
    "pieces_of",
    "relative",
    "verified",
]

# Forms. Each of these returns None for a functional of another form, or of none.


def separable_form(functional: Functional) -> Separable | None:
    form = form_of(functional)
    return form if isinstance(form, Separable) else None


def ellipsoid_form(functional: Functional) -> Ellipsoid | None:
    form = form_of(functional)
    return form if isinstance(form, Ellipsoid) else None


def group_form(functional: Functional) -> Groups | None:
    form = form_of(functional)
    return form if isinstance(form, Groups) else None


def hessian_form(functional: Functional) -> Hessian | None:
    form = form_of(functional)
    return form if isinstance(form, Hessian) else None


def field_form(functional: Functional) -> OverField | None:
    # It has no prox, so a subclass can only have wrapped its value.
    form = functional._form()
    return form if isinstance(form, OverField) else None


def curvature_of(functional: Functional) -> float | Array | None:
    """Return c if the functional is the sum of c |x|^2 / 2."""
    form = separable_form(functional)
    return form.curvature if form is not None and form.is_quadratic else None


def is_zero(functional: Functional) -> bool:
    """Tell whether it is zero everywhere, as where no term acts on x directly."""
    form = separable_form(functional)
    return form is not None and form.is_quadratic and not form.has_curvature


def radius_of(functional: Functional) -> float | None:
    """Return the bound of a constraint on a misfit, in whatever measure."""
    return getattr(functional, "radius", None)


def chose_radius(functional: Functional) -> bool:
    """Tell whether a constraint takes its radius from the data, as none was given."""
    return functional._chose_radius()


def misfit_of(functional: Functional, residual: Array) -> float | None:
    """Return the quantity that `radius_of` bounds, if the functional can tell it."""
    return functional.misfit(residual) if isinstance(functional, Ball) else None


def measures_misfit(functional: Functional) -> bool:
    return isinstance(functional, Ball)


# How it is put together.


def terms_of(functional: Functional) -> list[Term]:
    """Return the summands f(W (x - center))."""
    return functional._terms()


def regrouped(reg: Functional, smooth: Functional) -> tuple[Functional, Functional]:
    """Move to the smooth part those terms of a regularizer that are best used by their gradients.

    A linear term then needs no dual, and a quadratic form no inner iteration. If the form is
    definite, its least curvature stays behind, where it makes the gap a proven bound.
    """
    kept, moved = [], list(terms_of(smooth))
    for term in terms_of(reg):
        own, center = uncentered(term.functional)
        if isinstance(own, Quadratic) and built_in_class(own):
            least, rest = own._parted() if term.operator is None else (None, own)
            kept += [] if least is None else [Term(centered(least, center), None)]
            moved.append(term._replace(functional=centered(rest, center)))
        elif built_in_class(own.base if isinstance(own, Scaled) else own) is Linear:
            moved.append(term)
        else:
            kept.append(term)
    return Combination(kept), Combination(moved)


def shape_read_by(functional: Functional) -> tuple[int, ...]:
    """Return the shape with several axes in which a term reads the argument; () if none does."""
    for term in terms_of(functional):
        own = term.functional
        while isinstance(own, Wrapper):
            own = own.base
        form = field_form(own)
        operator = form.D if term.operator is None and form is not None else term.operator
        dims = getattr(own, "shape", ()) if operator is None else getattr(operator, "dims", ())
        if isinstance(dims, tuple | list) and len(dims) > 1:
            return as_shape(dims)
    return ()


def counted_by(functional: Functional) -> float | Array:
    """Return zero at the entries that it is known to ignore, and else one; it broadcasts."""
    return functional._counted()


def axes_named_by(functional: Functional) -> list[int]:
    """Return the axes of the argument that the terms on it alone work along, as they name them."""
    direct = [term.functional for term in terms_of(functional) if term.operator is None]
    return [axis for each in direct for axis in each._named_axes()]


def uncentered(functional: Functional) -> tuple[Functional, Array | None]:
    """Return the f and c of x -> f(x - c); c is None if it is not taken around a point."""
    if not isinstance(functional, Shifted):
        return functional, None
    base, center = uncentered(functional.base)
    return base, functional.center if center is None else functional.center + center


def parts_of(functional: Functional) -> list[tuple[Part, Functional]]:
    """Return the functional of each of several unknowns; none if there is only one."""
    return functional.terms if isinstance(functional, SeparableSum) else []


# What it offers, and where it is finite.


def defines(functional: Functional, method: str) -> bool:
    """Tell whether it has a method of its own, and not only the default."""
    return functional._defines(method)


def restricts(functional: Functional) -> bool:
    """Tell whether the domain is known to be less than the whole space."""
    return functional._restricts()


def violation(functional: Functional, x: Array, scale: float) -> float:
    """Return the relative distance of x from the domain; ``scale`` serves the set {0}."""
    return functional._violation(x, scale)


def is_stateless(functional: Functional) -> bool:
    """Tell whether it is known to keep nothing between calls, so that threads may share it."""
    functional, _ = uncentered(functional)
    if parts := parts_of(functional):
        return all(is_stateless(each) for _, each in parts)
    is_ball = isinstance(functional, Ball) and built_in_class(functional) is not None
    return is_ball or isinstance(form_of(functional), Separable | Groups)


def spans_ranks(functional: Functional) -> bool:
    """Tell whether its sums reach across MPI ranks."""
    return functional._spans_ranks()


def on_samples(fidelity: Functional, valid: Array) -> Functional:
    """Return the bound fidelity to use when the residual is held at zero outside ``valid``."""
    return fidelity._on_samples(valid)


def needs_signal(fidelity: Functional) -> Array | None:
    """Return the samples at which a bound fidelity is infinite if K x is zero there."""
    return fidelity._needs_signal()


def counts_of(fidelity: Functional) -> Counts | None:
    """Return the data, if a bound fidelity is for Poisson's noise."""
    return fidelity._poisson()


# Making one.


def nothing() -> Functional:
    """Return the sum of no terms."""
    return Combination([])


def of_separable(form: Separable) -> Functional:
    """Return the functional of a form whose arrays already fit its argument."""
    return Elementwise(*form.parameters)


def of_ellipsoid(form: Ellipsoid) -> Functional:
    """Likewise. Arrays from a user are fitted by the functional's ``bind``."""
    ball = L2Ball(form.radius)
    ball.weights = form.weights
    return ball


def linear(slope: Array, offset: float) -> Functional:
    """Return the smooth term Re <slope, x> + offset."""
    return Linear._affine(slope, offset)


def divergence(counts: Counts, factor: float) -> Functional:
    """Return the penalty that goes with `counts_of`, already bound."""
    return Divergence(counts, factor)


def resized(ball: Functional, radius: float) -> Functional:
    """Return a bound constraint with another radius."""
    other: Any = copy.copy(ball)
    other.radius = radius
    return other


def centered(functional: Functional, center: Array | None) -> Functional:
    """Undo `uncentered`."""
    return functional if center is None else Shifted(functional, center)


def of_parts(terms: list[tuple[Part, Functional]]) -> Functional:
    """Undo `parts_of`."""
    return SeparableSum(terms)
