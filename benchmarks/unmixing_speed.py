"""The time that `hsi.unmix` takes to a certified solution."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from harness import Race, distance, medians, section, verdict
from scipy.optimize import nnls
from unmixing_scenes import offset, pavia, per_pixel_fit, with_noise

from pdlops import hsi
from pdlops.hsi.unmixing.entropic import EntropicIteration

ALPHAS = (0.01, 0.1, 1.0, 10.0)
PATIENCE = 70


def simulated(cube: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, float]:
    """The cube's own fit with 1 % noise, and the norm of that noise."""
    clean = offset(per_pixel_fit(cube, ends).abundances) @ ends.T
    noisy = with_noise(clean, 40)
    return noisy, float(np.linalg.norm(noisy - clean))


def cases() -> dict[str, tuple[np.ndarray, float]]:
    crop, ends = pavia()
    return {
        "as measured, 1 % above the floor": (crop, 1.01 * per_pixel_fit(crop, ends).floor),
        "1 % noise, delta its norm": simulated(crop, ends),
    }


def time_to_certificate() -> str:
    _, ends = pavia()
    rows = []
    for name, (cube, given) in cases().items():
        for label, delta in ((f"{name.split(',')[0]}, auto", "auto"), (name, given)):
            solve = partial(hsi.unmix, cube, ends, delta=delta)
            (spent,), result = medians(solve), solve()
            (edges,) = medians(partial(solve, prior="tv"), rounds=1)
            rows.append(
                f"{label} | {result.niter} | {result.gap:.0e} | **{spent:.2f} s** | "
                f"2 s, {verdict(result.converged and spent <= 2)} | {edges:.2f} s"
            )
    return section(
        "Unmixing: time to a certified solution",
        "The whole `hsi.unmix` call on the Pavia crop, as measured and as simulated from its own "
        "fit; medians, compiled beforehand.",
        'cube and delta | sweeps | relative gap | time | target | time with `prior="tv"`',
        rows,
    )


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


def entropic_steps(
    cube: np.ndarray, delta: float, alpha: float, observe: Callable[[np.ndarray], None]
) -> None:
    run = EntropicIteration(cube, pavia()[1], sigma=0.5, delta=delta, alpha=alpha)
    while True:
        observe(run.advance(500).abundances())


def row(
    task: str, ours: float, peer: str, theirs: float, errors: str, target: int, bound: str = ""
) -> str:
    return (
        f"{task} | {ours:.3f} s | {peer} | {bound}{theirs:.2f} s | {errors} | "
        f"**{bound}{theirs / ours:.0f}x** | {target}x, {verdict(theirs >= target * ours)}"
    )


def entropic_row(task: str, cube: np.ndarray, delta: float) -> str:
    solve = partial(hsi.unmix, cube, pavia()[1], delta=delta)
    (ours,), reference = medians(solve), solve(tol=1e-9).abundances
    goal = distance(solve().abundances, reference)
    solve(method="entropic", niter=1)
    races = {
        alpha: Race(reference, goal, PATIENCE * ours).run(
            partial(entropic_steps, cube, delta, alpha)
        )
        for alpha in ALPHAS
    }
    # Those that reach the goal rank by time, the others by error.
    alpha = min(races, key=lambda a: (max(races[a].curve[-1][1], goal), races[a].spent))
    theirs, error = races[alpha].curve[-1]
    peer, errors = f"entropic, alpha = {alpha:g}", f"errors {goal:.0e} and {error:.0e}"
    return row(task, ours, peer, theirs, errors, 50, "" if races[alpha].reached else "> ")


def against_peers() -> str:
    crop, ends = pavia()
    rows = [entropic_row(task, *case) for task, case in cases().items()]
    patch, delta = simulated(crop[40:72, 20:52], ends)
    for task, peer, cube, bound, rival, rounds, target in (
        ("32 x 32, 1 % noise", "CVXPY", patch, delta, partial(cvxpy_unmix, delta=delta), 1, 50),
        ('`delta="floor"`', "SciPy `nnls` loop", crop, "floor", nnls_unmix, 15, 10),
    ):
        ours, theirs = partial(hsi.unmix, cube, ends, delta=bound), partial(rival, cube, ends)
        apart = f"{distance(ours().abundances, theirs()):.0e} apart"
        mine, other = medians(ours, theirs, rounds=rounds)
        rows.append(row(task, mine, peer, other, apart, target))
    return section(
        "Unmixing: against other ways to the same solution",
        "On the Pavia crop or a patch of it. The compiled entropic iteration gets the best alpha "
        f"of {', '.join(f'{alpha:g}' for alpha in ALPHAS)} and is stopped after {PATIENCE} times "
        "as long, so `>` marks a lower bound; errors are relative to a solve at `tol=1e-9`. CVXPY "
        "runs Clarabel on the problem reduced from bands to classes.",
        "task | pdlops | peer | its time | accuracy | ratio | target",
        rows,
    )


def sections() -> list[str]:
    return [time_to_certificate(), against_peers()]
