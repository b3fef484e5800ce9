"""ODL operators as PyLops operators on the plain values of their elements.

This module is imported only once an ODL object has been seen.
"""

import math
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from pdlops._arrays import norm, odl_values, random_like
from pdlops._runtime.extras import require
from pdlops.operators.linear_map import Product

odl = require("odl", "odl")


def shape_of(space: Any) -> tuple[int, ...]:
    """Return the shape of `odl_values` for the elements of a space; a field has one value."""
    return odl_values(space.zero()).shape if isinstance(space, odl.LinearSpace) else (1,)


def dtype_of(space: Any) -> np.dtype:
    """Return the type that holds the values of every component of a space."""
    return _values(space.zero() if isinstance(space, odl.LinearSpace) else space.element()).dtype


def _values(element: Any) -> NDArray:
    return odl_values(element).reshape(-1)


def _size(space: Any) -> int:
    if isinstance(space, odl.ProductSpace):
        return sum(_size(part) for part in space.spaces)
    return int(getattr(space, "size", 1))


def _pieces(spaces: Any, values: NDArray) -> list[NDArray]:
    return np.split(values, np.cumsum([_size(space) for space in spaces[:-1]], dtype=int))


def element(space: Any, values: NDArray) -> Any:
    """Return the element with a copy of these values, since ODL may work in place."""
    if isinstance(space, odl.ProductSpace):
        pieces = _pieces(space.spaces, values.reshape(-1))
        return space.element([element(*pair) for pair in zip(space.spaces, pieces, strict=True)])
    if not isinstance(space, odl.LinearSpace):
        return space.element(values.item())
    values = values if space.is_complex else values.real
    return space.element(np.array(values, dtype=space.dtype).reshape(space.shape))


def weights_of(space: Any, *, boundary: bool = True) -> NDArray:
    """Return the flat w for which the space's inner product is the sum of w a conj(b)."""
    if not isinstance(space, odl.LinearSpace):
        return np.ones(1)
    factor = getattr(space.weighting, "const", getattr(space.weighting, "array", None))
    if factor is None:
        raise TypeError(
            f"The ODL space {space} has an inner product of its own. Use one that is weighted by "
            "a number or an array."
        )
    if isinstance(space, odl.ProductSpace):
        pairs = zip(np.broadcast_to(factor, len(space)), space.spaces, strict=True)
        return np.concatenate([w * weights_of(part, boundary=boundary) for w, part in pairs])
    weights = np.ones(space.shape) * np.asarray(factor)
    if boundary and not getattr(space, "is_uniformly_weighted", True):
        # A node on the boundary stands for only part of a cell.
        for axis, (first, last) in enumerate(space.partition.boundary_cell_fractions):
            weights.swapaxes(0, axis)[0] *= first
            weights.swapaxes(0, axis)[-1] *= last
    return weights.reshape(-1)


def _product(operator: Any) -> Product:
    return lambda x: _values(operator(element(operator.domain, x)))


def _transpose(operator: Any) -> Product:
    """Return the Euclidean adjoint, part by part, since the parts may treat weights differently."""
    kind = type(operator)
    if kind is odl.OperatorComp:
        left, right = _transpose(operator.left), _transpose(operator.right)
        return lambda v: right(left(v))
    if kind is odl.OperatorSum:
        left, right = _transpose(operator.left), _transpose(operator.right)
        return lambda v: left(v) + right(v)
    if kind is odl.OperatorLeftScalarMult:
        inner = _transpose(operator.operator)
        return lambda v: inner(operator.scalar.conjugate() * v)
    if kind not in (odl.BroadcastOperator, odl.DiagonalOperator, odl.ReductionOperator):
        return _best_transpose(operator)
    parts = [_transpose(part) for part in operator.operators]

    def stacked(v: NDArray) -> NDArray:
        shared = kind is odl.ReductionOperator
        pieces = [v] * len(parts) if shared else _pieces(operator.range.spaces, v)
        results = [part(piece) for part, piece in zip(parts, pieces, strict=True)]
        return np.sum(results, axis=0) if kind is odl.BroadcastOperator else np.concatenate(results)

    return stacked


def _best_transpose(operator: Any) -> Product:
    """Undo the weights in ODL's adjoint K*, which gives W_X K* / W_Y.

    Some operators leave out the boundary cells' share of the weights (``Gradient``) and some all
    of them (``MatrixOperator``), so a dot test picks among the three readings.
    """
    try:
        adjoint = _product(operator.adjoint)
    except NotImplementedError as error:
        raise TypeError(
            f"The ODL operator {type(operator).__name__} has no adjoint. Give it one: every step "
            "needs it."
        ) from error
    spaces = operator.domain, operator.range
    readings: list[list[Any]] = [
        [weights_of(space, boundary=boundary) for space in spaces] for boundary in (True, False)
    ]
    readings.append([1.0, 1.0])
    probe = random_like(np.zeros(_size(operator.domain), dtype_of(operator.domain)), seed=5)
    image = _product(operator)(probe)

    def miss(reading: list[Any]) -> float:
        return abs(np.vdot(reading[0] * adjoint(image / reading[1]), probe).real - norm(image) ** 2)

    inside, outside = min(readings, key=miss)
    return lambda v: inside * adjoint(v / outside)


class FromODL(pylops.LinearOperator):
    """An ODL operator with the Euclidean adjoint; ``dims`` and ``dimsd`` follow its spaces."""

    def __init__(self, source: Any, name: str) -> None:
        if not (isinstance(source, odl.Operator) and source.is_linear):
            raise TypeError(
                f"{name} is the ODL object {type(source).__name__}, which is not a linear "
                "operator. Move an offset into y, or linearize with .derivative(point)."
            )
        self._forward, self._backward = _product(source), _transpose(source)
        self._types = dtype_of(source.domain), dtype_of(source.range)
        dims, dimsd = shape_of(source.domain), shape_of(source.range)
        super().__init__(
            dtype=np.result_type(*self._types),
            shape=(math.prod(dimsd), math.prod(dims)),
            dims=dims,
            dimsd=dimsd,
        )

    def _matvec(self, x: NDArray) -> NDArray:
        return self._forward(x)

    def _rmatvec(self, y: NDArray) -> NDArray:
        return self._backward(y).astype(self._types[0], copy=False)
