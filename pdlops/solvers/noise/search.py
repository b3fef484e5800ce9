"""The search for the fit that predicts the data best: it makes the trials and keeps them."""

import math
from bisect import insort
from collections.abc import Callable

import numpy as np

from pdlops._arrays import to_host
from pdlops.solvers.noise import contradiction, risk
from pdlops.solvers.noise.estimate import norm_uncertainty
from pdlops.solvers.noise.models import NoiseModel, models_for
from pdlops.solvers.noise.risk import FIRST_DF, TIGHT_SHARE, Trial
from pdlops.solvers.noise.stated import Stated
from pdlops.solvers.noise.trials import Fit, Fitter, Point
from pdlops.solvers.noise.walk import Walk
from pdlops.solvers.problem import Problem

_MOST_TRIALS = 24
# Fits cannot tell a miss below this share of the data, or this many rounding units, from none.
_EXACT, _EXACT_ROUNDINGS = 1e-7, 100

# The first fit is this many deviations of the noise norm above the guess, so that it is on the
# smooth side, but at most this share of the data, so that it fits something.
_START_DEVIATIONS, _WIDEST_START = 3.0, 0.97
# It is also this many times the least misfit, if that is known.
_ABOVE_LEAST = 1.15
# The corner of the L-curve is sought by at most so many strides of this length.
_CORNER_TRIALS, _CORNER_STRIDE = 4, 2.0


