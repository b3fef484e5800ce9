"""Spectral projected gradients along the trade-off curve, for any operator."""

import math

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, inner, largest, norm
from pdlops.functionals.elementwise import soft_threshold
from pdlops.solvers.certificate import worst
from pdlops.solvers.l1.shortcut import Shortcut
from pdlops.solvers.problem import Problem

_MEMORY, _PATIENCE = 10, 100


class ParetoDescent(Shortcut):
    """Minimizes the residual on an l1 ball, whose size Newton's method tunes to reach delta.

    The idea is that of van den Berg and Friedlander (2008). Here the ball moves as soon as the
    inner gap is below the distance to delta, and the line search is exact and costs no product.
    """

    name = "l1_pareto"
    saved = (*Shortcut.saved, "slope", "budget", "length", "recent", "milestone", "deadline")

    def __init__(self, problem: Problem, x: Array, duals: list[Array], tol: float) -> None:
        super().__init__(problem, x, duals, tol)
        probe = self.slope / (norm(self.slope) or 1)
        self.length = (norm(problem.data.map.forward(probe)) or 1) ** -2
        self.milestone, self.deadline = math.inf, _PATIENCE

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        self.slope = self.problem.data.map.adjoint(self.images[0])
        self.budget = self.problem.primal(x)
        self.recent: list[float] = []

    def step(self) -> None:
        x, residual, linear = self.x, self.images[0], self.problem.data.map
        misfit, penalty = norm(residual), largest(abs(self.slope) / self.weights)
        if not penalty > 0:
            self.gave_up = True
            return
        # The smallest residual falls with the size of the ball at the rate penalty / misfit.
        rise = (misfit - self.radius) * misfit / penalty
        slack = self.budget + inner(self.slope, x) / penalty
        if slack <= abs(rise):
            self.budget, self.recent = max(self.budget + rise, self.budget / 2), []

        move = self._project(x - self.length * self.slope) - x
        change = linear.forward(move)
        curvature, descent = inner(change, change), inner(change, residual)
        share = 1.0
        if self.recent and misfit**2 + 2 * descent + curvature > max(self.recent):
            share = min(max(-descent / curvature, 0.0), 1.0)
        x, residual = x + share * move, residual + share * change
        self.recent = [*self.recent[1 - _MEMORY :], inner(residual, residual)]
        if curvature:
            self.length = inner(move, move) / curvature
        self.slope = linear.adjoint(residual)
        penalty = largest(abs(self.slope) / self.weights) or penalty
        self._offer(x, residual, residual / penalty, self.slope / penalty)

        if worst(self.best_errors) < self.milestone / 2:
            self.milestone, self.deadline = worst(self.best_errors), self.count + _PATIENCE
        self.gave_up = self.count >= self.deadline and not self.verdict

    def _project(self, z: NDArray) -> NDArray:
        """Project onto the ball by Michelot's method, which drops entries instead of sorting."""
        uniform = isinstance(self.weights, float)
        weights: Array = 1.0 if uniform else self.weights.reshape(-1)
        budget = self.budget / self.weights if uniform else self.budget
        sizes, level = abs(z).reshape(-1), 0.0
        while sizes.size:
            mass = sizes.sum() if uniform else sizes @ weights
            level = float(mass - budget) / (sizes.size if uniform else float(weights @ weights))
            kept = np.flatnonzero(sizes > level * weights)
            if level <= 0 or kept.size == sizes.size:
                break
            sizes, weights = sizes[kept], weights if uniform else weights[kept]
        return soft_threshold(z, max(level, 0.0) * (1.0 if uniform else self.weights))
