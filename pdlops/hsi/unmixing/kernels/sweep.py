"""Passes over a scene that solve each pixel's quadratic problem given its neighbours.

``u`` and ``linear`` are (rows + 2, cols + 2, padded classes), zero on the border and at invalid
pixels, where ``degree`` is -1; elsewhere it counts the valid neighbours. The objective is
``sum_i (u_i.H u_i / 2 - linear_i.u_i) + coupling / 2 ||grad u||^2``.
"""

import numpy as np

from pdlops._runtime.jit import kernel
from pdlops.hsi.unmixing.kernels.lanes import full, item, load, maximum, positive, store, total
from pdlops.hsi.unmixing.kernels.pixel import GRADIENT, POINT, WIDTH, minimise

RED, BLACK, CERTIFY = range(3)

Array = np.ndarray


@kernel(_nrt=False)
def visit(
    schedule: Array,
    u: Array,
    linear: Array,
    degree: Array,
    hessian: Array,
    coupling: float,
    sum_to_one: bool,
    metrics: Array,
    gaps: Array,
    work: Array,
    members: Array,
    tables: Array,
    built: Array,
) -> None:
    """Carry out the (row, task) pairs of ``schedule`` in order.

    RED and BLACK move the pixels of that colour on a chessboard, each to the minimum of the
    objective's linearisation plus the quadratic ``metrics[degree]``. CERTIFY moves nothing, and
    writes to ``gaps[row]`` how far those minima lie below the present values.
    """
    n, m = hessian.shape
    pitch = u.shape[1] * m
    for entry in range(len(schedule)):
        row, task = schedule[entry, 0], schedule[entry, 1]
        certify, gap = task == CERTIFY, 0.0
        col, hop = (0, 1) if certify else (((row + task) & 1) - 1, 2)
        while col + hop < u.shape[1] - 1:
            col += hop
            neighbours = np.intp(degree[row, col])
            if neighbours < 0:
                continue
            at, face, level = row * pitch + col * m, 0, full(0.0, WIDTH)
            for j in range(0, m, WIDTH):
                x = load(u, at + j, WIDTH)
                around = load(u, at + j - m, WIDTH) + load(u, at + j + m, WIDTH)
                around = around + (load(u, at + j - pitch, WIDTH) + load(u, at + j + pitch, WIDTH))
                gradient = coupling * (float(neighbours) * x - around) - load(linear, at + j, WIDTH)
                for c in range(n):
                    gradient = gradient + item(u, at + c) * load(hessian, c * m + j, WIDTH)
                store(work, GRADIENT * m + j, gradient)
                level = level + gradient * x
                face |= positive(x) << (j & 31)
            # A constant in the gradient changes nothing on the simplex, but would cost digits.
            offset = total(level) if sum_to_one else 0.0
            for j in range(0, m, WIDTH):
                store(work, GRADIENT * m + j, load(work, GRADIENT * m + j, WIDTH) - offset)

            # Nearly always the pixel stays on its face, and one tabulated product solves it.
            which = 0 if certify else neighbours
            slot = which << (n & 31) | face
            if built.size and built[slot]:
                table, violated, descent = slot * (n + 1) * m, 0, full(0.0, WIDTH)
                for j in range(0, m, WIDTH):
                    step = full(0.0, WIDTH)
                    for c in range(n):
                        column = load(tables, table + c * m + j, WIDTH)
                        step = step + item(work, GRADIENT * m + c) * column
                    x, free = load(u, at + j, WIDTH) + step, load(tables, table + n * m + j, WIDTH)
                    violated |= positive(0.0 - x)
                    store(work, POINT * m + j, x * free)
                    descent = descent - step * free * load(work, GRADIENT * m + j, WIDTH)
                if not violated:
                    if certify:
                        gap += 0.5 * abs(total(descent))
                    else:
                        _accept(u, at, work, sum_to_one)
                    continue

            for j in range(0, m, WIDTH):
                store(work, POINT * m + j, load(u, at + j, WIDTH))
                store(work, work.size - m + j, load(work, GRADIENT * m + j, WIDTH))
            solved = minimise(metrics, which, sum_to_one, work, members, tables, built)
            if not certify:
                _accept(u, at, work, sum_to_one)
            elif solved:
                gap += _descent(u, at, hessian, work)
            else:
                gap = np.inf
        if certify:
            gaps[row] = gap


