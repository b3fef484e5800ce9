"""A small problem's operators as real matrices in double precision, and solves with them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrs, dtrcon, dtrtrs

from pdlops._arrays import Array, is_complex, is_distributed, to_host
from pdlops._arrays.real import flat, real_size, unflat
from pdlops.functionals import interface as ask
from pdlops.operators.linear_map import LinearMap
from pdlops.solvers.problem import Block, PerTerm, Problem, remembered

Matrix: TypeAlias = NDArray | scipy.sparse.csr_array

MOST_UNKNOWNS, _MOST_ENTRIES = 2500, 4e7
# Up to this many unknowns, dense algebra costs less than a few dozen steps.
_FEW_STORED, _FEW_OPAQUE = 256, 64
_SPARSE_FROM, _SPARSE_SHARE = 100, 0.03
# A Cholesky factor squares the condition number, so it serves only above this reciprocal one.
_CHOLESKY_LIMIT, _RANK_LIMIT, _NULL_PIVOT = 1e-5, 3e-15, 1e-4


def fits(problem: Problem) -> bool:
    """Tell whether the matrices are small enough to be stored and factorized."""
    columns = real_size(problem.domain) / problem.dense_allowance
    rows = sum(real_size(term.map.range) for term in problem.terms.mapped) / problem.dense_allowance
    whole = not is_distributed(problem.domain)
    return whole and columns <= MOST_UNKNOWNS and columns * rows <= _MOST_ENTRIES


def is_affordable(problem: Problem, steps: int = 0) -> bool:
    """Tell whether the matrices cost next to nothing, or little beside a run of so many steps."""
    columns, rows = real_size(problem.domain), real_size(problem.y)
    few = _FEW_OPAQUE if problem.data.map.matrix is None else _FEW_STORED
    if not fits(problem) or type(problem.domain) is not np.ndarray:
        return False
    work = (rows + columns) * columns**2
    return columns <= max(few, steps // 2) and work <= 1e8 + 1e6 * steps


@remembered
def matrices(problem: Problem) -> PerTerm[Matrix]:
    """Return the matrix of each term; the primal term's is the identity."""
    return problem.terms.each(lambda term: matrix_of(term.map))


def matrix_of(linear: LinearMap) -> Matrix:
    rows, columns = real_size(linear.range), real_size(linear.domain)
    if linear.is_identity:
        matrix = np.eye(columns)
    elif linear.matrix is not None and not is_complex(linear.range):
        matrix = np.asarray(linear.matrix, float)
    elif rows < columns and (linear.trusted or linear.verified):
        matrix = np.array([flat(linear.adjoint(unflat(e, linear.range))) for e in np.eye(rows)])
    else:
        matrix = np.array(
            [flat(linear.forward(unflat(e, linear.domain))) for e in np.eye(columns)]
        ).T
    sparse = columns >= _SPARSE_FROM and np.count_nonzero(matrix) <= _SPARSE_SHARE * matrix.size
    return scipy.sparse.csr_array(matrix) if sparse else matrix


def doubled(x: Array) -> NDArray:
    """Return an array on the host, in double precision."""
    return np.asarray(to_host(x), complex if is_complex(x) else float)


def in_double(problem: Problem) -> Problem:
    """Return a problem of NumPy arrays in double precision: the same, or one on its matrices."""
    if not problem.is_single_precision or type(problem.domain) is not np.ndarray:
        return problem
    domain = doubled(problem.domain)

    def widened(term: Block, matrix: Matrix) -> Block:
        shift = None if term.shift is None else doubled(term.shift)
        return Block(term.functional, _map(matrix, domain, doubled(term.map.range)), shift)

    terms = problem.terms.each(widened, matrices(problem))
    return replace(problem, data=terms.data, split=terms.split, smooth=terms.smooth)


def _map(matrix: Matrix, domain: NDArray, result: NDArray) -> LinearMap:
    def matvec(x: NDArray) -> NDArray:
        return unflat(matrix @ flat(x), result)

    def rmatvec(v: NDArray) -> NDArray:
        return unflat(matrix.T @ flat(v), domain)

    return LinearMap(matvec, rmatvec, domain, result, np.finfo(float).eps, matrix, trusted=True)


def full(matrix: Matrix) -> NDArray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def gram(matrix: Matrix) -> NDArray:
    return full(matrix.T @ matrix)


