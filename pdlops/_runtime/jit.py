"""The one way that pdlops compiles a function with numba.

Importing this module loads numba, so only kernel files do, and they are imported on first use.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload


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
        # numba notices a change to the kernel's own file only, but names its cache by this.
        plain.__qualname__ += _digest_of_callees(plain.__module__)
        try:
            return numba.njit(cache=True, **options)(plain)
        except (RuntimeError, OSError):
            return numba.njit(**options)(plain)

    return decorate if function is None else decorate(function)


def _digest_of_callees(module: str) -> str:
    """Return a digest of the other files whose kernels a module may call; empty if it has none."""
    found, pending = {module}, [module]
    while pending:
        for value in vars(sys.modules[pending.pop()]).values():
            function = getattr(value, "py_func", None)
            is_kernel_file = isinstance(value, ModuleType) and vars(value).get("kernel") is kernel
            name = value.__name__ if is_kernel_file else getattr(function, "__module__", None)
            if name in sys.modules and name not in found:
                found.add(name)
                pending.append(name)
    digest = hashlib.sha256()
    for name in sorted(found - {module}):
        with suppress(OSError):  # inside an archive, where nothing is cached either
            digest.update(Path(sys.modules[name].__file__ or "").read_bytes())
    return f"_{digest.hexdigest()[:8]}" if len(found) > 1 else ""


def at(values: Any, index: Any) -> Any:
    """Return an entry of an array, or the number that stands for all of its entries."""
    return values[index] if isinstance(values, np.ndarray) else values


@overload(at)
def _compiled_at(values, index):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    # Without annotations, since numba compares its signature with the lambdas'.
    if isinstance(values, types.Array):
        return lambda values, index: values[index]
    return lambda values, index: values
