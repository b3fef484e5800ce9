"""Probes for white noise."""

import math

import numpy as np

from pdlops._arrays import (
    Array,
    entries,
    generator,
    how_many,
    is_complex,
    largest,
    like,
    namespace,
    norm,
    random_like,
)
from pdlops.solvers.noise.trials import Fitter, Probe
from pdlops.solvers.preconditioners.span import Span
from pdlops.solvers.problem import Problem

# The leading directions are sought up to this many, unless x and y have more entries than this.
_MOST_DIRECTIONS, _MOST_ENTRIES = 32, 2e5
# The operator is no smoothing kernel if the next direction after so many still has this share of
# the first one's gain.
_FIRST_DIRECTIONS, _NO_DECAY = 8, 0.08
# The signal is used up once this many more directions gain no more variances than this.
_IDLE_DIRECTIONS, _IDLE_GAIN = 3, 20.0
# If that never happens, the first single step that gains less than this has reached the noise.
_KNEE_GAIN = 14.0
_ROUNDINGS = 100


def sign_probe(problem: Problem) -> Probe:
    """Return seeded values of magnitude one at the samples that can hold noise, and else zero.

    Those that the operator and y both leave at zero were not measured, as under a 0/1 mask. Real
    data have no noise in their imaginary part, even if the operator is complex.
    """
    y, xp = problem.y, namespace(problem.y)
    real, imaginary = generator(y, seed=9).choice([-1.0, 1.0], (2, *y.shape))
    if is_complex(y) and largest(abs(xp.imag(y))):
        signs = like((real + 1j * imaginary) / math.sqrt(2), y)
    else:
        signs = like(real, y)
    if how_many(y == 0):
        reached = problem.data.map.forward(random_like(problem.domain, seed=9))
        signs = xp.where((y != 0) | (reached != 0), signs, 0 * signs)
    return Probe(signs, how_many(signs != 0))


def fine_probe(fitter: Fitter, signs: Probe) -> tuple[Probe, float] | None:
    """Return a better probe and about the noise norm, if a few directions hold all of the signal.

    Random signs count d degrees of freedom only to within sqrt(2 d), since their component along
    each singular vector of K is random. With those components set to one the count is nearly exact.
    The vectors come from Lanczos's method on K K*, started at y.
    """
    problem, whitening = fitter.problem, fitter.whitening
    if entries(problem.y) + entries(problem.domain) > _MOST_ENTRIES:
        return None
    linear, y = problem.data.map, whitening * problem.y / fitter.data_norm
    left, right = Span(0 * y), Span(0 * problem.domain)
    u, misses, unit = y, [], 0.0
    for _ in range(min(_MOST_DIRECTIONS, int(signs.samples) // 2)):
        fitter.pause()
        left.append(u)
        back = linear.adjoint(whitening * u)
        unit = unit or norm(back)
        if not norm(back):
            return None
        right.append(back / unit)
        gram = right.gram(1.0)
        misses.append(_unexplained_share(gram, problem.rounding))
        if len(misses) > _IDLE_DIRECTIONS:
            gain = misses[-1 - _IDLE_DIRECTIONS] - misses[-1]
            if gain < _IDLE_GAIN * misses[-1] / (signs.samples - len(left)):
                break
        u = left.orthogonalized(whitening * linear.forward(back / norm(back)))[0]
        if norm(u) <= _ROUNDINGS * problem.rounding * unit:
            # No direction is left. If K sees all that there were, it can fit the noise too.
            if np.linalg.cond(gram) < 1 / math.sqrt(problem.rounding):
                return None
            break
        if len(left) >= _FIRST_DIRECTIONS and norm(u) > _NO_DECAY * unit:
            return None
        u = u / norm(u)
    else:
        if len(left) < _FIRST_DIRECTIONS:
            return None
        misses = _up_to_the_knee(misses, signs.samples)

    values = _with_unit_components(signs.values, left, np.linalg.eigh(gram)[1])
    noise_norm = fitter.data_norm * math.sqrt(misses[-1] / (1 - len(misses) / signs.samples))
    return Probe(values, signs.samples, is_fine=True), noise_norm


def _up_to_the_knee(misses: list[float], samples: float) -> list[float]:
    """Drop the steps that fit noise, which under a mild kernel each take several variances."""
    for count in range(2, len(misses)):
        before, miss = misses[count - 2 : count]
        if before - miss < _KNEE_GAIN * miss / (samples - count):
            return misses[:count]
    return misses


def _unexplained_share(gram: np.ndarray, rounding: float) -> float:
    """Return the share of the first direction's square that least squares on the others leaves."""
    values, vectors = np.linalg.eigh(gram)
    # What K sees only by rounding explains nothing.
    unseen = vectors[0, values <= _ROUNDINGS * rounding * values[-1]]
    return float(max(np.linalg.qr(gram)[0][0, -1] ** 2, unseen @ unseen))


def _with_unit_components(signs: Array, basis: Span, vectors: np.ndarray) -> Array:
    """Return signs with the same norm, whose components along these vectors have size one."""
    rest, coefficients = basis.orthogonalized(signs)
    leading = basis.combined(vectors @ np.copysign(1.0, coefficients @ vectors))
    return leading + rest * (math.sqrt(norm(signs) ** 2 - len(basis)) / norm(rest))
