"""One MPI rank's rows of a cube."""

import copy
from typing import Any

import numpy as np

from pdlops._arrays.ranks import Ranks
from pdlops.hsi.cube import Cube, stored_rows


class CubePart(Cube):
    """This rank's rows of ``stored``; no others are read.

    Class means, the noise and unmixing then concern the whole scene, so every rank must ask for
    them. The maps that come back cover this rank's rows.
    """

    def __init__(self, stored: Any, ranks: Ranks, **options: Any) -> None:
        height = stored.shape[0]
        if ranks.size > height:
            raise ValueError(
                f"its {height} row(s) cannot be split over {ranks.size} ranks; use fewer ranks"
            )
        start, stop = (rank * height // ranks.size for rank in (ranks.rank, ranks.rank + 1))
        self._ranks, self._first_row = ranks, start
        super().__init__(stored_rows(stored, start, stop), **options)


def outline(part: Cube) -> Cube | None:
    """Return on rank 0 all that is known of the whole cube, except its values."""
    valid = part._ranks.collect(part.valid)
    if valid is None:
        return None
    whole = copy.copy(part)
    whole._stored = np.broadcast_to(np.nan, (*valid.shape, part.shape[2]))
    whole.valid = valid
    return whole


def composite(part: Cube, bands: list[int]) -> Cube | None:
    """Return on rank 0 a cube of three bands, which a picture shows as red, green and blue."""
    values = part._ranks.collect(np.array(part.data[:, :, bands], float))
    valid = part._ranks.collect(part.valid)
    if values is None or valid is None:
        return None
    values[~valid] = 1.0
    picture = Cube(values, wavelengths=(650.0, 850.0, 550.0), wavelength_units="nm")
    picture.valid = valid
    return picture
