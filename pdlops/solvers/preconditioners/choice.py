"""Looking at the operators, and picking the model that fits them."""

import math
from collections.abc import Callable, Sequence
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
)
from pdlops.functionals.base import Functional, Shifted
from pdlops.functionals.elementwise import Elementwise, is_zero
from pdlops.functionals.separable import SeparableSum
from pdlops.operators.gradient import Gradient
from pdlops.operators.linear_map import LinearMap, identity_map
from pdlops.operators.stacked import Part, SumOverParts, masked_map
from pdlops.solvers import dense
from pdlops.solvers.preconditioners import spectral
from pdlops.solvers.preconditioners.bases import Basis
from pdlops.solvers.preconditioners.by_parts import ByParts
from pdlops.solvers.preconditioners.diagonal import Diagonal, equilibrate, squared_norms
from pdlops.solvers.preconditioners.exact import Exact
from pdlops.solvers.preconditioners.low_rank import LowRank, leading_part
from pdlops.solvers.preconditioners.metric import Metric
from pdlops.solvers.preconditioners.probes import Probes
from pdlops.solvers.preconditioners.spectral import Fit, Spectral
from pdlops.solvers.problem import Problem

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
    key = kind, problem.data.functional.separable
    if key not in problem.models:
        problem.models[key] = Exact(problem) if kind == "exact" else _modelled(problem, kind)
    return problem.models[key]


def _needs_exact(problem: Problem) -> bool:
    """Tell whether a small problem is more than a well-conditioned matrix under one prox."""
    fidelity = problem.data.functional
    weighted = not isinstance(getattr(fidelity, "weights", 1.0), float)
    if weighted or problem.parts or len(problem.blocks + problem.smooth) > 1:
        return True
    return dense.flatness(problem) < _WELL_CONDITIONED


def regularizer_inverse(problem: Problem) -> Callable[[Array], Array]:
    """Return a model's inverse of the regularizers' Hessian, without a look at the fidelity."""
    primal = problem.primal.base if isinstance(problem.primal, Shifted) else problem.primal
    terms = problem.blocks[1:] + problem.smooth
    if not terms:
        assert isinstance(primal, Elementwise)
        return Diagonal([primal._curvature], is_bound=True).inverse([1.0]).apply
    weights = [each.lipschitz or 0.0 for each in (*(term.functional for term in terms), primal)]
    return metric_for(problem, "regularizers").inverse([0.0, *weights]).apply


def _modelled(problem: Problem, kind: str) -> Metric:
    maps = [term.map for term in problem.blocks + problem.smooth]
    if not isinstance(problem.primal, SeparableSum):
        whole = _Survey([*maps, identity_map(problem.domain)], problem.primal)
        if kind == "regularizers":
            return whole.around(whole.probes(maps[0]).gain ** 2, is_bound=False)
        return whole.plain() if kind == "plain" else whole.best(problem.data.functional.separable)
    metrics, counts = [], np.zeros(len(maps) + 1, int)
    for part, functional in problem.primal.terms:
        own = [_restricted(linear, part, problem) for linear in maps]
        survey = _Survey([*own, identity_map(part.of(problem.domain))], functional)
        metrics.append(
            survey.best(False) if kind == "auto" and is_zero(functional) else survey.plain()
        )
        counts += [each is not None for each in survey.maps]
    return ByParts(problem.parts, metrics, [*counts[:-1].tolist(), 1], problem.domain)


def _restricted(linear: LinearMap, part: Part, problem: Problem) -> LinearMap | None:
    """Return a map on one unknown alone, or None if it does not read that unknown."""
    assert isinstance(linear.operator, SumOverParts)
    own = next((each for which, each in linear.operator.pieces if which is part), None)
    if own is None or linear is not problem.data.map or problem.valid is None:
        return own
    return masked_map(own, problem.valid.reshape(own.range.shape))


class _Survey:
    """The terms' operators on one unknown: the fidelity's first and the identity last."""

    def __init__(self, maps: Sequence[LinearMap | None], primal: Functional) -> None:
        self.maps, self.primal, self.data = maps, primal, maps[0]
        self.others = [each for each in maps[1:-1] if each is not None]
        assert maps[-1] is not None
        self.domain = maps[-1].domain
        self._probes: dict[LinearMap, Probes] = {}

    def probes(self, linear: LinearMap) -> Probes:
        if linear not in self._probes:
            self._probes[linear] = Probes(linear)
        return self._probes[linear]

    def plain(self) -> Diagonal:
        return Diagonal(squared_norms(self.maps), is_bound=True)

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
        return self.around(squared_norms([self.data])[0], is_bound=True)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of the unknown as an image: its own, or the one that a regularizer reads it in."""
        operators = [each.operator for each in self.others]
        shapes = [as_shape(each.dims) for each in operators if isinstance(each, Gradient)]
        if shapes:
            return shapes[0]
        shapes = [as_shape(each.dims) for each in operators if hasattr(each, "dims")]
        return max([self.domain.shape, *shapes], key=len)

    def _best_fit(self, linear: LinearMap) -> Fit | None:
        """Return the basis in which a K* K is nearest to diagonal, if it is near in any."""
        if is_distributed(self.domain):
            return None
        gradients = [each.operator for each in self.others if isinstance(each.operator, Gradient)]
        differentiated = {axis for gradient in gradients for axis in gradient.axes}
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
                return self.around(float(seen.max()), is_bound=True)
            return self._diagonal(
                like(symbol.reshape(self.domain.shape), self.domain, real=True), is_bound=True
            )
        self.probes(self.data).release()
        others = [self._symbol(each, basis) for each in self.maps[1:]]
        if not found.is_exact:
            # The other terms' weights are not known yet; these are typical.
            floor = sum(1e-2 * symbol.max() * s / largest(s) for s, _ in others[:-1] if largest(s))
            symbol = spectral.refined(found, self.data, floor)
        is_bound = found.is_exact and all(exact for _, exact in others)
        return Spectral(basis, [symbol, *(s for s, _ in others)], self.domain, is_bound=is_bound)

    def _symbol(self, linear: LinearMap | None, basis: Basis) -> tuple[Array, bool]:
        """Return the model of another term in a basis, and whether it is a bound."""
        if linear is None:
            return 0.0, True
        if isinstance(linear.operator, Gradient) and as_shape(linear.operator.dims) == basis.shape:
            return basis.laplacian(linear.operator), True
        if linear.operator is not None:
            found = spectral.fit(basis, self.probes(linear), linear.rounding)
            if found.misfit < _GOOD_FIT and found.symbol.any():
                return found.symbol, found.is_exact
        return squared_norms([linear])[0], True

    def around(self, data: float, *, is_bound: bool) -> Diagonal | Spectral:
        """Return the metric that suits the other terms, with a number for the fidelity's model."""
        if not is_distributed(self.domain):
            basis = Basis("DCT", self.shape)
            symbols, exact = zip(
                *(self._symbol(each, basis) for each in self.maps[1:]), strict=True
            )
            if any(np.max(each) > 10 * np.min(each) for each in symbols):
                return Spectral(
                    basis, [data, *symbols], self.domain, is_bound=is_bound and all(exact)
                )
            return Diagonal([data, *map(largest, symbols)], is_bound=is_bound and all(exact))
        return Diagonal([data, *squared_norms(self.maps[1:])], is_bound=is_bound)

    def _diagonal(self, data: Array, *, is_bound: bool) -> Diagonal:
        data = data + 1e-12 * largest(data)
        metric = Diagonal(
            [data, *squared_norms(self.maps[1:])], "a diagonal preconditioner", is_bound=is_bound
        )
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
