"""K* K as a sum of a few outer products, for smoothing kernels and for operators with few rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import (
    Array,
    conjugated,
    entries,
    flattened,
    is_distributed,
    like,
    moved,
    namespace,
    norm,
    random_signs,
    real_part,
    reshaped,
    to_host,
    type_of,
)
from pdlops.operators.linear_map import LinearMap

# Vectors in each of the matrices that hold a `Span`.
_ROWS = 32
# Bidiagonalization ends at so many vectors or entries, or when what is left of K* K is this share.
_MOST_VECTORS, _MOST_ENTRIES, _DEPTH = 96, 5e7, 1e-9
# Columns that are copied to double precision at a time.
BLOCK = 1024
# Smaller squared singular values, relative to the largest, are lost in rounding.
_FAINTEST = 1e-11
# A column that the data barely see is scaled as one of this share of the longest.
_SHORTEST = 1e-4


class Span:
    """Vectors shaped like ``template``, combined with real coefficients that live on the host.

    Real coefficients serve operators that are only real-linear. The vectors are kept as the rows
    of several small matrices, since not every array library can assign to a large one.
    """

    saved: ClassVar[dict[str, str]] = {"chunks": "chunks"}

    def __init__(self, template: Array) -> None:
        self.template = template
        self.chunks: list[Array] = []

    def __len__(self) -> int:
        return _ROWS * (len(self.chunks) - 1) + self.chunks[-1].shape[0] if self.chunks else 0

    def _local(self, x: Array) -> Array:
        return flattened(np.asarray(x) if isinstance(x, np.ndarray) else x)

    def _summed(self, values: NDArray) -> NDArray:
        ranked = is_distributed(self.template)
        return self.template.across_ranks(values, "sum") if ranked else values

    def append(self, x: Array) -> None:
        row = reshaped(self._local(x), (1, -1))
        if len(self) % _ROWS:
            self.chunks[-1] = namespace(row).concat([self.chunks[-1], row])
        else:
            self.chunks.append(row + 0)

    def products(self, x: Array) -> NDArray:
        """Return the inner product of x with each vector."""
        x, found = self._local(conjugated(x)), np.empty(len(self))
        for index, chunk in enumerate(self.chunks):
            found[index * _ROWS : (index + 1) * _ROWS] = to_host(real_part(chunk @ x))
        return self._summed(found)

    def gram(self, weights: float | Array) -> NDArray:
        """Return the vectors' inner products with each other, under these weights."""
        weights = weights if isinstance(weights, float) else self._local(weights)
        lower, places = np.zeros((len(self), len(self))), range(0, len(self), _ROWS)
        for index, (left, chunk) in enumerate(zip(places, self.chunks, strict=True)):
            side = (weights * conjugated(chunk)).T
            blocks = [to_host(real_part(other @ side)) for other in self.chunks[index:]]
            lower[left:, left : left + _ROWS] = np.vstack(blocks)
        return self._summed(np.tril(lower) + np.tril(lower, -1).T)

    def combined(self, coefficients: NDArray) -> Array:
        result = self.template
        for index, chunk in enumerate(self.chunks):
            own = coefficients[index * _ROWS : (index + 1) * _ROWS]
            own = moved(own.astype(type_of(chunk), copy=False), chunk)
            result = result + reshaped(own @ chunk, self.template.shape)
        return result

    def orthogonalized(self, x: Array) -> tuple[Array, NDArray]:
        """Return the part of x outside an orthonormal span, and the coefficients of the rest."""
        size, coefficients = norm(x), self.products(x)
        x = x - self.combined(coefficients)
        if norm(x) < size / 2:  # cancellation has left rounding errors inside the span
            more = self.products(x)
            x, coefficients = x - self.combined(more), coefficients + more
        return x, coefficients


class SingularVectors(NamedTuple):
    """K* K as gain^2 V* diag(symbol) V, where V diag(1 / scales) V* is the identity."""

    vectors: NDArray
    """The rows of V."""
    symbol: NDArray
    scales: NDArray
    gain: float


