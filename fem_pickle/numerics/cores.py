"""Count the cores that an MPI rank may use, and share work among its threads."""

import ctypes
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

from fem_pickle.base.arrays import Floats
from fem_pickle.numerics.cgroups import core_limit
from fem_pickle.numerics.ranks import blocks, ranks_on_node, split

_threads: ContextVar[int] = ContextVar("threads", default=1)
_blas = cache(ThreadpoolController)
_CAN_PIN = hasattr(os, "sched_setaffinity")


def threads() -> int:
    """Return how many threads this rank may use now: one, outside `using_cores`."""
    return _threads.get()


@contextmanager
def using_cores(comm: MPI.Intracomm) -> Iterator[None]:
    """Share the node's cores among its ranks, so that ranks × threads ≤ cores. Collective."""
    count = _cores_per_rank(comm)
    token = _threads.set(count)
    _shorten_openmp_spin()
    try:
        with _blas_at_most(count):
            yield
    finally:
        _threads.reset(token)


def _blas_at_most(count: int) -> AbstractContextManager[object]:
    """Limit BLAS to `count` threads in a block. A lower limit, which the user chose, is kept."""
    # An OpenBLAS on OpenMP, such as conda-forge's, does not read its own variable.
    asked = os.environ.get("OPENBLAS_NUM_THREADS", "")
    if asked.isdigit() and _blas().select(internal_api="openblas").select(threading_layer="openmp"):
        count = min(count, int(asked) or count)
    libraries = _blas().select(user_api="blas").info()
    above = [library["filepath"] for library in libraries if library["num_threads"] > count]
    return _blas().select(filepath=above).limit(limits=count)


def _shorten_openmp_spin() -> None:
    """Let idle threads of LLVM's OpenMP sleep at once, unless the user has chosen otherwise.

    They would spin for 200 ms after each BLAS call, on the cores that this rank's threads need.
    """
    if not {"KMP_BLOCKTIME", "OMP_WAIT_POLICY"} & os.environ.keys():
        for library in _blas().select(prefix="libomp").lib_controllers:
            library.dynlib.kmp_set_blocktime(0)


def serial_blas(wanted: bool = True) -> AbstractContextManager[object]:
    """Limit BLAS to one thread in a block of short calls, which a second would only delay."""
    return _blas().limit(limits=1, user_api="blas") if wanted else nullcontext()


def thread_map[T, R](work: Callable[[T], R], items: Iterable[T], serial: bool = False) -> list[R]:
    """Return `work(item)` for each item, computed on this rank's threads unless `serial`.

    The work must release the interpreter lock to gain from this. The calling thread takes part,
    since its core is awake and its memory is mapped already.
    """
    waiting, results = deque(enumerate(items)), dict[int, R]()
    if serial or threads() == 1 or len(waiting) < 2:
        return [work(item) for _, item in waiting]

    def drain() -> None:
        """Take items from the shared queue until it is empty."""
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = work(item)
        finally:
            waiting.clear()  # after an error, too

    own, *others = _workers_from_here()
    with serial_blas(), _as_worker(own.cores):
        futures = [
            future
            for worker in others[: len(waiting) - 1]
            if (future := worker.submit_if_alive(drain))
        ]
        try:
            drain()
        finally:
            started = [future for future in futures if not future.cancel()]
            wait(started)
    for future in started:
        future.result()
    return [results[index] for index in range(len(results))]


def product(left: Floats, right: Floats) -> Floats:
    """Return left @ right, with the rows shared among this rank's threads even if BLAS has one."""
    if threads() == 1 or left.size * right.shape[1] < 2e7:
        return left @ right
    out = np.empty((len(left), right.shape[1]))
    thread_map(lambda rows: np.matmul(left[rows], right, out=out[rows]), split(len(out), threads()))
    return out


def subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    """Subtract left @ right from `target` in place, by threads and with no copy of its size."""

    def subtract(columns: slice) -> None:
        target[:, columns] -= left @ right[:, columns]

    thread_map(subtract, blocks(right.shape[1], 256), serial=left.size * right.shape[1] < 2e7)


