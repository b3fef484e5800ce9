"""Where an HDF5 or NetCDF-4 image lies: NEON's ENVI fields, or the CF coordinates of its axes."""

import re
from posixpath import basename
from typing import Any, NamedTuple

import numpy as np

from pdlops.hsi.files.images.cf import Packing, text
from pdlops.hsi.files.images.hdf5_bands import Surroundings

_ENVI_FIELDS = {"map info": "map_info", "coordinate system string": "coordinate_system_string"}
# What a coordinate's standard_name, axis, units or own name may be.
_DIRECTIONS = {
    "east": r"x|projection_x_coordinate|lon(gitude)?|easting|degrees?_?e(ast)?",
    "north": r"y|projection_y_coordinate|lat(itude)?|northing|degrees?_?n(orth)?",
}
_UNEVENNESS = 0.1  # of a step: single precision rounds a northing to half a metre


class _Coordinate(NamedTuple):
    direction: str
    edge: float
    """Where the first pixel begins."""
    step: float
    projection: str


def position(around: Surroundings, axes: tuple[int, ...]) -> dict[str, str]:
    """The ENVI fields that place an image whose rows and columns are these two axes."""
    fields = {field: around.text(name).strip("{} ") for field, name in _ENVI_FIELDS.items()}
    if fields["map info"]:
        return {field: value for field, value in fields.items() if value}
    rows, cols = (_coordinate(around.image, axis) for axis in axes)
    if rows is None or cols is None or rows.direction == cols.direction:
        return {}

    is_transposed = rows.direction == "east"
    east, north = (rows, cols) if is_transposed else (cols, rows)
    system, projection, suffix = _coordinate_system(around.image), east.projection, ""
    zone = re.search(r"UTM[ _]zone[ _](\d+)([NS])", system, re.IGNORECASE)
    if zone:
        projection, suffix = "UTM", f", {zone[1]}, {'North' if zone[2] in 'Nn' else 'South'}"
    height = north.step if is_transposed else -north.step
    info = f"{projection}, 1, 1, {east.edge!r}, {north.edge!r}, {east.step!r}, {height!r}{suffix}"
    fields = {"map info": info + ", rotation=90" * is_transposed}
    return fields | ({"coordinate system string": system} if system else {})


def _coordinate(image: Any, axis: int) -> _Coordinate | None:
    """The evenly spaced coordinate along an axis, if it runs east or north."""
    if not len(image.dims[axis]) or image.shape[axis] < 2:
        return None
    variable = image.dims[axis][0]
    if variable.shape != (image.shape[axis],) or variable.dtype.kind not in "iuf":
        return None
    stated = [text(variable.attrs.get(name)).lower() for name in ("standard_name", "axis", "units")]
    words = [*stated, basename(variable.name).lower()]
    found = [
        way for word in words for way, names in _DIRECTIONS.items() if re.fullmatch(names, word)
    ]
    centres = Packing.of(variable, []).decode(variable[()]) * (1000 if stated[2] == "km" else 1)
    step = float(centres[-1] - centres[0]) / (len(centres) - 1)
    error = np.abs(centres - np.linspace(centres[0], centres[-1], len(centres))).max()
    only_counts = not any(stated) and step == 1 and centres[0] in (0, 1)
    if not found or only_counts or not error < _UNEVENNESS * abs(step):
        return None
    if any(word.startswith(("lon", "lat", "degree")) for word in words):
        projection = "Geographic Lat/Lon"
    else:
        projection = "Unknown" if any(stated) else "Arbitrary"
    return _Coordinate(found[0], float(centres[0]) - step / 2, step, projection)


def _coordinate_system(image: Any) -> str:
    """The well-known text of the image's grid mapping; empty if it has none."""
    name = text(image.attrs.get("grid_mapping"))
    mapping = image.parent.get(name, image.file.get(name)) if name else None
    if mapping is None:
        return ""
    return text(mapping.attrs.get("crs_wkt", mapping.attrs.get("spatial_ref")))
