"""The protocol of a convex functional, and its algebra."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pdlops._arrays import (
    Array,
    as_shape,
    copied,
    epsilon,
    flattened,
    inner,
    is_distributed,
    is_from,
    moved,
    new_zeros,
    norm,
    reshaped,
    size_of,
    to_host,
    whole_shape,
)
from pdlops._arrays.boundary import is_ours, translate_methods
from pdlops._arrays.real import flat
from pdlops._input import checks
from pdlops._input.protocols import DataLike, FunctionalLike, OperatorLike
from pdlops.functionals.arguments import explaining_extras, floating, taking_any_array
from pdlops.functionals.forms import Form
from pdlops.functionals.pieces import NotConic, Piece
from pdlops.operators.adapters import as_operator
from pdlops.operators.products import products

_ARRAY_METHODS = ("__call__", "prox", "prox_conjugate", "grad", "conjugate", "dual_norm", "project")
ROUNDING_UNITS = 500
"""How many units of rounding a projected point may still lie outside its set."""
# A subclass that overrides one of these may be another function than its base.
_DEFINING = {"__call__", "prox", "prox_conjugate", "grad", "project"}


class Term(NamedTuple):
    """One summand f(W (x - center)); ``operator`` is None for the identity.

    Only a term with an operator has a ``center``. Without one, f itself is `Shifted`.
    """

    functional: "Functional"
    operator: Any
    center: Array = None

    def argument(self, x: Array) -> Array:
        """Return W (x - center)."""
        if self.operator is None:
            return x
        x = x if self.center is None else _moved_by(x, self.center, -1)
        return _image(self.operator, x)

    def folded(self) -> "Term":
        """Return the same term as g(W x), with the center moved into g."""
        if self.center is None:
            return self
        center = self.center
        if size_of(center) != self.operator.shape[1]:
            center = center + new_zeros(center, as_shape(self.operator.dims))
        return Term(Shifted(self.functional, _image(self.operator, center)), self.operator)


class Functional:
    r"""A convex function :math:`f`: the base of regularizers, fidelities and smooth terms.

    A subclass defines ``__call__`` and `prox`, or for a smooth term ``__call__``, `grad` and
    `lipschitz`. Everything else is optional. Methods get arrays shaped like ``Op.dims``
    (``Op.dimsd`` for a fidelity, which is applied to ``Op x - y``) and must not change them.

    Functionals scale (``2 * f``), add (``f + g``), compose with an operator (``f @ W``) and move
    (``f.around(background)``).

    Examples
    --------
    >>> class Quadratic(Functional):
    ...     def __call__(self, x):
    ...         return float(x @ x) / 2
    ...     def prox(self, x, tau):
    ...         return x / (1 + tau)
    >>> (3 * Quadratic()).prox(np.array([8.0]), 1.0)
    array([2.])
    """

    strong_convexity: float = 0.0
    r"""The largest :math:`\gamma` for which :math:`f - \gamma \|x\|^2 / 2` is convex."""
    lipschitz: float | None = None
    """Lipschitz constant of `grad`, for a smooth functional."""
    indicator: bool = False
    """Whether it is a constraint: zero on a set, infinite outside, with `prox` the projection."""
    separable: bool = False
    """Whether the proximal maps take an array of steps, one per entry."""
    real_only: bool = False
    """Whether it is defined on real arrays only, which then makes the unknown real."""

    # Makes ``np.float64(2) * f`` reach __rmul__.
    __array_ufunc__ = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_ours(cls):
            for name in vars(cls).keys() & _ARRAY_METHODS:
                setattr(cls, name, taking_any_array(vars(cls)[name]))
            if "__init__" in vars(cls):
                cls.__init__ = explaining_extras(cls.__init__)  # type: ignore[method-assign]
        translate_methods(cls, *_ARRAY_METHODS, "bind")

    def __call__(self, x: Array) -> float:
        """Return :math:`f(x)`, which is infinite outside the domain."""
        raise NotImplementedError(f"{self!r} has no value; give it a __call__(x) method.")

    @taking_any_array
    def prox(self, x: Array, tau: float | Array) -> Array:
        r"""Return :math:`\arg\min_u f(u) + \|u - x\|^2 / (2\tau)`."""
        if not self._defines("prox_conjugate"):
            raise NotImplementedError(f"{self!r} has no prox(x, tau) method.")
        scaled = x / tau
        return tau * (scaled - self.prox_conjugate(scaled, 1 / tau))

    @taking_any_array
    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        """Return the proximal map of the conjugate; by default through Moreau's identity."""
        scaled = v / sigma
        return sigma * (scaled - self.prox(scaled, 1 / sigma))

    def grad(self, x: Array) -> Array:
        """Return the gradient of a smooth functional."""
        raise NotImplementedError(f"{self!r} has no grad(x) method.")

    def conjugate(self, p: Array) -> float:
        r"""Return :math:`f^*(p) = \sup_x \langle p, x \rangle - f(x)`, or NaN if it is not known.

        With it the duality gap is an exact bound instead of an estimate.
        """
        return math.nan

    def dual_norm(self, p: Array) -> float:
        """Return the least t for which `conjugate` is finite at p / t: a norm's dual norm."""
        return 0.0

    @taking_any_array
    def project(self, x: Array) -> Array:
        """Return the nearest point of the domain; needed to prove a problem infeasible."""
        return self.prox(x, 1.0) if self.indicator else x

    def bind(self, like: Array) -> "Functional":
        """Return the functional fitted to arrays like ``like``, or raise if it cannot take them.

        Solvers call this once, at set-up. A fidelity is given the data y.
        """
        return self

    def form(self) -> "Functional | None":
        """Return the same function written with pdlops' own, or None.

        Solvers then use that instead, and with it the methods that are made for it. It must have
        one proximal map, as ``L1(weights=w) + Box(0)`` has, and is tested against `prox` first.
        """
        return None

    def around(self, background: DataLike) -> "Functional":
        r"""Return :math:`x \mapsto f(x - x_b)`, which favours x near a background model.

        Solvers then start from the background, so what neither the data nor f can see stays as
        it is there.

        Parameters
        ----------
        background : float or array
            :math:`x_b`: flat, shaped like the unknown, or broadcasting to it.

        Examples
        --------
        >>> import pdlops
        >>> pdlops.TV(3).around([1.0, 2.0, 3.0])(np.array([1.0, 2.0, 5.0]))
        2.0
        """
        center = background
        if not is_from(background, "pylops_mpi"):
            center = copied(floating(checks.as_array(background, "The background")))
        terms = [
            Term(Shifted(term.functional, center), None)
            if term.operator is None
            else term.folded()._replace(center=center)
            for term in self._terms()
        ]
        single = len(terms) == 1 and terms[0].operator is None
        return terms[0].functional if single else Combination(terms)

    # What follows is for pdlops' own functionals. Solvers ask through the module `interface`.

    def _to_bind(self) -> tuple[Any, ...]:
        """Return the numbers or arrays that `bind` brings to the device of the argument."""
        return ()

    def _form(self) -> Form | None:
        """Return the form, if it has one. `form_of` asks, unless a subclass may have changed it."""
        return None

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        """Describe ``factor`` times the bound functional by cones. `pieces_of` asks, likewise."""
        raise NotConic

    def _on_samples(self, valid: Array) -> "Functional":
        """Return the bound fidelity to use when the residual is held at zero outside ``valid``."""
        return self

    def _counted(self) -> float | Array:
        """Return zero at the entries that a bound functional without a form ignores, else one."""
        return 1.0

    def _named_axes(self) -> tuple[int, ...]:
        """Return the axes of the argument that it works along, if it names any."""
        return ()

    def _reading(self, operator: Any) -> Any:
        """Return the operator, with its result shaped as this functional should read it."""
        return operator

    def _violation(self, x: Array, scale: float) -> float:
        """Return the relative distance of x from the domain; ``scale`` serves the set {0}."""
        nearest = self.project(x)
        distance = norm(x - nearest)
        return relative(distance, norm(nearest) or scale)

    def _poisson(self) -> Any:
        """Return the `Counts` of a bound fidelity for Poisson's noise, and else None."""
        return None

    def _chose_radius(self) -> bool:
        return False

    def _needs_signal(self) -> Array | None:
        """Return the samples at which a bound fidelity is infinite if K x is zero there."""
        return None

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Functional, method)

    def _restricts(self) -> bool:
        """Tell whether the domain is known to be less than the whole space."""
        return self.indicator or self._defines("project")

    def _spans_ranks(self) -> bool:
        """Tell whether its sums reach across MPI ranks, which those of a user's class do not."""
        return built_in_class(self) is not None

    def _terms(self) -> list[Term]:
        return [Term(self, None)]

    def _times(self, factor: float) -> "Functional":
        return self if self.indicator else Scaled(self, factor)

    def __mul__(self, factor: float) -> "Functional":
        if np.ndim(factor) or not np.issubdtype(np.asarray(factor).dtype, np.number):
            return NotImplemented
        factor = checks.number(factor, f"The factor of {self!r}")
        if factor == 0:
            return Combination([term for term in self._terms() if term.functional.indicator])
        return self._times(factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Functional":
        return self * (1 / checks.number(divisor, f"The divisor of {self!r}", positive=True))

    def __add__(self, other: FunctionalLike | int) -> "Functional":
        if isinstance(other, int) and other == 0:  # where sum() starts
            return self
        return Combination(self._terms() + adapted(other, "The summand")._terms())

    __radd__ = __add__

    def __sub__(self, other: Any) -> NoReturn:
        if isinstance(other, Functional):
            raise TypeError(f"{self!r} - {other!r} need not be convex; functionals only add.")
        raise TypeError(
            f"Nothing can be subtracted from the functional {self!r}. For R(x - background), "
            "write R.around(background)."
        )

    __rsub__ = __sub__

    def __matmul__(self, operator: OperatorLike) -> "Functional":
        first = as_operator(operator, "The operator in a functional")
        return Combination(
            [
                Term(f, f._reading(first) if then is None else then @ first)
                for f, then, _ in map(Term.folded, self._terms())
            ]
        )

    def __repr__(self) -> str:
        return type(self).__name__


Adapter = Callable[[Any, str], Functional | None]
"""Takes an object and its name for errors. It returns None for one that it does not know."""
_ADAPTERS: list[Adapter] = []


def adapter(function: Adapter) -> Adapter:
    """Register a way to make a functional of another object. Earlier ones are asked first."""
    _ADAPTERS.append(function)
    return function


def adapted(source: Any, name: str) -> Functional:
    """Return ``source`` as a functional; ``name`` is what an error calls it."""
    if isinstance(source, Functional):
        return source
    if isinstance(source, type):
        raise TypeError(f"{name} is the class {source.__name__}; call it: {source.__name__}(...).")
    for translate in _ADAPTERS:
        if (functional := translate(source, name)) is not None:
            return functional
    if hasattr(source, "mirror_step"):
        raise TypeError(
            f"{name} is the geometry {type(source).__name__}; pass it as geometry=. "
            "The entropy as a regularizer is pdlops.NegativeEntropy()."
        )
    raise TypeError(
        f"{name} is a {type(source).__name__}, which has no prox(x, tau) or grad(x) method. "
        "Pass a functional such as pdlops.L1(), or a subclass of pdlops.Functional."
    )


def _is_overridden(functional: Functional, owner: type) -> bool:
    """Tell whether the object, or a class below ``owner``, defines the function anew."""
    for holder in (functional, *type(functional).__mro__):
        if holder is owner:
            break
        if not vars(holder).keys().isdisjoint(_DEFINING):
            return True
    return False


def built_in_class(functional: Functional) -> type | None:
    """Return the class of pdlops whose function this is; None if a user has defined it anew."""
    kind: type = type(functional)
    owner = _nearest_of_ours(kind)
    return None if owner is Functional or _is_overridden(functional, owner) else owner


@lru_cache
def _nearest_of_ours(kind: type) -> type:
    return next(filter(is_ours, kind.__mro__))


def form_of(functional: Functional) -> Form | None:
    """Return the form of a functional. A subclass keeps it unless it overrides the function."""
    return functional._form() if built_in_class(functional) else None


def pieces_of(functional: Functional, like: Array, factor: float = 1.0) -> list[Piece]:
    """Describe ``factor`` times a functional of arrays like ``like``, or raise `NotConic`."""
    if not built_in_class(functional):
        raise NotConic
    return [piece for piece in functional._pieces(like, factor) if piece.constant.size]


def has_prox(functional: Functional) -> bool:
    """Tell whether it has a proximal map, its own or by way of its conjugate's."""
    return functional._defines("prox") or functional._defines("prox_conjugate")


def declared_form(functional: Functional) -> Any:
    """Return what a user's `Functional.form` says, unless a subclass overrides the function."""
    owner = next(kind for kind in type(functional).__mro__ if "form" in vars(kind))
    # Programs older than that method may keep something else under its name.
    if not callable(functional.form) or _is_overridden(functional, owner):
        return None
    return functional.form()


class Wrapper(Functional):
    """A functional made from another by an affine change. It has what its ``base`` has."""

    def __init__(self, base: Functional) -> None:
        self.base = base
        self.strong_convexity, self.lipschitz = base.strong_convexity, base.lipschitz
        self.indicator, self.separable = base.indicator, base.separable
        self.real_only = base.real_only

    def _with_base(self, base: Functional) -> Any:
        """Return the same change of another functional with the same values."""
        other = copy.copy(self)
        other.base = base
        return other

    def _defines(self, method: str) -> bool:
        return self.base._defines(method)

    def _restricts(self) -> bool:
        return self.base._restricts()

    def _spans_ranks(self) -> bool:
        return self.base._spans_ranks()

    def _counted(self) -> float | Array:
        return self.base._counted()

    def _named_axes(self) -> tuple[int, ...]:
        return self.base._named_axes()

    def _reading(self, operator: Any) -> Any:
        return self.base._reading(operator)


class Scaled(Wrapper):
    """A positive multiple of a functional."""

    def __init__(self, base: Functional, factor: float) -> None:
        super().__init__(base)
        self.factor = factor
        self.strong_convexity = factor * base.strong_convexity
        self.lipschitz = None if base.lipschitz is None else factor * base.lipschitz

    def __call__(self, x: Array) -> float:
        return self.factor * self.base(x)

    def prox(self, x: Array, tau: float | Array) -> Array:
        return self.base.prox(x, self.factor * tau)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return self.factor * self.base.prox_conjugate(v / self.factor, sigma / self.factor)

    def grad(self, x: Array) -> Array:
        return self.factor * self.base.grad(x)

    def conjugate(self, p: Array) -> float:
        return self.factor * self.base.conjugate(p / self.factor)

    def dual_norm(self, p: Array) -> float:
        return self.base.dual_norm(p) / self.factor

    def project(self, x: Array) -> Array:
        return self.base.project(x)

    def bind(self, like: Array) -> Functional:
        return Scaled(self.base.bind(like), self.factor)

    def _with_base(self, base: Functional) -> Functional:
        return base._times(self.factor)

    def _form(self) -> Form | None:
        form = form_of(self.base)
        return None if form is None else form.times(self.factor)

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        yield from pieces_of(self.base, like, factor * self.factor)

    def _times(self, factor: float) -> Functional:
        return self.base._times(factor * self.factor)

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.base!r}"


