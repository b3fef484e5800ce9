"""How far a primal-dual pair is from solving the problem, in numbers free of units.

The errors depend on the pair alone, not on how it was found; docs/algorithms.md explains them.
"""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from pdlops._arrays import Array, entries, epsilon, inner, norm, random_signs
from pdlops.functionals.balls import L2Ball
from pdlops.functionals.base import relative
from pdlops.solvers import dense
from pdlops.solvers.convergence import dual_residual
from pdlops.solvers.convergence.duality import (
    Pair,
    infeasibility,
    is_nonnegative,
    objective,
    pairs_of,
    proven_gap,
    value,
    with_gradient,
)
from pdlops.solvers.preconditioners.choice import metric_for
from pdlops.solvers.preconditioners.metric import Metric
from pdlops.solvers.problem import Problem

# The estimate takes the solution to lie within this share of the farthest that it could.
_EXPECTED_DISTANCE = 0.1


class Certificate(NamedTuple):
    """Three relative errors, all zero exactly at a solution."""

    infeasibility: float
    gap: float
    optimality: float
    is_bound: bool = False
    """Whether the gap is proven."""
    pair_gaps: tuple[float, float] = (0.0, 0.0)
    """The relative gap of the fidelity's pair, and that of all the others."""


class Candidate(NamedTuple):
    """A point, with a guess at a subgradient of every term that has a prox."""

    x: Array
    duals: list[Array]
    subgradient: Array
    """Of the primal term."""
    residual: Array = None
    """K x - y, if it is at hand."""
    slope: Array = None
    """The subgradient plus the sum of K* v over the blocks, likewise."""


def worst(errors: Sequence[float] | Certificate) -> float:
    """Return the largest error; a gap that cannot be computed leaves it to the other two."""
    violation, gap, optimality = errors[0], errors[1], errors[2]
    if math.isnan(violation + optimality):
        return math.inf
    return max(violation, optimality, 0.0 if math.isnan(gap) else gap)


