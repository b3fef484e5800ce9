"""Spectra in CSV and other delimited text, one a column or one a row.

A file is read in four steps. ``cells`` cuts its lines, and ``table_layout`` finds the block of
numbers and the heading above it. This module decides whether the spectra run down or across, and
turns them so that they run down. ``columns`` then tells the spectra from the wavelengths.
"""

import csv
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pdlops._runtime.atomic import atomic_path
from pdlops.hsi.bands import FEWEST_NANOMETRES, are_band_numbers
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.spectra import cells, columns
from pdlops.hsi.files.spectra.cells import Row, is_blank, is_number
from pdlops.hsi.files.spectra.headings import role
from pdlops.hsi.files.spectra.table_layout import find_table, heads_names
from pdlops.hsi.files.spectra.values import to_numbers
from pdlops.hsi.files.wavelength_clues import (
    could_be_wavelengths,
    is_axis,
    runs_one_way,
    without_placeholders,
)
from pdlops.hsi.units import unit_in

# Headings such as 450nm, X450.5, wl_450 or B12.
_BAND_HEADING = re.compile(
    r"(?:x|r|b|band|ch|wl|wvl|wn|wavelength)?[ _]?(-?\d+(?:[.,]\d+)?)[ _]?(?:nm|[uµμ]m|cm-1|1/cm)?",
    re.IGNORECASE,
)
# The first cell of a line of source code, such as "x = [400".
_LIST_START = re.compile(r"[\[{(]\s*[-+.\d]+$")
# Rows called "B1" and "B2" may as well be two spectra.
_FEWEST_BAND_LABELS = 3
# Enough rows to see the size of the values, without converting a large table twice.
_SAMPLED_ROWS = 100
_HEADINGS_IN_AN_ERROR = 8


@dataclass(frozen=True)
class _Table:
    """The block of numbers in a file, as it is written."""

    heading: list[str] | None
    body: list[Row]
    texts: list[int]
    """The columns that hold more words than numbers."""
    numeric: list[int]
    """The other columns."""

    def cells_of(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.body]

    def values_of(self, chosen: list[int]) -> np.ndarray:
        return to_numbers([row.only(chosen) for row in self.body])

    def headings_of(self, chosen: list[int]) -> list[str]:
        return [self.heading[i] if self.heading else "" for i in chosen]

    @property
    def title_of_labels(self) -> str:
        """The heading in the corner, if it is that of an axis."""
        return self.heading[0] if self.heading and role(self.heading[0]) == "wavelength" else ""


def recognises(source: InputFile) -> bool:
    """Whether the file is text; its layout is checked in reading it."""
    return bool(source.head)


def read_endmembers(source: InputFile) -> Endmembers:
    """Read a table of spectra, skipping titles, comments and empty rows and columns."""
    table, notes = _table_in(source), source.notes
    if source.names_column is not None:
        return _from_named_rows(table, source.names_column, notes)
    if table.heading is None:
        _check_is_plain(table)
        if not table.texts:
            matrix = table.values_of(table.numeric)
            return columns.from_array(matrix, bands=source.bands, notes=notes)

    # The labels of the rows name either the spectra or the bands.
    at = _column_of_labels(table)
    labels = None if at is None else table.cells_of(at)
    if not _spectra_are_rows(table, labels, source.bands):
        return _from_columns(table, labels, notes)
    if at is not None and len(table.texts) > 1:
        column = repr(table.heading[at]) if table.heading else at + 1
        notes.append(f"Took the names from column {column}; --names-column chooses another.")
    return _from_rows(table, labels, notes)


def _table_in(source: InputFile) -> _Table:
    heading, body = find_table(cells.split(source.lines), source.notes)
    # One letter for each cell's kind, as an array: a library can have millions of cells.
    kinds = np.frombuffer("".join(row.kinds for row in body).encode(), "S1").reshape(len(body), -1)
    words, numbers = ((kinds == kind.encode()).sum(axis=0) for kind in (cells.TEXT, cells.NUMBER))
    texts, numeric = np.flatnonzero(words > numbers), np.flatnonzero(words <= numbers)
    if not numeric.size:
        raise ValueError("it holds no column of numbers; see docs/files.md for the formats")
    table = _Table(heading, body, texts.tolist(), numeric.tolist())
    if _starts_with_heading(table):
        if not table.texts and role(body[0].cell(0)) is None:
            source.notes.append(f"Took line {body[0].line} of the endmember file as its heading.")
        return replace(table, heading=body[0].cells, body=body[1:])
    return table


