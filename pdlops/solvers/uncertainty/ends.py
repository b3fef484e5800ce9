"""The least value of a linear function over the x that fit the data."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from pdlops._arrays import (
    Array,
    inner,
    largest,
    norm,
)
from pdlops._runtime.warnings import warn
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid, Separable
from pdlops.operators.linear_map import identity_map
from pdlops.solvers.certificate.duality import infeasibility, needs_sizes
from pdlops.solvers.methods.certified import Plan
from pdlops.solvers.methods.interior_point import InteriorPoint
from pdlops.solvers.methods.plan import plan
from pdlops.solvers.problem import Block, Problem
from pdlops.solvers.status import ConvergenceWarning, Status
from pdlops.solvers.uncertainty.rays import has_ray
from pdlops.solvers.uncertainty.runs import (
    Outcome,
    Runner,
)

# A solve that has not ended after so many steps is tested for a ray, which takes as many at most.
_STEPS_BEFORE_RAY, _STEPS_FOR_RAY = 200, 5000
# First-order steps crawl on a linear objective, so Newton's go first if they take less than this.
_SECONDS_OF_NEWTON = 2.0
# For the same reason they remain the last resort for this many times the usual number of unknowns.
_DENSE_ALLOWANCE = 2.0


class End(NamedTuple):
    """The least value of one linear function."""

    value: float
    x: Array
    status: Status
    is_feasible: bool = True
    """Whether x is known to fit the data, so that the least value is at most this one."""


class EndSearch:
    """Finds the best fit first, and from there each end."""

    def __init__(self, problem: Problem, runner: Runner, tol: float, niter: int) -> None:
        self._problem = replace(problem, dense_allowance=_DENSE_ALLOWANCE)
        self._runner, self._tol, self._niter = runner, tol, niter
        ball: Any = ask.ellipsoid_form(problem.data.functional)
        self._weights = ball.weights
        self._learnt: dict[Any, Any] = {}  # about the operators, once the objective's is among them
        self._best: Any = None

    def radius_with_margin(self, margin: float) -> float:
        """Return the radius whose square exceeds the least residual's by that of the margin."""
        # An error in that residual counts against the margin, which is some sqrt(m) times smaller.
        tol = 10 * self._tol / self._problem.samples
        self._fit(max(tol, 100 * self._problem.rounding), enough=math.sqrt(self._tol) * margin)
        if self._best.status == Status.MAX_ITERATIONS:
            warn(
                "The least residual was not reached, so delta may be too large and the ranges "
                "wider than they need be. Raise niter.",
                ConvergenceWarning,
            )
        return math.hypot(self.least_residual, margin)

    def fit_within(self, radius: float) -> None:
        self._fit(self._tol, enough=radius)

    def _fit(self, tol: float, enough: float) -> None:
        problem, runner = self._problem, self._runner
        runner.progress = 0.0, "the best fit"

        def is_enough(run: Any) -> bool:
            return not problem.split and norm(self._weights * run.residual) <= enough

        squares = ask.of_separable(Separable(curvature=self._weights**2))
        run = runner.begin(
            _plan(problem.with_data(functional=squares), tol), *problem.start(None, None)
        )
        self._best = runner.advance(run, self._niter, is_enough)
        self.least_residual = norm(self._weights * problem.data.forward(self._best.x))

    def least(self, slope: Array, radius: float) -> End:
        problem, runner, best = self._problem, self._runner, self._best
        if best.status in (Status.INFEASIBLE, Status.DIVERGED):
            return End(math.nan, None, best.status)
        if best.status == Status.CONVERGED and self.least_residual > (1 + self._tol) * radius > 0:
            return End(math.nan, None, Status.INFEASIBLE)
        if not norm(slope):
            return End(0.0, best.x, Status.CONVERGED)

        def is_endless() -> bool:
            ball = problem.with_data(functional=ask.of_ellipsoid(Ellipsoid(0.0)))
            return has_ray(ball, slope, runner, min(self._niter, _STEPS_FOR_RAY))

        start = problem.start(None, None)[1]
        run = runner.begin(_plan(self._sloped(slope, radius), self._tol), best.x, start)
        found: Outcome = runner.advance(run, min(self._niter, _STEPS_BEFORE_RAY))
        if found.status == Status.UNBOUNDED or (found.status != Status.CONVERGED and is_endless()):
            return End(-math.inf, None, Status.UNBOUNDED)
        found = runner.advance(found.run, self._niter)
        if found.status == Status.MAX_ITERATIONS:
            return self.unfinished(slope, radius, found.x, found.status)
        if found.status == Status.CONVERGED:
            return End(inner(slope, found.x), found.x, found.status)
        return End(-math.inf if found.status == Status.UNBOUNDED else math.nan, None, found.status)

    def unfinished(self, slope: Array, radius: float, x: Array, status: Status) -> End:
        """Return the last feasible point on the way from the best fit to x, if there is an x.

        Its value lies within the true range, which that of an iterate need not. If not even the
        best fit is known to be feasible, the latest point is all there is.
        """
        start = self._problem.default_start if self._best is None else self._best.x
        x = self._problem.primal.project(start if x is None else x)
        if self._best is None or radius == math.inf:
            return End(inner(slope, x), x, status, is_feasible=False)
        ball = ask.of_ellipsoid(Ellipsoid(radius, self._weights))
        problem = self._problem.with_data(functional=ball)
        near, far = problem.forward(start), problem.forward(x)
        sizes = [size * norm(start) for size in problem.norms] if needs_sizes(problem) else []

        def violation(share: float) -> float:
            images = [a + share * (b - a) for a, b in zip(near, far, strict=True)]
            return infeasibility(problem, images, sizes)

        allowed, share = violation(0.0), 0.0
        if allowed > self._tol:
            return End(inner(slope, x), x, status, is_feasible=False)
        for halvings in range(20):
            if share < 1 and violation(share + 0.5**halvings) <= allowed:
                share += 0.5**halvings
        x = start + (share if inner(slope, x - start) < 0 else 0.0) * (x - start)
        return End(inner(slope, x), x, status)

    def _sloped(self, slope: Array, radius: float) -> Problem:
        """Return the problem whose objective is about as large as the way to its end.

        The tolerance is relative to that. The best fit may be the end itself, so the least way that
        the noise could cause is added.
        """
        problem = self._problem
        room = math.sqrt(max(radius**2 - self.least_residual**2, 0.0)) or problem.data_norm
        least_way = room * norm(slope) / (problem.norms[0] * largest(self._weights))
        objective = ask.linear(slope, -inner(slope, self._best.x) - least_way)
        ball = ask.of_ellipsoid(Ellipsoid(radius, self._weights))
        smooth = (Block(objective, identity_map(problem.domain)),)
        return replace(problem.with_data(functional=ball), smooth=smooth, learnt=self._learnt)


def _plan(problem: Problem, tol: float) -> Plan:
    usual = plan(problem, tol)
    if InteriorPoint.run_seconds(usual) < _SECONDS_OF_NEWTON and InteriorPoint.applies(usual):
        return replace(usual, done=usual.methods.index(InteriorPoint))
    return usual
