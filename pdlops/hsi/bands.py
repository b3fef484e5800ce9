"""Band centres, their conversion, and spectra carried from one set of bands to another."""

import re
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from pdlops.hsi.units import MICROMETRE, NANOMETRE, SpectralUnit, spectral_unit

_RANGE = re.compile(r"(?P<first>\d*\.?\d+)( *[-:] *(?P<last>\d*\.?\d+))? *(?P<unit>nm|um|μm)?")
FEWEST_NANOMETRES = 100
"""No optical sensor has a band at 100 nm or at 100 micrometres, so this tells the two apart."""
# A step is a gap if it is this many times the longest of the steps around it. Under 2, so that
# one missing sample is a gap; two steps on each side, since overlapping detectors alternate.
_GAP_RATIO, _STEPS_AROUND = 1.5, 2
_WIDTH_OF_A_LONE_BAND = 0.01  # of its centre


def band_vector(values: ArrayLike | None, bands: int, what: str) -> np.ndarray | None:
    """Return one finite float per band, or None for None."""
    if values is None:
        return None
    vector = np.array(values, float).ravel()
    if vector.size != bands:
        raise ValueError(f"there are {vector.size} {what} for {bands} bands; give one per band")
    if not np.isfinite(vector).all():
        raise ValueError(f"the {what} hold NaN or infinity; give a number for every band")
    return vector


def are_band_numbers(centres: np.ndarray) -> bool:
    """Tell band numbers (1, 2, 3, ..., perhaps with gaps) from wavelengths."""
    steps = np.diff(centres)
    whole = bool((centres == np.round(centres)).all() and (steps > 0).all())
    return (
        whole
        and centres.size > 1
        and bool(0 <= centres[0] < FEWEST_NANOMETRES and np.median(steps) == 1)
    )


def likely_length(centres: np.ndarray) -> SpectralUnit:
    """Nanometres or micrometres, whichever an optical sensor with these centres would have."""
    return MICROMETRE if np.nanmedian(centres) < FEWEST_NANOMETRES else NANOMETRE


