"""Spectra in CSV and other delimited text, one a column or one a row."""

import csv
import re
from pathlib import Path

import numpy as np

from pdlops._runtime.atomic import atomic_path
from pdlops.hsi.bands import are_band_numbers
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files import cells, columns
from pdlops.hsi.files.cells import Row, is_blank, is_number
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.table_layout import find_table
from pdlops.hsi.files.values import to_numbers

# Headings such as 450nm, X450.5, wl_450 or B12.
_BAND_HEADING = re.compile(
    r"(?:x|r|b|band|ch|wl|wvl|wavelength)?[ _]?(\d+(?:[.,]\d+)?)[ _]?(?:nm|[uµμ]m)?", re.IGNORECASE
)
_LIST_START = re.compile(r"[\[{(]\s*[-+.\d]+$")


def recognises(source: InputFile) -> bool:
    """Whether the file is text; its layout is checked in reading it."""
    return bool(source.head)


def read_endmembers(source: InputFile) -> Endmembers:
    """Read a table of spectra, skipping titles, comments and empty rows and columns."""
    lines, bands, notes = source.lines, source.bands, source.notes
    heading, body = find_table(cells.split(lines), notes)
    kinds = np.frombuffer("".join(row.kinds for row in body).encode(), "u1").reshape(len(body), -1)
    is_text = (kinds == ord(cells.TEXT)).sum(axis=0) > (kinds == ord(cells.NUMBER)).sum(axis=0)
    texts, numeric = np.flatnonzero(is_text).tolist(), np.flatnonzero(~is_text).tolist()
    if not numeric:
        raise ValueError("it holds no column of numbers; see docs/files.md for the formats")
    if _starts_with_heading(heading, body, texts, numeric):
        heading, body = body[0].cells, body[1:]
    if source.names_column is not None:
        at = _column_called(source.names_column, heading, len(is_text))
        return _from_rows(
            heading, body, [row.cell(at) for row in body], [i for i in numeric if i != at], notes
        )
    if heading is None and any(
        numeric[0] < i < numeric[-1] or _LIST_START.search(body[0].cell(i)) for i in texts
    ):
        raise ValueError(
            "it mixes text and numbers under no heading, so it is no plain table; see "
            "docs/files.md for the formats"
        )
    # The column of names is the one headed so, or else the first that holds text.
    named = [i for i in texts if heading and heading[i].lower() == "name"] or texts
    labels = [row.cell(named[0]) for row in body] if texts else None
    if heading is None:
        if labels is None:
            return columns.from_array(_values(body, numeric), bands=bands, notes=notes)
        by_rows = len(labels) < 3 or not all(map(_band_in, labels))
    else:
        by_rows = _spectra_are_rows(heading, labels, numeric, len(body), bands)
    if by_rows and len(texts) > 1:
        column = repr(heading[named[0]]) if heading else named[0] + 1
        notes.append(f"Took the names from column {column}; --names-column chooses another.")
    if by_rows:
        return _from_rows(heading, body, labels, numeric, notes)
    names = [heading[i] if heading else "" for i in numeric]
    centres = _centres(labels or [])
    if centres.size != len(body) or "wavelength" in map(columns.role, names):
        centres = np.empty(0)
    return _with_centres(_values(body, numeric), names, centres, notes)


def _from_rows(
    heading: list[str] | None,
    body: list[Row],
    labels: list[str] | None,
    numeric: list[int],
    notes: list[str],
) -> Endmembers:
    """Read one spectrum a row; numbers before or after the bands (an id, a latitude) are not."""
    chosen, centres = numeric, np.empty(0)
    banded = [i for i in numeric if heading and _band_in(heading[i])]
    if heading and len(banded) > len(numeric) / 2:
        chosen, centres = banded, _centres([heading[i] for i in banded])
        others = sorted({*numeric} - {*banded})
        for i in others:
            if banded[0] < i < banded[-1]:
                raise ValueError(f"the heading {heading[i]!r} lies among the bands but names none")
        if labels is None and numeric[0] in others:
            labels = [row.cell(others[0]) for row in body]
            others = others[1:]
        if others:
            skipped = ", ".join(repr(heading[i]) for i in others)
            notes.append(f"Skipped endmember columns that name no band: {skipped}.")
    return _with_centres(_values(body, chosen).T, labels or [""] * len(body), centres, notes)


def _with_centres(
    table: np.ndarray, names: list[str], centres: np.ndarray, notes: list[str]
) -> Endmembers:
    # Whole numbers under 100 are band numbers, however many are left out.
    if (
        centres.size
        and not are_band_numbers(centres)
        and (centres[0] >= 100 or (centres % 1).any())
    ):
        table, names = np.column_stack([centres, table]), ["wavelength", *names]
    return columns.from_columns(table, names, notes)


def _values(body: list[Row], chosen: list[int]) -> np.ndarray:
    return to_numbers([row.only(chosen) for row in body])


def _band_in(heading: str) -> str | None:
    hit = _BAND_HEADING.fullmatch(heading)
    return heading if is_number(heading) else hit and hit[1]


def _centres(headings: list[str]) -> np.ndarray:
    """The numbers in those headings that name a band."""
    return to_numbers([Row.of(1, [band for text in headings if (band := _band_in(text))])])[0]


def _column_called(name: str, heading: list[str] | None, width: int) -> int:
    for i in range(width):
        if name == f"#{i + 1}" or (heading and heading[i].casefold() == name.strip().casefold()):
            return i
    known = ", ".join(map(repr, (heading or [])[:8])) or "missing"
    raise ValueError(
        f"it has no column {name!r}; its first headings are {known} ('#2' is the second)"
    )


def _starts_with_heading(
    heading: list[str] | None, body: list[Row], texts: list[int], numeric: list[int]
) -> bool:
    """Whether the first row of numbers is a heading: ``Class,400,410`` or ``wavelength,1,2``."""
    first = body[0].cells
    if len(body) < 2 or (heading is not None and "wavelength" in map(columns.role, heading)):
        return False
    if not texts and not is_number(first[0]) and (heading is None or first[0]):
        return not first[0] or not is_blank(first[0])
    if any(not (is_number(first[i]) or is_blank(first[i])) for i in numeric):
        # Below a heading of its own, a stray word is a faulty value.
        return heading is None or sum(map(bool, heading)) < len(heading) / 2
    if not texts:
        return False
    table, label = _values(body[:100], numeric), first[texts[0]]
    return bool(
        re.fullmatch(r"(class|name|material|label|id|sample)e?s?", label.lower())
        or (not label and heading is None)
        or columns.role(label) in ("wavelength", "index")
        or are_band_numbers(table[0])
        or columns.are_wavelengths(table[0], table[1:], named=True)
    )


def _spectra_are_rows(
    heading: list[str], labels: list[str] | None, numeric: list[int], height: int, bands: int | None
) -> bool:
    centres, width = _centres([heading[i] for i in numeric]), len(numeric)
    banded = centres.size > width / 2
    # B1, B2, ... and 1, 2, ... may as well number the spectra.
    if banded and columns.could_be_wavelengths(centres) and not are_band_numbers(centres):
        return True
    if any(columns.role(heading[i]) for i in numeric):
        return False
    if labels is None:
        return banded and height != bands and width > height
    if centres.size == width or "wavelength" in map(columns.role, labels):
        return True
    names_bands = any(map(columns.role, heading)) or all(map(_band_in, labels))
    return not (names_bands or height == bands != width)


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
