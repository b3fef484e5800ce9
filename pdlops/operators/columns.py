"""One operator applied to several right-hand sides."""

import math
from collections.abc import Callable

import numpy as np
import pylops
import scipy.sparse

from pdlops._arrays import Array, as_shape, copied, namespace, new_zeros, reshaped
from pdlops._input.protocols import OperatorLike
from pdlops.operators.adapters import as_operator, stored_matrix
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.maps import data_map


def map_for(source: OperatorLike, y: Array, *, real_unknown: bool) -> LinearMap:
    """Tie an operator to y; if y has one more axis at its end, to each of its columns."""
    operator = as_operator(source)
    dimsd, count = as_shape(operator.dimsd), y.shape[-1] if y.ndim else 1
    if count == 1 or y.shape[:-1] not in (dimsd, (math.prod(dimsd),)):
        return data_map(operator, y, real_unknown=real_unknown)
    matrix = stored_matrix(operator)
    if type(operator) is pylops.MatrixMult and scipy.sparse.issparse(operator.A):
        matrix = operator.A if len(dimsd) == 1 else None
    if matrix is not None and namespace(y) is np:
        dtype = np.result_type(np.float32, matrix.dtype)
        several = pylops.MatrixMult(matrix, otherdims=count, dtype=dtype)
        return data_map(several, y, real_unknown=real_unknown)
    return _each_column(data_map(operator, y[..., 0], real_unknown=real_unknown), count)


def _each_column(one: LinearMap, count: int) -> LinearMap:
    xp = namespace(one.domain)

    def repeated(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def apply(flat: Array) -> Array:
            table = reshaped(flat, (-1, count))
            return xp.stack([product(copied(table[:, k])) for k in range(count)], axis=-1)

        return apply

    domain, data = (new_zeros(each, (*each.shape, count)) for each in (one.domain, one.range))
    products = repeated(one.forward), repeated(one.adjoint)
    return LinearMap(
        *products, domain, data, one.rounding, (one.operator, count), trusted=one.trusted
    )
