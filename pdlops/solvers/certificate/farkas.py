"""Proof that no x meets the constraints.

By Farkas' lemma it takes a w for each block such that <w, K x - shift> exceeds the largest
<w, z> of the block's set, for every x in the domain. Along a direction in which x is unbounded,
that needs the sum of K* w to vanish, which arithmetic can show only to rounding.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from pdlops._arrays import (
    Array,
    entries,
    how_many,
    inner,
    is_complex,
    is_split,
    largest,
    namespace,
    norm,
    quotient,
    random_like,
    to_host,
    type_of,
)
from pdlops._arrays.real import flat, per_entry, real_size, unflat
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid, Functional
from pdlops.solvers import dense
from pdlops.solvers.certificate.least_misfit import LeastSquares, MisfitSearch
from pdlops.solvers.problem import Problem

_DOUBLE = float(np.finfo(float).eps)
# Singular values under the first share of the largest are zero, if none lies under the second.
_ZERO, _CLEAR = 20 * _DOUBLE, 1e-11
# An entry of a slope is lost in rounding if it is within so many units of its terms' size.
_LOST = 1e3
# So much more than the least push, that rounding cannot turn the slope back.
_PUSH_MARGIN = 1.1
# With a proof in hand, the search for the nearest miss goes on up to this step of the run.
_STEPS_FOR_MISS = 100
# A random vector has a part of about 1 along any direction, and seldom one below this.
_FOUND_AGAIN = 0.01


class Finding(NamedTuple):
    """What is known of the constraints, with the nearest miss."""

    kind: Literal["infeasible", "undecidable", "open"]
    x: Array


def examine(problem: Problem, search: MisfitSearch, duals: list[Array], steps: int) -> Finding:
    """Try to make a proof of the search's point, or of the ``duals`` after so many steps.

    Those of an infeasible problem grow without end along the w that is wanted.
    """
    if dense.is_affordable(problem, steps) and (
        found := _from_matrices(problem, search, duals, steps)
    ):
        return found
    x, Kx = search.x, problem.forward(search.x)
    w = search.witness(Kx)
    slope = problem.adjoint(w)
    if _holds_within_bounds(problem, x, Kx, w, slope):
        # Proven, but the nearest miss may still be getting nearer.
        return Finding("infeasible" if search.settled or steps >= _STEPS_FOR_MISS else "open", x)
    if not search.settled:
        return Finding("open", x)
    far, free = _farthest(problem.primal, x, slope)
    noise = _rounding_of_slope(problem, w)
    lost = abs(slope) <= _LOST * problem.rounding * noise
    felt = namespace(x).where(lost, 0, slope)
    if how_many(free & ~lost) or not _separation(problem, x, Kx, w) > inner(felt, x - far):
        return Finding("open", x)
    # In single precision a singular value of 1e-4 would pass for zero.
    is_clear = not how_many(free & (abs(slope) > _LOST * _DOUBLE * noise))
    return Finding("infeasible" if is_clear or _sees_all(problem, steps) else "undecidable", x)


def _holds_within_bounds(
    problem: Problem, x: Array, Kx: list[Array], w: list[Array], slope: Array
) -> bool:
    """Tell whether w is a proof that does not rest on a slope being zero.

    If x is bounded on one side only, the slope must point to that side. Adding enough of K 1 to w
    turns it so wherever K* K 1 is positive, as for a blur or a projection.
    """
    far, free = _farthest(problem.primal, x, slope)
    wrong = free & (slope != 0)
    if how_many(wrong):
        if is_complex(x):
            return False
        xp, ones = namespace(x), 0 * x + 1
        rises, falls = (_farthest(problem.primal, x, -side * ones)[1] for side in (1.0, -1.0))
        if how_many(rises & falls):
            return False
        image = problem.data.map.forward(xp.where(rises, ones, xp.where(falls, -ones, 0 * x)))
        push = problem.data.map.adjoint(image)
        amount = _PUSH_MARGIN * largest(xp.where(wrong, abs(quotient(slope, abs(push))), 0.0))
        (v, *others), slope = w, slope + amount * push
        w = [v + amount * image, *others]
        far, free = _farthest(problem.primal, x, slope)
        if how_many(free & (slope != 0)):
            return False
    return _separation(problem, x, Kx, w) > inner(slope, x - far)


def _rounding_of_slope(problem: Problem, w: list[Array]) -> Array:
    """Return the size of the terms in each entry of the sum of K* w, column by column."""
    sizes = [abs(each) + norm(each) / math.sqrt(entries(each)) for each in w]
    draws = [
        [size * random_like(each, seed) for size, each in zip(sizes, w, strict=True)]
        for seed in range(30, 34)
    ]
    return sum(abs(problem.adjoint(each)) for each in draws) / len(draws)


def _sees_all(problem: Problem, steps: int) -> bool:
    """Tell whether K has no faint direction: whether a random z can be found again from K z."""
    z = random_like(problem.domain, seed=34)
    equality = ask.of_ellipsoid(Ellipsoid(0.0))
    equations = problem.with_data(functional=equality, shift=problem.data.map.forward(z))
    search = LeastSquares(replace(equations, split=()), problem.domain, tol=0.0, length=1.0)
    search.advance(4 * steps)
    return norm(search.x - z) < _FOUND_AGAIN


def _farthest(primal: Functional, x: Array, slope: Array) -> tuple[Array, Array]:
    """Return the domain's lowest point along ``slope``, and the entries that have no lowest."""
    xp, size = namespace(x), abs(slope)
    if not ask.restricts(primal):
        return x, size >= 0
    if primal.separable:
        reach = float(np.finfo(type_of(x)).max) ** 0.45
        far = primal.project(x - reach * quotient(slope, size))
        free = abs(far - x) > reach / 2
        return xp.where(free, x, far), free
    reach = 1e5 * (norm(x) or 1.0)
    far = primal.project(x - reach / (norm(slope) or 1.0) * slope)
    if norm(far - x) > reach / 1e3:
        return x, size >= 0
    return far, size < 0


