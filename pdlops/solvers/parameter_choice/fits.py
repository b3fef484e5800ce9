"""Rough fits, each with the degrees of freedom that it has used.

A fit minimizes R(x) + weight ||K x - y||^2 / 2, whose solution is that of the constrained problem
with delta equal to its residual. The weight is the better handle for a search: every weight is
feasible, while near the noise level one percent of delta can span decades of it.

The degrees of freedom are the divergence of y -> K x, which a second fit to y + eps b measures for
a random probe b (Ramani, Blu and Unser, "Monte-Carlo SURE", 2008).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from pdlops._arrays import Array, inner, norm
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid, Separable
from pdlops.operators.cancellation import Stopped
from pdlops.solvers.certificate.duality import regularizer_value, value
from pdlops.solvers.methods.certified import CertifiedIteration
from pdlops.solvers.methods.plan import plan
from pdlops.solvers.parameter_choice.differences import excess_correlation
from pdlops.solvers.parameter_choice.probes import Probe
from pdlops.solvers.parameter_choice.risk import Trial
from pdlops.solvers.problem import Problem

Point = tuple[Array, list[Array]]
"""An x and its duals."""

# The tolerance of a fit, as a share of what one sample adds to its objective.
_TOL = 0.03
# Steps: between two looks at a fit, for a preview of a weight, and for a fit to settle.
_SHORTEST_BATCH, _PREVIEW, _MOST_STEPS = 2, 3, 600
# A fit has settled once a batch of steps moves it by this share of its way from the fit before. A
# steady drift would give a quarter.
_STEADY = 0.2
# That is asked of the residual, whose way counts as at least this share of its norm. It is asked of
# x too, if that way is longer, for so many steps: where x explodes it never stands still.
_SHORTEST_WAY, _STEPS_FOR_X = 0.02, 100
# The dual must agree with the residual to this share, and the objective may be this share too high.
_DUAL_SLACK, _OBJECTIVE_SLACK = 0.03, 0.01
# The count of spare samples has settled once a batch changes it by this share.
_STEADY_COUNT = 0.01
# The perturbation as a share of the noise. It must stand out from the error of a rough fit, but a
# large one acts as more noise.
_PERTURBATION = 0.25


class Fit(NamedTuple):
    """A point of the path, with its numbers if they have been measured."""

    point: Point
    residual: Array
    """K x - y."""
    trial: Trial | None = None
    slope: Point | None = None
    """How the point moves with y along the probe."""


def combined(a: float, first: Point, b: float, second: Point) -> Point:
    """Return a times the first point plus b times the second."""
    duals = [a * u + b * v for u, v in zip(first[1], second[1], strict=True)]
    return a * first[0] + b * second[0], duals


class Fitter:
    """Makes the fits for one problem, whose l2 ball gives each sample its weight.

    It calls ``should_stop`` with a line of progress before each step.
    """

    criterion = "gcv"
    """What scores the fits if the level of the noise is unknown."""
    stride = 3.0
    """The ratio of successive weights. With 4 the least risk is missed, and 2 only costs more."""

    def __init__(
        self, problem: Problem, precondition: bool, should_stop: Callable[[str], bool]
    ) -> None:
        ball = ask.ellipsoid_form(problem.data.functional)
        self.problem, self.whitening = problem, 1.0 if ball is None else ball.weights
        self._precondition, self._should_stop = precondition, should_stop
        self.data_norm = norm(self.whitening * problem.y)
        self.count = 0

    def pause(self) -> None:
        """Show progress, and raise `Stopped` if the search must end."""
        if self._should_stop(f"choosing delta, fit {max(self.count, 1)}"):
            raise Stopped

    def norm(self, residual: Array) -> float:
        return norm(self.whitening * residual)

    # The data term. Subclasses have others.

    def with_radius(self, radius: float) -> Problem:
        """Return the constrained problem."""
        ball = ask.of_ellipsoid(Ellipsoid(radius, self.whitening))
        return self.problem.with_data(functional=ball)

    def ball(self, misfit: float) -> Problem:
        """Return the constrained problem that allows this `misfit`."""
        return self.with_radius(misfit)

    def penalized(self, weight: float, perturbation: float | Array = 0.0) -> Problem:
        """Return the penalized problem, for data that are moved by a weighted ``perturbation``."""
        squares = ask.of_separable(Separable(curvature=weight * self.whitening**2))
        shift = self.problem.y + perturbation / self.whitening
        return self.problem.with_data(functional=squares, shift=shift)

    def misfit(self, residual: Array) -> float:
        """Return the size of a residual, whose square is twice the penalty of weight one."""
        return self.norm(residual)

    def misfit_of_noise(self, noise_norm: float) -> float:
        """Return the `misfit` that noise of this weighted norm has."""
        return noise_norm

    def variances(self) -> float | Array:
        """Return about the inverse curvature of the penalty of weight one."""
        return 1 / self.whitening**2

    def perturbation_size(self, probe: Probe, level: float) -> float:
        """Return the multiple of the probe to add to data whose noise has the norm ``level``."""
        return _PERTURBATION * level / math.sqrt(probe.samples)

    # The fits.

    def beginning(self) -> tuple[Fit, float]:
        """Return the smoothest point of the path, and about the weight at which it leaves that.

        The point is zero or the background, plus the best constant if R does not mind one. The
        weight is that at which a step of steepest descent gains as much as it adds to R.
        """
        problem, scale = self.problem, self.variances() ** -0.5
        linear, (x, duals) = problem.data.map, problem.start(None, None)
        ones = linear.forward(problem.domain + 1)
        residual = problem.data.forward(x) if norm(x) else -problem.y
        level = -ask.relative(inner(scale * ones, scale * residual), norm(scale * ones) ** 2)
        level = level if math.isfinite(level) else 0.0
        least = regularizer_value(problem, x)
        flat = problem.primal.project(x + level)
        if regularizer_value(problem, flat) > least:
            flat = problem.primal.project(x)
        start = Fit((flat, duals), problem.data.forward(flat) if norm(flat - x) else residual)

        # What a constant explains is left out in any case, since it may be nearly all of y.
        slope = linear.adjoint(scale * scale * (residual + level * ones))
        if (size := norm(slope)) and (gain := norm(scale * linear.forward(slope / size))):
            length = size / gain / gain
            cost = regularizer_value(problem, flat - length / size * slope) - least
            if 0 < (weight := 2 * cost / length / size) < math.inf:
                return start, weight
        return start, 1 / norm(scale * problem.y) ** 2

    def on_all_samples(self, weight: float, near: Fit) -> Fit | None:
        """Return the fit to all samples, if the others have left some out."""
        return None

    def preview(self, weight: float, before: Fit) -> Fit:
        """Return where a few steps lead."""
        run = self._advanced(self._begin(weight, before.point, before), _PREVIEW)
        return Fit((run.x, run.duals), run.Kx[0])

    def fit(self, weight: float, probe: Probe, before: Fit) -> Fit | None:
        """Go on from a neighbouring fit. Return None if the result is not to be believed."""
        self.count += 1
        if (found := self.settled(weight, before)) is None:
            return None
        fit, steps = found
        trial = Trial(
            weight=weight,
            residual=self.norm(fit.residual),
            misfit=self.misfit(fit.residual),
            objective=regularizer_value(self.problem, fit.point[0]),
            move=self.distance(fit, before),
            shift=self.norm(fit.residual - before.residual),
            samples=probe.samples,
        )
        return self.validated(fit, trial, probe, before, steps)

    def validated(
        self, fit: Fit, trial: Trial, probe: Probe, before: Fit, steps: int
    ) -> Fit | None:
        """Add the degrees of freedom, from a second fit to perturbd data."""
        level = trial.residual / math.sqrt(1 - (before.trial or trial).share)
        eps = self.perturbation_size(
            probe, max(level, 100 * self.problem.rounding * self.data_norm)
        )
        start = before.point
        if before.slope is not None:
            start = combined(1.0, start, eps, before.slope)
        perturbed = self._begin(trial.weight, start, before, eps * probe.values)
        # It takes as many steps, so that their errors cancel, and more while its count still moves.
        taken, spare = 0, math.inf
        while True:
            batch = max(steps // 2, taken // 3)
            perturbed, taken = self._advanced(perturbed, batch), taken + batch
            left = self.whitening * (fit.residual - perturbed.Kx[0]) / eps
            earlier, spare = spare, inner(probe.values, left)
            if not math.isfinite(spare):
                return None
            is_steady = taken + 1 >= steps and abs(spare - earlier) <= _STEADY_COUNT * spare
            if is_steady or perturbed.verdict or taken >= _MOST_STEPS:
                break
        miss = trial._replace(df=probe.samples - spare).miss / self.data_norm
        df = probe.samples - probe.spare(left, miss**2 / probe.samples)
        colour = excess_correlation(self.whitening * fit.residual, left)
        slope = combined(1 / eps, (perturbed.x, perturbed.duals), -1 / eps, fit.point)
        return fit._replace(trial=trial._replace(df=df, colour=colour), slope=slope)

    def settled(self, weight: float, before: Fit) -> tuple[Fit, int] | None:
        """Return a fit that is finite, steady and no worse than the last, with its steps."""
        posed = self.penalized(weight)
        run, steps, last = self._begin(weight, before.point, before), 0, before
        while steps < _MOST_STEPS and not run.verdict:
            batch = max(_SHORTEST_BATCH, steps // 3)
            run, steps = self._advanced(run, batch), steps + batch
            now = Fit((run.x, run.duals), run.Kx[0])
            if not math.isfinite(size := self.norm(now.residual)):
                return None
            # At a solution the dual stands for the residual, and this point is the residual itself.
            step = self.variances() / weight
            implied = posed.data.functional.prox(now.residual + step * run.v, step)
            is_balanced = self.norm(implied - now.residual) <= _DUAL_SLACK * size
            if run.verdict or (is_balanced and self._is_steady(before, last, now, steps)):
                # A rough fit to counts may predict a negative one, which that point never does.
                if self.misfit(now.residual) == math.inf:
                    now = now._replace(residual=implied)
                if self._is_no_worse(posed, now, before):
                    return now, steps
            last = now
        return None

    def _is_steady(self, before: Fit, last: Fit, now: Fit, steps: int) -> bool:
        way = self.norm(now.residual - before.residual)
        shortest = _SHORTEST_WAY * self.norm(now.residual)
        if self.norm(now.residual - last.residual) > _STEADY * (way + shortest):
            return False
        is_exempt = way < shortest or steps > _STEPS_FOR_X
        return is_exempt or self.distance(now, last) <= _STEADY * self.distance(now, before)

    def _is_no_worse(self, posed: Problem, fit: Fit, before: Fit) -> bool:
        """Compare with the fit before, and so in the end with x = 0."""
        if any(ask.restricts(term.functional) for term in posed.penalties):
            # That fit may owe a low objective to breaking such a constraint.
            return self.norm(fit.residual) <= (1 + _OBJECTIVE_SLACK) * self.data_norm
        most = self._objective(posed, before)
        return self._objective(posed, fit) <= most + _OBJECTIVE_SLACK * abs(most)

    def _objective(self, posed: Problem, fit: Fit) -> float:
        return regularizer_value(posed, fit.point[0]) + value(posed.data.functional, fit.residual)

    def distance(self, one: Fit, other: Fit) -> float:
        return norm(self.problem.shown(one.point[0] - other.point[0]))

    def _begin(
        self, weight: float, start: Point, before: Fit, perturbation: float | Array = 0.0
    ) -> CertifiedIteration:
        self.pause()
        problem = self.penalized(weight, perturbation)
        misfit = value(problem.data.functional, before.residual)
        share = min(1.0, ask.relative(misfit, abs(self._objective(problem, before))))
        tol = max(_TOL * share / problem.samples, 10 * problem.rounding)
        rough = replace(plan(problem, tol, self._precondition), is_rough=True)
        return rough.begin(start[0], list(start[1]))

    def _advanced(self, run: CertifiedIteration, steps: int) -> CertifiedIteration:
        for _ in range(steps):
            if run.verdict:
                break
            self.pause()
            run.advance(1)
            if run.gave_up:
                run = run.successor()
        return run
