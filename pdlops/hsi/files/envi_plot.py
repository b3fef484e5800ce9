"""ENVI ASCII plot files."""

import re
from collections.abc import Sequence

from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files import cells, columns

_COLUMN = re.compile(r"\s*column\s+\d+\s*:(.*)", re.IGNORECASE)


def recognises(lines: list[str]) -> bool:
    """Whether the text names its columns as ENVI does."""
    return any(re.match(r"\s*column\s+1\s*:", line, re.IGNORECASE) for line in lines[:20])


def read_endmembers(lines: list[str], notes: Sequence[str]) -> Endmembers:
    """Read the curves; the first column is their x axis."""
    found = {i: hit[1] for i, line in enumerate(lines) if (hit := _COLUMN.match(line))}
    # ENVI appends a curve's colour and line style to its name.
    names = [re.sub(r"(~~|##)[\d,#~ ]*$", "", name.strip()).strip() for name in found.values()]
    table = cells.numbers_below(lines, max(found) + 1, len(names))
    if columns.role(names[0]) is None:
        names[0] = "wavelength" if columns.could_be_wavelengths(table[:, 0]) else "index"
    return columns.from_columns(table, names, notes)
