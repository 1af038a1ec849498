"""A scheme's raw connections become a symmetric system here, with wells and held nodes in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.engines.linear import scatter
from fem_pickle.models.groundwater.condition_table import ConditionTable, RadialWell
from fem_pickle.models.groundwater.schemes.connections import (
    Connections,
    HeldNodes,
    Inflows,
    PlaceWeights,
)
from fem_pickle.models.observations.operator import Places


class Scheme(Protocol):
    """A scheme discretises flow on one grid, for any conditions."""

    name: str
    sides: int  # how many differences it takes in a cell
    points: Floats  # of the nodes
    of_cells: Ints  # (cells, nodes of a cell)
    volumes: Floats  # of the same shape: each node's part of the cell

    @property
    def nodes(self) -> Nodes | None:
        """Return the nodes, or None if they are the cells."""

    def connections(self, table: ConditionTable) -> Connections:
        """Return the connections through the aquifer, and those to head-dependent boundaries."""

    def inflows(self, table: ConditionTable) -> Inflows: ...

    def held_nodes(self, table: ConditionTable) -> HeldNodes: ...

    def well_shares(self, table: ConditionTable, well: RadialWell) -> tuple[Ints, Floats]:
        """Return the nodes and the shares by which a well acts at its point."""

    def well_corrections(
        self, mesh: "Discretisation", well: RadialWell, places: Places
    ) -> tuple[Ints, Floats]:
        """Return the places near a well, and what Thiem's cone adds there for a unit rate and k."""

    def well_resistance(self, table: ConditionTable, well: RadialWell) -> float:
        """Return the resistance at k = 1 between a well and the scheme's head at its point."""

    def interpolation(self, mesh: "Discretisation", places: Places) -> PlaceWeights:
        """Return the weights of u at each place that is a point."""

    def differences(self, mesh: "Discretisation", places: Places) -> PlaceWeights:
        """Return the weights of u's change towards each side of each place's cell."""


@dataclass(frozen=True)
class Discretisation:
    """The nodes are the scheme's, and then the wells that store water in their casings.

    The connections come in three runs: `n_inner` between two free nodes, those to a level, and from
    `n_active` on those that enter no node's balance and only count in the flows of conditions.

    Attributes:
        table: The conditions, with a row for each of their faces or cells.
        cells: A cell at each node.
        held: Marks the nodes that a Dirichlet condition holds. Inflows to them have no effect.
        cased: The wells with casings, and `resistances` the resistance of each.
        row_flows: The inflow through each row, as matrices on the connections' flows and on the
            inflows.
    """

    table: ConditionTable
    points: Floats
    cells: Ints
    held: Bools
    connections: Connections
    n_inner: int
    n_active: int
    inflows: Inflows
    cased: Sequence[RadialWell]
    resistances: Floats
    node_of_row: Ints  # the node of a well with a casing, or -1
    row_flows: tuple[sparse.csr_array, sparse.csr_array]


