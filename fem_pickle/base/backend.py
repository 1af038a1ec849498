"""Load DOLFINx, PETSc, SLEPc and MPI, with a clear error where they are missing or unsuitable."""

import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path

_OLDEST_DOLFINX = (0, 11)
_WAYS = """\
Get it in one of these ways:
  - from conda-forge: `make setup` in a clone of fem-pickle, or in an environment of your own:
    conda install -c conda-forge fenics-dolfinx=0.11 "petsc=*=real*" slepc4py mpich \\
        "libblas=*=*openblas"
  - on Linux x86-64, in a new environment, with this package's extra: pip install ".[binary]"
  - on a cluster: load its real-valued DOLFINx 0.11 module, or in a Spack environment:
    spack install --add py-fenics-dolfinx@0.11+petsc4py+slepc4py ^petsc+double~complex+mumps+metis
  - in the image dolfinx/dolfinx:v0.11.0, after: source dolfinx-real-mode"""


def require_backend() -> None:
    """Import the compiled libraries, MPI first."""
    with _without_petsc_signal_handlers():
        for name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc"):
            try:
                import_module(name)
            # A DOLFINx that was built without petsc4py fails an assertion when it finds one.
            except (ImportError, RuntimeError, AssertionError) as error:
                raise ImportError(
                    f"fem-pickle needs DOLFINx with PETSc, SLEPc and MPI, and cannot import {name} "
                    f"({str(error) or 'its parts were not built for each other'}).\n{_WAYS}"
                ) from error
    version = sys.modules["dolfinx"].__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_DOLFINX:
        raise ImportError(f"fem-pickle needs DOLFINx 0.11, and this one is {version}.\n{_WAYS}")
    scalar = sys.modules["petsc4py.PETSc"].ScalarType.__name__
    if scalar != "float64":
        raise ImportError(
            "fem-pickle needs a PETSc built for real numbers in double precision (float64), "
            f"and this one is built for {scalar}.\n{_WAYS}"
        )
    _warn_of_slow_blas()


def slow_blas(libraries: str) -> str | None:
    """Name the slow BLAS in a list of the paths of loaded libraries, if no fast one is in it.

    Only what is known to be slow is named, so that a vendor's own library raises no false alarm.
    """
    if re.search(r"/lib(\w*openblas|mkl_|flame|flexiblas)[^/\n]*$", libraries, re.MULTILINE):
        return None
    if "/libblis" in libraries and "/liblapack.so" in libraries:
        return "BLIS with netlib's LAPACK"
    return "netlib's reference BLAS" if "/libblas.so" in libraries else None


@cache
def _warn_of_slow_blas() -> None:
    """Warn once in a process, on the first rank. Only Linux lists its libraries in this file."""
    loaded = Path("/proc/self/maps")
    if sys.modules["mpi4py.MPI"].COMM_WORLD.rank or not loaded.exists():
        return
    if name := slow_blas(loaded.read_text(errors="replace")):
        logging.getLogger("fem_pickle").warning(
            f"Warning: NumPy and SciPy use {name}, which slows fem-pickle down. Use OpenBLAS or "
            'MKL instead. With conda: conda install -c conda-forge "libblas=*=*openblas"'
        )


@contextmanager
def _without_petsc_signal_handlers() -> Iterator[None]:
    """Drop PETSc's handlers, which replace the program's and report a SIGTERM as a crash."""
    if "petsc4py.PETSc" in sys.modules:
        yield
        return
    theirs = os.environ.get("PETSC_OPTIONS")
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler true {theirs or ''}"
    try:
        yield
    finally:
        if theirs is None:
            del os.environ["PETSC_OPTIONS"]
        else:
            os.environ["PETSC_OPTIONS"] = theirs
