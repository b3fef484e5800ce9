"""The exact minimum of a quadratic over one pixel's simplex, or over its non-negative cone.

A primal active-set method. A *face* is the set of classes allowed to be nonzero. On a face, the
Newton step and the multipliers of the other classes are linear in the gradient, so for few classes
that linear map is tabulated the first time a face is met.

Vectors are padded with zeros to a multiple of ``WIDTH``. They are the first rows of ``work``, whose
other rows hold a Cholesky factor. ``metrics[which]`` is the positive definite quadratic term.
"""

import math

import numpy as np

from pdlops._runtime.jit import kernel
from pdlops.hsi.unmixing.kernels.lanes import full, item, load, maximum, store

WIDTH = 4
POINT, GRADIENT, STEP, FREE, UNIT, SOLUTION, CHOLESKY = range(7)
# Added to a metric whose diagonal is about one, so that dependent endmembers leave it regular.
RIDGE = 1e-14

Array = np.ndarray


@kernel(_nrt=False)
def _factorise(metrics: Array, which: int, sum_to_one: bool, work: Array, members: Array) -> int:
    """List the free classes and factorise the metric on their face; return the face's dimension.

    On the simplex the last of them is eliminated: it takes up what the others gain or lose.
    """
    count = 0
    for c in range(metrics.shape[1]):
        members[count] = c
        count += work[FREE, c] > 0
    size = count - sum_to_one
    last = members[size]
    for i in range(size):
        a = members[i]
        for j in range(i + 1):
            b = members[j]
            value = metrics[which, a, b]
            if sum_to_one:
                value -= metrics[which, a, last]
                value -= metrics[which, last, b] - metrics[which, last, last]
            for k in range(j):
                value -= work[CHOLESKY + i, k] * work[CHOLESKY + j, k]
            if j < i:
                work[CHOLESKY + i, j] = value * work[CHOLESKY + j, j]
            else:
                least = RIDGE * metrics[which, a, a]
                work[CHOLESKY + i, i] = 1 / math.sqrt(value if value > least else least)
    return size


@kernel(_nrt=False)
def _solve(
    metrics: Array,
    which: int,
    sum_to_one: bool,
    work: Array,
    members: Array,
    size: int,
    source: int,
) -> None:
    """For the gradient in row ``source``: STEP = the Newton step if free, else the multiplier."""
    n, m = metrics.shape[1:]
    last = members[size]
    level = work[source, last] if sum_to_one else 0.0
    for i in range(size):
        value = level - work[source, members[i]]
        for k in range(i):
            value -= work[CHOLESKY + i, k] * work[SOLUTION, k]
        work[SOLUTION, i] = value * work[CHOLESKY + i, i]
    balance = 0.0
    for i in range(size - 1, -1, -1):
        value = work[SOLUTION, i]
        for k in range(i + 1, size):
            value -= work[CHOLESKY + k, i] * work[SOLUTION, k]
        work[SOLUTION, i] = value * work[CHOLESKY + i, i]
        balance -= work[SOLUTION, i]
    if sum_to_one:
        work[SOLUTION, size] = balance
    for j in range(0, m, WIDTH):
        moved = load(work, source * m + j, WIDTH)
        for i in range(size + sum_to_one):
            column = load(metrics, (which * n + members[i]) * m + j, WIDTH)
            moved = moved + item(work, SOLUTION * m + i) * column
        store(work, STEP * m + j, moved)
    level = work[STEP, last] if sum_to_one else 0.0
    for c in range(n):
        work[STEP, c] -= level
    for i in range(size + sum_to_one):
        work[STEP, members[i]] = work[SOLUTION, i]


@kernel(_nrt=False)
def _tabulate(
    metrics: Array,
    which: int,
    sum_to_one: bool,
    work: Array,
    members: Array,
    tables: Array,
    slot: int,
) -> None:
    """Store the map from gradient to STEP, and under it the face's indicator."""
    n, m = metrics.shape[1:]
    size = _factorise(metrics, which, sum_to_one, work, members)
    for c in range(n):
        work[UNIT, c] = 1.0
        _solve(metrics, which, sum_to_one, work, members, size, np.intp(UNIT))
        work[UNIT, c] = 0.0
        for j in range(0, m, WIDTH):
            store(tables, (slot * (n + 1) + c) * m + j, load(work, STEP * m + j, WIDTH))
    for j in range(0, m, WIDTH):
        store(tables, (slot * (n + 1) + n) * m + j, load(work, FREE * m + j, WIDTH))


@kernel(_nrt=False)
def minimise(
    metrics: Array,
    which: int,
    sum_to_one: bool,
    work: Array,
    members: Array,
    tables: Array,
    built: Array,
) -> bool:
    """Move POINT to the minimum, keeping its sum on the simplex; return whether it got there.

    GRADIENT is the quadratic's at POINT, and is overwritten. ``built`` says which ``tables`` are
    filled; if it is empty, each face is factorised afresh.
    """
    n, m = metrics.shape[1:]
    count, face, entered = 0, 0, -1
    for c in range(n):
        free = work[POINT, c] > 0
        work[FREE, c] = free
        count += free
        face |= free << (c & 31)
    if sum_to_one and count == 0:
        return True
    for _ in range(20 * n + 20):
        if built.size:
            slot = which << n | face
            if not built[slot]:
                _tabulate(metrics, which, sum_to_one, work, members, tables, slot)
                built[slot] = True
            for j in range(0, m, WIDTH):
                step = full(0.0, WIDTH)
                for c in range(n):
                    column = load(tables, (slot * (n + 1) + c) * m + j, WIDTH)
                    step = step + item(work, GRADIENT * m + c) * column
                store(work, STEP * m + j, step)
        else:
            size = _factorise(metrics, which, sum_to_one, work, members)
            _solve(metrics, which, sum_to_one, work, members, size, np.intp(GRADIENT))

        # Either a free class reaches zero on the way, or the most negative multiplier enters.
        length, leaving, lowest, entering = 1.0, -1, 0.0, -1
        for c in range(n):
            x, z = item(work, POINT * m + c), item(work, STEP * m + c)
            if x + z < 0:
                if item(work, FREE * m + c) == 0:
                    if z < lowest:
                        lowest, entering = z, c
                elif x <= -z * length:
                    length, leaving = -x / z, c
        if leaving == entered and leaving >= 0:
            return True  # only rounding made its multiplier negative
        for j in range(0, m, WIDTH):
            step = length * load(work, STEP * m + j, WIDTH) * load(work, FREE * m + j, WIDTH)
            store(work, STEP * m + j, step)
            store(work, POINT * m + j, maximum(load(work, POINT * m + j, WIDTH) + step, 0.0))
        if leaving < 0 and entering < 0:
            return True
        for j in range(0, m, WIDTH):
            gradient = load(work, GRADIENT * m + j, WIDTH)
            for c in range(n):
                column = load(metrics, (which * n + c) * m + j, WIDTH)
                gradient = gradient + item(work, STEP * m + c) * column
            store(work, GRADIENT * m + j, gradient)
        if leaving >= 0:
            work[POINT, leaving] = work[FREE, leaving] = 0.0
            face, entered = face ^ 1 << (leaving & 31), -1
        else:
            work[FREE, entering] = 1.0
            face, entered = face ^ 1 << (entering & 31), entering
    return False
