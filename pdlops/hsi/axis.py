"""Two spectral axes brought into one unit.

An axis is its numbers, and a unit if its file states one. Equal numbers are the same bands. Any
unit that has to be assumed is reported, and one that the numbers leave open is refused.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pdlops.hsi.bands import are_band_numbers, converted, likely_length
from pdlops.hsi.units import MICROMETRE, NANOMETRE, SpectralUnit, spectral_unit

# Tables round their numbers. Centres count as equal within both of these.
_SHARE_OF_SPACING, _SHARE_OF_LARGEST = 0.1, 1e-3
# One reading of a unit is preferred only if it covers this many times the bands of any other.
_CLEARLY_MORE = 2
_STATE_THE_UNIT = (
    "state the unit in a table's heading, as in 'wavelength (nm)', or in an ENVI header's "
    "'wavelength units' (in Python, set .wavelength_units)"
)


class _HasBands(Protocol):
    wavelengths: np.ndarray | None
    fwhm: np.ndarray | None
    wavelength_units: str | None


class SpectralAxis(NamedTuple):
    """Band centres and widths, with the unit as the file spells it."""

    centres: np.ndarray
    fwhm: np.ndarray | None = None
    units: str | None = None

    @property
    def unit(self) -> SpectralUnit | None:
        """The unit, if a known one is stated."""
        return spectral_unit(self.units)

    @property
    def only_counts(self) -> bool:
        """Whether the numbers are mere positions of the bands."""
        is_index = (self.units or "").strip().casefold() == "index"
        return is_index or (self.unit is None and are_band_numbers(self.centres))

    @property
    def spacing(self) -> float:
        """The typical distance between neighbours; 0 for a single band."""
        steps = np.diff(np.sort(self.centres))
        return float(np.median(steps)) if steps.size else 0.0

    @property
    def tolerance(self) -> float:
        """How far another number may be from a centre, and still mean that band."""
        largest = float(np.abs(self.centres).max())
        return min(_SHARE_OF_SPACING * self.spacing, _SHARE_OF_LARGEST * largest)

    def __str__(self) -> str:
        unit = f" {self.unit.name}" if self.unit else ""
        low, high = self.centres.min(), self.centres.max()
        return f"{len(self.centres)} bands ({low:.5g} to {high:.5g}{unit})"


def axis_of(item: _HasBands) -> SpectralAxis | None:
    """The axis of a cube or of endmembers, if they have one."""
    if item.wavelengths is None:
        return None
    return SpectralAxis(item.wavelengths, item.fwhm, item.wavelength_units)


def reordering(source: SpectralAxis, target: SpectralAxis) -> np.ndarray | None:
    """The index that turns the source's numbers into the target's, if they are the same ones."""
    if len(source.centres) != len(target.centres):
        return None
    as_listed = np.arange(len(target.centres))
    by_size = np.empty_like(as_listed)
    by_size[np.argsort(target.centres, kind="stable")] = np.argsort(source.centres, kind="stable")
    # Where detectors overlap, rounding can change which of two centres is the smaller.
    for order in (as_listed, as_listed[::-1], by_size):
        if (np.abs(source.centres[order] - target.centres) <= target.tolerance).all():
            return order
    return None


def equal_bands(source: SpectralAxis, target: SpectralAxis) -> np.ndarray | None:
    """If one axis is the other or a part of it, the source's band for each target's, or -1."""
    order = reordering(source, target)
    if order is not None:
        return order
    gaps = np.abs(source.centres[None, :] - target.centres[:, None])
    same = gaps <= target.tolerance
    fewer = len(source.centres) <= len(target.centres) and (same.sum(axis=0) == 1).all()
    # Finer samples are to be averaged over each band, even if some lie at its centre.
    more = source.spacing > 0.75 * target.spacing and (same.sum(axis=1) == 1).all()
    return np.where(same.any(axis=1), gaps.argmin(axis=1), -1) if fewer or more else None


def in_unit_of(
    target: SpectralAxis | None, source: SpectralAxis | None, whose: tuple[str, str]
) -> tuple[SpectralAxis | None, str]:
    """Return the source in the target's unit, and a sentence on what was assumed, if anything.

    ``whose`` names the target and the source, as in "the cube's". The axis is None if their bands
    can be matched only by position.
    """
    if source is None or target is None:
        return None, ""
    stated = target.unit, source.unit
    conflict = stated[0] and stated[1] and not stated[0].has_size_of(stated[1])
    if not conflict and equal_bands(source, target) is not None:
        return source, ""
    if reordering(source, target) is not None:
        return source, (
            f"Took {whose[0]} {target} and {whose[1]} {source} as the same, since their numbers "
            "are; one of the units is wrong."
        )
    if source.only_counts or target.only_counts:
        return None, ""

    units, found = _best_reading(target, source, whose)
    taken = [
        f"{owner} axis as {unit.name}"
        for owner, unit, own in zip(whose, units, stated, strict=True)
        if unit != own
    ]
    if not taken:
        return found, ""
    if stated == (None, None) and units[0] == units[1]:
        return found, "Neither states a unit, so both were taken to have the same."
    return found, f"Took {' and '.join(taken)}, by the size of the numbers."


def _best_reading(
    target: SpectralAxis, source: SpectralAxis, whose: tuple[str, str]
) -> tuple[tuple[SpectralUnit, SpectralUnit], SpectralAxis]:
    """The units under which the source covers most of the target, and the source so converted."""
    both = f"{whose[1]} {source} and {whose[0]} {target}"
    for readings in _readings(target, source):
        covering = []
        for units in readings:
            centres, fwhm = converted(source.centres, source.fwhm, units[1], units[0])
            if centres is not None and (count := _overlap(target, centres, fwhm)):
                covering.append((count, units, SpectralAxis(centres, fwhm, target.units)))
        covering.sort(key=lambda reading: -reading[0])
        if len(covering) > 1 and covering[0][0] < _CLEARLY_MORE * covering[1][0]:
            raise ValueError(f"{both} overlap in more than one unit; {_STATE_THE_UNIT}")
        if covering:
            return covering[0][1:]
    raise ValueError(
        f"{whose[1]} {source} do not overlap {whose[0]} {target}; check the wavelengths, and "
        f"{_STATE_THE_UNIT}"
    )


def _readings(
    target: SpectralAxis, source: SpectralAxis
) -> list[list[tuple[SpectralUnit, SpectralUnit]]]:
    """Pairs of units that the two could have; a later list counts only if no earlier one fits."""
    ours, theirs = target.unit, source.unit
    likely = likely_length(target.centres), likely_length(source.centres)
    shared = ours or theirs or likely[0]
    as_stated = [(ours or shared, theirs or shared), (ours or likely[0], theirs or likely[1])]
    # Headers often keep "nm" or "um" from a template after the values were converted.
    mended = [
        guess if unit is None or unit in (NANOMETRE, MICROMETRE) else unit
        for unit, guess in zip((ours, theirs), likely, strict=True)
    ]
    return [list(dict.fromkeys(as_stated)), [(mended[0], mended[1])]]


def _overlap(target: SpectralAxis, centres: np.ndarray, fwhm: np.ndarray | None) -> int:
    """How many of the target's bands lie in the range of the centres; 1 if these fit in a step."""
    reach = target.tolerance if fwhm is None else max(target.tolerance, fwhm.max() / 2)

    def within(inner: np.ndarray, outer: np.ndarray) -> int:
        return int(np.sum((inner >= outer.min() - reach) & (inner <= outer.max() + reach)))

    return within(target.centres, centres) or min(within(centres, target.centres), 1)
