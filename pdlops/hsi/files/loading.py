"""Recognising a file's format and handing it to its reader."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdlops._arrays.ranks import ALONE, Ranks
from pdlops.hsi import nodata
from pdlops.hsi.axis import SpectralAxis
from pdlops.hsi.bands import band_ranges, band_vector, bands_in, in_nanometres, likely_length
from pdlops.hsi.cube import Cube
from pdlops.hsi.endmembers import Endmembers, joined, positions
from pdlops.hsi.files.formats import recognise
from pdlops.hsi.files.images.raster import Raster
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.spectra.wavelength_list import read_wavelengths
from pdlops.hsi.labels import Labels
from pdlops.hsi.part import CubePart
from pdlops.hsi.units import spectral_unit

FilePath = str | os.PathLike[str]

_CONTENTS = {"cube": "a cube", "labels": "a label map", "endmembers": "endmembers"}
_OPTIONS = {
    "key": "only MATLAB and HDF5 files have variables, so leave out the key",
    "names_column": "only tables have a column of names, so leave out",
    "band_axis": "this format says itself which axis holds the bands, so leave out the band axis",
}


def load_cube(
    path: FilePath,
    *,
    key: str | None = None,
    shape: tuple[int, int] | None = None,
    band_axis: int | str | None = None,
    wavelengths: FilePath | ArrayLike | None = None,
    drop_bands: str | Iterable[int | str] | None = None,
    encoding: str | None = None,
) -> Cube:
    """Open a hyperspectral image without loading it.

    Parameters
    ----------
    path : path
        An ENVI header or data file, or an HDF5, NetCDF-4, GeoTIFF, MATLAB, .npy or ERDAS file.
    key : str, optional
        The MATLAB variable or HDF5 dataset, where the file does not say which is the cube.
    shape : (rows, cols), optional
        The image's size, for a file that holds only a matrix of bands and pixels.
    band_axis : int or str, optional
        The axis that holds the bands in an HDF5, NetCDF-4, MATLAB or .npy array, counted from 0,
        or the name of that NetCDF dimension. The other two are rows and columns, as stored;
        further axes of length one are dropped.
    wavelengths : array of shape (bands,) or path, optional
        The band centres, in place of the file's own; or a text file, .npy file or ENVI header
        that lists them and may state their unit. Where the file does not say which axis holds
        the bands, and only one has this length, that one does.
    drop_bands : str or sequence, optional
        Bands to leave out, by number from 1 or by wavelength: ``"1-4, 108, 1340-1445nm"``.
    encoding : str, optional
        The code page of a header that is not Unicode.

    Examples
    --------
    >>> import tempfile
    >>> nm = [450, 550, 850, 1400]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/scene.npy", np.arange(1.0, 25).reshape(2, 3, 4))
    ...     print(load_cube(f"{folder}/scene.npy", wavelengths=nm, drop_bands="1340-1445nm"))
    <Cube: 2 x 3 pixels, 4 bands (3 good)>
    """
    return load_part(
        path,
        ALONE,
        key=key,
        shape=shape,
        band_axis=band_axis,
        wavelengths=wavelengths,
        drop_bands=drop_bands,
        encoding=encoding,
    )


def load_part(
    path: FilePath,
    ranks: Ranks,
    *,
    key: str | None,
    shape: tuple[int, int] | None,
    band_axis: int | str | None = None,
    wavelengths: FilePath | ArrayLike | None,
    drop_bands: str | Iterable[int | str] | None,
    encoding: str | None,
) -> Cube:
    """Open this rank's rows of an image; the arguments are those of ``load_cube``."""
    if shape is not None:
        if np.shape(shape) != (2,) or not all(isinstance(n, Integral) and n > 0 for n in shape):
            raise ValueError(f"shape is two positive whole numbers (rows, cols), not {shape!r}")
        shape = int(shape[0]), int(shape[1])
    given = None
    if isinstance(wavelengths, str | os.PathLike):
        with _reading(wavelengths) as file:
            given = read_wavelengths(InputFile(file, encoding=encoding))
    elif wavelengths is not None:
        given = SpectralAxis(np.asarray(wavelengths))
    with _reading(path) as file:
        count = None if given is None else given.centres.size
        source = InputFile(file, key, encoding, shape, bands=count, band_axis=band_axis)
        raster: Raster = _read(source, "cube")
        size, bands = raster.stored.shape[:2], raster.stored.shape[2]
        if bands == 1:
            raise ValueError(
                f"it holds one band of {size} pixels; a cube has shape (rows, cols, bands) with "
                "several bands, and a matrix of bands and pixels needs --shape"
            )
        if shape not in (None, size):
            raise ValueError(f"its image has {size} pixels, not {shape}; leave out --shape")
        if given is not None:
            _set_wavelengths(raster, given)
        if drop_bands is not None:
            _drop_bands(raster, drop_bands)
        if ranks is not ALONE:
            return CubePart(raster.stored, ranks, notes=raster.notes, **raster.options)
        return Cube(raster.stored, notes=raster.notes, **raster.options)


def _set_wavelengths(raster: Raster, given: SpectralAxis) -> None:
    if raster.options.get("wavelengths") is not None:
        raster.notes.append("Replaced the cube's own wavelengths with those given.")
    # The cube's own widths may be in another unit.
    raster.options |= {"wavelengths": given.centres, "fwhm": None, "wavelength_units": given.units}


