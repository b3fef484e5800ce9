"""The Euclidean Condat-Vu step on compiled kernels, in place."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, norm
from pdlops.functionals import interface as ask
from pdlops.solvers.paper import kernels
from pdlops.solvers.paper.condat_vu import CondatVuIteration
from pdlops.solvers.problem import Problem


class FusedIteration(CondatVuIteration):
    """One kernel on each side of the operator's two products, and no array of its own per step."""

    def __init__(
        self, problem: Problem, x: Array, duals: list[Array], tau: float, sigma: float
    ) -> None:
        super().__init__(problem, x, duals, tau, sigma)
        primal = ask.separable_form(problem.primal)
        ball = ask.ellipsoid_form(problem.data.functional)
        assert primal is not None and ball is not None
        weight, curvature, lower, upper = primal.parameters
        self._prox = (tau * weight, 1 / (1 + tau * curvature), lower, upper)
        self._radius = ball.reach
        self._y = problem.y.reshape(-1)

    def _flat_state(self) -> tuple[NDArray, ...]:
        arrays = self.x, self.x_sum, self.v, self.v_sum, self.residual, self.residual_sum
        # Reshaping any other layout would copy, and the kernels' updates would be lost.
        assert all(array.flags.c_contiguous for array in arrays)
        return tuple(array.reshape(-1) for array in arrays)

    def recover(self) -> None:
        self.move_to(self.x)
        self.residuals[-1] = norm(self.residual)

    def step(self) -> None:
        self.advance(1)

    def advance(self, steps: int) -> None:
        x, x_sum, v, v_sum, residual, residual_sum = self._flat_state()
        linear, y = self.problem.data.map, self._y
        for _ in range(steps):
            kernels.descend(x, x_sum, _plain(linear.rmatvec(v), x), self.tau, self._prox)
            image = _plain(linear.matvec(x), y)
            now, summed = kernels.ascend(
                v, v_sum, residual, residual_sum, image, y, self.sigma, self._radius
            )
            linear.products += 2
            self._log(now)
            self.averaged_residuals.append(summed / len(self.averaged_residuals))
            if self.verdict:
                return


def _plain(result: Any, template: NDArray) -> NDArray:
    """Return an operator's result in the one form that the kernels, which check nothing, take."""
    if type(result) is np.ndarray and result.dtype == template.dtype:
        return result if result.shape == template.shape else result.reshape(template.shape)
    return np.asarray(result.real, template.dtype).reshape(template.shape)


class DenseIteration(FusedIteration):
    """The whole loop compiled, for a stored matrix small enough that Python would dominate."""

    def __init__(
        self, problem: Problem, x: Array, duals: list[Array], tau: float, sigma: float
    ) -> None:
        super().__init__(problem, x, duals, tau, sigma)
        self._columns = np.array(problem.data.map.matrix.T, order="C")
        self._used = np.empty(x.size + 1, np.intp)

    def advance(self, steps: int) -> None:
        norms = np.empty((steps, 2))
        settings = self.tau, self._prox, self.sigma, self._radius
        taken = kernels.run_dense(
            self._columns, self._y, self._flat_state(), *settings, self._used, norms
        )
        self.problem.data.map.products += 2 * taken
        now, summed = norms[:taken].T
        self.averaged_residuals += (summed / (self.count + np.arange(1, taken + 1))).tolist()
        self.residuals += now[:-1].tolist()
        self._log(float(now[-1]))
