"""Where in a text file the numbers and their headings stand."""

import re

from pdlops.hsi.files import cells, columns
from pdlops.hsi.files.cells import Row, is_blank, is_number

_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_UNIT_CELL = re.compile(
    r"[(\[]?(|-|%|nm|[uµμ]m|a\.?u\.?|reflectance|-{3,}|={3,})[)\]]?", re.IGNORECASE
)


def find_table(rows: list[Row], notes: list[str]) -> tuple[list[str] | None, list[Row]]:
    """Find the block of numbers and the heading above it, both without empty columns."""
    if rows and _TOTAL.fullmatch(rows[-1].cells[0]):
        notes.append(f"Skipped the endmember table's last row, {rows[-1].cells[0]!r}.")
        rows = rows[:-1]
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
    # A line cut short belongs to the block too, so that it is refused below and not dropped.
    last = max(
        i
        for i, row in enumerate(rows)
        if i == inside[-1]
        or (
            counts[i] and (is_number(row.cells[0]) or is_number(row.cells[-1]) or not row.cells[-1])
        )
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
    full = max(len(row.cells) for row in body)
    heading = _heading(above, used, full)
    if heading and len(above[-1].cells) == full:
        empty = [name for i, name in enumerate(above[-1].cells) if name and i not in used]
        if empty:
            notes.append(f"Skipped endmember columns without values: {', '.join(empty)}.")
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
