"""Sparse recovery: the equality constraint against the Morozov constraint."""

import time
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from pdlops import L1, CondatVu, theory
from pdlops._runtime.progress import progress_bar
from pdlops.experiments.problem import (
    CONSTRAINTS,
    DESCRIPTION,
    SparseProblem,
    finish,
    spaced_steps,
)
from pdlops.experiments.report import Report, Table, file_names, panels, select, stacked
from pdlops.plot.curves import COLOURS, best_index, convergence


@dataclass(frozen=True)
class SparseProtocol:
    """The experiment's parameters."""

    seeds: int = 20
    niter: int = 6000
    source_niter: int = 20_000
    table_deltas: tuple[float, ...] = (1.6, 3.1, 4.5, 6.0)
    curve_deltas: tuple[float, ...] = (1.0, 4.5, 8.0, 11.5, 15.0)


PAPER = SparseProtocol()
OUTPUTS = file_names(
    "sparse",
    (
        "sparse_semiconvergence",
        "sparse_bregman_averaged",
        "sparse_bregman_current",
        "sparse_source_condition",
    ),
    ("equality_vs_morozov", "equality_vs_morozov_seeds", "sparse_run_times"),
)


def run(protocol: SparseProtocol, *, show: bool = False) -> Report:
    """Compute the table over all seeds, and the figures for seed 0."""
    rows = []
    with progress_bar(protocol.seeds + 1, "sparse", enabled=show, unit="part") as bar:
        problem = SparseProblem.draw(0)
        source = problem.source(L1(), protocol.source_niter)
        (errors,) = _curves(problem, source, protocol.curve_deltas, ["x_error"], protocol.niter)
        averaged, current = _curves(
            problem, source, protocol.table_deltas, ["D_R_avg", "D_R"], protocol.niter
        )
        times = stacked(_run_times(problem, delta, protocol) for delta in protocol.table_deltas)
        bar.update()
        for seed in range(protocol.seeds):
            rows += _minima(seed, protocol)
            bar.update()
    seeds = stacked(rows)
    medians = stacked(
        {key: np.median(column) for key, column in select(seeds, delta=d).items() if key != "seed"}
        for d in protocol.table_deltas
    )
    condition = {
        "index": np.arange(source.x.size),
        "solution": source.x,
        "sign": np.sign(source.x),
        "minus_adjoint_source": source.subgradient,
    }
    tables = {
        "sparse_semiconvergence": errors,
        "sparse_bregman_averaged": averaged,
        "sparse_bregman_current": current,
        "sparse_source_condition": condition,
        "equality_vs_morozov": medians,
        "equality_vs_morozov_seeds": seeds,
        "sparse_run_times": times,
    }
    figures = {
        "sparse_semiconvergence": _draw_semiconvergence(errors),
        "sparse_bregman_averaged": _draw_bregman(averaged, r"$D_R(\bar x^n, x^\dagger)$"),
        "sparse_bregman_current": _draw_bregman(current, r"$D_R(x^n, x^\dagger)$"),
        "sparse_source_condition": _draw_source(condition),
    }
    return Report("sparse", _summary(protocol, source, seeds, medians, times), tables, figures)


def _curves(
    problem: SparseProblem,
    source: theory.Source,
    deltas: tuple[float, ...],
    measures: list[str],
    niter: int,
) -> list[Table]:
    """Return a table for each measure, with a column for each constraint."""

    def history(delta: float, constraint: str) -> Table:
        recorder = theory.Recorder(source, measures=measures)
        finish(problem.solver(CondatVu, L1(), delta, constraint, niter=niter), recorder)
        return recorder.history

    runs = {delta: {name: history(delta, name) for name in CONSTRAINTS} for delta in deltas}
    steps = np.arange(1, niter + 1)
    return [
        stacked(
            {"delta": delta, "step": steps, **{name: pair[name][measure] for name in pair}}
            for delta, pair in runs.items()
        )
        for measure in measures
    ]


def _minima(seed: int, protocol: SparseProtocol) -> list[dict[str, float]]:
    problem = SparseProblem.draw(seed)
    source = problem.source(L1(), protocol.source_niter)
    rows = []
    for delta in protocol.table_deltas:
        row = {"seed": seed, "delta": delta}
        for constraint in CONSTRAINTS:
            best = _minimum(problem, source, delta, constraint, protocol.niter)
            row[f"{constraint}_n"], row[f"{constraint}_error"] = best
        rows.append(row)
    return rows


