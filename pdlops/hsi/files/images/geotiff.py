"""GeoTIFF images and TIFF stacks, through rasterio."""

import re
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pdlops._runtime.extras import require
from pdlops.hsi.files.envi import band_options
from pdlops.hsi.files.envi_header import Header, header_beside, read_header
from pdlops.hsi.files.images.envi import georeference
from pdlops.hsi.files.images.raster import Raster
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.mapping import scratch_array
from pdlops.hsi.lazy import row_slices

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GDAL_CACHE_BYTES = 64 * 2**20
# How ImageJ and OME-TIFF count the pages along each further dimension.
_PAGE_COUNTS = re.compile(r'\b(channels|slices|frames|Size[CZT])="?(\d+)')


def recognises(source: InputFile) -> bool:
    """Whether the file has the signature."""
    return source.start.startswith(MAGIC)


def read_raster(source: InputFile) -> Raster:
    """Unpack an image into a scratch file, so that each tile is decoded once, and map that."""
    rasterio = require("rasterio", "geotiff")
    with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            with rasterio.open(source.path.resolve(), driver="GTiff") as image:
                notes: list[str] = []
                pages = _pages(rasterio, image, notes)
                if len(pages) > 1:
                    stored, options = _stacked(rasterio, source, image, pages, notes)
                else:
                    alpha = _alpha_band(image, notes)
                    bands = [index for index in image.indexes if index != alpha]
                    options = _band_options(source, image, bands, notes)
                    stored = _unpacked(rasterio, image, bands, alpha)
                options["georeference"] = _georeference(rasterio, image, notes)
                return Raster(stored, options, notes=notes)
        except rasterio.errors.RasterioError as error:
            raise ValueError(
                f"it is truncated or damaged ({error.__cause__ or error}); copy it again"
            ) from error


def _pages(rasterio: Any, image: Any, notes: list[str]) -> list[str]:
    """The names of the pages that are the bands of a stack; at most one for any other image."""
    pages = []
    for name in image.subdatasets if image.count == 1 else []:
        with rasterio.open(name) as page:
            if (page.count, page.shape, page.dtypes) == (1, image.shape, image.dtypes):
                pages.append(name)
    if (others := len(image.subdatasets) - max(len(pages), 1)) > 0:
        reason = "they differ from the first" if image.count == 1 else "the first has several bands"
        notes.append(f"Left out {others} further page(s) of the TIFF file, since {reason}.")
    counts = dict(_PAGE_COUNTS.findall(image.tags().get("TIFFTAG_IMAGEDESCRIPTION", "")))
    several = [f"{name}={count}" for name, count in counts.items() if int(count) > 1]
    if len(pages) > 1 and len(several) > 1:
        raise ValueError(
            f"its pages run over more than the bands ({', '.join(several)}); save the bands of "
            "one plane and time as a stack of their own"
        )
    return pages


def _stacked(
    rasterio: Any, source: InputFile, image: Any, pages: list[str], notes: list[str]
) -> tuple[np.ndarray, dict[str, Any]]:
    """The pages as bands, and the arguments of ``Cube``."""
    stored = scratch_array(source.path, image.dtypes[0], (len(pages), *image.shape))
    described = []
    for band, name in zip(stored, pages, strict=True):
        with rasterio.open(name) as page:
            page.read(1, out=band)
            title = page.descriptions[0] or page.tags().get("TIFFTAG_IMAGEDESCRIPTION", "")
            described.append((title.replace(",", " "), page.scales[0], page.offsets[0]))
    stored.flags.writeable = False
    titles, gain, offset = zip(*described, strict=True)
    fields = _image_fields(source, image, len(pages), notes)
    if len(set(titles)) == len(titles):
        fields.setdefault("band names", ",".join(titles))
    options = band_options(Header(fields), len(pages), notes)
    notes.append(f"Took the {len(pages)} pages of the TIFF file as its bands.")
    return stored.transpose(1, 2, 0), options | _value_options(gain, offset, image.nodata)


def _value_options(
    gain: Sequence[float], offset: Sequence[float], ignore_value: float | None
) -> dict[str, Any]:
    """GDAL's own scale and no-data value, where it has them."""
    options: dict[str, Any] = {} if ignore_value is None else {"ignore_value": ignore_value}
    return options | ({"gain": gain, "offset": offset} if set(gain) != {1} or any(offset) else {})


def _alpha_band(image: Any, notes: list[str]) -> int | None:
    """The band that is marked as alpha and holds a mask.

    GDAL gives that mark to the fourth of four 8-bit bands, even if it is the near infrared.
    """
    for index, role in zip(image.indexes, image.colorinterp, strict=True):
        if role.name == "alpha":
            values = image.read(index, out_shape=(min(image.height, 512), min(image.width, 512)))
            shown = values[values != 0]
            if not shown.size or np.isin(shown, (1, 255, 32767, 65535)).mean() > 0.8:
                notes.append(f"Took band {index}, the image's alpha band, as a mask of no-data.")
                return int(index)
            notes.append(f"Band {index} is marked as alpha but holds no mask; it was read as data.")
    return None


