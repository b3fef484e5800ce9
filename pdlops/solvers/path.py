"""Solutions for several deltas."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

from pdlops._arrays import Array
from pdlops._input import checks
from pdlops._input.protocols import DataLike
from pdlops._runtime.warnings import warn
from pdlops.solvers.driver.loop import Operators, Regularizer, Start
from pdlops.solvers.driver.waiting import Clock
from pdlops.solvers.iterations.base import Iteration
from pdlops.solvers.noise.trials import Point, combined
from pdlops.solvers.problem import Problem
from pdlops.solvers.restarted import DEFAULT_NITER
from pdlops.solvers.result import Result
from pdlops.solvers.solve import _Automatic
from pdlops.solvers.status import ConvergenceWarning, Status


class _AlongPath(_Automatic):
    """Keeps one problem, with all that is learnt about its operators, and the last solutions."""

    _name = "path"

    def __init__(self, Op: Operators, callbacks: Sequence[Any] | None) -> None:
        super().__init__(Op, callbacks)
        self._posed: Problem | None = None
        self._solved: list[tuple[float, Point]] = []

    def _problem(self, *arguments: Any) -> Problem:
        if self._posed is None:
            self._posed = super()._problem(*arguments)
        else:
            self._posed.data.map.products = 0
        return self._posed

    def _method(
        self, problem: Problem, x: Array, duals: list[Array], tol: float, precondition: bool
    ) -> Iteration:
        ball: Any = problem.data.functional
        if self._solved:
            x, duals = self._predicted(ball.radius)
        return super()._method(problem, x, list(duals), tol, precondition)

    def _predicted(self, delta: float) -> Point:
        """Follow the line through the last two solutions, but no farther than they are apart."""
        (older, first), (newer, second) = self._solved[0], self._solved[-1]
        share = min(max((delta - newer) / (newer - older), -1), 1) if newer != older else 0.0
        return combined(1.0 + share, second, -share, first)

    def remember(self, delta: float, status: Status) -> None:
        """Keep the point just reached as a start, unless it solves nothing."""
        if status in (Status.CONVERGED, Status.MAX_ITERATIONS):
            answer = self._iteration.answer(status)
            earlier = self._solved[-1:] if status == Status.CONVERGED else []
            self._solved = [*earlier, (delta, (answer.x, answer.duals))]


def path(
    Op: Operators,
    y: DataLike,
    reg: Regularizer,
    deltas: Iterable[float],
    *,
    valid: DataLike | None = None,
    smooth: Regularizer = None,
    tol: float | None = None,
    niter: int = DEFAULT_NITER,
    max_time: float | None = None,
    precondition: bool | Literal["auto"] = "auto",
    x0: Start = None,
    v0: DataLike | Result | None = None,
    check_adjoint: bool = True,
    callbacks: Sequence[Any] | None = None,
    show: bool | None = None,
) -> list[Result]:
    r"""Solve :math:`\min R(x) + G(x)` subject to :math:`\|K x - y\| \le \delta` for several deltas.

    The solves share their checks and their preconditioner, and each starts from the solutions
    before it. That saves most when neighbouring deltas are close. `plot.path` draws the outcome.

    Parameters
    ----------
    Op, y, reg
        As in `solve`.
    deltas : sequence of float
        The bounds on the residual, which are taken in the order given.
    max_time : float, optional
        Seconds for the whole path.
    x0, v0 : optional
        The start of the first solve.
    valid, smooth, tol, niter, precondition, check_adjoint, callbacks, show
        As in `solve`, for each delta.

    Returns
    -------
    list of Result
        One for each delta, with its own status and its own count of products. Ctrl-C and
        ``max_time`` end the list early, with the solve that they cut short.

    References
    ----------
    Morozov, "On the solution of functional equations by the method of regularization", Soviet
    Mathematics Doklady 7, 1966.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> results = pdlops.path(np.eye(2), [3.0, 0.0], pdlops.L1(), deltas=[2.0, 1.0, 0.5])
    >>> [round(float(r.x[0]), 3) for r in results]
    [1.0, 2.0, 2.5]
    """
    radii, clock = _checked(deltas), Clock(max_time)
    solver = _AlongPath(Op, callbacks)
    results: list[Result] = []
    for index, delta in enumerate(radii):
        solver._name = f"path {index + 1}/{len(radii)}"
        try:
            result = solver.solve(
                y,
                reg,
                delta=delta,
                valid=valid,
                smooth=smooth,
                tol=tol,
                niter=niter,
                max_time=max_time and max(clock.left, 1e-9),
                precondition=precondition,
                x0=x0,
                v0=v0,
                check_adjoint=check_adjoint,
                show=show,
            )
        except KeyboardInterrupt:
            # It came between two runs, which catch their own.
            if not results or solver._ranks.size > 1:
                raise
            warn(f"Interrupted after {index} of {len(radii)} deltas.", ConvergenceWarning)
            break
        results.append(result)
        if result.status == Status.INTERRUPTED or solver._timed_out:
            break
        solver.remember(delta, result.status)
    return results


def _checked(deltas: Any) -> list[float]:
    try:
        listed = [] if isinstance(deltas, str) else list(deltas)
    except TypeError:
        listed = []
    if not listed:
        raise ValueError(f"deltas is {deltas!r}; pass a list of numbers, or call solve for one.")
    return [checks.number(delta, "Each of deltas") for delta in listed]
