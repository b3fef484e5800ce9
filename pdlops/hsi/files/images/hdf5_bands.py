"""Which axis of an HDF5 or NetCDF-4 image holds the bands, and which variables describe them."""

import re
from dataclasses import dataclass
from posixpath import basename, commonpath, dirname
from typing import Any

import numpy as np

from pdlops.hsi.bands import FEWEST_NANOMETRES, in_nanometres
from pdlops.hsi.files.images.cf import Packing, text
from pdlops.hsi.files.images.raster import band_axis_by_length, image_axes, stated_band_axis
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.wavelength_clues import could_be_wavelengths
from pdlops.hsi.units import RAMAN_SHIFT, WAVENUMBER, spectral_unit, unit_in

_STANDARD_NAMES = r"(sensor_band_central_)?radiation_wave(length|number)"  # those of CF
_BAND_DIMENSION = r"band|wave|wv?l|chan|spec|raman|energy|freq"
# These names are matched without their underscores and without _FILLER.
_CENTRES, _WIDTHS = r"wavelengths?|wl|wvl|lambda|bandcent(er|re)s?", r"fwhm|bandpass"
_WAVENUMBERS = r"wavenumbers?|wn|ramanshifts?"
_FLAGS = r"good(wavelengths|bands)|bbl"
# Words that leave a name's meaning as it is. Any other makes it another quantity, as in
# wavelength_error, unless the image has it too, as in PACE's rhot_red and red_wavelength.
_FILLER = r"cent(er|re|ral)s?|bands?|nm|um|microns?|(nano|micro)met(er|re)s?|3d"
# These are filler too, beside an image that is not called after a detector itself.
_DETECTORS = ["uv", "vis", "nir", "vnir", "swir", "vswir", "mwir", "lwir", "tir"]


@dataclass(frozen=True)
class _Entry:
    """A dataset or an attribute that may describe the image."""

    name: str
    values: Any
    nearness: int
    dimension: str = ""
    """The path of its NetCDF dimension, if it is a list along one."""

    @property
    def is_list(self) -> bool:
        return self.values.dtype.kind in "iufb" and self.values.size in self.values.shape

    def attribute(self, name: str) -> str:
        attributes = getattr(self.values, "attrs", {})
        return text(attributes.get(name, attributes.get(name.capitalize())))

    @property
    def units(self) -> str | None:
        """As they are stated, or else as a name implies them."""
        stated = self.attribute("units") or self.attribute("unit")
        implied = unit_in(
            f"{self.name} {self.attribute('long_name')} {self.attribute('standard_name')}"
        )
        # A Raman shift is in cm-1 too, and only its name tells it from a wavenumber.
        if spectral_unit(stated) == WAVENUMBER and implied == RAMAN_SHIFT.name:
            return implied
        return stated if spectral_unit(stated) else unit_in(stated) or implied or stated or None

    def decoded(self) -> np.ndarray:
        if hasattr(self.values, "attrs"):
            return Packing.of(self.values, []).decode(np.ravel(self.values[()]))
        return np.ravel(self.values).astype(float)


