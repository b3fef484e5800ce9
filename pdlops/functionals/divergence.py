"""Poisson counts, and the penalty on them, which only solvers make."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import (
    Array,
    clipped,
    epsilon,
    how_many,
    inner,
    like,
    namespace,
    quotient,
    sampling_stride,
    type_of,
)
from pdlops.functionals.base import Functional

# On fewer samples, NumPy's calls take no longer than its loops.
_WORTH_COMPILING = 2048
SAMPLE = 3000


def sample(values: NDArray) -> NDArray:
    """Return about `SAMPLE` entries."""
    return values.reshape(-1)[:: sampling_stride(values.size, SAMPLE)].copy()


class Shrunk(NamedTuple):
    """A prox of the divergence, and how it changes with the logarithm of its weight."""

    mean: Array
    mean_fall: Array
    divergence_fall: float


@dataclass(frozen=True, eq=False)
class Counts:
    """Data for which (y + pedestal) / gain is Poisson, with all arrays in the units of y.

    Its mean is (K x + background + pedestal) / gain.
    """

    y: Array
    background: float | Array = 0.0
    gain: float = 1.0
    pedestal: float | Array = 0.0
    """The counts whose variance stands in for that of the read-out."""

    @cached_property
    def values(self) -> Array:
        """The data as the divergence sees them."""
        return clipped(self.y + self.pedestal, 0.0, math.inf)

    @cached_property
    def offset(self) -> Array:
        """What turns the residual K x - y into the mean of `values`."""
        return self.y + self.background + self.pedestal

    @cached_property
    def extra(self) -> Array:
        """`offset` less `values`, without the cancellation."""
        return (self.y + self.pedestal - self.values) + self.background

    @cached_property
    def sampled(self) -> "Counts":
        """A `sample` of `values`."""
        return Counts(sample(self.values))

    @cached_property
    def _dark(self) -> Array | None:
        """One at the samples without a count, if there are any."""
        return like(self.values == 0, self.values) if how_many(self.values == 0) else None

    @cached_property
    def _inverse(self) -> Array:
        return quotient(1 + 0 * self.values, self.values)

    def mean(self, residual: Array) -> Array:
        """Return the nearest mean that is not negative."""
        return clipped(residual + self.offset, 0.0, math.inf)

    def divergence(self, mean: Array) -> float:
        """Return the Kullback-Leibler divergence from a mean that is not negative, times gain."""
        ratio = mean * self._inverse
        if self._dark is None:
            return self.deviance(ratio)
        return self.deviance(ratio + self._dark) + inner(self._dark, mean)

    def deviance(self, ratio: Array) -> float:
        """Return the sum of `values` times ratio - 1 - log(ratio)."""
        if self._suits_kernels(ratio):
            from pdlops.functionals import divergence_kernels

            return divergence_kernels.deviance(self.values.ravel(), ratio.ravel())
        with np.errstate(divide="ignore"):  # a count of mean zero is infinitely unlikely
            return inner(self.values, ratio - 1 - namespace(ratio).log(ratio))

    def shrunk(self, z: Array, weight: float | Array) -> Shrunk:
        """Return the prox of ``weight`` times `divergence`.

        That is the positive u with u^2 - (z - weight) u - weight y = 0.
        """
        y, xp = self.values, namespace(z)
        if self._suits_kernels(z):
            from pdlops.functionals import divergence_kernels

            mean, fall = np.empty(z.size, z.dtype), np.empty(z.size, z.dtype)
            if not isinstance(weight, float):
                weight = np.broadcast_to(weight, z.shape).flatten()
            rate = divergence_kernels.shrink(y.ravel(), z.ravel(), weight, mean, fall)
            return Shrunk(mean.reshape(z.shape), fall.reshape(z.shape), rate)
        shifted, product = z - weight, 4 * weight * y
        root = xp.sqrt(shifted**2 + product + float(np.finfo(type_of(z)).tiny))
        # In this form it has no cancellation.
        mean = clipped(shifted, 0.0, math.inf) + product / (2 * (root + abs(shifted)))
        fall = weight * (mean - y) / root
        return Shrunk(mean, fall, inner(fall, 1 - quotient(y, mean)))

    def _suits_kernels(self, x: Array) -> bool:
        is_numpy = type(x) is type(self.values) is np.ndarray
        return is_numpy and x.size >= _WORTH_COMPILING and x.shape == self.values.shape


class Divergence(Functional):
    """``factor`` times the left side of `KLBall`, as a function of the residual K x - y."""

    real_only = True
    separable = True

    def __init__(self, counts: Counts, factor: float) -> None:
        self._counts, self._factor = counts, factor / counts.gain

    def __call__(self, x: Array) -> float:
        mean = x + self._counts.offset
        return math.inf if how_many(mean < 0) else self._factor * self._counts.divergence(mean)

    def grad(self, x: Array) -> Array:
        return self._factor * (1 - quotient(self._counts.values, x + self._counts.offset))

    def _poisson(self) -> Counts:
        return self._counts

    def project(self, x: Array) -> Array:
        # Where something was counted the mean must stay above zero, also after rounding.
        xp, least = namespace(x), -self._counts.offset
        return xp.maximum(x, xp.where(self._counts.values > 0, (1 - 4 * epsilon(x)) * least, least))

    def prox(self, x: Array, tau: float | Array) -> Array:
        offset = self._counts.offset
        return self._counts.shrunk(x + offset, self._factor * tau).mean - offset

    def conjugate(self, p: Array) -> float:
        xp, values, share = namespace(p), self._counts.values, p / self._factor
        seen = values > 0
        if how_many((share > 1) | (seen & (share == 1))):
            return math.inf
        logarithms = xp.log1p(-xp.where(seen, share, 0.0))
        return -self._factor * inner(values, logarithms) - inner(p, self._counts.offset)
