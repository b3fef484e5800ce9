"""Whether endmembers and a cube are in the same units."""

import numpy as np

from pdlops.hsi.cube import Cube

_SAMPLED_ROWS = 8
# Shade and illumination change brightness a few times; the smallest slip of units, per cent
# against fractions, changes it a hundred times.
_SUSPECT, _WRONG = 2.0, 15.0
_MIXED = 500.0  # snow is about a hundred times brighter than water


def check_scale(cube: Cube, matrix: np.ndarray) -> list[str]:
    """Refuse a cube without data, or endmembers far darker or brighter than all its pixels.

    Returns a note where the difference is large but could be real.
    """
    pixels = _brightness_sample(cube)
    spectra = np.abs(matrix).mean(axis=0)
    if not spectra.any():
        raise ValueError("every endmember is zero in every band; give measured spectra")
    # A zero spectrum stands for shade and says nothing about units.
    spectra = spectra[spectra > 0]
    too_dark = np.median(pixels) / spectra.max()
    too_bright = spectra.min() / max(np.quantile(pixels, 0.99), np.finfo(float).tiny)
    outside = max(too_dark, too_bright)
    if outside < _SUSPECT:
        if spectra.max() > _MIXED * spectra.min():
            return [
                f"The endmembers may not share one scale: their averages run from "
                f"{spectra.min():.3g} to {spectra.max():.3g}."
            ]
        return []
    pixel, spectrum = np.median(pixels), np.median(spectra)
    ratio = max(pixel / spectrum, 1e-300)
    levels = f"a typical pixel averages {pixel:.3g} and a typical endmember {spectrum:.3g}"
    if outside < _WRONG and 1 / (2 * _WRONG) < ratio < 2 * _WRONG:
        return [f"The endmembers may be on another scale than the cube: {levels}."]
    rough, factor = float(f"{ratio:.1g}"), 10.0 ** np.round(np.log10(ratio))
    raise ValueError(
        f"the endmembers are on another scale than the cube: {levels}, as with reflectance "
        f"against scaled counts; the ratio is roughly {rough:g}, so pass --endmember-scale "
        f"{factor:g} if their units differ by that, or else the exact factor (in Python, "
        "ends.scaled(factor))"
    )


def _brightness_sample(cube: Cube) -> np.ndarray:
    """Mean magnitudes of the valid pixels in some evenly spread rows."""
    ranks = cube._ranks

    def sample(candidates: np.ndarray) -> np.ndarray:
        found = [np.empty(0)]
        rows = candidates[:: max(1, len(candidates) // _SAMPLED_ROWS)] - cube._first_row
        for row in rows[(rows >= 0) & (rows < cube.shape[0])]:
            line = cube.rows(row, row + 1)
            ((_, values),) = line.blocks()
            found.append(np.abs(values[line.valid]).mean(axis=1))
        return np.concatenate(ranks.each(np.concatenate(found)))

    pixels = sample(np.arange(ranks.sum(cube.shape[0])))
    if not pixels.size:
        require_data(cube)
        pixels = sample(np.flatnonzero(np.concatenate(ranks.each(cube.valid.any(axis=1)))))
    return pixels


def require_data(cube: Cube) -> None:
    """Refuse a cube that has no valid pixel."""
    if not cube._ranks.sum(int(cube.valid.any())):
        first, pixels = float(cube.data[0, 0][cube.good_bands][0]), cube._ranks.sum(cube.valid.size)
        raise ValueError(
            f"there is nothing to unmix: all {pixels} pixels are fill or lack a value in "
            f"some good band (the first value is {first:g}); use a tile that holds data, or "
            "mark incomplete bands as bad (bbl)"
        )
