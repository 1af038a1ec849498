"""A rank's cores: how many it has, and how threads share them."""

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
    """How many threads this rank may use now."""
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
    """Never more than a library has: OPENBLAS_NUM_THREADS, its like or the caller chose that."""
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
    """One BLAS thread for a block of short calls, which waking a second would only delay."""
    return _blas().limit(limits=1, user_api="blas") if wanted else nullcontext()


def thread_map[T, R](work: Callable[[T], R], items: Iterable[T], serial: bool = False) -> list[R]:
    """`map` on this rank's threads, for work that releases the interpreter lock.

    The caller is one of them: its core is awake, and its heap has memory that is touched already.
    """
    waiting, results = deque(enumerate(items)), dict[int, R]()
    if serial or threads() == 1 or len(waiting) < 2:
        return [work(item) for _, item in waiting]

    def drain() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = work(item)
        finally:
            waiting.clear()  # after an error, too

    own, *others = _seats_from_here()
    with serial_blas(), _alone_on(own.cores):
        futures = [future for seat in others[: len(waiting) - 1] if (future := seat.begin(drain))]
        try:
            drain()
        finally:
            begun = [future for future in futures if not future.cancel()]
            wait(begun)
    for future in begun:
        future.result()
    return [results[index] for index in range(len(results))]


def product(left: Floats, right: Floats) -> Floats:
    """A matrix product, with the rows shared among this rank's threads even if BLAS has one."""
    if threads() == 1 or left.size * right.shape[1] < 2e7:
        return left @ right
    out = np.empty((len(left), right.shape[1]))
    thread_map(lambda rows: np.matmul(left[rows], right, out=out[rows]), split(len(out), threads()))
    return out


def subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    """Likewise, a block of columns at a time, so that no copy of the target is made."""

    def subtract(columns: slice) -> None:
        target[:, columns] -= left @ right[:, columns]

    thread_map(subtract, blocks(right.shape[1], 256), serial=left.size * right.shape[1] < 2e7)


def gram(rows: Floats) -> Floats:
    """rows @ rowsᵀ, with the columns shared likewise."""
    parts = [rows[:, some] for some in split(rows.shape[1], threads())]
    return np.sum(
        thread_map(lambda part: part @ part.T, parts, rows.size * len(rows) < 2e7), axis=0
    )


def ahead[R](work: Callable[[], R]) -> Callable[[], R]:
    """A function that gives the result of `work`, which begins now if this rank has an idle core.

    The work must release the interpreter lock, and make no collective call.
    """
    libraries = _blas().select(user_api="blas").info()
    if threads() == 1 or any(library["num_threads"] > 1 for library in libraries):
        return cache(work)
    future = _seats_from_here()[-1].begin(work)
    return future.result if future else cache(work)


@dataclass(frozen=True)
class _Seat:
    """A share of this rank's cores, and a thread that keeps to it.

    In a virtual machine Linux takes a sleeping core for a busy one, and wakes two threads on one.
    """

    cores: list[int]
    helper: ThreadPoolExecutor

    def begin[R](self, work: Callable[[], R]) -> Future[R] | None:
        """None once the main thread has ended, since Python then stops its executors."""
        with suppress(RuntimeError):
            return self.helper.submit(work)
        return None


@cache
def _seats(allowed: frozenset[int], count: int) -> list[_Seat]:
    shares = [sorted(allowed)[share] for share in split(len(allowed), count)]
    return [
        _Seat(share, ThreadPoolExecutor(1, initializer=_start_helper, initargs=(share,)))
        for share in shares
    ]


def _start_helper(cores: list[int]) -> None:
    """Give the calling thread one OpenMP thread, and pin it to its cores.

    A BLAS on OpenMP has a limit for each calling thread, so `serial_blas` does not reach a helper.
    The pinning comes last, since LLVM's OpenMP resets the affinity of a thread that is new to it.
    """
    _blas().select(user_api="openmp").limit(limits=1)
    _pin(cores)


# A forked process inherits the executors, but not their threads.
os.register_at_fork(after_in_child=_seats.cache_clear)


def _seats_from_here() -> list[_Seat]:
    """The one that the caller runs on comes first."""
    here = _libc().sched_getcpu() if _CAN_PIN else 0
    seats = _seats(frozenset(_allowed_cores()), threads())
    return sorted(seats, key=lambda seat: here not in seat.cores)


@contextmanager
def _alone_on(cores: list[int]) -> Iterator[None]:
    """Make the caller like a helper: pinned, and with no helpers of its own."""
    allowed, token = _allowed_cores(), _threads.set(1)
    try:
        _pin(cores)
        yield
    finally:
        _pin(allowed)
        _threads.reset(token)


def _pin(cores: Iterable[int]) -> None:
    if _CAN_PIN:
        with suppress(OSError):
            os.sched_setaffinity(0, cores)


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if _CAN_PIN else set(range(os.cpu_count() or 1))


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _cores_per_rank(comm: MPI.Intracomm) -> int:
    mine, name = _allowed_cores(), MPI.Get_processor_name()
    shared = set().union(*(cores for node, cores in comm.allgather((name, mine)) if node == name))
    count = min(len(mine), math.ceil(min(len(shared), core_limit())) // ranks_on_node(comm))
    # OpenMP allows a list, with a number for each level of nesting.
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(count, int(asked)) if asked.isdigit() else count)
