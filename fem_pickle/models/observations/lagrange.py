"""A state in a Lagrange space is evaluated at places by these matrices. A flow's row is empty."""

import numpy as np
from scipy import sparse

from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.observations.operator import Places


def values_at(nodes: Nodes, places: Places) -> sparse.csr_array:
    """Return the matrix, of shape (places, entries), from a state to its value at each place."""
    at = np.flatnonzero(places.cells >= 0)
    points = places.where(at)
    to_rows = sparse.eye_array(len(places), format="csr")[:, at]
    return to_rows @ nodes.at(points.cells, points.points, points.components)


def differences_at(nodes: Nodes, places: Places) -> sparse.csr_array:
    """Return the matrix from a state to its departures at a cell's nodes from their mean.

    It has a row for each node of each place's cell, scaled to a change across the cell.
    """
    entries = nodes.entries(places.cells, places.components)
    count = entries.shape[1]
    block = (np.eye(count) - 1 / count) * 2 / np.sqrt(nodes.grid.dim)
    return nodes.rows(entries.repeat(count, axis=0), (places.cells >= 0)[:, None, None] * block)
