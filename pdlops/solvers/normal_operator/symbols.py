"""Finding a basis in which K* K is nearly diagonal, and its diagonal there: the symbol."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from pdlops._arrays import Array, largest, to_host, total
from pdlops.operators.structure import mixing_of
from pdlops.solvers.normal_operator.bases import Basis
from pdlops.solvers.normal_operator.probes import Probes

# Eigenvectors are sought along an axis of a few channels, or along one that is not too long.
_SHORT_AXIS, _LONG_AXIS = 16, 1024
# A dearer basis must lower the error by this factor.
_BETTER = 0.8
# Below this error the DCT is kept: its mirrored edges suit a real image, at half the FFT's cost.
_CLOSE = 0.1


class Diagonalization(NamedTuple):
    """K* K as gain^2 B* diag(symbol) B, for an orthonormal basis B."""

    basis: Basis
    symbol: float | Array
    """At most 1. Single precision is plenty, and halves the memory."""
    gain: float
    error: float = 0.0
    """The share of the squared entries of K* K that this leaves unexplained."""

    @property
    def is_exact(self) -> bool:
        return not self.error


def normalized(basis: Basis, eigenvalues: float | Array, error: float = 0.0) -> Diagonalization:
    """Return the diagonalization that has these eigenvalues."""
    top = largest(eigenvalues)
    if isinstance(eigenvalues, float):
        return Diagonalization(basis, 1.0, math.sqrt(top), error)
    return Diagonalization(
        basis, (eigenvalues / (top or 1)).astype(np.float32), math.sqrt(top), error
    )


def best_of(bases: Iterator[Basis], probes: Probes, rounding: float) -> Diagonalization:
    """Return the first diagonalization that is exact, or else the best for its cost."""
    best = in_basis(next(bases), probes, rounding)
    while not best.is_exact and (basis := next(bases, None)) is not None:
        found = in_basis(basis, probes, rounding)
        keeps_dct = basis.kind == "FFT" and best.basis.kind == "DCT" and best.error < _CLOSE
        if found.is_exact or (found.error < _BETTER * best.error and not keeps_dct):
            best = found
    return best


def in_basis(basis: Basis, probes: Probes, rounding: float) -> Diagonalization:
    """Estimate the symbol: the diagonal if that is all there is, else the rows' lengths."""
    (z1, z2), (w1, w2) = (
        map(basis.forward, map(to_host, side)) for side in (probes.inputs, probes.outputs)
    )
    # Zero where both probes were multiplied by one number. One of the two is spent on that number.
    misses = z1 * w2
    misses -= z2 * w1
    misses = abs(misses) ** 2
    inputs = abs(z1) ** 2 + abs(z2) ** 2
    del z1, z2
    outputs = abs(w1) ** 2 + abs(w2) ** 2
    del w1, w2
    error = 2 * total(misses / inputs) / (total(outputs) or 1.0)
    if error <= (1e3 * rounding) ** 2:
        return normalized(basis, np.sqrt(outputs / inputs) * probes.gain**2)
    symbol = np.sqrt(_smoothed(outputs, basis) / _smoothed(inputs, basis))
    return normalized(basis, symbol * probes.gain**2, error)


def _smoothed(values: NDArray, basis: Basis) -> NDArray:
    """Average over neighbouring frequencies, which stands in for more probes."""
    width = 7 if sum(basis.shape[axis] > 1 for axis in basis.axes) == 1 else 3
    window = [width if axis in basis.axes else 1 for axis in range(values.ndim)]
    mode = "wrap" if basis.kind == "FFT" else "reflect"
    # The running sum loses small values beside large ones; none is below its own share.
    return np.maximum(uniform_filter(values, window, mode=mode), values / math.prod(window))


def candidates(
    shape: tuple[int, ...], probes: Probes, differenced: set[int], operator: object
) -> Iterator[Basis]:
    """Yield the bases worth a try, the cheapest first."""
    yield Basis("identity", shape)
    ndim = sum(size > 1 for size in shape)
    if (matrix := mixing_of(operator)) is None:
        matrix = getattr(operator, "A", None)
    if (
        isinstance(matrix, np.ndarray)
        and len(shape) > 1
        and matrix.shape[1:] == shape[:1]
        and shape[0] <= _LONG_AXIS
    ):
        yield Basis(
            "DCT" if differenced else "identity",
            shape,
            0,
            np.linalg.eigh(matrix.conj().T @ matrix)[1],
        )
    yield Basis("DCT", shape)
    yield Basis("FFT", shape)
    for axis, size in enumerate(shape if ndim > 1 else ()):
        short = size <= _SHORT_AXIS and ndim > 2
        enough = size <= _LONG_AXIS and 3 * size**2 <= 4 * math.prod(shape)
        if size > 1 and (short or (enough and axis not in differenced)):
            vectors = _eigenvectors(probes, shape, axis, regress=not short)
            yield Basis("DCT" if differenced or short else "identity", shape, axis, vectors)


def _eigenvectors(probes: Probes, shape: tuple[int, ...], axis: int, regress: bool) -> NDArray:
    """Return those of the matrix that K* K applies along one axis."""
    inputs, outputs = (
        np.hstack(
            [np.moveaxis(each.reshape(shape), axis, 0).reshape(shape[axis], -1) for each in side]
        )
        for side in (map(to_host, probes.inputs), map(to_host, probes.outputs))
    )
    if regress:
        matrix = np.linalg.solve(inputs @ inputs.conj().T, inputs @ outputs.conj().T)
    else:  # its square, which tolerates a further operator along the other axes
        matrix = outputs @ outputs.conj().T
    return np.linalg.eigh(matrix + matrix.conj().T)[1]
