"""The observation operator says which places, states and times make up each observation.

It is the same for every model, and for data and predictions alike. A model only has to evaluate
its state at the operator's places.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.columns import Columns
from fem_pickle.models.observations.merging import group_rows


@dataclass(frozen=True)
class Places(Columns):
    """A place is a component of u at a point in a cell, or a flow, whose cell is -1.

    A component from `FIRST_EXPRESSION` on is an expression that `Problem.quantities` numbered.
    """

    cells: Ints
    points: Floats
    components: Ints | int = 0
    flows: np.ndarray | None = None  # what `Problem.find_flow` returned, or None at a point

    @classmethod
    def of_flows(cls, keys: Sequence[Hashable], dim: int) -> "Places":
        flows = np.fromiter(keys, object, len(keys))
        return cls(np.full(len(keys), -1), np.zeros((len(keys), dim)), 0, flows)

    @property
    def flow_keys(self) -> dict[int, Hashable]:
        """Return the key of each flow by the number of its place."""
        assert self.flows is not None
        return {n: self.flows[n] for n in np.flatnonzero(self.cells < 0).tolist()}

    def distinct(self) -> tuple["Places", Ints]:
        """Return the distinct places in the order of their first use, and the number of each."""
        numbers, known = np.zeros(len(self)), dict[Hashable, int]()
        for n, key in self.flow_keys.items():
            numbers[n] = known.setdefault(key, len(known))
        firsts, place_of = group_rows(np.c_[self.cells, self.points, self.components, numbers])
        return self.where(firsts), place_of


class Pairs(NamedTuple):
    """The distinct pairs of an observation and a place, and the pair of each entry."""

    observations: Ints
    places: Ints
    of_entries: Ints


@dataclass(frozen=True)
class ObservationOperator:
    """An entry adds weight × (the value at a place, in a state, at a time) to an observation.

    A head is one entry. A drawdown is two, the start less the later head. The mean of a logger's
    readings is many. A steady problem has the time 0.
    """

    places: Places
    observations: Ints
    place_of: Ints
    states: Ints
    times: Floats
    weights: Floats
    are_drawdowns: Bools  # for each observation
    last_read: float = 0.0  # the time of the last reading, which may follow that of its mean

    @classmethod
    def empty(cls, dim: int) -> "ObservationOperator":
        none, nothing = np.empty(0, int), np.empty(0)
        return cls(Places.of_flows([], dim), none, none, none, nothing, nothing, none > 0)

    def __len__(self) -> int:
        return len(self.are_drawdowns)

    @cached_property
    def pairs(self) -> Pairs:
        count = max(len(self.places), 1)
        keys, of_entries = np.unique(self.observations * count + self.place_of, return_inverse=True)
        return Pairs(keys // count, keys % count, of_entries)

    @cached_property
    def by_state(self) -> dict[int, sparse.csr_array]:
        """Return a steady operator as a matrix (observations, places) for each state it uses."""
        found, shape = {}, (len(self), len(self.places))
        for state in np.unique(self.states).tolist() or [0]:
            own = self.states == state
            entries = self.weights[own], (self.observations[own], self.place_of[own])
            found[state] = sparse.csr_array(entries, shape)
        return found

    @cached_property
    def to_places(self) -> dict[int, sparse.csr_array]:
        """Return the transposes of those matrices."""
        return {state: each.T for state, each in self.by_state.items()}

    def for_each_side(self, sides: int) -> "ObservationOperator":
        """Return the operator with every observation and place repeated for each side of a cell."""

        def each(numbers: Ints) -> Ints:
            return (numbers[:, None] * sides + np.arange(sides)).ravel()

        rest = (np.repeat(a, sides) for a in (self.states, self.times, self.weights))
        places = self.places.where(np.repeat(np.arange(len(self.places)), sides))
        drawdowns = np.repeat(self.are_drawdowns, sides)
        columns: list[Any] = [each(self.observations), each(self.place_of), *rest, drawdowns]
        return ObservationOperator(places, *columns)


class StepWeights:
    """An observation operator in time, spread over the time steps of a run."""

    def __init__(self, operator: ObservationOperator, interpolation: sparse.csr_array) -> None:
        """Take the weights, (entries, steps), that give a value at each entry's time."""
        self._pairs, spread = operator.pairs, interpolation.tocoo()
        self._steps, shape = spread.shape[1], (spread.shape[1], len(self._pairs.places))
        rows = operator.states[spread.row] * self._steps + spread.col
        weights = operator.weights[spread.row] * spread.data
        entries = weights, (rows, self._pairs.of_entries[spread.row])
        count = 1 + operator.states.max(initial=0)
        self._weights = sparse.csr_array(entries, (count * shape[0], shape[1]))

    def at(self, state: int, step: int) -> tuple[Ints, Ints, Floats]:
        """Return the observations that a step adds to, with the place and the weight of each."""
        starts, row = self._weights.indptr, state * self._steps + step
        own = slice(*starts[row : row + 2]) if row + 1 < len(starts) else slice(0)
        pairs = self._weights.indices[own]
        return self._pairs.observations[pairs], self._pairs.places[pairs], self._weights.data[own]
