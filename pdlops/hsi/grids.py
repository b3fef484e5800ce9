"""Whether a label map lies where the cube does, by their ENVI map info."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class _MapGrid(NamedTuple):
    projection: str
    zone: str
    corners: np.ndarray
    """(4, 2), east and north."""
    pixel: float


def check_same_grid(
    cube: Mapping[str, str], labels: Mapping[str, str], shape: tuple[int, ...]
) -> list[str]:
    """Refuse labels more than half a pixel from the cube, and note a smaller shift."""
    ours, theirs = _grid(cube, shape), _grid(labels, shape)
    if ours is None or theirs is None:
        return []
    remedy = "warp the labels onto the cube's grid, for example with gdalwarp -r near"
    if ours.zone and theirs.zone and ours.zone != theirs.zone:
        raise ValueError(
            f"the grids differ: the label map is in UTM zone {theirs.zone} and the cube in "
            f"{ours.zone}; {remedy}"
        )
    shift = np.abs(ours.corners - theirs.corners).max() / ours.pixel
    if shift < 0.05:
        return []
    # An "Arbitrary" position may be mere pixel numbers.
    if shift < 0.51 or [ours.projection, theirs.projection].count("arbitrary") == 1:
        return [f"The label map lies {shift:.2g} pixel(s) off the cube, and was used as it is."]
    starts = [
        f"({east:.10g}, {north:.10g})" for east, north in (theirs.corners[0], ours.corners[0])
    ]
    raise ValueError(
        f"the grids differ by up to {shift:.3g} pixels: the label map starts at {starts[0]} with "
        f"pixels of {theirs.pixel:g}, and the cube at {starts[1]} with {ours.pixel:g}; {remedy}"
    )


def _grid(georeference: Mapping[str, str], shape: tuple[int, ...]) -> _MapGrid | None:
    items = [item.strip().lower() for item in georeference.get("map info", "").split(",")]
    try:
        col, row, east, north, width, height = map(float, items[1:7])
        turns = [float(item.partition("=")[2]) for item in items if item.startswith("rotation")]
        zone = f"{int(items[7])} {items[8]}" if items[0] == "utm" and len(items) > 8 else ""
    except ValueError:
        return None
    if not width or not height:
        return None
    cos, sin = np.cos(np.radians(sum(turns))), np.sin(np.radians(sum(turns)))
    # ENVI counts from 1, at the upper left corner of the first pixel.
    pixels = np.array([(1 + x - col, 1 + y - row) for y in (0, shape[0]) for x in (0, shape[1])])
    corners = (pixels * (width, height)) @ np.array([[cos, sin], [sin, -cos]]) + np.array(
        [east, north]
    )
    return _MapGrid(items[0], zone, corners, min(abs(width), abs(height)))
