"""The search under an l1 misfit, which outliers sway little.

Its degrees of freedom say nothing about the error in that norm. So the fits leave some samples out,
and are scored on those (Stone, 1974).
"""

from collections.abc import Callable

from pdlops._arrays import Array, norm, total
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Separable
from pdlops.solvers.noise.fits import Fit, Fitter, Probe, sign_probe
from pdlops.solvers.noise.holdout import fold_masks
from pdlops.solvers.noise.risk import Trial
from pdlops.solvers.noise.stated import Stated
from pdlops.solvers.problem import Problem

_HELD_OUT = 0.15
# A miss is the mean of this power of the residual, so that held-out outliers do not drown the rest.
import os
_POWER = float(os.environ.get('PW',.5))


class RobustFitter(Fitter):
    """Fits that minimize R(x) + weight ||K x - y||_1."""

    criterion = "held-out"
    # In denoising, three octaves lead from a flat x to one that keeps the outliers.
    stride = 2.0

    def __init__(
        self, problem: Problem, precondition: bool, should_stop: Callable[[str], bool]
    ) -> None:
        super().__init__(problem, precondition, should_stop)
        self._probe = sign_probe(problem)
        self._held = fold_masks(problem, _HELD_OUT, 1, seed=9)[0] * abs(self._probe.values)
        self._kept: float | Array = 1 - self._held

    def stated(self, shape: tuple[int, ...]) -> Stated:
        """Return the noise as the search takes it: of no known level, and of no colour."""
        return Stated(self.problem, shape, probe=self._probe)

    def with_radius(self, radius: float) -> Problem:
        return self.problem.with_data(functional=ask.resized(self.problem.data.functional, radius))

    def penalized(self, weight: float, nudge: float | Array = 0.0) -> Problem:
        sizes = ask.of_separable(Separable(weight=weight * self._kept))
        return self.problem.with_data(functional=sizes)

    def misfit(self, residual: Array) -> float:
        return total(self._kept * abs(residual))

    def variances(self) -> float:
        """Return a typical size s of the data, at which |r| has the slope of r^2 / 2 s."""
        return _typical(self.problem.y, abs(self._probe.values))

    def validated(self, fit: Fit, trial: Trial, probe: Probe, before: Fit, steps: int) -> Fit:
        miss = _typical(fit.residual, self._held) * norm(probe.values)
        return fit._replace(trial=trial._replace(residual=miss))

    def on_all_samples(self, weight: float, near: Fit) -> Fit:
        """Return the fit that the held-out samples count in too."""
        self._kept = 1.0
        found = self.settled(weight, near)
        return near if found is None else found[0]


def _typical(values: Array, mask: Array) -> float:
    return (total(mask * abs(values) ** _POWER) / (total(mask) or 1.0)) ** (1 / _POWER)
