"""Two methods for the lasso, min ||K x - y||^2 / 2 + p ||x||_1, with weights on x if need be.

The same x minimizes ||x||_1 subject to ||K x - y|| <= delta if delta is its residual, so for a ball
both methods steer the penalty p until that is so.

`ActiveSet` is for a stored matrix. On a support S with signs s it solves

    K_S* K_S x_S = K_S* y - p s,

and then exchanges entries by block pivoting (Kim and Park, "Fast active-set-type algorithms for
l1-regularized linear regression", AISTATS 2010).

`ProximalGradient` is for any operator. With soft(u, t) = sign(u) max(|u| - t, 0), it iterates

    x+ = soft(z - t K* (K z - y), t p).

At first z = x, and t is the step of Barzilai and Borwein (Wright, Nowak and Figueiredo, "Sparse
reconstruction by separable approximation", IEEE Transactions on Signal Processing 57, 2009). Later
z = x + k / (k + 3) (x - x_before), which is FISTA (Beck and Teboulle, "A fast iterative
shrinkage-thresholding algorithm", SIAM Journal on Imaging Sciences 2, 2009).
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, inner, is_complex, largest, norm
from pdlops.functionals import interface as ask
from pdlops.solvers.certificate import Candidate, Certificate, worst
from pdlops.solvers.certificate.duality import infeasibility
from pdlops.solvers.dense import cholesky_solve
from pdlops.solvers.methods.certified import CertifiedIteration, Plan, Unsuitable
from pdlops.solvers.momentum import extrapolated, next_age, next_length
from pdlops.solvers.normal_operator import GOOD_FIT, normal_operator
from pdlops.solvers.normal_operator.bases import AfterSynthesis
from pdlops.solvers.problem import Problem

# A round lowers the penalty to this share at most, and admits at least so many columns. Bolder
# rounds are fewer, but their pivoting takes longer.
_PENALTY_DROP, _FIRST_COLUMNS = 0.25, 20
# Far more than a well-conditioned matrix needs; beyond them the next method is quicker.
_MAX_ROUNDS, _MAX_PIVOTS = 60, 60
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
# With momentum, the penalty moves once the largest slope is within this share of it.
_MOMENTUM_LAG = 0.3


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


class LassoMethod(CertifiedIteration):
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


class ActiveSet(LassoMethod):
    """Lowers the penalty p of min ||A x - y||^2 / 2 + p ||x||_1 until the residual is delta.

    For a squared misfit in place of the ball, it lowers p to the given one.

    On a support with signs s and Gram matrix G, the minimizer is G^-1 (A* y - p s) and its squared
    residual is r0^2 + p^2 s G^-1 s, which gives the p for delta in closed form. A step admits the
    columns that violate optimality most and finds the support among them by block pivoting.
    """

    name = "l1_active_set"
    method = "active sets"
    saved: ClassVar[dict[str, str]] = {
        **LassoMethod.saved,
        "support": "support",
        "signs": "signs",
        "rows": "rows",
        "gram": "gram",
        "correlation": "correlation",
        "penalty": "penalty",
    }

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        lasso, matrix = as_lasso(plan.problem), plan.problem.data.map.matrix
        is_real = matrix is not None and not is_complex(matrix)
        return is_real and lasso is not None

    def __init__(self, plan: Plan, x: Array, duals: list[Array]) -> None:
        super().__init__(plan, x, duals)
        problem = self.problem
        self._matrix = problem.data.map.matrix
        self._weights = np.broadcast_to(self.weights, x.shape)
        self._y = problem.y.astype(float)
        # Equality is met to a small part of the tolerance, so that the penalty stays positive.
        self._target = self.radius or 0.01 * self.tol * problem.data_norm

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        self.support = np.flatnonzero(x)
        self.signs = np.sign(x[self.support]).astype(float)
        # The support's columns, as rows and scaled to make the norm a plain one, and their Gram.
        self.rows, self.gram = np.empty((0, self.problem.y.size)), np.empty((0, 0))
        self.correlation = -self.problem.data.map.adjoint(self.residual) / self.weights
        self.penalty = float(abs(self.correlation).max())

    def step(self) -> None:
        try:
            self._round()
        except np.linalg.LinAlgError:
            self.gave_up = True
        self.gave_up |= self.count >= _MAX_ROUNDS and not self.verdict

    def _round(self) -> None:
        size = len(self.support)
        strength = abs(self.correlation)
        least_penalty = _PENALTY_DROP * max(self.penalty, min(strength.max(), 2 * self.penalty))
        strength[self.support] = 0
        room = min(max(_FIRST_COLUMNS, size // 2), len(self._y) - size, strength.size - size)
        if room < 0 or not least_penalty > 0:
            raise np.linalg.LinAlgError
        admitted = np.sort(np.argpartition(-strength, room - 1)[:room])
        admitted = admitted[strength[admitted] > least_penalty]
        chosen = np.concatenate([self.support, admitted])
        signs = np.concatenate([self.signs, np.sign(self.correlation[admitted])])
        free = (np.arange(len(chosen)) < size) | (strength[chosen] > self.penalty)

        known = len(self.rows)
        new = self._matrix.take(chosen[known:], axis=1).T.astype(float, copy=False)
        rows = np.concatenate([self.rows, new / self._weights[chosen[known:], None]])
        gram = np.empty((len(chosen), len(chosen)))
        gram[:known, :known] = self.gram
        gram[known:] = rows[known:] @ rows.T
        gram[:known, known:] = gram[known:, :known].T
        free, values, dual = self._pivot(rows, gram, signs, free, least_penalty)

        self.support, self.signs = chosen[free], signs[free]
        self.rows, self.gram = rows[free], gram[free][:, free]
        x = np.zeros_like(self.x)
        x[self.support] = values / self._weights[self.support]
        residual = (x[self.support] * self._weights[self.support]) @ self.rows - self._y
        dual = dual.astype(x.dtype)
        Ktv = self.problem.data.map.adjoint(dual)
        self.correlation = -self.penalty * Ktv / self.weights
        self._offer(x, residual.astype(x.dtype), dual, Ktv)
        # A fixed penalty can be so large that zero is the solution, which the next method shows.
        self.gave_up = self.penalty == self.fixed_penalty and not free.any()

    def _pivot(
        self, rows: NDArray, gram: NDArray, signs: NDArray, free: NDArray, least_penalty: float
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Solve on the working set; return the support, x on it, and the dual. Sets the penalty."""
        fit, fewest, patience = rows @ self._y, len(signs) + 1, 0
        for _ in range(_MAX_PIVOTS):
            inside = np.flatnonzero(free)
            solved = np.zeros((2, len(signs)))
            if inside.size:
                sides = np.stack([fit[inside], signs[inside]]).T
                solved[:, inside] = cholesky_solve(gram[inside][:, inside], sides).T
            projection, direction = solved @ rows
            unexplained = self._y - projection
            slack = self._target**2 - unexplained @ unexplained
            closing = math.sqrt(slack) / norm(direction) if slack > 0 and inside.size else 0.0
            # A support that fits exactly already needs no more steps down.
            exact = (
                closing and norm(unexplained) < 1e-3 * self._target and inside.size < len(self._y)
            )
            penalty = closing if exact else max(closing, least_penalty)
            if self.fixed_penalty:
                penalty = max(self.fixed_penalty, least_penalty)
            values = solved[0] - penalty * solved[1]
            dual = -unexplained / penalty - direction
            wrong = np.where(free, signs * values < 0, -signs * (rows @ dual) > 1 + 1e-9)
            count = int(wrong.sum())
            if not count:
                self.penalty = penalty
                return free, values[free], dual
            # Swapping whole blocks can cycle; swapping only the last offender cannot.
            fewest, patience = (count, 5) if count < fewest else (fewest, patience - 1)
            if patience < 0:
                wrong[: np.flatnonzero(wrong)[-1]] = False
            free = free ^ wrong
        raise np.linalg.LinAlgError


