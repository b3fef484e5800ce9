"""Which of several fits to take.

With m samples, a residual r and df degrees of freedom, a fit misses new data by a squared norm of
about ||r||^2 + 2 s^2 df for noise of deviation s (Stein, 1981), and without s of about
||r||^2 / (1 - df / m)^2 (Golub, Heath and Wahba, 1979).

Both take for signal whatever is not the assumed noise, and x may explode to fit it. So x is watched
too. Its move from one fit to the next shrinks while it closes in on the signal, and grows again
once it takes up errors (the quasi-optimality criterion of Tikhonov and Glasko, 1965). The score of
a fit is about its miss times that growth.

Throughout, ``noise`` is the expected norm of the noise, or None if it is unknown. Trials are in the
order of their weights, the smoothest first, and the weights are evenly spaced in their logarithm.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline, PchipInterpolator

# Where the operator can fit any data, cross-validation is nearly flat past the noise level. This
# multiple of the fourth power of df / m tilts it there, and leaves looser fits alone.
_TILT = 0.4
# A fit has found new signal, however far x has moved, if it explains this many times as much as the
# one before, or cuts the miss by this factor.
_MORE_EXPLAINED, _NEW_SIGNAL = 1.5, 0.7
# Smooth noise can do the latter too. So from this colour on, each added degree of freedom must gain
# this many variances of the noise.
_SMOOTH, _VARIANCES = 0.3, 60.0
# Under a smoothing kernel the signal comes in a few singular vectors at a time, each with a longer
# move. Up to so many count as signal if each gains so many variances of the noise. Coloured noise
# does that too, so in the end the residual must have less than this colour.
_FEW_DIRECTIONS, _VARIANCES_IF_FEW, _WHITENED = 5, 6.0, 0.5
# The least error lies a little past the least move. So some growth, in its logarithm, is free of
# charge: the first if the residual is white, less its colour, and at least the second.
_FREE_IF_WHITE, _ALWAYS_FREE = 0.25, 0.1
# The search ends at a score this far above the least: the second while the miss falls by this
# factor.
_CLEARLY_WORSE, _FAR_WORSE, _STILL_FALLING = 0.005, 0.7, 0.92
# It also ends after this many fits that gain nothing. Only that ends it if the move has shrunk by
# this factor, since the path of an l1 norm can stand still before it goes on.
_PATIENCE, _STANDING = 5, 0.01
# The noise in up to this many degrees of freedom is added back to the chosen residual. More would
# smooth the typical draw too much, and fewer would let more of the unlucky ones through.
_WIDENING = 3.0
FIRST_DF = 2.0
"""Below this many degrees of freedom, next to nothing has been fitted."""
# Such a fit is at the very radius where the ball stops binding, which is the hardest to certify.
# One that is wider by this factor has the same solution.
_CLEARLY_LOOSE = 1.01
# On exact data R all but stops growing: by less than this percentage for a percent of the misfit.
_NO_NOISE = 0.01
_PLACES = 17
_TINY = 1e-300


class Trial(NamedTuple):
    """The numbers that describe one fit."""

    weight: float
    residual: float
    """The norm of the weighted residual."""
    misfit: float
    """The radius of the ball that has this fit as its solution."""
    objective: float
    """R(x) + G(x)."""
    move: float
    """The distance of x from that of the fit before."""
    samples: float
    """How many independent samples the noise has."""
    explained: float = 0.0
    """The share of the squared misfit at the start of the path that is gone."""
    df: float = 0.0
    shift: float = 0.0
    """The distance of the predicted data from those of the fit before."""
    colour: float = 0.0
    """The residual's `excess_correlation`."""
    risk: float = math.nan
    """The estimated mean square error per sample of the predicted data."""

    @property
    def spare(self) -> float:
        """The degrees of freedom that are left to the residual, kept above zero."""
        return min(max(self.samples - self.df, 0.5), self.samples)

    @property
    def share(self) -> float:
        """The degrees of freedom per sample."""
        return 1 - self.spare / self.samples

    @property
    def miss(self) -> float:
        """The norm by which the fit would miss new data, by generalized cross-validation."""
        return self.residual / (1 - self.share)

    @property
    def noise_norm(self) -> float:
        """The norm of the noise, if the residual holds all of it that was not fitted."""
        return self.residual / math.sqrt(1 - self.share)

    @property
    def is_nearly_exact(self) -> bool:
        return self.weight * self.misfit**2 < _NO_NOISE * self.objective


def estimated_risk(trial: Trial, noise: float | None) -> float:
    """Return Stein's estimate, or without a noise level that of cross-validation."""
    if noise is None:
        return trial.miss**2 / trial.samples
    return (trial.residual**2 + noise**2 * (2 * trial.share - 1)) / trial.samples


def _log_miss(trial: Trial, noise: float | None) -> float:
    if noise is None:
        return math.log(trial.miss + _TINY) + _TILT * trial.share**4
    return math.log(math.hypot(trial.residual, noise * math.sqrt(2 * trial.share)) + _TINY)


def _gain(before: Trial, trial: Trial, noise: float | None) -> float:
    return _log_miss(before, noise) - _log_miss(trial, noise)


