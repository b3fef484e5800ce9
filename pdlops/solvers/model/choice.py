"""Putting together the solver for one problem's model."""

import numpy as np

from pdlops.solvers.model.coordinates import Entries, Leading, coordinates_of
from pdlops.solvers.model.gram import Model
from pdlops.solvers.model.newton import DualNewton
from pdlops.solvers.model.quadratic import Quadratic
from pdlops.solvers.model.regularizer import Regularizer
from pdlops.solvers.model.splittings import Alternating, Direct, Reflecting, Splitting
from pdlops.solvers.model.subspace import Subspace
from pdlops.solvers.model.sweeps import Sweeps
from pdlops.solvers.preconditioners.metric import Gram
from pdlops.solvers.problem import Problem

# A model that is not exact must lie above K* K. What it misses, such as the edges of an image, does
# not fade where the symbol does. So shares of the symbol's mean are added: one that grows with the
# frequency as the differences do, and one for all frequencies if the operator passes the lowest.
_MARGIN, _ROUGH_FLOOR, _FLAT_FLOOR = 1.1, 0.3, 0.2
# An operator counts as blind to smooth changes if its symbol there is below this share of its mean.
_BLIND, _LOWEST = 0.1, 4


def splitting_for(
    problem: Problem,
    regularizer: Regularizer,
    model: Model,
    bound: float | None,
    real: type[np.floating],
) -> Splitting:
    """Return the solver, with the squared radius ``bound`` in the units of the model."""
    coordinates = coordinates_of(model, regularizer.image, real)
    sweeps, symbol = Sweeps(regularizer, real), coordinates.stored(model.symbol)
    size = sweeps.points * regularizer.image.channels
    has_field = size < sweeps.x.size
    if isinstance(model, Gram) and model.basis is None:
        share = float(np.mean(symbol))
        if has_field:
            symbol = np.pad(symbol + np.zeros(size, real), (0, sweeps.x.size - size))
        quadratic = Quadratic(Entries(regularizer.layout, real), symbol, bound, is_exact=True)
        return Direct(sweeps, quadratic, share)
    if has_field:
        coordinates = Leading(regularizer.layout, coordinates)
    if isinstance(model, Subspace):
        method = Reflecting if regularizer.groups else DualNewton
        quadratic = Quadratic(coordinates, symbol, bound, is_exact=True)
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
    quadratic = Quadratic(coordinates, symbol, bound, is_exact=model.is_exact)
    own = regularizer.own
    # It would give no exact zeros, except on a bound.
    if is_blind and not has_field and not (own.has_weight and np.any(own.lower < 0)):
        return Alternating(sweeps, quadratic, share, laplacian)
    return Reflecting(sweeps, quadratic, share)
