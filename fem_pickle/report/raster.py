"""Find which cell covers each pixel of a 1D mesh, a 2D mesh, or a plane slice of a 3D mesh.

That is found once and serves every field, so a map costs the same however many cells there are.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.grid import shapes
from fem_pickle.grid.geometry import Grid

_CELLS_AT_ONCE = 50_000
# In pixels. Neighbours overlap by this, so that round-off opens no crack between them.
_OVERLAP = 1e-6
# A point is near a cut within this share of the mesh's extent across it.
NEAR = 0.1
_NO_OUTLINE = np.empty((0, 2, 2)), np.empty(0, int)


@dataclass(frozen=True)
class Cut:
    """A cut is the plane on which the coordinate `axis` equals `level`."""

    axis: int
    level: float


@dataclass(frozen=True)
class Raster:
    """A raster is an image of cell indices, with its first row at the bottom."""

    grid: Grid | None  # none where the cells are not those of a mesh
    cut: Cut | None
    axes: list[int]  # the coordinates that run across and up
    lower: Floats  # the box around the mesh, in all coordinates
    upper: Floats
    cells: Ints  # (rows, columns), and -1 off the mesh
    outline: Floats  # (segments, 2 ends, 2 coordinates)
    outline_faces: Ints  # the boundary face of each segment
    labels: tuple[str, ...] = ("x", "y")  # of all coordinate axes
    name: str = ""  # of its layer
    is_shown: Bools | None = None  # marks the cells of that layer

    def image(self, values: Floats) -> Floats:
        """Return a cell field's value at each pixel, with NaN outside the mesh."""
        return np.where(self.cells >= 0, values[self.cells], np.nan)

    def near(self, points: Floats, cells: Ints | None = None) -> Bools:
        """Return which points to show in this view: those near the cut, or in a cell on it."""
        if cells is not None and self.is_shown is not None:
            return self.is_shown[cells]
        if self.cut is None:
            return np.ones(len(points), dtype=bool)
        reach = NEAR * (self.upper - self.lower)[self.cut.axis]
        close = np.abs(points[:, self.cut.axis] - self.cut.level) <= reach
        if cells is None or self.grid is None:
            return close
        return close | _crossed(self.grid, self.cut, cells)


def rasterise(
    grid: Grid, columns: int, rows: int, cut: Cut | None = None, box: Floats | None = None
) -> Raster:
    """Return the raster of a grid, or of the part in `box`. A 3D grid needs a `cut`."""
    axes = [axis for axis in range(grid.dim) if cut is None or axis != cut.axis]
    lower, upper = (grid.points.min(axis=0), grid.points.max(axis=0)) if box is None else box
    if grid.dim == 1:
        cells = _along_line(grid, lower[0], upper[0], columns)
        return Raster(grid, None, axes, lower, upper, cells, *_NO_OUTLINE, grid.frame.labels)

    # In these units the pixels' centres are whole numbers.
    pixels = (grid.points - lower)[:, axes] / (upper - lower)[axes] * [columns, rows] - 0.5
    shown = np.arange(grid.n_cells)
    outline, faces = grid.points[grid.outer.vertices], np.arange(len(grid.outer.cells))
    if cut is not None:
        pixels = np.column_stack([pixels, grid.points[:, cut.axis] - cut.level])
        shown = shown[_crossed(grid, cut, shown)]
        outline, faces = _cut_outline(outline[..., [*axes, cut.axis]] - [0, 0, cut.level])
    cells = np.full((rows, columns), -1)
    for start in range(0, len(shown), _CELLS_AT_ONCE):
        block = shown[start : start + _CELLS_AT_ONCE]
        for simplex in shapes.simplices(pixels[grid.vertices[block]]):
            if cut is None:
                fill(cells, simplex, block)
            else:
                polygons, kept = _meet_plane(simplex, list(combinations(range(4), 2)), 4)
                fill(cells, polygons, block[kept])
    return Raster(grid, cut, axes, lower, upper, cells, outline, faces, grid.frame.labels)