def discretise(scheme: Scheme, table: ConditionTable, has_casing: Bools) -> Discretisation:
    """Return the discretisation of some conditions. `has_casing` marks rows of the table."""
    cased, node_of_row = dict[tuple[float, ...], RadialWell](), np.full(len(table), -1)
    raw, inflows = [scheme.connections(table)], [scheme.inflows(table)]
    inflows[0] = inflows[0].where(~np.isin(inflows[0].rows, [well.row for well in table.wells]))
    for well in table.wells:
        nodes, shares = scheme.well_shares(table, well)
        if has_casing[well.row]:  # a well that several experiments pump is one node
            is_new = cased.setdefault(tuple(well.point), well) is well
            node_of_row[well.row] = node = len(scheme.points) + list(cased).index(tuple(well.point))
            if is_new:  # it exchanges c × (its level − shares @ u), which is a block of rank one
                ends, signs = np.r_[node, nodes][None], np.r_[1.0, -shares]
                block, cell = np.outer(signs, signs), np.array([well.cell])
                raw.append(Connections.of_blocks(cell, ends, block, wells=well.row))
            nodes, shares = np.array([node]), np.ones(1)
        own_cells = well.cell if scheme.nodes or has_casing[well.row] else nodes
        inflows.append(Inflows(np.full(len(nodes), well.row), nodes, own_cells, shares))

    wells, every = list(cased.values()), Inflows.joined(inflows)
    cells = np.r_[np.zeros(len(scheme.points), int), [well.cell for well in wells]].astype(int)
    cells[scheme.of_cells] = np.arange(len(scheme.of_cells))[:, None]
    holding = scheme.held_nodes(table)
    held = np.r_[np.diff(holding.levels.indptr) > 0, np.zeros(len(wells), bool)]
    parts, of_connections = _without_held_nodes(Connections.joined(raw), holding, held, cells)
    numbers, size = np.arange(len(every)), len(scheme.points)
    at_held = scatter(np.where(held[every.nodes], every.nodes, -1), numbers, (size, len(every)))
    of_inflows = scatter(every.rows, numbers, (len(table), len(every))) - holding.shares @ at_held
    return Discretisation(
        table,
        np.vstack([scheme.points, *(well.point for well in wells)]),
        cells,
        held,
        Connections.joined(parts),
        len(parts[0]),
        sum(map(len, parts[:4])),
        every,
        wells,
        np.array([scheme.well_resistance(table, well) for well in wells]),
        node_of_row,
        (of_connections, of_inflows),
    )


def _without_held_nodes(
    raw: Connections, holding: HeldNodes, held: Bools, cells: Ints
) -> tuple[list[Connections], sparse.csr_array]:
    """Replace each held end of a connection by its level, which keeps the matrix symmetric.

    It returns six runs of connections: free to free, free to held, the ties of held nodes, free to
    a boundary's level, those with no free end, and `HeldNodes.slopes`. The matrix that comes with
    them turns their flows into the inflow through each row of the table.
    """
    first_held, is_inner = held[raw.first], raw.second >= 0
    second_held = is_inner & held[raw.second]
    turned = raw.where(first_held & is_inner & ~second_held)
    turned = replace(
        turned,
        first=turned.second,
        second=turned.first,
        cells=turned.cells[:, ::-1],
        resistances=turned.resistances[:, ::-1],
    )
    to_held = Connections.joined([raw.where(~first_held & second_held), turned])
    nodes = np.flatnonzero(held)
    own = np.c_[holding.resistances[nodes], np.zeros(len(nodes))]
    # A held node keeps its place among the unknowns, tied to its level and to nothing else.
    ties = Connections.within(cells[nodes], nodes, nodes, resistances=own)

    def to_levels(connections: Connections) -> tuple[Connections, Ints]:
        """Return one connection for each row in the second node's level, and that node."""
        levels = holding.levels[connections.second].tocoo()
        found = connections.where(levels.row)
        weights, rows = found.weights * levels.data, levels.col.astype(int)
        return replace(found, second=-1, rows=rows, weights=weights), found.second

    (edge, beyond), boundary = to_levels(to_held), raw.where(~first_held & ~is_inner)
    passive = raw.where(first_held & (second_held | ~is_inner))
    inner = raw.where(~first_held & is_inner & ~second_held)
    parts = [inner, edge, to_levels(ties)[0], boundary, passive, holding.slopes]

    starts, (n_rows, n_nodes) = np.cumsum([0, *map(len, parts)]), holding.shares.shape
    runs = [np.arange(*starts[n : n + 2]) for n in range(len(parts))]
    ends, columns = np.r_[beyond, passive.second, passive.first], np.r_[runs[1], runs[4], runs[4]]
    signs = np.repeat([-1.0, 1.0], [len(ends) - len(passive), len(passive)])
    reactions = scatter(ends, columns, (n_nodes, starts[-1]), signs)
    to_rows = scatter(
        np.r_[boundary.rows, passive.rows], np.r_[runs[3], runs[4]], (n_rows, starts[-1])
    )
    slopes = scatter(np.arange(len(runs[5])), runs[5], (len(runs[5]), starts[-1]))
    return parts, holding.shares @ reactions - to_rows + holding.of_slopes @ slopes