@dataclass(frozen=True, eq=False)
class LowRank:
    """K* K as the sum of weight^2 row row* over some rows, plus at most ``rest`` times I."""

    rows: Array
    """A list of arrays like the unknown, or a matrix."""
    weights: NDArray
    rest: float
    _decomposed: dict[bool, SingularVectors] = field(default_factory=dict)

    def singular_vectors(self, *, scales_columns: bool) -> SingularVectors:
        """Decompose real NumPy rows.

        With ``scales_columns`` the vectors are orthonormal in an inner product that follows the
        columns' squared lengths, so that an unknown which the data barely see can move the farther.
        """
        if scales_columns not in self._decomposed:
            matrix = np.reshape(self.rows, (len(self.rows), -1))
            self._decomposed[scales_columns] = _decomposed(matrix, self.weights, scales_columns)
        return self._decomposed[scales_columns]


def by_rows(linear: LinearMap, matrix: Array, weights: float | Array) -> LowRank:
    """Return all rows: those of a ``matrix`` times ``weights``, or else one for each product."""
    count, rows = entries(linear.range), matrix
    if matrix is None:
        units = (like(np.arange(count) == k, flattened(linear.range)) for k in range(count))
        rows, factors = [linear.adjoint(unit) for unit in units], np.ones(count)
    else:
        factors = np.broadcast_to(weights, count).astype(float)
    longest = max(factor * norm(row) for factor, row in zip(factors.tolist(), rows, strict=True))
    return LowRank(rows, factors, _least_share(linear) * longest**2)


def by_bidiagonalization(linear: LinearMap) -> LowRank | None:
    """Return the rows K* u, for the left vectors u of Golub and Kahan's process (1965)."""
    left, right, top = Span(linear.range), Span(linear.domain), 0.0
    rows: list[Array] = []
    v, sizes = random_signs(linear.domain, 15), [0.0]
    most = min(_MOST_VECTORS, int(_MOST_ENTRIES / (entries(v) + entries(linear.range))))
    depth = max(_DEPTH, _least_share(linear))
    while len(rows) < max(most, 4):
        right.append(v := v / norm(v))
        u = left.orthogonalized(linear.forward(v))[0]
        if (alpha := norm(u)) <= 100 * linear.rounding * top:
            sizes.append(0.0)
            break
        left.append(u := u / alpha)
        rows.append(linear.adjoint(u))
        v = right.orthogonalized(rows[-1])[0]
        sizes.append(alpha + norm(v))
        top = max(top, norm(rows[-1]))
        if max(sizes[-2:]) ** 2 <= depth * top**2 or norm(v) <= 100 * linear.rounding * top:
            break
    return LowRank(rows, np.ones(len(rows)), max(sizes[-1] ** 2, depth * top**2)) if rows else None


def _least_share(linear: LinearMap) -> float:
    """Return the share of K* K below which Woodbury's identity loses all digits."""
    return linear.rounding**0.6


def _decomposed(matrix: NDArray, weights: NDArray, scales_columns: bool) -> SingularVectors:
    def blocks() -> Iterator[tuple[slice, NDArray]]:
        for start in range(0, matrix.shape[1], BLOCK):
            columns = slice(start, start + BLOCK)
            yield columns, weights[:, None] * matrix[:, columns]

    scales = np.ones(matrix.shape[1])
    if scales_columns:
        scales = np.concatenate([np.einsum("ij,ij->j", block, block) for _, block in blocks()])
        scales = np.maximum(scales / (scales.max() or 1.0), _SHORTEST**2)
    gram = np.zeros((len(matrix), len(matrix)))
    for columns, block in blocks():
        block /= np.sqrt(scales[columns])
        gram += block @ block.T
    squares, left = np.linalg.eigh(gram)
    seen = squares > _FAINTEST * squares[-1]
    squares, mixing = squares[seen], (left[:, seen] / np.sqrt(squares[seen])).T
    vectors = np.empty((len(squares), matrix.shape[1]), matrix.dtype)
    for columns, block in blocks():
        vectors[:, columns] = mixing @ block
    return SingularVectors(vectors, squares / squares[-1], scales, math.sqrt(squares[-1]))
