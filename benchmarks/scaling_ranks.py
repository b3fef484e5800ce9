"""What each MPI rank runs for the scaling benchmark."""

import json
import time
import warnings
from collections.abc import Callable

import numpy as np
import pylops
import pylops_mpi
from mpi4py import MPI
from scaling import BANDS, IMAGE, LABELS, ROUNDS, SCENE

import pdlops
from pdlops import hsi
from pdlops._arrays.ranks import MPIRanks
from pdlops.hsi.part import CubePart
from pdlops.hsi.simulate import simulated_scene

Steps = Callable[[int], int]
"""Takes up to so many steps from the start, and returns how many it took."""


def deblurring(comm: MPI.Comm, rows: int, solver: type, kind: type | None) -> Steps:
    """Undo a blur along the rows, with TV and a box. No ``kind`` of operator means no MPI."""
    dims = rows, IMAGE[1]
    own = np.array_split(np.arange(rows), comm.size)[comm.rank]
    truth = ((own[:, None] // 64 + np.arange(dims[1]) // 64) % 2).astype(float)
    blur = pylops.Smoothing1D(9, truth.shape, axis=1)
    data = blur @ truth + 0.02 * np.random.default_rng(comm.rank).standard_normal(truth.shape)
    sizes = comm.allgather((data.size,))
    y = pylops_mpi.DistributedArray(
        rows * dims[1], comm, local_shapes=sizes, local_array=data.ravel()
    )
    run = solver(kind([blur], comm) if kind else blur)
    delta, reg = 0.02 * np.sqrt(rows * dims[1]), pdlops.TV(dims) + pdlops.Box(0, 1)
    state = [run.setup(y if kind else data, reg, delta=delta, check_adjoint=False)]

    def steps(count: int) -> int:
        before = run.iiter
        state[0] = run.run(state[0], niter=before + count)
        return run.iiter - before

    return steps


def unmixing(comm: MPI.Comm | None, rows: int) -> Steps:
    scene = simulated_scene((rows, SCENE[1]), bands=BANDS)
    part = CubePart(scene.cube.data, MPIRanks(comm)) if comm else scene.cube
    delta = 1.02 * hsi.unmix(part, scene.endmembers, delta="floor").floor
    return lambda count: hsi.unmix(part, scene.endmembers, delta=delta, niter=count).niter


def workloads(
    comm: MPI.Comm, image_rows: int, scene_rows: int, plain: bool = False
) -> dict[str, Callable[[], Steps]]:
    blocks = None if plain else pylops_mpi.MPIBlockDiag
    return {
        "solve": lambda: deblurring(comm, image_rows, pdlops.RestartedPDHG, blocks),
        "condat_vu": lambda: deblurring(comm, image_rows, pdlops.CondatVu, blocks),
        "unmix": lambda: unmixing(None if plain else comm, scene_rows),
    }


def rest_until_all_arrive() -> None:
    """Wait without spinning, which would slow the rank that is being timed."""
    arrival = MPI.COMM_WORLD.Ibarrier()
    while not arrival.Test():
        time.sleep(0.002)
    MPI.COMM_WORLD.Barrier()


def seconds_per_step(name: str) -> list[list[float]]:
    """Time the first rank alone, without MPI and with it, and then all ranks, round by round."""
    world, rounds = MPI.COMM_WORLD, []
    alone = [
        workloads(MPI.COMM_SELF, IMAGE[0], SCENE[0], plain)[name]() if world.rank == 0 else None
        for plain in (True, False)
    ]
    settings = [*alone, workloads(world, IMAGE[0], SCENE[0])[name]()]
    for _ in range(ROUNDS + 1):
        rounds.append([])
        for steps in settings:
            rest_until_all_arrive()
            began = time.perf_counter()
            taken = steps(10_000 if name == "unmix" else 8) if steps else 1
            rounds[-1].append((time.perf_counter() - began) / taken)
    return rounds[1:]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pdlops.ConvergenceWarning)  # the runs are cut short
    measured = {name: seconds_per_step(name) for name in LABELS}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
