"""The rules of FISTA (Beck and Teboulle, 2009), for all that take accelerated gradient steps.

Momentum is dropped when a step turns back (O'Donoghue and Candes, "Adaptive restart for accelerated
gradient schemes", 2015), and the step length follows the curvature along the way.
"""

from collections.abc import Sequence

from pdlops._arrays import Array, inner

# A step grows by the first factor, and is taken again if it was too long by the second. It is then
# cut by at most the third, since a step that leaves the domain shows an endless curvature.
_GROWTH, _SLACK, _MOST_CUT = 1.1, 1.2, 100.0


def extrapolated(now: Sequence[Array], before: Sequence[Array], age: int) -> list[Array]:
    """Return the point ahead, and its images by linearity, so many steps after a restart."""
    return [new + age / (age + 3) * (new - old) for new, old in zip(now, before, strict=True)]


def next_age(age: int, descent: Array, way: Array) -> int:
    """Count a step, or restart if its move from the point ahead opposes its way from x."""
    return 0 if inner(descent, way) < 0 else age + 1


def next_length(length: float, allowed: float) -> tuple[float, bool]:
    """Return the next step length, and whether the step just tried may stand.

    ``allowed`` is the inverse of the curvature along that step, or 0 if it did not move.
    """
    if length > _SLACK * allowed > 0:
        return max(allowed, length / _MOST_CUT), False
    return min(_GROWTH * length, allowed or length), True
