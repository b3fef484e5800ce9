"""Rough times of steps, by which a plan weighs one method against another.

They are computed from sizes and never measured, so that a run does the same on any machine.
"""

import math

from pdlops._arrays.real import real_size
from pdlops.solvers import dense
from pdlops.solvers.problem import Problem

# Python's own share of a first-order step and of a Newton step.
_STEP_SECONDS, _NEWTON_SECONDS = 2e-4, 1.5e-3
# Operations a second in a factorization. A product with a vector waits for memory, and a pair of
# them costs this many such operations for each entry of the matrix.
_RATE, _PER_ENTRY = 2e10, 20
# Forming the cones' rows costs as much as this many more unknowns would.
_ASSEMBLY = 300
_NEWTON_STEPS = 20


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
