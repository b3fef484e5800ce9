"""Arrays that are read a few rows at a time."""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

BLOCK_VALUES = 2**19
"""Values in one block: 4 MB as float64, which amortises a call and stays near the cache."""


def row_slices(shape: tuple[int, ...]) -> Iterator[slice]:
    """Cut the first axis into blocks of about ``BLOCK_VALUES`` values, one row at least."""
    step = max(1, BLOCK_VALUES // max(1, prod(shape[1:])))
    for start in range(0, shape[0], step):
        yield slice(start, min(start + step, shape[0]))


class LazyArray(NDArrayOperatorsMixin):
    """A read-only array whose rows come from ``read(row_slice)`` when they are asked for.

    Indexing reads only the rows it needs. Arithmetic and ``np.asarray`` read all of them.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: DTypeLike, read: Callable[[slice], np.ndarray]
    ) -> None:
        self.shape = shape
        self.ndim = len(shape)
        self.size = prod(shape)
        self.dtype = np.dtype(dtype)
        self._read = read

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a lazily read array cannot be viewed without a copy")
        whole = np.empty(self.shape, self.dtype if dtype is None else dtype)
        for rows in row_slices(self.shape):
            whole[rows] = self._read(rows)
        return whole

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, LazyArray) for out in options.get("out", ())):
            raise TypeError("this array is read-only; np.asarray makes a copy that can be changed")
        arrays = [np.asarray(x) if isinstance(x, LazyArray) else x for x in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        # Lets .min(), .mean(axis=...) and .reshape(...) work as on an array.
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if parts and parts[0] is Ellipsis and len(parts) <= self.ndim:
            parts = (slice(None), *parts)
        first, rest = parts[0] if parts else None, parts[1:]
        if isinstance(first, int | np.integer):
            row = range(len(self))[first]
            return self._read(slice(row, row + 1))[(0, *rest)]
        # Two array indices can move the row axis, so only one is taken block by block.
        plain = sum(not (isinstance(part, slice) or part is Ellipsis) for part in rest) <= 1
        if not (isinstance(first, slice) and plain and (first.step or 1) > 0):
            return np.asarray(self)[key]
        wanted = range(len(self))[first]
        pieces = []
        for block in row_slices((len(wanted), wanted.step, *self.shape[1:])):
            rows = wanted[block]
            values = self._read(slice(rows[0], rows[-1] + 1))
            pieces.append(np.array(values[(slice(None, None, wanted.step), *rest)]))
        if not pieces:
            return np.empty((0, *self.shape[1:]), self.dtype)[(slice(None), *rest)]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
