"""Where in a text file the numbers and their headings stand."""

import re
from itertools import pairwise, zip_longest

from pdlops.hsi.bands import are_band_numbers
from pdlops.hsi.files.spectra import cells
from pdlops.hsi.files.spectra.cells import BLANK, NUMBER, TEXT, Row
from pdlops.hsi.files.spectra.headings import is_unit, role
from pdlops.hsi.files.spectra.values import check_widths, to_numbers
from pdlops.hsi.files.wavelength_clues import runs_one_way
from pdlops.hsi.units import spectral_unit

_LINES_OF_A_TITLE = 3
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_NAMES = re.compile(
    r"(class|name|material|label|id|sample)e?s?|(file|sample|spectrum)[ _]?names?", re.IGNORECASE
)


def heads_names(cell: str) -> bool:
    """Whether a cell announces the names of the spectra."""
    return bool(_NAMES.fullmatch(cell))


def find_table(rows: list[Row], notes: list[str]) -> tuple[list[str] | None, list[Row]]:
    """Find the block of numbers and the heading above it, both without empty columns."""
    if rows and _TOTAL.fullmatch(rows[-1].cells[0]):
        notes.append(f"Skipped the endmember table's last row, {rows[-1].cells[0]!r}.")
        rows = rows[:-1]
    rows = _with_units_joined(_with_numbered_names(rows))
    first, last = _block(rows)
    settings = _settings(rows[: last + 1])
    if settings:
        first = next(i for i, row in enumerate(rows) if _starts_with_number(row))
    above = rows[:first]
    repeats = {row.text for row in above}
    body = [r for r in rows[first : last + 1] if not r.is_comment and r.text not in repeats]
    if silenced := [r.line for r in rows if r.is_comment and r.kinds == body[-1].kinds]:
        notes.append(
            f"Skipped {len(silenced)} line(s) of the endmember file that hold values but start "
            f"with a comment mark; the first is line {silenced[0]}."
        )
    # Separators at the end of a line add no columns.
    width = max(row.filled_width for row in body)
    usual = cells.common_count([row.width for row in body])
    if any(row.width < width for row in body):
        check_widths(body, usual)
    used = [i for i in range(width) if any(row.kinds[i] != BLANK or row.cell(i) for row in body)]
    full = max(row.width for row in body)
    heading = _heading(_heading_among(settings) if settings else above, used, full)
    if heading and above[-1].width == full:
        empty = [name for i, name in enumerate(above[-1].cells) if name and i not in used]
        if empty:
            notes.append(f"Skipped endmember columns without values: {', '.join(empty)}.")
    skipped = sum(not row.is_comment for row in above + rows[last + 1 :]) - bool(heading)
    # An instrument's further columns are its reference, its target or an error, not spectra.
    has_header = skipped > _LINES_OF_A_TITLE or (settings and skipped)
    if has_header and heading is None and len(body) > len(used) > 2 and TEXT not in body[0].kinds:
        raise ValueError(
            f"its header is of no known format and does not name the {len(used)} columns below; "
            "keep the wavelengths and the spectra, and head them 'wavelength' and a name each"
        )
    if skipped > 0:
        notes.append(
            f"Read lines {body[0].line} to {body[-1].line} of the endmember file as a plain "
            f"table, and skipped {skipped} lines of text around them."
        )
    return heading, [row.only(used) for row in body]


def _with_numbered_names(rows: list[Row]) -> list[Row]:
    """Where rows start with names, one called ``#3`` is no comment."""
    plain = [row for row in rows if row.numbers]
    if not plain or any(row.kinds[0] == NUMBER for row in plain):
        return rows
    return [
        Row.of(row.line, [f"#{row.text}"])
        if row.comment_mark == "#"
        and row.text[0].isdigit()
        and row.width == plain[-1].width
        and NUMBER in row.kinds[1:]
        else row
        for row in rows
    ]


def _with_units_joined(rows: list[Row]) -> list[Row]:
    """Take out a row of units below the names, and add the axis's unit to its name."""
    for at, (names, units) in enumerate(pairwise(rows)):
        if names.width > 1 and set(names.kinds) == {NUMBER}:
            break
        if units.width > 1 and names.width >= units.filled_width and _are_units(units, names):
            below = zip_longest(names.cells, units.cells[: names.width], fillvalue="")
            joined = [
                f"{name} ({unit.strip('()[]')})"
                if spectral_unit(unit) and (role(name) or role(unit))
                else name
                for name, unit in below
            ]
            return [*rows[:at], Row.of(names.line, joined, names.comment_mark), *rows[at + 2 :]]
    return rows


def _are_units(row: Row, names: Row) -> bool:
    if NUMBER in row.kinds or not all(names.cells[1 : row.filled_width]) or names.filled_width < 2:
        return False
    first, *others = row.cells[: row.filled_width]
    filled = [cell for cell in row.cells if cell]
    if sum(map(is_unit, filled)) > len(filled) / 2:
        return True
    # The values may have any unit, if the axis has its own below its name or all have the same.
    is_shared = len(others) > 1 and len(set(others)) == 1
    return (
        is_unit(first)
        and bool(spectral_unit(first))
        and (role(names.cells[0]) == "wavelength" or is_shared)
    )


