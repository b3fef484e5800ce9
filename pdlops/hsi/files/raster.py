"""What the readers of images share."""

import tempfile
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import IO, Any


@dataclass
class Raster:
    """An image as a file holds it, before it is taken as a cube or a label map."""

    stored: Any
    """(rows, cols, bands)"""
    options: dict[str, Any] = field(default_factory=dict)
    """Keyword arguments of ``Cube``."""
    class_names: dict[int, str] = field(default_factory=dict)
    credit: str | None = None
    notes: list[str] = field(default_factory=list)


def check_size(path: Path, offset: int, shape: tuple[int, ...], itemsize: float) -> list[str]:
    """Refuse a file shorter than its header claims, and note one that is longer."""
    needed, held = offset + int(prod(shape) * itemsize), path.stat().st_size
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


def scratch_file() -> IO[bytes]:
    """An unnamed file for unpacked data, which lives as long as a memory map of it."""
    return tempfile.TemporaryFile(prefix="pdlops-")
