"""Noticing that ``mpiexec`` started the command, and keeping its ranks in step."""

import os
import platform
from collections.abc import Callable
from typing import TypeVar

from pdlops._arrays.ranks import ALONE, MPIRanks, Ranks
from pdlops._runtime.extras import require

T = TypeVar("T")

# The launchers of MPICH and Intel MPI, and of Open MPI. With PMIx, only MPI knows the size.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
_APART = "set PDLOPS_MPI=0 to run each process on its own"


def launched_ranks() -> Ranks:
    """Return the ranks that were started together with this process."""
    started = max(int(os.environ.get(name) or 0) for name in _SIZE_VARIABLES)
    unknown = not started and "PMIX_RANK" in os.environ
    if os.environ.get("PDLOPS_MPI") == "0" or not (started > 1 or unknown):
        return ALONE
    world = require("mpi4py.MPI", "mpi").COMM_WORLD
    if world.size < started:
        raise ValueError(
            f"{started} processes were started but MPI sees {world.size}; use the mpiexec of the "
            f"MPI library that mpi4py loads, or {_APART}"
        )
    return MPIRanks(world) if world.size > 1 else ALONE


def agree(ranks: Ranks, arguments: object) -> None:
    """Refuse ranks that were given different work."""
    if ranks.any(ranks.first(arguments) != arguments)[0]:
        raise ValueError(f"the ranks share one scene but were given different arguments; {_APART}")


def share_cores(ranks: Ranks) -> None:
    """Divide the threads among the ranks that may run on the same cores."""
    if ranks.size > 1:
        import numba

        place = platform.node(), os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else 0
        sharing = ranks.each(place).count(place)
        if "NUMBA_NUM_THREADS" not in os.environ:
            numba.set_num_threads(max(1, numba.get_num_threads() // sharing))


def on_first(ranks: Ranks, work: Callable[[], T]) -> T:
    """Do the work on rank 0 alone. All ranks get its result, or fail with it."""
    if ranks.rank:
        failed, result = ranks.first((False, None))
        if failed:
            raise RuntimeError("rank 0 has failed")
        return result  # type: ignore[return-value]
    try:
        done = work()
    except BaseException:
        ranks.first((True, None))
        raise
    return ranks.first((False, done))[1]
