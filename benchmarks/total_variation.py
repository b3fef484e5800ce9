"""Time to the solution of TV problems, against ADMM in the DCT basis and against PyProximal."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import problems
import pylops
import pyproximal
from harness import (
    Observer,
    Solver,
    Watch,
    advantage,
    cached,
    headline,
    median_races,
    seconds,
    section,
    tune,
)
from peers import DiagonalFit, clip_lengths, dct, gradient, gradient_adjoint, inverse_dct, settled
from pyproximal.optimization.primaldual import PrimalDual
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import eigsh

import pdlops

GOAL, MOST_SECONDS, ROUNDS = 1e-3, 20.0, 9
PHOTO, VOLUME, SIDE = (300, 400), (40, 45, 50), 150
# The unknown's shape, the blur's width, the noise, and whether there is a box.
DENOISING = {
    "denoising, 300 x 400": (PHOTO, 0.0, 0.1, False),
    "denoising with a box, 40 x 45 x 50": (VOLUME, 0.0, 0.2, True),
}
MIRRORED = {
    "mirrored blur, 300 x 400": (PHOTO, 2.0, 0.01, False),
    "mirrored blur with a box, 40 x 45 x 50": (VOLUME, 1.2, 0.02, True),
}
LIBRARY = "240 spectra on 20 x 20 pixels, with l1 and positivity"
PADDED, INPAINTING = f"zero-edged blur, {SIDE} x {SIDE}", f"inpainting, {SIDE} x {SIDE}"
DIAGONAL = [*DENOISING, *MIRRORED, LIBRARY]


@cache
def problem(name: str) -> problems.Problem:
    if name == LIBRARY:
        return problems.usgs_unmixing()
    if name == INPAINTING:
        return problems.inpainting(SIDE)
    if name == PADDED:
        blur = partial(gaussian_filter, sigma=1.5, mode="constant", radius=5)
        Op, reg = pdlops.MatrixFree(blur, blur, (SIDE, SIDE)), pdlops.TV((SIDE, SIDE))
        return replace(problems.deblurring(SIDE, 1.5), Op=Op, reg=reg)
    dims, width, std, is_boxed = (DENOISING | MIRRORED)[name]
    truth = problems.picture("camera", dims) if dims == PHOTO else problems.blobs(dims)
    reg = pdlops.TV(dims) + pdlops.Box(0, 1) if is_boxed else pdlops.TV(dims)
    return problems.mirrored_blur(truth, width, std, reg)


@cache
def diagonal_fit(name: str) -> DiagonalFit:
    job = problem(name)
    if name != LIBRARY:
        dims, _, _, is_boxed = (DENOISING | MIRRORED)[name]
        gains, axes = dct(job.Op @ inverse_dct(np.ones(dims))), tuple(range(len(dims)))
        return DiagonalFit(
            gains, dct(job.y), axes, (lambda x, _: x.clip(0, 1)) if is_boxed else None
        )
    (U, values, Vt), axes = np.linalg.svd(job.Op.E), (1, 2)
    missing = len(Vt) - len(values)
    return DiagonalFit(
        np.pad(values, (0, missing))[:, None, None],
        np.pad(dct(np.tensordot(U.T, job.y, 1), axes), [(0, missing), (0, 0), (0, 0)]),
        axes,
        lambda x, step: np.maximum(x - step, 0),
        lambda x: dct(np.tensordot(Vt, x, 1), axes),
        lambda x: np.tensordot(Vt.T, inverse_dct(x, axes), 1),
    )


def first_penalties(name: str) -> list[float]:
    """Where the search for ADMM's penalties starts."""
    if name == LIBRARY:
        return [30.0, 100.0]
    return [20.0, 20.0] if diagonal_fit(name).own else [20.0]


def chambolle_pock(name: str) -> Iterator[tuple[np.ndarray, float]]:
    Op, y, delta, axes = problem(name).Op, problem(name).y.ravel(), problem(name).delta, (0, 1)
    x, v, p = np.zeros((SIDE, SIDE)), np.zeros_like(y), np.zeros((2, SIDE, SIDE))
    data_step, slope_step = 100.0, 40.0
    tau = 0.99 / (data_step + 8 * slope_step)
    while True:
        descent = tau * (Op.rmatvec(v).reshape(x.shape) + gradient_adjoint(p, axes))
        ahead, x = x - 2 * descent, x - descent
        v += data_step * (Op.matvec(ahead.ravel()) - y)
        v *= max(1 - data_step * delta / np.linalg.norm(v), 0)
        p = clip_lengths(p + slope_step * gradient(ahead, axes), 1.0)
        yield x, delta / np.linalg.norm(v)


