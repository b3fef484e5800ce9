"""A cube's wavelengths from a file of their own."""

import numpy as np

from pdlops.hsi.axis import SpectralAxis
from pdlops.hsi.bands import are_band_numbers
from pdlops.hsi.files import npy
from pdlops.hsi.files.envi import stated_units
from pdlops.hsi.files.envi_header import read_header
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.spectra import cells
from pdlops.hsi.files.spectra.headings import role
from pdlops.hsi.files.spectra.table_layout import find_table
from pdlops.hsi.files.spectra.values import to_numbers
from pdlops.hsi.units import unit_in

_NO_LIST = "it holds no list of wavelengths; write one a line, below a heading 'wavelength (nm)'"


def read_wavelengths(source: InputFile) -> SpectralAxis:
    """Read an ENVI header's list, an array, or a table's column or row."""
    if source.suffix == ".hdr":
        header = read_header(source.path, source.encoding)
        centres, units = header.numbers("wavelength"), stated_units(header)
    elif npy.recognises(source):
        centres, units = np.ravel(npy.read_array(source.path)).astype(float), None
    else:
        return _from_table(source)
    if centres is None or (axis := SpectralAxis(centres, None, units)).only_counts:
        raise ValueError(_NO_LIST)
    return axis


def _from_table(source: InputFile) -> SpectralAxis:
    """The series that is headed as wavelengths, or else the first that could be them."""
    heading, body = find_table(cells.split(source.lines), [])
    if heading is None and len(body) > 1 and cells.NUMBER not in body[0].kinds:
        heading, body = body[0].cells, body[1:]
    kinds = ["".join(column) for column in zip(*(row.kinds for row in body), strict=True)]
    numeric = [
        i for i, kind in enumerate(kinds) if kind.count(cells.NUMBER) > kind.count(cells.TEXT)
    ]
    if not numeric:
        raise ValueError(_NO_LIST)
    table = to_numbers([row.only(numeric) for row in body])
    labels = [row.cell(0) if numeric[0] else "" for row in body]
    is_across = "wavelength" in map(role, labels) or (heading is None and len(numeric) > len(body))
    titles = labels if is_across else [heading[i] if heading else "" for i in numeric]
    series = list(zip(titles, table if is_across else table.T, strict=True))

    found = [(title, values) for title, values in series if role(title) == "wavelength"] or [
        (title, values)
        for title, values in series
        if role(title) in (None, "index") and not are_band_numbers(values[np.isfinite(values)])
    ]
    if not found:
        raise ValueError(_NO_LIST)
    title, centres = found[0]
    if (gaps := np.flatnonzero(~np.isfinite(centres))).size:
        place = f"value {gaps[0] + 1}" if is_across else f"the cell on line {body[gaps[0]].line}"
        raise ValueError(f"among its wavelengths, {place} is empty; give one for every band")
    return SpectralAxis(centres, None, unit_in(title))
