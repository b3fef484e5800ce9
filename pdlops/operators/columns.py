"""One operator applied to several right-hand sides."""

import math
from collections.abc import Callable

import numpy as np
import pylops
import scipy.sparse

from pdlops._arrays import Array, as_shape, copied, namespace, new_zeros, reshaped
from pdlops.operators.adapters import stored_matrix
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.maps import data_map


def columns_of(y: Array, dimsd: tuple[int, ...]) -> int:
    """Return the length of the axis that y has beyond a result's ``dimsd``; 0 if it has none."""
    shape = tuple(y.shape)
    has_more = shape != dimsd and shape[:-1] in (dimsd, (math.prod(dimsd),))
    return shape[-1] if has_more else 0


def map_for(
    operator: pylops.LinearOperator, y: Array, *, real_unknown: bool, keeps_one: bool
) -> LinearMap:
    """Tie an operator to y; if y has one more axis at its end, to each of its columns.

    A single column is read as a plain y, which has faster methods, unless ``keeps_one``.
    """
    dimsd = as_shape(operator.dimsd)
    count = columns_of(y, dimsd)
    if not count or (count == 1 and not keeps_one):
        return data_map(operator, y, real_unknown=real_unknown)
    matrix = stored_matrix(operator)
    if type(operator) is pylops.MatrixMult and scipy.sparse.issparse(operator.A):
        matrix = operator.A if len(dimsd) == 1 else None
    if matrix is not None and namespace(y) is np and count > 1:
        dtype = np.result_type(np.float32, matrix.dtype)
        several = pylops.MatrixMult(matrix, otherdims=count, dtype=dtype)
        return data_map(several, y, real_unknown=real_unknown)
    return _each_column(data_map(operator, y[..., 0], real_unknown=real_unknown), count)


def _each_column(one: LinearMap, count: int) -> LinearMap:
    xp, one.responses = namespace(one.domain), None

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
