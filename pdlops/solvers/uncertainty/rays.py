"""Directions in which x can go on for ever, unseen by the data and allowed by the constraints."""

import math
from dataclasses import replace

import numpy as np

from pdlops._arrays import Array, how_many, inner, is_complex, like, namespace, norm, type_of
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid, Functional, Separable
from pdlops.solvers.methods.plan import plan
from pdlops.solvers.problem import Block, Problem
from pdlops.solvers.uncertainty.runs import Runner

# An operator does not see a direction that it damps to the rounding unit to this power: 4e-10, or
# 7e-5 in single precision. An iteration cannot be counted on to get nearer to zero.
_UNSEEN = 0.6
# The share of the slope that must fall on a ray. Less may be the error of the search.
_LEAST_SHARE = 1e-4
_ZERO = Ellipsoid(0.0)


def has_ray(problem: Problem, slope: Array, runner: Runner, niter: int) -> bool:
    """Tell whether <slope, x> is seen to fall without end, if any x is feasible.

    The directions d with K d = 0 that the constraints leave open form a cone. Its nearest point to
    minus the slope is zero, unless the objective falls along that point.
    """
    own = _open_directions(problem.terms.primal)
    if own is None:
        return False
    target, unseen = slope / -norm(slope), problem.rounding**_UNSEEN
    distance = replace(own, curvature=1.0)
    if own.has_bounds:
        distance = replace(distance, lower=own.lower - target, upper=own.upper - target)
    nearest = replace(
        problem,
        primal=ask.centered(ask.of_separable(distance), target),
        data=Block(ask.of_ellipsoid(_ZERO), problem.data.map, 0 * problem.y),
        split=tuple(Block(_cone_of(block), block.map) for block in problem.split),
        center=target,
        learnt={},
    )

    def is_settled(direction: Array) -> bool:
        return norm(direction) < _LEAST_SHARE or _is_ray(problem, direction, target, unseen)

    run = runner.begin(plan(nearest, unseen), *nearest.start(None, None))
    # A test costs as much as a step, so it is made now and then.
    found = runner.advance(run, niter, lambda run: run.count % 10 == 9 and is_settled(run.x))
    return _is_ray(problem, found.x, target, unseen)


def _is_ray(problem: Problem, direction: Array, target: Array, unseen: float) -> bool:
    direction = direction / (norm(direction) or 1.0)
    gains = [*problem.norms, 1.0]
    if inner(direction, target) < _LEAST_SHARE:
        return False
    for term, gain in zip(problem.terms, gains, strict=True):
        far = term.map.forward(direction) * (_far(direction) / gain)
        if norm(far - term.functional.project(far)) > unseen * _far(direction):
            return False
    return True


def _far(like_this: Array) -> float:
    """Return a length past any bound that is meant as one, whose square is still a number."""
    return float(np.finfo(type_of(like_this)).max) ** 0.35


def _open_directions(term: Block) -> Separable | None:
    """Return the signs with which each entry of a term's argument can grow; None if none can.

    That is exact for boxes and for bounded sets. For others it may allow too much.
    """
    zeros, xp = term.map.range, namespace(term.map.range)
    far = like(_far(zeros), zeros)
    rises, falls = (abs(term.functional.project(end)) > _far(zeros) / 1e3 for end in (far, -far))
    if not how_many(rises | falls):
        return None
    if is_complex(zeros) or not how_many(~(rises & falls)):
        return Separable()
    endless = like(math.inf, zeros)
    return Separable(lower=xp.where(falls, -endless, zeros), upper=xp.where(rises, endless, zeros))


def _cone_of(block: Block) -> Functional:
    signs = _open_directions(block)
    return ask.of_ellipsoid(_ZERO) if signs is None else ask.of_separable(signs)
