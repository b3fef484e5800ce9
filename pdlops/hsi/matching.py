"""Endmembers put on a cube's bands."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
    (given, count), bands = ends.matrix.shape, cube.shape[2]
    target, target_fwhm = in_nanometres(cube.wavelengths, cube.fwhm, cube.wavelength_units)
    source, source_fwhm = in_nanometres(ends.wavelengths, ends.fwhm, ends.wavelength_units)
    if source is not None and target is not None:
        # Tables round their wavelengths, and resampling onto the same bands would blur them.
        gaps = np.abs(source[None, :] - target[:, None])
        spacing = np.median(np.abs(np.diff(target))) if bands > 1 else 0.0
        same = gaps <= min(0.1 * spacing, 1.0)
        if given == bands and same.diagonal().all():
            return ends.matrix
        fewer = given <= bands and (same.sum(axis=0) == 1).all()
        own_spacing = np.median(np.abs(np.diff(source))) if given > 1 else np.inf
        more = own_spacing > 0.75 * spacing and (same.sum(axis=1) == 1).all()
        if fewer or more:
            return np.where(same.any(axis=1)[:, None], ends.matrix[gaps.argmin(axis=1)], np.nan)
        spans = [f"{len(w)} bands ({w.min():.0f} to {w.max():.0f} nm)" for w in (source, target)]
        resampled = resample(ends.matrix, source, source_fwhm, target, target_fwhm)
        if np.isnan(resampled).all():
            raise ValueError(
                f"the endmembers' {spans[0]} do not overlap the cube's {spans[1]}; "
                "check the wavelengths and their units"
            )
        notes.append(f"Resampled the endmembers from {spans[0]} to the cube's {spans[1]}.")
        if own_spacing > 3 * spacing > 0:
            notes.append(
                "The endmembers' bands are much coarser than the cube's: expect a poor fit."
            )
        return resampled
    if given in (bands, cube.good_bands.sum()):
        if source is not None:
            notes.append("The cube has no wavelengths, so its bands were matched by position.")
            if source[0] > source[-1]:
                notes.append(
                    "The endmembers run from long to short wavelengths, which cubes seldom do; "
                    "if this one does not, give its wavelengths with --wavelengths."
                )
        matrix = np.full((bands, count), np.nan)
        matrix[slice(None) if given == bands else cube.good_bands] = ends.matrix
        return matrix
    if count == bands and source is None:
        remedy = "the matrix must be (bands, n), so transpose it"
    else:
        lacking = "cube has" if target is None else "endmembers have"
        remedy = f"the {lacking} no wavelengths to resample by, so give spectra on the cube's bands"
        remedy += ", or its wavelengths with --wavelengths" if target is None else ""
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
