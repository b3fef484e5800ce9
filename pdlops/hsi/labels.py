"""Label maps."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pdlops.hsi import nodata


class Labels:
    """A class number for every pixel.

    Parameters
    ----------
    values : array of shape (rows, cols)
        Whole numbers. Zero, negative numbers and no-data values mean unlabelled.
    names : mapping from class number to name, optional
        Other classes are called ``Class 1``, ``Class 2`` and so on.
    credit : str, optional
        Who made the labels, for figures.
    georeference : mapping, optional
        ENVI header fields. With a ``map info``, the map is laid on a cube by its position.
    notes : sequence of str
        What had to be assumed in reading the map.

    Examples
    --------
    >>> Labels([[1, 1, 0], [0, 4, 4]], names={1: "Grass", 4: "Soil"}).classes
    array([1, 4])
    """

    def __init__(
        self,
        values: ArrayLike,
        *,
        names: Mapping[int, str] | None = None,
        credit: str | None = None,
        georeference: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        stored = np.asarray(values)
        if stored.ndim != 2 or stored.dtype.kind not in "iufb":
            raise ValueError(
                f"a label map is a (rows, cols) array of class numbers, but got {stored.dtype} "
                f"of shape {stored.shape}"
            )
        stored = np.where(nodata.missing(stored) | (stored < 0), 0, stored)
        fractional = stored[stored % 1 != 0]
        if fractional.size:
            raise ValueError(
                f"a label map holds whole class numbers, but this one holds {fractional[0]:g}; "
                "give a classification, resampled by nearest neighbour if at all"
            )
        self.values: np.ndarray = stored.astype(np.int64)
        self.names = {number: name for number, name in (names or {}).items() if number > 0}
        self.credit = credit
        self.georeference = dict(georeference or {})
        self.notes = list(notes)

    def __repr__(self) -> str:
        rows, cols = self.values.shape
        return f"<Labels: {rows} x {cols} pixels, {len(self.classes)} classes>"

    @property
    def classes(self) -> np.ndarray:
        """The class numbers that are named or occur, rising."""
        return np.union1d(self.values[self.values > 0], np.array(list(self.names), np.int64))
