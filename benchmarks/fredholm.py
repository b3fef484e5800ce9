"""Ill-posed integral equations, against Golub-Kahan bidiagonalization and against Clarabel."""

import warnings
from functools import partial
from statistics import geometric_mean, median

import cvxpy as cp
import numpy as np
from harness import advantage, headline, medians, seconds, section
from peers import golub_kahan
from problems import KERNELS, REGULARIZERS, Problem, fredholm

SIZES, NOISE, TOL = (200, 2000), 1e-3, 1e-6
# The certificate also asks for a relative gradient within 10 tol, and the gap is its square.
STRICT_GAP = (10 * TOL) ** 2
MODELS = {
    "l2": lambda x: cp.sum_squares(x) / 2,
    "l2, positive": lambda x: cp.sum_squares(x) / 2,
    "H1": lambda x: cp.sum_squares(cp.diff(x)) / 2,
    "TV": cp.tv,
    "l1": cp.norm1,
}


def against_golub_kahan(size: int) -> list[tuple[str, np.ndarray]]:
    """Return a row for the peer at the same gap, and one for it at the same optimality residual."""
    times = []
    for kernel in KERNELS:
        job = fredholm(kernel, size, NOISE, stored=False)
        peers = [partial(golub_kahan, job.Op, job.y, job.delta, gap) for gap in (TOL, STRICT_GAP)]
        times.append(medians(job.solve, *peers, rounds=9 if size == SIZES[0] else 3))
    name, table = f"l2, {size} unknowns, matrix-free | Golub-Kahan", np.array(times)
    return [row(name, table[:, [0, 1]]), row(f"{name}, as exact", table[:, [0, 2]])]


def row(label: str, times: np.ndarray) -> tuple[str, np.ndarray]:
    ratios = times[:, 1] / times[:, 0]
    cells = " | ".join(f"{1e3 * median(column):.0f}" for column in times.T)
    outcomes = f"**{advantage(geometric_mean(ratios))}** | {advantage(ratios.min())}"
    return f"{label} | {cells} | {outcomes}", times


def with_clarabel(job: Problem, reg: str) -> cp.Problem:
    x = cp.Variable(job.truth.size, nonneg="positive" in reg)
    fit = cp.norm2((job.Op @ x - job.y) / job.delta) <= 1
    model = cp.Problem(cp.Minimize(MODELS[reg](x)), [fit])
    with warnings.catch_warnings(action="ignore"):
        model.solve(cp.CLARABEL, tol_gap_rel=TOL, tol_feas=TOL)
    return model


def stored_times(kernel: str, reg: str) -> tuple[float, float]:
    """Return the seconds of pdlops and of CVXPY."""
    job, answers = fredholm(kernel, SIZES[0], NOISE, reg), []
    ours = seconds(lambda: answers.append(job.solve()))
    theirs = seconds(lambda: answers.append(with_clarabel(job, reg)))
    result, model = answers
    if not (result.converged and abs(job.reg(result.x) - model.value) <= 1e-3 * model.value):
        raise RuntimeError(f"pdlops and CVXPY disagree on {kernel} with {reg}")
    return ours, theirs


def against_clarabel(reg: str) -> tuple[str, np.ndarray]:
    stored_times("phillips", reg)  # compiles and warms both
    times = np.array([stored_times(kernel, reg) for kernel in KERNELS])
    return row(f"{reg}, {SIZES[0]} unknowns, stored | CVXPY", times)


def sections() -> list[str]:
    pairs = [against_golub_kahan(size) for size in SIZES]
    free, free_times = [text for pair in pairs for text, _ in pair], [t for (_, t), _ in pairs]
    stored, times = zip(*map(against_clarabel, REGULARIZERS), strict=True)
    headline("Tikhonov, matrix-free integral equations", "Golub-Kahan", *np.vstack(free_times).T)
    headline("small integral equations, stored", "Clarabel through CVXPY", *np.vstack(times).T)
    return [
        section(
            "Integral equations",
            f"Plain calls on {len(KERNELS)} Fredholm equations of the first kind at "
            f"{100 * NOISE:g} % noise, in median milliseconds. Golub-Kahan is NumPy code that "
            "stops at the same gap, and checks neither its input nor the adjoint. pdlops also "
            "certifies the gradient, which takes more steps; the peer that is as exact goes on "
            "as far. CVXPY runs Clarabel, and its time includes the translation.",
            "problem | peer | pdlops | peer | pdlops is | at worst",
            [*free, *stored],
        )
    ]
