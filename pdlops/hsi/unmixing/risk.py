"""The weight of the prior that minimises Stein's unbiased estimate of the risk (SURE).

For noise of covariance C in the reduced data b, the expected ``||R (u - u_true)||^2`` equals, up
to a constant, that of ``||R u - b||^2 + 2 trace(C d(R u)/db)``. The trace is measured by solving
once more with b nudged at random.
"""

import math
from typing import Any

import numpy as np

from pdlops.hsi.unmixing.grid import Grid
from pdlops.hsi.unmixing.morozov import solve_penalised
from pdlops.hsi.unmixing.priors import PRIORS
from pdlops.hsi.unmixing.scene import Scene

_TILE, _SAMPLE_PIXELS = 32, 16384
_LEAST_PROBED_PIXELS, _MOST_PROBES = 4096, 16
_NUDGE = 0.3  # in standard deviations of the noise
_RUNG, _MOST_RUNGS = 2.0, 14
TOL = {"smooth": 1e-2, "tv": 1e-3}


def sample_windows(valid: np.ndarray) -> list[tuple[slice, slice]]:
    """Where to estimate the risk: everywhere, or on tiles spread evenly over the valid pixels."""
    if valid.sum() <= _SAMPLE_PIXELS:
        rows, cols = (np.flatnonzero(valid.any(axis=axis)) for axis in (1, 0))
        return [(slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1))]
    tops, lefts = (np.arange(0, size, _TILE) for size in valid.shape)
    counts = np.add.reduceat(np.add.reduceat(valid, tops, 0, np.int32), lefts, 1).ravel()
    wanted = math.ceil(_SAMPLE_PIXELS / np.average(counts, weights=counts))
    # Golden-ratio offsets keep the tiles from lining up in one column.
    marks = (np.arange(wanted) + np.arange(wanted) * 0.618034 % 1) * counts.sum() / wanted
    picked = np.unique(np.searchsorted(counts.cumsum(), marks, side="right"))
    corners = [(tops[i // len(lefts)], lefts[i % len(lefts)]) for i in picked]
    return [(slice(top, top + _TILE), slice(left, left + _TILE)) for top, left in corners]


def sample(scene: Scene) -> Scene:
    """The windows of ``sample_windows``, one under the other with invalid rows between."""
    windows = sample_windows(scene.valid)
    coords = _stacked([scene.coords[window] for window in windows])
    valid = _stacked([scene.valid[window] for window in windows])
    return Scene(scene.basis, scene.factor, coords, np.zeros(valid.shape), valid)


def best_weight(
    scene: Scene, variances: np.ndarray, prior: str, simplex: bool, bar: Any = None
) -> float:
    """Walk a ladder of weights downhill in risk, and interpolate at the bottom.

    ``scene`` is a ``sample``. The weight is in a grid's units; zero means not to smooth.
    """
    risk = _Risk(scene, variances, prior, simplex, bar)
    if not risk.first_guess:
        return 0.0
    values = {0: risk(risk.first_guess), 1: risk(risk.first_guess * _RUNG)}
    best, direction = (1, 1) if values[1] < values[0] else (0, -1)
    while abs(best) < _MOST_RUNGS:
        rung = best + direction
        values[rung] = risk(risk.first_guess * _RUNG**rung)
        if values[rung] >= values[best]:
            below, middle, above = (values[best + side] for side in (-1, 0, 1))
            bend = below - 2 * middle + above
            offset = (below - above) / (2 * bend) if bend > 0 else 0.0
            return float(risk.first_guess * _RUNG ** (best + offset))
        gain, best = values[best] - values[rung], rung
        if gain < 1e-3 * risk.of_noise:
            break
    return float(risk.first_guess * _RUNG**best)


class _Risk:
    """SURE as a function of the weight. The nudged copies lie under the scene, in one grid."""

    def __init__(
        self, scene: Scene, variances: np.ndarray, prior: str, simplex: bool, bar: Any
    ) -> None:
        self._scene, self._tol, self._bar = scene, TOL[prior], bar
        pixels = int(scene.valid.sum())
        values, vectors = np.linalg.eigh(scene.basis.T * variances @ scene.basis)
        root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        probes = min(math.ceil(_LEAST_PROBED_PIXELS / pixels), _MOST_PROBES)
        signs = np.random.default_rng(0).integers(2, size=(probes, *scene.coords.shape)) * 2.0 - 1
        self._nudges = signs @ root * scene.valid[:, :, None]
        coords = _stacked([scene.coords, *(scene.coords + _NUDGE * self._nudges)])
        valid = _stacked([scene.valid] * (probes + 1))
        grid = Grid(Scene(scene.basis, scene.factor, coords, np.zeros(valid.shape), valid), simplex)
        grid.fit_pixels()
        self._fit = PRIORS[prior](grid)
        self.of_noise = max(self._terms()[1], 0.0)
        """The risk of the per-pixel fit."""
        # A prior in balance with the noise has as much energy as the noise that the fit lets in.
        self._floor, prior_value, _ = self._fit.assess()
        energy = prior_value / (probes + 1) * self._fit.order
        self.first_guess = self.of_noise / grid.unit / energy / 4 if energy else 0.0

    def __call__(self, weight: float) -> float:
        self._fit.set_weight(weight)
        solve_penalised(self._fit, self._floor, self._tol, 400, self._bar)
        misfit, trace = self._terms()
        return misfit + 2 * trace

    def _terms(self) -> tuple[float, float]:
        scene, copies = self._scene, len(self._nudges) + 1
        fitted = self._fit.grid.abundances @ scene.factor.T
        fitted = fitted.reshape(copies, -1, *fitted.shape[1:])[:, : len(scene.valid)]
        trace = np.vdot(self._nudges, fitted[1:] - fitted[0]) / (_NUDGE * (copies - 1))
        return float(np.square(fitted[0] - scene.coords).sum()), float(trace)


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    """Parts one under the other, in slots of equal and even height that end in a zero row."""
    height = (max(len(part) for part in parts) + 2) // 2 * 2
    width = max(part.shape[1] for part in parts)
    whole = np.zeros((len(parts), height, width, *parts[0].shape[2:]), parts[0].dtype)
    for slot, part in zip(whole, parts, strict=True):
        slot[: len(part), : part.shape[1]] = part
    return whole.reshape(-1, *whole.shape[2:])
