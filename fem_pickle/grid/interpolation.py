"""Interpolate the two-point scheme's u to a point, from its cell's value and face flows.

Each face's flow gives the slope of u in one direction, within this cell alone. So the result is
exact for a u that is linear in each cell, however k jumps between them.
"""

from itertools import combinations

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.grid import shapes
from fem_pickle.grid.geometry import Grid

# Two points this close, as a share of the cell's size, count as the same point.
NEAR = 1e-3
_ROUNDING = 1e-10


def is_centroid(grid: Grid, cells: Ints, points: Floats) -> Bools:
    """Return whether each point is its cell's centroid, and so stands for the whole cell."""
    return np.linalg.norm(points - grid.centroids[cells], axis=1) <= NEAR * grid.sizes[cells]


def face_weights(grid: Grid, cells: Ints, points: Floats, head_dependent: Bools) -> Floats:
    """Return the weights w in u(point) = u(cell) − Σ w × outflow / k, summed over the cell's faces.

    The result and `head_dependent` have the shape (points, faces of a cell). `head_dependent` marks
    the faces whose flow follows from a difference of u, as opposed to being given.
    """
    weights, off_centre = np.zeros(head_dependent.shape), ~is_centroid(grid, cells, points)
    if off_centre.any():
        steps, resistances = _face_steps(grid, cells[off_centre], head_dependent[off_centre])
        weights[off_centre] = (
            _convex_weights(steps, points[off_centre] - grid.centres[cells[off_centre]])
            * resistances
        )
    return weights


def _face_steps(grid: Grid, cells: Ints, head_dependent: Bools) -> tuple[Floats, Floats]:
    """Return for each face a vector from the cell's centre, and the resistance along it.

    Along that vector u drops by outflow × resistance / k. The shapes are (cells, faces, dim) and
    (cells, faces).
    """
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

    faces, own = grid.faces[cells], np.broadcast_to(cells[:, None], head_dependent.shape)
    inner = faces < len(grid.inner.cells)
    pairs, half_resistances = grid.inner.cells[faces[inner]], grid.inner.resistances[faces[inner]]
    resistances[inner] = np.where(pairs[:, 0] == own[inner], *half_resistances.T)
    across = grid.centres[pairs.sum(axis=1) - own[inner]] - grid.centres[own[inner]]
    steps[inner] = across * (resistances[inner] / half_resistances.sum(axis=1))[:, None]
    on_boundary = head_dependent & ~inner
    steps[on_boundary] = middles[on_boundary]
    resistances[on_boundary] = grid.outer.resistances[faces[on_boundary] - len(grid.inner.cells)]
    return steps, resistances


def _convex_weights(steps: Floats, offsets: Floats) -> Floats:
    """Write each offset as a combination of `dim` steps, with weights ≥ 0 of the least sum.

    Only steps that point the offset's way are used, so nothing is extrapolated. Where there are
    none, the weights are the least-squares ones. They have the shape (points, faces).
    """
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
    unspanned = np.isinf(least)
    best[unspanned] = np.einsum("ndf,nd->nf", np.linalg.pinv(steps[unspanned]), offsets[unspanned])
    return np.where(np.abs(best) > _ROUNDING, best, 0)
