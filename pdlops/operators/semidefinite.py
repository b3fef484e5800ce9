"""A Hermitian positive semidefinite matrix or operator, checked, with bounds on its eigenvalues."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pdlops._arrays import declared_type, epsilon, inner, is_from, norm, random_like
from pdlops._input import checks
from pdlops.operators.adapters import as_operator
from pdlops.operators.products import products, tried

Product = Callable[[NDArray], NDArray]

# An operator of up to so many columns is stored, and a band of up to so many entries factorized.
_FEW_COLUMNS, _MOST_IN_BAND = 300, 2e7
# A computed inverse is symmetric only to its condition number times the rounding unit.
_ASYMMETRY = 1e-4
# Eigenvalues within so many rounding units of the largest count as zero.
_ROUNDING_UNITS = 100
# The chance that Lanczos' random start is so nearly normal to an eigenvector that a bound fails.
_CHANCE = 1e-6
# Its steps to a lower bound are about ten times the root of the condition number.
_MOST_CONDITION, _MOST_STEPS, _STEPS_PER_LOOK = 1e5, 4000, 20
# An estimate near zero may be on its way below it, so it is not believed before so many steps.
_FEWEST_IF_SINGULAR = 300
# It stops once each bound is within this factor of the eigenvalue.
_TIGHT_ABOVE, _TIGHT_BELOW = 1.05, 2.0


@dataclass(frozen=True, eq=False)
class Semidefinite:
    """Q, with products on flat NumPy arrays."""

    size: int
    is_complex: bool
    product: Product
    highest: float
    """No eigenvalue is above this."""
    lowest: float = 0.0
    """None is below this. It is zero unless Q has been shown to be definite."""
    diagonal: NDArray | None = None
    inverse: Product | None = None
    """Applies the inverse, if Q is definite and has been factorized."""
    stored: Any = None
    """The dense or sparse matrix, if there is one."""

    @cached_property
    def eigen(self) -> tuple[NDArray, NDArray]:
        """The eigenvalues and vectors, which only a small or dense Q can afford."""
        values, vectors = np.linalg.eigh(_dense(self.stored, self.product, self.size))
        return np.maximum(values, 0), vectors


def semidefinite(source: Any, name: str) -> Semidefinite:
    """Check a user's matrix or operator, or raise an error that says what is wrong with it."""
    if is_from(source, "pylops_mpi"):
        raise TypeError(f"{name} is distributed. If it is W* W, use SquaredL2() @ W.")
    if scipy.sparse.issparse(source):
        _check_square(source.shape, name)
        checks.finite((matrix := scipy.sparse.csr_array(source)).data, name)
        return _of_matrix(matrix, name)
    if isinstance(source, int | float | list | tuple) or hasattr(source, "__array__"):
        matrix = checks.finite(checks.host_array(source, name), name)
        _check_square(matrix.shape, name)
        return _of_matrix(matrix, name)
    operator = as_operator(source, name)
    size = _check_square(operator.shape, name)
    dtype = declared_type(operator)
    zeros = np.zeros(size, np.result_type(dtype, float))
    matvec, _ = products(operator, zeros, name)
    is_complex = tried(matvec, zeros, name).result.dtype.kind == "c"

    def product(x: NDArray) -> NDArray:
        if np.iscomplexobj(x) and not is_complex:
            return product(x.real) + 1j * product(x.imag)
        # Operators may write to their input, and return one buffer each time.
        return np.array(matvec(x.astype(np.result_type(x, zeros)))).ravel()

    unit = float(np.finfo(dtype if dtype.kind in "fc" else float).eps)
    if size <= _FEW_COLUMNS:
        return _of_matrix(_dense(None, product, size), name, unit)
    start = random_like(np.zeros(size, complex if is_complex else float), seed=21)
    image, other = product(start), random_like(start, seed=22)
    if abs(np.vdot(other, image) - np.vdot(product(other), start)) > _ASYMMETRY * norm(image):
        raise _not_hermitian(name)
    lowest, highest = _spectrum(product, start, name, unit)
    return Semidefinite(size, is_complex, product, highest, lowest)


def _check_square(shape: tuple[int, ...], name: str) -> int:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(
            f"{name} has shape {shape}, but must be square. For ||W x||^2 / 2 use SquaredL2() @ W, "
            "and for a diagonal SquaredL2(weights=)."
        )
    return int(shape[0])


def _not_hermitian(name: str) -> ValueError:
    return ValueError(
        f"{name} is not symmetric, or if complex not Hermitian. Pass its mean with its adjoint, or "
        "for ||W x||^2 / 2 use SquaredL2() @ W."
    )


def _not_semidefinite(name: str) -> ValueError:
    return ValueError(
        f"{name} has a negative eigenvalue, so the problem would not be convex. Check its sign, as "
        "a Laplacian needs a minus, or add a small multiple of the identity."
    )


def _dense(stored: Any, product: Product, size: int) -> NDArray:
    if stored is None:
        return np.array([product(column) for column in np.eye(size)]).T
    return stored.toarray() if scipy.sparse.issparse(stored) else stored


