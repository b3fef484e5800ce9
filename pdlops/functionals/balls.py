"""Constraints on the misfit."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from pdlops import _checks
from pdlops._arrays import Array, entries, epsilon, inner, largest, namespace, norm, total
from pdlops.functionals.base import Functional, indicator_value, relative
from pdlops.functionals.elementwise import clip_magnitude, soft_threshold
from pdlops.functionals.simplex import project_simplex


class Ball(Functional):
    """The constraint ``misfit(r) <= radius``."""

    indicator = True

    def __init__(self, radius: float) -> None:
        self.radius = _checks.number(radius, "The radius")

    def misfit(self, r: Array) -> float:
        """Return the quantity that the radius bounds."""
        raise NotImplementedError

    def __call__(self, x: Array) -> float:
        return indicator_value(self._violation(x, 0.0), x)

    def _violation(self, x: Array, scale: float) -> float:
        if not self.radius:
            return super()._violation(x, scale)
        return max(self.misfit(x) / self.radius - 1, 0.0)


class L2Ball(Ball):
    r"""The Morozov constraint :math:`\|w \circ r\|_2 \le \delta`; equality for radius 0.

    ``delta=d`` is short for ``fidelity=L2Ball(d)``.

    Parameters
    ----------
    radius : float
        The bound :math:`\delta`.
    weights : float or array
        One over the noise level of each sample. A zero ignores the sample.

    Examples
    --------
    >>> L2Ball(1.0).prox(np.array([3.0, 4.0]), 1.0)
    array([0.6, 0.8])
    """

    separable = True

    def __init__(self, radius: float, *, weights: ArrayLike = 1.0) -> None:
        super().__init__(radius)
        self.weights = _checks.numbers(weights, "weights", positive=np.ndim(weights) == 0)

    def misfit(self, r: Array) -> float:
        uniform = isinstance(self.weights, float)
        return self.weights * norm(r) if uniform else norm(self.weights * r)

    def prox(self, x: Array, tau: float | Array) -> Array:
        return x - tau * self.prox_conjugate(x / tau, 1 / tau)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        if not self.radius:
            return v if isinstance(self.weights, float) else v * (self.weights > 0)
        if isinstance(self.weights, float) and isinstance(sigma, int | float):
            size, threshold = norm(v), sigma * self.radius / self.weights
            return v * (1 - threshold / size if size > threshold else 0.0)
        squares = self._multiplier(v, sigma) * self.weights**2
        return v * (squares / (squares + sigma))

    def _multiplier(self, v: Array, sigma: float | Array) -> float:
        """Solve || w v / (sigma + mu w^2) || = radius for mu >= 0.

        The reciprocal of the left side is concave in mu, so Newton's method rises to the root.
        """
        pull, squares, mu = self.weights * abs(v) / self.radius, self.weights**2, 0.0
        for _ in range(100):
            spread = sigma + mu * squares
            terms = pull / spread
            size = norm(terms)
            if size <= 1 + 4 * epsilon(terms):
                break
            terms = terms / size
            rise = (size - 1) / inner(terms, terms * squares / spread)
            if mu + rise == mu:
                break
            mu += rise
        return mu

    def conjugate(self, p: Array) -> float:
        if isinstance(self.weights, float):
            return self.radius * norm(p) / self.weights
        ignored = self.weights == 0
        if largest(abs(p) * ignored) > 0:
            return math.inf
        return self.radius * norm(p / (self.weights + ignored))

    def bind(self, like: Array) -> Functional:
        bound = copy.copy(self)
        bound.weights = _checks.parameter(self.weights, like, "weights")
        return bound


class L1Ball(Ball):
    r"""The constraint :math:`\|r\|_1 \le` ``radius``, for noise with outliers."""

    def misfit(self, r: Array) -> float:
        return total(abs(r))

    def prox(self, x: Array, tau: float | Array) -> Array:
        sizes = abs(x)
        if total(sizes) <= self.radius:
            return x
        return x * (project_simplex(sizes, None, self.radius) / (sizes + (sizes == 0)))

    def conjugate(self, p: Array) -> float:
        return self.radius * largest(abs(p))


class LinfBall(Ball):
    r"""The constraint :math:`\max_i |r_i| \le` ``radius``, for bounded noise or quantization."""

    separable = True

    def misfit(self, r: Array) -> float:
        return largest(abs(r))

    def prox(self, x: Array, tau: float | Array) -> Array:
        return clip_magnitude(x, self.radius)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return soft_threshold(v, sigma * self.radius)

    def conjugate(self, p: Array) -> float:
        return self.radius * total(abs(p))


class KLBall(Ball):
    r"""The Kullback-Leibler constraint for Poisson counts y; a fidelity only.

    With :math:`z = K x + b` it reads :math:`\sum_i z_i - y_i + y_i \log(y_i / z_i) \le` ``radius``.

    Parameters
    ----------
    radius : float, optional
        By default half the number of samples, which is what the true z gives on average once
        counts are above about 5.
    background : float or array
        Known mean background counts :math:`b`.
    """

    real_only = True
    separable = True

    def __init__(self, radius: float | None = None, *, background: ArrayLike = 0.0) -> None:
        self._given = None if radius is None else _checks.number(radius, "radius", positive=True)
        self.background = _checks.numbers(background, "background")

    def bind(self, like: Array) -> Functional:
        if largest(-like) > 0 or largest(like) == 0:
            raise ValueError(
                f"KLBall is a fidelity for counts, but y lies in [{-largest(-like):g}, "
                f"{largest(like):g}]. Pass raw counts, and a known offset as background=."
            )
        bound = copy.copy(self)
        bound.radius = self._given or entries(like) / 2
        bound._counts = like
        bound._offset = like + _checks.parameter(self.background, like, "background")
        return bound

    _counts: Array
    _offset: Array

    def _divergence(self, z: Array) -> float:
        xp, seen = namespace(z), self._counts > 0
        if total(seen & (z <= 0)):
            return math.inf
        ratio = xp.where(seen, z, 1) / xp.where(seen, self._counts, 1)
        return total(z - self._counts - self._counts * xp.log(ratio))

    def misfit(self, r: Array) -> float:
        return self._divergence(namespace(r).maximum(r + self._offset, 0))

    def _violation(self, x: Array, scale: float) -> float:
        negative = norm(namespace(x).minimum(x + self._offset, 0))
        return max(super()._violation(x, scale), relative(negative, norm(self._counts)))

    def prox(self, x: Array, tau: float | Array) -> Array:
        xp, z = namespace(x), x + self._offset
        if self.misfit(x) <= self.radius:
            return xp.maximum(x, -self._offset)
        steps = tau / largest(tau)

        def penalised(log_weight: float) -> Array:
            weight = math.exp(log_weight) * steps
            shifted, product = z - weight, weight * self._counts
            large = (abs(shifted) + xp.sqrt(shifted**2 + 4 * product)) / 2
            # The positive root of u^2 - shifted u - product, in the form without cancellation.
            return xp.where(shifted >= 0, large, product / (large + (large == 0)))

        def excess(log_weight: float) -> float:
            return math.log(max(self._divergence(penalised(log_weight)) / self.radius, 1e-300))

        low = high = math.log(largest(abs(z - self._counts)))
        floor = low + 2 * math.log(epsilon(x))
        while excess(high) > 0:
            low, high = high, high + 3
        while excess(low) <= 0:
            if low < floor:
                return penalised(low) - self._offset
            low, high = low - 3, low
        return penalised(brentq(excess, low, high, xtol=10 * epsilon(x))) - self._offset
