"""Speed and size of unmixing, side by side with its peers.

    python benchmarks/unmixing_speed.py [entropic] [converged] [size]

Needs the Pavia University scene or its crop (see datasets/README.md), and an idle machine.
"""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from statistics import median

import cvxpy as cp
import numba
import numpy as np
import pylops
import pyproximal
from scipy.optimize import nnls

from pdlops import datasets, hsi
from pdlops.hsi.unmixing.entropic import EntropicIteration

Work = Callable[[], object]
FULL_SIZE = (610, 340)
SIGMA = 0.5


@cache
def pavia() -> tuple[np.ndarray, np.ndarray]:
    """The 140 x 80 crop scaled to a peak of one, and its class means."""
    scene = datasets.pavia_university()
    window = np.s_[:, :] if scene.is_crop else np.s_[229:369, 89:169]
    cube, labels = np.array(scene.cube.data[window], float, order="C"), scene.labels.values[window]
    cube /= cube.max()
    return cube, np.stack([cube[labels == k].mean(axis=0) for k in np.unique(labels)[1:]], axis=1)


def simulated(cube: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, float]:
    """The cube's own fit, moved off the simplex's faces as in the paper, with 1 % noise."""
    truth = (hsi.unmix(cube, ends, delta="floor").abundances + 0.05) / (1 + 0.05 * ends.shape[1])
    clean = truth @ ends.T
    noise = np.random.default_rng(0).standard_normal(clean.shape)
    level = 0.01 * float(np.linalg.norm(clean))
    return clean + noise * level / np.linalg.norm(noise), level


def mirrored(size: int, length: int) -> np.ndarray:
    """Indices that extend an axis to ``size`` by reflection."""
    return np.pad(np.arange(length), (0, size - length), mode="symmetric")


def seconds(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(*works: Work, rounds: int = 5) -> list[float]:
    """Time the works in turn, after a round that compiles and warms them."""
    times = [[seconds(work) for work in works] for _ in range(rounds + 1)]
    return [median(column) for column in zip(*times[1:], strict=True)]


def section(title: str, method: str, header: str, rows: Iterable[str]) -> str:
    rule = "|".join(["---"] * (header.count("|") + 1))
    table = "\n".join(f"| {line} |" for line in (header, rule, *rows))
    return f"## {title}\n\n{method}\n\n{table}\n"


def verdict(met: bool, target: str) -> str:
    return target if met else f"{target} (missed)"


def numpy_stepper(cube: np.ndarray, ends: np.ndarray, delta: float, alpha: float) -> Work:
    """One step a call of the paper's algorithm as printed, in plain NumPy."""
    data = np.ascontiguousarray(cube.reshape(-1, cube.shape[2]).T)
    n, tau = ends.shape[1], 0.99 / (SIGMA * (ends**2).sum(axis=0).max() + 8 * alpha)
    u, v = np.full((n, data.shape[1]), 1 / n), np.zeros_like(data)

    def step() -> None:
        nonlocal u, v
        slope = ends.T @ v
        if alpha:
            maps, slopes = (array.reshape(n, *cube.shape[:2]) for array in (u, slope))
            down, right = alpha * np.diff(maps, axis=1), alpha * np.diff(maps, axis=2)
            slopes[:, 1:] += down
            slopes[:, :-1] -= down
            slopes[:, :, 1:] += right
            slopes[:, :, :-1] -= right
        new = np.maximum(u * np.exp(-tau * (slope - slope.min(axis=0))), 1e-15)
        new /= new.sum(axis=0)
        v += SIGMA * (ends @ (2 * new - u) - data)
        v *= max(0.0, 1 - SIGMA * delta / np.linalg.norm(v))
        u = new

    return step


def pyproximal_step(cube: np.ndarray, ends: np.ndarray, delta: float, steps: int) -> float:
    """The median time of a step of PyProximal's primal-dual, without set-up or compilation."""
    stamps: list[float] = []
    n, pixels = ends.shape[1], cube.shape[0] * cube.shape[1]
    pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Simplex(n * pixels, 1.0, dims=(n, pixels), axis=0, engine="numba"),
        pyproximal.EuclideanBall(cube.reshape(pixels, -1).T.ravel(), delta),
        pylops.MatrixMult(ends, otherdims=(pixels,)),
        np.full(n * pixels, 1 / n),
        tau=0.99 / (SIGMA * np.linalg.norm(ends, 2) ** 2),
        mu=SIGMA,
        niter=steps + 1,
        callback=lambda _: stamps.append(time.perf_counter()),
    )
    return float(np.median(np.diff(stamps)))