class Search:
    """The trials for one problem."""

    model: NoiseModel
    noise: float | None
    """The norm that the risk goes by: the model's, or None while the fits contradict it."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter
        self.trials: list[Trial] = []
        """In the order of their weights: the smoothest fit first."""
        self.first_point: Point | None = None
        """A very rough fit on the smooth side, from before the first trial."""
        self._fits: list[Fit] = []
        precision = max(_EXACT, _EXACT_ROUNDINGS * fitter.problem.rounding)
        self._least_miss = precision * fitter.data_norm

    def run(
        self, stated: Stated, least: float = 0.0, is_enough: Callable[[], bool] = lambda: False
    ) -> None:
        """Make trials until the choice is clear, under the first model that they bear out.

        ``least`` is the smallest misfit that any x is known to have.
        """
        for model in models_for(self.fitter, stated):
            self._begin(model, least)
            while not self._is_refuted(stated.shape):
                if len(self.trials) >= _MOST_TRIALS or self.is_exact or is_enough():
                    return
                if (weight := self._next_weight()) is None:
                    return
                self._record(self.fit_at(weight))

    def _begin(self, model: NoiseModel, least: float) -> None:
        """Make the first trial; after a refuted model, where its search has left off."""
        fitter = self.fitter
        margin = 1 + _START_DEVIATIONS * norm_uncertainty(model.probe.samples)
        level = max(margin * model.guess, _ABOVE_LEAST * least, self._least_miss)
        level = min(level, _WIDEST_START * fitter.data_norm)
        if self._fits:
            weight, start = self._fits[-1].trial.weight, self._fits[-1].point
        else:
            weight, start = fitter.first(fitter.misfit_of_noise(level), model.probe)
            self.first_point = start
        fit = fitter.fit(weight, model.probe, level, start)
        self.model, self.trials, self._fits = model, [], []
        self._record(fit)

    def _is_refuted(self, shape: tuple[int, ...]) -> bool:
        """Tell whether the last fit has explained the model's colour as signal."""
        floor, last = self.model.floor, self._fits[-1]
        if floor is None or last.trial.share > TIGHT_SHARE:
            return False
        residual = self.fitter.problem.data.forward(last.point[0])
        return not floor.shows_in(to_host(residual).reshape(shape) / self.fitter.data_norm)

    def fit_at(self, weight: float) -> Fit:
        """Fit from the nearest of the fits whose arrays are kept."""
        near = self._nearest(weight)
        best_miss = min(trial.miss for trial in self.trials)
        level = self._level_at(weight)
        return self.fitter.fit(weight, self.model.probe, level, near.point, near.slope, best_miss)

    def corner(self) -> Trial | None:
        """Return the corner of the L-curve, after the smoother fits that it takes to find it."""
        for _ in range(_CORNER_TRIALS):
            end = self.trials[0]
            is_falling = end is min(self.trials, key=lambda trial: trial.elasticity)
            if end.elasticity <= 1 or not is_falling or end.df < FIRST_DF:
                break
            self._record(self.fit_at(end.weight / 2**_CORNER_STRIDE))
        return risk.corner(self.trials)

    # What has been found.

    @property
    def is_exact(self) -> bool:
        """Whether the data are predicted to the precision of the fits."""
        return self.noise is None and any(t.miss <= self._least_miss for t in self.trials)

    @property
    def is_contradicted(self) -> bool:
        """Whether the model states a level that the fits rule out."""
        return self.model.norm is not None and self.noise is None

    def choice(self, *, for_level: bool = False) -> Trial:
        """Return the numbers of the fit to take, which may lie between the trials."""
        chosen = risk.refined(self.trials, self.noise, risk.TILT if for_level else 0.0)
        return chosen._replace(settled=chosen.settled and len(self.trials) < _MOST_TRIALS)

    def chosen_fit(self) -> Fit:
        """Return the kept fit that is nearest to the choice."""
        return self._nearest(self._chosen().weight)

    def point_near(self, radius: float) -> Point:
        """Return the kept point whose misfit is nearest to this one."""
        return min(self._fits, key=lambda fit: abs(fit.trial.misfit - radius)).point

    def with_risks(self) -> tuple[Trial, ...]:
        return tuple(t._replace(risk=risk.estimated_risk(t, self.noise)) for t in self.trials)

    def has_levelled_too_high(self) -> bool:
        """Tell, before the best fit is found, whether none will come down to the model's level."""
        if self._is_too_low():
            return True
        # Under a smoothing kernel the estimates pause between one singular value and the next.
        is_steady = not self.model.probe.is_fine
        return is_steady and contradiction.will_be_too_low(self.trials, self._stated_misfit)

    # Bookkeeping.

    def _nearest(self, weight: float) -> Fit:
        return min(self._fits, key=lambda fit: abs(math.log(fit.trial.weight / weight)))

    def _record(self, fit: Fit) -> None:
        insort(self.trials, fit.trial)
        self.noise = None if self._contradicts() else self.model.norm
        # Arrays are large. The choice can only move to the fit after it, or to a new one.
        index = self.trials.index(self._chosen())
        wanted = self.trials[index : index + 2]
        self._fits = [*(kept for kept in self._fits if kept.trial in wanted), fit]

    def _chosen(self) -> Trial:
        return risk.safest(self.trials, self.noise)

    @property
    def _stated_misfit(self) -> float:
        return self.fitter.misfit_of_noise(self.model.norm or math.inf)

    def _contradicts(self) -> bool:
        if self.model.norm is None:
            return False
        if self.model.may_be_less and contradiction.is_too_high(self.trials, self._stated_misfit):
            return True
        return self._is_too_low()

    def _is_too_low(self) -> bool:
        data_norm, is_all = self.fitter.data_norm, _has_no_cost(self.fitter.problem)
        return contradiction.is_too_low(self.trials, self._stated_misfit, data_norm, is_all)

    def _next_weight(self) -> float | None:
        if _has_no_cost(self.fitter.problem):
            return None
        walk = Walk(self.trials, self.noise, self.model, self.fitter.data_norm)
        is_checkable = self.noise is not None and self.model.floor is None
        if is_checkable and contradiction.may_be_too_low(self.trials, self._stated_misfit):
            return walk.looser()
        return walk.next_weight()

    def _level_at(self, weight: float) -> float:
        """Foresee a fit's noise norm, which sizes its nudge."""
        place, places = math.log2(weight), [math.log2(trial.weight) for trial in self.trials]
        levels = [math.log2(max(trial.noise_norm, self._least_miss)) for trial in self.trials]
        beyond = max(place - places[-1], 0.0)
        return 2 ** float(np.interp(place, places, levels) - risk.fall(self.trials) * beyond)


def _has_no_cost(problem: Problem) -> bool:
    """Tell whether R has constraints alone, which give the same fit at every weight."""
    return problem.primal.indicator and all(t.functional.indicator for t in problem.penalties)
