"""A Gaussian matrix with Toeplitz-correlated columns."""

import math

import numpy as np
import pylops
from numpy.typing import DTypeLike, NDArray
from scipy.signal import lfilter

from pdlops._input import checks

# Fixes which random stream feeds which row, so changing it changes every seeded matrix.
_ENTRIES_PER_BLOCK = 2**18


class ToeplitzGaussian(pylops.LinearOperator):
    r"""Random matrix with independent rows :math:`N(0, S)`, where :math:`S_{ij} = \rho^{|i-j|}`.

    Each row is white noise through a first-order autoregressive filter, so :math:`S` is never
    formed. The rows are not normalised.

    Parameters
    ----------
    shape : tuple of int
        Rows and columns.
    rho : float
        Correlation of neighbouring columns, between -1 and 1.
    seed : int
        The same seed and number of columns give the same rows.
    max_bytes : int
        A matrix up to this size (256 MiB by default) is stored, as ``A``. A larger one is drawn
        again, block by block, in every product. The entries are the same either way.
    dtype : dtype
        Type of the entries.

    Examples
    --------
    >>> ToeplitzGaussian((3, 5), rho=0.5, seed=0).todense().shape
    (3, 5)
    """

    def __init__(
        self,
        shape: tuple[int, int],
        *,
        rho: float = 0.5,
        seed: int = 0,
        max_bytes: int = 2**28,
        dtype: DTypeLike = "float64",
    ) -> None:
        sizes = checks.sizes(shape, "shape")
        if len(sizes) != 2:
            raise ValueError(f"shape is {shape}; pass (rows, columns).")
        if not -1 < rho < 1:
            raise ValueError(f"rho is {rho}; pass a correlation strictly between -1 and 1.")
        rows, columns = sizes
        self.rho, self.seed = float(rho), checks.count(seed, "seed")
        height = max(1, _ENTRIES_PER_BLOCK // columns)
        self._blocks = [slice(top, min(top + height, rows)) for top in range(0, rows, height)]
        stored = rows * columns * np.dtype(dtype).itemsize <= max_bytes
        super().__init__(dtype=dtype, dims=(columns,), dimsd=(rows,), explicit=stored, name="K")
        if stored:
            self.A = np.empty(sizes, dtype=dtype)
            for block in self._blocks:
                self.A[block] = self._draw(block)
            self._stored = pylops.MatrixMult(self.A, dtype=dtype)

    def _draw(self, block: slice) -> NDArray:
        rng = np.random.default_rng([self.seed, block.start])
        white = rng.standard_normal((block.stop - block.start, self.shape[1]))
        # The first column keeps unit variance, which makes the filter stationary from the start.
        white[:, 1:] *= math.sqrt(1 - self.rho**2)
        return lfilter([1.0], [1.0, -self.rho], white, axis=1).astype(self.dtype, copy=False)

    def _matvec(self, x: NDArray) -> NDArray:
        if self.explicit:
            return self._stored._matvec(x)
        return np.concatenate([self._draw(block) @ x for block in self._blocks])

    def _rmatvec(self, y: NDArray) -> NDArray:
        if self.explicit:
            return self._stored._rmatvec(y)
        return np.asarray(sum(self._draw(block).T @ y[block] for block in self._blocks))

    # Whole blocks multiply a matrix as they do a vector, and are then drawn once, not per column.
    def _matmat(self, X: NDArray, *_: object, **__: object) -> NDArray:
        return self._matvec(X)

    def _rmatmat(self, X: NDArray, *_: object, **__: object) -> NDArray:
        return self._rmatvec(X)