@kernel(_nrt=False, forceinline=True)
def _accept(u: Array, at: int, work: Array, sum_to_one: bool) -> None:
    """Move the pixel to POINT, whose sum rounding shifts where the endmembers are alike."""
    m, mass = work.shape[1], full(0.0, WIDTH)
    for j in range(0, m, WIDTH):
        mass = mass + load(work, POINT * m + j, WIDTH)
    scale = 1 / total(mass) if sum_to_one and total(mass) > 0 else 1.0
    for j in range(0, m, WIDTH):
        store(u, at + j, scale * load(work, POINT * m + j, WIDTH))


@kernel(_nrt=False)
def _descent(u: Array, at: int, hessian: Array, work: Array) -> float:
    """How much the move to POINT gains; the last row of ``work`` is the gradient before it."""
    n, m = hessian.shape
    change = full(0.0, WIDTH)
    for j in range(0, m, WIDTH):
        slope = load(work, work.size - m + j, WIDTH)
        for c in range(n):
            half_step = 0.5 * (item(work, POINT * m + c) - item(u, at + c))
            slope = slope + half_step * load(hessian, c * m + j, WIDTH)
        step = load(work, POINT * m + j, WIDTH) - load(u, at + j, WIDTH)
        change = change + slope * step
    return abs(total(change))


@kernel(_nrt=False)
def measure(
    first: int, last: int, u: Array, degree: Array, factor: Array, coords: Array, sums: Array
) -> None:
    """Write each row's ``||R u - b||^2`` and ``||grad u||^2``; ``factor`` is R^T, padded."""
    n, m = factor.shape
    pitch = u.shape[1] * m
    for row in range(first, last):
        misfit, roughness = 0.0, full(0.0, WIDTH)
        for col in range(1, u.shape[1] - 1):
            if degree[row, col] < 0:
                continue
            at, pixel = row * pitch + col * m, ((row - 1) * coords.shape[1] + col - 1) * n
            has_right, has_below = degree[row, col + 1] >= 0, degree[row + 1, col] >= 0
            square = 0.0
            for j in range(0, m, WIDTH):
                x, fitted = load(u, at + j, WIDTH), full(0.0, WIDTH)
                right = (load(u, at + j + m, WIDTH) - x) * np.float64(has_right)
                below = (load(u, at + j + pitch, WIDTH) - x) * np.float64(has_below)
                roughness = roughness + (right * right + below * below)
                for c in range(j, n):
                    fitted = fitted + item(u, at + c) * load(factor, c * m + j, WIDTH)
                store(sums, row * sums.shape[1] + 2, fitted)
                for k in range(min(WIDTH, n - j)):
                    square += (sums[row, 2 + k] - item(coords, pixel + j + k)) ** 2
            misfit += square
        sums[row, 0], sums[row, 1] = misfit, total(roughness)


@kernel(_nrt=False)
def reduce_regions(labels: Array, values: Array, sums: Array, least: Array) -> None:
    """Gather the sum and the minimum of ``values`` over each labelled region."""
    m = values.shape[2]
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            for j in range(0, m, WIDTH):
                at = labels[row, col] * m + j
                x = load(values, (row * labels.shape[1] + col) * m + j, WIDTH)
                store(sums, at, load(sums, at, WIDTH) + x)
                store(least, at, 0.0 - maximum(0.0 - x, 0.0 - load(least, at, WIDTH)))


@kernel(_nrt=False)
def shift(labels: Array, values: Array, offsets: Array) -> None:
    """Add to ``values`` the offset of each pixel's region."""
    m = values.shape[2]
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            for j in range(0, m, WIDTH):
                at = (row * labels.shape[1] + col) * m + j
                offset = load(offsets, labels[row, col] * m + j, WIDTH)
                store(values, at, load(values, at, WIDTH) + offset)
