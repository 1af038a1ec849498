"""A mesh file's points: their dimension, and those that coincide."""

from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError


def drop_constant_axes(path: Path, points: Floats, dim: int) -> Floats:
    """The first `dim` coordinates, provided that the others do not vary."""
    if points.shape[1] < dim:
        raise InputError(f"{path} has {dim}D cells on {points.shape[1]}D points. Export it again.")
    extent = np.ptp(points, axis=0)
    for axis in range(dim, points.shape[1]):
        if extent[axis] > 1e-9 * extent.max() + 1e-14 * np.abs(points[:, axis]).max():
            cells, home = ("lines", "along x") if dim == 1 else ("surfaces", "in the x-y plane")
            raise InputError(
                f"{path} has only {cells}, and they do not lie flat: {'xyz'[axis]} runs from "
                f"{points[:, axis].min():g} to {points[:, axis].max():g}. A {dim}D mesh must lie "
                f"{home}. If these are the boundary of a larger mesh, mesh its interior too and "
                "put that in a physical group, or Gmsh does not save it."
            )
    return np.ascontiguousarray(points[:, :dim])


def first_coincident(points: Floats, cells: Ints) -> Ints:
    """For each point, the lowest index of a point at the same place, up to rounding."""
    # Gmsh places the nodes of two copies of a curve alike to about 1e-11 of its length.
    tolerance = 1e-9 * np.ptp(points, axis=0).max() + 1e-14 * np.abs(points).max()
    edges = np.linalg.norm(points[cells] - points[np.roll(cells, 1, axis=1)], axis=2)
    tolerance = min(tolerance, 1e-3 * edges.min(initial=np.inf, where=edges > 0))
    # Split the points into clusters at the gaps along each axis in turn. Rounding them to a
    # grid would part two that straddle a grid line.
    cluster = np.zeros(len(points), np.int64)
    for coordinate in points.T:
        order = np.lexsort((coordinate, cluster))
        gaps = (np.diff(coordinate[order]) > tolerance) | (np.diff(cluster[order]) != 0)
        cluster[order] = np.concatenate([[0], np.cumsum(gaps)])
    return np.unique(cluster, return_index=True)[1][cluster]
