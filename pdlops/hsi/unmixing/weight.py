"""Rules that move the weight of the prior until the misfit meets its bound."""

import math
from typing import NamedTuple

_LONGEST_STEP = math.log(10)


class Target(NamedTuple):
    """Misfits in the grid's units: ``least_misfit < bound < flat``."""

    least_misfit: float
    bound: float
    flat: float
    """Of the best map that is constant in each region."""
    rounding: float
    """How well any of them is known."""


class Secant:
    """A secant method guarded by a bracket, for an iteration that settles quickly.

    The log-odds of the misfit between its two limits is nearly linear in log(weight).
    """

    def __init__(self, target: Target) -> None:
        self._target, self._slope = target, 1.5
        self._previous: tuple[float, float] | None = None
        self._low, self._high, self._blocked = -math.inf, math.inf, 0

    def move(self, weight: float, misfit: float, aim: float, *, settled: bool) -> float:
        """Return the next weight. ``settled`` says that the misfit is close to its limit."""
        if not settled:
            return weight
        here, odds = math.log(weight), self._log_odds(misfit)
        if self._previous and here != self._previous[0]:
            slope = (odds - self._previous[1]) / (here - self._previous[0])
            self._slope = max(slope, self._slope / 4, 0.05)
        self._previous = here, odds
        step = (self._log_odds(aim) - odds) / self._slope
        there = here + _clipped(step, _LONGEST_STEP)
        self._low, self._high = (here, self._high) if step > 0 else (self._low, here)
        self._blocked = 0 if self._low < there < self._high else self._blocked + 1
        if self._blocked > 2:
            # The far end came from an inexact solve, and seems to be on the wrong side.
            self._low, self._high, self._blocked = -math.inf, math.inf, 0
        elif self._blocked and math.isfinite(self._high - self._low):
            there = (self._low + self._high) / 2
        return math.exp(_clipped(there, 100.0))

    def _log_odds(self, misfit: float) -> float:
        least_misfit, _, flat, rounding = self._target
        return math.log(
            max(misfit - least_misfit, rounding / 100) / max(flat - misfit, rounding / 100)
        )


class Feedback:
    """Small steps alongside an iteration whose tail is too slow to wait for at every weight.

    The step is proportional to the miss. The iteration answers late, so a high gain makes the two
    swing: the gain is halved when a swing fails to die down, and doubled only when the miss has
    stayed on one side for longer than any swing took.
    """

    def __init__(self, target: Target) -> None:
        self._target, self._gain, self._period = target, 0.5, 4
        self._misses: list[float] = []
        self._peaks = [math.inf, math.inf]

    def move(self, weight: float, misfit: float, aim: float, *, settled: bool) -> float:
        """Return the next weight."""
        least_misfit, _, _, rounding = self._target
        miss = math.log((aim - least_misfit) / max(misfit - least_misfit, rounding / 100))
        run = self._misses
        if run and miss * run[-1] < 0:
            peak = max(map(abs, run))
            if peak > self._peaks[0] / 2:
                self._gain = max(self._gain / 2, 0.02)
                self._period = max(self._period, min(len(run), 50))
            self._peaks = [self._peaks[1], peak]
            run.clear()
        run.append(miss)
        stalled = len(run) % self._period == 0 and abs(miss) > abs(run[-self._period]) / 2
        if stalled and (settled or self._gain < 0.5):
            self._gain *= 2
        return math.exp(_clipped(math.log(weight) + _clipped(self._gain * miss, 1.0), 100.0))


def _clipped(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
