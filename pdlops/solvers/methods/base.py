"""What the loop needs from an iteration."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, norm
from pdlops.solvers.certificate.duality import exact_gap
from pdlops.solvers.problem import Problem
from pdlops.solvers.status import Status


class Answer(NamedTuple):
    """The iterates to report."""

    step: int
    x: Array
    duals: list[Array]
    x_avg: Array
    v_avg: Array
    residual: float
    gap: float
    gap_is_bound: bool = False

    @property
    def v(self) -> Array:
        """The fidelity's dual."""
        return self.duals[0]


class Iteration(ABC):
    """The state of a method and its step. It knows nothing of printing, callbacks or files.

    A subclass supplies `name`, `description`, `step` and `answer`, and adds to `saved`.
    """

    name: ClassVar[str]
    """What a checkpoint calls the method."""
    description: str
    """What `Result.method` calls it."""
    saved: ClassVar[dict[str, str]] = {
        "x": "x",
        "duals": "duals",
        "images": "Kx",
        "residuals": "residuals",
        "tau": "tau",
        "sigma": "sigma",
    }
    """Each key of a checkpoint, which must never change, and the attribute that it stores."""

    tau: float = math.nan
    sigma: float | Array = math.nan
    gave_up = False
    reason = "steps"
    """Why it ends as "max_iterations": "precision" or "stalled" if more steps would not help."""

    def __init__(self, problem: Problem, x: Array, duals: list[Array]) -> None:
        self.problem = problem
        self.verdict: Status | None = None
        self.duals = duals
        self.move_to(x)
        self.residuals = [norm(self.residual)]

    @property
    def count(self) -> int:
        return len(self.residuals) - 1

    @property
    def is_out_of_reach(self) -> bool:
        """Whether it has ended for want of a feasible point, proven or not."""
        return False

    @property
    def v(self) -> Array:
        """The fidelity's dual."""
        return self.duals[0]

    @property
    def residual(self) -> Array:
        """K x - y, the fidelity's argument."""
        return self.Kx[0]

    def move_to(self, x: Array) -> None:
        """Go on from another primal point."""
        self.x = x
        # K x - shift for each block. By linearity it gives the extrapolated image for free.
        self.Kx = self.problem.forward(x)

    @abstractmethod
    def step(self) -> None:
        """Move `x`, `duals` and `Kx` on, and `_log` the new residual."""

    def advance(self, steps: int) -> None:
        """Take up to ``steps`` steps, fewer on a verdict, on giving up or if the run must end."""
        for _ in range(steps):
            self.step()
            if self.verdict or self.gave_up or self.problem.cancellation.is_requested:
                return

    def recover(self) -> None:  # noqa: B027 (most methods have nothing to mend)
        """Make the iterate and its residual agree again after a step was cut short."""

    def successor(self) -> "Iteration":
        """Return the method that carries on once this one has given up."""
        raise NotImplementedError

    def knows(self, name: str) -> bool:
        """Tell whether the solver of this run also has the method of that name."""
        return name == self.name

    def resumed_as(self, name: str) -> "Iteration":
        """Return a method that it `knows`, for a checkpoint to fill in."""
        return self

    def continued_on(self, problem: Problem, x: Array, duals: list[Array]) -> "Iteration":
        """Return a run on a sister problem from this point, which keeps the history of this one."""
        raise NotImplementedError

    def verdict_on_resume(self) -> Status | None:
        """Return the verdict that a state just loaded had already reached."""
        return None

    @abstractmethod
    def answer(self, status: Status) -> Answer:
        """Return copies of the iterates that the method stands by."""

    def steps(self) -> tuple[float, float | Array]:
        """Return the step sizes to report."""
        return self.tau, self.sigma

    def settings(self) -> list[Any]:
        """Return the choices, beyond the problem, that a resumed run must share with this one."""
        return []

    def history(self) -> dict[str, NDArray]:
        return {"residual": np.array(self.residuals[1:])}

    def explain(self, status: Status) -> str:
        """Say what this method knows about why it ended with ``status``."""
        return ""

    def _log(self, residual: float) -> None:
        self.residuals.append(residual)
        if not math.isfinite(residual):
            self.verdict = Status.DIVERGED


class AveragingIteration(Iteration):
    """An iteration that also keeps the ergodic means, which the paper's error bounds are about."""

    saved: ClassVar[dict[str, str]] = {
        **Iteration.saved,
        "x_sum": "x_sum",
        "v_sum": "v_sum",
        "image_sum": "residual_sum",
        "averaged_residuals": "averaged_residuals",
    }
    rate: ClassVar[int] = 1
    """On exact data the error measure falls like 1 / n to this power."""

    def __init__(self, problem: Problem, x: Array, duals: list[Array]) -> None:
        super().__init__(problem, x, duals)
        self.x_sum, self.v_sum, self.residual_sum = 0 * x, 0 * self.v, 0 * self.v
        self.averaged_residuals = self.residuals.copy()

    def _accept(self, x: Array, duals: list[Array], Kx: list[Array]) -> None:
        self.x, self.duals, self.Kx = x, duals, Kx
        self.x_sum += x
        self.v_sum += self.v
        self.residual_sum += self.residual
        self._log(norm(self.residual))
        self.averaged_residuals.append(norm(self.residual_sum) / self.count)

    def settings(self) -> list[Any]:
        tau, sigma = self.steps()
        return [tau, sigma if isinstance(sigma, float) else norm(sigma)]

    def means(self) -> tuple[Array, Array]:
        """Return the mean primal and dual iterates; before the first step, the start."""
        if not self.count:
            return self.x + 0, self.v + 0
        return self.x_sum / self.count, self.v_sum / self.count

    def iterates(self) -> Answer:
        """Return copies of the iterates, without the cost of a gap."""
        duals = [dual + 0 for dual in self.duals]
        return Answer(self.count, self.x + 0, duals, *self.means(), self.residuals[-1], math.nan)

    def answer(self, status: Status) -> Answer:
        if status == Status.DIVERGED:
            return self.iterates()
        gap = exact_gap(self.problem, self.x, self.duals, self.Kx)
        return self.iterates()._replace(gap=gap, gap_is_bound=math.isfinite(gap))

    def history(self) -> dict[str, NDArray]:
        return {**super().history(), "residual_avg": np.array(self.averaged_residuals[1:])}

    @abstractmethod
    def restarted_on(self, problem: Problem) -> "AveragingIteration":
        """Return the same method, with the same steps and current point, on a sister problem."""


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
