"""What it would cost to meet the constraint on the data exactly.

A small excess may still hide a large error along a direction that K barely sees. The dual prices
an excess only along the directions that it has met, so x is moved into the ball and valued there.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from pdlops._arrays import Array, norm
from pdlops._arrays.real import flat, unflat
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid, relative
from pdlops.solvers import dense
from pdlops.solvers.certificate.duality import regularizer_value
from pdlops.solvers.certificate.least_misfit import LeastSquares
from pdlops.solvers.normal_operator.probes import row_lengths
from pdlops.solvers.problem import Problem, remembered

# With rows of one length and no squared singular value below this, no direction is faint.
_NOT_FAINT = 1e-3
# A residual of so many rounding units of y is gone.
_GONE = 30
# After so many steps, a residual that has fallen by less than this factor since a quarter of them
# shows singular values without a gap. Then the dual has met each size in turn, and priced it,
# though by up to this factor too low, as it is still growing.
_FEWEST_STEPS, _CRAWL, _UNDERPRICED = 64, 10.0, 2.0


def ball_of(problem: Problem) -> Ellipsoid | None:
    """Return the fidelity as an l2 ball. With radius 0, a ball in any norm is one."""
    fidelity = problem.data.functional
    if ask.measures_misfit(fidelity) and ask.radius_of(fidelity) == 0:
        return Ellipsoid(0.0)
    return ask.ellipsoid_form(fidelity)


def cost_by_factorization(problem: Problem, x: Array, rounding: float) -> float:
    """Return the relative rise of the objective for an equality, from the matrix."""
    matrix = dense.full(dense.matrices(problem).data)
    heights = np.linalg.norm(matrix, axis=1) + ~matrix.any(axis=1)
    rows = matrix / heights[:, None]
    if len(rows) <= rows.shape[1] and np.linalg.eigvalsh(rows @ rows.T)[0] > _NOT_FAINT:
        return 0.0
    cutoff = max(rounding / 2, 1e-13)
    move = np.linalg.lstsq(rows, flat(problem.data.forward(x)) / heights, cutoff)[0]
    return _rise(regularizer_value(problem, x), regularizer_value(problem, x - unflat(move, x)))


def cost_by_iteration(
    problem: Problem,
    ball: Ellipsoid,
    x: Array,
    residual: Array,
    price: float,
    tol: float,
    most_steps: int,
) -> float:
    """Return the same for any ball by conjugate gradients, or a lower value that is above tol.

    If they do not finish it is infinite. ``price`` is what the dual puts on the excess.
    """
    before = regularizer_value(problem, x)
    for move, end in _moves(problem, ball, residual, most_steps):
        cost = _rise(before, regularizer_value(problem, x - move))
        if end == "crawls":
            return max(cost, _UNDERPRICED * price)
        if end or cost > tol:
            return cost
    return math.inf


def _moves(
    problem: Problem, ball: Ellipsoid, residual: Array, most_steps: int
) -> Iterator[tuple[Array, Literal["", "done", "crawls"]]]:
    """Yield ever better solutions of K dx = residual, each after twice the steps of the last."""
    weights = ball.weights if ball.radius else 1 / _row_lengths(problem)
    goal, misfits = _goal(problem, ball.radius, weights), [norm(weights * residual)]
    if misfits[0] <= goal:
        yield problem.domain, "done"
    equations = problem.with_data(
        functional=ask.of_ellipsoid(Ellipsoid(0.0, weights)), shift=residual
    )
    search = LeastSquares(replace(equations, split=()), problem.domain, tol=0.0, length=1.0)
    for steps in range(1, most_steps + 1):
        before = search.x
        search.advance(1)
        last, now = misfits[-1], norm(weights * search.residual)
        misfits.append(now)
        if now <= goal:
            # Along a step with an exact line search, the squared misfit is a parabola.
            share = 1 - math.sqrt((goal**2 - now**2) / (last**2 - now**2))
            yield before + share * (search.x - before), "done"
        elif search.exhausted or search.feasible:
            yield search.x, "done"
        elif not ball.radius and steps >= _FEWEST_STEPS and _CRAWL * now > misfits[steps // 4]:
            yield search.x, "crawls"
        elif steps.bit_count() == 1:
            yield search.x, ""


def _goal(problem: Problem, radius: float, weights: float | Array) -> float:
    """Return the misfit that counts as the radius.

    Rounding errors lie almost at right angles to a residual, so they lengthen it far less than by
    their own size. Allowing more would hide rows that are far fainter than the rest.
    """
    unit = problem.rounding * norm(weights * problem.y)
    return max(radius + unit / math.sqrt(problem.samples), _GONE * unit)


@remembered
def _row_lengths(problem: Problem) -> float | Array:
    """An equation means the same in any units, so all are given one length."""
    return row_lengths(problem.data.map)


def _rise(before: float, after: float) -> float:
    """The least objective is at most that of a feasible point, so x is at most this far below."""
    if not (before and math.isfinite(after - before)):
        return 0.0
    return relative(max(after - before, 0.0), abs(before))
