"""HDF5 datasets as arrays that are not loaded whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from pdlops.hsi.files.mapping import mapped, scratch_array
from pdlops.hsi.lazy import BLOCK_VALUES, LazyArray, row_slices

_LARGEST_SLAB = 128 * 2**20


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Yield the open file, and explain what HDF5 cannot read in it."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except OSError as error:
        if error.errno:  # the system's error, which is no fault of the file
            raise
        cause = "truncated" if "truncated" in str(error) else "damaged, or needs an HDF5 plugin"
        raise ValueError(f"{path.name} is {cause} ({error})") from error


def whole_array(path: Path, dataset: Any) -> np.ndarray:
    """Load a small dataset, map a plain one, and unpack any other into a scratch file."""
    if dataset.size <= BLOCK_VALUES:
        return np.asarray(dataset[()])
    if dataset.id.get_storage_size() == 0 and not dataset.is_virtual:
        raise ValueError(f"{dataset.name} claims shape {dataset.shape} but holds no values")
    if dataset.chunks is None and dataset.id.get_offset() is not None:
        return mapped(
            Path(dataset.file.filename), dataset.dtype, dataset.id.get_offset(), dataset.shape
        )
    stored = scratch_array(path, dataset.dtype, dataset.shape)
    for part in dataset.iter_chunks() if dataset.chunks else row_slices(dataset.shape):
        stored[part] = dataset[part]
    stored.flags.writeable = False
    return stored


def image_array(path: Path, dataset: Any, axes: tuple[int, ...]) -> Any:
    """Return a dataset with its ``axes`` as (rows, cols, bands), read when it is indexed.

    Any other axes have length one.
    """
    shape = tuple(dataset.shape[axis] for axis in axes)
    others = tuple(axis for axis in range(dataset.ndim) if axis not in axes)

    def turned(values: np.ndarray) -> np.ndarray:
        return values.transpose(others + axes)[(0,) * len(others)]

    height = dataset.chunks[axes[0]] if dataset.chunks else 0
    if not 0 < height * shape[1] * shape[2] * dataset.dtype.itemsize <= _LARGEST_SLAB:
        return turned(whole_array(path, dataset))
    # A link may have led into another file.
    path, name = Path(dataset.file.filename).resolve(), dataset.name

    # A chunk is decoded whole, so the rows that share chunks are read together and kept.
    @lru_cache(maxsize=1)
    def slab(top: int) -> np.ndarray:
        with opened(path) as file:
            values = file[name][(slice(None),) * axes[0] + (slice(top, top + height),)]
        return turned(np.asarray(values))

    def read(rows: slice) -> np.ndarray:
        tops = range(rows.start - rows.start % height, rows.stop, height)
        return np.concatenate(
            [slab(top)[max(rows.start - top, 0) : rows.stop - top].copy() for top in tops]
        )

    return LazyArray(shape, dataset.dtype, read)
