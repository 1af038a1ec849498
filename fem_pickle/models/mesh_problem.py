"""Groundwater flow and the user's own equations both live on a DOLFINx mesh."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid import locate
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.problem import Problem
from fem_pickle.models.solvers.choice import LinearSolvers, SolverSettings
from fem_pickle.models.spaces import Cells, Neighbours

type Field = dolfinx.fem.Function | ArrayLike | Callable[[Floats], ArrayLike]


class MeshProblem(Problem):
    """A problem on a mesh finds points in its cells, and gives fields as DG0 functions."""

    grid: Grid

    def __init__(self, grid: Grid, comm: MPI.Intracomm, solver: SolverSettings | None) -> None:
        super().__init__(comm)
        self.grid, self.mesh, self.solvers = grid, grid.mesh, LinearSolvers(solver, comm)

    @property
    def centroids(self) -> Floats:
        return self.grid.centroids

    @cached_property
    def cells(self) -> Cells:
        """Return the cells as the prior sees them, which no inner boundary cuts apart."""
        grid = self.grid.whole or self.grid
        neighbours = neighbours_of(grid.inner.cells, grid.inner.areas, grid.centroids, self.solvers)
        return Cells(grid.centroids, grid.volumes, grid.points, self.comm, neighbours)

    def as_points(self, given: Any, label: str) -> Floats:
        return locate.as_points(given, self.grid, label)

    def locate(self, points: Floats, labels: Sequence[str]) -> Ints:
        return locate.locate_cells(self.grid, points, labels)

    def function(self, values: Floats, name: str) -> dolfinx.fem.Function:
        return self.grid.function(values, name)

    def values(self, field: Field) -> Floats:
        is_function = isinstance(field, dolfinx.fem.Function)
        return super().values(self.grid.values(field) if is_function else field)


def neighbours_of(pairs: Ints, areas: Floats, points: Floats, solvers: LinearSolvers) -> Neighbours:
    """Return the neighbours among cells at `points`, whose matrices these solvers factor."""
    return Neighbours(
        pairs, areas, lambda *matrix: solvers.symmetric(pairs.T, points).factor(*matrix)
    )
