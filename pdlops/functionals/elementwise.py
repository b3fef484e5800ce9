"""Functionals that act entry by entry. Sums of them keep a closed-form proximal map."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from pdlops._arrays import Array, epsilon, inner, is_complex, largest, namespace, to_host, total
from pdlops._input import checks
from pdlops.functionals.base import Functional, indicator_value


def soft_threshold(x: Array, threshold: float | Array) -> Array:
    """Shrink magnitudes by ``threshold``, keeping signs and phases."""
    return x - clip_magnitude(x, threshold)


def clip_magnitude(x: Array, bound: float | Array) -> Array:
    """Limit magnitudes to ``bound``, keeping signs and phases."""
    return x * shrinkage(abs(x), bound) if is_complex(x) else x.clip(-bound, bound)


def shrinkage(size: Array, bound: float | Array) -> Array:
    """Return min(1, bound / size), without dividing by zero."""
    xp = namespace(size)
    if isinstance(bound, float) and 0 < bound < math.inf:
        return bound / xp.maximum(size, bound)
    outside = size > bound
    return xp.where(outside, bound / xp.where(outside, size, 1), 1)


class Elementwise(Functional):
    """The sum of weight |x| + curvature |x|^2 / 2 over all entries, on lower <= x <= upper.

    An infinite weight pins its entry to zero.
    """

    separable = True

    def __init__(
        self,
        weight: float | Array = 0.0,
        curvature: float | Array = 0.0,
        lower: float | Array = -math.inf,
        upper: float | Array = math.inf,
    ) -> None:
        self._weight, self._curvature, self._lower, self._upper = weight, curvature, lower, upper
        self._sparse = largest(weight) > 0
        self._pins = largest(weight) == math.inf
        self._curved = largest(curvature) > 0
        self.real_only = largest(lower) > -math.inf or largest(-upper) > -math.inf
        self.indicator = not (self._sparse or self._curved)
        self.strong_convexity = abs(largest(-curvature))
        self.lipschitz = None if self._sparse or self.real_only else largest(curvature)

    def __call__(self, x: Array) -> float:
        if isinstance(self._weight, float) and not (self._curved or self._pins):
            value = self._weight * total(abs(x))
        else:
            value = total(self._values(x))
        if self._restricts():
            value += indicator_value(self._violation(x, 0.0), x)
        return value

    def _values(self, x: Array) -> Array:
        size = abs(x)
        weight = self._unpinned(self._weight + 0 * size) if self._pins else self._weight
        if not self._curved:
            return weight * size
        return (weight + self._curvature / 2 * size) * size

    def _unpinned(self, x: Array) -> Array:
        return namespace(x).where(self._weight == math.inf, 0, x)

    def prox(self, x: Array, tau: float | Array) -> Array:
        if self._sparse:
            x = soft_threshold(x, tau * self._weight)
        if self._curved:
            x = x / (1 + tau * self._curvature)
        return self.project(x)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        if type(self).prox is not Elementwise.prox:
            return super().prox_conjugate(v, sigma)
        # Moreau's identity, with the cancellation done by hand.
        dual = clip_magnitude(v, self._weight)
        if self._curved:
            dual = dual + (v - dual) * (self._curvature / (self._curvature + sigma))
        if self.real_only:
            dual = dual.clip(v - sigma * self._upper, v - sigma * self._lower)
        return dual

    def grad(self, x: Array) -> Array:
        return super().grad(x) if self.lipschitz is None else self._curvature * x

    def project(self, x: Array) -> Array:
        x = self._unpinned(x) if self._pins else x
        return x.clip(self._lower, self._upper) if self.real_only else x

    def conjugate(self, p: Array) -> float:
        xp = namespace(p)
        if self._curved:
            best = self.project(soft_threshold(p, self._weight) / self._curvature)
        elif not self.real_only:
            return indicator_value(self.dual_norm(p) - 1, p)
        elif self.indicator:
            best = self.project(xp.where(p == 0, p, xp.copysign(math.inf, p)))
            return inner(p, best)
        else:
            excess = soft_threshold(p, self._weight * (1 + 500 * epsilon(p)))
            best = self.project(xp.where(excess == 0, excess, xp.copysign(math.inf, excess)))
            if largest(abs(best)) == math.inf:
                return math.inf
        return inner(p, best) - total(self._values(best))

    def dual_norm(self, p: Array) -> float:
        if self._curved:
            return 0.0
        xp = namespace(p)
        pull = abs(p)
        if self.real_only:
            pull = pull * xp.where(p > 0, self._upper == math.inf, self._lower == -math.inf)
        if isinstance(self._weight, float) and self._sparse:
            return largest(pull) / self._weight
        if largest(pull * (self._weight == 0)) > 0:
            return math.inf
        return largest(pull / xp.where(self._weight == 0, 1, self._weight))

    def bind(self, like: Array) -> Functional:
        bound = copy.copy(self)
        for part in ("weight", "curvature", "lower", "upper"):
            value = checks.parameter(getattr(self, f"_{part}"), like, f"The {part} of {self!r}")
            setattr(bound, f"_{part}", value)
        return bound

    def _parameters(self) -> tuple[float | Array, ...]:
        return self._weight, self._curvature, self._lower, self._upper

    def _restricts(self) -> bool:
        return self.real_only or self._pins

    def _times(self, factor: float) -> Functional:
        if not is_plain(self):
            return super()._times(factor)
        scaled = copy.copy(self)
        weight, curvature = factor * self._weight, factor * self._curvature
        Elementwise.__init__(scaled, weight, curvature, self._lower, self._upper)
        return scaled


def is_plain(functional: Functional) -> bool:
    """Tell whether the four parameters say it all, which a user's subclass may have changed."""
    return type(functional) in (Elementwise, L1, ElasticNet, SquaredL2, Box)