class Shifted(Wrapper):
    """The functional base(x - center)."""

    def __init__(self, base: Functional, center: Array) -> None:
        super().__init__(base)
        self.center = center

    def _local(self, x: Array) -> Array:
        return _moved_by(x, self.center, -1)

    def __call__(self, x: Array) -> float:
        local = self._local(x)
        if self.base._restricts():
            # The subtraction rounds at the size of x, which the base cannot know.
            nearest = self.base.project(local)
            if not indicator_value(relative(norm(local - nearest), norm(x)), x):
                local = nearest
        return self.base(local)

    def prox(self, x: Array, tau: float | Array) -> Array:
        return _moved_by(self.base.prox(self._local(x), tau), self.center, 1)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return self.base.prox_conjugate(_moved_by(v, self.center, -sigma), sigma)

    def grad(self, x: Array) -> Array:
        return self.base.grad(self._local(x))

    def conjugate(self, p: Array) -> float:
        return self.base.conjugate(p) + inner(p, _moved_by(0 * p, self.center, 1))

    def dual_norm(self, p: Array) -> float:
        return self.base.dual_norm(p)

    def project(self, x: Array) -> Array:
        if not self.base._restricts():
            return x
        return _moved_by(self.base.project(self._local(x)), self.center, 1)

    def bind(self, like: Array) -> Functional:
        base, center = self.base.bind(like), fitted_center(self.center, like)
        if isinstance(base, Shifted):
            return Shifted(base.base, base.center + center)
        return Shifted(base, center)

    def _with_base(self, base: Functional) -> Functional:
        return Shifted(base, self.center)

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        for piece in pieces_of(self.base, like, factor):
            shift = (piece.S @ flat(self.center)).reshape(piece.constant.shape)
            yield replace(piece, constant=piece.constant - shift)

    def _violation(self, x: Array, scale: float) -> float:
        return self.base._violation(self._local(x), scale)

    def _on_samples(self, valid: Array) -> Functional:
        return Shifted(self.base._on_samples(valid), self.center * valid)

    def _times(self, factor: float) -> Functional:
        return Shifted(self.base._times(factor), self.center)

    def __repr__(self) -> str:
        return f"{self.base!r}.around(...)"


