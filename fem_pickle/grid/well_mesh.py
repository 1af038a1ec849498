"""Generate triangles graded towards wells, in a disc so wide that its edge is not felt.

Two-point fluxes between circumcentres are consistent on Delaunay triangles, and radial flow is
resolved alike at every distance if the triangles grow in proportion to it. Each well lies at the
centre of an equilateral triangle.
"""

import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy.spatial import Delaunay, KDTree

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.meshing import mesh_from_arrays
from fem_pickle.grid.shapes import circumcentres
from fem_pickle.numerics.ranks import on_root

MOST_WELLS = 500
# Points on a ring around a pumped well: to estimate a field, and where few solves are needed.
_PER_RING, _PER_FINE_RING = 18, 36
_OBSERVED_GRADE = 0.5  # how fast the sides grow with distance from an observation well
# Radii of the part that is triangulated freely, and of the edge, over the wells' reach.
_INNER, _OUTER = 3.0, 2e4
_USUAL_RADIUS = 0.1
_SMOOTHINGS = 25


def grid_around(
    pumped: Floats,
    radii: Floats,
    observed: Floats,
    further: Floats,
    fine: bool,
    comm: MPI.Intracomm,
) -> tuple[Grid, Floats]:
    """Return a grid around wells, and the two corners of a box that holds them. Collective.

    Args:
        pumped: The places of the pumped wells, of shape (wells, 2).
        radii: Their radii, or zero where one is not known.
        observed: The places of the observation wells.
        further: Other points of interest. The first 50 get triangles of their own too.
        fine: Whether to use twice as many points on each ring around a pumped well.
    """
    count = _PER_FINE_RING if fine else _PER_RING
    points, cells, box_of_wells = on_root(
        comm, lambda: _triangulate(pumped, radii, observed, further, count)
    )
    grid = Grid(mesh_from_arrays(comm, points, cells), "the mesh around the wells")
    # A cell's u lives at its circumcentre, so that is the point that stands for it.
    grid.centroids = grid.centres
    grid.inner = replace(grid.inner, resistances=_radial_resistances(grid, pumped))
    grid.volumes = _diamond_volumes(grid)
    return grid, box_of_wells


def _diamond_volumes(grid: Grid) -> Floats:
    """Return each cell's area as the sum of half the diamond of each of its inner faces.

    A face's diamond is spanned by the face and the two cells' centres. With these areas a uniform
    source gives the exact parabola. The triangles' own areas would put the water released from
    storage off their circumcentres, and make early drawdowns 4% wrong.
    """
    pairs = grid.inner.cells
    spans = np.linalg.norm(np.subtract(*grid.centres[pairs.T]), axis=1)
    widths = (grid.inner.areas + 2 * spans / grid.inner.resistances.sum(axis=1)) / 3
    sizes = np.bincount(pairs.ravel(), np.repeat(spans * widths / 4, 2))
    sizes[grid.outer.cells] = grid.volumes[grid.outer.cells]
    return sizes


def _radial_resistances(grid: Grid, pumped: Floats) -> Floats:
    """Return the inner faces' resistances, fitted by least squares to Thiem's flow to each well.

    Two-point fluxes miss the curvature of a cone of depression by a few percent, always with the
    same sign. The correction is at most 10%.
    """
    pairs, half_resistances = grid.inner.cells, grid.inner.resistances
    first, second = grid.vertices[pairs.T]
    shared = (first[:, :, None] == second[:, None]).any(axis=2)
    as_complex = np.array([1, 1j])
    ends = grid.points[first[shared].reshape(-1, 2)] @ as_complex
    centres = grid.centres @ as_complex
    apex = grid.points[first[~shared]] @ as_complex
    sides = np.sign(((apex - ends[:, 0]) / (ends[:, 1] - ends[:, 0])).imag)
    two_point, sums = half_resistances.sum(axis=1), np.zeros((2, len(pairs)))
    for well in np.unique(pumped, axis=0) @ as_complex:
        distances = np.abs(centres[pairs] - well)
        outside = distances.min(axis=1) > 0.05 * grid.inner.areas
        with np.errstate(divide="ignore", invalid="ignore"):
            drops = np.where(outside, np.log(distances[:, 1] / distances[:, 0]), 0)
        flows = sides * np.angle((ends[:, 1] - well) / (ends[:, 0] - well)) * outside
        # A ridge term keeps the resistance of a face that the flow runs along, not across.
        ridge = 0.03 * (grid.inner.areas / distances.max(axis=1)) ** 2
        sums += [drops * flows / two_point + ridge, flows**2 + ridge]
    return half_resistances * np.clip(sums[0] / sums[1], 0.9, 1.1)[:, None]


