"""Matrices and foreign operators as PyLops operators."""

from typing import Any

import numpy as np
import pylops
import scipy.sparse

from pdlops import _checks
from pdlops._arrays import Array, declared_type, is_from, namespace
from pdlops.operators.toeplitz import ToeplitzGaussian


class _Foreign(pylops.LinearOperator):
    """Any object with ``shape``, ``matvec`` and ``rmatvec``."""

    def __init__(self, source: Any) -> None:
        self.source = source
        shape = _checks.sizes(source.shape, "the operator's shape")
        if len(shape) != 2:
            raise ValueError(f"The operator's shape is {shape}; it must be (rows, columns).")
        super().__init__(
            dtype=declared_type(source),
            shape=shape,
            dims=getattr(source, "dims", None),
            dimsd=getattr(source, "dimsd", None),
        )

    def _matvec(self, x: Array) -> Array:
        return self.source.matvec(x)

    def _rmatvec(self, y: Array) -> Array:
        try:
            return self.source.rmatvec(y)
        except NotImplementedError as error:
            raise TypeError(
                "The operator has no adjoint. Give it an rmatvec: every step needs one."
            ) from error


def as_operator(source: Any, name: str = "Op") -> pylops.LinearOperator:
    """Return ``source`` as a PyLops operator, explicit for a matrix; pylops-mpi's stay as such."""
    if isinstance(source, pylops.LinearOperator) or is_from(source, "pylops_mpi"):
        return source
    if is_from(source, "odl"):
        from pdlops.operators.odl import FromODL

        return FromODL(source, name)
    if all(hasattr(source, part) for part in ("shape", "matvec", "rmatvec")):
        return _Foreign(source)
    if scipy.sparse.issparse(source):
        matrix = scipy.sparse.csr_array(source)
        _checks.as_array(matrix.data, name)
    elif isinstance(source, np.ndarray | list | tuple) or namespace(source) is not np:
        matrix = _checks.as_array(source, name)
    else:
        raise TypeError(
            f"{name} is a {type(source).__name__}. Pass a PyLops, SciPy or ODL operator, a dense "
            "or sparse matrix, or an object with shape, matvec and rmatvec; "
            "pdlops.MatrixFree(forward, adjoint, dims) wraps two functions."
        )
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} has shape {matrix.shape}; a matrix needs rows and columns.")
    if matrix.dtype.kind not in "fc":
        matrix = matrix.astype(float)
    return pylops.MatrixMult(matrix, dtype=matrix.dtype)


def stored_matrix(operator: pylops.LinearOperator) -> Any:
    """Return the dense NumPy matrix that ``operator`` is known to multiply by, or None."""
    # A subclass, or the adjoint wrapper, may carry an ``A`` and still compute something else.
    if type(operator) in (pylops.MatrixMult, ToeplitzGaussian) and operator.explicit:
        return operator.A if type(operator.A) is np.ndarray else None
    return None
