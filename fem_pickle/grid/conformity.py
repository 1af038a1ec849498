"""Check that a mesh is conforming: its cells meet face to face, and do not overlap.

A hanging node or an overlap leaves faces that count as boundary although another cell lies at them.
So points just outside and just inside each boundary face are looked up among the other cells. A
slit, whose two sides have matching faces but nodes of their own, is allowed.
"""

import dolfinx
import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid import shapes
from fem_pickle.grid.geometry import Grid, gather_rows
from fem_pickle.numerics.ranks import blocks

# A gap below this share of a cell's size is taken for rounding in the coordinates.
_GAP = 1e-3
# Two faces whose corners agree to this share of their size are the two sides of a slit.
_MATCH = 0.05
# How far from a face's midpoint towards its corners overlaps are looked for.
_TO_CORNER = 0.98
# Cells that reach this share of their size into each other overlap, rather than touch.
_DEEP = 0.03


def check_conformity(grid: Grid) -> list[str]:
    """Refuse hanging nodes and overlaps, and return warnings of unjoined parts. Collective."""
    if _fills_its_box(grid):
        return []
    search, all_faces = _FaceSearch(grid), np.arange(len(grid.outer.cells))
    faces, beyond = search.hits(all_faces, _GAP)
    is_slit = np.isin(faces, faces[search.matched(faces, beyond)])
    covered = [
        search.hits(all_faces, -_GAP, corner, skip_neighbours=True)
        for corner in search.corners_to_try
    ]
    faulty = np.unique(np.concatenate([faces[~is_slit], *(each[0] for each in covered)]))
    if len(faulty) == 0:
        return _unjoined_warnings(grid, faces, beyond)

    deep = [search.hits(faulty, -_DEEP, corner) for corner in search.corners_to_try]
    for found, others in [*deep, *(covered if is_slit.all() else ())]:
        if len(found):
            pair = _describe_pair(grid, found[0], others[0], "lies on")
            raise InputError(
                f"{grid.label}: cells overlap. {pair}, so that part would count twice. Remove "
                "the doubled cells; in Gmsh, cut the overlapping parts with BooleanFragments and "
                "mesh them again."
            )
    faces, beyond = faces[~is_slit], beyond[~is_slit]
    pair = _describe_pair(grid, faces[0], beyond[0], "touches")
    raise InputError(
        f"{grid.label} has hanging nodes. {pair} without sharing a whole face, and nothing could "
        f"cross {len(np.unique(faces)):,} such faces. Mesh it so that cells meet corner to corner; "
        "in Gmsh, join the parts with BooleanFragments and grade the size of the cells."
    )


def _describe_pair(grid: Grid, face: int, other: int, verb: str) -> str:
    """Return "Cell A <verb> cell B", for the cell of a boundary face and another cell."""
    own = grid.describe_cell(grid.outer.cells[face])
    return f"{own[0].upper()}{own[1:]} {verb} {grid.describe_cell(other)}"


def _fills_its_box(grid: Grid) -> bool:
    """Return whether the mesh fills its bounding box once, which rules out both faults.

    All boundary faces then lie on the box, and a second layer of cells would double the volume.
    """
    lower, upper = grid.points.min(axis=0), grid.points.max(axis=0)
    middles, slack = grid.outer.midpoints, 8 * np.spacing(np.abs(grid.points).max(axis=0))
    on_side = (np.minimum(middles - lower, upper - middles) <= slack).any(axis=1)
    return bool(on_side.all() and grid.volumes.sum() < 1.5 * np.prod(upper - lower))


def _unjoined_warnings(grid: Grid, faces: Ints, beyond: Ints) -> list[str]:
    """Warn of a slit that cuts the mesh in two, which is likely a seam that was never joined."""
    if len(faces) == 0:
        return []
    parts = shapes.connected_parts(grid.n_cells, *grid.inner.cells.T)
    apart = np.flatnonzero(parts[grid.outer.cells[faces]] != parts[beyond])
    return [
        f"{grid.label} has parts that are not joined. "
        f"{_describe_pair(grid, faces[first], beyond[first], 'touches')}, "
        "but each has its own nodes, so nothing crosses there. If it should, merge the nodes."
        for first in apart[:1]
    ]


