"""Scenes whose brightness varies: noticing them, and telling brightness from fractions.

The check fits 1000 pixels again without the sum. It suggests fractions if that removes over 40 % of
their residual, and their brightness is typically more than 5 % from one.
"""

from typing import NamedTuple

import numpy as np

from pdlops.hsi.unmixing.scene import ReducedScene

WORSE_THAN_ZERO = (
    "The fit is worse than all-zero abundances: the endmembers are too bright for this cube. "
    "Check their scale, or use fractions=True (--fractions)."
)
# Dropping the sum always fits some noise, and with few bands most of it. So the brightness must
# also differ from one by an amount that matters.
_FAR_BETTER, _LEAST_DEVIATION = 0.6, 0.05


class FreeFit(NamedTuple):
    """The per-pixel fit without sum-to-one."""

    residual_ratio: float
    """Its residual over that of the fit with the sum."""
    deviation: float
    """The root mean square of its brightness minus one."""


def brightness_warnings(least_residual: float, cube_norm: float, free: FreeFit | None) -> list[str]:
    """Say so where sum-to-one is what spoils the fit; ``free`` is None if it is not imposed."""
    if free is None:
        return []
    warnings = [WORSE_THAN_ZERO] if least_residual > cube_norm else []
    if free.residual_ratio < _FAR_BETTER and free.deviation > _LEAST_DEVIATION:
        gain = 100 * (1 - free.residual_ratio)
        warnings.append(
            "The pixels' brightness differs from the endmembers': fractions=True (--fractions) "
            f"would fit far better, with about {gain:.0f} % less residual."
        )
    return warnings


def split_brightness(abundances: np.ndarray, scene: ReducedScene) -> tuple[np.ndarray, list[str]]:
    """Divide each pixel by its sum, in place. Return the sums, and a note if some are zero."""
    brightness = abundances.sum(axis=2)
    np.divide(abundances, brightness[:, :, None], out=abundances, where=brightness[:, :, None] > 0)
    dark = int(scene.total(brightness == 0))
    note = f"{dark} pixel(s) are fitted best by no endmember at all, so their fractions are all 0."
    return brightness, [note] if dark else []
