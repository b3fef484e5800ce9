"""ENVI images written through ``spectral``."""

import locale
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdlops._runtime.atomic import atomic_path
from pdlops.hsi.cube import Cube

# The format has no escapes, so the characters that end a name or a list get look-alikes.
_LOOK_ALIKES = str.maketrans(",{}", ";()")


def save_abundances(
    path: str | os.PathLike[str],
    abundances: ArrayLike,
    names: Sequence[str],
    *,
    like: Cube | None = None,
    description: str = "Abundances",
    overwrite: bool = False,
) -> None:
    """Write maps as a float32 ENVI image with a named band per class and NaN as no-data.

    Parameters
    ----------
    path : path
        The header, ending in ``.hdr``. The values go beside it, in ``.img``.
    abundances : array of shape (rows, cols, n)
    names : sequence of n str
        In the header, commas become semicolons and braces become parentheses.
    like : Cube, optional
        The cube whose map info and projection the image keeps.
    description : str
        The header's description.
    overwrite : bool
        Whether existing files may be replaced.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_abundances(f"{folder}/maps.hdr", np.full((4, 5, 2), 0.5), ["Grass", "Soil"])
    ...     sorted(os.listdir(folder))
    ['maps.hdr', 'maps.img']
    """
    header, maps = Path(path), np.asarray(abundances, np.float32)
    if header.suffix != ".hdr":
        raise ValueError(f"an ENVI header's name ends in .hdr, but got {header.name}")
    if maps.ndim != 3 or maps.shape[2] != len(names):
        raise ValueError(
            f"{len(names)} names need maps (rows, cols, {len(names)}), not {maps.shape}"
        )
    if like is not None and like.shape[:2] != maps.shape[:2]:
        raise ValueError(f"the maps have {maps.shape[:2]} pixels but the cube has {like.shape[:2]}")
    for target in (header, header.with_suffix(".img")):
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists; pass overwrite=True to replace it")
    fields: dict[str, Any] = {
        "description": _header_text(description),
        "band names": [_header_text(name) for name in names],
        "data ignore value": "nan",
    }
    for name, value in ({} if like is None else like.georeference).items():
        fields[name] = value if name in ("x start", "y start") else f"{{{_encodable(value)}}}"
    write_image(header, maps, fields, interleave="bsq")


def write_image(
    header: Path, values: np.ndarray, fields: Mapping[str, Any], *, interleave: str
) -> None:
    """Write ``header`` and its ``.img``; the header appears last, so it marks a whole image."""
    from spectral.io import envi

    with atomic_path(header) as header_draft, atomic_path(header.with_suffix(".img")) as data_draft:
        written = header_draft.with_suffix(".img")
        try:
            envi.save_image(str(header_draft), values, metadata=dict(fields), interleave=interleave)
            written.replace(data_draft)
        finally:
            written.unlink(missing_ok=True)


def _header_text(text: str) -> str:
    return _encodable(" ".join(text.translate(_LOOK_ALIKES).split()))


def _encodable(text: str) -> str:
    """Escape what the locale's encoding, in which ``spectral`` writes, cannot hold."""
    encoding = locale.getpreferredencoding(False)
    return text.encode(encoding, "backslashreplace").decode(encoding)
