"""The search under an l1 misfit, which outliers sway little.

Its degrees of freedom say nothing about the error in that norm. So the fits leave some samples out,
and are scored on those (Stone, 1974).
"""

from collections.abc import Callable

from pdlops._arrays import Array, how_many, inner, norm, total
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Separable
from pdlops.solvers.parameter_choice.fits import Fit, Fitter
from pdlops.solvers.parameter_choice.probes import Probe, sign_probe
from pdlops.solvers.parameter_choice.risk import Trial
from pdlops.solvers.parameter_choice.stated import Stated
from pdlops.solvers.problem import Problem
from pdlops.solvers.problem.samples import fold_masks

_HELD_OUT = 0.15
# A dual is at its bound from this share of it on, since a rough one may stop just short.
_AT_THE_BOUND = 0.99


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
        self._held = fold_masks(problem.y, _HELD_OUT, 1, seed=9)[0] * abs(self._probe.values)
        self._kept: float | Array = 1 - self._held
        measured = abs(self._probe.values)
        mean = inner(measured + 0 * problem.y, problem.y) / (self._probe.samples or 1)
        self._spread = _mean_size(problem.y - mean, measured) or self.data_norm

    def stated(self, shape: tuple[int, ...]) -> Stated:
        """Return the noise as the search takes it: of no known level, and of no colour."""
        return Stated(self.problem, shape, probe=self._probe)

    def with_radius(self, radius: float) -> Problem:
        return self.problem.with_data(functional=ask.resized(self.problem.data.functional, radius))

    def penalized(self, weight: float, perturbation: float | Array = 0.0) -> Problem:
        sizes = ask.of_separable(Separable(weight=weight * self._kept))
        return self.problem.with_data(functional=sizes)

    def misfit(self, residual: Array) -> float:
        return total(self._kept * abs(residual))

    def variances(self) -> float:
        """Return a typical residual s of a smooth fit, at which |r| has the slope of r^2 / 2 s."""
        return self._spread

    def validated(self, fit: Fit, trial: Trial, probe: Probe, before: Fit, steps: int) -> Fit:
        # The samples that are fitted exactly have a dual within its bounds.
        v, kept = fit.point[1][0], self._kept * abs(probe.values) > 0
        share = how_many(kept & (abs(v) < _AT_THE_BOUND * trial.weight)) / how_many(kept)
        trial = trial._replace(df=share * probe.samples)
        miss = _mean_size(fit.residual, self._held) * norm(probe.values)
        return fit._replace(trial=trial._replace(residual=miss * (1 - trial.share)))

    def on_all_samples(self, weight: float, near: Fit) -> Fit:
        """Return the fit that the held-out samples count in too."""
        self._kept = 1.0
        found = self.settled(weight, near)
        return near if found is None else found[0]


def _mean_size(values: Array, mask: Array) -> float:
    return total(mask * abs(values)) / (total(mask) or 1.0)
