"""The constrained problem, solved through the weight at which the penalised one meets delta.

If u has the penalised gap g at weight w, then 1 / w is a multiplier of the constraint, and
``prior(u) - minimum <= (g + (bound - misfit(u)) / 2) / w``. That is the certificate.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pdlops.hsi.unmixing.priors import Assessment, PenalisedFit

EPSILON = float(np.finfo(float).eps)


class Outcome(NamedTuple):
    """How a run ended."""

    converged: bool
    sweeps: int
    gap: float
    """The duality gap as a share of the prior's value."""


class Target(NamedTuple):
    """Misfits in the grid's units: ``floor < bound < flat``."""

    floor: float
    bound: float
    flat: float
    """Of the best map that is constant in each region."""
    rounding: float
    """How well any of them is known."""


def solve_penalised(fit: PenalisedFit, tol: float, most: int, bar: Any = None) -> Outcome:
    """Iterate at the present weight until the gap is small."""
    sweeps = 0
    while True:
        sweeps += (taken := fit.relax(most - sweeps))
        state = fit.assess()
        _show(bar, taken, fit, state)
        value = fit.weight * state.prior
        converged = state.gap <= _allowed_gap(fit, tol, value, value)
        if converged or sweeps >= most:
            return Outcome(converged, sweeps, _share(state.gap, value))


def solve_constrained(
    fit: PenalisedFit, target: Target, tol: float, most: int, bar: Any = None
) -> Outcome:
    """Iterate from the per-pixel fit, moving the weight, until the certificate holds."""
    excess = target.bound - target.floor
    # The solution pays for its excess misfit out of the prior, which bounds the weight below.
    search = _WeightSearch(2 * excess / _prior_at_start(fit), target)
    fit.set_weight(search.weight)
    sweeps = 0
    while True:
        sweeps += (taken := fit.relax(most - sweeps))
        state = fit.assess()
        _show(bar, taken, fit, state)
        value = fit.weight * state.prior
        # Just above the floor, u moves far for little misfit, so the excess sets the scale.
        scale = min(value, excess / 2)
        window, slack = max(tol * scale, target.rounding), target.bound - state.misfit
        solved = state.gap <= _allowed_gap(fit, tol / 2, scale, value)
        on_target = 0.1 * window <= slack <= window
        if (solved and on_target) or sweeps >= most:
            gap = _share(state.gap + abs(slack) / 2, value)
            return Outcome(solved and on_target, sweeps, gap)
        # A misfit is worth steering by once its own error is well below its distance to the aim.
        miss = min(abs(slack - window / 2) / (2 * scale), 1.0) if scale else 1.0
        if not on_target and (
            solved or state.gap <= scale * (_TRUST[fit.order] * miss) ** fit.order
        ):
            fit.set_weight(search.move(state.misfit, target.bound - window / 2))


_TRUST = {1: 0.1, 2: 0.5}


def _prior_at_start(fit: PenalisedFit) -> float:
    return max(fit.assess().prior, EPSILON)


def _allowed_gap(fit: PenalisedFit, tol: float, scale: float, value: float) -> float:
    """The gap that bounds the relative error by ``tol``, or else is lost in rounding."""
    size = max(float(fit.grid.pixels), float(fit.grid.u.sum()) ** 2 / fit.grid.pixels)
    noise = size * EPSILON
    return max(tol**fit.order * scale, min(noise, tol * value), noise * 1e-10)


def _share(gap: float, value: float) -> float:
    return gap / value if value else 0.0 if gap == 0 else math.inf


def _show(bar: Any, sweeps: int, fit: PenalisedFit, state: Assessment) -> None:
    if bar is not None:
        bar.set_postfix_str(f"gap {_share(state.gap, fit.weight * state.prior):.0e}", refresh=False)
        bar.update(sweeps)


class _WeightSearch:
    """A secant method for the weight, guarded by a bracket.

    The log-odds of the misfit between its two limits is nearly linear in log(weight).
    """

    _LONGEST_STEP = math.log(10)

    def __init__(self, weight: float, target: Target) -> None:
        self.weight, self._target, self._slope = weight, target, 1.5
        self._previous: tuple[float, float] | None = None
        self._low, self._high, self._blocked = -math.inf, math.inf, 0

    def move(self, misfit: float, aim: float) -> float:
        """Take the misfit at the present weight, and return the next weight."""
        here, odds = math.log(self.weight), self._log_odds(misfit)
        if self._previous and here != self._previous[0]:
            slope = (odds - self._previous[1]) / (here - self._previous[0])
            self._slope = max(slope, self._slope / 4, 0.05)
        self._previous = here, odds
        step = (self._log_odds(aim) - odds) / self._slope
        there = here + min(max(step, -self._LONGEST_STEP), self._LONGEST_STEP)
        self._low, self._high = (here, self._high) if step > 0 else (self._low, here)
        self._blocked = 0 if self._low < there < self._high else self._blocked + 1
        if self._blocked > 2:
            # The far end came from an inexact solve, and seems to be on the wrong side.
            self._low, self._high, self._blocked = -math.inf, math.inf, 0
        elif self._blocked and math.isfinite(self._high - self._low):
            there = (self._low + self._high) / 2
        self.weight = math.exp(min(max(there, -100.0), 100.0))
        return self.weight

    def _log_odds(self, misfit: float) -> float:
        floor, _, flat, rounding = self._target
        return math.log(max(misfit - floor, rounding / 100) / max(flat - misfit, rounding / 100))
