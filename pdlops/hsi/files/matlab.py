"""Finding the variables of a MATLAB file by their names and shapes."""

import re
from math import prod

import numpy as np

from pdlops.hsi.axis import SpectralAxis
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.matlab_variables import Variable
from pdlops.hsi.units import unit_in

_ROWS = r"n?_?(rows?|lines)|nl|nr|h|height"
_COLS = r"n?_?(cols?|columns|samples)|nc|ns|w|width"
_WAVELENGTHS = r"wave_?len(gth)?s?(_\w+)?|wl|wvl|wav|lambdas?"
_WAVENUMBERS = r"wave_?num(ber)?s?(_\w+)?|wn|raman_?shifts?"

Variables = dict[str, Variable]


def recognises(source: InputFile) -> bool:
    """Version 4 has no signature, so the extension counts too."""
    return source.start.startswith(b"MATLAB") or source.suffix == ".mat"


def choose(
    variables: Variables, fitting: list[str], key: str | None, wanted: str, flag: str
) -> str:
    def listed(names: list[str]) -> str:
        shapes = (f"{name} ({'x'.join(map(str, variables[name].shape))})" for name in names)
        return ", ".join(shapes) or "none"

    numeric = list(numeric_variables(variables))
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


def numeric_variables(variables: Variables) -> Variables:
    return {name: v for name, v in variables.items() if not v.is_text and 0 not in v.shape}


def _is_matrix(variable: Variable) -> bool:
    return len(variable.shape) == 2 and min(variable.shape) > 1


def plain_matrices(variables: Variables) -> list[str]:
    """The matrices that hold neither names nor a column per pixel."""
    size = image_size(variables)
    return [
        name
        for name, v in numeric_variables(variables).items()
        if _is_matrix(v) and not is_called(name, "names?") and not (size and prod(size) in v.shape)
    ]


def is_called(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, name.rpartition(".")[2], re.IGNORECASE) is not None


def image_size(variables: Variables) -> tuple[int, int] | None:
    def scalar(pattern: str) -> int:
        for name, variable in numeric_variables(variables).items():
            if is_called(name, pattern) and prod(variable.shape) == 1:
                value = variable.load().item()
                if value >= 1 and float(value).is_integer():
                    return int(value)
        return 0

    size = scalar(_ROWS), scalar(_COLS)
    if all(size):
        return size
    # Reference maps of (rows, cols, classes) tell the size of a list of as many pixels.
    shapes = [variable.shape for variable in numeric_variables(variables).values()]
    lengths = {max(shape) for shape in shapes if len(shape) == 2 and min(shape) > 1}
    sides = [pair for shape in shapes if len(shape) == 3 for pair in (shape[:2], shape[1:])]
    return next(((rows, cols) for rows, cols in sides if rows * cols in lengths), None)


def listed_axis(variables: Variables, shape: tuple[int, ...]) -> SpectralAxis | None:
    """The band centres that are as many as an axis of ``shape``, with the unit in their name."""
    for pattern in (_WAVELENGTHS, _WAVENUMBERS):
        for name, variable in numeric_variables(variables).items():
            count = prod(variable.shape)
            if is_called(name, pattern) and count in shape and count in variable.shape:
                return SpectralAxis(np.ravel(variable.load()), None, unit_in(name.split(".")[-1]))
    return None
