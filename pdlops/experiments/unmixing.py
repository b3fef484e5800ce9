"""Abundance maps of Pavia University by entropic mirror descent."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

import numba
import numpy as np

from pdlops import SquaredGradient
from pdlops._runtime.progress import progress_bar
from pdlops.datasets import Scene
from pdlops.experiments import unmixing_figures as draw
from pdlops.experiments.problem import CONSTRAINTS, spaced_steps
from pdlops.experiments.report import Report, Table, file_names, select, stacked
from pdlops.hsi import class_means
from pdlops.hsi.unmixing.entropic import EntropicIteration


@dataclass(frozen=True)
class UnmixingProtocol:
    """The experiment's parameters."""

    truth_niter: int = 20_000
    offset: float = 0.05
    noise: float = 0.01
    """The norm of the noise over that of the clean data."""
    niter: int = 3000
    sigma: float = 0.5
    records: int = 300
    """At most this many steps are inspected, evenly spaced on a logarithmic axis."""


PAPER = UnmixingProtocol()
OUTPUTS = file_names(
    "unmixing",
    ("unmixing_data", "unmixing_maps_averaged", "unmixing_maps_current", "unmixing_convergence"),
    ("unmixing_best",),
)
# The paper does not say where its patch lies. This one has the same centre as the public crop.
PATCH = slice(235, 363), slice(65, 193)
_CLASSES = ("Asphalt", "Meadows", "Trees")
_BANDS = {"red": 55, "green": 30, "blue": 5}
_ITERATES = ("averaged", "current")


@dataclass(frozen=True)
class Simulation:
    """Data that the linear mixing model explains exactly, but for the noise."""

    matrix: np.ndarray
    names: list[str]
    truth: np.ndarray
    clean: np.ndarray
    noisy: np.ndarray
    delta: float
    origin: str


@contextmanager
def _one_thread() -> Iterator[None]:
    """A step on a patch is so short that threads gain little, and stall badly on a busy machine."""
    before = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        yield
    finally:
        numba.set_num_threads(before)


@_one_thread()
def simulate(scene: Scene, protocol: UnmixingProtocol, *, show: bool = False) -> Simulation:
    """Unmix the measured patch, move the result inside the simplex, and mix it again."""
    endmembers = class_means(scene.cube, scene.labels)
    names = list(endmembers.names)
    if missing := [name for name in _CLASSES if name not in names]:
        raise ValueError(f"{scene.description} has no pixel labelled {', '.join(missing)}")
    values, origin = np.asarray(scene.cube.data), scene.description
    patch, peak = values, float(values.max())
    if not scene.is_crop:
        patch, (rows, cols) = values[PATCH], PATCH
        origin = f"rows {rows.start}:{rows.stop}, columns {cols.start}:{cols.stop} of {origin}"
    matrix = endmembers.matrix / peak
    iteration = EntropicIteration(patch / peak, matrix, sigma=1 / matrix.sum(axis=1))
    with progress_bar(protocol.truth_niter, "unmixing: ground truth", enabled=show) as bar:
        while left := protocol.truth_niter - iteration.niter:
            iteration.advance(min(left, 200))
            bar.update(min(left, 200))
    truth = iteration.abundances() + protocol.offset
    truth /= truth.sum(axis=2, keepdims=True)
    clean = truth @ matrix.T
    noise = np.random.default_rng(0).standard_normal(clean.shape)
    delta = protocol.noise * float(np.linalg.norm(clean))
    noisy = clean + noise * (delta / np.linalg.norm(noise))
    return Simulation(matrix, names, truth, clean, noisy, delta, origin)


