"""The elastic net: Condat-Vũ against accelerated PDHG, and both against their bounds."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from pdlops import AcceleratedPDHG, CondatVu, ElasticNet, theory
from pdlops._runtime.progress import progress_bar
from pdlops.experiments import rates
from pdlops.experiments.problem import CONSTRAINTS, DESCRIPTION, SparseProblem, finish
from pdlops.experiments.report import Report, Table, file_names, panels, stacked
from pdlops.plot.curves import best_index, convergence, reconstruction


@dataclass(frozen=True)
class AcceleratedProtocol:
    """The experiment's parameters."""

    gamma: float = 10.0
    delta: float = 0.1
    niter: int = 6000
    source_niter: int = 1_000_000
    mild_gamma: float = 0.1
    """A second problem for the rates, on which they set in sooner."""
    levels_spared: int = 1
    """How many of the lowest and costliest noise levels that problem goes without."""
    basic_deltas: tuple[float, ...] = (1.0, 0.1, 1e-2, 1e-3)
    accelerated_deltas: tuple[float, ...] = (1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-5)


PAPER = AcceleratedProtocol()
OUTPUTS = file_names(
    "accelerated",
    (
        "accelerated_reconstruction",
        "accelerated_bounds",
        "accelerated_vs_basic",
        "accelerated_rates",
    ),
    ("accelerated_convergence", "accelerated_slopes"),
)
_BREGMAN, _SQUARED = rates.MEASURES.values()


def run(protocol: AcceleratedProtocol, *, show: bool = False) -> Report:
    """Compute the figures for seed 0."""
    problem, reg = SparseProblem.draw(0), ElasticNet(protocol.gamma)
    gammas = (protocol.gamma, protocol.mild_gamma)
    levels = {"basic": protocol.basic_deltas, "accelerated": protocol.accelerated_deltas}
    cases = list(product(gammas, levels, CONSTRAINTS))
    with progress_bar(len(cases) + 1, "accelerated", enabled=show, unit="part") as bar:
        sources = {
            gamma: problem.source(ElasticNet(gamma), protocol.source_niter) for gamma in gammas
        }
        source = sources[protocol.gamma]
        basic, fast = (
            problem.solver(kind, reg, protocol.delta, "equality", niter=protocol.niter)
            for kind in (CondatVu, AcceleratedPDHG)
        )
        ergodic = theory.CondatVuBounds.of(basic, source).hilbert
        accelerated = theory.AcceleratedBounds.of(fast, source)
        steps = np.arange(1, protocol.niter + 1)
        comparison: Table = {"step": steps}
        for name, solver in (("basic", basic), ("accelerated", fast)):
            recorder = theory.Recorder(source, measures=["D_R_avg", "x_error", "v_error"])
            result, history = finish(solver, recorder), recorder.history
            comparison[f"{name}_bregman"] = history["D_R_avg"]
            comparison[f"{name}_squared_error"] = history["x_error"] ** 2
        bar.update()
        rows = []
        for gamma, method, constraint in cases:
            spared = protocol.levels_spared if gamma == protocol.mild_gamma else 0
            for delta in levels[method][: -spared or None]:
                rows.append(
                    rates.measure(problem, sources[gamma], gamma, method, constraint, delta)
                )
            bar.update()

    # The accelerated solver ran last, so the result and the history are its.
    signal = {"index": np.arange(source.x.size), "truth": source.x, "reconstruction": result.x}
    progress = {"step": steps, "error": history["x_error"], "residual": result.history["residual"]}
    bounds = {
        "step": steps,
        "basic_bregman": comparison["basic_bregman"],
        "basic_bound": ergodic(steps),
        "accelerated_squared_error": comparison["accelerated_squared_error"],
        "accelerated_bound": accelerated.primal(steps),
        "accelerated_estimate": accelerated.asymptotic(steps),
        "accelerated_dual_error": history["v_error"],
        "accelerated_dual_bound": accelerated.dual(steps),
    }
    errors = stacked(rows)
    slopes = rates.slopes(errors)
    tables = {
        "accelerated_reconstruction": signal,
        "accelerated_convergence": progress,
        "accelerated_bounds": bounds,
        "accelerated_vs_basic": comparison,
        "accelerated_rates": errors,
        "accelerated_slopes": slopes,
    }
    figures = {
        "accelerated_reconstruction": _draw_reconstruction(signal, progress, protocol.delta),
        "accelerated_bounds": _draw_bounds(bounds),
        "accelerated_vs_basic": _draw_comparison(comparison),
        "accelerated_rates": rates.draw(errors, slopes),
    }
    summary = [
        f"Elastic net with gamma = {protocol.gamma:g}, equality constraint, delta = "
        f"{protocol.delta:g}, {protocol.niter} steps, seed 0. {DESCRIPTION}",
        f"{source.message} The source element has norm {np.linalg.norm(source.v):.3g}.",
        *_findings(bounds, comparison),
        f"The bounds are least at n = {ergodic.best_n} (basic) and n = "
        f"{accelerated.primal.best_n} (accelerated).",
        *rates.summary(errors, slopes),
    ]
    return Report("accelerated", summary, tables, figures)


