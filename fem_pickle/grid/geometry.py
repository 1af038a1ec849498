"""`Grid` holds the geometry that two-point fluxes need, taken from a DOLFINx mesh once.

The flow between neighbouring cells i and j is (uᵢ − uⱼ) / (rᵢ / kᵢ + rⱼ / kⱼ). Here r is a cell's
*resistance* at that face: the distance from its centre to the face, over the face's area. So k / r
is the half-transmissibility.

Every rank holds the whole grid, in the order of the mesh's input cells, so results do not depend on
how DOLFINx distributed the mesh.
"""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid import shapes
from fem_pickle.grid.frame import Frame

# On triangles, the least distance between two circumcentres, as a share of the face's length.
LEAST_SPAN = 1e-3
# The least share of that distance that either cell takes.
LEAST_SHARE = 0.05
# Circumcentres are used while less than this share of the area lies between crossed ones.
_MOST_CROSSED = 0.03
# Where a face is not seen from the centroid (a cell that is not convex), the least cosine used.
LEAST_COSINE = 1e-6


@dataclass(frozen=True)
class InnerFaces:
    """The arrays describe the faces between two cells, with one resistance for each cell."""

    cells: Ints  # (faces, 2)
    resistances: Floats  # (faces, 2)
    areas: Floats
    facets: Ints  # DOLFINx's global indices


@dataclass(frozen=True)
class OuterFaces:
    """The arrays describe the boundary faces. A resistance is that of the face's one cell."""

    cells: Ints
    resistances: Floats
    areas: Floats
    midpoints: Floats  # (faces, dim)
    vertices: Ints  # (faces, corners of a face)
    facets: Ints  # DOLFINx's global indices


