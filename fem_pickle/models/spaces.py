"""A model tells the statistics here what its parameters and states are made of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import join_names
from fem_pickle.numerics.partition import Partition


@dataclass(frozen=True)
class Neighbours:
    """The pairs of cells that share a face, for estimators that penalise jumps of log_k.

    Attributes:
        invert: Takes a diagonal and a coupling for each pair. It returns a function that solves
            that symmetric matrix for rows of shape (sides, cells). Collective.
    """

    pairs: Ints  # (faces, 2)
    areas: Floats
    invert: Callable[[Floats, Floats], Callable[[Floats], Floats]]


@dataclass(frozen=True)
class UnknownField:
    """An unknown field owns some of the `Cells`, and has a prior of its own.

    Attributes:
        entries: Its indices among the cells, in increasing order.
        is_zoned: Whether each entry is a whole zone. Such values are independent by default.
        space: Its DOLFINx space on this rank's own copy of the mesh, if it has one. Entry i is then
            the degree of freedom `dofs[i]`.
    """

    name: str
    entries: Ints
    is_zoned: bool = False
    space: Any = None
    dofs: Ints | None = None


@dataclass(frozen=True)
class Cells:
    """The cells in which log_k has its values. A prior needs no more geometry than this.

    Where a model has other unknown `fields`, a cell is one value of one of them, such as a node or
    a zone. Its centroid is the place of that value, and its volume the size that it stands for.
    """

    centroids: Floats  # (cells, dim)
    volumes: Floats
    outline: Floats  # points whose hull holds the domain
    comm: MPI.Intracomm
    neighbours: Neighbours | None = None
    # Words for a point, where its coordinates would mean nothing to the user.
    describe: Callable[[Floats], str] | None = None
    are_layered: bool = False  # the layers are independent, and one can make up for another
    # Where the layers lie side by side, this moves points of any layer to their place in plan.
    to_plan: Callable[[Floats], Floats] | None = None
    fields: tuple[UnknownField, ...] = ()  # none means log_k alone, in all cells

    def __len__(self) -> int:
        return len(self.centroids)

    @property
    def dim(self) -> int:
        return self.centroids.shape[1]

    @cached_property
    def diameter(self) -> float:
        """Return the diagonal of the box around the domain."""
        return float(np.linalg.norm(np.ptp(self.outline, axis=0)))

    @property
    def entries_by_name(self) -> dict[str, Ints]:
        """Return the indices of each unknown field's values."""
        return {each.name: each.entries for each in self.fields} or {"log_k": np.arange(len(self))}

    @property
    def called(self) -> str:
        """Return the unknown fields as a message names them."""
        return join_names([each.name for each in self.fields]) or "log_k"

    def in_words(self, point: Floats) -> str:
        """Return a point as a message shows it between brackets."""
        return self.describe(point) if self.describe else ", ".join(f"{x:.7g}" for x in point)

    @cached_property
    def partition(self) -> Partition:
        return Partition(self.comm, self.centroids)

    @cached_property
    def unknown_fields(self) -> tuple[UnknownField, ...]:
        """Return the `fields`, or log_k if there are none."""
        return self.fields or (UnknownField("log_k", np.arange(len(self))),)

    @cached_property
    def of_each_field(self) -> tuple["Cells", ...]:
        """Return each field's own cells. Those of several fields are whole on every rank."""
        if len(self.fields) < 2:
            return (self,)
        return tuple(
            Cells(self.centroids[f.entries], self.volumes[f.entries], self.outline, MPI.COMM_SELF)
            for f in self.fields
        )


@dataclass(frozen=True)
class ScalarParameter:
    """A scalar parameter has the value centre × factor^z + std × z, where z is standard normal.

    Its prior is thus normal, or log-normal if it has a `factor`. An "offset" or a "factor" acts on
    a whole table of values, and is centred on 0 or 1. A "mode" is one coefficient of a random
    field's expansion, and means nothing alone.
    """

    name: str
    centre: float
    std: float = 0.0
    factor: float = 1.0
    meaning: Literal["value", "offset", "factor", "mode"] = "value"
    largest: float = field(default=np.inf, compare=False)  # that physics allows

    def at(self, z: float) -> float:
        """Return the value for the standardised value z."""
        return self.centre * self.factor**z + self.std * z

    def slope(self, z: float) -> float:
        """Return the derivative of the value by z."""
        return self.centre * self.factor**z * float(np.log(self.factor)) + self.std


@dataclass(frozen=True)
class Parameters:
    """The unknowns form one vector: log_k in each cell, then z for each scalar parameter."""

    cells: Cells
    scalars: tuple[ScalarParameter, ...] = ()

    def __len__(self) -> int:
        return len(self.cells) + len(self.scalars)

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """Return log_k and z, of whole vectors in the last index."""
        return values[..., : len(self.cells)], values[..., len(self.cells) :]

    def join(self, log_k: Floats, z: Floats | float = 0.0) -> Floats:
        return np.r_[log_k, np.broadcast_to(z, len(self.scalars))]

    @cached_property
    def weights(self) -> Floats:
        """Return the weights of the inner product: a cell's volume, and 1 for a scalar."""
        return self.join(self.cells.volumes, 1.0)

    @cached_property
    def partition(self) -> Partition:
        if not self.scalars:
            return self.cells.partition
        return Partition(self.cells.comm, self.cells.centroids, len(self.scalars))


@dataclass(frozen=True)
class States:
    """A model solves for `count` state vectors, such as one for each pumping test.

    An entry of a state may be a cell, a node, or anything else that could be measured. In time, a
    state holds all entries at the first of its `output_times`, then at the second, and so on.
    """

    count: int
    points: Floats  # (entries, dim)
    weights: Floats  # of each entry in a mean over the domain
    partition: Partition
    held: Bools  # marks the entries that a Dirichlet condition gives
    levels: Floats = field(default_factory=lambda: np.empty(0))  # the heads that are given
    output_times: Floats | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, len(self.points)

    def repeated(self, times: int, entries: Ints | None = None) -> "States":
        """Return states that hold all entries, or the given ones, so many times over."""
        each = np.tile(np.arange(len(self.points)) if entries is None else entries, times)
        points = self.points[each]
        partition = Partition(self.partition.comm, points)
        return States(
            self.count, points, self.weights[each], partition, self.held[each], self.levels
        )

    @property
    def earlier(self) -> int:
        """Return the number of entries before those of the last output time."""
        count = 1 if self.output_times is None else len(self.output_times)
        return self.shape[1] - self.shape[1] // count

    def scale(self, states: Floats) -> Floats:
        """Return each state's standard deviation over the domain, as a unit that is above zero."""
        weights = self.weights / self.weights.sum()
        scale = np.sqrt((states - (states @ weights)[:, None]) ** 2 @ weights)
        return np.maximum(scale, max(1e-9 * np.abs(states).max(), 1e-100))
