"""Matrices and foreign operators as PyLops operators."""

import warnings
from functools import partial
from operator import matmul
from typing import Any

import numpy as np
import pylops
import scipy.sparse

from pdlops._arrays import (
    Array,
    adopted,
    as_shape,
    cast,
    conjugated,
    declared_type,
    is_foreign,
    is_from,
    is_half,
    type_of,
)
from pdlops._input import checks
from pdlops.operators.matrix_free import MatrixFree
from pdlops.operators.sigpy import FromSigPy
from pdlops.operators.structure import parts
from pdlops.operators.toeplitz import ToeplitzGaussian


class _FromProducts(pylops.LinearOperator):
    """Any object with ``shape``, ``matvec`` and ``rmatvec``."""

    def __init__(self, source: Any) -> None:
        self.source = source
        shape = checks.sizes(source.shape, "the operator's shape")
        if len(shape) != 2:
            raise ValueError(f"The operator's shape is {shape}; it must be (rows, columns).")
        dims, dimsd = getattr(source, "dims", None), getattr(source, "dimsd", None)
        super().__init__(
            dtype=declared_type(source),
            shape=shape,
            dims=as_shape(shape[1] if dims is None else dims),
            dimsd=as_shape(shape[0] if dimsd is None else dimsd),
            clinear=getattr(source, "clinear", True),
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
    if type(source) is pylops.MatrixMult and len(source.dims) == 1 and _needs_reading(source.A):
        source = source.A
    if isinstance(source, pylops.LinearOperator):
        for part in parts(source):
            for held in vars(part).values():
                if np.ma.isMA(held):
                    checks.unmasked(held, f"An array in {name}")
        return _with_tuple_dims(source)
    if is_from(source, "pylops_mpi"):
        return source
    if is_from(source, "odl"):
        from pdlops.operators.odl import FromODL

        return FromODL(source, name)
    if is_from(source, "sigpy") and hasattr(source, "ishape"):
        return FromSigPy(source)
    if all(hasattr(source, part) for part in ("shape", "matvec", "rmatvec")):
        return _FromProducts(source)
    if _is_on_device(source):
        return _device_matrix(source, name)
    if scipy.sparse.issparse(source):
        matrix = scipy.sparse.csr_array(source)
        checks.as_array(matrix.data, name)
    elif isinstance(source, list | tuple) or hasattr(source, "__array__"):
        matrix = checks.as_array(source, name)
    else:
        raise TypeError(
            f"{name} is a {type(source).__name__}. Pass a PyLops, SciPy, SigPy or ODL operator, a "
            "dense or sparse matrix, or an object with shape, matvec and rmatvec; "
            "pdlops.MatrixFree(forward, adjoint, dims) wraps two functions, and "
            "pdlops.MatrixFree(forward, like=tensor) one function or module of PyTorch or JAX."
        )
    _check_matrix(matrix.shape, name)
    if matrix.dtype.kind not in "fc":
        matrix = matrix.astype(float)
    return pylops.MatrixMult(matrix, dtype=matrix.dtype)


def _needs_reading(matrix: Any) -> bool:
    """Tell whether a ``MatrixMult`` holds what PyLops cannot multiply by, or not precisely."""
    if isinstance(matrix, np.ndarray):
        return isinstance(matrix, np.matrix | np.ma.MaskedArray)
    return is_from(matrix, "xarray") or _is_on_device(matrix) or is_half(matrix)


def _is_on_device(matrix: Any) -> bool:
    return is_foreign(matrix) or (is_from(matrix, "cupyx") and hasattr(matrix, "tocsr"))


def _check_matrix(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} has shape {shape}; a matrix needs rows and columns.")


def _with_tuple_dims(operator: pylops.LinearOperator) -> pylops.LinearOperator:
    """``apply_columns`` leaves ``dims`` a number, with which PyLops cannot compose."""
    if np.ndim(operator.dims) and np.ndim(operator.dimsd):
        return operator
    return _FromProducts(operator)


def _device_matrix(source: Any, name: str) -> MatrixFree:
    """Return a dense or sparse matrix of PyTorch, CuPy or the like, which stays where it is."""
    _check_matrix(tuple(source.shape), name)
    if is_from(source, "cupyx"):
        matrix = source.tocsr()
        entries, transposed = matrix.data, matrix.conj().T.tocsr()
    elif "sparse" in str(getattr(source, "layout", "")):
        matrix = source.detach().to_sparse_coo().coalesce()
        matrix = matrix if matrix.is_floating_point() or matrix.is_complex() else matrix.double()
        matrix = adopted(matrix)
        entries = matrix.values()
        with warnings.catch_warnings(action="ignore"):  # that the CSR layout is in beta
            matrix, transposed = matrix.to_sparse_csr(), matrix.t().conj().to_sparse_csr()
    else:
        matrix = adopted(source)
        entries = matrix = matrix if type_of(matrix).kind in "fc" else cast(matrix, float)
        transposed = conjugated(matrix.T)
    checks.finite(entries, name)
    forward, adjoint = partial(matmul, matrix), partial(matmul, transposed)
    return MatrixFree(forward, adjoint, source.shape[1], like=entries)


def stored_matrix(operator: pylops.LinearOperator) -> Any:
    """Return the dense NumPy matrix that ``operator`` is known to multiply by, or None."""
    # A subclass, or the adjoint wrapper, may carry an ``A`` and still compute something else.
    if type(operator) in (pylops.MatrixMult, ToeplitzGaussian) and operator.explicit:
        return operator.A if type(operator.A) is np.ndarray else None
    return None
