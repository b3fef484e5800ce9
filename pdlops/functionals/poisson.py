"""The constraint for Poisson counts."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdlops._arrays import (
    Array,
    epsilon,
    how_many,
    inner,
    is_split,
    largest,
    namespace,
    norm,
    to_host,
    total,
)
from pdlops._arrays.real import flat
from pdlops._input import checks
from pdlops.functionals.balls import Ball
from pdlops.functionals.base import Functional, relative
from pdlops.functionals.divergence import SAMPLE, Counts, Shrunk, sample
from pdlops.functionals.expected_divergence import camera_divergence, expected_divergence
from pdlops.functionals.pieces import Piece, every

# Read noise takes no sample further below zero than this many deviations.
_DEEPEST_READING = 8.0
# The search for a multiplier ends with a step this small, which leaves an error of its square.
_ROOT_TOL = 1e-5
# On an array this many times larger than a sample it starts from the sample's root, a rough one.
_LEAST_STRIDE, _SAMPLE_TOL = 5, 0.1


class KLBall(Ball):
    r"""The Kullback-Leibler constraint for Poisson counts y; a fidelity only.

    With :math:`z = K x + b` it reads :math:`\sum_i z_i - y_i + y_i \log(y_i / z_i) \le` ``radius``.

    For a camera with gain g and read noise s, the same holds with :math:`y / g + (s / g)^2`, which
    is nearly Poisson, in place of y, and likewise for z.

    Parameters
    ----------
    radius : float, optional
        By default the divergence that the true z is expected to have. A bright sample adds about
        1/2 to it and a dark one nothing; the levels are estimated from y. That smooths too much,
        and ``solve(..., delta="tuned")`` chooses a better one.
    background : float or array
        Known mean background :math:`b` of the light, in the units of y.
    gain : float
        The units of y for each photon.
    read_noise : float or array
        The standard deviation of the read-out, in the units of y. Subtract the camera's bias from y
        first, and keep the negative values.

    References
    ----------
    Bertero, Boccacci, Talenti, Zanella and Zanni, "A discrepancy principle for Poisson data",
    Inverse Problems 26, 2010. Snyder, Hammoud and White, "Image recovery from data acquired with a
    charge-coupled-device camera", JOSA A 10, 1993.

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

    _counts: Counts

    def __init__(
        self,
        radius: float | None = None,
        *,
        background: ArrayLike = 0.0,
        gain: float = 1.0,
        read_noise: ArrayLike = 0.0,
    ) -> None:
        self._given = None if radius is None else checks.number(radius, "radius", positive=True)
        if self._given is not None:
            self.radius = self._given
        self.background = checks.numbers(background, "background")
        self.gain = checks.number(gain, "gain", positive=True)
        self.read_noise = checks.numbers(read_noise, "read_noise")

    def bind(self, like: Array) -> Functional:
        read_noise = checks.parameter(self.read_noise, like, "read_noise")
        if largest(-like - _DEEPEST_READING * read_noise) > 0 or largest(like) <= 0:
            raise ValueError(
                f"KLBall is a fidelity for counts, but y lies in [{-largest(-like):g}, "
                f"{largest(like):g}]. Pass raw counts, a known offset as background=, and for a "
                "camera's frame less its bias, its gain= and read_noise=."
            )
        background = checks.parameter(self.background, like, "background")
        return self._fitted(Counts(like, background, self.gain, read_noise**2 / self.gain), None)

    def _on_samples(self, valid: Array) -> Functional:
        counts = self._counts
        background, pedestal = counts.background * valid, counts.pedestal * valid
        return self._fitted(replace(counts, background=background, pedestal=pedestal), valid)

    def _chose_radius(self) -> bool:
        return self._given is None

    def _poisson(self) -> Counts:
        return self._counts

    def _needs_signal(self) -> Array:
        counts = self._counts
        return (counts.values > 0) & (0 * counts.y + counts.background + counts.pedestal == 0)

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        piece = every("counts", like, 1.0, flat(self._counts.offset)[:, None])
        yield replace(piece, parameter=(flat(self._counts.values), self.radius * self.gain))

    def _fitted(self, counts: Counts, valid: Array) -> Functional:
        bound = copy.copy(self)
        bound._counts = counts
        if self._given is None:
            y = _whole(counts.values) / self.gain
            counted = y >= 0 if valid is None else _whole(valid) > 0
            if largest(counts.pedestal):
                photons, pedestal = _whole(counts.y), _whole(0 * counts.y + counts.pedestal)
                bound.radius = camera_divergence(photons / self.gain, pedestal / self.gain, counted)
            else:
                bound.radius = expected_divergence(y, counted)
        return bound

    def misfit(self, r: Array) -> float:
        return self._counts.divergence(self._counts.mean(r)) / self.gain

    def _violation(self, x: Array, scale: float) -> float:
        mean, negative = x + self._counts.offset, 0.0
        if how_many(mean < 0):
            negative = relative(norm(mean - abs(mean)) / 2, norm(self._counts.values))
        return max(super()._violation(x, scale), negative)

    def prox(self, x: Array, tau: float | Array) -> Array:
        counts, level = self._counts, self.radius * self.gain
        z, steps = x + counts.offset, tau / largest(tau)
        start = _sampled_weight(counts, z, steps, level)
        if start is None:
            if self.misfit(x) <= self.radius:
                return namespace(x).maximum(x, -counts.offset)
            start = _first_weight(counts, z, level)
        return _projected(counts, z, steps, level, start, _ROOT_TOL)[1] - counts.offset

    def conjugate(self, p: Array) -> float:
        # The least over m >= max(p, 0) of m (level - sum y log(1 - p / m)) - <p, offset>.
        counts, least = self._counts, max(largest(p), 0.0)
        size, level = max(least, largest(-p)), self.radius * self.gain
        if not size:
            return 0.0

        y, below = counts.values, least - p

        def falling(excess: float) -> tuple[float, float]:
            multiplier, room = least + excess, below + excess
            rise = p / room  # the maximizer is y (1 + rise)
            return counts.deviance(multiplier / room), inner(y * rise, rise) * excess / multiplier

        unit = p / size
        start = math.sqrt(inner(y * unit, unit) / (2 * level)) * size
        start = max(start - least, start / 10) or size
        tried, change = _root(falling, level, start, epsilon(p), _ROOT_TOL)
        excess = tried * (1 + change)
        multiplier = least + excess
        growth = counts.deviance((below + excess) / multiplier)
        return multiplier * (level + growth) - inner(p, counts.extra)


