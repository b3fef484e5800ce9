"""The forward differences of a `Stencil`, on arrays of any library."""

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, namespace, padded, reshaped
from pdlops.operators.structure import Stencil


def forward(stencil: Stencil, x: Array) -> Array:
    """Return the differences along each axis, stacked, and zero at the far edge."""
    x = reshaped(x, stencil.dims)
    if isinstance(x, np.ndarray):
        return _forward_in_place(stencil, x)
    xp, parts = namespace(x), []
    for axis, step in zip(stencil.axes, stencil.spacing, strict=True):
        parts.append(padded(_over(xp.diff(x, axis=axis), step), axis, 0, 1))
    return xp.stack(parts)


def adjoint(stencil: Stencil, v: Array) -> Array:
    """Apply the adjoint of `forward`."""
    v = reshaped(v, (len(stencil.axes), *stencil.dims))
    if isinstance(v, np.ndarray):
        return _adjoint_in_place(stencil, v)
    xp, result = namespace(v), 0
    for index, (axis, step) in enumerate(zip(stencil.axes, stencil.spacing, strict=True)):
        inside = v[(index, *[slice(None)] * axis, slice(-1), ...)]
        result = result - xp.diff(padded(_over(inside, step), axis, 1, 1), axis=axis)
    return result


def exact_norm(stencil: Stencil) -> float:
    """Return the spectral norm, from the largest eigenvalue of each axis's Laplacian."""
    lengths = np.array([stencil.dims[axis] for axis in stencil.axes])
    along_axes = 2 * np.sin(np.pi * (lengths - 1) / (2 * lengths)) / stencil.spacing
    return float(np.linalg.norm(along_axes))


# NumPy can assign to slices, which saves the temporaries above. JAX would copy for each one.


def _forward_in_place(stencil: Stencil, x: NDArray) -> NDArray:
    result = np.empty((len(stencil.axes), *stencil.dims), x.dtype)
    for part, axis, step in zip(result, stencil.axes, stencil.spacing, strict=True):
        source, target = x.swapaxes(0, axis), part.swapaxes(0, axis)
        np.subtract(source[1:], source[:-1], out=target[:-1])
        target[-1] = 0
        if step != 1:
            part /= step
    return result


def _adjoint_in_place(stencil: Stencil, v: NDArray) -> NDArray:
    result = np.zeros(stencil.dims, v.dtype)
    for part, axis, step in zip(v, stencil.axes, stencil.spacing, strict=True):
        source, target = _over(part.swapaxes(0, axis)[:-1], step), result.swapaxes(0, axis)
        target[:-1] -= source
        target[1:] += source
    return result


def _over(x: Array, step: float) -> Array:
    return x if step == 1 else x / step
