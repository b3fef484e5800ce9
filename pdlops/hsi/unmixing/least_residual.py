"""The least residual that any abundances reach, and how well it is known.

Its square is proved to within 1e-7 of itself, or where the fit is nearly exact, the residual to
within 3e-7 of the size of the data.
"""

import math

import numpy as np

from pdlops.hsi.unmixing.certificate import EPSILON
from pdlops.hsi.unmixing.grid import Grid

# The squared residual is certified to this share of itself. Where the fit is nearly exact, it is
# the residual that is certified, to this share of the data: about single precision.
_TOL, _RESOLUTION = 1e-7, 3e-7


class LeastResidual:
    """The per-pixel fit that stands in a grid. Misfits and gaps are in the grid's units."""

    def __init__(self, grid: Grid) -> None:
        scene, self._unit = grid.scene, grid.unit
        self.outside = scene.total(scene.outside)
        self.cube_norm = math.sqrt(self.outside + scene.total(np.vdot(scene.coords, scene.coords)))
        self.spread = min(self.cube_norm, self.residual(grid.conditioning.data_norm**2))
        """The size of the data, less any offset that they share with endmembers that sum to one."""
        self.misfit = grid.measure()[0]
        self.value = self.residual(self.misfit)

    def residual(self, misfit: float) -> float:
        """``||E u - y||`` for abundances with this misfit."""
        return math.sqrt(self.outside + misfit * self._unit)

    @property
    def is_rounding(self) -> bool:
        """Whether the endmembers explain the cube exactly, but for rounding."""
        return self.value <= 1e-10 * self.spread + self._last_digits

    def gap(self, grid: Grid) -> float:
        """A bound on how far half the misfit is above its minimum, while the grid is unchanged."""
        return min(grid.true_gap(grid.gap(grid.linear, 0.0), 0.0), self.misfit / 2)

    def relative_gap(self, gap: float) -> tuple[float, bool]:
        """That bound as a share of the objective, and whether it certifies the fit."""
        least = (_RESOLUTION * self.spread + self._last_digits) ** 2 / _TOL
        share = 2 * gap * self._unit / max(self.value**2, least) if gap else 0.0
        return share, share <= _TOL

    def excludes(self, delta: float, gap: float) -> bool:
        """Whether it is certain that no abundances come within delta."""
        return self._widened(delta) < self.residual(self.misfit - 2 * gap)

    def is_within(self, delta: float) -> bool:
        """Whether the per-pixel fit does, but for rounding."""
        return self.value <= self._widened(delta) + 1e-11 * self.spread

    @property
    def _last_digits(self) -> float:
        return 32 * EPSILON * self.cube_norm

    def _widened(self, delta: float) -> float:
        # The floor is printed to ten digits, and may be passed back.
        return delta * (1 + 1e-9) + self._last_digits
