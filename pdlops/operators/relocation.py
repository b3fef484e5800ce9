"""The products of PyLops operators on a device, where PyLops itself may not work."""

from collections.abc import Callable
from functools import partial
from operator import mul

import numpy as np
import pylops

from pdlops._arrays import (
    Array,
    conjugated,
    flattened,
    is_complex,
    moved,
    namespace,
    reshaped,
    type_of,
)
from pdlops.operators.gradient import gradient_products
from pdlops.operators.linear_map import Products, picking
from pdlops.operators.structure import mixing_of
from pdlops.operators.toeplitz import ToeplitzGaussian


def relocated(
    operator: pylops.LinearOperator,
    template: Array,
    opaque: Callable[[pylops.LinearOperator], Products],
) -> Products:
    """Return the products for arrays like ``template``, with known entries moved to its device.

    Sums, products, multiples and adjoints are taken apart. ``opaque`` serves the other parts.
    """
    inside = partial(relocated, template=template, opaque=opaque)
    match type(operator).__name__:
        case "_AdjointLinearOperator":
            forward, adjoint = inside(operator.args[0])
            return adjoint, forward
        case "_ScaledLinearOperator":
            (forward, adjoint), c = inside(operator.args[0]), np.asarray(operator.args[1]).item()
            return lambda x: c * forward(x), lambda v: c.conjugate() * adjoint(v)
        case "_SumLinearOperator":
            (A, At), (B, Bt) = map(inside, operator.args)
            return lambda x: A(x) + B(x), lambda v: At(v) + Bt(v)
        case "_ProductLinearOperator":
            (A, At), (B, Bt) = map(inside, operator.args)
            return lambda x: A(B(x)), lambda v: Bt(At(v))
    return _from_entries(operator, template) or opaque(operator)


def _from_entries(operator: pylops.LinearOperator, template: Array) -> Products | None:
    kind = type(operator)

    def sent(values: np.ndarray) -> Array:
        precision = np.finfo(type_of(template)).dtype
        dtype = np.result_type(precision, np.complex64) if is_complex(values) else precision
        return moved(values.astype(dtype, copy=False), template)

    if (own := gradient_products(operator, template)) is not None:
        return lambda x: flattened(own[0](x)), lambda v: flattened(own[1](v))
    if kind is pylops.Identity and operator.shape[0] == operator.shape[1]:
        return flattened, flattened
    if kind is pylops.Diagonal and type(operator.diag) is np.ndarray:
        diagonal = sent(np.broadcast_to(operator.diag, operator.dims).reshape(-1))
        return partial(mul, diagonal), partial(mul, conjugated(diagonal))
    if kind is pylops.Restriction and type(operator.iava) is np.ndarray:
        size = operator.shape[1]
        kept = np.arange(size).reshape(operator.dims).take(operator.iava, operator.axis).ravel()
        return picking(kept, size, template) if np.unique(kept).size == kept.size else None
    matrix = mixing_of(operator)
    if kind in (pylops.MatrixMult, ToeplitzGaussian):
        matrix = getattr(operator, "A", None)
    return matrix_products(sent(matrix)) if type(matrix) is np.ndarray else None


def matrix_products(matrix: Array) -> Products:
    """Return the products of a matrix and its adjoint with one or more columns."""
    return partial(_times, matrix), partial(_times, conjugated(matrix.T))


def _times(matrix: Array, x: Array) -> Array:
    # PyTorch's own @ takes only arrays of one type.
    return flattened(namespace(x).matmul(matrix, reshaped(x, (matrix.shape[1], -1))))
