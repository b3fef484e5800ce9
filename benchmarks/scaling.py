"""One MPI rank against two, the traffic of a step, and what that implies for many ranks."""

import json
import math
import os
import pickle
import shutil
import subprocess
import sys
import timeit
from pathlib import Path
from typing import Any

import numpy as np
from harness import section

IMAGE, SCENE, BANDS = (768, 1024), (400, 500), 40
LABELS = {
    "solve": "`solve`, TV deblurring",
    "condat_vu": "`condat_vu`, TV deblurring",
    "opaque": "the same, opaque operator",
    "unmix": "`unmix`",
}
MANY, LATENCY, BANDWIDTH = 1000, 2e-6, 1e10


def launch(ranks: int, task: str) -> dict[str, Any]:
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    script = Path(__file__).with_name("scaling_ranks.py")
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    # Counting needs three ranks, which may have to share cores.
    sharing = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if task == "count" else {}
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", str(script), task]
    environment = {**os.environ, **threads, **sharing, "PYTHONPATH": str(script.parent)}
    job = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=300)
    return json.loads(job.stdout)


def speed(plain: dict[str, float], one: dict[str, float], two: dict[str, float]) -> str:
    return section(
        "MPI: one rank against two",
        f"A {IMAGE[0]} x {IMAGE[1]} image blurred along its rows (`MPIBlockDiag`), with TV and a "
        f"box; and a simulated {SCENE[0]} x {SCENE[1]} x {BANDS} scene with five classes and delta "
        "2 % above the floor, whose whole run is divided by its sweeps. One machine, one thread a "
        "rank, the median of three runs. The opaque operator is a subclass of `MPIBlockDiag`, "
        "which stands for the operators whose own products pdlops has to call.",
        "problem | step without MPI | on 1 rank | on 2 ranks | 2 ranks against 1",
        [
            f"{label} | {1e3 * plain[name]:.1f} ms | {1e3 * one[name]:.1f} ms | "
            f"{1e3 * two[name]:.1f} ms | **{one[name] / two[name]:.2f}**"
            for name, label in LABELS.items()
        ],
    )


def traffic(counts: dict[str, Any]) -> str:
    def cell(messages: float, size: float) -> str:
        return f"{messages:.3g} ({size:.0f} B)"

    return section(
        "MPI: messages and bytes in a step",
        "What the middle one of three ranks sends, counted at the communicator on 96 rows of the "
        "same problems and averaged over a run, which for `unmix` includes its set-up. A step's "
        "traffic does not grow with the number of rows. The opaque operator's all-gathers are "
        "pylops-mpi's, which checks the split in every product.",
        "problem | reductions | all-gathers | rows to neighbours",
        [
            " | ".join([label, *(cell(*each) for each in counts[name].values())])
            for name, label in LABELS.items()
        ],
    )


def projection(two: dict[str, float], counts: dict[str, Any]) -> str:
    message = pickle.dumps(np.int64(1))
    unpickling = min(timeit.repeat(lambda: pickle.loads(message), number=1000, repeat=5)) / 1000
    rounds, rows = math.ceil(math.log2(MANY)), []
    for name, label in LABELS.items():
        (reductions, reduced), (gathers, gathered), (shifts, shifted) = counts[name].values()
        network = LATENCY * (rounds * (reductions + gathers) + shifts)
        network += (rounds * reduced + MANY * gathered + shifted) / BANDWIDTH
        unpacking = MANY * gathers * unpickling
        share = two[name] / (two[name] + network + unpacking)
        times = (f"{1e3 * seconds:.2f} ms" for seconds in (two[name], network, unpacking))
        rows.append(" | ".join([label, *times, f"**{100 * share:.0f} %**"]))
    return section(
        f"MPI: {MANY} ranks (a calculation, not a measurement)",
        f"Each rank keeps the share that it has above on two ranks, so the problem is {MANY // 2} "
        f"times as tall. The network is assumed to have a latency of {1e6 * LATENCY:g} µs and to "
        f"carry {BANDWIDTH / 1e9:g} GB/s. A reduction or an all-gather takes {rounds} rounds, and "
        f"an all-gather also delivers {MANY} pickles, at the {1e6 * unpickling:.1f} µs that a "
        "NumPy integer takes to load here. Uneven load, contention, files and any growth in the "
        "number of steps are left out.",
        "problem | computing | network | unpickling | efficiency",
        rows,
    )


def sections() -> list[str]:
    one, two, counts = launch(1, "time"), launch(2, "time"), launch(3, "count")
    return [speed(launch(1, "plain"), one, two), traffic(counts), projection(two, counts)]
