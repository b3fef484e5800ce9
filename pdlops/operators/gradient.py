"""Forward differences."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pylops
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike, DTypeLike

from pdlops._arrays import Array, as_shape, cast, flattened, is_complex, type_of
from pdlops._input import checks
from pdlops.operators import differences
from pdlops.operators.linear_map import Products
from pdlops.operators.mesh import Mesh, checked_active, checked_spacing, checked_weights
from pdlops.operators.structure import Stencil, mesh_of, stencil_of

Spacing = ArrayLike | Sequence[ArrayLike]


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
    spacing : float or sequence
        The distance h between samples: one for all of ``axes``, or one for each. For an axis it
        may be an array of the cells' widths; h is then the distance between their centres.
    active : array of bool, optional
        True at the cells that are unknown. The input then holds these alone, flat in C order, and
        a difference that involves another cell is zero.
    weights : array, optional
        A factor on the differences that start at each cell: shaped like the grid, or with one
        entry for each active cell.
    dtype : dtype
        Type of the result.

    Examples
    --------
    >>> Gradient(4) @ np.array([1.0, 3.0, 6.0, 6.0])
    array([[2., 3., 0., 0.]])
    >>> Gradient(3, spacing=0.5) @ np.array([1.0, 3.0, 6.0])
    array([[4., 6., 0.]])
    >>> Gradient(4, spacing=[1, 1, 3, 3], active=[0, 1, 1, 1]) @ np.array([1.0, 3.0, 6.0])
    array([[0., 1., 1., 0.]])
    """

    def __init__(
        self,
        dims: int | Sequence[int],
        *,
        axes: int | Sequence[int] | None = None,
        spacing: Spacing = 1.0,
        active: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        dims = checks.sizes(dims, "dims")
        chosen = range(len(dims)) if axes is None else axes
        self.axes = normalize_axis_tuple(chosen, len(dims), "axes")
        if not self.axes:
            raise ValueError("axes is empty; name at least one axis, or leave it out for all.")
        self.spacing = checked_spacing(spacing, dims, self.axes)
        active = checked_active(active, dims)
        weights = checked_weights(weights, dims, active)
        self._cells = None
        if active is not None or weights is not None or any(map(np.ndim, self.spacing)):
            self._cells = Mesh(dims, self.axes, self.spacing, active, weights)
        super().__init__(
            dtype=np.dtype(dtype if np.dtype(dtype).kind in "fc" else float),
            dims=dims if self._cells is None else self._cells.shape,
            dimsd=(len(self.axes), *dims),
            name="G",
        )

    def _stencil(self) -> Stencil | None:
        return (
            Stencil(as_shape(self.dims), self.axes, self.spacing) if self._cells is None else None
        )

    def _mesh(self) -> Mesh | None:
        return self._cells

    def _matvec(self, x: Array) -> Array:
        return self._product(0, x)

    def _rmatvec(self, y: Array) -> Array:
        return self._product(1, y)

    def _product(self, direction: int, x: Array) -> Array:
        dtype = np.result_type(self.dtype, np.complex64) if is_complex(x) else self.dtype
        # Differences of integers would wrap around.
        x = x if type_of(x).kind in "fc" else cast(x, dtype)
        result = flattened(_products(self._stencil(), self._cells, x)[direction](x))
        # JAX may have no double precision, so other libraries keep their type.
        return cast(result, dtype) if isinstance(result, np.ndarray) else result


def gradient_products(operator: pylops.LinearOperator, template: Array) -> Products | None:
    """Return the products for arrays like ``template``, if the operator states its differences."""
    stencil, mesh = stencil_of(operator), mesh_of(operator)
    return None if stencil is None and mesh is None else _products(stencil, mesh, template)


def _products(stencil: Stencil | None, mesh: Any, template: Array) -> Products:
    if stencil is None:
        return mesh.products(template)
    return partial(differences.forward, stencil), partial(differences.adjoint, stencil)
