"""Patches of a signal, image or volume, and the groups of those that look alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._runtime.threads import one_blas_thread, run_together, thread_count
from pdlops.reconstruction.shapes import channel_axis, spatial_axes


class Sizes(NamedTuple):
    """Along each axis: of a patch, between two references, and of the search to either side."""

    side: int
    stride: int
    reach: int


# By the number of axes. Channels multiply the cells of a patch, whose cube a group costs.
_SIZES = {1: Sizes(16, 4, 200), 2: Sizes(5, 4, 10), 3: Sizes(3, 3, 3)}
_WITH_CHANNELS = {1: Sizes(8, 4, 200), 2: Sizes(4, 3, 10), 3: Sizes(2, 2, 3)}
_GROUP = 48
# This much for each shift is added to a squared distance, so that of equal patches the near win.
_TIE = 1e-6
_GROUPS_AT_ONCE = 128


def in_parts(count: int) -> list[tuple[int, int]]:
    """Split a range into a part for each thread."""
    edges = np.linspace(0, count, min(thread_count(), count) + 1).astype(int).tolist()
    return list(pairwise(edges))


def in_batches(work: Callable[[slice], None], count: int, pause: Callable[[], None]) -> None:
    """Share so many groups among the threads, which take a few at a time and `pause` between."""

    def run(first: int, last: int) -> None:
        for begin in range(first, last, _GROUPS_AT_ONCE):
            pause()
            work(slice(begin, min(begin + _GROUPS_AT_ONCE, last)))

    with one_blas_thread():
        run_together(run, in_parts(count))


@dataclass(frozen=True)
class Patches:
    """The patches of arrays of one shape. Each spans all channels."""

    shape: tuple[int, ...]

    @cached_property
    def _sizes(self) -> list[Sizes]:
        axes = spatial_axes(self.shape)
        usual = (_SIZES if channel_axis(self.shape) is None else _WITH_CHANNELS)[len(axes)]
        sides = [min(usual.side, (size + 1) // 2) for size in self.shape]
        return [
            Sizes(side, min(usual.stride, side), usual.reach) if axis in axes else Sizes(size, 1, 0)
            for axis, (side, size) in enumerate(zip(sides, self.shape, strict=True))
        ]

    @cached_property
    def sides(self) -> tuple[int, ...]:
        return tuple(each.side for each in self._sizes)

    @cached_property
    def grid(self) -> NDArray:
        """The number of positions along each axis."""
        return np.subtract(self.shape, self.sides) + 1

    @cached_property
    def cells(self) -> NDArray:
        """The flat offset of each cell of a patch from its first."""
        return np.ravel_multi_index(tuple(np.indices(self.sides)), self.shape).ravel()

    @cached_property
    def means(self) -> NDArray:
        """The matrix that replaces each cell of a patch by the mean of its channel."""
        axis = channel_axis(self.shape)
        channels = 0 * self.cells if axis is None else np.indices(self.sides)[axis].ravel()
        is_same = channels[:, None] == channels
        return is_same / is_same.sum(axis=1)

    def coverage(self) -> NDArray:
        """Return a weight for the patch at each flat index, or zero where none begins.

        One at an edge stands in for those that would reach beyond it.
        """
        weights = np.ones(self.shape, np.float32)
        for axis, (count, side) in enumerate(zip(self.grid, self.sides, strict=True)):
            line = 1.0 * (np.arange(self.shape[axis]) < count)
            line[[0, count - 1]] = (side + 1) / 2
            np.moveaxis(weights, axis, -1)[...] *= line
        return weights.ravel()

    def groups(self, x: NDArray, pause: Callable[[], None]) -> NDArray:
        """Return a row for each reference patch: its own first cell, then those of the nearest.

        x is in units of its error. ``pause`` is called often, and may raise to end the work.
        """
        from pdlops.reconstruction import kernels  # loads numba

        pairs = list(zip(self._sizes, self.grid.tolist(), strict=True))
        references = _combinations([np.union1d(range(0, n, s.stride), n - 1) for s, n in pairs])
        reaches = [min(s.reach, n - 1) for s, n in pairs]
        shifts = _combinations([np.arange(-reach, reach + 1) for reach in reaches])
        shifts = shifts[np.argsort((shifts**2).sum(axis=1), kind="stable")]
        strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(len(pairs))])
        firsts, steps, cells = references @ strides, shifts @ strides, self.cells.astype(np.uint64)
        # For each axis, whether each shift leads from each position to another.
        reached = (
            np.arange(n)[:, None] + line for n, line in zip(self.grid, shifts.T, strict=True)
        )
        exists = [(each >= 0) & (each < len(each)) for each in reached]
        ties = np.float32(_TIE) * np.arange(len(shifts), dtype=np.float32)
        values = (x - x.mean()).astype(np.complex64 if np.iscomplexobj(x) else np.float32).ravel()
        size = min(_GROUP, math.prod(reach + 1 for reach in reaches))
        groups = np.empty((len(references), size), np.int64)

        def match(some: slice) -> None:
            tables = zip(exists, references[some].T, strict=True)
            is_inside = np.logical_and.reduce([table[places] for table, places in tables])
            distances = np.where(is_inside, ties, np.inf)
            kernels.compare(values, cells, firsts[some], steps, distances)
            nearest = np.sort(np.argpartition(distances, size - 1)[:, :size])
            groups[some] = firsts[some, None] + steps[nearest]

        in_batches(match, len(groups), pause)
        return groups


def _combinations(lines: list[NDArray]) -> NDArray:
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
