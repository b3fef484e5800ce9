"""Compiled parts of the restarted step. `dispatch` decides when they run.

Rows are sliced before each inner loop, which lets it count from zero and vectorise.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pdlops._runtime.jit import kernel

_CHUNK = 512


@kernel(fastmath={"contract"})
def combine(a: float, x: NDArray, b: float, y: NDArray, c: float, z: NDArray, out: NDArray) -> None:
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i] + c * z[i]


@kernel(fastmath={"contract"})
def combine_into_first(a: float, x: NDArray, b: float, y: NDArray, c: float, z: NDArray) -> None:
    for i in range(x.size):
        x[i] = a * x[i] + b * y[i] + c * z[i]


@kernel(fastmath={"reassoc", "contract"})
def squared_distance(a: NDArray, b: NDArray) -> float:
    result = 0.0
    for i in range(a.size):
        result += np.float64(a[i] - b[i]) ** 2
    return result


@kernel(fastmath={"contract"})
def ascend_groups(v: NDArray, z: NDArray, sigma: float, radius: float) -> None:
    """Replace each column of z by the projection of v + sigma z onto a ball."""
    members, groups = v.shape
    factors = np.empty(_CHUNK)
    for start in range(0, groups, _CHUNK):
        chunk = slice(start, min(start + _CHUNK, groups))
        factors[:] = 0
        for k in range(members):
            dual, target = v[k, chunk], z[k, chunk]
            for i in range(target.size):
                moved = dual[i] + sigma * target[i]
                target[i] = moved
                factors[i] += moved * moved
        for i in range(_CHUNK):
            factors[i] = radius / math.sqrt(max(factors[i], radius * radius))
        for k in range(members):
            target = z[k, chunk]
            for i in range(target.size):
                target[i] *= factors[i]


@kernel
def differences(x: NDArray, stride: int, out: NDArray) -> None:
    """Along each row, subtract each entry from the one ``stride`` on; zero where there is none."""
    for row in range(len(x)):
        here, ahead, target = x[row], x[row, stride:], out[row]
        for i in range(ahead.size):
            target[i] = ahead[i] - here[i]
        target[ahead.size :] = 0


@kernel(fastmath={"reassoc", "contract"})
def squared_differences(x: NDArray, stride: int) -> float:
    """Return the sum of the squares of what `differences` gives."""
    result = 0.0
    for row in range(len(x)):
        here, ahead = x[row], x[row, stride:]
        for i in range(ahead.size):
            result += np.float64(ahead[i] - here[i]) ** 2
    return result


@kernel
def add_adjoint_differences(y: NDArray, stride: int, out: NDArray) -> None:
    """Add the adjoint of `differences` to ``out``."""
    for row in range(len(y)):
        source, here, ahead = y[row], out[row], out[row, stride:]
        for i in range(ahead.size):
            here[i] -= source[i]
        for i in range(ahead.size):
            ahead[i] += source[i]
