"""The compiled loops of the patch prior. All take flat arrays, and so serve any number of axes.

A patch is known by the flat index of its first cell, and ``cells`` holds the offsets of its cells
from there. Each call writes to its own part of the result, so threads change no digit.
"""

import numpy as np
from numpy.typing import NDArray

from pdlops._runtime.jit import kernel

# Entries that are worked on together, so that they stay in the processor's cache.
_POSITIONS, _ENTRIES = 32, 2048


@kernel(fastmath=True)
def match(
    x: NDArray,
    cells: NDArray,
    references: NDArray,
    shifts: NDArray,
    grid: NDArray,
    strides: NDArray,
    groups: NDArray,
) -> None:
    """Fill each row of ``groups`` with the patches nearest to a reference, itself included.

    ``references`` and ``shifts`` hold coordinates on the ``grid`` of positions. Of equal distances
    the first shift wins.
    """
    size = groups.shape[1]
    places, distances = np.empty(len(shifts), np.int64), np.empty(len(shifts), np.float32)
    own, offsets = np.empty(len(cells), x.dtype), cells.astype(np.uint64)
    for g in range(len(references)):
        first = (references[g] * strides).sum()
        for a in range(len(cells)):
            own[a] = x[first + cells[a]]
        count = 0
        for s in range(len(shifts)):
            place, is_inside = 0, True
            for axis in range(len(grid)):
                index = references[g, axis] + shifts[s, axis]
                place += index * strides[axis]
                is_inside &= 0 <= index < grid[axis]
            if is_inside:
                distance = np.float32(0)
                for a in range(len(cells)):
                    difference = x[np.uint64(place) + offsets[a]] - own[a]
                    distance += (difference * np.conj(difference)).real
                places[count], distances[count] = place, distance
                count += 1
        limit = np.partition(distances[:count], size - 1)[size - 1]
        ties, found = size - (distances[:count] < limit).sum(), 0
        for s in range(count):
            if distances[s] < limit or (distances[s] == limit and ties > 0):
                ties -= distances[s] == limit
                groups[g, found] = places[s]
                found += 1


@kernel(fastmath=True)
def assemble(
    precisions: NDArray,
    starts: NDArray,
    owners: NDArray,
    shares: NDArray,
    first: int,
    rows: NDArray,
    planes: NDArray,
    bands: NDArray,
) -> None:
    """Add to ``bands`` the sum of the precisions of each position's groups, times its share.

    The groups of position p are ``owners[starts[p]:starts[p + 1]]``. Column ``first + k`` of the
    precisions is the entry of row ``p + rows[k]`` in the band ``planes[k]``.
    """
    sums = np.empty((_POSITIONS, len(rows)), precisions.dtype)
    used = np.flatnonzero(np.diff(starts))
    for begin in range(0, len(used), _POSITIONS):
        places = used[begin : begin + _POSITIONS].astype(np.uint64)
        for j, p in enumerate(places):
            total, share = sums[j], shares[p]
            total[:] = 0
            for owner in owners[starts[p] : starts[p + np.uint64(1)]]:
                own = precisions[owner, first : first + len(rows)]
                for k in range(len(rows)):
                    total[k] += share * own[k]
        for k in range(len(rows)):
            band = bands[planes[k], rows[k] :]
            for j in range(len(places)):
                band[places[j]] += sums[j, k]


@kernel(fastmath=True)
def multiply(
    bands: NDArray, offsets: NDArray, diagonal: NDArray, x: NDArray, out: NDArray, lo: int, hi: int
) -> None:
    """Write ``(Q x)[lo:hi]``, for the Hermitian Q with Q[i, i + offsets[k]] = bands[k, i]."""
    for begin in range(lo, hi, _ENTRIES):
        end = min(begin + _ENTRIES, hi)
        for i in range(begin, end):
            out[i] = diagonal[i] * x[i]
        for k, offset in enumerate(offsets):
            stop, start = min(end, len(x) - offset), max(begin, offset)
            target, band, source = out[begin:stop], bands[k, begin:], x[begin + offset :]
            for i in range(stop - begin):
                target[i] += band[i] * source[i]
            target, band, source = out[start:end], bands[k, start - offset :], x[start - offset :]
            for i in range(end - start):
                target[i] += np.conj(band[i]) * source[i]
