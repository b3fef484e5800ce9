"""The least and the greatest value of <c, x> that the data and the constraints allow."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from pdlops._arrays import (
    Array,
    entries,
    is_from,
    like,
    shared,
)
from pdlops._input import checks
from pdlops._input.protocols import DataLike
from pdlops._runtime.warnings import warn
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid
from pdlops.solvers.driver.loop import Operators, Regularizer
from pdlops.solvers.driver.waiting import Clock
from pdlops.solvers.options import Options
from pdlops.solvers.problem import Problem
from pdlops.solvers.problem.build import build_problem
from pdlops.solvers.problem.samples import filled
from pdlops.solvers.restarted import DEFAULT_NITER
from pdlops.solvers.status import ConvergenceWarning, Status
from pdlops.solvers.uncertainty.ends import End, EndSearch
from pdlops.solvers.uncertainty.runs import (
    checked_level,
    has_imaginary_part,
    ranks_for,
    running,
    stack_of,
)

# The data contradict the noise level if chance would leave so large a residual less often than
# this.
_IMPLAUSIBLE = 1e-6


class Extremes(NamedTuple):
    """What `extremes` returns. For several c, each but ``delta`` has one more axis, in front."""

    low: Any
    """The least value; minus infinity if nothing bounds it, and NaN if no x is feasible."""
    high: Any
    """The greatest value, likewise."""
    x_low: Array
    """The x that reaches ``low``; NaN if that is not finite."""
    x_high: Array
    """The x that reaches ``high``, likewise."""
    status_low: Any
    """A `Status`. Unless it is "converged" or "unbounded", the end is unfinished."""
    status_high: Any
    """Likewise."""
    delta: float
    """The bound on the residual, which an array ``noise_std`` divides; infinite if never found."""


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

    .. math:: \|K x - y\|^2 \le \delta^2 = \rho^2 + (z s)^2.

    Here :math:`\rho` is the least residual under the constraints, s the standard deviation of the
    noise, and z the normal quantile of ``level``. No regularizer takes part, so none biases the
    range.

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
        Seconds for all the solves. The ends that it or Ctrl-C leaves undone are unfinished.
    valid, niter, check_adjoint, show
        As in `solve`.

    Returns
    -------
    named tuple
        ``low, high, x_low, x_high, status_low, status_high, delta``. An end that nothing bounds
        is infinite, with the status "unbounded". Any status but that and "converged" comes with a
        `ConvergenceWarning`. An unfinished end is the value of an x that fits the data, so the true
        range reaches at least that far. The warning says if no such x was found.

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
    radius = math.inf if delta is None else checks.number(delta, "delta")
    problem = build_problem(Op, y, constraints, Options(valid=valid, check_adjoint=check_adjoint))
    _check_constraints(problem)
    slopes, is_several = _slopes(problem, c)
    problem, deviation = _weighted(problem, noise_std)

    slopes = [sign * slope for slope in slopes for sign in (1, -1)]
    ends: list[End] = []
    with running("extremes", problem, clock, show, ranks_for(Op, y)) as runner:
        search = EndSearch(problem, runner, tol, niter)
        if delta is None:
            # Complex noise shares its variance between two real parts.
            parts = 2 if has_imaginary_part(problem.y) else 1
            deviation /= math.sqrt(parts)
            radius = search.radius_with_margin(quantile * deviation)
            _check_least_residual(search.least_residual / deviation, parts * problem.samples)
        else:
            search.fit_within(radius)
        for slope in slopes:
            runner.progress = len(ends) / len(slopes), f"end {len(ends) + 1}/{len(slopes)}"
            ends.append(search.least(slope, radius))
    # The solve that was cut short has a point to offer, and the others only the best fit.
    x = None if runner.latest is None else runner.latest.x
    for slope in slopes[len(ends) :]:
        ends.append(search.unfinished(slope, radius, x, runner.ending or Status.MAX_ITERATIONS))
        x = None
    _warn_of_failures(ends)
    return _gathered(problem, ends, is_several, radius)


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


def _check_least_residual(least_residual: float, samples: int) -> None:
    """Warn if the least residual, in standard deviations, is too high to be noise."""
    if least_residual**2 > chdtri(samples, _IMPLAUSIBLE):
        warn(
            f"Even the best fit leaves {least_residual / math.sqrt(samples):.3g} times noise_std. "
            "So the noise is larger, or the operator or a constraint is wrong, and the ranges are "
            "too narrow or misplaced."
        )


def _warn_of_failures(ends: list[End]) -> None:
    failed = [end.status for end in ends if end.status not in (Status.CONVERGED, Status.UNBOUNDED)]
    if not failed:
        return
    side = "Each is reached by an x that fits the data, so the true range may be wider."
    if not all(end.is_feasible for end in ends):
        side = "No x that fits the data was found, so the true range may be wider or narrower."
    advice = f"{side} Raise niter, max_time or tol, or add constraints."
    if Status.INFEASIBLE in failed:
        advice = "No x meets the constraints and fits the data; raise delta, or loosen them."
    kinds = " or ".join(f'"{status}"' for status in dict.fromkeys(failed))
    warn(f"{len(failed)} of {len(ends)} ends have the status {kinds}. {advice}", ConvergenceWarning)


def _gathered(problem: Problem, ends: list[End], is_several: bool, radius: float) -> Extremes:
    """Sort the ends, which come as the least of <c, x> and the least of <-c, x> by turns."""
    nowhere = like(math.nan, problem.domain)

    def side(own: list[End], sign: float) -> tuple[Any, Array, Any]:
        points = [problem.shown(nowhere if end.x is None else end.x) for end in own]
        if not is_several:
            point = problem.for_caller(points[0], problem.domain)
            return sign * own[0].value + 0.0, point, own[0].status
        values = np.array([sign * end.value + 0.0 for end in own])
        stack = shared(stack_of(points, problem.domain), problem.library)
        return values, stack, [end.status for end in own]

    low, x_low, status_low = side(ends[::2], 1.0)
    high, x_high, status_high = side(ends[1::2], -1.0)
    return Extremes(low, high, x_low, x_high, status_low, status_high, radius)
