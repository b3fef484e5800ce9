"""Images in NumPy .npy files."""

import numpy as np

from pdlops.hsi.files.images.raster import (
    Raster,
    as_one_band,
    bands_last,
    from_pixel_list,
    without_single_axes,
)
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.npy import read_array


def read_cube(source: InputFile) -> Raster:
    """Map an image, or a list of pixels if the image's size is given."""
    array, source = without_single_axes(read_array(source.path), source)
    if array.ndim not in (2, 3):
        raise ValueError(f"it has shape {array.shape}, but an image is (rows, cols, bands)")
    raster = Raster(np.atleast_3d(array))
    if source.shape and raster.stored.shape[2] == 1:
        raster.stored = from_pixel_list(raster.stored[:, :, 0], source.shape, "C", raster.notes)
    elif raster.stored.shape[2] > 1:
        raster.stored = bands_last(raster.stored, source, raster.notes)
    return raster


def read_labels(source: InputFile) -> Raster:
    """Map an image of one band."""
    return Raster(as_one_band(read_array(source.path)))
