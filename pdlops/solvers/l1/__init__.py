"""Quicker methods for min ||x||_1 subject to ||K x - y|| <= delta."""

import numpy as np

from pdlops._arrays import is_complex, largest
from pdlops.functionals.balls import L2Ball
from pdlops.functionals.elementwise import L1
from pdlops.solvers.l1.active_set import ActiveSet
from pdlops.solvers.l1.shortcut import Shortcut
from pdlops.solvers.l1.shrinkage import SpectralShrinkage
from pdlops.solvers.problem import Problem


def l1_method(problem: Problem) -> type[Shortcut] | None:
    """Return the method to try before restarted PDHG, if there is one."""
    norm, ball = problem.primal, problem.data.functional
    if not (
        type(norm) is L1
        and largest(-norm._weight) < 0
        and type(ball) is L2Ball
        and isinstance(ball.weights, float)
        and len(problem.blocks + problem.smooth) == 1
        and type(problem.domain) is type(problem.y) is np.ndarray
        and ball.radius < ball.weights * problem.data_norm
    ):
        return None
    matrix = problem.data.map.matrix
    if matrix is not None and not is_complex(matrix):
        return ActiveSet
    # Its dual is the residual over the penalty, which is lost in rounding as both vanish.
    return SpectralShrinkage if ball.radius > 1e-5 * ball.weights * problem.data_norm else None
