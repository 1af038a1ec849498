"""Ever coarser copies of a network, made by joining neighbouring cells. They suit any mesh."""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.flow.dials import Dials, Ties
from fem_pickle.models.flow.network import Network
from fem_pickle.models.flow.solvers.choice import SolverSettings, choose_solver, factor_entries
from fem_pickle.models.flow.solvers.interface import Solve, Solver
from fem_pickle.numerics.cholesky.symbolic import label_components


@dataclass(frozen=True)
class FlowLevel:
    """A `Level`. `shares` (cells, finer cells) takes means over the cells that were joined."""

    network: Network
    dials: Dials
    solver: Solver
    points: Floats
    weights: Floats
    fixed: Bools
    typical: Floats  # the values about which states are carried to the finer level
    finer: "FlowLevel | None" = None
    shares: sparse.csr_array | None = None

    @property
    def work(self) -> float:
        cells, dim = self.points.shape
        return factor_entries(cells, dim) * cells ** ((dim - 1) / (2 * dim + 2))

    def restrict(self, values: Floats) -> Floats:
        return values if self.shares is None else _means(self.shares, values)

    def ensemble(self, members: Floats, states: Ints) -> Floats:
        dials = self.dials.with_inflows(self.network, states)
        members = np.ascontiguousarray(members)
        return self.solver.solve_members(self.network.with_states(states), members, None, dials)

    def responses(self, changes: Floats, states: Ints) -> Floats:
        network, (u, solve) = self.dials.tuned(self.network, self.typical)[0], self._solved
        forcings = self.dials.jacobians(network, u, self.typical)
        return np.stack([solve((-forcings[state] @ changes.T).T) for state in states], axis=1)

    def refine(self, changes: Floats) -> Floats:
        """The finer level's answer to the inflows that would cause these changes here."""
        if self.finer is None or self.shares is None:
            return changes
        network, log_k = self.dials.tuned(self.network, self.typical)
        inflows = np.ascontiguousarray(
            changes.reshape(-1, len(self.weights)) @ network.matrix(log_k)
        )
        by_cell = self.shares.tocsc()
        inflows = np.take(inflows, by_cell.indices, axis=1)
        inflows *= by_cell.data
        return self.finer._solved[1](inflows).reshape(*changes.shape[:-1], -1)

    def coarser(self) -> "FlowLevel":
        """With about half as many cells along each axis."""
        network, inner, dim = self.network, self.network.n_inner, self.points.shape[1]
        group = _groups(self.points, self.fixed, network.cells[:, :inner])
        weights, counts = np.bincount(group, self.weights), np.bincount(group)
        every = np.arange(len(group))
        shares = sparse.csr_array((self.weights / weights[group], (group, every)))
        points = shares @ self.points

        ends = np.sort(group[network.cells[:, :inner]], axis=0)
        crossing = np.flatnonzero(ends[0] != ends[1])
        first, second = network.cells[:, crossing]
        near, far = (
            self.points[second] - self.points[first],
            points[group[second]] - points[group[first]],
        )
        # Each face carries what it would if u were linear between the two coarse centres.
        along = np.einsum("ld,ld->l", near, far) / np.maximum(np.square(far).sum(axis=1), 1e-300)
        conductances = np.clip(along, 0.05, 1) / network.resistances[:, crossing].sum(axis=0)
        pairs, link = np.unique(
            ends[0, crossing] * len(points) + ends[1, crossing], return_inverse=True
        )
        halves = 0.5 / np.bincount(link, conductances)

        anchors, resistances = (
            group[network.cells[:, inner:]],
            network.resistances[:, inner:].copy(),
        )
        resistances[0] *= counts[anchors[0]] ** (1 / dim)
        coarse = Network(
            np.ascontiguousarray(np.hstack([np.divmod(pairs, len(points)), anchors])),
            np.hstack([[halves, halves, 0 * halves], resistances]),
            network.levels,
            np.array([np.bincount(group, each) for each in network.inflows]),
        )
        state, cell = np.divmod(self.dials.inflows.places, len(group))
        inflows = Ties.of(state * len(points) + group[cell], *self.dials.inflows[1:])
        return FlowLevel(
            coarse,
            replace(self.dials, inflows=inflows),
            choose_solver(coarse, points, MPI.COMM_SELF, SolverSettings()),
            points,
            weights,
            np.bincount(group, self.fixed) > 0,
            _means(shares, self.typical),
            self,
            shares,
        )

    @cached_property
    def _solved(self) -> tuple[Floats, Solve]:
        return self.solver.solve_state(*self.dials.tuned(self.network, self.typical))


def _means(shares: sparse.csr_array, values: Floats) -> Floats:
    """Of log_k. The scores that follow it stay as they are."""
    log_k, scores = np.split(values, [shares.shape[1]], axis=-1)
    return np.concatenate([log_k @ shares.T, scores], axis=-1)


def _groups(points: Floats, fixed: Bools, links: Ints) -> Ints:
    """A label for each cell. Groups are connected, and a fixed cell is alone in its own."""
    size, labels = 2 ** points.shape[1], np.zeros(len(points), np.int64)
    # All groups are halved at once along their longest side, until they are small enough.
    while (counts := np.bincount(labels)).max() > size:
        order, starts = np.argsort(labels, kind="stable"), np.cumsum(counts) - counts
        sides = np.maximum.reduceat(points[order], starts) - np.minimum.reduceat(
            points[order], starts
        )
        axes = np.argmax(sides >= 0.99 * sides.max(axis=1, keepdims=True), axis=1)
        order = np.lexsort((points[np.arange(len(points)), axes[labels]], labels))
        places = np.empty_like(labels)
        places[order] = np.arange(len(points)) - np.repeat(starts, counts)
        cuts = np.maximum(counts // size // 2, 1) * size
        labels = np.unique(2 * labels + (places >= cuts[labels]), return_inverse=True)[1]
    within = (labels[links[0]] == labels[links[1]]) & ~fixed[links].any(axis=0)
    parts = label_components(len(points), np.ascontiguousarray(links[:, within]), int(within.sum()))
    return np.unique(parts, return_inverse=True)[1]
