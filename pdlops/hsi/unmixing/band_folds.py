"""The weight of the prior with which some of the bands best predict the others.

The error of a real scene's model is smooth along the bands, so the risk estimate takes it for
signal. But it differs between parts of the spectrum, so maps that follow it in some bands predict
the others worse. Bands are held out in blocks, since a neighbour would give a single one away.

The blocks have 4 to 8 bands, and each of four folds holds out every fourth. The weight doubles
until the prediction is clearly worse, and the smoothest maps that keep 80 % of the best gain are
taken: the best prediction itself smooths too little, since held-out bands share some of their error
with the rest.
"""

import math
from typing import Any

import numpy as np

from pdlops.hsi.cube import Cube
from pdlops.hsi.unmixing.grid import Grid
from pdlops.hsi.unmixing.morozov import approach
from pdlops.hsi.unmixing.priors import PRIORS
from pdlops.hsi.unmixing.sampling import ROUGH_SWEEPS, ROUGH_TOL, sample
from pdlops.hsi.unmixing.scene import ReducedScene, factorized

_FOLDS = 4
# Longer blocks share less error with their neighbours, but may hide all that marks a material.
_SHORTEST_BLOCK, _LONGEST_BLOCK, _BLOCKS = 4, 8, 12
# In a grid's units: from no effect even on endmembers that are much alike, to constant maps.
_LEAST_WEIGHT, _GREATEST_WEIGHT, _RATIO = 1e-7, 1e3, 2.0
# The search ends once the error has risen past the allowed one by this share of itself.
_CLEAR_RISE = 1e-3
# Held-out bands still share some error with the rest, which rewards too little smoothing. So take
# the smoothest maps that give up no more than this share of the gain.
_GAIN_GIVEN_UP = 0.2


def least_bands(classes: int) -> int:
    """The bands that it takes to fill each fold, and leave enough to tell the endmembers apart."""
    return max(_FOLDS * _SHORTEST_BLOCK, math.ceil(1.5 * classes))


class BandFolds:
    """Cross-validation on a sample of the scene, whose rows are read from the cube again."""

    def __init__(self, cube: Cube, matrix: np.ndarray, scene: ReducedScene) -> None:
        bands = len(matrix)
        block = np.clip(bands // _BLOCKS, _SHORTEST_BLOCK, _LONGEST_BLOCK)
        held = [np.arange(bands) // block % _FOLDS == fold for fold in range(_FOLDS)]
        self._shares = [1 - mask.mean() for mask in held]
        # Where the endmembers are set to zero, a band adds only a constant to the misfit.
        parts = [factorized(matrix * mask[:, None]) for out in held for mask in (~out, out)]
        bases = np.hstack([basis for basis, _ in parts])

        def read(rows: slice, cols: slice) -> np.ndarray:
            strip = cube.rows(rows.start, rows.stop)
            return np.concatenate([values[:, cols] @ bases for _, values in strip.blocks()])

        self._ranks, self._scenes = scene.ranks, []
        self._outside = scene.total(scene.outside) / scene.total(scene.valid)
        if (found := sample(scene, read, bases.shape[1])) is not None:
            coords, valid = found
            for (basis, factor), own in zip(parts, np.split(coords, len(parts), 2), strict=True):
                own = np.ascontiguousarray(own)
                self._scenes.append(ReducedScene(basis, factor, own, np.zeros(valid.shape), valid))

    def best_weight(self, least: float, whole: Grid, prior: str, bar: Any = None) -> float:
        """Return ``least`` or a greater weight, in the units of the ``whole`` scene's grid."""
        weight = self._searched(least, whole, prior, bar) if self._scenes else least
        return self._ranks.first(weight)

    def _searched(self, least: float, whole: Grid, prior: str, bar: Any) -> float:
        folds = [
            _Fold(fitted, held, share * whole.unit, whole.sum_to_one, prior)
            for fitted, held, share in zip(
                self._scenes[::2], self._scenes[1::2], self._shares, strict=True
            )
        ]
        # The errors leave out what no abundances reach, which a rise must be measured against.
        unreachable = self._outside * self._scenes[0].valid.sum()
        weights, errors = [max(least, _LEAST_WEIGHT)], []
        while True:
            errors.append(sum(fold.error(weights[-1], bar) for fold in folds))
            best = min(errors)
            allowed = best + _GAIN_GIVEN_UP * (errors[0] - best)
            has_risen = errors[-1] > allowed + _CLEAR_RISE * (best + unreachable)
            if has_risen or weights[-1] > _GREATEST_WEIGHT:
                break
            weights.append(_RATIO * weights[-1])
        if best == errors[0]:
            return least
        last = max(index for index, error in enumerate(errors) if error <= allowed)
        if last == len(errors) - 1:
            return weights[last]
        between = (allowed - errors[last]) / (errors[last + 1] - errors[last])
        return float(weights[last] * _RATIO**between)


class _Fold:
    """Maps that are fitted to some bands, and judged on the rest."""

    def __init__(
        self, fitted: ReducedScene, held: ReducedScene, unit: float, sum_to_one: bool, prior: str
    ) -> None:
        grid = Grid(fitted, sum_to_one)
        grid.fit_pixels()
        self._held, self._least_misfit, self._scale = held, grid.measure()[0], unit / grid.unit
        self._fit, self._tol = PRIORS[prior](grid), ROUGH_TOL[prior]

    def error(self, weight: float, bar: Any) -> float:
        self._fit.set_weight(self._scale * weight)
        approach(self._fit, self._least_misfit, self._tol, ROUGH_SWEEPS, bar)
        return float(self._held.squared_residuals(self._fit.grid.abundances).sum())
