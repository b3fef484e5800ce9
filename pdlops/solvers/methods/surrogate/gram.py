"""The fidelity as a weighted sum of squares, and a model of its Hessian K* W^2 K."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import is_complex
from pdlops.functionals import interface as ask
from pdlops.operators.stacked import masked_map
from pdlops.solvers.methods.surrogate.subspace import Subspace, subspace_of
from pdlops.solvers.normal_operator.choice import metric_for
from pdlops.solvers.normal_operator.metric import Gram
from pdlops.solvers.normal_operator.probes import Probes
from pdlops.solvers.problem import Problem, remembered

Model = Gram | Subspace

# Factorizing a matrix takes as long as a product for about every tenth of its rows. An operator
# first takes a product for each row, and must have few large singular values to be worth that.
_MOST_STORED_ROWS, _MOST_OPAQUE_ROWS, _MOST_ENTRIES = 2000, 600, 1e8
_SMOOTHING = 0.25


class Squares(NamedTuple):
    """The constraint ||weights * r|| <= radius, or without a radius ||weights * r||^2 / 2."""

    weights: float | NDArray
    radius: float | None


def squares_of(problem: Problem) -> Squares | None:
    """Return the fidelity in that form, if it has it. An equality has no multiplier to steer."""
    ball = ask.ellipsoid_form(problem.data.functional)
    if ball is not None:
        return Squares(ball.weights, ball.radius) if ball.radius else None
    curvature = ask.curvature_of(problem.data.functional)
    if curvature is None or not np.any(curvature):
        return None
    return Squares(curvature**0.5, None)


def model_of(problem: Problem, weights: float | NDArray) -> Model | None:
    """Return the model for these weights W, if one fits."""
    top = float(np.max(weights))
    # A search for delta scales the weights again and again, which needs no new model.
    shares, latest = weights / top, _latest(problem)
    if not (latest and np.allclose(latest[0], shares, rtol=1e-6, atol=0)):
        latest[:] = shares, _fitted(problem, shares)
    model = latest[1]
    return None if model is None else model._replace(gain=top * model.gain)


@remembered
def _latest(problem: Problem) -> list:
    """Return the place for the last weights and their model."""
    return []


@remembered
def changes_nothing(problem: Problem) -> bool:
    """Tell whether K is the identity, as in denoising, for far less than the probes would cost."""
    x, y = problem.domain, problem.y
    if (x.size, x.dtype) != (y.size, y.dtype):
        return False
    if problem.data.map.only_copies:
        return True
    probe = np.random.default_rng(0).random(x.size, np.float32).astype(x.dtype)
    if is_complex(x):
        probe.imag = probe.real[::-1]
    return np.array_equal(problem.data.map.forward(probe).reshape(-1), probe)


def _fitted(problem: Problem, shares: float | NDArray) -> Model | None:
    if changes_nothing(problem):
        symbol = shares if isinstance(shares, float) else np.broadcast_to(shares, problem.y.shape)
        return Gram(None, symbol**2, 1.0)
    rows = _few_rows(problem)
    if rows is not None:
        heights = np.broadcast_to(shares, problem.y.shape).reshape(-1)
        return subspace_of(rows, heights, problem.domain, scales_columns=not problem.split)
    if not isinstance(shares, float):
        weighted = masked_map(problem.data.map, shares)
        problem = replace(problem.with_data(map=weighted), learnt={})
    metric = metric_for(problem)
    if (vectors := metric.leading_vectors()) and not is_complex(problem.domain):
        rows = np.reshape(vectors, (len(vectors), -1))
        return subspace_of(rows, np.ones(len(rows)), problem.domain, scales_columns=False)
    return metric.gram


def _few_rows(problem: Problem) -> NDArray | None:
    """Return the matrix of a wide, real smoothing kernel, if it is stored or has few rows."""
    linear, rows, columns = problem.data.map, problem.y.size, problem.domain.size
    most = _MOST_OPAQUE_ROWS if linear.matrix is None else _MOST_STORED_ROWS
    if rows > min(most, columns / 2, _MOST_ENTRIES / columns):
        return None
    if is_complex(problem.y) or is_complex(problem.domain):
        return None
    if Probes(linear).rank > _SMOOTHING * rows:
        return None
    if linear.matrix is not None:
        return linear.matrix
    units = np.eye(rows, dtype=problem.y.dtype)
    return np.array([linear.adjoint(unit).reshape(-1) for unit in units])
