"""What differences between neighbouring samples show of the noise: its level and its colour."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter
from scipy.signal import welch
from scipy.special import ndtri

from pdlops._arrays import Array, entries, is_complex, median, namespace, norm, whole_shape

MIN_SAMPLES = 12
"""Below this many independent samples an estimate is off by more than about a fifth."""
LONG_AXIS = 8
"""An axis needs this many samples for neighbours along it to be compared."""
# A spectrum is the mean of at least this many periodograms, which makes it right to a quarter.
_FEWEST_AVERAGES = 16
# A local variance is the mean over about this many samples.
_WINDOW = 49
# Differences hold no trace of detail if their levels agree within this share, plus chance.
_NO_DETAIL = 0.03


def long_axes(y: Array) -> list[int]:
    return [axis for axis, length in enumerate(whole_shape(y)) if length >= LONG_AXIS]


def norm_uncertainty(samples: float) -> float:
    """Return the relative standard deviation of the norm of so many independent noise samples."""
    return 1 / math.sqrt(2 * samples)


def differenced(y: Array, order: int, axis: int) -> Array:
    """Return differences along an axis, scaled so that white noise keeps its level."""
    return namespace(y).diff(y, n=order, axis=axis) / math.sqrt(math.comb(2 * order, order))


def unit_median(y: Array) -> float:
    """Return the median size of Gaussian noise of deviation one; Rayleigh's if it is complex."""
    return math.sqrt(math.log(2)) if is_complex(y) else float(ndtri(0.75))


# The level of white noise


def fine_scales(y: Array) -> tuple[float, bool]:
    """Return the norm of white noise by high-order differences, which remove smooth content.

    Also tell whether they hold Gaussian noise alone. Edges and texture have heavier tails, and
    fade from one order to the next. The norm is zero if y has too few neighbours.
    """
    if not long_axes(y) or entries(y) < 10 * MIN_SAMPLES:
        return 0.0, False
    coarse, fine = _high_differences(y)
    level = median(abs(fine)) / unit_median(y)
    others = [norm(each) / math.sqrt(entries(each)) for each in (coarse, fine)]
    slack = _NO_DETAIL + 3 / math.sqrt(entries(fine))
    return level * math.sqrt(entries(y)), all(abs(o - level) <= slack * level for o in others)


def _high_differences(y: Array) -> Iterator[Array]:
    """Yield differences of two successive orders along all axes.

    Those that would reach from one MPI rank to the next are left out.
    """
    axes = long_axes(y)
    lowest = max(2, 4 // len(axes))
    for order in (lowest, lowest + 1):
        values = y
        for axis in axes:
            values = differenced(values, order, axis)
        yield values


def local_variances(y: NDArray) -> NDArray | None:
    """Return about the most variance that independent noise can have around each sample."""
    axes, rough = long_axes(y), y
    if not axes:
        return None
    for axis in axes:
        edges = [(int(each == axis),) * 2 for each in range(y.ndim)]
        rough = np.pad(differenced(rough, 2, axis), edges, mode="edge")
    # The mean size is less swayed by edges than the mean square.
    sizes = uniform_filter(abs(rough), round(_WINDOW ** (1 / len(axes))), axes=axes)
    return sizes**2 * (4 / math.pi if is_complex(y) else math.pi / 2)


def is_tied(y: NDArray) -> NDArray:
    """Return the samples that equal a neighbour, as those of clipped or quantized noise do."""
    ties = [y == np.roll(y, shift, axis) for axis in long_axes(y) for shift in (1, -1)]
    return np.any(ties, axis=0)


# Colour


def excess_correlation(residual: Array, white: Array) -> float:
    """Return how much more alike neighbours are in a residual than in that of white noise.

    A fit colours even white noise, hence the comparison. The axis that differs most counts.
    """

    def correlation(values: Array, axis: int) -> float:
        steps = namespace(values).diff(values, n=1, axis=axis)
        return 1 - (norm(steps) / (norm(values) or 1.0)) ** 2 / 2

    axes = long_axes(residual)
    excess = (correlation(residual, axis) - correlation(white, axis) for axis in axes)
    return max(excess, key=abs, default=0.0)


def spectrum(noise: NDArray, axis: int) -> tuple[NDArray, NDArray]:
    """Return frequencies from 0 to 1/2, and the mean power at each along an axis (Welch, 1967)."""
    lines = np.moveaxis(noise, axis, -1).reshape(-1, noise.shape[axis])
    length = min(lines.shape[1], max(lines.size // _FEWEST_AVERAGES, LONG_AXIS))
    powers = [
        welch(part, nperseg=length, detrend=False, return_onesided=False)[1].mean(axis=0)
        for part in (lines.real.astype(float), lines.imag.astype(float))
    ]
    frequencies = np.fft.rfftfreq(length)
    return frequencies, np.sum(powers, axis=0)[: frequencies.size]


def independent_samples(noise: NDArray) -> float:
    """Return the number of white samples whose norm would vary as little as that of this noise."""
    count = float(noise.size)
    for axis in long_axes(noise):
        power = spectrum(noise, axis)[1]
        power /= power.max()
        count *= power.mean() ** 2 / np.mean(power**2)
    return float(count)
