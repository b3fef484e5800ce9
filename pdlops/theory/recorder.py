"""Errors along a run, kept as numbers rather than as iterates."""

import sys
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pylops.optimization.callback import Callbacks

from pdlops._arrays import Array, norm
from pdlops._input import checks
from pdlops.solvers.methods.base import AveragingIteration
from pdlops.solvers.result import Result
from pdlops.theory.distances import Distances, iteration_of
from pdlops.theory.source import Source

_AVERAGED = "_avg"
_MEASURES: dict[str, Callable[[Distances, Array, Array], float]] = {
    "D_R": lambda to, x, v: to._D_R(x),
    "D_RG": lambda to, x, v: to._D_RG(x),
    "D_H": lambda to, x, v: to._D_H(v),
    "D_B": lambda to, x, v: to._D_B(x, v),
    "x_error": lambda to, x, v: norm(x - to._x),
    "v_error": lambda to, x, v: norm(v - to._v),
}
_NAMES = [name + suffix for name in _MEASURES for suffix in ("", _AVERAGED)]


class Recorder(Callbacks):
    r"""Record the distances from a run's iterates to the solution.

    Pass it in ``callbacks=``, or call `run`, which is quicker because the solver is left alone
    between the chosen steps. A new run replaces the record of the last.

    Parameters
    ----------
    source : Source
        From `source_element`.
    measures : sequence of str, optional
        Any of ``"D_R"``, ``"D_RG"``, ``"D_H"`` and ``"D_B"`` (see `Distances`), ``"x_error"`` for
        :math:`\|x - x^\dagger\|` and ``"v_error"`` for :math:`\|v - v^\dagger\|`. With the ending
        ``"_avg"`` one is taken at the averaged iterates. By default, all that the run has.
    steps : iterable of int, optional
        The steps after which to record; all by default.

    Examples
    --------
    >>> import pdlops
    >>> from pdlops.theory import source_element
    >>> source = source_element([[1.0, 2.0]], [0.0, 1.0], pdlops.L1())
    >>> recorder = Recorder(source, measures=["x_error"], steps=[1, 200])
    >>> _ = pdlops.condat_vu([[1.0, 2.0]], [2.2], pdlops.L1(), callbacks=[recorder])
    >>> recorder.history
    {'step': array([  1, 200]), 'x_error': array([1. , 0.1])}
    """

    def __init__(
        self,
        source: Source,
        *,
        measures: Sequence[str] | None = None,
        steps: Iterable[int] | None = None,
    ) -> None:
        super().__init__()
        self._distances, self._source = Distances(source), source
        self._asked = [measures] if isinstance(measures, str) else measures
        for name in self._asked or ():
            if name not in _NAMES:
                raise ValueError(f"measures holds {name!r}; choose from {', '.join(_NAMES)}.")
        self._steps = None
        if steps is not None:
            chosen = {checks.count(step, "A step in steps", minimum=1) for step in steps}
            self._steps = sorted(chosen | {sys.maxsize})
        self._columns: dict[str, list[float]] = {}
        self._recorded: list[int] = []

    @property
    def history(self) -> dict[str, NDArray]:
        """The recorded steps as ``"step"``, and each measure's values at them."""
        columns = {name: np.array(values, float) for name, values in self._columns.items()}
        return {"step": np.array(self._recorded, int), **columns}

    def run(self, solver: Any) -> Result:
        """Run a solver that has been set up to its end, and return its result."""
        self._attach(solver)
        watcher = solver._watcher
        safe_steps, observe = watcher.safe_steps, watcher.observe

        def pause() -> int:
            count = solver._iteration.count
            return min(safe_steps(), self._next_step(count) - count)

        def look() -> None:
            observe()
            self._record(solver._iteration)

        # The loop pauses wherever its stopping rule wants to look, so the recorder joins in there.
        watcher.safe_steps, watcher.observe = pause, look
        try:
            solver.run(solver._hand_out())
        finally:
            watcher.safe_steps, watcher.observe = safe_steps, observe
        return solver.result()

    def on_step_begin(self, solver: Any, x: Array) -> None:
        self._attach(solver)

    def on_step_end(self, solver: Any, x: Array) -> None:
        self._record(solver._iteration)

    def _next_step(self, count: int) -> int:
        return count + 1 if self._steps is None else self._steps[bisect_right(self._steps, count)]

    def _record(self, iteration: Any) -> None:
        step = iteration.count
        if self._next_step(step - 1) != step or self._recorded[-1:] == [step]:
            return
        last, means = (iteration.x, iteration.duals[0]), None
        row = []
        for name in self._columns:
            point = last
            if name.endswith(_AVERAGED):
                point = means = means or iteration.means()
            row.append(_MEASURES[name.removesuffix(_AVERAGED)](self._distances, *point))
        self._recorded.append(step)
        for column, value in zip(self._columns.values(), row, strict=True):
            column.append(value)

    def _attach(self, solver: Any) -> None:
        iteration = iteration_of(solver)
        if iteration.problem is self._distances._problem:
            return
        distances = Distances(self._source, solver)
        names = []
        for name in _NAMES if self._asked is None else self._asked:
            obstacle = distances._obstacle(name.removesuffix(_AVERAGED))
            if name.endswith(_AVERAGED) and not isinstance(iteration, AveragingIteration):
                obstacle = f"{type(solver).__name__} keeps no averages. Leave out {_AVERAGED!r}."
            if not obstacle:
                names.append(name)
            elif self._asked is not None:
                raise ValueError(f"{name} cannot be recorded: {obstacle}")
        self._distances = distances
        self._columns, self._recorded = {name: [] for name in names}, []
