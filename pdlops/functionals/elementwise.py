"""Functionals that act entry by entry. Sums of them keep a closed-form proximal map."""

import copy
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from pdlops._arrays import (
    Array,
    clipped,
    epsilon,
    how_many,
    inner,
    is_complex,
    largest,
    namespace,
    quotient,
    total,
)
from pdlops._arrays.real import per_entry
from pdlops._input import checks
from pdlops.functionals.base import ROUNDING_UNITS, Functional, built_in_class, indicator_value
from pdlops.functionals.forms import Separable
from pdlops.functionals.pieces import Piece, lengths, picked, places


def soft_threshold(x: Array, threshold: float | Array) -> Array:
    """Shrink magnitudes by ``threshold``, keeping signs and phases."""
    return x - clip_magnitude(x, threshold)


def clip_magnitude(x: Array, bound: float | Array) -> Array:
    """Limit magnitudes to ``bound``, keeping signs and phases."""
    return x * shrinkage(abs(x), bound) if is_complex(x) else clipped(x, -bound, bound)


def shrinkage(size: Array, bound: float | Array) -> Array:
    """Return min(1, bound / size), without dividing by zero."""
    xp = namespace(size)
    if isinstance(bound, float) and 0 < bound < math.inf:
        return bound / xp.maximum(size, bound)
    outside = size > bound
    return xp.where(outside, bound / xp.where(outside, size, 1), 1)


class Elementwise(Functional):
    """The functional of a `Separable` form, whose parameters it takes."""

    separable = True

    def __init__(
        self,
        weight: float | Array = 0.0,
        curvature: float | Array = 0.0,
        lower: float | Array = -math.inf,
        upper: float | Array = math.inf,
    ) -> None:
        form = self._entries = Separable(weight, curvature, lower, upper)
        self.real_only = form.has_bounds
        self.indicator = not (form.has_weight or form.has_curvature)
        self.strong_convexity = abs(largest(-curvature))
        self.lipschitz = largest(curvature) if form.is_quadratic else None

    def __call__(self, x: Array) -> float:
        form = self._entries
        if isinstance(form.weight, float) and not (form.has_curvature or form.has_pins):
            value = form.weight * total(abs(x))
        else:
            value = total(self._values(x))
        if self._restricts():
            value += indicator_value(self._violation(x, 0.0), x)
        return value

    def _values(self, x: Array) -> Array:
        form, size = self._entries, abs(x)
        weight = self._unpinned(form.weight + 0 * size) if form.has_pins else form.weight
        if not form.has_curvature:
            return weight * size
        return (weight + form.curvature / 2 * size) * size

    def _unpinned(self, x: Array) -> Array:
        weight = self._entries.weight
        if isinstance(weight, float):
            return namespace(x).zeros_like(x)
        return namespace(x).where(weight == math.inf, 0, x)

    def prox(self, x: Array, tau: float | Array) -> Array:
        form = self._entries
        if form.has_weight:
            x = soft_threshold(x, tau * form.weight)
        if form.has_curvature:
            x = x / (1 + tau * form.curvature)
        return self.project(x)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        if type(self).prox is not Elementwise.prox:
            return super().prox_conjugate(v, sigma)
        # Moreau's identity, with the cancellation done by hand.
        form = self._entries
        dual = clip_magnitude(v, form.weight)
        if form.has_curvature:
            dual = dual + (v - dual) * (form.curvature / (form.curvature + sigma))
        if form.has_bounds:
            dual = clipped(dual, v - sigma * form.upper, v - sigma * form.lower)
        return dual

    def grad(self, x: Array) -> Array:
        return super().grad(x) if self.lipschitz is None else self._entries.curvature * x

    def project(self, x: Array) -> Array:
        form = self._entries
        x = self._unpinned(x) if form.has_pins else x
        return clipped(x, form.lower, form.upper) if form.has_bounds else x

    def conjugate(self, p: Array) -> float:
        form, xp = self._entries, namespace(p)
        if form.has_curvature:
            best = self.project(soft_threshold(p, form.weight) / form.curvature)
        elif not form.has_bounds:
            return indicator_value(self.dual_norm(p) - 1, p)
        elif self.indicator:
            best = self.project(xp.where(p == 0, p, xp.copysign(math.inf, p)))
            return inner(p, best)
        else:
            excess = soft_threshold(p, form.weight * (1 + ROUNDING_UNITS * epsilon(p)))
            best = self.project(xp.where(excess == 0, excess, xp.copysign(math.inf, excess)))
            if largest(abs(best)) == math.inf:
                return math.inf
        return inner(p, best) - total(self._values(best))

    def dual_norm(self, p: Array) -> float:
        form, xp = self._entries, namespace(p)
        if form.has_curvature:
            return 0.0
        pull = abs(p)
        if form.has_bounds:
            is_open = ((p > 0) & (form.upper == math.inf)) | ((p < 0) & (form.lower == -math.inf))
            pull = xp.where(is_open | xp.isnan(p), pull, 0)
        if isinstance(form.weight, float) and form.has_weight:
            return largest(pull) / form.weight
        if how_many((pull > 0) & (form.weight == 0)):
            return math.inf
        return largest(quotient(pull, form.weight))

    def bind(self, like: Array) -> Functional:
        named = zip(
            ("weight", "curvature", "lower", "upper"), self._entries.parameters, strict=True
        )
        bound = copy.copy(self)
        bound._entries = Separable(
            *(checks.parameter(value, like, f"The {name} of {self!r}") for name, value in named)
        )
        return bound

    def _to_bind(self) -> tuple[float | Array, ...]:
        return self._entries.parameters

    def _form(self) -> Separable:
        return self._entries

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        index = places(like)
        weight, curvature, lower, upper = (
            per_entry(each, like).reshape(index.shape)[:, :1] for each in self._entries.parameters
        )
        fixed = ((weight == math.inf) | (lower == upper))[:, 0]
        values = np.repeat(np.where(lower == upper, lower, 0)[fixed], index.shape[1], axis=0)
        yield picked("zeros", like, index[fixed].reshape(-1, 1), 1.0, -values)
        on = (weight[:, 0] > 0) & (weight[:, 0] < math.inf)
        yield lengths("norms", like, index[on], factor * weight[on])
        on = curvature[:, 0] > 0
        yield picked("squares", like, index[on], np.sqrt(factor * curvature[on]))
        for sign, bound in ((1.0, lower), (-1.0, upper)):
            on = np.isfinite(bound[:, 0]) & ~fixed
            yield picked("cones", like, index[on, :1], sign, -sign * bound[on])

    def _restricts(self) -> bool:
        return self._entries.has_bounds or self._entries.has_pins

    def _times(self, factor: float) -> Functional:
        if not built_in_class(self):
            return super()._times(factor)
        scaled = copy.copy(self)
        Elementwise.__init__(scaled, *self._entries.times(factor).parameters)
        return scaled