def rasterise_points(
    points: Floats,
    labels: tuple[str, ...],
    box: Floats,
    columns: int,
    rows: int,
    cut: Cut | None = None,
    is_shown: Bools | None = None,
) -> Raster:
    """Return the raster in which a pixel has the nearest of the cells' centroids.

    It has none if that is further away than the corner of a cell of the size usual there.
    """
    from scipy.spatial import KDTree

    shown = np.arange(len(points)) if is_shown is None else np.flatnonzero(is_shown)
    tree, dim = KDTree(points[shown]), points.shape[1]
    axes = [axis for axis in range(dim) if cut is None or axis != cut.axis]
    pixels = np.full((rows, columns, dim), 0.0 if cut is None else cut.level)
    shares = np.meshgrid(*((np.arange(count) + 0.5) / count for count in (columns, rows)))
    for axis, share in zip(axes, shares, strict=False):
        pixels[..., axis] = box[0, axis] + share * (box[1, axis] - box[0, axis])
    distances, nearest = tree.query(pixels)
    apart, around = tree.query(points[shown], range(1, min(3**dim, len(shown)) + 1))
    # A cell on the edge has further neighbours than its size says, so a median is taken.
    reaches = 0.55 * dim**0.5 * np.median(apart[:, : 2 * dim + 1].max(axis=1)[around], axis=1)
    cells = np.where(distances <= reaches[nearest], shown[nearest], -1)
    return Raster(None, cut, axes, box[0], box[1], cells, *_NO_OUTLINE, labels, "", is_shown)


def _along_line(grid: Grid, lower: float, upper: float, columns: int) -> Ints:
    """Return the cell at each pixel of a 1D mesh, of shape (1, columns)."""
    ends = np.sort(grid.points[grid.vertices, 0], axis=1)
    order = np.argsort(ends[:, 0])
    places = lower + (np.arange(columns) + 0.5) / columns * (upper - lower)
    cells = order[np.searchsorted(ends[order, 0], places, side="right") - 1]
    return np.where(places <= ends[cells, 1], cells, -1)[None]


def _crossed(grid: Grid, cut: Cut, cells: Ints) -> Bools:
    """Return whether each of these cells has vertices on both sides of the cut."""
    above = (grid.points[:, cut.axis] > cut.level)[grid.vertices[cells]]
    return np.asarray(above.any(axis=1) & ~above.all(axis=1))


def _cut_outline(faces: Floats) -> tuple[Floats, Ints]:
    """Return the segments in which boundary faces meet the plane z = 0, and their faces."""
    ring = [0, 1, 2] if faces.shape[1] == 3 else [0, 1, 3, 2]
    return _meet_plane(faces, list(zip(ring, [*ring[1:], ring[0]], strict=True)), 2)


def _meet_plane(corners: Floats, edges: list[tuple[int, int]], count: int) -> tuple[Floats, Ints]:
    """Intersect the `edges` of shapes with the plane z = 0.

    `corners` has shape (shapes, corners, 3). Returns `count` points for each shape that meets the
    plane, of shape (met, count, 2), and the indices of those shapes.
    """
    first, second = np.array(edges).T
    above = corners[..., 2] > 0
    crossing = above[:, first] != above[:, second]
    kept = np.flatnonzero(crossing.any(axis=1))
    chosen = np.argsort(~crossing[kept], axis=1, kind="stable")[:, :count]
    # A shape with fewer crossings repeats its first.
    chosen = np.where(crossing[kept[:, None], chosen], chosen, chosen[:, :1])
    start, end = corners[kept[:, None], first[chosen]], corners[kept[:, None], second[chosen]]
    share = start[..., 2:] / (start[..., 2:] - end[..., 2:])
    return (start + share * (end - start))[..., :2], kept


def fill(picture: Ints, polygons: Floats, numbers: Ints) -> None:
    """Paint convex polygons into `picture` with their `numbers`, by scan lines.

    `polygons` has shape (count, corners, 2), in pixels. The corners may come in any order.
    """
    heights = polygons[..., 1]
    owners, rows = _whole_numbers(heights.min(axis=1), heights.max(axis=1), picture.shape[0])
    x, y = polygons[owners, :, 0], heights[owners] - rows[:, None]
    y[np.abs(y) <= _OVERLAP] = 0
    left, right = np.full(len(rows), np.inf), np.full(len(rows), -np.inf)
    for a, b in combinations(range(polygons.shape[1]), 2):
        meets = (y[:, a] * y[:, b] <= 0) & (y[:, a] != y[:, b])
        at = x[:, a] + (x[:, b] - x[:, a]) * y[:, a] / np.where(meets, y[:, a] - y[:, b], np.nan)
        left, right = np.fmin(left, at), np.fmax(right, at)
    spans, columns = _whole_numbers(left, right, picture.shape[1])
    picture[rows[spans], columns] = numbers[owners[spans]]


def _whole_numbers(lower: Floats, upper: Floats, limit: int) -> tuple[Ints, Ints]:
    """List the integers in each [lower, upper] that lie in [0, limit).

    Returns the index of each one's interval, and the integers.
    """
    first = np.clip(np.ceil(lower - _OVERLAP), 0, limit).astype(int)
    last = np.clip(np.floor(upper + _OVERLAP), -1, limit - 1).astype(int)
    counts = np.maximum(last - first + 1, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (first + counts - np.cumsum(counts))[owners]
