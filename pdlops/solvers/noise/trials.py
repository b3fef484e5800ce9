"""Rough fits, each with the degrees of freedom that it has used.

A fit minimizes R(x) + weight ||K x - y||^2 / 2, whose solution is that of the constrained problem
with delta equal to its residual. The weight is the better handle for a search: every weight is
feasible, while near the noise level one percent of delta can span decades of it.

The degrees of freedom are the divergence of y -> K x, which a second fit to y + eps b measures for
a random probe b (Ramani, Blu and Unser, "Monte-Carlo SURE", 2008).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from pdlops._arrays import Array, inner, norm, random_like
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid, Separable
from pdlops.operators.gate import Stopped
from pdlops.solvers.convergence.duality import regularizer_value
from pdlops.solvers.iterations.certified import CertifiedIteration
from pdlops.solvers.iterations.plan import plan
from pdlops.solvers.noise.colour import excess_correlation
from pdlops.solvers.noise.risk import Trial
from pdlops.solvers.problem import Problem
from pdlops.solvers.status import Status

Point = tuple[Array, list[Array]]
"""An x and its duals."""

# The first weight is read from a run so short and loose that it is right within an octave or two.
_FIRST_TOL, _FIRST_STEPS = 3e-2, 30
# Its dual means nothing if the ball does not bind, or if bounds keep a smoothing kernel from
# reaching it. Then the ball is shrunk or widened by these factors, at most so many times.
_SHRINK, _WIDEN, _MOST_RADII = 3.0, 1.25, 4
# x is free of cost if its R is this small beside that of noise of the same norm.
_NO_COST = 1e-7

# A fit's tolerance, which falls with the noise once that is below this share of the data.
_TOL, _FAINT_NOISE = 1e-3, 1 / 30
# Where single degrees of freedom count, the objective must be right to this share of a variance.
_FINE_TOL = 0.02
_MOST_STEPS, _SHORTEST_BATCH = 600, 6
# A fit has settled once a batch moves its numbers by less than these degrees of freedom, plus this
# share of those that it has. The risk turns on changes of that size.
_STEADY_DF, _STEADY_SHARE = 0.2, 0.01
# Its dual must also agree with its residual to this share.
_DUAL_SLACK = 0.05
# A fit that misses by less than this share of the best miss so far is only a stop on the way, and
# has settled once its numbers change by this much.
_FAR_BETTER, _ON_THE_WAY = 0.55, 0.03


class Probe(NamedTuple):
    """A draw of something like the weighted noise, to nudge the data with."""

    values: Array
    """Their squared norm is `samples`."""
    samples: float
    """How many independent samples the noise has."""
    is_fine: bool = False
    """Whether so few degrees of freedom are expected that each one counts."""

    @property
    def size(self) -> float:
        """The nudge as a share of the noise.

        It must stand out from the error of a rough fit, but a large one acts as more noise.
        """
        return 1.0 if self.is_fine else 0.25


@dataclass(frozen=True)
class Fit:
    """A trial with its arrays."""

    trial: Trial
    point: Point
    slope: Point
    """How the point moves with y along the probe."""


def combined(a: float, first: Point, b: float, second: Point) -> Point:
    """Return a times the first point plus b times the second."""
    duals = [a * u + b * v for u, v in zip(first[1], second[1], strict=True)]
    return a * first[0] + b * second[0], duals


class Fitter:
    """Makes the fits for one problem, whose l2 ball gives each sample its weight.

    It calls ``should_stop`` with a line of progress before each step.
    """

    def __init__(
        self, problem: Problem, precondition: bool, should_stop: Callable[[str], bool]
    ) -> None:
        ball = ask.ellipsoid_form(problem.data.functional)
        self.problem, self.whitening = problem, 1.0 if ball is None else ball.weights
        self._precondition, self._should_stop = precondition, should_stop
        self.data_norm = norm(self.whitening * problem.y)
        self.count = 0

    def pause(self) -> None:
        """Show progress, and raise `Stopped` if the search must end."""
        if self._should_stop(f"choosing delta, fit {self.count + 1}"):
            raise Stopped

    # The data term. `CountsFitter` has another.

    def with_radius(self, radius: float) -> Problem:
        """Return the constrained problem."""
        ball = ask.of_ellipsoid(Ellipsoid(radius, self.whitening))
        return self.problem.with_data(functional=ball)

    def ball(self, misfit: float) -> Problem:
        """Return the constrained problem that allows this `misfit`."""
        return self.with_radius(misfit)

    def penalized(self, weight: float, nudge: float | Array = 0.0) -> Problem:
        """Return the penalized problem, for data that are moved by a weighted ``nudge``."""
        squares = ask.of_separable(Separable(curvature=weight * self.whitening**2))
        shift = self.problem.y + nudge / self.whitening
        return self.problem.with_data(functional=squares, shift=shift)

    def misfit(self, residual: Array) -> float:
        """Return the size of a residual, whose square is twice the penalty of weight one."""
        return norm(self.whitening * residual)

    def misfit_of_noise(self, noise_norm: float) -> float:
        """Return the `misfit` that noise of this weighted norm has."""
        return noise_norm

    def variances(self) -> float | Array:
        """Return about the inverse curvature of the penalty of weight one."""
        return 1 / self.whitening**2

    def nudge_size(self, probe: Probe, level: float) -> float:
        """Return the multiple of the probe to add to data whose noise has the norm ``level``."""
        return probe.size * level / math.sqrt(probe.samples)

    # The fits.

    def first(self, radius: float, probe: Probe) -> tuple[float, Point]:
        """Return about the weight at which the misfit is ``radius``, and a start for it."""
        start = self.problem.start(None, None)
        for _ in range(_MOST_RADII):
            run = self._advanced(self._begin(self.ball(radius), start, _FIRST_TOL), _FIRST_STEPS)
            misfit = min(self.misfit(run.Kx[0]), _SHRINK * radius)
            binds = norm(run.v) and misfit > radius / 2 and not self._is_free(run.x)
            if probe.is_fine and misfit > radius and run.verdict != Status.CONVERGED:
                radius *= _WIDEN
            elif misfit and not binds:
                radius = min(radius, misfit) / _SHRINK
            else:
                break
        # At a solution the dual is the weight times the penalty's gradient.
        dual = norm(run.v * self.variances() ** 0.5)
        if not (0 < dual < math.inf and misfit > 0):
            return 1 / self.data_norm**2, start
        return dual / misfit, (run.x, run.duals)

    def fit(
        self,
        weight: float,
        probe: Probe,
        level: float,
        start: Point,
        slope: Point | None = None,
        best_miss: float = 0.0,
    ) -> Fit:
        """Fit y and the nudged y side by side, so that most of their errors cancel.

        ``level`` is about the norm of the noise, and ``slope`` an earlier fit's.
        """
        eps, tol = self.nudge_size(probe, level), self._tolerance(probe, level)
        nudged_start = start if slope is None else combined(1.0, start, eps, slope)
        run = self._begin(self.penalized(weight), start, tol)
        nudged = self._begin(self.penalized(weight, eps * probe.values), nudged_start, tol)

        steps, before, settled = 0, (math.inf, math.inf), False
        while steps < _MOST_STEPS and not (settled or (run.verdict and nudged.verdict)):
            batch = max(_SHORTEST_BATCH, steps // 3)
            run, nudged = self._advanced(run, batch), self._advanced(nudged, batch)
            steps += batch
            own = self.whitening * run.Kx[0]
            unfitted = (own - self.whitening * nudged.Kx[0]) / eps
            residual, spare = norm(own), inner(probe.values, unfitted)
            if not math.isfinite(residual + spare):
                raise ValueError(
                    "The iterates became NaN or infinite while delta was being chosen. Check the "
                    "operator, its adjoint, and any functional of your own."
                )
            slack = (_STEADY_DF + _STEADY_SHARE * abs(probe.samples - spare)) / probe.samples
            if residual * probe.samples < _FAR_BETTER * best_miss * spare:
                slack = max(slack, _ON_THE_WAY)
            settled = run.verdict == nudged.verdict == Status.CONVERGED or (
                abs(residual - before[0]) <= slack * residual
                and abs(spare - before[1]) <= slack * spare
                and self._is_balanced(run, weight)
            )
            before = residual, spare

        self.count += 1
        misfit = self.misfit(run.Kx[0])
        if misfit == math.inf:
            misfit = self.misfit(self._implied_residual(run, weight))
        trial = Trial(
            weight=weight,
            residual=residual,
            misfit=misfit,
            objective=regularizer_value(self.problem, run.x),
            df=probe.samples - spare,
            samples=probe.samples,
            settled=settled,
            colour=excess_correlation(own, unfitted),
        )
        point = run.x, run.duals
        return Fit(trial, point, combined(1 / eps, (nudged.x, nudged.duals), -1 / eps, point))

    def _tolerance(self, probe: Probe, level: float) -> float:
        tol = _TOL * min(1.0, level / self.data_norm / _FAINT_NOISE)
        if probe.is_fine:
            tol = min(tol, _FINE_TOL / probe.samples)
        return max(tol, 10 * self.problem.rounding)

    def _is_balanced(self, run: CertifiedIteration, weight: float) -> bool:
        residual = run.Kx[0]
        distance = norm(self.whitening * (self._implied_residual(run, weight) - residual))
        return distance <= _DUAL_SLACK * norm(self.whitening * residual)

    def _implied_residual(self, run: CertifiedIteration, weight: float) -> Array:
        """Return a point between the residual and the one that the dual stands for.

        At a solution they are one. Unlike a rough residual, it always has a finite misfit.
        """
        step = self.variances() / weight
        return run.problem.data.functional.prox(run.Kx[0] + step * run.v, step)

    def _is_free(self, x: Array) -> bool:
        """Tell whether x costs the regularizer next to nothing, as a constant does for TV."""
        noise = random_like(x, seed=9)
        rough = regularizer_value(self.problem, noise * (norm(x) / norm(noise)))
        return abs(regularizer_value(self.problem, x)) < _NO_COST * rough

    def _begin(self, problem: Problem, start: Point, tol: float) -> CertifiedIteration:
        self.pause()
        x, duals = start
        rough = replace(plan(problem, tol, self._precondition), is_rough=True)
        return rough.begin(x, list(duals))

    def _advanced(self, run: CertifiedIteration, steps: int) -> CertifiedIteration:
        for _ in range(steps):
            if run.verdict:
                break
            self.pause()
            run.advance(1)
            if run.gave_up:
                run = run.successor()
        return run