def _starts_with_heading(table: _Table) -> bool:
    """Whether the first row of numbers is a heading: ``Class,400,410`` or ``wavelength,1,2``."""
    heading, first = table.heading, table.body[0].cells
    if len(table.body) == 1 or _names_wavelengths(heading or []):
        return False

    # Where no row has a label, a word in the corner gives a heading away, and so may a gap there.
    corner = first[0]
    if not table.texts and not is_number(corner):
        if corner:
            return not is_blank(corner)
        if heading is None:
            return True

    # A word among the numbers does too; but below a heading of its own, it is a faulty value.
    if not all(is_number(first[i]) or is_blank(first[i]) for i in table.numeric):
        return heading is None or sum(map(bool, heading)) < len(heading) / 2
    if not table.texts:
        return False

    # The row is a label and numbers like all others, so only what they say can tell.
    label = first[table.texts[0]]
    if heads_names(label) or role(label) in ("wavelength", "index"):
        return True
    if not label and heading is None:
        return True
    sample = replace(table, body=table.body[:_SAMPLED_ROWS]).values_of(table.numeric)
    if are_band_numbers(sample[0]):
        return True
    sample = sample[:, without_placeholders(sample[0])]
    return is_axis(sample[0], sample[1:], named=True)


def _check_is_plain(table: _Table) -> None:
    """Refuse prose and source code, which have numbers in columns only by chance."""
    for i in table.texts:
        is_among_numbers = table.numeric[0] < i < table.numeric[-1]
        if is_among_numbers or _LIST_START.search(table.body[0].cell(i)):
            raise ValueError(
                "it mixes text and numbers under no heading, so it is no plain table; see "
                "docs/files.md for the formats"
            )


def _column_called(name: str, table: _Table) -> int:
    heading = table.heading or []
    for i in range(table.body[0].width):
        if name == f"#{i + 1}" or (heading and heading[i].casefold() == name.strip().casefold()):
            return i
    known = ", ".join(map(repr, heading[:_HEADINGS_IN_AN_ERROR])) or "missing"
    raise ValueError(
        f"it has no column {name!r}; its first headings are {known} ('#2' is the second)"
    )


def _column_of_labels(table: _Table) -> int | None:
    """The column of text that is headed "name", or else the first one."""
    for i, heading in zip(table.texts, table.headings_of(table.texts), strict=True):
        if heading.lower() == "name":
            return i
    return table.texts[0] if table.texts else None


def _spectra_are_rows(table: _Table, labels: list[str] | None, bands: int | None) -> bool:
    """Whether the bands run across. ``bands`` is the cube's count, where that is known."""
    height, width = len(table.body), len(table.numeric)
    labels_name_bands = labels is not None and all(map(_band_in, labels))
    if table.heading is None:
        return not (labels_name_bands and height >= _FEWEST_BAND_LABELS)

    headings = table.headings_of(table.numeric)
    if role(headings[0]) == "wavelength":
        first = table.values_of(table.numeric[:2])[:, 0]
        if runs_one_way(first) and not are_band_numbers(first):
            return False
    centres = _centres(headings)
    mostly_band_headings = centres.size > width / 2
    # Headings B1, B2, ... or 1, 2, ... settle nothing, since they may as well number the spectra.
    are_centres = could_be_wavelengths(centres[without_placeholders(centres)])
    if mostly_band_headings and are_centres and not are_band_numbers(centres):
        return True
    if any(map(role, headings)):
        return False
    if labels is None:
        return mostly_band_headings and height != bands and width > height
    if centres.size == width or _names_wavelengths(labels):
        return True
    if labels_name_bands or any(map(role, table.heading)):
        return False
    # Rows with names of their own are spectra, unless only their count is that of the bands.
    return height != bands or width == bands


