"""Step sizes that follow the scales of the primal and dual variables."""

import math

from pdlops._arrays import Array, norm, random_like
from pdlops.functionals.base import Functional
from pdlops.solvers.certificate import Scales
from pdlops.solvers.problem import Problem

_MAX_CHANGE = 10.0


def guess_scales(problem: Problem) -> Scales:
    """Guess the sizes of the solution and its duals, in a way that scales with y and with Op."""
    noise = random_like(problem.domain, seed=3)
    back = problem.data.map.adjoint(problem.y / (problem.data_norm or 1))
    # The length of a steepest-descent step from zero, had it to explain all of y.
    length = problem.data_norm / (norm(back) or problem.norms[0])
    length = min(length, 1e3 * problem.data_norm / problem.norms[0])
    length = length or norm(problem.primal.project(problem.domain)) or 1.0
    probe = noise * (length / norm(noise))

    terms = problem.blocks + problem.smooth
    slopes = [_slope(term.functional, term.map.forward(probe)) for term in problem.blocks]
    forces = [slope * size for slope, size in zip(slopes, problem.norms, strict=True)]
    force = _slope(problem.primal, probe) + sum(forces[1:])
    if len(terms) > len(problem.blocks):
        force += norm(problem.gradient(probe))
    # With constraints alone the iterates do not depend on the size of the duals.
    force = force or forces[0] or length
    duals = [slope or force / size for slope, size in zip(slopes, problem.norms, strict=True)]
    if slopes[0]:
        duals[0] = min(slopes[0], force / problem.norms[0])
    return Scales(length, duals, min(force, forces[0] or force))


def _slope(functional: Functional, point: Array) -> float:
    """Return the size of a subgradient near ``point``, from the prox alone; 0 for a constraint."""
    if functional.indicator:
        return 0.0
    point = functional.project(point)
    size, step = norm(point), 1.0
    if not size:
        return 0.0
    # Find the step that moves the point by about a hundredth, whatever the units.
    for _ in range(30):
        moved = norm(point - functional.prox(point, step)) / size
        if 0.003 < moved < 0.03:
            step *= 0.01 / moved
            return norm(point - functional.prox(point, step)) / step
        step *= 1e-4 if moved > 0.5 else 0.01 / max(moved, 1e-6)
        if not 1e-30 < step < 1e30:
            break
    return 0.0


def step_sizes(problem: Problem, weights: list[float]) -> tuple[float, list[float], float]:
    """Return tau, each block's sigma, and the relaxation that keeps the step non-expansive.

    With weights ||dv|| / ||dx|| these minimize the distance to the solution in the method's own
    norm under the step condition tau (sum sigma ||K||^2 + L) < 1.
    """
    pairs = list(zip(weights, problem.norms, strict=True))
    coupling = sum(weight * size for weight, size in pairs)
    slack = 0.01 * coupling + problem.lipschitz
    relaxation = 2 - problem.lipschitz / (2 * slack)
    return 1 / (coupling + slack), [weight / size for weight, size in pairs], relaxation


def rebalanced(weight: float, dual_move: float, primal_move: float) -> float:
    """Move a weight geometrically halfway to the ratio of the distances just travelled."""
    if not (dual_move or primal_move):
        return weight
    change = math.sqrt(dual_move / (primal_move * weight)) if primal_move else math.inf
    return weight * min(max(change, 1 / _MAX_CHANGE), _MAX_CHANGE)
