"""Bregman distances to a solution and its source element."""

import math
from functools import cached_property
from typing import Any

from pdlops._arrays import Array, flattened, inner, norm, random_like, size_of
from pdlops._input import checks
from pdlops.functionals.geometries import DiagonalMetric, Geometry
from pdlops.solvers.certificate import duality
from pdlops.solvers.methods.base import Iteration
from pdlops.solvers.problem import Problem
from pdlops.theory.objective import regularizer, smooth_part
from pdlops.theory.source import Source


class Distances:
    r"""The Bregman distances in which the error bounds are stated.

    Each is :math:`D_g(a, b) = g(a) - g(b) - \langle \xi, a - b \rangle` for a subgradient
    :math:`\xi` of g at b. `D_R` and `D_RG` are given as zero where the inaccuracy of the source
    element explains all of their value.

    Parameters
    ----------
    source : Source
        From `source_element`.
    solver : CondatVu, AcceleratedPDHG or RestartedPDHG, optional
        Set up on noisy data for the same problem. `D_H` takes its fidelity, `D_B` its steps.

    References
    ----------
    Mirciu, Benning and Resmerita, "Primal-dual methods and acceleration for Morozov and equality
    constrained regularization", sections 2 and 3.

    Examples
    --------
    >>> import pdlops
    >>> from pdlops.theory import source_element
    >>> source = source_element([[1.0, 2.0]], [0.0, 1.0], pdlops.L1())
    >>> round(Distances(source).D_R([2.0, 0.0]), 4)
    1.0
    """

    def __init__(self, source: Source, solver: Any = None) -> None:
        if not isinstance(source, Source):
            raise TypeError(f"source is {source!r}; pass the result of theory.source_element.")
        if not source.holds:
            raise ValueError(f"There is no source element to measure from. {source.message}")
        self._iteration = None if solver is None else iteration_of(solver)
        problem = source._problem
        if self._iteration is not None:
            problem = self._iteration.problem
            _check_same(source, problem)
        self._problem = problem
        self._x, self._v = self._primal(source.x), self._dual(source.v)
        self._slope = self._primal(source.subgradient)
        self._regularizer_slope = self._slope - problem.gradient(self._x)
        self._levels = regularizer(problem, self._x), smooth_part(problem, self._x)
        slope = max(norm(self._slope), abs(sum(self._levels)) / (norm(self._x) or math.inf))
        self._slope_error = (2 * source.violation + 30 * problem.rounding) * slope

    def D_R(self, x: Array) -> float:
        r"""Return :math:`D_R(x, x^\dagger)`, for :math:`-K^* v^\dagger - \nabla G(x^\dagger)`."""
        return self._D_R(self._primal(x))

    def D_RG(self, x: Array) -> float:
        r"""Return :math:`D_{R+G}(x, x^\dagger)`, for the subgradient :math:`-K^* v^\dagger`."""
        return self._D_RG(self._primal(x))

    def D_H(self, v: Array) -> float:
        r"""Return :math:`D_{H^*}(v, v^\dagger)`, for the conjugate of the solver's fidelity.

        It is zero for equality, and :math:`\delta (\|v\| - \langle v, v^\dagger \rangle /
        \|v^\dagger\|)` for the Morozov constraint.
        """
        self._require("D_H")
        return self._D_H(self._dual(v))

    def D_B(self, x: Array, v: Array) -> float:
        r"""Return :math:`D_B(w^\dagger, w)` for :math:`w = (x, v)`; the solution comes first.

        With the steps and geometries of a `CondatVu` solver,
        :math:`B = \varphi(x) / \tau + \psi(v) / \sigma - \langle v, K x \rangle - G(x)`.
        """
        self._require("D_B")
        return self._D_B(self._primal(x), self._dual(v))

    def _primal(self, x: Array) -> Array:
        return checks.start(x, self._problem.domain, "x", "the unknown")

    def _dual(self, v: Array) -> Array:
        return checks.start(v, self._problem.y, "v", "the data")

    def _obstacle(self, name: str) -> str:
        """Say what keeps the distance ``name`` from being computed; empty if nothing does."""
        if name not in ("D_H", "D_B"):
            return ""
        if self._iteration is None:
            return "it depends on the solver. Call Distances(source, solver)."
        if name == "D_B":
            if not hasattr(self._iteration, "geometries"):
                return "only CondatVu has the function B. Use that solver."
            return split_obstacle(self._problem)
        fidelity = self._problem.data.functional
        if math.isnan(self._conjugate_level):
            return f"the fidelity {fidelity!r} has no conjugate(p) method. Add one."
        if math.isinf(self._conjugate_level):
            return (
                f"the conjugate of the fidelity {fidelity!r} is infinite at the source element. "
                "Give the fidelity more weight, or use a ball."
            )
        return ""

    def _require(self, name: str) -> None:
        if obstacle := self._obstacle(name):
            raise ValueError(f"{name} cannot be computed: {obstacle}")

    def _D_R(self, x: Array) -> float:
        rise = regularizer(self._problem, x) - self._levels[0]
        return self._above_tangent(rise, self._regularizer_slope, x)

    def _D_RG(self, x: Array) -> float:
        rise = regularizer(self._problem, x) + smooth_part(self._problem, x) - sum(self._levels)
        return self._above_tangent(rise, self._slope, x)

    def _above_tangent(self, rise: float, slope: Array, x: Array) -> float:
        # A true zero left as 1e-15 would stretch a logarithmic axis over as many decades.
        move = x - self._x
        excess = rise - inner(slope, move)
        return 0.0 if abs(excess) <= self._slope_error * norm(move) else excess

    def _D_H(self, v: Array) -> float:
        rise = self._problem.data.functional.conjugate(v) - self._conjugate_level
        return rise - inner(self._misfit, v - self._v)

    def _D_B(self, x: Array, v: Array) -> float:
        iteration: Any = self._iteration
        problem, (primal, dual), sigma = self._problem, iteration.geometries, iteration.sigma
        dx, dv = self._x - x, self._v - v
        result = primal.distance(self._x, x) / iteration.tau
        if isinstance(sigma, float):
            result += dual.distance(self._v, v) / sigma
        else:
            result += inner(dv, dual_weights(dual, v) / sigma * dv) / 2
        if problem.smooth:
            result -= self._levels[1] - smooth_part(problem, x) - inner(problem.gradient(x), dx)
        return result - inner(dv, problem.data.map.forward(dx))

    @cached_property
    def _conjugate_level(self) -> float:
        return self._problem.data.functional.conjugate(self._v)

    @cached_property
    def _misfit(self) -> Array:
        """The residual r that maximizes <v, r> - h(r): a subgradient of h's conjugate at v."""
        fidelity, misfit = self._problem.data.functional, 0 * self._v
        if not (self._conjugate_level and norm(self._v)):
            return misfit
        # Proximal steps a thousand times as long as the answer: each gains about three digits.
        step = 1e3 * abs(self._conjugate_level) / norm(self._v) ** 2
        for _ in range(30):
            misfit = fidelity.prox(misfit + step * self._v, step)
        return misfit


