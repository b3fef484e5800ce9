"""One fused pass over memory for each step of the entropic iteration.

Arrays are (rows + 2, classes, padded columns), with a spare row above and below. Sixteen
neighbouring pixels go through the whole step together while their values are in the first-level
cache. ``inside`` is 1 at valid pixels and 0 elsewhere, with a spare column on either side too.
"""

import math

import numpy as np

from pdlops._runtime.jit import kernel
from pdlops.hsi.unmixing.kernels.lanes import (
    claim,
    exp2,
    full,
    item,
    load,
    maximum,
    prefetch,
    store,
    total,
)

WIDTH = 16
BATCH_PIXELS = 2048  # the most that a thread claims at once
SPACING = 16  # of counters, so that they share no cache line
LEAST_ABUNDANCE = 1e-15
LOG2_E = 1 / math.log(2)

Array = np.ndarray


@kernel(_nrt=False)
def step_rows(
    first: int,
    last: int,
    old: Array,
    new: Array,
    dual: Array,
    data: Array,
    sums: Array,
    inside: Array,
    factor: Array,
    steps: tuple[float, float, float, float],
    work: Array,
    squares: Array,
) -> None:
    """Step rows ``first:last``, and leave each row's squared dual norm in ``squares``.

    The true dual is ``shrink * dual``: Morozov's shrinkage needs the norm over the whole scene, so
    it is applied on the next visit. ``sums`` (empty, or two arrays like ``old``) gathers the
    primal and dual iterates. ``new`` may be ``old`` if alpha is zero.
    """
    tau, sigma, alpha, shrink = steps
    _, n, stride = old.shape
    row_size, pitch = n * stride, inside.shape[1]
    dual_rate, smooth_rate = -tau * LOG2_E * shrink, tau * LOG2_E * alpha
    for row in range(first, last):
        square = full(0.0, WIDTH)
        for col in range(0, stride, WIDTH):
            base, here = row * row_size + col, row * pitch + col + 1
            ahead = row * row_size + row_size + col * n
            valid = load(inside, here, WIDTH)

            # The exponent -tau (E^T v + G'(u)), in base 2, and its largest value.
            top = full(-np.inf, WIDTH)
            for c in range(n):
                exponent = full(0.0, WIDTH)
                for k in range(c + 1):
                    exponent = exponent + item(factor, k * n + c) * load(
                        dual, base + k * stride, WIDTH
                    )
                exponent = exponent * dual_rate
                if alpha != 0.0:
                    at = base + c * stride
                    u = load(old, at, WIDTH)
                    laplacian = (load(old, at - 1, WIDTH) - u) * load(inside, here - 1, WIDTH)
                    laplacian = laplacian + (load(old, at + 1, WIDTH) - u) * load(
                        inside, here + 1, WIDTH
                    )
                    laplacian = laplacian + (load(old, at - row_size, WIDTH) - u) * load(
                        inside, here - pitch, WIDTH
                    )
                    laplacian = laplacian + (load(old, at + row_size, WIDTH) - u) * load(
                        inside, here + pitch, WIDTH
                    )
                    exponent = exponent + laplacian * smooth_rate
                store(work, c * WIDTH, exponent)
                top = maximum(top, exponent)

            mass = full(0.0, WIDTH)
            for c in range(n):
                # The next row arrives from memory while this one's exponentials are computed.
                for line in (ahead + c * WIDTH, ahead + c * WIDTH + 8):
                    prefetch(dual, line)
                    prefetch(data, line)
                    prefetch(new, line)
                    prefetch(old, line + row_size)
                # Below 2**-64 the product is under LEAST_ABUNDANCE anyway.
                growth = exp2(maximum(load(work, c * WIDTH, WIDTH) - top, -64.0))
                weight = maximum(load(old, base + c * stride, WIDTH) * growth, LEAST_ABUNDANCE)
                store(work, c * WIDTH, weight)
                mass = mass + weight

            share = 1.0 / mass
            for c in range(n):
                at = base + c * stride
                u = load(work, c * WIDTH, WIDTH) * share
                store(work, c * WIDTH, u + u - load(old, at, WIDTH))
                store(new, at, u)
                if sums.size:
                    store(sums, at, load(sums, at, WIDTH) + u)
                    at_dual = old.size + at
                    store(
                        sums, at_dual, load(sums, at_dual, WIDTH) + shrink * load(dual, at, WIDTH)
                    )

            rate = valid * sigma
            for k in range(n):
                at = base + k * stride
                fitted = full(0.0, WIDTH)
                for c in range(k, n):
                    fitted = fitted + item(factor, k * n + c) * load(work, c * WIDTH, WIDTH)
                z = shrink * load(dual, at, WIDTH) + rate * (fitted - load(data, at, WIDTH))
                store(dual, at, z)
                square = square + z * z
        squares[row] = total(square)


@kernel(_nrt=False)
def step_strips(
    thread: int,
    work: Array,
    edges: Array,
    next_rows: Array,
    old: Array,
    new: Array,
    dual: Array,
    data: Array,
    sums: Array,
    inside: Array,
    factor: Array,
    steps: tuple[float, float, float, float],
    squares: Array,
) -> None:
    """One thread's share of ``step_rows`` on the strips of rows between ``edges``.

    ``next_rows[strip, 0]`` is the first row that no thread has claimed. A thread that is done with
    its own strip helps with the others, so a slow or busy core holds nobody up.
    """
    strips = len(edges) - 1
    batch = max(1, min(BATCH_PIXELS // old.shape[2], (edges[1] - edges[0]) // 16))
    for turn in range(strips):
        strip = (thread + turn) % strips
        first = claim(next_rows, strip * SPACING, batch)
        while first < edges[strip + 1]:
            last = min(first + batch, edges[strip + 1])
            step_rows(first, last, old, new, dual, data, sums, inside, factor, steps, work, squares)
            first = claim(next_rows, strip * SPACING, batch)
