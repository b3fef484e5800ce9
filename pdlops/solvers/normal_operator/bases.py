"""Orthonormal bases in which K* K may be nearly diagonal."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, conjugated, is_complex, moved, namespace, real_part, reshaped
from pdlops._arrays.transforms import transformed
from pdlops.operators.structure import Stencil


@dataclass(frozen=True, eq=False)
class Basis:
    """A transform of the unknown, read as an array of ``shape``: "DCT", "FFT" or "identity".

    Along ``axis`` the columns of ``vectors`` take the transform's place.
    """

    kind: str
    shape: tuple[int, ...]
    axis: int | None = None
    vectors: NDArray | None = None

    @property
    def axes(self) -> tuple[int, ...]:
        """Those that the transform runs along."""
        every = range(len(self.shape) if self.kind != "identity" else 0)
        return tuple(axis for axis in every if axis != self.axis)

    @property
    def is_standard(self) -> bool:
        """Whether the coefficients are the entries themselves."""
        return self.kind == "identity" and self.axis is None

    @property
    def name(self) -> str:
        own = f"eigenvectors along axis {self.axis}"
        if self.axis is None:
            return f"the {self.kind} basis"
        return f"the {self.kind} basis, with {own}" if self.axes else own

    def on(self, template: Array) -> "Basis":
        """Return the same basis for arrays of the library and device of ``template``."""
        if self.vectors is None:
            return self
        return replace(self, vectors=moved(self.vectors, template))

    def forward(self, x: Array) -> Array:
        x = reshaped(x, self.shape)
        if self.vectors is not None:
            x = self._along_axis(conjugated(self.vectors).T, x)
        return transformed(x, self.kind, self.axes) if self.axes else x

    def back(self, coefficients: Array, template: Array) -> Array:
        """Return the array like ``template`` with these coefficients, which it may overwrite."""
        x = coefficients
        if self.axes:
            x = transformed(x, self.kind, self.axes, inverse=True, overwrite=True)
        if self.vectors is not None:
            x = self._along_axis(self.vectors, x)
        x = x if is_complex(template) else real_part(x)
        return reshaped(np.ascontiguousarray(x) if isinstance(x, np.ndarray) else x, template.shape)

    def _along_axis(self, matrix: Array, x: Array) -> Array:
        xp, before = namespace(x), int(np.prod(self.shape[: self.axis]))
        if self.axis == len(self.shape) - 1:
            return reshaped(xp.matmul(reshaped(x, (before, -1)), matrix.T), self.shape)
        return reshaped(xp.matmul(matrix, reshaped(x, (before, matrix.shape[0], -1))), self.shape)

    def laplacian(self, gradient: Stencil) -> NDArray:
        """Return a diagonal bound on the gradient's K* K, which in the DCT basis is exact."""
        symbol = np.zeros((1,) * len(self.shape))
        for axis, step in zip(gradient.axes, gradient.spacing, strict=True):
            size = self.shape[axis]
            angles = np.pi * np.arange(size) / (2 * size if self.kind == "DCT" else size)
            line = np.sin(angles) ** 2 if axis in self.axes else np.ones(1)
            symbol = symbol + 4 / step**2 * np.moveaxis(np.array(line, ndmin=symbol.ndim), -1, axis)
        return symbol


@dataclass(frozen=True, eq=False)
class AfterSynthesis(Basis):
    """A transform of the image S x, for an unknown that holds its coefficients in a basis S."""

    synthesis: Any = None

    @property
    def name(self) -> str:
        return f"{super().name} of the synthesized image"

    def forward(self, x: Array) -> Array:
        return super().forward(self.synthesis.forward(x))

    def back(self, coefficients: Array, template: Array) -> Array:
        image = super().back(coefficients, self.synthesis.range)
        return reshaped(self.synthesis.adjoint(image), template.shape)


@dataclass(frozen=True, eq=False)
class DistributedDCT(Basis):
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


def distributed_dct(domain: Array, shape: tuple[int, ...]) -> DistributedDCT | None:
    """Return the basis for an unknown that is read in that shape, if ranks hold whole rows."""
    from pdlops.operators.layout import RankLayout  # here, since it loads pylops-mpi

    own, row = domain.layout, math.prod(shape[1:])
    sizes = [length * math.prod(own.shape[1:]) for length in own.lengths]
    if own.axis not in (None, 0) or any(size % row for size in sizes):
        return None
    layout = RankLayout(own.ranks, shape, own.axis, [size // row for size in sizes])
    return DistributedDCT("DCT", shape, layout=layout)