class Grid:
    """A grid holds the cells and faces of a whole mesh. Construction is collective.

    Attributes:
        label: What messages call the mesh.
        frame: Where in space the mesh's coordinates lie.
        points: The vertices' coordinates, of shape (vertices, dim).
        vertices: Each cell's corners in Basix's order, as indices into `points`.
        local_cells: The grid's number of each of this rank's DOLFINx cells, ghosts included.
        centres: Where the scheme's u lives: at the centroids, or at the circumcentres of nearly
            Delaunay triangles, for which `by_circumcentre` is true.
        faces: Each cell's faces, numbered through the `inner` ones and then the `outer` ones.
        cell_groups: The cells with each name or tag.
        face_groups: The faces with each name or tag: outer face n as n, and inner face n as ~n.
        whole: The original grid, if this one has inner boundaries (see `inner_boundaries`).
        cut: The inner faces of the original grid that this one lacks.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, label: str = "the mesh", frame: Frame | None = None
    ) -> None:
        """Gather and measure the mesh. Refuse cells that are flat, folded or overlapping."""
        self.mesh = mesh
        self.label = label
        self.dim: int = mesh.topology.dim
        self.frame = frame or Frame.plain(self.dim)
        self.whole: Grid | None = None
        self.cut: Ints = np.empty(0, np.int64)
        self.cell_type: str = mesh.topology.cell_type.name
        self.points, self.vertices, facets, self.local_cells = _gather_mesh(mesh, label)
        self.n_cells = len(self.vertices)
        self.face_groups: dict[str | int, Ints] = {}
        self.cell_groups: dict[str | int, Ints] = {}

        origins = self.points[self.vertices[:, 0]]
        corners = self.points[self.vertices] - origins[:, None]
        volumes, centroids = self._measure_cells(corners)
        self.volumes, self.centroids = np.abs(volumes), origins + centroids
        self._handedness = np.sign(volumes).astype(np.int8)
        # Fluxes between circumcentres are consistent: the line between two is normal to the face.
        centres, self.centres, self.by_circumcentre = centroids, self.centroids, False
        if self.cell_type == "triangle" and _is_nearly_delaunay(corners, facets):
            centres, self.by_circumcentre = shapes.circumcentres(corners), True
            self.centres = origins + centres
        self.inner, self.outer, self.faces = self._measure_faces(
            corners, centres, np.sign(volumes), facets
        )

    @cached_property
    def sizes(self) -> Floats:
        """A cell's size is the side of a cube of its volume."""
        return self.volumes ** (1 / self.dim)

    def function(self, values: Floats, name: str) -> dolfinx.fem.Function:
        """Return a DG0 function with the given value in each cell. Collective."""
        function = dolfinx.fem.Function(self._space, name=name)
        function.x.array[self._space.dofmap.list[:, 0]] = values[self.local_cells]
        return function

    def values(self, function: dolfinx.fem.Function) -> Floats:
        """Return a DG0 function's value in every cell of the grid. Collective."""
        space = function.function_space
        if space.mesh is not self.mesh or space.dofmap.list.shape[1] * space.dofmap.bs != 1:
            raise InputError("A field must be a scalar DG0 function on the problem's own mesh.")
        owned = self.mesh.topology.index_map(self.dim).size_local
        values = np.empty(self.n_cells)
        values[gather_rows(self.mesh.comm, self.local_cells[:owned])] = gather_rows(
            self.mesh.comm, function.x.array[space.dofmap.list[:owned, 0]]
        )
        return values

    def normals(self, cells: Ints, sides: Ints) -> Floats:
        """Return the outward unit normal of one face of each cell: `faces[cells, sides]`."""
        return shapes.outward_normals(
            self.cell_type, self.points, self.vertices[cells], sides, self._handedness[cells]
        )

    def outward_normals(self) -> Floats:
        """Return the unit normals of the boundary faces, in a grid with no inner boundaries."""
        cells = self.outer.cells
        numbers = len(self.inner.cells) + np.arange(len(cells))
        return self.normals(cells, (self.faces[cells] == numbers[:, None]).argmax(axis=1))

    def describe(self, point: Floats) -> str:
        """Return a point as text for a message, in the coordinates of the user's tables."""
        return describe_point(np.hstack(list(self.frame.to_columns(point[None]).values())))

    def describe_cell(self, cell: int) -> str:
        """Return a cell's number, counted from 1, and its place as text for a message."""
        return f"cell {cell + 1} near {self.describe(self.points[self.vertices[cell]].mean(0))}"

    @cached_property
    def _space(self) -> dolfinx.fem.FunctionSpace:
        return dg0_space(self.mesh)

    def _refuse(self, faulty: Bools, cells: Ints, fault: str) -> None:
        """Raise an `InputError` that names the first of the faulty cells, if there is one."""
        if faulty.any():
            raise InputError(
                f"{self.label}: {self.describe_cell(cells[faulty][0])} {fault}. "
                "Repair it or mesh the domain again."
            )

    def _measure_cells(self, corners: Floats) -> tuple[Floats, Floats]:
        """Return the cells' signed volumes and centroids. Refuse a flat or folded cell."""
        volumes, unsigned = np.zeros((2, self.n_cells))
        first_moments = np.zeros((self.n_cells, self.dim))
        for simplex in shapes.simplices(corners):
            part = shapes.signed_volume(simplex)
            volumes += part
            unsigned += np.abs(part)
            first_moments += part[:, None] * np.einsum("ncd->nd", simplex) / (self.dim + 1)
        cells = np.arange(self.n_cells)
        reach = np.abs(corners).reshape(self.n_cells, -1).max(axis=1)
        self._refuse(~(unsigned > 1e-14 * reach**self.dim), cells, "has no size")
        self._refuse(np.abs(volumes) < (1 - 1e-6) * unsigned, cells, "is folded over itself")
        return volumes, first_moments / volumes[:, None]

    def _measure_faces(
        self, corners: Floats, centres: Floats, handedness: Floats, facets: Ints
    ) -> tuple[InnerFaces, OuterFaces, Ints]:
        """Return the inner faces, the outer faces, and each cell's faces by their numbers.

        With d the vector from a cell's centre to a face's midpoint and n the face's unit normal,
        the resistance is |d|² / (d·n × area) from a centroid, and d·n / area from a circumcentre.
        """
        per_cell = facets.shape[1]
        normals: Floats = np.empty((self.n_cells, per_cell, self.dim))
        areas, spans = np.empty((2, self.n_cells, per_cell))
        for face, (middle, area) in enumerate(shapes.outward_areas(corners, handedness)):
            size = np.sqrt(np.einsum("nd,nd->n", area, area))
            self._refuse(size == 0, np.arange(self.n_cells), "has a face of no size")
            offset = middle - centres
            height = np.einsum("nd,nd->n", area, offset) / size
            if not self.by_circumcentre:
                squared = np.einsum("nd,nd->n", offset, offset)
                height = squared / np.maximum(np.abs(height), LEAST_COSINE * np.sqrt(squared))
            normals[:, face], areas[:, face], spans[:, face] = area, size, height
        normals, areas, spans = normals.reshape(-1, self.dim), areas.ravel(), spans.ravel()

        pairs, alone = _pair_facets(facets.ravel())
        if 2 * len(pairs) + len(alone) < facets.size:
            crowded = np.bincount(facets.ravel())[facets.ravel()] > 2
            owners = np.arange(facets.size) // per_cell
            self._refuse(crowded, owners, "shares one face with several cells, so cells overlap")
        facing = np.einsum("nd,nd->n", normals[pairs[:, 0]], normals[pairs[:, 1]])
        self._refuse(
            facing > 0, pairs[:, 1] // per_cell, "is folded over its neighbour, so they overlap"
        )
        inner_areas, inner_spans, outer_spans = areas[pairs[:, 0]], spans[pairs], spans[alone]
        if self.by_circumcentre:
            # A circumcentre may lie beyond the face; the resistances must stay positive.
            total = np.maximum(inner_spans.sum(axis=1), LEAST_SPAN * inner_areas)[:, None]
            share = 0.5 + (inner_spans - inner_spans[:, ::-1]) / (2 * total)
            inner_spans = total * np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE)
            outer_spans = np.maximum(outer_spans, LEAST_SPAN * areas[alone])

        cells, faces = np.divmod(alone, per_cell)
        corner_numbers = np.array(shapes.face_corners(self.cell_type))[faces]
        vertices = self.vertices[cells[:, None], corner_numbers]
        numbers = np.empty(facets.size, dtype=np.int64)
        numbers[pairs] = np.arange(len(pairs))[:, None]
        numbers[alone] = len(pairs) + np.arange(len(alone))
        return (
            InnerFaces(
                pairs // per_cell,
                inner_spans / inner_areas[:, None],
                inner_areas,
                facets.ravel()[pairs[:, 0]],
            ),
            OuterFaces(
                cells,
                outer_spans / areas[alone],
                areas[alone],
                self.points[vertices].mean(axis=1),
                vertices,
                facets.ravel()[alone],
            ),
            numbers.reshape(facets.shape),
        )


