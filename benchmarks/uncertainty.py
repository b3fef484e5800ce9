"""How often the ranges of `bootstrap` and `extremes` hold the truth, and what they cost.

    python benchmarks/uncertainty.py [spread | extremes | cost]

It prints the tables of docs/uncertainty.md.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pylops
from scipy.stats import chi2

import pdlops

DISTANCES = np.linspace(1.5, 7, 200)


class Case(NamedTuple):
    Op: Any
    truth: np.ndarray
    reg: Any
    std: float
    tol: float | None = None

    def data(self, draw: int) -> np.ndarray:
        clean = self.Op @ self.truth
        return clean + self.std * np.random.default_rng(draw).standard_normal(clean.shape)


def dipolar() -> Case:
    """A distribution of distances between two spins, from 400 samples of its DEER trace."""
    times, cosines = np.linspace(0, 3, 400), (np.arange(200) + 0.5) / 200
    phases = 327.0 * np.outer(times, 1 - 3 * cosines**2)
    kernel = np.column_stack([np.cos(phases / each**3).mean(axis=1) for each in DISTANCES])
    truth = np.exp(-((DISTANCES - 4) ** 2) / 0.08) + 0.4 * np.exp(-((DISTANCES - 3.4) ** 2) / 0.05)
    curvature = pdlops.SquaredL2() @ np.diff(np.eye(200), 2, axis=0)
    return Case(0.7 + 0.3 * kernel, truth / truth.sum(), curvature + pdlops.Box(0), 0.005)


def cases() -> dict[str, Case]:
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 200)
    blur = np.exp(-((t[:, None] - t) ** 2) / 0.002) / 16
    i, j = np.ogrid[:64, :64]
    image = 0.4 * (abs(i - 25) + abs(j - 22) < 17) + 0.6 * (np.hypot(i - 40, j - 40) < 14)
    smoothing, positive = pylops.Smoothing2D((5, 5), image.shape), pdlops.Box(0)
    steps, spikes = 1.0 * (abs(t - 0.4) < 0.2) + 0.5 * (t > 0.8), 1.0 * (np.arange(300) < 10)
    return {
        "smooth signal, Tikhonov": Case(
            blur, np.sin(6 * t) ** 2, pdlops.SquaredGradient(200), 0.01
        ),
        "DEER, Tikhonov and positivity": dipolar(),
        "steps, TV and positivity": Case(blur, steps, pdlops.TV(200) + positive, 0.01),
        "spikes, l1": Case(rng.standard_normal((100, 300)) / 10, spikes, pdlops.L1(), 0.02),
        "image, TV and positivity": Case(
            smoothing, image, pdlops.TV(image.shape) + positive, 0.03, 1e-4
        ),
    }


def spread(draws: int = 10, samples: int = 30) -> None:
    print("| problem | `std` over that of repeats | all entries | where the truth is not zero |")
    print("|---|---|---|---|")
    for name, case in cases().items():
        ratios, inside = [], []
        for draw in range(draws):
            options = {"delta": "tuned", "noise_std": case.std, "tol": case.tol}
            b = pdlops.bootstrap(case.Op, case.data(draw), case.reg, samples, draw, **options)
            low, high = b.interval(0.95)
            slack = 1e-4 * case.truth.max()
            inside.append((low - slack <= case.truth) & (case.truth <= high + slack))
            # Repeats of the measurement, each solved at the weight of this draw.
            fidelity = (1 / b.result.weight) * pdlops.SquaredL2()
            repeats = [
                pdlops.solve(
                    case.Op, case.data(1000 * draw + k + 100), case.reg, fidelity=fidelity, tol=1e-4
                ).x
                for k in range(8)
            ]
            ratios.append(np.linalg.norm(b.std) / np.linalg.norm(np.std(repeats, axis=0, ddof=1)))
        present = np.mean(inside, axis=0)[case.truth > 0.01 * case.truth.max()]
        print(
            f"| {name} | {np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}) | "
            f"{100 * np.mean(inside):.0f} % | {100 * present.mean():.0f} % |",
            flush=True,
        )


def extremes(draws: int = 200) -> None:
    case = dipolar()
    regions = {
        "both peaks, 2.8 to 4.8 nm": abs(DISTANCES - 3.8) < 1,
        "the smaller peak, 2.8 to 3.6 nm": abs(DISTANCES - 3.2) < 0.4,
        "no peak, 5 to 6 nm": abs(DISTANCES - 5.5) < 0.5,
    }
    masks = np.array(list(regions.values()), float)
    true = masks @ case.truth

    def ends(count: int, **noise: float) -> np.ndarray:
        found = [
            pdlops.extremes(case.Op, case.data(draw), pdlops.Box(0), masks, **noise)[:2]
            for draw in range(count)
        ]
        return np.array(found).transpose(1, 2, 0)

    low, high = ends(draws, noise_std=case.std)
    # Its coverage is a theorem, so a few draws serve to tell its width.
    proven = ends(draws // 10, delta=case.std * chi2.ppf(0.95, len(case.data(0))) ** 0.5)
    print("| mass of | true | median range | holds the truth | worst miss | proven range |")
    print("|---|---|---|---|---|---|")
    for k, name in enumerate(regions):
        misses = np.maximum(low[k] - true[k], true[k] - high[k]).clip(0)
        usual, wide = (
            " to ".join(f"{end:.3f}" for end in np.nanmedian(pair, axis=1))
            for pair in ([low[k], high[k]], proven[:, k])
        )
        holds = f"{100 * np.mean(misses < 1e-6):.1f} %"
        print(f"| {name} | {true[k]:.3f} | {usual} | {holds} | {misses.max():.3f} | {wide} |")


def seconds(work: Callable[[], Any], rounds: int = 2) -> float:
    times = []
    for _ in range(rounds):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def cost() -> None:
    print('| problem | with delta given | with `delta="tuned"` |\n|---|---|---|')
    for name, case in cases().items():
        y = case.data(0)
        problem, ratios = (case.Op, y, case.reg), []
        for delta in (float(np.linalg.norm(y - case.Op @ case.truth)), "tuned"):
            first = seconds(partial(pdlops.solve, *problem, delta=delta, tol=case.tol))
            whole = seconds(partial(pdlops.bootstrap, *problem, 30, delta=delta, tol=case.tol), 1)
            ratios.append(f"{whole / first:.1f}")
        print(f"| {name} | {' | '.join(ratios)} |", flush=True)
    case, mask = dipolar(), abs(DISTANCES - 3.8) < 1
    both = partial(pdlops.extremes, case.Op, case.data(0), pdlops.Box(0), mask, noise_std=case.std)
    print(f"\nextremes, one c and 200 unknowns: {seconds(both):.2f} s")


if __name__ == "__main__":
    for table in (spread, extremes, cost):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table()
