"""Threads: their results, their errors, and the state that they leave behind."""

import os
import subprocess
import sys
import threading

from mpi4py import MPI

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from fem_pickle.numerics.cores import ahead, serial_blas, thread_map, threads, using_cores


@pytest.fixture
def several():
    with using_cores(MPI.COMM_SELF):
        if threads() == 1 or not hasattr(os, "sched_getaffinity"):
            pytest.skip("needs two cores, and Linux to pin threads to them")
        before = threads(), os.sched_getaffinity(0)
        yield
        assert (threads(), os.sched_getaffinity(0)) == before


def test_results_keep_their_order_and_nested_maps_stay_on_their_thread(several):
    def nested(item):
        return item, set(thread_map(lambda _: threading.get_ident(), range(9)))

    results = thread_map(nested, range(200))
    assert [item for item, _ in results] == list(range(200))
    assert {len(used) for _, used in results} == {1}


def test_two_items_run_at_once_on_separate_cores(several):
    both = threading.Barrier(2, timeout=30)
    first, second = thread_map(lambda _: (both.wait(), os.sched_getaffinity(0))[1], range(2))
    assert first.isdisjoint(second)


def test_each_thread_of_a_map_has_one_blas_thread_and_stays_on_its_cores(several):
    both = threading.Barrier(2, timeout=30)

    def work(_):
        both.wait()
        np.ones((300, 300)) @ np.ones((300, 300))
        counts = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
        return counts, os.sched_getaffinity(0)

    first, second = thread_map(work, range(2))
    assert first[0] == second[0] == {1}
    assert first[1].isdisjoint(second[1])


@pytest.mark.parametrize("on_caller", [True, False])
def test_an_error_on_any_thread_reaches_the_caller_after_all_have_stopped(several, on_caller):
    both, failed, ended = threading.Barrier(2, timeout=30), threading.Event(), []

    def work(item):
        both.wait()
        if (threading.current_thread() is threading.main_thread()) == on_caller:
            failed.set()
            raise KeyError(item)
        failed.wait(30)
        ended.append(item)

    with pytest.raises(KeyError):
        thread_map(work, range(2))
    assert len(ended) == 1


@pytest.mark.parametrize("idle", [False, True])
def test_work_begins_ahead_only_on_an_idle_core_and_fails_where_it_is_needed(several, idle):
    calls = []
    with serial_blas(idle):
        good, bad = ahead(lambda: calls.append(threading.get_ident())), ahead(lambda: 1 / 0)
    good(), good()
    assert len(calls) == 1
    assert (calls[0] != threading.get_ident()) == idle
    with pytest.raises(ZeroDivisionError):
        bad()


def test_a_worker_that_is_busy_ahead_does_not_hold_up_a_map(several):
    released = threading.Event()
    with serial_blas():
        pending = ahead(lambda: released.wait(30))
    assert thread_map(abs, [-1, -2, -3]) == [1, 2, 3]
    released.set()
    assert pending()


ELSEWHERE = """
import multiprocessing, signal, threading
from mpi4py import MPI
from fem_pickle.numerics.cores import _workers_from_here, ahead, serial_blas, thread_map
from fem_pickle.numerics.cores import using_cores

def work(after=None):
    signal.alarm(30)
    if after:
        after.join()
    with using_cores(MPI.COMM_SELF), serial_blas():
        print(ahead(lambda: 1)(), *thread_map(abs, [-2, -3]), flush=True)

with using_cores(MPI.COMM_SELF):
    for worker in _workers_from_here():
        worker.executor.submit(int).result()
"""


@pytest.mark.parametrize(
    "start",
    [
        "multiprocessing.get_context('fork').Process(target=work).start()",
        "threading.Thread(target=work, args=[threading.main_thread()]).start()",
    ],
    ids=["in a forked process", "after the main thread"],
)
def test_work_is_done_where_the_workers_are_gone(several, start):
    done = subprocess.run([sys.executable, "-c", ELSEWHERE + start], capture_output=True, text=True)
    assert done.stdout == "1 2 3\n", done.stderr


BLAS_THREADS = """
from mpi4py import MPI
from threadpoolctl import threadpool_info
from fem_pickle.numerics.cores import threads, using_cores
with using_cores(MPI.COMM_SELF):
    print(threads(), max(e["num_threads"] for e in threadpool_info() if e["user_api"] == "blas"))
"""


def test_a_users_limit_on_blas_is_kept(several):
    limits = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "MKL", "BLIS")}
    output = subprocess.check_output([sys.executable, "-c", BLAS_THREADS], env=os.environ | limits)
    assert output.split() == [b"%d" % threads(), b"1"]


def test_the_first_of_a_list_of_openmp_threads_holds(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1,4")
    with using_cores(MPI.COMM_SELF):
        assert threads() == 1
