"""Images in HDF5 and NetCDF-4 files, through h5py.

``cf`` decodes the values, ``hdf5_bands`` finds what describes the bands, and ``hdf5_position``
where the image lies. Together they cover the CF conventions and the layouts of NEON, EMIT and
PACE; PRISMA has rules of its own.
"""

import re

import numpy as np

from pdlops.hsi.files.hdf5_arrays import image_array, opened, whole_array
from pdlops.hsi.files.images import prisma
from pdlops.hsi.files.images.cf import Packing
from pdlops.hsi.files.images.hdf5_bands import Surroundings, band_axis, band_options, is_cube
from pdlops.hsi.files.images.hdf5_datasets import chosen, datasets_in
from pdlops.hsi.files.images.hdf5_position import position
from pdlops.hsi.files.images.raster import Raster, as_one_band, from_pixel_list, image_axes
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.lazy import LazyArray

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_KNOWN_CUBES = r"(.*/)?Reflectance/Reflectance_Data|[Rr]eflectance|radiance"  # NEON; EMIT


def recognises(source: InputFile) -> bool:
    """Whether the file has the signature, perhaps after a block of the user's."""
    return any(source.start.startswith(_SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096))


def read_cube(source: InputFile) -> Raster:
    """Open a 3-D dataset, or a list of pixels if the image's size is given."""
    with opened(source.path) as file:
        datasets = datasets_in(file)
        known = [n for n, d in datasets.items() if is_cube(d) and re.fullmatch(_KNOWN_CUBES, n)]
        image, datasets = chosen(file, datasets, known, source.key, "--key")
        if prisma.recognises(image):
            raster = prisma.read_cube(source, image)
        else:
            raster = _read_by_conventions(source, Surroundings(image, datasets))
    if not raster.options.get("georeference"):
        raster.notes.append(
            "The file has no ENVI map info or evenly spaced coordinates, so the output has no map "
            "position."
        )
    return raster


def _read_by_conventions(source: InputFile, around: Surroundings) -> Raster:
    image, notes = around.image, list[str]()
    if is_cube(image):
        axis = band_axis(source, around, notes)
        plane = tuple(other for other in image_axes(image.shape) if other != axis)
        stored = image_array(source.path, image, (*plane, axis))
    elif image.ndim == 2 and source.shape:
        stored = from_pixel_list(whole_array(source.path, image), source.shape, "C", notes)
        axis, plane = image.shape.index(stored.shape[2]), (0, 1)
    else:
        raise ValueError(
            f"{image.name} has shape {image.shape}; a cube has three axes besides any of length "
            "one, or is a list of pixels whose image size is given with --shape"
        )
    packing = Packing.of(image, notes)
    if not {packing.gain.size, packing.offset.size} <= {1, stored.shape[2]}:
        raise ValueError(
            f"the scale or the offset of {image.name} is neither one number nor one for each of "
            f"its {stored.shape[2]} bands; check the band axis"
        )
    options = band_options(source, around, axis, notes)
    options["georeference"] = position(around, plane)
    if packing.only_scales:
        # The file is silent on missing values, so the cube must see the usual sentinels unscaled.
        raster = Raster(stored, options | {"gain": packing.gain}, notes=notes)
    else:
        decoded = LazyArray(stored.shape, float, lambda rows: packing.decode(stored[rows]))
        raster = Raster(decoded, options, notes=notes)
    centres = options["wavelengths"]
    if centres is not None and np.isnan(centres).any():
        raster.keep_bands(np.flatnonzero(~np.isnan(centres)))
    return raster


def read_labels(source: InputFile) -> Raster:
    """Read the 2-D dataset that the key names."""
    with opened(source.path) as file:
        image, datasets = chosen(file, datasets_in(file), [], source.key, "--labels-key")
        values = as_one_band(Packing.of(image, []).decode(whole_array(source.path, image)))
        place = position(Surroundings(image, datasets), image_axes(image.shape, 2)[:2])
        return Raster(values, {"georeference": place})
