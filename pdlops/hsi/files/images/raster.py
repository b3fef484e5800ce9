"""What the readers of images share."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from numbers import Integral
from typing import Any, Literal

import numpy as np

from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.lazy import LazyArray


@dataclass
class Raster:
    """An image as a file holds it, before it is taken as a cube or a label map."""

    stored: Any
    """(rows, cols, bands)"""
    options: dict[str, Any] = field(default_factory=dict)
    """Keyword arguments of ``Cube``."""
    class_names: dict[int, str] = field(default_factory=dict)
    credit: str | None = None
    notes: list[str] = field(default_factory=list)

    def keep_bands(self, kept: np.ndarray) -> None:
        """Keep the bands at these positions, which are those that have a wavelength."""
        stored, (rows, cols, bands) = self.stored, self.stored.shape
        self.stored = LazyArray(
            (rows, cols, len(kept)), stored.dtype, lambda part: stored[part][:, :, kept]
        )
        for name, values in self.options.items():
            if np.shape(values) == (bands,):
                self.options[name] = values[kept]
        if len(kept) < bands:
            self.notes.append(f"Left out {bands - len(kept)} band(s) that have no wavelength.")


def image_axes(shape: tuple[int, ...], count: int = 3) -> tuple[int, ...]:
    """The axes that are left when those of length one are dropped, in order, down to ``count``."""
    single = [axis for axis, length in enumerate(shape) if length == 1]
    dropped = single[: max(len(shape) - count, 0)]
    return tuple(axis for axis in range(len(shape)) if axis not in dropped)


def without_single_axes(stored: np.ndarray, source: InputFile) -> tuple[np.ndarray, InputFile]:
    """Keep only an array's `image_axes`, and count the user's band axis among those."""
    axes = image_axes(stored.shape)
    if len(axes) == stored.ndim:
        return stored, source
    stated = stated_band_axis(source, stored.shape)
    source = replace(source, band_axis=None if stated is None else axes.index(stated))
    return stored.squeeze(tuple(set(range(stored.ndim)) - set(axes))), source


def as_one_band(values: np.ndarray) -> np.ndarray:
    """A label map as (rows, cols, 1), wherever its axes of length one are."""
    axes = image_axes(values.shape, 2)
    if len(axes) > 3 or values.ndim < 2:
        raise ValueError(f"it has shape {values.shape}, but a label map is (rows, cols)")
    return np.atleast_3d(values.reshape([values.shape[axis] for axis in axes]))


def stated_band_axis(
    source: InputFile, shape: tuple[int, ...], names: Sequence[str] = ()
) -> int | None:
    """The one of the `image_axes` that the user gave as the bands', by number or by its name."""
    given, axes = source.band_axis, image_axes(shape)
    if given is None:
        return None
    for axis in axes:
        is_named = bool(names and names[axis]) and given == names[axis]
        if is_named or (isinstance(given, Integral) and given in (axis, axis - len(shape))):
            return axis
    choices = [*map(str, axes), *(repr(names[axis]) for axis in axes if names and names[axis])]
    raise ValueError(f"the band axis is one of {', '.join(choices)}, not {given!r}")


def band_axis_by_length(shape: tuple[int, ...], counts: Collection[int | None]) -> int | None:
    """The axis that is as long as a list of wavelengths; the last, if that is among several."""
    fitting = [axis for axis, length in enumerate(shape) if length in counts]
    if len(fitting) > 1 and image_axes(shape)[-1] not in fitting:
        raise ValueError(
            f"the wavelengths fit both of the first axes of {shape}; name that of the bands with "
            "--band-axis (in Python, band_axis=)"
        )
    return fitting[-1] if fitting else None


def bands_last(stored: np.ndarray, source: InputFile, notes: list[str]) -> np.ndarray:
    """Turn an array with nameless axes by what the user has said about its bands."""
    axis = stated_band_axis(source, stored.shape)
    if axis is None:
        axis = band_axis_by_length(stored.shape, [source.bands])
        if axis in (0, 1):
            notes.append(f"Took axis {axis} of {stored.shape} as the bands, by the wavelengths.")
    return stored if axis is None else np.moveaxis(stored, axis, 2)


def from_pixel_list(
    matrix: np.ndarray, shape: tuple[int, int], usual: Literal["C", "F"], notes: list[str]
) -> np.ndarray:
    """Fold a bands x pixels or pixels x bands matrix into an image of ``shape``.

    The pixels are taken in the order that is usual for the format (C: row by row, F: column by
    column), unless that tears the image and the other order does not.
    """
    if prod(shape) not in matrix.shape:
        raise ValueError(
            f"an image of {shape[0]} x {shape[1]} has {prod(shape)} pixels, but the matrix has "
            f"shape {matrix.shape}; check --shape"
        )
    pixels = matrix.T if matrix.shape[1] == prod(shape) else matrix
    images = {
        "C": pixels.reshape(*shape, -1),
        "F": pixels.reshape(*shape[::-1], -1).transpose(1, 0, 2),
    }
    other, order = ("C", "row by row") if usual == "F" else ("F", "column by column")
    if _roughness(images[other]) < 0.7 * _roughness(images[usual]):
        notes.append(f"The pixels form an image {order}, unusually for this format.")
        return images[other]
    return images[usual]


def _roughness(stored: np.ndarray) -> float:
    band = np.clip(np.nan_to_num(stored[:, :, stored.shape[2] // 2].astype(float)), 0, 1e9)
    return float(np.abs(np.diff(band, axis=0)).sum() + np.abs(np.diff(band, axis=1)).sum())
