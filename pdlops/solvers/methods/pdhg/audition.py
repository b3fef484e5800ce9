"""Trying other models of the operator, when a run is slow with the one that looked best."""

import copy
from typing import ClassVar

from pdlops.solvers.methods.costs import Checks, least_error
from pdlops.solvers.normal_operator.choice import metric_for
from pdlops.solvers.problem import Problem

MODELS = ("auto", "scaled", "spectral", "plain")
"""The kinds of `metric_for`, in the order of their turns."""

# A model gets at least so many steps, and this share of those before it, since the errors take a
# while to settle after a change.
_FEWEST_STEPS, _LEAST_SHARE = 200, 0.3
# It goes on for as long as the last two thirds of its turn lower the error by this factor. An error
# that falls like 1 / steps, which is slow, gives 3.
_PACE = 2.0
# It becomes the favourite if its whole turn lowered the error by this one.
_CLEAR_GAIN = 10.0
# A first model that has had to be scaled up by this factor is wrong, however the errors go.
_UNSAFE = 8.0
# After so many steps, the products that it takes to look for gains no longer matter. That is done
# if the first model's misfit is above the second number, and pays if they cut it to this share.
_LOOK_FOR_GAINS, _POOR_FIT, _FAR_BETTER = 40, 0.02, 0.4


class Audition:
    """Gives each model one turn, while the run is slow. After the last the favourite stays."""

    saved: ClassVar[dict[str, str]] = {"turn": "turn", "since": "since", "favourite": "favourite"}

    def __init__(self) -> None:
        self.turn, self.since, self.favourite = 0, 0, 0

    @property
    def is_over(self) -> bool:
        return self.turn == len(MODELS)

    @property
    def model(self) -> str:
        return MODELS[self.favourite if self.is_over else self.turn]

    @property
    def prefers_scaled(self) -> bool:
        return MODELS[self.favourite] == "scaled"

    def is_due(
        self, problem: Problem, checks: Checks, started: int, count: int, safety: float
    ) -> bool:
        """Tell whether the turn is over, in a method that was ``started`` at that step."""
        if self.is_over:
            return False
        if not self.turn and (safety > _UNSAFE or _has_missed_gains(problem, count - started)):
            return True
        since = max(self.since, started)
        if count - since < max(_FEWEST_STEPS, _LEAST_SHARE * (since - started)):
            return False
        third = since + (count - since) / 3
        return _PACE * least_error(checks, started, count) > least_error(checks, started, third)

    def after_turn(self, problem: Problem, checks: Checks, started: int, count: int) -> "Audition":
        """Return the state for the next model that differs from the earlier ones."""
        other = copy.copy(self)
        now, before = (least_error(checks, started, step) for step in (count, self.since))
        if _CLEAR_GAIN * now < before:
            other.favourite = self.turn
        if not self.turn and _has_missed_gains(problem, count - started):
            other.favourite = MODELS.index("scaled")
        other.turn, other.since = self.turn + 1, count
        while not other.is_over and _is_repeat(problem, other.turn):
            other.turn += 1
        return other


def _has_missed_gains(problem: Problem, steps: int) -> bool:
    misfit = metric_for(problem).misfit
    if steps < _LOOK_FOR_GAINS or misfit <= _POOR_FIT:
        return False
    return metric_for(problem, "scaled").misfit < _FAR_BETTER * misfit


def _is_repeat(problem: Problem, turn: int) -> bool:
    *earlier, own = (metric_for(problem, model) for model in MODELS[: turn + 1])
    return any(own.name == each.name for each in earlier)
