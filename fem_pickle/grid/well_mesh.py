"""Triangles that are graded to some wells, in a disc so wide that its edge is not felt.

Two-point fluxes between circumcentres are consistent on Delaunay triangles, and radial flow is
resolved alike at every distance if the triangles grow in proportion to it. Each well lies at the
centre of an equilateral one.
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
# Points on a ring around a pumped well: for a field, and where few solves are needed.
_PER_RING, _PER_FINE_RING = 18, 36
_OTHER_GRADE = 0.5  # how fast the sides grow away from a well that is only read
# Radii of the part that is triangulated freely, and of the edge, over the wells' reach.
_INNER, _OUTER = 3.0, 2e4
_USUAL_RADIUS = 0.1
_SMOOTHINGS = 25


def grid_around(
    pumped: Floats, radii: Floats, read: Floats, further: Floats, fine: bool, comm: MPI.Intracomm
) -> tuple[Grid, Floats]:
    """The grid, and the corners of a box around the pumped and the read wells. Collective."""
    count = _PER_FINE_RING if fine else _PER_RING
    points, cells, field = on_root(comm, lambda: _triangulate(pumped, radii, read, further, count))
    grid = Grid(mesh_from_arrays(comm, points, cells), "the mesh around the wells")
    # A cell's u lives at its circumcentre, so that is the point that stands for it.
    grid.centroids = grid.centres
    grid.inner = replace(grid.inner, resistances=_for_radial_flow(grid, pumped))
    grid.volumes = _shares_of_links(grid)
    return grid, field


def _shares_of_links(grid: Grid) -> Floats:
    """Each cell's size as half the diamond of each of its links.

    With these a uniform source gives the exact parabola. The triangles' own areas would put the
    water that is released off their circumcentres, and make early drawdowns 4% wrong.
    """
    pairs = grid.inner.cells
    spans = np.linalg.norm(np.subtract(*grid.centres[pairs.T]), axis=1)
    widths = (grid.inner.areas + 2 * spans / grid.inner.resistances.sum(axis=1)) / 3
    sizes = np.bincount(pairs.ravel(), np.repeat(spans * widths / 4, 2))
    sizes[grid.outer.cells] = grid.volumes[grid.outer.cells]
    return sizes


def _for_radial_flow(grid: Grid, pumped: Floats) -> Floats:
    """The resistances that carry the cones of the pumped wells best, by least squares.

    A straight face and a straight link miss a cone's curvature by a few percent, all in one way.
    """
    pairs, halves = grid.inner.cells, grid.inner.resistances
    first, second = grid.vertices[pairs.T]
    shared = (first[:, :, None] == second[:, None]).any(axis=2)
    as_complex = np.array([1, 1j])
    ends, centres = (
        grid.points[first[shared].reshape(-1, 2)] @ as_complex,
        grid.centres @ as_complex,
    )
    apex = grid.points[first[~shared]] @ as_complex
    sides = np.sign(((apex - ends[:, 0]) / (ends[:, 1] - ends[:, 0])).imag)
    plain, sums = halves.sum(axis=1), np.zeros((2, len(pairs)))
    for well in np.unique(pumped, axis=0) @ as_complex:
        distances = np.abs(centres[pairs] - well)
        outside = distances.min(axis=1) > 0.05 * grid.inner.areas
        with np.errstate(divide="ignore", invalid="ignore"):
            drops = np.where(outside, np.log(distances[:, 1] / distances[:, 0]), 0)
        flows = sides * np.angle((ends[:, 1] - well) / (ends[:, 0] - well)) * outside
        # A face that a cone runs along says nothing, and keeps what it has.
        doubt = 0.03 * (grid.inner.areas / distances.max(axis=1)) ** 2
        sums += [drops * flows / plain + doubt, flows**2 + doubt]
    return halves * np.clip(sums[0] / sums[1], 0.9, 1.1)[:, None]


class _Sizes:
    """The side that triangles should have, and the wells that get one of their own."""

    def __init__(
        self, pumped: Floats, radii: Floats, read: Floats, further: Floats, per_ring: int
    ) -> None:
        self.grade = 2 * math.pi / per_ring  # a side, over its distance from a pumped well
        bores = np.where(radii > 0, radii, np.nan)
        wells = np.vstack([pumped, read])
        lone = 100 * np.nanmax(bores) if (radii > 0).any() else 100 * _USUAL_RADIUS
        self.reach = float(np.linalg.norm(wells, axis=1).max())
        self.reach = self.reach if self.reach > lone / 20 else lone
        # In a smaller triangle, u would be that of a place within the well.
        least = np.nan_to_num(6 * bores).clip(self.reach * 1e-4)

        # A point within a well, or too near another for triangles of its own, gets none.
        further = further[np.sort(np.unique(further, axis=0, return_index=True)[1])][:50]
        candidates = np.vstack([pumped, np.unique(read, axis=0), further])
        gaps = np.r_[1.5 * least, np.full(len(candidates) - len(pumped), self.reach * 1e-3)]
        kept = _thinned(candidates, gaps, most=MOST_WELLS + 1)
        if len(kept) > MOST_WELLS:
            raise InputError(f"around_wells takes up to {MOST_WELLS} wells. Give a mesh of yours.")
        self.wells, is_pumped = candidates[kept], kept < len(pumped)
        apart = KDTree(self.wells).query(self.wells, 2)[0][:, 1].clip(max=2 * self.reach)
        in_field = kept < len(candidates) - len(further)
        self._field = KDTree(self.wells[in_field])
        self._spacing = max(float(np.median(apart[in_field])), self.reach / 12)

        self.sides = apart / 3.5
        smallest = np.minimum(
            np.maximum(least[kept[is_pumped]], apart[is_pumped] / 16), apart[is_pumped] / 3.5
        )
        self.sides[is_pumped] = (
            smallest
            if in_field.sum() > 1
            else np.minimum(smallest, max(least.max(), self.reach / 250))
        )
        self.is_pumped = is_pumped
        self.sides = self(self.wells)

    def __call__(self, points: Floats) -> Floats:
        distances = np.linalg.norm(points[:, None] - self.wells, axis=2)
        near_pumped = np.maximum(self.sides, self.grade * distances)
        near_read = self.sides + _OTHER_GRADE * (distances - self.sides).clip(0)
        beyond = (self._field.query(points)[0] - self._spacing).clip(0)
        return np.minimum(
            np.where(self.is_pumped, near_pumped, near_read).min(axis=1),
            self._spacing / 3 + _OTHER_GRADE * beyond,
        )


def _triangulate(
    pumped: Floats, radii: Floats, read: Floats, further: Floats, per_ring: int
) -> tuple[Floats, Ints, Floats]:
    wells = np.vstack([pumped, read])
    middle = (pumped.min(axis=0) + pumped.max(axis=0)) / 2
    sizes = _Sizes(pumped - middle, radii, read - middle, further - middle, per_ring)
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
    points = _added(fixed, np.vstack(rings), sizes, inner)
    for _ in range(30):
        corners = points[Delaunay(points).simplices]
        offsets = circumcentres(corners - corners[:, :1])
        centres, spans = corners[:, 0] + offsets, np.linalg.norm(offsets, axis=1)
        excess = spans / sizes(centres)
        wanted = np.argsort(-excess)[: np.count_nonzero(excess > 0.75)]
        count, points = len(points), _added(points, centres[wanted], sizes, inner)
        if len(points) == count:
            break
    for _ in range(_SMOOTHINGS):
        points[len(fixed) :] = _smoothed(points, sizes)[len(fixed) :]

    cells, last, radius, turn = [Delaunay(points).simplices], np.arange(per_ring), inner, 0
    while radius < _OUTER * sizes.reach:
        # Far out only the cone's last, smooth part is left, and longer triangles serve.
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
    angles = (2 * np.arange(count) + half_turns) * np.pi / count
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def _thinned(points: Floats, gaps: Floats, first: int = 0, most: float = math.inf) -> Ints:
    """In order, those that no earlier one's gap or their own holds. The `first` all stay."""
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


def _added(points: Floats, more: Floats, sizes: _Sizes, inner: float) -> Floats:
    more = more[np.linalg.norm(more, axis=1) < inner * (1 - 0.6 * sizes.grade)]
    every = np.vstack([points, more])
    return every[_thinned(every, 0.62 * sizes(every), len(points))]


def _smoothed(points: Floats, sizes: _Sizes) -> Floats:
    """Each point at the mean of its triangles' circumcentres: the optimal Delaunay step."""
    cells = Delaunay(points).simplices
    corners = points[cells]
    edges = corners - corners[:, :1]
    centres, middles = corners[:, 0] + circumcentres(edges), corners.mean(axis=1)
    areas = np.abs(np.linalg.det(edges[:, 1:]))
    weights = np.repeat(areas / sizes(middles) ** 2, 3)
    targets = np.repeat((centres + middles) / 2, 3, axis=0)
    sums = np.column_stack([np.bincount(cells.ravel(), weights * axis) for axis in targets.T])
    return sums / np.bincount(cells.ravel(), weights)[:, None]