class _SizeFunction:
    """The mesh size function gives the side that a triangle should have at any point.

    Coordinates are relative to the middle of the pumped wells.

    Attributes:
        reach: The distance to the farthest well, or 100 well radii for a lone one.
        wells: The points that get an equilateral triangle of their own.
        sides: The side of each of those triangles.
        is_pumped: Which of those points are pumped wells.
    """

    def __init__(
        self, pumped: Floats, radii: Floats, observed: Floats, further: Floats, per_ring: int
    ) -> None:
        """Choose the points that get a triangle, and size each by its nearest neighbour."""
        self.grade = 2 * math.pi / per_ring  # a side, over its distance from a pumped well
        bores = np.where(radii > 0, radii, np.nan)
        wells = np.vstack([pumped, observed])
        default_reach = 100 * np.nanmax(bores) if (radii > 0).any() else 100 * _USUAL_RADIUS
        self.reach = float(np.linalg.norm(wells, axis=1).max())
        self.reach = self.reach if self.reach > default_reach / 20 else default_reach
        # In a smaller triangle, u would be that of a place within the well.
        least = np.nan_to_num(6 * bores).clip(self.reach * 1e-4)

        # A point within a well, or too near another for triangles of its own, gets none.
        further = further[np.sort(np.unique(further, axis=0, return_index=True)[1])][:50]
        candidates = np.vstack([pumped, np.unique(observed, axis=0), further])
        gaps = np.r_[1.5 * least, np.full(len(candidates) - len(pumped), self.reach * 1e-3)]
        kept = _thin(candidates, gaps, most=MOST_WELLS + 1)
        if len(kept) > MOST_WELLS:
            raise InputError(f"around_wells takes up to {MOST_WELLS} wells. Give a mesh of yours.")
        self.wells, is_pumped = candidates[kept], kept < len(pumped)
        apart = KDTree(self.wells).query(self.wells, 2)[0][:, 1].clip(max=2 * self.reach)
        is_well = kept < len(candidates) - len(further)
        self._well_tree = KDTree(self.wells[is_well])
        self._spacing = max(float(np.median(apart[is_well])), self.reach / 12)

        self.sides = apart / 3.5
        smallest = np.minimum(
            np.maximum(least[kept[is_pumped]], apart[is_pumped] / 16), apart[is_pumped] / 3.5
        )
        self.sides[is_pumped] = (
            smallest
            if is_well.sum() > 1
            else np.minimum(smallest, max(least.max(), self.reach / 250))
        )
        self.is_pumped = is_pumped
        self.sides = self(self.wells)

    def __call__(self, points: Floats) -> Floats:
        """Return the side of a triangle at each point: the least that any well asks for."""
        distances = np.linalg.norm(points[:, None] - self.wells, axis=2)
        near_pumped = np.maximum(self.sides, self.grade * distances)
        near_observed = self.sides + _OBSERVED_GRADE * (distances - self.sides).clip(0)
        beyond = (self._well_tree.query(points)[0] - self._spacing).clip(0)
        return np.minimum(
            np.where(self.is_pumped, near_pumped, near_observed).min(axis=1),
            self._spacing / 3 + _OBSERVED_GRADE * beyond,
        )


