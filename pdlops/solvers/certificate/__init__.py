"""How far a primal-dual pair is from solving the problem, in numbers free of units.

The errors depend on the pair alone, not on how it was found; docs/certificate.md explains them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from pdlops._arrays import (
    Array,
    entries,
    epsilon,
    inner,
    norm,
    quotient,
    random_signs,
    type_of,
    typical,
)
from pdlops.functionals.interface import relative
from pdlops.operators.cancellation import Stopped
from pdlops.solvers import dense
from pdlops.solvers.certificate import dual_residual, feasibility_cost
from pdlops.solvers.certificate.duality import (
    Pair,
    infeasibility,
    is_nonnegative,
    may_vanish,
    needs_sizes,
    pairs_of,
    proven_gap,
    rounding_level,
    with_gradient,
)
from pdlops.solvers.normal_operator.metrics import Metric
from pdlops.solvers.normal_operator.preconditioner import metric_for
from pdlops.solvers.problem import PerTerm, Problem

# The estimate takes the solution to lie within this share of the farthest that it could.
_EXPECTED_DISTANCE = 0.1
# The check allows for a direction in which an operator is this much fainter than it seems, as
# far as rounding lets it. Each factor of ten costs some steps of conjugate gradients.
_DOUBT = 1e-3
# Its solves may take so many steps more than the run has taken. If they do not finish, the next
# full check waits until the run is longer by this factor.
_FREE_STEPS, _BACKOFF = 100, 1.5


class Certificate(NamedTuple):
    """Three relative errors, all zero exactly at a solution."""

    infeasibility: float
    gap: float
    optimality: float
    is_bound: bool = False
    """Whether the gap is proven."""
    pair_gaps: tuple[float, float] = (0.0, 0.0)
    """The relative gap of the fidelity's pair, and that of all the others."""
    rounding: float = 0.0
    """The part of the gap that is due to rounding, which no step can lower."""


UNKNOWN = Certificate(math.inf, math.nan, math.inf)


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


class DualResidual(NamedTuple):
    """The sum of the subgradients as ``length`` times ``unit``, and the terms' weights in N."""

    unit: Array
    length: float
    weights: PerTerm[float | Array]


class Findings(NamedTuple):
    """What a candidate's pairs show: all but the size of the dual residual, which takes a solve.

    It holds no dual, so that a caller who lets go of the candidate makes room for that solve.
    """

    problem: Problem
    x: Array
    residual: Array
    errors: Certificate
    """Without that size."""
    unsolved: DualResidual | None = None
    last_digits: float = 0.0
    """Relative errors up to this one are due to the last digits of an x whose objective is zero."""


def worst(errors: Sequence[float] | Certificate) -> float:
    """Return the largest error; a gap that cannot be computed leaves it to the other two."""
    violation, gap, optimality = errors[0], errors[1], errors[2]
    if math.isnan(violation + optimality):
        return math.inf
    return max(violation, optimality, 0.0 if math.isnan(gap) else gap)


