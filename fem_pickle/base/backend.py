"""Load DOLFINx, PETSc, SLEPc and MPI, with a clear error where they are missing or unsuitable."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

_OLDEST_DOLFINX = (0, 11)
_WAYS = """\
Get it in one of these ways:
  - on Linux x86-64, in a new environment, with this package's extra: pip install ".[binary]"
  - with conda: conda install -c conda-forge fenics-dolfinx=0.11 "petsc=*=real*" slepc4py mpich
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


@contextmanager
def _without_petsc_signal_handlers() -> Iterator[None]:
    """They would replace the program's own, and report a closed pipe or a SIGTERM as a crash."""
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
