"""The dual step sizes, which are also the terms' weights in the metric: a guess, and its update.

The best weight of a block is the distance that its dual has yet to travel, over the distance that
its argument has. Lists here have an entry for each block of the step, the fidelity's first.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pdlops._arrays import Array, entries, flattened, inner, largest, norm, random_like, typical
from pdlops._input import checks
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Functional, Separable, relative
from pdlops.solvers.certificate import Certificate
from pdlops.solvers.normal_operator.metrics import Metric
from pdlops.solvers.problem import Block, Problem

# The noise as a share of the first misfit, where the fidelity does not tell it or allows less than
# the second share, which is as good as an equality.
_ASSUMED_NOISE, _LEAST_NOISE = 0.03, 1e-4
# A constraint's dual has no size of its own, and is taken to bear this share of the others' pull.
_CONSTRAINT_SHARE = 0.1
# Too low a weight is noticed and raised sooner than too high a one is lowered, so in a spectral
# metric the regularizers start this much lower.
_LOW_START = 0.3
# A subgradient is read off a prox that moves its argument by about this share.
_PROBING_MOVE = 0.01
# The most that a weight changes at one restart.
_MOST_FALL, _MOST_RISE = 0.2, 10.0
# Of a dual with this many entries only every so manyth is kept from a restart. The stride is a
# prime, so that it seldom divides the length of a row.
_SAMPLED_FROM, _STRIDE = 2**15, 11


def first_weights(
    problem: Problem, blocks: Sequence[Block], gains: Sequence[float], metric: Metric
) -> list[float]:
    """Guess the weights. They scale with y and with Op, so units do not change the steps."""
    (fit, *others), (gain, *other_gains) = blocks, gains
    checks.squarable(largest(abs(problem.y)) / gain, problem.y, "The solution")
    is_unsplit = metric.is_diagonal and not others
    misfit = _first_misfit(problem, gain)
    # A good preconditioner brings x to within the noise in a few steps; the rest is what counts.
    distance = (misfit if is_unsplit else _noise(problem, misfit)) / gain

    # A dual is about as large as its term's subgradients, that far from the solution.
    probe = _of_length(random_like(problem.domain, seed=3), distance)
    slopes = [_slope(block.functional, block.map.forward(probe)) for block in others]
    fit_slope = _slope(fit.functional, _of_length(random_like(problem.y, seed=4), distance * gain))

    # The fidelity's dual must balance the pull of all the other terms on x.
    pull = sum(slope * each for slope, each in zip(slopes, other_gains, strict=True))
    if metric.is_diagonal:
        pull += _slope(problem.primal, probe)
    if problem.smooth:
        pull += norm(problem.gradient(probe) - problem.gradient(0 * probe))
    if not pull:  # with constraints alone, the iterates do not depend on the size of the duals
        pull = fit_slope * gain or distance
    fit_dual = pull / gain
    if fit_slope and fit.functional.lipschitz is not None and not is_unsplit:
        fit_dual = fit_slope
    elif fit_slope:
        fit_dual = min(fit_slope, fit_dual)

    caution = _LOW_START if metric.is_spectral else 1.0
    weights = [fit_dual / (distance * gain)]
    for slope, each in zip(slopes, other_gains, strict=True):
        dual = slope or _CONSTRAINT_SHARE * pull / each
        weights.append(caution * dual / (distance * each))
    return weights


def _first_misfit(problem: Problem, gain: float) -> float:
    """Return the residual at the default start, or if that is zero another size of the data."""
    start = problem.primal.project(problem.default_start)
    if norm(start) and (misfit := norm(problem.data.forward(start))):
        return misfit
    return problem.data_norm or gain * (norm(start) or 1.0)


def _noise(problem: Problem, misfit: float) -> float:
    """Return the size of the residual that is expected at the solution."""
    fidelity = problem.data.functional
    if fidelity.indicator and problem.data_norm:
        allowed = norm(fidelity.project(-problem.y))
        if allowed > _LEAST_NOISE * misfit:
            return min(allowed, misfit)
    return _ASSUMED_NOISE * misfit


def _of_length(x: Array, length: float) -> Array:
    return x * (length / norm(x))


def _slope(functional: Functional, point: Array) -> float:
    """Return the size of a subgradient near ``point``, from the prox alone; 0 for a constraint."""
    if functional.indicator:
        return 0.0
    if (form := ask.separable_form(functional)) is not None:
        # A few huge weights hold their entries at zero, and say nothing of the rest.
        functional = ask.of_separable(Separable(typical(form.weight), typical(form.curvature)))
    point = functional.project(point)
    size, step = norm(point), 1.0
    # The step is in unknown units, so it is sought over the whole range of numbers.
    for _ in range(30):
        if not (size and 1e-30 < step < 1e30):
            break
        moved = norm(point - functional.prox(point, step)) / size
        if moved > 0.5:  # the prox has reached its minimum, and no longer tells by how much
            step *= 1e-4
            continue
        step *= _PROBING_MOVE / max(moved, 1e-6)
        if _PROBING_MOVE / 3 < moved < 3 * _PROBING_MOVE:
            return norm(point - functional.prox(point, step)) / step
    return 0.0


def sample(v: Array) -> Array:
    """Return enough of a dual to tell later how far it has moved, in a fraction of the memory."""
    return v if entries(v) < _SAMPLED_FROM else flattened(v)[::_STRIDE] + 0


def distance_from_sample(v: Array, earlier: Array, weights: float | Array) -> float:
    """Estimate the weighted distance of v from the array that `sample` was given."""
    move = sample(v) - earlier
    weighted = move * (weights if isinstance(weights, float) else sample(weights))
    return math.sqrt(inner(move, weighted) * entries(v) / entries(move))


class Balancing(NamedTuple):
    """How boldly the weights follow the iterates."""

    power: float
    """The share of the way to the ratio of the distances travelled, on a logarithmic scale."""
    least: float
    most: float
    """With `least`, the range of the factor that the errors call for."""
    emphasis: float = 1.0
    """A factor on the regularizers' gaps. Below 1 it favours the primal step."""

    def rebalanced(
        self,
        weights: Sequence[float],
        dual_moves: Sequence[float],
        primal_moves: Sequence[float],
        errors: Certificate,
    ) -> list[float]:
        """Move each weight towards the ratio of the distances just travelled.

        That ratio minimizes the distance to the solution in the method's own norm. But a dual that
        is not unique keeps drifting, which alone would drive its weight up and the primal step to
        nothing. So the weights also follow the ratio of the pairs' gaps, which longer dual steps
        shrink, to the optimality error, which a longer primal step does.
        """
        fit_gap, other_gaps = errors.pair_gaps
        factors = [self._factor(other_gaps * self.emphasis, errors) for _ in weights]
        factors[0] = min(self._factor(fit_gap + errors.infeasibility, errors), 1.0)
        result = []
        for weight, dual, primal, factor in zip(
            weights, dual_moves, primal_moves, factors, strict=True
        ):
            if dual or primal:
                factor *= relative(dual, primal * weight) ** self.power
            result.append(weight * min(max(factor, _MOST_FALL), _MOST_RISE))
        return result

    def _factor(self, dual_error: float, errors: Certificate) -> float:
        if not (0 < errors.optimality < math.inf and math.isfinite(errors.gap)):
            return 1.0
        return min(max(math.sqrt(dual_error / errors.optimality), self.least), self.most)


ANCHORED = Balancing(power=0.5, least=0.5, most=1.0)
"""For Halpern's steps, whose short cycles give noisy distances."""
ON_IMAGES = Balancing(power=0.75, least=0.3, most=1.5, emphasis=0.5)
"""For over-relaxed steps in a spectral metric."""


def within_limits(weights: Sequence[float], first: Sequence[float], rounding: float) -> list[float]:
    """Keep weights where the arithmetic holds, whatever an infeasible problem makes of them."""
    return [
        min(max(w, start * math.sqrt(rounding)), start / rounding)
        for w, start in zip(weights, first, strict=True)
    ]
