"""ENVI ASCII plot files."""

import re

from pdlops.hsi.bands import are_band_numbers
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.spectra import columns
from pdlops.hsi.files.spectra.headings import role
from pdlops.hsi.files.spectra.values import numbers_below

_COLUMN = re.compile(r"\s*column\s+\d+\s*:(.*)", re.IGNORECASE)


def recognises(source: InputFile) -> bool:
    """Whether the text names its columns as ENVI does."""
    return bool(re.search(r"(?im)^\s*column\s+1\s*:", source.head))


def read_endmembers(source: InputFile) -> Endmembers:
    """Read the curves; the first column is their x axis."""
    lines = source.lines
    found = {i: hit[1] for i, line in enumerate(lines) if (hit := _COLUMN.match(line))}
    # ENVI appends a curve's colour and line style to its name.
    names = [re.sub(r"(~~|##)[\d,#~ ]*$", "", name.strip()).strip() for name in found.values()]
    table = numbers_below(lines, max(found) + 1, len(names))
    if role(names[0]) is None:
        names[0] = "index" if are_band_numbers(table[:, 0]) else f"wavelength {names[0]}"
    return columns.from_columns(table, names, source.notes)
