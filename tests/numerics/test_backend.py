"""PETSc, SLEPc and DOLFINx: which builds serve, and what they must not do unseen."""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import LEFT_TO_RIGHT, box, cli, launch
from petsc4py import PETSc

import fem_pickle as fp
from fem_pickle.base import backend
from fem_pickle.base.errors import SolveError
from fem_pickle.numerics.cores import serial_blas
from fem_pickle.numerics.eigen.krylov_schur import Operator, slepc_pairs
from fem_pickle.numerics.eigen.truncation import Truncation
from fem_pickle.numerics.petsc import with_defaults


@pytest.mark.parametrize(
    ("module", "name", "value", "cause"),
    [
        (PETSc, "ScalarType", np.complex128, "built for complex128"),
        (PETSc, "ScalarType", np.float32, "built for float32"),
        (dolfinx, "__version__", "0.9.0", "this one is 0.9.0"),
        (dolfinx, "__version__", "0.10.0.post2", "this one is 0.10.0"),
    ],
)
def test_an_unsuitable_build_is_refused_with_what_to_install(
    monkeypatch, module, name, value, cause
):
    monkeypatch.setattr(module, name, value)
    with pytest.raises(ImportError, match=cause):
        _ = fp.invert
    result = cli("check", "case.toml")
    assert result.exit_code == 1
    assert "+petsc4py+slepc4py ^petsc+double~complex" in result.stderr


@pytest.mark.parametrize("version", ["0.12.0.dev0", "1.0.0"])
def test_a_later_dolfinx_is_let_through(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    backend.require_backend()


def test_a_dolfinx_built_without_petsc4py_is_refused(monkeypatch):
    def load(name):
        if name == "dolfinx":
            raise AssertionError

    monkeypatch.setattr(backend, "import_module", load)
    with pytest.raises(ImportError, match="cannot import dolfinx"):
        backend.require_backend()


HOST = """
import os, signal
os.environ["PETSC_OPTIONS"] = "-mine 7"
signal.signal(signal.SIGTERM, lambda *_: print("handled"))
import fem_pickle
fem_pickle.Samples
from petsc4py import PETSc
signal.raise_signal(signal.SIGTERM)
signal.raise_signal(signal.SIGPIPE)
print(os.environ["PETSC_OPTIONS"], PETSc.Options()["mine"])
"""


def test_the_library_leaves_a_programs_signal_handlers_and_options_alone():
    assert launch("-c", HOST).stdout == "handled\n-mine 7 7\n"


@pytest.mark.parametrize("failing", range(3))
def test_any_right_hand_side_that_does_not_converge_is_reported(failing):
    problem = fp.Diffusion(box(12, 12), LEFT_TO_RIGHT, solver=fp.SolverSettings(kind="multigrid"))
    model, values = problem.forward(np.zeros(144))
    sides = np.zeros((3, 144))  # a side of zeros converges at once
    sides[failing] = 1
    with with_defaults({"flow_ksp_max_it": 1}), pytest.raises(SolveError):
        model.inverse(values).apply(sides)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize(("where", "call"), [("apply", 1), ("apply", 50), ("terms", 1)])
def test_an_exception_within_slepc_reaches_the_caller_as_it_was(where, call, kind):
    spectrum, calls = np.linspace(1, 2, 400), []

    def passing(place):
        calls.append(place)
        if place == where and calls.count(place) == call:
            raise kind("once")

    class Rule(Truncation):
        def terms(self, *arguments):
            passing("terms")
            return super().terms(*arguments)

    def apply(x):
        passing("apply")
        return spectrum * x

    operator = Operator(apply, MPI.COMM_SELF, np.arange(400), spectrum.sum())
    with pytest.raises(kind, match="once"):
        slepc_pairs(operator, Rule(3), 0)
    assert slepc_pairs(operator, Rule(3), 0)[0][:3] == pytest.approx(spectrum[:-4:-1])


@pytest.mark.parametrize(
    ("libraries", "name"),
    [
        ("/env/lib/libblis.so.4.0.0 /env/lib/liblapack.so.3.11.0", "BLIS with netlib's LAPACK"),
        ("/usr/lib/blas/libblas.so.3.11.0 /usr/lib/liblapack.so.3", "netlib's reference BLAS"),
        ("/usr/lib/libblas.so.3 /usr/lib/libopenblasp-r0.3.21.so", None),
        ("/usr/lib/libblas.so.3 /env/numpy.libs/libscipy_openblas64_-0f6a.so", None),
        ("/aocl/libblis-mt.so.5 /aocl/libflame.so /usr/lib/liblapack.so.3", None),
        ("/env/lib/libmkl_rt.so.2", None),
        ("/opt/cray/libsci_gnu.so.6", None),
    ],
)
def test_only_a_blas_that_is_known_to_be_slow_is_named(libraries, name):
    assert backend.slow_blas(libraries.replace(" ", "\n")) == name


SLOW_BLAS = """
import fem_pickle.base.backend
fem_pickle.base.backend.slow_blas = lambda libraries: "BLIS"
fem_pickle.Samples, fem_pickle.invert
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists its libraries")
def test_a_slow_blas_is_warned_of_once_among_all_ranks():
    assert launch("-c", SLOW_BLAS, ranks=2).stderr.count("NumPy and SciPy use BLIS") == 1


def test_mumps_factors_again_on_another_number_of_threads():
    problem = fp.Diffusion(box(16, 16), LEFT_TO_RIGHT, solver=fp.SolverSettings(kind="direct"))
    for serial in (False, True, False):
        with serial_blas(serial):
            u = problem.solve_states(np.zeros(256))[0]
        np.testing.assert_allclose(u, 1 - problem.centroids[:, 0], atol=1e-10)
