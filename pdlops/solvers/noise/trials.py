"""Rough fits, each with the degrees of freedom that it has used.

A fit minimizes R(x) + weight ||K x - y||^2 / 2, whose solution is that of the constrained problem
with delta equal to its residual. The weight is the better handle for a search: every weight is
feasible, while near the noise level one percent of delta can span decades of it.

The degrees of freedom are the divergence of y -> K x, which a second fit to y + eps b measures for
a probe b of random signs (Ramani, Blu and Unser, "Monte-Carlo SURE", 2008).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

from pdlops._arrays import Array, inner, is_complex, largest, like, norm, random_like, total
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid, Separable
from pdlops.operators.gate import Stopped
from pdlops.solvers.convergence.duality import value
from pdlops.solvers.iterations.plan import plan
from pdlops.solvers.noise.colour import excess_correlation
from pdlops.solvers.problem import Problem
from pdlops.solvers.status import Status

Point = tuple[Array, list[Array]]
"""An x and its duals."""

FEW_SAMPLES = 256
"""With fewer samples than this, one probe measures the degrees of freedom too roughly."""
_TOL, _MOST_STEPS = 1e-3, 600
# As a share of the noise: enough to stand out from the error of a rough fit.
_NUDGE = 0.25


class Trial(NamedTuple):
    """The numbers that describe one fit."""

    weight: float
    residual: float
    objective: float
    df: float
    samples: int
    settled: bool
    """Whether the numbers had stopped changing when the fit ended."""
    colour: float
    """The residual's `excess_correlation`."""
    risk: float = math.nan
    """The estimated mean square error per sample of the predicted data."""

    @property
    def share(self) -> float:
        """The degrees of freedom per sample, kept within the range that they can have."""
        return min(max(self.df / self.samples, 0.0), 1 - 0.5 / self.samples)

    @property
    def spare(self) -> float:
        """The degrees of freedom that are left to the residual."""
        return self.samples * (1 - self.share)

    @property
    def miss(self) -> float:
        """The norm by which the fit would miss new data, by generalized cross-validation."""
        return self.residual / (1 - self.share)

    @property
    def noise_norm(self) -> float:
        """The norm of the noise, if the residual holds all of it that was not fitted."""
        return self.residual / math.sqrt(1 - self.share)


@dataclass(frozen=True)
class Fit:
    """A trial with its arrays."""

    trial: Trial
    point: Point
    slopes: list[Point]
    """How the point moves with y along each probe."""


def regularizer_value(problem: Problem, x: Array) -> float:
    """Return R(x) + G(x), which takes no product with the forward operator."""
    terms = problem.penalties
    return value(problem.primal, x) + sum(value(t.functional, t.forward(x)) for t in terms)


def random_signs(problem: Problem, seed: int) -> Array:
    """Return seeded values of magnitude one at the samples that can hold noise, and else zero.

    Those that the operator and y both leave at zero were not measured, as under a 0/1 mask. Real
    data have no noise in their imaginary part, even if the operator is complex.
    """
    y, noise = problem.y, random_like(problem.y, seed)
    signs = like(2.0 * (noise.real > 0) - 1, y)
    if is_complex(y) and largest(abs(y.imag)):
        signs = (signs + 1j * like(2.0 * (noise.imag > 0) - 1, y)) / math.sqrt(2)
    if total(y == 0):
        reached = problem.data.map.forward(random_like(problem.domain, seed=9))
        signs = signs * like((y != 0) | (reached != 0), y, real=True)
    return signs


