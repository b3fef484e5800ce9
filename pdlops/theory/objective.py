"""The value of R + G in a problem that the solvers have split up."""

import math

from pdlops._arrays import Array, epsilon, norm
from pdlops.functionals import interface as ask
from pdlops.functionals.base import Functional
from pdlops.solvers.certificate.duality import value
from pdlops.solvers.problem import Problem


def regularizer(problem: Problem, x: Array) -> float:
    """Return R(x), which is infinite if x breaks a constraint by more than rounding explains."""
    result = _extended(problem.primal, x)
    for block in problem.split:
        result += _extended(block.functional, block.forward(x))
    return result


def smooth_part(problem: Problem, x: Array) -> float:
    """Return G(x)."""
    return sum(value(term.functional, term.forward(x)) for term in problem.smooth)


def objective(problem: Problem, x: Array) -> float:
    """Return R(x) + G(x)."""
    return regularizer(problem, x) + smooth_part(problem, x)


def require_values(problem: Problem) -> None:
    """Refuse a term that has a prox or a gradient but cannot be evaluated."""
    if problem.parts:
        raise TypeError("The theory covers one unknown, so neither a dictionary of them nor TGV.")
    for term in (problem.primal, *(b.functional for b in problem.penalties)):
        if not (term.indicator or ask.defines(term, "__call__")):
            raise TypeError(
                f"{term!r} has no value, which Bregman distances need; give it a __call__(x)."
            )


def _extended(functional: Functional, x: Array) -> float:
    # The mean of many feasible iterates is feasible only up to the rounding of their sum.
    if ask.restricts(functional) and ask.violation(functional, x, norm(x)) > math.sqrt(epsilon(x)):
        return math.inf
    return value(functional, x)
