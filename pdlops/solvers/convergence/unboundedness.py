"""Recognising an objective that falls without end."""

import math

import numpy as np

from pdlops._arrays import Array, norm, type_of
from pdlops.functionals import interface as ask
from pdlops.solvers.convergence.duality import objective
from pdlops.solvers.problem import Problem


def falls_without_end(problem: Problem, x: Array, direction: Array) -> bool:
    """Tell whether, from a feasible x, the objective falls at a steady rate along a ray.

    A convex function that still does so at the edge of the number range has no minimum within it.
    """
    length, size = norm(x), norm(direction)
    if not (length and size):
        return False
    limit = float(np.finfo(type_of(x)).max) ** 0.4 / max(
        length, *map(norm, problem.forward(x)), 1.0
    )
    start, rates = objective(problem, x, problem.forward(x)), []
    for reach in (1e3, max(limit, 1e4)):
        far = problem.primal.project(x + (reach * length / size) * direction)
        Kx = problem.forward(far)
        for block, z in zip(problem.blocks, Kx, strict=True):
            if ask.restricts(block.functional) and ask.violation(block.functional, z, 0.0) > 0:
                return False
        rates.append((objective(problem, far, Kx) - start) / reach)
        if not -math.inf < rates[-1] < 0:
            return False
    return rates[1] < rates[0] / 2
