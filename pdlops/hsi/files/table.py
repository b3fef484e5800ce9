"""Spectra in CSV and other delimited text, one a column or one a row."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pdlops._atomic import atomic_path
from pdlops.hsi.bands import are_band_numbers
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files import cells, columns
from pdlops.hsi.files.cells import Row, is_blank, is_number

# Headings such as 450nm, X450.5, wl_450 or B12.
_BAND_HEADING = re.compile(
    r"(?:x|r|b|band|ch|wl|wvl|wavelength)?[ _]?(\d+(?:[.,]\d+)?)[ _]?(?:nm|[uµμ]m)?", re.IGNORECASE
)
_UNIT_CELL = re.compile(
    r"[(\[]?(|-|%|nm|[uµμ]m|a\.?u\.?|reflectance|-{3,}|={3,})[)\]]?", re.IGNORECASE
)


def read_endmembers(lines: list[str], bands: int | None, notes: Sequence[str]) -> Endmembers:
    """Read a table of spectra, skipping titles, comments and empty rows and columns."""
    heading, body = _table(cells.split(lines))
    texts = [i for i in range(len(body[0].cells)) if _is_text([row.cells[i] for row in body])]
    numeric = [i for i in range(len(body[0].cells)) if i not in texts]
    labels = [row.cells[texts[0]] for row in body] if texts else None
    heading, body, labels = _with_numeric_heading(heading, body, labels, numeric)

    def values(chosen: list[int]) -> np.ndarray:
        return cells.to_numbers([Row(row.line, [row.cells[i] for i in chosen]) for row in body])

    if heading is None:
        if labels is None:
            return columns.from_array(values(numeric), bands=bands, notes=notes)
        if len(labels) > 2 and all(map(_BAND_HEADING.fullmatch, labels)):
            return columns.from_columns(values(numeric), None, notes)
        return columns.from_columns(values(numeric).T, labels, notes)

    in_heading = {i: hit[1] for i in numeric if (hit := _BAND_HEADING.fullmatch(heading[i]))}
    centres = cells.to_numbers([Row(0, list(in_heading.values()))])[0]
    if _spectra_are_rows(heading, labels, centres, len(numeric), len(body), bands):
        chosen = list(in_heading) if len(in_heading) > len(numeric) / 2 else numeric
        if labels is None and numeric[0] not in chosen:
            labels = [row.cells[numeric[0]] for row in body]
        table, names = values(chosen).T, labels or [""] * len(body)
        if chosen == list(in_heading) and not are_band_numbers(centres):
            table, names = np.column_stack([centres, table]), ["wavelength", *names]
        return columns.from_columns(table, names, notes)
    table, names = values(numeric), [heading[i] for i in numeric]
    hits = [hit[1] for label in labels or () if (hit := _BAND_HEADING.fullmatch(label))]
    if len(hits) == len(body) and "wavelength" not in map(columns.role, names):
        centres = cells.to_numbers([Row(0, hits)])[0]
        if columns.could_be_wavelengths(centres) and centres[0] > 100:
            table, names = np.column_stack([centres, table]), ["wavelength", *names]
    return columns.from_columns(table, names, notes)


def _table(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Find the block of numbers and the heading above it, both without empty columns."""
    counts = [row.numbers for row in rows]
    if not any(counts):
        raise ValueError("it holds no table of numbers; see docs/files.md for the formats")
    usual = cells.common_count(counts)
    inside = [
        i
        for i, row in enumerate(rows)
        if counts[i] > usual / 2
        or (
            counts[i] and len(row.cells) > 1 and all(is_number(c) or is_blank(c) for c in row.cells)
        )
    ]
    # A line cut short ends the block too, and is refused below.
    last = max(
        i
        for i, row in enumerate(rows)
        if i in inside[-1:] or (counts[i] and is_number(row.cells[0]))
    )
    above = rows[: inside[0]]
    repeats = [row.cells for row in above]
    body = [r for r in rows[inside[0] : last + 1] if not r.is_comment and r.cells not in repeats]
    width = max(max(i for i, cell in enumerate(row.cells) if cell) for row in body) + 1
    longest = next(row for row in body if any(row.cells[width - 1 :]))
    for row in body:
        if len(row.cells) < width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells but line {longest.line} has {width}; "
                "the file is truncated, a value is missing (write NaN) or a name needs quotes"
            )
    used = [i for i in range(width) if any(row.cells[i] for row in body)]
    heading = _heading(above, used, max(len(row.cells) for row in body))
    return heading, [Row(row.line, [row.cells[i] for i in used]) for row in body]


