"""Accelerated PDHG for min R(x) + H(K x), where R is strongly convex with modulus gamma.

    v+    = prox of sigma H* at v + sigma K x~
    x+    = prox of tau R at x - tau K* v+
    theta = 1 / sqrt(1 + 2 gamma tau),    tau+ = theta tau,    sigma+ = sigma / theta
    x~+   = x+ + theta (x+ - x)

This is Algorithm 2 of Chambolle and Pock (Journal of Mathematical Imaging and Vision 40, 2011).
"""

import math
from typing import ClassVar

from pdlops._arrays import Array
from pdlops.solvers.methods.base import AveragingIteration
from pdlops.solvers.paper.step_sizes import block_sigmas
from pdlops.solvers.problem import Problem


class AcceleratedIteration(AveragingIteration):
    """The dual step first; then the primal step shrinks and the dual step grows."""

    name = "accelerated_pdhg"
    description = "accelerated PDHG"
    saved: ClassVar[dict[str, str]] = {**AveragingIteration.saved, "extrapolated": "extrapolated"}
    rate = 2

    def __init__(
        self, problem: Problem, x: Array, duals: list[Array], tau: float, sigma: float | Array
    ) -> None:
        super().__init__(problem, x, duals)
        self.tau, self.sigma = self._first_steps = tau, sigma

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        self.extrapolated = self.Kx

    def step(self) -> None:
        problem, sigmas = self.problem, block_sigmas(self.problem, self.sigma)
        duals = [
            block.functional.prox_conjugate(dual + sigma * image, sigma)
            for block, dual, sigma, image in zip(
                problem.blocks, self.duals, sigmas, self.extrapolated, strict=True
            )
        ]
        x = problem.primal.prox(self.x - self.tau * problem.adjoint(duals), self.tau)
        Kx = problem.forward(x)
        theta = 1 / math.sqrt(1 + 2 * problem.primal.strong_convexity * self.tau)
        self.tau, self.sigma = theta * self.tau, self.sigma / theta
        self.extrapolated = [
            new + theta * (new - old) for new, old in zip(Kx, self.Kx, strict=True)
        ]
        self._accept(x, duals, Kx)

    def steps(self) -> tuple[float, float | Array]:
        return self._first_steps

    def restarted_on(self, problem: Problem) -> AveragingIteration:
        return AcceleratedIteration(problem, self.x, self.duals, self.tau, self.sigma)