@numba.njit(parallel=True)
def stream(old: np.ndarray, new: np.ndarray, dual: np.ndarray, data: np.ndarray) -> None:
    """The memory traffic of an entropic step, with no arithmetic to speak of."""
    for i in numba.prange(old.size):
        new[i] = old[i] + dual[i]
        dual[i] = data[i]


@numba.njit(parallel=True)
def stream_in_place(u: np.ndarray, dual: np.ndarray, data: np.ndarray) -> None:
    """The same without the smooth term, where u is overwritten."""
    for i in numba.prange(u.size):
        u[i] += dual[i]
        dual[i] = data[i]


def repeated(work: Work, times: int, threads: int | None = None) -> Work:
    def run() -> None:
        before = numba.get_num_threads()
        numba.set_num_threads(threads or before)
        for _ in range(times):
            work()
        numba.set_num_threads(before)

    return run


def entropic() -> list[str]:
    crop, ends = pavia()
    full = crop[np.ix_(*map(mirrored, FULL_SIZE, crop.shape))]
    peers, limits = [], []
    for cube, ours, theirs in ((crop, 300, 8), (full, 20, 1)):
        delta = 1.01 * hsi.unmix(cube, ends, delta="floor").floor
        for alpha in (0.0, 1.0):
            name = f"{cube.shape[0]}x{cube.shape[1]}, alpha = {alpha:g}"
            run = EntropicIteration(cube, ends, sigma=SIGMA, delta=delta, alpha=alpha)
            advance = partial(run.advance, ours)
            literal = repeated(numpy_stepper(cube, ends, delta, alpha), theirs)
            step, plain = medians(advance, literal)
            step /= ours
            others = [("plain NumPy", plain / theirs, 15)]
            if not alpha:
                others.append(("PyProximal", pyproximal_step(cube, ends, delta, 3 * theirs), 100))
            peers += [
                f"{name} | {1e3 * step:.2f} | {peer} | {1e3 * other:.1f} | {other / step:.0f}x | "
                + verdict(other / step >= target, f"{target}x")
                for peer, other, target in others
            ]
            if cube is full:
                limits += hardware_limits(name, advance, ours, run.abundances().size, alpha)
    return [
        section(
            "Unmixing: the entropic step",
            "Time of one Morozov step on the Pavia crop (103 bands, 8 classes) and on its mirror "
            "images tiled to the whole scene's size; medians, all compiled "
            "beforehand. PyProximal runs its primal-dual with its numba simplex; it has no smooth "
            "term, so it is listed for alpha = 0.",
            "scene | pdlops, ms | peer | peer, ms | ratio | target",
            peers,
        ),
        section(
            "Unmixing: the entropic step against the hardware",
            "Streaming is a threaded loop that reads and writes as many values as a step does.",
            "scene | measure | times, ms | ratio | target",
            limits,
        ),
    ]


