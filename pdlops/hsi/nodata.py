"""Values and pixels that hold no measurement."""

import numpy as np

FILL_VALUES = (-9999, -32767, -32768)
# Beyond these lie the int32 minimum (-2.1e9), USGS's deleted value (-1.23e34), netCDF's fill
# (9.97e36) and the float32 extremes that GDAL writes.
LOWEST, HIGHEST = -2e9, 1e30


def missing(stored: np.ndarray, ignore_value: float | None = None) -> np.ndarray:
    """Mark NaN, infinity, the usual sentinels and ``ignore_value`` in unscaled values."""
    if stored.dtype == np.float16:
        stored = stored.astype(np.float32)
    low, high = float(stored.min(initial=0)), float(stored.max(initial=0))
    if low > max(FILL_VALUES) and high < HIGHEST:
        found = np.zeros(stored.shape, bool)
    else:
        found = ~((stored > LOWEST) & (stored < HIGHEST))
        for fill in FILL_VALUES:
            found |= stored == fill
    if ignore_value is not None:
        # A Python float is rounded to the array's precision, as the writer rounded it.
        with np.errstate(over="ignore"):
            found |= stored == float(ignore_value)
    return found


def filled(stored: np.ndarray) -> np.ndarray:
    """Mark the pixels of a (rows, cols, bands) block that are undeclared fill.

    Such a pixel has one value in every band, and that value is zero, negative or the largest
    of its integer type: a swath's border or a saturated detector, not a spectrum.
    """
    first = stored[..., 0]
    suspect = first <= 0
    if stored.dtype.kind in "iu":
        suspect |= first == np.iinfo(stored.dtype).max
    if stored.shape[-1] < 3:
        return np.zeros_like(suspect)
    candidates = stored[suspect]
    suspect[suspect] = (candidates == candidates[:, :1]).all(axis=1)
    return suspect
