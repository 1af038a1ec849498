"""What every problem offers to its user, to the results and to the report."""

from abc import ABC, abstractmethod
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.base.units import Units
from fem_pickle.grid.frame import Frame
from fem_pickle.grid.nodes import Nodes


class Problem(ABC):
    """log_k has one value in each cell. All calls are collective."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self.experiments: list[str] = []
        self.notes: list[str] = []
        self.units: Units | None = None  # for labels: no number is converted here
        # The boundaries and sources, where the problem is stated by them.
        self.terms: list[Any] = []
        self.experiment_terms: list[list[Any]] = []
        # What the model's parameters leave out of log_k.
        self.base_log_k: Floats | float = 0.0

    @property
    @abstractmethod
    def centroids(self) -> Floats:
        """The cells' centroids, of shape (cells, dim), in the order of every array of cells."""

    @property
    @abstractmethod
    def nodes(self) -> Nodes | None:
        """Where a state has its entries, unless that is in the cells."""

    @abstractmethod
    def describe_solver(self) -> dict[str, Any]:
        """For the summary."""

    @property
    def dim(self) -> int:
        return self.centroids.shape[1]

    @property
    def frame(self) -> Frame:
        return Frame.plain(self.dim)

    def place_columns(self, points: Floats, cells: Ints) -> dict[str, Floats]:
        """What a table of results says of where some points are. A cell of -1 is none."""
        return self.frame.to_columns(points)

    def in_cells(self, states: Floats) -> Floats:
        """States at the centroids, of shape (states × components, cells)."""
        return states if self.nodes is None else self.nodes.in_cells(states)

    def function(self, values: Floats, name: str) -> Any:
        """A field of cells, as its user gets it."""
        return values.copy()

    def state_function(self, entries: Floats, name: str) -> Any:
        """Likewise one state."""
        return self.function(self.in_cells(entries[None])[0], name)

    def values(self, field: Any) -> Floats:
        """A field's value in every cell, on every rank, in the order of `centroids`."""
        count = len(self.centroids)
        points = np.pad(self.centroids, ((0, 0), (0, 3 - self.dim))) if callable(field) else None
        array = np.asarray(field if points is None else field(points.T), dtype=float)
        if array.shape not in ((), (count,)) or not np.isfinite(array).all():
            raise InputError(
                f"A field needs a finite value for each of the {count} cells; this "
                f"one has shape {array.shape} and {np.sum(~np.isfinite(array))} that are not."
            )
        return np.broadcast_to(array, count).copy()

    def state_of(self, experiment: str | None) -> int:
        """The number of an experiment's state; the problem's own is 0."""
        if experiment is not None and experiment not in self.experiments:
            raise InputError(
                f"The problem has no experiment '{experiment}'. "
                + suggest_name(experiment, self.experiments)
            )
        return 0 if experiment is None else self.experiments.index(experiment) + 1
