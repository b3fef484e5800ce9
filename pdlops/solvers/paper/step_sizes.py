"""Fixed step sizes: chosen, or checked, by the paper's condition."""

import math
from typing import Any

import numpy as np

from pdlops._arrays import Array, entries, largest, to_host, total
from pdlops._input import checks
from pdlops.functionals.geometries import Conjugate, DiagonalMetric, Entropy, Geometry, simplex_of
from pdlops.operators.structure import mixing_of
from pdlops.solvers.problem import Problem

# The left side of the step condition that automatic steps aim for. With an estimated norm this is
# the paper's tau = sigma = 0.9 / ||K||, which also covers the estimate's shortfall.
_ESTIMATED_AIM, _EXACT_AIM = 0.81, 0.99


def block_sigmas(problem: Problem, sigma: float | Array) -> list[float | Array]:
    """Return each block's dual step; the regularizer's blocks take the mean of a diagonal one."""
    mean = sigma if isinstance(sigma, float) else total(sigma) / entries(sigma)
    return [sigma, *(mean for _ in problem.split)]


def fixed_steps(
    problem: Problem, tau: Any, sigma: Any, primal: Geometry, dual: Geometry
) -> tuple[float, float | Array]:
    """Return steps with tau (sigma ||K||^2 + mu2 L) < mu1 mu2, choosing those that are None."""
    tau = None if tau is None else checks.number(tau, "tau", positive=True)
    if sigma is not None:
        sigma = checks.numbers(sigma, "sigma", positive=True)
        sigma = checks.parameter(_per_band(sigma, problem), problem.y, "sigma")
        if not isinstance(sigma, float) and not (
            problem.data.functional.separable and type(dual) in (Geometry, DiagonalMetric)
        ):
            raise ValueError(
                f"sigma is an array, but {problem.data.functional!r} in the geometry {dual!r} has "
                "no step with one size per sample. Pass one number."
            )
    coupling, exact = _coupling(problem, 1.0 if sigma is None else sigma, primal, dual)
    curvature = problem.lipschitz
    if isinstance(primal, DiagonalMetric):
        curvature *= largest(1 / primal.fitted(problem.domain))
    coupling, curvature = coupling / (primal.modulus * dual.modulus), curvature / primal.modulus
    aim = _EXACT_AIM if exact else _ESTIMATED_AIM

    if sigma is None:
        if not coupling:
            sigma = 1.0
        elif tau is not None:
            sigma = aim * max(1 / tau - curvature, 0.0) / coupling
        elif isinstance(primal, Entropy) and not isinstance(dual, Entropy):
            # x has no unit here, so sigma takes all of the operator's.
            sigma = max(curvature, 1.0) / coupling
        else:
            sigma = math.sqrt(aim / coupling)
        coupling *= sigma
    if tau is None:
        tau = aim / (coupling + curvature) if coupling + curvature else 1.0
    if not tau * (coupling + curvature) < 1 or not largest(sigma) > 0:
        raise ValueError(
            f"The steps are too large: tau (sigma ||Op||^2 + L) = {tau:.6g} ({coupling:.6g} + "
            f"{curvature:.6g}) = {tau * (coupling + curvature):.6g} must be below 1. Pass tau < "
            f"{1 / (coupling + curvature):.6g}, or leave tau and sigma out."
        )
    return tau, sigma


def _per_band(sigma: float | Array, problem: Problem) -> float | Array:
    """Read one step per band of an `Endmember` along the bands, not along the last axis."""
    mixing = mixing_of(problem.data.map.operator)
    if mixing is not None and np.shape(sigma) == (len(mixing),):
        return np.reshape(sigma, (-1,) + (1,) * (problem.y.ndim - 1))
    return sigma


def _coupling(
    problem: Problem, sigma: float | Array, primal: Geometry, dual: Geometry
) -> tuple[float, bool]:
    """Return sigma ||K||^2 in the norms of the geometries, and whether it is exact."""
    weights = block_sigmas(problem, sigma)
    if isinstance(dual, DiagonalMetric):
        weights[0] = weights[0] / dual.fitted(problem.y)
    if isinstance(primal, Entropy) and not problem.split:
        exact = _entropic_coupling(problem, weights[0], dual)
        if exact is not None:
            return exact, True
    scale = primal.fitted(problem.domain) ** -0.5 if isinstance(primal, DiagonalMetric) else 1.0
    return problem.norm(weights, scale) ** 2, False


def _entropic_coupling(problem: Problem, sigma: float | Array, dual: Geometry) -> float | None:
    """Return the squared l1-to-l2 (or l1-to-max) norm, where the operator's columns are at hand."""
    simplex, linear = simplex_of(problem.primal), problem.data.map
    assert simplex is not None
    mixing = mixing_of(linear.operator)
    if mixing is not None and simplex.axis in (0, -problem.domain.ndim):
        matrix = mixing
    elif linear.matrix is not None and problem.domain.ndim == 1:
        matrix = linear.matrix
    else:
        return None
    squares = abs(matrix) ** 2
    if isinstance(dual, Entropy) and simplex_of(Conjugate(problem.data.functional)):
        return sigma * largest(squares)
    if isinstance(sigma, float):
        return sigma * largest(squares.sum(axis=0))
    return largest(squares.T @ to_host(sigma).reshape(len(squares), -1))
