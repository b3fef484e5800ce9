"""The search for the fit that predicts the data best: which weights to try, and when to stop.

It starts near the noise level, walks in both directions until the choice of `risk.py` has a clearly
worse fit on either side, and then closes in.
"""

import math
from bisect import insort
from collections.abc import Callable

import numpy as np

from pdlops._arrays import to_host
from pdlops.solvers.noise import risk
from pdlops.solvers.noise.models import NoiseModel, models_for
from pdlops.solvers.noise.risk import FIRST_DF, Trial, octaves
from pdlops.solvers.noise.stated import Stated
from pdlops.solvers.noise.trials import Fit, Fitter, Point
from pdlops.solvers.problem import Problem

_MOST_TRIALS = 24
# Fits cannot tell a miss below this share of the data, or this many rounding units, from none.
_EXACT, _EXACT_ROUNDINGS = 1e-7, 100
# The least difference in score that ends a walk.
_MARGIN = 3.0

# The first fit is this many deviations of the noise norm above the guess, so that it is on the
# smooth side, but at most this share of the data, so that it fits something.
_START_DEVIATIONS, _WIDEST_START = 3.0, 0.97
# It is also this many times the least misfit, if that is known.
_ABOVE_LEAST = 1.15

# When a walk ends.

# An unchanged fit over this many octaves is the end of the path. Before anything is fitted, it may
# only mean that the weights are far too small, so the plateau may be three times as wide.
_WIDEST_PLATEAU = 16
# If R grows by this factor over this many more degrees of freedom, and the gain is still chance,
# any further signal would need an x far larger than all that the data have shown.
_EXPLOSION, _EXPLOSION_DF = 4.0, 1.5
# A fit within so many variances of the least residual that the probe found has left no signal.
_AT_THE_FLOOR = 6.0
# Past this share of degrees of freedom, the residual is too small to tell anything.
_LAST_SHARE = 0.98
# Noise in the signal's band makes the risk flat much sooner, while x still takes up more of it.
_LAST_COLOURED_SHARE = 0.75
# Past this one the risk is flat, with false dips as deep as this much score for each sample.
_FLAT_SHARE, _FALSE_DIP = 0.5, 0.3
# Tighter fits settle ever more slowly, and matter little once the noise is this share of the data.
_NEGLIGIBLE_NOISE = 2e-4

# A fit that does not settle, and leaves this excess correlation, is chasing coloured noise.
_STRONG_COLOUR = 0.5

# Strides, in octaves.

_LONGEST_STRIDE = 8.0
# The shortest one where there are few degrees of freedom, each of which takes several octaves.
_FINE_STRIDE = 3.0
# A fit with this share of degrees of freedom is tight: the noise level is not far off.
_TIGHT_SHARE = 0.7
# Strides by how fast the noise norm still falls, in octaves per octave. It stops at the true level.
_STRIDES_BY_FALL = ((0.85, 3.0), (0.35, 2.0))
# A fit below this share, whose degrees of freedom grow by less than this factor, fits no noise yet.
_LOOSE_SHARE, _SLOW_GROWTH = 0.05, 1.5
# A gap beside the choice that is wider than this many of the shortest strides is halved.
_WIDEST_GAP = 1.6

# The corner of the L-curve is sought by at most so many strides of this length.
_CORNER_TRIALS, _CORNER_STRIDE = 4, 2.0

