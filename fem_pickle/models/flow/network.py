"""The two-point scheme as a network of resistors: its residual and both Jacobians."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.flow.conductance import in_series


@dataclass(frozen=True)
class Network:
    """Links that carry flow, and inflows that do not depend on u.

    A link's resistance is `resistances[0] / k[cells[0]] + resistances[1] / k[cells[1]] +
    resistances[2]`. Inner links come first and join their two cells. The others are anchors: they
    join their first cell to a known level. All states share the links, and so a factorisation.
    """

    cells: Ints  # (2, links)
    resistances: Floats  # (3, links)
    levels: Floats  # (anchors,)
    inflows: Floats  # (states, cells)

    @property
    def n_cells(self) -> int:
        return self.inflows.shape[1]

    @property
    def n_states(self) -> int:
        return self.inflows.shape[0]

    @property
    def n_inner(self) -> int:
        return self.cells.shape[1] - len(self.levels)

    def conductances(self, log_k: Floats) -> Floats:
        """Each link's transmissibility."""
        first, second = self._halves(log_k)
        return in_series(first, second, self.resistances[2])

    def slopes(self, log_k: Floats) -> Floats:
        """The derivatives of each link's conductance by log_k in its two cells."""
        return self._halves(log_k) * self.conductances(log_k) ** 2

    def diagonal(self, conductances: Floats) -> Floats:
        """The matrix's diagonal; off it stand the inner links' conductances, negated."""
        inner = self.n_inner
        return np.bincount(self.cells[0], conductances, self.n_cells) + np.bincount(
            self.cells[1, :inner], conductances[:inner], self.n_cells
        )

    def drops(self, u: Floats) -> Floats:
        """The fall of u along each link, for u of shape (states, cells)."""
        drops = np.take(u, self.cells[0], axis=1)
        drops[:, : self.n_inner] -= np.take(u, self.cells[1, : self.n_inner], axis=1)
        drops[:, self.n_inner :] -= self.levels
        return drops

    def residual(self, u: Floats, log_k: Floats) -> Floats:
        """Each cell's net outflow less its inflow, of shape (states, cells)."""
        return (self._spread @ (self.drops(u) * self.conductances(log_k)).T).T - self.inflows

    def matrix(self, log_k: Floats) -> sparse.csr_array:
        """The derivative of any state's residual with respect to its u."""
        return self._spread @ self._incidence(self.conductances(log_k))

    def jacobians(self, u: Floats, log_k: Floats) -> list[sparse.csr_array]:
        """The derivative of each state's residual with respect to log_k."""
        slopes = self.slopes(log_k)
        return [self._spread @ self._by_link(slopes * drops) for drops in self.drops(u)]

    def with_states(self, states: Ints) -> "Network":
        """The same links with some of the states."""
        return replace(self, inflows=self.inflows[states])

    def with_values(self, resistances: Floats, levels: Floats, inflows: Floats) -> "Network":
        """The same links, which keep what was worked out for them."""
        other = Network(self.cells, resistances, levels, inflows)
        vars(other).update(_spread=self._spread, _columns=self._columns)
        return other

    def around(self, cells: Ints) -> tuple["Network", Ints, Ints]:
        """The network for the residual in `cells`, its cells (these, then a halo) and anchors."""
        number = np.full(self.n_cells, -1)
        number[cells] = np.arange(len(cells))
        links = (number[self.cells] >= 0).any(axis=0)
        halo = np.setdiff1d(self.cells[:, links], cells)
        number[halo] = len(cells) + np.arange(len(halo))
        kept = np.concatenate([cells, halo])
        part = Network(
            number[self.cells[:, links]],
            self.resistances[:, links],
            self.levels[links[self.n_inner :]],
            self.inflows[:, kept],
        )
        return part, kept, np.flatnonzero(links[self.n_inner :])

    @cached_property
    def _spread(self) -> sparse.csr_array:
        return self._incidence(np.ones(self.cells.shape[1])).T.tocsr()

    def _incidence(self, weights: Floats) -> sparse.csr_array:
        """(links, cells): a link's weight where it starts, negated where an inner link ends."""
        values = np.stack([weights, -weights])
        values[1, self.n_inner :] = 0
        return self._by_link(values)

    def _halves(self, log_k: Floats) -> Floats:
        return self.resistances[:2] * np.exp(-log_k)[self.cells]

    def _by_link(self, values: Floats) -> sparse.csr_array:
        links = self.cells.shape[1]
        return sparse.csr_array(
            (values.T.ravel(), self._columns, np.arange(0, 2 * links + 1, 2, dtype=np.int32)),
            shape=(links, self.n_cells),
        )

    @cached_property
    def _columns(self) -> np.ndarray:
        return self.cells.T.ravel().astype(np.int32)
