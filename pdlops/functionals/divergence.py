"""The penalty for Poisson counts, which only solvers make."""

import math

from pdlops._arrays import Array, epsilon, how_many, inner, namespace, quotient, total
from pdlops.functionals.base import Functional


class Divergence(Functional):
    """``factor`` times the left side of `KLBall`, as a function of the residual K x - y."""

    real_only = True
    separable = True

    def __init__(self, counts: Array, background: float | Array, factor: float) -> None:
        self._counts, self._offset, self._factor = counts, counts + background, factor

    def __call__(self, x: Array) -> float:
        return self._factor * divergence(self._counts, x + self._offset)

    def project(self, x: Array) -> Array:
        # Where something was counted the mean must stay above zero, also after rounding.
        xp, least = namespace(x), -self._offset
        return xp.maximum(x, xp.where(self._counts > 0, (1 - 4 * epsilon(x)) * least, least))

    def prox(self, x: Array, tau: float | Array) -> Array:
        return nearest_mean(self._counts, x + self._offset, self._factor * tau)[0] - self._offset

    def conjugate(self, p: Array) -> float:
        xp, seen, share = namespace(p), self._counts > 0, p / self._factor
        if how_many((share > 1) | (seen & (share == 1))):
            return math.inf
        logarithms = xp.log1p(-xp.where(seen, share, 0.0))
        return -self._factor * inner(self._counts, logarithms) - inner(p, self._offset)


def divergence(counts: Array, z: Array) -> float:
    """Return the Kullback-Leibler divergence of the mean z from the counts."""
    xp, seen = namespace(z), counts > 0
    if how_many((z < 0) | (seen & (z == 0))):
        return math.inf
    ratio = xp.where(seen, z, 1.0) / xp.where(seen, counts, 1.0)
    return total(xp.where(seen, counts * (ratio - 1 - xp.log(ratio)), z))


def nearest_mean(counts: Array, z: Array, weight: float | Array) -> tuple[Array, Array]:
    """Return the prox u of ``weight`` times the divergence, and -du / dlog(weight)."""
    xp = namespace(z)
    shifted, product = z - weight, weight * counts
    root = xp.sqrt(shifted * shifted + 4 * product)
    large = (abs(shifted) + root) / 2
    # The positive root of u^2 - shifted u - product, in the form without cancellation.
    u = xp.where(shifted >= 0, large, quotient(product, large))
    return u, quotient(weight * (u - counts), root)