def converted(
    centres: np.ndarray, fwhm: np.ndarray | None, unit: SpectralUnit, wanted: SpectralUnit
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Convert centres and widths; (None, None) where that would take a laser's wavelength."""
    if unit.is_length == wanted.is_length:
        factor = unit.size / wanted.size
        return centres * factor, None if fwhm is None else fwhm * factor
    if unit.is_shift or wanted.is_shift or (centres <= 0).any():
        return None, None
    inverse = 1e7 / (centres * unit.size * wanted.size)
    return inverse, None if fwhm is None else fwhm * inverse / centres


def in_nanometres(
    centres: np.ndarray | None, fwhm: np.ndarray | None, units: str | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """One axis as wavelengths, by the `likely_length` if need be; (None, None) if it is none.

    This serves to pick bands, as for a picture. Two axes are compared by ``axis.in_unit_of``.
    """
    unit = spectral_unit(units)
    if centres is None or (units or "").strip().casefold() == "index" or (centres <= 0).any():
        return None, None
    if unit is None and are_band_numbers(centres):
        return None, None
    # Headers often keep "nm" or "um" from a template after the values were converted.
    if unit is None or unit in (NANOMETRE, MICROMETRE):
        unit = likely_length(centres)
    return converted(centres, fwhm, unit, NANOMETRE)


def bands_in(ranges: str, bands: int, nm: np.ndarray | None) -> np.ndarray:
    """Mark the bands in ranges such as ``"1-4, 108, 1340-1445nm"``; numbers count from 1."""
    marked = np.zeros(bands, bool)
    for item in filter(None, (item.strip() for item in ranges.split(","))):
        hit = _RANGE.fullmatch(item.casefold())
        if not hit or (hit["unit"] and not hit["last"]) or (not hit["unit"] and "." in item):
            raise ValueError(
                f"{item!r} names no bands; write a number (5), a range of numbers (104-113) or a "
                "range of wavelengths with its unit (1340-1445nm, 1.79-1.96um)"
            )
        low, high = sorted((float(hit["first"]), float(hit["last"] or hit["first"])))
        if not hit["unit"]:
            if low < 1 or high > bands:
                raise ValueError(
                    f"the bands are numbered 1 to {bands}, so {item} cannot be dropped; "
                    "wavelengths need their unit, as in 1340-1445nm"
                )
            marked[int(low) - 1 : int(high)] = True
        elif nm is None:
            raise ValueError(
                f"the cube has no wavelengths, so {item} cannot be dropped; give band numbers, "
                "or the wavelengths with --wavelengths"
            )
        else:
            # The margin keeps a band at the very end of a range through a change of units.
            centres = nm / (NANOMETRE if hit["unit"] == "nm" else MICROMETRE).size
            marked |= (centres >= low * (1 - 1e-7)) & (centres <= high * (1 + 1e-7))
    return marked


def band_ranges(marked: np.ndarray) -> str:
    """Spell the marked bands as ``1-4, 108``."""
    edges = np.flatnonzero(np.diff(np.r_[0, marked, 0])).reshape(-1, 2)
    return ", ".join(f"{a + 1}-{b}" if b > a + 1 else str(b) for a, b in edges)


def resample(
    spectra: np.ndarray,
    source: np.ndarray,
    source_fwhm: np.ndarray | None,
    target: np.ndarray,
    target_fwhm: np.ndarray | None,
) -> np.ndarray:
    """Carry (bands, n) spectra to the target bands; NaN where the source has no value."""
    from spectral import BandResampler

    # BandResampler needs rising centres, which sensors with overlapping detectors do not have.
    order = np.argsort(source, kind="stable")
    if _are_given(source_fwhm):
        source, widths = source[order], source_fwhm[order]
    else:
        source, widths = _cells(source[order])
    target_widths = _widths(target, target_fwhm)
    # A band whose centre the source does not reach would get the value at its edge.
    reach = np.minimum(widths, (widths + target_widths[:, None]) / 2)
    covered = (np.abs(source - target[:, None]) < reach).any(axis=1)
    weights = np.zeros((len(target), len(source)))
    weights[covered] = BandResampler(source, target[covered], widths, target_widths[covered]).matrix
    spectra = spectra[order]
    present = np.isfinite(spectra)
    support = weights @ present
    # A band that falls mostly on deleted channels has no value either.
    return weights @ np.where(present, spectra, 0.0) / np.where(support > 0.5, support, np.nan)


def _are_given(fwhm: np.ndarray | None) -> TypeGuard[np.ndarray]:
    return fwhm is not None and bool((fwhm > 0).all())


def _cells(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles and widths of the intervals that rising samples stand for.

    Each reaches halfway to its neighbours, so that a change of step leaves nothing uncovered.
    Into a gap, and beyond the ends, it reaches only as far as it does on its other side.
    """
    centres, index = np.unique(samples, return_inverse=True)
    steps = np.diff(centres)
    around = np.zeros_like(steps)
    for shift in range(1, _STEPS_AROUND + 1):
        around[shift:] = np.maximum(around[shift:], steps[:-shift])
        around[:-shift] = np.maximum(around[:-shift], steps[shift:])
    is_gap = (around > 0) & (steps > _GAP_RATIO * around)
    halves = np.where(is_gap, np.nan, steps / 2)
    below, above = np.r_[np.nan, halves], np.r_[halves, np.nan]
    other_side = np.fmin(below, above)
    other_side = np.where(
        np.isnan(other_side), _WIDTH_OF_A_LONE_BAND * abs(centres) / 2, other_side
    )
    low = centres - np.where(np.isnan(below), other_side, below)
    high = centres + np.where(np.isnan(above), other_side, above)
    return ((low + high) / 2)[index], (high - low)[index]


def _widths(centres: np.ndarray, fwhm: np.ndarray | None) -> np.ndarray:
    """The given widths, or else the distance to the nearer neighbour, which spans no gap."""
    if _are_given(fwhm):
        return fwhm
    steps = np.abs(np.diff(centres))
    steps[steps == 0] = np.inf
    nearest = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
    return np.where(np.isfinite(nearest), nearest, _WIDTH_OF_A_LONE_BAND * abs(centres))
