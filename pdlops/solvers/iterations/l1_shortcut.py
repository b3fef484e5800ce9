"""What the l1 methods share: the test of their answer, and the hand-over when they fail it."""

from typing import NamedTuple

import numpy as np

from pdlops._arrays import Array, inner, largest, norm
from pdlops.functionals import interface as ask
from pdlops.solvers.convergence.certificate import Candidate, Certificate, worst
from pdlops.solvers.convergence.duality import infeasibility
from pdlops.solvers.iterations.certified import CertifiedIteration, Plan
from pdlops.solvers.problem import Problem


class Lasso(NamedTuple):
    """A weighted l1 norm, under a ball or beside a squared misfit."""

    weights: float | Array
    radius: float
    """The largest residual that the ball allows; 0 if there is none."""
    penalty: float | None
    """The p in ||K x - y||^2 / 2 + p R(x), if the fidelity is that square and not a ball."""


def as_lasso(problem: Problem) -> Lasso | None:
    """Return the problem in that form, if it has it and zero is not its solution."""
    form, fidelity = ask.separable_form(problem.primal), problem.data.functional
    if form is None or not form.is_l1 or form.has_pins or problem.penalties:
        return None
    if largest(-form.weight) >= 0 or not type(problem.domain) is type(problem.y) is np.ndarray:
        return None
    curvature, ball = ask.curvature_of(fidelity), ask.ellipsoid_form(fidelity)
    if isinstance(curvature, float) and curvature:
        return Lasso(form.weight, 0.0, 1 / curvature)
    if ball is not None and ball.is_round and ball.reach < problem.data_norm:
        return Lasso(form.weight, ball.reach, None)
    return None


class Shortcut(CertifiedIteration):
    """A method for a `Lasso`, with no guarantee of its own. It needs no operator norm."""

    def __init__(self, plan: Plan, x: Array, duals: list[Array]) -> None:
        lasso = as_lasso(plan.problem)
        assert lasso is not None
        self.weights, self.radius, self.fixed_penalty = lasso
        super().__init__(plan, x, duals)

    def _offer(self, x: Array, residual: Array, dual: Array, Ktv: Array) -> None:
        """End a step at x, whose residual and whose dual's image K* v are known."""
        self.x, self.Kx, self.duals = x, [residual], [dual]
        self._log(norm(residual))
        size, shrink = self.problem.primal(x), self.problem.primal.dual_norm(Ktv)
        if self.verdict or not size:
            return
        # The certificate's numbers in closed form; -K* v must be in the dual ball, aligned with x.
        misfit, aligned = self.residuals[-1], 1 + inner(Ktv, x) / max(shrink, 1.0) / size
        v = norm(dual) / max(shrink, 1.0)
        paired = inner(dual, residual) / max(shrink, 1.0)
        if self.fixed_penalty:
            fit, violation = misfit**2 / (2 * self.fixed_penalty), 0.0
            own = fit + self.fixed_penalty * v**2 / 2 - paired
        else:
            fit, violation = 0.0, infeasibility(self.problem, self.Kx, [])
            own = abs(self.radius * v - paired)
        gap = (own + abs(aligned) * size) / (size + fit)
        errors = Certificate(violation, gap, max(shrink - 1, abs(aligned)), True)
        if worst(errors) <= self.tol:
            subgradient = -Ktv / max(shrink, 1.0)
            candidate = Candidate(x, self.duals, subgradient, residual, Ktv + subgradient)
            errors = self.certifier.in_full(candidate, self.count)
        self._judge(errors)
