"""Objectives that vanish. No gap is small beside them, but they may be zero to rounding."""

import math

from pdlops._arrays import random_signs
from pdlops.solvers.convergence.duality import Pair, value
from pdlops.solvers.problem import PerTerm, Problem

# The test costs products, so it waits for an objective that has fallen to this share of its
# highest, or for a gap that is this share of it or more.
_FALLEN, _WIDE_GAP = 1e-3, 1e-2
# Powers of the rounding unit: the share of x that counts as its last digits, and the share of their
# highest at which subgradients count as gone.
_LAST_DIGITS, _GONE = 0.85, 0.7


def is_suspected(height: float, highest: float, gap: float) -> bool:
    """Tell from the objective's size, its largest so far and the relative gap whether to test."""
    return height <= _FALLEN * highest or not gap < _WIDE_GAP


def rounding_floor(
    problem: Problem, pairs: PerTerm[Pair], height: float, highest: float, unit: float
) -> float:
    """Return how much the last digits of x change the objective, or 0 if any term is above that.

    ``unit`` is the rounding unit of the user's arrays.
    """
    if any(math.isnan(pair.value) for pair in pairs):
        floor = unit**_GONE * highest  # all that can be seen to vanish is the subgradients
        return floor if height <= floor else 0.0
    x, floor = pairs.primal.z, 0.0
    noise = max(unit**_LAST_DIGITS, 4 * unit) * abs(x) * random_signs(x, 18)
    # The fidelity comes last, since its product is the dearest and is seldom needed.
    for term, pair in reversed(list(zip(problem.terms, pairs, strict=True))):
        if not pair.functional.indicator:
            change = abs(value(pair.functional, pair.z + term.map.forward(noise)) - pair.value)
            if not abs(pair.value) <= change:
                return 0.0
            floor += change
    return floor
