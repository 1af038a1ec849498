"""Find the cells and boundary faces that points, names, tags and marker functions refer to.

The arguments `what` and `labels` name the user's input in error messages. The functions that search
for cells by points, and `tagged_groups`, are collective.
"""

from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.grid import shapes, sides
from fem_pickle.grid.geometry import Grid, gather_rows

type Marker = Callable[[Floats], Bools]
type Where = str | int | Marker | ArrayLike

# A point this close to a cell, as a share of the cell's size, is in it.
_TOLERANCE = 1e-6


def as_points(points: ArrayLike, grid: Grid, what: str) -> Floats:
    """Return points as an array of shape (n, dim), from one point, many, or columns x, y and z."""
    dim = grid.dim
    array = np.asarray(points, dtype=float)
    if array.ndim < 2:
        array = array.reshape(-1, 1) if dim == 1 or array.size == 0 else array.reshape(1, -1)
    if len(array) == 0:
        return np.empty((0, dim))
    if array.shape[1:] == (3,) and not grid.frame.is_plain:
        array = grid.frame.from_space(array)
    if array.ndim != 2 or array.shape[1] not in (dim, 3) or np.any(array[:, dim:] != 0):
        raise InputError(
            f"{what}: the mesh has {dim} dimensions, so give {dim} coordinates for each point, "
            f"not an array of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        row = np.flatnonzero(~np.isfinite(array).all(axis=1))[0]
        raise InputError(f"{what}: point {row + 1} is not finite. Correct or remove it.")
    return array[:, :dim]


def padded(points: Floats) -> Floats:
    """Return points padded with zeros to three coordinates, as DOLFINx wants them."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def find_cells(grid: Grid, points: Floats) -> Ints:
    """Return the cell that contains each point, or -1. A shared point goes to the first cell."""
    rounding = 8 * np.spacing(np.abs(grid.points).max())
    tree = dolfinx.geometry.bb_tree(
        grid.mesh, grid.dim, padding=_TOLERANCE * grid.sizes.max() + rounding
    )
    # DOLFINx only finds candidates, since its own test takes the convex hull, to a fixed distance.
    boxes = dolfinx.geometry.compute_collisions_points(
        tree, padded(points).astype(grid.mesh.geometry.x.dtype)
    )
    point_of_pair = np.repeat(np.arange(len(points)), np.diff(boxes.offsets))
    cells = grid.local_cells[boxes.array]
    outside = shapes.distance_outside(
        grid.points[grid.vertices[cells]] - points[point_of_pair, None]
    )
    slack = _TOLERANCE * grid.sizes[cells] + rounding
    # A centroid belongs to its cell even where it falls outside, as in a cell that is not convex.
    central = np.abs(grid.centroids[cells] - points[point_of_pair]).max(axis=1) <= slack
    choice = np.full(len(points), 2 * grid.n_cells)
    inside = central | (outside <= slack)
    np.minimum.at(choice, point_of_pair[inside], (cells + grid.n_cells * ~central)[inside])
    grid.mesh.comm.Allreduce(MPI.IN_PLACE, choice, op=MPI.MIN)
    return np.where(choice < 2 * grid.n_cells, choice % grid.n_cells, -1)


def locate_cells(grid: Grid, points: Floats, labels: Sequence[str]) -> Ints:
    """Return the cell that contains each point. Refuse a point outside the mesh, by its label."""
    cells = find_cells(grid, points)
    missing = np.flatnonzero(cells < 0)
    if len(missing) == 0:
        return cells
    lower, upper = grid.points.min(axis=0), grid.points.max(axis=0)
    point = points[missing[0]]
    swapped = points[:, [1, 0, 2][: grid.dim]] if grid.dim > 1 else points
    if len(points) > 1 and (find_cells(grid, swapped) >= 0).all():
        pair = " and ".join(grid.frame.axes[:2])
        remedy = f"With {pair} swapped every point is inside: swap those columns."
    elif np.all((lower <= point) & (point <= upper)):
        remedy = "It is in a hole or just beyond a side: move it into the mesh or remove it."
    else:
        remedy = (
            f"The mesh spans {grid.describe(lower)} to {grid.describe(upper)}: check the "
            "coordinates and their units, or remove the point."
        )
    others = (
        f" So do {len(missing) - 1} more of the {len(points)} points." if len(missing) > 1 else ""
    )
    raise InputError(
        f"{labels[missing[0]]}: {grid.describe(point)} lies outside the mesh.{others} {remedy}"
    )


def locate_faces(grid: Grid, points: Floats, labels: Sequence[str]) -> Ints:
    """Return the boundary face whose midpoint each point is. Refuse a point that is none."""
    from scipy.spatial import KDTree

    outer = (grid.whole or grid).outer
    distances, faces = KDTree(outer.midpoints).query(points)
    widths = outer.areas ** (1 / (grid.dim - 1)) if grid.dim > 1 else grid.sizes[outer.cells]
    for row in np.flatnonzero(distances > 0.1 * widths[faces]).tolist():
        raise InputError(
            f"{labels[row]}: {grid.describe(points[row])} is not the midpoint of a boundary "
            f"face. The nearest is {grid.describe(outer.midpoints[faces[row]])}; give one row "
            "for each face, at its midpoint. For a line within the mesh, give its name as `where`."
        )
    return faces


def select_faces(grid: Grid, where: str | int | Marker, what: str) -> Ints:
    """Return the boundary faces with a name or a tag, or all of whose vertices a function marks."""
    if callable(where):
        corners = grid.points[(grid.whole or grid).outer.vertices]
        marked = np.asarray(where(padded(corners.reshape(-1, grid.dim)).T), dtype=bool)
        faces = np.flatnonzero(marked.reshape(corners.shape[:2]).all(axis=1))
    elif sides.is_side(grid, where):
        if len(faces := sides.faces_on_side(grid, str(where))) == 0:
            raise InputError(
                f"{what}: no boundary face is selected, as none lies flat on the side '{where}' "
                f"of the box around the mesh. {sides.REMEDY}"
            )
    else:
        faces = _group(grid.face_groups, where, sides.side_names(grid), what)
        if (faces < 0).any():
            raise InputError(
                f"{what}: '{where}' has faces inside the mesh, which only the problem's own "
                "conditions can take. Give points in the cells along it instead."
            )
    if len(faces) == 0:
        raise InputError(f"{what}: no boundary face is selected. Check `where` against the mesh.")
    return faces


def find_group(groups: Mapping[str | int, Ints], where: object) -> Ints | None:
    """Return the members of the group with a name or a tag, or None if there is no such group."""
    if not isinstance(where, str | int | np.integer):
        return None
    key = where if isinstance(where, str) else int(where)
    return groups.get(int(key) if key not in groups and str(key).isdecimal() else key)


def select_cells(grid: Grid, where: str | int | Marker, what: str) -> Ints:
    """Return the cells with a name or a tag, or whose centroids a function marks."""
    if callable(where):
        cells = np.flatnonzero(where(padded(grid.centroids).T))
    elif find_group(grid.cell_groups, where) is None and (
        find_group(grid.face_groups, where) is not None or sides.is_side(grid, where)
    ):
        raise InputError(
            f"{what}: the mesh has no '{where}' among its cells; that names faces. State this as "
            "a boundary, with dirichlet, flux or robin, or give points in the cells."
        )
    else:
        cells = _group(grid.cell_groups, where, (), what)
    if len(cells) == 0:
        raise InputError(f"{what}: no cell is selected. Check `where` against the mesh.")
    return cells


def faces_with_vertices(grid: Grid, vertices: Ints) -> Ints:
    """Return the face that has each row's vertices, numbered as in `Grid.face_groups`."""
    near = np.flatnonzero(np.isin(grid.vertices, vertices).sum(axis=1) >= vertices.shape[1])
    corners = np.sort(grid.vertices[near][:, shapes.face_corners(grid.cell_type)])
    rows = map(tuple, corners.reshape(-1, vertices.shape[1]).tolist())
    known = dict(zip(rows, grid.faces[near].ravel().tolist(), strict=True))
    faces = np.array([known[tuple(row)] for row in np.sort(vertices).tolist()], dtype=int)
    return np.where(faces < len(grid.inner.cells), ~faces, faces - len(grid.inner.cells))


def tagged_groups(grid: Grid, tags: dolfinx.mesh.MeshTags, dim: int) -> dict[str | int, Ints]:
    """Return the cells, or the faces as in `Grid.face_groups`, with each value of DOLFINx tags."""
    if tags.dim != dim:
        raise InputError(f"These tags mark entities of dimension {tags.dim}; {dim} is needed.")
    if dim == grid.dim:
        members = gather_rows(grid.mesh.comm, grid.local_cells[tags.indices])
    else:
        facet_map = grid.mesh.topology.index_map(dim)
        face_of = np.full(facet_map.size_global, -1)
        face_of[grid.outer.facets] = np.arange(len(grid.outer.facets))
        face_of[grid.inner.facets] = ~np.arange(len(grid.inner.facets))
        members = face_of[gather_rows(grid.mesh.comm, facet_map.local_to_global(tags.indices))]
    values = gather_rows(grid.mesh.comm, np.asarray(tags.values))
    return {int(value): np.unique(members[values == value]) for value in np.unique(values)}


def _group(
    groups: Mapping[str | int, Ints], key: str | int, also: Sequence[str], what: str
) -> Ints:
    """Return a group's members, or refuse its name with a list of the groups and of `also`."""
    if (members := find_group(groups, key)) is None:
        valid = [*map(str, groups), *(name for name in also if name not in groups)]
        raise InputError(f"{what}: the mesh has no '{key}'. {suggest_name(str(key), valid)}")
    return members
