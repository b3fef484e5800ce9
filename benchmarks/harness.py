"""Timing, caching and tables shared by the benchmarks."""

import hashlib
import math
import os
import textwrap
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import joblib
import numpy as np
from pylops.optimization.callback import Callbacks

import pdlops

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "build" / "benchmarks"
CACHE = Path(os.environ.get("PDLOPS_BENCH_CACHE") or RESULTS / "cache")

Work = Callable[[], object]
Observer = Callable[[np.ndarray], None]
Solver = Callable[[Observer], object]
"""Runs, and shows each iterate to the observer."""

HEADLINES: list[str] = []
"""The rows that the topic being run adds to the page's opening table."""


def cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the results of untimed work on disk, until the function's own source changes."""
    return joblib.Memory(CACHE, verbose=0).cache(function)


@cache
def solver_version() -> str:
    package, digest = Path(pdlops.__file__).parent, hashlib.sha256()
    for part in ("solvers", "functionals", "operators"):
        for path in sorted((package / part).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def cached_per_version(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `cached`, for results that a change to pdlops' solvers outdates."""
    return joblib.Memory(CACHE / solver_version(), verbose=0).cache(function)


def quietly(solve: Callable[..., pdlops.Result], **options: Any) -> pdlops.Result:
    """Run a solver that may be cut short; the tables say so where it matters."""
    with warnings.catch_warnings(action="ignore", category=pdlops.ConvergenceWarning):
        return solve(**options)


class Watch(Callbacks):
    def __init__(self, observe: Observer) -> None:
        self.observe = observe

    def on_step_end(self, solver: object, x: np.ndarray) -> None:
        self.observe(x)


def seconds(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(*works: Work, rounds: int = 5) -> list[float]:
    """Time the works in turn, after a round that compiles and warms them."""
    times = [[seconds(work) for work in works] for _ in range(rounds + 1)]
    return [median(column) for column in zip(*times[1:], strict=True)]


def distance(x: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(x.ravel() - reference.ravel()) / np.linalg.norm(reference))


def table(header: str, rows: Iterable[str]) -> str:
    rule = " | ".join(["---"] * (header.count("|") + 1))
    return "\n".join(f"| {line} |" for line in (header, rule, *rows))


def section(title: str, method: str, header: str, rows: Iterable[str]) -> str:
    method = textwrap.fill(method, 100, break_on_hyphens=False)
    return f"## {title}\n\n{method}\n\n{table(header, rows)}\n"


def advantage(ratio: float, measure: str = "time") -> str:
    """Say in words how pdlops did, given the peer's cost over its own."""
    wins, loses = ("faster", "slower") if measure == "time" else ("fewer", "more")
    factor = max(ratio, 1 / ratio)
    words = f"{factor:.{int(factor < 10)}f}x {wins if ratio >= 1 else loses}"
    return words if measure == "time" else f"{words} {measure}"


def headline(
    work: str,
    peer: str,
    ours: float | Sequence[float],
    theirs: float | Sequence[float],
    measure: str = "time",
) -> None:
    """Add a row to the opening table, from the costs of one problem or of several."""
    ratios = np.atleast_1d(np.divide(theirs, ours))
    worst = advantage(ratios.min(), measure) if ratios.size > 1 else ""
    HEADLINES.append(
        f"{work} | {peer} | **{advantage(geometric_mean(ratios), measure)}** | {worst}"
    )


class Finished(Exception):
    """Raised from a callback to end a run."""


@dataclass
class Race:
    """Follows a run's error with the clock stopped, and ends it at the goal or at a limit."""

    reference: np.ndarray
    goal: float
    most_seconds: float = math.inf
    most_steps: float = math.inf
    curve: list[tuple[float, float]] = field(default_factory=list)
    """Pairs of seconds and error."""
    spent: float = 0.0
    resumed: float = 0.0

    def observe(self, x: np.ndarray) -> None:
        self.spent += time.perf_counter() - self.resumed
        self.curve.append((self.spent, distance(x, self.reference)))
        is_over = self.spent >= self.most_seconds or len(self.curve) >= self.most_steps
        if self.reached or is_over or not np.isfinite(self.curve[-1][1]):
            raise Finished
        self.resumed = time.perf_counter()

    @property
    def reached(self) -> bool:
        return self.curve[-1][1] <= self.goal

    def run(self, solver: Solver) -> "Race":
        self.resumed = time.perf_counter()
        try:
            solver(self.observe)
        except Finished:
            return self
        return self


def median_races(
    solvers: Sequence[Solver], reference: np.ndarray, goal: float, most_seconds: float, rounds: int
) -> list[Race]:
    """Race the solvers in turn, after a warm-up, and return the middle race of each."""
    for solver in solvers:
        Race(reference, goal, most_steps=10).run(solver)
    turns = [
        [Race(reference, goal, most_seconds).run(solver) for solver in solvers]
        for _ in range(rounds)
    ]
    columns = zip(*turns, strict=True)
    return [sorted(races, key=lambda race: race.spent)[rounds // 2] for races in columns]


def tune(
    solver: Callable[..., Solver], start: Sequence[float], reference: np.ndarray, goal: float
) -> tuple[float, ...]:
    """Find the parameters with which a solver takes the fewest steps to the goal.

    A compass search on their logarithms, which ends on a grid with a ratio of 2^(1/4).
    """
    scores: dict[tuple[float, ...], tuple[int, float]] = {}

    def score(place: tuple[float, ...]) -> tuple[int, float]:
        if place not in scores:
            race = Race(reference, goal, most_steps=min(scores.values(), default=(2000,))[0])
            race.run(solver(*(np.exp2(place) * start)))
            scores[place] = len(race.curve), np.nan_to_num(race.curve[-1][1], nan=math.inf)
        return scores[place]

    here, directions = (0.0,) * len(start), np.vstack([np.eye(len(start)), np.ones(len(start))])
    for stride in (1.0, 0.5, 0.25):
        while True:
            around = (tuple(here + sign * stride * way) for way in directions for sign in (1, -1))
            better = next((place for place in around if score(here) > score(place)), None)
            if better is None:
                break
            here = better
    return tuple((np.exp2(here) * start).tolist())
