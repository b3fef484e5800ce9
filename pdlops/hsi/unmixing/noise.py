"""The noise variance of each band, from sums that one pass over the cube gathers.

Each band is regressed on all the others. With fewer than bands + 30 valid pixels, the whole least
residual is taken for noise.
"""

import numpy as np

from pdlops.hsi.unmixing.scene import BandMoments

# With fewer pixels to spare than this, a regression's residual says too little.
_LEAST_FREEDOM = 30


def is_far_from_white(least_residual: float, noise: float) -> bool:
    """Whether white noise of this norm explains less than half of the squared least residual."""
    return least_residual**2 > 2 * noise**2 > 0


def band_variances(
    moments: BandMoments, classes: int, least_residual: float, fitted: int
) -> np.ndarray:
    """Estimate the variance of noise that is independent between bands and between pixels.

    Each band is regressed on all the others, which predict its signal but not its noise. The total
    is capped by what the per-pixel fit leaves, ``least_residual`` after ``fitted`` free abundances:
    that holds all the noise and the model's error besides. A scene with too few pixels to regress
    on gets the cap, spread evenly.
    """
    count, bands = moments.count, len(moments.sums)
    cap = least_residual**2 / max(count * bands - fitted, 1)
    variances = regressed_variances(moments, classes)
    if variances is None:
        return np.full(bands, cap)
    mean = variances.mean()
    return variances * (cap / mean) if mean > cap else variances


def regressed_variances(moments: BandMoments, classes: int) -> np.ndarray | None:
    """The same without a cap, for a mixture of up to ``classes``; None if pixels are too few."""
    count, bands = moments.count, len(moments.sums)
    freedom = count - bands
    if freedom < _LEAST_FREEDOM or bands < 2:
        return None
    scatter = moments.products - np.outer(moments.sums, moments.sums) / count
    varies = scatter.diagonal() > 1e-12 * moments.products.diagonal()
    variances = np.zeros(bands)
    if varies.any():
        variances[varies] = _unexplained(scatter[np.ix_(varies, varies)], count, classes) / freedom
    return variances


def _unexplained(scatter: np.ndarray, count: int, classes: int) -> np.ndarray:
    """Each band's sum of squares that is its own noise."""
    spread = np.sqrt(scatter.diagonal())
    values, vectors = np.linalg.eigh(scatter / np.outer(spread, spread))
    residual = spread**2 / (vectors**2 / np.maximum(values, 1e-14 * values[-1])).sum(axis=1)
    # The predictors are noisy too, which inflates a residual by 1 / (1 - leverage). The leverage
    # is the band's share in the mixture's components that stand out of the noise (that is, past
    # the Marchenko-Pastur edge).
    values, vectors = np.linalg.eigh(scatter / np.sqrt(np.outer(residual, residual)))
    signal = values > (1 + np.sqrt(len(values) / count)) ** 2 / (1 - len(values) / count)
    signal[:-classes] = False
    leverage = vectors[:, signal] ** 2 @ (1 - 1 / values[signal])
    return np.asarray(residual * (1 - leverage))
