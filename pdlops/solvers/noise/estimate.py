"""Quick estimates of the noise norm, which a fit has yet to confirm."""

import math
from collections.abc import Iterator
from dataclasses import replace

from scipy.special import comb, ndtri

from pdlops._arrays import Array, entries, is_complex, median, namespace, norm, total
from pdlops.solvers.convergence.least_misfit import LeastSquares
from pdlops.solvers.noise.colour import long_axes
from pdlops.solvers.noise.trials import Fitter

MIN_SAMPLES = 12
"""Below this many independent samples an estimate is off by more than about a fifth."""


def outside_range(fitter: Fitter) -> float | None:
    """Use the part of y that no x explains, against the same part of white noise."""
    problem = fitter.problem
    unknown = problem.shown(problem.domain)
    rows = fitter.samples * (1 + is_complex(problem.y))
    columns = entries(unknown) * (1 + is_complex(unknown))
    if rows - columns < MIN_SAMPLES:
        return None
    left = _unexplained(fitter, problem.y)
    if not left:
        return left
    # One draw tells a deficient rank from a full one, but is too rough to count by.
    share = (rows - columns) / rows
    drawn = (_unexplained(fitter, fitter.probes[0]) or 0.0) ** 2 / fitter.samples
    if drawn > share + 4 * math.sqrt(2 * share * (1 - share) / rows):
        share = drawn
    return left / math.sqrt(share)


def _unexplained(fitter: Fitter, y: Array) -> float | None:
    """Return the least-squares residual, or None if it is still falling after 100 steps."""
    problem = fitter.problem
    bare = replace(problem.with_data(shift=y), split=())
    search = LeastSquares(bare, problem.domain, tol=100 * problem.rounding, length=1.0)
    for steps in (10, 15, 25, 50):
        before = norm(search.residual)
        for _ in range(steps):
            fitter.pause()
            search.advance(1)
        if search.feasible:
            return 0.0
        if search.exhausted or norm(search.residual) > 0.99 * before:
            return norm(search.residual)
    return None


def fine_scales(fitter: Fitter) -> float:
    """Use high-order differences, which remove smooth content and leave white noise; else 0."""
    y = fitter.problem.y
    axes, size = long_axes(y), entries(y)
    if not axes or size < 10 * MIN_SAMPLES or fitter.samples < size:
        return 0.0
    coarse, fine = (_robust_spread(each) for each in _differences(y))
    # Noise shows at one level in both orders.
    return fine * math.sqrt(size) if fine and 0.85 < coarse / fine < 1.15 else 0.0


def is_plain_noise(y: Array) -> bool:
    """Tell whether the differences are those of white Gaussian noise, with no trace of detail.

    Edges and texture have heavier tails, and fade from one order to the next.
    """
    coarse, fine = _differences(y)
    level = _robust_spread(fine)
    others = [norm(each) / math.sqrt(entries(each)) for each in (coarse, fine)]
    slack = 0.03 + 3 / math.sqrt(entries(fine))
    return all(abs(other - level) <= slack * level for other in others)


def _differences(y: Array) -> Iterator[Array]:
    """Yield differences of two successive orders, scaled so that white noise keeps its level.

    Those that would reach from one MPI rank to the next are left out.
    """
    xp, axes = namespace(y), long_axes(y)
    lowest = max(2, 4 // len(axes))
    for order in (lowest, lowest + 1):
        values = y
        for axis in axes:
            values = xp.diff(values, order, axis=axis) / math.sqrt(comb(2 * order, order))
        yield values


def _robust_spread(y: Array) -> float:
    # The median ignores the edges in an image. Complex magnitudes follow Rayleigh's law.
    unit_median = math.sqrt(math.log(2)) if is_complex(y) else ndtri(0.75)
    return median(abs(y)) / float(unit_median)


def variation(y: Array) -> float:
    """Return the norm of y about its mean."""
    mean = complex(total(y.real), total(y.imag)) if is_complex(y) else total(y)
    return norm(y - mean / entries(y))
