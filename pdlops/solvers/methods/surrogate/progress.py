"""When the method moves its origin, asks for a certificate, or gives up."""

import math
from typing import ClassVar

from pdlops.solvers.methods.costs import falls_short

# The origin of an exact surrogate follows each time the error has fallen by this factor.
_REBASE_AFTER = 1000
# Errors fall at best like this power of the steps. That tells when a certificate may next pass,
# though never sooner or later than these multiples of the steps so far. Where steps take products,
# a look costs less than a step and comes earlier.
_BEST_RATE, _SOONEST, _LATEST, _LATEST_WITH_PRODUCTS = 3.3, 1.03, 1.2, 1.1
# A certificate, which costs some three steps, seldom finds less than this many times the estimate.
_UNDERSTATED = 2.0
# Each doubling of the steps, from this many on, must cut the error at a pace that reaches tol
# within so many steps. Restarted PDHG would hardly take longer than those.
_FIRST_REVIEW, _MOST_STEPS, _MOST_STEPS_WITH_PRODUCTS = 24, 4000, 1000
# That pace understates a good run, which speeds up. So one that takes products also ends after so
# many steps for each digit of tol: three times what an image usually needs.
_STEPS_PER_DIGIT = 80
# If after so many steps without products the estimate is this far below tol and the certificate as
# far above, x lags behind the duals. Restarted PDHG, which follows the certificate, mends that.
_LONG_RUN, _LAG = 64, 10.0
# A multiplier that has moved this far says that the ball is empty, or that it does not bind. An
# error that has grown as much says that the surrogate is too low.
_RUNAWAY = 1e8


class Progress:
    """Follows a cheap `estimate` of the error at every step, and the certificates' own errors."""

    saved: ClassVar[dict[str, str]] = {
        "steps": "_steps",
        "estimate": "estimate",
        "at_origin": "_at_origin",
        "first_multiplier": "_first_multiplier",
        "due": "_due",
        "review": "_review",
        "least": "_least",
        "least_before": "_least_before",
    }

    def __init__(self, tol: float, *, takes_products: bool) -> None:
        self.tol, self.has_failed = tol, False
        self._takes_products = takes_products
        self._latest = _LATEST_WITH_PRODUCTS if takes_products else _LATEST
        self._most = _MOST_STEPS_WITH_PRODUCTS if takes_products else _MOST_STEPS
        digits = max(-math.log10(tol), 1.0)
        self._last = _STEPS_PER_DIGIT * digits if takes_products else _MOST_STEPS
        self.begin(math.nan)

    def begin(self, multiplier: float) -> None:
        self._steps, self._due, self._review = 0, 0.0, _FIRST_REVIEW
        self.estimate, self._at_origin, self._first_multiplier = math.inf, 1.0, multiplier
        self._least, self._least_before = [math.inf, math.inf], [math.inf, math.inf]
        """The least estimate and the least certified error: so far, and at the last review."""

    @property
    def error(self) -> float:
        """The best guess at what a certificate would say."""
        certified = self._least[1]
        return self.estimate if certified == math.inf else max(self.estimate, certified)

    def note(self, estimate: float, multiplier: float) -> None:
        self._steps, self.estimate = self._steps + 1, estimate
        self._least[0] = min(self._least[0], estimate)
        if not self._due and estimate <= self.tol < _UNDERSTATED * estimate:
            self._put_off(_UNDERSTATED * estimate)
        is_steady = 1 / _RUNAWAY < multiplier / self._first_multiplier < _RUNAWAY
        self.has_failed = not (is_steady and estimate < _RUNAWAY * max(self._least[0], 1.0))

    @property
    def wants_origin(self) -> bool:
        return self.estimate < self._at_origin / _REBASE_AFTER

    def note_origin(self) -> None:
        self._at_origin = min(self.estimate, 1.0)

    @property
    def wants_certificate(self) -> bool:
        return self.estimate <= self.tol and self._steps >= self._due

    def note_certificate(self, error: float) -> None:
        self._least[1] = min(self._least[1], error)
        self._put_off(error)

    def _put_off(self, error: float) -> None:
        growth = (error / self.tol) ** (1 / _BEST_RATE)
        self._due = self._steps * min(max(growth, _SOONEST), self._latest)

    def is_too_slow(self) -> bool:
        """Tell whether the steps are spent, or did too little since they were half as many."""
        if self._steps >= self._last or self._lags():
            return True
        if self._steps < self._review:
            return False
        now, before = self._least, self._least_before
        self._review, self._least_before = 2 * self._steps, now.copy()
        # Like is compared with like: the certificate counts once it has a past.
        which = 1 if before[1] < math.inf else 0
        if now[which] <= self.tol or before[which] == math.inf:
            return False
        return falls_short(before[which], now[which], self.tol, self._steps, self._most)

    def _lags(self) -> bool:
        is_apart = _LAG * self.estimate < self.tol < self._least[1] / _LAG < math.inf
        return is_apart and self._steps >= _LONG_RUN and not self._takes_products
