"""How much memory a rank may use."""

import ctypes
from functools import cache

from mpi4py import MPI

import psutil

from fem_pickle.numerics.cgroups import memory_limit
from fem_pickle.numerics.ranks import ranks_on_node


def memory_per_rank(comm: MPI.Intracomm) -> float:
    """Bytes for each rank on the tightest node, within a container's or job's limit. Collective."""
    total = min(psutil.virtual_memory().total, memory_limit())
    return comm.allreduce(total / ranks_on_node(comm), op=MPI.MIN)


@cache
def memory_of_process() -> float:
    """At least this many bytes are each rank's, even if all ranks share one node."""
    ranks = min(MPI.COMM_WORLD.size, psutil.cpu_count() or 1)
    return float(min(psutil.virtual_memory().total, memory_limit()) / ranks)


def return_freed_memory() -> None:
    """Hand back what glibc keeps of freed arrays, which would otherwise add to the next peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
