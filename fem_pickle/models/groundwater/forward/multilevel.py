"""The levels of a multilevel ensemble are made by joining neighbouring cells, on any mesh."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.models.engines.linear import SystemAt
from fem_pickle.models.groundwater.forward.ensemble import SteadyEnsemble
from fem_pickle.models.groundwater.forward.system import FlowSystem
from fem_pickle.models.groundwater.schemes.connections import Connections
from fem_pickle.models.groundwater.schemes.discretisation import Discretisation
from fem_pickle.models.solvers.choice import LinearSolvers, factor_entries
from fem_pickle.numerics.cholesky.symbolic import label_components


@dataclass(frozen=True)
class FlowLevel:
    """A `Level` of steady two-point flow. `shares`, (cells, finer cells), takes their means."""

    system: FlowSystem
    members: SteadyEnsemble
    weights: Floats
    typical: Floats  # the parameters about which states are carried to the finer level
    finer: "FlowLevel | None" = None
    shares: sparse.csr_array | None = None

    @property
    def work(self) -> float:
        cells, dim = self.system.mesh.points.shape
        return factor_entries(cells, dim) * cells ** ((dim - 1) / (2 * dim + 2))

    def restrict(self, values: Floats) -> Floats:
        return values if self.shares is None else _means(self.shares, values)

    def ensemble(self, members: Floats, states: Ints) -> Floats:
        return self.members.solve(np.ascontiguousarray(members), states)

    def responses(self, changes: Floats, states: Ints) -> Floats:
        at, found = self._at, []
        differences = at.balance.terms.differences(at.solution()[0], at.stresses)
        for state in states:
            by_mapped = at.balance.by_mapped(
                differences[state], at.system.stresses_by_mapped(state)
            )
            found.append(-at.factors[0]((at.map.chain(by_mapped) @ changes.T).T))
        return np.stack(found, axis=1)

    def refine(self, changes: Floats) -> Floats:
        """Return the finer level's response to the inflows that would cause these changes here."""
        if self.finer is None or self.shares is None:
            return changes
        inflows = changes.reshape(-1, len(self.weights)) @ self._at.balance.by_state
        by_cell = self.shares.tocsc()
        inflows = np.take(np.ascontiguousarray(inflows), by_cell.indices, axis=1)
        inflows *= by_cell.data
        return self.finer._at.factors[0](inflows).reshape(*changes.shape[:-1], -1)

    def coarser(self) -> "FlowLevel":
        """Return the level with about half as many cells along each axis."""
        fine, site = self.system, self.system.site
        group = _groups(fine.mesh.points, fine.mesh.held, self.members.linear.pairs)
        weights, every = np.bincount(group, self.weights), np.arange(len(group))
        shares = sparse.csr_array((self.weights / weights[group], (group, every)))
        site = replace(site, solvers=LinearSolvers(None, site.solvers.comm))
        system = FlowSystem(site, fine.inferred, fine.further, _joined(fine.mesh, group, shares))
        members = SteadyEnsemble(system, is_shared=False)
        return FlowLevel(system, members, weights, _means(shares, self.typical), self, shares)

    @cached_property
    def _at(self) -> SystemAt:
        linear = self.members.linear
        return SystemAt(linear, linear.storage, np.zeros(1), self.typical)


def _joined(mesh: Discretisation, group: Ints, shares: sparse.csr_array) -> Discretisation:
    """Return the discretisation whose cells are the groups of this one's."""
    points, links = shares @ mesh.points, mesh.connections.where(slice(mesh.n_inner))
    links = links.where(group[links.first] != group[links.second])
    ends = group[links.cells]
    near = mesh.points[links.second] - mesh.points[links.first]
    far = points[ends[:, 1]] - points[ends[:, 0]]
    # Each face carries what it would if u were linear between the two coarse centres.
    along = np.einsum("ld,ld->l", near, far) / np.maximum(np.square(far).sum(axis=1), 1e-300)
    conductances = np.clip(along, 0.05, 1) / links.resistances.sum(axis=1)
    keys = (ends.min(axis=1) * len(points) + ends.max(axis=1)) * 4 + links.axes + 1
    keys, joined = np.unique(keys, return_inverse=True)
    cells = np.column_stack(np.divmod(keys // 4, len(points)))
    halves = 0.5 / np.bincount(joined, conductances)
    inner = Connections(cells[:, 0], cells[:, 1], cells, np.c_[halves, halves], axes=keys % 4 - 1)

    outer = mesh.connections.where(slice(mesh.n_inner, mesh.n_active))
    widths = np.bincount(group)[group[outer.first]] ** (1 / points.shape[1])
    resistances = outer.resistances * np.c_[widths, np.ones(len(outer))]
    outer = replace(
        outer, first=group[outer.first], cells=group[outer.cells], resistances=resistances
    )
    return replace(
        mesh,
        points=points,
        cells=mesh.cells[np.unique(group, return_index=True)[1]],
        held=np.bincount(group, mesh.held) > 0,
        connections=Connections.joined([inner, outer]),
        n_inner=len(inner),
        n_active=len(inner) + len(outer),
        inflows=replace(mesh.inflows, nodes=group[mesh.inflows.nodes]),
    )


def _means(shares: sparse.csr_array, values: Floats) -> Floats:
    """Return the mean log_k of each group. The scalar parameters stay as they are."""
    log_k, scalars = np.split(values, [shares.shape[1]], axis=-1)
    return np.concatenate([log_k @ shares.T, scalars], axis=-1)


def _groups(points: Floats, fixed: Bools, links: Ints) -> Ints:
    """Return a group for each cell. Groups are connected, and a fixed cell is alone in its own."""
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
