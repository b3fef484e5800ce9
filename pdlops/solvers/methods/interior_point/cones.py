"""The algebra of second-order cones ||s[1:]|| <= s[0], one to a row; length 1 gives s >= 0.

The formulas are in Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010.
"""

import math

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from pdlops.solvers.dense import Matrix, full


def _dot(a: NDArray, b: NDArray) -> NDArray:
    return np.einsum("kd,kd->k", a, b)[:, None]


def tail_length(s: NDArray) -> NDArray:
    return np.sqrt(_dot(s[:, 1:], s[:, 1:]))


def _root_determinant(s: NDArray) -> NDArray:
    tail = tail_length(s)
    return np.sqrt((s[:, :1] - tail) * (s[:, :1] + tail))


def _reflected(s: NDArray) -> NDArray:
    result = -s
    result[:, 0] = s[:, 0]
    return result


def inverse(s: NDArray) -> NDArray:
    return _reflected(s) / _root_determinant(s) ** 2


def product(a: NDArray, b: NDArray) -> NDArray:
    """Return the Jordan product."""
    result = a[:, :1] * b + b[:, :1] * a
    result[:, :1] = _dot(a, b)
    return result


class Scaling:
    """Nesterov and Todd's symmetric W, for which W z = W^-1 s = `point`.

    With ``free_head``, s[0] is an unknown of its own, which `reduced` eliminates.
    """

    def __init__(self, s: NDArray, z: NDArray, free_head: bool) -> None:
        primal, dual = _root_determinant(s), _root_determinant(z)
        w = s / primal + _reflected(z) / dual
        self._w = w / np.sqrt(2 + 2 * _dot(s / primal, z / dual))
        self._size = np.sqrt(primal / dual)
        self.point = self.slack(z)
        self._back = head = _reflected(self._w)
        self._head = head / np.sqrt(_dot(head, head)) if free_head else None
        self._reach = 1 / np.sqrt(primal * dual)
        self._unit = self.point * self._reach
        self.inverse = _reflected(self._unit) * self._reach
        """Of the point."""
        self.degree = len(s)

    def correction(self, ds: NDArray, dz: NDArray) -> NDArray:
        """Return the q whose `product` with the point is that of two scaled steps."""
        b = product(ds, dz)
        point, head = self.point, _dot(self.inverse, b)
        q = (b - head * point) / point[:, :1]
        q[:, :1] = head
        return q

    def longest_step(self, direction: NDArray) -> float:
        """Return how far the point can go along a direction before it leaves a cone."""
        head, unit = _dot(self.inverse, direction), self._unit
        direction = direction * self._reach
        tail = direction - (head + direction[:, :1]) / (unit[:, :1] + 1) * unit
        rate = float((tail_length(tail) - head).max())
        return 1 / rate if rate > 0 else math.inf

    def slack(self, u: NDArray) -> NDArray:
        """Return W u, which unscales a slack."""
        return _boost(self._w, u[..., None])[..., 0] * self._size

    def dual(self, u: NDArray) -> NDArray:
        """Return W^-1 u, which unscales a dual."""
        return _boost(self._back, u[..., None])[..., 0] / self._size

    scaled_slack = dual

    def projected(self, u: NDArray) -> NDArray:
        """Remove what a change of a free head can do."""
        return u if self._head is None else u - self._head * _dot(self._head, u)

    def reduced(self, rows: Matrix) -> Matrix:
        """Return `projected` of `scaled_slack` of every column of a matrix."""
        count, length = self._w.shape
        if isinstance(rows, np.ndarray):
            return self._reduced(rows.reshape(count, length, -1)).reshape(rows.shape)
        blocks = self._reduced(np.broadcast_to(np.eye(length), (count, length, length)))
        columns = np.repeat(np.arange(count * length).reshape(count, 1, length), length, axis=1)
        starts = np.arange(0, blocks.size + 1, length)
        return scipy.sparse.csr_array((blocks.ravel(), columns.ravel(), starts)) @ rows

    def _reduced(self, u: NDArray) -> NDArray:
        u = _boost(self._back, u)
        u /= self._size[..., None]
        if self._head is not None:
            u -= self._head[..., None] * (self._head[:, None] @ u)
        return u


def _boost(w: NDArray, u: NDArray) -> NDArray:
    """Apply the hyperbolic rotation that takes (1, 0) to w; u has columns along a last axis."""
    along = w[:, None, 1:] @ u[:, 1:]
    result = w[..., None] * (u[:, :1] + along / (1 + w[:, :1, None]))
    result[:, 1:] += u[:, 1:]
    result[:, :1] = w[:, :1, None] * u[:, :1] + along
    return result


def square(s: NDArray) -> NDArray:
    side = math.isqrt(s.size)
    matrix = s.reshape(side, side)
    return (matrix + matrix.T) / 2


class MatrixScaling:
    """`Scaling` for one cone of positive semidefinite matrices, stored whole in a single row.

    Here R' Z R = R^-1 S R^-T is diagonal.
    """

    def __init__(self, s: NDArray, z: NDArray) -> None:
        primal, dual = np.linalg.cholesky(square(s)), np.linalg.cholesky(square(z))
        left, self._values, right = np.linalg.svd(dual.T @ primal)
        self._root = np.sqrt(self._values)
        self._R, self._R_inverse = primal @ right.T / self._root, (dual @ left / self._root).T
        self.point = np.diag(self._values).reshape(1, -1)
        self.inverse = np.diag(1 / self._values).reshape(1, -1)
        self.degree = len(self._values)

    def scaled_slack(self, u: NDArray) -> NDArray:
        return _congruent(self._R_inverse, u)

    def slack(self, u: NDArray) -> NDArray:
        return _congruent(self._R, u)

    def dual(self, u: NDArray) -> NDArray:
        return _congruent(self._R_inverse.T, u)

    def projected(self, u: NDArray) -> NDArray:
        return u

    def correction(self, ds: NDArray, dz: NDArray) -> NDArray:
        return (2 * square(square(ds) @ square(dz)) / np.add.outer(*[self._values] * 2)).reshape(
            1, -1
        )

    def longest_step(self, direction: NDArray) -> float:
        rate = -np.linalg.eigvalsh(square(direction) / np.outer(self._root, self._root))[0]
        return 1 / rate if rate > 0 else math.inf

    def reduced(self, rows: Matrix) -> Matrix:
        columns = full(rows).T.reshape(-1, self.degree, self.degree)
        return (self._R_inverse @ columns @ self._R_inverse.T).reshape(len(columns), -1).T


def _congruent(R: NDArray, u: NDArray) -> NDArray:
    return square(R @ square(u) @ R.T).reshape(1, -1)
