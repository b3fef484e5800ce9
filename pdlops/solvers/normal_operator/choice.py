"""The metric of each kind for a problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdlops._arrays import Array, reshaped
from pdlops._arrays.real import real_size
from pdlops.functionals import interface as ask
from pdlops.operators.linear_map import LinearMap, identity_map
from pdlops.operators.stacked import Part, map_on_part, masked_map
from pdlops.solvers import dense
from pdlops.solvers.normal_operator.by_parts import ByParts
from pdlops.solvers.normal_operator.exact import Exact
from pdlops.solvers.normal_operator.mesh import has_mesh, metric_on_mesh
from pdlops.solvers.normal_operator.metric import Metric
from pdlops.solvers.normal_operator.survey import WELL_CONDITIONED, Survey
from pdlops.solvers.problem import PerTerm, Problem, remembered

# A free unknown of up to so many values gets the exact model, at one product for each.
_FEW_VALUES = 64


def metric_for(problem: Problem, kind: str = "auto") -> Metric:
    """Return a model of the problem's operators.

    ============ ====================================================================
    auto         the one that looks best
    scaled       the best one for the operator without the gains of its rows and columns
    spectral     the best one in a basis, however poor its fit, and without gains
    plain        a number for each operator
    exact        the matrices
    regularizers the best one for those, and next to nothing spent on the fidelity
    ============ ====================================================================

    Without gains, "scaled" gives the one that looks best.
    """
    if kind == "auto" and dense.is_affordable(problem):
        kind = "exact" if _needs_exact(problem) else "plain"
    if kind == "exact":
        return _exact(problem)
    return _modelled(problem, kind, problem.data.functional.separable) or metric_for(problem)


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
    return dense.flatness(problem) < WELL_CONDITIONED


def regularizer_inverse(problem: Problem) -> Callable[[Array], Array]:
    """Return a model's inverse of quadratic regularizers' Hessian, without the fidelity's."""
    if not problem.penalties:
        curvature: Array = ask.curvature_of(ask.uncentered(problem.primal)[0])
        return lambda slope: slope / curvature
    weights = problem.terms.each(lambda term: term.functional.lipschitz or 0.0)
    return metric_for(problem, "regularizers").inverse(replace(weights, data=0.0)).apply


@remembered
def _modelled(problem: Problem, kind: str, takes_row_steps: bool) -> Metric | None:
    if not problem.parts:
        whole = Survey(problem.terms.each(lambda term: term.map), problem.primal)
        if kind not in ("plain", "regularizers") and has_mesh(problem):
            return metric_on_mesh(problem, whole, kind, takes_row_steps)
        return whole.metric(kind, takes_row_steps)
    if kind in ("scaled", "spectral"):  # the rows are shared, so no part can scale them
        return None
    metrics, surveys = [], []
    for part, functional in ask.parts_of(problem.primal):
        surveys.append(survey := Survey(_on_part(problem, part), functional))
        # A part's own prox needs a diagonal metric.
        if kind != "auto" or not ask.is_zero(functional):
            metrics.append(survey.plain())
        elif real_size(survey.domain) <= _FEW_VALUES:
            metrics.append(_exact_on_part(survey.maps, survey.domain, problem.rounding))
        else:
            metrics.append(survey.best(takes_row_steps=False))
    readers = [survey.maps.each(lambda linear: int(linear is not None)) for survey in surveys]
    counts = replace(problem.terms.each(lambda _, *reads: sum(reads), *readers), primal=1)
    has_prox = [not ask.is_zero(survey.primal) for survey in surveys]
    is_held = [own or bool(survey.others) for own, survey in zip(has_prox, surveys, strict=True)]
    return ByParts(problem.parts, metrics, counts, problem.domain, has_prox, is_held)


def _exact_on_part(maps: PerTerm[LinearMap | None], domain: Array, rounding: float) -> Metric:
    nothing = np.zeros((1, real_size(domain)))
    matrices = replace(maps, primal=None).each(
        lambda linear: nothing if linear is None else dense.matrix_of(linear)
    )
    return Exact(matrices, dense.null_space(matrices), domain, rounding)


def _on_part(problem: Problem, part: Part) -> PerTerm[LinearMap | None]:
    """Return each term's map on one unknown alone, or None if it does not read that unknown."""
    data, *penalties = (map_on_part(term.map, part) for term in problem.terms.mapped)
    if data is not None and problem.valid is not None:
        data = masked_map(data, reshaped(problem.valid, data.range.shape))
    return problem.terms.filled([data, *penalties, identity_map(part.of(problem.domain))])
