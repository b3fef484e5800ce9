"""Band centres, their units, and spectra carried from one set of bands to another."""

import re
from collections.abc import Iterable
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

_NANOMETRES_PER = {
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1.0),
    **dict.fromkeys(["um", "μm", "micron", "micrometer", "micrometre"], 1e3),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1e6),
    **dict.fromkeys(["cm", "centimeter", "centimetre"], 1e7),
    **dict.fromkeys(["m", "meter", "metre"], 1e9),
    "angstrom": 0.1,
}
_RANGE = re.compile(r"(?P<first>\d*\.?\d+)( *[-:] *(?P<last>\d*\.?\d+))? *(?P<unit>nm|um|μm)?")
_WAVENUMBERS = ("wavenumber", "cm-1", "1/cm", "cm^-1")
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
        and bool(centres[0] < FEWEST_NANOMETRES and np.median(steps) == 1)
    )


def _plain(units: str | None) -> str:
    return (units or "").strip().casefold().removesuffix("s")


def nanometres_per(units: str | None) -> float | None:
    """The size of a unit of length; None for any other."""
    return _NANOMETRES_PER.get(_plain(units))


def is_spectral_unit(units: str | None) -> bool:
    """Whether band centres can be given in this unit."""
    return _plain(units) in (*_NANOMETRES_PER, *_WAVENUMBERS)


def in_nanometres(
    centres: np.ndarray | None, fwhm: np.ndarray | None, units: str | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Convert centres and widths; (None, None) where the centres are not wavelengths.

    Without a known unit, values under 100 are micrometres and others nanometres: optical
    sensors leave that gap empty.
    """
    unit = _plain(units)
    if centres is None or unit == "index" or centres.min() <= 0:
        return None, None
    if unit in _WAVENUMBERS:
        return 1e7 / centres, None if fwhm is None else 1e7 * fwhm / centres**2
    factor = _NANOMETRES_PER.get(unit)
    if factor is None and are_band_numbers(centres):
        return None, None
    # Headers often keep "nm" or "um" from a template after the values were converted.
    if factor in (None, 1.0, 1e3):
        factor = 1e3 if np.nanmedian(centres) < FEWEST_NANOMETRES else 1.0
    return centres * factor, None if fwhm is None else fwhm * factor


def bands_in(ranges: str | Iterable[int | str], bands: int, nm: np.ndarray | None) -> np.ndarray:
    """Mark the bands in ranges such as ``"1-4, 108, 1340-1445nm"``; numbers count from 1."""
    text = ranges if isinstance(ranges, str) else ",".join(map(str, ranges))
    marked = np.zeros(bands, bool)
    for item in filter(None, (item.strip() for item in text.split(","))):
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
            centres = nm / _NANOMETRES_PER[hit["unit"]]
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
    other_side = np.where(np.isnan(other_side), _WIDTH_OF_A_LONE_BAND * centres / 2, other_side)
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
    return np.where(np.isfinite(nearest), nearest, _WIDTH_OF_A_LONE_BAND * centres)
