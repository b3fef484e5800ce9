"""Timing, tables and work-precision curves shared by the benchmarks."""

import textwrap
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7"]
MARKERS = ["o", "s", "^", "D"]

Work = Callable[[], object]
Curve = list[tuple[float, float]]
"""Pairs of seconds and error."""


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


def section(title: str, method: str, header: str, rows: Iterable[str]) -> str:
    rule = " | ".join(["---"] * (header.count("|") + 1))
    table = "\n".join(f"| {line} |" for line in (header, rule, *rows))
    method = textwrap.fill(method, 100, break_on_hyphens=False)
    return f"## {title}\n\n{method}\n\n{table}\n"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


class Finished(Exception):
    """Raised from a callback to end a run."""


@dataclass
class Race:
    """Follows a run's error with the clock stopped, and ends it at the goal or the time limit."""

    reference: np.ndarray
    goal: float
    limit: float
    curve: Curve = field(default_factory=list)
    spent: float = 0.0
    resumed: float = 0.0

    def observe(self, x: np.ndarray) -> None:
        self.spent += time.perf_counter() - self.resumed
        self.curve.append((self.spent, distance(x, self.reference)))
        if self.reached or not self.spent < self.limit or not np.isfinite(self.curve[-1][1]):
            raise Finished
        self.resumed = time.perf_counter()

    @property
    def reached(self) -> bool:
        return self.curve[-1][1] <= self.goal

    def run(self, solver: Callable[[Callable[[np.ndarray], None]], object]) -> "Race":
        self.resumed = time.perf_counter()
        try:
            solver(self.observe)
        except Finished:
            return self
        return self


def work_precision(name: str, panels: dict[str, dict[str, Curve]], columns: int) -> str:
    """Draw error against time, and return the Markdown that shows the picture."""
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(3 * columns, 9), 2.9 * rows + 0.5), layout="constrained")
    for index, (title, curves) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        for (label, curve), colour, marker in zip(curves.items(), COLOURS, MARKERS, strict=False):
            times, errors = np.array(curve).T
            style = {"marker": marker, "markersize": 4, "markevery": 0.15 if len(curve) > 20 else 1}
            axes.loglog(times, np.maximum(errors, 1e-14), color=colour, label=label, **style)
        axes.set(title=title, xlabel="seconds", ylabel="relative error in x")
        low, high = np.log10(axes.get_xlim())
        axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
        axes.tick_params(which="minor", labelbottom=False)
        axes.title.set_fontsize(10)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=90)
    return f"![Error against time](images/{name}.png)\n"
