"""The processes that share one problem, and all that they say to each other."""

import math
import sys
import time
import traceback
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from pdlops._runtime.extras import require

T = TypeVar("T")

# How long a rank that has failed waits to learn whether the others have failed too.
_GRACE_SECONDS = 2.0
_DOWNWARD, _UPWARD = 7101, 7102


class Ranks:
    """One process on its own. With several, every rank must make the same calls in turn."""

    rank, size = 0, 1

    def sum(self, value: Any) -> Any:
        """Return the sum of every rank's number or array."""
        return value

    def max(self, value: Any) -> Any:
        """Return the largest of every rank's number, or array entry by entry; NaN wins."""
        return value

    def any(self, *flags: bool) -> list[bool]:
        """Tell for each flag whether it is set on some rank."""
        return list(flags)

    def first(self, value: T) -> T:
        """Return rank 0's value."""
        return value

    def each(self, value: T) -> list[T]:
        """Return every rank's value."""
        return [value]

    def traded(self, values: list[T]) -> list[T]:
        """Send each rank its entry of the list, and return what each has sent to this one."""
        return values

    def collect(self, rows: np.ndarray) -> np.ndarray | None:
        """Return all ranks' rows, one under the other, on rank 0; None on the others."""
        return rows

    def from_previous(self, row: np.ndarray) -> np.ndarray | None:
        """Pass a row to the next rank, and return the previous rank's; None on the first."""
        return None

    def from_next(self, row: np.ndarray) -> np.ndarray | None:
        """Pass a row to the previous rank, and return the next rank's; None on the last."""
        return None

    def fill_borders(self, padded: np.ndarray) -> None:
        """Set the spare first and last rows of an array to the neighbouring ranks' nearest rows."""
        if self.size > 1:
            above, below = self.from_previous(padded[-2]), self.from_next(padded[1])
            if above is not None:
                padded[0] = above
            if below is not None:
                padded[-1] = below

    def settle_failure(self, report: Callable[[], object] = traceback.print_exc) -> None:
        """Return if all ranks have failed; else ``report`` and end them, as they would hang."""


ALONE = Ranks()


class MPIRanks(Ranks):
    """The ranks of an MPI communicator."""

    def __init__(self, comm: Any) -> None:
        self._mpi = require("mpi4py.MPI", "mpi")
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        # The others may be inside any call on ``comm``, so failures need a channel of their own.
        if comm.Get_attr(_channel_key()) is None:
            comm.Set_attr(_channel_key(), comm.Dup())
        self._failures = comm.Get_attr(_channel_key())

    def _reduced(self, values: Any, operation: Any) -> np.ndarray:
        mine = np.array(values, order="C", ndmin=1)
        result = np.empty_like(mine)
        self.comm.Allreduce(mine, result, operation)
        return result

    def sum(self, value: Any) -> Any:
        result = self._reduced(value, self._mpi.SUM)
        return result if np.ndim(value) else result.item()

    def max(self, value: Any) -> Any:
        # MPI's maximum of a NaN depends on the order, which differs from rank to rank.
        largest, is_nan = self._reduced([value, np.isnan(value)], self._mpi.MAX)
        result = np.where(is_nan, np.nan, largest)
        return result if result.ndim else result.item()

    def any(self, *flags: bool) -> list[bool]:
        return [bool(count) for count in self.sum(np.array(flags, np.int32))]

    def first(self, value: T) -> T:
        return self.comm.bcast(value)

    def each(self, value: T) -> list[T]:
        return self.comm.allgather(value)

    def traded(self, values: list[T]) -> list[T]:
        return self.comm.alltoall(values)

    def collect(self, rows: np.ndarray) -> np.ndarray | None:
        rows, heights = np.ascontiguousarray(rows), self.each(len(rows))
        whole = None if self.rank else np.empty((sum(heights), *rows.shape[1:]), rows.dtype)
        # Counted in rows, since MPI's counts may have only 32 bits.
        row = self._mpi.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
        self.comm.Gatherv([rows, len(rows), row], None if self.rank else [whole, heights, row])
        row.Free()
        return whole

    def from_previous(self, row: np.ndarray) -> np.ndarray | None:
        return self._shifted(row, 1, _DOWNWARD)

    def from_next(self, row: np.ndarray) -> np.ndarray | None:
        return self._shifted(row, -1, _UPWARD)

    def _shifted(self, row: np.ndarray, step: int, tag: int) -> np.ndarray | None:
        nobody = self._mpi.PROC_NULL
        target, source = (
            rank if 0 <= rank < self.size else nobody
            for rank in (self.rank + step, self.rank - step)
        )
        received = np.empty(np.shape(row), row.dtype)
        self.comm.Sendrecv(np.ascontiguousarray(row), target, tag, received, source, tag)
        return None if source == nobody else received

    def settle_failure(self, report: Callable[[], object] = traceback.print_exc) -> None:
        everyone, deadline = self._failures.Ibarrier(), time.monotonic() + _GRACE_SECONDS
        while not everyone.Test():
            if time.monotonic() > deadline:
                self._abort(report)
            time.sleep(0.001)

    def _abort(self, report: Callable[[], object]) -> None:
        try:
            report()
            print(f"pdlops: rank {self.rank} failed; ending all ranks", file=sys.stderr, flush=True)
            time.sleep(0.1)  # mpiexec drops the output that it has not yet passed on
        finally:
            self.comm.Abort(1)


class LocalArray(np.ndarray):
    """One rank's values. Arithmetic stays local; `pdlops._arrays` makes reductions global."""

    layout: Any
    """Its place in the whole, a `pdlops.operators.layout.Layout`."""

    def __array_finalize__(self, source: Any) -> None:
        self.layout = getattr(source, "layout", None)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        # np.where and its like return plain arrays, whose sums would silently be local.
        result = super().__array_function__(function, types, args, kwargs)
        return self.layout.wrap(result) if type(result) is np.ndarray else result

    def across_ranks(self, value: Any, how: str) -> Any:
        """Return the "sum" or "max" over the whole array, given that over this part."""
        ranks = self.layout.ranks
        # Copies may differ in the last bit on unlike machines, and decisions must not.
        return ranks.first(value) if self.layout.axis is None else getattr(ranks, how)(value)


@cache
def _channel_key() -> int:
    mpi = require("mpi4py.MPI", "mpi")
    return mpi.Comm.Create_keyval(delete_fn=lambda _comm, _key, channel: channel.Free())
