"""What the axes of the unknown mean, and whether a flat one is an image without its shape."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_MOST_CHANNELS, _MOST_AXES = 4, 3
# Rows are sought with at least this length, in pictures that are at most so much wider than tall.
_SHORTEST_ROW, _MOST_ASPECT = 16, 4
# The next row is at most this share as different as the middle of the same row.
_ALIKE = 0.4
# So many deviations of a mean square are beyond chance.
_CHANCE = 10
_HOW = (
    "Give Op the shape of x, as in Op @ pylops.Identity((rows, columns)), with a matrix A as "
    "pylops.MatrixMult(A), or by pdlops.MatrixFree(forward, adjoint, dims). If x is a signal, give "
    "it the shape ({}, 1)."
)


def channel_axis(shape: tuple[int, ...]) -> int | None:
    """Return the axis that holds colours or other channels: the last one that is very short."""
    short = [axis for axis, size in enumerate(shape) if 1 < size <= _MOST_CHANNELS]
    return short[-1] if short and max(shape) > _MOST_CHANNELS else None


def spatial_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    channel = channel_axis(shape)
    return tuple(axis for axis, size in enumerate(shape) if size > 1 and axis != channel)


def check_shape(
    shape: tuple[int, ...], data_shape: tuple[int, ...], back_projection: Callable[[], NDArray]
) -> None:
    """Refuse an unknown that is no signal, image or volume, or that hides which it is."""
    if not 1 <= len(spatial_axes(shape)) <= _MOST_AXES:
        raise ValueError(
            f"x has the shape {shape}, but reconstruct takes a signal, an image or a volume, with "
            f"up to {_MOST_CHANNELS} channels. Reconstruct each volume on its own, or use solve."
        )
    if len(shape) > 1:
        return
    (size,) = shape
    if len(spatial_axes(data_shape)) > 1:
        raise ValueError(
            f"Op takes a flat x, but y has the shape {data_shape}. {_HOW.format(size)}"
        )
    if (row := _row_length(back_projection())) is not None:
        raise ValueError(
            f"Op takes a flat x, which looks like an image of {size // row} x {row} pixels. "
            + _HOW.format(size)
        )


def _row_length(x: NDArray) -> int | None:
    """Return a lag at which x resembles itself again, as an image does one row on.

    Unlike a periodic signal, an image does not do so after many rows.
    """
    x = x - x.mean()
    products = np.fft.ifft(abs(np.fft.fft(x, 2 * x.size)) ** 2)[: x.size].real
    heads, tails = (np.cumsum(abs(each) ** 2)[::-1] for each in (x, x[::-1]))
    unlikeness = (heads + tails - 2 * products) / np.arange(x.size, 0, -1)
    shortest = max(_SHORTEST_ROW, math.ceil(math.sqrt(x.size / _MOST_ASPECT)))
    for row in range(shortest, x.size // shortest + 1):
        near = min(unlikeness[1], unlikeness[row])
        far = min(unlikeness[row // 4 : row // 2].min(), unlikeness[x.size // 4 :][: 2 * row].min())
        is_clear = not x.size % row and far > near * (1 + _CHANCE / math.sqrt(x.size))
        if is_clear and unlikeness[row] - near < _ALIKE * (far - near):
            return row
    return None