def _minimum(
    problem: SparseProblem, source: theory.Source, delta: float, constraint: str, niter: int
) -> tuple[int, float]:
    """Find the least averaged error on a coarse grid of steps, then step by step around it."""

    def errors_at(steps: np.ndarray) -> np.ndarray:
        recorder = theory.Recorder(source, measures=["D_R_avg"], steps=steps)
        finish(problem.solver(CondatVu, L1(), delta, constraint, niter=steps[-1]), recorder)
        return recorder.history["D_R_avg"]

    coarse = spaced_steps(niter, 300)
    best = best_index(errors_at(coarse))
    fine = np.arange(coarse[max(best - 3, 0)], coarse[min(best + 3, len(coarse) - 1)] + 1)
    errors = errors_at(fine)
    return int(fine[errors.argmin()]), float(errors.min())


def _run_times(problem: SparseProblem, delta: float, protocol: SparseProtocol) -> dict[str, float]:
    """Time set-up and steps without any recording; the best of three, taken in turns."""
    row = {"delta": delta, **{f"{constraint}_seconds": np.inf for constraint in CONSTRAINTS}}
    for constraint in [*CONSTRAINTS] * 3:
        start = time.perf_counter()
        finish(problem.solver(CondatVu, L1(), delta, constraint, niter=protocol.niter))
        key = f"{constraint}_seconds"
        row[key] = min(row[key], time.perf_counter() - start)
    return row


def _summary(
    protocol: SparseProtocol, source: theory.Source, seeds: Table, medians: Table, times: Table
) -> list[str]:
    wins = np.sum(seeds["morozov_error"] < seeds["equality_error"])
    return [
        f"Sparse recovery with the l1 norm, {protocol.niter} steps. {DESCRIPTION}",
        f"The figures show seed 0. {source.message}",
        f"Least D_R of the averaged iterates after their peak, medians of {protocol.seeds} seeds:",
        "  delta  equality n  error  Morozov n  error",
        *(
            "{:7.1f} {:11g} {:6.2f} {:10g} {:6.2f}".format(*row)
            for row in zip(*medians.values(), strict=True)
        ),
        f"Morozov has the lower error in {wins} of {len(seeds['seed'])} runs.",
        f"At delta = {times['delta'][0]:g} a run takes {times['equality_seconds'][0]:.2g} s with "
        f"equality and {times['morozov_seconds'][0]:.2g} s with Morozov.",
    ]


def _draw_semiconvergence(table: Table) -> Figure:
    figure, axes = panels(1, 2, sharey=True)
    for ax, (constraint, name) in zip(axes, CONSTRAINTS.items(), strict=True):
        for delta in np.unique(table["delta"]):
            convergence(
                select(table, delta=delta)[constraint],
                ylabel=r"$\|x^n - x^\dagger\|$",
                label=rf"$\delta$ = {delta:g}",
                mark_minimum=True,
                ax=ax,
            )
        ax.set_title(f"{name} constraint")
        ax.legend(fontsize="small", loc="lower left")
    return figure


def _draw_bregman(table: Table, ylabel: str) -> Figure:
    deltas = np.unique(table["delta"])
    figure, axes = panels(-(-len(deltas) // 2), 2, height=3.0, sharex=True, sharey=True)
    for ax, delta in zip(axes, deltas, strict=False):
        for constraint, name in CONSTRAINTS.items():
            curve = select(table, delta=delta)[constraint]
            best = best_index(curve)
            label = f"{name}, least\n{curve[best]:.3g} at $n$ = {best + 1}"
            convergence(curve, ylabel=ylabel, label=label, mark_minimum=True, ax=ax)
        ax.set_title(rf"$\delta$ = {delta:g}")
        ax.legend(fontsize="small", loc="lower left")
        ax.label_outer()
    return figure


def _draw_source(table: Table) -> Figure:
    figure, (ax,) = panels(1, 1)
    figure.set_figwidth(8)
    index, support = table["index"], table["sign"] != 0
    ax.axhspan(-1, 1, color="0.94", label="allowed off the support")
    ax.vlines(index, 0, table["minus_adjoint_source"], color=COLOURS[0], linewidth=0.8)
    ax.plot(index, table["minus_adjoint_source"], ".", color=COLOURS[0], label=r"$-K^* v^\dagger$")
    signs = index[support], table["sign"][support]
    ax.plot(*signs, "o", color="black", mfc="none", ms=8, label=r"sign of $x^\dagger$")
    ax.set(xlabel="Index", ylabel="Subgradient of the $\\ell^1$ norm", ylim=(-1.15, 1.15))
    figure.legend(loc="outside upper center", ncols=3)
    return figure