def iteration_of(solver: Any) -> Iteration:
    """Return the state of a solver that has been set up."""
    if not hasattr(solver, "_iteration"):
        raise TypeError(
            f"solver is a {type(solver).__name__} that holds no problem. Make it with "
            "solver = pdlops.CondatVu(Op), then call solver.setup(y, reg, ...)."
        )
    return solver._iteration


def dual_weights(geometry: Geometry, like: Array) -> float | Array:
    """Return the weights of the norm that a dual geometry's modulus refers to."""
    return geometry.fitted(like) if isinstance(geometry, DiagonalMetric) else 1.0


def split_obstacle(problem: Problem) -> str:
    """Explain why the theorems do not cover a regularizer with dual variables of its own."""
    if not problem.split:
        return ""
    return (
        f"the theory needs a regularizer with one prox, but {problem.split[0].functional!r} in it "
        "is split off with a dual variable of its own. Pass differentiable terms as smooth=, or "
        "measure D_R and D_RG only."
    )


def _check_same(source: Source, problem: Problem) -> None:
    """Compare the two problems at a random point near the solution."""
    own = source._problem
    remedy = "Call source_element with the solver's Op, reg and smooth."
    shapes = [(size_of(each.domain), size_of(each.y)) for each in (own, problem)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"The source has (unknowns, data) = {shapes[0]}, but the solver {shapes[1]}. {remedy}"
        )
    noise = random_like(source.x, seed=1)
    x = source.x + noise * ((norm(source.x) or 1.0) / norm(noise))
    twin = checks.start(flattened(x), problem.domain, "The source's x", "the unknown")
    slack = 1e3 * max(own.rounding, problem.rounding)
    data = flattened(own.data.map.forward(x))
    if norm(flattened(problem.data.map.forward(twin)) - data) > slack * norm(data):
        raise ValueError(f"The source belongs to another operator. {remedy}")
    unconstrained = problem.with_fidelity(own.data.functional)
    first = duality.objective(own, x, own.forward(x))
    second = duality.objective(unconstrained, twin, problem.forward(twin))
    if not math.isclose(first, second, rel_tol=slack):
        raise ValueError(
            f"The source belongs to another objective: at one point R + G is {first:.6g} for it, "
            f"but {second:.6g} for the solver. {remedy}"
        )
