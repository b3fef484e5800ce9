"""Which variable of a MATLAB file is the cube, the label map or the endmembers."""

import re
from math import prod

import numpy as np

from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files import columns
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.matlab_variables import Variable, read_variables
from pdlops.hsi.files.raster import Raster, bands_last, from_pixel_list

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

_ROWS = r"n?_?(rows?|lines)|nl|nr|h|height"
_COLS = r"n?_?(cols?|columns|samples)|nc|ns|w|width"
_WAVELENGTHS = r"wave_?len(gth)?s?(_\w+)?|wl|wvl|wav|lambdas?"
_NAMES = r"(\w+_)?names?|cood|labels|materials"

Variables = dict[str, Variable]


def recognises(source: InputFile) -> bool:
    """Version 4 has no signature, so the extension counts too."""
    return source.start.startswith(b"MATLAB") or source.suffix == ".mat"


def read_cube(source: InputFile) -> Raster:
    """Read a 3-D variable, or a bands x pixels one whose image size is known."""
    variables = read_variables(source.path)
    size, notes = source.shape or _image_size(variables), []
    depths = {name: _depth(v.shape, size) for name, v in _numeric(variables).items()}
    depths = {name: depth for name, depth in depths.items() if depth}
    references = [] if source.key else [n for n in depths if _is_reference(n, depths, variables)]
    wanted = "a cube (3-D, or bands x pixels with --shape or variables such as nRow and nCol)"
    if references and len(references) == len(depths):
        raise ValueError(
            f"{references[0]} seems to hold reference abundances, and no other variable is "
            f"{wanted}; name the cube with --key (in Python, key=)"
        )
    fitting = [name for name in depths if name not in references]
    name = _choose(variables, fitting, source.key, wanted, "--key")
    if references:
        notes.append(
            f"Took {name} as the cube, and not {', '.join(references)}, with fewer bands; "
            "--key names another variable."
        )
    stored, is_settled = variables[name].load(), False
    if stored.ndim == 2 and size:
        stored = from_pixel_list(stored, size, "F", notes)
    elif stored.ndim != 3:
        raise ValueError(f"{name} has shape {stored.shape} and is not {wanted}")
    elif source.band_axis is not None or (source.bands in stored.shape[:2] and not size):
        stored, is_settled = bands_last(stored, source, notes), True
    elif stored.shape[:2] != size and stored.shape[1:] == size:
        stored = stored.transpose(1, 2, 0)
        notes.append(f"The last axes of {name} match the image's size; its first is the bands.")
    wavelengths = _wavelengths(variables, stored.shape)
    if wavelengths is not None and wavelengths.size != stored.shape[2]:
        if wavelengths.size == stored.shape[0] and not is_settled:
            stored = stored.transpose(1, 2, 0)
            notes.append(f"The first axis of {name} matches the wavelengths and was read as bands.")
        else:
            wavelengths = None
    return Raster(stored, {"wavelengths": wavelengths}, notes=notes)


def _depth(shape: tuple[int, ...], size: tuple[int, int] | None) -> int:
    """How many values a variable holds for each pixel; 0 if it is no image."""
    if len(shape) == 3:
        return shape[0] if shape[1:] == size != shape[:2] else shape[2]
    is_list = size and len(shape) == 2 and min(shape) > 1 and prod(size) in shape and shape != size
    return prod(shape) // prod(size) if size and is_list else 0


def _is_reference(name: str, depths: dict[str, int], variables: Variables) -> bool:
    """Whether an image holds abundances, masks or a preview rather than the spectra."""
    depth, deepest = depths[name], max(depths.values())
    # A benchmark's endmembers are a matrix of bands by classes.
    matrices = [sorted(variables[n].shape) for n in _plain_matrices(variables) if n not in depths]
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
    fitting = _plain_matrices(variables)
    fitting = [name for name in fitting if variables[name].shape == shape] or fitting
    if len(fitting) > 1 and key is None:
        fitting = [name for name in fitting if not (variables[name].load() % 1 > 0).any()]
    name = _choose(variables, fitting, key, "a label map (rows x cols)", "--labels-key")
    values = variables[name].load()
    raster = Raster(np.atleast_3d(values))
    named_pavia = any(text.lower().startswith("paviau_gt") for text in (name, source.path.stem))
    if named_pavia and values.max() <= len(PAVIA_CLASSES):
        raster.class_names, raster.credit = dict(PAVIA_CLASSES), PAVIA_CREDIT
    return raster


