"""ENVI spectral libraries."""

import numpy as np

from pdlops.hsi import nodata
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files.envi import band_options, header_and_data, mapped_values
from pdlops.hsi.files.input_file import InputFile


def read_endmembers(source: InputFile) -> Endmembers:
    """Read a spectral library: a line per spectrum and a sample per band."""
    header, data = header_and_data(source)
    notes = list(header.notes)
    stored = mapped_values(header, data, notes)
    lines, samples, bands = stored.shape
    if bands > 1 and min(lines, samples) > 1:
        raise ValueError(
            f"it is an image of {lines} x {samples} x {bands} values, not a spectral library"
        )
    spectra = np.asarray(stored).reshape(-1, bands if bands > 1 else samples)
    options = band_options(header, spectra.shape[1], notes)
    values = spectra * options.pop("gain") + options.pop("offset")
    values[nodata.missing(spectra, options.pop("ignore_value"))] = np.nan
    good = options.pop("good_bands")
    if good is not None:
        values[:, good == 0] = np.nan
    names = header.items("spectra names")
    if names and len(names) != len(values):
        raise ValueError(
            f"the header has {len(names)} spectra names for {len(values)} spectra; "
            "a name may not hold a comma"
        )
    return Endmembers(values.T, names=names or None, notes=notes, **options)