def _findings(bounds: Table, comparison: Table) -> list[str]:
    def share(error: str, bound: str) -> str:
        return f"{np.max(bounds[error] / bounds[bound]):.3g}"

    lines = [
        f"Largest ratio of error to bound: {share('basic_bregman', 'basic_bound')} (basic), "
        f"{share('accelerated_squared_error', 'accelerated_bound')} (accelerated), "
        f"{share('accelerated_dual_error', 'accelerated_dual_bound')} (its dual); to the "
        f"asymptotic estimate: {share('accelerated_squared_error', 'accelerated_estimate')}."
    ]
    for key, curve in comparison.items():
        if key != "step":
            best = best_index(curve)
            lines.append(
                f"  {key}: least {curve[best]:.3g} at n = {best + 1}, last {curve[-1]:.3g}"
            )
    return lines


def _draw_reconstruction(signal: Table, progress: Table, delta: float) -> Figure:
    figure, (left, right) = panels(1, 2)
    reconstruction(signal["reconstruction"], signal["truth"], ax=left)
    left.set_title(f"Accelerated PDHG after {progress['step'][-1]} steps")
    right.axhline(delta, color="0.3", linestyle=":", label=rf"$\delta$ = {delta:g}")
    curves = {
        r"error $\|x^n - x^\dagger\|$": progress["error"],
        r"residual $\|K x^n - y\|$": progress["residual"],
    }
    convergence(curves, ylabel="Norm", ax=right).set_title("Convergence")
    return figure


def _draw_bounds(table: Table) -> Figure:
    figure, axes = panels(1, 3)
    shown = (
        ("Condat-Vũ", _BREGMAN, "basic_bregman", "basic_bound"),
        ("Accelerated PDHG", _SQUARED, "accelerated_squared_error", "accelerated_bound"),
        (
            "Accelerated PDHG, dual",
            r"$\|v^n - v^\dagger\|$",
            "accelerated_dual_error",
            "accelerated_dual_bound",
        ),
    )
    for ax, (title, ylabel, error, bound) in zip(axes, shown, strict=True):
        convergence(table[error], ylabel=ylabel, label="error", ax=ax)
        convergence(table[bound], label="bound", linestyle="--", ax=ax).set_title(title)
    estimate = table["accelerated_estimate"]
    convergence(estimate, label="asymptotic estimate", linestyle=":", color="black", ax=axes[1])
    return figure


def _draw_comparison(table: Table) -> Figure:
    figure, axes = panels(1, 2)
    shown = (
        ("Bregman distance, averaged iterates", _BREGMAN, "bregman"),
        ("Squared error, current iterates", _SQUARED, "squared_error"),
    )
    for ax, (title, ylabel, measure) in zip(axes, shown, strict=True):
        curves = {name: table[f"{method}_{measure}"] for method, name in rates.NAMES.items()}
        convergence(curves, ylabel=ylabel, ax=ax).set_title(title)
    return figure
