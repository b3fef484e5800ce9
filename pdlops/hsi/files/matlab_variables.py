"""The variables of a MATLAB file, v4 to v7.3, without loading the large ones."""

import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import io

from pdlops.hsi.files.raster import scratch_file
from pdlops.hsi.lazy import BLOCK_VALUES, row_slices

_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}
_V5_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_V5_COMPRESSED, _V5_COMPLEX = 15, 0x800


@dataclass(frozen=True)
class Variable:
    """A numeric array, or a list of strings if ``is_text``, which ``load`` returns."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    is_text: bool = False


def read_variables(path: Path) -> dict[str, Variable]:
    """List a file's variables; the fields of a struct are called ``struct.field``."""
    import h5py

    if not h5py.is_hdf5(path):
        return dict(_checked(lambda: list(_v5_variables(path))))
    with _checked(h5py.File, path, "r") as file:
        return dict(_hdf5_variables(path, file, ""))


def _checked(read: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return read(*arguments)
    except PermissionError:
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        IndexError,
        struct.error,
        zlib.error,
        io.matlab.MatReadError,
    ) as error:
        raise ValueError(
            f"it is truncated, damaged or not a MATLAB file ({error}); copy or save it again"
        ) from error


def _v5_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    def loaded(name: str) -> Any:
        with path.open("rb") as file:
            return io.loadmat(file, variable_names=[name])[name]

    with path.open("rb") as file:
        order, elements = _v5_elements(file, path.stat().st_size)
        listed = io.whosmat(file)
    for index, (name, shape, kind) in enumerate(listed):
        if kind in _NUMERIC and prod(shape) > BLOCK_VALUES and elements:
            mapped = partial(_checked, _v5_mapped, path, order, *elements[index], shape)
            yield name, Variable(shape, mapped)
        elif kind in _NUMERIC:
            yield name, Variable(shape, partial(_checked, loaded, name))
        elif kind in ("char", "cell", "struct"):
            yield from _unnested(name, loaded(name))


def _unnested(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _unnested(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.kind in "iufb":
        yield name, Variable(value.shape, lambda: value)
    elif all(np.asarray(item).dtype.kind == "U" for item in value.flat):
        strings = ["".join(np.ravel(item)).strip() for item in value.flat]
        yield name, Variable((len(strings),), lambda: strings, is_text=True)


def _v5_elements(file: IO[bytes], size: int) -> tuple[str, list[tuple[int, int, bool]]]:
    """The byte order, and each variable's (offset, bytes, compressed); none for a v4 file."""
    elements: list[tuple[int, int, bool]] = []
    order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:], "")
    while order and file.tell() < size:
        kind, length = struct.unpack(f"{order}II", file.read(8))
        if file.tell() + length > size:
            raise ValueError(f"a variable claims {length} bytes but {size - file.tell()} are left")
        elements.append((file.tell(), length, kind == _V5_COMPRESSED))
        file.seek(length, 1)
    file.seek(0)
    return order, elements


def _v5_mapped(
    path: Path, order: str, offset: int, length: int, compressed: bool, shape: tuple[int, ...]
) -> np.ndarray:
    """Map one numeric variable, which SciPy could only load whole."""
    with path.open("rb") as file, scratch_file() as scratch:
        source: IO[bytes] = file
        file.seek(offset)
        if compressed:
            unpacker = zlib.decompressobj()
            for done in range(0, length, 2**14):
                scratch.write(unpacker.decompress(file.read(min(2**14, length - done))))
            if not unpacker.eof:
                raise ValueError("a compressed variable ends early")
            source = scratch
            source.seek(8)
        (flags,) = struct.unpack(f"{order}8xI4x", source.read(16))
        if flags & _V5_COMPLEX:
            raise ValueError("the variable is complex")
        for _ in ("dimensions", "name"):
            kind, count = struct.unpack(f"{order}II", source.read(8))
            # Up to four bytes sit inside the tag; more follow it, padded to eight.
            source.seek(0 if kind >> 16 else count + -count % 8, 1)
        kind, count = struct.unpack(f"{order}II", source.read(8))
        dtype = np.dtype(order + _V5_TYPES.get(kind, "V1"))
        if count != prod(shape) * dtype.itemsize:
            raise ValueError(f"a variable of shape {shape} holds {count} bytes")
        return np.memmap(source, dtype, "r", source.tell(), shape, order="F")


def _hdf5_variables(path: Path, group: Any, prefix: str) -> Iterator[tuple[str, Variable]]:
    import h5py

    def text(codes: np.ndarray) -> str:
        return "".join(map(chr, codes.ravel())).strip(" \0")

    for name, item in group.items():
        if name.startswith("#") or item is None:
            continue
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if isinstance(item, h5py.Group):
            if "MATLAB_sparse" not in item.attrs:
                yield from _hdf5_variables(path, item, f"{prefix}{name}.")
        elif kind in ("char", "cell") and "MATLAB_empty" not in item.attrs:
            rows = item[()].T if kind == "char" else [item.file[r] for r in item[()].flat]
            if kind == "char" or all(r.attrs.get("MATLAB_class") == b"char" for r in rows):
                strings = [text(row[()]) for row in rows]
                yield prefix + name, Variable((len(strings),), strings.copy, is_text=True)
        elif (
            item.dtype.kind in "iufb"
            and kind in {"", *_NUMERIC}
            and "MATLAB_empty" not in item.attrs
        ):
            load = partial(_checked, _hdf5_mapped, path, item.name)
            yield prefix + name, Variable(item.shape[::-1], load)


def _hdf5_mapped(path: Path, name: str) -> np.ndarray:
    """Map a dataset with MATLAB's axis order, which is the reverse of HDF5's."""
    import h5py

    with h5py.File(path, "r") as file:
        item = file[name]
        if item.size <= BLOCK_VALUES:
            return np.asarray(item[()]).T
        if item.id.get_storage_size() == 0:
            raise ValueError(f"{name} claims shape {item.shape[::-1]} but holds no values")
        if item.chunks is None and item.id.get_offset() is not None:
            return np.memmap(path, item.dtype, "r", item.id.get_offset(), item.shape).T
        # Rows cut across every chunk, so each is decoded once, into a scratch file.
        with scratch_file() as scratch:
            stored = np.memmap(scratch, item.dtype, "w+", shape=item.shape)
        for part in item.iter_chunks() if item.chunks else row_slices(item.shape):
            stored[part] = item[part]
        stored.flags.writeable = False
        return stored.T