# When the fits contradict a stated level: by so many standard deviations of the noise norm, plus
# this multiple of the share of degrees of freedom, which is the bias of their own estimate.
_CONTRADICTION, _BIAS_PER_SHARE = 3.0, 0.5
# Near the noise level, their estimate falls by no more than its present rate over so many octaves.
_OCTAVES_TO_COME = 4.0
# A fit can pass its own error off as noise. It is trusted only within one of these pairs of limits,
# on its share of degrees of freedom and on the share of y that it fails to predict.
_TRUSTED = ((0.6, 0.3), (0.35, 0.75))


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
        """Make the first trial, where the search under a refuted model has left off."""
        fitter = self.fitter
        margin = 1 + _START_DEVIATIONS / math.sqrt(2 * model.probe.samples)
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
        """Tell whether the last fit has explained the model's colour as signal, and cheaply."""
        floor, last = self.model.floor, self._fits[-1]
        if floor is None or last.trial.share > _TIGHT_SHARE:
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

    def choice(self) -> Trial:
        """Return the numbers of the fit to take, which may lie between the trials."""
        chosen = risk.refined(self.trials, self.noise)
        return chosen._replace(settled=chosen.settled and len(self.trials) < _MOST_TRIALS)

    def chosen_fit(self) -> Fit:
        """Return the kept fit that is nearest to the choice."""
        return self._nearest(self._chosen().weight)

    def point_near(self, radius: float) -> Point:
        """Return the kept point whose misfit is nearest to this one."""
        return min(self._fits, key=lambda fit: abs(fit.trial.misfit - radius)).point

    def with_risks(self) -> tuple[Trial, ...]:
        return tuple(t._replace(risk=risk.estimated_risk(t, self.noise)) for t in self.trials)

    def is_trusted(self, trial: Trial) -> bool:
        """Tell whether a fit predicts the data so clearly that its residual must be noise."""
        missed = trial.miss / self.fitter.data_norm
        clear = any(trial.share <= share and missed <= most for share, most in _TRUSTED)
        return clear and trial.settled and self.trials[-1].df > FIRST_DF

    def _nearest(self, weight: float) -> Fit:
        return min(self._fits, key=lambda fit: abs(math.log(fit.trial.weight / weight)))

    def _record(self, fit: Fit) -> None:
        insort(self.trials, fit.trial)
        self.noise = None if self._contradicts() else self.model.norm
        # Arrays are large. The choice can only move to the fit after it, or to a new one.
        index = self.trials.index(self._chosen())
        wanted = self.trials[index : index + 2]
        self._fits = [*(kept for kept in self._fits if kept.trial in wanted), fit]

    def _contradicts(self) -> bool:
        if self.model.norm is None:
            return False
        # No fit can predict new data to better than their noise, unless that is coloured.
        plain = [t for t in self.trials if t.settled and abs(t.colour) < _STRONG_COLOUR / 2]
        fair = [t for t in plain if t.share < _TIGHT_SHARE]
        if self.model.may_be_less and any(self._excess(t) * _leeway(t) < 1 - t.share for t in fair):
            return True
        return self._is_too_low()

    def _is_too_low(self) -> bool:
        """Tell whether the fit that predicts best leaves clearly more than the model's noise."""
        own = risk.safest(self.trials, None)
        if own is self.trials[-1] and not _has_no_cost(self.fitter.problem):
            return False
        # Signal that it misses would pass for noise, but not in the next fit as well.
        index = self.trials.index(own)
        is_above = all(self._is_above(trial) for trial in self.trials[index : index + 2])
        return is_above and self.is_trusted(own)

    def has_levelled_too_high(self) -> bool:
        """Tell, before the best fit is found, whether none will come down to the model's level."""
        if self._is_too_low():
            return True
        if len(self.trials) < 2 or self.model.probe.is_fine:
            return False
        end = self.trials[-1]
        return end.settled and self._is_above(end, 2 ** (self._fall() * _OCTAVES_TO_COME))

    def _excess(self, trial: Trial) -> float:
        """Return a fit's misfit over that of the model's noise."""
        return trial.misfit / self.fitter.misfit_of_noise(self.model.norm or math.inf)

    def _is_above(self, trial: Trial, factor: float = 1.0) -> bool:
        """Tell whether a fit clearly estimates more than this many times the model's noise."""
        return self._excess(trial) > factor * _leeway(trial) * math.sqrt(1 - trial.share)

    # The walk.

    @property
    def _shortest_stride(self) -> float:
        return _FINE_STRIDE if self.model.probe.is_fine else 1.0

    def _chosen(self) -> Trial:
        return risk.safest(self.trials, self.noise)

    def _rise(self, before: Trial, after: Trial) -> float:
        return risk.score(after, self.noise) - risk.score(before, self.noise)

    def _next_weight(self) -> float | None:
        smoothest, roughest, chosen = self.trials[0], self.trials[-1], self._chosen()
        if _has_no_cost(self.fitter.problem):
            return None
        if self._started_below_the_noise():
            return smoothest.weight / 2 ** self._loosening()
        may_tighten = self._may_tighten(chosen)
        # If even the smoothest fit is tight, the start was, and the smooth side comes first.
        is_urgent = smoothest.share >= _TIGHT_SHARE or not may_tighten
        if is_urgent and self._may_loosen(chosen):
            return smoothest.weight / 2 ** self._loosening()
        if may_tighten:
            return roughest.weight * 2 ** self._tightening()
        if not chosen.settled:
            return None
        index = self.trials.index(chosen)
        for other in self.trials[max(index - 1, 0) : index + 2]:
            is_far = abs(octaves(chosen, other)) > _WIDEST_GAP * self._shortest_stride
            if is_far and self._rise(chosen, other) > _MARGIN:
                return math.sqrt(chosen.weight) * math.sqrt(other.weight)
        return None

    def _started_below_the_noise(self) -> bool:
        """Tell whether a level that is too low may hide a better fit on the smooth side."""
        end = self.trials[0]
        if self.noise is None or self.model.floor is not None or end.share < _LOOSE_SHARE:
            return False
        is_best = len(self.trials) > 1 and risk.safest(self.trials, None) is end
        return is_best and self._is_above(end)

    def _may_tighten(self, chosen: Trial) -> bool:
        end = self.trials[-1]
        last_share = _LAST_SHARE if self.model.floor is None else _LAST_COLOURED_SHARE
        if end.share >= last_share or any(self._rise(t, end) > _MARGIN for t in self.trials):
            return False
        if end.objective > _EXPLOSION * chosen.objective and end.df > chosen.df + _EXPLOSION_DF:
            return False
        floor = self.model.guess * math.sqrt(1 + _AT_THE_FLOOR / end.samples)
        if self.model.probe.is_fine and end is not chosen and end.noise_norm <= floor:
            return False
        widest = _WIDEST_PLATEAU if end.df > FIRST_DF else 3 * _WIDEST_PLATEAU
        if octaves(chosen, end) >= widest:
            return False
        if end.settled:
            return True
        if abs(end.colour) > _STRONG_COLOUR and not end.is_nearly_exact:
            return False
        return end is chosen and end.noise_norm > _NEGLIGIBLE_NOISE * self.fitter.data_norm

    def _may_loosen(self, chosen: Trial) -> bool:
        end = self.trials[0]
        first_to_differ = next((t for t in self.trials if not self._are_alike(end, t)), None)
        plateau = octaves(end, first_to_differ or self.trials[-1])
        if end.df < FIRST_DF / 4 or plateau >= _WIDEST_PLATEAU:
            return False
        if chosen.share > _FLAT_SHARE:
            return self._rise(chosen, end) <= _FALSE_DIP * end.samples
        return end is chosen

    def _are_alike(self, one: Trial, other: Trial) -> bool:
        """Tell whether neither the risk nor the degrees of freedom differ much."""
        same_df = abs(one.df - other.df) < FIRST_DF + other.df / 10
        return same_df and abs(self._rise(one, other)) <= _MARGIN

    def _loosening(self) -> float:
        end, *others = self.trials
        if others and self._are_alike(others[0], end):
            return min(2 * octaves(end, others[0]), _LONGEST_STRIDE)
        return max(self._shortest_stride, 2.0 if end.share > _TIGHT_SHARE else 1.0)

    def _tightening(self) -> float:
        *others, end = self.trials
        if not others:
            return max(self._shortest_stride, 2.0 if self.model.is_blind else 1.0)
        if self._are_alike(others[-1], end):
            return min(2 * octaves(others[-1], end), _LONGEST_STRIDE)
        stride = next((far for fall, far in _STRIDES_BY_FALL if self._fall() > fall), 1.0)
        if end.share > _TIGHT_SHARE:
            stride = max(stride - 1, 1.0)
        elif end.df < _SLOW_GROWTH * others[-1].df and end.share < _LOOSE_SHARE:
            stride = max(stride, 2.0)
        return stride + self._shortest_stride - 1

    def _levels(self) -> list[float]:
        return [math.log2(max(trial.noise_norm, self._least_miss)) for trial in self.trials]

    def _fall(self) -> float:
        """Return the octaves by which the noise norm fell per octave, at the tight end."""
        if len(self.trials) == 1:
            return 0.5
        before, end = self._levels()[-2:]
        return min(max((before - end) / octaves(*self.trials[-2:]), 0.0), 1.0)

    def _level_at(self, weight: float) -> float:
        """Foresee a fit's noise norm, which sizes its nudge."""
        place, places = math.log2(weight), [math.log2(trial.weight) for trial in self.trials]
        beyond = max(place - places[-1], 0.0)
        return 2 ** float(np.interp(place, places, self._levels()) - self._fall() * beyond)


def _leeway(trial: Trial) -> float:
    """Return the factor by which a fit's estimate of the noise can be off."""
    return 1 + _CONTRADICTION / math.sqrt(2 * trial.spare) + _BIAS_PER_SHARE * trial.share


def _has_no_cost(problem: Problem) -> bool:
    """Tell whether R has constraints alone, which give the same fit at every weight."""
    return problem.primal.indicator and all(t.functional.indicator for t in problem.penalties)
