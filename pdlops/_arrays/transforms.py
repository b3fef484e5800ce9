"""Orthonormal cosine and Fourier transforms in an array's own library."""

import os

import numpy as np
import scipy.fft

from pdlops._arrays import Array, cast, is_complex, moved, namespace, place_of, reshaped, type_of

# On smaller arrays, waking the threads costs more than they save.
_THREADED_FROM, _MOST_THREADS = 2**19, 8
_MOST_KEPT = 16
_kept_tables: dict[tuple[str, int, np.dtype], list[Array]] = {}


def workers_for(x: Array) -> int:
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
            x, axes=axes, norm="ortho", overwrite_x=overwrite, workers=workers_for(x)
        )
    if kind == "FFT":
        x = cast(x, np.result_type(type_of(x), np.complex64))
        return getattr(xp.fft, name)(x, axes=axes, norm="ortho")
    if is_complex(x):
        real = transformed(xp.real(x), kind, axes, inverse=inverse)
        return real + 1j * transformed(xp.imag(x), kind, axes, inverse=inverse)
    for axis in axes:
        order, undo, phases = _tables_for(x, x.shape[axis])
        phases = reshaped(phases, (-1, *[1] * (x.ndim - 1 - axis)))
        if inverse:
            x = xp.take(xp.real(xp.fft.fft(phases * x, axis=axis)), undo, axis=axis)
        else:
            ordered = cast(xp.take(x, order, axis=axis), type_of(phases))
            x = xp.real(phases * xp.fft.fft(ordered, axis=axis))
    return x


def _tables_for(x: Array, size: int) -> list[Array]:
    """Return `_tables` on the device of x, where they are kept for the next step."""
    if (key := (place_of(x), size, type_of(x))) not in _kept_tables:
        if len(_kept_tables) >= _MOST_KEPT:
            _kept_tables.clear()
        _kept_tables[key] = [moved(each, x) for each in _tables(size, type_of(x))]
    return _kept_tables[key]


def _tables(size: int, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """Return the order of samples, its inverse, and the phases that make an FFT a DCT.

    See Makhoul, "A fast cosine transform in one and two dimensions", 1980.
    """
    k = np.arange(size)
    order = np.concatenate([k[::2], k[1::2][::-1]])
    phases = np.sqrt((2 - (k == 0)) / size) * np.exp(-0.5j * np.pi * k / size)
    phases = phases.astype(np.result_type(dtype, np.complex64))
    return order, order.argsort(), phases
