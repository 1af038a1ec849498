"""Boundaries and sources, spread over the nodes of their faces and cells."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.models.flow.elements.stiffness import Stiffness
from fem_pickle.models.flow.terms import ON_FACES, Term
from fem_pickle.models.spaces import Number

HOLDING = ("dirichlet", "fixed")


class Load:
    """One condition.

    Attributes:
        means: From u to its mean at each place. Its transpose spreads a total over the nodes.
        films: From conductances to the data of the matrix that they add.
        to_nodes: From the levels of the places to those of their nodes, where it holds them.
    """

    def __init__(self, term: Term, stiffness: Stiffness, fixed: Bools) -> None:
        self.term, nodes = term, stiffness.nodes
        # As with two-point fluxes, nothing else acts on a fixed cell.
        self.active = ~fixed[term.cells] | (term.kind == "fixed")
        if term.kind in ON_FACES:
            corners = stiffness.face_nodes(term.places)
            shares, masses = (
                np.full(corners.shape, 1 / corners.shape[1]),
                _face_mass(corners.shape[1])[None],
            )
        else:
            corners, shares = nodes.of_cells[term.cells], stiffness.means[term.cells]
            masses = (
                shares[:, :, None] * shares[:, None]
                if term.conductances is not None
                else np.empty(0)
            )
        self.means = (
            nodes.rows(corners, shares)
            if term.points is None
            else nodes.at(term.cells, term.points)
        )
        if term.conductances is not None:
            self.films = stiffness.into_data(
                corners, np.broadcast_to(masses, (*corners.shape, corners.shape[1]))
            )
        if term.kind in HOLDING:
            touching = nodes.rows(corners, np.ones(corners.shape) * self.active[:, None]).T.tocsr()
            touching.eliminate_zeros()
            self.holds = np.diff(touching.indptr) > 0
            self.to_nodes = (
                sparse.diags_array(1 / np.maximum(np.diff(touching.indptr), 1)) @ touching
            )
            if term.kind == "dirichlet" and np.ptp(term.values) > 0:
                self.to_nodes = _linear_fit(
                    touching, nodes.points, stiffness.grid.outer.midpoints[term.places]
                )

    def amounts(self, numbers: Mapping[str, tuple[Number, float]]) -> tuple[Floats, Floats]:
        """The levels or total inflows, and the conductances, with these values of the numbers."""
        found = [
            self.term.values,
            0.0 * self.active if self.term.conductances is None else self.term.conductances,
        ]
        for amount in self.term.amounts:
            if amount.name in numbers:
                (number, value), which = numbers[amount.name], int(amount.role == "conductance")
                found[which] = found[which] + amount.slopes(number) * (value - number.centre)
        return found[0] * self.active, found[1] * self.active


def _face_mass(corners: int) -> Floats:
    """The mean over a face of each product of two basis functions."""
    if corners == 4:
        return np.kron(_face_mass(2), _face_mass(2)).astype(float)
    return (1 + np.eye(corners)) / (corners * (corners + 1))


def _linear_fit(touching: sparse.csr_array, nodes: Floats, middles: Floats) -> sparse.csr_array:
    """From levels at the midpoints of faces to their nodes, exact for a linear level.

    A node takes its own faces where they surround it, and else their neighbours too.
    """
    wider, rows, columns, weights = touching @ (touching.T @ touching), [], [], []
    for node in np.flatnonzero(np.diff(touching.indptr)):
        for ring in (touching, wider):
            faces = ring.indices[ring.indptr[node] : ring.indptr[node + 1]]
            offsets = middles[faces] - nodes[node]
            offsets /= np.abs(offsets).max() or 1
            nearness = 1 / (np.square(offsets).sum(axis=1) + 1e-9)
            # A slight bend of the boundary is no reason to reach across it.
            terms = np.column_stack([np.ones(len(faces)), offsets])
            moments = terms.T * nearness**2 @ terms
            found = nearness**2 * (terms @ np.linalg.pinv(moments, 1e-4, hermitian=True)[0])
            found /= found.sum()
            if np.abs(found @ offsets).max() < 1e-6:
                break
        rows.append(np.full(len(faces), node))
        columns.append(faces)
        weights.append(found)
    return sparse.csr_array(
        (np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))), touching.shape
    )
