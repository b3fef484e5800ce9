"""How much the objective could still fall because the subgradients do not add up to zero.

If they add up to r, a point x' can be better by <r, x - x'> at most, beyond the pairs' gaps. No
good x' differs from x by more than some a_i in any term's argument K_i x. So that is at most about
the root of <r, N^-1 r>, with N = sum K_i* K_i / a_i^2. The size of x itself plays no part.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from pdlops._arrays import (
    Array,
    entries,
    inner,
    is_complex,
    is_distributed,
    largest,
    namespace,
    norm,
    quotient,
    real_part,
    reshaped,
    total,
    type_of,
    typical,
)
from pdlops._arrays.real import flat, per_entry
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Functional, relative
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.stacked import joined
from pdlops.solvers import dense
from pdlops.solvers.certificate.duality import Pair
from pdlops.solvers.problem import PerTerm, Problem

# Conjugate gradients run to the end on this many unknowns, since nothing else reveals a direction
# that is both faint and isolated.
_FEW_UNKNOWNS = 100
# Their sum has settled when a step adds this share, and is followed no further than so many times
# what is allowed.
_SETTLED, _HOPELESS = 0.02, 30
# Operators that remove the mean leave up to 2.5 rounding units of a constant. One that leaves no
# more than this is taken not to see it.
_UNSEEN = 4
# The residual may leave a ball, but only for this share of what the objective would pay.
_BALL_SHARE = 0.1
# Understating a huge weight errs on the safe side, and keeps the arithmetic in range.
_MOST_SCALE = 1e6


def term_weights(problem: Problem, pairs: PerTerm[Pair], scale: float) -> PerTerm[float | Array]:
    """Return the objective's scale over a, for each pair; an array if its entries differ."""
    # A constraint keeps the residual small, however weak its multiplier.
    is_held = pairs.data.functional.indicator and problem.data_norm
    farthest = problem.data_norm if is_held else math.inf
    own = pairs.primal
    weights = [
        _weight(pairs.data.functional, pairs.data.z, pairs.data.v, scale, farthest),
        *(_weight(pair.functional, pair.z, pair.v, scale) for pair in pairs.penalties),
        _primal_weight(own.functional, own.z, own.v, scale),
    ]
    return pairs.filled(scale * weight for weight in weights)


def _weight(
    functional: Functional, z: Array, v: Array, scale: float, farthest: float = math.inf
) -> float | Array:
    """An argument can move by its own size, or until its dual has priced it at the objective."""
    functional, center = ask.uncentered(functional)
    if center is not None:
        z = z - center
    scales = _entry_scales(functional, scale)
    if not isinstance(scales, float):
        z, v = scales * z, quotient(v, scales)
        farthest = farthest * largest(scales)
    size, priced = norm(z), relative(scale, norm(v)) or math.inf
    if (ball := ask.ellipsoid_form(functional)) is not None:
        priced = max(
            min(_BALL_SHARE * priced, farthest), ball.reach if ball.is_round else ball.radius
        )
    elif functional.lipschitz is not None and size and priced < math.inf:
        priced = math.sqrt(size * priced)
    else:
        priced = min(priced, farthest)
    return scales / max(size, priced)


def _entry_scales(functional: Functional, scale: float) -> float | Array:
    """Return how strongly a term holds each entry, up to a factor; 1 if it holds all alike."""
    if (ball := ask.ellipsoid_form(functional)) is not None:
        return 1.0 if ball.is_round else ball.weights
    if (form := ask.separable_form(functional)) is None:
        return ask.counted_by(functional)
    scales = form.weight + (form.curvature * scale) ** 0.5
    if isinstance(scales, float):
        return 1.0
    return namespace(scales).minimum(scales / (typical(scales) or 1.0), _MOST_SCALE)


def _primal_weight(functional: Functional, x: Array, p: Array, scale: float) -> float | Array:
    if parts := ask.parts_of(functional):
        weights = [(part, _primal_weight(f, part.of(x), part.of(p), scale)) for part, f in parts]
        return joined([0 * real_part(part.of(x)) + weight for part, weight in weights])
    if ask.is_zero(functional):
        return 0.0
    weight = 0.0 if functional.indicator else _weight(functional, x, p, scale)
    if not ask.restricts(functional):
        return weight
    # An entry that presses on a bound cannot leave it by more than the objective would pay for.
    return namespace(p).maximum(abs(p) / scale, weight)


def by_factorization(problem: Problem, weights: PerTerm[float | Array], residual: Array) -> float:
    """Return the root of <r, N^-1 r> from the matrices."""
    templates = [term.map.range for term in problem.terms]
    stack = [
        dense.scaled_rows(w if isinstance(w, float) else per_entry(w, template), matrix)
        for w, template, matrix in zip(weights, templates, dense.matrices(problem), strict=True)
    ]
    return norm(dense.NormalSolver(stack).half(flat(residual)))


def along_x(
    problem: Problem, pairs: PerTerm[Pair], weights: PerTerm[float | Array], residual: Array
) -> float:
    """Return the part of the root of <r, N^-1 r> along x itself, which takes no product."""
    images = (
        weight * (pair.z if term.shift is None else pair.z + term.shift)
        for term, pair, weight in zip(problem.terms, pairs, weights, strict=True)
    )
    return relative(abs(inner(residual, pairs.primal.z)), math.hypot(*map(norm, images)))


