"""The objective, the violation of the constraints, and the duality gap, term by term."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property

from pdlops._arrays import Array, epsilon, how_many, inner, norm, random_signs, total
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Functional, Separable, relative
from pdlops.solvers.problem import PerTerm, Problem

# A prox step this many times the distance of x from the background finds a subgradient; a longer
# one would lose digits.
_LONG_STEP = 30
# The test for a vanishing objective costs products, so it waits for an objective that has fallen to
# this share of its highest, or for a gap that is this share of it or more.
_FALLEN, _WIDE_GAP = 1e-3, 1e-2
# Powers of the rounding unit: the share of x that counts as its last digits, and the share of their
# highest at which subgradients count as gone.
_LAST_DIGITS, _GONE = 0.85, 0.7


class Pair:
    """A term h with its argument z and its dual v. At a solution v is a subgradient at z."""

    def __init__(self, functional: Functional, z: Array, v: Array) -> None:
        self.functional, self.z, self.v = functional, z, v
        nearest = functional.project(z) if ask.restricts(functional) else z
        self.nearest = nearest if nearest is z or how_many(nearest != z) else z

    @cached_property
    def value(self) -> float:
        """That at the nearest point of the domain; leaving the domain counts as infeasibility."""
        if self.functional.indicator:
            return 0.0
        return (
            float(self.functional(self.nearest))
            if ask.defines(self.functional, "__call__")
            else math.nan
        )

    @cached_property
    def price(self) -> float:
        """What the objective may have gained by leaving the domain."""
        return 0.0 if self.nearest is self.z else total(abs(self.v) * abs(self.z - self.nearest))

    def with_dual(self, v: Array) -> "Pair":
        """Return the same argument with another dual, without computing its value again."""
        other = copy.copy(self)
        other.v = v
        vars(other).pop("price", None)
        return other

    def gap(self, shrink: float = 1.0) -> float:
        """Return h(z) + h*(v) - <v, z> for v / shrink, with the price; NaN without a conjugate."""
        v = self.v if shrink == 1 else self.v / shrink
        return abs(self.value + self.functional.conjugate(v) - inner(v, self.nearest)) + self.price

    def repaired(self, scale: float) -> tuple[float, float]:
        """Return the gap with a dual near v at which it is finite, and how far away that is."""
        if math.isfinite(gap := self.gap()):
            return gap, 0.0
        size, shrink = norm(self.v), self.functional.dual_norm(self.v)
        if 1 < shrink < 2 and math.isfinite(gap := self.gap(shrink)):
            return gap, size * (1 - 1 / shrink)
        # A prox gives a point and a subgradient there. This step is the same in any units,
        # and long enough to cross a kink that z sits on.
        length = max(norm(self.z), scale / size if size else 0.0)
        step = relative(length, size or relative(scale, length))
        if not 0 < step < math.inf:
            return math.nan, 0.0 if length == size == 0 else math.inf
        point = self.functional.prox(self.z + step * self.v, step)
        move = self.nearest - point
        change = (self.z - point) / step
        rise = self.value - value(self.functional, point)
        return abs(rise - inner(self.v + change, move)) + self.price, norm(change)


def value(functional: Functional, x: Array) -> float:
    """Return the value at the nearest point of the domain."""
    return 0.0 if functional.indicator else Pair(functional, x, None).value


def regularizer_value(problem: Problem, x: Array) -> float:
    """Return R(x) + G(x), which takes no product with the forward operator."""
    values = (value(term.functional, term.forward(x)) for term in problem.penalties)
    return value(problem.primal, x) + sum(values)


def objective(problem: Problem, x: Array, Kx: Sequence[Array]) -> float:
    terms = [(problem.primal, x), *((term.functional, term.forward(x)) for term in problem.smooth)]
    terms += [(block.functional, z) for block, z in zip(problem.blocks, Kx, strict=True)]
    return sum(value(functional, argument) for functional, argument in terms)


def is_nonnegative(problem: Problem) -> bool:
    """Tell whether every term is known to have 0 as its least value."""
    return all(
        term.functional.indicator or term.functional.conjugate(term.map.range) == 0
        for term in problem.terms
    )


def infeasibility(problem: Problem, Kx: Sequence[Array], sizes: Sequence[float]) -> float:
    """Return the largest relative violation of a block's constraint.

    ``sizes`` are those of the K x, which serve where a constraint has no size of its own. They may
    be left out where `needs_sizes` is false.
    """
    fidelity, (residual, *images), found = problem.data.functional, Kx, 0.0
    size, *other_sizes = sizes or [0.0 for _ in Kx]
    # A radius below the rounding error of Op x - y can be met only as far as that error.
    rounding = 10 * epsilon(residual) * problem.data_norm
    is_met = ask.measures_misfit(fidelity) and norm(residual) <= rounding
    if ask.restricts(fidelity) and not is_met:
        found = ask.violation(fidelity, residual, problem.data_norm or size)
    for block, z, size in zip(problem.split, images, other_sizes, strict=False):
        if ask.restricts(block.functional):
            found = max(found, ask.violation(block.functional, z, size))
    return found


def needs_sizes(problem: Problem) -> bool:
    """Tell whether a constraint may have no size of its own."""
    return not problem.data_norm or any(ask.restricts(each.functional) for each in problem.split)


def pairs_of(
    problem: Problem, x: Array, duals: Sequence[Array], Kx: Sequence[Array], subgradient: Array
) -> PerTerm[Pair]:
    """Return each term's pair. A smooth term has its gradient as its dual."""
    pairs = [Pair(b.functional, z, v) for b, z, v in zip(problem.blocks, Kx, duals, strict=True)]
    for term in problem.smooth:
        z = term.forward(x)
        pairs.append(Pair(term.functional, z, term.functional.grad(z)))
    return problem.terms.filled([*pairs, Pair(problem.primal, x, subgradient)])


