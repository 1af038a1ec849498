"""What every problem on a mesh offers to its user, to the results and to the report."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.base.units import Units
from fem_pickle.grid import locate
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.spaces import Cells, Neighbours

type Field = dolfinx.fem.Function | ArrayLike | Callable[[Floats], ArrayLike]


class MeshProblem(ABC):
    """log_k has one value in each cell. All calls are collective."""

    def __init__(self, grid: Grid, comm: MPI.Intracomm) -> None:
        self.grid, self.mesh, self.comm = grid, grid.mesh, comm
        self.experiments: list[str] = []
        self.notes: list[str] = []
        self.units: Units | None = None  # for labels: no number is converted here
        # The boundaries and sources, where the problem is stated by them.
        self.terms: list[Any] = []
        self.experiment_terms: list[list[Any]] = []

    @property
    @abstractmethod
    def nodes(self) -> Nodes | None:
        """Where a state has its entries, unless that is in the cells."""

    @abstractmethod
    def describe_solver(self) -> dict[str, Any]:
        """For the summary."""

    def in_cells(self, states: Floats) -> Floats:
        """States at the centroids, of shape (states × components, cells)."""
        return states if self.nodes is None else self.nodes.in_cells(states)

    def state_function(self, entries: Floats, name: str) -> dolfinx.fem.Function:
        """One state, as its user gets it."""
        return self.grid.function(self.in_cells(entries[None])[0], name)

    @property
    def centroids(self) -> Floats:
        """The cells' centroids, of shape (cells, dim), in the order of every array of cells."""
        return self.grid.centroids

    def values(self, field: Field) -> Floats:
        """A field's value in every cell, on every rank, in the order of `centroids`."""
        given: ArrayLike
        if isinstance(field, dolfinx.fem.Function):
            given = self.grid.values(field)
        else:
            given = field(locate.padded(self.centroids).T) if callable(field) else field
        array = np.asarray(given, dtype=float)
        if array.shape not in ((), (self.grid.n_cells,)) or not np.isfinite(array).all():
            raise InputError(
                f"A field needs a finite value for each of the {self.grid.n_cells} cells; this "
                f"one has shape {array.shape} and {np.sum(~np.isfinite(array))} that are not."
            )
        return np.broadcast_to(array, self.grid.n_cells).copy()

    def state_of(self, experiment: str | None) -> int:
        """The number of an experiment's state; the problem's own is 0."""
        if experiment is not None and experiment not in self.experiments:
            raise InputError(
                f"The problem has no experiment '{experiment}'. "
                + suggest_name(experiment, self.experiments)
            )
        return 0 if experiment is None else self.experiments.index(experiment) + 1


def cells_of(problem: MeshProblem) -> Cells:
    """For a model whose own matrix does not have the pattern of the cells' faces."""
    grid = problem.grid.whole or problem.grid
    pairs = grid.inner.cells

    def invert(diagonal: Floats, couplings: Floats) -> Callable[[Floats], Floats]:
        from scipy.sparse.linalg import splu

        beside = sparse.csc_array((-couplings, tuple(pairs.T)), (grid.n_cells,) * 2)
        factors = splu(
            sparse.csc_array(beside + beside.T + sparse.diags_array(diagonal)), "MMD_AT_PLUS_A"
        )
        return lambda sides: factors.solve(sides.T).T

    return Cells(
        grid.centroids,
        grid.volumes,
        grid.points,
        problem.comm,
        Neighbours(pairs, grid.inner.areas, invert),
    )