class Certifier:
    """Measures candidates: quickly, and in full before a verdict.

    ``preconditioner`` is the kind of `metric_for` that stands for the operators in the former.
    """

    saved: ClassVar[dict[str, str]] = {
        "calibration": "calibration",
        "next_full": "next_full",
        "not_before": "not_before",
        "highest": "largest_scale",
    }

    def __init__(self, problem: Problem, tol: float, preconditioner: str) -> None:
        self.problem, self.tol, self.preconditioner = problem, tol, preconditioner
        self.calibration, self.next_full, self.largest_scale = 1.0, math.inf, 0.0
        self.not_before = 0.0
        self._kept: tuple[PerTerm[float], Callable[[Array], Array]] | None = None
        self._unit = epsilon(problem.domain)

    @cached_property
    def _metric(self) -> Metric:
        return metric_for(self.problem, self.preconditioner)

    def quickly(self, candidate: Candidate, steps: int) -> Certificate:
        """Return the errors after so many steps, with an estimate of the dual residual's size."""
        errors = self._completed(self._examined(self.problem, candidate, False), steps, False)
        if steps < self.not_before:  # the full check has failed, and is not due again
            return errors._replace(gap=max(2 * self.tol, errors.gap), is_bound=False)
        return errors

    def wants_full(self, errors: Certificate, steps: int) -> bool:
        """Tell whether quick errors call for `in_full`, which alone can give a verdict."""
        if max(errors.infeasibility, sum(errors.pair_gaps)) <= self.tol and not errors.is_bound:
            # Should the preconditioner overstate the dual residual, a full look now and then finds
            # out.
            self.next_full = min(self.next_full, 2 * steps + 10)
        wanted = steps >= self.not_before and (worst(errors) <= self.tol or steps >= self.next_full)
        self.next_full = math.inf if wanted else self.next_full
        return wanted

    def in_full(self, candidate: Candidate, steps: int) -> Certificate:
        """Return the errors without an estimate, and for a small problem in double precision.

        A check that is cut short certifies nothing.
        """
        try:
            return self.conclude(self.examine(candidate, steps), steps)
        except Stopped:
            return UNKNOWN

    def examine(self, candidate: Candidate, steps: int) -> Findings:
        """Do the first half of `in_full`."""
        problem = self.problem
        if self._is_dense(steps) and (problem := dense.in_double(problem)) is not self.problem:
            duals = [dense.doubled(each) for each in candidate.duals]
            candidate = Candidate(
                dense.doubled(candidate.x), duals, dense.doubled(candidate.subgradient)
            )
        return self._examined(problem, candidate, full=True)

    def conclude(self, findings: Findings, steps: int) -> Certificate:
        """Do the second half, which uses the findings up."""
        errors = self._completed(findings, steps, full=True)
        if errors.infeasibility and worst(errors) <= self.tol:
            cost = self._cost_of_feasibility(findings, steps)
            if cost > self.tol:
                self.not_before = _BACKOFF * steps if cost == math.inf else steps + steps // 10
                cost = min(cost, 1.0)
            errors = errors._replace(gap=max(errors.gap, cost))
        return errors

    def _cost_of_feasibility(self, findings: Findings, steps: int) -> float:
        problem, x, residual, errors, *_ = findings
        if (ball := feasibility_cost.ball_of(problem)) is None:
            return 0.0
        if not ball.radius and self._is_dense(steps):
            return feasibility_cost.cost_by_factorization(problem, x, self.problem.rounding)
        price, most_steps = errors.pair_gaps[0], _FREE_STEPS + 2 * steps
        return feasibility_cost.cost_by_iteration(
            problem, ball, x, residual, price, self.tol, most_steps
        )

    def _is_dense(self, steps: int) -> bool:
        return self.preconditioner == "exact" or dense.is_affordable(self.problem, steps)

    def _examined(self, problem: Problem, candidate: Candidate, full: bool) -> Findings:
        x = candidate.x
        pairs, violation = self._pairs(problem, candidate)
        found = partial(Findings, problem, x, pairs.data.z)
        zero = Certificate(violation, 0.0, 0.0, True, (violation, 0.0))
        if sum(pair.value for pair in pairs) == 0 and is_nonnegative(problem):
            return found(zero)

        # Is each dual a subgradient of its term?
        scale = _objective_scale(pairs)
        self.largest_scale = max(self.largest_scale, scale)
        gaps, repairs = _relative_gaps(pairs, scale)
        last_digits = 0.0
        if violation <= self.tol and may_vanish(scale, self.largest_scale, sum(gaps)):
            last_digits = rounding_level(problem, pairs, scale, self.largest_scale, self._unit)
        if last_digits and is_nonnegative(problem):
            return found(zero._replace(is_bound=False))

        # Do the subgradients add up to zero? If the primal term can take up the rest, the gap is
        # proven.
        slope = candidate.slope
        if slope is None:
            slope = problem.adjoint(candidate.duals) + candidate.subgradient
        slope = with_gradient(problem, pairs, slope)
        rounding = self._rounding(problem, x, pairs.data.v, full) / scale
        bound = _bound(problem, pairs, slope, full) / scale + rounding
        parts = (gaps.data, sum(gaps) - gaps.data) if sum(gaps) < math.inf else (0.0, 0.0)
        is_proven = self._rests_on(bound, sum(parts), pairs, scale)
        weights = dual_residual.term_weights(problem, pairs, scale)
        # An objective that can fall without end may have carried x past what a solve resolves.
        is_held = is_proven or is_nonnegative(problem)
        outward = 0.0 if is_held else dual_residual.along_x(problem, pairs, weights, slope)
        del pairs  # as large as the iterate

        optimality, unsolved, length = _EXPECTED_DISTANCE * outward, None, norm(slope)
        if is_proven and not problem.primal.indicator and typical(weights.primal):
            optimality = _EXPECTED_DISTANCE * norm(quotient(slope, weights.primal))
        elif 0 < length < math.inf:
            unsolved = DualResidual(slope / length, length, weights)
        elif length:
            optimality = math.inf
        for repair, weight in zip(repairs, weights, strict=True):
            if repair:
                optimality += relative(repair, typical(weight))
        gap = bound if is_proven else sum(gaps) + rounding
        errors = Certificate(violation, gap, optimality, is_proven, parts, rounding)
        return found(errors, unsolved, last_digits / scale)

    def _completed(self, findings: Findings, steps: int, full: bool) -> Certificate:
        """Return the errors with the size of the dual residual."""
        violation, gap, optimality, is_proven, parts, rounding = findings.errors
        if findings.unsolved is not None:
            room = max(self.tol - sum(parts) - rounding, 0.0) if full and not is_proven else None
            optimality += _EXPECTED_DISTANCE * self._residual_size(findings.unsolved, steps, room)
        if not is_proven:
            gap += optimality
        if findings.last_digits and worst((0.0, gap, optimality)) <= findings.last_digits:
            return Certificate(violation, 0.0, 0.0, False, (violation, 0.0))
        return findings.errors._replace(gap=gap, optimality=optimality)

    def _pairs(self, problem: Problem, candidate: Candidate) -> tuple[PerTerm[Pair], float]:
        """Return each term's argument with its dual, and the largest violation of a constraint."""
        x, residual = candidate.x, candidate.residual
        Kx = [problem.data.forward(x) if residual is None else residual]
        Kx += [block.forward(x) for block in problem.split]
        pairs = pairs_of(problem, x, candidate.duals, Kx, candidate.subgradient)
        violation = infeasibility(problem, Kx, self.sizes(x))
        if pairs.primal.nearest is not x:
            violation = max(violation, relative(norm(x - pairs.primal.nearest), norm(x)))
        return pairs, violation

    def sizes(self, x: Array) -> list[float]:
        """Return those of the K x, if a constraint may have no size of its own."""
        if not needs_sizes(self.problem):
            return []
        return [gain * norm(x) for gain in self._metric.gains.blocks]

    def _rounding(self, problem: Problem, x: Array, v: Array, full: bool) -> float:
        """Return how far rounding in K x - y may have moved the gap."""
        size = norm(v * problem.y)
        if full:  # K x may be small by cancellation, which other signs undo
            size += norm(v * problem.data.map.forward(x * random_signs(x, 19)))
        return problem.rounding * size

    def _rests_on(self, bound: float, gaps: float, pairs: PerTerm[Pair], scale: float) -> bool:
        """Tell whether the proven bound is to be the gap, so that no estimate overrules it.

        For an unsplit regularizer it is, unless the estimate would end the run and rounding in
        K* v keeps the bound above tol, as in a very wide box.
        """
        if bound <= self.tol:
            return True
        if not bound < math.inf or pairs.split:
            return False
        if gaps > self.tol:
            return True
        own, pull = pairs.primal, self._metric.gains.data * norm(pairs.data.v)
        noise = random_signs(own.z, 17) * (self.problem.rounding * pull / math.sqrt(entries(own.z)))
        if own.functional.indicator:
            return Pair(own.functional, own.z, 10 * noise).gap() <= self.tol * scale
        return own.functional.dual_norm(noise) <= self.tol

    def _residual_size(self, residual: DualResidual, steps: int, room: float | None) -> float:
        """Return the root of <r, N^-1 r>: by a calibrated estimate, or in full.

        The latter is asked for by ``room``, the part of tol that the other errors have left.
        """
        unit, size, weights = residual
        scales = weights.each(typical)
        if not isinstance(weights.data, float):  # the metric may hold the samples' weights
            scales = replace(scales, data=scales.data / typical(self._metric.row_steps) ** 0.5)
        if not 0 < max(scales) < math.inf:
            return math.inf
        inverse, top = self._inverse(scales)
        estimate = math.sqrt(abs(inner(unit, inverse(unit)))) * size / top
        if room is None:
            return self.calibration * estimate
        if self._is_dense(steps):
            found = size * dual_residual.by_factorization(self.problem, weights, unit)
        else:
            # All is scaled, so that the numbers in the solve are near 1.
            allowed = self.tol / _EXPECTED_DISTANCE * top / size
            found, rest = dual_residual.by_conjugate_gradients(
                self.problem,
                weights.each(lambda weight: weight / top),
                unit,
                inverse,
                self._cautious_inverse(weights, scales, top),
                allowed=allowed,
                room=allowed * room / self.tol,
                most_steps=_FREE_STEPS + steps,
            )
            if rest > allowed:  # a check that did not finish certifies nothing
                self.not_before = _BACKOFF * steps
                return max(found, min(rest, 2 * allowed)) * size / top
            found *= size / top
        if found > 0 and estimate > 0:
            self.calibration = found / estimate
        return found

    def _cautious_inverse(
        self, weights: PerTerm[float | Array], scales: PerTerm[float], top: float
    ) -> Callable[[Array], Array]:
        """Approximate the inverse of N / top^2, doubting all that is not known exactly."""
        doubt = min(max(_DOUBT, 100 * self.problem.rounding / self.tol), 1.0) ** 2
        squares = self._metric.doubting(scales.each(lambda scale: (scale / top) ** 2), doubt)
        # One number stands in for an array of weights, whose least may be far below it.
        capped = scales.each(lambda scale: doubt * (scale / top) ** 2)
        squares = squares.each(
            lambda square, cap, weight: square if isinstance(weight, float) else cap,
            capped,
            weights,
        )
        if self._metric.is_factorized:
            return self._metric.inverse(squares).apply
        return lambda residual: self._metric.inverse(squares).apply(residual)  # to hold no array

    def _inverse(self, scales: PerTerm[float]) -> tuple[Callable[[Array], Array], float]:
        """Return an approximate inverse of N / t^2, and the t that keeps its numbers near 1."""
        metric = self._metric
        gains = metric.gains.each(lambda gain: gain or 1.0)
        top = max(scales.each(lambda scale, gain: scale * gain, gains))
        shares = scales.each(
            lambda scale, gain: max(scale * gain / top, self.problem.rounding), gains
        )
        shares = replace(shares, primal=scales.primal * gains.primal / top)
        if metric.is_factorized:  # powers of two, so that one factorization serves for a while
            shares = shares.each(lambda share: share and 2.0 ** round(math.log2(share)))
            if self._kept is not None and self._kept[0] == shares:
                return self._kept[1], top
        apply = metric.inverse(shares.each(lambda share, gain: (share / gain) ** 2, gains)).apply
        self._kept = (shares, apply) if metric.is_factorized else None
        return apply, top


