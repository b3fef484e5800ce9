"""How far a primal-dual pair is from solving the problem, in numbers free of units."""

import math
from typing import NamedTuple

from pdlops._arrays import Array, epsilon, inner, norm
from pdlops.functionals.balls import Ball
from pdlops.functionals.base import Functional, relative
from pdlops.solvers.problem import Problem


class Certificate(NamedTuple):
    """Three relative errors, all zero exactly at a solution."""

    infeasibility: float
    gap: float
    optimality: float


class Scales(NamedTuple):
    """Rough sizes of a solution, from the data alone."""

    x: float
    duals: list[float]
    force: float
    """Of a subgradient of the objective."""


class Evidence(NamedTuple):
    """What a primal-dual step learns about the pair it arrives at."""

    x: Array
    duals: list[Array]
    images: list[Array]
    pulls: list[Array]
    """K* v for each block."""
    subgradient: Array
    """Of the primal term, at x."""
    targets: list[Array]
    """For each block, the argument at which its dual is a subgradient."""


def value(functional: Functional, x: Array) -> float:
    """Return the value at the nearest point of the domain; leaving it counts as infeasibility."""
    if functional.indicator:
        return 0.0
    if not functional._defines("__call__"):
        return math.nan
    return float(functional(functional.project(x)))


def objective(problem: Problem, x: Array, images: list[Array]) -> float:
    terms = [(problem.primal, x), *((term.functional, term.image(x)) for term in problem.smooth)]
    terms += [(b.functional, image) for b, image in zip(problem.blocks, images, strict=True)]
    return sum(value(functional, argument) for functional, argument in terms)


def infeasibility(problem: Problem, x: Array, images: list[Array]) -> float:
    """Return the largest relative violation of a block's constraint."""
    worst = _data_violation(problem, x, images[0])
    for index, block in enumerate(problem.blocks):
        if index and block.functional._restricts():
            size = problem.norms[index] * norm(x)
            worst = max(worst, block.functional._violation(images[index], size))
    return worst


def _data_violation(problem: Problem, x: Array, residual: Array) -> float:
    fidelity = problem.data.functional
    if not fidelity._restricts():
        return 0.0
    # A radius below the rounding error of Op x - y can be met only as far as that error.
    if isinstance(fidelity, Ball) and norm(residual) <= 10 * epsilon(residual) * problem.data_norm:
        return 0.0
    return fidelity._violation(residual, problem.data_norm or problem.norms[0] * norm(x))


def dual_bound(problem: Problem, x: Array, duals: list[Array], pull: Array, slope: Array) -> float:
    """Return a lower bound on the optimal value, which is -inf or NaN where none can be had.

    Smooth terms enter through their tangent at x, whose ``slope`` is given.
    """
    wanted, bound, shrink = -pull, 0.0, 1.0
    if problem.smooth:
        wanted = wanted - slope
        bound = sum(value(term.functional, term.image(x)) for term in problem.smooth)
        bound -= inner(slope, x)
    else:
        # Shrinking all duals brings the pull into the unit ball of a norm's dual.
        shrink = max(1.0, problem.primal.dual_norm(wanted))
        if shrink == math.inf:
            return -math.inf
    bound -= problem.primal.conjugate(wanted / shrink) + inner(duals[0], problem.y) / shrink
    for block, dual in zip(problem.blocks, duals, strict=True):
        bound -= block.functional.conjugate(dual / shrink)
    return bound


def exact_gap(
    problem: Problem, x: Array, duals: list[Array], images: list[Array], pull: Array = None
) -> float:
    """Return the relative gap between the objective and `dual_bound`, or NaN."""
    pull = problem.pull(duals) if pull is None else pull
    lower = dual_bound(problem, x, duals, pull, problem.gradient(x))
    upper = objective(problem, x, images)
    if not math.isfinite(upper - lower):
        return math.nan
    return relative(abs(upper - lower), max(abs(upper), abs(lower)))


def certify(problem: Problem, seen: Evidence, scales: Scales, tol: float) -> Certificate:
    """Measure feasibility, the duality gap and the residuals of the optimality conditions."""
    x = seen.x
    violation = infeasibility(problem, x, seen.images)
    functionals = [problem.primal, *(term.functional for term in problem.blocks + problem.smooth)]
    if all(functional.indicator for functional in functionals):
        return Certificate(violation, 0.0, 0.0)

    # Where the objective or all forces vanish at the solution, nothing is small relative to them.
    # An error then counts as zero at tol^2 of the size that the data suggest.
    vanishing = max(tol, 30 * problem.rounding / tol)
    pull, slope = sum(seen.pulls[1:], seen.pulls[0]), problem.gradient(x)
    imbalance = pull + seen.subgradient + slope
    forces = [seen.subgradient, *seen.pulls, *([slope] if problem.smooth else [])]
    unbalanced, length = norm(imbalance), norm(x)
    optimality = relative(unbalanced, max(*map(norm, forces), vanishing * scales.force))

    # The gap of the subgradient pairs bounds the excess of the objective, given that the solution
    # is no farther from x than the origin is.
    gap = unbalanced * length
    for index, block in enumerate(problem.blocks):
        image, target, dual = seen.images[index], seen.targets[index], seen.duals[index]
        mismatch = image - target
        rise = value(block.functional, image) - value(block.functional, target)
        gap += abs(rise - inner(dual, mismatch))
        size = problem.norms[index] * max(length, vanishing * scales.x)
        optimality = max(optimality, relative(norm(mismatch), size))

    upper = objective(problem, x, seen.images)
    if not math.isfinite(upper + gap):
        return Certificate(violation, math.nan, optimality)
    lower = dual_bound(problem, x, seen.duals, pull, slope)
    if abs(upper - lower) < gap:
        gap = abs(upper - lower)
    size = max(abs(upper), vanishing * scales.force * scales.x)
    return Certificate(violation, relative(gap, size), optimality)


def worst(certificate: Certificate) -> float:
    """Return the largest error; a gap that cannot be computed leaves it to the other two."""
    infeasibility, gap, optimality = certificate
    if math.isnan(infeasibility + optimality):
        return math.inf
    return max(infeasibility, optimality, 0.0 if math.isnan(gap) else gap)
