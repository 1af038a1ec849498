"""Reduce a mesh file's points to the mesh's dimension, and find those that coincide."""

from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid.frame import Frame

# A mesh counts as flat if it bends by less than this share of its least width, as from rounding.
_FLAT = 1e-3


def flatten(path: Path, points: Floats, dim: int) -> tuple[Floats, Frame]:
    """Return coordinates within the points' line or plane, and the frame that places it in 3D.

    The line or plane is found by principal components. Points that do not lie flat are refused.
    """
    if points.shape[1] < dim:
        raise InputError(f"{path} has {dim}D cells on {points.shape[1]}D points. Export it again.")
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    extent = np.ptp(points, axis=0)
    if (extent <= 1e-9 * extent.max() + 1e-14 * np.abs(points).max(axis=0))[dim:].all():
        return np.ascontiguousarray(points[:, :dim]), Frame.plain(dim)
    centre = points.mean(axis=0)
    directions = np.linalg.eigh((points - centre).T @ (points - centre))[1].T[::-1]
    widths = np.ptp((points - centre) @ directions.T, axis=0)
    if widths[dim:].max() > _FLAT * widths[:dim].min():
        axis = int(np.abs(directions[dim]).argmax())
        cells, home = ("lines", "one straight line") if dim == 1 else ("surfaces", "one plane")
        raise InputError(
            f"{path} has only {cells}, and they do not lie flat: {'xyz'[axis]} runs from "
            f"{points[:, axis].min():g} to {points[:, axis].max():g}. A {dim}D mesh must lie in "
            f"{home}. If these are the boundary of a larger mesh, mesh its interior too and "
            "put that in a physical group, or Gmsh does not save it."
        )
    varying = extent > _FLAT * widths[:dim].min()
    frame = Frame.spanning(np.eye(3)[varying] if varying.sum() == dim else directions[:dim], centre)
    if frame.is_tilted:
        # Rounding would keep the faces of a straight side from lying on it.
        noise = 4 * widths[dim:].max() + 64 * np.spacing(np.abs(points).max())
        return _snap_to_sides(frame.from_space(points), noise), frame
    return frame.from_space(points), frame


def _snap_to_sides(points: Floats, noise: float) -> Floats:
    """Move points that lie within `noise` of a side of the bounding box onto that side."""
    for along in points.T:
        for end in (along.min(), along.max()):
            gaps = np.abs(along - end)
            near = gaps <= noise
            if gaps.min(initial=np.inf, where=~near) > 10 * noise:
                along[near] = end
    return points


def first_coincident(points: Floats, cells: Ints) -> Ints:
    """Return, for each point, the lowest index of a point that equals it up to rounding."""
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
