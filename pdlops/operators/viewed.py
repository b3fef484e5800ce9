"""Operators on tensors that lie on the CPU, as operators on NumPy's views of those tensors.

The quick methods and the compiled kernels are NumPy's, and such a view costs no copy.
"""

from typing import Any

import numpy as np
import pylops

from pdlops._arrays import Array, as_shape, declared_type, is_on_cpu, namespace, shared, to_host
from pdlops._input import checks
from pdlops.operators.adapters import as_operator
from pdlops.operators.maps import home_of
from pdlops.operators.products import products
from pdlops.operators.soundness import not_half
from pdlops.operators.structure import is_real_linear, is_stock, parts, states_itself


class _OnViews(pylops.LinearOperator):
    """Hands each NumPy array to an operator as a tensor, and reads the result in place."""

    def __init__(self, operator: pylops.LinearOperator, library: Array) -> None:
        super().__init__(
            dtype=declared_type(operator),
            dims=as_shape(operator.dims),
            dimsd=as_shape(operator.dimsd),
            clinear=not is_real_linear(operator),
        )
        self._library = library
        self._on_tensors, self._adjoint_on_tensors = products(operator, library, "Op")

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return to_host(not_half(self._on_tensors(shared(x, self._library)), "it"))

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        return to_host(not_half(self._adjoint_on_tensors(shared(y, self._library)), "it"))


def on_views(source: Any, library: Array, name: str = "Op") -> Any:
    """Return an operator for NumPy arrays in place of one for arrays like ``library``.

    Without a ``library``, the operator comes back as it is.
    """
    if library is None:
        return source
    checks.full_precision(library)
    is_wrapped = type(source) is pylops.MatrixMult and len(source.dims) == 1
    matrix = source.A if is_wrapped else source
    if is_on_cpu(matrix) and "sparse" not in str(getattr(matrix, "layout", "")):
        return to_host(matrix)
    operator = as_operator(source, name)
    is_known = all(is_stock(part) or states_itself(part) for part in parts(operator))
    if is_known and namespace(home_of(operator)) is np:
        return operator
    return _OnViews(operator, library)
