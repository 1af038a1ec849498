"""Every model's matrices are factored as this file chooses, under the user's `[solver]`."""

import math
import zlib
from collections.abc import Callable
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from pydantic import PositiveInt
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.base.settings import Auto, Settings
from fem_pickle.models.solvers.cholesky import BatchedCholesky
from fem_pickle.models.solvers.interface import Factor, SymmetricSolver
from fem_pickle.models.solvers.lu import multifrontal_lu, saddle_point_lu, superlu
from fem_pickle.models.solvers.petsc import PetscSolver, factor_by_petsc
from fem_pickle.numerics.cholesky.symbolic import analyse
from fem_pickle.numerics.machine import memory_per_rank
from fem_pickle.numerics.partition import Partition

# A batch takes 32 bytes for each entry of the factor, on each thread.
BATCHED_ENTRIES = 1e7
# Beyond this many cells in three dimensions, fill makes a direct solver the slower one.
_DIRECT_CELLS_3D = 300_000
# For a matrix with fewer entries than this, the analysis for LU would not repay itself.
_SMALL = 3000
_MOST_PATTERNS = 3


class SolverSettings(Settings):
    """The settings say how a model's linear systems are solved.

    Attributes:
        kind: "batched" is the package's own sparse Cholesky or LU, "direct" is MUMPS, and
            "multigrid" is a Krylov method with GAMG.
        ranks_per_solve: How many ranks share one solve of the last two kinds.
    """

    kind: Literal["auto", "batched", "direct", "multigrid"] = "auto"
    ranks_per_solve: PositiveInt | Auto = "auto"