def nearest_subgradient(problem: Problem, x: Array, wanted: Array) -> Array:
    """Return nearly the primal term's subgradient at x that is nearest to the one wanted."""
    if ask.is_zero(problem.primal):
        return problem.domain
    sigma = _LONG_STEP * relative(norm(wanted), norm(x - problem.default_start))
    sigma = sigma if 0 < sigma < math.inf else 1.0
    return problem.primal.prox_conjugate(wanted + sigma * x, sigma)


def with_gradient(problem: Problem, pairs: PerTerm[Pair], Ktv: Array) -> Array:
    """Return the blocks' sum of K* v plus the gradient of the smooth terms."""
    for term, pair in zip(problem.smooth, pairs.smooth, strict=True):
        Ktv = Ktv + term.map.adjoint(pair.v)
    return Ktv


def proven_gap(pairs: PerTerm[Pair], subgradient: Array) -> float:
    """Return a bound on the objective's error, or infinity.

    ``subgradient`` is minus the result of `with_gradient`. With it as the primal term's dual, the
    gaps of all pairs add up to the duality gap. Shrinking all duals alike brings that one into the
    unit ball of a norm's dual.
    """
    own = pairs.primal.with_dual(subgradient)
    if ask.is_zero(own.functional) and norm(own.v):
        return math.inf
    shrinks = {max(1.0, own.functional.dual_norm(own.v))}
    form = ask.separable_form(own.functional)
    if form is not None and form.has_bounds and form.has_weight:
        # Leaving the box out is a bound too, and the better one if the box is wide.
        shrinks.add(max(1.0, ask.of_separable(Separable(form.weight)).dual_norm(own.v)))
    gaps = []
    for shrink in sorted(shrinks - {math.inf}):
        # A gradient as it is leaves no gap, even if the conjugate is not known.
        others = pairs.blocks if shrink == 1 else pairs.mapped
        gaps.append(sum(pair.gap(shrink) for pair in (own, *others)))
    return min((gap for gap in gaps if math.isfinite(gap)), default=math.inf)


def exact_gap(problem: Problem, x: Array, duals: Sequence[Array], Kx: Sequence[Array]) -> float:
    """Return `proven_gap` relative to the objective, or NaN where there is none."""
    pairs = pairs_of(problem, x, duals, Kx, None)
    gap = proven_gap(pairs, -with_gradient(problem, pairs, problem.adjoint(list(duals))))
    upper = sum(pair.value for pair in pairs)
    if not math.isfinite(upper + gap):
        return math.nan
    return relative(gap, max(abs(upper), abs(upper - gap)))


def may_vanish(scale: float, largest_scale: float, gap: float) -> bool:
    """Tell from the objective's size, its largest so far and the relative gap whether to test."""
    return scale <= _FALLEN * largest_scale or not gap < _WIDE_GAP


def rounding_level(
    problem: Problem, pairs: PerTerm[Pair], scale: float, largest_scale: float, unit: float
) -> float:
    """Return how much the last digits of x change the objective, or 0 if any term is above that.

    ``unit`` is the rounding unit of the user's arrays.
    """
    if any(math.isnan(pair.value) for pair in pairs):
        last_digits = (
            unit**_GONE * largest_scale
        )  # all that can be seen to vanish is the subgradients
        return last_digits if scale <= last_digits else 0.0
    x, last_digits = pairs.primal.z, 0.0
    noise = max(unit**_LAST_DIGITS, 4 * unit) * abs(x) * random_signs(x, 18)
    # The fidelity comes last, since its product is the dearest and is seldom needed.
    for term, pair in reversed(list(zip(problem.terms, pairs, strict=True))):
        if not pair.functional.indicator:
            image = term.map.forward(noise)
            change = abs(value(pair.functional, pair.z + image) - pair.value)
            if not (abs(pair.value) <= change and _is_near_a_zero(pair, norm(image))):
                return 0.0
            last_digits += change
    return last_digits


def _is_near_a_zero(pair: Pair, distance: float) -> bool:
    """Tell whether the term may vanish within that distance of its argument.

    Rounding in many entries can add as much to a sum as a few real jumps do. But if there is a zero
    so near, a prox with this step leaves at most a tenth of the value.
    """
    if not (pair.value > 0 and distance and ask.has_prox(pair.functional)):
        return True
    step = 5 * distance**2 / pair.value
    return value(pair.functional, pair.functional.prox(pair.z, step)) <= pair.value / 2
