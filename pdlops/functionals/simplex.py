"""The probability simplex, and the functionals that live on or are dual to it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse
from array_api_compat import device
from scipy.special import wrightomega

from pdlops._arrays import (
    Array,
    along,
    flattened,
    is_split,
    largest,
    like,
    namespace,
    reshaped,
    total,
    type_of,
)
from pdlops.functionals.base import Functional, indicator_value
from pdlops.functionals.pieces import Piece, every, lines, of_extras


def project_simplex(x: Array, axis: int | None, mass: float = 1.0) -> Array:
    """Project each line along ``axis``, or the whole array, onto {u >= 0, sum u = mass}."""
    if is_split(x, axis):
        return _project_unsorted(x, axis, mass)
    if axis is None:
        return reshaped(project_simplex(flattened(x), 0, mass), x.shape)
    xp = namespace(x)
    # The shift changes nothing but keeps the mass from vanishing beside large entries.
    lines = xp.moveaxis(x - along(x, axis, "max"), axis, -1)
    descending = -xp.sort(-lines, axis=-1)
    ranks = xp.arange(1, lines.shape[-1] + 1, dtype=x.dtype, device=device(x))
    sums = descending.cumsum(axis=-1) if xp is np else xp.cumulative_sum(descending, axis=-1)
    level = xp.max((sums - mass) / ranks, axis=-1, keepdims=True)
    return xp.moveaxis(xp.maximum(lines - level, 0), -1, axis)


def _project_unsorted(x: Array, axis: int | None, mass: float) -> Array:
    """Michelot's method, which needs only sums: drop what lies under the level, and raise it."""
    x = x - along(x, axis, "max")
    kept, before = x >= -mass, math.inf
    while True:
        counts = along(kept, axis, "sum")
        level = ((along(x * kept, axis, "sum") - mass) / counts).astype(x.dtype)
        if counts.sum() >= before or not counts.all():
            return np.maximum(x - level, 0)
        kept, before = kept & (x >= level), counts.sum()


def check_axis(
    functional: Functional, axis: int | None, template: Array, *, may_split: bool = False
) -> None:
    """Refuse an axis that the array lacks, or that is split over MPI ranks."""
    if axis is not None and not -template.ndim <= axis < template.ndim:
        raise ValueError(
            f"{functional!r} works along axis {axis} but gets an array of shape {template.shape}. "
            "Choose another axis, or give the operator shaped dims."
        )
    if is_split(template, axis) and not may_split:
        needs = "the whole array" if axis is None else f"whole lines along axis {axis}"
        raise ValueError(
            f"{functional!r} needs {needs}, but axis {template.layout.axis} is split over "
            "MPI ranks. Work along another axis, or give every rank the whole unknown (MPIVStack)."
        )


class _Default(int):
    """An axis that the caller has not chosen."""


_FIRST_AXIS = _Default(0)


class Simplex(Functional):
    r"""The constraint :math:`x \ge 0`, :math:`\sum x = 1` along one axis.

    The projection sorts each line; see Condat, "Fast projection onto the simplex and the l1 ball",
    Mathematical Programming 158, 2016.

    Parameters
    ----------
    axis : int or None
        Axis of the unknown, shaped like ``Op.dims``, that sums to one; None for the whole array.

    Examples
    --------
    >>> import numpy as np
    >>> Simplex().prox(np.array([1.0, 0.5, -1.0]), 1.0)
    array([0.75, 0.25, 0.  ])
    """

    indicator = True
    real_only = True

    def __init__(self, *, axis: int | None = _FIRST_AXIS) -> None:
        # A plain Simplex() on a flat unknown means the whole of it, whatever shape others read.
        self._is_chosen = axis is not _FIRST_AXIS
        self.axis = axis if self._is_chosen else 0

    def _named_axes(self) -> tuple[int, ...]:
        return (self.axis,) if self._is_chosen and self.axis is not None else ()

    def __call__(self, x: Array) -> float:
        sums = along(x, self.axis, "sum")
        return indicator_value(max(largest(-x), largest(abs(sums - 1))), x)

    def prox(self, x: Array, tau: float | Array) -> Array:
        return project_simplex(x, self.axis)

    def conjugate(self, p: Array) -> float:
        return total(along(p, self.axis, "max"))

    def bind(self, like: Array) -> Functional:
        check_axis(self, self.axis, like, may_split=True)
        return self

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        yield every("cones", like)
        rows = lines(like, range(like.ndim) if self.axis is None else [self.axis])
        sums = (np.ones(rows.size), rows.ravel(), np.arange(0, rows.size + 1, rows.shape[1]))
        yield Piece("zeros", scipy.sparse.csr_array(sums), -np.ones((len(rows), 1)))


class Max(Functional):
    r"""The largest entry, :math:`\max_i r_i`.

    As a fidelity with y = 0 and the `Simplex` as regularizer it poses a matrix game; the dual
    variable is then the opponent's strategy.

    Examples
    --------
    >>> Max()(np.array([1.0, -5.0, 3.0]))
    3.0
    """

    real_only = True

    def __call__(self, x: Array) -> float:
        return largest(x)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return project_simplex(v, None)

    def conjugate(self, p: Array) -> float:
        return Simplex(axis=None)(p)

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        """The least e with e - u >= 0."""
        below = every("cones", like, -1.0)
        yield replace(below, T=scipy.sparse.csr_array(np.ones(below.constant.shape)))
        yield of_extras("linear", like, [[factor]])


def _wright_omega(z: Array) -> Array:
    """Solve w + log w = z, in the array's own library: SciPy would copy it to the host."""
    xp = namespace(z)
    if xp is np:
        return wrightomega(z)
    # Newton's method on log w, from above the root and within 1 of it.
    logarithm = xp.where(z > 1, xp.log(xp.maximum(z, 1)), z)
    for _ in range(7):
        w = xp.exp(logarithm)
        logarithm = logarithm - (w + logarithm - z) / (w + 1)
    return xp.exp(logarithm)


class NegativeEntropy(Functional):
    r"""The maximum-entropy regularizer :math:`\sum_i x_i \log x_i` on :math:`x \ge 0`.

    `Entropy` is the geometry built on the same function.

    Examples
    --------
    >>> round(NegativeEntropy()(np.array([0.5, 0.5, 0.0])), 4)
    -0.6931
    """

    separable = True
    real_only = True

    def __call__(self, x: Array) -> float:
        xp = namespace(x)
        return math.inf if largest(-x) > 0 else total(x * xp.log(xp.where(x > 0, x, 1)))

    def prox(self, x: Array, tau: float | Array) -> Array:
        # u + tau (log u + 1) = x, solved without the overflow of Lambert's W of an exponential.
        log_tau = math.log(tau) if isinstance(tau, float) else namespace(x).log(tau)
        return tau * like(_wright_omega(x / tau - 1 - log_tau), x * 1.0)

    def conjugate(self, p: Array) -> float:
        overflows = largest(p) > math.log(np.finfo(type_of(p)).max) / 2
        return math.inf if overflows else total(namespace(p).exp(p - 1))

    def project(self, x: Array) -> Array:
        return namespace(x).maximum(x, 0)

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        yield replace(every("entropy", like), parameter=(factor,))
