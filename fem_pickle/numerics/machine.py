"""How much memory a rank may use."""

import ctypes

from mpi4py import MPI

import psutil

from fem_pickle.numerics.cgroups import memory_limit
from fem_pickle.numerics.ranks import ranks_on_node


def memory_per_rank(comm: MPI.Intracomm) -> float:
    """Bytes for each rank on the tightest node, within a container's or job's limit. Collective."""
    total = min(psutil.virtual_memory().total, memory_limit())
    return comm.allreduce(total / ranks_on_node(comm), op=MPI.MIN)


def return_freed_memory() -> None:
    """Hand back what glibc keeps of freed arrays, which would otherwise add to the next peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
