"""Putting together the solver for one problem's model."""

import math

import numpy as np

from pdlops._arrays import norm
from pdlops.solvers.methods.surrogate.coordinates import Entries, Leading, coordinates_of
from pdlops.solvers.methods.surrogate.newton import DualNewton
from pdlops.solvers.methods.surrogate.quadratic import Surrogate
from pdlops.solvers.methods.surrogate.reading import Reading
from pdlops.solvers.methods.surrogate.splittings import Alternating, Direct, Reflecting, Splitting
from pdlops.solvers.methods.surrogate.subspace import Subspace
from pdlops.solvers.methods.surrogate.sweeps import Sweeps
from pdlops.solvers.normal_operator.metric import Gram

# The kernels work in single precision, unless tol is smaller than their duals can resolve, or the
# units are so far from 1 that squares would leave its range.
_SINGLE_TOL, _SINGLE_RANGE = 5e-7, 1e6
# A model that is not exact must lie above K* K. What it misses, such as the edges of an image, does
# not fade where the symbol does. So shares of the symbol's mean are added: one that grows with the
# frequency as the differences do, and one for all frequencies if the operator passes the lowest.
_MARGIN, _ROUGH_FLOOR, _FLAT_FLOOR = 1.1, 0.3, 0.2
# An operator counts as blind to smooth changes if its symbol there is below this share of its mean.
_BLIND, _LOWEST = 0.1, 4


def splitting_for(reading: Reading, tol: float) -> Splitting:
    """Return the solver, in units in which the weighted operator has norm 1."""
    problem, squares, regularizer, model = reading
    bound = None if squares.radius is None else (squares.radius / model.gain) ** 2
    real = _precision(reading, tol)
    coordinates = coordinates_of(model, regularizer.image, real)
    sweeps, symbol = Sweeps(regularizer, real), coordinates.stored(model.symbol)
    size = sweeps.points * regularizer.image.channels
    has_field = size < sweeps.x.size
    if isinstance(model, Gram) and model.basis is None:
        share = float(np.mean(symbol))
        if has_field:
            symbol = np.pad(symbol + np.zeros(size, real), (0, sweeps.x.size - size))
        quadratic = Surrogate(Entries(regularizer.layout, real), symbol, bound, is_exact=True)
        return Direct(sweeps, quadratic, share)
    if has_field:
        coordinates = Leading(regularizer.layout, coordinates)
    if isinstance(model, Subspace):
        method = Reflecting if regularizer.groups else DualNewton
        quadratic = Surrogate(coordinates, symbol, bound, is_exact=True)
        return method(sweeps, quadratic, float(symbol.sum()) / size)

    assert model.basis is not None
    share = float(np.mean(symbol))
    stencils = [block.map.stencil for block in problem.split if block.map.stencil is not None]
    laplacian = coordinates.stored(sum(map(model.basis.laplacian, stencils)))
    smoothest = laplacian <= _LOWEST * laplacian[laplacian > 0].min()
    is_blind = np.median(symbol[smoothest]) < _BLIND * share
    if not model.is_exact:
        floor = _ROUGH_FLOOR * laplacian / laplacian.mean()
        if not is_blind:
            floor += _FLAT_FLOOR
        symbol = _MARGIN * symbol + share * floor
    quadratic = Surrogate(coordinates, symbol, bound, is_exact=model.is_exact)
    own = regularizer.own
    # It would give no exact zeros, except on a bound.
    if is_blind and not has_field and not (own.has_weight and np.any(own.lower < 0)):
        return Alternating(sweeps, quadratic, share, laplacian)
    return Reflecting(sweeps, quadratic, share)


def _precision(reading: Reading, tol: float) -> type[np.floating]:
    problem, squares, regularizer, model = reading
    if tol < _SINGLE_TOL or not regularizer.groups:
        return np.float64
    typical_x = norm(squares.weights * problem.y) / model.gain / math.sqrt(problem.y.size)
    own = regularizer.own
    scales = [typical_x, float(np.max(own.weight)) or 1.0, float(np.max(own.curvature)) or 1.0]
    for group in regularizer.groups:
        scales.append(group.radius if group.radius < math.inf else group.softness)
    if all(1 / _SINGLE_RANGE < each < _SINGLE_RANGE for each in scales):
        return np.float32
    return np.float64
