"""Poisson counts, and the penalty on them, which only solvers make."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdlops._arrays import (
    Array,
    clipped,
    epsilon,
    how_many,
    inner,
    like,
    namespace,
    quotient,
    type_of,
)
from pdlops.functionals.base import Functional


class Shrunk(NamedTuple):
    """A prox of the divergence, and how it changes with the logarithm of its weight."""

    mean: Array
    divergence: float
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
        return self._divergence(mean, self._ratio(mean))

    def _ratio(self, mean: Array) -> Array:
        ratio = mean * self._inverse
        if self._dark is not None:
            ratio += self._dark
        return ratio

    def _divergence(self, mean: Array, ratio: Array) -> float:
        terms = ratio - 1
        with np.errstate(divide="ignore"):  # a count of mean zero is infinitely unlikely
            terms -= namespace(ratio).log(ratio)
        unseen = 0.0 if self._dark is None else inner(self._dark, mean)
        return inner(self.values, terms) + unseen

    def nearest_mean(self, z: Array, weight: float | Array) -> tuple[Array, Array]:
        """Return the prox u of ``weight`` times `divergence`, and the root in its formula.

        u is the positive solution of u^2 - (z - weight) u - weight y = 0. The solvers spend much of
        their time here, hence the work in place.
        """
        shifted, product = z - weight, (4 * weight) * self.values
        root = shifted * shifted
        root += product
        if self._dark is not None:
            root += float(np.finfo(type_of(z)).tiny)
        root = namespace(z).sqrt(root)
        # Twice u is max(2 shifted, 0) + product / (root + |shifted|), which has no cancellation.
        size = abs(shifted)
        shifted += size
        size += root
        product /= size
        product += shifted
        product *= 0.5
        return product, root

    def shrunk(self, z: Array, weight: float | Array) -> Shrunk:
        """Return `nearest_mean`, with what a search for the weight needs."""
        mean, root = self.nearest_mean(z, weight)
        fall = mean - self.values
        fall /= root
        fall *= weight
        ratio = self._ratio(mean)
        slope = ratio - 1
        with np.errstate(divide="ignore"):
            slope /= ratio
        if self._dark is not None:
            slope += self._dark
        return Shrunk(mean, self._divergence(mean, ratio), fall, inner(slope, fall))


class Divergence(Functional):
    """``factor`` times the left side of `KLBall`, as a function of the residual K x - y."""

    real_only = True
    separable = True

    def __init__(self, counts: Counts, factor: float) -> None:
        self._counts, self._factor = counts, factor / counts.gain

    def __call__(self, x: Array) -> float:
        mean = x + self._counts.offset
        return math.inf if how_many(mean < 0) else self._factor * self._counts.divergence(mean)

    def project(self, x: Array) -> Array:
        # Where something was counted the mean must stay above zero, also after rounding.
        xp, least = namespace(x), -self._counts.offset
        return xp.maximum(x, xp.where(self._counts.values > 0, (1 - 4 * epsilon(x)) * least, least))

    def prox(self, x: Array, tau: float | Array) -> Array:
        offset = self._counts.offset
        return self._counts.nearest_mean(x + offset, self._factor * tau)[0] - offset

    def conjugate(self, p: Array) -> float:
        xp, values, share = namespace(p), self._counts.values, p / self._factor
        seen = values > 0
        if how_many((share > 1) | (seen & (share == 1))):
            return math.inf
        logarithms = xp.log1p(-xp.where(seen, share, 0.0))
        return -self._factor * inner(values, logarithms) - inner(p, self._counts.offset)