def _triangulate(
    pumped: Floats, radii: Floats, observed: Floats, further: Floats, per_ring: int
) -> tuple[Floats, Ints, Floats]:
    """Return the mesh's points and triangles, and the corners of a box around the wells.

    The inner disc starts from rings around the wells. Delaunay refinement adds the circumcentres of
    triangles that are too large, and smoothing evens them out. Rings that grow geometrically then
    extend it to the far edge.
    """
    wells = np.vstack([pumped, observed])
    middle = (pumped.min(axis=0) + pumped.max(axis=0)) / 2
    sizes = _SizeFunction(pumped - middle, radii, observed - middle, further - middle, per_ring)
    inner = _INNER * max(sizes.reach, float(np.linalg.norm(sizes.wells, axis=1).max()))
    rim = _ring(inner, per_ring, 0)
    own = sizes.wells[:, None] + sizes.sides[:, None, None] * _ring(3**-0.5, 3, 0)
    fixed = np.vstack([rim, own.reshape(-1, 2)])

    rings = []
    for well, side, is_pumped in zip(sizes.wells, sizes.sides, sizes.is_pumped, strict=True):
        rings.append(well + side * _ring(2 * 3**-0.5, 3, 1))
        radius, turn = 1.55 * side, 0
        while is_pumped and radius < inner:
            count = min(per_ring, round(2 * math.pi * radius / side / 3) * 3)
            ring = well + _ring(radius, count, turn)
            rings.append(ring[sizes(ring) > 0.8 * 2 * math.pi * radius / count])
            radius, turn = radius * math.exp(math.sqrt(3) * math.pi / count), turn + 1
    points = _add_points(fixed, np.vstack(rings), sizes, inner)
    for _ in range(30):
        corners = points[Delaunay(points).simplices]
        offsets = circumcentres(corners - corners[:, :1])
        centres, spans = corners[:, 0] + offsets, np.linalg.norm(offsets, axis=1)
        excess = spans / sizes(centres)
        wanted = np.argsort(-excess)[: np.count_nonzero(excess > 0.75)]
        count, points = len(points), _add_points(points, centres[wanted], sizes, inner)
        if len(points) == count:
            break
    for _ in range(_SMOOTHINGS):
        points[len(fixed) :] = _smooth(points, sizes)[len(fixed) :]

    cells, last, radius, turn = [Delaunay(points).simplices], np.arange(per_ring), inner, 0
    while radius < _OUTER * sizes.reach:
        # Far out the drawdown is smooth, and longer triangles serve.
        stretch = min(2.0, max(1.0, math.log10(radius / sizes.reach) - 1))
        radius, turn = radius * math.exp(stretch * math.sqrt(3) * math.pi / per_ring), turn + 1
        ring = len(points) + np.arange(per_ring)
        points = np.vstack([points, _ring(radius, per_ring, turn)])
        cells += [
            np.c_[last, np.roll(last, -1), ring],
            np.c_[ring, np.roll(last, -1), np.roll(ring, -1)],
        ]
        last = ring
    margin = max(0.25 * np.ptp(wells, axis=0).max(), 0.25 * sizes.reach)
    box = np.array([wells.min(axis=0) - margin, wells.max(axis=0) + margin])
    return points + middle, np.vstack(cells), box


def _ring(radius: float, count: int, half_turns: int) -> Floats:
    """Return `count` points on a circle about the origin, turned by `half_turns` half spacings."""
    angles = (2 * np.arange(count) + half_turns) * np.pi / count
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def _thin(points: Floats, gaps: Floats, first: int = 0, most: float = math.inf) -> Ints:
    """Return the indices of up to `most` points, chosen greedily so that none is in another's gap.

    `gaps` has a radius for each point. The `first` points are all kept.
    """
    tree, kept = KDTree(points), []
    is_kept, barred = np.zeros((2, len(points)), bool)
    for n in range(len(points)):
        near = tree.query_ball_point(points[n], gaps[n])
        if n < first or not (barred[n] or is_kept[near].any()):
            is_kept[n], barred[near] = True, True
            kept.append(n)
        if len(kept) >= most:
            break
    return np.array(kept)


def _add_points(points: Floats, more: Floats, sizes: _SizeFunction, inner: float) -> Floats:
    """Return `points` and those of `more` that lie in the inner disc and crowd no other point."""
    more = more[np.linalg.norm(more, axis=1) < inner * (1 - 0.6 * sizes.grade)]
    merged = np.vstack([points, more])
    return merged[_thin(merged, 0.62 * sizes(merged), len(points))]


def _smooth(points: Floats, sizes: _SizeFunction) -> Floats:
    """Return the points after a step of optimal Delaunay smoothing.

    Each moves to a weighted mean of the circumcentres and centroids of its triangles.
    """
    cells = Delaunay(points).simplices
    corners = points[cells]
    edges = corners - corners[:, :1]
    centres, middles = corners[:, 0] + circumcentres(edges), corners.mean(axis=1)
    areas = np.abs(np.linalg.det(edges[:, 1:]))
    weights = np.repeat(areas / sizes(middles) ** 2, 3)
    targets = np.repeat((centres + middles) / 2, 3, axis=0)
    sums = np.column_stack([np.bincount(cells.ravel(), weights * axis) for axis in targets.T])
    return sums / np.bincount(cells.ravel(), weights)[:, None]
