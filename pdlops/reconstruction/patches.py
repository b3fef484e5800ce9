"""Patches of a signal, image or volume, and the groups of those that look alike."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._runtime.threads import run_together, thread_count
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


def in_parts(count: int) -> list[tuple[int, int]]:
    """Split a range into a part for each thread."""
    edges = np.linspace(0, count, min(thread_count(), count) + 1).astype(int).tolist()
    return list(pairwise(edges))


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

    def groups(self, x: NDArray) -> NDArray:
        """Return a row for each reference patch: the first cells of those nearest to it."""
        from pdlops.reconstruction import kernels  # loads numba

        pairs = list(zip(self._sizes, self.grid.tolist(), strict=True))
        references = _combinations([np.union1d(range(0, n, s.stride), n - 1) for s, n in pairs])
        reaches = [min(s.reach, n - 1) for s, n in pairs]
        shifts = _combinations([np.arange(-reach, reach + 1) for reach in reaches])
        shifts = shifts[np.argsort((shifts**2).sum(axis=1), kind="stable")]
        size = min(_GROUP, math.prod(reach + 1 for reach in reaches))
        strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(len(pairs))])
        values = (x - x.mean()).astype(np.complex64 if np.iscomplexobj(x) else np.float32).ravel()
        groups = np.empty((len(references), size), np.int64)
        calls = [
            (values, self.cells, references[a:b], shifts, self.grid, strides, groups[a:b])
            for a, b in in_parts(len(groups))
        ]
        run_together(kernels.match, calls)
        return groups


def _combinations(lines: list[NDArray]) -> NDArray:
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
