"""The values and bands of an ENVI file, be it an image or a spectral library."""

import gzip
import re
import shutil
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from pdlops.hsi.files.envi_header import (
    SIDECAR_SUFFIXES,
    Header,
    data_beside,
    header_beside,
    read_header,
)
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.mapping import check_size, mapped, scratch_file
from pdlops.hsi.units import spectral_unit, unit_in

_FILE_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def recognises(source: InputFile) -> bool:
    """Whether the file is a header, or data with a header beside it."""
    if source.suffix in (".hdr", ".sli"):
        return True
    header = header_beside(source.path)
    return header is not None and (
        header.stem == source.path.name or source.suffix not in SIDECAR_SUFFIXES
    )


def header_and_data(source: InputFile) -> tuple[Header, Path]:
    """The header and the data file, given either."""
    if source.suffix == ".hdr":
        return read_header(source.path, source.encoding), data_beside(source.path)
    header = header_beside(source.path)
    if header is None:
        raise ValueError(f"this ENVI library needs its header {source.path.stem}.hdr beside it")
    return read_header(header, source.encoding), source.path


def mapped_values(header: Header, data: Path, notes: list[str]) -> np.ndarray:
    """The (lines, samples, bands) values, mapped by ``spectral`` from a checked layout."""
    from spectral.io import bilfile, bipfile, bsqfile, envi

    shape = header.count("lines"), header.count("samples"), header.count("bands", default=1)
    offset, code = header.count("header offset", least=0, default=0), header.count("data type")
    if str(code) not in envi.envi_to_dtype or np.dtype(envi.envi_to_dtype[str(code)]).kind == "c":
        raise ValueError(f"data type {code} is not a real number type (1 to 5, or 12 to 15)")
    readers = {"bsq": bsqfile.BsqFile, "bil": bilfile.BilFile, "bip": bipfile.BipFile}
    interleave = header.text("interleave") or ("bsq" if shape[2] == 1 else "")
    if interleave not in readers:
        raise ValueError(
            f"the header's interleave is {interleave or 'missing'}; it must be bsq, bil or bip"
        )
    for name in ("major frame offsets", "minor frame offsets"):
        if np.any(header.numbers(name)):
            raise ValueError(f"'{name}' are not supported; save the image again without them")
    byte_order = header.count("byte order", least=0, default=0)
    if byte_order > 1:
        raise ValueError(f"the header's 'byte order' must be 0 or 1, not {byte_order}")
    layout = dict(zip(("lines", "samples", "bands"), shape, strict=True))
    layout |= {"header offset": offset, "data type": code, "byte order": byte_order}
    parameters = envi.gen_params(layout)
    parameters.filename, dtype = str(data.resolve()), np.dtype(parameters.dtype)
    axes = _FILE_AXES[interleave]
    file_shape = tuple(shape[axis] for axis in axes)
    if header.count("file compression", least=0, default=0):
        with scratch_file(data) as scratch:
            _unpack(data, scratch)
            notes += check_size(data, offset, shape, dtype.itemsize, held=scratch.tell())
            stored = mapped(scratch, dtype, offset, file_shape)
    else:
        notes += check_size(data, offset, shape, dtype.itemsize)
        stored = readers[interleave](parameters, layout).open_memmap(interleave="source")
        if stored is None:  # spectral hides why a map fails; ours says so
            stored = mapped(data, dtype, offset, file_shape)
    stored = stored.transpose(np.argsort(axes))
    if dtype.itemsize > 1 and header.number("byte order") is None:
        swapped = stored.view(stored.dtype.newbyteorder())
        big = _oddness(swapped) < 0.5 * _oddness(stored)
        stored = swapped if big else stored
        order = "big" if big else "little"
        notes.append(f"The header gives no byte order; the values read as {order}-endian.")
    return stored


def _unpack(data: Path, scratch: IO[bytes]) -> None:
    try:
        with gzip.open(data) as packed:
            shutil.copyfileobj(packed, scratch)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{data.name} is truncated or not gzip data ({error})") from None
    scratch.flush()


def _oddness(stored: np.ndarray) -> float:
    """A measure that the wrong byte order raises: wild exponents, or leaps between integers."""
    sample = np.ravel(stored[:: max(1, len(stored) // 4), :: max(1, stored.shape[1] // 64)])
    with np.errstate(invalid="ignore"):
        values = sample.astype(float)
    if sample.dtype.kind == "f":
        return float(np.sum((values != 0) & ~((np.abs(values) > 1e-15) & (np.abs(values) < 1e15))))
    return float(np.abs(np.diff(values)).sum())


def band_options(header: Header, bands: int, notes: list[str]) -> dict[str, Any]:
    """The arguments of ``Cube`` that a header gives."""

    def per_band(name: str, default: Any = None) -> Any:
        values = header.numbers(name)
        if values is not None and values.size != bands:
            if values.size == 1 and default is not None:
                return values[0]
            problem = f"header's '{name}' lists {values.size} values for {bands} bands"
            if name not in ("wavelength", "fwhm"):
                raise ValueError(f"the {problem}; give one per band")
            notes.append(f"The {problem} and was not used.")
            return None
        return default if values is None else values

    factor = header.number("reflectance scale factor")
    # Some writers put 0 for "not set".
    if factor and not 0 < factor < np.inf:
        raise ValueError(f"the header's 'reflectance scale factor' must be positive, not {factor}")
    kind = "data reflectance" if "data reflectance gain values" in header.fields else "data"
    divisor = (factor or 1.0) if kind == "data" else 1.0
    wavelengths, units = per_band("wavelength"), stated_units(header)
    if wavelengths is None:
        wavelengths, units = _wavelengths_in_names(header.items("band names"), bands)
    return {
        "wavelengths": wavelengths,
        "fwhm": per_band("fwhm"),
        "wavelength_units": units,
        "good_bands": per_band("bbl"),
        "gain": per_band(f"{kind} gain values", 1.0) / divisor,
        "offset": per_band(f"{kind} offset values", 0.0) / divisor,
        "ignore_value": header.number("data ignore value"),
    }


def stated_units(header: Header) -> str | None:
    """The unit of a header's wavelengths, for which a plot's title may stand in."""
    units = header.fields.get("wavelength units")
    if spectral_unit(units) or header.text("wavelength units") == "index":
        return units
    titles = [units, *header.items("z plot titles")[:1]]
    return next(filter(None, map(unit_in, titles)), units)


def _wavelengths_in_names(names: list[str], bands: int) -> tuple[list[float] | None, str | None]:
    """Read band names such as ``450.5 Nanometers``, where GDAL keeps wavelengths."""
    pattern = re.compile(
        r"((?<!\S)-\d+\.?\d*|\d+\.?\d*) ?(nanometers|micrometers|nm|um|wavenumber|cm-1)\b",
        re.IGNORECASE,
    )
    found = [hit for name in names if (hit := pattern.search(name))]
    if len(found) != bands:
        return None, None
    return [float(hit[1]) for hit in found], found[0][2]