def is_zero(functional: Functional) -> bool:
    """Tell whether it is zero everywhere, as where no term acts on x directly."""
    return is_plain(functional) and functional.indicator and not functional._restricts()


def merged(parts: list[Elementwise]) -> Elementwise:
    """Return the sum of bound elementwise functionals as one."""
    if len(parts) == 1:
        return parts[0]
    lower: float | Array = -math.inf
    upper: float | Array = math.inf
    for part in parts:
        lower, upper = _greater(lower, part._lower), -_greater(-upper, -part._upper)
    if largest(lower - upper) > 0:
        raise ValueError("The boxes in the regularizer have no point in common; widen one.")
    weight = sum((part._weight for part in parts), 0.0)
    if largest((weight == math.inf) * 1.0 * ((lower > 0) | (upper < 0))) > 0:
        raise ValueError(
            "An infinite weight pins an entry to zero, which the box excludes; widen the box."
        )
    return Elementwise(weight, sum((part._curvature for part in parts), 0.0), lower, upper)


def _weights(weights: ArrayLike) -> float | Array:
    """Return checked l1 weights, which may be infinite."""
    given = to_host(weights)
    if given.dtype.kind != "f" or not np.isposinf(given).any():
        return checks.numbers(weights, "weights")
    checks.numbers(np.where(np.isposinf(given), 0, given), "weights")
    return given.astype(float) if given.ndim else math.inf


def _greater(a: float | Array, b: float | Array) -> float | Array:
    if isinstance(a, float) and isinstance(b, float):
        return max(a, b)
    return namespace(b if isinstance(a, float) else a).maximum(a, b)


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
        lower = np.array(-math.inf if lo is None else to_host(lo), dtype=float)
        upper = np.array(math.inf if hi is None else to_host(hi), dtype=float)
        if not (np.all(lower <= upper) and lower.max() < math.inf and upper.min() > -math.inf):
            raise ValueError(f"Box({lower}, {upper}) is empty; pass lo <= hi, without NaN.")
        super().__init__(
            lower=lower if lower.ndim else float(lower), upper=upper if upper.ndim else float(upper)
        )