def _separation(problem: Problem, x: Array, Kx: list[Array], w: list[Array]) -> float:
    """Return by how much <w, K x - shift> exceeds what the sets allow, less a safety margin."""
    excess = scale = 0.0
    for block, z, own in zip(problem.blocks, Kx, w, strict=True):
        if not (size := norm(own)):
            continue
        f, length = block.functional, norm(z)
        support = f.conjugate(own) if f.indicator else math.nan
        if not math.isfinite(support):
            far = f.project(z + 1e5 * length / size * own)
            support = (
                inner(own, far) + 1e-5 * length * size if norm(far) < 1e2 * length else math.inf
            )
        excess += inner(own, z) - support
        scale += size * length + (0.0 if block.shift is None else norm(own * block.shift))
    return excess - 30 * problem.rounding * scale


def _from_matrices(
    posed: Problem, search: MisfitSearch, duals: list[Array], steps: int
) -> Finding | None:
    """Decide from the matrices, in double precision, if a proof can be found."""
    problem = dense.in_double(posed)
    x = _least_squares(problem, dense.doubled(search.x))
    nearest = posed.primal.project(unflat(flat(x), posed.domain))
    if search.violation(Kx := problem.forward(x)) <= 0:
        search.miss = 0.0
        return Finding("open", nearest)
    for w in (search.excesses(Kx), list(map(dense.doubled, duals))):
        if (is_clear := _is_proof(problem, x, Kx, w)) is None:
            continue
        if not (search.settled or _is_least_squares(problem) or steps >= 400):
            return Finding("open", nearest)  # proven, but the nearest miss is still getting nearer
        return Finding("infeasible" if is_clear else "undecidable", nearest)
    return None


def _is_proof(problem: Problem, x: NDArray, Kx: list[NDArray], w: list[NDArray]) -> bool | None:
    """Remove from w all that the unbounded directions see, and tell whether the rest separates.

    Return None if it does not, and False if it does only by taking a doubtful rank for granted.
    """
    w = [
        each * ask.restricts(block.functional)
        for each, block in zip(w, problem.blocks, strict=True)
    ]
    matrix = np.vstack([dense.full(each) for each in dense.matrices(problem).blocks])
    start = np.concatenate([flat(each) for each in w])
    ends = np.cumsum([real_size(each) for each in w])[:-1]
    rows = start != 0  # those whose constraint is slack stay out of the proof
    ball, (v, *_) = ask.ellipsoid_form(problem.data.functional), w
    if ball is not None and norm(v):
        rows[: real_size(v)] = per_entry(ball.weights, v) > 0
    cleared, values, is_clear = np.zeros(matrix.shape[1], bool), start.copy(), True
    for _ in range(20):
        slope = unflat((matrix.T @ values) * ~cleared, x)
        far, free = _farthest(problem.primal, x, slope)
        if not (new := (per_entry(free, x) > 0) & ~cleared).any():
            w = list(map(unflat, np.split(values, ends), w))
            if norm(values) > 1e-8 * norm(start) and _separation(problem, x, Kx, w) > inner(
                slope, x - far
            ):
                return is_clear
            # Entries inside wide bounds are as good as unbounded.
            if not (new := (flat(x - far) != 0) & ~cleared & problem.primal.separable).any():
                return None
        cleared |= new
        basis, is_clear = _column_space(matrix[np.ix_(rows, cleared)])
        values[rows] = start[rows] - basis @ (basis.T @ start[rows])
        values[rows] -= basis @ (basis.T @ values[rows])
    return None


