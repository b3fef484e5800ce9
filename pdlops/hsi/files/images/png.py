"""Label maps in PNG pictures, through Pillow."""

import numpy as np

from pdlops.hsi.files.images.raster import Raster
from pdlops.hsi.files.input_file import InputFile

_MOST_COLOURS = 64


def recognises(source: InputFile) -> bool:
    """Whether the file has the signature."""
    return source.start.startswith(b"\x89PNG\r\n\x1a\n")


def read_labels(source: InputFile) -> Raster:
    """Read grey levels or palette indices as class numbers; in a colour picture, each colour."""
    from PIL import Image

    try:
        with Image.open(source.path) as picture:
            values = np.atleast_3d(np.asarray(picture))
            colours = np.asarray(picture.convert("RGBA"))
            frames = getattr(picture, "n_frames", 1)
    except (OSError, SyntaxError) as error:
        raise ValueError(f"it is truncated or damaged ({error}); copy it again") from error
    notes = [f"Read only the first of the label map's {frames} frames."] if frames > 1 else []
    shown = colours[:, :, 3:] > 0
    if values.shape[2] < 3 or (values[:, :, :3] == values[:, :, :1]).all():
        return Raster(values[:, :, :1] * shown, notes=notes)
    codes = (colours[:, :, :3] * shown) @ np.array([2**16, 2**8, 1])
    palette = np.union1d(codes, [0])
    if len(palette) - 1 > _MOST_COLOURS:
        raise ValueError(
            f"it has {len(palette) - 1} colours, too many for classes; save the class numbers as "
            "grey levels or with a palette, and without smoothing"
        )
    names = {number: f"Colour {code:06x}" for number, code in enumerate(palette)}
    note = "Took each colour of the label map as a class, and black as unlabelled."
    return Raster(
        np.searchsorted(palette, codes)[:, :, None], class_names=names, notes=[*notes, note]
    )
