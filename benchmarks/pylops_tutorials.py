"""`solve` in place of PyLops' solvers, on problems of the kinds that its tutorials pose.

Run alone, it prints its table, or the rows whose names hold the words given as arguments.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import problems
import pylops
from harness import quietly, section
from problems import SAMPLING, Array, Problem, observed
from pylops.optimization.leastsquares import regularized_inversion
from pylops.optimization.sparsity import fista, splitbregman
from pylops.signalprocessing import DWT2D, FFT2D, Radon2D

import pdlops

TOL = 1e-3
SHARES = (1e-3, 1e-2, 1e-1)
"""The peers' weights that are tried, as shares of the natural scale of each."""


# Problems


def events(traces: int, samples: int, spacing: float) -> Array:
    """Three straight events of 20 Hz."""
    offset = spacing * (np.arange(traces)[:, None] - traces // 2)
    gather = np.zeros((traces, samples))
    for height, start, slowness in (1, 0.3, 1e-4), (-1.2, 0.55, -3.7e-4), (0.7, 0.75, 5.9e-4):
        delay = SAMPLING * (np.arange(samples) - start * samples) - slowness * offset
        phase = (20 * np.pi * delay) ** 2
        gather += height * (1 - 2 * phase) * np.exp(-phase)
    return gather


def radon_interpolation() -> Problem:
    """The events are not made by the transform, which cannot represent them exactly."""
    gather, live = events(51, 80, 2.0), np.sort(np.random.default_rng(2).permutation(51)[:32])
    axes = SAMPLING * np.arange(80), 2.0 * (np.arange(51) - 25), np.linspace(-8e-4, 8e-4, 41)
    stack = Radon2D(*axes, engine="numba")
    Op = pylops.Restriction(gather.shape, live, axis=0) @ stack
    return observed(Op, gather[live], pdlops.L1(), gather, 0.02, view=stack.matvec)


def deblending() -> Problem:
    """Shots that overlap by half, at dithered times; sparse in the f-k spectrum."""
    gather = events(32, 64, 3.0)
    dither = np.random.default_rng(0).uniform(0, 0.08, 32)
    times = 32 * SAMPLING * np.arange(32) + dither
    blend = pylops.waveeqprocessing.BlendingContinuous(64, 1, 32, SAMPLING, times, dtype=complex)
    synthesis = FFT2D(gather.shape, nffts=(64, 64)).H
    record = (blend @ gather.ravel()).real
    Op = blend @ pylops.Identity(gather.size, dtype=complex) @ synthesis
    return observed(Op, record, pdlops.L1(), gather, 0.02, view=lambda x: (synthesis @ x).real)


def multidimensional_deconvolution() -> Problem:
    """A response at 24 receivers, from the wavefields of 30 sources."""
    distance = 12.0 * (np.linspace(0, 23, 30)[:, None] - np.arange(24))
    omega = 2 * np.pi * np.fft.rfftfreq(128, SAMPLING)[:40, None, None]
    spectrum = (omega / 125) ** 2 * np.exp(-((omega / 125) ** 2))
    kernel = sum(
        height * spectrum * np.exp(-1j * omega * np.hypot(delay, distance / 1500))
        for height, delay in ((1.0, 0.06), (-0.5, 0.13))
    )
    Op = pylops.waveeqprocessing.MDC(kernel, 128, 1, twosided=False)
    response = np.pad(events(24, 64, 4.0).T, ((0, 64), (0, 0)))
    data = (Op @ response.ravel()).real
    return observed(Op, data, pdlops.SquaredL2(), response, 0.05 * data.std(), view=np.real)


def near_background(job: Problem) -> Problem:
    """Neither the data nor TV sees the mean of an update, which a little damping holds at zero."""
    return replace(job, reg=job.reg + pdlops.SquaredL2())


def migration(reg: Any) -> Problem:
    return replace(problems.kirchhoff_migration(), reg=reg)


def wavelet_synthesis() -> Problem:
    job, haar = problems.deblurring(64), DWT2D((64, 64), wavelet="haar", level=3)
    return replace(job, Op=job.Op @ haar.H, reg=pdlops.L1(), view=haar.rmatvec)


def without_noise(job: Problem) -> Problem:
    noise = observed(job.Op, 0 * job.y, job.reg, job.truth, job.std).y
    return replace(job, y=job.y - noise, delta=0.0)


# Peers. Each takes an operator of norm one, flat data and a share, with the steps of the tutorials.


def lsqr(Op: Any, y: Array, share: float, job: Problem) -> Array:
    return pylops.optimization.basic.lsqr(Op, y, damp=share, niter=100, calc_var=False)[0]


def smoothed_lsqr(Op: Any, y: Array, share: float, job: Problem) -> Array:
    laplacian = pylops.Laplacian(job.truth.shape, axes=(0, -1))
    return regularized_inversion(Op, y, [laplacian], epsRs=[3 * share], iter_lim=100)[0]


def hand_stopped_fista(Op: Any, y: Array, share: float, job: Problem) -> Array:
    return fista(Op, y, niter=100, eps=share * abs(Op.rmatvec(y)).max(), alpha=0.95)[0]


def split_bregman(Op: Any, y: Array, share: float, job: Problem) -> Array:
    differences = [
        pylops.FirstDerivative(job.truth.shape, axis=axis, kind="backward", dtype=Op.dtype)
        for axis in (0, 1)
    ]
    options = {"niter_outer": 20, "niter_inner": 3, "iter_lim": 5, "damp": 1e-4}
    return splitbregman(Op, y, differences, mu=1 / share, epsRL1s=[0.1, 0.1], **options)[0]


Peer = Callable[[Any, Array, float, Problem], Array]
NAMES = {
    lsqr: "`lsqr`",
    smoothed_lsqr: "`regularized_inversion`",
    hand_stopped_fista: "`fista`",
    split_bregman: "`splitbregman`",
}
CASES: dict[str, tuple[Callable[[], Problem], Peer]] = {
    "post-stack, TV + l2": (lambda: near_background(problems.poststack(96, 32)), smoothed_lsqr),
    "pre-stack, TV + l2": (lambda: near_background(problems.prestack(72, 12)), smoothed_lsqr),
    "spike deconvolution, l1": (problems.spike_deconvolution, hand_stopped_fista),
    "f-k interpolation, l1": (problems.trace_interpolation, hand_stopped_fista),
    "Radon interpolation, l1": (radon_interpolation, hand_stopped_fista),
    "deblending, l1": (deblending, hand_stopped_fista),
    "MDD, l2": (multidimensional_deconvolution, lsqr),
    "migration, l2": (partial(migration, pdlops.SquaredL2()), lsqr),
    "migration, l1": (partial(migration, pdlops.L1()), hand_stopped_fista),
    "migration, `ElasticNet(1.0)`": (
        partial(migration, pdlops.ElasticNet(1.0)),
        hand_stopped_fista,
    ),
    "deblurring, TV": (partial(problems.deblurring, 64), split_bregman),
    "deblurring, l1 of wavelets": (wavelet_synthesis, hand_stopped_fista),
    "CT, TV": (partial(problems.tomography, 64, 20), split_bregman),
    "MRI, TV": (problems.fourier_sampling, split_bregman),
}


def peer_runs(job: Problem, peer: Peer) -> Iterator[tuple[float, int]]:
    """Yield the error and the products for each weight. Finding the norm is not counted."""
    size = pdlops.opnorm(job.Op)
    for share in SHARES:
        Op = (1 / size) * job.Op
        Op.forceflat = True
        before = job.Op.matvec_count + job.Op.rmatvec_count
        with warnings.catch_warnings(action="ignore"):
            x = peer(Op, job.y.ravel() / size, share, job)
        yield job.error(x), job.Op.matvec_count + job.Op.rmatvec_count - before


def rows(name: str) -> Iterator[str]:
    make, peer = CASES[name]
    noisy = make()
    for data, job in ("exact", without_noise(noisy)), ("noisy", noisy):
        r = quietly(job.solve, tol=TOL, **({"noise_std": job.std} if job.delta else {}))
        error, products = min(peer_runs(job, peer))
        ours = f"{r.reason or r.status} | {job.error(r.x):.3f} | {r.nmatvec}"
        yield f"{name} | {data} | {ours} | {NAMES[peer]} | {error:.3f} | {products}"


def sections(words: tuple[str, ...] = ()) -> list[str]:
    names = [name for name in CASES if all(word in name for word in words)]
    return [
        section(
            "In place of PyLops' solvers",
            f"`solve` has `tol={TOL:g}`, and for noisy data `noise_std`. PyLops' solvers take 100 "
            "steps, or 20 x 3 x 5 for `splitbregman`, with the best of three weights as judged by "
            "the truth; only that run's products are counted. Errors are relative to the truth.",
            "problem | data | ends | error | products | PyLops | error | products",
            (row for name in names for row in rows(name)),
        )
    ]


if __name__ == "__main__":
    print(*sections(tuple(sys.argv[1:])))
