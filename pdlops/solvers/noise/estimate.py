"""Quick estimates of the norm of white noise, which a fit has yet to confirm."""

import math
from collections.abc import Iterator
from dataclasses import replace

from scipy.special import ndtri

from pdlops._arrays import Array, entries, is_complex, median, namespace, norm, total
from pdlops.solvers.convergence.least_misfit import LeastSquares
from pdlops.solvers.noise.colour import long_axes
from pdlops.solvers.noise.trials import Fitter, Probe

MIN_SAMPLES = 12
"""Below this many independent samples an estimate is off by more than about a fifth."""
# Least squares is run in batches of these steps, until one gains less than this share.
_BATCHES, _STALLED = (10, 15, 25, 50), 0.01
# Noise shows at one level in differences of two orders: within this share if some detail is left,
# and within this one, plus chance, if none is.
_SAME_LEVEL, _NO_DETAIL = 0.15, 0.03
# Data must vary this many times more than their differences for those to tell what is noise.
_TELLING = 1.3


def outside_range(fitter: Fitter, probe: Probe) -> float | None:
    """Use the part of y that no x explains, against the same part of white noise."""
    problem = fitter.problem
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


def fine_scales(y: Array, measured: float) -> float:
    """Use high-order differences, which remove smooth content and leave white noise; else 0."""
    size = entries(y)
    if not long_axes(y) or size < 10 * MIN_SAMPLES or measured < size:
        return 0.0
    coarse, fine = (_robust_spread(each) for each in _differences(y))
    return fine * math.sqrt(size) if abs(coarse - fine) < _SAME_LEVEL * fine else 0.0


def is_telling(y: Array, fine: float) -> bool:
    """Tell whether y is more than its fine scales. If it looks white throughout, they may be x."""
    xp = namespace(y)
    whole = complex(total(xp.real(y)), total(xp.imag(y))) if is_complex(y) else total(y)
    return norm(y - whole / entries(y)) > _TELLING * fine


def is_plain_noise(y: Array) -> bool:
    """Tell whether the differences are those of white Gaussian noise, with no trace of detail.

    Edges and texture have heavier tails, and fade from one order to the next.
    """
    coarse, fine = _differences(y)
    level = _robust_spread(fine)
    others = [norm(each) / math.sqrt(entries(each)) for each in (coarse, fine)]
    slack = _NO_DETAIL + 3 / math.sqrt(entries(fine))
    return all(abs(other - level) <= slack * level for other in others)


def differenced(y: Array, order: int, axis: int) -> Array:
    """Return differences along an axis, scaled so that white noise keeps its level."""
    return namespace(y).diff(y, n=order, axis=axis) / math.sqrt(math.comb(2 * order, order))


def unit_median(y: Array) -> float:
    """Return the median size of Gaussian noise of deviation one; Rayleigh's if it is complex."""
    return math.sqrt(math.log(2)) if is_complex(y) else float(ndtri(0.75))


def _differences(y: Array) -> Iterator[Array]:
    """Yield differences of two successive orders along all axes.

    Those that would reach from one MPI rank to the next are left out.
    """
    axes = long_axes(y)
    lowest = max(2, 4 // len(axes))
    for order in (lowest, lowest + 1):
        values = y
        for axis in axes:
            values = differenced(values, order, axis)
        yield values


def _robust_spread(y: Array) -> float:
    # The median ignores the edges in an image.
    return median(abs(y)) / unit_median(y)


def norm_uncertainty(samples: float) -> float:
    """Return the relative standard deviation of the norm of so many independent noise samples."""
    return 1 / math.sqrt(2 * samples)
