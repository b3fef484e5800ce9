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
from pdlops.hsi.unmixing.sampling import ROUGH_SWEEPS, ROUGH_TOL, sample, stacked
from pdlops.hsi.unmixing.scene import ReducedScene

_LEAST_PROBED_PIXELS, _MOST_PROBES = 4096, 16
_PERTURBATION = 0.3  # in standard deviations of the noise
_RATIO, _LEAST_POWER, _GREATEST_POWER = 2.0, -7, 12


def best_weight(
    scene: ReducedScene, variances: np.ndarray, prior: str, sum_to_one: bool, bar: Any = None
) -> float:
    """Return the weight of least risk on a sample, in a grid's units; zero means not to smooth."""
    weight, n = 0.0, len(scene.factor)
    if (found := sample(scene, lambda rows, cols: scene.coords[rows, cols], n)) is not None:
        coords, valid = found
        part = ReducedScene(scene.basis, scene.factor, coords, np.zeros(valid.shape), valid)
        weight = _least(_Risk(part, variances, prior, sum_to_one, bar))
    return scene.ranks.first(weight)


def _least(risk: "_Risk") -> float:
    """Double or halve the weight while the risk falls, and interpolate around the least."""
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
        self._tol, self._bar = ROUGH_TOL[prior], bar
        pixels = int(scene.valid.sum())
        values, vectors = np.linalg.eigh(scene.basis.T * variances @ scene.basis)
        root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        probes = min(math.ceil(_LEAST_PROBED_PIXELS / pixels), _MOST_PROBES)
        signs = np.random.default_rng(0).integers(2, size=(probes, *scene.coords.shape)) * 2.0 - 1
        self._copies, perturbations = (
            probes + 1,
            _PERTURBATION * signs @ root * scene.valid[:, :, None],
        )
        coords = stacked([scene.coords, *(scene.coords + perturbations)])
        valid = stacked([scene.valid] * self._copies)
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
        self._least_misfit, roughness = grid.measure()
        # A prior in balance with the noise has as much energy as the noise that the fit lets in.
        energy = self._fit.assess().prior * self._fit.order
        self.first_guess = float(noise / energy) if energy else 0.0
        cutoff = noise / roughness / 8 if self.first_guess else 1.0
        self._weights = 1 / (np.maximum(self._curvatures, 0.0) + cutoff)
        self.negligible = 1e-3 * float(fitted_noise @ self._weights)

    def __call__(self, weight: float) -> float:
        self._fit.set_weight(weight)
        approach(self._fit, self._least_misfit, self._tol, ROUGH_SWEEPS, self._bar)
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
