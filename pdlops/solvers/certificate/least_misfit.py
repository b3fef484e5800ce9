"""The search for the point that comes nearest to meeting the constraints."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

from pdlops._arrays import Array, inner, largest, norm
from pdlops.functionals import interface as ask
from pdlops.solvers.certificate.duality import infeasibility, needs_sizes
from pdlops.solvers.momentum import extrapolated, next_age
from pdlops.solvers.normal_operator.metrics import Metric
from pdlops.solvers.problem import Problem

# As a preconditioner of the search, a metric reaches down to this share of its largest eigenvalue.
_DEPTH = 1e-4
# A slope of so many rounding units is zero, and a gain of so few is none.
_FLAT, _NO_GAIN = 30, 3
# A slope that has fallen by this factor in one turn of the search will soon give a proof.
_STEEP_FALL = 10
# Projected steps are judged at every so manyth, as that costs a product.
_JUDGED_EVERY = 10
# They have settled when one closes the first share of the distance from the constraint, or changes
# the residual by the second.
_SLIGHT, _SLIGHTER = 1e-4, 1e-6


class MisfitSearch(ABC):
    """Minimizes the distance from the constraints until a point meets them, or it can do no more.

    ``length`` is the rough size of x. The search is `settled` once x hardly moves, and `exhausted`
    once its steps are lost in rounding. `miss` is the least violation that it has seen.
    """

    saved: ClassVar[dict[str, str]] = {
        "x": "x",
        "miss": "miss",
        "settled": "settled",
        "exhausted": "exhausted",
    }
    nears_proof = False
    """Whether its last steps came much nearer to the least misfit's optimality condition."""

    def __init__(self, problem: Problem, x: Array, tol: float, length: float) -> None:
        self.problem, self.x, self.tol, self.length = problem, x, tol, length
        self.miss, self.settled, self.exhausted = math.inf, False, False

    @property
    def feasible(self) -> bool:
        return self.miss <= self.tol

    @abstractmethod
    def step(self) -> None: ...

    def violation(self, Kx: list[Array]) -> float:
        norms = self.problem.norms if needs_sizes(self.problem) else []
        return infeasibility(self.problem, Kx, [size * self.length for size in norms])

    def witness(self, Kx: list[Array]) -> list[Array]:
        """Return the w that is nearest to a proof by Farkas' lemma, given the images of x."""
        return self.excesses(Kx)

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


class LeastSquares(MisfitSearch):
    """Conjugate gradients on the normal equations (CGLS) of one l2 ball, a step at a time.

    Vectors are kept at length 1 and their scales as numbers, so that no units overflow.
    """

    saved: ClassVar[dict[str, str]] = {
        **MisfitSearch.saved,
        "residual": "residual",
        "direction": "direction",
        "carry": "carry",
        "gain": "gain",
        "slope": "slope",
    }

    def __init__(
        self,
        problem: Problem,
        x: Array,
        tol: float,
        length: float,
        precondition: Callable[[Array], Array] = lambda gradient: gradient,
    ) -> None:
        super().__init__(problem, x, tol, length)
        ball = ask.ellipsoid_form(problem.data.functional)
        self._weights = 1.0 if ball is None else ball.weights / largest(ball.weights)
        self._precondition = precondition
        self.residual = problem.data.forward(x) if norm(x) else -problem.y
        self.direction, self.carry = 0 * x, 0.0
        self.gain, self.slope = 0.0, math.inf
        """The most that K has stretched a direction, and the gradient over the residual."""

    def advance(self, steps: int) -> None:
        before = self.slope
        super().advance(steps)
        self.nears_proof = _STEEP_FALL * self.slope < before < math.inf and not self.exhausted

    def step(self) -> None:
        linear, rounding = self.problem.data.map, self.problem.rounding
        size = norm(self._weights * self.residual)
        gradient = linear.adjoint(self._weights**2 * self.residual / (size or 1.0))
        slope = norm(gradient)
        if not slope:
            self.miss = min(self.miss, self.violation([self.residual]))
            self.settled = self.exhausted = True
            return
        gradient = gradient / slope
        turned = self._precondition(gradient)
        scale = size * slope * inner(gradient, turned)
        direction = self.carry * scale * self.direction - turned
        direction = direction / (length := norm(direction))
        image = linear.forward(direction)
        stretch = norm(self._weights * image)
        # The exact line search keeps the residual from growing once rounding has taken over.
        cosine = -slope * inner(gradient, direction) / (stretch or math.inf)
        move = size * cosine / (stretch or math.inf)
        self.x, self.residual = self.x + move * direction, self.residual + move * image
        self.direction, self.carry = direction, length / scale
        self.gain, self.slope = max(self.gain, stretch), slope
        self.miss = min(self.miss, self.violation([self.residual]))
        self.exhausted = cosine <= _NO_GAIN * rounding
        self.settled = self.exhausted or slope <= _FLAT * rounding * self.gain

    def witness(self, Kx: list[Array]) -> list[Array]:
        """The running residual is free of the rounding in K x - y, which K* would see."""
        own = self._weights**2 * self.residual / (norm(self.residual) or 1.0)
        return [own, *(0 * block.map.range for block in self.problem.split)]


