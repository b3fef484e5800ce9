"""Forward differences."""

from collections.abc import Callable, Sequence

import numpy as np
import pylops
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import DTypeLike, NDArray

from pdlops._arrays import Array, as_shape, is_complex, namespace, padded, reshaped
from pdlops._input import checks
from pdlops.operators.structure import Stencil


class Gradient(pylops.LinearOperator):
    r"""Forward differences :math:`(x_{i+1} - x_i) / h` along chosen axes, zero at each far edge.

    The result has shape ``(len(axes), *dims)``. Unlike ``pylops.Gradient`` it is not centred, so
    its null space holds only the constants, and complex input keeps its imaginary part.

    Parameters
    ----------
    dims : int or tuple of int
        Shape of the array.
    axes : int or sequence of int, optional
        Axes to differentiate along; all by default.
    spacing : float or sequence of float
        The distance h between samples: one for all of ``axes``, or one for each.
    dtype : dtype
        Type of the result.

    Examples
    --------
    >>> Gradient(4) @ np.array([1.0, 3.0, 6.0, 6.0])
    array([[2., 3., 0., 0.]])
    >>> Gradient(3, spacing=0.5) @ np.array([1.0, 3.0, 6.0])
    array([[4., 6., 0.]])
    """

    def __init__(
        self,
        dims: int | Sequence[int],
        *,
        axes: int | Sequence[int] | None = None,
        spacing: float | Sequence[float] = 1.0,
        dtype: DTypeLike = "float64",
    ) -> None:
        dims = checks.sizes(dims, "dims")
        chosen = range(len(dims)) if axes is None else axes
        self.axes = normalize_axis_tuple(chosen, len(dims), "axes")
        if not self.axes:
            raise ValueError("axes is empty; name at least one axis, or leave it out for all.")
        steps = checks.numbers(spacing, "spacing", positive=True)
        if np.shape(steps) not in ((), (len(self.axes),)):
            raise ValueError(
                f"spacing is {spacing}, but the differences are along the axes {self.axes}. "
                "Pass one number, or one for each of them."
            )
        self.spacing: tuple[float, ...] = tuple(np.broadcast_to(steps, len(self.axes)).tolist())
        if np.dtype(dtype).kind not in "fc":
            dtype = "float64"
        differences = [
            pylops.FirstDerivative(dims, axis=axis, sampling=step, kind="forward", dtype=dtype)
            for axis, step in zip(self.axes, self.spacing, strict=True)
        ]
        super().__init__(
            Op=pylops.VStack(differences, dtype=dtype),
            dims=dims,
            dimsd=(len(self.axes), *dims),
            name="G",
        )

    def _stencil(self) -> Stencil | None:
        return Stencil(as_shape(self.dims), self.axes, self.spacing)

    def _matvec(self, x: Array) -> Array:
        return self._product(self.Op._matvec, x)

    def _rmatvec(self, y: Array) -> Array:
        return self._product(self.Op._rmatvec, y)

    def _product(self, product: Callable[[Array], Array], x: Array) -> Array:
        if is_complex(x) and not is_complex(self):
            return product(x.real) + 1j * product(x.imag)
        # Differences of integers would wrap around.
        return product(x if x.dtype.kind in "fc" else x.astype(self.dtype))


def exact_norm(gradient: Gradient) -> float:
    """Return the spectral norm, from the largest eigenvalue of each axis's Laplacian."""
    lengths = np.array([gradient.dims[axis] for axis in gradient.axes])
    return float(
        np.linalg.norm(2 * np.sin(np.pi * (lengths - 1) / (2 * lengths)) / gradient.spacing)
    )


def sliced_forward(gradient: Gradient, x: NDArray) -> NDArray:
    """Apply a gradient to a NumPy array without the temporaries of the composed operator."""
    x = x.reshape(gradient.dims)
    result = np.empty(gradient.dimsd, x.dtype)
    for part, axis, step in zip(result, gradient.axes, gradient.spacing, strict=True):
        source, target = x.swapaxes(0, axis), part.swapaxes(0, axis)
        np.subtract(source[1:], source[:-1], out=target[:-1])
        target[-1] = 0
        if step != 1:
            part /= step
    return result


def sliced_adjoint(gradient: Gradient, y: NDArray) -> NDArray:
    """Apply the adjoint of `sliced_forward`."""
    result = np.zeros(gradient.dims, y.dtype)
    y = y.reshape(gradient.dimsd)
    for part, axis, step in zip(y, gradient.axes, gradient.spacing, strict=True):
        source, target = part.swapaxes(0, axis)[:-1], result.swapaxes(0, axis)
        source = _over(source, step)
        target[:-1] -= source
        target[1:] += source
    return result


def functional_forward(gradient: Gradient, x: Array) -> Array:
    """Apply a gradient without assigning to an array, which JAX would do by copying it."""
    xp, x = namespace(x), reshaped(x, gradient.dims)
    pairs = zip(gradient.axes, gradient.spacing, strict=True)
    return xp.stack([padded(_over(xp.diff(x, axis=a), step), a, 0, 1) for a, step in pairs])


def functional_adjoint(gradient: Gradient, y: Array) -> Array:
    """Apply the adjoint of `functional_forward`."""
    xp, y, result = namespace(y), reshaped(y, gradient.dimsd), 0
    for index, axis in enumerate(gradient.axes):
        inside = y[(index, *[slice(None)] * axis, slice(-1), ...)]
        result = result - xp.diff(
            padded(_over(inside, gradient.spacing[index]), axis, 1, 1), axis=axis
        )
    return result


def _over(x: Array, step: float) -> Array:
    return x if step == 1 else x / step