def gram(rows: Floats) -> Floats:
    """Return the Gram matrix rows @ rowsᵀ, with the columns shared among this rank's threads."""
    parts = [rows[:, some] for some in split(rows.shape[1], threads())]
    return np.sum(
        thread_map(lambda part: part @ part.T, parts, rows.size * len(rows) < 2e7), axis=0
    )


def ahead[R](work: Callable[[], R]) -> Callable[[], R]:
    """Return a function that gives the result of `work`, which starts now if a core is idle.

    The work must release the interpreter lock, and make no collective call.
    """
    libraries = _blas().select(user_api="blas").info()
    if threads() == 1 or any(library["num_threads"] > 1 for library in libraries):
        return cache(work)
    future = _workers_from_here()[-1].submit_if_alive(work)
    return future.result if future else cache(work)


@dataclass(frozen=True)
class _Worker:
    """A worker is a thread that is pinned to a share of this rank's cores.

    Without pinning, Linux in a virtual machine takes a sleeping core for a busy one, and wakes two
    threads on the same core.
    """

    cores: list[int]
    executor: ThreadPoolExecutor

    def submit_if_alive[R](self, work: Callable[[], R]) -> Future[R] | None:
        """Start the work, or return None if the main thread has ended and Python refuses it."""
        with suppress(RuntimeError):
            return self.executor.submit(work)
        return None


@cache
def _workers(allowed: frozenset[int], count: int) -> list[_Worker]:
    """Return `count` workers that share the allowed cores. They last as long as the process."""
    shares = [sorted(allowed)[share] for share in split(len(allowed), count)]
    return [
        _Worker(share, ThreadPoolExecutor(1, initializer=_start_worker, initargs=(share,)))
        for share in shares
    ]


def _start_worker(cores: list[int]) -> None:
    """Give the calling thread one OpenMP thread, and pin it to its cores.

    A BLAS on OpenMP has a limit for each calling thread, so `serial_blas` does not reach a worker.
    The pinning comes last, since LLVM's OpenMP resets the affinity of a thread that is new to it.
    """
    _blas().select(user_api="openmp").limit(limits=1)
    _pin(cores)


# A forked process inherits the executors, but not their threads.
os.register_at_fork(after_in_child=_workers.cache_clear)


def _workers_from_here() -> list[_Worker]:
    """Return this rank's workers, with the one on the caller's core first."""
    here = _libc().sched_getcpu() if _CAN_PIN else 0
    workers = _workers(frozenset(_allowed_cores()), threads())
    return sorted(workers, key=lambda worker: here not in worker.cores)


@contextmanager
def _as_worker(cores: list[int]) -> Iterator[None]:
    """Pin the calling thread to some cores within a block, and let it use no further threads."""
    allowed, token = _allowed_cores(), _threads.set(1)
    try:
        _pin(cores)
        yield
    finally:
        _pin(allowed)
        _threads.reset(token)


def _pin(cores: Iterable[int]) -> None:
    """Restrict the calling thread to these cores, where the system allows it."""
    if _CAN_PIN:
        with suppress(OSError):
            os.sched_setaffinity(0, cores)


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if _CAN_PIN else set(range(os.cpu_count() or 1))


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _cores_per_rank(comm: MPI.Intracomm) -> int:
    """Return this rank's share of its node's cores, within all limits on them. Collective.

    The limits are the affinity mask, the control group's quota and OMP_NUM_THREADS.
    """
    mine, name = _allowed_cores(), MPI.Get_processor_name()
    shared = set().union(*(cores for node, cores in comm.allgather((name, mine)) if node == name))
    count = min(len(mine), math.ceil(min(len(shared), core_limit())) // ranks_on_node(comm))
    # OpenMP allows a list, with a number for each level of nesting.
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(count, int(asked)) if asked.isdigit() else count)
