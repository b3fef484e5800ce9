"""A hyperspectral image that is read in blocks."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdlops._arrays.ranks import ALONE, Ranks
from pdlops.hsi import nodata
from pdlops.hsi.bands import band_vector
from pdlops.hsi.lazy import LazyArray, row_slices


class Cube:
    """A hyperspectral image, with what is known about its bands and its place on the ground.

    Parameters
    ----------
    stored : array of shape (rows, cols, bands)
        The values as the file holds them. A memory map stays one.
    wavelengths, fwhm : array of shape (bands,), optional
        Band centres and widths, in the same unit.
    wavelength_units : str, optional
        That unit, such as ``"nm"`` or ``"cm-1"``. If one must be assumed, a note says so.
    good_bands : bool array of shape (bands,), optional
        The bands to use. Bands that hold no value in any pixel are dropped as well.
    gain, offset : float or array of shape (bands,)
        Physical values are ``stored * gain + offset``.
    ignore_value : float, optional
        The stored value that means no data, besides NaN and the usual sentinels.
    georeference : mapping, optional
        ENVI header fields (``map info``, ``coordinate system string``, ...) for the output.
    notes : sequence of str
        What had to be assumed in reading the cube.

    Examples
    --------
    >>> counts = np.array([[[500, 4800, 4100], [-9999, 2800, 3400]]])
    >>> cube = Cube(counts, wavelengths=[450, 850, 1250], gain=1e-4)
    >>> cube.data[0, 0], cube.valid
    (array([0.05, 0.48, 0.41]), array([[ True, False]]))
    """

    # Where other MPI ranks hold the rest of the scene: see CubePart.
    _ranks: Ranks = ALONE
    _first_row = 0

    def __init__(
        self,
        stored: Any,
        *,
        wavelengths: ArrayLike | None = None,
        fwhm: ArrayLike | None = None,
        wavelength_units: str | None = None,
        good_bands: ArrayLike | None = None,
        gain: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        ignore_value: float | None = None,
        georeference: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._stored = _checked(stored)
        bands = self.shape[2]
        self.wavelengths = band_vector(wavelengths, bands, "wavelengths")
        self.fwhm = band_vector(fwhm, bands, "band widths (fwhm)")
        self.wavelength_units = wavelength_units
        self.georeference = dict(georeference or {})
        self.notes = list(notes)
        self._gain = np.broadcast_to(np.asarray(gain, float), bands)
        self._offset = np.broadcast_to(np.asarray(offset, float), bands)
        self._ignore_value = ignore_value
        flags = band_vector(good_bands, bands, "good-band flags")
        self.good_bands: np.ndarray = np.ones(bands, bool) if flags is None else flags != 0
        if not self.good_bands.any():
            raise ValueError(f"all {bands} bands are marked bad; mend the bad-band list (bbl)")
        self._drop_empty_bands()

    def __repr__(self) -> str:
        rows, cols, bands = self.shape
        return f"<Cube: {rows} x {cols} pixels, {bands} bands ({self.good_bands.sum()} good)>"

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rows, cols, bands), bad bands included."""
        rows, cols, bands = self._stored.shape
        return rows, cols, bands

    @property
    def data(self) -> Any:
        """The (rows, cols, bands) values in physical units, read when they are indexed.

        Where the file declares a scale or an ignore value, no-data values are NaN.
        """
        if not self._is_scaled and self._ignore_value is None:
            return self._stored

        def read(rows: slice) -> np.ndarray:
            stored = np.asarray(self._stored[rows])
            values = stored * self._gain + self._offset
            values[nodata.missing(stored, self._ignore_value)] = np.nan
            return values

        return LazyArray(self.shape, np.float64, read)

    @cached_property
    def valid(self) -> np.ndarray:
        """(rows, cols), true where a pixel holds a measurement in every good band."""
        return np.concatenate([self._valid_in(self._read(rows)) for rows in row_slices(self.shape)])

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield ``(row_slice, values)`` from top to bottom, a few MB at a time.

        ``values`` is a new float64 array (n_rows, cols, good bands), zero at invalid pixels.
        A complete pass also settles ``valid``, which then costs nothing.

        Examples
        --------
        >>> cube = Cube(np.ones((4, 5, 3)), good_bands=[True, False, True])
        >>> [(rows, values.shape) for rows, values in cube.blocks()]
        [(slice(0, 4, None), (4, 5, 2))]
        """
        known = "valid" in self.__dict__
        valid = self.valid if known else np.empty(self.shape[:2], bool)
        for rows in row_slices(self.shape):
            stored = self._read(rows)
            if not known:
                valid[rows] = self._valid_in(stored)
            with np.errstate(invalid="ignore"):  # signalling NaNs
                values = np.array(stored, np.float64, order="C")
            if self._is_scaled:
                values[~valid[rows]] = 0.0  # a sentinel times the gain can overflow
                values *= self._gain[self.good_bands]
                values += self._offset[self.good_bands]
            values[~valid[rows]] = 0.0
            yield rows, values
        self.valid = valid

    def rows(self, start: int, stop: int) -> "Cube":
        """Return the cube of rows ``start:stop``, which reads no others and has no map position.

        Examples
        --------
        >>> Cube(np.ones((4, 5, 3))).rows(1, 3).shape
        (2, 5, 3)
        """
        if not 0 <= start < stop <= self.shape[0]:
            raise ValueError(f"rows {start}:{stop} are empty or outside 0:{self.shape[0]}")
        part = copy.copy(self)
        part._stored, part._ranks, part._first_row = (
            stored_rows(self._stored, start, stop),
            ALONE,
            0,
        )
        if "valid" in self.__dict__:
            part.valid = self.valid[start:stop]
        part.georeference = {}
        return part

    def with_bands(self, keep: ArrayLike) -> "Cube":
        """Return the cube whose good bands are those that ``keep`` (bool per band) marks too.

        Examples
        --------
        >>> cube = Cube(np.ones((4, 5, 3)), wavelengths=[850, 1400, 1650])
        >>> cube.with_bands(cube.wavelengths != 1400)
        <Cube: 4 x 5 pixels, 3 bands (2 good)>
        """
        good = self.good_bands & np.asarray(keep, bool)
        if np.array_equal(good, self.good_bands):
            return self
        if not good.any():
            raise ValueError("no good band is left")
        narrowed = copy.copy(self)
        narrowed.good_bands = good
        narrowed.__dict__.pop("valid", None)
        return narrowed

    @property
    def _is_scaled(self) -> bool:
        return bool((self._gain != 1).any() or self._offset.any())

    def _read(self, rows: slice) -> np.ndarray:
        stored = np.asarray(self._stored[rows])
        if stored.strides[0] < stored.strides[2] and stored.strides[0] < stored.strides[1]:
            # MATLAB's order scatters a block over the whole file: gather it in one sweep first.
            stored = stored.copy(order="K")
        return stored if self.good_bands.all() else stored[:, :, self.good_bands]

    def _valid_in(self, stored: np.ndarray) -> np.ndarray:
        return ~(nodata.missing(stored, self._ignore_value).any(axis=2) | nodata.filled(stored))

    def _drop_empty_bands(self) -> None:
        """Mark as bad the bands without any value, which would make every pixel invalid."""
        middle = self.shape[0] // 2
        seen = ~self.good_bands
        # The middle row nearly always settles it, so the cube is seldom read for this.
        for blocks in ([slice(middle, middle + 1)], row_slices(self.shape)):
            for rows in blocks:
                stored = np.asarray(self._stored[rows])
                present = ~nodata.missing(stored, self._ignore_value)
                seen |= present[~nodata.filled(stored)].any(axis=0)
                if seen.all():
                    break
            seen = np.array(self._ranks.any(*seen))
            if seen.all():
                return
        if (seen & self.good_bands).any():
            self.good_bands = self.good_bands & seen
            self.notes.append(f"Left out {(~seen).sum()} band(s) with no value in any pixel.")


def stored_rows(whole: Any, start: int, stop: int) -> Any:
    """Return rows ``start:stop`` of an array, a memory map or a LazyArray, without reading them."""
    if not isinstance(whole, LazyArray):
        return whole[start:stop]
    return LazyArray(
        (stop - start, *whole.shape[1:]),
        whole.dtype,
        lambda rows: whole[start + rows.start : start + rows.stop],
    )


def _checked(stored: Any) -> Any:
    if isinstance(stored, np.ma.MaskedArray):
        masked = stored
        stored = LazyArray(
            masked.shape, np.float64, lambda rows: np.ma.filled(masked[rows].astype(float), np.nan)
        )
    elif not isinstance(stored, LazyArray | np.memmap):
        stored = np.asarray(stored)
    if stored.dtype.kind in "US":
        raise TypeError("a cube is an array or a Cube, not text; read a file with hsi.load_cube")
    if stored.dtype.kind not in "iuf":
        raise TypeError(f"a cube holds real numbers, not {stored.dtype}; hsi.load_cube reads files")
    if stored.ndim != 3 or 0 in stored.shape:
        raise ValueError(
            f"a cube has shape (rows, cols, bands), none of them zero, but got {stored.shape}; "
            "a list of spectra (pixels, bands) becomes one with spectra[:, None, :]"
        )
    return stored
