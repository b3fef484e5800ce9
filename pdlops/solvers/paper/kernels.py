"""The compiled Condat-Vu step, on flat real arrays. `dispatch` decides when it runs."""

import math

from numpy.typing import NDArray

from pdlops._runtime.jit import kernel

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract"}

Prox = tuple[float, float, float, float]
"""Soft threshold, factor, lower bound and upper bound, applied in that order."""


@kernel(fastmath={"contract"})
def descend(x: NDArray, x_sum: NDArray, Ktv: NDArray, tau: float, prox: Prox) -> None:
    """Take the primal step in place."""
    threshold, factor, lower, upper = prox
    for i in range(x.size):
        z = x[i] - tau * Ktv[i]
        z = factor * (z - min(max(z, -threshold), threshold))
        z = lower if z < lower else z
        z = upper if z > upper else z
        x[i] = z
        x_sum[i] += z


@kernel(fastmath=_REORDER)
def ascend(
    v: NDArray,
    v_sum: NDArray,
    residual: NDArray,
    residual_sum: NDArray,
    image: NDArray,
    y: NDArray,
    sigma: float,
    radius: float,
) -> tuple[float, float]:
    """Take the dual step in place, given K x; return the norms of the residual and of its sum."""
    length = now = summed = 0.0
    for i in range(v.size):
        new = image[i] - y[i]
        z, running = v[i] + sigma * (2 * new - residual[i]), residual_sum[i] + new
        v[i], residual[i], residual_sum[i] = z, new, running
        length += z * z
        now += new * new
        summed += running * running
    length = math.sqrt(length)
    shrink = 0.0 if length <= sigma * radius else 1 - sigma * radius / length
    for i in range(v.size):
        v[i] *= shrink
        v_sum[i] += v[i]
    return math.sqrt(now), math.sqrt(summed)


@kernel(fastmath=_REORDER)
def _dots(rows: NDArray, vector: NDArray, out: NDArray) -> None:
    """Set out = rows @ vector, four rows at a time so that each load of the vector serves four."""
    count, width = rows.shape
    for i in range(0, count - 3, 4):
        a = b = c = d = rows.dtype.type(0)
        for j in range(width):
            a += rows[i, j] * vector[j]
            b += rows[i + 1, j] * vector[j]
            c += rows[i + 2, j] * vector[j]
            d += rows[i + 3, j] * vector[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d
    for i in range(count - count % 4, count):
        a = rows.dtype.type(0)
        for j in range(width):
            a += rows[i, j] * vector[j]
        out[i] = a


@kernel(fastmath={"contract"})
def _mix(rows: NDArray, weights: NDArray, used: NDArray, out: NDArray) -> None:
    """Set out = weights @ rows, skipping the zero weights that make up most of a sparse x."""
    count = 0
    for i in range(weights.size):
        used[count] = i
        count += weights[i] != 0
    out[:] = 0
    for k in range(0, count - 3, 4):
        p, q, r, s = used[k], used[k + 1], used[k + 2], used[k + 3]
        a, b, c, d = weights[p], weights[q], weights[r], weights[s]
        for j in range(out.size):
            out[j] += a * rows[p, j] + b * rows[q, j] + c * rows[r, j] + d * rows[s, j]
    for k in range(count - count % 4, count):
        p = used[k]
        a = weights[p]
        for j in range(out.size):
            out[j] += a * rows[p, j]


@kernel
def run_dense(
    columns: NDArray,
    y: NDArray,
    state: tuple[NDArray, ...],
    tau: float,
    prox: Prox,
    sigma: float,
    radius: float,
    used: NDArray,
    norms: NDArray,
) -> int:
    """Take a step per row of ``norms`` with the matrix ``columns.T``; return their number."""
    x, x_sum, v, v_sum, residual, residual_sum = state
    Ktv, image = x.copy(), y.copy()
    for step in range(len(norms)):
        _dots(columns, v, Ktv)
        descend(x, x_sum, Ktv, tau, prox)
        _mix(columns, x, used, image)
        now, summed = ascend(v, v_sum, residual, residual_sum, image, y, sigma, radius)
        norms[step, 0], norms[step, 1] = now, summed
        if not math.isfinite(now):
            return step + 1
    return len(norms)
