"""Cutting the problems into chunks, and handing those to this thread or to an executor.

The chunks depend on the problems alone, so the results do not depend on who solves them.
"""

import math
import os
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager

from pdlops._arrays import size_of
from pdlops._runtime.threads import one_blas_thread, thread_count
from pdlops.functionals import interface as ask
from pdlops.solvers.driver.waiting import Bar
from pdlops.solvers.many.items import Items
from pdlops.solvers.many.results import Collector, Delivery, failed
from pdlops.solvers.many.worker import Workload, solve_chunk
from pdlops.solvers.problem import Problem

# Threads pay from the first number of unknowns on, since smaller problems spend their time in the
# interpreter. From the second on, one solve's kernels use all cores, and memory is dear.
_FEWEST_FOR_THREADS, _MOST_FOR_THREADS = 2**13, 2**22
# More threads would only wait for the interpreter's lock.
_MOST_THREADS = 4
# An executor does not say how many workers it has. It gets so many samples of Y ahead of time, or
# two chunks for each core here if that is more.
_SAMPLES_IN_FLIGHT = 2**26
_SECONDS_PER_LOOK = 0.1
# Other processes stop on Ctrl-C only if it reaches them too. Their chunks are awaited for so long.
_SECONDS_OF_GRACE = 2.0


def chunks_of(places: Sequence[int], length: int) -> list[Sequence[int]]:
    return [places[start : start + length] for start in range(0, len(places), length)]


def chain_length(count: int) -> int:
    """Return how many problems a chunk has. Only its first starts cold, but it has one worker."""
    return max(round(math.sqrt(count) / 2), 1)


@contextmanager
def default_executor(problem: Problem) -> Iterator[Executor | None]:
    """Yield threads if they are safe and worth their while, or None."""
    is_sized = _FEWEST_FOR_THREADS <= size_of(problem.domain) <= _MOST_FOR_THREADS
    is_safe = all(ask.is_stateless(term.functional) for term in problem.terms)
    if not (is_sized and is_safe) or (threads := min(thread_count(), _MOST_THREADS)) == 1:
        yield None
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="solve_each")
    try:
        with one_blas_thread():
            yield pool
    finally:
        pool.shutdown(wait=False)


class Dispatcher:
    """Has chunks solved, passes what comes back to the collector, and moves the bar."""

    def __init__(
        self,
        workload: Workload,
        items: Items,
        collector: Collector,
        bar: Bar,
        executor: Executor | None,
    ) -> None:
        self._workload, self._tasks, self._collector = workload, items, collector
        self._bar, self._executor = bar, executor

    def run(self, chunks: Sequence[Sequence[int]]) -> None:
        if self._executor is not None:
            self._spread(self._executor, chunks)
            return
        for chunk in chunks:
            if self._workload.is_cut_short:
                return
            for delivery in self._workload.deliveries([self._tasks[place] for place in chunk]):
                self._collector.add(delivery)
                self._draw()

    def _spread(self, executor: Executor, chunks: Sequence[Sequence[int]]) -> None:
        samples = max(map(len, chunks), default=1) * math.prod(self._tasks.shape)
        most = max(_SAMPLES_IN_FLIGHT // samples, 2 * (os.cpu_count() or 1))
        waiting = deque(chunks)
        pending: dict[Future[list[Delivery]], Sequence[int]] = {}
        try:
            while (waiting or pending) and not self._workload.is_cut_short:
                if has_room := bool(waiting) and len(pending) < most:
                    chunk = waiting.popleft()
                    pending[self._submit(executor, chunk)] = chunk
                self._gather(pending, 0.0 if has_room else _SECONDS_PER_LOOK)
        finally:
            for future in reversed(list(pending)):
                if future.cancel():
                    del pending[future]
        end = time.monotonic() + _SECONDS_OF_GRACE
        while pending and (self._workload.busy or time.monotonic() < end):
            self._gather(pending, _SECONDS_PER_LOOK)

    def _submit(self, executor: Executor, chunk: Sequence[int]) -> Future[list[Delivery]]:
        items = [self._tasks[place] for place in chunk]
        try:
            return executor.submit(solve_chunk, self._workload, items)
        except RuntimeError as error:  # a worker has died, but what is done is worth keeping
            broken: Future[list[Delivery]] = Future()
            broken.set_exception(error)
            return broken

    def _gather(self, pending: dict[Future[list[Delivery]], Sequence[int]], seconds: float) -> None:
        for future in wait(pending, seconds, FIRST_COMPLETED).done:
            chunk = pending.pop(future)
            try:
                deliveries = future.result()
            except Exception as error:
                # Ctrl-C kills the idle workers of a pool, which is no fault of these problems.
                is_to_blame = not self._workload.is_cut_short
                deliveries = [failed(place, error) for place in chunk if is_to_blame]
            for delivery in deliveries:
                self._collector.add(delivery)
                if delivery.result.status == "interrupted":
                    self._workload.interrupt.set()
        self._draw()

    def _draw(self) -> None:
        done = max(len(self._collector.results), len(self._workload.finished))
        self._bar.update(done / self._tasks.count, f"problem {done}/{self._tasks.count}")


def check_executor(executor: Executor, workload: Workload) -> None:
    """Send the workload without an item, so that a failure to travel is an error of the call."""
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor is {executor!r}; pass an executor of concurrent.futures, such as "
            "ProcessPoolExecutor(), or None."
        )
    if hasattr(executor, "get_executor"):
        raise TypeError("executor is a client of Dask; pass client.get_executor().")
    try:
        executor.submit(solve_chunk, workload, []).result()
    except Exception as error:
        raise TypeError(
            f"The executor could not run a task that holds Op, reg and the options "
            f"({type(error).__name__}: {error}). For other processes they must pickle: define "
            "their functions at the top level of a module, or pass a ThreadPoolExecutor."
        ) from error