class Surroundings:
    """The attributes of an image and of the groups above it, then all datasets, nearest first."""

    def __init__(self, image: Any, datasets: dict[str, Any]) -> None:
        self.image = image
        self.dimensions = _dimensions(image)
        self._own_words = _words(" ".join([image.name, *map(basename, self.dimensions)]))
        if not any(word in _DETECTORS for word in self._own_words):
            self._own_words += _DETECTORS
        self._groups_of_cubes = {
            dirname(d.name) for d in datasets.values() if is_cube(d) and d != image
        }
        self._entries = []
        for name, dataset in datasets.items():
            nearness = len(commonpath([dataset.name, image.name]))
            dimension = _dimensions(dataset)[0] if dataset.ndim == 1 else ""
            self._entries.append(_Entry(basename(name), dataset, nearness, dimension))
        parts = image.name.split("/")
        for depth in range(1, len(parts) + 1):
            attributes = image.file["/".join(parts[:depth]) or "/"].attrs
            for name in attributes:
                if name != "DIMENSION_LIST":
                    values = np.asarray(attributes[name])
                    self._entries.append(_Entry(name, values, len(image.name) + depth))
        self._entries.sort(key=lambda entry: -entry.nearness)

    def called(self, pattern: str) -> list[Any]:
        """The values of all entries with such a name."""
        return [
            entry.values
            for entry in self._entries
            if re.fullmatch(pattern, entry.name.replace(" ", "_"), re.IGNORECASE)
        ]

    def text(self, pattern: str) -> str:
        """The nearest string with such a name; empty if there is none."""
        return text(next(iter(self.called(pattern)), None))

    def lists(self, pattern: str, axis: int) -> list[_Entry]:
        """The lists along an axis whose name says that they are this quantity, the best first."""
        found = [entry for entry in self._along(axis) if self._name_fit(entry, pattern)]
        return sorted(found, key=lambda entry: self._rank(entry, pattern, axis), reverse=True)

    def wavelengths(self, axis: int) -> list[_Entry]:
        """The lists with the best claim to be the wavelengths along an axis."""
        along = self._along(axis)
        found = [e for e in along if re.fullmatch(_STANDARD_NAMES, e.attribute("standard_name"))]
        if not found:
            named = self.lists(_CENTRES, axis) or self.lists(_WAVENUMBERS, axis)
            # "radiation_wavelength standard_error" is CF's way to name an uncertainty.
            found = [entry for entry in named if " " not in entry.attribute("standard_name")]
        if not found:
            found = [entry for entry in along if self._is_spectral_coordinate(entry, axis)]
        ranks = [self._rank(entry, _CENTRES, axis) for entry in found]
        return [entry for entry, rank in zip(found, ranks, strict=True) if rank == max(ranks)]

    def _along(self, axis: int) -> list[_Entry]:
        """The lists that can run along an axis. Length alone decides only if nothing else tells."""
        own, found = self.dimensions[axis], []
        for entry in self._entries:
            if not entry.is_list or entry.values.size != self.image.shape[axis]:
                continue
            if own and entry.dimension == own:
                found.append(entry)
            elif own and entry.dimension and basename(entry.dimension) != basename(own):
                continue  # xarray repeats a dimension in each group, so only its name must agree
            elif not self._belongs_to_another_cube(entry):
                found.append(entry)
        return found

    def _belongs_to_another_cube(self, entry: _Entry) -> bool:
        group = dirname(getattr(entry.values, "name", "/"))
        return group in self._groups_of_cubes and commonpath([group, self.image.name]) != group

    def _name_fit(self, entry: _Entry, pattern: str) -> int:
        """2 for the quantity's plain name, 1 for that with words of the image's own, else 0."""
        words = _words(entry.name)
        plain = [word for word in words if not re.fullmatch(_FILLER, word)]
        if any(re.fullmatch(pattern, "".join(each)) for each in (words, plain)):
            return 2
        foreign = [w for w in plain if w not in self._own_words or re.fullmatch(pattern, w)]
        return 1 if re.fullmatch(pattern, "".join(foreign)) else 0

    def _rank(self, entry: _Entry, pattern: str, axis: int) -> tuple[int, ...]:
        own = self.dimensions[axis]
        declared = [basename(own), *text(self.image.attrs.get("coordinates")).split()]
        return (
            entry.name in map(basename, declared),
            bool(own) and entry.dimension == own,
            entry.nearness,
            self._name_fit(entry, pattern),
        )

    def _is_spectral_coordinate(self, entry: _Entry, axis: int) -> bool:
        """Whether the list that is called like the band axis holds centres, not band numbers."""
        name = entry.name.lower()
        is_coordinate = entry.name == basename(self.dimensions[axis]) or name in ("band", "bands")
        if not is_coordinate or not re.search(_BAND_DIMENSION, name):
            return False
        if units := entry.attribute("units"):
            return spectral_unit(units) is not None
        values = entry.decoded()
        could_count = values.min() < FEWEST_NANOMETRES and not (values % 1).any()
        return could_be_wavelengths(values) and not could_count


def is_cube(dataset: Any) -> bool:
    """Whether it has three axes, besides any of length one."""
    return len(image_axes(dataset.shape)) == 3


def _dimensions(dataset: Any) -> list[str]:
    """The path of each axis's dimension, or its label, or ""."""
    if dataset.is_scale and dataset.ndim == 1:
        return [dataset.name]
    return [dim[0].name if len(dim) else dim.label for dim in dataset.dims]


