"""What a finished search says about the noise, and whether it can be believed."""

import math
from typing import NamedTuple

from pdlops.solvers.noise.contradiction import is_trusted
from pdlops.solvers.noise.risk import TIGHT_SHARE, Trial
from pdlops.solvers.noise.search import Search

CANNOT_TELL = "cannot tell noise from signal here"
MEASURE = "Measure the noise and pass delta, noise_std or noise."
_RECORD = "Pass a record of the noise alone as noise=, or a measured delta."

# How near to the fit's estimate a quick one must be to replace it, and to bear it out.
_RANGE_AGREES, _DIFFERENCES_AGREE, _SUPPORTS = 0.1, 0.03, 0.15
# A fit beyond both of these, in excess correlation and in its share of degrees of freedom, has left
# detail in the residual, which inflates the differences as well.
_DETAIL_COLOUR, _DETAIL_SHARE = 0.3, 0.3
# Plain noise in the differences is believed if no fit misses by this much less.
_NO_BETTER = 1.05
# Noise that the operator cannot reach keeps this share of its estimate at so many times the weight.
_SURVIVES, _FAR_TIGHTER = 0.8, 32.0
# The excess correlations, beyond chance, from which colour spoils the estimate of the level, and
# the choice of the best delta, which minds it less.
_BIASES_LEVEL, _BIASES_DELTA = 0.15, 0.3
# A fit with this share of degrees of freedom passes through the data.
_INTERPOLATES = 0.95
# A doubtful choice is dropped if its R is this many times that at the corner of the L-curve.
_DEAR = 2.0


class Noise(NamedTuple):
    """An estimate of the noise norm."""

    norm: float
    method: str
    doubt: str = ""
    is_explained: bool = False
    """Whether the data themselves show this noise, whatever the residual looks like."""


def confirmed(search: Search, chosen: Trial, outside: float) -> Noise | None:
    """Return an estimate that the fit bears out. ``outside`` is that of `outside_range`, or 0."""
    fitted, fine = chosen.noise_norm, search.model.fine
    if search.noise is not None:
        return Noise(search.noise, "differences", is_explained=not search.model.is_white)
    if search.model.floor is not None:
        return Noise(fitted, "fit", is_explained=True)
    if _may_replace(outside, chosen, _RANGE_AGREES):
        return Noise(outside, "range")
    if chosen.settled and (chosen.colour <= _DETAIL_COLOUR or chosen.share <= _DETAIL_SHARE):
        is_comparable = chosen.share <= TIGHT_SHARE
        if is_comparable and _may_replace(fine, chosen, _DIFFERENCES_AGREE):
            return Noise(fine, "differences")
        is_clear = is_trusted(chosen, search.trials, search.fitter.data_norm)
        if is_clear or (is_comparable and abs(fine / fitted - 1) <= _SUPPORTS):
            return Noise(fitted, "fit")
    # A regularizer that suits smooth data badly can at least show that it predicts them no better.
    least = min(trial.residual for trial in search.trials)
    if least < fine <= _NO_BETTER * chosen.miss and search.model.is_plain:
        return Noise(fine, "differences", is_explained=True)
    return None


def _may_replace(estimate: float, chosen: Trial, tolerance: float) -> bool:
    """Tell whether an estimate is near enough to the fit's.

    The fit has seen all of the noise but the part that it absorbed, so only that part is in doubt.
    """
    fitted = chosen.noise_norm
    absorbed = fitted**2 - chosen.residual**2
    return abs(estimate / fitted - 1) <= tolerance and abs(estimate**2 - fitted**2) <= absorbed / 2


def second_opinion(search: Search, chosen: Trial) -> Noise:
    """Return an estimate that one more fit confirms, or else one with a doubt, or raise."""
    fitted, fine = chosen.noise_norm, search.model.fine
    if chosen.settled:
        tight = search.fit_at(_FAR_TIGHTER * max(chosen.weight, search.trials[-1].weight / 4)).trial
        if tight.noise_norm >= _SURVIVES * fitted and tight.df > chosen.df + 1:
            return Noise(fitted, "fit")

    size, method = (fine, "differences") if 0 < fine < fitted else (fitted, "fit")
    useless = chosen.miss * (1 + 2 / math.sqrt(chosen.spare)) >= search.fitter.data_norm
    if useless and method == "fit":
        raise ValueError(
            f'delta="auto" {CANNOT_TELL}: the operator can fit any data, and the regularizer '
            f"predicts no sample from the others. {MEASURE}"
        )
    cause = "the regularizer leaves detail unexplained that looks like noise"
    if not chosen.settled:
        cause = "its rough fits did not settle"
    doubt = (
        f'delta="auto" {CANNOT_TELL}: {cause}. It goes on with its best guess, delta={size:.3g}, '
        f"but the noise may be far from that. {MEASURE}"
    )
    return Noise(size, method, doubt)


def colour_doubt(search: Search, chosen: Trial, needs_level: bool) -> str:
    """Return a warning if the residual is clearly not what the assumed noise would leave."""
    if not needs_level and search.noise is None and chosen.share > _INTERPOLATES:
        return (
            "The closest fit seems to predict the data best, so next to no noise was found. That "
            f"is right for exact data, but coloured noise looks the same. {_RECORD}"
        )
    settled = [trial for trial in search.trials if trial.settled]
    # Smoothing leaves some signal in the residual, so the next tighter fit must show it too.
    near = [trial for trial in settled if trial.weight >= chosen.weight / 1.5][:2] or settled[-1:]
    excess = min((trial.colour for trial in near), key=abs, default=0.0)
    allowed = _BIASES_LEVEL if needs_level else _BIASES_DELTA
    if abs(excess) < allowed + 3 / math.sqrt(chosen.samples) or chosen.is_nearly_exact:
        return ""
    return (
        f"The residual is coloured: the correlation of neighbouring samples is {abs(excess):.2f} "
        f"{'above' if excess > 0 else 'below'} that for the noise that the choice of delta "
        "assumes. Correlated noise makes delta too small, and signal that the model misses makes "
        f"it too large. {_RECORD}"
    )


def retreat(search: Search, chosen: Trial) -> tuple[Trial, str] | None:
    """Return a far smoother fit and a warning, if a doubtful choice has paid dearly for its fit."""
    corner = search.corner()
    if corner is None or chosen.objective < _DEAR * corner.objective:
        return None
    return corner, (
        "The noise seems to be coloured along every axis, so its level cannot be told from the "
        f"data. delta is a rough guess, from the corner of the L-curve. {_RECORD}"
    )
