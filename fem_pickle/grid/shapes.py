"""Compute the volumes, centres and faces of straight-sided cells from their corners.

Corners come in Basix's order, with shape (cells, corners, dimensions). They should be relative to a
nearby point, so that map coordinates cost no digits. A cell's *handedness* is the sign of its
volume.
"""

import math
from collections.abc import Iterator
from functools import cache

import basix
import numpy as np

from fem_pickle.base.arrays import Floats, Ints

# Basix's name of the cell with each (number of corners, dimension).
CELL_TYPES = {
    (2, 1): "interval",
    (3, 2): "triangle",
    (4, 2): "quadrilateral",
    (4, 3): "tetrahedron",
    (8, 3): "hexahedron",
}


@cache
def face_corners(cell_type: str) -> list[list[int]]:
    """Return the corners of each face of the reference cell."""
    return basix.topology(basix.CellType[cell_type])[-2]


def simplices(corners: Floats) -> Iterator[Floats]:
    """Yield simplices that tile each cell, oriented alike unless the cell is folded."""
    cell_type = CELL_TYPES[corners.shape[1], corners.shape[2]]
    if cell_type == "quadrilateral":
        # Only one of its diagonals lies inside a quadrilateral that is not convex.
        halves = corners[:, [0, 1, 3]], corners[:, [0, 3, 2]]
        outside = signed_volume(halves[0]) * signed_volume(halves[1]) <= 0
        for half, other in zip(halves, ([0, 1, 2], [1, 3, 2]), strict=True):
            half[outside] = corners[outside][:, other]
            yield half
    elif cell_type == "hexahedron":
        centre = corners.mean(axis=1)
        for face, sign in zip(face_corners(cell_type), _outward_signs(cell_type), strict=True):
            middle = corners[:, face].mean(axis=1)
            ring = [face[i] for i in (0, 1, 3, 2, 0)][::sign]
            for edge in range(4):
                ends = corners[:, ring[edge]], corners[:, ring[edge + 1]]
                yield np.stack([centre, middle, *ends], axis=1)
    else:
        yield corners


def signed_volume(simplex: Floats) -> Floats:
    """Return the volumes of simplices, negative for left-handed ones."""
    dim = simplex.shape[2]
    base = _area_vector(simplex[:, 1:])
    return np.einsum("nd,nd->n", base, simplex[:, 1] - simplex[:, 0]) / dim


def outward_areas(corners: Floats, handedness: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield for each face of the cells its midpoints, and its outward normals times its areas."""
    cell_type = CELL_TYPES[corners.shape[1], corners.shape[2]]
    for face, sign in zip(face_corners(cell_type), _outward_signs(cell_type), strict=True):
        points = corners[:, face]
        yield points.mean(axis=1), _area_vector(points) * (sign * handedness)[:, None]


def outward_normals(
    cell_type: str, points: Floats, cells: Ints, sides: Ints, handedness: np.ndarray
) -> Floats:
    """Return the outward unit normal of face `sides[i]` of each cell i.

    Each row of `cells` has a cell's corners, as indices into `points`.
    """
    corners = np.take_along_axis(cells, np.array(face_corners(cell_type))[sides], axis=1)
    areas = _area_vector(points[corners])
    signs = np.array(_outward_signs(cell_type))[sides] * handedness
    return areas * (signs / np.linalg.norm(areas, axis=1))[:, None]


def circumcentres(triangles: Floats) -> Floats:
    """Return the centres of the circles through the triangles' corners."""
    edges = triangles[:, 1:] - triangles[:, :1]
    offsets = np.linalg.solve(2 * edges, (edges**2).sum(axis=2, keepdims=True))
    return triangles[:, 0] + offsets[..., 0]


def distance_outside(corners: Floats) -> Floats:
    """Return about how far the origin lies outside each cell; zero or less where it is inside."""
    nearest = np.full(len(corners), math.inf)
    for simplex in simplices(corners):
        heights = [
            -np.einsum("nd,nd->n", middle, area) / np.maximum(np.linalg.norm(area, axis=1), 1e-300)
            for middle, area in outward_areas(simplex, np.sign(signed_volume(simplex)))
        ]
        solid = signed_volume(simplex) != 0
        nearest = np.where(solid, np.minimum(nearest, np.max(heights, axis=0)), nearest)
    return nearest


def connected_parts(count: int, first: Ints, second: Ints) -> Ints:
    """Label the connected components of a graph with `count` nodes and edges (first, second)."""
    from scipy.sparse import coo_array, csgraph

    pairs = coo_array((np.ones(len(first), dtype=bool), (first, second)), (count, count))
    return csgraph.connected_components(pairs, directed=False)[1]


def _area_vector(face: Floats) -> Floats:
    """Return the normal times the area of faces with one to four corners, in either direction."""
    match face.shape[1]:
        case 1:
            return np.ones((len(face), 1))
        case 2:
            return (face[:, 1] - face[:, 0])[:, ::-1] * [1.0, -1.0]
        case 3:
            return np.cross(face[:, 1] - face[:, 0], face[:, 2] - face[:, 0]) / 2
        case _:
            return np.cross(face[:, 3] - face[:, 0], face[:, 2] - face[:, 1]) / 2


@cache
def _outward_signs(cell_type: str) -> list[int]:
    """Return for each face of a right-handed cell the sign that turns `_area_vector` outward."""
    reference = np.asarray(basix.geometry(basix.CellType[cell_type]), dtype=float)
    faces = [reference[face] for face in face_corners(cell_type)]
    return [
        int(np.sign(_area_vector(face[None])[0] @ (face.mean(axis=0) - reference.mean(axis=0))))
        for face in faces
    ]
