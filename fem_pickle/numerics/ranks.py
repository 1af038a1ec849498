"""Divide work among MPI ranks, and make an error on one rank reach them all."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from fem_pickle.base.errors import InputError

# Seconds that a rank with an error waits for the others to have it too.
_ERROR_TIMEOUT = 5.0
# How launchers tell of their tasks. mpiexec may run within a step of Slurm, so it comes first.
# SLURM_NTASKS is not one: it counts the allocation, in which a script may run a single process.
_TASK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# Slurm numbers its batch and interactive steps, which are one process each, from here up.
_SPECIAL_STEPS = 0xFFFFFFF0


def require_one_world() -> None:
    """Refuse tasks that a launcher started together, but that MPI has left each on its own."""
    variable = next((name for name in _TASK_COUNTS if _number(name)), "")
    tasks, is_slurm = _number(variable), variable.startswith("SLURM")
    if tasks < 2 or MPI.COMM_WORLD.size > 1 or (is_slurm and _is_slurm_shell()):
        return
    library = " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())
    raise InputError(
        f"{tasks} tasks were started together ({variable}), but this MPI ({library}) does not "
        "understand their launcher: each would do all the work and write the same files. With "
        "srun, choose from `srun --mpi=list`: --mpi=pmi2 for MPICH, --mpi=pmix for Open MPI. "
        "Or use the mpiexec that came with this MPI. If the tasks are meant as separate runs, "
        f"each with its own folder, start them by `env {variable}=1 fem-pickle ...`."
    )


def _is_slurm_shell() -> bool:
    """Return whether this is the shell of `salloc` or `srun --pty`, where a command runs once."""
    has_terminal = "SLURM_PTY_PORT" in os.environ and _number("SLURM_PROCID") == 0
    return has_terminal or _number("SLURM_STEP_ID") >= _SPECIAL_STEPS


def _number(variable: str) -> int:
    """Return an environment variable as a whole number, or 0 if it is not one."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def ranks_on_node(comm: MPI.Intracomm) -> int:
    """Return how many ranks share this node's cores and memory. Collective."""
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
    """Re-raise a block's error if every rank has one. Otherwise abort, or the rest would hang."""
    if comm.size == 1:
        yield
        return
    barrier_comm = comm.Dup()
    try:
        yield
    except Exception as error:
        arrived, deadline = barrier_comm.Ibarrier(), time.monotonic() + _ERROR_TIMEOUT
        while not arrived.Test():
            if time.monotonic() > deadline:
                is_input = isinstance(error, InputError)
                report = f"{error}\n" if is_input else traceback.format_exc()
                print(f"Error on rank {comm.rank}: {report}", end="", file=sys.stderr, flush=True)
                time.sleep(0.2)  # the launcher forwards the message before it stops
                comm.Abort(2 if is_input else 1)
            time.sleep(0.01)
        barrier_comm.Free()
        raise
    barrier_comm.Free()


def on_root[R](comm: MPI.Intracomm, work: Callable[[], R]) -> R:
    """Run `work` on the first rank, and give its result or its error to all."""
    if comm.size == 1:
        return work()
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)
