"""The weight of the prior that minimises Stein's unbiased estimate of the risk (SURE).

Along an eigenvector of the Hessian H, with curvature h, the data enter through
``t = h u_true + noise``. Up to a constant, ``h (u - u_true)^2`` then has the same expectation as
``h u^2 - 2 t u + 2 cov(noise, u)``, and the covariance is measured by solving once more with the
data perturbed at random. The sum of these terms is the error in the spectra. Divided by h they give
the error in the abundances, which is what matters; ``h + cutoff`` keeps directions that the data
hardly see from swamping the estimate with noise.
"""

import math
from typing import Any

import numpy as np

from pdlops.hsi.unmixing.grid import Grid
from pdlops.hsi.unmixing.morozov import approach
from pdlops.hsi.unmixing.priors import PRIORS
from pdlops.hsi.unmixing.scene import ReducedScene

_TILE, _SAMPLE_PIXELS = 32, 16384
_LEAST_PROBED_PIXELS, _MOST_PROBES = 4096, 16
_PERTURBATION = 0.3  # in standard deviations of the noise
_RATIO, _LEAST_POWER, _GREATEST_POWER = 2.0, -7, 12
_TOL = {"smooth": 1e-2, "tv": 1e-3}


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


def sample(scene: ReducedScene) -> ReducedScene | None:
    """The windows of ``sample_windows``, one under the other with invalid rows between.

    Of several ranks the first gets them, and the others None.
    """
    ranks, whole = scene.ranks, scene.ranks.collect(scene.valid)
    windows = ranks.first([] if whole is None else sample_windows(whole))
    tiles: list[Any] = []
    for rows, cols in windows:
        top, bottom = (max(row - scene.first_row, 0) for row in (rows.start, rows.stop))
        tiles.append(ranks.collect(scene.coords[top:bottom, cols]))
    if whole is None:
        return None
    coords, valid = _stacked(tiles), _stacked([whole[window] for window in windows])
    return ReducedScene(scene.basis, scene.factor, coords, np.zeros(valid.shape), valid)


def best_weight(
    scene: ReducedScene, variances: np.ndarray, prior: str, sum_to_one: bool, bar: Any = None
) -> float:
    """Double or halve the weight while the risk falls, and interpolate around the least.

    ``scene`` is a ``sample``. The weight is in a grid's units; zero means not to smooth.
    """
    risk = _Risk(scene, variances, prior, sum_to_one, bar)
    if not risk.first_guess:
        return 0.0
    values = {0: risk(risk.first_guess), 1: risk(risk.first_guess * _RATIO)}
    best, direction = (1, 1) if values[1] < values[0] else (0, -1)
    while _LEAST_POWER < best < _GREATEST_POWER:
        power = best + direction
        values[power] = risk(risk.first_guess * _RATIO**power)
        if values[power] >= values[best]:
            below, middle, above = (values[best + side] for side in (-1, 0, 1))
            bend = below - 2 * middle + above
            offset = (below - above) / (2 * bend) if bend > 0 else 0.0
            return float(risk.first_guess * _RATIO ** (best + offset))
        gain, earlier = values[best] - values[power], values[best - direction] - values[best]
        best = power
        if gain < min(earlier, risk.negligible):
            break
    return float(risk.first_guess * _RATIO**best)


class _Risk:
    """SURE as a function of the weight. The perturbed copies lie under the scene, in one grid."""

    def __init__(
        self, scene: ReducedScene, variances: np.ndarray, prior: str, sum_to_one: bool, bar: Any
    ) -> None:
        self._tol, self._bar = _TOL[prior], bar
        pixels = int(scene.valid.sum())
        values, vectors = np.linalg.eigh(scene.basis.T * variances @ scene.basis)
        root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        probes = min(math.ceil(_LEAST_PROBED_PIXELS / pixels), _MOST_PROBES)
        signs = np.random.default_rng(0).integers(2, size=(probes, *scene.coords.shape)) * 2.0 - 1
        self._copies, perturbations = (
            probes + 1,
            _PERTURBATION * signs @ root * scene.valid[:, :, None],
        )
        coords = _stacked([scene.coords, *(scene.coords + perturbations)])
        valid = _stacked([scene.valid] * self._copies)
        grid = Grid(
            ReducedScene(scene.basis, scene.factor, coords, np.zeros(valid.shape), valid),
            sum_to_one,
        )
        grid.fit_pixels()
        self._fit = PRIORS[prior](grid)
        self._curvatures, self._axes = np.linalg.eigh(grid.hessian[:, : grid.n])
        data = self._by_copy(grid.linear)
        self._data, self._perturbations = data[0], data[1:] - data[0]

        terms, fitted_noise = self._terms()
        self._spectral_risk, noise = terms.sum(), max(fitted_noise.sum(), 0.0) * self._copies
        self._floor, roughness = grid.measure()
        # A prior in balance with the noise has as much energy as the noise that the fit lets in.
        energy = self._fit.assess().prior * self._fit.order
        self.first_guess = float(noise / energy) if energy else 0.0
        cutoff = noise / roughness / 8 if self.first_guess else 1.0
        self._weights = 1 / (np.maximum(self._curvatures, 0.0) + cutoff)
        self.negligible = 1e-3 * float(fitted_noise @ self._weights)

    def __call__(self, weight: float) -> float:
        self._fit.set_weight(weight)
        approach(self._fit, self._floor, self._tol, 400, self._bar)
        terms, _ = self._terms()
        # Where the endmembers do not explain the scene, the weighted sum can favour smoothing for
        # reasons other than noise. So the spectra must not get worse than with no smoothing.
        worsening = max(terms.sum() - self._spectral_risk, 0.0)
        return float(terms @ self._weights + 10 * worsening * self._weights.max())

    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        """For each eigenvector, the risk term and the covariance in it."""
        plain, *perturbed = self._by_copy(self._fit.grid.u)
        covariance = (self._perturbations * (perturbed - plain)).sum(axis=1).mean(
            axis=0
        ) / _PERTURBATION**2
        terms = (plain * (self._curvatures * plain - 2 * self._data)).sum(axis=0)
        return terms + 2 * covariance, covariance

    def _by_copy(self, padded: np.ndarray) -> np.ndarray:
        """One of the grid's arrays as (copy, pixel, eigenvector)."""
        n = len(self._axes)
        return padded[1:-1].reshape(self._copies, -1, padded.shape[2])[:, :, :n] @ self._axes


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    """Parts one under the other, in slots of equal and even height that end in a zero row."""
    height = (max(len(part) for part in parts) + 2) // 2 * 2
    width = max(part.shape[1] for part in parts)
    whole = np.zeros((len(parts), height, width, *parts[0].shape[2:]), parts[0].dtype)
    for slot, part in zip(whole, parts, strict=True):
        slot[: len(part), : part.shape[1]] = part
    return whole.reshape(-1, *whole.shape[2:])
