"""The least and the greatest value of <c, x> that the data and the constraints allow."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from pdlops._arrays import (
    Array,
    entries,
    inner,
    is_from,
    largest,
    like,
    norm,
    public,
)
from pdlops._input import checks
from pdlops._input.protocols import DataLike
from pdlops._runtime.warnings import warn
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid, Separable
from pdlops.operators.linear_map import identity_map
from pdlops.solvers.driver.loop import Operators, Regularizer
from pdlops.solvers.driver.waiting import Clock
from pdlops.solvers.iterations.certified import Plan
from pdlops.solvers.iterations.interior_point import InteriorPoint
from pdlops.solvers.iterations.plan import plan
from pdlops.solvers.options import Options
from pdlops.solvers.posing import build_problem
from pdlops.solvers.problem import Block, Problem
from pdlops.solvers.restarted import DEFAULT_NITER
from pdlops.solvers.samples import filled
from pdlops.solvers.status import ConvergenceWarning, Status
from pdlops.solvers.uncertainty.rays import has_ray
from pdlops.solvers.uncertainty.runs import (
    Outcome,
    Runner,
    checked_level,
    has_imaginary_part,
    ranks_for,
    running,
    stack_of,
)

# A solve that has not ended after so many steps is tested for a ray, which takes as many at most.
_STEPS_BEFORE_RAY, _STEPS_FOR_RAY = 200, 5000
# First-order steps crawl on a linear objective, so Newton's go first if they take less than this.
_SECONDS_OF_NEWTON = 2.0
# The data contradict the noise level if chance would raise the floor so high less often than this.
_IMPLAUSIBLE = 1e-6


class Extremes(NamedTuple):
    """What `extremes` returns. For several c, each but ``delta`` has one more axis, in front."""

    low: Any
    """The least value; minus infinity if nothing bounds it, and NaN if no x was feasible."""
    high: Any
    """The greatest value, likewise."""
    x_low: Array
    """The x that reaches ``low``; NaN if that is not finite."""
    x_high: Array
    """The x that reaches ``high``, likewise."""
    status_low: Any
    """A `Status`. Unless it is "converged" or "unbounded", the true range may be wider."""
    status_high: Any
    """Likewise."""
    delta: float
    """The bound on the residual, which an array ``noise_std`` divides."""


class _End(NamedTuple):
    """The least value of one linear function."""

    value: float
    x: Array
    status: Status


def extremes(
    Op: Operators,
    y: DataLike,
    constraints: Regularizer,
    c: DataLike | Mapping[str, DataLike],
    *,
    noise_std: float | DataLike | None = None,
    level: float = 0.95,
    delta: float | None = None,
    valid: DataLike | None = None,
    tol: float = 1e-4,
    niter: int = DEFAULT_NITER,
    max_time: float | None = None,
    check_adjoint: bool = True,
    show: bool | None = None,
) -> Extremes:
    r"""Find the range of :math:`\langle c, x \rangle` over all x that the data allow.

    It minimizes and maximizes over the x that meet the constraints and

    .. math:: \|K x - y\|^2 \le \delta^2 = \text{floor}^2 + (z s)^2.

    The floor is the least residual under the constraints, s the standard deviation of the noise,
    and z the normal quantile of ``level``. No regularizer takes part, so none biases the range.

    Parameters
    ----------
    Op, y
        As in `solve`.
    constraints : Functional, dict of them, or None
        What is certain about x, such as ``Box(0)`` or ``Box(0, 1) + L1Ball(t) @ Gradient(n)``.
    c : array
        Flat or shaped like x; a mask gives the sum over a region. One more axis in front holds
        several. With several unknowns it may be a dictionary. For complex values the real part of
        the product is bounded.
    noise_std : float or array
        s, for white noise or for each sample.
    level : float
        How often each range should hold the true value. Without constraints that is exact. With
        them it is no theorem, and a range can miss more often if the truth lies on many bounds.
    delta : float, optional
        A bound on the residual to use in place of the one above. With an array ``noise_std`` it
        bounds :math:`\|(K x - y) / s\|`.
    tol : float
        The accuracy of each end, as a share of its distance from the value of the best fit.
    max_time : float, optional
        Seconds for all the solves. The ends that it or Ctrl-C leaves undone are NaN.
    valid, niter, check_adjoint, show
        As in `solve`.

    Returns
    -------
    named tuple
        ``low, high, x_low, x_high, status_low, status_high, delta``. An end that nothing bounds
        is infinite, with the status "unbounded". Any status but that and "converged" comes with a
        `ConvergenceWarning`.

    References
    ----------
    Rust and O'Leary, "Confidence intervals for discrete approximations to ill-posed problems",
    Journal of Computational and Graphical Statistics 3, 1994.

    Examples
    --------
    The data know the sum of two amounts, and little about either:

    >>> import numpy as np, pdlops
    >>> found = pdlops.extremes([[1.0, 1.0]], [3.0], pdlops.Box(0), [[1, 1], [1, 0]], noise_std=0.1)
    >>> abs(found.low).round(2), found.high.round(2)
    (array([2.8, 0. ]), array([3.2, 3.2]))
    """
    clock, quantile = Clock(max_time), float(ndtri((1 + checked_level(level)) / 2))
    tol, niter = checks.number(tol, "tol", positive=True), checks.count(niter, "niter")
    if noise_std is None and delta is None:
        raise ValueError(
            "extremes needs the level of the noise. Pass noise_std, which "
            'solve(..., delta="auto").noise_std estimates, or a bound on the residual as delta.'
        )
    radius = math.nan if delta is None else checks.number(delta, "delta")
    problem = build_problem(Op, y, constraints, Options(valid=valid, check_adjoint=check_adjoint))
    _check_constraints(problem)
    slopes, is_several = _slopes(problem, c)
    problem, deviation = _weighted(problem, noise_std)

    slopes = [sign * slope for slope in slopes for sign in (1, -1)]
    ends: list[_End] = []
    with running("extremes", problem, clock, show, ranks_for(Op, y)) as runner:
        search = _BothEnds(problem, runner, tol, niter)
        if delta is None:
            # Complex noise shares its variance between two real parts.
            parts = 2 if has_imaginary_part(problem.y) else 1
            deviation /= math.sqrt(parts)
            radius = search.radius_above_floor(quantile * deviation)
            _check_floor(search.floor / deviation, parts * problem.samples)
        else:
            search.fit_within(radius)
        for slope in slopes:
            runner.progress = len(ends) / len(slopes), f"end {len(ends) + 1}/{len(slopes)}"
            ends.append(search.least(slope, radius))
    undone = _End(math.nan, None, runner.ending or Status.MAX_ITERATIONS)
    ends += [undone] * (len(slopes) - len(ends))
    _warn_of_failures(ends)
    return _gathered(problem, ends, is_several, radius)


class _BothEnds:
    """Finds the best fit first, and from there each end."""

    def __init__(self, problem: Problem, runner: Runner, tol: float, niter: int) -> None:
        self._problem, self._runner, self._tol, self._niter = problem, runner, tol, niter
        ball: Any = ask.ellipsoid_form(problem.data.functional)
        self._weights = ball.weights
        self._learnt: dict[Any, Any] = {}  # about the operators, once the objective's is among them

    def radius_above_floor(self, margin: float) -> float:
        """Return the radius whose square exceeds that of the floor by that of the margin."""
        # An error in the floor counts against the margin, and the floor is some sqrt(m) times that.
        tol = 10 * self._tol / self._problem.samples
        self._fit(max(tol, 100 * self._problem.rounding), enough=math.sqrt(self._tol) * margin)
        if self._best.status == Status.MAX_ITERATIONS:
            warn(
                "The least residual was not reached, so delta may be too large and the ranges "
                "wider than they need be. Raise niter.",
                ConvergenceWarning,
            )
        return math.hypot(self.floor, margin)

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
        self.floor = norm(self._weights * problem.data.forward(self._best.x))

    def least(self, slope: Array, radius: float) -> _End:
        problem, runner, best = self._problem, self._runner, self._best
        if best.status in (Status.INFEASIBLE, Status.DIVERGED):
            return _End(math.nan, None, best.status)
        if best.status == Status.CONVERGED and self.floor > (1 + self._tol) * radius > 0:
            return _End(math.nan, None, Status.INFEASIBLE)
        if not norm(slope):
            return _End(0.0, best.x, Status.CONVERGED)

        def is_endless() -> bool:
            ball = problem.with_data(functional=ask.of_ellipsoid(Ellipsoid(0.0)))
            return has_ray(ball, slope, runner, min(self._niter, _STEPS_FOR_RAY))

        start = problem.start(None, None)[1]
        run = runner.begin(_plan(self._sloped(slope, radius), self._tol), best.x, start)
        found: Outcome = runner.advance(run, min(self._niter, _STEPS_BEFORE_RAY))
        if found.status == Status.UNBOUNDED or (found.status != Status.CONVERGED and is_endless()):
            return _End(-math.inf, None, Status.UNBOUNDED)
        found = runner.advance(found.run, self._niter)
        if found.status in (Status.CONVERGED, Status.MAX_ITERATIONS):
            return _End(inner(slope, found.x), found.x, found.status)
        return _End(-math.inf if found.status == Status.UNBOUNDED else math.nan, None, found.status)

    def _sloped(self, slope: Array, radius: float) -> Problem:
        """Return the problem whose objective is about as large as the way to its end.

        The tolerance is relative to that. The best fit may be the end itself, so the least way that
        the noise could cause is added.
        """
        problem = self._problem
        room = math.sqrt(max(radius**2 - self.floor**2, 0.0)) or problem.data_norm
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


def _check_constraints(problem: Problem) -> None:
    own = [part for _, part in ask.parts_of(problem.primal)] or [problem.primal]
    for functional in [*own, *(block.functional for block in problem.split)]:
        if not (functional.indicator or ask.is_zero(functional)):
            raise ValueError(
                "constraints holds a penalty, but only what is certain can limit the range. Keep "
                "terms such as Box, and state a budget as a ball, as in L1Ball(t) @ Gradient(dims)."
            )


def _slopes(problem: Problem, c: Any) -> tuple[list[Array], bool]:
    """Return each c like the whole unknown, and whether there were several."""
    zeros, shown = problem.domain + 0, problem.shown(problem.domain)
    if isinstance(c, Mapping) or is_from(c, "pylops_mpi"):
        return [problem.unknown(c, "c", zeros)], False
    given = checks.as_array(c, "c")
    is_stack = given.ndim > 1 and math.prod(given.shape[1:]) == entries(shown)
    if not is_stack or (given.shape == shown.shape):
        return [problem.unknown(given, "c", zeros)], False
    if not given.shape[0]:
        raise ValueError("c is empty; pass an array like x, or a stack of them.")
    return [problem.unknown(given[row, ...], "c", zeros) for row in range(given.shape[0])], True


def _weighted(problem: Problem, noise_std: Any) -> tuple[Problem, float]:
    """Return the problem whose ball weights the samples, and the weighted noise's deviation."""
    if noise_std is None:
        return problem, math.nan
    deviation = checks.numbers(filled(noise_std, problem.valid), "noise_std", positive=True)
    if isinstance(deviation, float):
        return problem, deviation
    return problem.with_fidelity(ask.of_ellipsoid(Ellipsoid(1.0, 1 / deviation))), 1.0


