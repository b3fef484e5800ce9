"""The spectra of pure materials."""

import copy
import difflib
import fnmatch
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pdlops.hsi import nodata
from pdlops.hsi.axis import SpectralAxis, axis_of, in_unit_of, reordering
from pdlops.hsi.bands import band_vector, in_nanometres, resample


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
        That unit, such as ``"nm"`` or ``"cm-1"``. If one must be assumed, a note says so.
    notes : sequence of str
        What had to be assumed in reading the spectra.

    Examples
    --------
    >>> matrix = [[0.12, 0.15], [0.04, 0.21], [0.48, 0.28]]
    >>> Endmembers(matrix, names=["Grass", "Soil"], wavelengths=[550, 650, 850])
    <Endmembers: 2 spectra of 3 bands>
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
        wildcards ``*`` and ``?``, or be a position such as ``#3``, counted from 1. The bands stay
        as they are; ``load_endmembers(paths, select=...)`` chooses before it joins the files.

        Examples
        --------
        >>> ends = Endmembers(np.eye(3), names=["Dry grass", "Soil", "Wet grass"])
        >>> ends.select(["soil", "*grass"]).names
        ['Soil', 'Dry grass', 'Wet grass']
        """
        return columns_of(self, positions(self.names, names))

    def scaled(self, factor: float) -> "Endmembers":
        """Return the spectra multiplied by ``factor``, to bring them to a cube's scale.

        Examples
        --------
        >>> Endmembers([[0.25], [0.5]]).scaled(10000).matrix.ravel()
        array([2500., 5000.])
        """
        if not 0 < factor < np.inf:
            raise ValueError(f"the endmember scale must be positive and finite, but is {factor}")
        result = copy.copy(self)
        result.matrix = self.matrix * factor
        result.notes = [*self.notes, f"Multiplied the endmembers by {factor:g}."]
        return result


def positions(names: Sequence[str], wanted: str | Sequence[str]) -> list[int]:
    """Where the wanted spectra stand among ``names``, by the rules of ``Endmembers.select``."""
    if isinstance(wanted, str):
        wanted = [wanted]
    picked = list(dict.fromkeys(i for name in wanted for i in _find(names, name)))
    if not picked:
        raise ValueError("no endmember was selected; give at least one name")
    return picked


def _find(names: Sequence[str], wanted: str) -> list[int]:
    def plain(name: str) -> str:
        return " ".join(name.casefold().split())

    known, key = [plain(name) for name in names], plain(wanted)
    pattern = key.replace("[", "[[]")
    # From the strictest reading to the loosest.
    for found in (
        [i for i, name in enumerate(names) if name == wanted],
        [i for i, name in enumerate(known) if name == key],
        [i for i, name in enumerate(known) if fnmatch.fnmatchcase(name, pattern)],
        [i for i in range(len(known)) if key == f"#{i + 1}"],
    ):
        if found:
            return found
    if "," in wanted:  # a list typed as one word
        return [i for part in wanted.split(",") if part.strip() for i in _find(names, part)]
    near = [name for name in names if key in plain(name)]
    if not near:
        near = difflib.get_close_matches(wanted, names) or list(names)
    listed = ", ".join(map(repr, list(dict.fromkeys(near))[:8]))
    raise ValueError(
        f"none of the {len(known)} endmembers is named {wanted!r}; names include {listed} "
        "(* matches any text)"
    )


def columns_of(ends: Endmembers, picked: list[int]) -> Endmembers:
    """The spectra at these positions, on the same bands."""
    chosen = copy.copy(ends)
    chosen.matrix, chosen.names = ends.matrix[:, picked], [ends.names[i] for i in picked]
    return chosen


def joined(parts: Sequence[Endmembers], picked: list[int]) -> Endmembers:
    """Join the picked spectra, counted through all parts. The others have no say in the bands."""
    rising, start, chosen = sorted(picked), 0, []
    for part in parts:
        own = [i - start for i in rising if start <= i < start + len(part.names)]
        if own:
            chosen.append(columns_of(part, own))
        start += len(part.names)
    return columns_of(_side_by_side(chosen), np.searchsorted(rising, picked).tolist())


def _side_by_side(parts: Sequence[Endmembers]) -> Endmembers:
    """Put several sets of spectra side by side, on the bands of the one that has most."""
    if len(parts) == 1:
        return parts[0]
    finest = max(
        parts,
        key=lambda part: (
            len(part.matrix),
            part.wavelengths is not None,
            bool(part.wavelength_units),
        ),
    )
    target, bands = axis_of(finest), len(finest.matrix)
    matrices, notes = [], [note for part in parts for note in part.notes]
    for part in parts:
        source, assumed = in_unit_of(target, axis_of(part), ("another's", "one file's"))
        if source is not None and target is not None:
            if (order := reordering(source, target)) is not None:
                matrices.append(part.matrix[order])
            else:
                matrices.append(resample(part.matrix, *source[:2], *target[:2]))
                notes.append(f"Resampled one file's {len(part.matrix)} bands to another's {bands}.")
            notes += [assumed] if assumed else []
        elif len(part.matrix) == bands:
            matrices.append(part.matrix)
            if target is not None:
                notes.append(
                    "Not all endmember files have wavelengths; they were joined by position."
                )
        else:
            raise ValueError(
                f"the endmember files have {len(part.matrix)} and {bands} bands, and not both "
                "have wavelengths to resample by"
            )
    if target is not None and target.unit is not None and target.unit.is_length:
        nm, fwhm = in_nanometres(*target)
        target = target if nm is None else SpectralAxis(nm, fwhm, "nm")
    centres, fwhm, units = target or (None, None, None)
    return Endmembers(
        np.hstack(matrices),
        names=[name for part in parts for name in part.names],
        wavelengths=centres,
        fwhm=fwhm,
        wavelength_units=units,
        notes=list(dict.fromkeys(notes)),
    )
