"""A cube's wavelengths from a file of their own."""

import numpy as np

from pdlops.hsi.bands import are_band_numbers
from pdlops.hsi.files import npy
from pdlops.hsi.files.envi_header import read_header
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.spectra import cells
from pdlops.hsi.files.spectra.table_layout import find_table
from pdlops.hsi.files.spectra.values import to_numbers
from pdlops.hsi.files.wavelength_clues import could_be_wavelengths


def read_wavelengths(source: InputFile) -> np.ndarray:
    """Read an ENVI header's list, or the first column or row of a table that can be one."""
    if source.suffix == ".hdr":
        listed = read_header(source.path, source.encoding).numbers("wavelength")
        series = [] if listed is None else [listed]
    elif npy.recognises(source):
        series = [np.ravel(npy.read_array(source.path)).astype(float)]
    else:
        _, body = find_table(cells.split(source.lines), [])
        numeric = [i for i, kind in enumerate(body[-1].kinds) if kind == cells.NUMBER]
        table = to_numbers([row.only(numeric) for row in body])
        series = [*table.T, *table[:1]] if len(table) > 1 else [table[0]]
    for values in series:
        # Detectors that overlap make a short list step back too often to count as one.
        if not are_band_numbers(values) and (
            len(series) == 1 or could_be_wavelengths(np.sort(values))
        ):
            return values
    raise ValueError("it holds no list of wavelengths; write one a line, in nm or micrometres")
