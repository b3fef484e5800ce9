"""Whether the fits rule out the level that the noise is said to have.

``stated`` is the misfit of such noise. Trials are in order, the smoothest first.
"""

import math
from collections.abc import Sequence

from pdlops.solvers.noise import risk
from pdlops.solvers.noise.estimate import norm_uncertainty
from pdlops.solvers.noise.risk import FIRST_DF, LOOSE_SHARE, TIGHT_SHARE, Trial

# A fit's estimate of the noise is good to this many standard deviations of the noise norm, plus
# this multiple of its share of degrees of freedom, which is the estimate's bias.
_DEVIATIONS, _BIAS_PER_SHARE = 3.0, 0.5
# With a larger excess correlation in the residual, cross-validation is too hopeful.
_WHITE_ENOUGH = 0.25
# Near the noise level, the estimate falls by no more than its present rate over so many octaves.
_OCTAVES_TO_COME = 4.0
# A fit can pass its own error off as noise. It is trusted only within one of these pairs of limits,
# on its share of degrees of freedom and on the share of y that it fails to predict.
_TRUSTED = ((0.6, 0.3), (0.35, 0.75))


def is_trusted(trial: Trial, trials: Sequence[Trial], data_norm: float) -> bool:
    """Tell whether a fit predicts the data so clearly that its residual must be noise."""
    missed = trial.miss / data_norm
    is_clear = any(trial.share <= share and missed <= most for share, most in _TRUSTED)
    return is_clear and trial.settled and trials[-1].df > FIRST_DF


def is_too_high(trials: Sequence[Trial], stated: float) -> bool:
    """Tell whether a fit predicts new data to better than their noise, which none can."""
    return any(
        trial.misfit / (1 - trial.share) * _leeway(trial) < stated
        for trial in trials
        if trial.settled and trial.share < TIGHT_SHARE and abs(trial.colour) < _WHITE_ENOUGH
    )


def is_too_low(trials: Sequence[Trial], stated: float, data_norm: float, is_all: bool) -> bool:
    """Tell whether the fit that predicts best leaves clearly more than that noise.

    ``is_all`` says that no tighter fit exists.
    """
    best = risk.safest(trials, None)
    if best is trials[-1] and not is_all:
        return False
    # Signal that it misses would pass for noise, but not in the next fit as well.
    index = trials.index(best)
    is_above = all(_estimates_more(trial, stated) for trial in trials[index : index + 2])
    return is_above and is_trusted(best, trials, data_norm)


def may_be_too_low(trials: Sequence[Trial], stated: float) -> bool:
    """Tell whether a smoother fit than any so far might show `is_too_low`."""
    end = trials[0]
    is_best = len(trials) > 1 and risk.safest(trials, None) is end
    return is_best and end.share >= LOOSE_SHARE and _estimates_more(end, stated)


def will_be_too_low(trials: Sequence[Trial], stated: float) -> bool:
    """Tell whether the estimates have levelled off so high that none will come down to it."""
    end, still_to_fall = trials[-1], 2 ** (risk.fall(trials) * _OCTAVES_TO_COME)
    return len(trials) > 1 and end.settled and _estimates_more(end, still_to_fall * stated)


def _estimates_more(trial: Trial, stated: float) -> bool:
    return trial.misfit / math.sqrt(1 - trial.share) > stated * _leeway(trial)


def _leeway(trial: Trial) -> float:
    return 1 + _DEVIATIONS * norm_uncertainty(trial.spare) + _BIAS_PER_SHARE * trial.share
