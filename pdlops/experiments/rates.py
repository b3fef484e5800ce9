"""Convergence rates: each theorem's error at the a-priori index, against the noise level."""

import sys
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pdlops import AcceleratedPDHG, APriori, CondatVu, ElasticNet, theory
from pdlops.experiments.problem import CONSTRAINTS, SparseProblem, finish
from pdlops.experiments.report import Table, panels, select, stacked
from pdlops.plot.curves import COLOURS

# The keys are the paper's words for the methods, which the CSV files keep.
NAMES = {"basic": "Condat-Vũ", "accelerated": "Accelerated PDHG"}
MEASURES = {"basic": r"$D_R(\bar x^n, x^\dagger)$", "accelerated": r"$\|x^n - x^\dagger\|^2$"}
_CASE = ("gamma", "method", "constraint")


def measure(
    problem: SparseProblem,
    source: theory.Source,
    gamma: float,
    method: str,
    constraint: str,
    delta: float,
) -> dict[str, Any]:
    """Return one row: the a-priori index, and the error and the bound there."""
    kind = CondatVu if method == "basic" else AcceleratedPDHG
    options = {"niter": sys.maxsize, "stop": APriori(delta)}
    solver = problem.solver(kind, ElasticNet(gamma), delta, constraint, **options)
    if method == "basic":
        bound = theory.CondatVuBounds.of(solver, source).hilbert
        result, distances = finish(solver), theory.Distances(source, solver)
        error = distances.D_RG(result.x_avg) + distances.D_H(result.v_avg)
    else:
        bound = theory.AcceleratedBounds.of(solver, source).primal
        result = finish(solver)
        error = float(np.sum((result.x - source.x) ** 2))
    case = dict(zip(_CASE, (gamma, method, constraint), strict=True))
    return {**case, "delta": delta, "n": result.niter, "error": error, "bound": bound(result.niter)}


def slopes(table: Table) -> Table:
    """Fit log error to log delta, over all noise levels and over the two lowest."""
    rows = []
    for values in dict.fromkeys(zip(*(table[key] for key in _CASE), strict=True)):
        row = dict(zip(_CASE, values, strict=True))
        part = select(table, **row)
        levels, errors = np.log(part["delta"]), np.log(part["error"])
        lowest = np.argsort(levels)[:2]
        row["slope"] = np.polyfit(levels, errors, 1)[0]
        row["final_slope"] = np.polyfit(levels[lowest], errors[lowest], 1)[0]
        rows.append(row)
    return stacked(rows)


def summary(table: Table, fits: Table) -> list[str]:
    """Put the slopes into lines of text."""
    under = np.sum(table["error"] <= table["bound"])
    return [
        "Slope of log error against log delta at the a-priori index (final: lowest two):",
        "  gamma  method       constraint    fit  final",
        *(
            "{:7g}  {:12} {:10} {:6.2f} {:6.2f}".format(*row)
            for row in zip(*fits.values(), strict=True)
        ),
        f"The error is under its bound in {under} of these {len(table['n'])} runs.",
    ]


def draw(table: Table, fits: Table) -> Figure:
    """Draw a row of panels for each gamma, and a column for each method."""
    gammas = list(dict.fromkeys(table["gamma"]))
    figure, axes = panels(len(gammas), 2, height=3.3)
    ylabels = {**MEASURES, "basic": MEASURES["basic"] + r" + $D_{H^*}(\bar v^n, v^\dagger)$"}
    for ax, (gamma, method) in zip(axes, product(gammas, MEASURES), strict=True):
        for (constraint, name), colour, mark in zip(
            CONSTRAINTS.items(), COLOURS, "o^", strict=False
        ):
            case = {"gamma": gamma, "method": method, "constraint": constraint}
            part, slope = select(table, **case), select(fits, **case)["slope"][0]
            label = f"{name}, slope {slope:.2f}"
            ax.loglog(part["delta"], part["error"], f"{mark}-", color=colour, label=label)
            ax.loglog(part["delta"], part["bound"], "--", color=colour)
        ax.set(xlabel=r"Noise level $\delta$", ylabel=ylabels[method])
        ax.set_title(rf"{NAMES[method]}, $\gamma$ = {gamma:g}")
        ax.grid(color="0.9")
        ax.legend(fontsize="small", loc="lower right")
    figure.suptitle("Errors (solid) and their bounds (dashed) at the a-priori index")
    return figure
