"""The weight at which the penalized problem has the same solution as the constrained one."""

import math

from pdlops._arrays import Array, norm, quotient
from pdlops.functionals import interface as ask
from pdlops.solvers.problem import Problem
from pdlops.solvers.status import Status

# The dual is a multiplier only if the misfit is this near its bound. A certified run needs no more
# than a sign that the constraint binds.
NEAR_IF_CONVERGED, _NEAR = 0.1, 0.01
_NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED, Status.DIVERGED)


def penalty_weight(
    problem: Problem, v: Array, misfit: float | None, status: Status
) -> float | None:
    """Return `Result.weight`. At a solution the dual v is the weighted residual over it."""
    if status in _NO_SOLUTION:
        return None
    curvature = ask.curvature_of(problem.data.functional)
    if isinstance(curvature, float) and curvature:
        return 1 / curvature
    ball = ask.ellipsoid_form(problem.data.functional)
    if ball is None or not ball.radius or not misfit:
        return None
    pull = norm(quotient(v, ball.weights))
    near = NEAR_IF_CONVERGED if status == Status.CONVERGED else _NEAR
    if not (abs(misfit / ball.radius - 1) <= near and 0 < pull < math.inf):
        return None
    return misfit / pull
