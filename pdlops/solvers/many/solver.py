"""`solve` for one problem after another, keeping what it has learnt about the operator."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from pdlops._arrays import Array, how_many
from pdlops._input.protocols import DataLike
from pdlops.operators.exclusion import taking_turns
from pdlops.solvers.driver.loop import Operators, Regularizer
from pdlops.solvers.methods.base import Maker
from pdlops.solvers.options import Options
from pdlops.solvers.parameter_choice.choice import Choice, checked_noise
from pdlops.solvers.problem import Problem
from pdlops.solvers.solve import Automatic


class Rehearsal(Automatic):
    """Its ``setup`` makes the checks of `solve`, but searches for no delta and starts no method."""

    problem: Problem

    def _choose(self, problem: Problem, y: DataLike, options: Options) -> Choice:
        _, stated = checked_noise(problem, options, y)
        return Choice(problem, "given", stated)

    def _begin(
        self, make: Maker, problem: Problem, x: Array, duals: list[Array], options: Options
    ) -> Array:
        self.problem = problem
        return x


class Serial(Automatic):
    """Checks each problem as `solve` does, and then gives it the probed maps of the last.

    All calls must have the same regularizer, and data of one shape and type.
    """

    _name = "solve_each"

    def __init__(
        self, Op: Operators, callbacks: Sequence[Any] | None, lock: AbstractContextManager[Any]
    ) -> None:
        super().__init__(Op, callbacks)
        self._lock = lock
        self._probed: Problem | None = None

    def _problem(self, y: DataLike, reg: Regularizer, options: Options) -> Problem:
        with self._lock, taking_turns(self._lock):
            problem = super()._problem(y, reg, options)
        if self._probed is not None and _has_same_maps(problem, self._probed):
            problem = _with_maps_of(problem, self._probed)
        self._probed = problem
        return problem

    def forget(self) -> None:
        """Probe anew for the next problem."""
        self._probed = None


def _has_same_maps(problem: Problem, other: Problem) -> bool:
    # A user's functional is tested on each problem's scale, and may be split otherwise if it fails.
    if (len(problem.split), len(problem.smooth)) != (len(other.split), len(other.smooth)):
        return False
    if problem.valid is None or other.valid is None:
        return problem.valid is other.valid
    return not how_many(problem.valid != other.valid)


def _with_maps_of(problem: Problem, probed: Problem) -> Problem:
    probed.data.map.products = problem.data.map.products
    terms = problem.terms.each(lambda term, old: replace(term, map=old.map), probed.terms)
    # The maps know the parts of x by identity.
    primal = probed.primal if problem.parts else problem.primal
    return replace(
        probed,
        primal=primal,
        data=terms.data,
        split=terms.split,
        smooth=terms.smooth,
    )
