"""Small bridges between NumPy and PETSc."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import mpi4py.MPI  # noqa: F401

from petsc4py import PETSc

from fem_pickle.base.arrays import Floats


class Shell:
    """The context of a Python Mat or PC that applies a function to this rank's entries."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self.function = function

    def mult(self, _owner: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.function(x.array_r)

    apply = mult

    def shift(self, _owner: object, _by: float) -> None:
        """TAO shifts a Hessian after a poor step. Ours are positive definite already."""


def has_options(prefix: str) -> bool:
    """Whether the user set any PETSc option that starts so."""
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
