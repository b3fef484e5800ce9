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

    Notes
    -----
    **ENVI.** The data file may have any extension or none. BSQ, BIL and BIP are read, with header
    offsets and gzip. These fields apply: ``reflectance scale factor``, gain and offset values,
    ``data ignore value``, ``bbl`` (the bad-band list), ``wavelength``, ``fwhm``, ``class names``
    and the map fields. A missing byte order is inferred from the values. A missing interleave is
    refused, and so are frame offsets.

    **GeoTIFF.** Grey pages of one size are the bands, unless ImageJ or OME counts them along
    several dimensions; other pages are left out. Wavelengths, widths and bad bands come from tags
    on the image or on its bands, in GDAL's default, ``IMAGERY`` or ``ENVI`` domain, or from a
    header that ENVI wrote for the file. A band marked as alpha is a mask only if its values look
    like one, since GDAL gives that mark to the fourth of any four 8-bit bands.

    **ERDAS.** Values of 4 and 8 bits are unsigned, and those of 16 bits signed, in either byte
    order.

    **HDF5 and NetCDF-4.** ``key`` is the dataset's path or that of a link to it, or the end of
    either. The cube, and the variables that describe its bands, are decoded by these attributes:

    - ``_Unsigned`` gives the sign.
    - Missing values are ``_FillValue`` or else NetCDF's default fill (bytes have none),
      ``missing_value``, and NEON's ``Data_Ignore_Value``.
    - ``valid_range``, or ``valid_min`` and ``valid_max``, are in stored values. On packed integers
      a range of floats is ambiguous, and is ignored with a note.
    - ``scale_factor`` multiplies, and ``add_offset`` is added. NEON's ``Scale_Factor`` divides.

    What describes the bands is looked for among the attributes of the cube and of its groups, and
    then among the variables, nearest first. A variable on another dimension, or in the group of
    another cube, is never taken.

    - Band centres are found by CF's ``standard_name``; else by the name ``wavelength``, ``wl``,
      ``wavenumber`` or the like, perhaps with a unit or a word of the cube's own name
      (``red_wavelength`` for ``rhot_red``); else as the band coordinate, if it has a spectral unit.
      Two that fit equally and differ are refused. A band whose centre is missing is left out.
    - Widths are ``fwhm`` or ``bandpass``.
    - Bad bands come from ``good_wavelengths``, ``bbl``, and NEON's ``Band_Window_1_Nanometers`` and
      ``Band_Window_2_Nanometers``.
    - The position comes from NEON's ``Map_Info`` and ``Coordinate_System_String``, or else from
      evenly spaced x and y coordinates and the ``grid_mapping``. EMIT, PACE and PRISMA scenes stay
      in the file's own rows and columns, and get none.

    The axis of the bands is the dimension of the wavelengths, or is called so, or is as long as
    they are. Otherwise it is the last, with a note.

    For PRISMA, give ``key="VNIR_Cube"`` or ``"SWIR_Cube"``; the two are not joined. The cube is
    scaled by the file's attributes, its unused bands are left out, and the others are put in rising
    order.

    **MATLAB.** The ``key`` of a struct's field is ``name.field``. The size of a matrix of pixels
    comes from ``shape``, from variables such as ``nRow`` and ``nCol`` or ``lines`` and ``cols``, or
    from reference maps with as many pixels. The pixels are taken column by column, and in other
    formats row by row, unless only the other order gives a smooth image. A variable such as
    ``wavelength``, ``wl`` or ``wavenumber`` gives the band centres. ``maxValue`` is not applied.
    Strings, tables and other objects are passed over.

    Some files keep reference abundances beside the cube. An image counts as a reference if it has
    at most a third as many bands as another, or as many as a matrix of endmembers in the file has
    spectra. If one image is left, it is the cube. Otherwise ``key`` must choose.

    **Memory.** A block holds one row at least. A chunked HDF5 cube is decoded one row of chunks at
    a time if that takes at most 128 MB, and is otherwise unpacked into a temporary file. MATLAB v4
    files, the fields of structs before v7.3, and MATLAB variables of up to 2^19 values are loaded
    whole.

    **Missing values** are NaN, infinities, the declared ignore value, -9999, -32767, -32768, and
    anything at most -2e9 (which covers USGS's -1.23e34) or at least 1e30. The stored values are
    tested, before any scale factor. An HDF5 or NetCDF variable that declares its own fill, range or
    offset is decoded first, since a packed -9999 can be a measurement.

    A band with one value at every valid pixel is left out of a fit if other bands vary. It is kept
    if an endmember has just that value, as in a simulated scene without noise, unless all
    endmembers have it and it is zero or negative. A pixel is undeclared fill if three or more bands
    are in use and all hold the same value, which is zero, negative or the largest of its integer
    type.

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

    Notes
    -----
    In a PNG, the grey levels or palette indices are the class numbers. In a colour picture each of
    up to 64 colours is a class, and black is unlabelled. Transparent pixels are unlabelled too. A
    MATLAB variable or file called ``paviaU_gt`` gets the class names of Pavia University.

    If the map and the cube both have a position, `class_means` flips, transposes, crops or pads the
    map to lie on the cube. Their pixels must coincide to half a pixel, and one area must hold the
    other; otherwise, or in another UTM zone, the map is refused. ENVI's projection ``Arbitrary``
    beside a real one gets only a note.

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

    Notes
    -----
    **Instruments and libraries.** An ENVI library is read with its scale factor, ``bbl`` and
    deleted values. A ``.sed`` file without a reflectance gives the target divided by the reference,
    or else the target. A ``.sig`` file gives its fourth column. A splib07 spectrum is known by a
    title that ends in ``AREF``, ``RREF``, ``RTGC`` or ``TRAN``, and takes the file of wavelengths
    that has as many values. A file of band widths is used if you give it, and response functions
    and error bars are skipped. In a bare matrix, names, wavelengths or ``bands`` tell which axis
    holds the bands; failing those, the longer one does. Spreadsheets, JSON, XML, JCAMP-DX, binary
    ASD spectra, HDF4, NetCDF-3 and JPEG are recognised but not read.

    **Tables** are read by these rules:

    - Commas, semicolons, tabs, bars and spaces all separate. The one is taken that gives rows of
      equal width with the least text among the numbers. Between single spaces, a name that holds a
      space needs quotes.
    - Numbers may have a decimal point or comma. If every comma could mark either decimals or
      thousands (``1,200``), the file is refused. Blank cells, ``NaN``, ``n/a`` and spreadsheet
      errors are missing values.
    - Comments and empty rows and columns are skipped. So, with a note, are other text, rows of
      values behind a comment mark, and a last row ``Total``. Among named rows, ``#3`` is a name.
      Below more than three lines of text, a table of three or more columns needs headings, because
      an instrument's further columns are seldom spectra.
    - The heading ``wavelength``, ``wavenumber``, ``Raman shift`` or a spectral unit, which may
      stand in a row of units below the name, marks the axis. ``fwhm``, ``bbl`` and ``band``
      describe the bands, if the values fit. ``SD`` is skipped. So are ``Dark`` and ``Reference``
      beside another of a spectrometer's readings, and ``Sample`` too if a result such as
      ``Reflectance`` is there.
    - Without a heading, the axis is a first column that only rises or falls. If it has a name or
      fewer than eight values, it must also be evenly spaced or of another size than the spectra. In
      a table with no value over 1.2 it is a spectrum, unless it is unnamed and evenly spaced. A
      note says which.
    - Parameters before or after the bands are skipped with a note, if their heading is a word, a
      blank, a zero or, beside nanometres, a number under 100. Where they could be bands, the table
      is refused.
    - Lines of settings such as ``Gain,500`` give no names. Among several such lines, the heading is
      the one that starts with ``wavelength``, ``Name`` or ``File Name``.
    - With one spectrum a row, the names come from the column headed ``name``, or else from the
      first that holds text.
    - UTF-8, UTF-16 and UTF-32 are recognised, and NULs as padding, in all text formats. Other text
      is read as Windows-1252, with a note, unless ``encoding`` is given.
    - Text files are read up to 270 MB. Thousands separators, per cent signs and Fortran's ``D``
      exponents make a large table much slower to read.

    **Matching a cube's bands.** An axis may be a length, a wavenumber, an energy, a frequency or a
    Raman shift. An ENVI header may state its unit in ``z plot titles``, and a variable in its name.

    - Equal numbers, in any order, are the same bands. They count as equal within a tenth of the
      cube's spacing and 0.1 % of its largest centre.
    - Stated units are converted, but a Raman shift is never turned into a wavelength.
    - A missing unit is the other's unit, or else micrometres under 100 and nanometres above,
      whichever makes the two overlap. If both readings cover a like share of the cube, the pair is
      refused.
    - If ``nm`` or ``um`` gives no overlap, the other of the two is tried, with a note, since
      headers keep them from templates.
    - Without ``fwhm``, a sample of an endmember reaches halfway to its neighbours, and a band of
      the cube is as wide as the distance to its nearer one. A gap is a step over 1.5 times as long
      as the two on either side of it.

    **Matching its scale.** Brightness is the mean magnitude over the bands. A note comes if even
    the brightest endmember is 2 times darker than the median pixel, or even the darkest is 2 times
    brighter than 99 % of the pixels, or the endmembers differ 500 times among themselves. The first
    two are an error at a factor of 15, or if the median endmember and the median pixel are also 30
    times apart.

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
