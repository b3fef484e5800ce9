"""Signals and pictures that stand for an array of any shape and type."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from pdlops._arrays import is_from, odl_values, to_host

_NO_DATA = "#E69F00"  # an orange that none of the colour maps holds
# Past this, as in a diverged run, Matplotlib's ticks and the norm of an error overflow.
LARGEST_DRAWN = 1e100


class View(NamedTuple):
    """One signal or picture cut from an array."""

    label: str
    where: tuple[Any, ...]
    component: str
    """One of "real", "imag", "magnitude", "phase" and "colour"."""

    def of(self, array: np.ndarray) -> np.ndarray:
        values = array[self.where]
        if self.component == "magnitude":
            return abs(values)
        if self.component == "phase":
            # Where there is next to nothing, the phase is noise.
            return np.where(abs(values) > 0.05 * _finite(abs(values)).max(), np.angle(values), 0.0)
        return values.imag if self.component == "imag" else values.real


def on_host(values: Any) -> np.ndarray:
    """Return an array of any library as NumPy's, with NaN for masked samples and no unit axes."""
    if is_from(values, "odl") or is_from(values, "pylops_mpi"):
        values = odl_values(values)
    array = to_host(values)
    array = array.astype(np.result_type(array, float))
    array[np.ma.getmask(values) | ~(abs(array) < LARGEST_DRAWN)] = np.nan
    return np.atleast_1d(array.squeeze())


def views_of(array: np.ndarray) -> list[View]:
    """Choose what to show: the array itself, or the middle slices of a volume."""
    is_complex = _finite(abs(array.imag)).max() > 1e-6 * _finite(abs(array)).max()
    if array.ndim == 1 and is_complex:
        return [View("real part", (), "real"), View("imaginary part", (), "imag")]
    if array.ndim == 3 and not is_complex and _channel_axis(array) is not None:
        return [View("", (), "colour")]
    slices = _middle_slices(array.shape)
    if not is_complex:
        return [View(label, index, "real") for label, index in slices]
    label, index = slices[0]
    magnitudes = [View(f"{label} magnitude".strip(), at, "magnitude") for label, at in slices]
    return [*magnitudes, View(f"{label} phase".strip(), index, "phase")]


def _channel_axis(array: np.ndarray) -> int | None:
    return next((axis for axis in (2, 0) if array.shape[axis] == 3 < array.shape[1]), None)


def _middle_slices(shape: tuple[int, ...]) -> list[tuple[str, tuple[Any, ...]]]:
    """Return the planes through the middle that the three longest axes span, largest first."""
    if len(shape) <= 2:
        return [("", ())]
    longest = sorted(range(len(shape)), key=lambda axis: shape[axis])[-3:]
    slices = []
    for across in longest:
        kept = [axis in longest and axis != across for axis in range(len(shape))]
        index = [slice(None) if keep else size // 2 for keep, size in zip(kept, shape, strict=True)]
        text = ", ".join(":" if keep else str(at) for keep, at in zip(kept, index, strict=True))
        slices.append((f"[{text}]", tuple(index)))
    return slices


def scale_for(view: View, *pictures: np.ndarray) -> dict[str, Any]:
    """Return one colour scale for several pictures, centred on zero if they swing about it."""
    if view.component == "phase":
        return {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
    values = np.concatenate([_finite(picture) for picture in pictures])
    low, high = float(values.min()), float(values.max())
    if view.component == "colour":
        # Noise and ringing push a photograph a little past its usual range.
        white = next((top for top in (1.0, 255.0) if top / 4 < high < 1.5 * top), high)
        return {"vmin": low if low < -0.5 * high else 0.0, "vmax": white}
    reach = max(-low, high)
    if min(-low, high) > 0.3 * reach:
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "gray", "vmin": low, "vmax": high}


def draw_picture(ax: Axes, picture: np.ndarray, scale: dict[str, Any]) -> None:
    """Draw a grey or colour picture, with missing samples in orange."""
    if picture.ndim == 3:
        picture = np.moveaxis(picture, _channel_axis(picture) or 0, -1)
        span = scale["vmax"] - scale["vmin"] or 1.0
        colours = np.clip((picture - scale["vmin"]) / span, 0, 1)
        colours[np.isnan(colours).any(axis=-1)] = to_rgb(_NO_DATA)
        ax.imshow(colours)
    else:
        colour_map = colormaps[scale["cmap"]].with_extremes(bad=_NO_DATA)
        image = ax.imshow(picture, **{**scale, "cmap": colour_map})
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1))).ax.tick_params(labelsize=8)
    if not 0.4 < picture.shape[0] / picture.shape[1] < 2.5:
        ax.set_aspect("auto")
    ax.tick_params(labelsize=8)
    ax.locator_params(nbins=4, integer=True)


def _finite(values: np.ndarray) -> np.ndarray:
    """Return the finite entries, flat, or one zero if there are none."""
    known = values[np.isfinite(values)]
    return known if known.size else np.zeros(1)
