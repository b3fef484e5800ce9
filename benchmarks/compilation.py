"""What compiling the kernels costs, which every other table leaves out."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import seconds, section

START = "import numpy as np, pdlops; x = np.random.default_rng(0).random((80, 80)); "
JOBS = {
    "`import pylops` alone": "import pylops",
    "`import pdlops` alone": START,
    "`condat_vu`, l1 and a matrix": START + "pdlops.condat_vu(x, x[0], pdlops.L1(), niter=10)",
    "`solve`, TV": START
    + "import pylops; pdlops.solve(pylops.Identity(x.shape), x, pdlops.TV(x.shape), delta=1.0)",
    "`pdlops demo`": "from pdlops.cli import main; main(['demo', '--quiet'])",
}


def row(name: str, code: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")

        def run() -> dict[Path, int]:
            env = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
            subprocess.run([sys.executable, "-c", code], cwd=folder, env=env, check=True)
            return {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}

        kernels: list[dict[Path, int]] = []
        first, second = (seconds(lambda: kernels.append(run())) for _ in range(2))
    again = len(kernels[1].items() - kernels[0].items())
    return f"{name} | {first:.1f} | {second:.1f} | {len(kernels[0])} | {again}"


def sections() -> list[str]:
    return [
        section(
            "Compilation",
            "Seconds for a whole new process, first with an empty kernel cache and then again.",
            "job | first | second | kernels compiled | compiled again",
            [row(name, code) for name, code in JOBS.items()],
        )
    ]