def _drop_bands(raster: Raster, ranges: str | Iterable[int | str]) -> None:
    options, bands = raster.options, raster.stored.shape[2]
    centres = band_vector(options.get("wavelengths"), bands, "wavelengths")
    units = options.get("wavelength_units")
    ranges = ranges if isinstance(ranges, str) else ",".join(map(str, ranges))
    dropped = bands_in(ranges, bands, in_nanometres(centres, None, units)[0])
    flags = options.get("good_bands")
    options["good_bands"] = ~dropped if flags is None else ~dropped & (flags != 0)
    if not options["good_bands"].any():
        raise ValueError(f"dropping bands {band_ranges(dropped)} leaves none; drop fewer")
    asked = f"Dropped band(s) {band_ranges(dropped)}, as asked."
    raster.notes.append(asked if dropped.any() else "No band lies in the ranges to be dropped.")
    if centres is not None and spectral_unit(units) is None and "m" in ranges.casefold():
        raster.notes.append(
            f"The cube states no unit; to drop bands, its axis was taken as "
            f"{likely_length(centres).name}."
        )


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
        A PNG picture, or a one-band image in any format that ``load_cube`` reads.
    key : str, optional
        The MATLAB variable or HDF5 dataset, where several could be the map.
    shape : (rows, cols), optional
        The cube's size, which helps to find that variable.
    encoding : str, optional
        The code page of a header that is not Unicode.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/classes.npy", [[1, 1, 0], [0, 2, 2]])
    ...     print(load_labels(f"{folder}/classes.npy"))
    <Labels: 2 x 3 pixels, 2 classes>
    """
    with _reading(path) as file:
        raster: Raster = _read(InputFile(file, key, encoding, shape), "labels")
        if raster.stored.shape[2] != 1:
            raise ValueError(
                f"it has {raster.stored.shape[2]} bands, but a label map has one, of class numbers"
            )
        values = np.asarray(raster.stored)[:, :, 0]
        values = np.where(nodata.missing(values, raster.options.get("ignore_value")), 0, values)
        return Labels(
            values,
            names=raster.class_names,
            credit=raster.credit,
            georeference=raster.options.get("georeference"),
            notes=raster.notes,
        )


def load_endmembers(
    path: FilePath | Sequence[FilePath],
    *,
    key: str | None = None,
    select: str | Sequence[str] | None = None,
    bands: int | None = None,
    names_column: str | None = None,
    encoding: str | None = None,
) -> Endmembers:
    """Read spectra from one file or several.

    Parameters
    ----------
    path : path or sequence of paths
        Tables in CSV or other text; ENVI libraries, ASCII plots or ROI exports; .sed, .sig,
        ECOSTRESS or USGS splib07 spectra; MATLAB or .npy matrices.
    key : str, optional
        The MATLAB variable, where several could be the spectra.
    select : str or sequence of str, optional
        The spectra to keep; see ``Endmembers.select``. The others have no effect on the result.
    bands : int, optional
        The cube's band count, which tells rows from columns in a bare matrix.
    names_column : str, optional
        In a table with one spectrum a row, the heading of the column that names them, or its
        position, such as ``"#2"``.
    encoding : str, optional
        The code page of text that is not Unicode.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = Path(folder, "spectra.csv")
    ...     _ = table.write_text("wavelength,Grass,Soil\\n550,0.12,0.15\\n850,0.48,0.28\\n")
    ...     ends = load_endmembers(table)
    >>> ends.names, ends.wavelengths
    (['Grass', 'Soil'], array([550., 850.]))
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    sources: list[InputFile] = []
    for one in paths:
        with _reading(one) as file:
            sources.append(
                InputFile(
                    file, key, encoding, bands=bands, names_column=names_column, others=sources
                )
            )
    if not sources:
        raise ValueError("no endmember file was given")
    parts, origins, asides = [], [], []
    for source in sources:
        with _reading(source.path):
            part = _read(source, "endmembers")
        if part is None:
            asides += source.notes
        else:
            parts.append(part)
            origins += [source] * len(part.names)
    if not parts:
        advice = f"{paths[0]} describes the bands of a library; give its spectra as well"
        raise ValueError(asides[-1] if asides else advice)
    names = [name for part in parts for name in part.names]
    picked = list(range(len(names))) if select is None else positions(names, select)
    for i in picked:
        if origins[i].objection:
            raise ValueError(f"cannot read {origins[i].path}: {origins[i].objection}")
    ends = joined(parts, picked)
    ends.notes = [*ends.notes, *asides]
    return ends


def _read(source: InputFile, content: str) -> Any:
    """Call the reader that the file's format has for one of ``_CONTENTS``."""
    found, source = recognise(source)
    reader = getattr(found, content)
    if reader is None:
        raise ValueError(
            f"it is {found.name}, which is not read as {_CONTENTS[content]}; {found.advice}"
        )
    for option, refusal in _OPTIONS.items():
        if (value := getattr(source, option)) is not None and option not in found.options:
            raise ValueError(f"{refusal} {value!r}")
    return reader(source)


@contextmanager
def _reading(path: FilePath) -> Iterator[Path]:
    """Yield the file, and put its name before what goes wrong."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder; give a file in it")
    if not file.exists():
        raise FileNotFoundError(f"{file} does not exist; check the path")
    try:
        yield file
    except ValueError as error:
        raise ValueError(f"cannot read {file}: {error}") from error
