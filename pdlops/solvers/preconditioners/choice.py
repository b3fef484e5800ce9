"""Looking at the operators, and picking the model that fits them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from pdlops._arrays import (
    Array,
    as_shape,
    entries,
    inner,
    is_distributed,
    largest,
    like,
    random_signs,
    reshaped,
)
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Functional
from pdlops.operators.linear_map import LinearMap, identity_map
from pdlops.operators.stacked import Part, map_on_part, masked_map
from pdlops.solvers import dense
from pdlops.solvers.preconditioners import spectral
from pdlops.solvers.preconditioners.bases import Basis
from pdlops.solvers.preconditioners.by_parts import ByParts
from pdlops.solvers.preconditioners.diagonal import Diagonal, equilibrate, squared_norm
from pdlops.solvers.preconditioners.exact import Exact
from pdlops.solvers.preconditioners.low_rank import LowRank, leading_part
from pdlops.solvers.preconditioners.metric import Gram, Metric
from pdlops.solvers.preconditioners.probes import Probes
from pdlops.solvers.preconditioners.spectral import Fit, Spectral
from pdlops.solvers.problem import PerTerm, Problem, remembered

# A basis fits if less than this share of K* K lies off its diagonal.
_GOOD_FIT, _CLOSE_FIT = 0.5, 0.1
# An operator has low rank if few singular values are large, among many times more unknowns.
_LOW_RANK, _RANK_MARGIN = 12, 10
# With this share of large singular values, a model would cost more than it saves.
_WELL_CONDITIONED = 0.6


def metric_for(problem: Problem, kind: str = "auto") -> Metric:
    """Return the "plain" metric, the "exact" one, or for "auto" the one that fits best.

    The one for "regularizers" models those, and spends next to nothing on the fidelity.
    """
    if kind == "auto" and dense.is_affordable(problem):
        kind = "exact" if _needs_exact(problem) else "plain"
    if kind == "exact":
        return _exact(problem)
    return _modelled(problem, kind, problem.data.functional.separable)


@remembered
def _exact(problem: Problem) -> Metric:
    return Exact(problem)


def _needs_exact(problem: Problem) -> bool:
    """Tell whether a small problem is more than a well-conditioned matrix under one prox."""
    ball = ask.ellipsoid_form(problem.data.functional)
    if problem.parts or problem.penalties or (ball is not None and not ball.is_round):
        return True
    return dense.flatness(problem) < _WELL_CONDITIONED


def regularizer_inverse(problem: Problem) -> Callable[[Array], Array]:
    """Return a model's inverse of quadratic regularizers' Hessian, without the fidelity's."""
    if not problem.penalties:
        curvature: Array = ask.curvature_of(ask.uncentered(problem.primal)[0])
        return lambda slope: slope / curvature
    weights = problem.terms.each(lambda term: term.functional.lipschitz or 0.0)
    return metric_for(problem, "regularizers").inverse(replace(weights, data=0.0)).apply


@remembered
def _modelled(problem: Problem, kind: str, takes_row_steps: bool) -> Metric:
    if not problem.parts:
        whole = _Survey(problem.terms.each(lambda term: term.map), problem.primal)
        if kind == "regularizers":
            return whole.around(whole.probes(problem.data.map).gain ** 2, is_bound=False)
        return whole.plain() if kind == "plain" else whole.best(takes_row_steps)
    metrics, surveys = [], []
    for part, functional in ask.parts_of(problem.primal):
        surveys.append(survey := _Survey(_on_part(problem, part), functional))
        is_free = kind == "auto" and ask.is_zero(functional)
        metrics.append(survey.best(False) if is_free else survey.plain())
    readers = [survey.maps.each(lambda linear: int(linear is not None)) for survey in surveys]
    counts = replace(problem.terms.each(lambda _, *reads: sum(reads), *readers), primal=1)
    return ByParts(problem.parts, metrics, counts, problem.domain)


def _on_part(problem: Problem, part: Part) -> PerTerm[LinearMap | None]:
    """Return each term's map on one unknown alone, or None if it does not read that unknown."""
    data, *penalties = (map_on_part(term.map, part) for term in problem.terms.mapped)
    if data is not None and problem.valid is not None:
        data = masked_map(data, reshaped(problem.valid, data.range.shape))
    return problem.terms.filled([data, *penalties, identity_map(part.of(problem.domain))])


