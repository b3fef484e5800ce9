"""A linear objective, which only solvers make."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from pdlops._arrays import Array, inner
from pdlops._arrays.real import flat
from pdlops.functionals.base import Functional
from pdlops.functionals.pieces import Piece


class Linear(Functional):
    """The smooth term Re <slope, x> + offset, for a slope that is like x."""

    lipschitz = 0.0

    def __init__(self, slope: Array, offset: float) -> None:
        self.slope, self.offset = slope, offset

    def __call__(self, x: Array) -> float:
        return inner(self.slope, x) + self.offset

    def grad(self, x: Array) -> Array:
        return self.slope + 0 * x

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        row = scipy.sparse.csr_array(factor * flat(self.slope)[None])
        yield Piece("linear", row, np.full((1, 1), factor * self.offset))