def _unpacked(rasterio: Any, image: Any, bands: list[int], alpha: int | None) -> np.ndarray:
    shape, dtype = (image.height, image.width, len(bands)), np.dtype(image.dtypes[0])
    # Reading the last pixel first finds a truncated file before any room is taken.
    image.read(window=((image.height - 1, image.height), (image.width - 1, image.width)))
    masked = image.mask_flag_enums[0] == [rasterio.enums.MaskFlags.per_dataset]
    dtype = np.result_type(dtype, np.float32) if masked or alpha else dtype
    stored = scratch_array(Path(image.name), dtype, shape)
    for _, window in image.block_windows(1):
        for rows in row_slices((window.height, window.width, len(bands))):
            top, left = window.row_off, window.col_off
            part = (top + rows.start, top + rows.stop), (left, left + window.width)
            target = stored[slice(*part[0]), slice(*part[1])]
            target[...] = image.read(bands, window=part).transpose(1, 2, 0)
            if masked:
                target[image.read_masks(1, window=part) == 0] = np.nan
            if alpha:
                target[image.read(alpha, window=part) == 0] = np.nan
    stored.flags.writeable = False
    return stored


def _band_options(
    source: InputFile, image: Any, bands: list[int], notes: list[str]
) -> dict[str, Any]:
    """The arguments of ``Cube``, from GDAL's own fields or else from ENVI's."""
    fields = _image_fields(source, image, len(bands), notes)
    tags = [
        Header(image.tags(i, ns="ENVI") | image.tags(i) | image.tags(i, ns="IMAGERY")).fields
        for i in bands
    ]
    listed = {
        name: ",".join(band[name].strip("{} ") for band in tags)
        for name in tags[0]
        if all(name in band for band in tags)
    }
    fields |= {name: listed[name] for name in ("wavelength", "fwhm", "bbl") if name in listed}
    if "wavelength units" in tags[0]:
        fields["wavelength units"] = tags[0]["wavelength units"]
    if "wavelength" not in fields and "central wavelength um" in listed:
        fields["wavelength"], fields["wavelength units"] = listed["central wavelength um"], "um"
        fields["fwhm"] = listed.get("fwhm um", "")
    if any(image.descriptions):
        names = ((image.descriptions[i - 1] or "").replace(",", " ") for i in bands)
        fields["band names"] = ",".join(names)
    options = band_options(Header(fields), len(bands), notes)
    gain, offset = ([values[i - 1] for i in bands] for values in (image.scales, image.offsets))
    return options | _value_options(gain, offset, image.nodata)


def _image_fields(source: InputFile, image: Any, bands: int, notes: list[str]) -> dict[str, str]:
    """The ENVI fields of the whole image: its tags, and a header that ENVI wrote for it."""
    tags = Header(image.tags() | image.tags(ns="ENVI")).fields
    fields = {name: value.strip("{}[] \n") for name, value in tags.items()}
    with suppress(ValueError):  # other programs' headers end in .hdr too
        beside = header_beside(source.path)
        header = read_header(beside, source.encoding) if beside else Header({})
        if "tiff" in header.text("file type"):
            fields |= header.fields
    # GDAL copies the lists unchanged into a subset of the bands.
    for name in ("bbl", "data gain values", "data offset values"):
        if name in fields and (count := len(Header(fields).items(name))) != bands:
            notes.append(
                f"The tag '{name}' lists {count} values for {bands} bands; it was not used."
            )
            del fields[name]
    return fields


def _georeference(rasterio: Any, image: Any, notes: list[str]) -> dict[str, str]:
    """Have GDAL spell the image's position as ENVI fields, and check that it reads them back."""
    if image.transform.is_identity and image.crs is None:
        if image.gcps[0] or image.rpcs:
            notes.append("The image is placed by control points only, which the output lacks.")
        return {}
    scratch_array(Path(image.name), "u1", (2**16,))  # GDAL would not say that the disk is full
    with tempfile.TemporaryDirectory(prefix="pdlops-") as folder:
        probe = Path(folder, "probe.img")
        place = {"crs": image.crs, "transform": image.transform}
        with rasterio.Env(GDAL_PAM_ENABLED="NO"):
            rasterio.open(probe, "w", "ENVI", 1, 1, 1, dtype="uint8", **place).close()
            with rasterio.open(probe) as written:
                kept = written.transform.almost_equals(image.transform, 1e-6 * min(image.res))
        if not kept:
            notes.append(
                "ENVI cannot express this image's sheared grid, so the output has no map "
                "position; warp the image to a north-up grid to keep one."
            )
            return {}
        return georeference(read_header(probe.with_suffix(".hdr")))
