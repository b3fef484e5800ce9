"""Maps that are constant on each connected region of valid pixels, which no prior penalises."""

from functools import cached_property

import numpy as np

from pdlops._arrays.ranks import Ranks
from pdlops.hsi.unmixing.grid import Grid
from pdlops.hsi.unmixing.kernels import sweep


class Regions:
    """The regions of a grid. In arrays with a row per region, row 0 is for the invalid pixels."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def best_constants(self) -> np.ndarray:
        """The constant that fits each region best."""
        constants = np.zeros_like(self._mean_linear)
        constants[1:, 0] = self._grid.sum_to_one
        for _ in range(self._grid.refinements):
            constants = self._grid.fit_list(constants, self._mean_linear)
        return constants

    def misfit(self, constants: np.ndarray) -> float:
        """The misfit that `fill` would give, in the grid's units."""
        scene = self._grid.scene
        fitted = constants[:, : self._grid.n] @ scene.factor.T
        rows = zip(self._labels[1:-1, 1:-1], scene.coords, strict=True)
        squares = np.array([np.square(fitted[row] - b).sum() for row, b in rows])
        return scene.total(squares) / self._grid.unit

    def fill(self, constants: np.ndarray) -> None:
        """Set u to a constant in each region."""
        self._grid.u[:] = 0.0
        sweep.shift(self._labels, self._grid.u, constants)

    def shift(self) -> None:
        """Add to u the best constant in each region, which sweeps are slowest to find.

        It changes no difference between neighbours, so only the misfit decides.
        """
        grid = self._grid
        means, least = self._mean_and_least(grid.u)
        linear = self._mean_linear + (least - means)[:, : grid.n] @ grid.hessian
        sweep.shift(self._labels, grid.u, grid.fit_list(least, linear) - least)

    @cached_property
    def _labels(self) -> np.ndarray:
        from scipy import ndimage

        labels, count = ndimage.label(self._grid.degree >= 0, output=np.int32)
        return _joined(labels, count, self._grid.ranks) if self._grid.ranks.size > 1 else labels

    @cached_property
    def _sizes(self) -> np.ndarray:
        ranks = self._grid.ranks
        count = int(ranks.max(self._labels.max())) + 1
        sizes = ranks.sum(np.bincount(self._labels[1:-1].ravel(), minlength=count))
        return sizes[:, None]

    @cached_property
    def _mean_linear(self) -> np.ndarray:
        return self._mean_and_least(self._grid.linear)[0]

    def _mean_and_least(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = np.zeros((len(self._sizes), values.shape[2]))
        least = np.full_like(sums, np.inf)
        sweep.reduce_regions(self._labels[1:-1], values[1:-1], sums, least)
        ranks = self._grid.ranks
        return ranks.sum(sums) / self._sizes, -ranks.max(-least)


def _joined(labels: np.ndarray, count: int, ranks: Ranks) -> np.ndarray:
    """Number the regions alike on all ranks, merging those that share a pixel at a boundary."""
    from scipy.sparse import coo_array, csgraph

    counts = ranks.each(count)
    labels = np.where(labels > 0, labels + sum(counts[: ranks.rank]), 0)
    # Both spare rows count: a piece of either may touch none of this rank's own pixels.
    mirrored = labels.copy()
    ranks.fill_borders(mirrored)
    links = np.unique([labels[[0, -1]].ravel(), mirrored[[0, -1]].ravel()], axis=1)
    ends = np.concatenate(ranks.each(links), axis=1)
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(sum(counts) + 1,) * 2)
    # Components are numbered in the order of their first members, so the invalid pixels stay 0.
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int32)[labels]
