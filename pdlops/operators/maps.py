"""Finding the shapes and types on which an operator works in one problem."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
import pylops

from pdlops._arrays import (
    Array,
    adopted,
    as_shape,
    cast,
    copied,
    declared_type,
    epsilon,
    is_complex,
    is_distributed,
    is_foreign,
    is_from,
    is_on_host,
    moved,
    namespace,
    new_zeros,
    random_like,
    real_part,
    type_of,
)
from pdlops._input import checks
from pdlops._input.protocols import DataLike, OperatorLike
from pdlops.operators.adapters import as_operator, stored_matrix
from pdlops.operators.differences import exact_norm
from pdlops.operators.gradient import gradient_products
from pdlops.operators.linear_map import LinearMap, Product
from pdlops.operators.products import products, takes, tried, zeros_for
from pdlops.operators.relocation import matrix_products
from pdlops.operators.soundness import Response, differ
from pdlops.operators.structure import first_factor, is_stock, mesh_of, parts


def as_data(source: OperatorLike | Mapping[str, OperatorLike], y: DataLike) -> Array:
    """Return y, checked, in the library that the problem is solved in.

    That is y's own, except that a tensor on the CPU is read as a NumPy array unless an operator
    works on tensors.
    """
    array = adopted(y)
    if is_foreign(array) and is_on_host(array):
        sources = source.values() if isinstance(source, Mapping) else [source]
        if any(_works_on_tensors(as_operator(each)) for each in sources):
            return checks.finite(array, "y")
    return checks.as_array(y, "y")


def home_of(operator: pylops.LinearOperator) -> Array:
    """Return an array of the library and device that an operator holds or asks for."""
    for part in parts(operator):
        for name in ("_domain", "A", "diag", "h"):
            held = getattr(part, name, None)
            held = adopted(getattr(held, "data", None) if is_from(held, "cupyx") else held)
            if namespace(held) is not np:
                return held
    return np.zeros(0)


def _works_on_tensors(operator: pylops.LinearOperator) -> bool:
    if is_foreign(home_of(operator)):
        return True
    if all(is_stock(part) for part in parts(operator)) or is_from(operator, "pylops_mpi"):
        return False
    try:
        return is_foreign(operator.matvec(np.zeros(operator.shape[1], operator.dtype)))
    except Exception:  # if it fails on tensors too, that is reported
        return True


def _of_real_part(product: Product, v: Array) -> Array:
    return product(copied(real_part(v)))


def data_map(source: OperatorLike, y: Array | None, *, real_unknown: bool = False) -> LinearMap:
    """Tie the forward operator to data like ``y``.

    The unknown's type is what the adjoint returns, since a declared dtype does not tell whether an
    operator such as a real FFT takes real or complex input.
    """
    operator = as_operator(source)
    if is_from(operator, "pylops_mpi"):
        from pdlops.operators.distributed import distributed_data_map

        return distributed_data_map(operator, y, real_unknown)
    matrix = stored_matrix(operator)
    if y is None:
        home, dtype = home_of(operator), declared_type(operator)
    else:
        home, dtype = y, type_of(y)
    checks.full_precision(home)
    if dtype.kind not in "fc":
        dtype = np.result_type(np.float32, np.zeros(0, operator.dtype).real)
    dims, dimsd = as_shape(operator.dims), as_shape(operator.dimsd)
    if y is not None:
        checks.shaped(y, dimsd, "y", "the operator's output")
    if matrix is not None:
        dtype = np.result_type(np.float32, dtype, matrix.dtype)
        unknown = np.finfo(dtype).dtype if real_unknown else dtype
        return _matrix_map(operator, new_zeros(home, dims, unknown), new_zeros(home, dimsd, dtype))

    dtype = np.result_type(dtype, np.float32)
    if _is_real_identity(operator) and type(home) is np.ndarray and dtype.kind == "f":
        # Probing and testing it would take longer than denoising does.
        domain, data = np.zeros(dims, dtype), np.zeros(dimsd, dtype)
        rounding = max(epsilon(data), _declared_rounding(operator))
        return LinearMap(copied, copied, domain, data, rounding, operator, None, 1.0, trusted=True)
    matvec, rmatvec = products(operator, new_zeros(home, 1, dtype), "Op")
    real = dtype
    if is_complex(operator):
        dtype = np.result_type(dtype, np.complex64)
    try:
        forward, backward = _responses(matvec, rmatvec, new_zeros(home, dimsd, dtype), dims)
    except (TypeError, ValueError):
        # A complex operator may end in a real part, as a Restriction after an inverse real FFT.
        if real == dtype or not takes(rmatvec, new_zeros(home, dimsd, real), real):
            raise
        forward, backward = _responses(matvec, rmatvec, new_zeros(home, dimsd, real), dims)
        if is_complex(forward.result):
            raise
        dtype = real
    back, image = zeros_for(backward, dims), zeros_for(forward, dimsd)
    precision = np.result_type(np.float32, *(np.finfo(t).dtype for t in (dtype, type_of(back))))
    complex_data = is_complex(image) or (y is not None and is_complex(y))
    domain = new_zeros(home, dims, _typed(precision, is_complex(back) and not real_unknown))
    data = new_zeros(home, dimsd, _typed(precision, complex_data))
    rounding = max(epsilon(data), epsilon(back), epsilon(image), _declared_rounding(operator))
    if complex_data and not is_complex(image):
        rmatvec = partial(_of_real_part, rmatvec)
    tied = LinearMap(matvec, rmatvec, domain, data, rounding, operator)
    tied.products = 2
    if type_of(back) == type_of(domain) and type_of(image) == type_of(data) == dtype:
        tied.responses = forward, backward
    return tied


def _responses(
    matvec: Product, rmatvec: Product, data: Array, dims: tuple[int, ...]
) -> tuple[Response, Response]:
    """Try the adjoint on noise like ``data``, and the operator on the type that comes back."""
    backward = tried(rmatvec, data, "the operator's rmatvec", seed=2)
    return tried(matvec, zeros_for(backward, dims), "the operator's matvec", seed=1), backward


def term_map(source: OperatorLike, domain: Array, name: str) -> LinearMap:
    """Tie the operator inside a functional to the unknown."""
    operator = as_operator(source, name)
    if is_distributed(domain):
        from pdlops.operators.distributed import distributed_term_map

        return distributed_term_map(operator, domain, name, term_map)
    if is_from(operator, "pylops_mpi"):
        raise TypeError(f"Op is not distributed, but {name} is; take both from pylops-mpi.")
    dimsd = as_shape(operator.dimsd)
    if (mesh := mesh_of(operator)) is not None:
        mesh.check_unknown(domain)
    checks.shaped(domain, as_shape(operator.dims), "The unknown", f"the input of {name}")
    if (own := gradient_products(operator, domain)) is not None:
        result = new_zeros(domain, dimsd)
        tied = LinearMap(*own, domain, result, epsilon(domain), operator, trusted=True)
        tied.known_norm = None if tied.stencil is None else exact_norm(tied.stencil)
        return tied
    matvec, rmatvec = products(operator, domain, name)
    image = zeros_for(tried(matvec, domain, name), dimsd)
    result = new_zeros(domain, dimsd, _typed(np.finfo(type_of(domain)).dtype, is_complex(image)))
    rounding = max(epsilon(domain), epsilon(image), _declared_rounding(operator))
    return LinearMap(matvec, rmatvec, domain, result, rounding, operator)


def synthesis_of(linear: LinearMap) -> LinearMap | None:
    """Return S if the operator was written as A @ S, and S is orthogonal.

    That is how PyLops poses sparsity in a basis: x holds coefficients, and S x is the image.
    """
    factor = first_factor(linear.operator)
    if (
        factor is None
        or factor.shape[0] != factor.shape[1]
        or type(linear.domain) is not np.ndarray
    ):
        return None
    if math.prod(factor.dims) != linear.domain.size:
        return None
    S = term_map(factor, linear.domain.reshape(as_shape(factor.dims)), "a factor of Op")
    z = random_like(S.domain, seed=21)
    is_orthogonal = type_of(S.range) == type_of(z) and not differ(S.adjoint(S.forward(z)), z)
    return S if is_orthogonal else None


def _matrix_map(operator: pylops.LinearOperator, domain: Array, data: Array) -> LinearMap:
    if namespace(data) is not np:
        matvec, rmatvec = matrix_products(cast(moved(operator.A, data), type_of(data)))
        return LinearMap(matvec, rmatvec, domain, data, epsilon(data), operator, trusted=True)
    matrix = cast(operator.A, data.dtype)
    transposed = matrix.T

    def with_conjugates(v: Array) -> Array:
        return transposed.dot(v.conj()).conj()

    rmatvec = with_conjugates if is_complex(matrix) else transposed.dot
    stored = matrix if domain.ndim == data.ndim == 1 else None
    return LinearMap(
        matrix.dot, rmatvec, domain, data, epsilon(data), operator, stored, trusted=True
    )


def _is_real_identity(operator: pylops.LinearOperator) -> bool:
    rows, columns = operator.shape
    return type(operator) is pylops.Identity and rows == columns and not is_complex(operator)


def _declared_rounding(operator: pylops.LinearOperator) -> float:
    dtype = declared_type(operator)
    return float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0.0


def _typed(precision: np.dtype, is_complex: bool) -> np.dtype:
    return np.result_type(precision, np.complex64) if is_complex else precision