def _from_columns(table: _Table, labels: list[str] | None, notes: list[str]) -> Endmembers:
    """Read one spectrum a column; labels such as ``450nm`` may give the wavelengths."""
    names, values = table.headings_of(table.numeric), table.values_of(table.numeric)
    centres = _centres(labels or [])
    if centres.size == len(values) and not _names_wavelengths(names):
        return _with_centres(values, names, labels or [], table.title_of_labels, notes)
    if table.texts:
        skipped = (repr(table.heading[i]) if table.heading else str(i + 1) for i in table.texts)
        notes.append(f"Skipped endmember columns of text: {', '.join(skipped)}.")
    return columns.from_columns(values, names, notes)


def _from_named_rows(table: _Table, names_column: str, notes: list[str]) -> Endmembers:
    at = _column_called(names_column, table)
    numeric = [i for i in table.numeric if i != at]
    if not numeric:
        raise ValueError(f"its only column of numbers is {names_column!r}, which is to give names")
    return _from_rows(replace(table, numeric=numeric), table.cells_of(at), notes)


def _from_rows(table: _Table, labels: list[str] | None, notes: list[str]) -> Endmembers:
    """Read one spectrum a row; numbers before or after the bands (an id, a latitude) are not."""
    unnamed = [""] * len(table.body)
    headings = dict(zip(table.numeric, table.headings_of(table.numeric), strict=True))
    banded = [i for i, heading in headings.items() if _band_in(heading)]
    if len(banded) <= len(headings) / 2:
        return columns.from_columns(table.values_of(table.numeric).T, labels or unnamed, notes)

    others = sorted(headings.keys() - banded)
    for i in others:
        if banded[0] < i < banded[-1]:
            raise ValueError(f"the heading {headings[i]!r} lies among the bands but names none")
    if labels is None and table.numeric[0] in others:
        labels = table.cells_of(others.pop(0))  # numbers serve as names
    if others:
        skipped = ", ".join(repr(headings[i]) for i in others)
        notes.append(f"Skipped endmember columns that name no band: {skipped}.")
    bands, values = table.headings_of(banded), table.values_of(banded).T
    return _with_centres(values, labels or unnamed, bands, table.title_of_labels, notes)


def _with_centres(
    values: np.ndarray, names: list[str], bands: list[str], title: str, notes: list[str]
) -> Endmembers:
    """Read (bands, spectra) values, with the numbers in the labels of the ``bands`` as the axis."""
    centres, units = _centres(bands), unit_in(title) or unit_in(bands[len(bands) // 2])
    table = columns.only_bands(np.column_stack([centres, values]), centres, notes)
    centres = table[:, 0]
    is_numbered = bands[-1].casefold().startswith(("b", "ch")) or centres.max() < FEWEST_NANOMETRES
    if (
        not units
        and columns.could_count_bands(centres)
        and (is_numbered or (are_band_numbers(centres) and centres[0] <= 1))
    ):
        return columns.from_columns(values, names, notes)
    return columns.from_columns(table, [f"wavelength {units or ''}".strip(), *names], notes)


def _names_wavelengths(headings: list[str]) -> bool:
    return "wavelength" in map(role, headings)


def _band_in(heading: str) -> str | None:
    """The number by which a heading names a band, as it is spelled."""
    if is_number(heading):
        return heading
    hit = _BAND_HEADING.fullmatch(heading)
    return hit[1] if hit else None


def _centres(headings: list[str]) -> np.ndarray:
    """The numbers in those headings that name a band."""
    return to_numbers([Row.of(1, [band for text in headings if (band := _band_in(text))])])[0]


def write_endmembers(path: Path, ends: Endmembers) -> None:
    """Write one spectrum a column as UTF-8 CSV, which ``read_endmembers`` reads back."""
    if ends.wavelengths is None:
        heading, first = "band", np.arange(1, len(ends.matrix) + 1)
    else:
        units = f" ({ends.wavelength_units})" if ends.wavelength_units else ""
        heading, first = f"wavelength{units}", ends.wavelengths
    # A spreadsheet would run a name that starts like a formula.
    names = [re.sub(r"^(?=[-+=@])", "'", " ".join(name.split())) for name in ends.names]
    with atomic_path(path) as draft, draft.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([heading, *names])
        writer.writerows(
            [x, *row] for x, row in zip(first.tolist(), ends.matrix.tolist(), strict=True)
        )
