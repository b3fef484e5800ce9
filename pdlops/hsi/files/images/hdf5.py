"""Images in HDF5 and NetCDF-4 files, through h5py.

``cf`` decodes the values, and ``hdf5_bands`` finds what describes the bands. Together they cover
the CF conventions and the layouts of NEON, EMIT and PACE; PRISMA has rules of its own.
"""

import re
from typing import Any

import numpy as np

from pdlops.hsi.files.hdf5_arrays import image_array, opened, whole_array
from pdlops.hsi.files.images import prisma
from pdlops.hsi.files.images.cf import Packing, text
from pdlops.hsi.files.images.hdf5_bands import Surroundings, band_axis, band_options
from pdlops.hsi.files.images.raster import Raster, from_pixel_list
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.lazy import LazyArray

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_KNOWN_CUBES = r"(.*/)?Reflectance/Reflectance_Data|[Rr]eflectance|radiance"  # NEON; EMIT
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


def recognises(source: InputFile) -> bool:
    """Whether the file has the signature, perhaps after a block of the user's."""
    return any(source.start.startswith(_SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096))


def read_cube(source: InputFile) -> Raster:
    """Open a 3-D dataset, or a list of pixels if the image's size is given."""
    with opened(source.path) as file:
        datasets = _datasets(file)
        known = [n for n, d in datasets.items() if d.ndim == 3 and re.fullmatch(_KNOWN_CUBES, n)]
        image = _chosen(datasets, known, source.key, "--key")
        around = Surroundings(image, datasets)
        if prisma.recognises(image):
            raster = prisma.read_cube(source, image)
        else:
            raster = _read_by_conventions(source, image, around)
        place = {"map info": "map_info", "coordinate system string": "coordinate_system_string"}
        texts = {field: around.text(name).strip("{} ") for field, name in place.items()}
    if texts["map info"]:
        raster.options["georeference"] = {field: value for field, value in texts.items() if value}
    else:
        raster.notes.append("The file has no ENVI map info, so the output has no map position.")
    return raster


def _read_by_conventions(source: InputFile, image: Any, around: Surroundings) -> Raster:
    notes: list[str] = []
    if image.ndim == 3:
        axis = band_axis(source, around, notes)
        stored = image_array(source.path, image, (*(i for i in range(3) if i != axis), axis))
    elif image.ndim == 2 and source.shape:
        stored = from_pixel_list(whole_array(source.path, image), source.shape, "C", notes)
        axis = image.shape.index(stored.shape[2])
    else:
        raise ValueError(
            f"{image.name} has shape {image.shape}; a cube is 3-D, or a list of pixels whose "
            "image size is given with --shape"
        )
    packing = Packing.of(image, notes)
    if not {packing.gain.size, packing.offset.size} <= {1, stored.shape[2]}:
        raise ValueError(
            f"the scale or the offset of {image.name} is neither one number nor one for each of "
            f"its {stored.shape[2]} bands; check the band axis"
        )
    options = band_options(source, around, axis, notes)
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
        image = _chosen(_datasets(file), [], source.key, "--labels-key")
        return Raster(np.atleast_3d(Packing.of(image, []).decode(whole_array(source.path, image))))


def _datasets(file: Any) -> dict[str, Any]:
    import h5py

    found = {}

    def visit(name: str, item: Any) -> None:
        has_values = isinstance(item, h5py.Dataset) and item.size
        if has_values and not text(item.attrs.get("NAME")).startswith(_NO_VARIABLE):
            found[name] = item

    file.visititems(visit)
    return found


def _chosen(datasets: dict[str, Any], known: list[str], key: str | None, flag: str) -> Any:
    """The dataset with this path or this end of a path; without a key, the one known."""
    images = {n: d for n, d in datasets.items() if d.ndim > 1 and d.dtype.kind in "iufb"}
    if key is not None:
        path = key.strip("/")
        known = [path] if path in images else [n for n in images if n.endswith(f"/{path}")]
    if len(known) == 1:
        return images[known[0]]
    largest = sorted(known or images, key=lambda name: -images[name].size)[:8]
    listed = ", ".join(f"{n} ({'x'.join(map(str, images[n].shape))})" for n in largest) or "none"
    problem = (
        "its layout does not say which image is meant"
        if key is None
        else f"no single image is called {key!r}"
    )
    raise ValueError(f"{problem}; name one with {flag} (in Python, key=). The largest: {listed}")
