"""Find how much memory a rank may use, and return freed memory to the system."""

import ctypes
from functools import cache

from mpi4py import MPI

import psutil

from fem_pickle.numerics.cgroups import memory_limit
from fem_pickle.numerics.ranks import ranks_on_node


def memory_per_rank(comm: MPI.Intracomm) -> float:
    """Return the bytes for each rank on the tightest node, within any job's limit. Collective."""
    total = min(psutil.virtual_memory().total, memory_limit())
    return comm.allreduce(total / ranks_on_node(comm), op=MPI.MIN)


@cache
def memory_of_process() -> float:
    """Return the bytes for each rank if all share one node. This needs no communication."""
    ranks = min(MPI.COMM_WORLD.size, psutil.cpu_count() or 1)
    return float(min(psutil.virtual_memory().total, memory_limit()) / ranks)


def return_freed_memory() -> None:
    """Hand back what glibc keeps of freed arrays, which would otherwise add to the next peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
