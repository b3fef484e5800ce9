"""The paper's sparse recovery problem, and runs on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pdlops import CondatVu, Result, Status, ToeplitzGaussian, theory

CONSTRAINTS = {"equality": "Equality", "morozov": "Morozov"}
"""Their names in tables, and in legends."""
DESCRIPTION = (
    "K is 100 x 100, Gaussian with Toeplitz correlation 0.5; x has 15 nonzeros and norm 20; "
    "tau = sigma = 0.9 / ||K||."
)
_SIZE, _NONZEROS, _NORM = 100, 15, 20.0


@dataclass(frozen=True)
class SparseProblem:
    """One draw of the matrix, the solution and the noise, which every delta scales."""

    matrix: np.ndarray
    solution: np.ndarray
    noise: np.ndarray

    @classmethod
    def draw(cls, seed: int) -> "SparseProblem":
        # The matrix draws from the stream [seed, 0].
        rng = np.random.default_rng([seed, 1])
        solution = np.zeros(_SIZE)
        solution[rng.choice(_SIZE, _NONZEROS, replace=False)] = rng.standard_normal(_NONZEROS)
        noise = rng.standard_normal(_SIZE)
        return cls(
            ToeplitzGaussian((_SIZE, _SIZE), rho=0.5, seed=seed).A,
            solution * (_NORM / np.linalg.norm(solution)),
            noise / np.linalg.norm(noise),
        )

    @cached_property
    def step_size(self) -> float:
        return 0.9 / float(np.linalg.norm(self.matrix, 2))

    def solver(self, kind: type, reg: Any, delta: float, constraint: str, **options: Any) -> Any:
        """Return a solver that is set up on data with noise of norm delta."""
        solver = kind(self.matrix)
        solver.setup(
            self.matrix @ self.solution + delta * self.noise,
            reg,
            delta=delta if constraint == "morozov" else 0.0,
            tau=self.step_size,
            sigma=self.step_size,
            **options,
        )
        return solver

    def source(self, reg: Any, niter: int) -> theory.Source:
        """Of the many source elements, return the one that Condat-Vũ finds on exact data.

        It is made so accurate that it sets no floor under the errors.
        """
        guess = finish(self.solver(CondatVu, reg, 0.0, "equality", niter=niter)).v
        return theory.source_element(
            self.matrix, self.solution, reg, v0=guess, tol=1e-9, niter=1_000_000
        )


def finish(solver: Any, recorder: theory.Recorder | None = None) -> Result:
    """Run to the end. Ctrl-C must end the experiment, where a solver would hand back a part."""
    if recorder is None:
        solver.run(solver._hand_out())
    result = solver.result() if recorder is None else recorder.run(solver)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def spaced_steps(last: int, count: int) -> np.ndarray:
    """Return up to ``count`` steps from 1 to ``last``, even on a logarithmic axis."""
    return np.unique(np.geomspace(1, last, count).round().astype(int))
