"""Let lines and surfaces within a mesh carry boundary conditions, as a river or a drain does.

Each inner face on such a line gets two *one-sided faces*: boundary faces, one for the cell on
either side. A fixed head also cuts the connection between the two cells, which is exact. Under any
other condition the connection stays, and the two one-sided faces share the face's area.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import fields

import numpy as np

from fem_pickle.base.arrays import Ints
from fem_pickle.grid import shapes
from fem_pickle.grid.geometry import LEAST_SPAN, Grid, InnerFaces, OuterFaces


def with_inner_boundaries(
    grid: Grid, fixed_head: Iterable[Ints], other_conditions: Iterable[Ints]
) -> Grid:
    """Return a copy of the grid with one-sided faces along inner lines, or the grid if none.

    The new faces follow the outer ones, and replace the inner faces in `face_groups`.

    Args:
        fixed_head: The face groups with a fixed head, along which the grid is cut.
        other_conditions: The face groups with any other condition.
    """
    cut = _inner_faces(fixed_head)
    lines = np.union1d(cut, _inner_faces(other_conditions))
    if len(lines) == 0:
        return grid
    inner, n_inner, n_outer = grid.inner, len(grid.inner.cells), len(grid.outer.cells)
    faces, cells = np.repeat(lines, 2), inner.cells[lines].ravel()
    sides = (grid.faces[cells] == faces[:, None]).argmax(axis=1)
    vertices = grid.vertices[cells[:, None], np.array(shapes.face_corners(grid.cell_type))[sides]]
    midpoints, areas = grid.points[vertices].mean(axis=1), inner.areas[faces]
    both_sides, is_cut = inner.resistances[lines], np.isin(faces, cut)
    resistances = both_sides.ravel()
    if grid.by_circumcentre:  # The two resistances were shifted there to keep both positive.
        heights = np.einsum("nd,nd->n", midpoints - grid.centres[cells], grid.normals(cells, sides))
        resistances = np.maximum(heights / areas, LEAST_SPAN)
    shares = np.where(
        is_cut, 1.0, (both_sides[:, ::-1] / both_sides.sum(axis=1, keepdims=True)).ravel()
    )
    one_sided = OuterFaces(
        cells, resistances, areas * shares, midpoints, vertices, inner.facets[faces]
    )

    copied = copy(grid)
    copied.whole, copied.cut = grid, cut
    copied.inner = InnerFaces(
        *(np.delete(getattr(inner, each.name), cut, axis=0) for each in fields(inner))
    )
    copied.outer = OuterFaces(
        *(
            np.concatenate([getattr(grid.outer, f.name), getattr(one_sided, f.name)])
            for f in fields(one_sided)
        )
    )
    copied.faces = grid.faces - np.searchsorted(cut, grid.faces)
    copied.faces[cells[is_cut], sides[is_cut]] = (
        n_inner - len(cut) + n_outer + np.flatnonzero(is_cut)
    )
    copied.face_groups = {}
    for key, members in grid.face_groups.items():
        on_lines = np.isin(~members, lines)
        found = n_outer + np.flatnonzero(np.isin(faces, ~members))
        copied.face_groups[key] = np.concatenate([members[~on_lines], found])
    return copied


def _inner_faces(groups: Iterable[Ints]) -> Ints:
    """Return the numbers of the inner faces in some groups, which store face n as ~n."""
    members = np.concatenate([np.empty(0, np.int64), *groups])
    return np.unique(~members[members < 0])
