"""The loops of `divergence.py`, for large NumPy arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdlops._runtime.jit import at, kernel

_sum = kernel(fastmath={"contract", "nsz", "reassoc"}, _nrt=False)
_TINY = float(np.finfo(float).tiny)
# For a ratio within this factor of 1, these terms of (artanh(s) - s) / s^3 leave only rounding.
_NEAR = 3.0
_TERMS = 1 / (2 * np.arange(22.0)[::-1] + 3)


@_sum
def deviance(y: NDArray, ratio: NDArray) -> float:
    """Return the sum of y (r - 1 - log r).

    Most r are near 1. There log r = 2 artanh(s), with s = (r - 1) / (r + 1), gives a series that
    has no cancellation and, unlike the logarithm, can be vectorised.
    """
    total, far = 0.0, 0
    for i in range(y.size):
        r = np.float64(ratio[i])
        s, series = (r - 1) / (r + 1), 0.0
        for k in range(len(_TERMS)):
            series = series * (s * s) + _TERMS[k]
        term, is_near = y[i] * s * (r - 1 - 2 * s * s * series), (r > 1 / _NEAR) & (r < _NEAR)
        total += term if is_near else 0.0
        far += not is_near
    for i in range(y.size if far else 0):
        r = np.float64(ratio[i])
        if not 1 / _NEAR < r < _NEAR:
            total += y[i] * (r - 1 - math.log(r))
    return total


# Not among the sums, where reordering could bring the cancellation back.
@kernel(_nrt=False)
def _shrunk(y: float, z: float, weight: float) -> tuple[float, float]:
    shifted, product = z - weight, 4 * weight * y
    root = math.sqrt(shifted * shifted + product + _TINY)
    mean = max(shifted, 0.0) + product / (2 * (root + abs(shifted)))
    return mean, weight * (mean - y) / root


@_sum
def shrink(y: NDArray, z: NDArray, weight: Any, mean: NDArray, fall: NDArray) -> float:
    """Fill in the arrays of `Counts.shrunk`, and return the fall of the divergence."""
    total = 0.0
    for i in range(y.size):
        u, slope = _shrunk(np.float64(y[i]), np.float64(z[i]), np.float64(at(weight, i)))
        mean[i], fall[i] = u, slope
        total += slope * (u - y[i]) / u if y[i] else slope
    return total
