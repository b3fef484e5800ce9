"""Spectra of the ECOSTRESS and ASTER libraries, one a text file.

``spectral`` reads these only with a fixed number of header lines, and leaves them in per cent.
"""

import re

import numpy as np

from pdlops.hsi import nodata
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.spectra.values import check_count, numbers_below
from pdlops.hsi.units import unit_in

_LAST_FIELDS = ("x units", "y units", "number of x values", "additional information")


def recognises(source: InputFile) -> bool:
    """Whether the text has the libraries' header."""
    return bool(re.search(r"(?im)^\s*x units\s*:", source.head))


def read_endmembers(source: InputFile) -> Endmembers:
    """Read the spectrum, as a fraction if it is stored in per cent."""
    fields: dict[str, str] = {}
    lines, start = source.lines, 0
    for number, line in enumerate(lines):
        name, colon, value = line.partition(":")
        name = " ".join(name.lower().split())
        if colon:
            fields.setdefault(name, value.strip())
        if colon and name in _LAST_FIELDS:
            start = number + 1
    while start < len(lines) and not re.match(r"\s*[-+.]?\d\S*([ \t;,]+\S+)[\s;,]*$", lines[start]):
        start += 1
    table = numbers_below(lines, start, 2)
    announced = fields.get("number of x values", "")
    if announced.isdigit():
        check_count(len(table), int(announced), "values")
    name, notes = fields.get("name") or "Endmember 1", source.notes
    values = np.where(nodata.missing(table[:, 1:]), np.nan, table[:, 1:])
    if re.search(r"percent|per cent|%", fields.get("y units", ""), re.IGNORECASE):
        values /= 100
        notes.append(f"Converted {name} from per cent to a fraction.")
    return Endmembers(
        values,
        names=[name],
        wavelengths=table[:, 0],
        wavelength_units=unit_in(fields["x units"]),
        notes=notes,
    )
