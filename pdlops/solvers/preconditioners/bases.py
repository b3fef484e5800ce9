"""Orthonormal bases in which K* K may be nearly diagonal."""

from dataclasses import dataclass, replace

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