class Bracket(NamedTuple):
    """The root of <r, N^-1 r> is at least ``found``. It is known if ``rest`` is small."""

    found: float
    rest: float
    """The most that is left of it, if no operator is far fainter than its preconditioner says."""


def by_conjugate_gradients(
    problem: Problem,
    weights: PerTerm[float | Array],
    residual: Array,
    precondition: Callable[[Array], Array],
    cautious: Callable[[Array], Array],
    *,
    allowed: float,
    room: float,
    most_steps: int,
) -> Bracket:
    """Approach the root of <r, N^-1 r> from below, until it is past ``room`` or little is left.

    What is left must be within ``allowed`` as measured by ``cautious``, the inverse of a matrix
    that is below N. So a faint direction that the steps have not met yet keeps them going.
    ``residual`` is overwritten.
    """
    few = entries(residual) <= _FEW_UNKNOWNS
    direction = precondition(residual)
    found, first = 0.0, inner(residual, direction)
    remaining, least, rest = first, None, math.inf
    for _ in range(6 * entries(residual) if few else most_steps):
        if not remaining > (1e-4 * problem.rounding**2 if few else 0.0) * first:
            rest = 0.0
            break
        product = _times_normal(problem, weights, direction)
        curvature = inner(direction, product)
        if not curvature > 0:  # what is left is seen by no term
            rest = 0.0
            break
        gain = remaining**2 / curvature
        product *= -remaining / curvature
        residual += product
        del product
        preconditioned = precondition(residual)
        found, before, remaining = found + gain, remaining, inner(residual, preconditioned)
        direction *= remaining / before
        direction += preconditioned
        del preconditioned
        is_settled = gain <= _SETTLED * found
        if found > (_HOPELESS * allowed) ** 2 or (is_settled and found > room**2 and not few):
            return Bracket(math.sqrt(found), 0.0)
        if remaining <= allowed**2 and not few:
            least, rest = _shortest_between(least, rest, residual, cautious)
            is_clear = remaining + found <= allowed**2 / 4 or rest + found <= room**2
            if rest <= allowed**2 and (is_settled or is_clear):
                break
    del direction, least
    found += _along_levels(problem, weights, residual)
    return Bracket(math.sqrt(found), 0.0 if few else math.sqrt(rest))


def _shortest_between(
    earlier: Array, square: float, residual: Array, inverse: Callable[[Array], Array]
) -> tuple[Array, float]:
    """Return the shortest point on the line through two residuals, and its squared length.

    Lengths are measured by ``inverse``, in which conjugate gradients zigzag. Each point of the line
    is the residual of a mixture of two iterates, so the shortest bounds what is left just as well.
    ``earlier``, whose squared length is given, is overwritten.
    """
    image = inverse(residual)
    own = abs(inner(residual, image))
    if earlier is None:
        return residual + 0, own
    mixed = inner(earlier, image)
    del image
    # Within the two ends, rounding in the sums is not magnified.
    share = min(max(relative(square - mixed, square + own - 2 * mixed), 0.0), 1.0)
    earlier *= 1 - share
    earlier += share * residual
    return earlier, abs((1 - share) ** 2 * square + share * (2 * (1 - share) * mixed + share * own))


def _along_levels(problem: Problem, weights: PerTerm[float | Array], residual: Array) -> float:
    """Return the part of <r, N^-1 r> along the constants in r, however faintly they are seen.

    No regularizer of differences holds x along those, so no preconditioner can say how far it may
    move.
    """
    if not problem.penalties:
        return 0.0
    pieces = [part.of(residual) for part in problem.parts] or [residual]
    stencils = [term.map.stencil for term in problem.penalties if term.map.stencil is not None]
    if stencils and not is_distributed(residual):
        xp, (dims, axes, _) = namespace(residual), stencils[0]
        shaped = reshaped(residual, dims)
        levels = reshaped(0 * shaped + xp.sum(shaped, axis=axes, keepdims=True), residual.shape)
    else:
        levels = [0 * piece + _sum(piece) for piece in pieces]
        levels = joined(levels, type_of(residual)) if problem.parts else levels[0]
    if not (size := norm(levels)):
        return 0.0
    levels = levels / size
    seen = 0.0
    for term, weight in zip(problem.terms, weights, strict=True):
        image = term.map.forward(levels)
        image *= weight
        seen += inner(image, image)
        del image
    # The weights are scaled so that the largest eigenvalue of N is about 1.
    is_unseen = seen <= (_UNSEEN * problem.rounding) ** 2
    return 0.0 if is_unseen else inner(residual, levels) ** 2 / seen


def _sum(x: Array) -> float | complex:
    return complex(total(real_part(x)), total(real_part(-1j * x))) if is_complex(x) else total(x)


def _times_normal(problem: Problem, weights: PerTerm[float | Array], x: Array) -> Array:
    """Return N x."""
    terms = zip((term.map for term in problem.terms.mapped), weights.mapped, strict=True)
    # The largest image comes first, before there is a product to hold beside it.
    first, *others = sorted(terms, key=lambda term: -entries(term[0].range))
    product = _normal(*first, x)
    for linear, weight in others:
        product += _normal(linear, weight, x)
    own = weights.primal * x
    own *= weights.primal
    product += own
    return product


def _normal(linear: LinearMap, weight: float | Array, x: Array) -> Array:
    image = linear.forward(x)
    image *= weight**2
    return linear.adjoint(image)
