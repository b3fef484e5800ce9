"""NumPy .npy files."""

from pathlib import Path

import numpy as np

from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.mapping import check_size, mapped


def recognises(source: InputFile) -> bool:
    """Whether the file has the signature."""
    return source.start.startswith(b"\x93NUMPY")


def read_array(path: Path) -> np.ndarray:
    """Map the array. Pickled objects are refused, since loading them runs code."""
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(file)
        offset = file.tell()
    if dtype.kind not in "iufb" or 0 in shape:
        raise ValueError(f"it holds {dtype} of shape {shape}; save an array of real numbers")
    check_size(path, offset, shape, dtype.itemsize)
    return mapped(path, dtype, offset, shape, order="F" if fortran else "C")
