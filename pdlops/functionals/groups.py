"""Norms of groups of entries: l2,1, its Huber smoothing, and the nuclear norm."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike, NDArray

from pdlops._arrays import (
    Array,
    along,
    cast,
    group_sums,
    how_many,
    inner,
    is_complex,
    largest,
    namespace,
    quotient,
    real_part,
    reshaped,
    size_of,
    taken,
    total,
    type_of,
)
from pdlops._arrays.real import per_entry
from pdlops._input import checks
from pdlops._runtime.warnings import warn
from pdlops.functionals.base import Functional, indicator_value
from pdlops.functionals.elementwise import shrinkage
from pdlops.functionals.forms import Groups
from pdlops.functionals.pieces import (
    NotConic,
    Piece,
    every,
    lengths,
    lines,
    of_extras,
    picked,
    places,
    selection,
)
from pdlops.functionals.simplex import check_axis

_MOST_AXES = 64
# Rows and columns together, above which a semidefinite cone costs more than first-order steps.
_LARGEST_CONE = 32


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
            self._labels = np.unique(checks.host_array(groups, "groups"), return_inverse=True)[
                1
            ].ravel()

    def _sizes(self, x: Array) -> Array:
        if type(x) is np.ndarray and not is_complex(x) and self._labels is None and self.axis == 0:
            # The case of total variation, without a temporary the size of x.
            squares = np.einsum("i...,i...", x, x)[None]
            return np.sqrt(squares, out=squares)
        squares = real_part(x) ** 2 + namespace(x).imag(x) ** 2 if is_complex(x) else x * x
        if self._labels is None:
            # One axis at a time is several times quicker in NumPy than all at once.
            for axis in self._axes:
                squares = along(squares, axis, "sum")
            return namespace(x).sqrt(squares)
        return cast(namespace(x).sqrt(group_sums(self._labels, squares)), type_of(squares))

    @property
    def _axes(self) -> tuple[int, ...]:
        """Those that a group runs along."""
        if self._labels is not None:
            return ()
        return self.axis if isinstance(self.axis, tuple) else (self.axis,)

    def _named_axes(self) -> tuple[int, ...]:
        return self._axes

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

    def _spread(self, values: Array, x: Array) -> Array:
        """Return a value for each group in a shape that multiplies x."""
        return values if self._labels is None else reshaped(taken(values, self._labels), x.shape)

    def _clipped(self, x: Array, bound: float | Array) -> Array:
        return x * self._spread(shrinkage(self._sizes(x), bound), x)

    def _form(self) -> Groups | None:
        return Groups(self._axes, self._labels)

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        for groups in self._tables(like):
            yield lengths("norms", like, groups, factor)

    def _tables(self, like: Array) -> Iterator[NDArray]:
        """Yield a table of indices for each size of group."""
        if self._labels is None:
            yield lines(like, self._axes)
            return
        index, sizes = places(like), np.bincount(self._labels)
        order = np.argsort(self._labels, kind="stable")
        for size in np.unique(sizes):
            members = order[sizes[self._labels[order]] == size]
            yield index[members].reshape(-1, size * index.shape[1])

    def __call__(self, x: Array) -> float:
        return total(self._sizes(x))

    def prox(self, x: Array, tau: float | Array) -> Array:
        return x - self._clipped(x, float(tau))

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return self._clipped(v, 1.0)

    def dual_norm(self, p: Array) -> float:
        return largest(self._sizes(p))

    def conjugate(self, p: Array) -> float:
        return indicator_value(self.dual_norm(p) - 1, p)

    def bind(self, like: Array) -> Functional:
        self._check(like)
        return self

    def _check(self, like: Array) -> None:
        for axis in self._axes if self._labels is None else [None]:
            check_axis(self, axis, like)
        if len({axis % like.ndim for axis in self._axes}) < len(self._axes):
            raise ValueError(f"axis is {self.axis}, which names an axis twice.")
        if self._labels is not None and self._labels.size != size_of(like):
            raise ValueError(
                f"groups has {self._labels.size} labels for {size_of(like)} entries; pass one each."
            )


def _stacked(operator: Any) -> list[Any]:
    """Return the layers of a ``pylops.VStack``, also one that is scaled or applied last."""
    if isinstance(operator, pylops.VStack):
        return list(operator.ops)
    if type(operator).__name__ in ("_ScaledLinearOperator", "_ProductLinearOperator"):
        return _stacked(operator.args[0])
    inside = getattr(operator, "Op", None) if type(operator) is pylops.LinearOperator else None
    return [] if inside is None else _stacked(inside)


class GroupHuber(GroupL1):
    """The sum of w_g H(||x_g||): an l2,1 norm that is quadratic for groups below ``epsilon``.

    H is that of `Groups`. The weights, and ``epsilon``, are one number or one for each group.
    A weight may be zero.
    """

    def __init__(
        self, epsilon: float | Array, axis: int | Sequence[int] = 0, weights: float | Array = 1.0
    ) -> None:
        super().__init__(axis=axis)
        self.epsilon, self.weights = epsilon, weights
        self.lipschitz = largest(weights / epsilon) if largest(epsilon) else None

    def _to_bind(self) -> tuple[float | Array, ...]:
        return self.epsilon, self.weights

    def _counted(self) -> float | Array:
        if not how_many(self.weights == 0):
            return 1.0
        return quotient(self.weights, self.weights)

    def _widths(self, x: Array) -> float | Array:
        """Return epsilon / w for each entry: the curvature of the conjugate, where w > 0."""
        widths = quotient(self.epsilon, self.weights)
        return widths if isinstance(widths, float) else self._spread(widths, x)

    def __call__(self, x: Array) -> float:
        sizes = self._sizes(x)
        if self.lipschitz is None:
            return total(self.weights * sizes)
        rounded = namespace(x).minimum(sizes, self.epsilon)
        return total(self.weights * (sizes - rounded + rounded**2 / (2 * self.epsilon)))

    def prox(self, x: Array, tau: float | Array) -> Array:
        return x - tau * self._clipped(x / (tau + self._widths(x)), self.weights)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return self._clipped(v / (1 + sigma * self._widths(v)), self.weights)

    def grad(self, x: Array) -> Array:
        return self._clipped(quotient(x, self._widths(x)), self.weights)

    def dual_norm(self, p: Array) -> float:
        sizes = self._sizes(p)
        if how_many((sizes > 0) & (self.weights == 0)):
            return math.inf
        return largest(quotient(sizes, self.weights))

    def conjugate(self, p: Array) -> float:
        return super().conjugate(p) + inner(p, self._widths(p) * p) / 2

    def bind(self, like: Array) -> Functional:
        self._check(like)
        bound = copy.copy(self)
        if not isinstance(self.weights, float):
            sizes = self._sizes(like)
            bound.weights = checks.parameter(self.weights, sizes, "The weights")
            bound.epsilon = checks.parameter(self.epsilon, sizes, "epsilon")
        return bound

    def _form(self) -> Groups | None:
        if not isinstance(self.weights, float):
            return None
        return Groups(self._axes, None, self.weights, self.epsilon)

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        """The least of ||u - e|| + ||e||^2 / (2 epsilon)."""
        weights = factor * per_entry(self.weights, like).ravel()
        (groups,) = self._tables(like)
        if self.lipschitz is not None and not weights.all():
            raise NotConic  # e would be free
        groups = groups[weights[groups[:, 0]] > 0]
        norms = lengths("norms", like, groups, weights[groups])
        if self.lipschitz is None:
            yield norms
            return
        yield replace(norms, T=-norms.S)
        curvatures = weights / per_entry(self.epsilon, like).ravel()
        squares = every("squares", like, np.sqrt(curvatures)[:, None])
        yield replace(squares, S=0 * squares.S, T=squares.S)


class PointwiseHuber(GroupHuber):
    """The same for an array of any shape that holds ``components`` runs of one value a point."""

    def __init__(self, components: int, epsilon: float, weights: float | Array = 1.0) -> None:
        super().__init__(epsilon, weights=weights)
        self.components, self.separable = components, components == 1

    def _sizes(self, x: Array) -> Array:
        return abs(x) if self.separable else super()._sizes(reshaped(x, (self.components, -1)))[0]

    def _spread(self, values: Array, x: Array) -> Array:
        return reshaped(namespace(x).stack([values] * self.components), x.shape)

    def _check(self, like: Array) -> None:
        """It has no axes that could be wrong."""

    def _named_axes(self) -> tuple[int, ...]:
        return ()

    def _reading(self, operator: Any) -> Any:
        return operator

    def _form(self) -> None:
        return None

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        raise NotConic

    def __repr__(self) -> str:
        return "Huber" if self.epsilon else "GroupL1"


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
        return namespace(x).linalg.svdvals(reshaped(x, self.shape))

    def __call__(self, x: Array) -> float:
        return total(self._singular_values(x))

    def prox(self, x: Array, tau: float | Array) -> Array:
        xp = namespace(x)
        left, values, right = xp.linalg.svd(reshaped(x, self.shape), full_matrices=False)
        return reshaped((left * xp.maximum(values - tau, 0)) @ right, x.shape)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        xp = namespace(v)
        left, values, right = xp.linalg.svd(reshaped(v, self.shape), full_matrices=False)
        return reshaped((left * xp.minimum(values, 1)) @ right, v.shape)

    def dual_norm(self, p: Array) -> float:
        return largest(self._singular_values(p))

    def conjugate(self, p: Array) -> float:
        return indicator_value(self.dual_norm(p) - 1, p)

    def bind(self, like: Array) -> Functional:
        check_axis(self, None, like)
        # A cube may be unfolded into a matrix, but a matrix of another shape is a mistake.
        if like.ndim == 2 or size_of(like) != math.prod(self.shape):
            checks.shaped(like, self.shape, "The unknown", "the matrix of Nuclear")
        return self

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        """The nuclear norm of U is the least half trace of a semidefinite [[A, U], [U', B]]."""
        index, signs = places(like)[:, 0].reshape(self.shape), np.ones(self.shape)
        if is_complex(like):  # as a real matrix, in which each singular value comes twice
            index = np.block([[index, index + 1], [index + 1, index]])
            signs, factor = np.block([[signs, -signs], [signs, signs]]), factor / 2
        rows, side = len(index), sum(index.shape)
        if side > _LARGEST_CONE:
            raise NotConic
        corner, scales = np.zeros((side, side), int), np.zeros((side, side))
        corner[:rows, rows:], scales[:rows, rows:] = index, factor * signs
        piece = picked(
            "matrix", like, (corner + corner.T).reshape(1, -1), (scales + scales.T).ravel()
        )
        # The extra unknowns are the upper triangles of A and B.
        in_first = np.arange(side) < rows
        is_extra = in_first[:, None] == in_first
        upper = np.triu(is_extra)
        numbers = np.where(upper, np.cumsum(upper).reshape(side, side) - 1, 0)
        T = selection(upper.sum(), np.maximum(numbers, numbers.T), is_extra)
        yield replace(piece, T=T)
        yield of_extras("linear", like, np.eye(side).reshape(1, -1) / 2 @ T)
