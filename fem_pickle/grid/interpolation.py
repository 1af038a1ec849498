"""u at a point within a cell, from the cell's value and the flows through its faces.

Each face's flow gives the slope of u in one direction, within this cell alone. So the result is
exact for a u that is linear in each cell, however k jumps between them.
"""

from itertools import combinations

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.grid import shapes
from fem_pickle.grid.geometry import Grid

# A point this close to another, as a share of the cell's size, means that one.
NEAR = 1e-3
_ROUNDING = 1e-10


def is_centroid(grid: Grid, cells: Ints, points: Floats) -> Bools:
    """Whether each point is its cell's centroid, and so stands for the cell."""
    return np.linalg.norm(points - grid.centroids[cells], axis=1) <= NEAR * grid.sizes[cells]


def face_weights(grid: Grid, cells: Ints, points: Floats, linked: Bools) -> Floats:
    """The weights in u(point) = u(cell) − Σ weight × outflow / k, of shape (points, cell's faces).

    `linked` has that shape too. It marks the faces whose flow follows from a difference of u, as
    opposed to being given.
    """
    weights, off = np.zeros(linked.shape), ~is_centroid(grid, cells, points)
    if off.any():
        steps, resistances = _steps(grid, cells[off], linked[off])
        weights[off] = _combination(steps, points[off] - grid.centres[cells[off]]) * resistances
    return weights


def _steps(grid: Grid, cells: Ints, linked: Bools) -> tuple[Floats, Floats]:
    """For each face a vector, along which u falls by outflow × resistance / k."""
    corners = grid.points[grid.vertices[cells]]
    corners -= (
        corners.mean(axis=1)[:, None] if grid.by_circumcentre else grid.centroids[cells, None]
    )
    middles, normals = (
        np.stack(each, axis=1)
        for each in zip(*shapes.outward_areas(corners, np.ones(len(cells))), strict=True)
    )
    normals *= np.sign(np.einsum("nfd,nfd->n", middles, normals))[:, None, None]
    resistances = np.linalg.norm(middles, axis=2) / np.linalg.norm(normals, axis=2)
    steps = normals * resistances[..., None]
    if grid.by_circumcentre:  # the line between two centres is the normal, and may have no length
        return steps, resistances

    faces, own = grid.faces[cells], np.broadcast_to(cells[:, None], linked.shape)
    inner = faces < len(grid.inner.cells)
    pairs, halves = grid.inner.cells[faces[inner]], grid.inner.resistances[faces[inner]]
    resistances[inner] = np.where(pairs[:, 0] == own[inner], *halves.T)
    across = grid.centres[pairs.sum(axis=1) - own[inner]] - grid.centres[own[inner]]
    steps[inner] = across * (resistances[inner] / halves.sum(axis=1))[:, None]
    held = linked & ~inner
    steps[held] = middles[held]
    resistances[held] = grid.outer.resistances[faces[held] - len(grid.inner.cells)]
    return steps, resistances


def _combination(steps: Floats, offsets: Floats) -> Floats:
    """Each offset as the least sum of steps that point its way, so that nothing is extrapolated."""
    count, faces, dim = steps.shape
    best, least = np.zeros((count, faces)), np.full(count, np.inf)
    lengths = np.linalg.norm(steps, axis=2)
    for chosen in map(list, combinations(range(faces), dim)):
        basis = steps[:, chosen].transpose(0, 2, 1)
        rows = np.flatnonzero(np.abs(np.linalg.det(basis)) > 1e-6 * lengths[:, chosen].prod(axis=1))
        shares = np.linalg.solve(basis[rows], offsets[rows, :, None])[..., 0]
        better = (shares.min(axis=1) > -_ROUNDING) & (shares.sum(axis=1) < least[rows])
        rows, shares = rows[better], shares[better]
        best[rows], least[rows] = 0, shares.sum(axis=1)
        best[rows[:, None], chosen] = shares
    lost = np.isinf(least)
    best[lost] = np.einsum("ndf,nd->nf", np.linalg.pinv(steps[lost]), offsets[lost])
    return np.where(np.abs(best) > _ROUNDING, best, 0)
