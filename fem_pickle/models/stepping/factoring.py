"""LU factors of matrices whose pattern is nearly symmetric, and comes again and again."""

import weakref
import zlib
from functools import cache

import mpi4py.MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.models.nodal.system import Factored

# SuperLU is quicker for a matrix with fewer entries than this, and MUMPS for one with more.
_SMALL = 8000
_MOST_PATTERNS = 3
# MUMPS's controls: what it solves, and that its analysis looks at the pattern alone.
_WITH_MATRIX, _MATCHING, _ORDERING, _METIS, _ROOM = 9, 6, 7, 5, 14

# Factors that nobody uses any more, by pattern. Their analysis and their memory serve again.
_spare: dict[tuple[int, int, int], list["_Mumps"]] = {}


def factor(matrix: sparse.csr_array) -> Factored:
    if matrix.nnz < _SMALL or not _has_mumps() or not np.isfinite(matrix.data).all():
        return _superlu(matrix)
    matrix.sum_duplicates()
    key = matrix.nnz, zlib.crc32(matrix.indptr.data), zlib.crc32(matrix.indices.data)
    _spare[key] = spare = _spare.pop(key, [])
    if len(_spare) > _MOST_PATTERNS:
        _spare.pop(next(iter(_spare))).clear()
    factors = spare.pop() if spare else _Mumps(matrix)
    if not factors.update(matrix):
        return _superlu(matrix)

    def solve(sides: Floats, transposed: bool = False) -> Floats:
        return factors.solve(sides, transposed)

    weakref.finalize(solve, spare.append, factors).atexit = False  # type: ignore[misc]
    return Factored(solve, lambda sides: solve(sides, True))


@cache
def _has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def _superlu(matrix: sparse.csr_array) -> Factored:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(
            matrix.tocsc(),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise SolveError(f"The flow equation's matrix cannot be factored ({error}).") from None
    return Factored(
        lambda sides: factors.solve(sides.T).T, lambda sides: factors.solve(sides.T, "T").T
    )


class _Mumps:
    """On this rank alone."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._values = matrix.data.copy()  # PETSc works on this array itself
        pattern = (each.astype(PETSc.IntType) for each in (matrix.indptr, matrix.indices))
        self._matrix = PETSc.Mat().createAIJWithArrays(
            matrix.shape, (*pattern, self._values), comm=PETSc.COMM_SELF
        )
        self._solver = PETSc.PC().create(PETSc.COMM_SELF)
        self._solver.setType("lu")
        self._solver.setFactorSolverType("mumps")
        self._solver.setOperators(self._matrix)
        self._solver.setFactorSetUpSolverType()
        self._factors = self._solver.getFactorMatrix()
        for control, value in ((_MATCHING, 0), (_ORDERING, _METIS), (_ROOM, 30)):
            self._factors.setMumpsIcntl(control, value)
        self._factors.setMumpsCntl(1, 1e-4)  # the threshold for pivots

    def update(self, matrix: sparse.csr_array) -> bool:
        """Whether it could be factored."""
        self._values[:] = matrix.data
        self._matrix.stateIncrease()
        try:
            self._solver.setUp()
        except PETSc.Error:
            return False
        return bool(self._factors.getMumpsInfog(1) >= 0)

    def solve(self, sides: Floats, transposed: bool) -> Floats:
        found = np.empty(sides.shape)
        if len(sides):
            given, into = (
                PETSc.Mat().createDense(each.T.shape, array=each.ravel(), comm=PETSc.COMM_SELF)
                for each in (np.ascontiguousarray(sides, float), found)
            )
            self._factors.setMumpsIcntl(_WITH_MATRIX, int(not transposed))
            self._factors.matSolve(given, into)
            given.destroy()
            into.destroy()
        return found