def scaled_rows(scales: float | NDArray, matrix: Matrix) -> Matrix:
    if np.ndim(scales) == 0:
        return scales * matrix
    if isinstance(matrix, np.ndarray):
        return np.asarray(scales)[:, None] * matrix
    return scipy.sparse.diags_array(scales) @ matrix


def cholesky_solve(matrix: NDArray, sides: NDArray) -> NDArray:
    """Solve with a positive definite matrix, or raise LinAlgError."""
    # Not SciPy's factorization: it has a BLAS of its own, whose threads would fight NumPy's.
    return dpotrs(np.linalg.cholesky(matrix).T, sides)[0]


class NormalSolver:
    """Solves (sum of A* A) x = b, for some matrices A, as accurately as their stack allows.

    Columns are scaled to one length first, so their units do not matter. Along directions that
    no matrix sees, x is kept small. ``normal`` is the sum itself, if the caller has it.
    """

    def __init__(self, stack: Sequence[Matrix], normal: NDArray | None = None) -> None:
        if normal is None:
            normal = sum(map(gram, stack[1:]), gram(stack[0]))
        lengths = np.sqrt(np.diagonal(normal))
        self._lengths = np.where(lengths > 0, lengths, lengths.max() or 1.0)
        self._order, self._null = np.arange(len(lengths)), np.zeros(0, int)
        try:
            self._factor = np.linalg.cholesky(normal / self._lengths / self._lengths[:, None]).T
            # The estimate errs on the low side, and more so the larger the matrix.
            if dtrcon(self._factor)[0] * min(len(lengths), 400) > _CHOLESKY_LIMIT:
                return
        except np.linalg.LinAlgError:
            pass
        self._factor = self._by_reflections(
            np.vstack([full(each) for each in stack]) / self._lengths
        )

    def _by_reflections(self, rows: NDArray) -> NDArray:
        size = rows.shape[1]
        factor = np.zeros((size, size), order="F")
        # Householder's method is accurate row by row if the long rows come first.
        factor[: len(rows)] = np.linalg.qr(rows[np.argsort(-abs(rows).max(axis=1))], mode="r")
        if dtrcon(factor)[0] > _RANK_LIMIT * size:
            return factor
        factor, self._order = scipy.linalg.qr(factor, mode="r", pivoting=True, check_finite=False)
        null = self._null = np.flatnonzero(abs(np.diagonal(factor)) < _RANK_LIMIT * np.sqrt(size))
        factor[null] = 0
        factor[null, null] = _NULL_PIVOT
        return np.asfortranarray(factor)

    def null_space(self) -> NDArray:
        """Return orthonormal columns that span the directions which no matrix sees."""
        units = np.eye(len(self._order))[:, self._null]
        if units.size:
            units[self._order] = dtrtrs(self._factor, units)[0]
        return np.linalg.qr(units / self._lengths[:, None])[0]

    def half(self, b: NDArray) -> NDArray:
        """Return a vector whose squared length is <b, x>."""
        return dtrtrs(self._factor, (b / self._lengths)[self._order], trans=1)[0]

    def __call__(self, b: NDArray) -> NDArray:
        x = np.empty(len(b))
        x[self._order] = dtrtrs(self._factor, self.half(b))[0]
        return x / self._lengths


def unseen_directions(problem: Problem) -> NDArray:
    """Return an orthonormal basis of what no term sees, along which x must stay as it starts."""
    if not ask.is_zero(problem.primal):
        return np.zeros((real_size(problem.domain), 0))
    return _null_space(problem)


@remembered
def _null_space(problem: Problem) -> NDArray:
    return null_space(matrices(problem))


def null_space(terms: PerTerm[Matrix]) -> NDArray:
    """Return an orthonormal basis of what no matrix sees, the primal term's aside."""
    return NormalSolver([each / (abs(each).max() or 1) for each in terms.mapped]).null_space()


@remembered
def flatness(problem: Problem) -> float:
    """Return roughly the share of the operator's singular values that are near the largest."""
    matrix = full(matrices(problem).data)
    matrix = matrix / (abs(matrix).max() or 1)
    normal = gram(matrix if len(matrix) >= matrix.shape[1] else matrix.T)
    return normal.trace() ** 2 / len(normal) / ((normal**2).sum() or 1)
