"""Random perturbations of the data, by which a fit's degrees of freedom are counted."""

import math
from typing import NamedTuple

from pdlops._arrays import (
    Array,
    clipped,
    generator,
    how_many,
    inner,
    is_complex,
    largest,
    like,
    namespace,
    random_like,
)
from pdlops.solvers.problem import Problem

# A quiet sample counts with at least this power of the share of spare ones, so that only a tight
# fit tells it from the rest.
_QUIET_POWER = 3


class Probe(NamedTuple):
    """A draw of something like the weighted noise, to perturb the data with."""

    values: Array
    """Their squared norm is `samples`."""
    samples: float
    """How many independent samples the noise has."""
    variances: Array = None
    """The most that the data show at each sample, over their own squared norm."""

    def spare(self, left: Array, most: float) -> float:
        """Return the samples less the degrees of freedom, from what a fit leaves of the probe.

        Samples with little noise, as in the dark under speckle, are predicted all too well. So each
        counts by its variance, up to ``most``.
        """
        plain = inner(self.values, left)
        if self.variances is None or not most > 0:
            return plain
        least = min(max(plain / self.samples, 0.0), 1.0) ** _QUIET_POWER * most
        noisy = self.values * clipped(self.variances, least, most)
        total = inner(noisy, self.values)
        return self.samples * inner(noisy, left) / total if total else plain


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
