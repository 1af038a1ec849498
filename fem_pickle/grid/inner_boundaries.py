"""Lines and surfaces within a mesh, as places for conditions.

Each of their faces gets two *banks*: boundary faces, one for the cell on either side. A fixed level
also cuts the link between the two cells, which is exact. Otherwise the link stays, and the banks
share the face's size.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import fields

import numpy as np

from fem_pickle.base.arrays import Ints
from fem_pickle.grid import shapes
from fem_pickle.grid.geometry import LEAST_SPAN, Grid, InnerFaces, OuterFaces


def with_inner_boundaries(grid: Grid, held: Iterable[Ints], passed: Iterable[Ints]) -> Grid:
    """The grid with banks on the inner faces of some groups, and cut along the `held` ones."""
    cut = _inner_faces(held)
    lines = np.union1d(cut, _inner_faces(passed))
    if len(lines) == 0:
        return grid
    inner, n_inner, n_outer = grid.inner, len(grid.inner.cells), len(grid.outer.cells)
    faces, cells = np.repeat(lines, 2), inner.cells[lines].ravel()
    sides = (grid.faces[cells] == faces[:, None]).argmax(axis=1)
    vertices = grid.vertices[cells[:, None], np.array(shapes.face_corners(grid.cell_type))[sides]]
    midpoints, areas = grid.points[vertices].mean(axis=1), inner.areas[faces]
    halves, is_cut = inner.resistances[lines], np.isin(faces, cut)
    resistances = halves.ravel()
    if grid.by_circumcentre:  # The halves of a link were shifted to keep both positive.
        heights = np.einsum("nd,nd->n", midpoints - grid.centres[cells], grid.normals(cells, sides))
        resistances = np.maximum(heights / areas, LEAST_SPAN)
    shares = np.where(is_cut, 1.0, (halves[:, ::-1] / halves.sum(axis=1, keepdims=True)).ravel())
    banks = OuterFaces(cells, resistances, areas * shares, midpoints, vertices, inner.facets[faces])

    other = copy(grid)
    other.whole, other.cut = grid, cut
    other.inner = InnerFaces(
        *(np.delete(getattr(inner, each.name), cut, axis=0) for each in fields(inner))
    )
    other.outer = OuterFaces(
        *(
            np.concatenate([getattr(grid.outer, f.name), getattr(banks, f.name)])
            for f in fields(banks)
        )
    )
    other.faces = grid.faces - np.searchsorted(cut, grid.faces)
    other.faces[cells[is_cut], sides[is_cut]] = (
        n_inner - len(cut) + n_outer + np.flatnonzero(is_cut)
    )
    other.face_groups = {}
    for key, members in grid.face_groups.items():
        on_lines = np.isin(~members, lines)
        found = n_outer + np.flatnonzero(np.isin(faces, ~members))
        other.face_groups[key] = np.concatenate([members[~on_lines], found])
    return other


def _inner_faces(groups: Iterable[Ints]) -> Ints:
    members = np.concatenate([np.empty(0, np.int64), *groups])
    return np.unique(~members[members < 0])
