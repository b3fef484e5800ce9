"""ENVI images."""

from pdlops.hsi.files.envi import band_options, header_and_data, mapped_values
from pdlops.hsi.files.envi_header import Header
from pdlops.hsi.files.images.raster import Raster
from pdlops.hsi.files.input_file import InputFile

_GEOREFERENCE = (
    "map info",
    "coordinate system string",
    "projection info",
    "geo points",
    "rpc info",
    "pixel size",
    "x start",
    "y start",
)


def read_raster(source: InputFile) -> Raster:
    """Map an ENVI image."""
    header, data = header_and_data(source)
    if "library" in header.text("file type"):
        raise ValueError("it is a spectral library, not an image; give it as the endmembers")
    notes = list(header.notes)
    stored = mapped_values(header, data, notes)
    options = band_options(header, stored.shape[2], notes)
    options["georeference"] = georeference(header)
    return Raster(stored, options, dict(enumerate(header.items("class names"))), notes=notes)


def georeference(header: Header) -> dict[str, str]:
    """The fields that place an image on the ground, unchanged."""
    return {name: header.fields[name] for name in _GEOREFERENCE if name in header.fields}
