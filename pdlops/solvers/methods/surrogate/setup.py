"""Putting together a surrogate, and the splitting that suits it."""

import math

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import norm
from pdlops.solvers.methods.surrogate.coordinates import (
    Entries,
    HalfSpectrum,
    Leading,
    Projected,
    Transformed,
)
from pdlops.solvers.methods.surrogate.newton import DualNewton
from pdlops.solvers.methods.surrogate.quadratic import Surrogate
from pdlops.solvers.methods.surrogate.regularizer import DifferenceTable
from pdlops.solvers.methods.surrogate.splittings import (
    ADMM,
    DiagonalPDHG,
    DouglasRachford,
    Splitting,
)
from pdlops.solvers.methods.surrogate.sweeps import Sweeps
from pdlops.solvers.normal_operator.low_rank import SingularVectors
from pdlops.solvers.normal_operator.symbols import Diagonalization

# The kernels work in single precision, unless tol is smaller than their duals can resolve, or the
# units are so far from 1 that squares would leave its range.
_SINGLE_TOL, _SINGLE_RANGE = 5e-7, 1e6
# A surrogate that is not exact must lie above the misfit. What the symbol misses, such as the edges
# of an image, does not fade where the symbol does. So shares of its mean are added: one that grows
# with the frequency as the differences do, and a constant one if the operator passes the lowest.
_MARGIN, _ROUGH_SHARE, _CONSTANT_SHARE = 1.1, 0.3, 0.2
# An operator counts as blind to smooth changes if its symbol there is below this share of its mean.
_BLIND, _LOWEST = 0.1, 4


def splitting_for(
    table: DifferenceTable,
    normal: Diagonalization | SingularVectors,
    bound: float | None,
    real: type[np.floating],
) -> Splitting:
    """Return the solver for a squared misfit of at most ``bound``, in units where K has norm 1."""
    sweeps, coordinates = Sweeps(table, real), _coordinates(normal, table, real)
    symbol, size = coordinates.stored(normal.symbol), sweeps.points * table.image.channels
    mean = (
        float(np.sum(symbol)) / size
        if isinstance(normal, SingularVectors)
        else float(np.mean(symbol))
    )
    has_field = size < sweeps.x.size
    if isinstance(normal, Diagonalization) and normal.basis.is_standard:
        if has_field:
            symbol = np.pad(symbol + np.zeros(size, real), (0, sweeps.x.size - size))
        surrogate = Surrogate(Entries(table.layout, real), symbol, bound, is_exact=normal.is_exact)
        return DiagonalPDHG(sweeps, surrogate, mean)
    if has_field:
        coordinates = Leading(table.layout, coordinates)
    if isinstance(normal, SingularVectors):
        method = DouglasRachford if table.groups else DualNewton
        return method(sweeps, Surrogate(coordinates, symbol, bound, is_exact=True), mean)

    laplacian = coordinates.stored(sum(map(normal.basis.laplacian, table.stencils)))
    smoothest = laplacian <= _LOWEST * laplacian[laplacian > 0].min()
    is_blind = np.median(symbol[smoothest]) < _BLIND * mean
    if not normal.is_exact:
        shares = _ROUGH_SHARE * laplacian / laplacian.mean() + (
            0.0 if is_blind else _CONSTANT_SHARE
        )
        symbol = _MARGIN * symbol + mean * shares
    surrogate = Surrogate(coordinates, symbol, bound, is_exact=normal.is_exact)
    # ADMM would give no exact zeros, except on a bound.
    if is_blind and not has_field and not (table.own.has_weight and np.any(table.own.lower < 0)):
        return ADMM(sweeps, surrogate, mean, laplacian)
    return DouglasRachford(sweeps, surrogate, mean)


def _coordinates(
    normal: Diagonalization | SingularVectors, table: DifferenceTable, real: type[np.floating]
) -> Entries:
    if isinstance(normal, SingularVectors):
        return Projected(table.image, real, normal)
    if normal.basis.is_standard:
        return Entries(table.image, real)
    if normal.basis.kind == "FFT" and not table.image.is_complex:
        return HalfSpectrum(table.image, real, normal.basis)
    return Transformed(table.image, real, normal.basis)


def precision_for(table: DifferenceTable, data: NDArray, tol: float) -> type[np.floating]:
    """Return the type that the kernels work in, for data in units where K has norm 1."""
    if tol < _SINGLE_TOL or not table.groups:
        return np.float64
    scales = [norm(data) / math.sqrt(data.size)]
    scales += [float(np.max(each)) or 1.0 for each in (table.own.weight, table.own.curvature)]
    scales += [each.radius if each.radius < math.inf else each.softness for each in table.groups]
    is_moderate = all(1 / _SINGLE_RANGE < each < _SINGLE_RANGE for each in scales)
    return np.float32 if is_moderate else np.float64
