"""Running a command on several MPI ranks."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


def mpiexec(ranks, *arguments, timeout=180):
    """Run Python with these arguments; a hang fails the test."""
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    # Importing pylops_mpi here would start MPI in the test process.
    if not (launcher and find_spec("pylops_mpi")) and not os.environ.get("CI"):
        pytest.skip('needs pylops-mpi and mpiexec: pip install ".[dev]"')
    environment = {
        **os.environ,
        "OPENBLAS_NUM_THREADS": "1",
        # There may be more ranks than cores, so a waiting rank must give way.
        "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as job:
        try:
            output, errors = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            job.terminate()  # unlike a kill, this lets mpiexec end its ranks
            pytest.fail(f"{command} hung:\n{job.communicate()[1]}")
    return subprocess.CompletedProcess(command, job.returncode, output, errors)
