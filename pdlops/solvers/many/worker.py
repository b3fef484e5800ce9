"""Solving a chunk of items, in whatever thread or process it has been sent to."""

import threading
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pdlops._arrays import norm, to_host
from pdlops._runtime.warnings import collected_warnings
from pdlops.solvers.driver.loop import Operators, Regularizer
from pdlops.solvers.driver.waiting import Clock, shared_interrupt
from pdlops.solvers.many.items import Item
from pdlops.solvers.many.results import Delivery, delivery_of, failed
from pdlops.solvers.many.solver import Serial
from pdlops.solvers.result import Result
from pdlops.solvers.status import Status

# A problem starts from its neighbour's solution if their data differ by less than this share.
_NEAR = 0.3


class Workload:
    """What all problems of one call share. Its threads in one process share this object too."""

    def __init__(
        self, Op: Operators, reg: Regularizer, options: dict[str, Any], clock: Clock
    ) -> None:
        self._Op, self._reg, self._options, self.clock = Op, reg, options, clock
        self.interrupt = threading.Event()
        self.finished: set[int] = set()
        """The problems that this process has done."""
        self.busy: set[int] = set()
        """The threads of this process that are at work."""
        self._name, self._lock, self._local = uuid.uuid4(), threading.RLock(), threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._name, self._Op, self._reg, self._options, self.clock.left)

    @property
    def is_cut_short(self) -> bool:
        return self.interrupt.is_set() or self.clock.expired

    def deliveries(self, chunk: Sequence[Item]) -> Iterator[Delivery]:
        """Solve one item after another, until Ctrl-C or the end of the time."""
        neighbour: tuple[Item, Result] | None = None
        for item in chunk:
            if self.is_cut_short:
                return
            delivery, result = self._attempt(item, neighbour)
            if result is not None and result.converged:
                neighbour = item, result
            self.finished.add(item.place)
            yield delivery

    def _attempt(
        self, item: Item, neighbour: tuple[Item, Result] | None
    ) -> tuple[Delivery, Result | None]:
        options = self._options | item.options
        solver = self._solver(options.pop("callbacks", None))
        if np.ndim(item.options.get("noise_std", 0.0)):
            solver.forget()  # or the probes of each problem's weights would pile up
        try:
            with shared_interrupt(self.interrupt), collected_warnings() as warnings:
                options |= _warm_start(item, options, neighbour)
                left = max(self.clock.left, 1e-9)
                result = solver.solve(item.y, self._reg, max_time=left, show=False, **options)
        except Exception as error:  # whatever is wrong with one problem, the others are wanted
            return failed(item.place, error), None
        if result.status == Status.INTERRUPTED:
            self.interrupt.set()
        return delivery_of(item.place, result, warnings), result

    def _solver(self, callbacks: Sequence[Any] | None) -> Serial:
        """Return this thread's own, which probes the operator for all of its chunks."""
        if not hasattr(self._local, "solver"):
            self._local.solver = Serial(self._Op, callbacks, self._lock)
        return self._local.solver


def solve_chunk(workload: Workload, chunk: Sequence[Item]) -> list[Delivery]:
    """Return the deliveries of a chunk. This is the function that an executor is given."""
    workload.busy.add(threading.get_ident())
    try:
        with shared_interrupt(workload.interrupt):
            return list(workload.deliveries(chunk))
    finally:
        workload.busy.discard(threading.get_ident())


def _warm_start(
    item: Item, options: dict[str, Any], neighbour: tuple[Item, Result] | None
) -> dict[str, Any]:
    """Return the neighbour's solution as a start, if there is no better and the data are alike."""
    has_start = options.get("x0") is not None or options.get("v0") is not None
    if neighbour is None or has_start or isinstance(options.get("delta"), str):
        return {}
    other, result = neighbour
    own, others = (
        np.nan_to_num(to_host(each.y) * 1.0, posinf=0, neginf=0) for each in (item, other)
    )
    return {"x0": result.x, "v0": result} if norm(own - others) < _NEAR * norm(own) else {}


# Each chunk brings a new copy of the workload to a process. The first is kept, with its probes,
# until that of another call arrives.
_latest: dict[uuid.UUID, Workload] = {}
_receiving = threading.Lock()


def _received(
    name: uuid.UUID, Op: Operators, reg: Regularizer, options: dict[str, Any], seconds: float
) -> Workload:
    with _receiving:
        if name not in _latest:
            _latest.clear()
            _latest[name] = Workload(Op, reg, options, Clock(max(seconds, 1e-9)))
        return _latest[name]
