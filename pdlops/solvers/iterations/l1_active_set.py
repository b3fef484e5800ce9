"""Working sets with an exact solve on the support, for a stored real matrix."""

import math
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, is_complex, norm
from pdlops.solvers.dense import cholesky_solve
from pdlops.solvers.iterations.certified import Plan
from pdlops.solvers.iterations.l1_shortcut import Shortcut, as_lasso

# A round lowers the penalty to this share at most, and admits at least so many columns. Bolder
# rounds are fewer, but their pivoting takes longer.
_PENALTY_DROP, _FIRST_COLUMNS = 0.25, 20
# Far more than a well-conditioned matrix needs; beyond them the next method is quicker.
_MAX_ROUNDS, _MAX_PIVOTS = 60, 60


class ActiveSet(Shortcut):
    """Lowers the penalty p of min ||A x - y||^2 / 2 + p ||x||_1 until the residual is delta.

    For a squared misfit in place of the ball, it lowers p to the given one.

    On a support with signs s and Gram matrix G, the minimizer is G^-1 (A* y - p s) and its squared
    residual is r0^2 + p^2 s G^-1 s, which gives the p for delta in closed form. A step admits the
    columns that violate optimality most and finds the support among them by block pivoting.
    """

    name = "l1_active_set"
    method = "active sets"
    saved: ClassVar[dict[str, str]] = {
        **Shortcut.saved,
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
        floor = _PENALTY_DROP * max(self.penalty, min(strength.max(), 2 * self.penalty))
        strength[self.support] = 0
        room = min(max(_FIRST_COLUMNS, size // 2), len(self._y) - size, strength.size - size)
        if room < 0 or not floor > 0:
            raise np.linalg.LinAlgError
        admitted = np.sort(np.argpartition(-strength, room - 1)[:room])
        admitted = admitted[strength[admitted] > floor]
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
        free, values, dual = self._pivot(rows, gram, signs, free, floor)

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
        self, rows: NDArray, gram: NDArray, signs: NDArray, free: NDArray, floor: float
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
            penalty = closing if exact else max(closing, floor)
            if self.fixed_penalty:
                penalty = max(self.fixed_penalty, floor)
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
