"""The dual step sizes, which are also the terms' weights in the metric: a guess, and its update."""

import math
from collections.abc import Sequence

from pdlops._arrays import Array, entries, inner, largest, norm, random_like
from pdlops._input import checks
from pdlops.functionals.base import Functional, relative
from pdlops.functionals.elementwise import Elementwise, is_plain
from pdlops.solvers.convergence.certificate import Certificate
from pdlops.solvers.convergence.dual_residual import typical
from pdlops.solvers.preconditioners.metric import Metric
from pdlops.solvers.preconditioners.spectral import Spectral
from pdlops.solvers.problem import Block, Problem

_MOST_FALL, _MOST_RISE = 0.2, 10.0
# The stride is a prime, so that it seldom divides the length of a row.
_SAMPLED_FROM, _STRIDE = 2**15, 11
# In a diagonal metric a small share of the step condition saves nothing, so none gets less.
_LEAST_SHARE = 0.03


def first_weights(
    problem: Problem, blocks: Sequence[Block], gains: Sequence[float], metric: Metric
) -> list[float]:
    """Guess each dual's size over the distance that its argument must still travel.

    The guess scales with y and with Op, so units do not change the number of steps.
    """
    checks.squarable(largest(abs(problem.y)) / gains[0], problem.y, "The solution")
    fidelity = problem.data.functional
    start = problem.primal.project(problem.domain if problem.center is None else problem.center)
    misfit = norm(problem.data.forward(start)) if norm(start) else problem.data_norm
    misfit = misfit or problem.data_norm or gains[0] * (norm(start) or 1.0)
    # A good preconditioner brings x to within the noise in a few steps; the rest is what counts.
    near = 0.03 * misfit
    if fidelity.indicator:
        near = (
            min(max(norm(fidelity.project(-problem.y)), 1e-4 * misfit), misfit)
            if problem.data_norm
            else near
        )
        near = near if near > 1e-4 * misfit else 0.03 * misfit
    unsplit = metric.is_diagonal and len(blocks) == 1
    length = (misfit if unsplit else near) / gains[0]

    noise = random_like(problem.domain, seed=3)
    probe = noise * (length / norm(noise))
    images = [random_like(problem.y, seed=4), *(block.map.forward(probe) for block in blocks[1:])]
    images[0] = images[0] * (length * gains[0] / norm(images[0]))
    slopes = [_slope(block.functional, z) for block, z in zip(blocks, images, strict=True)]
    total = sum(slope * gain for slope, gain in zip(slopes[1:], gains[1:], strict=True))
    if metric.is_diagonal:
        total += _slope(problem.primal, probe)
    if problem.smooth:
        total += norm(problem.gradient(probe) - problem.gradient(0 * probe))
    # With constraints alone the iterates do not depend on the size of the duals.
    total = total or slopes[0] * gains[0] or length
    duals = [slope or 0.1 * total / gain for slope, gain in zip(slopes, gains, strict=True)]
    duals[0] = total / gains[0]
    if slopes[0]:
        smooth_fit = fidelity.lipschitz is not None and not unsplit
        duals[0] = slopes[0] if smooth_fit else min(slopes[0], duals[0])
    weights = [dual / length / gain for dual, gain in zip(duals, gains, strict=True)]
    # Too low a weight is noticed and raised sooner than too high a one is lowered.
    return [
        weights[0],
        *(weight * (0.3 if isinstance(metric, Spectral) else 1) for weight in weights[1:]),
    ]


def _slope(functional: Functional, point: Array) -> float:
    """Return the size of a subgradient near ``point``, from the prox alone; 0 for a constraint."""
    if functional.indicator:
        return 0.0
    if isinstance(functional, Elementwise) and is_plain(functional):
        # A few huge weights hold their entries at zero, and say nothing of the rest.
        functional = Elementwise(typical(functional._weight), typical(functional._curvature))
    point = functional.project(point)
    size, step = norm(point), 1.0
    if not size:
        return 0.0
    # Find the step that moves the point by about a hundredth, whatever the units.
    for _ in range(30):
        moved = norm(point - functional.prox(point, step)) / size
        if 0.003 < moved < 0.03:
            step *= 0.01 / moved
            return norm(point - functional.prox(point, step)) / step
        step *= 1e-4 if moved > 0.5 else 0.01 / max(moved, 1e-6)
        if not 1e-30 < step < 1e30:
            break
    return 0.0


def sample(v: Array) -> Array:
    """Return enough of a dual to tell later how far it has moved, in a fraction of the memory."""
    return v if entries(v) < _SAMPLED_FROM else v.reshape(-1)[::_STRIDE] + 0


def distance_from_sample(v: Array, earlier: Array, weights: float | Array) -> float:
    """Estimate the weighted distance of v from the array that `sample` was given."""
    move = sample(v) - earlier
    weighted = move * (weights if isinstance(weights, float) else sample(weights))
    return math.sqrt(inner(move, weighted) * entries(v) / entries(move))


def rebalanced(
    weights: Sequence[float],
    dual_moves: Sequence[float],
    primal_moves: Sequence[float],
    errors: Certificate,
    gently: bool,
    emphasis: float = 1.0,
) -> list[float]:
    """Move each weight most of the way to the ratio of the distances just travelled.

    That ratio minimizes the distance to the solution in the method's own norm. But a dual that is
    not unique keeps drifting, which alone would drive its weight up and the primal step to nothing.
    So the weights also follow the ratio of the pairs' gaps, which longer dual steps
    shrink, to the optimality error, which a longer primal step does. ``emphasis`` scales the
    regularizers' gaps in that ratio.
    """
    power, least, most = (0.5, 0.5, 1.0) if gently else (0.75, 0.3, 1.5)

    def balance(dual_error: float) -> float:
        known = 0 < errors.optimality < math.inf and math.isfinite(errors.gap)
        return min(max(math.sqrt(dual_error / errors.optimality), least), most) if known else 1.0

    first = min(balance(errors.pair_gaps[0] + errors.infeasibility), 1.0)
    factors = [first, *[balance(errors.pair_gaps[1] * emphasis)] * (len(weights) - 1)]
    result = []
    for weight, dual, primal, factor in zip(
        weights, dual_moves, primal_moves, factors, strict=True
    ):
        change = relative(dual, primal * weight) ** power if dual or primal else 1.0
        result.append(weight * min(max(change * factor, _MOST_FALL), _MOST_RISE))
    return result


def within_limits(
    weights: Sequence[float],
    first: Sequence[float],
    gains: Sequence[float],
    metric: Metric,
    rounding: float,
) -> list[float]:
    """Keep weights where the arithmetic holds, whatever an infeasible problem makes of them."""
    kept = [
        min(max(w, start * rounding**0.5), start / rounding)
        for w, start in zip(weights, first, strict=True)
    ]
    if not metric.is_diagonal or metric.name:
        return kept
    least = _LEAST_SHARE * max(w * gain**2 for w, gain in zip(kept, gains, strict=True))
    return [max(w, least / gain**2) for w, gain in zip(kept, gains, strict=True)]
