"""The memory of `solve`, how its time grows with the unknown, and what compiling costs."""

import math
import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np
from harness import cached_per_version, medians, quietly, section
from peers import dct
from problems import blurred_checks

PAIRS = [((250, 250), (800, 800)), ((250, 250), (790, 790)), ((40, 40, 40), (86, 86, 86))]
STEPS = 12
FIRST_CALL = """
import time, numpy as np, pylops, pdlops
y = np.random.default_rng(0).random((80, 80))
began = time.perf_counter()
pdlops.solve(pylops.Identity(y.shape), y, pdlops.TV(y.shape), delta=10.0)
print(time.perf_counter() - began)
"""


@cached_per_version
def peak_arrays(dims: tuple[int, ...]) -> float:
    job = blurred_checks(dims)
    job.solve(tol=0.1)  # imports and compilation are no part of it
    tracemalloc.start()
    job.solve(tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / job.truth.nbytes


def prepare() -> list[float]:
    return [peak_arrays(dims) for dims, _ in PAIRS]


def first_calls() -> list[float]:
    """Return the seconds of a call in a new process: with an empty kernel cache, and again."""
    with tempfile.TemporaryDirectory() as folder:
        command, env = [sys.executable, "-c", FIRST_CALL], {**os.environ, "NUMBA_CACHE_DIR": folder}
        return [float(subprocess.check_output(command, env=env)) for _ in range(2)]


def sections() -> list[str]:
    rows = []
    for sizes, peak in zip(PAIRS, prepare(), strict=True):
        runs = [partial(quietly, blurred_checks(dims).solve, niter=STEPS) for dims in sizes]
        small, large = medians(*runs, rounds=3)
        first, second = medians(*(partial(dct, np.ones(dims, "f4")) for dims in sizes))
        names = " and ".join(" x ".join(map(str, dims)) for dims in sizes)
        factor = math.prod(sizes[1]) / math.prod(sizes[0])
        growth = f"{large / small:.1f}x for {factor:.1f}x the size | {second / first:.0f}x"
        rows.append(f"{names} | {peak:.0f} | {small:.2f} and {large:.2f} | {growth}")
    cold, cached = first_calls()
    return [
        section(
            "Memory, size and compilation",
            "A zero-edged blur with TV and a box. The peak is `tracemalloc`'s in a whole call, in "
            f"arrays of the unknown's size. The seconds are for the set-up and {STEPS} steps; a "
            "side with a large prime factor slows the transforms. The "
            f"first call on a kind of problem compiles its kernels: denoising takes {cold:.1f} s "
            f"then, and {cached:.1f} s as the first call of any later process.",
            "unknowns | peak arrays | seconds | growth | of one DCT",
            rows,
        )
    ]