@cached
def reference(name: str) -> tuple[np.ndarray, float]:
    """Return the solution, and the weight of TV at which the penalized problem has it too."""
    if name not in DIAGONAL:
        return settled(chambolle_pock(name), 1000, GOAL / 30)
    run = diagonal_fit(name).admm(0.01, *first_penalties(name), delta=problem(name).delta)
    return settled(run, 250, GOAL / 30)


def with_admm(name: str, *penalties: float) -> Solver:
    return diagonal_fit(name).solver(reference(name)[1], *penalties)


def stack(name: str, scale: float) -> pylops.LinearOperator:
    return pylops.VStack([scale * problem(name).Op, pylops.Gradient((SIDE, SIDE), kind="forward")])


@cached
def squared_norm(name: str, scale: float) -> float:
    K, start = stack(name, scale), np.random.default_rng(0).random(SIDE**2)
    return float(eigsh(K.H @ K, 1, tol=3e-3, v0=start, return_eigenvectors=False)[0])


def with_pyproximal(name: str, data: float, slope: float) -> Solver:
    """Give each block its own dual step, which PyProximal allows by scaling the first."""
    job, scale = problem(name), round(float(np.sqrt(data / slope)), 6)
    y, K, tau = job.y.ravel(), stack(name, scale), 0.99 / (slope * squared_norm(name, scale))
    parts = [pyproximal.EuclideanBall(scale * y, scale * job.delta), pyproximal.L21(ndim=2)]
    terms = pyproximal.Box(), pyproximal.VStack(parts, nn=[y.size, 2 * SIDE**2])
    x0 = y if y.size == SIDE**2 else y.mean() + job.Op.rmatvec(y - y.mean())
    return lambda observe: PrimalDual(*terms, K, x0, tau, slope, niter=10**5, callback=observe)


@cached
def best_steps(name: str) -> tuple[float, ...]:
    if name in DIAGONAL:
        return tune(partial(with_admm, name), first_penalties(name), reference(name)[0], GOAL)
    start = [640.0, 20.0] if name == PADDED else [40.0, 10.0]
    return tune(partial(with_pyproximal, name), start, reference(name)[0], GOAL)


def peer(name: str) -> Solver:
    return (with_admm if name in DIAGONAL else with_pyproximal)(name, *best_steps(name))


def with_pdlops(name: str, observe: Observer) -> None:
    problem(name).solve(callbacks=[Watch(observe)])


def prepare() -> None:
    for name in [*DIAGONAL, PADDED, INPAINTING]:
        peer(name)


def raced(name: str) -> list[float]:
    """Return the seconds of pdlops and of the peer."""
    solvers = partial(with_pdlops, name), peer(name)
    races = median_races(solvers, reference(name)[0], GOAL, MOST_SECONDS, ROUNDS)
    for race in races:
        if not race.reached:
            raise RuntimeError(f"a run ended {race.curve[-1][1]:.1e} from the solution of {name}")
    return [race.spent for race in races]


def plain_call(name: str) -> str:
    results = []
    spent = seconds(lambda: results.append(problem(name).solve(max_time=MOST_SECONDS)))
    return f"{spent:.2f}" if results[0].converged else f"over {MOST_SECONDS:g}"


def sections() -> list[str]:
    rows, times = [], {}
    for name in [*DIAGONAL, PADDED, INPAINTING]:
        ours, theirs = times[name] = raced(name)
        label = "ADMM" if name in DIAGONAL else "PyProximal"
        outcome = f"**{advantage(theirs / ours)}** | {plain_call(name)}"
        rows.append(f"{name} | {ours:.3f} | {label} | {theirs:.3f} | {outcome}")
    admm = "over-relaxed ADMM, tuned and told the weight"
    for work, who, names in [
        ("TV denoising", admm, DENOISING),
        ("TV deblurring with mirrored edges", admm, MIRRORED),
        (
            "TV deblurring with zero edges, and inpainting",
            "PyProximal, tuned",
            [PADDED, INPAINTING],
        ),
        ("sparse unmixing against a library", admm, [LIBRARY]),
    ]:
        headline(work, who, *np.transpose([times[name] for name in names]))
    return [
        section(
            "Total variation",
            "Seconds until x is within 1e-3 of the known answer, a long run of separate code; "
            f"medians of {ROUNDS}, taken in turn. ADMM is NumPy code in the basis that "
            "diagonalizes the operator, and is told that spectrum and the weight of TV. Its "
            "penalties, and the steps of PyProximal's `PrimalDual`, are the best on a grid with a "
            "ratio of 1.19; that search is not timed.",
            "problem | pdlops | peer | its time | pdlops is | plain call",
            rows,
        )
    ]
