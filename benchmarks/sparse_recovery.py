"""Time to the solution of l1 Morozov problems, against spgl1."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import pylops
import spgl1
from harness import Curve, Work, distance, medians, seconds, section, verdict, work_precision
from scipy.sparse.linalg import LinearOperator, cg

import pdlops

GOAL, NOISE = 1e-6, 0.01
TOLERANCES = [10.0**-k for k in range(2, 14)]
SPGL1_SETTINGS: list[dict[str, float]] = [{}, {"n_prev_vals": 10}, {"dec_tol": 1e-2}]
SIZES = [(100, 100, 15), (500, 2000, 50), (1000, 4000, 100)]


def operators() -> Iterator[tuple[str, Any, int]]:
    for rows, columns, nonzeros in SIZES:
        for rho in (0.5, 0.9):
            op = pdlops.ToeplitzGaussian((rows, columns), rho=rho)
            yield f"{rows} x {columns}, rho {rho}", op, nonzeros
    size = 2**18
    kept = np.sort(np.random.default_rng(0).permutation(size)[: size // 4])
    op = pylops.Restriction(size, kept) @ pylops.signalprocessing.DCT(size)
    yield "DCT, 2^16 of 2^18", op, size // 40


def measurements(op: Any, nonzeros: int) -> tuple[np.ndarray, float]:
    rng, x = np.random.default_rng(1), np.zeros(op.shape[1])
    x[rng.permutation(x.size)[:nonzeros]] = rng.standard_normal(nonzeros)
    clean, noise = op @ x, rng.standard_normal(op.shape[0])
    delta = NOISE * float(np.linalg.norm(clean))
    return clean + delta * noise / np.linalg.norm(noise), delta


def with_spgl1(op: Any, y: np.ndarray, delta: float, tol: float, **settings: float) -> np.ndarray:
    matrix = getattr(op, "A", op)
    return spgl1.spgl1(matrix, y, sigma=delta, opt_tol=tol, iter_lim=10_000, **settings)[0]


def with_pdlops(op: Any, y: np.ndarray, delta: float, tol: float) -> np.ndarray:
    return pdlops.solve(op, y, pdlops.L1(), delta=delta, tol=tol).x


def reference(op: Any, y: np.ndarray, delta: float) -> np.ndarray:
    """Solve the optimality conditions on spgl1's support, mending it until they all hold."""
    signs = np.sign(with_spgl1(op, y, delta, 1e-8))
    for _ in range(20):
        inside = signs != 0
        gram = LinearOperator((signs.size,) * 2, lambda z, m=inside: m * (op.H @ (op @ (m * z))))
        fit, pull = (cg(gram, b, rtol=1e-14)[0] for b in (inside * (op.H @ y), signs))
        slack = delta**2 - np.linalg.norm(op @ fit - y) ** 2
        penalty = np.sqrt(slack) / np.linalg.norm(op @ pull)
        x = fit - penalty * pull
        correlation = op.H @ (y - op @ x) / penalty
        enters, leaves = ~inside & (abs(correlation) > 1), signs * x < 0
        if not (enters.any() or leaves.any()):
            return x
        signs = np.where(enters, np.sign(correlation), signs * ~leaves)
    raise RuntimeError("no reference solution was found")


def sweep(solve: Callable[[float], np.ndarray], exact: np.ndarray) -> tuple[Curve, Work]:
    """Tighten the tolerance until the goal is met; return the curve and its most accurate run."""
    curve, answers = [], []
    solve(TOLERANCES[0])
    for tol in TOLERANCES:
        time = seconds(lambda tol=tol: answers.append(solve(tol)))
        curve.append((time, distance(answers[-1], exact)))
        if curve[-1][1] <= GOAL:
            break
    best = int(np.argmin([error for _, error in curve]))
    return curve[: best + 1], partial(solve, TOLERANCES[best])


def sections() -> list[str]:
    logging.getLogger("spgl1").setLevel(logging.ERROR)
    rows, ratios, panels = [], [], {}
    for name, op, nonzeros in operators():
        y, delta = measurements(op, nonzeros)
        exact = reference(op, y, delta)
        ours, our_run = sweep(partial(with_pdlops, op, y, delta), exact)
        assert ours[-1][1] <= GOAL
        tried = [sweep(partial(with_spgl1, op, y, delta, **each), exact) for each in SPGL1_SETTINGS]
        theirs, their_run = min(tried, key=lambda run: (run[0][-1][1] > GOAL, run[0][-1][0]))
        mine, peer = medians(our_run, their_run, rounds=3)
        ratios.append(peer / mine)
        panels[name] = {"pdlops": ours, "spgl1": theirs}
        more = "" if theirs[-1][1] <= GOAL else "over "
        rows.append(
            f"{name} | {1e3 * mine:.1f} | {ours[-1][1]:.0e} | {1e3 * peer:.1f} | "
            f"{theirs[-1][1]:.0e} | {more}**{ratios[-1]:.1f}x**"
        )
    mean = geometric_mean(ratios)
    text = section(
        "Sparse recovery",
        f"`solve` against spgl1 on l1 Morozov problems with {NOISE:.0%} noise: `ToeplitzGaussian` "
        "matrices with 15, 50 and 100 nonzeros, and a matrix-free subsampled DCT with 6553. Each "
        "gets the loosest power-of-ten tolerance that brings x within 1e-6 of a reference, which "
        "is checked against the optimality conditions. spgl1 gets the quickest of its defaults, "
        "`n_prev_vals=10` and `dec_tol=1e-2`. Medians of 3, set-up included.",
        "problem | pdlops, ms | its error | spgl1, ms | its error | ratio",
        rows,
    )
    summary = (
        f"Geometric mean **{mean:.1f}x** (target 3x, {verdict(mean >= 3)}); least "
        f"{min(ratios):.1f}x (target never slower, {verdict(min(ratios) >= 1)}).\n"
    )
    return [f"{text}\n{summary}\n{work_precision('sparse_recovery', panels, 4)}"]