def _words(name: str) -> list[str]:
    name = name.removeprefix("_nc4_non_coord_")  # NetCDF's mark on a name that a dimension has
    return re.findall(r"3d|[a-z]+|\d+", name.lower())


def band_axis(source: InputFile, around: Surroundings, notes: list[str]) -> int:
    """The axis that the user names, that the file names, or that is as long as the wavelengths."""
    image, names = around.image, [basename(path) for path in around.dimensions]
    stated = stated_band_axis(source, image.shape, names)
    if stated is not None:
        return stated
    axes = image_axes(image.shape)
    listed = [axis for axis in axes if around.wavelengths(axis)]
    tied = [axis for axis in listed if names[axis] and around.wavelengths(axis)[0].dimension]
    named = [axis for axis in axes if re.search(_BAND_DIMENSION, names[axis].lower())]
    for fitting in (tied, named):
        if len(fitting) == 1:
            return fitting[0]
    counts = [source.bands] if source.bands in image.shape else [image.shape[i] for i in listed]
    axis = band_axis_by_length(image.shape, counts)
    if axis is None:
        axis = named[-1] if named else axes[-1]
    if sum(length in counts for length in image.shape) != 1:
        notes.append(
            f"Took axis {axis} of {image.name} {image.shape} as the bands, counting from 0; "
            "--band-axis names another."
        )
    return axis


def band_options(
    source: InputFile, around: Surroundings, axis: int, notes: list[str]
) -> dict[str, Any]:
    """The arguments of ``Cube`` on the bands. A centre that the file marks as missing is NaN."""
    centres, units = _centres(source, around, axis, notes)
    good = np.ones(around.image.shape[axis], bool)
    if flags := around.lists(_FLAGS, axis):
        good = np.nan_to_num(flags[0].decoded()) != 0
    if centres is None:
        return {"wavelengths": None, "good_bands": good}

    nm, _ = in_nanometres(centres, None, units)
    # NEON lists the ranges in which water vapour absorbs.
    for window in around.called(r"band_window_\d_nanometers"):
        if nm is not None and window.size == 2:
            low, high = np.ravel(window[()]).astype(float)
            good &= (nm < low) | (nm > high)
            notes.append(f"Left out the bands from {low:g} to {high:g} nm, which the file marks.")
    return {
        "wavelengths": centres,
        "wavelength_units": units,
        "fwhm": _widths(around, axis, centres, units),
        "good_bands": good,
    }


def _centres(
    source: InputFile, around: Surroundings, axis: int, notes: list[str]
) -> tuple[np.ndarray | None, str | None]:
    found = around.wavelengths(axis)
    lists = [entry.decoded() for entry in found]
    units = [entry.units for entry in found]
    are_given = source.bands is not None
    if not found or np.isnan(lists[0]).all():
        if not are_given:
            notes.append("Found no wavelengths for the cube in its file; --wavelengths gives them.")
        return None, None

    def in_nm(i: int) -> np.ndarray:
        nm, _ = in_nanometres(lists[i], None, units[i])
        return lists[i] if nm is None else nm

    agree = all(np.allclose(in_nm(i), in_nm(0), equal_nan=True) for i in range(len(found)))
    if not agree and not are_given:
        paths = " or ".join(getattr(entry.values, "name", entry.name) for entry in found)
        raise ValueError(
            f"its wavelengths could be {paths}; give them with --wavelengths (in Python, "
            "wavelengths=)"
        )
    # The user's list has a centre for every band, so none is to be left out for lack of one.
    if not agree or (are_given and np.isnan(lists[0]).any()):
        return None, None
    return lists[0], units[0]


def _widths(
    around: Surroundings, axis: int, centres: np.ndarray, units: str | None
) -> np.ndarray | None:
    """The widths in the unit of the centres, if every band has one."""
    found = around.lists(_WIDTHS, axis)
    if not found:
        return None
    widths = found[0].decoded()
    own, wanted = spectral_unit(found[0].units), spectral_unit(units)
    if own and wanted:
        if own.is_length != wanted.is_length:
            return None
        widths *= own.size / wanted.size
    return None if np.isnan(widths[~np.isnan(centres)]).any() else widths
