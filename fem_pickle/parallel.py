"""Ranks and threads: how many there are, how work is cut for them, and how errors cross them."""

import math
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from mpi4py import MPI

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

from fem_pickle.errors import InputError

_threads: ContextVar[int] = ContextVar("threads", default=1)
_blas = cache(ThreadpoolController)

# Seconds that a rank with an error waits for the others to have it too.
_PATIENCE = 5.0


def threads() -> int:
    """How many threads this rank may use now."""
    return _threads.get()


@contextmanager
def using_cores(comm: MPI.Intracomm) -> Iterator[None]:
    """Share the node's cores among its ranks, so that ranks × threads ≤ cores. Collective."""
    count = _cores_per_rank(comm)
    token = _threads.set(count)
    try:
        with _blas().limit(limits=count, user_api="blas"):
            yield
    finally:
        _threads.reset(token)


def serial_blas(wanted: bool = True) -> AbstractContextManager[object]:
    """One BLAS thread for a block of short calls, which waking a second would only delay."""
    return _blas().limit(limits=1, user_api="blas") if wanted else nullcontext()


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


def _cores_per_rank(comm: MPI.Intracomm) -> int:
    everything = set(range(os.cpu_count() or 1))
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else everything
    name = MPI.Get_processor_name()
    shared = set().union(*(cores for node, cores in comm.allgather((name, mine)) if node == name))
    count = min(len(mine), min(len(shared), _container_cores()) // ranks_on_node(comm))
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(count, int(asked)) if asked.isdigit() else count)


def _container_cores() -> int:
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(quota) / int(period))
    except (OSError, ValueError):
        return os.cpu_count() or 1


@cache
def _pool(count: int) -> ThreadPoolExecutor:
    """Threads that each keep to their own share of this rank's cores.

    In a virtual machine Linux takes a sleeping core for a busy one, and wakes two threads on one.
    """
    if not hasattr(os, "sched_setaffinity"):
        return ThreadPoolExecutor(count)
    cores = sorted(os.sched_getaffinity(0))
    shares = [cores[share] for share in split(len(cores), count)]

    def settle() -> None:
        with suppress(OSError):
            os.sched_setaffinity(0, shares.pop())

    return ThreadPoolExecutor(count, initializer=settle)


def thread_map[T, R](work: Callable[[T], R], items: Iterable[T], serial: bool = False) -> list[R]:
    """`map` on this rank's threads, for work that releases the interpreter lock."""
    items = list(items)
    if serial or threads() == 1 or len(items) < 2:
        return [work(item) for item in items]
    with serial_blas():
        futures = [_pool(threads()).submit(work, item) for item in items]
        wait(futures)
    return [future.result() for future in futures]


def ahead[R](work: Callable[[], R]) -> Callable[[], R]:
    """A function that gives the result of `work`, which begins now if this rank has an idle core.

    The work must release the interpreter lock, and make no collective call.
    """
    libraries = _blas().select(user_api="blas").info()
    if threads() == 1 or any(library["num_threads"] > 1 for library in libraries):
        return cache(work)
    helper = ThreadPoolExecutor(1)
    future = helper.submit(work)
    helper.shutdown(wait=False)
    return future.result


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