class _Survey:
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

    def plain(self) -> Diagonal:
        return Diagonal(self.maps.each(squared_norm), is_bound=True)

    def best(self, takes_row_steps: bool) -> Metric:
        if self.data is None:
            return self.around(0.0, is_bound=True)
        probes, smaller = (
            self.probes(self.data),
            min(entries(self.domain), entries(self.data.range)),
        )
        uneven = probes.uneven_columns or (probes.uneven_rows and takes_row_steps)
        if not (self.others or uneven) and probes.rank >= _WELL_CONDITIONED * smaller:
            return self.plain()
        found = self._best_fit(self.data)
        if found is not None and found.is_exact:
            return self._from_fit(found)
        few = probes.rank <= min(_LOW_RANK, entries(self.domain) / _RANK_MARGIN)
        if few and probes.gain and (low := leading_part(self.data, 1e-9))[0]:
            return LowRank(self.around(low[1], is_bound=False), low[0])
        if found is not None and found.basis.kind != "identity":
            return self._from_fit(found)
        if uneven:
            return self._equilibrated(probes.uneven_rows and takes_row_steps, probes.uneven_columns)
        return self.around(squared_norm(self.data), is_bound=True)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of the unknown as an image: its own, or the one that a regularizer reads it in."""
        if self.stencils:
            return self.stencils[0].dims
        operators = [each.operator for each in self.others]
        shapes = [as_shape(each.dims) for each in operators if hasattr(each, "dims")]
        return max([self.domain.shape, *shapes], key=len)

    def _best_fit(self, linear: LinearMap) -> Fit | None:
        """Return the basis in which a K* K is nearest to diagonal, if it is near in any."""
        if is_distributed(self.domain):
            return None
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
            if found.is_exact or (found.misfit < 0.8 * best.misfit and not keeps_dct):
                best = found
        return best if best.misfit < _GOOD_FIT and best.symbol.any() else None

    def _from_fit(self, found: Fit) -> Metric:
        symbol, basis = found.symbol, found.basis
        assert self.data is not None
        seen = symbol[symbol > 1e3 * self.data.rounding * symbol.max()]
        if basis.kind == "identity" and basis.axis is None:
            if seen.max() < 10 * seen.min():  # a mask, or nearly the identity
                metric = self.around(float(seen.max()), is_bound=True)
            else:
                diagonal = like(symbol.reshape(self.domain.shape), self.domain, real=True)
                metric = self._diagonal(diagonal, is_bound=True)
            shares = (symbol / seen.max()).astype(np.float32)
            metric.gram = Gram(None, shares, math.sqrt(seen.max()), is_exact=True)
            return metric
        self.probes(self.data).release()
        symbols, are_bounds = self._symbols(symbol, basis)
        if not found.is_exact:
            # The other terms' weights are not known yet; these are typical.
            shapes = [each / largest(each) for each in symbols.penalties if largest(each)]
            floor = 1e-2 * symbol.max() * sum(shapes)
            symbols = replace(symbols, data=spectral.refined(found, self.data, floor))
        metric = Spectral(basis, symbols, self.domain, is_bound=found.is_exact and are_bounds)
        metric.gram = Gram(basis, metric.shapes.data, metric.gains.data, found.is_exact)
        return metric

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
            if found.misfit < _GOOD_FIT and found.symbol.any():
                return found.symbol, found.is_exact
        return squared_norm(linear), True

    def around(self, data: float, *, is_bound: bool) -> Diagonal | Spectral:
        """Return the metric that suits the other terms, with a number for the fidelity's model."""
        if is_distributed(self.domain):
            return Diagonal(self._norms(data), is_bound=is_bound)
        basis = Basis("DCT", self.shape)
        symbols, are_bounds = self._symbols(data, basis)
        if any(np.max(each) > 10 * np.min(each) for each in symbols):
            return Spectral(basis, symbols, self.domain, is_bound=is_bound and are_bounds)
        return Diagonal(symbols.each(largest), is_bound=is_bound and are_bounds)

    def _diagonal(self, data: Array, *, is_bound: bool) -> Diagonal:
        data = data + 1e-12 * largest(data)
        metric = Diagonal(self._norms(data), "a diagonal preconditioner", is_bound=is_bound)
        metric.is_diagonal = self.primal.separable
        return metric

    def _equilibrated(self, rows: bool, columns: bool) -> Diagonal:
        assert self.data is not None
        steps, diagonal = equilibrate(self.data, rows=rows, columns=columns)
        z, size = random_signs(self.domain, 16), 1.0
        for _ in range(4):  # a rough norm, which the iteration raises where it must
            z = z / math.sqrt(inner(z, diagonal * z))
            image = self.data.forward(z)
            size = inner(image, steps * image)
            z = self.data.adjoint(steps * image / size) / diagonal
        metric = self._diagonal(1.2 * size * diagonal, is_bound=False)
        metric.row_steps, metric.is_diagonal = steps, metric.is_diagonal or not columns
        return metric
