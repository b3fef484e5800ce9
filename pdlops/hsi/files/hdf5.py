"""Images in HDF5 and NetCDF-4 files, through h5py.

What describes the bands is looked for by name, in the image's attributes and in the datasets
nearest to it. That covers NEON's and EMIT's layouts and the CF conventions.
"""

import re
from posixpath import commonpath
from typing import Any

import numpy as np

from pdlops.hsi.bands import in_nanometres
from pdlops.hsi.files.columns import could_be_wavelengths
from pdlops.hsi.files.hdf5_arrays import image_array, opened, whole_array
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.raster import Raster, from_pixel_list

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_KNOWN_CUBES = r"(.*/)?Reflectance/Reflectance_Data|[Rr]eflectance|radiance"  # NEON; EMIT
_WAVELENGTHS = r"(cent(er|re|ral)_)?wave_?lengths?(_\w+)?|wl|wvl|lambda|band_cent(er|re)s?"
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


def recognises(source: InputFile) -> bool:
    """Whether the file has the signature, perhaps after a block of the user's."""
    return any(source.start.startswith(_SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096))


def read_cube(source: InputFile) -> Raster:
    """Open a 3-D dataset, or a list of pixels if the image's size is given."""
    notes: list[str] = []
    with opened(source.path) as file:
        datasets = _datasets(file)
        known = [n for n, d in datasets.items() if d.ndim == 3 and re.fullmatch(_KNOWN_CUBES, n)]
        image = _chosen(datasets, known, source.key, "--key")
        nearby = _Nearby(image, datasets)
        if image.ndim == 3:
            stored = image_array(source.path, image, _axes(image, nearby, notes))
        elif image.ndim == 2 and source.shape:
            stored = from_pixel_list(whole_array(source.path, image), source.shape, "C", notes)
        else:
            raise ValueError(
                f"{image.name} has shape {image.shape}; a cube is 3-D, or a list of pixels whose "
                "image size is given with --shape"
            )
        options = _band_options(nearby, stored.shape[2], notes) | _value_options(image, notes)
        place = {"map info": "map_info", "coordinate system string": "coordinate_system_string"}
        texts = {field: _text(nearby.find(name)).strip("{} ") for field, name in place.items()}
    if texts["map info"]:
        options["georeference"] = {field: text for field, text in texts.items() if text}
    else:
        notes.append("The file has no ENVI map info, so the output has no map position.")
    return Raster(stored, options, notes=notes)


def read_labels(source: InputFile) -> Raster:
    """Read the 2-D dataset that the key names."""
    with opened(source.path) as file:
        image = _chosen(_datasets(file), [], source.key, "--labels-key")
        return Raster(np.atleast_3d(whole_array(source.path, image)), _value_options(image, []))


def _datasets(file: Any) -> dict[str, Any]:
    import h5py

    found = {}

    def visit(name: str, item: Any) -> None:
        has_values = isinstance(item, h5py.Dataset) and item.size
        if has_values and not _text(item.attrs.get("NAME")).startswith(_NO_VARIABLE):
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


class _Nearby:
    """The attributes of an image and of the groups above it, then all datasets, nearest first."""

    def __init__(self, image: Any, datasets: dict[str, Any]) -> None:
        parts = image.name.strip("/").split("/")
        owners = [image.file["/" + "/".join(parts[:depth])] for depth in range(len(parts), -1, -1)]
        self._attributes = [(name, owner.attrs) for owner in owners for name in owner.attrs]
        nearest = sorted(datasets, key=lambda name: -len(commonpath([f"/{name}", image.name])))
        self._datasets = [(name.rpartition("/")[2], datasets[name]) for name in nearest]

    def find_all(self, pattern: str) -> list[Any]:
        def fits(name: str) -> bool:
            return bool(re.fullmatch(pattern, name.replace(" ", "_"), re.IGNORECASE))

        found = [np.asarray(attrs[name]) for name, attrs in self._attributes if fits(name)]
        return found + [dataset for name, dataset in self._datasets if fits(name)]

    def find(self, pattern: str) -> Any:
        return next(iter(self.find_all(pattern)), None)

    def vector(self, pattern: str, *sizes: int) -> Any:
        """The nearest list of numbers with such a name and one of these lengths."""
        lists = (v for v in self.find_all(pattern) if v.dtype.kind in "iufb" and v.size in v.shape)
        return next((values for values in lists if values.size in sizes), None)