def read_endmembers(source: InputFile) -> Endmembers:
    """Read a matrix of spectra, with the names and wavelengths that other variables give."""
    variables, key, bands = read_variables(source.path), source.key, source.bands
    fitting = _plain_matrices(variables)
    fitting = [name for name in fitting if bands in variables[name].shape] or fitting
    name = _choose(variables, fitting, key, "a matrix of spectra", "--endmembers-key")
    matrix = np.array(variables[name].load())
    return columns.from_array(
        matrix,
        bands=bands,
        names=_names(variables, matrix.shape),
        wavelengths=_wavelengths(variables, matrix.shape),
    )


def _choose(
    variables: Variables, fitting: list[str], key: str | None, wanted: str, flag: str
) -> str:
    def listed(names: list[str]) -> str:
        shapes = (f"{name} ({'x'.join(map(str, variables[name].shape))})" for name in names)
        return ", ".join(shapes) or "none"

    numeric = list(_numeric(variables))
    if key is not None:
        if key not in numeric:
            raise ValueError(f"it has no numeric variable {key!r}; it has {listed(numeric)}")
        return key
    if not fitting:
        raise ValueError(f"no variable is {wanted}; it has {listed(numeric)}")
    if len(fitting) > 1:
        raise ValueError(
            f"several variables could be meant: {listed(fitting)}; name one with {flag} "
            "(in Python, key=)"
        )
    return fitting[0]


def _numeric(variables: Variables) -> Variables:
    return {name: v for name, v in variables.items() if not v.is_text and 0 not in v.shape}


def _is_matrix(variable: Variable) -> bool:
    return len(variable.shape) == 2 and min(variable.shape) > 1


def _plain_matrices(variables: Variables) -> list[str]:
    """The matrices that hold neither names nor a column per pixel."""
    size = _image_size(variables)
    return [
        name
        for name, v in _numeric(variables).items()
        if _is_matrix(v) and not _called(name, "names?") and not (size and prod(size) in v.shape)
    ]


def _called(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, name.rpartition(".")[2], re.IGNORECASE) is not None


def _image_size(variables: Variables) -> tuple[int, int] | None:
    def scalar(pattern: str) -> int:
        for name, variable in _numeric(variables).items():
            if _called(name, pattern) and prod(variable.shape) == 1:
                value = variable.load().item()
                if value >= 1 and float(value).is_integer():
                    return int(value)
        return 0

    size = scalar(_ROWS), scalar(_COLS)
    if all(size):
        return size
    # Reference maps of (rows, cols, classes) tell the size of a list of as many pixels.
    shapes = [variable.shape for variable in _numeric(variables).values()]
    lengths = {max(shape) for shape in shapes if len(shape) == 2 and min(shape) > 1}
    sides = [pair for shape in shapes if len(shape) == 3 for pair in (shape[:2], shape[1:])]
    return next(((rows, cols) for rows, cols in sides if rows * cols in lengths), None)


def _wavelengths(variables: Variables, shape: tuple[int, ...]) -> np.ndarray | None:
    for name, variable in _numeric(variables).items():
        count = prod(variable.shape)
        if _called(name, _WAVELENGTHS) and count in shape and count in variable.shape:
            return np.ravel(variable.load())
    return None


def _names(variables: Variables, shape: tuple[int, ...]) -> list[str] | None:
    for name, variable in variables.items():
        if _called(name, _NAMES) and variable.shape[0] in shape:
            if variable.is_text:
                return list(variable.load())
            codes = variable.load()  # old libraries keep names as a matrix of character codes
            if codes.ndim == 2 and codes.shape[1] > 1 and codes.max() < 256:
                return [bytes(row).decode("latin-1").strip(" \n\0") for row in codes.astype("u1")]
    return None
