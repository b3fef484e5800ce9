"""What each MPI rank runs for the scaling benchmark: ``time`` or ``count``."""

import json
import pickle
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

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


class Counting(MPI.Intracomm):
    """A communicator that notes the kind and the bytes of all that this rank sends."""

    sent: list[tuple[str, int]]


def counted(method: str, kind: str) -> None:
    def call(comm: Counting, *arguments: Any, **options: Any) -> Any:
        payload = arguments[0] if arguments else options["sendbuf"]
        if method.islower():
            comm.sent.append((kind, len(pickle.dumps(payload))))
        else:
            comm.sent.append((kind, (payload[0] if isinstance(payload, list) else payload).nbytes))
        return getattr(MPI.Intracomm, method)(comm, *arguments, **options)

    setattr(Counting, method, call)


for kind, methods in {
    "reduction": "Allreduce allreduce Bcast bcast",
    "gather": "Allgather Allgatherv allgather Gatherv",
    "neighbour": "Sendrecv sendrecv Send send",
}.items():
    for method in methods.split():
        counted(method, kind)


class Opaque(pylops_mpi.MPIBlockDiag):
    """Stands for any other operator of pylops-mpi: pdlops has to call its own products."""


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
    blocks, opaque = (None, None) if plain else (pylops_mpi.MPIBlockDiag, Opaque)
    return {
        "solve": lambda: deblurring(comm, image_rows, pdlops.RestartedPDHG, blocks),
        "condat_vu": lambda: deblurring(comm, image_rows, pdlops.CondatVu, blocks),
        "opaque": lambda: deblurring(comm, image_rows, pdlops.CondatVu, opaque),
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


def traffic_per_step() -> dict[str, dict[str, list[float]]]:
    """The messages and bytes of the middle rank, which has two neighbours."""
    comm, found = Counting(MPI.COMM_WORLD), {}
    comm.sent = []
    for name, make in workloads(comm, 96, 96).items():
        steps = make()
        comm.sent.clear()
        taken = steps(10_000 if name == "unmix" else 100)
        sizes = {
            kind: [size for each, size in comm.sent if each == kind]
            for kind in ("reduction", "gather", "neighbour")
        }
        found[name] = {kind: [len(s) / taken, sum(s) / taken] for kind, s in sizes.items()}
    return MPI.COMM_WORLD.bcast(found, root=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pdlops.ConvergenceWarning)  # the runs are cut short
    if sys.argv[1] == "count":
        measured = traffic_per_step()
    else:
        measured = {name: seconds_per_step(name) for name in LABELS}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
