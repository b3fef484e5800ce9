"""The coordinates in which the surrogate is diagonal, for arrays as a `Layout` stores them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from pdlops._arrays.transforms import workers_for
from pdlops.solvers.methods.surrogate.regularizer import Layout
from pdlops.solvers.normal_operator.bases import Basis
from pdlops.solvers.normal_operator.low_rank import BLOCK, SingularVectors


class Entries:
    """The entries themselves. Subclasses have other coordinates, which are flat and real too."""

    name = "diagonal surrogate"
    is_complete = True
    """Whether they tell all displacements apart."""
    stiffness: Any = 1.0
    """The weights of the inner product in which they are orthonormal."""

    def __init__(self, layout: Layout, real: type[np.floating]) -> None:
        self.layout, self.real = layout, real

    def stored(self, symbol: Any) -> Any:
        """Return a symbol in the order of the coordinates."""
        if isinstance(symbol, float):
            return symbol
        return np.asarray(self.layout.per_entry(symbol, symbol), self.real)

    def of(self, x: NDArray) -> NDArray:
        """Return those of a displacement, in a new array."""
        return x.astype(self.real)

    def of_slope(self, slope: NDArray) -> NDArray:
        """Return the s for which <s, `of` x> is <slope, x>."""
        return self.of(slope)

    def back(self, c: NDArray) -> NDArray:
        """Return the shortest displacement that has them. This may overwrite c."""
        return c


class Transformed(Entries):
    """The coefficients of a fast transform; a complex one counts as two."""

    def __init__(self, layout: Layout, real: type[np.floating], basis: Basis) -> None:
        super().__init__(layout, real)
        self._type = np.result_type(real, np.complex64 if layout.is_complex else real)
        if basis.vectors is not None:
            basis = replace(basis, vectors=basis.vectors.astype(self._type))
        self.basis, self.name = basis, f"surrogate in {basis.name}"
        self._like = np.broadcast_to(np.zeros((), self._type), basis.shape)

    def stored(self, symbol: Any) -> NDArray:
        symbol = np.broadcast_to(symbol, self.basis.shape).astype(self.real).reshape(-1)
        return symbol.repeat(2) if self.layout.is_complex else symbol

    def of(self, x: NDArray) -> NDArray:
        x = self.layout.shaped(x).astype(self._type, copy=False)
        return np.ascontiguousarray(self.basis.forward(x)).reshape(-1).view(self.real)

    def back(self, c: NDArray) -> NDArray:
        c = c.view(self._type).reshape(self.basis.shape)
        return self.layout.flat(self.basis.back(c, self._like))


class HalfSpectrum(Entries):
    """The Fourier coefficients of a real unknown, without the half that mirrors the other."""

    def __init__(self, layout: Layout, real: type[np.floating], basis: Basis) -> None:
        super().__init__(layout, real)
        self._shape, self.name = basis.shape, f"surrogate in {basis.name}"
        size = basis.shape[-1]
        self._weights = np.where(2 * np.arange(size // 2 + 1) % size, math.sqrt(2), 1).astype(real)
        """A coefficient whose mirror image is left out counts for both."""

    def stored(self, symbol: Any) -> NDArray:
        half = np.broadcast_to(symbol, self._shape)[..., : len(self._weights)]
        return half.astype(self.real).repeat(2)

    def of(self, x: NDArray) -> NDArray:
        x = self.layout.shaped(x).astype(self.real, copy=False).reshape(self._shape)
        c = scipy.fft.rfftn(x, norm="ortho", workers=workers_for(x))
        c *= self._weights
        return c.reshape(-1).view(self.real)

    def back(self, c: NDArray) -> NDArray:
        c = c.view(np.result_type(c, np.complex64)).reshape(*self._shape[:-1], -1)
        c *= 1 / self._weights
        x = scipy.fft.irfftn(c, self._shape, norm="ortho", workers=workers_for(c))
        return self.layout.flat(x)


class Projected(Entries):
    """The coefficients of a few singular vectors."""

    is_complete = False

    def __init__(self, layout: Layout, real: type[np.floating], singular: SingularVectors) -> None:
        super().__init__(layout, real)
        self._vectors = singular.vectors
        self.rounding = float(np.finfo(self._vectors.dtype).eps)
        self.stiffness = layout.flat(singular.scales, real)
        self.name = f"surrogate of rank {len(self._vectors)}"

    def stored(self, symbol: Any) -> NDArray:
        return symbol.astype(self.real)

    def of(self, x: NDArray) -> NDArray:
        x = self.layout.shaped(x).astype(self._vectors.dtype, copy=False)
        return (self._vectors @ x.reshape(-1)).astype(self.real, copy=False)

    def of_slope(self, slope: NDArray) -> NDArray:
        return self.of(slope / self.stiffness)

    def back(self, c: NDArray) -> NDArray:
        return self.layout.flat(c.astype(self._vectors.dtype) @ self._vectors) / self.stiffness

    def gram(self, weights: NDArray) -> NDArray:
        """Return V diag(weights) V*, for weights of which many may be zero."""
        weights = self.layout.shaped(weights).reshape(-1)
        used, result = np.flatnonzero(weights), np.zeros((len(self._vectors),) * 2)
        for start in range(0, len(used), BLOCK):
            columns = used[start : start + BLOCK]
            block = self._vectors.take(columns, axis=1) * np.sqrt(weights[columns])
            result += block @ block.T
        return result


class Leading(Entries):
    """Other coordinates for the first channels, and none for a field in the remaining ones."""

    is_complete = False

    def __init__(self, layout: Layout, inner: Entries) -> None:
        super().__init__(layout, inner.real)
        self._inner, self._size = inner, math.prod(inner.layout.shape)
        self.name = inner.name

    def stored(self, symbol: Any) -> Any:
        return self._inner.stored(symbol)

    def of(self, x: NDArray) -> NDArray:
        return self._inner.of(x[: self._size])

    def back(self, c: NDArray) -> NDArray:
        x = np.zeros(math.prod(self.layout.shape), self.real)
        x[: self._size] = self._inner.back(c)
        return x
