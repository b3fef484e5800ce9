"""The symmetrized gradient of a vector field, as total generalized variation needs it."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from pdlops._arrays import Array, as_shape, like, new_zeros, reshaped
from pdlops.operators.gradient import Gradient
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.maps import term_map


@dataclass(frozen=True)
class SymmetrizedGradient:
    """E w = (J + J^T) / 2 for the Jacobian J of w, with each pair of mixed entries stored once."""

    jacobian: LinearMap
    mixing: Array
    """Takes the d * d entries of J to the d (d + 1) / 2 of E w, keeping its Frobenius norm."""
    inside: Array
    """One where the difference lies inside the grid, else zero."""

    def matvec(self, w: Array) -> Array:
        return self.inside * (
            self.mixing @ reshaped(self.jacobian.forward(w), (self.mixing.shape[1], -1))
        )

    def rmatvec(self, v: Array) -> Array:
        return self.jacobian.adjoint(self.mixing.T @ (self.inside * reshaped(v, self.inside.shape)))


def symmetrized_map(gradient: Gradient, field: Array) -> LinearMap:
    """Return E for arrays like ``field``, which are shaped like the result of ``gradient``."""
    axes, dims = gradient.axes, as_shape(gradient.dims)
    differences = Gradient(field.shape, axes=[a + 1 for a in axes], spacing=gradient.spacing)
    jacobian = term_map(differences, field, "the gradient in TGV")
    pairs = list(combinations_with_replacement(range(len(axes)), 2))
    mixing, inside = np.zeros((len(pairs), len(axes), len(axes))), np.ones((len(pairs), *dims))
    for row, (i, j) in enumerate(pairs):
        mixing[row, i, j] = mixing[row, j, i] = 1 if i == j else math.sqrt(0.5)
        # Each difference along an axis, the one that w stands for included, loses one sample.
        for axis in (axes[i], axes[j]):
            inside[row].swapaxes(0, axis)[-2 if i == j else -1 :] = 0

    def table(values: np.ndarray) -> Array:
        rows = values.reshape(len(pairs), -1)
        return like(rows, new_zeros(field, rows.shape))

    operator = SymmetrizedGradient(jacobian, table(mixing), table(inside))
    return LinearMap(
        operator.matvec,
        operator.rmatvec,
        field,
        new_zeros(field, inside.shape),
        jacobian.rounding,
        operator,
        known_norm=jacobian.known_norm,
        trusted=True,
    )