def run(protocol: UnmixingProtocol, scene: Scene, *, show: bool = False) -> Report:
    """Compare the two constraints, each with and without the smooth bias."""
    data = simulate(scene, protocol, show=show)
    cases = list(product(CONSTRAINTS, (0, 1)))
    rows, bests = [], []
    maps = {iterate: {"truth": data.truth} for iterate in _ITERATES}
    with progress_bar(len(cases), "unmixing", enabled=show, unit="run") as bar:
        for constraint, alpha in cases:
            history, best = _follow(data, constraint, alpha, protocol)
            rows += history
            for iterate, (row, abundances) in best.items():
                bests.append(row)
                maps[iterate][f"{constraint}_alpha{alpha}"] = abundances
            bar.update()
    curves, chosen = stacked(rows), stacked(bests)

    credit = f"Simulated from {data.origin}. {scene.credit}."
    composites = {"clean": data.clean, "noisy": data.noisy}
    colours = {
        f"{kind}_{colour}": cube[:, :, band]
        for kind, cube in composites.items()
        for colour, band in _BANDS.items()
    }
    tables = {
        "unmixing_data": _pixels(colours),
        "unmixing_convergence": curves,
        "unmixing_best": chosen,
    }
    figures = {
        "unmixing_data": draw.data(data.clean, data.noisy, list(_BANDS.values()), credit),
        "unmixing_convergence": draw.curves(curves, data.delta, credit),
    }
    for iterate, columns in maps.items():
        shown = {
            name: {key: image[:, :, data.names.index(name)] for key, image in columns.items()}
            for name in _CLASSES
        }
        tables[f"unmixing_maps_{iterate}"] = _pixels(
            {f"{name.lower()}_{key}": image for name in shown for key, image in shown[name].items()}
        )
        figures[f"unmixing_maps_{iterate}"] = draw.maps(
            shown, select(chosen, iterate=iterate), credit
        )
    return Report("unmixing", _summary(protocol, data, credit, curves, chosen), tables, figures)


@_one_thread()
def _follow(
    data: Simulation, constraint: str, alpha: int, protocol: UnmixingProtocol
) -> tuple[list[dict[str, Any]], dict[str, tuple[dict[str, Any], np.ndarray]]]:
    """Return a row for each inspected iterate, and the best averaged and current ones.

    The truth lies inside the simplex, where every subgradient of its indicator is constant over
    the classes. So D_R is zero and D_(R+G)(x, truth) = G(x - truth), whichever the source element.
    Without G that ranks nothing, and the relative error picks the best iterate instead.
    """
    delta = data.delta if constraint == "morozov" else 0.0
    iteration = EntropicIteration(
        data.noisy, data.matrix, sigma=protocol.sigma, delta=delta, alpha=alpha, averages=True
    )
    bias = SquaredGradient(data.truth.shape, alpha=alpha, axes=(0, 1))
    size, criterion = np.linalg.norm(data.truth), "bregman" if alpha else "relative_error"
    rows: list[dict[str, Any]] = []
    best: dict[str, tuple[dict[str, Any], np.ndarray]] = {}
    for step in spaced_steps(protocol.niter, protocol.records):
        iteration.advance(step - iteration.niter)
        for iterate in _ITERATES:
            abundances = iteration.abundances(averaged=iterate == "averaged")
            error = abundances - data.truth
            row = {
                "constraint": constraint,
                "alpha": alpha,
                "iterate": iterate,
                "step": step,
                "relative_error": np.linalg.norm(error) / size,
                "bregman": bias(error),
                "residual": iteration.residual(averaged=iterate == "averaged"),
            }
            rows.append(row)
            if iterate not in best or row[criterion] < best[iterate][0][criterion]:
                best[iterate] = row, abundances
    return rows, best


def _pixels(images: dict[str, np.ndarray]) -> Table:
    rows, cols = np.indices(next(iter(images.values())).shape)
    columns: dict[str, Any] = {"row": rows, "column": cols, **images}
    return {key: image.ravel() for key, image in columns.items()}


def _summary(
    protocol: UnmixingProtocol, data: Simulation, credit: str, curves: Table, chosen: Table
) -> list[str]:
    lines = [
        f"Unmixing. {credit}",
        f"{len(data.names)} class means with condition number {np.linalg.cond(data.matrix):.0f}; "
        f"truth from {protocol.truth_niter} steps and offset {protocol.offset:g}; ||noise|| = "
        f"{protocol.noise:g} ||y|| = {data.delta:.4g}; {protocol.niter} steps with sigma = "
        f"{protocol.sigma:g}.",
        "Best iterates by D_(R+G), or by relative error for alpha = 0, where D_(R+G) is zero:",
        "  constraint  alpha  iterate   best n  error  last error  last residual / delta",
    ]
    for constraint, alpha, iterate, step, error, *_ in zip(*chosen.values(), strict=True):
        curve = select(curves, constraint=constraint, alpha=alpha, iterate=iterate)
        lines.append(
            f"  {constraint:10} {alpha:6}  {iterate:8} {step:7} {error:6.3f} "
            f"{curve['relative_error'][-1]:11.3f} {curve['residual'][-1] / data.delta:22.3f}"
        )
    return lines
