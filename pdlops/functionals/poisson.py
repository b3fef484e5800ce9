"""The constraint for Poisson counts."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from numpy.typing import ArrayLike, NDArray

from pdlops._arrays import (
    Array,
    epsilon,
    inner,
    is_split,
    largest,
    namespace,
    norm,
    quotient,
    to_host,
    total,
)
from pdlops._arrays.real import flat
from pdlops._input import checks
from pdlops.functionals.balls import Ball
from pdlops.functionals.base import Functional, relative
from pdlops.functionals.divergence import divergence, nearest_mean
from pdlops.functionals.expected_divergence import expected_divergence
from pdlops.functionals.pieces import Piece, every


class KLBall(Ball):
    r"""The Kullback-Leibler constraint for Poisson counts y; a fidelity only.

    With :math:`z = K x + b` it reads :math:`\sum_i z_i - y_i + y_i \log(y_i / z_i) \le` ``radius``.

    Parameters
    ----------
    radius : float, optional
        By default the divergence that the true z is expected to have. A bright sample adds about
        1/2 to it and a dark one nothing; the levels are estimated from y.
    background : float or array
        Known mean background counts :math:`b`.

    References
    ----------
    Bertero, Boccacci, Talenti, Zanella and Zanni, "A discrepancy principle for Poisson data",
    Inverse Problems 26, 2010.

    Examples
    --------
    >>> import numpy as np, pdlops
    >>> counts = np.random.default_rng(0).poisson(np.repeat([0, 50, 0], 100))
    >>> reg = pdlops.TV(300) + pdlops.Box(0)
    >>> r = pdlops.solve(np.eye(300), counts, reg, fidelity=KLBall(), tol=1e-3)
    >>> round(r.delta, -1), round(float(r.x.max()), -1)
    (50.0, 50.0)
    """

    real_only = True
    separable = True

    _counts: Array
    _background: float | Array
    _offset: Array

    def __init__(self, radius: float | None = None, *, background: ArrayLike = 0.0) -> None:
        self._given = None if radius is None else checks.number(radius, "radius", positive=True)
        if self._given is not None:
            self.radius = self._given
        self.background = checks.numbers(background, "background")

    def bind(self, like: Array) -> Functional:
        if largest(-like) > 0 or largest(like) == 0:
            raise ValueError(
                f"KLBall is a fidelity for counts, but y lies in [{-largest(-like):g}, "
                f"{largest(like):g}]. Pass raw counts, and a known offset as background=."
            )
        return self._fitted(like, checks.parameter(self.background, like, "background"), None)

    def _on_samples(self, valid: Array) -> Functional:
        return self._fitted(self._counts, self._background * valid, valid)

    def _poisson(self) -> tuple[Array, float | Array]:
        return self._counts, self._background

    def _chose_radius(self) -> bool:
        return self._given is None

    def _needs_signal(self) -> Array:
        return (self._counts > 0) & (0 * self._counts + self._background == 0)

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        piece = every("counts", like, 1.0, flat(self._offset)[:, None])
        yield replace(piece, parameter=(flat(self._counts), self.radius))

    def _fitted(self, counts: Array, background: float | Array, valid: Array) -> Functional:
        bound = copy.copy(self)
        bound._counts, bound._background, bound._offset = counts, background, counts + background
        if self._given is None:
            y = _whole(counts)
            bound.radius = expected_divergence(y, y >= 0 if valid is None else _whole(valid) > 0)
        return bound

    def misfit(self, r: Array) -> float:
        return divergence(self._counts, namespace(r).maximum(r + self._offset, 0))

    def _violation(self, x: Array, scale: float) -> float:
        negative = norm(namespace(x).minimum(x + self._offset, 0))
        return max(super()._violation(x, scale), relative(negative, norm(self._counts)))

    def prox(self, x: Array, tau: float | Array) -> Array:
        xp, y, z = namespace(x), self._counts, x + self._offset
        if self.misfit(x) <= self.radius:
            return xp.maximum(x, -self._offset)
        steps = tau / largest(tau)

        def falling(multiplier: float) -> tuple[float, float]:
            u, fall = nearest_mean(y, z, multiplier * steps)
            return divergence(y, u), inner(quotient(u - y, u), fall)

        # The start is the root for high and equal counts.
        level, distance = inner(y, y) / total(y), norm(z - y)
        reach = distance * math.sqrt(level / (2 * self.radius))
        start = max(reach - level, reach / 10)
        multiplier = _root(falling, self.radius, start, epsilon(x))
        return nearest_mean(y, z, multiplier * steps)[0] - self._offset

    def conjugate(self, p: Array) -> float:
        # The least over m >= max(p, 0) of m (radius - sum y log(1 - p / m)) - <p, y + b>.
        xp, y, least = namespace(p), self._counts, max(largest(p), 0.0)
        size = largest(abs(p))
        if not size:
            return 0.0

        def logarithms(excess: float) -> tuple[Array, Array]:
            """Return z / y - 1 and log(z / y) at the maximizer z for m = least + excess."""
            room = (least - p) + excess
            rise = p / room
            close = xp.log1p(xp.maximum(rise, -0.5))
            return rise, xp.where(rise > -0.5, close, xp.log((least + excess) / room))

        def falling(excess: float) -> tuple[float, float]:
            rise, logs = logarithms(excess)
            return inner(y, rise - logs), inner(y * rise, rise) * excess / (least + excess)

        start = math.sqrt(inner(y * (p / size), p / size) / (2 * self.radius)) * size
        excess = _root(falling, self.radius, start or size, epsilon(p))
        multiplier = least + excess
        growth = inner(y, logarithms(excess)[1] - p / multiplier)
        return multiplier * (self.radius + growth) - total(p * self._background)


def _root(
    falling: Callable[[float], tuple[float, float]], level: float, start: float, rounding: float
) -> float:
    """Return the t > 0 at which a falling f is ``level``, or a negligible t if it is always below.

    ``falling`` returns f(t) and -t f'(t). Newton's method is applied to 1 / sqrt(f), which is
    nearly linear for a divergence; a step that leaves the bracket is replaced by bisection.
    """
    t, low, high, stride = start, 0.0, math.inf, 10.0
    for _ in range(100):
        value, slope = falling(t)
        low, high = (t, high) if value > level else (low, t)
        change = math.inf
        if 0 < slope < math.inf and 0 < value < math.inf:
            change = 2 * value * (math.sqrt(value / level) - 1) / slope
        if abs(change) <= math.sqrt(rounding) / 10:
            return t * (1 + change)
        if high - low <= 4 * rounding * low or high <= start * rounding**2:
            break
        if low < t * (1 + change) < high and change < 1e6:
            t *= 1 + change
        elif low and high < math.inf:
            t = math.sqrt(low) * math.sqrt(high)
        else:
            t, stride = t * stride if low else t / stride, min(10 * stride, 1e4)
    return t


def _whole(x: Array) -> NDArray:
    """Return all of an array as NumPy's, so that the radius does not depend on how it is split."""
    return x.layout.distributed(x).asarray().reshape(x.layout.shape) if is_split(x) else to_host(x)