def _weights(weights: ArrayLike) -> float | Array:
    """Return checked l1 weights, which may be infinite."""
    given = checks.host_array(weights, "weights")
    if given.dtype.kind != "f" or math.inf not in given:
        return checks.numbers(weights, "weights")
    checks.numbers(np.where(np.isposinf(given), 0, given), "weights")
    return given.astype(float) if given.ndim else math.inf


class L1(Elementwise):
    r"""The weighted l1 norm :math:`\sum_i w_i |x_i|`, real or complex.

    As a fidelity it gives a fit that is robust to outliers.

    Parameters
    ----------
    weights : float or array
        One weight, or one per entry; none negative. An infinite one pins its entry to zero.

    Examples
    --------
    >>> L1(weights=[1, 2])(np.array([1.0, 1.0]))
    3.0
    >>> L1().prox(np.array([3 + 4j]), 1.0)
    array([2.4+3.2j])
    """

    def __init__(self, *, weights: ArrayLike = 1.0) -> None:
        super().__init__(weight=_weights(weights))


class ElasticNet(Elementwise):
    r"""The elastic net :math:`\sum_i w_i |x_i| + \frac{\gamma}{2} \|x\|^2`.

    Parameters
    ----------
    gamma : float
        The modulus of strong convexity.
    weights : float or array
        Weights of the l1 part.

    References
    ----------
    Zou and Hastie, "Regularization and variable selection via the elastic net", Journal of the
    Royal Statistical Society B 67, 2005.

    Examples
    --------
    >>> ElasticNet(2.0)(np.array([1.0, -2.0]))
    8.0
    """

    def __init__(self, gamma: float, *, weights: ArrayLike = 1.0) -> None:
        super().__init__(_weights(weights), checks.number(gamma, "gamma"))


class SquaredL2(Elementwise):
    r"""The quadratic :math:`\frac{1}{2} \sum_i w_i |x_i|^2`: fidelity, regularizer or smooth term.

    Parameters
    ----------
    weights : float or array
        One positive weight, or one per entry.

    Examples
    --------
    >>> SquaredL2()(np.array([3.0, 4.0]))
    12.5
    """

    def __init__(self, *, weights: ArrayLike = 1.0) -> None:
        super().__init__(curvature=checks.numbers(weights, "weights", positive=True))


class Box(Elementwise):
    r"""The constraint :math:`lo \le x \le hi`, which also makes x real.

    Parameters
    ----------
    lo, hi : float or array
        Bounds for all entries or for each. Infinity or None leaves a side open.

    Examples
    --------
    >>> Box(0, 1).prox(np.array([-1.0, 0.5, 2.0]), 1.0)
    array([0. , 0.5, 1. ])
    """

    indicator = True

    def __init__(self, lo: ArrayLike | None = None, hi: ArrayLike | None = None) -> None:
        lower = np.array(-math.inf if lo is None else checks.host_array(lo, "lo"), dtype=float)
        upper = np.array(math.inf if hi is None else checks.host_array(hi, "hi"), dtype=float)
        if not (np.all(lower <= upper) and lower.max() < math.inf and upper.min() > -math.inf):
            raise ValueError(f"Box({lower}, {upper}) is empty; pass lo <= hi, without NaN.")
        super().__init__(
            lower=lower if lower.ndim else float(lower), upper=upper if upper.ndim else float(upper)
        )
