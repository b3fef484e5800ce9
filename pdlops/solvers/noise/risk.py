"""Which of several fits to take.

With m samples, a residual r and df degrees of freedom, a fit misses new data by a squared norm of
about ||r||^2 + 2 s^2 df for noise of deviation s (Stein, 1981), and without s of about
||r||^2 / (1 - df / m)^2 (Golub, Heath and Wahba, 1979).

Both take for signal whatever is not the assumed noise, and x may explode to fit it. So x is watched
too. Its move from one fit to the next shrinks while it closes in on the signal, and grows again
once it takes up errors (the quasi-optimality criterion of Tikhonov and Glasko, 1965). The score of
a fit is its miss times that growth.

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
# power of the share of spare samples tilts it, so that its minimum is where the flat part begins.
_TILT = 0.1
# A fit has found new signal, however far x has moved, if it explains this many times as much as the
# one before, or cuts the miss by this factor.
_MORE_EXPLAINED, _NEW_SIGNAL = 1.5, 0.7
# Under white noise the least error lies a little past the least move. So this much growth, in its
# logarithm, is free of charge, less the colour of the residual.
_FREE_GROWTH = 0.25
# The walk ends at a score this far above the least, unless the miss still falls by this factor.
_CLEARLY_WORSE, _STILL_FALLING = 0.01, 0.92
# It also ends after this many fits that gain nothing.
_PATIENCE = 5
# The noise in up to this many degrees of freedom is added back to the chosen residual. More would
# smooth the typical draw too much, and fewer would let more of the unlucky ones through.
_CUSHION = 7.0
FIRST_DF = 2.0
"""Below this many degrees of freedom, next to nothing has been fitted."""
# Such a fit is at the very radius where the ball stops binding, which is the hardest to certify.
# One that is wider by this factor has the same solution.
_CLEARLY_LOOSE = 1.01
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


def estimated_risk(trial: Trial, noise: float | None) -> float:
    """Return Stein's estimate, or without a noise level that of cross-validation."""
    if noise is None:
        return trial.miss**2 / trial.samples
    return (trial.residual**2 + noise**2 * (2 * trial.share - 1)) / trial.samples


def _log_miss(trial: Trial, noise: float | None) -> float:
    if noise is None:
        return math.log(trial.miss / (1 - trial.share) ** _TILT + _TINY)
    return math.log(math.hypot(trial.residual, noise * math.sqrt(2 * trial.share)) + _TINY)


def _log_growths(trials: Sequence[Trial], log_misses: NDArray) -> NDArray:
    """Return by how much the move of x has grown at each fit, since the last new signal."""
    moves = np.log([trial.move + _TINY for trial in trials])
    growths, arrival = np.zeros(len(trials)), 1
    for k in range(2, len(trials)):
        explains_more = trials[k].explained >= _MORE_EXPLAINED * trials[k - 1].explained
        if explains_more or log_misses[k] - log_misses[k - 1] < math.log(_NEW_SIGNAL):
            arrival = k
        else:
            growths[k] = max(growths[k - 1], moves[k] - moves[arrival:k].min())
    return growths


def scores(trials: Sequence[Trial], noise: float | None, places: NDArray | None = None) -> NDArray:
    """Return the logarithm of the miss times the growth: of each trial, or between them."""
    misses = np.array([_log_miss(trial, noise) for trial in trials])
    growths, colours = _log_growths(trials, misses), np.abs([trial.colour for trial in trials])
    if places is not None:
        own = np.arange(len(trials))
        misses = CubicSpline(own, misses)(places)
        growths, colours = np.interp(places, own, growths), np.interp(places, own, colours)
    return misses + np.maximum(growths - np.maximum(_FREE_GROWTH - colours, 0), 0)


def best(trials: Sequence[Trial], noise: float | None) -> int:
    """Return the index of the smoothest fit that no other beats by one variance of the noise."""
    found = scores(trials, noise)
    return int(np.argmax(found <= found.min() + 0.5 / trials[0].samples))


def is_past_the_best(trials: Sequence[Trial], noise: float | None) -> bool:
    """Tell whether rougher fits are of no use."""
    found = scores(trials, noise)
    if len(trials) - best(trials, noise) > _PATIENCE:
        return True
    if found[-1] <= found.min() + _CLEARLY_WORSE:
        return False
    return _log_miss(trials[-1], noise) - _log_miss(trials[-2], noise) > math.log(_STILL_FALLING)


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
    variances = min(max(trial.df, 1.0), _CUSHION)
    widening = math.sqrt(1 + variances / trial.spare)
    if trial.df < FIRST_DF:
        widening = max(widening, _CLEARLY_LOOSE)
    return trial.misfit * widening
