"""A primal-dual interior-point method, for small problems on which first-order steps crawl.

`program.py` writes the problem as the least f(X) with s = G X + h in a product of cones. With duals
z in the same cones and their Jordan product o, the central path is

    grad f(X) = G* z,    s = G X + h,    s o z = mu e,

and leads to the solution as mu falls to zero. `newton.py` follows it by Mehrotra's predictor and
corrector (SIAM Journal on Optimization 2, 1992), in the scaling of Nesterov and Todd (`cones.py`).
"""

import math
from typing import ClassVar

import numpy as np

from pdlops._arrays import Array, cast, largest, norm, type_of, typical
from pdlops._arrays.real import flat, real_size, unflat
from pdlops.functionals import interface as ask
from pdlops.solvers import dense
from pdlops.solvers.certificate import Candidate, Certificate, worst
from pdlops.solvers.methods.certified import CertifiedIteration, Plan
from pdlops.solvers.methods.costs import dense_run_seconds
from pdlops.solvers.methods.interior_point import newton
from pdlops.solvers.methods.interior_point.program import rows_of, unknowns

# A healthy run takes a few dozen steps, and passes its first or second check.
_MOST_STEPS, _MOST_CHECKS = 150, 8
# So many steps in a row of less than this share of Newton's show that the start was too low. It is
# then raised by this factor, at most so many times.
_MOST_SHORT_STEPS, _SHORT_STEP, _RAISE, _MOST_RESTARTS = 5, 0.03, 1e3, 5


class InteriorPoint(CertifiedIteration):
    """Newton steps along the central path. Their number hardly depends on the conditioning."""

    name, method = "interior_point", "an interior-point method"
    saved: ClassVar[dict[str, str]] = {
        **CertifiedIteration.saved,
        "state": "state",
        "height": "objective_scale",
        "tally": "tally",
    }

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return cls.run_seconds(plan) < math.inf and unknowns(plan.problem) is not None

    @classmethod
    def run_seconds(cls, plan: Plan) -> float:
        return dense_run_seconds(plan.problem) if plan.precondition else math.inf

    def __init__(self, plan: Plan, x: Array, duals: list[Array]) -> None:
        self._program = rows_of(plan.problem)
        self._linearization: tuple[newton.State, newton.Linearization] | None = None
        super().__init__(plan, x, duals, "exact")

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        X = np.zeros(self._program[0].G.shape[1])
        X[: real_size(x)] = flat(x)
        objective = newton.linearized(self._program, newton.start(self._program, X, 1.0)).objective
        self.objective_scale = max(abs(objective), norm(self.v) * norm(self.residual) / 10) or 1.0
        self.state = newton.start(self._program, X, self.objective_scale)
        self.tally = [0, 0, 0, 0]

    def recover(self) -> None:
        self.Kx = self.problem.forward(self.x)

    def _linearized(self) -> newton.Linearization:
        if self._linearization is None or self._linearization[0] is not self.state:
            self._linearization = self.state, newton.linearized(self._program, self.state)
        return self._linearization[1]

    def step(self) -> None:
        steps, short, restarts, checks = self.tally
        before = self._linearized().objective
        try:
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                state, length = newton.advanced(self._program, self.state, self._linearized())
            failed = not math.isfinite(state.gap + norm(state.X))
        except (FloatingPointError, np.linalg.LinAlgError):
            failed = True
        if not failed:
            self.state = state
            # An objective that outgrows the gap shows that feasibility lags behind.
            lags = length < 0.5 and self._linearized().objective - before > state.gap / 10
            short = short + 1 if lags or length < _SHORT_STEP else 0
        objective = abs(self._linearized().objective)
        # Further digits are cheap here, but rounding x to single precision needs some room.
        is_rough = self.plan.is_rough or self.problem.is_single_precision
        aim = self.tol if is_rough else min(self.tol, 1e-6) / 30
        near = self.state.gap <= aim * objective
        if (
            short >= _MOST_SHORT_STEPS
            and restarts < _MOST_RESTARTS
            and self.state.gap > 1e-5 * objective
        ):
            # The solution is far larger than the start allowed for.
            self.objective_scale, short, restarts = (
                _RAISE * max(self.objective_scale, objective),
                0,
                restarts + 1,
            )
            self.state = newton.start(self._program, self.state.X, self.objective_scale)
        last = (
            failed or steps >= _MOST_STEPS or short >= _MOST_SHORT_STEPS or checks >= _MOST_CHECKS
        )
        self.tally = [steps + 1, short, restarts, checks + bool(near)]
        self._show(near or last or max(objective, self.state.gap) <= 1e-12 * self.objective_scale)
        self.gave_up = last and not self.verdict

    def _show(self, certify: bool) -> None:
        problem = self.problem
        values, unseen = self.state.X[: real_size(self.x)], dense.unseen_directions(problem)
        values = values - unseen @ ((values - flat(self.x)) @ unseen)
        x = problem.primal.project(unflat(values, self.x))
        templates = [term.map.range for term in problem.terms]
        sums = [np.zeros(real_size(each)) for each in templates]
        for rows, slope in zip(self._program, self._linearized().multipliers, strict=True):
            sums[rows.term] += rows.to_dual @ slope.ravel()
        count = len(problem.blocks)
        self.duals = [unflat(*each) for each in zip(sums[:count], templates, strict=False)]
        errors = None
        if certify:
            if type(x) is np.ndarray:  # the duals keep their digits
                templates = list(map(dense.doubled, templates))
            *duals, subgradient = map(unflat, sums, templates)
            x, errors = self._certified(Candidate(x, duals[:count], subgradient))
        self.x, self.Kx = x, problem.forward(x)
        self._log(norm(self.residual))
        if errors is not None and not self.verdict:
            self._judge(errors)

    def _certified(self, candidate: Candidate) -> tuple[Array, Certificate]:
        """Prefer the point after a short prox, which has exact zeros and lies on its bounds."""
        x, slope, primal = candidate.x, candidate.subgradient, self.problem.primal
        size = typical(abs(slope))
        if not ask.is_zero(primal) and primal.lipschitz is None and norm(x) and size:
            step = 1e-3 * largest(abs(x)) / (size if not primal.indicator else largest(abs(slope)))
            snapped = primal.prox(x + cast(step * slope, type_of(x)), step)
            errors = self.certifier.in_full(candidate._replace(x=snapped), self.count)
            if worst(errors) <= self.tol:
                return snapped, errors
        errors = self.certifier.in_full(candidate, self.count)
        if errors.is_bound and max(errors.infeasibility, errors.gap) <= self.tol < worst(errors):
            # The entropy's multiplier lags where x is far smaller than any slack can get.
            slope = -self.problem.adjoint(self.duals) - self.problem.gradient(x)
            errors = self.certifier.in_full(candidate._replace(subgradient=slope), self.count)
        return x, errors
