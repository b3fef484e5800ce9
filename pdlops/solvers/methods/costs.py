"""When a method is too slow: rough times of steps, and the pace at which the errors fall.

The times are computed from sizes and never measured, so that a run does the same on any machine.
"""

import math
from collections.abc import Sequence

from pdlops._arrays.real import real_size
from pdlops.solvers import dense
from pdlops.solvers.certificate import worst
from pdlops.solvers.problem import Problem

# Python's own share of a first-order step and of a Newton step.
_STEP_SECONDS, _NEWTON_SECONDS = 2e-4, 1.5e-3
# Operations a second in a factorization. A product with a vector waits for memory, and a pair of
# them costs this many such operations for each entry of the matrix.
_RATE, _PER_ENTRY = 2e10, 20
# Forming the cones' rows costs as much as this many more unknowns would.
_ASSEMBLY = 300
_NEWTON_STEPS = 20
# A pace cannot be told from fewer steps.
_FEWEST_TO_JUDGE = 30

Checks = Sequence[Sequence[float]]
"""For each certificate so far, its step and its errors."""


def first_order_seconds(problem: Problem, is_stored: bool, is_factorized: bool = False) -> float:
    """Return the time of a step, with a dense matrix or a cheap operator."""
    seconds = 2 * _STEP_SECONDS if is_factorized else _STEP_SECONDS
    if is_stored:
        seconds += _PER_ENTRY * real_size(problem.y) * real_size(problem.domain) / _RATE
    return seconds


def dense_run_seconds(problem: Problem) -> float:
    """Return the time of a whole run that factorizes; infinite if the matrices are too large."""
    if not dense.fits(problem):
        return math.inf
    columns, rows = real_size(problem.domain), real_size(problem.y)
    work = (rows + columns) * columns * (columns + _ASSEMBLY)
    return _NEWTON_STEPS * (_NEWTON_SECONDS + work / _RATE)


def least_error(checks: Checks, first: float, last: float) -> float:
    """Return the least error of the checks after one step and up to another."""
    return min(
        (worst(errors) for step, *errors in checks if first < step <= last), default=math.inf
    )


def is_too_slow(checks: Checks, started: int, tol: float, patience: float) -> bool:
    """Tell whether, at the pace of its second half, a run needs over ``patience`` more steps."""
    steps = checks[-1][0] - started if checks else -1
    if steps < min(patience, max(patience / 4, _FEWEST_TO_JUDGE)):
        return False
    now, half = (least_error(checks, started, started + each) for each in (steps, steps / 2))
    if not 0 < now < half < math.inf or steps > 2 * patience:
        return True
    return steps / 2 * math.log(now / tol) / math.log(half / now) > patience


def falls_short(before: float, now: float, tol: float, steps: float, most_steps: float) -> bool:
    """Tell whether an error will still be above tol after ``most_steps``.

    It is taken to fall like a power of the steps, from ``before`` when they were half as many.
    """
    return math.log(now / tol) > math.log(before / now) * math.log2(most_steps / steps)