class ProjectedDescent(MisfitSearch):
    """Accelerated projected gradients on the squared distances, restarted when they overshoot."""

    saved: ClassVar[dict[str, str]] = {
        **MisfitSearch.saved,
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
        self.momentum = next_age(self.momentum, x - self.ahead, x - self.x)
        (self.ahead,) = extrapolated([x], [self.x], self.momentum)
        self.x, self.count = x, self.count + 1
        if self.count % _JUDGED_EVERY == 0:
            self._judge()

    def _judge(self) -> None:
        Kx = self.problem.forward(self.x)
        self.miss = min(self.miss, self.violation(Kx))
        (residual, *_), (gain, *_) = Kx, self.problem.norms
        distance = norm(residual - self.problem.data.functional.project(residual))
        still = max(_SLIGHT * distance, _SLIGHTER * norm(residual)) / gain
        move = norm(self.ahead - self.x)
        self.settled = move <= (still or _SLIGHTER * norm(self.x))
        self.exhausted = bool(self.momentum) and move <= self.problem.rounding * norm(self.x) / 10


class BallDescent(ProjectedDescent):
    """For one l2 ball, descends on the misfit itself: near the ball the distance is almost flat."""

    def excesses(self, Kx: list[Array]) -> list[Array]:
        ball = ask.ellipsoid_form(self.problem.data.functional)
        assert ball is not None
        (residual, *images), (gain, *_) = Kx, self.problem.norms
        size = gain * largest(ball.weights)
        return [(ball.weights / size) ** 2 * residual, *(0 * z for z in images)]

    def _direction(self, x: Array) -> Array:
        data = self.problem.data
        return data.map.adjoint(self.excesses([data.forward(x)])[0])


def search_for(problem: Problem, x: Array, tol: float, metric: Metric) -> MisfitSearch | None:
    """Return the quickest search that suits the constraints, or None if no block has one."""
    gain = metric.gains.data or 1.0
    length = problem.data_norm / gain or norm(x) or 1.0
    if any(ask.restricts(block.functional) for block in problem.split):
        return ProjectedDescent(problem, x, tol, length)
    if not ask.restricts(problem.data.functional):
        return None
    ball = ask.ellipsoid_form(problem.data.functional)
    if ball is None:
        return ProjectedDescent(problem, x, tol, length)
    if ask.restricts(problem.primal):
        return BallDescent(problem, x, tol, length)
    if not (ball.is_round and isinstance(metric.row_steps, float)):  # it is for other rows
        return LeastSquares(problem, x, tol, length)
    others = metric.gains.each(lambda each: _DEPTH / (each or 1.0) ** 2)
    return LeastSquares(
        problem, x, tol, length, metric.inverse(replace(others, data=gain**-2)).apply
    )
