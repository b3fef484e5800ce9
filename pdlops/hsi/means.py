"""Endmembers as the mean spectra of labelled classes."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pdlops.hsi.cube import Cube
from pdlops.hsi.endmembers import Endmembers
from pdlops.hsi.grids import on_grid
from pdlops.hsi.inputs import as_cube
from pdlops.hsi.labels import Labels
from pdlops.hsi.scale import require_data


def class_means(cube: Cube | ArrayLike, labels: Labels | ArrayLike) -> Endmembers:
    """Return the mean spectrum of every class that has a valid pixel, reading the cube once.

    Parameters
    ----------
    cube : Cube or array of shape (rows, cols, bands)
    labels : Labels or array of shape (rows, cols)
        Class numbers, with 0 for unlabelled pixels.

    Examples
    --------
    >>> cube = np.array([[[1.0, 2.0], [3.0, 4.0], [9.0, 7.0]]])
    >>> class_means(cube, [[1, 1, 2]]).matrix
    array([[2., 9.],
           [3., 7.]])
    """
    cube = as_cube(cube)
    labels = labels if isinstance(labels, Labels) else Labels(labels)
    shape = cube._ranks.sum(cube.shape[0]), cube.shape[1]
    values, notes = on_grid(labels, cube.georeference, shape)
    sums, counts = class_sums(cube, values, labels.classes)
    require_data(cube)
    ends = means_from_sums(cube, labels, sums, counts)
    ends.notes += notes
    return ends


def class_sums(
    cube: Cube, values: np.ndarray, classes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return sums (classes, good bands) and counts of valid pixels; both add up over tiles."""
    ranks = cube._ranks
    shape = ranks.sum(cube.shape[0]), cube.shape[1]
    if values.shape != shape:
        swapped = values.shape[::-1] == shape
        raise ValueError(
            f"the label map has shape {values.shape} but the cube has {shape} pixels; "
            + ("transpose one of them" if swapped else "crop both to the same area")
        )
    values = values[cube._first_row :][: cube.shape[0]]
    sums = np.zeros((len(classes), cube.good_bands.sum()))
    for rows, block in cube.blocks():
        numbers = values[rows].ravel()
        pixels = np.flatnonzero(numbers)
        membership = sparse.csr_array(
            (np.ones(pixels.size), (np.searchsorted(classes, numbers[pixels]), pixels)),
            shape=(len(classes), numbers.size),
        )
        sums += membership @ block.reshape(numbers.size, -1)
    counted = values[cube.valid & (values > 0)]
    counts = np.bincount(np.searchsorted(classes, counted), minlength=len(classes))
    return ranks.sum(sums), ranks.sum(counts)


def means_from_sums(cube: Cube, labels: Labels, sums: np.ndarray, counts: np.ndarray) -> Endmembers:
    """Divide the result of ``class_sums`` for ``labels.classes``, skipping empty classes."""
    names = np.array([labels.names.get(c) or f"Class {c}" for c in labels.classes], object)
    present = counts > 0
    if not present.any():
        raise ValueError(
            "no valid pixel has a label (0 means unlabelled); give classes numbers from 1"
        )
    notes = list(labels.notes)
    if not present.all():
        notes.append(f"Skipped classes without a valid pixel: {', '.join(names[~present])}.")
    matrix = np.full((cube.shape[2], present.sum()), np.nan)
    matrix[cube.good_bands] = sums[present].T / counts[present]
    return Endmembers(
        matrix,
        names=list(names[present]),
        wavelengths=cube.wavelengths,
        fwhm=cube.fwhm,
        wavelength_units=cube.wavelength_units,
        notes=notes,
    )