class LinearSolvers:
    """A problem's linear solvers keep the analyses of the last few sparsity patterns."""

    def __init__(self, settings: SolverSettings | None, comm: MPI.Intracomm) -> None:
        self.last_kind: str
        self.settings, self.comm = settings or SolverSettings(), comm
        self.last_kind = "lu" if self.settings.kind in ("auto", "batched") else self.settings.kind
        self._analyses: dict[tuple[Any, ...], Any] = {}

    def symmetric(self, links: Ints, points: Floats, is_shared: bool = True) -> SymmetricSolver:
        """Return the solver for positive definite matrices with these links. Collective.

        The unknowns lie at `points`. Unless the solver `is_shared`, each rank solves by itself.
        """
        size, dim = points.shape
        kind, links = solver_kind(size, dim, self.settings), np.ascontiguousarray(links)
        if kind == "batched":
            limit = 2 * BATCHED_ENTRIES if self.settings.kind == "auto" else math.inf
            if solver := self._cached(
                ("batched", size), [links], lambda: _batched(size, links, limit)
            ):
                return solver
            kind = "direct"
        comm = self.comm if is_shared else MPI.COMM_SELF
        return self._cached(
            (kind, size, comm.size), [links], lambda: self._petsc(links, points, kind, comm)
        )

    def factor(self, matrix: sparse.csr_array, may_be_symmetric: bool = False) -> Factor:
        """Factor any matrix on this rank: by Cholesky if that is tried and works, else by LU."""
        matrix.sum_duplicates()
        if not np.isfinite(matrix.data).all():
            return superlu(matrix)
        is_saddle = may_be_symmetric and not matrix.diagonal().all()
        if is_saddle and self.settings.kind == "multigrid":
            raise InputError(
                "The matrix has zeros on its diagonal, as a saddle-point problem does, and "
                'multigrid cannot solve that. Use the solver kind "auto" or "direct".'
            )
        if self.settings.kind in ("direct", "multigrid"):
            return factor_by_petsc(matrix, self.settings.kind)
        pattern = [matrix.indptr, matrix.indices]
        if is_saddle:
            self.last_kind = "lu"
            return saddle_point_lu(matrix)
        if may_be_symmetric:
            cholesky = self._cached(("cholesky",), pattern, lambda: _cholesky_for(matrix))
            if found := cholesky(matrix.data):
                self.last_kind = "batched"
                return found
        self.last_kind = "lu"
        if matrix.nnz < _SMALL:
            return superlu(matrix)
        from fem_pickle.numerics.lu import fronts

        return multifrontal_lu(
            matrix, self._cached(("lu",), pattern, lambda: fronts.analyse(matrix))
        )

    def describe(self, kind: str) -> dict[str, Any]:
        """Return the settings for the summary, with the kind that was used."""
        return self.settings.model_dump() | {"kind": kind}

    def warnings_for_one_rank(self) -> list[str]:
        """Return a warning if solves were to be shared, for a model that cannot share them."""
        is_asked = self.settings.ranks_per_solve not in ("auto", 1)
        return [
            "solver.ranks_per_solve has no effect here: this model cannot share a solve among "
            "ranks, so each rank solves it whole."
        ] * is_asked

    def _cached(self, what: tuple[Any, ...], pattern: list[Any], make: Callable[[], Any]) -> Any:
        key = tuple((each.size, zlib.crc32(each.ravel().data)) for each in pattern)
        known = self._analyses.setdefault(what, {})
        known[key] = found = known.pop(key) if key in known else make()
        if len(known) > _MOST_PATTERNS:
            del known[next(iter(known))]
        return found

    def _petsc(self, links: Ints, points: Floats, kind: str, comm: MPI.Intracomm) -> PetscSolver:
        count, dim = points.shape
        size = self.settings.ranks_per_solve
        if size == "auto":
            share = _solver_bytes(count, dim, kind) / (0.25 * memory_per_rank(comm))
            fitting = (n for n in range(1, comm.size) if comm.size % n == 0 and n >= share)
            size = next(fitting, comm.size)
        if comm.size > size and comm.size % size:
            raise InputError(
                f"solver.ranks_per_solve = {size} does not divide the {comm.size} ranks. "
                "Change one of the two."
            )
        group: Any = comm.Split(comm.rank // size) if min(size, comm.size) > 1 else MPI.COMM_SELF
        # A member has few right-hand sides to repay a three-dimensional factorisation.
        for_members = "multigrid" if self.settings.kind == "auto" and dim == 3 else kind
        return PetscSolver(links, kind, for_members, Partition(group, points))


def factor_entries(n_cells: int, dim: int) -> float:
    """Estimate the entries of a Cholesky factor under nested dissection."""
    by_dimension = 2.0 * n_cells, 1.7 * n_cells * math.log2(n_cells + 1), 6.0 * n_cells ** (4 / 3)
    return by_dimension[dim - 1]


def solver_kind(n_cells: int, dim: int, settings: SolverSettings) -> str:
    """Return the kind of symmetric solver that a mesh of this size gets."""
    if settings.kind != "auto":
        return settings.kind
    if factor_entries(n_cells, dim) <= BATCHED_ENTRIES and settings.ranks_per_solve in ("auto", 1):
        return "batched"
    return "multigrid" if dim == 3 and n_cells > _DIRECT_CELLS_3D else "direct"


def flow_bytes(dim: int, settings: SolverSettings, n_cells: int, ranks: int) -> float:
    """Estimate the memory on each rank of a mesh and its symmetric solver."""
    kind = solver_kind(n_cells, dim, settings)
    sharing = 1 if kind == "batched" else ranks
    return 400 * dim * n_cells + _solver_bytes(n_cells, dim, kind) / sharing


def _solver_bytes(n_cells: int, dim: int, kind: str) -> float:
    per_entry = {"batched": 56, "direct": 24, "multigrid": 0}[kind]
    return per_entry * factor_entries(n_cells, dim) + 800 * n_cells


def _batched(size: int, links: Ints, most_entries: float) -> BatchedCholesky | None:
    plan = analyse(size, links, most_entries)
    return None if plan is None else BatchedCholesky(plan, links.shape[1])


def _cholesky_for(pattern: sparse.csr_array) -> Callable[[Floats], Factor | None]:
    """Return a function that factors the entries of a symmetric pattern, if Cholesky can."""
    size, columns = pattern.shape[0], pattern.indices
    rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
    numbered = sparse.csr_array((np.arange(pattern.nnz), columns, pattern.indptr), pattern.shape)
    upper, diagonal = np.flatnonzero(rows < columns), np.flatnonzero(rows == columns)
    lower = numbered.T.tocsr().data[upper]
    solver = _batched(size, np.array([rows[upper], columns[upper]]), math.inf)
    assert solver is not None

    def factor(data: Floats) -> Factor | None:
        asymmetry = np.abs(data[upper] - data[lower]).max(initial=0)
        if asymmetry > 1e-13 * np.abs(data[upper]).max(initial=0):
            return None
        solve = solver.factor(data[diagonal], -data[upper])
        is_positive_definite = np.isfinite(solve(data[None, diagonal]).sum())
        return Factor(solve, solve, solver.entries) if is_positive_definite else None

    return factor
