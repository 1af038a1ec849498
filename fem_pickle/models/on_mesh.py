"""A problem whose cells are those of a DOLFINx mesh."""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx
from numpy.typing import ArrayLike
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.frame import Frame
from fem_pickle.grid.geometry import Grid
from fem_pickle.models.problem import Problem
from fem_pickle.models.spaces import Cells, Neighbours

type Field = dolfinx.fem.Function | ArrayLike | Callable[[Floats], ArrayLike]


class MeshProblem(Problem):
    """Its user gets fields as DG0 functions."""

    def __init__(self, grid: Grid, comm: MPI.Intracomm) -> None:
        super().__init__(comm)
        self.grid, self.mesh = grid, grid.mesh

    @property
    def centroids(self) -> Floats:
        return self.grid.centroids

    @property
    def frame(self) -> Frame:
        return self.grid.frame

    def function(self, values: Floats, name: str) -> dolfinx.fem.Function:
        return self.grid.function(values, name)

    def values(self, field: Field) -> Floats:
        is_function = isinstance(field, dolfinx.fem.Function)
        return super().values(self.grid.values(field) if is_function else field)


def cells_of(problem: MeshProblem) -> Cells:
    """For a model whose own matrix does not have the pattern of the cells' faces."""
    grid = problem.grid.whole or problem.grid
    neighbours = neighbours_of(grid.inner.cells, grid.inner.areas, grid.n_cells)
    return Cells(grid.centroids, grid.volumes, grid.points, problem.comm, neighbours)


def neighbours_of(pairs: Ints, areas: Floats, cells: int) -> Neighbours:
    """Each rank factors their matrix whole."""

    def invert(diagonal: Floats, couplings: Floats) -> Callable[[Floats], Floats]:
        from scipy.sparse.linalg import splu

        beside = sparse.csc_array((-couplings, tuple(pairs.T)), (cells, cells))
        factors = splu(
            sparse.csc_array(beside + beside.T + sparse.diags_array(diagonal)), "MMD_AT_PLUS_A"
        )
        return lambda sides: factors.solve(sides.T).T

    return Neighbours(pairs, areas, invert)
