"""Compute the two-point scheme's response to a point source in 2D, for Peaceman's correction.

The u of a cell with a well is the exact u at some equivalent radius, not at the well's own. The
response gives that radius for a cell of any shape.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.interpolation import face_weights

# Enough to reach several cells in every direction, even if they are 20 times as long as wide.
_PATCH_CELLS = 1200


def thiem(distances: Floats) -> Floats:
    """Return Thiem's solution −ln(r) / 2π: u around a unit inflow where k = 1, up to a constant."""
    return -np.log(distances) / (2 * np.pi)


@dataclass(frozen=True)
class SourceWeights:
    """The weights spread an inflow over a cell's neighbours, so that it acts at `point`.

    The neighbouring `cells` take the `shares`, and the source's own cell takes the rest.
    """

    point: Floats
    cells: Ints
    shares: Floats


def source_weights(grid: Grid, cell: int, point: Floats, is_free: Bools) -> SourceWeights:
    """Return the weights that put a source at a point in a cell, among the `is_free` neighbours.

    They equal the weights that interpolate u to that point, which preserves reciprocity.
    """
    faces = grid.faces[cell]
    inner = np.flatnonzero(faces < len(grid.inner.cells))
    weights = face_weights(grid, np.array([cell]), point[None], np.ones((1, len(faces)), bool))[0]
    neighbours = grid.inner.cells[faces[inner]].sum(axis=1) - cell
    shares = weights[inner] / grid.inner.resistances[faces[inner]].sum(axis=1)
    used = (shares != 0) & is_free[neighbours]
    return SourceWeights(point, neighbours[used], shares[used])


def cell_response(
    grid: Grid, cell: int, source_shares: SourceWeights | None = None
) -> tuple[float, Floats]:
    """Return the scheme's u in a cell with a unit inflow, and the outflow through each face.

    The scheme is solved with k = 1 on a patch of the nearest cells, with Thiem's solution around
    it. The u that results is Thiem's at the cell's equivalent radius. The source lies at the
    centroid, unless `source_shares` moves it.
    """
    from scipy.sparse.linalg import spsolve

    source_shares = source_shares or SourceWeights(
        grid.centroids[cell], np.empty(0, int), np.empty(0)
    )
    source, count = source_shares.point, min(_PATCH_CELLS, grid.n_cells)
    distances = np.linalg.norm(grid.centroids - source, axis=1)
    patch = np.sort(np.argpartition(distances, count - 1)[:count])
    faces, n_inner = grid.faces[patch], len(grid.inner.cells)
    inner, own = faces < n_inner, np.broadcast_to(patch[:, None], faces.shape)
    beyond, resistances = np.full(faces.shape, -1), np.empty(faces.shape)
    beyond[inner] = grid.inner.cells[faces[inner]].sum(axis=1) - own[inner]
    resistances[inner] = grid.inner.resistances[faces[inner]].sum(axis=1)
    resistances[~inner] = grid.outer.resistances[faces[~inner] - n_inner]
    far = grid.centres[beyond]
    far[~inner] = grid.outer.midpoints[faces[~inner] - n_inner]

    within, columns = np.isin(beyond, patch), np.searchsorted(patch, beyond)
    u_beyond = np.zeros(faces.shape)
    u_beyond[~within] = thiem(np.linalg.norm(far[~within] - source, axis=1))
    couplings = sparse.csc_array(
        (1 / resistances[within], (np.nonzero(within)[0], columns[within])), (count, count)
    )
    matrix = sparse.diags_array((1 / resistances).sum(axis=1), format="csc") - couplings
    inflows = (patch == cell) * (1 - source_shares.shares.sum()) + (
        patch[:, None] == source_shares.cells
    ) @ source_shares.shares
    u = np.atleast_1d(spsolve(matrix, (u_beyond / resistances).sum(axis=1) + inflows))
    u_beyond[within] = u[columns[within]]
    row = np.searchsorted(patch, cell)
    return float(u[row]), (u[row] - u_beyond[row]) / resistances[row]
