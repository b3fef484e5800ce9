"""The search on Poisson counts.

Dropping each photon with a small probability adds noise like the data's own, at any level of light.
So thinning is the probe, and the risk is Stein's as before (Hudson, 1978).
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter

from pdlops._arrays import Array, generator, inner, like, namespace, norm, to_host
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Counts
from pdlops.solvers.parameter_choice.fits import Fitter
from pdlops.solvers.parameter_choice.probes import Probe
from pdlops.solvers.parameter_choice.stated import Stated
from pdlops.solvers.problem import Problem

# The share of photons that stay. The perturbation is then a quarter of the noise, as for other
# data.
_KEPT = 16 / 17
# The risk weighs a sample by this power of the counts around it, within a window of this width. 0
# would follow the few brightest samples, and -1/2, the likelihood, would smooth them too much.
_WEIGHT_POWER, _WINDOW = -0.25, 5


class CountsFitter(Fitter):
    """Fits under the divergence. A misfit is the root of twice that, which acts as a norm."""

    def __init__(
        self,
        problem: Problem,
        counts: Counts,
        precondition: bool,
        should_stop: Callable[[str], bool],
    ) -> None:
        super().__init__(problem, precondition, should_stop)
        self._counts = counts
        around = uniform_filter(to_host(counts.values) / counts.gain, _WINDOW)
        self.whitening = like((around + 1) ** _WEIGHT_POWER, problem.y)
        self.data_norm = norm(self.whitening * problem.y)
        photons = np.rint(to_host(counts.values) / counts.gain).astype(np.int64)
        kept = generator(problem.y, seed=9).binomial(photons, _KEPT)
        change = like(counts.gain * (kept / _KEPT - photons), problem.y)
        self._change = self.whitening * namespace(change).maximum(change, -counts.values)
        self._variances = self.whitening**2 * counts.gain * counts.values
        self._noise_norm = math.sqrt(inner(self._variances, 1 + 0 * change))

    def stated(self, shape: tuple[int, ...]) -> Stated:
        """Return what the counts say about their own noise."""
        shares = self._variances / self._noise_norm**2
        samples = 1 / inner(shares, shares)
        probe = Probe(self._change * (math.sqrt(samples) / norm(self._change)), samples)
        return Stated(self.problem, shape, norm=self._noise_norm, probe=probe)

    def with_radius(self, radius: float) -> Problem:
        return self.problem.with_data(functional=ask.resized(self.problem.data.functional, radius))

    def ball(self, misfit: float) -> Problem:
        return self.with_radius(misfit**2 / 2)

    def penalized(self, weight: float, perturbation: float | Array = 0.0) -> Problem:
        counts = replace(self._counts, y=self._counts.y + perturbation / self.whitening)
        return self.problem.with_data(functional=ask.divergence(counts, weight), shift=counts.y)

    def misfit(self, residual: Array) -> float:
        return math.sqrt(
            2 * self._counts.divergence(self._counts.mean(residual)) / self._counts.gain
        )

    def misfit_of_noise(self, noise_norm: float) -> float:
        expected = ask.radius_of(self.problem.data.functional) or 0.0
        return math.sqrt(2 * expected) * noise_norm / self._noise_norm

    def variances(self) -> float | Array:
        return self._counts.gain * (self._counts.values + self._counts.gain)

    def perturbation_size(self, probe: Probe, level: float) -> float:
        return norm(self._change) / math.sqrt(probe.samples)
