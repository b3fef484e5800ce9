"""The spectra of pure materials."""

import copy
import difflib
import fnmatch
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pdlops.hsi import nodata
from pdlops.hsi.bands import band_vector, in_nanometres, resample
from pdlops.hsi.cube import Cube, as_cube
from pdlops.hsi.scale import check_scale


class Endmembers:
    """Named spectra, one a column.

    Parameters
    ----------
    matrix : array of shape (bands, n)
        The spectra. NaN and the usual sentinels mark bands without a value.
    names : sequence of str, optional
        One per spectrum; they may repeat.
    wavelengths, fwhm : array of shape (bands,), optional
        Band centres and widths, in the same unit.
    wavelength_units : str, optional
        That unit, such as ``"nm"``. Without it, it is inferred from the values when needed.
    notes : sequence of str
        What had to be assumed in reading the spectra.
    """

    def __init__(
        self,
        matrix: ArrayLike,
        *,
        names: Sequence[str] | None = None,
        wavelengths: ArrayLike | None = None,
        fwhm: ArrayLike | None = None,
        wavelength_units: str | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        stored = np.asarray(matrix)
        if stored.dtype.kind not in "iufb":
            raise TypeError(
                f"endmembers are real numbers, not {stored.dtype}; hsi.load_endmembers reads files"
            )
        if stored.ndim != 2 or 0 in stored.shape:
            raise ValueError(
                f"endmembers have shape (bands, n), one spectrum a column, but got {stored.shape}"
            )
        bands, count = stored.shape
        self.matrix: np.ndarray = np.where(nodata.missing(stored), np.nan, stored.astype(float))
        if names is None:
            names = [f"Endmember {i + 1}" for i in range(count)]
        self.names = [str(name) for name in names]
        if len(self.names) != count:
            raise ValueError(f"there are {len(self.names)} names for {count} spectra (columns)")
        self.wavelengths = band_vector(wavelengths, bands, "wavelengths")
        self.fwhm = band_vector(fwhm, bands, "band widths (fwhm)")
        self.wavelength_units = wavelength_units
        self.notes = list(notes)

    def __repr__(self) -> str:
        return f"<Endmembers: {len(self.names)} spectra of {len(self.matrix)} bands>"

    def select(self, names: str | Sequence[str]) -> "Endmembers":
        """Return the named spectra, in the order asked for.

        A name picks every spectrum called so, whatever the letter case. It may hold the
        wildcards ``*`` and ``?``, or be a position such as ``#3``, counted from 1.
        """
        picked = [
            i for name in ([names] if isinstance(names, str) else names) for i in self._find(name)
        ]
        picked = list(dict.fromkeys(picked))
        if not picked:
            raise ValueError("no endmember was selected; give at least one name")
        chosen = copy.copy(self)
        chosen.matrix, chosen.names = self.matrix[:, picked], [self.names[i] for i in picked]
        return chosen

    def scaled(self, factor: float) -> "Endmembers":
        """Return the spectra multiplied by ``factor``, to bring them to a cube's scale."""
        if not 0 < factor < np.inf:
            raise ValueError(f"the endmember scale must be positive and finite, but is {factor}")
        result = copy.copy(self)
        result.matrix = self.matrix * factor
        result.notes = [*self.notes, f"Multiplied the endmembers by {factor:g}."]
        return result

    def _find(self, wanted: str) -> list[int]:
        def plain(name: str) -> str:
            return " ".join(name.casefold().split())

        known, key = [plain(name) for name in self.names], plain(wanted)
        pattern = key.replace("[", "[[]")
        found = (
            [i for i, name in enumerate(self.names) if name == wanted]
            or [i for i, name in enumerate(known) if name == key]
            or [i for i, name in enumerate(known) if fnmatch.fnmatchcase(name, pattern)]
            or [i for i in range(len(known)) if key == f"#{i + 1}"]
        )
        if found:
            return found
        if "," in wanted:  # a list typed as one word
            return [i for part in wanted.split(",") if part.strip() for i in self._find(part)]
        near = [name for name in self.names if key in plain(name)]
        near = near or difflib.get_close_matches(wanted, self.names) or self.names
        listed = ", ".join(map(repr, list(dict.fromkeys(near))[:8]))
        raise ValueError(
            f"none of the {len(known)} endmembers is named {wanted!r}; names include {listed} "
            "(* matches any text)"
        )


def joined(parts: Sequence[Endmembers]) -> Endmembers:
    """Put several sets of spectra side by side, on the bands of the one that has most."""
    if not parts:
        raise ValueError("no endmember file was given")
    if len(parts) == 1:
        return parts[0]
    grids = [in_nanometres(part.wavelengths, part.fwhm, part.wavelength_units) for part in parts]
    finest = max(range(len(parts)), key=lambda i: len(parts[i].matrix))
    (target, target_fwhm), bands = grids[finest], len(parts[finest].matrix)
    matrices, notes = [], [note for part in parts for note in part.notes]
    for part, (source, source_fwhm) in zip(parts, grids, strict=True):
        if source is not None and target is not None and not np.array_equal(source, target):
            matrices.append(resample(part.matrix, source, source_fwhm, target, target_fwhm))
            notes.append(f"Resampled one file's {len(source)} bands to another's {bands}.")
        elif len(part.matrix) == bands:
            matrices.append(part.matrix)
        else:
            raise ValueError(
                f"the endmember files have {len(part.matrix)} and {bands} bands, and not both "
                "have wavelengths to resample by"
            )
    return Endmembers(
        np.hstack(matrices),
        names=[name for part in parts for name in part.names],
        wavelengths=target,
        fwhm=target_fwhm,
        wavelength_units=None if target is None else "nm",
        notes=notes,
    )


def match(
    cube: Cube | ArrayLike, ends: Endmembers | ArrayLike
) -> tuple[Cube, Endmembers, list[str]]:
    """Put a cube and endmembers on the same bands, and check that they share a scale.

    Returns the cube without the bands that an endmember lacks, endmembers with one finite row
    per good band of that cube, and sentences on all that was assumed or changed.
    """
    cube = as_cube(cube)
    ends = ends if isinstance(ends, Endmembers) else Endmembers(ends)
    notes = [*cube.notes, *ends.notes]
    matrix = _on_bands_of(cube, ends, notes)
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
    matched = Endmembers(
        matrix[usable],
        names=_distinct(ends.names),
        wavelengths=None if cube.wavelengths is None else cube.wavelengths[usable],
        wavelength_units=cube.wavelength_units,
    )
    return cube, matched, notes + check_scale(cube, matched.matrix)


def _on_bands_of(cube: Cube, ends: Endmembers, notes: list[str]) -> np.ndarray:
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
        matrix = np.full((bands, count), np.nan)
        matrix[slice(None) if given == bands else cube.good_bands] = ends.matrix
        return matrix
    if count == bands and source is None:
        remedy = "the matrix must be (bands, n), so transpose it"
    else:
        lacking = "cube has" if target is None else "endmembers have"
        remedy = f"the {lacking} no wavelengths to resample by, so give spectra on the cube's bands"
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
