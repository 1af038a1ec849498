"""The set-up: its choice of a route, what it does with an earlier environment, and its result."""

import os
import platform
import re
import runpy
import shutil
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import pytest
from helpers import TESTS, read_summary
from threadpoolctl import threadpool_info

ROOT, PREFIX = TESTS.parent, Path(sys.prefix)
SCRIPT = runpy.run_path(ROOT / "scripts/install.py")
made_by_make = pytest.mark.skipif(
    not (PREFIX / "conda-meta/fem-pickle.txt").exists(),
    reason="this is not the conda environment that `make setup` builds",
)
has_binary = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"),
    reason="the `binary` extra is for Linux x86-64",
)
# It stands for `micromamba create --yes --prefix FOLDER ...`.
SUCCEEDS = 'mkdir -p "$4/conda-meta" "$4/bin"\n'
SUCCEEDS += 'echo "#!/bin/sh" > "$4/bin/python"; chmod +x "$4/bin/python"; seq 500'
OFFLINE = "echo Subdir conda-forge/noarch not loaded!; exit 1"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "a project/.venv"


def with_micromamba(script, folder):
    """Return the variables under which this shell script is taken for micromamba."""
    (folder / "micromamba").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "micromamba").chmod(0o755)
    return os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "TMPDIR": str(folder)}


def install(folder, script, *options):
    words = sys.executable, ROOT / "scripts/install.py", folder, *options
    variables = with_micromamba(script, folder.parents[1])
    return subprocess.run(words, env=variables, capture_output=True, text=True)


def earlier_environment(folder):
    folder.mkdir(parents=True)
    (folder / "pyvenv.cfg").write_text("mine")


def test_an_install_prints_a_few_lines_and_is_not_repeated(folder):
    first, second = install(folder, SUCCEEDS), install(folder, "exit 1")
    assert (first.returncode, first.stderr, len(first.stdout.splitlines())) == (0, "", 4)
    assert (second.returncode, "is in place" in second.stdout) == (0, True)


def test_an_environment_that_was_moved_is_built_again(folder):
    install(folder, SUCCEEDS)
    assert "Fetching" in install(folder.rename(folder.with_name("moved")), SUCCEEDS).stdout


def test_an_earlier_environment_is_kept_aside(folder):
    earlier_environment(folder)
    assert ".venv.old" in install(folder, SUCCEEDS).stdout
    assert (folder.parent / ".venv.old/pyvenv.cfg").read_text() == "mine"
    assert not (folder / "pyvenv.cfg").exists()


def test_a_failure_is_shown_and_puts_the_earlier_environment_back(folder):
    earlier_environment(folder)
    done = install(folder, 'mkdir -p "$4/half"; echo nothing provides petsc; exit 1')
    assert (done.returncode, "nothing provides petsc" in done.stderr) == (1, True)
    assert "binary" not in done.stdout
    assert sorted(each.name for each in folder.parent.rglob("*")) == [".venv", "pyvenv.cfg"]


def test_what_a_killed_install_left_does_not_displace_the_earlier_environment(folder):
    earlier_environment(folder)
    assert install(folder, 'mkdir -p "$4/half"; kill -9 $PPID').returncode == -9
    assert install(folder, SUCCEEDS).returncode == 0
    assert not (folder / "half").exists()
    assert (folder.parent / ".venv.old/pyvenv.cfg").read_text() == "mine"


def test_a_folder_that_is_no_environment_is_left_alone(folder):
    folder.mkdir(parents=True)
    (folder / "notes.txt").write_text("mine")
    assert "is not a Python environment" in install(folder, SUCCEEDS).stderr
    assert [each.name for each in folder.iterdir()] == ["notes.txt"]


def test_the_binary_extra_is_not_taken_where_conda_forge_is_demanded(folder):
    done = install(folder, OFFLINE, "--stack", "conda")
    assert (done.returncode, "conda-forge cannot be reached" in done.stderr) == (1, True)
    assert not folder.exists()


