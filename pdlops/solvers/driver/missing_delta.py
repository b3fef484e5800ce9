"""Noticing that a run is asked to fit noisy data exactly."""

import math

from pdlops._runtime.warnings import warn
from pdlops.solvers.methods.base import Iteration

_FIRST_LOOK = 100
# On exact data the residual about halves while the steps grow fourfold, or falls faster, until it
# is a tiny share of the data.
_STALLED, _TINY = 0.7, 2e-4


class MissingDelta:
    """Watches a run with delta = 0, and warns once if its residual stalls far above zero."""

    def __init__(self) -> None:
        self._due: float = _FIRST_LOOK

    def observe(self, iteration: Iteration) -> None:
        count, residuals, size = iteration.count, iteration.residuals, iteration.problem.data_norm
        if count < self._due or iteration.verdict or not size:
            return
        self._due = 1.5 * count
        now, before = min(residuals[count // 2 :]), min(residuals[count // 8 : count // 4])
        if now > max(_STALLED * before, _TINY * size):
            self._due = math.inf
            warn(
                f"After {count} steps the residual has stalled at {now / size:.1e} of the norm of "
                "y, and delta is 0, which asks for an exact fit. If y is noisy, pass "
                'delta="auto", or the noise level as delta or noise_std.'
            )
