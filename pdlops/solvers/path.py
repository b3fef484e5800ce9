"""Solutions for several deltas."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

from pdlops._arrays import Array
from pdlops._input import checks
from pdlops._input.protocols import DataLike
from pdlops._runtime.warnings import warn
from pdlops.solvers.driver.loop import Operators, Regularizer, Start
from pdlops.solvers.driver.waiting import Clock
from pdlops.solvers.options import Options
from pdlops.solvers.parameter_choice.fits import Point, combined
from pdlops.solvers.problem import Problem
from pdlops.solvers.restarted import DEFAULT_NITER
from pdlops.solvers.result import Result
from pdlops.solvers.solve import Automatic
from pdlops.solvers.status import ConvergenceWarning, Status


class _AlongPath(Automatic):
    """Keeps one problem, with all that is learnt about its operators, and the last solutions."""

    _name = "path"

    def __init__(self, Op: Operators, callbacks: Sequence[Any] | None) -> None:
        super().__init__(Op, callbacks)
        self._posed: Problem | None = None
        self._solved: list[tuple[float, Point]] = []

    def _problem(self, y: DataLike, reg: Regularizer, options: Options) -> Problem:
        if self._posed is None:
            self._posed = super()._problem(y, reg, options)
        else:
            self._posed.data.map.products = 0
        return self._posed

    def _pose(
        self, y: DataLike, reg: Regularizer, options: Options
    ) -> tuple[Problem, Array, list[Array]]:
        problem, x, duals = super()._pose(y, reg, options)
        if self._solved:
            x, duals = self._predicted(options.delta)
        return problem, x, list(duals)

    def _predicted(self, delta: float) -> Point:
        """Follow the line through the last two solutions, but no farther than they are apart."""
        (older, first), (newer, second) = self._solved[0], self._solved[-1]
        share = min(max((delta - newer) / (newer - older), -1), 1) if newer != older else 0.0
        return combined(1.0 + share, second, -share, first)

    def _remember(self, delta: float, status: Status) -> None:
        """Keep the point just reached as a start, unless it solves nothing."""
        if status in (Status.CONVERGED, Status.MAX_ITERATIONS):
            answer = self._iteration.answer(status)
            earlier = self._solved[-1:] if status == Status.CONVERGED else []
            self._solved = [*earlier, (delta, (answer.x, answer.duals))]

    def along(
        self, y: DataLike, reg: Regularizer, deltas: Any, max_time: float | None, **options: Any
    ) -> list[Result]:
        """Solve for each delta, with the other options of `solve`."""
        radii, clock = _checked(deltas), Clock(max_time)
        results: list[Result] = []
        for index, delta in enumerate(radii):
            self._name = f"path {index + 1}/{len(radii)}"
            left = max_time and max(clock.left, 1e-9)
            try:
                result = self.solve(y, reg, delta=delta, max_time=left, **options)
            except KeyboardInterrupt:
                # It came between two runs, which catch their own.
                if not results or self._ranks.size > 1:
                    raise
                warn(f"Interrupted after {index} of {len(radii)} deltas.", ConvergenceWarning)
                break
            results.append(result)
            if result.status == Status.INTERRUPTED or self._timed_out:
                break
            self._remember(delta, result.status)
        return results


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
    arguments = dict(locals())
    return _AlongPath(arguments.pop("Op"), arguments.pop("callbacks")).along(**arguments)


def _checked(deltas: Any) -> list[float]:
    try:
        listed = [] if isinstance(deltas, str) else list(deltas)
    except TypeError:
        listed = []
    if not listed:
        raise ValueError(f"deltas is {deltas!r}; pass a list of numbers, or call solve for one.")
    return [checks.number(delta, "Each of deltas") for delta in listed]
