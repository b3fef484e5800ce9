"""Rows of cells as arrays of numbers, whatever the decimal mark."""

import re
from contextlib import suppress

import numpy as np

from pdlops.hsi.files.spectra.cells import (
    BLANK,
    JOINT,
    TEXT,
    Row,
    is_blank,
    is_number,
    plain_spelling,
    split,
)

_DECIMAL_COMMA = re.compile(r"\b0,\d|,(\d\d?|\d{4,})\b")


def check_widths(rows: list[Row], width: int) -> None:
    """Refuse a row of another width. Only a short last row suggests that the file was cut."""
    for row in rows:
        if row.width != width:
            cause = (
                "the file is truncated or its last line lacks a value (write NaN)"
                if row is rows[-1] and row.width < width and len(rows) > 1
                else "write NaN for a missing value and put quotes around names, or see "
                "docs/files.md if this is no plain table"
            )
            raise ValueError(f"line {row.line} has {row.width} cells, not {width}; {cause}")


def check_count(found: int, announced: int, what: str) -> None:
    """Refuse a file that holds less than its header announces."""
    if found < announced:
        raise ValueError(f"it announces {announced} {what} but holds {found}; it is truncated")


def to_numbers(rows: list[Row]) -> np.ndarray:
    """Convert equally long rows, with NaN for blanks, under one reading of ``.`` and ``,``."""
    for row in rows:
        if TEXT in row.kinds:
            raise ValueError(
                f"line {row.line} has {row.cells[row.kinds.index(TEXT)][:40]!r} where a number "
                "belongs; mend or delete it, or see docs/files.md if this is no plain table"
            )
    if not rows[0].width:
        return np.empty((len(rows), 0))
    with suppress(ValueError):
        return _plain_numbers(rows)
    return _spelled_numbers(rows)


def _plain_numbers(rows: list[Row]) -> np.ndarray:
    """The quick way, for a table with one decimal mark and no other; ValueError for any other."""
    lines = [
        JOINT.join("nan" if k == BLANK else c for c, k in zip(row.cells, row.kinds, strict=True))
        if BLANK in row.kinds
        else row.text
        for row in rows
    ]
    if not any("." in line for line in lines) and any(map(_DECIMAL_COMMA.search, lines[:20])):
        lines = [line.replace(",", ".") for line in lines]
    return np.loadtxt(lines, delimiter=JOINT, comments=None, ndmin=2)


def _spelled_numbers(rows: list[Row]) -> np.ndarray:
    grouping = _grouping_mark(rows)

    def value(cell: str) -> float:
        if is_blank(cell):
            return np.nan
        text = plain_spelling(cell)
        # One column may have been typed with the other decimal mark.
        if grouping and re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+(\D\d*)?", text):
            text = text.replace(grouping, "")
        text = text.replace(",", ".").replace("d", "e")
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)

    return np.array([[value(cell) for cell in row.cells] for row in rows])


def _grouping_mark(rows: list[Row]) -> str:
    """The mark that groups thousands, or "" if every mark is a decimal one."""
    decimal, unclear = set(), {}
    for row in rows:
        for cell in row.cells:
            cell = plain_spelling(cell)
            marks = re.findall(r"[.,]", cell) if is_number(cell) else []
            if len(marks) > 1:
                return marks[0]
            if marks and re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                unclear[marks[0]] = (row.line, cell)
            else:
                decimal.update(marks)
    if len(decimal) == 1:
        return "," if "." in decimal else "."
    if not decimal and "," in unclear:
        line, cell = unclear[","]
        raise ValueError(
            f"in {cell!r} on line {line} the comma could mark decimals or thousands; save the "
            "file with decimal points and without thousands separators"
        )
    return ""


def numbers_below(lines: list[str], start: int, width: int) -> np.ndarray:
    """Read the ``width`` columns of numbers that follow a header of ``start`` lines."""
    rows = [row for row in split(lines[start:], start + 1) if not row.is_comment]
    if not rows:
        raise ValueError("no values follow its header; it is truncated")
    rows = [row.only(range(max(width, row.filled_width))) for row in rows]
    check_widths(rows, width)
    return to_numbers(rows)