def _axes(image: Any, nearby: _Nearby, notes: list[str]) -> tuple[int, ...]:
    """The axes of rows, columns and bands, by their names or by the number of wavelengths."""
    names = [
        (dim[0].name if len(dim) else dim.label).rpartition("/")[2].lower() for dim in image.dims
    ]
    fitting = [i for i, name in enumerate(names) if re.search("band|wave|wv?l|chan|spec", name)]
    if not fitting and (centres := nearby.vector(_WAVELENGTHS, *image.shape)) is not None:
        fitting = [i for i, size in enumerate(image.shape) if size == centres.size]
    band = fitting[-1] if fitting else 2
    if len(fitting) != 1:
        notes.append(f"Took axis {band + 1} of {image.name} {image.shape} as the bands.")
    return (*(axis for axis in range(3) if axis != band), band)


def _band_options(nearby: _Nearby, bands: int, notes: list[str]) -> dict[str, Any]:
    def values(found: Any) -> np.ndarray | None:
        return None if found is None else np.ravel(found[()]).astype(float)

    found = nearby.vector(_WAVELENGTHS, bands)
    if found is None:
        axis = nearby.vector("bands?", bands)
        found = axis if axis is not None and could_be_wavelengths(axis[()]) else None
    attributes = getattr(found, "attrs", {})
    units = _text(attributes.get("units", attributes.get("Units"))) or None
    flags = values(nearby.vector("good_(wavelengths|bands)|bbl", bands))
    good = np.ones(bands, bool) if flags is None else flags != 0
    nm, _ = in_nanometres(values(found), None, units)
    # NEON lists the ranges in which water vapour absorbs.
    for window in nearby.find_all(r"band_window_\d_nanometers"):
        if nm is not None and window.size == 2:
            low, high = np.ravel(window[()]).astype(float)
            good &= (nm < low) | (nm > high)
            notes.append(f"Left out the bands from {low:g} to {high:g} nm, which the file marks.")
    return {
        "wavelengths": values(found),
        "wavelength_units": units,
        "fwhm": values(nearby.vector("fwhm", bands)),
        "good_bands": good,
    }


def _value_options(image: Any, notes: list[str]) -> dict[str, Any]:
    """The scale and the fill value."""
    options: dict[str, Any] = {}
    for name in image.attrs:
        plain = name.lower().replace(" ", "_")
        if plain in ("_fillvalue", "missing_value", "data_ignore_value"):
            options.setdefault("ignore_value", float(np.ravel(image.attrs[name])[0]))
        elif plain == "add_offset":
            options["offset"] = np.ravel(image.attrs[name]).astype(float)
        elif plain in ("scale_factor", "reflectance_scale_factor"):
            factor = np.ravel(image.attrs[name]).astype(float)
            # CF's scale_factor multiplies. NEON's Scale_Factor and ENVI's, such as 10000, divide.
            divides = name != "scale_factor" and factor[0] > 1
            if factor.all() and (factor != 1).any():
                options["gain"] = 1 / factor if divides else factor
                verb = "Divided" if divides else "Multiplied"
                notes.append(f"{verb} the cube by its {name}, {factor[0]:g}.")
    return options


def _text(value: Any) -> str:
    """An attribute or a dataset that holds one string; empty for anything else."""
    items = np.ravel(value[()] if hasattr(value, "attrs") else value)
    first = items[0] if items.size else None
    return (
        first.decode(errors="replace")
        if isinstance(first, bytes)
        else first
        if isinstance(first, str)
        else ""
    )
