"""What a model's unknowns and states are made of, as far as the statistics need to know."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.numerics.partition import Partition


@dataclass(frozen=True)
class Neighbours:
    """Which cells touch, for estimators that penalise jumps.

    Attributes:
        invert: For a diagonal and a coupling of each pair, gives a function that solves that
            symmetric matrix, or one near it, for rows of shape (sides, cells). Collective.
    """

    pairs: Ints  # (faces, 2)
    areas: Floats
    invert: Callable[[Floats, Floats], Callable[[Floats], Floats]]


@dataclass(frozen=True)
class Cells:
    """Where log_k lives: all that a prior needs."""

    centroids: Floats  # (cells, dim)
    volumes: Floats
    outline: Floats  # points whose hull holds the domain
    comm: MPI.Intracomm
    neighbours: Neighbours | None = None
    # Words for a point, where its coordinates would mean nothing to the user.
    describe: Callable[[Floats], str] | None = None
    follow_wells: bool = False  # were made around the wells, which therefore lie at centroids
    are_layered: bool = False  # into independent fields, of which one can make up for another

    def __len__(self) -> int:
        return len(self.centroids)

    @property
    def dim(self) -> int:
        return self.centroids.shape[1]

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the box around the domain."""
        return float(np.linalg.norm(np.ptp(self.outline, axis=0)))

    def are_centroids(self, points: Floats) -> bool:
        """Whether most of some points are, judged by a few."""
        if self.follow_wells:
            return False
        shares = []
        for point in points[:: max(1, len(points) // 15)]:
            distances = np.linalg.norm(self.centroids - point, axis=1)
            shares.append(distances.min() / self.volumes[distances.argmin()] ** (1 / self.dim))
        return bool(np.median(shares) < 0.01)

    @cached_property
    def partition(self) -> Partition:
        return Partition(self.comm, self.centroids)


@dataclass(frozen=True)
class Number:
    """An uncertain number: normal about `centre`, or log-normal if it has a `factor`.

    One that shifts or scales the values of a table is centred on 0 or 1. A "mode" is one of many
    that make a field of factors together, and means nothing alone.
    """

    name: str
    centre: float
    std: float = 0.0
    factor: float = 1.0
    meaning: Literal["value", "offset", "factor", "mode"] = "value"

    def at(self, score: float) -> float:
        """Its value so many standard deviations from the centre."""
        return self.centre * self.factor**score + self.std * score

    def slope(self, score: float) -> float:
        return self.centre * self.factor**score * float(np.log(self.factor)) + self.std


@dataclass(frozen=True)
class Parameters:
    """The unknowns as one vector: log_k in each cell, then the standard score of each number."""

    cells: Cells
    numbers: tuple[Number, ...] = ()

    def __len__(self) -> int:
        return len(self.cells) + len(self.numbers)

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """log_k and the scores, of whole vectors in the last index."""
        return values[..., : len(self.cells)], values[..., len(self.cells) :]

    def join(self, log_k: Floats, scores: Floats | float = 0.0) -> Floats:
        return np.r_[log_k, np.broadcast_to(scores, len(self.numbers))]

    @cached_property
    def weights(self) -> Floats:
        """Of the inner product."""
        return self.join(self.cells.volumes, 1.0)

    @cached_property
    def partition(self) -> Partition:
        if not self.numbers:
            return self.cells.partition
        return Partition(self.cells.comm, self.cells.centroids, len(self.numbers))


@dataclass(frozen=True)
class States:
    """The solutions of a model: `count` vectors, such as one for each pumping test.

    An entry may be a cell, a node, or whatever else could be measured.
    """

    count: int
    points: Floats  # (entries, dim)
    weights: Floats  # of each entry in a mean over the domain
    partition: Partition
    held: Bools  # entries that are given, and so have no equation
    levels: Floats = field(default_factory=lambda: np.empty(0))  # values that the model is given
    moments: Floats | None = None  # in time, those whose entries follow one another

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, len(self.points)

    def repeated(self, times: int, entries: Ints | None = None) -> "States":
        """With all entries, or some, so many times over: once for each moment."""
        each = np.tile(np.arange(len(self.points)) if entries is None else entries, times)
        points = self.points[each]
        partition = Partition(self.partition.comm, points)
        return States(
            self.count, points, self.weights[each], partition, self.held[each], self.levels
        )

    @property
    def earlier(self) -> int:
        """The number of entries before those of the last moment."""
        return 0 if self.moments is None else self.shape[1] - self.shape[1] // len(self.moments)

    def scale(self, states: Floats) -> Floats:
        """The standard deviation of each state over the domain: a unit for it, above zero."""
        weights = self.weights / self.weights.sum()
        scale = np.sqrt((states - (states @ weights)[:, None]) ** 2 @ weights)
        return np.maximum(scale, max(1e-9 * np.abs(states).max(), 1e-100))
