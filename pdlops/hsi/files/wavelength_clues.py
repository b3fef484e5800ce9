"""Telling a spectral axis from a spectrum by its values, where no heading says which it is."""

import numpy as np

from pdlops.hsi import nodata
from pdlops.hsi.bands import FEWEST_NANOMETRES, are_band_numbers

# What optical sensors cover, from the ultraviolet to the thermal infrared.
_MICROMETRES, _NANOMETRES = (0.3, 25), (250, 25000)
# Fewer values run one way, or are evenly spaced, by chance.
_FEWEST_TO_RUN_ONE_WAY, _FEWEST_TO_BE_EVEN = 3, 6
# A soil's spectrum often rises through all bands of a multispectral sensor.
_FEWEST_TO_BE_NO_SPECTRUM = 8
# Overlapping detectors step back now and then: AVIRIS does in 3 of its 223 steps.
_SHARE_OF_FORWARD_STEPS = 0.97
# Rounded wavelengths have steps that differ a little, and dropped bands leave a few long ones.
_ROUNDING_OF_A_STEP, _SHARE_OF_EVEN_STEPS = 0.02, 0.8
_ROUNDING_OF_A_VALUE = 0.1  # of a step
# A reflectance factor can pass 1 a little, as on snow or in a glint.
_HIGHEST_REFLECTANCE = 1.2
# One material is seldom this many times brighter than all others in every band.
_FAR_ABOVE = 2
# Nor is one this many times darker than the typical value, unless it is micrometres beside counts.
_FAR_BELOW = 20
# An axis may start at or below zero, but not with a step this many times its usual one.
_LEAP = 2


def runs_one_way(values: np.ndarray) -> bool:
    """Whether nearly every step rises, or nearly every step falls."""
    if values.size < _FEWEST_TO_RUN_ONE_WAY or not np.isfinite(values).all():
        return False
    forward = np.diff(values) * np.sign(values[-1] - values[0]) > 0
    return bool(forward.mean() > _SHARE_OF_FORWARD_STEPS)


def could_be_wavelengths(values: np.ndarray) -> bool:
    """Whether values run one way through the optical range, in micrometres or nanometres."""
    return runs_one_way(values) and any(
        low <= values.min() and values.max() <= high for low, high in (_MICROMETRES, _NANOMETRES)
    )


def is_axis(values: np.ndarray, others: np.ndarray, *, named: bool = False) -> bool:
    """Whether a table's first series is its axis, and not a spectrum like the ``others``.

    A strictly monotonic series is, whatever its range. If it is short, or ``named`` as spectra
    are, it must also be evenly spaced or of another size than the others. If it could be a
    reflectance beside others, it must be unnamed and evenly spaced.
    """
    others = others[~nodata.missing(others)]
    if not runs_one_way(values) or not others.size:
        return False
    if max(np.abs(values).max(), others.max()) <= _HIGHEST_REFLECTANCE:
        is_micrometres = could_be_wavelengths(values) and _is_evenly_spaced(values)
        return not named and (is_micrometres or _is_straight(values))
    if not named and values.size >= _FEWEST_TO_BE_NO_SPECTRUM and _is_monotonic(values):
        return True
    return _differs_in_size(values, others) or _is_evenly_spaced(values)


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_straight(values: np.ndarray) -> bool:
    """Whether all steps are equal, and not only near their neighbours as in a smooth spectrum."""
    line, step = np.linspace(values[0], values[-1], values.size, retstep=True)
    is_near = np.abs(values - line).max() < _ROUNDING_OF_A_VALUE * abs(step)
    return values.size >= _FEWEST_TO_BE_EVEN and bool(is_near)


def _differs_in_size(values: np.ndarray, others: np.ndarray) -> bool:
    far_above = values.min() > _FAR_ABOVE * others.max()
    far_below = could_be_wavelengths(values) and _FAR_BELOW * values.max() < np.median(others)
    alone_is_no_reflectance = others.max() <= _HIGHEST_REFLECTANCE < np.abs(values).max()
    return bool(far_above or far_below or alone_is_no_reflectance)


def _is_evenly_spaced(values: np.ndarray) -> bool:
    if values.size < _FEWEST_TO_BE_EVEN:
        return False
    steps = np.abs(np.diff(values))
    like_the_last = np.abs(np.diff(steps)) < _ROUNDING_OF_A_STEP * steps[1:]
    return bool(like_the_last.mean() > _SHARE_OF_EVEN_STEPS)


def without_placeholders(values: np.ndarray) -> slice:
    """The part of a list of wavelengths between the entries at its ends that can be none.

    Simulators write their parameters before each spectrum, and fill the row of wavelengths above
    them with zeros, blanks or the parameters' numbers. Any other list is kept whole.
    """
    known = np.flatnonzero(np.isfinite(values))
    steps = np.abs(np.diff(values[known]))
    is_one_run = steps.size and _is_monotonic(values[known]) and _is_most(known.size, values)
    if is_one_run and steps.max() < _LEAP * np.median(steps):
        return slice(known[0], known[-1] + 1)
    is_band = values >= FEWEST_NANOMETRES
    if not _is_most(is_band.sum(), values):
        is_band = values > 0
    if _is_most(is_band.sum(), values):
        first, last = np.flatnonzero(is_band)[[0, -1]]
        bands = values[first : last + 1]
        if could_be_wavelengths(bands) and not are_band_numbers(bands):
            return slice(first, last + 1)
    return slice(0, len(values))


def hides_wavelengths(values: np.ndarray, others: np.ndarray) -> bool:
    """Whether most of a series is wavelengths, between ends that may or may not be bands."""
    if not np.isfinite(values).all() or values.max() <= _HIGHEST_REFLECTANCE:
        return False
    first, last = sorted((values.argmin(), values.argmax()))
    run, beside = values[first : last + 1], others[first : last + 1]
    beside = beside[~nodata.missing(beside)]
    if not (_is_most(run.size, values) and could_be_wavelengths(run) and beside.size):
        return False
    return _differs_in_size(run, beside) and _is_evenly_spaced(run)


def _is_most(count: int, values: np.ndarray) -> bool:
    return count > len(values) / 2
