"""Noticing, during a long run, that the problem has no solution or that none can be reached."""

import math
from typing import ClassVar

import numpy as np

from pdlops._arrays import Array, norm, type_of
from pdlops.functionals import interface as ask
from pdlops.solvers import dense
from pdlops.solvers.certificate.duality import is_nonnegative, objective
from pdlops.solvers.certificate.farkas import examine
from pdlops.solvers.certificate.least_misfit import MisfitSearch, search_for
from pdlops.solvers.normal_operator import normal_operator
from pdlops.solvers.normal_operator.metrics import Metric
from pdlops.solvers.problem import Problem

_FIRST_LOOK = 25
# A violation that falls by this factor between two looks needs no search.
_QUICK_FALL = 4
# At each look the search takes as many steps as the run has, within these limits, and in a long run
# an eighth of them. While it is nearing a proof it goes on, up to the larger limit.
_FEWEST_STEPS, _MOST_STEPS = 50, 500
# A misfit has stalled if it is still above delta by this many times what the last two looks gained,
# and the gain is not growing by this factor, as it does before a plateau ends.
_OUT_OF_REACH, _GROWING = 3.0, 1.5
# A miss of less than this share of delta is never taken for a stall.
_NEAR_A_BALL = 0.01
# A small problem is given this many steps first, since its matrices may yet give a proof.
_STEPS_IF_SMALL = 1600


class FeasibilityMonitor:
    """Looks for infeasibility and unboundedness each time the run has doubled in length.

    `finding` stays empty until it is "infeasible", "undecidable", "stalled" or "unbounded".
    ``metric`` serves the search as a preconditioner.
    """

    saved: ClassVar[dict[str, str]] = {
        "due": "due",
        "least": "least",
        "least_before": "least_before",
        "misses": "misses",
        "feasible": "feasible",
        "finding": "finding",
        "search": "search",
        "earlier": "earlier",
    }

    def __init__(self, problem: Problem, tol: float, metric: Metric, *, is_cheap: bool) -> None:
        # A problem that misses by less than tol has no solution either, but finding out takes work.
        tol = min(tol, 1e3 * problem.rounding**0.75) if is_cheap else tol
        self.problem, self.tol, self._metric, self.is_cheap = problem, tol, metric, is_cheap
        self.due, self.finding, self.feasible = _FIRST_LOOK, "", False
        self.least = self.least_before = math.inf
        self.misses: list[float] = []
        """The least violation, of the run or the search, after each look."""
        self.search: MisfitSearch | None = None
        self.earlier: Array = None

    def blank(self, key: str) -> MisfitSearch | None:
        """Return an object for a checkpoint to fill in."""
        return search_for(self.problem, self.problem.domain, self.tol, self._metric)

    def observe(self, x: Array, duals: list[Array], violation: float, count: int) -> Array | None:
        """Take note of a checked point. With a finding, return the x that shows it."""
        self.least = min(self.least, violation)
        self.feasible |= violation <= self.tol
        if count < self.due:
            return None
        is_slow = self.is_cheap or _QUICK_FALL * self.least > self.least_before
        self.due, self.least_before = 2 * count, self.least
        if violation <= self.tol:
            return self._unbounded(x)
        if self.feasible or not is_slow:
            return None
        return self._searched(x, duals, violation, count)

    def _searched(self, x: Array, duals: list[Array], violation: float, count: int) -> Array | None:
        problem, is_small = self.problem, dense.fits(self.problem)
        if self.search is None or (violation < self.search.miss and not is_small):
            # On an infeasible problem x may have run off, which would blur a proof by matrices.
            start = problem.primal.project(problem.domain) if is_small else x
            self.search = search_for(problem, start, self.tol, self._metric)
        if (search := self.search) is None:
            return None
        half = max(min(max(count, _FEWEST_STEPS), _MOST_STEPS), count // 8) // 2
        for _ in range(2):  # in halves, to see a trend sooner
            search.advance(2 * half if is_small else half)
            self.misses.append(min(search.miss, self.least))
        while search.nears_proof and not search.feasible and half < _MOST_STEPS:
            search.advance(half := 2 * half)
        kind, nearest = ("open", x) if search.feasible else examine(problem, search, duals, count)
        if search.feasible:
            self.feasible, self.search = True, None
        elif kind != "open":
            self.finding = kind
        elif self._has_stalled(search, count):
            self.finding = "stalled"
        return nearest if self.finding else None

    def _has_stalled(self, search: MisfitSearch, count: int) -> bool:
        if len(self.misses) < 4 or search.nears_proof:
            return False
        # Under such weights the search is so slow that its pace says nothing.
        if normal_operator(self.problem).has_uneven_weights:
            return False
        if dense.fits(self.problem) and count < _STEPS_IF_SMALL:
            return False
        # After about a quarter, a half and all of the search's steps.
        first, second, last = self.misses[-4], self.misses[-2], self.misses[-1]
        # Faint rows can close so small a distance to a ball, long after the search has slowed down.
        if last < _NEAR_A_BALL and ask.radius_of(self.problem.data.functional):
            return False
        is_growing = second - last > _GROWING * (first - second) + self.tol * last
        return last > _OUT_OF_REACH * (first - last) and not is_growing

    def _unbounded(self, x: Array) -> Array | None:
        if is_nonnegative(self.problem):
            return None
        earlier, self.earlier = self.earlier, x
        if earlier is None or not falls_without_end(self.problem, x, x - earlier):
            return None
        self.finding = "unbounded"
        return x

    def explain(self, x: Array) -> str:
        """Describe the finding, which x shows."""
        if self.finding == "unbounded":
            return (
                "Add a regularizer or a constraint, such as a Box, that keeps x from running off."
            )
        ball, residual = self.problem.data.functional, self.problem.data.forward(x)
        misfit, radius = ask.misfit_of(ball, residual), ask.radius_of(ball)
        if misfit is not None and radius is not None and misfit > radius:
            remedy = (
                f"The smallest misfit found is {misfit:.6g}, at x, against the {radius:.6g} "
                "allowed. Raise delta above it, or loosen the constraints."
            )
        elif self.finding == "infeasible":
            remedy = "They contradict each other; loosen one. x is the nearest miss found."
        else:
            remedy = "Loosen them; x is the nearest miss found."
        if self.finding == "infeasible":
            return remedy
        cause = "The misfit has all but stopped falling, though it is not proven that none does."
        if self.finding == "undecidable":
            cause = "Feasibility cannot be decided in this precision."
            cause += " Double precision may tell." if self.problem.is_single_precision else ""
        return f"No x was found that meets the constraints. {cause} {remedy}"


def falls_without_end(problem: Problem, x: Array, direction: Array) -> bool:
    """Tell whether, from a feasible x, the objective falls at a steady rate along a ray.

    A convex function that still does so at the edge of the number range has no minimum within it.
    """
    length, size = norm(x), norm(direction)
    if not (length and size):
        return False
    limit = float(np.finfo(type_of(x)).max) ** 0.4 / max(
        length, *map(norm, problem.forward(x)), 1.0
    )
    start, rates = objective(problem, x, problem.forward(x)), []
    for reach in (1e3, max(limit, 1e4)):
        far = problem.primal.project(x + (reach * length / size) * direction)
        Kx = problem.forward(far)
        for block, z in zip(problem.blocks, Kx, strict=True):
            if ask.restricts(block.functional) and ask.violation(block.functional, z, 0.0) > 0:
                return False
        rates.append((objective(problem, far, Kx) - start) / reach)
        if not -math.inf < rates[-1] < 0:
            return False
    return rates[1] < rates[0] / 2
