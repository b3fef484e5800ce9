"""Models for the differences on a mesh, which no fast transform diagonalizes.

A diagonal bounds the differences. That serves well once the operator no longer slows the steps, so
a survey with few stations gets its rows as they are.
"""

from dataclasses import replace

import numpy as np

from pdlops._arrays import Array, entries, flattened, is_complex, largest, like, norm, to_host
from pdlops.functionals import interface as ask
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.structure import mesh_of
from pdlops.solvers.normal_operator.diagonal import Diagonal, squared_norm
from pdlops.solvers.normal_operator.low_rank import LowRank
from pdlops.solvers.normal_operator.metric import Metric
from pdlops.solvers.normal_operator.probes import Probes
from pdlops.solvers.normal_operator.survey import Survey
from pdlops.solvers.problem import Problem

# Each new set of weights costs rows^2 passes over the unknown, and the rows take 8 bytes an entry.
_MOST_ROWS, _MOST_ENTRIES = 1200, 5e7
# With more large singular values than this share of the rows, the rows save too few steps.
_ILL_POSED = 0.25
# Keeps a cell that no difference reaches from taking an endless step.
_LEAST_SHARE = 1e-6


def has_mesh(problem: Problem) -> bool:
    return any(mesh_of(term.map.operator) is not None for term in problem.penalties)


def metric_on_mesh(
    problem: Problem, survey: Survey, kind: str, takes_row_steps: bool
) -> Metric | None:
    """Do as `Survey.metric`, for a problem that `has_mesh`."""
    if _has_few_rows(problem, survey.probes(problem.data.map)):
        return AllRows(problem) if kind == "auto" else None  # no other model of K is worth a turn
    metric = survey.metric(kind, takes_row_steps)
    return _by_cell(metric, problem) if isinstance(metric, Diagonal) else metric


def _has_few_rows(problem: Problem, probes: Probes) -> bool:
    rows, columns = entries(problem.y), entries(problem.domain)
    fits = rows <= min(_MOST_ROWS, _MOST_ENTRIES / columns, columns / 2)
    return fits and not is_complex(problem.y) and 0 < probes.rank <= _ILL_POSED * rows


class AllRows(LowRank):
    """K* K itself, from the rows of K, each weighted as the fidelity weights its sample."""

    def __init__(self, problem: Problem) -> None:
        linear, ball = problem.data.map, ask.ellipsoid_form(problem.data.functional)
        scales = np.ones(entries(problem.y))
        if ball is not None and not ball.is_round:
            self.row_steps = (ball.weights / largest(ball.weights)) ** 2
            scales = np.sqrt(to_host(flattened(self.row_steps)))
        rows = [scale * _row(linear, index) for index, scale in enumerate(scales.tolist())]
        # Below this, Woodbury's identity loses all digits.
        floor = linear.rounding**0.6 * max(map(norm, rows)) ** 2
        others = problem.terms.each(lambda term: term.map)
        models = replace(others, data=None).each(_bound)
        super().__init__(Diagonal(replace(models, data=floor), is_bound=False), rows)

    def leading_vectors(self) -> list[Array]:
        return []


def _row(linear: LinearMap, index: int) -> Array:
    if linear.matrix is not None:
        return linear.matrix[index]
    unit = np.arange(entries(linear.range)) == index
    return linear.adjoint(like(unit.reshape(linear.range.shape), linear.range))


def _bound(linear: LinearMap | None) -> float | Array:
    """Return a diagonal that is at least K* K."""
    mesh = None if linear is None else mesh_of(linear.operator)
    if linear is None or mesh is None:
        return squared_norm(linear)
    diagonal = mesh.gram_bound().reshape(linear.domain.shape)
    return like(diagonal + _LEAST_SHARE * (diagonal.max() or 1.0), linear.domain, real=True)


def _by_cell(metric: Diagonal, problem: Problem) -> Diagonal:
    """Return the metric with each cell's own bound on the differences, in place of the largest."""
    models = problem.terms.each(
        lambda term, model: model if mesh_of(term.map.operator) is None else _bound(term.map),
        metric.diagonals,
    )
    refined = Diagonal(models, "a diagonal preconditioner", is_bound=metric.is_bound)
    refined.row_steps, refined.is_diagonal = metric.row_steps, problem.primal.separable
    refined.exact, refined.misfit = metric.exact, metric.misfit
    return refined
