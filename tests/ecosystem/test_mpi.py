"""The solvers on 1, 2 and 3 MPI ranks, split unevenly, against one process."""

import pickle
from functools import cache

import numpy as np
import pytest
from ecosystem import mpi_cases
from ecosystem.launch import mpiexec


def launch(ranks, folder):
    """Return the finished job and every rank's findings."""
    job = mpiexec(ranks, mpi_cases.__file__, folder)
    files = sorted(folder.glob("*.pickle"))
    assert len(files) == ranks, job.stderr
    return job, [pickle.loads(file.read_bytes()) for file in files]


@cache
def serial(name):
    case = (mpi_cases.EXACT | mpi_cases.CERTIFIED | mpi_cases.ESTIMATED)[name]
    return mpi_cases.outcome(case, mpi_cases.Serial())


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_match_one_process(ranks, tmp_path):
    # A launch takes seconds, so one serves all the cases.
    job, (found, *others) = launch(ranks, tmp_path)
    for other in others:
        np.testing.assert_equal(other, found)

    for name in mpi_cases.EXACT:
        assert found[name]["status"] == serial(name)["status"], name
        for key in ("niter", "x", "v", "x_avg", "v_avg", "residual", "gap"):
            np.testing.assert_allclose(
                found[name][key], serial(name)[key], atol=1e-11, err_msg=f"{name}: {key}"
            )
    endings = ("callback on one rank", "ctrl-c on one rank", "cost to data")
    assert [found[name]["status"] for name in endings] == ["stopped", "interrupted", "stopped"]

    for name in mpi_cases.CERTIFIED:
        assert found[name]["status"] == ("infeasible" if name == "infeasible" else "converged")
        np.testing.assert_allclose(found[name]["x"], serial(name)["x"], atol=3e-3, err_msg=name)
    assert "spectral" in found["spectral"]["method"]
    assert found["spectral"]["niter"] <= 1.5 * serial("spectral")["niter"]
    assert "of rank" in found["low rank"]["method"]
    assert "diagonal" in found["one faint direction"]["method"]
    assert found["auto"]["delta"] == pytest.approx(serial("auto")["delta"], rel=0.05)
    assert found["norms"] == pytest.approx([np.linalg.norm(mpi_cases.DENSE, 2)] * 2, rel=1e-5)

    for words in mpi_cases.REFUSED:
        assert words in found[words]
    assert job.stdout.count("CondatVu: 21 data, 28 unknowns") == 1

    if ranks == 2:
        assert job.returncode != 0
        assert "the disk of one rank is full" in job.stderr
        assert "rank 1 failed; ending all ranks" in job.stderr
    else:
        assert job.returncode == 0, job.stderr
