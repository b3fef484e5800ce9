"""Progress bars for terminals and notebooks that stay out of logs."""

import sys
from typing import Any, TextIO


def progress_bar(total: int | None, label: str, *, enabled: bool = True, unit: str = "step") -> Any:
    """Return a tqdm bar that draws only where a person is watching, and erases itself."""
    # The text bar suits notebooks too: it needs no ipywidgets and leaves no widget state behind.
    from tqdm import tqdm

    stream = _watched_stream() if enabled else None
    return tqdm(total=total, desc=label, unit=unit, file=stream, leave=False, disable=not stream)


def _watched_stream() -> TextIO | None:
    # The stream tells, since a script may import ipykernel and a cell may redirect its output.
    kernel = sys.modules.get("ipykernel.iostream")
    if kernel is not None and isinstance(sys.stdout, kernel.OutStream):
        return sys.stdout  # a notebook paints stderr as a warning
    try:
        return sys.stderr if sys.stderr.isatty() else None
    except (AttributeError, ValueError):  # absent, closed, or a logger's bare stand-in
        return None