def _check_floor(floor: float, samples: int) -> None:
    """Warn if the floor, in standard deviations, is too high to be noise."""
    if floor**2 > chdtri(samples, _IMPLAUSIBLE):
        warn(
            f"Even the best fit leaves {floor / math.sqrt(samples):.3g} times noise_std. "
            "So the noise is larger, or the operator or a constraint is wrong, and the ranges are "
            "too narrow or misplaced."
        )


def _warn_of_failures(ends: list[_End]) -> None:
    failed = [end.status for end in ends if end.status not in (Status.CONVERGED, Status.UNBOUNDED)]
    if not failed:
        return
    advice = "The true range may be wider. Raise niter, max_time or tol, or add constraints."
    if Status.INFEASIBLE in failed:
        advice = "No x meets the constraints and fits the data; raise delta, or loosen them."
    kinds = " or ".join(f'"{status}"' for status in dict.fromkeys(failed))
    warn(f"{len(failed)} of {len(ends)} ends have the status {kinds}. {advice}", ConvergenceWarning)


def _gathered(problem: Problem, ends: list[_End], is_several: bool, radius: float) -> Extremes:
    """Sort the ends, which come as the least of <c, x> and the least of <-c, x> by turns."""
    nowhere = like(math.nan, problem.domain)

    def side(own: list[_End], sign: float) -> tuple[Any, Array, Any]:
        points = [problem.shown(nowhere if end.x is None else end.x) for end in own]
        if not is_several:
            return sign * own[0].value + 0.0, public(points[0], problem.domain), own[0].status
        values = np.array([sign * end.value + 0.0 for end in own])
        return values, stack_of(points, problem.domain), [end.status for end in own]

    low, x_low, status_low = side(ends[::2], 1.0)
    high, x_high, status_high = side(ends[1::2], -1.0)
    return Extremes(low, high, x_low, x_high, status_low, status_high, radius)