def fitted_center(center: Array, like: Array) -> Array:
    """Return a center with the library, shape and type of what it is subtracted from."""
    shape = whole_shape(like)
    if not (is_from(center, "pylops_mpi") or is_distributed(center)):
        # Sizes that differ and do not broadcast are reported below.
        with suppress(ValueError):
            if size_of(center) != math.prod(shape):
                center = np.broadcast_to(to_host(center), shape)
    return checks.start(center, like, "The background", "the unknown")


def _moved_by(x: Array, center: Array, factor: float | Array) -> Array:
    center = moved(center, x)
    return x + factor * (reshaped(center, x.shape) if size_of(center) == size_of(x) else center)


class Combination(Functional):
    """A sum of terms f(W x). Solvers split it up, so it needs no proximal map of its own."""

    def __init__(self, terms: list[Term]) -> None:
        self._parts = terms
        direct = [term.functional for term in terms if term.operator is None]
        self.strong_convexity = sum(f.strong_convexity for f in direct)
        self.real_only = any(f.real_only for f in direct)

    def __call__(self, x: Array) -> float:
        return sum((term.functional(term.argument(x)) for term in self._parts), 0.0)

    def prox(self, x: Array, tau: float | Array) -> Array:
        raise NotImplementedError(
            f"{self!r} has no closed-form prox. Pass it to pdlops.solve, which splits it."
        )

    def grad(self, x: Array) -> Array:
        result = 0 * x
        for term in self._parts:
            slope = term.functional.grad(term.argument(x))
            if term.operator is not None:
                slope = reshaped(_adjoint_image(term.operator, slope), x.shape)
            result = result + slope
        return result

    def _terms(self) -> list[Term]:
        return list(self._parts)

    def _times(self, factor: float) -> Functional:
        return Combination([Term(f._times(factor), *rest) for f, *rest in self._parts])

    def __repr__(self) -> str:
        if type(self) is not Combination:
            return type(self).__name__
        names = [
            repr(f) if operator is None else f"{f!r} @ {type(operator).__name__}"
            for f, operator, _ in self._parts
        ]
        names = [
            name if term.center is None else f"({name}).around(...)"
            for name, term in zip(names, self._parts, strict=True)
        ]
        return " + ".join(names) or "0"


def _image(operator: Any, x: Array) -> Array:
    matvec, _ = products(operator, x, "The operator")
    return reshaped(matvec(flattened(x)), as_shape(operator.dimsd))


def _adjoint_image(operator: Any, v: Array) -> Array:
    return products(operator, v, "The operator")[1](flattened(v))


def relative(error: float, scale: float) -> float:
    """Return error / scale, where no error is small against any scale, even zero."""
    if error == 0:
        return 0.0
    return error / scale if scale else math.inf


def indicator_value(violation: float, x: Array) -> float:
    """Return 0 for a relative violation that rounding in ``x`` explains, else infinity."""
    return 0.0 if violation <= ROUNDING_UNITS * epsilon(floating(x)) else math.inf