class Certifier:
    """Measures candidates: quickly with a model of the operators, and in full before a verdict.

    ``model`` is the kind of metric that serves as the model, as in `metric_for`.
    """

    saved: ClassVar[dict[str, str]] = {
        "calibration": "calibration",
        "next_full": "next_full",
        "highest": "highest",
    }

    def __init__(self, problem: Problem, tol: float, model: str) -> None:
        self.problem, self.tol, self.model = problem, tol, model
        self.calibration, self.next_full, self.highest = 1.0, math.inf, 0.0
        self._kept: tuple[list[float], Callable[[Array], Array]] | None = None

    @property
    def _metric(self) -> Metric:
        return metric_for(self.problem, self.model)

    def quickly(self, candidate: Candidate, steps: int) -> Certificate:
        """Return the errors after so many steps, with the dual residual's size from the model."""
        return self._measure(self.problem, candidate, steps, full=False)

    def wants_full(self, errors: Certificate, steps: int) -> bool:
        """Tell whether quick errors call for `in_full`, which alone can give a verdict."""
        if max(errors.infeasibility, sum(errors.pair_gaps)) <= self.tol and not errors.is_bound:
            # Should the model overstate the dual residual, a full look now and then finds out.
            self.next_full = min(self.next_full, 2 * steps + 10)
        wanted = worst(errors) <= self.tol or steps >= self.next_full
        self.next_full = math.inf if wanted else self.next_full
        return wanted

    def in_full(self, candidate: Candidate, steps: int) -> Certificate:
        """Return the errors without a model, and for a small problem in double precision."""
        problem = self.problem
        if self._is_dense(steps) and (problem := dense.in_double(problem)) is not self.problem:
            duals = [dense.doubled(each) for each in candidate.duals]
            candidate = Candidate(
                dense.doubled(candidate.x), duals, dense.doubled(candidate.subgradient)
            )
        errors = self._measure(problem, candidate, steps, full=True)
        if self._is_dense(steps) and errors.infeasibility and worst(errors) <= self.tol:
            rise = _cost_of_equality(problem, candidate.x, self.problem.rounding)
            errors = errors._replace(gap=max(errors.gap, rise / 5))
        return errors

    def _is_dense(self, steps: int) -> bool:
        return self.model == "exact" or dense.is_affordable(self.problem, steps)

    def _measure(
        self, problem: Problem, candidate: Candidate, steps: int, full: bool
    ) -> Certificate:
        x, duals, subgradient, misfit, slope = candidate
        Kx = [problem.data.forward(x) if misfit is None else misfit]
        Kx += [block.forward(x) for block in problem.blocks[1:]]
        violation, count = infeasibility(problem, Kx, self.sizes(x)), len(problem.blocks)
        pairs = [*pairs_of(problem, x, duals, Kx), Pair(problem.primal, x, subgradient)]
        if pairs[-1].nearest is not x:
            violation = max(violation, relative(norm(x - pairs[-1].nearest), norm(x)))
        upper = sum(pair.value for pair in pairs)
        zero = Certificate(violation, 0.0, 0.0, True, (violation, 0.0))
        if upper == 0 and is_nonnegative(problem):
            return zero
        # Where a term has no value, <v, z> stands in for it, which is exact for a norm.
        height = abs(sum(inner(p.v, p.z) if math.isnan(p.value) else p.value for p in pairs))
        height = height or float(np.finfo(x.dtype).tiny) ** 0.25
        gaps, changes = zip(*(p.repaired(height) for p in (*pairs[:count], pairs[-1])), strict=True)
        parts = (gaps[0] / height, sum(gaps[1:]) / height) if sum(gaps) < math.inf else (0.0, 0.0)

        # Next to an objective that vanishes no gap is small, so it may be zero to rounding instead.
        self.highest, floor = max(self.highest, height), 0.0
        if violation <= self.tol and (
            height <= 1e-3 * self.highest or not sum(gaps) < height / 100
        ):
            unit = epsilon(self.problem.domain)
            floor = _rounding_of_objective(problem, x, pairs, unit)
            if math.isnan(upper):  # all that can be seen to vanish is the subgradients
                floor = unit**0.7 * self.highest * (height <= unit**0.7 * self.highest)
        if floor and is_nonnegative(problem):
            return zero._replace(is_bound=False)

        slope = problem.adjoint(duals) + subgradient if slope is None else slope
        slope = with_gradient(problem, pairs[:-1], slope)
        rounding = self._rounding(problem, x, duals[0], full) / height
        bound = self._bound(problem, pairs, slope, height, full) + rounding
        # Rounding matters only once the estimate would end the run.
        decides = bound <= self.tol or (
            bound < math.inf
            and count == 1
            and (sum(parts) > self.tol or self._resolves(pairs, height))
        )
        weights = [height * each for each in dual_residual.term_weights(problem, pairs, height)]
        del pairs, Kx  # as large as the iterate, and the solves below need room

        if decides and not problem.primal.indicator and dual_residual.typical(own := weights[-1]):
            size = norm(slope * (own > 0) / (own + (own == 0)))
        else:
            size = self._residual_size(weights, slope, steps, full and not decides)
        optimality = _EXPECTED_DISTANCE * size
        for change, weight in zip(changes, (*weights[:count], weights[-1]), strict=True):
            optimality += change and relative(change, dual_residual.typical(weight))
        gap = bound if decides else sum(gaps) / height + rounding + optimality
        if floor and worst((0.0, gap, optimality)) * height <= floor:
            return zero._replace(is_bound=False)
        return Certificate(violation, gap, optimality, decides, parts)

    def _bound(
        self, problem: Problem, pairs: list[Pair], slope: Array, height: float, full: bool
    ) -> float:
        """Return the proven relative gap where it stands a chance, else infinity."""
        *others, own = pairs
        primal = own.functional
        if len(problem.blocks) == 1 or primal.strong_convexity or (full and not primal.indicator):
            return proven_gap(problem, own.with_dual(own.v - slope), others) / height
        return math.inf

    def sizes(self, x: Array) -> list[float]:
        """Return those of the K x, if a constraint may have no size of its own."""
        problem = self.problem
        if problem.data_norm and not any(b.functional._restricts() for b in problem.blocks[1:]):
            return []
        return [gain * norm(x) for gain in self._metric.gains]

    def _rounding(self, problem: Problem, x: Array, v: Array, full: bool) -> float:
        """Return how far rounding in K x - y may have moved the gap."""
        size = norm(v * problem.y)
        if full:  # K x may be small by cancellation, which other signs undo
            size += norm(v * problem.data.map.forward(x * random_signs(x, 19)))
        return problem.rounding * size

    def _resolves(self, pairs: list[Pair], height: float) -> bool:
        """Tell whether rounding in K* v lets the bound reach tol. A very wide box does not."""
        own, gain = pairs[-1], self._metric.gains[0] * norm(pairs[0].v)
        noise = random_signs(own.z, 17) * (self.problem.rounding * gain / math.sqrt(entries(own.z)))
        if own.functional.indicator:
            return Pair(own.functional, own.z, 10 * noise).gap() <= self.tol * height
        return own.functional.dual_norm(noise) <= self.tol

    def _residual_size(
        self, weights: list[float | Array], residual: Array, steps: int, full: bool
    ) -> float:
        scales, size = list(map(dual_residual.typical, weights)), norm(residual)
        if not (0 < max(scales) < math.inf and 0 < size < math.inf):
            return relative(size, 0.0)
        inverse, top = self._inverse(scales)
        modelled = math.sqrt(abs(inner(unit := residual / size, inverse(unit)))) * size / top
        del unit
        if not full:
            return self.calibration * modelled
        if self._is_dense(steps):
            found = dual_residual.by_factorization(self.problem, weights, residual)
        else:
            for index in range(len(weights)):
                weights[index] = weights[index] / top
            enough = 30 * self.tol / _EXPECTED_DISTANCE * top / size
            found = (
                size
                / top
                * dual_residual.by_conjugate_gradients(
                    self.problem, weights, residual / size, inverse, enough=enough, effort=steps
                )
            )
        if found > 0 and modelled > 0:
            self.calibration = found / modelled
        return found

    def _inverse(self, scales: list[float]) -> tuple[Callable[[Array], Array], float]:
        """Return the model's inverse of N / t^2, and the t that keeps its numbers near 1."""
        metric = self._metric
        gains = [gain or 1.0 for gain in metric.gains]
        top = max(scale * gain for scale, gain in zip(scales, gains, strict=True))
        shares = [scale * gain / top for scale, gain in zip(scales, gains, strict=True)]
        shares[:-1] = [max(each, self.problem.rounding) for each in shares[:-1]]
        if metric.is_factorized:  # so that one factorization serves for a while
            shares = [each and 2.0 ** round(math.log2(each)) for each in shares]
            if self._kept is not None and self._kept[0] == shares:
                return self._kept[1], top
        apply = metric.inverse(
            [(s / gain) ** 2 for s, gain in zip(shares, gains, strict=True)]
        ).apply
        self._kept = (shares, apply) if metric.is_factorized else None
        return apply, top


