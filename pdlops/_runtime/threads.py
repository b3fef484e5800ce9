"""How compiled work is shared among threads.

The threads are Python's, and run kernels that release the GIL. numba's own are never started:
they may be OpenMP's, and after those a forked process dies in its first parallel loop.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

_forked = False


def _after_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def thread_count() -> int:
    """numba's number of threads; one in a forked child, where the parent's pool is dead."""
    import numba

    if _forked:
        return 1
    try:
        numba.threading_layer()
    except ValueError:
        # Asking would start numba's threads. Nobody has set their number, as that starts them too.
        return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    return int(numba.get_num_threads())


def strip_edges(rows: int, pixels: int, least: int) -> np.ndarray:
    """Split rows ``1:rows + 1`` into a strip per thread, each of at least ``least`` pixels."""
    strips = max(1, min(thread_count(), pixels // least, rows // 2))
    return 1 + np.arange(strips + 1) * rows // strips


@cache
def _pool() -> Any:
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pdlops")


def run_together(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> None:
    """Call a function that releases the GIL once for each tuple of arguments, side by side."""
    own, others = list(calls), []
    try:
        while len(own) > 1:
            try:
                others.append(_pool().submit(function, *own[-1]))
            except RuntimeError as error:
                # Once the main thread has ended, Python's pools neither start nor take work.
                if "shutdown" not in str(error):
                    raise
                break
            own.pop()
        for arguments in own:
            function(*arguments)
    finally:
        for other in others:
            other.result()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_limiting = threading.RLock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread: its workers spin after a product and take the kernels' cores."""
    # The limit is the whole process's, so one thread at a time sets and restores it.
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _limiting.release()
