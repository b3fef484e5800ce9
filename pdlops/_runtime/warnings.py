"""Warnings that point at the user's line."""

import inspect
import warnings

# PyLops wraps the solvers' methods, so its frames lie between ours.
_LIBRARIES = ("pdlops", "pylops")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