def dg0_space(mesh: dolfinx.mesh.Mesh) -> dolfinx.fem.FunctionSpace:
    """Return the space of functions that are constant in each cell."""
    return dolfinx.fem.functionspace(mesh, ("DG", 0))


def describe_point(point: Floats) -> str:
    """Return a point as text for a message, with enough digits for map coordinates."""
    return "(" + ", ".join(f"{value:.10g}" for value in point) + ")"


def gather_rows(comm: MPI.Intracomm, rows: np.ndarray) -> np.ndarray:
    """Return all ranks' rows, concatenated in the order of the ranks. Collective."""
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))


def _is_nearly_delaunay(triangles: Floats, facets: Ints) -> bool:
    """Return whether neighbouring circumcentres lie in the right order nearly everywhere.

    Where many are crossed, as in a mesh that was stretched, centroids give the smaller error.
    """
    edges = np.roll(triangles, 1, axis=1) - np.roll(triangles, -1, axis=1)
    areas = np.abs(shapes.signed_volume(triangles))
    # The triangle of an edge and its circumcentre has the area length² × cot(facing angle) / 4.
    cotangents = -np.einsum("ned,ned->ne", np.roll(edges, 1, axis=1), np.roll(edges, -1, axis=1))
    kites = np.square(edges).sum(axis=2) * cotangents / (8 * areas[:, None])
    crossed = np.minimum(np.bincount(facets.ravel(), kites.ravel()), 0)
    return bool(-crossed.sum() < _MOST_CROSSED * areas.sum())


