"""A cube reduced to the mean spectra of groups of similar pixels, in three streamed passes.

A mean of mixtures is a mixture of the same spectra, with less noise. Unlike means over blocks of
neighbours, these keep small targets and fine textures apart.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from pdlops.hsi.cube import Cube
from pdlops.hsi.unmixing.noise import regressed_variances
from pdlops.hsi.unmixing.scene import BandMoments

# A few for each material. Each further group brings its own noise and costs its own fit.
_GROUPS = 48
_MOST_COMPONENTS = 30
# The groups are found on so many evenly spread pixels, and so many of the most unusual ones.
_SAMPLED_PIXELS, _UNUSUAL_PIXELS = 16384, 256
# The noise is estimated, so its largest eigenvalue can pass the theoretical edge a little.
_EDGE_MARGIN = 1.05
# A band that was interpolated from its neighbours seems free of noise, and must not rule the fit.
_LEAST_SHARE_OF_MEDIAN_NOISE = 0.3
_ROUNDING = 1e-5  # of the cube's values; regression cannot measure less noise


@dataclass(frozen=True)
class PixelGroups:
    """Mean spectra, scaled so that each has the noise of one pixel."""

    spectra: np.ndarray
    """(bands, groups): each mean times the square root of its count."""
    pixels: int
    noise: np.ndarray
    """Each band's standard deviation; all alike if there are too few pixels to tell."""


@dataclass(frozen=True)
class _Components:
    """The directions in which the whitened pixels vary more than noise does (Marchenko-Pastur)."""

    mean: np.ndarray
    noise: np.ndarray
    axes: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, moments: BandMoments, noise: np.ndarray) -> "_Components":
        mean = moments.sums / moments.count
        covariance = moments.products / moments.count - np.outer(mean, mean)
        values, vectors = np.linalg.eigh(covariance / np.outer(noise, noise))
        edge = (1 + np.sqrt(len(noise) / moments.count)) ** 2
        signal = np.flatnonzero(values > _EDGE_MARGIN * edge)[-_MOST_COMPONENTS:]
        return cls(mean, noise, vectors[:, signal], values[signal])

    def features(self, spectra: np.ndarray) -> np.ndarray:
        """Each pixel's components, and its distance from them, which shows a rare material."""
        whitened = (spectra - self.mean) / self.noise
        along = whitened @ self.axes
        return np.column_stack([along, np.linalg.norm(whitened - along @ self.axes.T, axis=1)])

    def most_unusual(self, features: np.ndarray) -> np.ndarray:
        """The rows with the largest Mahalanobis distance."""
        distances = features**2 @ (1 / np.append(self.variances, 1))
        return features[np.argsort(-distances, kind="stable")[:_UNUSUAL_PIXELS]]


def group_pixels(cube: Cube) -> PixelGroups:
    """Cluster the valid pixels by k-means on their principal components, and average each group."""
    ranks, moments = cube._ranks, _moments(cube)
    noise = _noise(moments)
    components = _Components.of(moments, noise)
    sample = _sample(cube, components, moments.count)
    centres = ranks.first(np.empty(0) if sample is None else _cluster_centres(sample))

    sums, counts = np.zeros((len(noise), len(centres))), np.zeros(len(centres))
    for block in _valid_spectra(cube):
        is_member = vq(components.features(block), centres)[0][:, None] == np.arange(len(centres))
        sums += block.T @ is_member
        counts += is_member.sum(axis=0)
    sums, counts = ranks.sum(sums), ranks.sum(counts)
    return PixelGroups(sums[:, counts > 0] / np.sqrt(counts[counts > 0]), moments.count, noise)


def _valid_spectra(cube: Cube) -> Iterator[np.ndarray]:
    """Yield (pixels, good bands) for each block of rows that has any."""
    valid = cube.valid
    for rows, values in cube.blocks():
        if valid[rows].any():
            yield values[valid[rows]]


def _moments(cube: Cube) -> BandMoments:
    ranks, bands = cube._ranks, int(cube.good_bands.sum())
    sums, products = np.zeros(bands), np.zeros((bands, bands))
    for _, values in cube.blocks():  # invalid pixels are zero
        spectra = values.reshape(-1, bands)
        sums += spectra.sum(axis=0)
        products += spectra.T @ spectra
    return BandMoments(ranks.sum(int(cube.valid.sum())), ranks.sum(sums), ranks.sum(products))


def _noise(moments: BandMoments) -> np.ndarray:
    rounding = _ROUNDING * np.sqrt(moments.products.diagonal().mean() / moments.count)
    variances = regressed_variances(moments, _MOST_COMPONENTS)
    if variances is None:
        return np.full(len(moments.sums), rounding)
    noise = np.sqrt(variances)
    return np.maximum(noise, max(rounding, _LEAST_SHARE_OF_MEDIAN_NOISE * np.median(noise)))


def _sample(cube: Cube, components: _Components, pixels: int) -> np.ndarray | None:
    """The features of the pixels to cluster. Of several ranks the first gets them, others None."""
    ranks, stride = cube._ranks, -(-pixels // _SAMPLED_PIXELS)
    before = sum(ranks.each(int(cube.valid.sum()))[: ranks.rank])
    unusual = np.empty((0, len(components.variances) + 1))
    spread = [unusual]
    for block in _valid_spectra(cube):
        features = components.features(block)
        spread.append(features[-before % stride :: stride].copy())
        unusual = components.most_unusual(np.vstack([unusual, features]))
        before += len(block)
    all_spread, all_unusual = ranks.collect(np.vstack(spread)), ranks.collect(unusual)
    if all_spread is None or all_unusual is None or stride == 1:
        return all_spread
    return np.vstack([all_spread, components.most_unusual(all_unusual)])


def _cluster_centres(features: np.ndarray) -> np.ndarray:
    """k-means from the farthest points, so that rare pixels get a group and nothing is random."""
    starts, nearest = [np.zeros(features.shape[1])], np.full(len(features), np.inf)
    for _ in range(min(_GROUPS, len(features))):
        offsets = features - starts[-1]
        nearest = np.minimum(nearest, np.vecdot(offsets, offsets))
        starts.append(features[nearest.argmax()])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        return np.asarray(kmeans2(features, np.array(starts[1:]), minit="matrix")[0])