class ProximalGradient(LassoMethod):
    """Descends on ||K x - y||^2 / 2 + p ||x||_1 while steering the penalty p to the residual delta.

    It starts with the step lengths of Barzilai and Borwein, which are quickest on well-conditioned
    problems. If they prove slow it changes to FISTA, with restarts and a step that follows the
    curvature along the way. The penalty moves whenever x is near its minimizer.
    """

    name, method = "l1_shrinkage", "soft thresholding"
    saved: ClassVar[dict[str, str]] = {
        **LassoMethod.saved,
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
        if _has_preconditioner(plan.problem):
            raise Unsuitable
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
        l1, now = self.problem.primal, [self.x, self.residual, self.slope]
        ahead, misfit, slope = extrapolated(now, self.previous, self.age)
        stands = False
        while not stands:
            x = l1.prox(ahead - self.length * slope, self.length * self.penalty)
            residual = self.problem.data.forward(x)
            change = norm(residual - misfit)
            measurable = change > 30 * self.problem.rounding * self.problem.data_norm
            allowed = (norm(x - ahead) / change) ** 2 if measurable else self.length
            self.length, stands = next_length(self.length, allowed)
        self.age = next_age(self.age, x - ahead, x - self.x)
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


def _has_preconditioner(problem: Problem) -> bool:
    """Tell whether K is a filter after an orthogonal synthesis, as a blur of wavelets is.

    Then x has many small entries, and preconditioned PDHG takes far fewer steps.
    """
    normal = normal_operator(problem)
    if normal.synthesis is None or (fit := normal.diagonalization) is None:
        return False
    is_flat = np.min(fit.symbol) > GOOD_FIT
    return fit.error < GOOD_FIT and isinstance(fit.basis, AfterSynthesis) and not is_flat