def hardware_limits(name: str, advance: Work, steps: int, size: int, alpha: float) -> list[str]:
    arrays = np.ones((4 if alpha else 3, size))
    streaming = partial(stream if alpha else stream_in_place, *arrays)
    pair = min(2, numba.get_num_threads())
    works = advance, repeated(streaming, steps), repeated(advance, 1, 1), repeated(advance, 1, pair)
    step, bare, one, two = (1e3 * t / steps for t in medians(*works, rounds=7))
    return [
        f"{name} | step / streaming | {step:.2f} / {bare:.2f} | {step / bare:.2f}x | "
        + verdict(step <= 3 * bare, "at most 3x"),
        f"{name} | 1 thread / {pair} | {one:.2f} / {two:.2f} | {one / two:.2f}x | "
        + verdict(one >= 1.6 * two, "at least 1.6x"),
    ]


def cvxpy_unmix(cube: np.ndarray, ends: np.ndarray, delta: float) -> np.ndarray:
    """CVXPY with Clarabel, given the same reduction from bands to classes that pdlops uses."""
    rows, cols, bands = cube.shape
    basis, factor = np.linalg.qr(ends)
    coords = cube.reshape(-1, bands) @ basis
    radius = np.sqrt(delta**2 - np.square(cube).sum() + np.square(coords).sum())
    u, index = cp.Variable(coords.shape, nonneg=True), np.arange(rows * cols).reshape(rows, cols)
    pairs = (index[1:], index[:-1]), (index[:, 1:], index[:, :-1])
    roughness = sum(cp.sum_squares(u[a.ravel()] - u[b.ravel()]) for a, b in pairs)
    constraints = [cp.sum(u, axis=1) == 1, cp.norm(u @ factor.T - coords, "fro") <= radius]
    cp.Problem(cp.Minimize(roughness), constraints).solve(cp.CLARABEL)
    return u.value.reshape(rows, cols, -1)


