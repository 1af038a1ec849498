"""Find the boundary faces on a side of the bounding box, such as "left" or "x-min".

The warnings here cover names that select other faces than the user is likely to mean.
"""

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.grid import shapes
from fem_pickle.grid.geometry import Grid

# The lower and the upper side along x, y and z.
SIDES = ("left", "right", "bottom", "top", "back", "front")
REMEDY = (
    "Give the side a physical name in the mesh and use that as `where`, or list its faces in a "
    "table (`file`)."
)
# A face this close to a side, as a share of its cell's size, is on it.
_TOLERANCE = 1e-6
# The least cosine between the normals of a side and of a face that looks like part of it.
_FACING = 0.9
# Such a face is near the side within this share of its cell's depth.
_NEAR = 0.5


def side_names(grid: Grid) -> tuple[str, ...]:
    """Return all names of the grid's sides: "left", "right" …, then "x-min", "x-max" …."""
    by_axis = (f"{axis}-{end}" for axis in grid.frame.axes for end in ("min", "max"))
    return (*SIDES[: 2 * grid.dim], *by_axis)


def is_side(grid: Grid, where: object) -> bool:
    """Return whether `where` names a side. A face group of the same name takes precedence."""
    return isinstance(where, str) and where in side_names(grid) and where not in grid.face_groups


def faces_on_side(grid: Grid, name: str) -> Ints:
    """Return the boundary faces that lie flat on the named side of the bounding box."""
    grid = grid.whole or grid
    return np.flatnonzero(_gaps(grid, name) <= _TOLERANCE * grid.sizes[grid.outer.cells])


def partial_side_warning(grid: Grid, name: str, label: str, taken: Ints) -> str | None:
    """Return a warning if some faces look like part of a side but do not lie on it, or None.

    Faces in `taken` have a condition already, and are not warned of.
    """
    grid = grid.whole or grid
    outer, on_side, (axis, far) = grid.outer, faces_on_side(grid, name), _axis(grid, name)
    facing = np.flatnonzero(grid.outward_normals()[:, axis] * (1 if far else -1) > _FACING)
    if np.isin(facing, taken).all():
        return None
    gaps, corners = _gaps(grid, name), outer.vertices[facing]
    near = gaps[facing] < _NEAR * grid.volumes[outer.cells[facing]] / outer.areas[facing]
    # A side goes on for as long as the boundary keeps its direction.
    firsts = np.repeat(corners[:, 0], corners.shape[1])
    stretches = shapes.connected_parts(len(grid.points), firsts, corners.ravel())[corners[:, 0]]
    missed = np.setdiff1d(facing[np.isin(stretches, stretches[near])], taken)
    if len(missed) == 0:
        return None
    places = "; ".join(map(grid.describe, outer.midpoints[missed[:3]]))
    return (
        f"{label}: '{name}' takes only {len(on_side):,} of the {len(on_side) + len(missed):,} "
        f"faces along that side. The other {len(missed):,} are left out and stay closed, as they "
        f"stray up to {gaps[missed].max():.3g} from it: {places}"
        f"{' and more' if len(missed) > 3 else ''}. {REMEDY}"
    )


def side_warning(grid: Grid, where: object) -> str | None:
    """Return a warning if a side's name misleads in 3D, where "top" is y-max but z is up."""
    name = where if isinstance(where, str) else ""
    if grid.dim < 3 or name not in SIDES[2:] or name in grid.face_groups:
        return None
    meant = side_names(grid)[len(SIDES) + SIDES.index(name)]
    axis, end = meant.split("-")
    other = f"'z-{end}' for the {name}" if axis == "y" else "'y-min' or 'y-max' for a flank"
    return (
        f"'{name}' is the side of {'largest' if end == 'max' else 'smallest'} {axis}. "
        f"Write '{meant}' if you mean that, or {other} of a model whose z is up."
    )


def _axis(grid: Grid, name: str) -> tuple[int, int]:
    """Return a side's axis, and 0 for its lower end or 1 for its upper."""
    return divmod(side_names(grid).index(name) % (2 * grid.dim), 2)


def _gaps(grid: Grid, name: str) -> Floats:
    """Return the distance from the side to each boundary face's farthest vertex."""
    axis, far = _axis(grid, name)
    along = grid.points[grid.outer.vertices, axis]
    return np.abs(along - (along.max() if far else along.min())).max(axis=1)
