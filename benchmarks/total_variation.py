"""Time to the solution of TV-Morozov problems, against PyProximal's primal-dual solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pylops
import pyproximal
from harness import Race, distance, section, verdict, work_precision
from pylops.optimization.callback import Callbacks
from pyproximal.optimization.primaldual import AdaptivePrimalDual, PrimalDual
from scipy.ndimage import correlate1d
from skimage import data, transform

import pdlops

SIDE, NOISE, GOAL = 256, 0.01, 1e-3
SIZE = SIDE**2
# Both forward operators have norm at most 1, and the gradient at most sqrt(8).
STEP = 0.99 / 3
STEP_RATIOS = (30, 100, 10, 300, 3)
CACHE = Path(__file__).parent / ".cache"
Observer = Callable[[np.ndarray], None]


@dataclass(frozen=True, eq=False)
class Task:
    name: str
    op: pylops.LinearOperator
    quick: pylops.LinearOperator
    """The same operator in a form that makes the long reference run bearable."""
    y: np.ndarray
    delta: float


@cache
def task(name: str) -> Task:
    rng = np.random.default_rng(0)
    image = transform.resize(data.camera() / 255, (SIDE, SIDE), anti_aliasing=True)
    if name == "deblurring":
        taps = np.exp(-(np.arange(-6, 7) ** 2) / (2 * 1.5**2))
        taps /= taps.sum()
        op = pylops.signalprocessing.Convolve2D((SIDE, SIDE), np.outer(taps, taps), offset=(6, 6))

        def blur(x: np.ndarray) -> np.ndarray:
            rows = correlate1d(x.reshape(SIDE, SIDE), taps, 0, mode="constant")
            return correlate1d(rows, taps, 1, mode="constant").ravel()

        quick = pylops.FunctionOperator(blur, blur, SIZE)
    else:
        op = quick = pylops.Restriction(SIZE, np.sort(rng.permutation(SIZE)[: SIZE * 2 // 5]))
    noise = NOISE * rng.standard_normal(op.shape[0])
    return Task(name, op, quick, op.matvec(image.ravel()) + noise, float(np.linalg.norm(noise)))


def reference(job: Task) -> np.ndarray:
    """Run a transcription of Chambolle and Pock's method until it has all but stopped moving."""
    path = CACHE / f"{job.name}_{SIDE}.npy"
    if path.exists():
        return np.load(path)
    x, v, p = np.zeros((SIDE, SIDE)), np.zeros_like(job.y), np.zeros((2, SIDE, SIDE))
    data_step, slope_step = 40.0, 15.0
    tau, earlier = 0.99 / (data_step + 8 * slope_step), x
    for step in range(1, 200_001):
        pull = job.quick.rmatvec(v).reshape(x.shape)
        pull -= np.diff(p[0], axis=0, prepend=0) + np.diff(p[1], axis=1, prepend=0)
        ahead, x = x - 2 * tau * pull, x - tau * pull
        v += data_step * (job.quick.matvec(ahead.ravel()) - job.y)
        v *= max(1 - data_step * job.delta / np.linalg.norm(v), 0)
        p[0, :-1] += slope_step * np.diff(ahead, axis=0)
        p[1, :, :-1] += slope_step * np.diff(ahead, axis=1)
        p /= np.maximum(np.sqrt(p[0] ** 2 + p[1] ** 2), 1)
        if step % 4000 == 0:
            if distance(earlier, x) < GOAL / 30:
                CACHE.mkdir(exist_ok=True)
                np.save(path, x)
                return x
            earlier = x
    raise RuntimeError("the reference run has not settled")


def with_pdlops(job: Task, observe: Observer) -> None:
    class Watch(Callbacks):
        def on_step_end(self, solver: object, x: np.ndarray) -> None:
            observe(x)

    pdlops.solve(job.op, job.y, pdlops.TV((SIDE, SIDE)), delta=job.delta, callbacks=[Watch()])


def with_pyproximal(job: Task, ratio: float | None, observe: Observer) -> None:
    """Run with sigma / tau = ratio^2, or adaptively for None."""
    stack = pylops.VStack([job.op, pylops.Gradient((SIDE, SIDE), kind="forward")])
    parts = [pyproximal.EuclideanBall(job.y, job.delta), pyproximal.L21(ndim=2)]
    problem = pyproximal.Box(), pyproximal.VStack(parts, nn=[job.y.size, 2 * SIZE]), stack
    options = {"x0": np.zeros(SIZE), "niter": 10**6, "callback": observe}
    if ratio is None:
        AdaptivePrimalDual(*problem, tau=STEP, mu=STEP, tol=0, **options)
    else:
        PrimalDual(*problem, tau=STEP / ratio, mu=STEP * ratio, **options)


def compare(job: Task) -> dict[str, Race]:
    exact = reference(job)

    def race(solver: Callable[[Observer], None], limit: float) -> Race:
        return Race(exact, GOAL, limit).run(solver)

    def middle(solver: Callable[[Observer], None], limit: float) -> Race:
        first = race(solver, limit)
        if not first.reached:
            return first
        return sorted([first, race(solver, limit), race(solver, limit)], key=lambda r: r.spent)[1]

    race(partial(with_pdlops, job), 0.1)
    ours = middle(partial(with_pdlops, job), np.inf)
    patience = max(25 * ours.spent, 20.0)
    best, limit = STEP_RATIOS[0], patience
    for ratio in STEP_RATIOS:
        run = race(partial(with_pyproximal, job, ratio), limit)
        if run.reached:
            best, limit = ratio, run.spent
    return {
        "pdlops": ours,
        "PyProximal, tau = sigma": middle(partial(with_pyproximal, job, 1), patience),
        "PyProximal, adaptive": middle(partial(with_pyproximal, job, None), patience),
        "PyProximal, best of grid": middle(partial(with_pyproximal, job, best), patience),
    }


def sections() -> list[str]:
    rows, panels = [], {}
    for name in ("deblurring", "inpainting"):
        races = compare(task(name))
        panels[name] = {label: run.curve for label, run in races.items()}
        for (label, run), target in zip(races.items(), (None, 20, 1, 1), strict=True):
            ratio, more = run.spent / races["pdlops"].spent, "" if run.reached else "over "
            outcome = f"{more}**{ratio:.1f}x** | {target}x, {verdict(ratio >= (target or 0))}"
            rows.append(
                f"{name} | {label} | {len(run.curve)} | {run.spent:.2f} | "
                f"{run.curve[-1][1]:.1e} | {outcome if target else ' | '}"
            )
    text = section(
        "Total variation",
        f"The `camera` photograph at {SIDE} x {SIDE} with noise {NOISE}: a Gaussian blur of 1.5 "
        "pixels, or 40 % of the pixels. Time until x is within 1e-3 of a long run of a separate "
        "transcription of PDHG. pdlops' time includes its norm estimate; PyProximal is given the "
        f"norm. Its grid is sqrt(sigma / tau) in {sorted(STEP_RATIOS)}, and the search is not "
        'counted. Medians of 3, or one run where that is cut off, which "over" marks.',
        "problem | solver | steps | seconds | error | ratio | target",
        rows,
    )
    return [f"{text}\n{work_precision('total_variation', panels, 2)}"]
