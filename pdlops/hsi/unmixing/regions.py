"""Maps that are constant on each connected region of valid pixels, which no prior penalises."""

from functools import cached_property

import numpy as np

from pdlops.hsi.unmixing import sweep_kernel
from pdlops.hsi.unmixing.grid import Grid


class Regions:
    """The regions of a grid. In arrays with a row per region, row 0 is for the invalid pixels."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def best_constants(self) -> np.ndarray:
        """The constant that fits each region best."""
        constants = np.zeros_like(self._mean_linear)
        constants[1:, 0] = self._grid.sum_to_one
        for _ in range(2):
            constants = self._grid.fit_list(constants, self._mean_linear)
        return constants

    def misfit(self, constants: np.ndarray) -> float:
        """The misfit that `fill` would give, in the grid's units."""
        scene = self._grid.scene
        fitted = constants[:, : self._grid.n] @ scene.factor.T
        rows = zip(self._labels[1:-1, 1:-1], scene.coords, strict=True)
        return (
            float(np.sum([np.square(fitted[row] - b).sum() for row, b in rows])) / self._grid.unit
        )

    def fill(self, constants: np.ndarray) -> None:
        """Set u to a constant in each region."""
        self._grid.u[:] = 0.0
        sweep_kernel.shift(self._labels, self._grid.u, constants)

    def shift(self) -> None:
        """Add to u the best constant in each region, which sweeps are slowest to find.

        It changes no difference between neighbours, so only the misfit decides.
        """
        grid = self._grid
        means, least = self._pooled(grid.u)
        linear = self._mean_linear + (least - means)[:, : grid.n] @ grid.hessian
        sweep_kernel.shift(self._labels, grid.u, grid.fit_list(least, linear) - least)

    @cached_property
    def _labels(self) -> np.ndarray:
        from scipy import ndimage

        return np.asarray(ndimage.label(self._grid.degree >= 0, output=np.int32)[0])

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self._labels.ravel())[:, None]

    @cached_property
    def _mean_linear(self) -> np.ndarray:
        return self._pooled(self._grid.linear)[0]

    def _pooled(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = np.zeros((len(self._sizes), values.shape[2]))
        least = np.full_like(sums, np.inf)
        sweep_kernel.pool(self._labels, values, sums, least)
        return sums / self._sizes, least
