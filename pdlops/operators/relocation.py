"""PyLops operators whose entries are known, rebuilt so that they work on a device."""

import copy
from functools import partial
from operator import mul

import numpy as np
import pylops

from pdlops._arrays import (
    Array,
    as_shape,
    conjugated,
    flattened,
    is_complex,
    moved,
    namespace,
    padded,
    reshaped,
    type_of,
)
from pdlops._arrays.device import DeviceArray
from pdlops.operators import gradient
from pdlops.operators.endmember import Endmember
from pdlops.operators.linear_map import Product
from pdlops.operators.matrix_free import MatrixFree
from pdlops.operators.toeplitz import ToeplitzGaussian

_COMBINED = {f"_{kind}LinearOperator" for kind in ("Adjoint", "Product", "Scaled", "Sum")}


class _Relocated(pylops.LinearOperator):
    def __init__(self, original: pylops.LinearOperator, *products: Product) -> None:
        self._forward, self._backward = products
        super().__init__(
            dtype=original.dtype, dims=as_shape(original.dims), dimsd=as_shape(original.dimsd)
        )

    def _matvec(self, x: Array) -> Array:
        return flattened(self._forward(x))

    def _rmatvec(self, y: Array) -> Array:
        return flattened(self._backward(y))


def relocated(operator: pylops.LinearOperator, template: DeviceArray) -> pylops.LinearOperator:
    """Return the operator, with the parts that can be moved to the device of ``template`` there."""
    kind = type(operator)

    def sent(values: np.ndarray) -> Array:
        precision = np.finfo(type_of(template)).dtype
        return moved(
            values.astype(np.result_type(precision, 1j if is_complex(values) else 0)), template
        )

    if kind.__name__ in _COMBINED:
        combined = copy.copy(operator)
        combined.args = tuple(
            relocated(each, template) if isinstance(each, pylops.LinearOperator) else each
            for each in operator.args
        )
        if kind.__name__ == "_AdjointLinearOperator":
            (combined.A,) = combined.args
        return combined
    if kind is gradient.Gradient:
        functions = gradient.functional_forward, gradient.functional_adjoint
        return _Relocated(operator, *(partial(each, operator) for each in functions))
    if kind is pylops.Diagonal and type(operator.diag) is np.ndarray:
        diagonal = sent(np.broadcast_to(operator.diag, operator.dims).reshape(-1))
        return _Relocated(operator, partial(mul, diagonal), partial(mul, conjugated(diagonal)))
    if kind is pylops.Restriction and type(operator.iava) is np.ndarray:
        return _restriction(operator, template)
    holds_matrix = kind in (pylops.MatrixMult, ToeplitzGaussian)
    entries = operator.E if kind is Endmember else getattr(operator, "A", None)
    if (holds_matrix or kind is Endmember) and type(entries) is np.ndarray:
        return _Relocated(operator, *matrix_products(sent(entries)))
    return operator


def takes_wrappers(part: pylops.LinearOperator) -> bool:
    """Tell whether a part of an operator is known to multiply a `DeviceArray` where it lies."""
    if type(part) is pylops.Identity:
        return part.shape[0] == part.shape[1]
    if type(part) is MatrixFree:
        return part._converts
    return type(part) is _Relocated or type(part).__name__ in _COMBINED


def matrix_products(matrix: Array) -> tuple[Product, Product]:
    """Return the products of a matrix and its adjoint with one or more columns, given flat."""
    return partial(_times, matrix), partial(_times, conjugated(matrix.T))


def _times(matrix: Array, x: Array) -> Array:
    # PyTorch's own @ takes only arrays of one type.
    return namespace(x).matmul(matrix, reshaped(x, (matrix.shape[1], -1)))


def _restriction(operator: pylops.Restriction, template: DeviceArray) -> pylops.LinearOperator:
    """The adjoint gathers too, with a zero appended for the samples that are left out."""
    xp, size = namespace(template), operator.shape[1]
    kept = np.arange(size).reshape(operator.dims).take(operator.iava, operator.axis).reshape(-1)
    if np.unique(kept).size < kept.size:
        return operator
    places = np.full(size, kept.size)
    places[kept] = np.arange(kept.size)
    chosen, spread = moved(kept, template), moved(places, template)
    return _Relocated(
        operator, lambda x: xp.take(x, chosen), lambda v: xp.take(padded(v, 0, 0, 1), spread)
    )
