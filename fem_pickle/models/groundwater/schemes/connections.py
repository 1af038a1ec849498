"""Both schemes write the flow equation as connections between nodes, and inflows to nodes.

With two-point fluxes a node is a cell, and a connection is a face. With linear elements a node is a
vertex, and each cell connects each pair of its vertices: a symmetric block whose rows sum to zero
is the sum of such connections, some of which may have negative weights.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.columns import Columns


@dataclass(frozen=True)
class Connections(Columns):
    """A connection carries weight × (u[first] − u[second]) / (r₀/k₀ + r₁/k₁ + bed resistance).

    A boundary connection has a row of the condition table, with its level, in place of `second`.
    One with no resistance of any kind has the conductance `weights`. The index -1 stands for none.
    """

    first: Ints
    second: Any
    cells: Ints  # (connections, 2): the cells of k₀ and k₁
    resistances: Any = ((0.0, 0.0),)  # (connections, 2): r₀, r₁, inverse half-transmissibilities
    weights: Any = 1.0
    rows: Any = -1
    axes: Any = -1  # the principal axis whose ratio multiplies k
    beds: Any = -1  # the row whose conductance or resistance lies in series, as a river's bed does
    wells: Any = -1  # the row of the well whose own resistance is r₀
    faces: Any = -1  # of the grid, with the outer faces after the inner ones

    @classmethod
    def within(cls, cells: Ints, first: Ints, second: Any, **columns: Any) -> "Connections":
        """Return connections that each lie in one cell."""
        return cls(first, second, np.repeat(cells[:, None], 2, axis=1), **columns)

    @classmethod
    def of_blocks(cls, cells: Ints, nodes: Ints, blocks: Floats, **columns: Any) -> "Connections":
        """Return the connections that make the off-diagonal entries of symmetric blocks.

        `nodes` has the shape (blocks, n), and `blocks` (blocks, n, n). The other columns have one
        value for each block.
        """
        first, second = np.triu_indices(nodes.shape[1], 1)
        weights = -np.broadcast_to(blocks, (*nodes.shape, nodes.shape[1]))[:, first, second]
        block, pair = np.nonzero(weights)
        each = {k: v[block] if isinstance(v, np.ndarray) else v for k, v in columns.items()}
        ends = nodes[block, first[pair]], nodes[block, second[pair]]
        return cls.within(cells[block], *ends, weights=weights[block, pair], **each)


@dataclass(frozen=True)
class Inflows(Columns):
    """An inflow adds a share of one row's rate to a node."""

    rows: Ints
    nodes: Ints
    cells: Any  # whose bottom makes a withdrawal fail
    shares: Any = 1.0
    faces: Any = -1


@dataclass(frozen=True)
class HeldNodes:
    """Dirichlet conditions hold u at some nodes, and their flows are the reactions there."""

    levels: sparse.csr_array  # (nodes, rows): the weights of the rows' levels, which sum to 1
    resistances: Floats  # for each node, r₀ of the connection that ties it to that level
    shares: sparse.csr_array  # (rows, nodes): each row's share of a node's reaction
    slopes: Connections  # these carry no water, and only divide the reactions among the rows
    of_slopes: sparse.csr_array  # (rows, slopes)


@dataclass(frozen=True)
class FluxWeights(Columns):
    """An entry adds weight × a flow to a place. For a head it is divided by the k of a cell."""

    places: Ints
    of: Any  # the connection or the inflow
    weights: Any
    cells: Any = -1
    axes: Any = ((-1, -1),)  # (entries, 2): k takes the geometric mean of these axes' ratios
    skins: Any = -1  # the row of a well whose skin / 2π adds to the weight
    nodes: Any = 0  # under a water table, the node whose head gives that cell's thickness

    @classmethod
    def none(cls) -> "FluxWeights":
        return cls(np.empty(0, int), np.empty(0, int), 0.0)


@dataclass(frozen=True)
class PlaceWeights:
    """The value at a place is a weighted sum of heads, of connections' flows and of inflows."""

    nodes: sparse.csr_array  # (places, nodes)
    connections: FluxWeights
    inflows: FluxWeights
