"""NumPy .npy files."""

from pathlib import Path

import numpy as np

from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files import columns
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.mapping import mapped
from pdlops.hsi.files.raster import Raster, bands_last, check_size, from_pixel_list


def recognises(source: InputFile) -> bool:
    """Whether the file has the signature."""
    return source.start.startswith(b"\x93NUMPY")


def read_cube(source: InputFile) -> Raster:
    """Map an image, or a list of pixels if the image's size is given."""
    raster = read_raster(source)
    if source.shape and raster.stored.shape[2] == 1:
        raster.stored = from_pixel_list(raster.stored[:, :, 0], source.shape, "C", raster.notes)
    elif raster.stored.shape[2] > 1:
        raster.stored = bands_last(raster.stored, source, raster.notes)
    return raster


def read_raster(source: InputFile) -> Raster:
    """Map an image."""
    array = read_array(source.path)
    if array.ndim not in (2, 3):
        raise ValueError(f"it has shape {array.shape}, but an image is (rows, cols, bands)")
    return Raster(np.atleast_3d(array))


def read_endmembers(source: InputFile) -> Endmembers:
    """Read a matrix of spectra."""
    return columns.from_array(read_array(source.path), bands=source.bands)


def read_array(path: Path) -> np.ndarray:
    """Map the array. Pickled objects are refused, since loading them runs code."""
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(file)
        offset = file.tell()
    if dtype.kind not in "iufb" or 0 in shape:
        raise ValueError(f"it holds {dtype} of shape {shape}; save an array of real numbers")
    check_size(path, offset, shape, dtype.itemsize)
    return mapped(path, dtype, offset, shape, order="F" if fortran else "C")
