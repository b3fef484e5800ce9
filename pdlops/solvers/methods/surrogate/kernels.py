"""The loops of the method; `sweeps.py` and `splittings.py` give their meaning.

The taps of a stencil come as tuples, whose length is part of their type, so the compiler unrolls
them and vectorises the loop around them. Indices are unsigned, which spares the test for negative
ones. Constants take the arrays' type, or they would turn single precision into double.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdlops._runtime.jit import at, kernel

# Entries that a half step takes at a time: enough to hide the start of a loop, and few enough for
# all the half steps in flight to stay in the cache.
CHUNK = 2048

# Without numba's reference counts, which would cost more than a short loop. A sum must show a NaN,
# by which a run finds out that it has failed. What Python never calls compiles sooner unwrapped.
_FAST = {"contract", "reassoc", "arcp", "nsz"}
_sum = kernel(fastmath=_FAST, _nrt=False, no_cfunc_wrapper=True)
_loop = kernel(fastmath=_FAST | {"nnan"}, _nrt=False, no_cfunc_wrapper=True)
_part = kernel(
    fastmath=_FAST | {"nnan"}, _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True
)


@_part
def _tapped(total: Any, source: NDArray, places: Any, weights: Any, index: Any) -> Any:
    for tap in range(len(places)):
        total += weights[tap] * source[places[tap] + index]
    return total


@_part
def _least(own: Any, j: Any, stiffness: Any, pull: Any) -> Any:
    """Return the x that minimizes the separable term plus stiffness x^2 / 2 - pull x."""
    weight, curvature, kink, lower, upper = own
    pull += at(curvature, j) * at(kink, j)
    stiffness += at(curvature, j)
    x = max(at(kink, j), (pull - at(weight, j)) / stiffness)
    x = min(x, (pull + at(weight, j)) / stiffness)
    return min(max(x, at(lower, j)), at(upper, j))


@_part
def _descend(arrays: Any, column: Any, primal: Any, step: NDArray, start: int, stop: int) -> None:
    """Take the primal half step on some entries of one channel."""
    x, ahead, dual, (pace, _) = arrays[0], arrays[1], arrays[2], arrays[6]
    (first, places, weights), (target, coupling, own) = column, primal
    overshoot = step[2]
    for i in range(np.uint64(start), np.uint64(stop)):
        j = first + i
        old, tie, inertia = x[j], at(coupling, j), step[0] * at(pace, i)
        slope = _tapped(-inertia * old - tie * target[j], dual, places, weights, i)
        new = _least(own, j, inertia + tie, -slope)
        ahead[j] = new + (new - old)
        x[j] = new + overshoot * (new - old)


@_part
def _ascend(
    arrays: Any, members: Any, group: Any, step: Any, start: int, stop: int, room: NDArray
) -> None:
    """Take the dual half step on some entries of one group."""
    _, ahead, dual, offset, exists, emphasis, (_, pace) = arrays
    low, high, radius, softness = group
    sigma, overshoot, real = step[1], step[2], dual.dtype.type
    first, count, scale = np.uint64(start), np.uint64(stop - start), room[-1]
    for i in range(count):
        scale[i] = np.finfo(dual.dtype).tiny
    for k in range(low, high):
        (row, places, weights), moved = members[k], room[k]
        for i in range(count):
            j = row + first + i
            slope = _tapped(offset[j], ahead, places, weights, first + i)
            value = dual[j] + sigma * at(pace, first + i) * slope
            value = value if exists[j] else real(0)
            moved[i] = value
            scale[i] += value * value
    row = members[low][0]
    for i in range(count):
        damping = real(1) / (real(1) + sigma * at(pace, first + i) * softness)
        scale[i] = min(damping, radius * at(emphasis, row + first + i) / math.sqrt(scale[i]))
    for k in range(low, high):
        row, moved = members[k][0], room[k]
        for i in range(count):
            j, new = row + first + i, scale[i] * moved[i]
            dual[j] = new + overshoot * (new - dual[j])


@_loop
def sweep(
    arrays: Any, tables: Any, primal: Any, steps: NDArray, spans: NDArray, lag: int, room: NDArray
) -> None:
    """Take half step h on the entries ``spans[h]``, each ``lag`` entries behind the one before.

    So the arrays pass through the cache once, however many steps there are.
    """
    (columns, members, groups), halves = tables, len(spans)
    for front in range(spans[0, 0], spans[-1, 1] + 2 * lag * halves, CHUNK):
        for half in range(halves):
            start = max(front - half * lag, spans[half, 0])
            stop = min(front - half * lag + CHUNK, spans[half, 1])
            if start < stop and half % 2 == 0:
                for column in columns:
                    _descend(arrays, column, primal, steps[half // 2], start, stop)
            elif start < stop:
                for group in groups:
                    _ascend(arrays, members, group, steps[half // 2], start, stop, room)


@_loop
def ascend(arrays: Any, tables: Any, step: NDArray, points: int, room: NDArray) -> None:
    """Take a dual half step alone."""
    _, members, groups = tables
    for start in range(0, points, CHUNK):
        for group in groups:
            _ascend(arrays, members, group, step, start, min(start + CHUNK, points), room)


@_loop
def gather(dual: NDArray, columns: Any, points: int, slope: NDArray) -> None:
    """Set ``slope`` to the adjoint of the differences at their duals."""
    for first, places, weights in columns:
        for i in range(np.uint64(points)):
            slope[first + i] = _tapped(slope.dtype.type(0), dual, places, weights, i)


@_loop
def nearest(target: NDArray, coupling: Any, own: Any, x: NDArray) -> None:
    """Set x to the prox of the separable term at the target."""
    for j in range(x.size):
        x[j] = _least(own, j, at(coupling, j), at(coupling, j) * target[j])


@_sum
def value_and_gap(arrays: Any, tables: Any, points: int, room: NDArray) -> tuple[float, float]:
    """Return the sum of h(z), and that of h(z) + h*(p) - <p, z>, over all groups."""
    (x, _, dual, offset, exists, emphasis, _), (_, members, groups) = arrays, tables
    real, squares, pairings = dual.dtype.type, room[0], room[-1]
    value = gap = 0.0
    for low, high, radius, softness in groups:
        half_softness, corner = real(softness / 2), radius * softness
        half_curvature = real(0.5 / softness) if softness else real(0)
        for start in range(0, points, CHUNK):
            first, count = np.uint64(start), np.uint64(min(CHUNK, points - start))
            for i in range(count):
                squares[i] = pairings[i] = 0
            for k in range(low, high):
                row, places, weights = members[k]
                for i in range(count):
                    j = row + first + i
                    z = _tapped(offset[j], x, places, weights, first + i)
                    z = z if exists[j] else real(0)
                    squares[i] += z * z
                    pairings[i] += dual[j] * (z - half_softness * dual[j])
            values = gaps = real(0)
            row = members[low][0]
            for i in range(count):
                length = math.sqrt(squares[i])
                rounded = min(length, corner)
                cost = radius * at(emphasis, row + first + i) * max(length - corner, real(0))
                cost += half_curvature * rounded * rounded
                values += cost
                gaps += cost - pairings[i]
            value, gap = value + values, gap + gaps
    return value, gap


@_sum
def data_step(
    c: NDArray, pull: NDArray, surrogate: Any, coupling: Any, multiplier: Any, move: NDArray
) -> tuple[float, float]:
    """Set ``move`` to the m that minimizes multiplier q(c + m) / 2 + <pull, m> + coupling m^2 / 2.

    Return q(c + m) - q(0), and the rate at which that falls with the multiplier.
    """
    (slope, symbol), one = surrogate, c.dtype.type(1)
    rise = fall = c.dtype.type(0)
    for i in range(c.size):
        give = one / (at(coupling, i) + multiplier * symbol[i])
        move[i] = -give * (pull[i] + multiplier * (slope[i] + symbol[i] * c[i]))
        u = c[i] + move[i]
        gradient = slope[i] + symbol[i] * u
        rise += u * (slope[i] + gradient)
        fall += gradient * gradient * give
    return float(rise), 2 * float(fall)


@_sum
def rise(c: NDArray, slope: NDArray, symbol: Any) -> float:
    """Return q(c) - q(0)."""
    total = 0.0
    for i in range(c.size):
        total += c[i] * (slope[i] + slope[i] + at(symbol, i) * c[i])
    return total
