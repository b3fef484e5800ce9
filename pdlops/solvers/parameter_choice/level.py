"""The level of the noise after a search, and whether it can be believed."""

import math
from dataclasses import replace
from typing import NamedTuple

from pdlops._arrays import Array, entries, is_complex, is_distributed, norm, reshaped
from pdlops.solvers.certificate.least_misfit import LeastSquares
from pdlops.solvers.parameter_choice.differences import MIN_SAMPLES, fine_scales
from pdlops.solvers.parameter_choice.fits import Fitter
from pdlops.solvers.parameter_choice.probes import sign_probe
from pdlops.solvers.parameter_choice.risk import Trial
from pdlops.solvers.parameter_choice.search import TIGHT_SHARE, Search

# Least squares is run in batches of these steps, until one gains less than this share.
_BATCHES, _STALLED = (10, 15, 25, 50), 0.01
# Two estimates bear each other out if they agree within this share.
_AGREES = 0.15
# If a fit misses more than this share, y looks white throughout, and its fine scales may be x.
_TELLING = 0.85


class Level(NamedTuple):
    """An estimate of the noise norm."""

    norm: float
    method: str
    is_confirmed: bool = True


def level_of(search: Search, chosen: Trial, outside: float | None = None) -> Level:
    """Return the estimate that has the most support. ``outside`` is that of `outside_range`."""
    fitted = chosen.noise_norm
    if search.noise is not None:
        return Level(search.noise, "differences")
    # The fit has seen all of the noise but the part that it absorbed, so only that is in doubt.
    absorbed = fitted**2 - chosen.residual**2
    if outside and abs(outside**2 - fitted**2) <= absorbed / 2:
        return Level(outside, "range")
    fine, is_plain = _by_differences(search, chosen)
    # A level below the residual of a loose fit leaves out errors that differences do not show.
    is_plain = is_plain and (fine > chosen.residual or search.trials[-1].share > TIGHT_SHARE)
    # Where the regularizer suits smooth data badly, its residual holds more than the noise.
    if is_plain and (fine < fitted / (1 + _AGREES) or chosen.is_nearly_exact):
        return Level(fine, "differences")
    if search.model.noise_sample is not None or search.is_trusted(chosen):
        return Level(fitted, "fit")
    if chosen.share <= TIGHT_SHARE and abs(fine - fitted) <= _AGREES * fitted:
        return Level(fitted, "fit")
    if is_plain and fine <= (1 + _AGREES) * chosen.miss:
        return Level(fine, "differences")
    if chosen.is_nearly_exact:
        return Level(fitted, "fit")
    return Level(fine, "differences", False) if 0 < fine < fitted else Level(fitted, "fit", False)


def _by_differences(search: Search, chosen: Trial) -> tuple[float, bool]:
    """Return `fine_scales`, unless samples are missing or those scales may be signal."""
    y = search.fitter.problem.y
    if search.model.probe.samples < entries(y) or search.missed_share(chosen) > _TELLING:
        return 0.0, False
    y = search.fitter.whitening * y
    return fine_scales(y if is_distributed(y) else reshaped(y, search.stated.shape))


def outside_range(fitter: Fitter) -> float | None:
    """Use the part of y that no x explains, against the same part of white noise."""
    problem, probe = fitter.problem, sign_probe(fitter.problem)
    unknown = problem.shown(problem.domain)
    rows = probe.samples * (2 if is_complex(problem.y) else 1)
    columns = entries(unknown) * (2 if is_complex(unknown) else 1)
    if rows - columns < MIN_SAMPLES:
        return None
    left = _unexplained(fitter, problem.y)
    if not left:
        return left
    # One draw tells a deficient rank from a full one, but is too rough to count by.
    share = (rows - columns) / rows
    drawn = (_unexplained(fitter, probe.values) or 0.0) ** 2 / probe.samples
    if drawn > share + 4 * math.sqrt(2 * share * (1 - share) / rows):
        share = drawn
    return left / math.sqrt(share)


def _unexplained(fitter: Fitter, y: Array) -> float | None:
    """Return the least-squares residual, or None if it is still falling after the last batch."""
    problem = fitter.problem
    bare = replace(problem.with_data(shift=y), split=())
    search = LeastSquares(bare, problem.domain, tol=100 * problem.rounding, length=1.0)
    for steps in _BATCHES:
        before = norm(search.residual)
        for _ in range(steps):
            fitter.pause()
            search.advance(1)
        if search.feasible:
            return 0.0
        if search.exhausted or norm(search.residual) > (1 - _STALLED) * before:
            return norm(search.residual)
    return None
