"""Which variable of a MATLAB file is the cube or the label map."""

from math import prod

import numpy as np

from pdlops.hsi.files.images.raster import (
    Raster,
    bands_last,
    from_pixel_list,
    image_axes,
    without_single_axes,
)
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.matlab import (
    Variables,
    choose,
    image_size,
    listed_axis,
    numeric_variables,
    plain_matrices,
)
from pdlops.hsi.files.matlab_variables import read_variables

PAVIA_CREDIT = "Pavia University scene and labels: Paolo Gamba, University of Pavia"
PAVIA_CLASSES = {
    1: "Asphalt",
    2: "Meadows",
    3: "Gravel",
    4: "Trees",
    5: "Painted metal sheets",
    6: "Bare soil",
    7: "Bitumen",
    8: "Self-blocking bricks",
    9: "Shadows",
}


def read_cube(source: InputFile) -> Raster:
    """Read a 3-D variable, or a bands x pixels one whose image size is known."""
    variables = read_variables(source.path)
    size, notes = source.shape or image_size(variables), []
    depths = {name: _depth(v.shape, size) for name, v in numeric_variables(variables).items()}
    depths = {name: depth for name, depth in depths.items() if depth}
    references = [] if source.key else [n for n in depths if _is_reference(n, depths, variables)]
    wanted = "a cube (3-D, or bands x pixels with --shape or variables such as nRow and nCol)"
    if references and len(references) == len(depths):
        raise ValueError(
            f"{references[0]} seems to hold reference abundances, and no other variable is "
            f"{wanted}; name the cube with --key (in Python, key=)"
        )
    fitting = [name for name in depths if name not in references]
    name = choose(variables, fitting, source.key, wanted, "--key")
    if references:
        notes.append(
            f"Took {name} as the cube, and not {', '.join(references)}, with fewer bands; "
            "--key names another variable."
        )
    stored, source = without_single_axes(variables[name].load(), source)
    is_settled = False
    if stored.ndim == 2 and size:
        stored = from_pixel_list(stored, size, "F", notes)
    elif stored.ndim != 3:
        raise ValueError(f"{name} has shape {stored.shape} and is not {wanted}")
    elif source.band_axis is not None or (source.bands in stored.shape[:2] and not size):
        stored, is_settled = bands_last(stored, source, notes), True
    elif stored.shape[:2] != size and stored.shape[1:] == size:
        stored = stored.transpose(1, 2, 0)
        notes.append(f"The last axes of {name} match the image's size; its first is the bands.")
    axis = listed_axis(variables, stored.shape)
    if axis is None:
        return Raster(stored, notes=notes)
    if axis.centres.size != stored.shape[2]:
        if axis.centres.size != stored.shape[0] or is_settled:
            notes.append(f"The file's {axis.centres.size} wavelengths do not fit the cube's bands.")
            return Raster(stored, notes=notes)
        stored = stored.transpose(1, 2, 0)
        notes.append(f"The first axis of {name} matches the wavelengths and was read as bands.")
    return Raster(
        stored, {"wavelengths": axis.centres, "wavelength_units": axis.units}, notes=notes
    )


def _depth(shape: tuple[int, ...], size: tuple[int, int] | None) -> int:
    """How many values a variable holds for each pixel; 0 if it is no image."""
    shape = tuple(shape[axis] for axis in image_axes(shape))
    if len(shape) == 3:
        return shape[0] if shape[1:] == size != shape[:2] else shape[2]
    is_list = size and len(shape) == 2 and min(shape) > 1 and prod(size) in shape and shape != size
    return prod(shape) // prod(size) if size and is_list else 0


def _is_reference(name: str, depths: dict[str, int], variables: Variables) -> bool:
    """Whether an image holds abundances, masks or a preview rather than the spectra."""
    depth, deepest = depths[name], max(depths.values())
    # A benchmark's endmembers are a matrix of bands by classes.
    matrices = [sorted(variables[n].shape) for n in plain_matrices(variables) if n not in depths]
    if depth < deepest:
        return 3 * depth <= deepest or [depth, deepest] in matrices
    if not any(classes == depth < bands for classes, bands in matrices):
        return False
    values = variables[name].load()
    axis = values.ndim - 1 - values.shape[::-1].index(depth)
    return bool(np.isclose(values.sum(axis=axis), 1, atol=0.05).mean() > 0.9)


def read_labels(source: InputFile) -> Raster:
    """Read the 2-D variable of whole numbers, of the given shape if there are several."""
    variables, key, shape = read_variables(source.path), source.key, source.shape
    fitting = plain_matrices(variables)
    fitting = [name for name in fitting if variables[name].shape == shape] or fitting
    if len(fitting) > 1 and key is None:
        fitting = [name for name in fitting if not (variables[name].load() % 1 > 0).any()]
    name = choose(variables, fitting, key, "a label map (rows x cols)", "--labels-key")
    values = variables[name].load()
    raster = Raster(np.atleast_3d(values))
    named_pavia = any(text.lower().startswith("paviau_gt") for text in (name, source.path.stem))
    if named_pavia and values.max() <= len(PAVIA_CLASSES):
        raster.class_names, raster.credit = dict(PAVIA_CLASSES), PAVIA_CREDIT
    return raster