def _of_matrix(matrix: Any, name: str, unit: float = 0.0) -> Semidefinite:
    unit = max(unit, np.finfo(matrix.dtype if matrix.dtype.kind in "fc" else float).eps)
    matrix = matrix.astype(np.result_type(matrix.dtype, float))
    if abs(matrix - matrix.conj().T).max() > _ASYMMETRY * abs(matrix).max():
        raise _not_hermitian(name)
    matrix = (matrix + matrix.conj().T) / 2
    size, diagonal, sums = matrix.shape[0], matrix.diagonal().real, abs(matrix).sum(axis=1)
    found = partial(Semidefinite, size, matrix.dtype.kind == "c", matrix.dot, stored=matrix)
    if not (top := float(sums.max())):
        return found(0.0)
    start = random_like(np.zeros(size, matrix.dtype), seed=21)
    if (factorize := _factorizer(matrix)) is None:
        # Gershgorin's discs settle it for a graph's Laplacian, with or without a damping.
        lowest = float(np.min(2 * diagonal - sums))
        if lowest < -_ROUNDING_UNITS * unit * top:
            lowest, top = _spectrum(matrix.dot, start, name, unit)
        return found(top, lowest if lowest > _ROUNDING_UNITS * unit * top else 0.0, diagonal)

    top = min(top, _spectrum(matrix.dot, start, name, unit, wants_lowest=False)[1])
    if (inverse := factorize(0.0)) is not None:
        # The rounding errors of a solve grow with the condition number, so no sign is checked.
        lowest = 1 / _spectrum(inverse, start, name, math.inf, wants_lowest=False)[1]
        if (lowest := lowest - _ROUNDING_UNITS * epsilon(start) * top) > 0:
            return found(top, lowest, diagonal, inverse)
    elif factorize(_ROUNDING_UNITS * unit * top) is None:
        raise _not_semidefinite(name)
    return found(top, 0.0, diagonal)


def _factorizer(matrix: Any) -> Callable[[float], Product | None] | None:
    """Return None if Cholesky's factors are too dear, and else a function that makes them.

    It takes a shift of the diagonal, and returns the inverse, or None if that is not definite.
    """
    size = matrix.shape[0]
    if not scipy.sparse.issparse(matrix):
        return partial(_dense_inverse, matrix)
    order = reverse_cuthill_mckee(scipy.sparse.csr_array(matrix), symmetric_mode=True)
    lower = scipy.sparse.tril(matrix[order][:, order], format="coo")
    width = 1 + int(np.max(lower.row - lower.col, initial=0))
    if width * size > _MOST_IN_BAND:
        return None

    def banded_inverse(shift: float) -> Product | None:
        band = np.zeros((width, size), matrix.dtype, order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] += shift
        try:
            factor = scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True)
        except np.linalg.LinAlgError:
            return None
        return partial(_solve_banded, factor, order, np.argsort(order))

    return banded_inverse


def _solve_banded(factor: NDArray, order: NDArray, back: NDArray, x: NDArray) -> NDArray:
    return scipy.linalg.cho_solve_banded((factor, True), x[order], check_finite=False)[back]


def _dense_inverse(matrix: NDArray, shift: float) -> Product | None:
    try:
        factor = scipy.linalg.cho_factor(matrix + shift * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return None
    return partial(scipy.linalg.cho_solve, factor, check_finite=False)


def _spectrum(
    product: Product, start: NDArray, name: str, unit: float, *, wants_lowest: bool = True
) -> tuple[float, float]:
    """Return bounds on the eigenvalues by Lanczos' method; the lower is zero if it finds none.

    At an eigenvalue, the characteristic polynomial of the tridiagonal matrix is at most the product
    of its off-diagonal entries, over the start's component along the eigenvector (van Dorsselaer,
    Hochstenbach and van der Vorst, SIAM Journal on Matrix Analysis and Applications 22, 2000).
    """
    q, before, beta = start / norm(start), 0 * start, 0.0
    alphas, betas = [], []
    for step in range(1, _MOST_STEPS + 1):
        image = product(q)
        alphas.append(inner(q, image))
        rest = image - alphas[-1] * q - beta * before
        beta, noise = norm(rest), epsilon(q) * norm(image)
        if not math.isfinite(beta):
            raise ValueError(f"The products of {name} hold NaN or infinite values.")
        betas.append(max(beta, noise))
        if beta <= _ROUNDING_UNITS * noise or not step % _STEPS_PER_LOOK:
            ritz = scipy.linalg.eigvalsh_tridiagonal(alphas, betas[:-1])
            if not (top := float(abs(ritz).max())):
                return 0.0, 0.0
            if ritz[0] < -_ROUNDING_UNITS * unit * top:
                raise _not_semidefinite(name)
            most = np.log(np.divide(betas, top)).sum() + math.log(q.size**0.5 / _CHANCE)
            lowest = max(ritz[0] - top * _reach((ritz - ritz[0]) / top, most), 0.0)
            highest = ritz[-1] + top * _reach((ritz[-1] - ritz) / top, most)
            is_singular = step >= _FEWEST_IF_SINGULAR and ritz[0] < top / _MOST_CONDITION
            is_open = wants_lowest and not (is_singular or 0 < ritz[0] <= _TIGHT_BELOW * lowest)
            if beta <= _ROUNDING_UNITS * noise or (highest <= _TIGHT_ABOVE * top and not is_open):
                break
        q, before = rest / beta, q
    return float(lowest), float(highest)


def _reach(distances: NDArray, most: float) -> float:
    """Return how far beyond its outermost root a polynomial's logarithm grows to ``most``."""

    def excess(log_reach: float) -> float:
        return float(np.log(distances + math.exp(log_reach)).sum() - most)

    return 0.0 if excess(-40) >= 0 else math.exp(brentq(excess, -40, 40, xtol=1e-3))
