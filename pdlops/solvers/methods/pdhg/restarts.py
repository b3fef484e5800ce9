"""When the restarted iteration starts afresh, looks at its certificate, or gives up."""

import math
from collections.abc import Callable
from typing import ClassVar

from pdlops.solvers.certificate import worst
from pdlops.solvers.methods.costs import Checks

# A cycle ends when its move has fallen by the first factor, or by the second and is rising, or when
# it has had this share of all steps (Lu and Yang's rules, with shorter cycles).
_AMPLE_DECAY, _SOME_DECAY, _LONG_CYCLE, _SHORTEST_CYCLE = 0.5, 0.8, 0.15, 4
# Until the errors are within this factor of the tolerance, certify little but at restarts.
_NEAR, _LONGEST_WAIT = 2.0, 40


class Schedule:
    """Counts the steps of a cycle, which runs from one restart to the next."""

    saved: ClassVar[dict[str, str]] = {"cycle": "cycle", "first": "first", "last": "last"}

    def __init__(self, anchored: bool) -> None:
        self.anchored, self.cycle = anchored, 0
        self.first = self.last = math.inf

    def restart(self) -> None:
        self.cycle = 0

    def advance(self) -> int:
        self.cycle += 1
        return self.cycle

    def verifies(self) -> bool:
        """Tell whether to test the step condition: always under new weights, then now and again."""
        return self.cycle <= 2 or self.cycle % 3 == 0

    def _looks(self, steps: int) -> bool:
        """Looking costs about as much as a step, so look less often as the run grows long."""
        return self.cycle % min(2 + steps // 25, _LONGEST_WAIT) == 0

    def restarts(self, steps: int, distance: Callable[[], float]) -> bool:
        """Restart when the cycle has taken its share of all steps.

        With an anchor, also when ||T z - z|| has halved, or has fallen a little and rises again.
        """
        long = self.cycle >= max(_SHORTEST_CYCLE, _LONG_CYCLE * steps)
        if not self.anchored:
            return long
        if self.cycle == 1:
            self.first = self.last = distance()
        if self.cycle == 1 or not self._looks(steps):
            return False
        if long:
            return True
        before, self.last = self.last, distance()
        return self.last <= (_SOME_DECAY if self.last > before else _AMPLE_DECAY) * self.first

    def checks(self, steps: int, earlier: Checks, count: int, tol: float) -> bool:
        """Tell whether to certify between restarts."""
        if not earlier or steps == 1:
            return True
        step, *errors = earlier[-1]
        # With an anchor the errors fall exponentially, and so may end a cycle far lower.
        near = worst(errors) <= (5 if self.anchored else 1) * _NEAR * tol
        return self._looks(steps) and (near or count - step >= max(_LONGEST_WAIT, steps // 20))
