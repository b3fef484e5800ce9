"""Noticing, during a long run, that the problem has no solution."""

import math
from typing import ClassVar

from pdlops._arrays import Array, norm
from pdlops.functionals import interface as ask
from pdlops.solvers.convergence.duality import is_nonnegative
from pdlops.solvers.convergence.infeasibility import examine
from pdlops.solvers.convergence.least_misfit import Search, search_for
from pdlops.solvers.convergence.unboundedness import falls_without_end
from pdlops.solvers.problem import Problem

_FIRST_LOOK = 25


class Watchdog:
    """Looks for infeasibility and unboundedness each time the run has doubled in length.

    `finding` stays empty until it is "infeasible", "undecidable" or "unbounded".
    """

    saved: ClassVar[dict[str, str]] = {
        "due": "due",
        "least": "least",
        "least_before": "least_before",
        "feasible": "feasible",
        "finding": "finding",
        "search": "search",
        "earlier": "earlier",
    }

    def __init__(self, problem: Problem, tol: float, *, is_cheap: bool) -> None:
        # A problem that misses by less than tol has no solution either, but finding out takes work.
        tol = min(tol, 1e3 * problem.rounding**0.75) if is_cheap else tol
        self.problem, self.tol, self.due, self.finding = problem, tol, _FIRST_LOOK, ""
        self.least = self.least_before = math.inf
        self.feasible, self.is_cheap = False, is_cheap
        self.search: Search | None = None
        self.earlier: Array = None

    def blank(self, key: str) -> Search | None:
        """Return an object for a checkpoint to fill in."""
        return self._new_search()

    def _new_search(self) -> Search | None:
        problem = self.problem
        start = problem.primal.project(problem.domain)
        length = problem.data_norm / problem.norms[0] or norm(start) or 1.0
        return search_for(problem, start, self.tol, length)

    def observe(self, x: Array, duals: list[Array], violation: float, count: int) -> Array | None:
        """Take note of a checked point. With a finding, return the x that shows it."""
        self.least = min(self.least, violation)
        self.feasible |= violation <= self.tol
        if count < self.due:
            return None
        stalled = self.is_cheap or self.least > self.least_before / 4
        self.due, self.least_before = 2 * count, self.least
        if violation <= self.tol:
            return self._unbounded(x)
        if self.feasible or not stalled:
            return None
        self.search = self.search or self._new_search()
        if self.search is None:
            return None
        # In a long run the search gets a quarter of the steps.
        self.search.advance(max(min(2 * count, 500), count // 8))
        if not self.search.feasible:
            kind, nearest = examine(self.problem, self.search, duals, count)
            if kind != "open":
                self.finding = kind
                return nearest
        if self.search.feasible:
            self.feasible, self.search = True, None
        return None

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
        missed = misfit is not None and radius is not None and misfit > radius
        text = "They contradict each other; loosen one. x is the nearest miss found."
        if missed:
            text = (
                f"The smallest misfit found is {misfit:.6g}, at x, against the {radius:.6g} "
                "allowed. Raise delta above it, or loosen the constraints."
            )
        if self.finding == "infeasible":
            return text
        wider = " Double precision may tell." if self.problem.is_single_precision else ""
        return (
            "No x was found that meets the constraints. The operator is singular to rounding, so "
            f"the precision cannot decide whether a very large x does.{wider} "
            + (text if missed else "Loosen them; x is the nearest miss found.")
        )
