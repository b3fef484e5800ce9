"""The one way that pdlops compiles a function with numba.

Importing this module loads numba, so only kernel files do, and they are imported on first use.
"""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile on first call and cache on disk; use as ``@kernel`` or ``@kernel(fastmath=True)``.

    ``options`` go to ``numba.njit``. Kernels release the GIL and divide as NumPy does (no
    ZeroDivisionError, whose check would stop loops from vectorising).

    Do not pass ``parallel=True``: it may start OpenMP, which breaks the user's forked processes.

    numba caches beside the source, or else in the user's cache folder, or in ``NUMBA_CACHE_DIR``
    if that is set. Where none is writable, the kernel is compiled anew in each process.
    """
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(plain: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(plain)
        except (RuntimeError, OSError):
            return numba.njit(**options)(plain)

    return decorate if function is None else decorate(function)