def _pair_facets(facets: Ints) -> tuple[Ints, Ints]:
    """Return the positions of the facets that occur twice, as pairs, and of the single ones."""
    positions = np.arange(len(facets))
    first = np.full(facets.max() + 1, len(facets))
    last = np.zeros_like(first)
    np.minimum.at(first, facets, positions)
    np.maximum.at(last, facets, positions)
    is_first = first[facets] == positions
    shared = np.flatnonzero(is_first & (last[facets] != positions))
    alone = np.flatnonzero(is_first & (last[facets] == positions))
    return np.column_stack([shared, last[facets[shared]]]), alone


def _gather_mesh(mesh: dolfinx.mesh.Mesh, label: str) -> tuple[Floats, Ints, Ints, Ints]:
    """Collect the distributed mesh on every rank, in the order of its input. Collective.

    Returns:
        The points, each cell's vertices, each cell's global facets, and the number of each local
        cell.
    """
    comm, topology, geometry, dim = mesh.comm, mesh.topology, mesh.geometry, mesh.topology.dim
    nodes = geometry.dofmaps[0]
    if shapes.CELL_TYPES.get((nodes.shape[1], dim)) != topology.cell_type.name:
        raise InputError(
            f"{label} has {topology.cell_type.name} cells with {nodes.shape[1]} nodes. "
            f"Use straight-sided cells of one of these types: "
            f"{', '.join(shapes.CELL_TYPES.values())}."
        )
    topology.create_connectivity(dim, dim - 1)
    cell_map = topology.index_map(dim)
    owned = cell_map.size_local
    local_facets = topology.connectivity(dim, dim - 1).array.reshape(len(nodes), -1 if owned else 0)
    facets = topology.index_map(dim - 1).local_to_global(local_facets[:owned].ravel())

    inputs = np.asarray(geometry.input_global_indices)
    numbers = gather_rows(comm, inputs)
    points = np.zeros((numbers.max() + 1, 3))
    points[numbers] = gather_rows(comm, geometry.x)
    extent = np.ptp(points[numbers], axis=0)
    if extent[dim:].max(initial=0) > 1e-9 * extent.max():
        raise InputError(
            f"{label} has {dim}-dimensional cells that are not flat in the later coordinates. "
            "Give it only as many coordinates as it has dimensions, or read it from a file."
        )
    unused = np.ones(len(points), dtype=bool)
    unused[numbers] = False
    points[unused] = points[numbers[0]]

    original = np.asarray(topology.original_cell_index)
    if comm.allreduce(len(original) < owned, op=MPI.LOR):  # a submesh has no input order
        original = np.arange(*cell_map.local_range)
    order = np.argsort(gather_rows(comm, original[:owned]), kind="stable")
    number_of = np.empty_like(order)
    number_of[order] = np.arange(len(order))
    local_cells = number_of[np.concatenate([np.arange(*cell_map.local_range), cell_map.ghosts])]
    vertices = gather_rows(comm, inputs[nodes[:owned]])[order]
    all_facets = gather_rows(comm, facets).reshape(len(order), -1)[order]
    return np.ascontiguousarray(points[:, :dim]), vertices, all_facets, local_cells