def _variances_per_df(before: Trial, trial: Trial, noise: float | None) -> float:
    """Return what each added degree of freedom gains. White noise would give less than zero."""
    return 2 * _gain(before, trial, noise) * trial.samples / max(trial.df - before.df, 1.0)


def _finds_a_direction(before: Trial, trial: Trial, noise: float | None) -> bool:
    is_few = trial.df - before.df < _FEW_DIRECTIONS
    return is_few and _variances_per_df(before, trial, noise) > _VARIANCES_IF_FEW


def _has_new_signal(trials: Sequence[Trial], k: int, noise: float | None) -> bool:
    before, trial = trials[k - 1 : k + 1]
    if trial.explained >= _MORE_EXPLAINED * before.explained:
        return True
    if _gain(before, trial, noise) > -math.log(_NEW_SIGNAL):
        return trial.colour < _SMOOTH or _variances_per_df(before, trial, noise) > _VARIANCES
    return abs(trials[-1].colour) < _WHITENED and _finds_a_direction(before, trial, noise)


def _log_growths(trials: Sequence[Trial], noise: float | None) -> NDArray:
    """Return by how much the move of x has grown at each fit, since the last new signal."""
    moves, shifts = np.log(np.maximum([(t.move, t.shift) for t in trials], _TINY)).T
    growths, arrival = np.zeros(len(trials)), 1
    for k in range(2, len(trials)):
        if _has_new_signal(trials, k, noise):
            arrival = k
        else:
            # A longer move that changes the predicted data as much more has amplified nothing.
            least = arrival + int(np.argmin(moves[arrival:k]))
            growth = moves[k] - moves[least] - max(shifts[k] - shifts[least], 0.0)
            growths[k] = max(growths[k - 1], growth)
    return growths


def scores(trials: Sequence[Trial], noise: float | None, places: NDArray | None = None) -> NDArray:
    """Return the logarithm of the miss, plus a charge for growth: at each trial, or between."""
    misses = np.array([_log_miss(trial, noise) for trial in trials])
    growths, colours = _log_growths(trials, noise), np.abs([trial.colour for trial in trials])
    if places is not None:
        own = np.arange(len(trials))
        misses = CubicSpline(own, misses)(places)
        growths, colours = np.interp(places, own, growths), np.interp(places, own, colours)
    free = np.maximum(_FREE_IF_WHITE - colours, _ALWAYS_FREE)
    # Under noise as smooth as the operator the miss falls as fast as the move grows, so that a
    # growth must cost more than in proportion.
    charged = np.maximum(growths - free, 0)
    return misses + charged + charged**2


def best(trials: Sequence[Trial], noise: float | None) -> int:
    """Return the index of the smoothest fit that no other beats by one variance of the noise."""
    found = scores(trials, noise)
    return int(np.argmax(found <= found.min() + 0.5 / trials[0].samples))


def is_past_the_best(trials: Sequence[Trial], noise: float | None) -> bool:
    """Tell whether rougher fits are of no use."""
    if len(trials) < 2:
        return False
    before, last = trials[-2:]
    if _finds_a_direction(before, last, noise):
        return False
    if len(trials) - best(trials, noise) > _PATIENCE:
        return True
    if last.move < _STANDING * before.move:
        return False
    found = scores(trials, noise)
    is_falling = _gain(before, last, noise) > -math.log(_STILL_FALLING)
    return bool(found[-1] - found.min() > (_FAR_WORSE if is_falling else _CLEARLY_WORSE))


def is_open_at_the_start(trials: Sequence[Trial], noise: float | None) -> bool:
    """Tell whether a smoother fit than the first may be the best.

    It may unless the trials up to the best show signal arriving, or the move of x shrinking.
    """
    steps = range(1, best(trials, noise) + 1)
    has_shrunk = any(trials[k].move < trials[k - 1].move for k in steps[1:])
    return not (has_shrunk or any(_has_new_signal(trials, k, noise) for k in steps))


def refined(trials: Sequence[Trial], noise: float | None) -> Trial:
    """Return the best fit when those beside it are known by interpolation."""
    index, last = best(trials, noise), len(trials) - 1
    if not last:
        return trials[0]
    places = np.linspace(max(index - 1, 0), min(index + 1, last), _PLACES)
    place = places[np.argmin(scores(trials, noise, places))]
    # In logarithms, the numbers of a fit are nearly straight lines at both ends of the path.
    numbers = np.maximum([(t.weight, t.residual, t.misfit, t.spare) for t in trials], _TINY)
    curves = PchipInterpolator(np.arange(len(trials)), np.log(numbers))
    weight, residual, misfit, spare = np.exp(curves(place)).tolist()
    df = trials[0].samples - spare
    return trials[index]._replace(weight=weight, residual=residual, misfit=misfit, df=df)


def safe_radius(trial: Trial) -> float:
    """Return the fit's own radius, widened by a few variances of the noise.

    That is nothing on an image. Under a smoothing kernel it keeps the ball from the edge at which
    x explodes.
    """
    variances = min(max(trial.df, 1.0), _WIDENING)
    widening = math.sqrt(1 + variances / trial.spare)
    if trial.df < FIRST_DF:
        widening = max(widening, _CLEARLY_LOOSE)
    return trial.misfit * widening
