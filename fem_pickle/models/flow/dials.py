"""How uncertain numbers change a network.

Each number has a *turn*, in which all that it changes is linear: its departure from its centre,
or for a conductance the factor on the film's resistance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.flow.network import Network
from fem_pickle.models.flow.terms import INFLOWS
from fem_pickle.models.flow.wiring import Wiring
from fem_pickle.models.spaces import Number


class Ties(NamedTuple):
    """Places in rising order, each of which gets a weight times the turn of a number."""

    places: Ints
    numbers: Ints
    weights: Floats

    @classmethod
    def of(cls, places: Ints, numbers: Ints, weights: Floats) -> "Ties":
        """From entries in any order, with those that repeat summed."""
        width = numbers.max(initial=0) + 1
        keys, entry = np.unique(places.astype(np.int64) * width + numbers, return_inverse=True)
        return cls(keys // width, keys % width, np.bincount(entry, weights).astype(float))

    def among(self, wanted: Ints) -> "Ties":
        """The ties of some places, which are numbered by their position in `wanted`."""
        positions, entries = matches(self.places, wanted)
        return Ties(positions, self.numbers[entries], self.weights[entries])

    def sums(self, turns: Floats, size: int) -> Floats:
        return np.bincount(self.places, self.weights * turns[self.numbers], size)


NO_TIES = Ties(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def matches(ordered: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """All pairs of a position in `wanted` and one in `ordered` that hold the same value."""
    starts = np.searchsorted(ordered, wanted)
    counts = np.searchsorted(ordered, wanted, side="right") - starts
    positions = np.repeat(np.arange(len(wanted)), counts)
    return positions, np.arange(len(positions)) + (starts - np.cumsum(counts) + counts)[positions]


@dataclass(frozen=True)
class Dials:
    """Numbers, and their ties to a network that holds their central values."""

    numbers: tuple[Number, ...] = ()
    resisting: frozenset[int] = frozenset()  # the numbers that are conductances
    rows: Ties = NO_TIES  # of the wiring: changes of their values
    levels: Ties = NO_TIES  # of anchors: changes of their levels
    films: Ties = NO_TIES  # of anchors: their films' whole resistances
    inflows: Ties = NO_TIES  # of the cells of each state in turn

    def turns(self, scores: Floats) -> Floats:
        """For scores in the last index."""
        turns = np.empty(scores.shape)
        for index, number in enumerate(self.numbers):
            value, centre = number.at(scores[..., index]), number.centre  # type: ignore[arg-type]
            turns[..., index] = centre / value if index in self.resisting else value - centre
        return turns

    def slopes(self, scores: Floats) -> Floats:
        """The derivative of each turn by its score."""
        return np.array(
            [
                each.slope(score)
                * (-each.centre / each.at(score) ** 2 if n in self.resisting else 1)
                for n, (each, score) in enumerate(zip(self.numbers, scores, strict=True))
            ]
        )

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """log_k and the scores."""
        cells = values.shape[-1] - len(self.numbers)
        return values[..., :cells], values[..., cells:]

    def tuned(self, network: Network, values: Floats) -> tuple[Network, Floats]:
        """The network at these scores, and log_k."""
        if not self.numbers:
            return network, values
        log_k, scores = self.split(values)
        turns, films, resistances = self.turns(scores), self.films, network.resistances.copy()
        resistances[2, network.n_inner + films.places] = films.weights * turns[films.numbers]
        levels = network.levels + self.levels.sums(turns, len(network.levels))
        added = self.inflows.sums(turns, network.inflows.size).reshape(network.inflows.shape)
        return network.with_values(resistances, levels, network.inflows + added), log_k

    def jacobians(self, network: Network, u: Floats, values: Floats) -> list[sparse.csr_array]:
        """The derivative of each state's residual by the values, for a network that is tuned."""
        log_k, scores = self.split(values)
        by_log_k = network.jacobians(u, log_k)
        if not self.numbers:
            return by_log_k
        slopes, size, inner = self.slopes(scores), network.n_cells, network.n_inner
        conductances, anchored = network.conductances(log_k)[inner:], network.cells[0, inner:]
        found = []
        for state, drops in enumerate(network.drops(u)[:, inner:]):
            anchors, numbers, changes = self.of_anchors(conductances, drops)
            within = slice(
                *np.searchsorted(self.inflows.places, [state * size, (state + 1) * size])
            )
            cells = np.concatenate([anchored[anchors], self.inflows.places[within] % size])
            numbers = np.concatenate([numbers, self.inflows.numbers[within]])
            changes = np.concatenate([changes, -self.inflows.weights[within]]) * slopes[numbers]
            by_scores = sparse.csr_array((changes, (cells, numbers)), (size, len(scores)))
            found.append(sparse.hstack([by_log_k[state], by_scores], format="csr"))
        return found

    def of_anchors(self, conductances: Floats, drops: Floats) -> tuple[Ints, Ints, Floats]:
        """Anchors, numbers, and the derivative of the one's flow by the other's turn."""
        levels, films = self.levels, self.films
        by_level = -conductances[levels.places] * levels.weights
        by_film = -(conductances[films.places] ** 2) * drops[films.places] * films.weights
        return (
            np.concatenate([levels.places, films.places]),
            np.concatenate([levels.numbers, films.numbers]),
            np.concatenate([by_level, by_film]),
        )

    def with_anchors(self, anchors: Ints) -> "Dials":
        return replace(self, levels=self.levels.among(anchors), films=self.films.among(anchors))

    def with_inflows(self, network: Network, states: Ints, cells: Ints | None = None) -> "Dials":
        """For some states of a network, and some or all of its cells."""
        if len(self.inflows.places) == 0:
            return self
        cells = np.arange(network.n_cells) if cells is None else cells
        wanted = np.add.outer(np.asarray(states) * network.n_cells, cells).ravel()
        return replace(self, inflows=self.inflows.among(wanted))


CERTAIN = Dials()


def tie(network: Network, wiring: Wiring, numbers: Sequence[Number]) -> Dials:
    """Tie each number to the amounts of its name."""
    if not numbers:
        return CERTAIN
    index_of = {number.name: index for index, number in enumerate(numbers)}
    values, films, inflows, resisting = [NO_TIES], [NO_TIES], [NO_TIES], set()
    for position, term in enumerate(wiring.terms):
        for amount in (each for each in term.amounts if each.name in index_of):
            index, rows = index_of[amount.name], wiring.rows(position)
            ties = Ties(rows, np.full(len(rows), index), amount.slopes(numbers[index]))
            if amount.role == "conductance":
                films.append(ties)
                resisting.add(index)
                continue
            values.append(ties)
            if term.kind in INFLOWS:
                added_in, free = wiring.added_in[position], ~wiring.fixed[term.cells]
                inflows += [
                    Ties(state * network.n_cells + term.cells, ties.numbers, ties.weights * free)
                    for state in ([added_in] if added_in else range(network.n_states))
                ]
    of_rows, of_films, of_cells = (
        Ties.of(*map(np.concatenate, zip(*parts, strict=True)))
        for parts in (values, films, inflows)
    )
    of_films = of_films.among(wiring.anchor_rows)
    return Dials(
        tuple(numbers),
        frozenset(resisting),
        of_rows,
        of_rows.among(wiring.anchor_rows),
        of_films._replace(weights=network.resistances[2, network.n_inner + of_films.places]),
        of_cells,
    )
