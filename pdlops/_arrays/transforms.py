"""Orthonormal cosine and Fourier transforms in an array's own library."""

import os
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft

from pdlops._arrays import Array, is_complex, namespace

# On smaller arrays, waking the threads costs more than they save.
_THREADED_FROM, _MOST_THREADS = 2**19, 8


def _workers(x: Array) -> int:
    """Return the threads for a transform. OMP_NUM_THREADS limits them, as it does BLAS's."""
    if x.size < _THREADED_FROM:
        return 1
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(limit) if limit.isdigit() else _MOST_THREADS))


def transformed(
    x: Array, kind: str, axes: tuple[int, ...], *, inverse: bool = False, overwrite: bool = False
) -> Array:
    """Return the "DCT" or "FFT" along the axes. With ``overwrite`` x may be destroyed."""
    xp, name = namespace(x), f"{'i' * inverse}{kind.lower()}n"
    if xp is np:
        return getattr(scipy.fft, name)(
            x, axes=axes, norm="ortho", overwrite_x=overwrite, workers=_workers(x)
        )
    if kind == "FFT":
        return getattr(xp.fft, name)(x, axes=axes, norm="ortho")
    if is_complex(x):
        real, imaginary = (transformed(z, kind, axes, inverse=inverse) for z in (x.real, x.imag))
        return real + 1j * imaginary
    for axis in axes:
        order, undo, phases = _tables(xp, x.shape[axis], np.dtype(x.dtype))
        phases = phases.reshape(-1, *[1] * (x.ndim - 1 - axis))
        if inverse:
            x = xp.take(xp.fft.fft(phases * x, axis=axis).real, undo, axis=axis)
        else:
            x = (phases * xp.fft.fft(xp.take(x, order, axis=axis), axis=axis)).real
    return x


@lru_cache(maxsize=16)
def _tables(xp: Any, size: int, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """Return the order of samples, its inverse, and the phases that make an FFT a DCT.

    See Makhoul, "A fast cosine transform in one and two dimensions", 1980.
    """
    k = np.arange(size)
    order = np.concatenate([k[::2], k[1::2][::-1]])
    phases = np.sqrt((2 - (k == 0)) / size) * np.exp(-0.5j * np.pi * k / size)
    phases = phases.astype(np.result_type(dtype, np.complex64))
    return xp.asarray(order), xp.asarray(order.argsort()), xp.asarray(phases)
