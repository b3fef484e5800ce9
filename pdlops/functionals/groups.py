"""Norms of groups of entries: l2,1, its Huber smoothing, and the nuclear norm."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pdlops import _checks
from pdlops._arrays import Array, inner, is_complex, largest, namespace, total
from pdlops.functionals.base import Functional, indicator_value
from pdlops.functionals.elementwise import shrinkage
from pdlops.functionals.simplex import check_axis


class GroupL1(Functional):
    r"""The l2,1 norm :math:`\sum_g \|x_g\|_2`, which sets whole groups to zero.

    Parameters
    ----------
    axis : int
        Each line along this axis of the unknown, shaped like ``Op.dims``, is a group.
    groups : array of int, optional
        Instead, the group of each entry; groups may differ in size. NumPy arrays only.

    Examples
    --------
    >>> GroupL1(groups=[0, 0, 1])(np.array([3.0, 4.0, -1.0]))
    6.0
    """

    def __init__(self, *, axis: int = 0, groups: ArrayLike | None = None) -> None:
        self.axis = axis
        self._labels = None if groups is None else np.unique(groups, return_inverse=True)[1].ravel()

    def _sizes(self, x: Array) -> Array:
        if type(x) is np.ndarray and not is_complex(x) and self._labels is None and self.axis == 0:
            # The case of total variation, without a temporary the size of x.
            return np.sqrt(np.einsum("i...,i...", x, x))[None]
        squares = x.real**2 + x.imag**2 if is_complex(x) else x * x
        if self._labels is None:
            return namespace(x).sqrt(squares.sum(axis=self.axis, keepdims=True))
        sizes = np.sqrt(np.bincount(self._labels, squares.ravel()))
        return sizes.astype(np.result_type(squares, np.float32))

    def _clipped(self, x: Array, bound: float) -> Array:
        factors = shrinkage(self._sizes(x), float(bound))
        return x * (factors if self._labels is None else factors[self._labels].reshape(x.shape))

    def __call__(self, x: Array) -> float:
        return total(self._sizes(x))

    def prox(self, x: Array, tau: float | Array) -> Array:
        return x - self._clipped(x, tau)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return self._clipped(v, 1.0)

    def dual_norm(self, p: Array) -> float:
        return largest(self._sizes(p))

    def conjugate(self, p: Array) -> float:
        return indicator_value(self.dual_norm(p) - 1, p)

    def bind(self, like: Array) -> Functional:
        check_axis(self, self.axis if self._labels is None else None, like)
        if self._labels is not None and self._labels.size != like.size:
            raise ValueError(
                f"groups has {self._labels.size} labels for {like.size} entries; pass one each."
            )
        return self


class GroupHuber(GroupL1):
    """The l2,1 norm along axis 0, rounded to a quadratic for groups smaller than ``epsilon``."""

    def __init__(self, epsilon: float) -> None:
        super().__init__(axis=0)
        self.epsilon = epsilon
        self.lipschitz = 1 / epsilon

    def __call__(self, x: Array) -> float:
        sizes = self._sizes(x)
        rounded = namespace(x).minimum(sizes, self.epsilon)
        return total(sizes - rounded + rounded**2 / (2 * self.epsilon))

    def prox(self, x: Array, tau: float | Array) -> Array:
        return x - tau * self._clipped(x / (tau + self.epsilon), 1.0)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return self._clipped(v / (1 + sigma * self.epsilon), 1.0)

    def grad(self, x: Array) -> Array:
        return self._clipped(x / self.epsilon, 1.0)

    def conjugate(self, p: Array) -> float:
        return super().conjugate(p) + self.epsilon / 2 * inner(p, p)


class Nuclear(Functional):
    r"""The nuclear norm :math:`\sum_i s_i(X)`, the sum of the singular values.

    Parameters
    ----------
    shape : tuple of int
        Rows and columns of the matrix that the unknown is read as, row by row.

    Examples
    --------
    >>> Nuclear((2, 2))(np.array([3.0, 0.0, 0.0, -4.0]))
    7.0
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = _checks.sizes(shape, "shape")
        if len(self.shape) != 2:
            raise ValueError(f"shape is {shape}; pass (rows, columns).")

    def _singular_values(self, x: Array) -> Array:
        return namespace(x).linalg.svd(x.reshape(self.shape), compute_uv=False)

    def __call__(self, x: Array) -> float:
        return total(self._singular_values(x))

    def prox(self, x: Array, tau: float | Array) -> Array:
        xp = namespace(x)
        left, values, right = xp.linalg.svd(x.reshape(self.shape), full_matrices=False)
        return ((left * xp.maximum(values - tau, 0)) @ right).reshape(x.shape)

    def dual_norm(self, p: Array) -> float:
        return largest(self._singular_values(p))

    def conjugate(self, p: Array) -> float:
        return indicator_value(self.dual_norm(p) - 1, p)

    def bind(self, like: Array) -> Functional:
        check_axis(self, None, like)
        # A cube may be unfolded into a matrix, but a matrix of another shape is a mistake.
        if like.ndim == 2 or like.size != math.prod(self.shape):
            _checks.shaped(like, self.shape, "The unknown", "the matrix of Nuclear")
        return self
