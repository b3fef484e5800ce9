"""A whole problem as pieces on one real vector X: the unknown, then the terms' extra unknowns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from pdlops._arrays.real import flat, real_size
from pdlops.functionals.interface import pieces_of
from pdlops.functionals.pieces import NotConic, Piece
from pdlops.solvers import dense
from pdlops.solvers.dense import Matrix
from pdlops.solvers.problem import Problem

# Cones up to this length are scaled by sparse blocks, and longer ones as dense rows.
_SHORT_CONE = 16


@dataclass(frozen=True)
class Rows:
    """A piece's values as G X + h, and the map from its multipliers to its term's dual."""

    piece: Piece
    term: int
    G: Matrix
    h: NDArray
    to_dual: Matrix

    @cached_property
    def Gt(self) -> Matrix:
        return self.G.T

    @cached_property
    def gram(self) -> NDArray:
        return dense.gram(self.G)

    def __call__(self, X: NDArray) -> NDArray:
        return (self.G @ X).reshape(self.h.shape) + self.h


def _described(problem: Problem) -> list[list[Piece]]:
    return [pieces_of(term.functional, term.map.range) for term in problem.terms]


def _extra(pieces: list[Piece]) -> int:
    return max((piece.T.shape[1] for piece in pieces if piece.T is not None), default=0)


def unknowns(problem: Problem) -> int | None:
    """Return the length of X, or None if the problem is not conic or is too large."""
    try:
        size = real_size(problem.domain) + sum(map(_extra, _described(problem)))
    except NotConic:
        return None
    return size if size <= dense.MOST_UNKNOWNS * problem.dense_allowance else None


def rows_of(problem: Problem) -> list[Rows]:
    """Return the rows of every term. The terms are numbered in the order of `Problem.terms`."""
    described, result = _described(problem), []
    extras = [_extra(pieces) for pieces in described]
    shifts = [term.shift for term in problem.terms]
    for term, (pieces, matrix) in enumerate(zip(described, dense.matrices(problem), strict=True)):
        for piece in pieces:
            G, h = piece.S @ matrix, piece.constant
            if shifts[term] is not None:
                h = h - (piece.S @ flat(shifts[term])).reshape(h.shape)
            is_dense = isinstance(G, np.ndarray) or (h.shape[1] > _SHORT_CONE)
            if any(extras):
                empty = [scipy.sparse.csr_array((h.size, count)) for count in extras]
                empty[term] = empty[term] if piece.T is None else piece.T
                G = scipy.sparse.hstack([scipy.sparse.csr_array(G), *empty], "csr")
            rows = Rows(piece, term, dense.full(G) if is_dense else G, h, piece.S.T)
            result.append(
                _orthonormal(rows) if piece.kind == "zeros" and term < len(described) - 1 else rows
            )
    return result


def _orthonormal(rows: Rows) -> Rows:
    """Return the same equations, well conditioned and without those that rounding has made up."""
    G = dense.full(rows.G)
    heights = np.linalg.norm(G, axis=1) + ~G.any(axis=1)
    lengths = np.linalg.norm(G / heights[:, None], axis=0) + ~G.any(axis=0)
    left, values, right = np.linalg.svd(G / heights[:, None] / lengths, full_matrices=False)
    kept = values > 1e-13 * values[0]
    mix = left[:, kept] / values[kept] / heights[:, None]
    return Rows(rows.piece, rows.term, right[kept] * lengths, mix.T @ rows.h, rows.to_dual @ mix)
