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


def group_pixels(cube: Cube) -> PixelGroups:
    """Cluster the valid pixels by k-means on their principal components, and average each group."""
    ranks, moments = cube._ranks, _moments(cube)
    mean, noise = moments.sums / moments.count, _noise(moments)
    axes = _principal_axes(moments, noise)
    features = [_features((block - mean) / noise, axes) for block in _valid_spectra(cube)]
    everywhere = ranks.collect(np.concatenate(features))
    centres = ranks.first(np.empty(0) if everywhere is None else _cluster_centres(everywhere))

    sums, counts = np.zeros((len(mean), len(centres))), np.zeros(len(centres))
    for block, own in zip(_valid_spectra(cube), features, strict=True):
        if len(block):
            is_member = vq(own, centres)[0][:, None] == np.arange(len(centres))
            sums += block.T @ is_member
            counts += is_member.sum(axis=0)
    sums, counts = ranks.sum(sums), ranks.sum(counts)
    return PixelGroups(sums[:, counts > 0] / np.sqrt(counts[counts > 0]), moments.count, noise)


def _valid_spectra(cube: Cube) -> Iterator[np.ndarray]:
    """Yield (pixels, good bands) for each block of rows."""
    valid = cube.valid
    for rows, values in cube.blocks():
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


def _principal_axes(moments: BandMoments, noise: np.ndarray) -> np.ndarray:
    """The directions in which the whitened pixels vary more than noise does (Marchenko-Pastur)."""
    scatter = moments.products - np.outer(moments.sums, moments.sums) / moments.count
    values, vectors = np.linalg.eigh(scatter / np.outer(noise, noise))
    edge = (np.sqrt(moments.count) + np.sqrt(len(noise))) ** 2
    return vectors[:, values > _EDGE_MARGIN * edge][:, -_MOST_COMPONENTS:]


def _features(whitened: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The principal components, and the distance from them, which shows a rare material."""
    components = whitened @ axes
    distance = np.linalg.norm(whitened - components @ axes.T, axis=1)
    return np.column_stack([components, distance])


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
