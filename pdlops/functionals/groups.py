"""Norms of groups of entries: l2,1, its Huber smoothing, and the nuclear norm."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike

from pdlops._arrays import Array, group_sums, inner, is_complex, largest, namespace, to_host, total
from pdlops._input import checks
from pdlops._runtime.warnings import warn
from pdlops.functionals.base import Functional, indicator_value
from pdlops.functionals.elementwise import shrinkage
from pdlops.functionals.simplex import check_axis

_MOST_AXES = 64


class GroupL1(Functional):
    r"""The l2,1 norm :math:`\sum_g \|x_g\|_2`, which sets whole groups to zero.

    Parameters
    ----------
    axis : int or tuple of int
        Entries that differ only along these axes form a group. The axes are those of the unknown,
        shaped like ``Op.dims``, or in ``GroupL1() @ W`` those of ``W.dimsd``. The operators in a
        ``pylops.VStack`` count as axis 0.
    groups : array of int, optional
        Instead, the group of each entry; groups may differ in size.

    References
    ----------
    Yuan and Lin, "Model selection and estimation in regression with grouped variables", Journal of
    the Royal Statistical Society B 68, 2006.

    Examples
    --------
    >>> GroupL1(groups=[0, 0, 1])(np.array([3.0, 4.0, -1.0]))
    6.0
    >>> GroupL1(axis=(0, 1))(np.ones((2, 2, 3)))
    6.0
    """

    def __init__(self, *, axis: int | Sequence[int] = 0, groups: ArrayLike | None = None) -> None:
        axes = tuple(
            checks.count(each, "axis", minimum=-_MOST_AXES) for each in np.atleast_1d(axis).tolist()
        )
        if not axes:
            raise ValueError("axis is empty; name at least one, or use pdlops.L1().")
        self.axis = axes[0] if len(axes) == 1 else axes
        self._labels = None
        if groups is not None:
            self._labels = np.unique(to_host(groups), return_inverse=True)[1].ravel()

    def _sizes(self, x: Array) -> Array:
        if type(x) is np.ndarray and not is_complex(x) and self._labels is None and self.axis == 0:
            # The case of total variation, without a temporary the size of x.
            return np.sqrt(np.einsum("i...,i...", x, x))[None]
        squares = x.real**2 + x.imag**2 if is_complex(x) else x * x
        if self._labels is None:
            # One axis at a time is several times quicker in NumPy than all at once.
            for axis in self._axes():
                squares = squares.sum(axis=axis, keepdims=True)
            return namespace(x).sqrt(squares)
        return namespace(x).sqrt(group_sums(self._labels, squares)).astype(squares.dtype)

    def _axes(self) -> tuple[int, ...]:
        return self.axis if isinstance(self.axis, tuple) else (self.axis,)

    def _reading(self, operator: Any) -> Any:
        if self.axis != 0 or self._labels is not None or len(operator.dimsd) > 1:
            return operator
        layers = _stacked(operator)
        if len(layers) > 1 and len({layer.shape[0] for layer in layers}) == 1:
            operator = copy.copy(operator)
            operator.dimsd = (len(layers), *getattr(layers[0], "dimsd", layers[0].shape[:1]))
        else:
            warn(
                f"The operator's result is flat, so all its {operator.shape[0]} values form one "
                "group and GroupL1 is their l2 norm. If that is meant, pass axis=-1. If not, pass "
                "groups=, or set the operator's dimsd to (members of a group, groups)."
            )
        return operator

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
        for axis in self._axes() if self._labels is None else [None]:
            check_axis(self, axis, like)
        if self._labels is None and len({a % like.ndim for a in self._axes()}) < len(self._axes()):
            raise ValueError(f"axis is {self.axis}, which names an axis twice.")
        if self._labels is not None and self._labels.size != like.size:
            raise ValueError(
                f"groups has {self._labels.size} labels for {like.size} entries; pass one each."
            )
        return self


def _stacked(operator: Any) -> list[Any]:
    """Return the layers of a ``pylops.VStack``, also one that is scaled or applied last."""
    if isinstance(operator, pylops.VStack):
        return list(operator.ops)
    if type(operator).__name__ in ("_ScaledLinearOperator", "_ProductLinearOperator"):
        return _stacked(operator.args[0])
    inside = getattr(operator, "Op", None) if type(operator) is pylops.LinearOperator else None
    return [] if inside is None else _stacked(inside)


class GroupHuber(GroupL1):
    """The l2,1 norm, rounded to a quadratic for groups smaller than ``epsilon``."""

    def __init__(self, epsilon: float, axis: int | Sequence[int] = 0) -> None:
        super().__init__(axis=axis)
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

    References
    ----------
    Recht, Fazel and Parrilo, "Guaranteed minimum-rank solutions of linear matrix equations via
    nuclear norm minimization", SIAM Review 52, 2010.

    Examples
    --------
    >>> Nuclear((2, 2))(np.array([3.0, 0.0, 0.0, -4.0]))
    7.0
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = checks.sizes(shape, "shape")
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

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        xp = namespace(v)
        left, values, right = xp.linalg.svd(v.reshape(self.shape), full_matrices=False)
        return ((left * xp.minimum(values, 1)) @ right).reshape(v.shape)

    def dual_norm(self, p: Array) -> float:
        return largest(self._singular_values(p))

    def conjugate(self, p: Array) -> float:
        return indicator_value(self.dual_norm(p) - 1, p)

    def bind(self, like: Array) -> Functional:
        check_axis(self, None, like)
        # A cube may be unfolded into a matrix, but a matrix of another shape is a mistake.
        if like.ndim == 2 or like.size != math.prod(self.shape):
            checks.shaped(like, self.shape, "The unknown", "the matrix of Nuclear")
        return self