def _projected(
    counts: Counts, z: Array, steps: float | Array, level: float, start: float, tol: float
) -> tuple[float, Array]:
    """Return the weight at which the prox has this divergence, and that prox."""
    latest: list[Shrunk] = []

    def falling(weight: float) -> tuple[float, float]:
        latest[:] = [counts.shrunk(z, weight * steps)]
        return counts.divergence(latest[0].mean), latest[0].divergence_fall

    weight, change = _root(falling, level, start, epsilon(z), tol)
    return weight * (1 + change), latest[0].mean - change * latest[0].mean_fall


def _first_weight(counts: Counts, z: Array, level: float) -> float:
    """Return the weight that would be right for high and equal counts."""
    y = counts.values
    typical = inner(y, y) / total(y)
    reach = norm(z - y) * math.sqrt(typical / (2 * level))
    return max(reach - typical, reach / 10)


def _sampled_weight(counts: Counts, z: Array, steps: float | Array, level: float) -> float | None:
    """Return the weight for a sample of a large array; None if that may lie in the ball."""
    if type(z) is not np.ndarray or z.size < _LEAST_STRIDE * SAMPLE:
        return None
    few, point = counts.sampled, sample(z)
    level *= point.size / z.size
    if not few.values.any() or few.divergence(np.maximum(point, 0)) < 2 * level:
        return None
    steps = steps if isinstance(steps, float) else sample(np.broadcast_to(steps, z.shape))
    return _projected(few, point, steps, level, _first_weight(few, point, level), _SAMPLE_TOL)[0]


def _root(
    falling: Callable[[float], tuple[float, float]],
    level: float,
    start: float,
    rounding: float,
    tol: float,
) -> tuple[float, float]:
    """Find the t > 0 at which a falling f is ``level``, or a negligible t if it is always below.

    Return the last t tried, and the relative change, within ``tol``, that leads on to the root.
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
        is_near = max(abs(change), abs(value / level - 1) / 2) <= tol
        if is_near or abs(change) <= math.sqrt(rounding) / 10:
            return t, change
        if high - low <= 4 * rounding * low or high <= start * rounding**2:
            break
        if low < t * (1 + change) < high and change < 1e6:
            t *= 1 + change
        elif low and high < math.inf:
            t = math.sqrt(low) * math.sqrt(high)
        else:
            t, stride = t * stride if low else t / stride, min(10 * stride, 1e4)
    return t, 0.0


def _whole(x: Array) -> NDArray:
    """Return all of an array as NumPy's, so that the radius does not depend on how it is split."""
    return x.layout.distributed(x).asarray().reshape(x.layout.shape) if is_split(x) else to_host(x)
