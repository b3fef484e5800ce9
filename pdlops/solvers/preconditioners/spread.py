"""The DCT basis of an unknown that lies on several MPI ranks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array
from pdlops._arrays.transforms import transformed
from pdlops.operators.structure import Stencil
from pdlops.solvers.preconditioners.bases import Basis


@dataclass(frozen=True, eq=False)
class SpreadBasis(Basis):
    """``shape`` is that of the whole. Each rank holds the same rows of it and of its coefficients.

    For the transform across the rows, the ranks trade them for whole columns and back.
    """

    layout: Any = None

    def forward(self, x: Array) -> Array:
        return self.layout.wrap(self._transformed(x, inverse=False))

    def back(self, coefficients: Array, template: Array) -> Array:
        x = self._transformed(coefficients, inverse=True)
        return template.layout.wrap(x.reshape(template.shape))

    def laplacian(self, gradient: Stencil) -> NDArray:
        whole = np.broadcast_to(super().laplacian(gradient), self.shape)
        return self.layout.wrap(self.layout.cut(whole).copy())

    def _transformed(self, x: Array, inverse: bool) -> NDArray:
        layout, ranks = self.layout, self.layout.ranks
        x = np.asarray(x).reshape(layout.local_shape)
        if layout.axis is None or ranks.size == 1:
            return transformed(x, "DCT", self.axes, inverse=inverse)
        if x.ndim > 1:
            x = transformed(x, "DCT", self.axes[1:], inverse=inverse)
        pieces = np.array_split(x.reshape(len(x), -1), ranks.size, axis=1)
        columns = transformed(np.vstack(ranks.traded(pieces)), "DCT", (0,), inverse=inverse)
        pieces = np.split(columns, np.cumsum(layout.lengths[:-1]))
        return np.hstack(ranks.traded(pieces)).reshape(layout.local_shape)


def spread_basis(domain: Array, shape: tuple[int, ...]) -> SpreadBasis | None:
    """Return the basis for an unknown that is read in that shape, if ranks hold whole rows."""
    from pdlops.operators.layout import RankLayout  # here, since it loads pylops-mpi

    own, row = domain.layout, math.prod(shape[1:])
    sizes = [length * math.prod(own.shape[1:]) for length in own.lengths]
    if own.axis not in (None, 0) or any(size % row for size in sizes):
        return None
    layout = RankLayout(own.ranks, shape, own.axis, [size // row for size in sizes])
    return SpreadBasis("DCT", shape, layout=layout)