def _column_space(matrix: NDArray) -> tuple[NDArray, bool]:
    """Return an orthonormal basis, and whether the rank is beyond doubt, whatever the scaling."""
    if not matrix.any():
        return np.zeros((len(matrix), 0)), True
    rows = np.ones(len(matrix))
    for _ in range(3):
        matrix = matrix / (np.linalg.norm(matrix, axis=0) + ~matrix.any(axis=0))
        lengths = np.linalg.norm(matrix, axis=1) + ~matrix.any(axis=1)
        matrix, rows = matrix / lengths[:, None], rows * lengths
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    kept = values > _ZERO * values[0]
    basis, order = np.empty((len(rows), kept.sum())), np.argsort(-rows)
    basis[order] = np.linalg.qr((rows[:, None] * vectors[:, kept])[order])[0]
    return basis, bool(values[kept][-1] > _CLEAR * values[0])


def _is_least_squares(problem: Problem) -> bool:
    """Tell whether the constraints are one l2 ball and at most a box."""
    primal = problem.primal
    is_boxed = ask.separable_form(primal) is not None or not ask.restricts(primal)
    is_alone = not any(ask.restricts(block.functional) for block in problem.split)
    return is_boxed and is_alone and ask.ellipsoid_form(problem.data.functional) is not None


def _least_squares(problem: Problem, x: NDArray) -> NDArray:
    """Return the nearest miss of one l2 ball within a box; for other constraints, x."""
    ball = ask.ellipsoid_form(problem.data.functional)
    if ball is None or not _is_least_squares(problem):
        return x
    weights = per_entry(ball.weights, problem.y)
    matrix = weights[:, None] * dense.full(dense.matrices(problem).data)
    lengths = np.linalg.norm(matrix, axis=0) + ~matrix.any(axis=0)
    huge = np.full_like(x, 1e150 * (1 + 1j) if is_complex(x) else 1e150)
    lower, upper = (flat(problem.primal.project(side * huge)) for side in (-1, 1))
    loose, values = lower < upper, np.where(lower < upper, 0, lower)
    target = weights * flat(problem.y) - matrix @ values
    unit = norm(target) or 1.0
    bounds = [
        np.where(abs(b) < 1e149, b * lengths / unit, np.copysign(np.inf, b))[loose]
        for b in (lower, upper)
    ]
    if loose.any():
        found = lsq_linear((matrix / lengths)[:, loose], target / unit, bounds, "bvls", tol=1e-14)
        values[loose] = found.x * unit / lengths[loose]
    return problem.primal.project(unflat(values, x))


def unreachable_count(problem: Problem) -> str:
    """Describe the counts at which Op x + background is zero for every x; empty if there are none.

    Each makes the divergence infinite, however close the other samples come.
    """
    y, stuck = problem.y, ask.needs_signal(problem.data.functional)
    if stuck is None:
        return ""
    for seed in (14, 15):
        if not how_many(stuck):
            return ""
        stuck = stuck & (problem.data.map.forward(random_like(problem.domain, seed)) == 0)
    if not (number := how_many(stuck)):
        return ""
    where = f"{number} sample(s) of y hold counts"
    if not is_split(y):
        index = tuple(np.argwhere(to_host(stuck))[0].tolist())
        where = f"y[{', '.join(map(str, index))}] holds the count {to_host(y)[index]:g}"
        where += f", as {number - 1} more sample(s) hold counts," if number > 1 else ""
    return (
        f"{where} where Op x is zero for every x, so the divergence is infinite. Leave such "
        "samples out with valid=, or give KLBall their mean as background=."
    )