def _heading(above: list[Row], used: list[int], width: int) -> list[str] | None:
    """The nearest line above the numbers that has a name for nearly every column."""
    for row in reversed(above):
        found = row.cells
        if len(found) > width and columns.role(found[0]) and _UNIT_CELL.fullmatch(found[1]):
            found = [f"{found[0]} {found[1]}", *found[2:]]  # "Wavelength (nm)" cut at its space
        if len(found) == len(used) - 1 and len(found) > 1:
            found = ["", *found]  # R gives the column of row names no heading
        if len(found) <= used[-1] or any(found[width:]):
            continue
        names = [found[i] for i in used]
        if all(map(_UNIT_CELL.fullmatch, names)) and row is not above[0]:
            continue
        if sum(map(bool, names)) > len(names) / 2 or all(names[1:]):
            return names
    if above and not above[-1].is_comment and columns.role(above[-1].cells[0]):
        raise ValueError(
            f"line {above[-1].line} has {len(above[-1].cells)} headings for {len(used)} columns; "
            "put quotes around names that hold the separator"
        )
    return None


def _is_text(column: list[str]) -> bool:
    words = sum(not (is_number(cell) or is_blank(cell)) for cell in column)
    return words > sum(map(is_number, column))


def _with_numeric_heading(
    heading: list[str] | None, body: list[Row], labels: list[str] | None, numeric: list[int]
) -> tuple[list[str] | None, list[Row], list[str] | None]:
    """Move a first row such as ``Class,400,410`` or ``wavelength,1,2`` out of the numbers."""
    first = body[0].cells
    if len(body) < 2:
        return heading, body, labels
    is_heading = not is_number(first[0]) if labels is None else False
    is_heading |= any(not (is_number(first[i]) or is_blank(first[i])) for i in numeric)
    if labels is not None and not is_heading:
        table = cells.to_numbers([Row(r.line, [r.cells[i] for i in numeric]) for r in body])
        generic = re.fullmatch(r"|(class|name|material|label|id|sample)e?s?", labels[0].lower())
        is_heading = (
            bool(generic)
            or columns.role(labels[0]) in ("wavelength", "index")
            or are_band_numbers(table[0])
            or columns.are_wavelengths(table[0], table[1:], named=True)
        )
    if not is_heading or (heading is not None and "wavelength" in map(columns.role, heading)):
        return heading, body, labels
    return first, body[1:], labels and labels[1:]


def _spectra_are_rows(
    heading: list[str],
    labels: list[str] | None,
    centres: np.ndarray,
    width: int,
    height: int,
    bands: int | None,
) -> bool:
    if centres.size > width / 2 and columns.could_be_wavelengths(centres):
        # B1, B2, ... and 1, 2, ... may as well number the spectra.
        if not are_band_numbers(centres):
            return True
    elif labels is not None and centres.size == width and not are_band_numbers(centres):
        return True
    if labels is not None and any(columns.role(label) == "wavelength" for label in labels):
        return True
    if any(map(columns.role, heading)):
        return labels is not None and centres.size == width and width > height
    if labels is not None:
        return not (all(map(_BAND_HEADING.fullmatch, labels)) or height == bands != width)
    return centres.size > width / 2 and height != bands and width > height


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
