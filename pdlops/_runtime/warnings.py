"""Warnings that point at the user's line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# PyLops wraps the solvers' methods, so its frames lie between ours.
_LIBRARIES = ("pdlops", "pylops")
_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside the library."""
    if (held := _collected.get()) is not None:
        held.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Hold back what this thread passes to `warn`. Python's own filters act on all threads."""
    held: list[Warning] = []
    token = _collected.set(held)
    try:
        yield held
    finally:
        _collected.reset(token)