def nnls_unmix(cube: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """FCLS as it is usually written: a heavily weighted row of ones stands for the sum."""
    system = np.pad(ends, ((0, 1), (0, 0)), constant_values=1e4)
    spectra = np.pad(cube.reshape(-1, cube.shape[2]), ((0, 0), (0, 1)), constant_values=1e4)
    return np.array([nnls(system, y)[0] for y in spectra]).reshape(*cube.shape[:2], -1)


def distance(u: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(u - reference) / np.linalg.norm(reference))


def converged() -> list[str]:
    crop, ends = pavia()
    noisy, level = simulated(crop, ends)
    floor = hsi.unmix(crop, ends, delta="floor").floor
    cases = [
        ("as measured, auto", crop, "auto"),
        ("as measured, 1 % above the floor", crop, 1.01 * floor),
        ("1 % noise, auto", noisy, "auto"),
        ("1 % noise, delta = its norm", noisy, level),
    ]
    times, peers = [], []

    def compare(task: str, ours: float, peer: str, theirs: float, note: str, target: int) -> None:
        least = "> " if peer == "entropic" else ""
        peers.append(
            f"{task} | {ours:.3f} | {peer} | {least}{theirs:.2f} | {note} | "
            f"{least}{theirs / ours:.0f}x | {verdict(theirs >= target * ours, f'{target}x')}"
        )

    for name, cube, delta in cases:
        solve = partial(hsi.unmix, cube, ends, delta=delta)
        (spent,), result = medians(solve), solve()
        met = result.converged and spent <= 2
        times.append(
            f"{name} | {result.niter} | {result.gap:.0e} | {spent:.2f} | {verdict(met, '2')}"
        )
        if delta != "auto":
            best = solve(tol=1e-9).abundances
            run = EntropicIteration(cube, ends, sigma=SIGMA, delta=delta, alpha=1.0).advance(1)
            error, waited = distance(result.abundances, best), 0.0
            while waited < 60 * spent and distance(run.abundances(), best) > error:
                waited += seconds(partial(run.advance, 500))
            note = f"errors {error:.0e} and {distance(run.abundances(), best):.0e}"
            compare(name, spent, "entropic", waited, note, 50)

    patch, patch_level = simulated(crop[40:72, 20:52], ends)
    ours = partial(hsi.unmix, patch, ends, delta=patch_level)
    (mine,), start = medians(ours), time.perf_counter()
    found = cvxpy_unmix(patch, ends, patch_level)
    theirs, note = time.perf_counter() - start, f"{distance(ours().abundances, found):.0e} apart"
    compare("32x32, 1 % noise", mine, "CVXPY", theirs, note, 50)

    ours, loop = partial(hsi.unmix, crop, ends, delta="floor"), partial(nnls_unmix, crop, ends)
    mine, theirs = medians(ours, loop, rounds=9)
    note = f"{distance(ours().abundances, loop()):.0e} apart"
    compare('delta = "floor"', mine, "SciPy nnls loop", theirs, note, 10)
    return [
        section(
            "Unmixing: time to a certified solution",
            "The whole `hsi.unmix` call on the Pavia crop, as measured and as simulated from its "
            "own fit; medians, compiled beforehand.",
            "cube and delta | sweeps | relative gap | seconds | target",
            times,
        ),
        section(
            "Unmixing: against other ways to the same solution",
            "On the Pavia crop or a patch of it. The compiled entropic iteration is stopped after "
            "60 times as long, so its time is a lower bound; errors are relative to a solve at "
            "`tol=1e-9`. CVXPY is run once, on the problem reduced from bands to classes.",
            "task | pdlops, s | peer | peer, s | accuracy | ratio | target",
            peers,
        ),
    ]


def size() -> list[str]:
    crop, ends = pavia()
    rows, first = [], None
    for height, width, repeat in ((*FULL_SIZE, 1), (*FULL_SIZE, 2), (1930, 1075, 1)):
        counts = np.repeat(np.round(8000 * crop), repeat, axis=2).astype(np.uint16)
        matrix, pixels = np.repeat(8000 * ends, repeat, axis=0), height * width
        with tempfile.TemporaryDirectory() as folder:
            path, shape = Path(folder, "cube.npy"), (height, width, counts.shape[2])
            stored = np.lib.format.open_memmap(path, "w+", np.uint16, shape)
            for row, source in enumerate(mirrored(height, len(crop))):
                stored[row] = counts[source, mirrored(width, crop.shape[1])]
            stored.flush()
            delta = 1.005 * hsi.unmix(stored, matrix, delta="floor").floor
            works = [partial(hsi.unmix, stored, matrix, delta=d) for d in ("auto", delta)]
            spent = [median(seconds(w) for _ in range(3 if pixels < 1e6 else 1)) for w in works]
            tracemalloc.start()
            works[0]()
            heap = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            del stored, works
        first = first or [t / pixels for t in spent]
        growth = [t / pixels / base for t, base in zip(spent, first, strict=True)]
        rows.append(
            f"{'x'.join(map(str, shape))} | {spent[0]:.2f} | {spent[1]:.2f} | "
            f"{growth[0]:.2f}x, {growth[1]:.2f}x | {heap / 1e6:.0f} | "
            f"{heap / (8 * pixels * ends.shape[1]):.1f}x | {heap / (8 * np.prod(shape)):.2f}x"
        )
    return [
        section(
            "Unmixing: size",
            "Mirror images of the Pavia crop in a memory-mapped 16-bit file, with 8 classes; the "
            "largest is timed once. Targets: the time per pixel stays near 1x as the scene grows, "
            "and the peak heap (`tracemalloc`, with auto) follows classes x pixels, not bands.",
            "cube | auto, s | 0.5 % above the floor, s | time per pixel | heap, MB | "
            "heap / abundances | heap / cube as float64",
            rows,
        )
    ]


PARTS = {"entropic": entropic, "converged": converged, "size": size}


def sections() -> list[str]:
    """Measure everything, and return finished Markdown sections."""
    return [text for part in PARTS.values() for text in part()]


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"no part named {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    for chosen in sys.argv[1:] or PARTS:
        print(*PARTS[chosen](), sep="\n", flush=True)
