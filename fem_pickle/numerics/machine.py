"""How much memory a rank may use."""

import ctypes
from pathlib import Path

from mpi4py import MPI

import psutil

from fem_pickle.numerics.ranks import ranks_on_node

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_per_rank(comm: MPI.Intracomm) -> float:
    """Bytes for each rank on the tightest node, within a container's limit. Collective."""
    total = psutil.virtual_memory().total
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            total = min(total, int(text))
    return comm.allreduce(total / ranks_on_node(comm), op=MPI.MIN)


def return_freed_memory() -> None:
    """Hand back what glibc keeps of freed arrays, which would otherwise add to the next peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
