"""A label map laid on a cube's pixels, by the ENVI map info of both."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pdlops.hsi.labels import Labels

# In pixels. Programs disagree by half a pixel on whether a position is a centre or a corner.
_UNNOTICED_SHIFT, _LARGEST_SHIFT = 0.05, 0.51
_REMEDY = "warp the labels onto the cube's grid, for example with gdalwarp -r near"


class _MapGrid(NamedTuple):
    """The point (row, col), counted from the first pixel's corner, is at origin + steps @ it."""

    projection: str
    zone: str
    origin: np.ndarray
    """East and north."""
    steps: np.ndarray

    def __str__(self) -> str:
        size = np.linalg.norm(self.steps, axis=0).min()
        return f"starts at ({self.origin[0]:.10g}, {self.origin[1]:.10g}) with pixels of {size:g}"


def on_grid(
    labels: Labels, georeference: Mapping[str, str], shape: tuple[int, int]
) -> tuple[np.ndarray, list[str]]:
    """Return the class numbers on the pixels of a cube with this position, and notes.

    The map is turned, and cropped or padded, if its pixels are the cube's and one of the two
    areas holds the other. Without both positions it is left as it is.
    """
    ours, theirs = _grid(georeference), _grid(labels.georeference)
    if ours is None or theirs is None:
        known = ours or theirs
        if known and np.linalg.det(known.steps) < 0:
            return labels.values, [
                f"The {'cube' if ours else 'label map'} is stored as a mirror image of the map, "
                "such as south up, and the other has no position; both were taken as stored."
            ]
        return labels.values, []
    if ours.zone and theirs.zone and ours.zone != theirs.zone:
        raise ValueError(
            f"the grids differ: the label map is in UTM zone {theirs.zone} and the cube in "
            f"{ours.zone}; {_REMEDY}"
        )

    values, turned = _turned_like(ours, labels.values, theirs)
    corners = np.array([(row, col) for row in (0, values.shape[0]) for col in (0, values.shape[1])])
    on_ground = turned.origin + corners @ turned.steps.T
    offsets = np.linalg.solve(ours.steps, (on_ground - ours.origin).T).T - corners
    spare = np.subtract(shape, values.shape)
    start = np.clip(np.round(offsets[0]), np.minimum(spare, 0), np.maximum(spare, 0)).astype(int)
    shift = np.abs(offsets - start).max()
    off = f"The label map lies {shift:.2g} pixel(s) off the cube, and was used as it is."
    if shift >= _LARGEST_SHIFT:
        # An "Arbitrary" position may be mere pixel numbers.
        if [ours.projection, theirs.projection].count("arbitrary") == 1:
            return labels.values, [off]
        raise ValueError(
            f"the grids differ by up to {shift:.3g} pixels: the label map {theirs}, and the cube "
            f"{ours}; {_REMEDY}"
        )
    notes = [off] if shift >= _UNNOTICED_SHIFT else []
    if not np.array_equal(turned.steps, theirs.steps):
        notes.append("Turned the label map to lie as the cube does, by their map positions.")
    if spare.any():
        notes.append("Used the part of the label map that lies on the cube, by their positions.")
    before = np.maximum(start, 0)
    values = values[max(-start[0], 0) :, max(-start[1], 0) :][: shape[0], : shape[1]]
    return np.pad(values, np.column_stack([before, shape - before - values.shape])), notes


def _turned_like(ours: _MapGrid, values: np.ndarray, grid: _MapGrid) -> tuple[np.ndarray, _MapGrid]:
    """Transpose and flip an image on ``grid`` until its axes run most nearly as ours do."""
    origin, steps = grid.origin, grid.steps.copy()
    along = np.abs(np.linalg.solve(ours.steps, steps))
    if along[0, 1] * along[1, 0] > along[0, 0] * along[1, 1]:
        values, steps = values.T, steps[:, ::-1]
    for axis in np.flatnonzero(np.linalg.solve(ours.steps, steps).diagonal() < 0).tolist():
        values, origin = np.flip(values, axis), origin + values.shape[axis] * steps[:, axis]
        steps[:, axis] *= -1
    return values, grid._replace(origin=origin, steps=steps)


def _grid(georeference: Mapping[str, str]) -> _MapGrid | None:
    """Read the map info as GDAL does, which also writes it for a GeoTIFF."""
    items = [item.strip().lower() for item in georeference.get("map info", "").split(",")]
    try:
        col, row, east, north, width, height = map(float, items[1:7])
        turn = sum(float(item.partition("=")[2]) for item in items if item.startswith("rotation"))
        zone = f"{int(items[7])} {items[8]}" if items[0] == "utm" and len(items) > 8 else ""
    except ValueError:
        return None
    if not width or not height:
        return None
    if abs(turn) == 180:  # stands for south up
        turn, height = 0, -height
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    steps = np.array([[width * sin, width * cos], [-height * cos, height * sin]])
    # ENVI counts from 1, at the upper left corner of the first pixel.
    return _MapGrid(items[0], zone, np.array([east, north]) - steps @ (row - 1, col - 1), steps)
