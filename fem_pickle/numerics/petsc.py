"""The helpers let PETSc and SLEPc call NumPy functions, and set their options for a block."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import mpi4py.MPI  # noqa: F401

from petsc4py import PETSc

from fem_pickle.base.arrays import Floats


class Shell:
    """A shell makes a function of this rank's entries into a matrix-free PETSc Mat or PC."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self.function = function

    def mult(self, _owner: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.function(x.array_r)

    apply = mult

    def shift(self, _owner: object, _by: float) -> None:
        """Ignore TAO's shift of a Hessian after a poor step: ours are positive definite."""


class Callbacks:
    """This class keeps the first exception of a solver's callbacks, which SLEPc would hide."""

    def __init__(self) -> None:
        self.failure: BaseException | None = None

    def watched[**P, R](self, callback: Callable[P, R]) -> Callable[P, R]:
        """Wrap a callback to record its exception. Later calls raise it too, to stop the solver."""

        def call(*arguments: P.args, **keywords: P.kwargs) -> R:
            if self.failure is not None:
                raise self.failure
            try:
                return callback(*arguments, **keywords)
            except BaseException as error:
                self.failure = error
                raise

        return call

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Raise the recorded exception at the end of a block, however the solver itself ends."""
        try:
            yield
        finally:
            if self.failure is not None:
                raise self.failure from self.failure.__cause__


def has_options(prefix: str) -> bool:
    """Return whether any PETSc option that starts with `prefix` is set."""
    return any(name.startswith(prefix) for name in PETSc.Options().getAll())


@contextmanager
def with_defaults(defaults: Mapping[str, object]) -> Iterator[None]:
    """Set the PETSc options that the user has not, for the length of a block."""
    options = PETSc.Options()
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)


def allow_any_thread_count(ksp: PETSc.KSP) -> None:
    """Let a KSP that uses MUMPS factor again on another number of threads. Call it before a solve.

    A MUMPS with OpenMP, such as conda-forge's, shares the elimination tree among the threads that
    it has at the analysis, and fails (error -58) if a later factorisation has more or fewer.
    ICNTL(48) = 0 turns that off. Its BLAS keeps its threads.
    """
    if ksp.pc.getFactorSolverType() == "mumps":
        ksp.pc.setFactorSetUpSolverType()
        ksp.pc.getFactorMatrix().setMumpsIcntl(48, 0)
