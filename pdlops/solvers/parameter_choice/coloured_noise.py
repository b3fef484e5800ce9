"""Noise that cross-validation would take for signal, measured by differences along one axis.

Coloured noise is usually independent along some axis, such as traces or views. High differences
along it remove the signal and leave a sample of the noise, with its spectrum over the other axes.

All arrays here are NumPy's.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops.solvers.parameter_choice.differences import (
    LONG_AXIS,
    differenced,
    independent_samples,
    unit_median,
)

# Independent noise shows at one level in differences of every order, where signal fades. The
# lowest and the highest may differ by this factor.
_LOW_ORDER, _ORDER, _HIGH_ORDER, _FLAT = 2, 4, 6, 1.12
# Signal only adds to the level, so the sample is the least of these: a low order confines the harm
# of a fault to one line, and a high one removes smooth dips.
_SAMPLED = (1, _ORDER)
_FEWEST_LINES = 2 * _HIGH_ORDER
# Values beyond this many deviations are edges or dipping events, and are cut back. If there are
# more than this share, the sample is the detail of a picture: Gaussian noise has a tenth of it.
_OUTLIER, _MOST_OUTLIERS = 3.0, 0.05
# Neighbours that are less alike than this change the choice of delta too little to matter.
_COLOURED = 0.2
# A residual with this share of the sample's correlation still holds that noise.
_STILL_COLOURED = 0.5
# Data that are not this much larger than their differences say nothing about what is noise.
_SIGNAL = 1.15
# Lines have an order if they vary this many times more overall than from one to the next.
_ORDERED = 1.5


class NoiseSample(NamedTuple):
    """A sample of coloured noise that is independent along ``axis``."""

    axis: int
    values: NDArray
    """Shaped like y, with a random sign for each line so that it is independent of y's noise."""
    samples: float
    correlation: float
    """That of near samples along the other axes."""
    is_exchangeable: bool
    """Whether the lines differ by nothing else, so that their order says nothing."""

    def shows_in(self, residual: NDArray) -> bool:
        """Tell whether a fit has left this colour, which it would not if that were signal."""
        lines = _live_lines(residual, self.axis, self.values != 0)
        left = _correlation(_quiet_differences(lines, _ORDER))
        return left > _STILL_COLOURED * self.correlation


def coloured_noise_in(y: NDArray, measured: NDArray) -> NoiseSample | None:
    """Return the strongest noise that is independent along an axis, unless it is white."""
    if sum(length >= LONG_AXIS for length in y.shape) < 2:
        return None
    found = [
        noise_sample for axis in range(y.ndim) if (noise_sample := _sample_along(y, axis, measured))
    ]
    return max(found, key=lambda noise_sample: np.linalg.norm(noise_sample.values), default=None)


def _sample_along(y: NDArray, axis: int, measured: NDArray) -> NoiseSample | None:
    lines = _live_lines(y, axis, measured)
    if len(lines) < _FEWEST_LINES:
        return None
    sample = min((_quiet_differences(lines, order) for order in _SAMPLED), key=np.linalg.norm)
    correlation = _correlation(sample)
    if correlation < _COLOURED + 3 / math.sqrt(sample.size):
        return None
    rough = differenced(lines, _ORDER, 0)
    if not _is_noise(lines, rough):
        return None
    moved = np.moveaxis(measured, axis, 0)
    values = np.resize(sample, moved.shape) * moved
    signs = np.random.default_rng(9).choice([-1, 1], len(values))
    values = np.moveaxis((values.T * signs).T, 0, axis)
    is_exchangeable = lines.std(axis=0).mean() < _ORDERED * rough.std(axis=0).mean()
    samples = independent_samples(values) * float(measured.mean())
    return NoiseSample(axis, values, samples, correlation, bool(is_exchangeable))


def _is_noise(lines: NDArray, rough: NDArray) -> bool:
    """Tell whether the differences are those of Gaussian noise that is independent on each line."""
    deviations, level = _deviations(rough), _level(rough)
    low, high = (_level(differenced(lines, order, 0)) for order in (_LOW_ORDER, _HIGH_ORDER))
    is_flat = max(low, high) <= (_FLAT + 1 / len(lines)) * min(low, high)
    outliers = np.mean((abs(rough) > _OUTLIER * deviations) * deviations**2)
    return is_flat and outliers <= _MOST_OUTLIERS * level**2 and _level(lines) > _SIGNAL * level


def _quiet_differences(lines: NDArray, order: int) -> NDArray:
    """Return the half of the differences that is least touched by faults, dips and edges."""
    rough = differenced(lines, order, 0)
    limit = np.broadcast_to(_OUTLIER * _deviations(rough), rough.shape)
    is_outlier = abs(rough) > limit
    rough[is_outlier] *= limit[is_outlier] / abs(rough[is_outlier])
    sizes = np.linalg.norm(rough.reshape(len(rough), -1), axis=1)
    quiet = rough[np.argsort(sizes)[: (len(lines) - _ORDER) // 2]]
    if not quiet.any():
        return quiet
    # Some lines are quiet by chance. The lower half of a normal law is 0.8 deviations low.
    return quiet * (1 + 0.8 / math.sqrt(2 * independent_samples(quiet) / len(quiet)))


def _live_lines(y: NDArray, axis: int, measured: NDArray) -> NDArray:
    """Return y with the axis first, and without the lines at which nothing was measured."""
    is_live = np.moveaxis(measured, axis, 0).reshape(y.shape[axis], -1).any(axis=1)
    return np.moveaxis(y, axis, 0)[is_live]


def _deviations(lines: NDArray) -> NDArray:
    """Return a robust deviation for each place on a line, since noise may fade along it."""
    return np.median(abs(lines), axis=0) / unit_median(lines)


def _level(lines: NDArray) -> float:
    return math.sqrt(np.mean(_deviations(lines) ** 2))


def _correlation(lines: NDArray) -> float:
    """Return the size of the strongest correlation of samples one or two apart on a line.

    Noise in a band around a quarter of the sampling rate has none between direct neighbours.
    """
    power, found = np.vdot(lines, lines).real or 1.0, [0.0]
    for axis in range(1, lines.ndim):
        if lines.shape[axis] >= LONG_AXIS:
            values = np.moveaxis(lines, axis, 0)
            found += [float(np.vdot(values[lag:], values[:-lag]).real / power) for lag in (1, 2)]
    return max(map(abs, found))
