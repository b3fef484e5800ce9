"""Soft thresholding with spectral steps or with momentum, for any operator."""

import math
from typing import ClassVar

from pdlops._arrays import Array, inner, norm
from pdlops.solvers.convergence.certificate import worst
from pdlops.solvers.iterations.certified import Plan
from pdlops.solvers.iterations.l1_active_set import ActiveSet
from pdlops.solvers.iterations.l1_shortcut import Shortcut, as_lasso

# The line search compares with the worst of so many recent values, which lets long steps pass.
_MEMORY = 10
# It gives up after this many steps, plus as many as it has had, without halving its error.
_STALL = 200
# A check costs a product, and is made this often unless the problem looks solved sooner.
_CHECK_EVERY = 16
# The residual grows at most in proportion to the penalty, so any power below 2 is stable.
_FEEDBACK, _STEEPEST_DROP = 1.5, 0.6
# Spectral steps go on for as long as each check finds the error this many times smaller.
_QUICK_PACE = 3.0
# The dual is the residual over the penalty, which is lost in rounding as both vanish.
_LEAST_NOISE = 1e-5
# FISTA's step grows by the first factor, and is taken again if it was too long by the second.
_STEP_GROWTH, _STEP_SLACK = 1.1, 1.2
# With momentum, the penalty moves once the largest slope is within this share of it.
_MOMENTUM_LAG = 0.3


class Shrinkage(Shortcut):
    """Descends on ||K x - y||^2 / 2 + p ||x||_1 while steering the penalty p to the residual delta.

    It starts with the step lengths of Barzilai and Borwein, which are quickest on well-conditioned
    problems. If they prove slow it changes to FISTA, with restarts and a step that follows the
    curvature along the way. The penalty moves whenever x is near its minimizer.
    """

    name, method = "l1_shrinkage", "soft thresholding"
    saved: ClassVar[dict[str, str]] = {
        **Shortcut.saved,
        "slope": "slope",
        "top": "top",
        "size": "size",
        "penalty": "penalty",
        "length": "length",
        "recent": "recent",
        "progress": "progress",
        "previous": "previous",
        "age": "age",
    }

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        lasso = as_lasso(plan.problem)
        if lasso is None or ActiveSet.applies(plan):
            return False
        return lasso.penalty is not None or lasso.radius > _LEAST_NOISE * plan.problem.data_norm

    def __init__(self, plan: Plan, x: Array, duals: list[Array]) -> None:
        super().__init__(plan, x, duals)
        probe = self.slope / (norm(self.slope) or 1)
        self.length = (norm(self.problem.data.map.forward(probe)) or 1) ** -2
        self.progress = (0, math.inf)

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        self._measure(self.residual)
        self.size, self.penalty = self.problem.primal(x), self.top
        self.recent: list[float] = []
        self.previous: list[Array] | None = None
        self.age = 0

    def _measure(self, residual: Array) -> None:
        self.slope = self.problem.data.map.adjoint(residual)
        self.top = self.problem.primal.dual_norm(self.slope)

    def step(self) -> None:
        misfit = norm(self.residual)
        if not (self.top > 0 and misfit > 0):
            self.gave_up = True
            return
        self._steer(misfit)
        x, residual = self._spectral(misfit) if self.previous is None else self._with_momentum()
        self._measure(residual)

        due, before = self.count % _CHECK_EVERY == 0, self.error
        if self.top > 0 and (due or self._looks_solved(x, residual)):
            # A running residual carries every step's rounding, so the verdict gets a new one.
            fresh = self.problem.data.forward(x) if self.previous is None else residual
            scale = max(self.top, self.fixed_penalty or 0.0)
            self._offer(x, fresh, residual / scale, self.slope / scale)
        else:
            self.x, self.Kx = x, [residual]
            self._log(norm(residual))
        if (
            self.previous is None
            and due
            and self.count > 2 * _CHECK_EVERY
            and _QUICK_PACE * self.error > before
        ):
            self.previous = [self.x, self.residual, self.slope]
        if worst(self.best_errors) < self.progress[1] / 2:
            self.progress = (self.count, worst(self.best_errors))
        stalled = self.count >= 2 * self.progress[0] + _STALL and not self.verdict
        self.gave_up = stalled or (due and self.count > _STALL and self._is_too_slow())

    def _steer(self, misfit: float) -> None:
        if self.fixed_penalty:
            wanted = self.fixed_penalty / self.penalty
        else:
            wanted = (self.radius / misfit) ** (_FEEDBACK if self.previous is None else 1.0)
        factor = min(max(wanted, _STEEPEST_DROP), 2.0)
        lag = abs(1 - factor) if self.previous is None and not self.fixed_penalty else _MOMENTUM_LAG
        if self.top / self.penalty - 1 <= lag and factor != 1:
            self.penalty, self.recent = factor * self.penalty, []

    def _spectral(self, misfit: float) -> tuple[Array, Array]:
        """Take a Barzilai-Borwein step, with a line search that costs no product."""
        l1, residual, penalty = self.problem.primal, self.residual, self.penalty
        x = l1.prox(self.x - self.length * self.slope, self.length * penalty)
        move, size = x - self.x, l1(x)
        change = self.problem.data.map.forward(move)
        curvature = inner(change, change)
        descent = inner(change, residual) + penalty * (size - self.size)
        self.recent = [*self.recent[1 - _MEMORY :], misfit**2 / 2 + penalty * self.size]
        if curvature:
            self.length = inner(move, move) / curvature
            if self.recent[1:] and self.recent[-1] + descent + curvature / 2 > max(self.recent):
                share = min(max(-descent / curvature, 0.0), 1.0)
                x, change = self.x + share * move, share * change
                size = l1(x)
        self.size = size
        return x, residual + change

    def _with_momentum(self) -> tuple[Array, Array]:
        """Take a FISTA step. Residual and slope at the point ahead follow by linearity."""
        assert self.previous is not None
        l1, now, share = (
            self.problem.primal,
            [self.x, self.residual, self.slope],
            self.age / (self.age + 3),
        )
        ahead, misfit, slope = (
            new + share * (new - old) for new, old in zip(now, self.previous, strict=True)
        )
        while True:
            x = l1.prox(ahead - self.length * slope, self.length * self.penalty)
            residual = self.problem.data.forward(x)
            change = norm(residual - misfit)
            measurable = change > 30 * self.problem.rounding * self.problem.data_norm
            allowed = (norm(x - ahead) / change) ** 2 if measurable else self.length
            if not self.length > _STEP_SLACK * allowed > 0:
                break
            self.length = allowed
        self.length = min(_STEP_GROWTH * self.length, allowed or self.length)
        self.age = 0 if inner(ahead - x, x - self.x) > 0 else self.age + 1
        self.previous, self.size = now, l1(x)
        return x, residual

    def _looks_solved(self, x: Array, residual: Array) -> bool:
        """Foresee the certificate from numbers that are already at hand."""
        misfit, scale = norm(residual), self.top * self.size
        if self.fixed_penalty:
            miss = abs(self.top / self.fixed_penalty - 1)
        else:
            miss = max(
                misfit / self.radius - 1, abs(misfit - self.radius) * misfit / (scale or math.inf)
            )
        return miss <= self.tol and abs(scale + inner(self.slope, x)) < self.tol * scale
