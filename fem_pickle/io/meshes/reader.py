"""Read and check a mesh file, giving plain arrays that DOLFINx can build a mesh from."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid.frame import Frame
from fem_pickle.io.input_file import read_first_bytes
from fem_pickle.io.meshes.elements import SHAPES, Elements, RawMesh, Shape
from fem_pickle.io.meshes.gmsh import read_gmsh
from fem_pickle.io.meshes.groups import (
    collect_facet_groups,
    collect_names,
    drop_repeats,
    join_blocks,
)
from fem_pickle.io.meshes.points import first_coincident, flatten
from fem_pickle.io.meshes.vtu import read_vtu
from fem_pickle.io.meshes.xdmf import read_xdmf

_SUPPORTED = "intervals, triangles, quadrilaterals, tetrahedra or hexahedra"
_LARGEST = 1e50  # Volumes and their squares must not overflow.


@dataclass(frozen=True)
class MeshFile:
    """This is a checked mesh of one cell type, with its physical groups.

    Attributes:
        points: The cells' vertices, shape (n_points, dim).
        cells: Point indices in Basix order, shape (n_cells, vertices), in the file's cell order.
        cell_type: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        cell_groups: Cell indices for each tag.
        facet_groups: Point indices for each tag, shape (n, vertices of a facet).
        cell_names: The tag of each named cell group.
        facet_names: The tag of each named facet group.
        frame: Where in space the points lie.
        warnings: What was mended or left out in reading the file.
    """

    points: Floats
    cells: Ints
    cell_type: str
    cell_groups: dict[int, Ints]
    facet_groups: dict[int, Ints]
    cell_names: dict[str, int]
    facet_names: dict[str, int]
    frame: Frame
    warnings: tuple[str, ...] = ()


def read_mesh(path: Path) -> MeshFile:
    """Read a Gmsh, XDMF or VTU file, merging coincident points and repeated cells.

    Raises:
        InputError: The file is unreadable, or its mesh is of a kind that cannot be used.
    """
    raw = _parse(path)
    blocks = [block for block in raw.blocks if len(block.vertices)]
    shape = _cell_shape(path, blocks)
    if any(b.vertices.min() < 0 or b.vertices.max() >= len(raw.points) for b in blocks):
        raise InputError(
            f"{path} has an element with a node that it does not list. Export it again."
        )
    cells, cell_groups = join_blocks([b for b in blocks if SHAPES[b.kind] is shape])
    notes = []

    used = np.flatnonzero(np.bincount(cells.ravel()))
    points = raw.points[used]
    if not (finite := (np.abs(points) < _LARGEST).all(axis=1)).all():
        raise InputError(
            f"{path}: point {used[finite.argmin()] + 1} has a coordinate that is not finite, or "
            "far too large. Mend it, or export the mesh again."
        )
    points, frame = flatten(path, points, shape.dim)
    kept, merged = np.unique(
        first_coincident(points, np.searchsorted(used, cells)), return_inverse=True
    )
    if len(kept) < len(used) and not raw.in_pieces:
        notes.append(f"{path}: {len(used) - len(kept)} points lie on others and were merged.")
    new_index = np.full(len(raw.points), -1)
    new_index[used] = merged

    # Format 2.2 repeats an element for each physical group that it is in.
    cells, new_cell = drop_repeats(new_index[cells])
    cell_groups = {tag: np.unique(new_cell[members]) for tag, members in cell_groups.items()}

    facet_blocks = [b for b in blocks if SHAPES[b.kind].dim == shape.dim - 1 and b.groups]
    facet_groups = collect_facet_groups(path, facet_blocks, new_index, cells, shape, notes)
    cell_names = collect_names(path, raw, shape.dim, cell_groups, notes)
    facet_names = collect_names(path, raw, shape.dim - 1, facet_groups, notes)
    return MeshFile(
        points[kept],
        cells,
        shape.name,
        cell_groups,
        facet_groups,
        cell_names,
        facet_names,
        frame,
        tuple(notes),
    )


def _parse(path: Path) -> RawMesh:
    """Read a file with the parser that its content, not its extension, calls for."""
    start = read_first_bytes(path, "mesh").replace(b"\0", b"")  # UTF-16 has zeros between letters.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if b"$MeshFormat" in start:
                return read_gmsh(path)
            if b"<Xdmf" in start:
                return read_xdmf(path)
            if re.search(rb"<VTKFile[^>]*[\"']P?UnstructuredGrid", start):
                return read_vtu(path)
    except InputError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in a parser.
        cause = f" ({str(error)[:120]})" if str(error) else ""
        raise InputError(
            f"{path} is damaged or cut short, and cannot be read{cause}. Export the mesh again."
        ) from error
    remedy = {
        ".geo": "It is a geometry: mesh it with `gmsh -2` or `gmsh -3`.",
        ".h5": "Give the .xdmf file that goes with it.",
    }.get(path.suffix.lower(), "Export it in one of these, or use `meshio convert`.")
    if b"<VTKFile" in start:
        remedy = "It is another kind of VTK data: in ParaView, apply Merge Blocks and save as .vtu."
    raise InputError(f"{path} is not a Gmsh, XDMF or VTU mesh. {remedy}")


def _cell_shape(path: Path, blocks: list[Elements]) -> Shape:
    """Return the shape of the cells. Refuse mixed, higher-order or unsupported elements."""
    kinds = {block.kind for block in blocks}
    if unusable := sorted(kinds - SHAPES.keys()):
        families = {"wedge": "prisms", "pyramid": "pyramids", "poly": "polygons or polyhedra"}
        for prefix, plural in families.items():
            if any(kind.startswith(prefix) for kind in unusable):
                raise InputError(f"{path} has {plural}. Mesh it with only {_SUPPORTED}.")
        if all(kind[-1:].isdigit() for kind in unusable):
            raise InputError(
                f"{path} has second-order or higher elements ({', '.join(unusable)}). "
                "Save it at first order (Mesh.ElementOrder = 1 in Gmsh)."
            )
        raise InputError(f"{path} has {', '.join(unusable)} cells. Use only {_SUPPORTED}.")
    dim = max((SHAPES[kind].dim for kind in kinds), default=0)
    if dim == 0:
        raise InputError(f"{path} has no cells. Mesh the geometry, then save it.")
    shapes = [shape for kind, shape in SHAPES.items() if kind in kinds and shape.dim == dim]
    if len(shapes) > 1:
        raise InputError(
            f"{path} mixes {shapes[0].name} and {shapes[1].name} cells. Mesh it with one type: "
            "in Gmsh, turn off Recombine, or set Mesh.SubdivisionAlgorithm."
        )
    if any(block.vertices.shape[1:] != (len(SHAPES[block.kind].order),) for block in blocks):
        raise InputError(f"{path} has elements with the wrong number of nodes. Export it again.")
    return shapes[0]
