"""The table of file formats: how each is recognised, and what reads it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files import envi, matlab, npy
from pdlops.hsi.files.envi_header import data_beside
from pdlops.hsi.files.images import envi as envi_images
from pdlops.hsi.files.images import geotiff, hdf5, lan, png
from pdlops.hsi.files.images import matlab as matlab_images
from pdlops.hsi.files.images import npy as npy_images
from pdlops.hsi.files.images.raster import Raster
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.spectra import (
    ecostress,
    envi_library,
    envi_plot,
    envi_roi,
    field_spectra,
    matrices,
    splib,
    table,
)


@dataclass(frozen=True)
class Format:
    """A kind of file, with a reader for each thing that it can hold."""

    name: str
    """Completes the sentence "it is ..."."""
    recognises: Callable[[InputFile], bool]
    cube: Callable[[InputFile], Raster] | None = None
    labels: Callable[[InputFile], Raster] | None = None
    endmembers: Callable[[InputFile], Endmembers | None] | None = None
    options: tuple[str, ...] = ()
    """The fields of ``InputFile`` that apply to this format but not to all."""
    advice: str = "docs/files.md lists the formats"
    """What to do if it has no reader for what is wanted."""


def _refused(name: str, signature: bytes | str, advice: str) -> Format:
    """A format that is named but not read, from a pattern for its first bytes or its text."""

    def recognises(source: InputFile) -> bool:
        if isinstance(signature, bytes):
            return re.match(signature, source.start) is not None
        return re.match(signature, source.head.lstrip(), re.IGNORECASE) is not None

    return Format(name, recognises, advice=advice)


_TO_CSV = "export the spectra as CSV"
_TO_GEOTIFF = "convert it with gdal_translate to GeoTIFF or ENVI"

# The first that recognises a file has it. ENVI data may start with any bytes, so only the long
# signatures come before it; any text may be a table, so that comes last.
FORMATS = (
    Format(
        "a MATLAB file",
        matlab.recognises,
        matlab_images.read_cube,
        matlab_images.read_labels,
        matrices.read_matlab,
        options=("key", "band_axis"),
    ),
    Format(
        "an HDF5 or NetCDF-4 file",
        hdf5.recognises,
        hdf5.read_cube,
        hdf5.read_labels,
        options=("key", "band_axis"),
    ),
    Format(
        "a NumPy array",
        npy.recognises,
        npy_images.read_cube,
        npy_images.read_labels,
        matrices.read_npy,
        options=("band_axis",),
    ),
    Format("a GeoTIFF image", geotiff.recognises, geotiff.read_raster, geotiff.read_raster),
    Format("an ERDAS image", lan.recognises, lan.read_raster, lan.read_raster),
    Format("a PNG picture", png.recognises, labels=png.read_labels),
    _refused("a Git LFS pointer", r"version https://git-lfs", "fetch the file with git lfs pull"),
    Format(
        "an ENVI file",
        envi.recognises,
        envi_images.read_raster,
        envi_images.read_raster,
        envi_library.read_endmembers,
    ),
    Format("an ENVI ROI export", envi_roi.recognises, endmembers=envi_roi.read_endmembers),
    Format("an ENVI ASCII plot", envi_plot.recognises, endmembers=envi_plot.read_endmembers),
    Format("an ECOSTRESS spectrum", ecostress.recognises, endmembers=ecostress.read_endmembers),
    Format("a USGS record", splib.recognises, endmembers=splib.read_endmembers),
    Format("a .sed spectrum", field_spectra.recognises_sed, endmembers=field_spectra.read_sed),
    Format("a .sig spectrum", field_spectra.recognises_sig, endmembers=field_spectra.read_sig),
    _refused("GeoJSON", r'(?s)\{.*"type"\s*:\s*"Feature', _TO_CSV),
    _refused("JSON", r'\{\s*"|\[\s*[\[{]', _TO_CSV),
    _refused("an HTML page", r"<(!doctype html|html)", "if a download gave it, try that again"),
    _refused("XML", r"<\?xml|<[^\n]*>\s*<", _TO_CSV),
    _refused("JCAMP-DX", r"##\s*(title|jcamp-dx)\s*=", _TO_CSV),
    _refused("a GER signature", r"/+\s*GER ", _TO_CSV),
    _refused("a PDS label", r"pds_version_id", _TO_GEOTIFF),
    _refused("an ESRI ASCII grid", r"ncols\s+\d+\s+nrows", _TO_GEOTIFF),
    _refused("an ENVI header", r"envi\s*\n(.*\n)*?\s*samples\s*=", "its name must end in .hdr"),
    _refused(
        "a spreadsheet or a ZIP archive", b"PK\x03\x04", "save the sheet as CSV, or unpack it"
    ),
    _refused("an old Excel spreadsheet", b"\xd0\xcf\x11\xe0", "save the sheet as CSV"),
    _refused("a gzip archive", b"\x1f\x8b", "unpack it"),
    _refused("a GeoPackage or SQLite database", b"SQLite format", _TO_CSV),
    _refused("an HDF4 file", b"\x0e\x03\x13\x01", _TO_GEOTIFF),
    _refused("an ERDAS Imagine image", b"EHFA_HEADER", _TO_GEOTIFF),
    _refused("a JPEG 2000 image", b"\0\0\0\x0cjP", _TO_GEOTIFF),
    _refused("a JPEG picture", b"\xff\xd8\xff", "JPEG alters values, so save the original as PNG"),
    _refused("a PDF document", b"%PDF-", _TO_CSV),
    _refused("a NetCDF-3 file", b"CDF[\x01\x02\x05]", "convert it with nccopy -k nc4"),
    _refused("an ASD spectrum", b"(?s)(ASD|as[d2-9]).{0,200}\0", _TO_CSV),
    Format("text", table.recognises, endmembers=table.read_endmembers, options=("names_column",)),
)


def recognise(source: InputFile) -> tuple[Format, InputFile]:
    """Return a file's format, and the file to give to its reader."""
    if not source.start:
        raise ValueError(f"{source.path.name} is empty; copy it again")
    # ENVI also writes headers for files in other formats.
    if source.suffix == ".hdr" and source.head.lstrip().upper().startswith("ENVI"):
        data = replace(source, path=data_beside(source.path))
        if data.start.startswith((*geotiff.MAGIC, *lan.MAGIC)):
            source = data
    for candidate in FORMATS:
        if candidate.recognises(source):
            return candidate, source
    raise ValueError(
        f"it is a binary file of no known format, and no ENVI header {source.path.stem}.hdr "
        "lies beside it; docs/files.md lists the formats"
    )
