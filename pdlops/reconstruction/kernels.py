"""The compiled loops of the patch prior. All take flat arrays, and so serve any number of axes.

A patch is known by the flat index of its first cell, and ``cells`` holds the offsets of its cells
from there. Each call writes to its own part of the result, so threads change no digit.
"""

import numpy as np
from numpy.typing import NDArray

from pdlops._runtime.jit import kernel

# Entries that are worked on together, so that they stay in the processor's cache.
_POSITIONS, _ENTRIES = 32, 2048


@kernel(fastmath={"reassoc", "contract"})
def compare(x: NDArray, cells: NDArray, firsts: NDArray, shifts: NDArray, out: NDArray) -> None:
    """Add to ``out[g, s]`` the squared distance of the patches ``firsts[g]`` and ``shifts[s]`` on.

    It must be infinite where the latter does not exist. ``cells`` is unsigned.
    """
    own = np.empty(len(cells), x.dtype)
    for g in range(len(firsts)):
        for a in range(len(cells)):
            own[a] = x[np.uint64(firsts[g]) + cells[a]]
        for s in range(len(shifts)):
            if out[g, s] < np.inf:
                other, distance = np.uint64(firsts[g] + shifts[s]), np.float32(0)
                for a in range(len(cells)):
                    difference = x[other + cells[a]] - own[a]
                    distance += (difference * np.conj(difference)).real
                out[g, s] += distance


@kernel(fastmath=True)
def assemble(
    precisions: NDArray,
    starts: NDArray,
    owners: NDArray,
    used: NDArray,
    shares: NDArray,
    first: int,
    rows: NDArray,
    planes: NDArray,
    bands: NDArray,
) -> None:
    """Add to ``bands`` the precisions of each ``used`` position's groups, times its share.

    The groups of position p are ``owners[starts[p]:starts[p + 1]]``. Column ``first + k`` of the
    precisions is the entry of row ``p + rows[k]`` in the band ``planes[k]``.
    """
    sums = np.empty((_POSITIONS, len(rows)), precisions.dtype)
    for begin in range(0, len(used), _POSITIONS):
        places = used[begin : begin + _POSITIONS]
        for j, p in enumerate(places):
            total, share = sums[j], shares[p]
            for k in range(len(rows)):
                total[k] = 0
            for owner in owners[starts[p] : starts[p + 1]]:
                own = precisions[owner, first : first + len(rows)]
                for k in range(len(rows)):
                    total[k] += share * own[k]
        for k in range(len(rows)):
            band = bands[planes[k], rows[k] :]
            for j in range(len(places)):
                band[np.uint64(places[j])] += sums[j, k]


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
