"""When the model solver moves its origin, asks for a certificate, or gives up."""

import math
from typing import ClassVar

# The origin of an exact model follows each time the error has fallen by this factor.
_REBASE_AFTER = 100
# Errors fall at best like this power of the steps. That tells when a certificate may next pass,
# though never sooner or later than these multiples of the steps so far. Where steps take products,
# a look costs less than a step and comes earlier.
_BEST_RATE, _SOONEST, _LATEST, _LATEST_WITH_PRODUCTS = 3.3, 1.03, 1.4, 1.1
# Each doubling of the steps, from this many on, must cut the error by this factor.
_FIRST_REVIEW, _LEAST_PROGRESS = 24, 1.5
# A multiplier that has moved this far says that the ball is empty, or that it does not bind.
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
        self._latest = _LATEST_WITH_PRODUCTS if takes_products else _LATEST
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
        is_steady = 1 / _RUNAWAY < multiplier / self._first_multiplier < _RUNAWAY
        self.has_failed = not (is_steady and math.isfinite(estimate))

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
        growth = (error / self.tol) ** (1 / _BEST_RATE)
        self._due = self._steps * min(max(growth, _SOONEST), self._latest)

    def is_too_slow(self) -> bool:
        """Tell, each time that the steps have doubled, whether they have done too little."""
        if self._steps < self._review:
            return False
        (estimate, certified), before = self._least, self._least_before
        self._review, self._least_before = 2 * self._steps, [estimate, certified]
        if before[0] > self.tol:
            return estimate > max(before[0] / _LEAST_PROGRESS, self.tol)
        return not certified < before[1] / _LEAST_PROGRESS
