"""Readings as functions of u and the parameters.

Each is a weighted sum of flows: those of links, and the inflows that conditions give. For a head
that sum is divided by its cell's k, and added to the cell's u.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.flow.dials import Dials, Ties
from fem_pickle.models.flow.network import Network
from fem_pickle.models.flow.stencils import Stencils
from fem_pickle.models.interface import Read


class Gauges:
    """Its methods take the network as `Dials.tuned` gives it for the same values."""

    def __init__(self, stencils: Stencils, dials: Dials) -> None:
        self.stencils, self.dials, self._network = stencils, dials, stencils.network
        self.states, self._heads = stencils.probes.states, stencils.heads
        self._cells = stencils.probes.cells[self._heads]
        self._readings, self._links, self._weights = stencils.on_links
        readings, rows, weights = stencils.on_rows
        self._given = np.bincount(readings, weights * stencils.wiring.values[rows], len(self))
        tied = dials.rows.among(rows)
        self._tied = Ties.of(
            readings[tied.places], tied.numbers, weights[tied.places] * tied.weights
        )
        self._by_entry = dials.with_anchors(self._links - self._network.n_inner)
        self._summed = np.union1d(self._readings, readings)
        self._corrected = np.intersect1d(self._heads, self._summed)

    def __len__(self) -> int:
        return len(self.states)

    def predict(self, network: Network, u: Floats, values: Floats) -> Floats:
        return self._with_cells(u, self._sums(network, u, values))

    def read(self, network: Network, u: Floats, values: Floats) -> Read:
        (log_k, scores), readings, links = self.dials.split(values), self._readings, self._links
        sums, scales = self._sums(network, u, values), self._scales(log_k)
        weights, conductances = self._weights * scales[readings], network.conductances(log_k)[links]
        drops, pulls = network.drops(u)[self.states[readings], links], weights * conductances
        by_values = [-sums[self._corrected], *network.slopes(log_k)[:, links] * (weights * drops)]
        if self.dials.numbers:
            slopes, tied = self.dials.slopes(scores), self._tied
            entries, numbers, changes = self._by_entry.of_anchors(conductances, drops)
            by_values.append(weights[entries] * changes * slopes[numbers])
            by_values.append(scales[tied.places] * tied.weights * slopes[tied.numbers])
        by_state = np.ones(len(self._heads)), pulls, -pulls[links < network.n_inner]
        return Read(
            self._with_cells(u, sums),
            self._by_state.filled(*by_state),
            self._by_values.filled(*by_values),
        )

    def falls(self, network: Network, u: Floats, values: Floats) -> Floats:
        """The fall of u over a cell's width beyond each face, of shape (readings, cell's faces)."""
        stencils, (log_k, scores) = self.stencils, self.dials.split(values)
        links, rows, halves = stencils.face_links, stencils.face_rows, stencils.outer_halves
        given = stencils.wiring.values
        given = given + self.dials.rows.sums(self.dials.turns(scores), len(given))
        drops = network.drops(u)[self.states[self._heads, None], links] * stencils.outward
        outflows = drops * network.conductances(log_k)[links] - np.where(rows >= 0, given[rows], 0)
        to_face = outflows * halves * np.exp(-log_k[self._cells, None])
        falls = np.zeros((len(self), links.shape[1]))
        falls[self._heads] = np.where(halves > 0, 2 * to_face, drops)
        return falls

    def _with_cells(self, u: Floats, sums: Floats) -> Floats:
        predicted = sums.copy()
        predicted[self._heads] += u[self.states[self._heads], self._cells]
        return predicted

    def _scales(self, log_k: Floats) -> Floats:
        scales = np.ones(len(self))
        scales[self._heads] = np.exp(-log_k[self._cells])
        return scales

    def _sums(self, network: Network, u: Floats, values: Floats) -> Floats:
        if len(self._summed) == 0:
            return np.zeros(len(self))
        log_k, scores = self.dials.split(values)
        flows = network.drops(u) * network.conductances(log_k)
        weighted = self._weights * flows[self.states[self._readings], self._links]
        given = self._given + self._tied.sums(self.dials.turns(scores), len(self))
        return (given + np.bincount(self._readings, weighted, len(self))) * self._scales(log_k)

    @cached_property
    def _by_state(self) -> "_Pattern":
        first, second = self._network.cells[:, self._links]
        inner = self._links < self._network.n_inner
        return _Pattern(
            (len(self), self._network.n_cells),
            (self._heads, self._cells),
            (self._readings, first),
            (self._readings[inner], second[inner]),
        )

    @cached_property
    def _by_values(self) -> "_Pattern":
        size, dials = self._network.n_cells, self._by_entry
        return _Pattern(
            (len(self), size + len(dials.numbers)),
            (self._corrected, self.stencils.probes.cells[self._corrected]),
            *((self._readings, ends) for ends in self._network.cells[:, self._links]),
            *((self._readings[t.places], size + t.numbers) for t in (dials.levels, dials.films)),
            (self._tied.places, size + self._tied.numbers),
        )


def variation_of(falls: Floats, dim: int) -> Floats:
    """About |∇u| × the cell's size, but above zero at a well or a divide too."""
    return np.sqrt(dim * np.mean(falls**2, axis=1))


class _Pattern:
    """Where lists of entries go in a sparse matrix, worked out once."""

    def __init__(self, shape: tuple[int, int], *entries: tuple[Ints, Ints]) -> None:
        flat = np.concatenate([rows * shape[1] + columns for rows, columns in entries])
        keys, self._places = np.unique(flat, return_inverse=True)
        self._shape, self._columns = shape, keys % shape[1]
        self._starts = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])

    def filled(self, *values: Floats) -> sparse.csr_array:
        data = np.bincount(self._places, np.concatenate(values)).astype(float, copy=False)
        return sparse.csr_array((data, self._columns.copy(), self._starts.copy()), self._shape)
