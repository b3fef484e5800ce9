"""How far an array is from white noise."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import welch

from pdlops._arrays import Array, namespace, norm, whole_shape

LONG_AXIS = 8
"""An axis needs this many samples for neighbours along it to be compared."""
# A spectrum is the mean of at least this many periodograms, which makes it right to a quarter.
_FEWEST_AVERAGES = 16


def long_axes(y: Array) -> list[int]:
    return [axis for axis, length in enumerate(whole_shape(y)) if length >= LONG_AXIS]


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
