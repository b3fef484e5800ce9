"""The results of many problems: stacked, and with one summary of what went wrong."""

import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, copied, moved, public, to_host, type_of
from pdlops.solvers.problem import Problem
from pdlops.solvers.result import Result, with_arrays
from pdlops.solvers.status import ConvergenceWarning, Status

_MOST_LISTED = 5
_EXPECTED = (Status.CONVERGED, Status.STOPPED)


class Delivery(NamedTuple):
    """What comes back for one problem."""

    place: int
    result: Result
    """Without its large arrays, which would hold several times the memory of x."""
    x: NDArray | None = None
    v: NDArray | None = None
    warnings: Sequence[Warning] = ()


def delivery_of(place: int, result: Result, warnings: Sequence[Warning]) -> Delivery:
    x, v = to_host(result.x), to_host(result.v)
    return Delivery(place, with_arrays(result, None, None, None), x, v, warnings)


def failed(place: int, error: BaseException) -> Delivery:
    message = f"Failed with {type(error).__name__}: {error}"
    return Delivery(place, _unsolved(Status.DIVERGED, "error", message))


def _unsolved(status: Status, reason: str | None, message: str) -> Result:
    return Result(
        x=None,
        v=None,
        x_avg=None,
        v_avg=None,
        status=status,
        reason=reason,
        message=message,
        method="none",
        residual=math.nan,
        gap=math.nan,
        gap_is_bound=False,
        delta=None,
        delta_method=None,
        niter=0,
        chosen_iter=0,
        nmatvec=0,
        history={"residual": np.zeros(0)},
        tau=math.nan,
        sigma=math.nan,
        _duals=(),
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StackedResults:
    """What `solve_each` returns. ``rs[k]`` is the `Result` of problem k.

    The attributes are those of a `Result`, with a first axis over the problems, and NaN for None.
    """

    x: Array
    parts: dict[str, Array] | None
    v: Array
    status: NDArray
    converged: NDArray
    delta: NDArray
    residual: NDArray
    weight: NDArray
    nmatvec: NDArray
    message: str
    """A summary of all problems."""
    _results: list[Result]

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Result]:
        return (self[place] for place in range(len(self)))

    @overload
    def __getitem__(self, place: int) -> Result: ...
    @overload
    def __getitem__(self, place: slice) -> list[Result]: ...
    def __getitem__(self, place: int | slice) -> Result | list[Result]:
        if isinstance(place, slice):
            return [self[each] for each in range(len(self))[place]]
        place = operator.index(place)
        result = self._results[place]
        parts = self.parts and {name: copied(each[place, ...]) for name, each in self.parts.items()}
        return with_arrays(result, copied(self.x[place, ...]), copied(self.v[place, ...]), parts)

    def __repr__(self) -> str:
        return f"StackedResults(problems={len(self)}, converged={self.converged.sum()})"


class Collector:
    """Puts each delivery in its place as it arrives. ``problem`` tells the shapes and types."""

    def __init__(self, problem: Problem, count: int) -> None:
        self._problem, self._count = problem, count
        self._x = _blank(count, problem.shown(problem.domain))
        self._v = _blank(count, problem.with_column(problem.y))
        self.results: dict[int, Result] = {}
        self._warnings: dict[int, Sequence[Warning]] = {}

    def add(self, delivery: Delivery) -> None:
        if delivery.x is not None:
            self._x[delivery.place], self._v[delivery.place] = delivery.x, delivery.v
        self.results[delivery.place] = delivery.result
        if delivery.warnings and delivery.result.status in _EXPECTED:
            self._warnings[delivery.place] = delivery.warnings

    def stacked(self, is_interrupted: bool) -> StackedResults:
        """Return all results. Those that are missing were cut off by Ctrl-C, or else by time."""
        missing = _unsolved(Status.MAX_ITERATIONS, "time", "Reached max_time before it was solved.")
        if is_interrupted:
            missing = _unsolved(Status.INTERRUPTED, None, "Interrupted before it was solved.")
        results = [self.results.get(place, missing) for place in range(self._count)]

        def column(name: str, dtype: Any) -> NDArray:
            return np.array([getattr(result, name) for result in results], dtype)

        return StackedResults(
            x=self._handed_out(self._x),
            parts=self._parts() or None,
            v=self._handed_out(self._v),
            status=column("status", object),
            converged=column("converged", bool),
            delta=column("delta", float),
            residual=column("residual", float),
            weight=column("weight", float),
            nmatvec=column("nmatvec", int),
            message=self._summary(results),
            _results=results,
        )

    def _handed_out(self, values: NDArray) -> Array:
        domain = self._problem.domain
        return public(moved(values, domain), domain)

    def _parts(self) -> dict[str, Array]:
        parts = {}
        for part in self._problem.parts:
            if part.name is not None:
                values = self._x[:, part.slice].reshape(self._count, *part.shape)
                values = self._problem.with_column(values.real if part.real else values)
                parts[part.name] = self._handed_out(values.copy())
        return parts

    def _summary(self, results: list[Result]) -> str:
        groups = defaultdict(list)
        for place, result in enumerate(results):
            if not result.converged:
                reason = f" ({result.reason})" if result.reason else ""
                groups[f"{result.status}{reason}"].append(place)
        lines = [f"{sum(r.converged for r in results)} of {len(results)} problems converged."]
        for outcome, places in groups.items():
            lines.append(f"{outcome}: {_listed(places)} {results[places[0]].message}")
        if places := sorted(self._warnings):
            lines.append(f"with a warning: {_listed(places)} {self._warnings[places[0]][0]}")
        return "\n".join(lines)

    def category(self, stacked: StackedResults) -> type[Warning] | None:
        """Return that of the one warning which stands for all, if any is due."""
        kinds = {type(each) for held in self._warnings.values() for each in held}
        if ConvergenceWarning in kinds or any(each not in _EXPECTED for each in stacked.status):
            return ConvergenceWarning
        return UserWarning if kinds else None


def _blank(count: int, template: Array) -> NDArray:
    return np.full((count, *template.shape), math.nan, type_of(template))


def _listed(places: list[int]) -> str:
    first, *others = places
    if not others:
        return f"problem {first}."
    more = f" and {len(places) - _MOST_LISTED} more" * (len(places) > _MOST_LISTED)
    return f"problems {', '.join(map(str, places[:_MOST_LISTED]))}{more}. The first:"
