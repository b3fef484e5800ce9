"""ERDAS 7.x .lan and .gis images.

``spectral`` reads their 8-bit values as signed, which they are not.
"""

import struct

import numpy as np

from pdlops.hsi.files.images.raster import Raster
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.mapping import check_size, mapped
from pdlops.hsi.lazy import LazyArray

MAGIC = (b"HEAD74", b"HEADER")
_HEADER_BYTES = 128
_ITEMSIZE = {0: 1, 1: 0.5, 2: 2}


def recognises(source: InputFile) -> bool:
    """Whether the file has the signature, and is no text that starts with the same word."""
    return source.start.startswith(MAGIC) and not source.head


def read_raster(source: InputFile) -> Raster:
    """Map a line-interleaved image of 4, 8 or 16 bits in either byte order."""
    path, head = source.path, source.start[:_HEADER_BYTES]
    if len(head) < _HEADER_BYTES:
        raise ValueError("it does not start with a whole ERDAS header (HEAD74 or HEADER)")
    # Before version 7.4 the sizes were floats.
    size_type = "i" if head.startswith(b"HEAD74") else "f"
    layouts = []
    for order in "<>":
        packing, bands, cols, rows = struct.unpack_from(f"{order}hh6x2{size_type}", head, 6)
        if packing in _ITEMSIZE and all(1 <= n < 2**31 for n in (bands, cols, rows)):
            layouts.append((int(rows) * int(cols) * bands, order, packing, bands, cols, rows))
    if not layouts:
        raise ValueError("its ERDAS header is damaged: the packing or the sizes make no sense")
    # In the wrong byte order, sizes come out enormous.
    _, order, packing, bands, cols, rows = min(layouts)
    rows, cols = int(rows), int(cols)
    padded = cols + cols % 2 if packing == 1 else cols
    notes = check_size(path, _HEADER_BYTES, (rows, padded, bands), _ITEMSIZE[packing])
    dtype = f"{order}i2" if packing == 2 else "u1"
    width = padded // 2 if packing == 1 else cols
    lines = mapped(path, dtype, _HEADER_BYTES, (rows, bands, width)).transpose(0, 2, 1)

    def unpacked(block: slice) -> np.ndarray:
        pairs = np.stack([lines[block] >> 4, lines[block] & 15], axis=2)
        return pairs.reshape(-1, padded, bands)[:, :cols]

    stored = LazyArray((rows, cols, bands), dtype, unpacked) if packing == 1 else lines
    # The position is the first pixel's centre; the format names no zone or datum.
    x, y, dx, dy = struct.unpack_from(f"{order}4f", head, 112)
    placed = {"map info": f"Arbitrary, 1.5, 1.5, {x}, {y}, {dx}, {dy}"} if dx > 0 and dy > 0 else {}
    return Raster(stored, {"georeference": placed}, notes=notes)
