"""The constants of the bounds, read from a solver that is about to start."""

from typing import Any

from pdlops._arrays import Array, largest, norm
from pdlops.functionals import interface as ask
from pdlops.functionals.geometries import DiagonalMetric, Geometry
from pdlops.operators.norm import stacked_norm
from pdlops.solvers.paper.step_sizes import _coupling
from pdlops.solvers.problem import Problem
from pdlops.theory.distances import Distances, split_obstacle
from pdlops.theory.source import Source


class _PreciseProblem(Problem):
    """Steps need the norm to three digits, but the bounds divide by 1 - tau sigma ||K||^2."""

    def norm(self, weights: list[float | Array], scale: float | Array = 1.0) -> float:
        tol = max(1e-9, 30 * self.rounding)
        return stacked_norm([self.data.map], weights, scale=scale, tol=tol) * (1 + tol)


def at_start(solver: Any, source: Source, kind: type) -> Distances:
    """Check that the theorems cover the run which ``solver`` is about to make."""
    if not issubclass(type(solver), kind):
        raise TypeError(
            f"These bounds are for pdlops.{kind.__name__}, but solver is a "
            f"{type(solver).__name__}. Make it with {kind.__name__}(Op) and call its setup."
        )
    distances = Distances(source, solver)
    if solver.iiter:
        raise ValueError(
            f"The bounds depend on the starting point, but the solver has taken {solver.iiter} "
            "steps. Ask for them between setup and run."
        )
    if obstacle := split_obstacle(distances._problem) or distances._obstacle("D_H"):
        raise ValueError(f"The bounds do not apply: {obstacle}")
    return distances


def noise_constants(distances: Distances) -> tuple[float, float]:
    """Return delta and C such that a subgradient of H* at v lies within C delta of exact data.

    That subgradient is y plus a misfit: zero for equality, and of norm delta for Morozov.
    """
    fidelity = distances._problem.data.functional
    reach = norm(distances._misfit)
    if (ball := ask.ellipsoid_form(fidelity)) is not None and ball.is_round:
        reach = ball.reach
    return max(norm(distances._problem.data.forward(distances._x)), reach), 2.0 if reach else 1.0


def step_slack(
    problem: Problem, tau: float, sigma: float | Array, primal: Geometry, dual: Geometry
) -> float:
    """Return 1 - tau sigma ||K||^2 / (mu2 (mu1 - tau L)), in the norms of the geometries."""
    precise = _PreciseProblem(problem.primal, problem.data, problem.split, problem.smooth)
    coupling, curvature = _coupling(precise, sigma, primal, dual)[0], problem.lipschitz
    if isinstance(primal, DiagonalMetric):
        curvature *= largest(1 / primal.fitted(problem.domain))
    slack = 1 - tau * coupling / (dual.modulus * (primal.modulus - tau * curvature))
    if not slack > 0:
        raise ValueError(
            f"The bounds do not apply: with the exact norm of Op, tau = {tau:.6g} and sigma miss "
            f"the step condition by {-slack:.1e}. Lower one of them."
        )
    return slack
