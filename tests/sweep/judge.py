"""Whether the status of a result is true."""

from typing import NamedTuple

import numpy as np
from sweep.terms import objective

SLACK = 10
"""The most that rounding may stretch a constraint, in units of tol."""
OUTCOMES = ("right", "unconverged", "unjudged", "false", "error")


class Verdict(NamedTuple):
    outcome: str
    """One of `OUTCOMES`. "unjudged" is a claim that no trustworthy reference could test."""
    reason: str = ""


def allowed_violation(term, x, tol, rounding):
    """A ball holds to tol, and to as much more as rounding x explains, up to `SLACK` tol."""
    if term.exact:
        return 0.0
    if term.radius is None:
        return tol
    blur = 4 * rounding * np.linalg.norm((abs(term.W) @ abs(x) + abs(term.b)).astype(float))
    return min(tol + term.b.size**0.5 * blur / term.extent(x, 0.0), SLACK * tol)


def trusted(case):
    return case.feasible is not False and case.optimum.error <= case.tol * case.optimum.scale


def is_rounding(case, x):
    """Tell whether the last digits of x change the objective by more than its whole size."""
    here, digits = objective(case.terms, x), np.finfo(case.y.dtype).eps ** 0.85
    signs = np.random.default_rng(0).choice([-1, 1], (8, x.size))
    return abs(here) <= max(abs(objective(case.terms, x * (1 + digits * s)) - here) for s in signs)


def judge_solution(case, solution):
    if not np.all(np.isfinite(solution)):
        return Verdict("false", "x is not finite")
    x = case.point(solution)
    for term in case.terms:
        if term.violation(x) > allowed_violation(term, x, case.tol, np.finfo(case.y.dtype).eps):
            excess = term.violation(x) / case.tol
            return Verdict("false", f"the {term.kind} constraint is violated by {excess:.3g} tol")
    if case.feasible is False:
        return Verdict("unjudged", "infeasible by less than tol, so there is no best objective")
    best = case.optimum
    excess = objective(case.terms, x) - best.value
    if is_rounding(case, x) and abs(best.value) <= abs(objective(case.terms, x)):
        return Verdict("right", "the objective and the best are both zero to rounding")
    if abs(excess) - best.error > case.tol * best.scale:
        miss = excess / (case.tol * best.scale)
        return Verdict("false", f"the objective is {miss:+.3g} tol from the best, {best.value:.9g}")
    return Verdict("right") if trusted(case) else Verdict("unjudged", "no accurate reference")


def judge(case, result):
    if result.status == "converged":
        return judge_solution(case, result.x)
    if result.status == "max_iterations":
        return Verdict("unconverged", "the problem is infeasible" * (case.feasible is False))
    if result.status != "infeasible":
        return Verdict("false", result.message)
    if case.feasible is False:
        return Verdict("right")
    if case.feasible or trusted(case):
        return Verdict("false", "the problem is feasible")
    return Verdict("unjudged", "feasibility is not known")
