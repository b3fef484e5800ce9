"""Endmembers put on a cube's bands."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pdlops.hsi.axis import axis_of, equal_bands, in_unit_of
from pdlops.hsi.bands import band_ranges, in_nanometres, resample
from pdlops.hsi.cube import Cube
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.inputs import as_cube
from pdlops.hsi.lazy import row_slices
from pdlops.hsi.scale import check_scale


class Matched(NamedTuple):
    """A cube and endmembers that are ready to be unmixed."""

    cube: Cube
    """Without the bands that an endmember lacks."""
    ends: Endmembers
    """With one finite row per good band of that cube."""
    notes: list[str]
    """All that was assumed or changed."""


def match(cube: Cube | ArrayLike, ends: Endmembers | ArrayLike) -> Matched:
    """Put a cube and endmembers on the same bands, and check that they share a scale."""
    cube = as_cube(cube)
    ends = ends if isinstance(ends, Endmembers) else Endmembers(ends)
    notes = [*cube.notes, *ends.notes]
    matrix = on_bands_of(cube, ends, notes)
    known = np.isfinite(matrix) & cube.good_bands[:, None]
    usable, good = known.all(axis=1), int(cube.good_bands.sum())
    counts = known.sum(axis=0)
    poorest = f"{ends.names[counts.argmin()]!r} has values at {counts.min()}"
    if usable.sum() < min(2, good):
        raise ValueError(
            f"the endmembers share only {usable.sum()} of the cube's {good} good bands "
            f"({poorest}); use spectra that cover the cube's wavelengths"
        )
    if usable.sum() < good:
        left_out = f"Left out {good - usable.sum()} of {good} good bands"
        culprit = f" ({poorest})" if counts.min() < counts.max() else ""
        notes.append(f"{left_out} where an endmember has no value{culprit}.")
    cube = cube.with_bands(usable)
    fill = _fill_bands(cube, matrix)
    if fill.any():
        notes.append(f"Left out band(s) {band_ranges(fill)}, with the same value at every pixel.")
        usable &= ~fill
        cube = cube.with_bands(usable)
    matched = Endmembers(
        matrix[usable],
        names=_distinct(ends.names),
        wavelengths=None if cube.wavelengths is None else cube.wavelengths[usable],
        wavelength_units=cube.wavelength_units,
    )
    return Matched(cube, matched, notes + check_scale(cube, matched.matrix))


def _fill_bands(cube: Cube, matrix: np.ndarray) -> np.ndarray:
    """Mark the bands that are constant while others vary, as EMIT's -0.01 or Hyperion's zeros."""
    ranks, middle = cube._ranks, cube.shape[0] // 2
    low, high = np.full((2, cube.good_bands.sum()), [[np.inf], [-np.inf]])
    fill = np.zeros(cube.shape[2], bool)
    # The middle row nearly always shows that every band varies, and no more is read.
    for blocks in ([slice(middle, middle + 1)], row_slices(cube.shape)):
        pixels = 0
        for rows in blocks:
            part = cube.rows(rows.start, rows.stop)
            ((_, block),) = part.blocks()
            spectra = block[part.valid]
            low = np.minimum(low, spectra.min(axis=0, initial=np.inf))
            high = np.maximum(high, spectra.max(axis=0, initial=-np.inf))
            pixels += len(spectra)
            if (low < high).all():
                break
        low, high = -ranks.max(-low), ranks.max(high)
        if (low < high).all():
            return fill
    if ranks.sum(pixels) < 4 or (low < high).sum() < 2:
        return fill
    # In a scene without noise, a band is also constant if the materials present agree in it.
    used = matrix[cube.good_bands]
    agree = np.isclose(used[:, used.any(axis=0)], low[:, None], rtol=1e-6, atol=0)
    measured = agree.any(axis=1) & ((low > 0) | ~agree.all(axis=1))
    fill[cube.good_bands] = (low == high) & ~measured
    return fill


def on_bands_of(cube: Cube, ends: Endmembers, notes: list[str]) -> np.ndarray:
    """The spectra with a row for every band of the cube, NaN where they have no value."""
    target, own = axis_of(cube), axis_of(ends)
    source, assumed = in_unit_of(target, own, ("the cube's", "the endmembers'"))
    if source is None or target is None:
        return _by_position(cube, ends, notes)
    rows = equal_bands(source, target)
    if rows is not None:  # resampling would blur them
        notes += [assumed] if assumed else []
        return np.where(rows[:, None] >= 0, ends.matrix[rows], np.nan)
    matrix = resample(ends.matrix, source.centres, source.fwhm, target.centres, target.fwhm)
    if np.isnan(matrix).all():
        raise ValueError(
            f"the endmembers' {own} do not overlap the cube's {target}; check the wavelengths "
            "and their units"
        )
    notes.append(f"Resampled the endmembers from {own} to the cube's {target}. {assumed}".strip())
    if source.spacing > 3 * target.spacing > 0:
        notes.append("The endmembers' bands are much coarser than the cube's: expect a poor fit.")
    return matrix


def _by_position(cube: Cube, ends: Endmembers, notes: list[str]) -> np.ndarray:
    (given, count), bands, own = ends.matrix.shape, cube.shape[2], axis_of(ends)
    source = None if own is None or own.only_counts else own
    if given in (bands, cube.good_bands.sum()):
        if source is not None:
            notes.append("The cube has no wavelengths, so its bands were matched by position.")
            nm, _ = in_nanometres(source.centres, None, source.units)
            centres = source.centres if nm is None else nm
            if centres[0] > centres[-1]:
                order = "high to low numbers" if nm is None else "long to short wavelengths"
                notes.append(
                    f"The endmembers run from {order}; if the cube does not, give its "
                    "wavelengths with --wavelengths."
                )
        matrix = np.full((bands, count), np.nan)
        matrix[slice(None) if given == bands else cube.good_bands] = ends.matrix
        return matrix
    if count == bands and source is None:
        remedy = "the matrix must be (bands, n), so transpose it"
    else:
        lacking = "endmembers have" if source is None else "cube has"
        remedy = f"the {lacking} no wavelengths to resample by, so give spectra on the cube's bands"
        remedy += "" if source is None else ", or its wavelengths with --wavelengths"
    raise ValueError(f"the endmembers have {given} bands but the cube has {bands}; {remedy}")


def _distinct(names: Sequence[str]) -> list[str]:
    """Number the names that repeat, so that every map has its own."""
    repeats, taken, result = Counter(names), set(names), []
    for name in names:
        if repeats[name] > 1:
            number = 1
            while f"{name} {number}" in taken:
                number += 1
            name = f"{name} {number}"
            taken.add(name)
        result.append(name)
    return result
