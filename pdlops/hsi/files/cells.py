"""Lines of text cut into cells and numbers, whatever the separator and decimal mark."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np

_SPREADSHEET_ERROR = r"#(n/a|nv|[a-z/0]+[!?])"
_BLANK = re.compile(rf"-*|[?.]|n/?a|[-+]?(nan|inf|infinity)|null|none|{_SPREADSHEET_ERROR}", re.I)
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_NUMBER = re.compile(
    r"[-+]?(\d+[.,]?\d*|[.,]\d+|\d{1,3}(,\d{3})+(\.\d*)?|\d{1,3}(\.\d{3})+(,\d*)?)([ed][-+]?\d+)?%?"
)
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%|//|!)+\s*", re.I)
# On a tie the earlier wins, so a comma is a decimal mark wherever it can be one.
_SEPARATORS = ("\t", ";", "|", " ", ",")
_SNIFFED_LINES = 40


@dataclass(frozen=True)
class Row:
    """The cells of one line, counted from 1."""

    line: int
    cells: list[str]
    is_comment: bool = False

    @property
    def numbers(self) -> int:
        """How many cells are numbers."""
        return 0 if self.is_comment else sum(map(is_number, self.cells))


def _plain(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell)  # full-width digits, no-break spaces
    return _GROUPING.sub("", cell).replace("\u2212", "-").replace(" %", "%").lower()


def is_number(cell: str) -> bool:
    """Whether a cell is a number under some decimal mark."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_plain(cell)))


def is_blank(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return bool(_BLANK.fullmatch(cell))


def split(lines: list[str], first_line: int = 1) -> list[Row]:
    """Cut the non-empty lines at the separator that yields the most numbers."""
    numbered = [(n, line) for n, line in enumerate(lines, first_line) if line.strip()]
    numbered = [(n, line) for n, line in numbered if not re.fullmatch(r'"?sep=."?\s*', line)]
    sample = numbered[:: max(1, len(numbered) // _SNIFFED_LINES)]
    separator = max(_SEPARATORS, key=lambda s: sum(_row(n, line, s).numbers for n, line in sample))
    if separator == "," and _is_one_column([line.strip() for _, line in numbered]):
        separator = ";"
    rows = [_row(n, line, separator) for n, line in numbered]
    return [row for row in rows if any(row.cells)]


def _is_one_column(lines: list[str]) -> bool:
    """Whether lines such as ``0,25`` are single numbers: bands would not repeat a wavelength."""
    pairs = [line for line in lines if "," in line]
    if not all(re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", line) for line in pairs):
        return False
    return any(re.search(r",0\d", line) for line in pairs) or all(line[0] == "0" for line in pairs)


def _row(number: int, line: str, separator: str) -> Row:
    comment = _COMMENT.match(line)
    line = line[comment.end() :] if comment else line
    if separator == " ":
        line = re.sub(r"[ \t\xa0]+", " ", line.strip())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # with the wrong separator, a long line is one oversized cell
        cells = [line]
    # Spreadsheets mark text with an apostrophe or as ="...".
    cells = [re.sub(r"""^'(?=[-+=@\d])|^="(.*)"$""", r"\1", cell.strip()) for cell in cells]
    return Row(number, cells, comment is not None)


def common_count(counts: list[int]) -> int:
    """The count that accounts for the most cells."""
    return max(Counter(counts).items(), key=lambda item: item[0] * item[1])[0]


def to_numbers(rows: list[Row]) -> np.ndarray:
    """Convert equally long rows, with NaN for blanks, under one reading of ``.`` and ``,``."""
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values but line {rows[0].line} has "
                f"{len(rows[0].cells)}; the file is truncated or a value is missing (write NaN)"
            )
        for cell in row.cells:
            if not (is_number(cell) or is_blank(cell)):
                raise ValueError(
                    f"line {row.line} has {cell[:40]!r} where a number belongs; mend or delete it"
                )
    grouping = _grouping_mark(rows)

    def value(cell: str) -> float:
        if is_blank(cell):
            return np.nan
        text = _plain(cell)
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
            cell = _plain(cell)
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
    rows = [Row(r.line, r.cells if any(r.cells[width:]) else r.cells[:width]) for r in rows]
    if not rows or len(rows[0].cells) != width:
        found = f"line {rows[0].line} has {len(rows[0].cells)}" if rows else "no values follow it"
        raise ValueError(f"its header announces {width} columns but {found}; is it truncated?")
    return to_numbers(rows)
