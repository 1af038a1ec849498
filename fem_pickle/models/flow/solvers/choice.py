"""The choice of linear solver for a mesh."""

import math
from typing import Literal

from mpi4py import MPI

from pydantic import PositiveInt

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.settings import Auto, Settings
from fem_pickle.models.flow.network import Network
from fem_pickle.models.flow.solvers.batched import BatchedSolver
from fem_pickle.models.flow.solvers.interface import Solver
from fem_pickle.models.flow.solvers.krylov import PetscSolver
from fem_pickle.numerics.cholesky.symbolic import analyse
from fem_pickle.numerics.machine import memory_per_rank
from fem_pickle.numerics.partition import Partition

# A batch takes 32 bytes for each entry of the factor, on each thread.
BATCHED_ENTRIES = 1e7
# Beyond this many cells in three dimensions, fill makes a direct solver the slower one.
_DIRECT_CELLS_3D = 300_000


class SolverSettings(Settings):
    """How the flow equation is solved.

    Attributes:
        kind: "batched" is SIMD Cholesky, "direct" MUMPS, and "multigrid" CG with GAMG.
        ranks_per_solve: How many ranks share one solve of the last two kinds.
    """

    kind: Literal["auto", "batched", "direct", "multigrid"] = "auto"
    ranks_per_solve: PositiveInt | Auto = "auto"


def factor_entries(n_cells: int, dim: int) -> float:
    """About how many entries a Cholesky factor has under nested dissection."""
    return (2.0 * n_cells, 1.7 * n_cells * math.log2(n_cells + 1), 6.0 * n_cells ** (4 / 3))[
        dim - 1
    ]


def solver_kind(n_cells: int, dim: int, settings: SolverSettings) -> str:
    """The kind of solver that a mesh of this size gets."""
    if settings.kind != "auto":
        return settings.kind
    if factor_entries(n_cells, dim) <= BATCHED_ENTRIES and settings.ranks_per_solve in ("auto", 1):
        return "batched"
    return "multigrid" if dim == 3 and n_cells > _DIRECT_CELLS_3D else "direct"


def solver_bytes(n_cells: int, dim: int, kind: str) -> float:
    """About the memory of one solve."""
    per_entry = {"batched": 56, "direct": 24, "multigrid": 0}[kind]
    return per_entry * factor_entries(n_cells, dim) + 800 * n_cells


def flow_bytes(dim: int, settings: SolverSettings, n_cells: int, ranks: int) -> float:
    """About the memory on each rank of a mesh and its solver."""
    kind = solver_kind(n_cells, dim, settings)
    return 400 * dim * n_cells + solver_bytes(n_cells, dim, kind) / (
        1 if kind == "batched" else ranks
    )


def choose_solver(
    network: Network, points: Floats, comm: MPI.Intracomm, settings: SolverSettings
) -> Solver:
    """The solver for a network whose cells lie at these points. Collective."""
    count, dim = points.shape
    kind = solver_kind(count, dim, settings)
    if kind == "batched":
        limit = 2 * BATCHED_ENTRIES if settings.kind == "auto" else math.inf
        plan = analyse(count, network.cells[:, : network.n_inner], limit)
        if plan is not None:
            return BatchedSolver(plan)
        kind = "direct"
    size = settings.ranks_per_solve
    if size == "auto":
        share = solver_bytes(count, dim, kind) / (0.25 * memory_per_rank(comm))
        fitting = (n for n in range(1, comm.size) if comm.size % n == 0 and n >= share)
        size = next(fitting, comm.size)
    if comm.size > size and comm.size % size:
        raise InputError(
            f"solver.ranks_per_solve = {size} does not divide the {comm.size} ranks. "
            "Change one of the two."
        )
    group = comm.Split(comm.rank // size) if size > 1 else MPI.COMM_SELF
    # A member has few right-hand sides to repay a three-dimensional factorisation.
    for_members = "multigrid" if settings.kind == "auto" and dim == 3 else kind
    shared = Partition(group, points)  # type: ignore[arg-type]
    return PetscSolver(network, kind, for_members, shared)