def _block(rows: list[Row]) -> tuple[int, int]:
    """The first and last rows of the numbers. A faulty row is inside, to be refused, not lost."""
    if not any(row.numbers for row in rows):
        raise ValueError("it holds no table of numbers; see docs/files.md for the formats")
    usual = cells.common_count([row.numbers for row in rows])
    typical = [i for i, row in enumerate(rows) if row.numbers == usual]
    model = rows[typical[len(typical) // 2]]
    lead = len(model.kinds) - len(model.kinds.lstrip(BLANK))
    has_names = model.kinds[lead] == TEXT

    def is_title(row: Row) -> bool:
        """Whether it is text with a number in it, such as "Field spectra 2024"."""
        return (
            not has_names and row.kinds.lstrip(BLANK).startswith(TEXT) and row.width != model.width
        )

    inside = [
        i
        for i, row in enumerate(rows)
        if (row.numbers > usual / 2 and not is_title(row))
        or (row.numbers and row.width > 1 and TEXT not in row.kinds)
    ]
    # Whatever starts with a word above a row of names is no data either.
    names = [i for i in range(inside[0], typical[len(typical) // 2]) if _is_names(rows[i], model)]
    if names and all(TEXT in row.kinds for row in rows[inside[0] : names[0]]) and not has_names:
        inside = [i for i in inside if i > names[0]]
    cut_short = [
        i
        for i, row in enumerate(rows[inside[-1] :], inside[-1])
        if row.numbers
        and not is_title(row)
        and (NUMBER in (row.kinds[0], row.kinds[-1]) or not row.cells[-1])
    ]
    return inside[0], max([inside[-1], *cut_short])


def _settings(rows: list[Row]) -> list[Row]:
    """The lines such as ``Gain,500,500`` above a table whose first column is its wavelengths.

    Each has a word and then a value for each spectrum, and so looks like the heading.
    """
    start = next((i for i, row in enumerate(rows) if _starts_with_number(row)), len(rows))
    body = [row for row in rows[start:] if _starts_with_number(row)]
    found = [
        row
        for row in rows[:start]
        if body
        and not row.is_comment
        and row.filled_width == body[0].filled_width
        and not all(map(is_unit, row.cells))
    ]
    # One such line is the heading, and two may be a title and the heading.
    is_titled = len(found) == 2 and not found[1].numbers and not heads_names(found[0].cells[0])
    if len(found) < 2 or is_titled:
        return []
    # The second column is converted with it, since it may be what shows the decimal mark.
    first_column = to_numbers([row.only([0, 1]) for row in body])[:, 0]
    return found if runs_one_way(first_column) and not are_band_numbers(first_column) else []


def _starts_with_number(row: Row) -> bool:
    return not row.is_comment and row.width > 1 and row.kinds[0] == NUMBER


def _heading_among(settings: list[Row]) -> list[Row]:
    """The one line of settings that says that it names the columns, or none."""

    def is_heading(row: Row) -> bool:
        if row.numbers:  # "wavelength,1,2", but not "Channels,2151"
            return role(row.cells[0]) == "wavelength"
        return not row.cells[0] or any(map(role, row.cells))

    if is_heading(settings[-1]):
        return settings[-1:]
    named = [row for row in settings if heads_names(row.cells[0])]
    if named:
        return named[:1]
    return settings[:1] if is_heading(settings[0]) else []


def _is_names(row: Row, model: Row) -> bool:
    return not row.is_comment and not row.numbers and row.width == model.width


def _heading(above: list[Row], used: list[int], width: int) -> list[str] | None:
    """The nearest line above the numbers that has a name for nearly every column."""
    for row in reversed(_candidates(above)):
        found = row.cells
        if row.is_comment and "=" in found[0]:  # a setting
            continue
        if len(found) > width and role(found[0]) and is_unit(found[1]):
            found = [f"{found[0]} {found[1]}", *found[2:]]  # "Wavelength (nm)" cut at its space
        if len(found) == len(used) - 1 and len(found) > 1:
            found = ["", *found]  # R gives the column of row names no heading
        if len(found) <= used[-1] or any(found[width:]):
            continue
        names = [found[i] for i in used]
        if all(map(is_unit, names)) and row is not above[0]:
            continue
        if sum(map(bool, names)) > len(names) / 2 or all(names[1:]):
            return names
    if above and not above[-1].is_comment and role(above[-1].cells[0]):
        raise ValueError(
            f"line {above[-1].line} has {above[-1].width} headings for {len(used)} columns; "
            "put quotes around names that hold the separator"
        )
    return None


def _candidates(above: list[Row]) -> list[Row]:
    """The lines that may be the heading. In a long header, some line would fit by chance."""
    if len(above) > 1 and not above[-1].cells[0] and role(above[-2].cells[0]) == "wavelength":
        return [*above[:-2], above[-1], above[-2]]  # remarks may stand below the spectra's names
    if sum(not row.is_comment for row in above) <= _LINES_OF_A_TITLE + 1:
        return above
    named = [row for row in above if any(map(role, row.cells))]
    last = [row for row in above if not all(map(is_unit, row.cells))][-1:]
    return named + [row for row in last if not re.search(r"=|:\W", row.text)]
