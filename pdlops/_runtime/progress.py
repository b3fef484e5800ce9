"""Progress bars for terminals and notebooks that stay out of logs."""

import sys
from functools import cache
from typing import Any, TextIO


def progress_bar(
    total: int | None, label: str, *, enabled: bool = True, unit: str = "step", delay: float = 0.0
) -> Any:
    """Return a tqdm bar that draws only where a person is watching, and erases itself.

    It first appears at an update that comes ``delay`` seconds or more after this call.
    """
    stream = watched_stream() if enabled else None
    options = {"leave": False, "disable": not stream, "delay": delay, "miniters": 1}
    return _bar_class()(total=total, desc=label, unit=unit, file=stream, **options)


@cache
def _bar_class() -> Any:
    # The text bar suits notebooks too: it needs no ipywidgets and leaves no widget state behind.
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class TextBar(tqdm):
        # Even when disabled, tqdm's own class starts a thread and makes a multiprocessing lock,
        # after which the user can no longer choose a start method.
        monitor_interval = 0

    TextBar.set_lock(TqdmDefaultWriteLock.th_lock)
    return TextBar


def watched_stream() -> TextIO | None:
    """Return the stream of a terminal or notebook, or None if the output goes to a log."""
    # The stream tells, since a script may import ipykernel and a cell may redirect its output.
    kernel = sys.modules.get("ipykernel.iostream")
    if kernel is not None and isinstance(sys.stdout, kernel.OutStream):
        return sys.stdout  # a notebook paints stderr as a warning
    try:
        return sys.stderr if sys.stderr.isatty() else None
    except (AttributeError, ValueError):  # absent, closed, or a logger's bare stand-in
        return None