def test_pip_is_held_to_what_conda_installed(tmp_path):
    for name, installer in [("NumPy-2.0.1", "conda"), ("rich-1.0", "pip")]:
        record = tmp_path / f"lib/python3.12/site-packages/{name}.dist-info"
        record.mkdir(parents=True)
        (record / "INSTALLER").write_text(installer)
    pins = SCRIPT["constraints_beside_conda"](tmp_path).lower().splitlines()
    assert [pin for pin in pins if pin.startswith("numpy=")] == ["numpy==2.0.1"]
    assert set(pins) - set((ROOT / "constraints.txt").read_text().lower().splitlines()) == {
        "numpy==2.0.1"
    }


def test_the_environment_file_pins_versions_and_names_no_address():
    specs = SCRIPT["conda_specs"]()
    assert [spec for spec in specs if not re.match(r"[\w-]+=\d", spec)] == ["pip"]
    assert "://" not in (ROOT / "environment.yml").read_text()


@made_by_make
def test_the_libraries_are_conda_forges_on_one_openblas():
    for name in ("fenics-dolfinx", "petsc4py", "mpi4py", "numpy", "scipy", "numba"):
        assert (distribution(name).read_text("INSTALLER") or "").strip() != "pip"
    libraries = [each for each in threadpool_info() if each["user_api"] == "blas"]
    assert [each["internal_api"] for each in libraries] == ["openblas"]


FORM = """
from mpi4py import MPI
import dolfinx, ufl
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
form = dolfinx.fem.form(4 * ufl.SpatialCoordinate(mesh)[0] * ufl.dx)
total = mesh.comm.reduce(dolfinx.fem.assemble_scalar(form))
if total is not None:
    print(mesh.comm.size, round(total, 9))
"""


@made_by_make
def test_forms_compile_without_activation_or_a_compiler_on_the_path(tmp_path):
    (tmp_path / "ssh").symlink_to(shutil.which("false"))  # Open MPI wants one, even on one node
    words = PREFIX / "bin/mpiexec", "-n", "2", PREFIX / "bin/python", "-c", FORM
    variables = os.environ | {"PATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    assert subprocess.check_output(words, env=variables, text=True, timeout=120) == "2 2.0\n"


@made_by_make
def test_activation_finds_the_programs_and_is_undone():
    script = '. "$0"; command -v python fem-pickle mpiexec mf6; deactivate; echo $PATH'
    words = shutil.which("bash"), "-c", script, PREFIX / "bin/activate"
    *found, path = subprocess.check_output(words, env={"PATH": os.defpath}, text=True).splitlines()
    assert ([Path(each).parent for each in found], path) == ([PREFIX / "bin"] * 4, os.defpath)


@has_binary
def test_without_conda_forge_the_demo_runs_on_the_binary_extra(tmp_path):
    """This is a real install from PyPI, in a copy of the project."""
    for name in ("fem_pickle", "scripts"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("Makefile", "README.md", "environment.yml", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    # conda's Python looks for libraries in its own environment first, so another is a better test.
    others = filter(None, map(shutil.which, SCRIPT["other_pythons"]()))
    others = (each for each in others if not Path(each).is_relative_to(PREFIX))
    python = next(filter(SCRIPT["suits_binary"], others), sys.executable)
    done = subprocess.run(
        ["make", "demo", "STACK=auto", "EXTRAS=", f"PYTHON={python}"],
        cwd=tmp_path,
        env=with_micromamba(OFFLINE, tmp_path) | {"PYTHONPATH": ""},
        capture_output=True,
        text=True,
        timeout=600,
    )
    if "Failed to establish a new connection" in done.stderr and "CI" not in os.environ:
        pytest.skip("PyPI cannot be reached")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "conda-forge cannot be reached" in done.stdout
    assert list(tmp_path.glob(".venv/lib/*/site-packages/dolfinx_solver_real-*"))
    errors = read_summary(tmp_path / "out/demo/out")["errors"]
    assert errors["log_k"]["rmse"] < 0.8 * errors["kriging"]["log_k"]["rmse"]
    shutil.rmtree(tmp_path / ".venv")  # pytest would keep three of them
