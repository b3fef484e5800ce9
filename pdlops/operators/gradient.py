"""Forward differences."""

from collections.abc import Sequence

import numpy as np
import pylops
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import DTypeLike, NDArray

from pdlops import _checks
from pdlops._arrays import Array, is_complex, namespace


class Gradient(pylops.LinearOperator):
    r"""Forward differences :math:`x_{i+1} - x_i` along chosen axes, zero at each far edge.

    The result has shape ``(len(axes), *dims)``. Unlike ``pylops.Gradient`` it is not centred, so
    its null space holds only the constants, and complex input keeps its imaginary part.

    Parameters
    ----------
    dims : int or tuple of int
        Shape of the array.
    axes : int or sequence of int, optional
        Axes to differentiate along; all by default.
    dtype : dtype
        Type of the result.

    Examples
    --------
    >>> Gradient(4) @ np.array([1.0, 3.0, 6.0, 6.0])
    array([[2., 3., 0., 0.]])
    """

    def __init__(
        self,
        dims: int | Sequence[int],
        *,
        axes: int | Sequence[int] | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        dims = _checks.sizes(dims, "dims")
        chosen = range(len(dims)) if axes is None else axes
        self.axes = normalize_axis_tuple(chosen, len(dims), "axes")
        if not self.axes:
            raise ValueError("axes is empty; name at least one axis, or leave it out for all.")
        differences = [
            pylops.FirstDerivative(dims, axis=axis, kind="forward", dtype=dtype)
            for axis in self.axes
        ]
        super().__init__(
            Op=pylops.VStack(differences, dtype=dtype),
            dims=dims,
            dimsd=(len(self.axes), *dims),
            name="G",
        )

    def _matvec(self, x: Array) -> Array:
        if is_complex(x) and not is_complex(self):
            return self.Op._matvec(x.real) + 1j * self.Op._matvec(x.imag)
        return self.Op._matvec(x)

    def _rmatvec(self, y: Array) -> Array:
        if is_complex(y) and not is_complex(self):
            return self.Op._rmatvec(y.real) + 1j * self.Op._rmatvec(y.imag)
        return self.Op._rmatvec(y)


def exact_norm(gradient: Gradient) -> float:
    """Return the spectral norm, from the largest eigenvalue of each axis's Laplacian."""
    lengths = np.array([gradient.dims[axis] for axis in gradient.axes])
    return float(np.linalg.norm(2 * np.sin(np.pi * (lengths - 1) / (2 * lengths))))


def sliced_forward(gradient: Gradient, x: NDArray) -> NDArray:
    """Apply a gradient to a NumPy array without the temporaries of the composed operator."""
    x = x.reshape(gradient.dims)
    result = np.empty(gradient.dimsd, x.dtype)
    for part, axis in zip(result, gradient.axes, strict=True):
        source, target = x.swapaxes(0, axis), part.swapaxes(0, axis)
        np.subtract(source[1:], source[:-1], out=target[:-1])
        target[-1] = 0
    return result


def sliced_adjoint(gradient: Gradient, y: NDArray) -> NDArray:
    """Apply the adjoint of `sliced_forward`."""
    result = np.zeros(gradient.dims, y.dtype)
    for part, axis in zip(y.reshape(gradient.dimsd), gradient.axes, strict=True):
        source, target = part.swapaxes(0, axis)[:-1], result.swapaxes(0, axis)
        target[:-1] -= source
        target[1:] += source
    return result


def functional_forward(gradient: Gradient, x: Array) -> Array:
    """Apply a gradient without assigning to an array, which JAX would do by copying it."""
    xp, x = namespace(x), x.reshape(gradient.dims)
    return xp.stack([_padded(xp.diff(x, axis=axis), axis, (0, 1)) for axis in gradient.axes])


def functional_adjoint(gradient: Gradient, y: Array) -> Array:
    """Apply the adjoint of `functional_forward`."""
    xp, y, result = namespace(y), y.reshape(gradient.dimsd), 0
    for index, axis in enumerate(gradient.axes):
        inside = y[(index, *[slice(None)] * axis, slice(-1))]
        result = result - xp.diff(_padded(inside, axis, (1, 1)), axis=axis)
    return result


def _padded(x: Array, axis: int, widths: tuple[int, int]) -> Array:
    return namespace(x).pad(x, [widths if each == axis else (0, 0) for each in range(x.ndim)])
