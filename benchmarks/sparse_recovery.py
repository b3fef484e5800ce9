"""Time to the solution of l1 Morozov problems, against spgl1 and scikit-learn's LARS."""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pylops
import spgl1
from harness import advantage, cached, cached_per_version, distance, headline, medians, section
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.linear_model import lars_path

import pdlops

GOAL, NOISE = 1e-6, 0.01
TOLERANCES = [10.0**-k for k in range(4, 14)]
SPGL1_SETTINGS: list[dict[str, float]] = [{}, {"n_prev_vals": 10}, {"dec_tol": 1e-2}]
STORED = {
    f"{rows} x {columns}": ((rows, columns), rho, nonzeros)
    for rows, columns, rho, nonzeros in [
        (100, 100, 0.5, 15),
        (500, 2000, 0.9, 50),
        (1000, 4000, 0.5, 100),
    ]
}
NAMES = [*STORED, "DCT, 2^14 of 2^16"]

logging.getLogger("spgl1").setLevel(logging.ERROR)


@cache
def problem(name: str) -> tuple[Any, np.ndarray, float]:
    if name in STORED:
        shape, rho, nonzeros = STORED[name]
        op = pdlops.ToeplitzGaussian(shape, rho=rho)
    else:
        size, nonzeros = 2**16, 2**16 // 40
        kept = np.sort(np.random.default_rng(0).permutation(size)[: size // 4])
        op = pylops.Restriction(size, kept) @ pylops.signalprocessing.DCT(size)
    return op, *measurements(op, nonzeros)


def measurements(op: Any, nonzeros: int) -> tuple[np.ndarray, float]:
    rng, x = np.random.default_rng(1), np.zeros(op.shape[1])
    x[rng.permutation(x.size)[:nonzeros]] = rng.standard_normal(nonzeros)
    clean, noise = op @ x, rng.standard_normal(op.shape[0])
    delta = NOISE * float(np.linalg.norm(clean))
    return clean + delta * noise / np.linalg.norm(noise), delta


def with_spgl1(name: str, tol: float, **settings: float) -> tuple[np.ndarray, int]:
    op, y, delta = problem(name)
    matrix = getattr(op, "A", op)
    x, *_, counts = spgl1.spgl1(matrix, y, sigma=delta, opt_tol=tol, iter_lim=10_000, **settings)
    return x, counts["nprodA"] + counts["nprodAt"]


def with_pdlops(name: str, tol: float | None) -> tuple[np.ndarray, str]:
    op, y, delta = problem(name)
    result = pdlops.solve(op, y, pdlops.L1(), delta=delta, tol=tol)
    return result.x, result.method


def with_lars(name: str, weight: float) -> np.ndarray:
    op, y, _ = problem(name)
    # It stops within an absolute 1e-7 of the weight, so the data are scaled up.
    options = {"method": "lasso", "max_iter": 10_000, "return_path": False}
    return lars_path(op.A, 1e6 * y, alpha_min=1e6 * weight / y.size, **options)[2] / 1e6


@cached
def reference(name: str) -> tuple[np.ndarray, float]:
    """Return the solution and its weight: spgl1's support, mended until it is optimal."""
    op, y, delta = problem(name)
    signs = np.sign(with_spgl1(name, 1e-8)[0])
    for _ in range(20):
        inside = signs != 0
        gram = LinearOperator((signs.size,) * 2, lambda z, m=inside: m * (op.H @ (op @ (m * z))))
        fit, shift = (cg(gram, b, rtol=1e-14)[0] for b in (inside * (op.H @ y), signs))
        slack = delta**2 - np.linalg.norm(op @ fit - y) ** 2
        weight = np.sqrt(slack) / np.linalg.norm(op @ shift)
        x = fit - weight * shift
        correlation = op.H @ (y - op @ x) / weight
        enters, leaves = ~inside & (abs(correlation) > 1), signs * x < 0
        if not (enters.any() or leaves.any()):
            return x, weight
        signs = np.where(enters, np.sign(correlation), signs * ~leaves)
    raise RuntimeError("no reference solution was found")


def loosest(name: str, solve: Callable[..., tuple[np.ndarray, Any]]) -> tuple[float, Any] | None:
    """Return the loosest tolerance that reaches the goal, and what that run reports."""
    for tol in TOLERANCES:
        x, report = solve(name, tol)
        if distance(x, reference(name)[0]) <= GOAL:
            return tol, report
    return None


@cached
def spgl1_options(name: str) -> dict[str, float]:
    tried = [(loosest(name, partial(with_spgl1, **each)), each) for each in SPGL1_SETTINGS]
    (tol, _), settings = min((run for run in tried if run[0]), key=lambda run: run[0][1])
    return {"tol": tol, **settings}


@cached_per_version
def own_run(name: str) -> tuple[float, str]:
    if found := loosest(name, with_pdlops):
        return found
    raise RuntimeError(f"pdlops does not reach the solution of {name}")


def prepare() -> None:
    for name in NAMES:
        spgl1_options(name), own_run(name)


def sections() -> list[str]:
    rows, pairs = [], []
    for name in NAMES:
        (exact, weight), (tol, _) = reference(name), own_run(name)
        works = [partial(with_pdlops, name, each) for each in (None, tol)]
        works.append(partial(with_spgl1, name, **spgl1_options(name)))
        if name in STORED:
            works.append(partial(with_lars, name, weight))
            assert distance(works[-1](), exact) <= GOAL, "LARS has solved another problem"
        plain, ours, *peers = medians(*works, rounds=3)
        pairs.append((ours, min(peers)))
        cells = " | ".join([*(f"{1e3 * time:.0f}" for time in (ours, *peers)), ""][:3])
        rows.append(f"{name} | {cells} | **{advantage(min(peers) / ours)}** | {1e3 * plain:.0f}")
    headline("sparse recovery", "the quicker of spgl1 and LARS", *np.transpose(pairs))
    return [
        section(
            "Sparse recovery",
            f"l1 at {100 * NOISE:g} % noise, in milliseconds: `ToeplitzGaussian` matrices and a "
            "matrix-free subsampled DCT. pdlops and spgl1 each get the loosest power-of-ten "
            "tolerance that brings x within 1e-6 of the known answer, and spgl1 the best of three "
            "settings. scikit-learn's `lars_path` is told the weight.",
            "problem | pdlops | spgl1 | LARS | against the quicker | plain call",
            rows,
        )
    ]
