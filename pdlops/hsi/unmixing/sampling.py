"""The part of a large scene on which the weight of the prior is chosen."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pdlops.hsi.unmixing.scene import ReducedScene

_TILE, _SAMPLE_PIXELS = 32, 16384
# How far a fit of the sample is solved: it only has to rank the weights.
ROUGH_TOL, ROUGH_SWEEPS = {"smooth": 1e-2, "tv": 1e-3}, 400


def sample_windows(valid: np.ndarray) -> list[tuple[slice, slice]]:
    """Where to sample: everywhere, or on tiles spread evenly over the valid pixels."""
    if valid.sum() <= _SAMPLE_PIXELS:
        rows, cols = (np.flatnonzero(valid.any(axis=axis)) for axis in (1, 0))
        return [(slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1))]
    tops, lefts = (np.arange(0, size, _TILE) for size in valid.shape)
    counts = np.add.reduceat(np.add.reduceat(valid, tops, 0, np.int32), lefts, 1).ravel()
    wanted = math.ceil(_SAMPLE_PIXELS / np.average(counts, weights=counts))
    # Golden-ratio offsets keep the tiles from lining up in one column.
    marks = (np.arange(wanted) + np.arange(wanted) * 0.618034 % 1) * counts.sum() / wanted
    picked = np.unique(np.searchsorted(counts.cumsum(), marks, side="right"))
    corners = [(tops[i // len(lefts)], lefts[i % len(lefts)]) for i in picked]
    return [(slice(top, top + _TILE), slice(left, left + _TILE)) for top, left in corners]


def sample(
    scene: ReducedScene, read: Callable[[slice, slice], np.ndarray], depth: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the values and validity of the ``sample_windows``, `stacked`.

    ``read(rows, cols)`` gives ``depth`` values for each pixel of a window within this rank's rows.
    Of several ranks the first gets the sample, and the others None.
    """
    ranks, whole = scene.ranks, scene.ranks.collect(scene.valid)
    windows = ranks.first([] if whole is None else sample_windows(whole))
    tiles: list[Any] = []
    for rows, cols in windows:
        top, bottom = np.clip(
            np.array([rows.start, rows.stop]) - scene.first_row, 0, len(scene.valid)
        )
        if top < bottom:
            own = read(slice(top, bottom), cols)
        else:
            own = np.zeros((*scene.valid[:0, cols].shape, depth))
        tiles.append(ranks.collect(own))
    if whole is None:
        return None
    return stacked(tiles), stacked([whole[window] for window in windows])


def stacked(parts: list[np.ndarray]) -> np.ndarray:
    """Parts one under the other, in slots of equal and even height that end in a zero row."""
    height = (max(len(part) for part in parts) + 2) // 2 * 2
    width = max(part.shape[1] for part in parts)
    whole = np.zeros((len(parts), height, width, *parts[0].shape[2:]), parts[0].dtype)
    for slot, part in zip(whole, parts, strict=True):
        slot[: len(part), : part.shape[1]] = part
    return whole.reshape(-1, *whole.shape[2:])
