"""A clear error where DOLFINx, PETSc, SLEPc or MPI is missing."""

from importlib import import_module

_WAYS = """\
Get it in one of these ways:
  - on Linux x86-64, install this package with its extra: pip install ".[binary]"
  - with conda: conda install -c conda-forge fenics-dolfinx=0.11 slepc4py mpich
  - on a cluster: load its DOLFINx 0.11 module, or spack install py-fenics-dolfinx+slepc4py
  - in the image dolfinx/dolfinx"""


def require_backend() -> None:
    """Import the compiled libraries, MPI first."""
    for name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc"):
        try:
            import_module(name)
        except (ImportError, RuntimeError) as error:
            raise ImportError(
                f"fem-pickle needs DOLFINx with PETSc, SLEPc and MPI, and cannot import {name} "
                f"({error}).\n{_WAYS}"
            ) from error
