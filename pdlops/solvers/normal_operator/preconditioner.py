"""Choosing the metric for a problem, from the approximations of its terms' normal operators."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdlops._arrays import Array, entries, is_distributed, largest, like, norm
from pdlops._arrays.real import real_size
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Functional
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.norm import norm_bound
from pdlops.operators.structure import mesh_of
from pdlops.solvers import dense
from pdlops.solvers.normal_operator import (
    GOOD_FIT,
    NormalOperator,
    normal_on_part,
    normal_operator,
    unweighted_normal,
)
from pdlops.solvers.normal_operator.bases import Basis
from pdlops.solvers.normal_operator.low_rank import LowRank
from pdlops.solvers.normal_operator.metrics import (
    ByParts,
    Diagonal,
    Exact,
    Metric,
    Spectral,
    Woodbury,
)
from pdlops.solvers.normal_operator.probes import (
    Probes,
    equilibrated,
    rough_squared_norm,
    row_lengths,
    scaled_map,
)
from pdlops.solvers.normal_operator.symbols import Diagonalization, in_basis, normalized
from pdlops.solvers.problem import PerTerm, Problem, remembered

# With this share of large singular values, a preconditioner would cost more than it saves.
_WELL_CONDITIONED = 0.6
# Eigenvalues within this factor of each other are as good as one number.
_FLAT = 10
# A basis that explains anything at all may fit once the operator's gains are taken out.
_SOME_FIT = 0.95
# A free unknown of up to so many values gets the exact metric, at one product for each.
_FEW_VALUES = 64
# Keeps a cell of a mesh that no difference reaches from taking an endless step.
_LEAST_SHARE = 1e-6


def metric_for(problem: Problem, kind: str = "auto") -> Metric:
    """Return a preconditioner for the problem's operators.

    ============ =========================================================================
    auto         the one that looks best
    unscaled     the same, without the products that it takes to scale the rows
    plain        a number for each operator
    exact        the matrices
    regularizers the best one for those, with a number for the forward operator
    ============ =========================================================================
    """
    if kind in ("auto", "unscaled") and dense.is_affordable(problem):
        kind = "exact" if _needs_exact(problem) else "plain"
    if kind == "exact":
        return _exact(problem)
    if problem.parts:
        return _by_parts(problem, kind)
    normal = normal_operator(problem)
    # Where the weights leave no structure, PDHG does better with them in its prox alone.
    is_weighted = not isinstance(normal.weights, float)
    if is_weighted and kind != "plain" and normal.approximation is None:
        normal = unweighted_normal(problem)
    return _on_one_unknown(problem, kind, normal, problem.data.functional.separable)


def regularizer_inverse(problem: Problem) -> Callable[[Array], Array]:
    """Return an approximate inverse of quadratic regularizers' Hessian, without the fidelity's."""
    if not problem.penalties:
        curvature: Array = ask.curvature_of(ask.uncentered(problem.primal)[0])
        return lambda slope: slope / curvature
    weights = problem.terms.each(lambda term: term.functional.lipschitz or 0.0)
    return metric_for(problem, "regularizers").inverse(replace(weights, data=0.0)).apply


@remembered
def _exact(problem: Problem) -> Metric:
    return Exact(
        dense.matrices(problem), dense.unseen_directions(problem), problem.domain, problem.rounding
    )


def _needs_exact(problem: Problem) -> bool:
    """Tell whether a small problem is more than a well-conditioned matrix under one prox."""
    ball = ask.ellipsoid_form(problem.data.functional)
    if problem.parts or problem.penalties or (ball is not None and not ball.is_round):
        return True
    return dense.flatness(problem) < _WELL_CONDITIONED


@remembered
def _on_one_unknown(
    problem: Problem, kind: str, normal: NormalOperator, takes_row_steps: bool
) -> Metric:
    builder = _Builder(problem.terms.each(lambda term: term.map), problem.primal, normal)
    if kind == "plain":
        return builder.plain()
    if kind == "regularizers":
        return builder.around(normal.probes.gain**2, is_bound=False)
    # Weights on the samples have set the rows' steps already.
    metric = builder.best(takes_row_steps and kind == "auto" and isinstance(normal.weights, float))
    if not isinstance(normal.weights, float):
        metric.row_steps = metric.row_steps * normal.weights**2
    return metric


@remembered
def _by_parts(problem: Problem, kind: str) -> Metric:
    metrics, readers, has_prox, is_held = [], [], [], []
    for index, (part, functional) in enumerate(ask.parts_of(problem.primal)):
        maps, domain = problem.maps_on(part), part.of(problem.domain)
        builder = _Builder(maps, functional, normal_on_part(problem, index))
        # A part's own prox needs a diagonal metric.
        if kind in ("plain", "regularizers") or not ask.is_zero(functional):
            metrics.append(builder.plain())
        elif real_size(domain) <= _FEW_VALUES:
            metrics.append(_exact_on_part(maps, domain, problem.rounding))
        elif maps.data is None:
            metrics.append(builder.around(0.0, is_bound=True, is_exact=True))
        else:  # the rows are shared, so no part can scale them
            metrics.append(builder.best(takes_row_steps=False))
        readers.append(maps.each(lambda linear: int(linear is not None)))
        has_prox.append(not ask.is_zero(functional))
        is_held.append(has_prox[-1] or any(maps.penalties))
    counts = replace(problem.terms.each(lambda _, *reads: sum(reads), *readers), primal=1)
    return ByParts(problem.parts, metrics, counts, problem.domain, has_prox, is_held)


def _exact_on_part(maps: PerTerm[LinearMap | None], domain: Array, rounding: float) -> Metric:
    nothing = np.zeros((1, real_size(domain)))
    matrices = replace(maps, primal=None).each(
        lambda linear: nothing if linear is None else dense.matrix_of(linear)
    )
    return Exact(matrices, dense.null_space(matrices), domain, rounding)


class _Builder:
    """Makes metrics for the terms' operators on one unknown. ``normal`` is the fidelity's."""

    def __init__(
        self, maps: PerTerm[LinearMap | None], primal: Functional, normal: NormalOperator
    ) -> None:
        self._maps, self._primal, self._normal = maps, primal, normal
        self._domain = normal.map.domain
        self._meshes = maps.each(lambda linear: linear and mesh_of(linear.operator)).penalties

    def plain(self) -> Metric:
        metric = Diagonal(self._maps.each(_squared_norm), is_bound=True)
        metric.exact = self._exact_terms(data=False, basis=None)
        return metric

    def best(self, takes_row_steps: bool) -> Metric:
        normal, K = self._normal, self._normal.map
        if normal.is_denoising and normal.diagonalization is not None:
            return self._diagonalized(normal.diagonalization)
        probes = normal.probes
        has_row_gains = takes_row_steps and (probes.uneven_rows or probes.has_hot_rows)
        is_uneven = has_row_gains or probes.uneven_columns
        is_easy = probes.rank >= _WELL_CONDITIONED * min(entries(K.domain), entries(K.range))
        if is_easy and not (is_uneven or any(self._maps.penalties)):
            return self.around(_squared_norm(K), is_bound=True)
        if isinstance(found := normal.approximation, LowRank):
            return Woodbury(self.around(found.rest, is_bound=False), found)
        if found is not None and found.is_exact:
            return self._diagonalized(found)

        # Gains on the rows may be what spoils the fit, and each row can have its own dual step.
        error = 1.0 if normal.diagonalization is None else normal.diagonalization.error
        may_gain = has_row_gains or (takes_row_steps and (is_uneven or error < _SOME_FIT))
        rows = row_lengths(K) if may_gain else 1.0
        if not isinstance(rows, float):
            fit = normal.of(scaled_map(K, 1 / rows, 1.0)).diagonalization
            if fit is not None and fit.error < (GOOD_FIT if has_row_gains else error / 2):
                return _with_rows(self._diagonalized(fit), rows)
        if found is not None and not has_row_gains:
            return self._diagonalized(found)
        if not is_uneven:
            return self.around(_squared_norm(K), is_bound=True)
        rows, columns = equilibrated(K, rows)
        size = rough_squared_norm(scaled_map(K, 1 / rows, 1 / columns))
        if isinstance(columns, float):
            return _with_rows(self.around(size, is_bound=False), rows)
        return _with_rows(self._diagonal(size * columns**2, is_bound=False), rows)

    def _diagonalized(self, data: Diagonalization) -> Metric:
        if not data.basis.is_standard:
            return self._in_basis(data, is_bound=data.is_exact, is_exact=data.is_exact)
        symbol = np.asarray(data.symbol)
        seen = symbol[symbol > 1e3 * self._normal.map.rounding]
        if _FLAT * seen.min() > 1:  # a mask, or nearly the identity
            return self.around(data.gain**2, is_bound=True, is_exact=seen.size == symbol.size)
        diagonal = like(symbol.reshape(self._domain.shape), self._domain, real=True)
        return self._diagonal(data.gain**2 * diagonal, is_bound=True)

    def around(self, data: float, *, is_bound: bool, is_exact: bool = False) -> Diagonal | Spectral:
        """Return the metric that suits the regularizers, with a number for the fidelity."""
        if any(self._meshes):  # no fast transform diagonalizes their differences
            return self._diagonal(data, is_bound=is_bound)
        if self._normal.dct is None:
            return Diagonal(self._bounds(data), is_bound=is_bound)
        return self._in_basis(
            normalized(self._normal.dct, data), is_bound=is_bound, is_exact=is_exact
        )

    def _in_basis(
        self, data: Diagonalization, *, is_bound: bool, is_exact: bool
    ) -> Diagonal | Spectral:
        """Return the metric in the fidelity's basis, or a number for each term if that will do."""
        _, *others = self._maps
        if not is_exact and (lowered := self._with_faint_mean(data)) is not None:
            data, is_bound = lowered, False
        terms = self._maps.filled([data, *(self._term(linear, data.basis) for linear in others)])
        is_bound = is_bound and all(term.is_exact for term in terms.penalties)
        metric: Diagonal | Spectral
        if not all(map(_is_flat, terms)):
            metric = Spectral(terms, self._domain, is_bound=is_bound)
        else:
            metric = Diagonal(terms.each(lambda term: term.gain**2), is_bound=is_bound)
        metric.exact = self._exact_terms(is_exact, data.basis if metric.is_spectral else None)
        return metric

    def _with_faint_mean(self, data: Diagonalization) -> Diagonalization | None:
        """Lower the symbol at the constant image, if the operator barely sees that.

        Differences do not see it at all, and random probes miss a single faint direction.
        """
        K = self._normal.map
        has_differences = any(each and each.stencil for each in self._maps.penalties)
        is_first_constant = data.basis.axis is None and not is_distributed(K.domain)
        if not (has_differences and data.gain and is_first_constant):
            return None
        seen = (norm(K.forward(K.domain + 1)) / data.gain) ** 2 / entries(K.domain)
        if not (1e3 * K.rounding) ** 2 < seen < np.ravel(data.symbol)[0] / _FLAT**2:
            return None
        symbol = data.symbol + np.zeros(data.basis.shape, np.float32)
        symbol.flat[0] = 2 * seen
        return data._replace(symbol=symbol)

    def _term(self, linear: LinearMap | None, basis: Basis) -> Diagonalization:
        """Return a regularizer's D in a basis. It counts as exact if it is a bound."""
        if linear is not None and linear.stencil is not None and linear.stencil.dims == basis.shape:
            return normalized(basis, basis.laplacian(linear.stencil))
        if linear is not None and not linear.is_identity:
            found = in_basis(basis, Probes(linear), linear.rounding)
            if found.error < GOOD_FIT and found.gain:
                return found
        return normalized(basis, _squared_norm(linear))

    def _diagonal(self, data: float | Array, *, is_bound: bool) -> Diagonal:
        data = data + 1e-12 * largest(data)  # so that an unknown that nothing sees has a step
        metric = Diagonal(self._bounds(data), "a diagonal preconditioner", is_bound=is_bound)
        metric.is_diagonal = self._primal.separable
        metric.exact = self._exact_terms(is_bound and not isinstance(data, float), None)
        return metric

    def _bounds(self, data: float | Array) -> PerTerm[float | Array]:
        return replace(replace(self._maps, data=None).each(_diagonal_bound), data=data)

    def _exact_terms(self, data: bool, basis: Basis | None) -> PerTerm[bool]:
        def is_exact(linear: LinearMap | None) -> bool:
            if linear is None or linear.is_identity:
                return True
            if linear.stencil is None or basis is None:
                return False
            dims, axes, _ = linear.stencil
            return dims == basis.shape and set(axes) <= set(basis.axes)

        return replace(self._maps.each(is_exact), data=data)


def _is_flat(term: Diagonalization) -> bool:
    least = -largest(-term.symbol)
    return not term.gain or _FLAT * least >= 1


def _with_rows(metric: Metric, lengths: float | Array) -> Metric:
    """Mark a metric as that of K with its rows divided by these."""
    if not isinstance(lengths, float):
        metric.row_steps, metric.is_bound = 1 / lengths**2, False
        metric.exact = metric.exact and replace(metric.exact, data=False)
        metric.name = f"{metric.name or 'a diagonal preconditioner'} and scaled rows"
    return metric


def _squared_norm(linear: LinearMap | None) -> float:
    """Return a bound on it; 1 stands in for a zero operator's, and 0 for no operator's."""
    return 0.0 if linear is None else (norm_bound(linear) or 1.0) ** 2


def _diagonal_bound(linear: LinearMap | None) -> float | Array:
    """Return a diagonal that is at least K* K: on a mesh each cell's own, or else a number."""
    mesh = None if linear is None else mesh_of(linear.operator)
    if linear is None or mesh is None:
        return _squared_norm(linear)
    diagonal = mesh.gram_bound().reshape(linear.domain.shape)
    return like(diagonal + _LEAST_SHARE * (diagonal.max() or 1.0), linear.domain, real=True)