def _objective_scale(pairs: PerTerm[Pair]) -> float:
    """Return the size of the objective. For a term without a value <v, z> stands in."""
    scale = abs(sum(inner(p.v, p.z) if math.isnan(p.value) else p.value for p in pairs))
    # Small, but with a square that is still a number.
    return scale or float(np.finfo(type_of(pairs.primal.z)).tiny) ** 0.25


def _relative_gaps(pairs: PerTerm[Pair], scale: float) -> tuple[PerTerm[float], PerTerm[float]]:
    """Return each pair's relative gap, and how far its dual was moved to give it one."""
    found = [pair.repaired(scale) for pair in pairs.blocks]
    found += [(0.0, 0.0) for _ in pairs.smooth]  # a gradient leaves none
    gaps, repairs = zip(*found, pairs.primal.repaired(scale), strict=True)
    return pairs.filled(gap / scale for gap in gaps), pairs.filled(repairs)


def _bound(problem: Problem, pairs: PerTerm[Pair], slope: Array, full: bool) -> float:
    """Return the proven gap where it stands a chance, else infinity."""
    primal = problem.primal
    absorbs = primal.strong_convexity or (full and not primal.indicator)
    if not problem.split or absorbs or not norm(slope):
        return proven_gap(pairs, pairs.primal.v - slope)
    return math.inf
