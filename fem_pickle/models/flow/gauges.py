"""Readings as functions of u and the parameters.

Each is its cell's u, plus a weighted sum of flows over the cell's k. The flows are those of links,
and the inflows that conditions give.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid.interpolation import face_weights
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.interface import Read


@dataclass(frozen=True)
class Probes:
    """What is read: u at points."""

    states: Ints
    cells: Ints
    points: Floats


class Gauges:
    """The weights of some probes in a problem."""

    def __init__(self, problem: Diffusion, probes: Probes) -> None:
        grid, wiring, self.network = problem.grid, problem.wiring, problem.network
        self.states, self._cells = probes.states, probes.cells
        faces, free = grid.faces[probes.cells], ~problem.fixed[probes.cells, None]
        self._face_links = links = np.where(free, wiring.face_links[faces], -1)
        starts_here = self.network.cells[0, links] == probes.cells[:, None]
        self._outward = np.where(starts_here, 1.0, -1.0) * (links >= 0)
        rows = np.where(free, wiring.face_rows[faces], -1)
        self._face_inflows = np.where(rows >= 0, wiring.values[rows], 0)
        outer = faces - len(grid.inner.cells)
        self._outer_resistances = np.where(outer >= 0, grid.outer.resistances[outer.clip(0)], 0)

        weights = face_weights(grid, probes.cells, probes.points, links >= 0) * free
        used = np.nonzero(weights * self._outward)
        self._rows, self._links = used[0], links[used]
        self._weights = -(weights * self._outward)[used]
        self._given = (weights * self._face_inflows).sum(axis=1)
        # Readings of one site have the same derivative by u, whatever their state.
        places = np.column_stack([probes.cells, probes.points])
        self.sites = np.unique(places, axis=0, return_inverse=True)[1].ravel()

    def predict(self, u: Floats, values: Floats) -> Floats:
        return u[self.states, self._cells] + self._corrections(u, values)

    def read(self, u: Floats, values: Floats) -> Read:
        network, rows, links = self.network, self._rows, self._links
        corrections = self._corrections(u, values)
        weights = self._weights * np.exp(-values[self._cells[rows]])
        drops = network.drops(u)[self.states[rows], links]
        pulls = weights * network.conductances(values)[links]
        slopes = network.slopes(values)[:, links] * (weights * drops)
        return Read(
            u[self.states, self._cells] + corrections,
            self._by_state.filled(
                np.ones(len(self.states)), pulls, -pulls[links < network.n_inner]
            ),
            self._by_values.filled(-corrections[self._corrected], *slopes),
        )

    def falls(self, u: Floats, values: Floats) -> Floats:
        """The fall of u over a cell's width beyond each face, of shape (readings, cell's faces)."""
        links, halves = self._face_links, self._outer_resistances
        drops = self.network.drops(u)[self.states[:, None], links] * self._outward
        outflows = drops * self.network.conductances(values)[links] - self._face_inflows
        return np.where(
            halves > 0, 2 * outflows * halves / np.exp(values[self._cells, None]), drops
        )

    def _corrections(self, u: Floats, values: Floats) -> Floats:
        if len(self._corrected) == 0:
            return np.zeros(len(self.states))
        flows = self.network.drops(u) * self.network.conductances(values)
        weighted = self._weights * flows[self.states[self._rows], self._links]
        sums = self._given + np.bincount(self._rows, weighted, len(self.states))
        return sums * np.exp(-values[self._cells])

    @cached_property
    def _corrected(self) -> Ints:
        return np.union1d(self._rows, np.flatnonzero(self._given))

    @cached_property
    def _by_state(self) -> "_Pattern":
        first, second = self.network.cells[:, self._links]
        inner, count = self._links < self.network.n_inner, len(self.states)
        return _Pattern(
            (count, self.network.n_cells),
            (np.arange(count), self._cells),
            (self._rows, first),
            (self._rows[inner], second[inner]),
        )

    @cached_property
    def _by_values(self) -> "_Pattern":
        return _Pattern(
            (len(self.states), self.network.n_cells),
            (self._corrected, self._cells[self._corrected]),
            *((self._rows, ends) for ends in self.network.cells[:, self._links]),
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
