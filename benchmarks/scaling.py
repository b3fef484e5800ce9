"""One MPI rank against two."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from harness import section

IMAGE, SCENE, BANDS = (768, 1024), (400, 500), 40
LABELS = {
    "solve": "`RestartedPDHG`, TV deblurring",
    "condat_vu": "`condat_vu`, TV deblurring",
    "unmix": "`unmix`",
}
ROUNDS = 3


def launch(ranks: int) -> dict[str, Any]:
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    script = Path(__file__).with_name("scaling_ranks.py")
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", str(script)]
    environment = {**os.environ, **threads, "PYTHONPATH": os.pathsep.join(sys.path)}
    job = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=900)
    return json.loads(job.stdout)


def sections() -> list[str]:
    rows = []
    for name, times in launch(2).items():
        plain, one, two = np.median(times, axis=0)
        steps = " | ".join(f"{1e3 * each:.0f}" for each in (plain, one, two))
        rows.append(f"{LABELS[name]} | {steps} | **{min(plain, one) / two:.2f}**")
    return [
        section(
            "MPI",
            f"Milliseconds for a step on a {IMAGE[0]} x {IMAGE[1]} image with TV and a box, and on "
            f"a {SCENE[0]} x {SCENE[1]} x {BANDS} scene. One machine, one thread a rank; nothing "
            "has been measured on more than one machine.",
            "problem | without MPI | 1 rank | 2 ranks | speed-up",
            rows,
        )
    ]
