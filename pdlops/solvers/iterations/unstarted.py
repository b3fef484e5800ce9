"""What stands in for a method whose set-up was cut short."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, norm
from pdlops.solvers.iterations.base import Answer, Iteration
from pdlops.solvers.problem import Problem
from pdlops.solvers.status import Status

Maker: TypeAlias = Callable[[Array, list[Array]], Iteration]
"""Sets a method up at an x and its duals."""


class Unstarted(Iteration):
    """Holds the start. It takes no step: the loop first replaces it by its `successor`."""

    name, description = "unstarted", "no method, as the set-up was cut short"

    def __init__(
        self, problem: Problem, x: Array, duals: list[Array], make: Maker, keys: tuple[str, ...]
    ) -> None:
        super().__init__(problem, x, duals)
        self._make, self._keys = make, keys

    def step(self) -> None:
        raise RuntimeError("The set-up is not finished.")

    def successor(self) -> Iteration:
        return self._make(self.x, self.duals)

    def answer(self, status: Status) -> Answer:
        x = self.problem.primal.project(self.x)
        residual = norm(self.problem.data.forward(x) if norm(x - self.x) else self.residual)
        duals = [dual + 0 for dual in self.duals]
        return Answer(0, x + 0, duals, x + 0, self.v + 0, residual, math.nan)

    def history(self) -> dict[str, NDArray[Any]]:
        return {**super().history(), **{key: np.zeros(0) for key in self._keys}}

    def explain(self, status: Status) -> str:
        remedy = " Raise max_time." if status == Status.MAX_ITERATIONS else ""
        return f"The set-up was not finished, so x is the start.{remedy}"
