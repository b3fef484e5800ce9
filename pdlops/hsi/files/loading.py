"""Recognising a file's format and handing it to its reader."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pdlops._ranks import ALONE, Ranks
from pdlops.hsi import nodata
from pdlops.hsi.cube import Cube
from pdlops.hsi.endmembers import Endmembers, joined
from pdlops.hsi.files import columns, ecostress, envi, envi_plot, geotiff, lan, matlab, npy, table
from pdlops.hsi.files.envi_header import Header, data_beside, header_beside
from pdlops.hsi.files.raster import Raster
from pdlops.hsi.files.text import read_lines
from pdlops.hsi.labels import Labels
from pdlops.hsi.part import CubePart

FilePath = str | os.PathLike[str]

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".asc")
_LARGEST_TEXT = 256 * 2**20


def load_cube(path: FilePath, *, key: str | None = None, encoding: str | None = None) -> Cube:
    """Open a hyperspectral image without loading it.

    Parameters
    ----------
    path : path
        An ENVI header or data file, ERDAS .lan, MATLAB, .npy or GeoTIFF file.
    key : str, optional
        The MATLAB variable, where several could be the cube.
    encoding : str, optional
        The code page of a header that is not Unicode.
    """
    return load_part(path, ALONE, key, encoding)


def load_part(path: FilePath, ranks: Ranks, key: str | None, encoding: str | None) -> Cube:
    """Open this rank's rows of an image."""
    with _reading(path, key) as (file, kind):
        raster = matlab.read_cube(file, key) if kind == "matlab" else _raster(file, kind, encoding)
        if raster.stored.shape[2] == 1:
            raise ValueError(
                f"it holds one band of {raster.stored.shape[:2]} pixels; a cube has shape "
                "(rows, cols, bands) with several bands"
            )
        if ranks is not ALONE:
            return CubePart(raster.stored, ranks, notes=raster.notes, **raster.options)
        return Cube(raster.stored, notes=raster.notes, **raster.options)


def load_labels(
    path: FilePath,
    *,
    key: str | None = None,
    shape: tuple[int, int] | None = None,
    encoding: str | None = None,
) -> Labels:
    """Read a map of class numbers, in which 0 means unlabelled.

    Parameters
    ----------
    path : path
        A one-band image in any format that ``load_cube`` reads.
    key : str, optional
        The MATLAB variable, where several could be the map.
    shape : (rows, cols), optional
        The cube's size, which helps to find that variable.
    encoding : str, optional
        The code page of a header that is not Unicode.
    """
    with _reading(path, key) as (file, kind):
        if kind == "matlab":
            raster = matlab.read_labels(file, key, shape)
        else:
            raster = _raster(file, kind, encoding)
        if raster.stored.shape[2] != 1:
            raise ValueError(
                f"it has {raster.stored.shape[2]} bands, but a label map has one, of class numbers"
            )
        values = np.asarray(raster.stored)[:, :, 0]
        values = np.where(nodata.missing(values, raster.options.get("ignore_value")), 0, values)
        return Labels(values, names=raster.class_names, credit=raster.credit, notes=raster.notes)


def load_endmembers(
    path: FilePath | Sequence[FilePath],
    *,
    key: str | None = None,
    select: str | Sequence[str] | None = None,
    bands: int | None = None,
    encoding: str | None = None,
) -> Endmembers:
    """Read spectra from one file or several.

    Parameters
    ----------
    path : path or sequence of paths
        ENVI libraries, ENVI ASCII plots, ECOSTRESS text, delimited text, MATLAB or .npy files.
    key : str, optional
        The MATLAB variable, where several could be the spectra.
    select : str or sequence of str, optional
        The spectra to keep; see ``Endmembers.select``.
    bands : int, optional
        The cube's band count, which tells rows from columns in a bare matrix.
    encoding : str, optional
        The code page of text that is not Unicode.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    ends = joined([_endmembers(one, key, bands, encoding) for one in paths])
    return ends if select is None else ends.select(select)


def _endmembers(
    path: FilePath, key: str | None, bands: int | None, encoding: str | None
) -> Endmembers:
    with _reading(path, key) as (file, kind):
        if kind == "matlab":
            return matlab.read_endmembers(file, key, bands)
        if kind == "npy":
            return columns.from_array(npy.read_array(file), bands=bands)
        if kind == "envi":
            return envi.read_endmembers(*_envi_pair(file, encoding))
        if kind != "text" or file.stat().st_size > _LARGEST_TEXT:
            raise ValueError("it is an image or too large to be a table of spectra")
        if file.suffix.lower() == ".sli":
            raise ValueError(f"this ENVI library needs its header {file.stem}.hdr beside it")
        lines, notes = read_lines(file, encoding)
        if envi_plot.recognises(lines):
            return envi_plot.read_endmembers(lines, notes)
        if ecostress.recognises(lines):
            return ecostress.read_endmembers(lines, notes)
        return table.read_endmembers(lines, bands, notes)


def _raster(file: Path, kind: str, encoding: str | None) -> Raster:
    if kind == "envi":
        header, data = _envi_pair(file, encoding)
        # ENVI also writes headers for files in other formats.
        if _format(data) not in ("geotiff", "lan"):
            return envi.read_raster(header, data)
        file, kind = data, _format(data)
    if kind == "lan":
        return lan.read_raster(file)
    if kind == "geotiff":
        return geotiff.read_raster(file)
    if kind == "npy":
        array = npy.read_array(file)
        if array.ndim not in (2, 3):
            raise ValueError(f"it has shape {array.shape}, but an image is (rows, cols, bands)")
        return Raster(np.atleast_3d(array))
    raise ValueError(
        f"it is no ERDAS, MATLAB, .npy or GeoTIFF image, and no ENVI header {file.stem}.hdr "
        "lies beside it"
    )


def _envi_pair(file: Path, encoding: str | None) -> tuple[Header, Path]:
    if file.suffix.lower() == ".hdr":
        return Header(file, encoding), data_beside(file)
    return Header(header_beside(file) or file, encoding), file


def _format(file: Path) -> str:
    with file.open("rb") as opened:
        start = opened.read(8)
    suffix = file.suffix.lower()
    if not start:
        raise ValueError(f"{file.name} is empty; copy it again")
    if suffix == ".hdr":
        return "envi"
    if start.startswith(matlab.MAGIC) or suffix == ".mat":
        return "matlab"
    if start.startswith(npy.MAGIC):
        return "npy"
    if start.startswith(geotiff.MAGIC) and (suffix.startswith(".tif") or not header_beside(file)):
        return "geotiff"
    if start.startswith(lan.MAGIC) and suffix not in _TEXT_SUFFIXES:
        return "lan"
    if suffix in (".xlsx", ".xls", ".ods"):
        raise ValueError("spreadsheets are not read; save the sheet as CSV")
    # A table exported from a library often shares the name of the library's header.
    return "envi" if suffix not in _TEXT_SUFFIXES and header_beside(file) else "text"


@contextmanager
def _reading(path: FilePath, key: str | None) -> Iterator[tuple[Path, str]]:
    """Yield the file and its format, and put the file's name before what goes wrong."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder; give a file in it")
    if not file.exists():
        raise FileNotFoundError(f"{file} does not exist; check the path")
    try:
        kind = _format(file)
        if key is not None and kind != "matlab":
            raise ValueError(f"only MATLAB files have variables, so leave out the key {key!r}")
        yield file, kind
    except ValueError as error:
        raise ValueError(f"cannot read {file}: {error}") from error