class Fitter:
    """Makes the fits for one problem, whose ball gives each sample its weight."""

    def __init__(
        self, problem: Problem, precondition: bool, should_stop: Callable[[str], bool]
    ) -> None:
        ball: Any = problem.data.functional
        self.problem, self.whitening = problem, ball.weights
        self._precondition, self._should_stop = precondition, should_stop
        self.probes = [random_signs(problem, seed=9)]
        self.samples = round(total(1 * (self.probes[0] != 0)))
        if self.samples < FEW_SAMPLES:
            self.probes += [random_signs(problem, seed) for seed in range(10, 14)]
        self.data_norm = norm(self.whitening * problem.y)
        self.count = 0
        self.latest: Any = None
        """The last iteration on the data themselves, for a search that is stopped early."""

    def pause(self) -> None:
        """Show progress, and raise `Stopped` if the search must end."""
        if self._should_stop(f"choosing delta, fit {self.count + 1}"):
            raise Stopped

    def ball(self, radius: float) -> Problem:
        """Return the constrained problem."""
        ball = ask.of_ellipsoid(Ellipsoid(radius, self.whitening))
        return self.problem.with_data(functional=ball)

    def first(self, radius: float) -> tuple[float, Point]:
        """Return about the weight at which the residual is ``radius``, and a start for it."""
        start = self.problem.start(None, None)
        for _ in range(4):
            run = self.latest = self._begin(self.ball(radius), start, 3e-2)
            run = self.latest = self._advanced(run, 30)
            residual, dual = norm(self.whitening * run.Kx[0]), norm(run.duals[0] / self.whitening)
            if not residual or (dual and residual > radius / 2 and not self._is_free(run.x)):
                break
            # The ball is so wide that it does not bind, and its dual means nothing.
            radius = min(radius, residual) / 3
        weight = dual / max(radius, residual)
        if not 0 < weight < math.inf:
            return 1 / self.data_norm**2, start
        return weight, (run.x, run.duals)

    def fit(
        self, weight: float, start: Point, slopes: list[Point], level: float, rival: float
    ) -> Fit:
        """Fit y and the nudged y side by side, so that most of their errors cancel.

        ``level`` is about the norm of the noise, and ``slopes`` are an earlier fit's or none. A fit
        whose `Trial.miss` is far below the ``rival`` one is only a stop on the way, and is rough.
        """
        eps = _NUDGE * level / math.sqrt(self.samples)
        tol = max(_TOL * min(1.0, 30 * level / self.data_norm), 10 * self.problem.rounding)
        squares = ask.of_separable(Separable(curvature=weight * self.whitening**2))
        plain = self.problem.with_data(functional=squares)
        runs = [self._begin(plain, start, tol)]
        for index, probe in enumerate(self.probes):
            nudged = plain.with_data(shift=plain.y + eps * probe / self.whitening)
            moved = combined(1.0, start, eps, slopes[index]) if slopes else start
            runs.append(self._begin(nudged, moved, tol))

        steps, before, settled = 0, (math.inf, math.inf), False
        while steps < _MOST_STEPS and not settled:
            batch = max(6, steps // 3)
            runs, steps = [self._advanced(run, batch) for run in runs], steps + batch
            self.latest = runs[0]
            own, *others = (self.whitening * run.Kx[0] for run in runs)
            residual = norm(own)
            spare = fmean(inner(b, own - r) / eps for b, r in zip(self.probes, others, strict=True))
            if not math.isfinite(residual + spare):
                raise ValueError(
                    "The iterates became NaN or infinite while delta was being chosen. Check the "
                    "operator, its adjoint, and any functional of your own."
                )
            # The risk turns on changes of about a hundredth of the degrees of freedom.
            slack = (0.2 + 0.01 * abs(self.samples - spare)) / self.samples
            if residual * self.samples < 0.55 * rival * spare:
                slack = max(slack, 0.03)
            steady = abs(residual - before[0]) <= slack * residual
            steady &= abs(spare - before[1]) <= slack * spare
            # At a solution the dual is the weight times the residual.
            steady &= norm(runs[0].duals[0] / self.whitening / weight - own) <= 0.1 * residual
            settled = steady or all(run.verdict == Status.CONVERGED for run in runs)
            before = residual, spare

        self.count += 1
        point, *nudged_points = ((run.x, run.duals) for run in runs)
        objective = regularizer_value(self.problem, point[0])
        df, colour = self.samples - spare, excess_correlation(own, own - others[0])
        trial = Trial(weight, residual, objective, df, self.samples, settled, colour)
        return Fit(trial, point, [combined(1 / eps, p, -1 / eps, point) for p in nudged_points])

    def _is_free(self, x: Array) -> bool:
        """Tell whether x costs the regularizer next to nothing, as a constant does for TV."""
        noise = random_like(x, seed=9)
        rough = regularizer_value(self.problem, noise * (norm(x) / norm(noise)))
        return abs(regularizer_value(self.problem, x)) < 1e-7 * rough

    def _begin(self, problem: Problem, start: Point, tol: float) -> Any:
        self.pause()
        return plan(problem, tol, self._precondition).begin(start[0], list(start[1]))

    def _advanced(self, run: Any, steps: int) -> Any:
        for _ in range(steps):
            if run.verdict:
                break
            self.pause()
            run.advance(1)
            if run.gave_up:
                run = run.successor()
        return run


def combined(a: float, first: Point, b: float, second: Point) -> Point:
    """Return a times the first point plus b times the second."""
    duals = [a * u + b * v for u, v in zip(first[1], second[1], strict=True)]
    return a * first[0] + b * second[0], duals
