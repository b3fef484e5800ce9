"""The tables of docs/reconstruct.md. Name the parts to run; only "time" needs an idle machine.

The part "peers" also runs the bm3d package if it is installed. Its licence is not free, so no extra
of pdlops brings it.
"""

import argparse
import importlib.util
import resource
import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pylops
import reconstruction_problems as problems
from harness import seconds, table
from reconstruction_problems import OPERATORS, Job
from scipy.interpolate import interp1d
from scipy.sparse.linalg import LinearOperator, cg
from skimage.restoration import denoise_nl_means

import pdlops
from pdlops import datasets

Denoiser = Callable[[np.ndarray, float], np.ndarray]

SIDE, SIDE_FOR_PEERS = 96, 64
ROWS = [(operator, "photographs") for operator in OPERATORS]
ROWS += [("half the traces missing", "sections"), ("deblurring", "spikes")]
# Plug-and-play takes so many steps, from tuned TV, and is tuned over these strengths.
PNP_STEPS, STRENGTHS = 8, (0.5, 1.0, 2.0)


def tuned_tv(Op: Any, y: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return pdlops.solve(Op, y, pdlops.TV(shape), delta="tuned", tol=1e-3, niter=2000, show=False).x


def gain(job: Job) -> float:
    """Return the decibels of `reconstruct` over tuned TV."""
    ours = pdlops.reconstruct(job.Op, job.y, show=False).x
    return job.psnr(ours) - job.psnr(tuned_tv(job.Op, job.y, job.truth.shape))


def summary(name: str, gains: Iterable[float]) -> str:
    found = np.array(list(gains))
    print(name, found.round(1), file=sys.stderr, flush=True)
    figures = found.mean(), np.median(found), found.min()
    return f"{name} | {found.size} | " + " | ".join(f"{each:+.1f}" for each in figures)


GAINS = "problem | cases | mean | median | worst"


def quality(count: int) -> str:
    rows = [
        summary(", ".join(row), (gain(problems.job(*row, k, SIDE)) for k in range(count)))
        for row in ROWS
    ]
    phantoms = (problems.job(OPERATORS[k % 5], "phantoms", k, SIDE) for k in range(2 * count))
    return table(GAINS, [*rows, summary("all five operators, phantoms", map(gain, phantoms))])


def flawed(count: int) -> str:
    from sweep.quality.cases import draw

    gains = []
    for seed in range(problems.SEED, problems.SEED + 10 * count):
        case = draw(seed)
        is_shaped = tuple(getattr(case.Op, "dims", case.truth.shape)) == case.truth.shape
        Op = case.Op if is_shaped else case.Op @ pylops.Identity(case.truth.shape)
        gains.append(gain(Job(Op, case.y, case.truth, 0.0)))
        if gains[-1] < -0.3:
            print(f"{gains[-1]:+.2f} {case}", file=sys.stderr, flush=True)
    return table(GAINS, [summary("the sweep of flawed data", gains)])


def plug_and_play(job: Job, denoise: Denoiser, start: np.ndarray, strength: float) -> np.ndarray:
    """Half-quadratic splitting with a falling level, after Zhang and others, TPAMI 44, 2022."""
    Op, x = job.Op, start
    back = Op.rmatvec(job.y.ravel()).real
    # It is told the error of its start, which is what its first denoiser must remove.
    for level in strength * np.std(start - job.truth) * np.geomspace(2, 0.5, PNP_STEPS):
        pull = 0.23 * (job.noise_std / level) ** 2 * strength

        def normal(u: np.ndarray, pull: float = pull) -> np.ndarray:
            return Op.rmatvec(Op.matvec(u)).real + pull * u

        system = LinearOperator((x.size, x.size), normal, dtype=float)
        move = cg(system, back + pull * x.ravel() - normal(x.ravel()), rtol=1e-2, maxiter=100)[0]
        x = denoise(x + move.reshape(x.shape), level)
    return x


def denoisers() -> dict[str, Denoiser]:
    def means(x: np.ndarray, level: float) -> np.ndarray:
        return denoise_nl_means(x, patch_size=5, patch_distance=6, h=0.6 * level, sigma=level)

    if importlib.util.find_spec("bm3d") is None:
        return {"non-local means": means}
    import bm3d

    profile = bm3d.BM3DProfile()
    profile.num_threads = 1
    return {"non-local means": means, "BM3D": partial(bm3d.bm3d, profile=profile)}


def peers(count: int) -> str:
    """Each peer is told the noise, and gets the strength that is best for its row."""
    rows, named = [], denoisers()
    for operator, subject in ROWS[:-1]:
        jobs = [problems.job(operator, subject, k, SIDE_FOR_PEERS) for k in range(count // 2)]
        starts = [tuned_tv(job.Op, job.y, job.truth.shape) for job in jobs]

        def mean_gain(method: Callable[..., Any], jobs: Any = jobs, starts: Any = starts) -> float:
            pairs = zip(jobs, starts, strict=True)
            return float(np.mean([job.psnr(method(job, x)) - job.psnr(x) for job, x in pairs]))

        def peer(denoise: Denoiser, strength: float, job: Job, start: np.ndarray) -> np.ndarray:
            if isinstance(job.Op, pylops.Identity):
                return denoise(job.y, strength**0.25 * job.noise_std)
            return plug_and_play(job, denoise, start.real, strength)

        cells = [mean_gain(lambda job, _: pdlops.reconstruct(job.Op, job.y, show=False).x)]
        for denoise in named.values():
            tried = [mean_gain(partial(peer, denoise, strength)) for strength in STRENGTHS]
            print(operator, np.round(tried, 2), file=sys.stderr, flush=True)
            cells.append(max(tried))
        rows.append(f"{operator} | " + " | ".join(f"{cell:+.1f}" for cell in cells))
    return table("problem | `reconstruct` | " + " | ".join(named), rows)


def real(_: int) -> str:
    """The relative misfit of measurements that were held out."""
    scan, side = datasets.tooth(), 128
    sinogram = scan.y[:, 64:448].reshape(-1, side, 3).mean(axis=2)
    angles = scan.coordinates["angle"]
    used = np.arange(len(angles)) % 4 == 0
    Op, Others = (problems.projector(side, angles[views]) for views in (used, ~used))
    pictures = pdlops.reconstruct(Op, sinogram[used]).x, tuned_tv(Op, sinogram[used], Op.dims)
    misses = [_miss(Others @ x, sinogram[~used]) for x in pictures]
    rows = [f"tooth, three views in four held out | {misses[0]} | {misses[1]} |"]

    gather = datasets.mobil_gather().y[:, 300:700]
    for name, kept in {
        "every other trace": np.r_[0:60:2, 59],
        "half the traces, at random,": np.union1d(
            np.random.default_rng(problems.SEED).permutation(60)[:29], [0, 59]
        ),
    }.items():
        Op, held = pylops.Restriction(gather.shape, kept, axis=0), np.setdiff1d(range(60), kept)
        linear = interp1d(kept, gather[kept], axis=0)(np.arange(60))
        pictures = pdlops.reconstruct(Op, gather[kept]).x, tuned_tv(Op, gather[kept], Op.dims)
        misses = [_miss(x[held], gather[held]) for x in (*pictures, linear)]
        rows.append(f"Mobil gather, {name} held out | " + " | ".join(misses))
    return table("data | `reconstruct` | tuned TV | linear interpolation", rows)


def _miss(predicted: np.ndarray, measured: np.ndarray) -> str:
    return f"{100 * np.linalg.norm(predicted - measured) / np.linalg.norm(measured):.2f} %"


def time(_: int) -> str:
    rows, rng = [], np.random.default_rng(problems.SEED)
    pdlops.reconstruct(*problems.job("deblurring", "photographs", 0, 64)[:2])  # compiles
    cases = [("denoising", 256), *((OPERATORS[k], 512) for k in (0, 1, 4))]
    for operator, side in cases:
        job = problems.measured(
            rng, operator, problems.gray("camera")[:: 512 // side, :: 512 // side]
        )
        tv = seconds(partial(tuned_tv, job.Op, job.y, job.truth.shape))
        ours = seconds(partial(pdlops.reconstruct, job.Op, job.y, show=False))
        rows.append(f"{operator}, {side} x {side} | {ours:.1f} s | {tv:.1f} s | {ours / tv:.1f}")
    return table("problem | `reconstruct` | tuned TV | ratio", rows)


def volume(_: int) -> str:
    """Run this part alone, since it reports the peak of the whole process."""
    i, j, k = np.indices((128, 128, 128), sparse=True)
    truth = np.sin(0.4 * i + 3 * np.sin(j / 20) + 0.1 * k) * (np.hypot(j - 64, k - 64) < 50)
    y = truth + 0.2 * np.random.default_rng(problems.SEED).standard_normal(truth.shape)
    took = seconds(partial(pdlops.reconstruct, pylops.Identity(y.shape), y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return table(
        "problem | time | peak memory", [f"denoising, 128^3 | {took:.0f} s | {peak:.1f} GB"]
    )


PARTS = {part.__name__: part for part in (quality, flawed, peers, real, time, volume)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--count", type=int, default=8, help="cases in a row")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("always", pdlops.ConvergenceWarning)
    for name in options.parts:
        print(PARTS[name](options.count), end="\n\n", flush=True)
