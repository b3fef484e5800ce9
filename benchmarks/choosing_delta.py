"""How good the chosen deltas are over many draws of the noise: the tables of docs/choosing.md.

    python benchmarks/choosing_delta.py [--draws N] [fredholm imaging colour counts rivals path]

Nothing is timed. The solver is told only what a user would know, and the truth is used to score.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import problems
import pylops
from harness import table
from problems import Array, Problem
from scipy.ndimage import gaussian_filter
from scipy.optimize import nnls

import pdlops

norm = np.linalg.norm
ROUGH = {"tol": 1e-3, "niter": 1000}


def spread(values: Any, digits: int = 2) -> str:
    """Return the median, and in brackets where the worst tenth begins."""
    median, worst_tenth = np.quantile(values, [0.5, 0.9])
    return f"{median:.{digits}f} ({worst_tenth:.{digits}f})"


def span(values: Any) -> str:
    return f"{min(values):.2f} to {max(values):.2f}"


# Fredholm equations. The best error comes from exact solutions that owe nothing to pdlops.

SIZE, KERNELS, LEVELS = 100, ("shaw", "deriv2", "heat"), (5e-2, 1e-2, 1e-3)


def lasso(A: Array, y: Array, penalty: float) -> Array:
    """Solve its dual as a least-distance problem (Lawson and Hanson, 1974)."""
    slopes, columns = A.T @ y, A.shape[1]
    last = np.r_[slopes - penalty, -slopes - penalty] / norm(y)
    u = nnls(np.vstack([np.hstack([-A, A]), last]), np.eye(len(A) + 1)[-1], maxiter=5000)[0]
    return (u[:columns] - u[columns:]) * norm(y) / (1 - last @ u)


def exact_path(K: Array, y: Array, reg: str) -> Iterator[Array]:
    """Yield the solutions for ever smaller penalties."""
    # For differences, x is a free constant plus a sum of steps.
    has_steps, constant = reg in ("H1", "TV"), K.sum(axis=1)
    atoms = np.tri(SIZE)[:, 1:] if has_steps else np.eye(SIZE)
    unit = constant / norm(constant) if has_steps else 0 * constant
    U, sizes, Vt = np.linalg.svd(K @ atoms - np.outer(unit, unit @ K @ atoms), full_matrices=False)
    seen = sizes > 1e-11 * sizes[0]
    A, b = (sizes[:, None] * Vt)[seen] / sizes[0], (U.T @ y)[seen] / sizes[0]
    top = abs(A.T @ b).max() if reg in ("TV", "l1") else 4.0
    for penalty in top * 2.0 ** -np.arange(40):
        ridge = np.vstack([A, penalty**0.5 * np.eye(len(Vt.T))]), np.r_[b, np.zeros(len(Vt.T))]
        if reg in ("TV", "l1"):
            c = lasso(A, b, penalty)
        elif reg == "l2, positive":
            c = nnls(*ridge, maxiter=5000)[0]
        else:
            c = A.T @ (b / ((sizes[seen] / sizes[0]) ** 2 + penalty))
        x = atoms @ c
        yield x + unit @ (y - K @ x) / norm(constant)


def least_exact_error(K: Array, y: Array, reg: str, truth: Array) -> float:
    least = np.inf
    for x in exact_path(K, y, reg):
        least = min(least, norm(x - truth))
        if norm(x - truth) > max(30 * least, 2 * norm(truth)):
            break
    return least


def fredholm_draw(kernel: str, reg: str, seed: int) -> list[float]:
    """Return the four errors and the cost. The level and the storage change with the seed."""
    problem = problems.fredholm(kernel, SIZE, reg=reg)
    K, truth = problem.Op, problem.truth
    if reg == "l1":
        truth = np.zeros(SIZE)
        truth[[20, 50, 80]] = 1, 0.6, 0.8
    std = LEVELS[seed % 3] * norm(K @ truth) / SIZE**0.5
    noise = std * np.random.default_rng([seed, KERNELS.index(kernel)]).standard_normal(SIZE)
    y = K @ truth + noise
    solve = partial(pdlops.solve, problems.opaque(K) if seed % 2 else K, y, problem.reg)
    options = {"delta": norm(noise)}, {"noise_std": std}, {"delta": "auto"}, {"delta": "tuned"}
    results = [solve(**each) for each in options]
    errors = [norm(r.x - truth) for r in results]
    least = min(least_exact_error(K, y, reg, truth), *errors)
    cost = results[-1].nmatvec / results[0].nmatvec
    return [*(error / least for error in errors), cost]


def fredholm(draws: int) -> str:
    found = {
        reg: [fredholm_draw(kernel, reg, seed) for kernel in KERNELS for seed in range(draws)]
        for reg in problems.REGULARIZERS
    }
    found["all"] = [draw for each in found.values() for draw in each]
    rows = []
    for reg, each in found.items():
        true, *errors, costs = np.transpose(each)
        worst = f"{np.max(errors):.1f}"
        rows.append(" | ".join([reg, spread(true), *map(spread, errors), worst, spread(costs, 1)]))
    names = 'the true noise norm | `noise_std` | "auto" | "tuned" | worst of these three | cost'
    return table(f"regularizer | {names}", rows)


# Images. The best error comes from a scan that starts at the tuned result.


def least_error(problem: Problem, start: pdlops.Result, at: Callable[[float], dict]) -> float:
    """Go each way in steps of the options ``at``, for as long as the error falls."""
    least = problem.error(start.x)
    for direction in 1, -1:
        r, has_fallen = start, False
        for step in range(1, 20):
            r = problem.solve(**at(direction * step), x0=r.x, v0=r, tol=1e-3, niter=200)
            if problem.error(r.x) >= least:
                break
            least, has_fallen = problem.error(r.x), True
        if has_fallen:
            break
    return least


def clean_data(problem: Problem) -> Array:
    return (problem.Op @ problem.truth.ravel()).reshape(problem.y.shape)


def white(problem: Problem, rng: np.random.Generator) -> Array:
    real, imaginary = problem.std * rng.standard_normal((2, *problem.y.shape))
    noise = (real + 1j * imaginary) / 2**0.5 if np.iscomplexobj(problem.y) else real
    return clean_data(problem) + noise


def redrawn(problem: Problem, measure: Callable[..., Array], seed: int) -> Problem:
    y = measure(problem, np.random.default_rng(seed))
    return replace(problem, y=y, delta=float(norm(y - clean_data(problem))))


def imaging_draw(problem: Problem) -> list[float]:
    true, tuned = problem.solve(**ROUGH), problem.solve(delta="tuned", **ROUGH)

    def at(step: float) -> dict:
        return {"fidelity": 2 ** (step / 2) / tuned.weight * pdlops.SquaredL2()}

    least = least_error(problem, tuned, at)
    errors = [problem.error(r.x) / least for r in (true, tuned)]
    return [*errors, tuned.nmatvec / true.nmatvec]


def imaging(draws: int) -> str:
    cases = {
        "denoising": problems.denoising(56),
        "Gaussian blur": problems.deblurring(56),
        "tomography": problems.tomography(56, 24),
        "Fourier samples": problems.fourier_sampling(56),
    }
    rows = []
    for name, problem in cases.items():
        found = [imaging_draw(redrawn(problem, white, seed)) for seed in range(draws)]
        *errors, costs = np.transpose(found)
        rows.append(" | ".join([name, *map(spread, errors), spread(costs, 1)]))
    return table('problem | the true noise norm | "tuned" | cost', rows)


# Noise that is not white.


def band_limited(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    wavelet = problems.wavelet() / norm(problems.wavelet())
    filtered = pylops.signalprocessing.Convolve1D(shape, wavelet, offset=20, axis=0)
    return filtered @ rng.standard_normal(shape)


def in_band(problem: Problem, rng: np.random.Generator) -> Array:
    return clean_data(problem) + problem.std * band_limited(problem.y.shape, rng)


def eight_bit(problem: Problem, rng: np.random.Generator) -> Array:
    return np.clip(255 * white(problem, rng), 0, 255).round() / 255


def colour(draws: int) -> str:
    image = problems.phantom(56)
    dark = problems.observed(
        pylops.Identity(image.shape), image, pdlops.TV(image.shape), image, 0.05
    )
    cases = {
        "seismic, in the signal's band": (replace(problems.poststack(96, 32), std=0.005), in_band),
        "8-bit image, clipped at black": (dark, eight_bit),
    }
    rows = []
    for name, (clean, measure) in cases.items():
        levels, errors, whitened = [], [], []
        for seed in range(draws):
            problem = redrawn(clean, measure, seed)
            true = problem.error(problem.solve(**ROUGH).x)
            levels.append(problem.solve(delta="auto", **ROUGH).delta / problem.delta)
            errors.append(problem.error(problem.solve(delta="tuned", **ROUGH).x) / true)
            if measure is in_band:
                record = clean.std * band_limited((200, 10), np.random.default_rng([seed, 1]))
                r = pdlops.solve(problem.Op, problem.y, problem.reg, noise=record, **ROUGH)
                whitened.append(problem.error(r.x) / true)
        cells = [name, span(levels), spread(errors), spread(whitened) if whitened else ""]
        rows.append(" | ".join(cells))
    return table('noise | "auto" over the noise norm | "tuned" | `noise=`', rows)


# Counts.


def galaxies(side: int) -> Array:
    rng, sky = np.random.default_rng(0), np.full((side, side), 50.0)
    for width, area, peak in (1, 250, 300), (2, 1500, 400), (4, 4000, 700):
        points, count = np.zeros(sky.shape), max(sky.size // area, 1)
        points.flat[rng.choice(sky.size, count)] = peak * rng.exponential(size=count)
        sky += 2 * np.pi * width**2 * gaussian_filter(points, width)
    return sky


def counts_draw(problem: Problem, camera: dict[str, float], seed: int) -> list[float]:
    rng, gain = np.random.default_rng(seed), camera.get("gain", 1.0)
    y = gain * rng.poisson(clean_data(problem).clip(0))
    y = y + camera.get("read_noise", 0.0) * rng.standard_normal(y.shape)
    problem = replace(problem, y=y, truth=gain * problem.truth)
    solve = partial(problem.solve, fidelity=pdlops.KLBall(**camera), tol=3e-3, niter=300)
    default, tuned = solve(), solve(delta="tuned")

    def at(step: float) -> dict:
        return {"fidelity": pdlops.KLBall(tuned.delta * 1.015**-step, **camera)}

    least = min(least_error(problem, tuned, at), problem.error(default.x))
    return [problem.error(r.x) / least for r in (default, tuned)]


def counts(draws: int) -> str:
    cases = {
        "galaxies": (problems.photon_counts(galaxies(48)), {}),
        "phantom, by a camera": (
            problems.photon_counts(30 * problems.phantom(48)),
            {"gain": 2.1, "read_noise": 3.0},
        ),
    }
    rows = []
    for name, case in cases.items():
        errors = np.transpose([counts_draw(*case, seed) for seed in range(draws)])
        rows.append(" | ".join([name, *map(spread, errors)]))
    return table('counts | the default radius | "tuned"', rows)


def best_richardson_lucy(problem: Problem) -> float:
    Op, y = problem.Op, problem.y
    x, reach, errors = np.full(y.shape, y.mean()), Op.H @ np.ones(y.shape), []
    for _ in range(300):
        x = x * (Op.H @ (y / np.maximum(Op @ x, 1e-12))) / reach
        errors.append(problem.error(x))
    return min(errors)


def rivals(draws: int) -> str:
    """Compare regularizers with Richardson-Lucy at its best step, on one draw."""
    rows = []
    for name, image in ("galaxies", galaxies(64)), ("dark phantom", 100 * problems.phantom(64)):
        problem, shape = problems.photon_counts(image), image.shape
        calm = (gaussian_filter(problem.y, 1) + 1) ** -0.5
        weighted = pylops.Diagonal(np.stack([calm, calm]).ravel()) @ pdlops.Gradient(shape)
        regs = pdlops.TV(shape), pdlops.SquaredGradient(shape), pdlops.SquaredL2() @ weighted
        errors = [best_richardson_lucy(problem)]
        for reg in regs:
            posed = replace(problem, reg=reg + pdlops.Box(0))
            r = posed.solve(fidelity=pdlops.KLBall(), delta="tuned", tol=3e-3, niter=400)
            errors.append(problem.error(r.x))
        rows.append(" | ".join([name, *(f"{error:.3f}" for error in errors)]))
    return table("scene | Richardson-Lucy | `TV` | `SquaredGradient` | the same, weighted", rows)


def path(draws: int) -> str:
    """Compare the products of `pdlops.path` with those of ten separate solves, on one draw."""
    rows = []
    for make in problems.deblurring, problems.tomography:
        problem = make(64)
        deltas = problem.delta * np.linspace(1.35, 0.9, 10)
        warm = pdlops.path(problem.Op, problem.y, problem.reg, deltas, tol=1e-3)
        cold = [problem.solve(delta=delta, tol=1e-3) for delta in deltas]
        share = sum(r.nmatvec for r in warm) / sum(r.nmatvec for r in cold)
        rows.append(f"{make.__name__} | {share:.2f}")
    return table("problem | products of a path", rows)


if __name__ == "__main__":
    TABLES = {each.__name__: each for each in (fredholm, imaging, colour, counts, rivals, path)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES))
    parser.add_argument("--draws", type=int, default=30)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.tables:
        print(TABLES[name](arguments.draws), end="\n\n", flush=True)
