"""pylops-mpi's arrays as NumPy arrays that know their place in the whole.

A ``DistributedArray`` has too few operations for a proximal map, so the solvers work on its local
part. This module is imported only once a pylops-mpi object has been seen.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops

from pdlops._arrays import as_shape, is_from
from pdlops._arrays.ranks import LocalArray, MPIRanks
from pdlops._input import checks
from pdlops._runtime.extras import require

pylops_mpi = require("pylops_mpi", "mpi")
SCATTER, BROADCAST = pylops_mpi.Partition.SCATTER, pylops_mpi.Partition.BROADCAST


class RankLayout:
    """How an array of ``shape`` lies on the ranks: cut along ``axis``, or else whole on each."""

    def __init__(
        self, ranks: MPIRanks, shape: tuple[int, ...], axis: int | None, lengths: list[int]
    ) -> None:
        self.ranks, self.shape, self.axis, self.lengths = ranks, shape, axis, lengths
        self.local_shape, self._index = shape, [slice(None)] * len(shape)
        if axis is not None:
            start, length = sum(lengths[: ranks.rank]), lengths[ranks.rank]
            self.local_shape = (*shape[:axis], length, *shape[axis + 1 :])
            self._index[axis] = slice(start, start + length)

    def wrap(self, values: np.ndarray) -> LocalArray:
        """Return a view of this rank's values that reduces over all ranks."""
        part = values.view(LocalArray)
        part.layout = self
        return part

    def zeros(self, dtype: Any) -> LocalArray:
        return self.wrap(np.zeros(self.local_shape, dtype))

    def cut(self, whole: np.ndarray) -> np.ndarray:
        """Return this rank's part of an array of the whole shape."""
        return whole[tuple(self._index)]


class FlatLayout(RankLayout):
    """The layout of a flat ``DistributedArray``, shaped like ``dims`` if ranks hold whole rows."""

    def __init__(self, ranks: MPIRanks, array: Any, dims: Any) -> None:
        shape = as_shape(dims)
        self.sizes, self.partition = _sizes(array), array.partition
        if 0 in self.sizes:
            raise ValueError(
                f"The operator leaves rank {self.sizes.index(0)} without a value; use fewer ranks."
            )
        if self.partition is not SCATTER:
            super().__init__(ranks, shape, None, [])
        else:
            if any(size % math.prod(shape[1:]) for size in self.sizes):
                shape = (math.prod(shape),)
            super().__init__(ranks, shape, 0, [size // math.prod(shape[1:]) for size in self.sizes])
        self._model = self.buffer(array.dtype)

    def buffer(self, dtype: Any) -> Any:
        """Return an empty ``DistributedArray`` of this layout."""
        return pylops_mpi.DistributedArray(
            math.prod(self.shape),
            self.ranks.comm,
            partition=self.partition,
            local_shapes=[(size,) for size in self.sizes],
            dtype=np.dtype(dtype),
        )

    def distributed(self, part: np.ndarray) -> Any:
        """Return this rank's values as a flat ``DistributedArray``, without communication."""
        # Its constructor is collective, and a callback may ask on one rank alone.
        comm, values = self.ranks.comm, np.asarray(part).reshape(-1)
        array = copy.deepcopy(self._model, {id(comm): comm, id(self._model.local_array): values})
        array.dtype = values.dtype
        return array

    def reader(self, sample: Any) -> Callable[[Any], np.ndarray]:
        """Return the function that takes this rank's flat part from arrays split like this one."""
        if sample.partition is not SCATTER:
            return lambda array: self.cut(array.local_array.reshape(self.shape)).reshape(-1)
        if self.axis is None:
            return lambda array: array.asarray()
        if _sizes(sample) == self.sizes:
            return lambda array: array.local_array
        identity = pylops.Identity(self.sizes[self.ranks.rank], dtype=sample.dtype)
        move = pylops_mpi.MPIBlockDiag([identity], self.ranks.comm)
        return lambda array: move.matvec(array).local_array

    def own(self, value: Any, name: str, owner: str) -> LocalArray:
        """Return this rank's part of a ``DistributedArray``, or of an array that all ranks hold."""
        if is_from(value, "pylops_mpi"):
            array = flat(value, self.shape, name, owner)
            return self.wrap(self.reader(array)(array).reshape(self.local_shape))
        whole = checks.shaped(checks.as_array(value, name), self.shape, name, owner)
        return self.wrap(self.cut(whole))


def checked(array: Any, name: str) -> Any:
    """Return ``array`` if it is a ``DistributedArray`` of a kind that the solvers take."""
    if not isinstance(array, pylops_mpi.DistributedArray):
        raise TypeError(
            f"{name} is a {type(array).__name__}, but an operator of pylops-mpi needs one "
            "DistributedArray here; DistributedArray.to_dist(values) makes one."
        )
    if array.engine != "numpy" or array.mask is not None:
        raise TypeError(f'{name} must have engine="numpy" and no mask; others are not supported.')
    return array


def flat(array: Any, dims: Any, name: str, owner: str) -> Any:
    """Return a ``DistributedArray`` that is flat or shaped like ``dims`` as a flat one."""
    outline = np.broadcast_to(0, checked(array, name).global_shape)
    checks.shaped(outline, as_shape(dims), name, owner)
    return array if array.ndim == 1 else array.redistribute(axis=0).ravel()


def _sizes(array: Any) -> list[int]:
    return [int(size) for (size,) in array.local_shapes]
