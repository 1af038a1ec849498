"""What the scheme makes of a point source in two dimensions, for Peaceman's correction."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.interpolation import face_weights

# Enough to reach several cells in every direction, even if they are 20 times as long as wide.
_PATCH_CELLS = 1200


def thiem(distances: Floats) -> Floats:
    """The exact u around a unit inflow where k is 1, but for a constant."""
    return -np.log(distances) / (2 * np.pi)


@dataclass(frozen=True)
class SourceWeights:
    """The shares of an inflow that its cell hands to neighbours, so that it acts at `point`."""

    point: Floats
    cells: Ints
    shares: Floats


def source_weights(grid: Grid, cell: int, point: Floats, is_free: Bools) -> SourceWeights:
    """They are the neighbours' weights in a reading at that point, which keeps reciprocity."""
    faces = grid.faces[cell]
    inner = np.flatnonzero(faces < len(grid.inner.cells))
    weights = face_weights(grid, np.array([cell]), point[None], np.ones((1, len(faces)), bool))[0]
    neighbours = grid.inner.cells[faces[inner]].sum(axis=1) - cell
    shares = weights[inner] / grid.inner.resistances[faces[inner]].sum(axis=1)
    used = (shares != 0) & is_free[neighbours]
    return SourceWeights(point, neighbours[used], shares[used])


def cell_response(
    grid: Grid, cell: int, shift: SourceWeights | None = None
) -> tuple[float, Floats]:
    """The scheme's u in a cell with that inflow, and the outflow through each of its faces.

    It is solved on the nearest cells, with the exact u around them. That u is Thiem's at the
    cell's equivalent radius.
    """
    from scipy.sparse.linalg import spsolve

    shift = shift or SourceWeights(grid.centroids[cell], np.empty(0, int), np.empty(0))
    source, count = shift.point, min(_PATCH_CELLS, grid.n_cells)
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
    levels = np.zeros(faces.shape)
    levels[~within] = thiem(np.linalg.norm(far[~within] - source, axis=1))
    couplings = sparse.csc_array(
        (1 / resistances[within], (np.nonzero(within)[0], columns[within])), (count, count)
    )
    matrix = sparse.diags_array((1 / resistances).sum(axis=1), format="csc") - couplings
    inflows = (patch == cell) * (1 - shift.shares.sum()) + (
        patch[:, None] == shift.cells
    ) @ shift.shares
    u = np.atleast_1d(spsolve(matrix, (levels / resistances).sum(axis=1) + inflows))
    levels[within] = u[columns[within]]
    row = np.searchsorted(patch, cell)
    return float(u[row]), (u[row] - levels[row]) / resistances[row]
