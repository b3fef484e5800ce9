"""How close ``delta="auto"`` comes to the true abundances; prints the tables of docs/unmixing.md.

    python benchmarks/unmixing_accuracy.py

Reads Pavia University, Jasper Ridge and the USGS library from the folder ``PDLOPS_DATA``.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize_scalar

from pdlops import hsi

DECIBELS = (20, 30, 40)


def random_maps(n: int) -> np.ndarray:
    """100 x 100 mixtures: the softmax of Gaussian fields, blurred over 5 pixels, of spread 2."""
    fields = gaussian_filter(np.random.default_rng(0).standard_normal((100, 100, n)), (5, 5, 0))
    weights = np.exp(2 * fields / fields.std())
    return weights / weights.sum(axis=2, keepdims=True)


def offset(maps: np.ndarray) -> np.ndarray:
    """Add 0.05 to every abundance and renormalise, as the paper does with its ground truth."""
    return (maps + 0.05) / (maps + 0.05).sum(axis=2, keepdims=True)


def jasper(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cube, its reference endmembers and its reference abundances."""
    stored = loadmat(folder / "jasper" / "Jasper.mat")
    cube = stored["Y"].T.reshape(100, 100, -1, order="F") / 5000
    return cube, stored["GT"].T, stored["S_GT"]


def truths(folder: Path) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """Yield the spectra's name, the maps' name, the endmembers and the true abundances."""
    stored = loadmat(folder / "pavia" / "UPavia_Subset.mat")
    crop, labels = stored["paviaU"] / 8000, stored["paviaU_gt"]
    pavia = np.stack([crop[labels == k].mean(axis=0) for k in np.unique(labels)[1:]], axis=1)
    _, jasper_ends, jasper_maps = jasper(folder)
    library = loadmat(folder / "usgs" / "USGS_1995_Library.mat")["datalib"][:, 3:]
    usgs = library[:, np.random.default_rng(0).choice(library.shape[1], 9, replace=False)]
    for name, ends in (("Pavia", pavia), ("Jasper Ridge", jasper_ends), ("USGS", usgs)):
        yield name, "random", ends, random_maps(ends.shape[1])
    yield "Pavia", "its own", pavia, offset(hsi.unmix(crop, pavia, delta="floor").abundances)
    yield "Jasper Ridge", "its own", jasper_ends, offset(jasper_maps)


def error(result: hsi.Unmixing, truth: np.ndarray) -> float:
    return float(np.linalg.norm(result.abundances - truth) / np.linalg.norm(truth))


def least_error(cube: np.ndarray, ends: np.ndarray, truth: np.ndarray, auto: hsi.Unmixing) -> float:
    """The error at the best delta, which takes the truth to find."""

    def at(decades: float) -> float:
        delta = auto.floor + (auto.delta - auto.floor) * 10**decades
        return error(hsi.unmix(cube, ends, delta=delta, tol=1e-2), truth)

    found = minimize_scalar(at, bounds=(-1.5, 1.5), options={"xatol": 0.05})
    return min(float(found.fun), error(auto, truth))


def simulated_table(folder: Path) -> Iterator[str]:
    yield "| spectra | maps | dB | FCLS error | auto | best delta | target | auto, TV |"
    yield "|---|---|---|---|---|---|---|---|"
    for spectra, maps, ends, truth in truths(folder):
        clean = truth @ ends.T
        for decibels in DECIBELS:
            spread = np.sqrt(np.mean(clean**2)) * 10 ** (-decibels / 20)
            cube = clean + spread * np.random.default_rng(decibels).standard_normal(clean.shape)
            plain, auto = error(hsi.unmix(cube, ends, delta="floor"), truth), hsi.unmix(cube, ends)
            ratio, best = error(auto, truth) / plain, least_error(cube, ends, truth, auto) / plain
            edges = error(hsi.unmix(cube, ends, prior="tv", tol=1e-3), truth) / plain
            target = 0.75 if decibels == 20 else 1.02
            yield (
                f"| {spectra} | {maps} | {decibels} | {plain:.3f} | {ratio:.2f} | {best:.2f} | "
                f"{target}{'' if ratio <= target else ' (missed)'} | {edges:.2f} |"
            )


def jasper_table(folder: Path) -> Iterator[str]:
    cube, ends, reference = jasper(folder)
    size = np.linalg.norm(cube)
    yield "| abundances | distance to the reference | residual / cube |"
    yield "|---|---|---|"
    yield f"| the reference | 0 | {np.linalg.norm(reference @ ends.T - cube) / size:.3f} |"
    for options in ({"delta": "floor"}, {"delta": "auto"}, {"prior": "tv"}, {"sum_to_one": False}):
        result = hsi.unmix(cube, ends, **options)
        ((key, value),) = options.items()
        name = f"`{key}={value!r}`".replace("'", '"')
        yield f"| {name} | {error(result, reference):.3f} | {result.residual / size:.3f} |"
    shares = result.abundances / result.abundances.sum(axis=2, keepdims=True)
    apart = np.linalg.norm(shares - reference) / np.linalg.norm(reference)
    yield f"| the same, each pixel divided by its sum | {apart:.3f} | |"


if __name__ == "__main__":
    if not os.environ.get("PDLOPS_DATA"):
        sys.exit("set PDLOPS_DATA to the folder of scenes (see datasets/README.md)")
    for table in (simulated_table, jasper_table):
        for line in table(Path(os.environ["PDLOPS_DATA"])):
            print(line, flush=True)
        print()
