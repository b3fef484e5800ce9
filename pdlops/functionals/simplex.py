"""The probability simplex, and the functionals that live on or are dual to it."""

import math

from scipy.special import wrightomega

from pdlops._arrays import Array, largest, like, namespace, total
from pdlops.functionals.base import Functional, indicator_value


def project_simplex(x: Array, axis: int | None, mass: float = 1.0) -> Array:
    """Project each line along ``axis``, or the whole array, onto {u >= 0, sum u = mass}."""
    if axis is None:
        return project_simplex(x.reshape(-1), 0, mass).reshape(x.shape)
    xp = namespace(x)
    # The shift changes nothing but keeps the mass from vanishing beside large entries.
    lines = xp.moveaxis(x - x.max(axis=axis, keepdims=True), axis, -1)
    descending = -xp.sort(-lines, axis=-1)
    ranks = xp.arange(1, lines.shape[-1] + 1, dtype=lines.dtype)
    level = ((descending.cumsum(axis=-1) - mass) / ranks).max(axis=-1, keepdims=True)
    return xp.moveaxis(xp.maximum(lines - level, 0), -1, axis)


def check_axis(functional: Functional, axis: int | None, template: Array) -> None:
    """Refuse an axis that the array lacks, or that is split over MPI ranks."""
    if axis is not None and not -template.ndim <= axis < template.ndim:
        raise ValueError(
            f"{functional!r} works along axis {axis} but gets an array of shape {template.shape}. "
            "Choose another axis, or give the operator shaped dims."
        )
    split = getattr(template, "split_axis", None)
    if split is not None and (axis is None or axis % template.ndim == split):
        raise ValueError(
            f"{functional!r} needs whole lines along axis {axis}, but axis {split} is split over "
            "MPI ranks. Order the axes so that another one is split."
        )


class Simplex(Functional):
    r"""The constraint :math:`x \ge 0`, :math:`\sum x = 1` along one axis.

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

    def __init__(self, *, axis: int | None = 0) -> None:
        self.axis = axis

    def __call__(self, x: Array) -> float:
        sums = x.sum(axis=self.axis, keepdims=True)
        return indicator_value(max(largest(-x), largest(abs(sums - 1))), x)

    def prox(self, x: Array, tau: float | Array) -> Array:
        return project_simplex(x, self.axis)

    def conjugate(self, p: Array) -> float:
        return total(p.max(axis=self.axis, keepdims=True))

    def bind(self, like: Array) -> Functional:
        check_axis(self, self.axis, like)
        return self


class Max(Functional):
    r"""The largest entry, :math:`\max_i r_i`.

    As a fidelity with y = 0 and the `Simplex` as regularizer it poses a matrix game; the dual
    variable is then the opponent's strategy.
    """

    real_only = True

    def __call__(self, x: Array) -> float:
        return largest(x)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return project_simplex(v, None)

    def conjugate(self, p: Array) -> float:
        return Simplex(axis=None)(p)

    def bind(self, like: Array) -> Functional:
        check_axis(self, None, like)
        return self


class NegativeEntropy(Functional):
    r"""The maximum-entropy regularizer :math:`\sum_i x_i \log x_i` on :math:`x \ge 0`.

    `Entropy` is the geometry built on the same function.
    """

    separable = True
    real_only = True

    def __call__(self, x: Array) -> float:
        xp = namespace(x)
        return math.inf if largest(-x) > 0 else total(x * xp.log(xp.where(x > 0, x, 1)))

    def prox(self, x: Array, tau: float | Array) -> Array:
        # u + tau (log u + 1) = x, solved without the overflow of Lambert's W of an exponential.
        log_tau = math.log(tau) if isinstance(tau, float) else namespace(x).log(tau)
        return tau * like(wrightomega(x / tau - 1 - log_tau), x * 1.0)

    def conjugate(self, p: Array) -> float:
        overflows = largest(p) > math.log(namespace(p).finfo(p.dtype).max) / 2
        return math.inf if overflows else total(namespace(p).exp(p - 1))

    def project(self, x: Array) -> Array:
        return namespace(x).maximum(x, 0)
