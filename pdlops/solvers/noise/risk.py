"""Which of several fits to take.

With m samples, a residual r and df degrees of freedom, the mean square error of the predicted data
is about (||r||^2 + 2 s^2 df) / m - s^2 for noise of deviation s (Stein, 1981), and without s about
||r||^2 / m / (1 - df / m)^2, noise included (Golub, Heath and Wahba, 1979).

The least of either estimate is often a false one: a fit that has caught a lucky piece of noise, at
the price of a huge x. So a rougher fit is taken only if it gains more than chance explains.

Throughout, ``noise`` is the expected norm of the noise, or None if it is unknown. Trials are in the
order of their weights, the smoothest first, and weights are compared in octaves.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

# benchmarks/choosing_delta.py shows the effect of each of these numbers.

# A rougher fit must gain one standard deviation of chance for each doubling of R, up to this many.
# On an image R grows slowly and little is asked, while under a smoothing kernel it explodes.
_MOST_DEVIATIONS = 4.0
# With so few samples the estimates themselves are rough, and this many are always asked. An l1 norm
# needs that, since it hardly grows while its spikes move.
_FEW_SAMPLES, _LEAST_DEVIATIONS = 100, 2.0
# The noise in up to this many degrees of freedom is added back to the chosen residual. More would
# smooth the typical draw too much, and fewer would let more of the unlucky ones through.
_CUSHION = 7.0
# Where the operator can fit any data, cross-validation is nearly flat past the noise level. This
# power of the share of spare samples tilts it, so that its minimum is where the flat part begins,
# which tells the level. The best x lies a little further on, so that choice goes without it.
TILT = 0.05
# The bias of 1 / spare^2 over few spare samples, in units of 1 / spare.
_FEW_SPARE_BIAS = 4.0
LOOSE_SHARE, TIGHT_SHARE = 0.05, 0.7
"""The shares of degrees of freedom below which a fit is loose, and above which it is tight."""
FIRST_DF = 2.0
"""Below this many degrees of freedom, next to nothing has been fitted."""
# Such a fit is at the very radius where the ball stops binding, which is the hardest to certify.
# One that is wider by this factor has the same solution.
_CLEARLY_LOOSE = 1.01
# On exact data the elasticity falls to zero, while noise of any colour keeps it above this.
_SETTLED_COST = 0.01
_POINTS_BETWEEN = 7
_TINY = math.ulp(0.0)


class Trial(NamedTuple):
    """The numbers that describe one fit."""

    weight: float
    residual: float
    """The norm of the weighted residual."""
    misfit: float
    """The radius of the ball that has this fit as its solution."""
    objective: float
    """R(x) + G(x)."""
    df: float
    samples: float
    """How many independent samples the noise has."""
    settled: bool
    """Whether the numbers had stopped changing when the fit ended."""
    colour: float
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
    def elasticity(self) -> float:
        """By how many percent R grows for each percent by which the residual falls."""
        return self.weight * self.misfit**2 / self.objective if self.objective > 0 else math.inf

    @property
    def is_nearly_exact(self) -> bool:
        """Whether R has all but stopped growing, as it does on data without noise."""
        return self.elasticity < _SETTLED_COST


def octaves(before: Trial, after: Trial) -> float:
    return math.log2(after.weight / before.weight)


def fall(trials: Sequence[Trial]) -> float:
    """Return the octaves by which the noise norm fell per octave, at the tight end: 0 to 1."""
    if len(trials) == 1:
        return 0.5
    before, end = trials[-2:]
    levels = [math.log2(max(trial.noise_norm, _TINY)) for trial in (before, end)]
    return min(max((levels[0] - levels[1]) / octaves(before, end), 0.0), 1.0)


def estimated_risk(trial: Trial, noise: float | None) -> float:
    """Return Stein's estimate, or without a noise level that of cross-validation."""
    if noise is None:
        return trial.miss**2 / trial.samples
    return (trial.residual**2 + noise**2 * (2 * trial.share - 1)) / trial.samples


def score(trial: Trial, noise: float | None, tilt: float = TILT) -> float:
    """Return the risk summed over the samples, in noise variances and up to a constant."""
    risk = estimated_risk(trial, noise)
    if noise is not None:
        return risk * (trial.samples / noise) ** 2
    # With few samples to spare the estimate is rough, so its upper end is taken.
    upper = 1 + 1 / math.sqrt(trial.spare) + _FEW_SPARE_BIAS / trial.spare
    caution = upper / (1 - trial.share) ** tilt
    return trial.samples * math.log(max(risk * caution**2, _TINY))


def safest(trials: Sequence[Trial], noise: float | None, tilt: float = TILT) -> Trial:
    """Return the smoothest fit that no rougher one beats by more than chance."""
    scores = [score(trial, noise, tilt) for trial in trials]
    for index, trial in enumerate(trials):
        rougher = zip(trials[index:], scores[index:], strict=True)
        if all(scores[index] - its <= _chance(trial, other) for other, its in rougher):
            break
    return trial


def _chance(smooth: Trial, rough: Trial) -> float:
    """Return the gain in score up to which the rougher fit is not worth its larger R."""
    deviations = _MOST_DEVIATIONS
    if rough.objective <= smooth.objective:
        deviations = 0.0
    elif smooth.objective > 0:
        deviations = min(math.log2(rough.objective / smooth.objective), deviations)
    deviations = max(deviations, _LEAST_DEVIATIONS * min(_FEW_SAMPLES / smooth.samples, 1.0))
    # The noise in d more degrees of freedom has a squared norm of d +- sqrt(2 d) variances.
    return deviations * math.sqrt(2 * max(rough.df - smooth.df, 0.0))


def refined(trials: Sequence[Trial], noise: float | None, tilt: float) -> Trial:
    """Return the `safest` fit when those between the trials are known by interpolation."""
    chosen = safest(trials, noise, tilt)
    if len(trials) == 1:
        return chosen
    # In logarithms, the numbers of a fit are nearly straight lines at both ends of the path.
    numbers = [(t.residual, t.misfit, t.spare) for t in trials]
    places = [math.log2(trial.weight) for trial in trials]
    curves = PchipInterpolator(places, np.log(np.maximum(numbers, _TINY)))
    objectives = PchipInterpolator(places, [trial.objective for trial in trials])

    index, between = trials.index(chosen), []
    for start, end in pairwise(places[max(index - 1, 0) : index + 2]):
        for place in np.linspace(start, end, _POINTS_BETWEEN + 2)[1:-1].tolist():
            residual, misfit, spare = np.exp(curves(place)).tolist()
            between.append(
                chosen._replace(
                    weight=2**place,
                    residual=residual,
                    misfit=misfit,
                    objective=float(objectives(place)),
                    df=chosen.samples - spare,
                )
            )
    return safest(sorted([*trials, *between]), noise, tilt)


def corner(trials: Sequence[Trial]) -> Trial | None:
    """Return the fit past which R first grows faster than the residual falls (Reginska, 1996).

    It asks nothing of the noise's colour, and is the last resort where that is unknown.
    """
    pairs = pairwise(trials)
    return next((one for one, after in pairs if one.elasticity <= 1 < after.elasticity), None)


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
