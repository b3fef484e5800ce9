"""Cones, squares and equations on a functional's argument u, read as a real vector.

A functional that describes itself with these can be taken by the interior-point method.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from pdlops._arrays import Array, is_complex
from pdlops._arrays.real import real_size

Kind: TypeAlias = Literal[
    "cones", "matrix", "norms", "squares", "linear", "zeros", "entropy", "counts"
]


class NotConic(Exception):
    """A functional has no such description."""


@dataclass(frozen=True)
class Piece:
    """The values s = S u + T e + constant, where e holds the term's extra unknowns.

    ======== ======================================================================
    kind     meaning
    ======== ======================================================================
    cones    each row of s lies in a second-order cone
    matrix   s holds a positive semidefinite matrix
    norms    the cost is the sum of the rows' lengths; their first entries are zero
    squares  the cost is half the sum of squares
    linear   the cost is the sum
    zeros    s = 0
    entropy  the cost is ``parameter`` times the sum of s log s
    counts   the divergence of s from ``parameter[0]`` is at most ``parameter[1]``
    ======== ======================================================================
    """

    kind: Kind
    S: scipy.sparse.csr_array
    constant: NDArray
    T: scipy.sparse.csr_array | None = None
    parameter: tuple = ()


def places(like: Array) -> NDArray:
    """Return the indices in u of each entry: one column, or two for complex entries."""
    return np.arange(real_size(like)).reshape(-1, 1 + is_complex(like))


def lines(like: Array, axes: Iterable[int]) -> NDArray:
    """Return the indices in u as rows, each of which runs along ``axes``."""
    axes = [axis % like.ndim for axis in axes]
    table = np.moveaxis(places(like).reshape(*like.shape, -1), axes, range(-len(axes) - 1, -1))
    return table.reshape(-1, math.prod(table.shape[-len(axes) - 1 :]))


def selection(size: int, index: NDArray, scale: Array = 1.0) -> scipy.sparse.csr_array:
    """Return the matrix that takes a vector u of that size to scale * u[index], flat."""
    scales = np.broadcast_to(scale, index.shape).ravel().astype(float)
    return scipy.sparse.csr_array(
        (scales, index.ravel(), np.arange(index.size + 1)), (index.size, size)
    )


def picked(
    kind: Kind, like: Array, index: NDArray, scale: Array = 1.0, constant: Array = 0.0
) -> Piece:
    """Return the piece whose values are scale * u[index] + constant."""
    constants = np.broadcast_to(constant, index.shape).astype(float)
    return Piece(kind, selection(real_size(like), index, scale), constants)


def every(kind: Kind, like: Array, scale: Array = 1.0, constant: Array = 0.0) -> Piece:
    """Return the piece whose values are scale * u + constant, one in each row."""
    return picked(kind, like, places(like).reshape(-1, 1), scale, constant)


def lengths(kind: Kind, like: Array, groups: NDArray, scale: Array, head: float = 0.0) -> Piece:
    """Return the piece with the rows (head, scale * u[group])."""
    first = np.zeros((len(groups), 1))
    scales = np.hstack([first, np.broadcast_to(scale, groups.shape)])
    index = np.hstack([groups[:, :1], groups])
    return picked(kind, like, index, scales, np.hstack([first + head, 0 * groups]))


def of_extras(kind: Kind, like: Array, row: Array, constant: float = 0.0) -> Piece:
    """Return the piece with the one value <row, e> + constant."""
    nothing = scipy.sparse.csr_array((1, real_size(like)))
    return Piece(kind, nothing, np.full((1, 1), constant), scipy.sparse.csr_array(row))
