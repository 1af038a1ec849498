"""The kernels' cache: when it is stale, damaged, unwritable or shared by several processes."""

import importlib
import os
import subprocess
import sys

import numba
import pytest
from helpers import MPIEXEC

from fem_pickle.numerics import jit

SOURCES = {
    "__init__": "",
    "sizes": "SIZE = 100",
    "far": "import numba\n@numba.njit\ndef base(): return 10",
    "near": """
import numba
from toy import far
@numba.njit
def helper(x): return sum([far.base() for _ in range(x)])
""",
    "unused": "def other(): return 0",
    "kernel": """
from fem_pickle.numerics.jit import compiled
from toy.near import helper
from toy.sizes import SIZE
from toy.unused import other
@compiled("i8(i8)")
def kernel(x): return helper(x) + SIZE
""",
}
REPORT = """
from toy.kernel import kernel
print(f"{kernel(1)} {len(kernel.stats.cache_hits)} ", end="")
"""


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    return tmp_path / "toy"


def start(toy, *launcher):
    """Run the kernel in a new process, and return its result and whether it was cached."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(toy.parent / "cache")}
    command = [*launcher, sys.executable, "-B", "-c", REPORT]
    output = subprocess.check_output(command, cwd=toy.parent, env=environment)
    return tuple(map(int, output.split()))


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_the_cache_is_stale_once_anything_that_a_kernel_reaches_changes(toy):
    assert start(toy) == (110, False)
    edit(toy / "unused.py", "0", "1")
    assert start(toy) == (110, True)
    edit(toy / "far.py", "10", "20")
    assert start(toy) == (120, False)
    edit(toy / "sizes.py", "100", "200")
    assert start(toy) == (220, False)
    assert sorted(path.suffix for path in toy.parent.rglob("*.nb?")) == [".nbc", ".nbi"]


def test_ranks_that_compile_at_once_leave_a_sound_cache(toy):
    assert start(toy, MPIEXEC, "-n", "3")[::2] == (110, 110, 110)
    assert start(toy) == (110, True)


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Build a kernel anew in this process, and tell whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "small.py").write_text(
        "from fem_pickle.numerics.jit import compiled\n"
        "@compiled('i8(i8)')\n"
        "def kernel(x): return x + 1"
    )

    def load():
        kernel = importlib.import_module("small").kernel
        del sys.modules["small"]
        assert kernel(1) == 2
        return bool(kernel.stats.cache_hits)

    return load


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_an_empty_or_cut_cache_file_is_written_again(tmp_path, load, suffix, share):
    load()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(path, int(share * path.stat().st_size))
    assert [load(), load()] == [False, True]


def refuse(*_, **__):
    raise OSError


def test_a_read_only_installation_caches_in_the_users_folder(tmp_path, load):
    (tmp_path / "__pycache__").touch()  # root may write anywhere, but not into a file
    assert [load(), load()] == [False, True]
    assert list((tmp_path / "user").rglob("*.nbi"))


def test_kernels_work_where_no_folder_can_be_written(load, monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # how Numba tries a folder
    assert [load(), load()] == [False, False]


def test_a_full_disk_costs_only_the_cache(load, monkeypatch):
    monkeypatch.setattr("os.replace", refuse)
    assert not load()


def test_the_real_kernels_depend_on_the_simd_type():
    from fem_pickle.fields.covariances import sweeps
    from fem_pickle.numerics import simd

    with open(simd.__file__, "rb") as source:
        assert source.read() in jit._dependencies(sweeps._sweep_many.py_func, set())
