"""Spectra as a matrix in a MATLAB or .npy file."""

import numpy as np

from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.files.input_file import InputFile
from pdlops.hsi.files.matlab import Variables, choose, is_called, listed_axis, plain_matrices
from pdlops.hsi.files.matlab_variables import read_variables
from pdlops.hsi.files.npy import read_array
from pdlops.hsi.files.spectra import columns

_NAMES = r"(\w+_)?names?|cood|labels|materials"


def read_npy(source: InputFile) -> Endmembers:
    """Read a matrix of spectra."""
    return columns.from_array(read_array(source.path), bands=source.bands)


def read_matlab(source: InputFile) -> Endmembers:
    """Read a matrix of spectra, with the names and wavelengths that other variables give."""
    variables, key, bands = read_variables(source.path), source.key, source.bands
    fitting = plain_matrices(variables)
    fitting = [name for name in fitting if bands in variables[name].shape] or fitting
    name = choose(variables, fitting, key, "a matrix of spectra", "--endmembers-key")
    matrix = np.array(variables[name].load())
    return columns.from_array(
        matrix,
        bands=bands,
        names=_names(variables, matrix.shape),
        axis=listed_axis(variables, matrix.shape),
    )


def _names(variables: Variables, shape: tuple[int, ...]) -> list[str] | None:
    for name, variable in variables.items():
        if is_called(name, _NAMES) and variable.shape[0] in shape:
            if variable.is_text:
                return list(variable.load())
            codes = variable.load()  # old libraries keep names as a matrix of character codes
            if codes.ndim == 2 and codes.shape[1] > 1 and codes.max() < 256:
                return [bytes(row).decode("latin-1").strip(" \n\0") for row in codes.astype("u1")]
    return None