class _FaceSearch:
    """This search finds the cells that contain points just off the boundary faces.

    Attributes:
        corners_to_try: The values that `hits` takes for `corner`.
    """

    def __init__(self, grid: Grid) -> None:
        outer = grid.outer
        self._grid, self._normals = grid, grid.outward_normals()
        depths = grid.volumes[outer.cells] / outer.areas
        self._widths = outer.areas ** (1 / (grid.dim - 1)) if grid.dim > 1 else depths
        self._sizes = np.minimum(depths, self._widths)
        self._rounding = 8 * np.spacing(np.abs(grid.points).max())
        self._tree = dolfinx.geometry.bb_tree(grid.mesh, grid.dim, padding=self._rounding)
        self.corners_to_try = [None, *range(outer.vertices.shape[1] if grid.dim > 1 else 0)]

    def hits(
        self, faces: Ints, height: float, corner: int | None = None, skip_neighbours: bool = False
    ) -> tuple[Ints, Ints]:
        """Return pairs (boundary face, other cell) where the cell contains a point near the face.

        This is collective.

        Args:
            height: How far the point lies along the outward normal, as a share of the cell's size.
            corner: The corner of the face that the point is near, or None for its midpoint.
            skip_neighbours: Pass over the many cells that share a node with the face's own.
        """
        found = [np.empty((0, 2), np.int64)]
        for rows in blocks(len(faces), 20_000):
            found.append(self._local_hits(faces[rows], height, corner, skip_neighbours))
        pairs = np.unique(gather_rows(self._grid.mesh.comm, np.concatenate(found)), axis=0)
        return pairs[:, 0], pairs[:, 1]

    def matched(self, faces: Ints, cells: Ints) -> Bools:
        """Return whether each cell has a face with the same corners as its entry of `faces`."""
        grid = self._grid
        own = grid.points[grid.outer.vertices[faces]]
        matched = np.zeros(len(faces), dtype=bool)
        for corners in shapes.face_corners(grid.cell_type):
            other = grid.points[grid.vertices[cells][:, corners]]
            gaps = np.linalg.norm(own[:, :, None] - other[:, None], axis=3).min(axis=2)
            matched |= gaps.max(axis=1) <= _MATCH * self._widths[faces]
        return matched

    def _local_hits(
        self, faces: Ints, height: float, corner: int | None, skip_neighbours: bool
    ) -> Ints:
        """Return the pairs of `hits` among this rank's cells, of shape (pairs, 2)."""
        grid, outer = self._grid, self._grid.outer
        points = outer.midpoints[faces]
        if corner is not None:
            points += _TO_CORNER * (grid.points[outer.vertices[faces, corner]] - points)
        points += height * self._sizes[faces, None] * self._normals[faces]
        boxes = dolfinx.geometry.compute_collisions_points(
            self._tree,
            np.pad(points, ((0, 0), (0, 3 - grid.dim))).astype(grid.mesh.geometry.x.dtype),
        )
        rows = np.repeat(np.arange(len(faces)), np.diff(boxes.offsets))
        own, cells = outer.cells[faces], grid.local_cells[boxes.array]
        kept = cells != own[rows]
        rows, cells = rows[kept], cells[kept]
        if skip_neighbours:
            shared = grid.vertices[cells][:, :, None] == grid.vertices[own[rows]][:, None]
            kept = ~shared.any(axis=(1, 2))
            rows, cells = rows[kept], cells[kept]
        kept = self._contains_origin(grid.points[grid.vertices[cells]] - points[rows, None])
        rows, cells = rows[kept], cells[kept]
        if height < 0:  # Near a sharp corner the point may have left its own cell.
            corners = grid.points[grid.vertices[own[rows]]] - points[rows, None]
            kept = self._contains_origin(corners)
            rows, cells = rows[kept], cells[kept]
        return np.column_stack([faces[rows], cells])

    def _contains_origin(self, corners: Floats) -> Bools:
        """Return whether each cell, given by its corners, contains the origin."""
        # Most lie wholly to one side of it along some face's normal, which is quicker to see.
        inside = np.ones(len(corners), dtype=bool)
        for _, area in shapes.outward_areas(corners, np.ones(len(corners))):
            heights = np.einsum("ncd,nd->cn", corners, area)
            slack = self._rounding * np.linalg.norm(area, axis=1)
            inside &= (heights.min(axis=0) <= slack) & (heights.max(axis=0) >= -slack)
        if inside.any():
            inside[inside] = shapes.distance_outside(corners[inside]) <= self._rounding
        return inside