def _cost_of_equality(problem: Problem, x: Array, rounding: float) -> float:
    """Return the relative rise of the objective when x is moved onto K x = y, if that is asked.

    The dual prices a miss only along the directions that it has met, and a faint one may be new.
    """
    ball = problem.data.functional
    if not isinstance(ball, L2Ball) or ball.radius:
        return 0.0
    Kx, matrix = problem.forward(x), dense.full(dense.matrices(problem)[0])
    heights = np.linalg.norm(matrix, axis=1) + ~matrix.any(axis=1)
    rows = matrix / heights[:, None]
    if len(rows) <= rows.shape[1] and np.linalg.eigvalsh(rows @ rows.T)[0] > 1e-3:
        return 0.0  # no direction is faint
    cutoff = max(rounding / 2, 1e-13)
    move = np.linalg.lstsq(rows, dense.flat(Kx[0]) / heights, cutoff)[0]
    moved = x - dense.unflat(move, x)
    before, after = objective(problem, x, Kx), objective(problem, moved, problem.forward(moved))
    return (
        relative(abs(after - before), abs(before))
        if before and math.isfinite(after - before)
        else 0.0
    )


def _rounding_of_objective(problem: Problem, x: Array, pairs: list[Pair], unit: float) -> float:
    """Return how much the last digits of x change the objective, or 0 if any term is above that."""
    noise, floor = max(unit**0.85, 4 * unit) * abs(x) * random_signs(x, 18), 0.0
    maps = [*(term.map for term in problem.blocks + problem.smooth), None]
    for linear, pair in zip(maps[::-1], pairs[::-1], strict=True):
        if not pair.functional.indicator:
            moved = pair.z + (noise if linear is None else linear.forward(noise))
            change = abs(value(pair.functional, moved) - pair.value)
            if not abs(pair.value) <= change:
                return 0.0
            floor += change
    return floor
