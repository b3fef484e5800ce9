"""The singular vectors of an operator with few rows, or of low rank."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Columns that are copied to double precision at a time.
BLOCK = 1024
# Smaller squared singular values, relative to the largest, are lost in rounding.
_FAINTEST = 1e-11
# A column that the data barely see is scaled as one of this share of the longest.
_SHORTEST = 1e-4


class Subspace(NamedTuple):
    """K* K as gain^2 V* diag(symbol) V, where V diag(1 / stiffness) V* is the identity."""

    vectors: NDArray
    """The rows of V."""
    symbol: NDArray
    stiffness: float | NDArray
    gain: float
    misfit: float = 0.0


def subspace_of(
    matrix: NDArray, heights: NDArray, domain: NDArray, *, scales_columns: bool
) -> Subspace | None:
    """Return the model of a matrix whose rows are scaled by ``heights``; None for a zero one.

    With ``scales_columns`` the stiffness follows their squared lengths, so that an unknown which
    the data barely see can move the farther.
    """

    def blocks() -> Iterator[tuple[slice, NDArray]]:
        for start in range(0, matrix.shape[1], BLOCK):
            columns = slice(start, start + BLOCK)
            yield columns, heights.astype(float)[:, None] * matrix[:, columns]

    stiffness = np.ones(matrix.shape[1])
    if scales_columns:
        stiffness = np.concatenate([np.einsum("ij,ij->j", block, block) for _, block in blocks()])
        stiffness = np.maximum(stiffness / (stiffness.max() or 1.0), _SHORTEST**2)
    gram = np.zeros((len(matrix), len(matrix)))
    for columns, block in blocks():
        block /= np.sqrt(stiffness[columns])
        gram += block @ block.T
    squares, left = np.linalg.eigh(gram)
    if not squares[-1] > 0:
        return None
    seen = squares > _FAINTEST * squares[-1]
    squares, mixing = squares[seen], (left[:, seen] / np.sqrt(squares[seen])).T
    vectors = np.empty((len(squares), matrix.shape[1]), domain.dtype)
    for columns, block in blocks():
        vectors[:, columns] = mixing @ block
    return Subspace(vectors, squares / squares[-1], stiffness, math.sqrt(squares[-1]))
