"""Ranks: how work is cut for them, and how errors cross them."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from fem_pickle.base.errors import InputError

# Seconds that a rank with an error waits for the others to have it too.
_PATIENCE = 5.0


def ranks_on_node(comm: MPI.Intracomm) -> int:
    """How many ranks share this node's cores and memory. Collective."""
    name = MPI.Get_processor_name()
    if comm.size > 1:
        return comm.allgather(name).count(name)
    # Independent runs under one launcher compete too, but cannot be asked collectively.
    for variable in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"):
        if os.environ.get(variable, "").isdigit():
            return int(os.environ[variable])
    return MPI.COMM_WORLD.size


def split(count: int, parts: int, multiple: int = 1) -> list[slice]:
    """Cut `range(count)` into near-equal slices that start at multiples of `multiple`."""
    units = -(-count // multiple)
    edges = [min(count, units * part // parts * multiple) for part in range(parts + 1)]
    return [slice(edges[part], edges[part + 1]) for part in range(parts)]


def blocks(count: int, size: int) -> list[slice]:
    """Cut `range(count)` into slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what any rank raises in a block that has no collective calls."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = [error for error in comm.allgather(failure) if error is not None]
    if failures:
        raise failure if failure is not None else failures[0]


@contextmanager
def ending_all_ranks(comm: MPI.Intracomm) -> Iterator[None]:
    """Let an error pass if every rank has one; else abort, as the others would wait forever."""
    if comm.size == 1:
        yield
        return
    roll_call = comm.Dup()
    try:
        yield
    except Exception as error:
        arrived, deadline = roll_call.Ibarrier(), time.monotonic() + _PATIENCE
        while not arrived.Test():
            if time.monotonic() > deadline:
                is_input = isinstance(error, InputError)
                report = f"{error}\n" if is_input else traceback.format_exc()
                print(f"Error on rank {comm.rank}: {report}", end="", file=sys.stderr, flush=True)
                time.sleep(0.2)  # the launcher forwards the message before it stops
                comm.Abort(2 if is_input else 1)
            time.sleep(0.01)
        roll_call.Free()
        raise
    roll_call.Free()


def on_root[R](comm: MPI.Intracomm, work: Callable[[], R]) -> R:
    """Run `work` on the first rank, and give its result or its error to all."""
    if comm.size == 1:
        return work()
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)
