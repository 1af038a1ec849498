"""Results replace earlier ones whole, and touch nothing else."""

import ctypes
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import pytest
from helpers import cli, launch, write_case

from fem_pickle.base.errors import InputError
from fem_pickle.io.results import xdmf
from fem_pickle.io.results.folder import replacing


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def run(case, out, *words):
    return cli("run", case, "--out", out, "--no-report", *words)


def test_a_failure_while_writing_leaves_earlier_results_whole(tmp_path, monkeypatch):
    case, out = write_case(tmp_path), tmp_path / "out"
    run(case, out, "--method", "kriging")
    before = contents(out)

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(xdmf, "write_fields", full_disk)
    result = run(case, out)
    assert result.exit_code == 2
    assert "Earlier results are unchanged" in result.stderr
    assert contents(out) == before


def test_a_new_run_drops_its_own_stale_files_and_no_others(tmp_path):
    case = write_case(tmp_path)
    (tmp_path / "realisations.csv").write_text("mine")
    before = contents(tmp_path)
    run(case, tmp_path)
    assert (tmp_path / "unrefined.csv").exists()
    run(case, tmp_path, "--method", "kriging")
    assert not (tmp_path / "unrefined.csv").exists()
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.parametrize("name", ["cells.csv", "unrefined.csv"])
def test_a_users_file_with_a_results_name_is_never_replaced(tmp_path, name):
    case = write_case(tmp_path)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    result = run(case, tmp_path, "--progress")
    assert result.exit_code == 2
    assert f"{name} exists" in result.stderr
    assert "ensemble" not in result.stderr
    assert contents(tmp_path) == before


def test_the_output_must_be_a_folder(tmp_path):
    case = write_case(tmp_path)
    assert "is not a folder" in run(case, case / "out").stderr


def test_forward_does_not_replace_its_own_input(tmp_path):
    case, out = write_case(tmp_path), tmp_path / "out"
    run(case, out, "--method", "kriging")
    assert cli("forward", case, "--field", out / "cells.csv", "--out", out).exit_code == 2


NAMES = ("a.csv", "b.csv", "summary.json")


def write(folder, text):
    with replacing(folder, "results", MPI.COMM_SELF) as staging:
        for name in NAMES:
            (staging / name).write_text(text)


def texts(folder):
    return [(folder / name).read_text() for name in NAMES if (folder / name).exists()]


def before_each_move(monkeypatch, act):
    move = os.replace
    monkeypatch.setattr(os, "replace", lambda source, target: (act(target), move(source, target)))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_signal_to_another_thread_waits_until_all_files_are_new(tmp_path, monkeypatch, stop):
    def send(target):
        if target == tmp_path / "b.csv":
            other.submit(lambda: signal.pthread_kill(threading.get_ident(), stop)).result()

    write(tmp_path, "old")
    before_each_move(monkeypatch, send)
    previous = signal.signal(stop, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(1) as other:
            other.submit(int).result()  # started now, it inherits no mask
            with pytest.raises(KeyboardInterrupt):
                write(tmp_path, "new")
    finally:
        signal.signal(stop, previous)
    assert texts(tmp_path) == ["new"] * 3


STOPPED = """
import os, signal, sys, time
from pathlib import Path
from mpi4py import MPI
from fem_pickle.io.results.folder import replacing
folder, move, ranks = Path(sys.argv[1]), os.replace, MPI.COMM_WORLD.allgather(os.getpid())
def slowly(source, target):
    if target == folder / "b.csv":
        for rank in ranks:
            os.kill(rank, signal.SIGTERM)
        time.sleep(0.5)
    move(source, target)
os.replace = slowly
with replacing(folder, "results", MPI.COMM_WORLD) as staging:
    for name in sys.argv[2:]:
        (staging / name).write_text("new")
"""


def test_sigterm_to_all_ranks_ends_them_once_all_files_are_new(tmp_path):
    write(tmp_path, "old")
    assert launch("-c", STOPPED, tmp_path, *NAMES, ranks=2, status=None).returncode != 0
    assert texts(tmp_path) == ["new"] * 3
    assert len(contents(tmp_path)) == 4


def test_old_and_new_files_are_at_no_moment_mixed(tmp_path, monkeypatch):
    seen = []
    write(tmp_path, "old")
    summary = tmp_path / "summary.json"
    before_each_move(monkeypatch, lambda _: seen.append((texts(tmp_path), summary.exists())))
    with ThreadPoolExecutor(1) as other:  # where no signal can be postponed
        other.submit(write, tmp_path, "new").result()
    assert all(len(set(found)) <= 1 and whole == (len(found) == 3) for found, whole in seen)


def test_a_failure_while_renaming_brings_the_earlier_results_back(tmp_path, monkeypatch):
    def fail_once(target):
        if target == tmp_path / "b.csv" and not failed:
            failed.append(target)
            raise OSError("Disk quota exceeded")

    failed = []
    write(tmp_path, "old")
    before_each_move(monkeypatch, fail_once)
    with pytest.raises(InputError, match="unchanged"):
        write(tmp_path, "new")
    assert texts(tmp_path) == ["old"] * 3


def test_a_handler_that_compiled_code_has_set_outlives_a_run(tmp_path):
    libc = ctypes.CDLL(None)
    libc.signal.argtypes, libc.signal.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
    theirs = ctypes.cast(libc.getpid, ctypes.c_void_p).value
    previous = libc.signal(signal.SIGTERM, theirs)
    try:
        run(write_case(tmp_path), tmp_path / "out", "--method", "kriging")
    finally:
        after = libc.signal(signal.SIGTERM, previous)
    assert after == theirs
