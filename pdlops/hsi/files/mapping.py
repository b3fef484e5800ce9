"""Memory maps and scratch files, whose failures name the cause and the path."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import IO, Literal

import numpy as np
from numpy.typing import DTypeLike

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def mapped(
    file: Path | IO[bytes],
    dtype: DTypeLike,
    offset: int,
    shape: tuple[int, ...],
    *,
    order: Literal["C", "F"] = "C",
    mode: Literal["r", "r+"] = "r",
) -> np.ndarray:
    """Map an array in a named file or in a scratch file."""
    try:
        return np.memmap(file, dtype, mode, offset, shape, order)
    except OSError as error:
        if error.filename:  # it could not even be opened
            raise
        size = prod(shape) * np.dtype(dtype).itemsize
        remedy = (
            "raise the limit on virtual memory (ulimit -v)"
            if error.errno == errno.ENOMEM
            else "use a local disk"
        )
        place = str(file) if isinstance(file, Path) else tempfile.gettempdir()
        reason = f"cannot map {size / 1e6:.3g} MB into memory ({error.strerror}); {remedy}"
        raise OSError(error.errno, reason, place) from error


@contextmanager
def scratch_file(source: Path) -> Iterator[IO[bytes]]:
    """Yield a file to unpack ``source`` into.

    The system deletes it once its last map is gone; Windows would refuse to do so earlier.
    """
    try:
        with tempfile.TemporaryFile(prefix="pdlops-") as scratch:
            yield scratch
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        reason = (
            f"no room to unpack {source} here ({error.strerror}); free some, or set TMPDIR to "
            "another folder"
        )
        raise OSError(error.errno, reason, tempfile.gettempdir()) from error


def scratch_array(source: Path, dtype: DTypeLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return a writable array on disk to unpack ``source`` into."""
    size = prod(shape) * np.dtype(dtype).itemsize
    with scratch_file(source) as scratch:
        # Writing to a map of a sparse file on a full disk kills the process with SIGBUS.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(scratch.fileno(), 0, size)
        else:
            for done in range(0, size, 2**22):
                scratch.write(bytes(min(2**22, size - done)))
            scratch.flush()
        return mapped(scratch, dtype, 0, shape, mode="r+")


def check_size(
    path: Path, offset: int, shape: tuple[int, ...], itemsize: float, held: int | None = None
) -> list[str]:
    """Refuse a file shorter than its header claims, and note one that is longer."""
    needed = offset + int(prod(shape) * itemsize)
    held = path.stat().st_size if held is None else held
    claim = f"{' x '.join(map(str, shape))} values of {itemsize:g} byte(s) after {offset} bytes"
    if held < needed:
        raise ValueError(
            f"the header claims {claim}, {needed} bytes in all, but {path.name} holds {held}; "
            "the file is truncated or the header is wrong, so copy it again or mend the header"
        )
    # Writers pad to a disk block; anything more points at a wrong size or type.
    if held - needed > 512 or held - offset >= 2 * (needed - offset):
        return [f"{path.name} holds {held - needed} bytes more than its header's {claim}."]
    return []
