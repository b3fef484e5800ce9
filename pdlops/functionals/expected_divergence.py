"""How far Poisson counts are expected to lie from their unknown means.

A sample of mean m adds E[y log y] - m log m to the Kullback-Leibler divergence: nothing for m = 0,
0.58 at most, and about 1/2 + 1 / (12 m) from a few counts on. One low count says little about its
own mean, but many of them show how their means are spread. So samples are sorted into classes by
the counts around them, and a distribution of means is fitted to each class's histogram (empirical
Bayes). Neighbours that say nothing about a sample, as in shuffled data, do little harm.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter
from scipy.special import gammainc, gammaln, kl_div, xlogy

# A count from this one on stands for its own mean.
_MANY = 12
_WINDOW = 5
# So many simulated samples give a mean divergence to a third of a percent.
_SIMULATED = 200_000
_MEANS = np.r_[0, np.geomspace(1e-4, 3 * _MANY, 60)]


def expected_divergence(y: NDArray, valid: NDArray) -> float:
    """Estimate the mean divergence of the counts y, over the samples at which ``valid`` holds."""
    # Any positive value is a count, should y have been resampled.
    counts = np.clip(np.rint(y), y > 0, _MANY).astype(float)
    around = uniform_filter(counts, _WINDOW, mode="constant") * _WINDOW**y.ndim - counts
    classes = np.digitize(around, 3.0 ** np.arange(8) - 0.5)
    cells = (classes * (_MANY + 1) + counts.astype(int))[valid]
    histograms = np.bincount(cells, minlength=9 * (_MANY + 1)).reshape(9, -1)
    histograms = histograms[histograms.any(axis=1)]

    possible = np.arange(9 * _MANY)[:, None]
    chances = np.exp(xlogy(possible, _MEANS) - _MEANS - gammaln(possible + 1))
    divergences = (chances * xlogy(possible, possible)).sum(axis=0) - xlogy(_MEANS, _MEANS)
    likelihood = np.vstack([chances[:_MANY], chances[_MANY:].sum(axis=0)])

    shares = _gamma_shares(histograms)
    for _ in range(300):  # expectation-maximization
        shares *= (histograms / (shares @ likelihood.T)) @ likelihood
        shares /= shares.sum(axis=1, keepdims=True)
        shares += 1e-100
    given_count = (shares * divergences) @ likelihood.T / (shares @ likelihood.T)
    bright = y[valid & (counts == _MANY)].astype(float)
    return float((histograms * given_count)[:, :-1].sum() + (0.5 + 1 / (12 * bright)).sum())


def camera_divergence(photons: NDArray, variance: NDArray, valid: NDArray) -> float:
    """The same for photons plus read noise of this variance, which is added to both sides.

    Read noise leaves little dependence on the mean, so frames are simulated about a local one.
    """
    means = np.maximum(uniform_filter(photons.astype(float), _WINDOW), 0)[valid]
    variance, rng = variance[valid], np.random.default_rng(0)
    shape = -(-_SIMULATED // means.size), means.size
    frames = rng.poisson(means, shape) + np.sqrt(variance) * rng.standard_normal(shape)
    return float(kl_div(np.maximum(frames + variance, 0), means + variance).sum() / len(frames))


def _gamma_shares(histograms: NDArray) -> NDArray:
    """Return for each histogram the share of each mean, from a gamma law with its moments.

    The variance is lowered by two standard errors. Spread that is only chance would lower the
    estimate, and a radius that is too small cannot be met.
    """
    counts, sizes = np.arange(_MANY + 1), histograms.sum(axis=1)
    mean = histograms @ counts / sizes + 1e-9
    spread = histograms @ (counts * (counts - 1)) / sizes - mean**2
    variance = np.maximum(spread - 2 * mean * np.sqrt(2 / sizes), 0.01 * mean**2)
    edges = np.r_[0, _MEANS[1] / 2, np.sqrt(_MEANS[1:-1] * _MEANS[2:]), np.inf]
    below = gammainc((mean**2 / variance)[:, None], (mean / variance)[:, None] * edges)
    return np.maximum(np.diff(below), 1e-12)
