"""Probing the operators of one unknown, and building the model that fits them."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TypeGuard

import numpy as np

from pdlops._arrays import (
    Array,
    as_shape,
    entries,
    is_distributed,
    largest,
    like,
    norm,
    random_signs,
)
from pdlops.functionals.interface import Functional
from pdlops.operators.linear_map import LinearMap
from pdlops.solvers.normal_operator import spectral
from pdlops.solvers.normal_operator.bases import Basis, distributed_dct
from pdlops.solvers.normal_operator.diagonal import Diagonal, squared_norm
from pdlops.solvers.normal_operator.low_rank import LowRank, leading_part
from pdlops.solvers.normal_operator.metric import Gram, Metric
from pdlops.solvers.normal_operator.probes import Probes
from pdlops.solvers.normal_operator.scaling import BetweenGains, equilibrations, scaled_map
from pdlops.solvers.normal_operator.spectral import BasisFit, Spectral
from pdlops.solvers.problem import PerTerm

# The share of K* K that lies off its diagonal in a basis: for a fit so close that no other basis
# need be sought, for one that is used first, and for one that shows any structure at all.
_CLOSE_FIT, _GOOD_FIT, _SOME_FIT = 0.1, 0.5, 0.95
# Gains on the columns spoil the regularizers' models, which only a fit as good as this repays.
_CLEAR_FIT = 0.2
# A dearer basis must lower that share by this factor.
_BETTER_FIT = 0.8
# An operator has low rank if few singular values are large, among many times more unknowns.
_LOW_RANK, _RANK_MARGIN = 12, 10
# Its model then reaches down to this share of the largest squared singular value.
_DEPTH = 1e-9
WELL_CONDITIONED = 0.6
"""With this share of large singular values, a model would cost more than it saves."""
# Eigenvalues within this factor of each other are as good as one number.
_FLAT = 10
# Before the weights are known, a regularizer is taken to weigh this much beside the fidelity.
_USUAL_WEIGHT = 1e-2
# A rough norm takes so many power steps and this margin. The iteration raises it where it must.
_POWER_STEPS, _MARGIN = 4, 1.2


class Survey:
    """The terms' operators on one unknown."""

    def __init__(self, maps: PerTerm[LinearMap | None], primal: Functional) -> None:
        self.maps, self.primal, self.data = maps, primal, maps.data
        self.others = [each for each in maps.penalties if each is not None]
        self.stencils = [each.stencil for each in self.others if each.stencil is not None]
        assert maps.primal is not None
        self.domain = maps.primal.domain
        self._probes: dict[LinearMap, Probes] = {}

    def probes(self, linear: LinearMap) -> Probes:
        if linear not in self._probes:
            self._probes[linear] = Probes(linear)
        return self._probes[linear]

    def metric(self, kind: str, takes_row_steps: bool) -> Metric | None:
        """Return the metric of a kind, as `metric_for` lists them; None if there is no such."""
        if kind == "plain":
            return self.plain()
        if kind == "auto" or self.data is None:
            return self.best(takes_row_steps)
        if kind == "regularizers":
            return self._around(self.probes(self.data).gain ** 2, is_bound=False)
        if kind == "scaled":
            return self._scaled(self.data, takes_row_steps)
        found = self._best_fit(self.data, _SOME_FIT)
        return self._from_fit(found) if _has_structure(found) else self._by_norm(self.data)

    def plain(self) -> Metric:
        metric = Diagonal(self.maps.each(squared_norm), is_bound=True)
        metric.exact = self._exact_terms(data=False, basis=None)
        return metric

    def best(self, takes_row_steps: bool) -> Metric:
        if (data := self.data) is None:
            return self._around(0.0, is_bound=True, is_exact=True)
        probes, smaller = self.probes(data), min(entries(self.domain), entries(data.range))
        uneven = probes.uneven_columns or (probes.uneven_rows and takes_row_steps)
        if not (self.others or uneven) and probes.rank >= WELL_CONDITIONED * smaller:
            return self.plain()
        found = self._best_fit(data, _SOME_FIT)
        if found is not None and found.is_exact:
            return self._from_fit(found)
        few = probes.rank <= min(_LOW_RANK, entries(self.domain) / _RANK_MARGIN)
        if few and probes.gain:
            vectors, rest = leading_part(data, _DEPTH)
            if vectors:
                return LowRank(self._around(rest, is_bound=False), vectors)
        if _has_structure(found) and found.misfit < _GOOD_FIT:
            return self._from_fit(found)
        # Gains may be what spoils the fit.
        scaled = self._scaled(data, takes_row_steps) if uneven or _has_structure(found) else None
        if scaled is not None and (uneven or scaled.misfit < _GOOD_FIT):
            return scaled
        return self._by_norm(data)

    def _by_norm(self, data: LinearMap) -> Metric:
        return self._around(squared_norm(data), is_bound=True)

    def _scaled(self, data: LinearMap, takes_row_steps: bool) -> Metric | None:
        """Model the operator without the gains of its rows and columns; None if it has none."""
        metric = None
        for rows, columns in equilibrations(data, rows=takes_row_steps):
            metric = self._without_gains(data, rows, columns)
            if metric.misfit < _CLEAR_FIT:
                break
        return metric

    def _without_gains(
        self, data: LinearMap, rows: float | Array, columns: float | Array
    ) -> Metric:
        evened = scaled_map(data, rows, columns)
        metric = Survey(replace(self.maps, data=evened), self.primal).between(columns)
        if not isinstance(rows, float):
            metric.row_steps = 1 / rows**2
            metric.name = f"{metric.name or 'a diagonal preconditioner'} and scaled rows"
        # What was fitted is not the operator itself.
        metric.gram, metric.is_bound = None, False
        metric.exact = metric.exact and replace(metric.exact, data=False)
        return metric

    def between(self, columns: float | Array) -> Metric:
        """Return the metric for an operator that has been divided by these gains of its columns."""
        assert self.data is not None
        found = self._best_fit(self.data, _GOOD_FIT if isinstance(columns, float) else _CLEAR_FIT)
        if _has_structure(found):
            metric = self._from_fit(found)
            return metric if isinstance(columns, float) else BetweenGains(metric, columns)
        if isinstance(columns, float):
            return self._around(_rough_square(self.data), is_bound=False)
        return self._diagonal(_rough_square(self.data) * columns**2, is_bound=False)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of the unknown as an image: its own, or the one that a regularizer reads it in."""
        if self.stencils:
            return self.stencils[0].dims
        operators = [each.operator for each in self.others]
        shapes = [as_shape(each.dims) for each in operators if hasattr(each, "dims")]
        return max([self.domain.shape, *shapes], key=len)

    @cached_property
    def _dct(self) -> Basis | None:
        if not is_distributed(self.domain):
            return Basis("DCT", self.shape)
        # Its messages are dear, and pay where there are differences.
        return distributed_dct(self.domain, self.shape) if self.stencils else None

    def _best_fit(self, linear: LinearMap, limit: float) -> BasisFit | None:
        """Return the basis in which K* K is nearest to diagonal, if its misfit is under a limit."""
        if is_distributed(self.domain):
            if self._dct is None:
                return None
            best = spectral.fit(self._dct, self.probes(linear), linear.rounding)
            return best if best.misfit < limit and largest(best.symbol) else None
        differentiated = {axis for stencil in self.stencils for axis in stencil.axes}
        probes = self.probes(linear)
        best = spectral.fit(Basis("identity", self.shape), probes, linear.rounding)
        for basis in spectral.candidates(self.shape, probes, differentiated, linear.operator):
            if best.is_exact:
                break
            found = spectral.fit(basis, probes, linear.rounding)
            # Where both fit, the DCT's mirrored edges suit a real image better, at half the cost.
            keeps_dct = (
                basis.kind == "FFT" and best.basis.kind == "DCT" and best.misfit < _CLOSE_FIT
            )
            if found.is_exact or (found.misfit < _BETTER_FIT * best.misfit and not keeps_dct):
                best = found
        return best if best.misfit < limit and best.symbol.any() else None

    def _from_fit(self, found: BasisFit) -> Metric:
        symbol, basis = found.symbol, found.basis
        assert self.data is not None
        seen = symbol[symbol > 1e3 * self.data.rounding * symbol.max()]
        if basis.kind == "identity" and basis.axis is None:
            if seen.max() < _FLAT * seen.min():  # a mask, or nearly the identity
                is_whole = seen.size == symbol.size
                metric = self._around(float(seen.max()), is_bound=True, is_exact=is_whole)
            else:
                diagonal = like(symbol.reshape(self.domain.shape), self.domain, real=True)
                metric = self._diagonal(diagonal, is_bound=True)
            shares = (symbol / seen.max()).astype(np.float32)
            metric.gram = Gram(None, shares, math.sqrt(seen.max()))
            metric.misfit = 0.0
            return metric
        self.probes(self.data).release()
        symbols, are_bounds = self._symbols(symbol, basis)
        if not found.is_exact:
            # The other terms' weights are not known yet; these are typical.
            shapes = [each / largest(each) for each in symbols.penalties if largest(each)]
            floor = _USUAL_WEIGHT * largest(symbol) * sum(shapes)
            symbols = replace(
                symbols, data=self._with_mean(spectral.refined(found, self.data, floor), basis)
            )
        metric = Spectral(basis, symbols, self.domain, is_bound=found.is_exact and are_bounds)
        metric.gram = Gram(basis, metric.shapes.data, metric.gains.data, found.misfit)
        metric.exact, metric.misfit = self._exact_terms(found.is_exact, basis), found.misfit
        return metric

    def _with_mean(self, symbol: Array, basis: Basis) -> Array:
        """Lower a model of the fidelity at the constant image, if the operator barely sees that.

        Differences do not see it at all, and probes miss a single faint direction.
        """
        if self.data is None or not self.stencils or basis.axis is not None:
            return symbol
        if is_distributed(self.domain):
            return symbol
        seen = norm(self.data.forward(self.domain + 1)) ** 2 / entries(self.domain)
        modelled = np.ravel(symbol)[0]
        if not (1e3 * self.data.rounding) ** 2 * np.max(symbol) < seen < modelled / _FLAT**2:
            return symbol
        lowered = symbol + np.zeros(basis.shape)
        lowered.flat[0] = 2 * seen
        return lowered

    def _exact_terms(self, data: bool, basis: Basis | None) -> PerTerm[bool]:
        def is_exact(linear: LinearMap | None) -> bool:
            if linear is None or linear.is_identity:
                return True
            if linear.stencil is None or basis is None:
                return False
            return linear.stencil.dims == basis.shape and set(linear.stencil.axes) <= set(
                basis.axes
            )

        return replace(self.maps.each(is_exact), data=data)

    def _symbols(self, data: Array, basis: Basis) -> tuple[PerTerm[Array], bool]:
        """Return the fidelity's model with the others' in a basis, and whether those are bounds."""
        _, *others = self.maps
        symbols, are_bounds = zip(*(self._symbol(each, basis) for each in others), strict=True)
        return self.maps.filled([data, *symbols]), all(are_bounds)

    def _norms(self, data: Array) -> PerTerm[Array]:
        """Return the fidelity's model with a number for each of the others."""
        return replace(replace(self.maps, data=None).each(squared_norm), data=data)

    def _symbol(self, linear: LinearMap | None, basis: Basis) -> tuple[Array, bool]:
        """Return the model of another term in a basis, and whether it is a bound."""
        if linear is None:
            return 0.0, True
        if linear.stencil is not None and linear.stencil.dims == basis.shape:
            return basis.laplacian(linear.stencil), True
        if not linear.is_identity:
            found = spectral.fit(basis, self.probes(linear), linear.rounding)
            if found.misfit < _GOOD_FIT and largest(found.symbol):
                return found.symbol, found.is_exact
        return squared_norm(linear), True

    def _around(
        self, data: float, *, is_bound: bool, is_exact: bool = False
    ) -> Diagonal | Spectral:
        """Return the metric that suits the other terms, with a number for the fidelity's model."""
        if (basis := self._dct) is None:
            return Diagonal(self._norms(data), is_bound=is_bound)
        symbols, are_bounds = self._symbols(data, basis)
        metric: Diagonal | Spectral
        if any(largest(each) > -_FLAT * largest(-each) for each in symbols):
            model = data if is_exact else self._with_mean(data, basis)
            is_bound = is_bound and are_bounds and model is data
            metric = Spectral(basis, replace(symbols, data=model), self.domain, is_bound=is_bound)
        else:
            metric = Diagonal(symbols.each(largest), is_bound=is_bound and are_bounds)
        metric.exact = self._exact_terms(is_exact, basis if metric.is_spectral else None)
        return metric

    def _diagonal(self, data: Array, *, is_bound: bool) -> Diagonal:
        data = data + 1e-12 * largest(data)  # so that an unknown that nothing sees has a step
        metric = Diagonal(self._norms(data), "a diagonal preconditioner", is_bound=is_bound)
        metric.is_diagonal = self.primal.separable
        metric.exact = self._exact_terms(is_bound, None)
        return metric


def _has_structure(found: BasisFit | None) -> TypeGuard[BasisFit]:
    """Tell whether there is a fit, and by more than a diagonal."""
    return found is not None and found.basis.kind != "identity"


def _rough_square(linear: LinearMap) -> float:
    """Return about the squared norm of an operator."""
    z, size = random_signs(linear.domain, 16), 1.0
    for _ in range(_POWER_STEPS):
        image = linear.forward(z / norm(z))
        size = norm(image)
        z = linear.adjoint(image / size)
    return _MARGIN * size**2
