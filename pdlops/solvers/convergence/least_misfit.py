"""The search for the point that comes nearest to meeting the constraints."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from pdlops._arrays import Array, inner, largest, norm
from pdlops.functionals import interface as ask
from pdlops.solvers.convergence.duality import infeasibility
from pdlops.solvers.problem import Problem


class Search(ABC):
    """Minimizes the distance from the constraints until a point meets them, or it can do no more.

    ``length`` is the rough size of x. The search is `settled` once x hardly moves, and `exhausted`
    once the gradient is lost in rounding.
    """

    saved: ClassVar[dict[str, str]] = {
        "x": "x",
        "feasible": "feasible",
        "settled": "settled",
        "exhausted": "exhausted",
    }

    def __init__(self, problem: Problem, x: Array, tol: float, length: float) -> None:
        self.problem, self.x, self.tol, self.length = problem, x, tol, length
        self.feasible = self.settled = self.exhausted = False

    @abstractmethod
    def step(self) -> None: ...

    def violation(self, Kx: list[Array]) -> float:
        return infeasibility(self.problem, Kx, [size * self.length for size in self.problem.norms])

    def excesses(self, Kx: list[Array]) -> list[Array]:
        """Return for each block the gradient of half its squared distance from the constraint."""
        return [
            (z - block.functional.project(z)) / size / size
            for block, z, size in zip(self.problem.blocks, Kx, self.problem.norms, strict=True)
        ]

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            if self.feasible or self.exhausted:
                return
            self.step()


class LeastSquares(Search):
    """Conjugate gradients on the normal equations (CGLS), one step at a time."""

    saved: ClassVar[dict[str, str]] = {
        **Search.saved,
        "residual": "residual",
        "direction": "direction",
        "slope": "slope",
    }

    def __init__(self, problem: Problem, x: Array, tol: float, length: float) -> None:
        super().__init__(problem, x, tol, length)
        self.residual = problem.data.forward(x)
        self.direction, self.slope = 0 * x, math.inf

    def step(self) -> None:
        linear, size = self.problem.data.map, self.problem.norms[0]
        gradient = linear.adjoint(self.residual / size)
        slope = norm(gradient)
        self.feasible = self.violation([self.residual]) <= self.tol
        self.settled = self.exhausted = slope <= 30 * self.problem.rounding * norm(self.residual)
        if self.feasible or self.exhausted:
            return
        direction = (slope / self.slope) ** 2 * self.direction - gradient
        image = linear.forward(direction / size)
        self.direction = direction
        length = (slope / norm(image)) ** 2
        self.x = self.x + (length / size) * self.direction
        self.residual, self.slope = self.residual + length * image, slope


class ProjectedDescent(Search):
    """Accelerated projected gradients on the squared distances, restarted when they overshoot."""

    saved: ClassVar[dict[str, str]] = {
        **Search.saved,
        "ahead": "ahead",
        "momentum": "momentum",
        "count": "count",
    }

    def __init__(self, problem: Problem, x: Array, tol: float, length: float) -> None:
        super().__init__(problem, x, tol, length)
        self.ahead, self.momentum, self.count = x, 0, 0
        self._constraints = sum(ask.restricts(block.functional) for block in problem.blocks)

    def _direction(self, x: Array) -> Array:
        return self.problem.adjoint(self.excesses(self.problem.forward(x)))

    def step(self) -> None:
        gradient = self._direction(self.ahead)
        x = self.problem.primal.project(self.ahead - gradient / self._constraints)
        overshot = inner(self.ahead - x, x - self.x) > 0
        self.momentum = 0 if overshot else self.momentum + 1
        self.ahead = x + self.momentum / (self.momentum + 3) * (x - self.x)
        self.x, self.count = x, self.count + 1
        if self.count % 10 == 0:
            self._judge()

    def _judge(self) -> None:
        Kx = self.problem.forward(self.x)
        self.feasible = self.violation(Kx) <= self.tol
        distance = norm(Kx[0] - self.problem.data.functional.project(Kx[0]))
        still = max(1e-4 * distance, 1e-6 * norm(Kx[0])) / self.problem.norms[0]
        move = norm(self.ahead - self.x)
        self.settled = move <= (still or 1e-6 * norm(self.x))
        self.exhausted = bool(self.momentum) and move <= self.problem.rounding * norm(self.x) / 10


class BallDescent(ProjectedDescent):
    """For one l2 ball, descends on the misfit itself: near the ball the distance is almost flat."""

    def excesses(self, Kx: list[Array]) -> list[Array]:
        ball = ask.ellipsoid_form(self.problem.data.functional)
        assert ball is not None
        size = self.problem.norms[0] * largest(ball.weights)
        return [(ball.weights / size) ** 2 * Kx[0], *(0 * z for z in Kx[1:])]

    def _direction(self, x: Array) -> Array:
        data = self.problem.data
        return data.map.adjoint(self.excesses([data.forward(x)])[0])


def search_for(problem: Problem, x: Array, tol: float, length: float) -> Search | None:
    """Return the quickest search that suits the constraints, or None if no block has one."""
    if any(ask.restricts(block.functional) for block in problem.split):
        return ProjectedDescent(problem, x, tol, length)
    if not ask.restricts(problem.data.functional):
        return None
    ball = ask.ellipsoid_form(problem.data.functional)
    if ball is None:
        return ProjectedDescent(problem, x, tol, length)
    if ball.is_round and not ask.restricts(problem.primal):
        return LeastSquares(problem, x, tol, length)
    return BallDescent(problem, x, tol, length)
