"""Read VTK's unstructured grids, whole (.vtu) or in pieces (.pvtu)."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.io.meshes.elements import Elements, RawMesh, choose_tag_array, split_by_kind
from fem_pickle.io.meshes.vtu_arrays import VtkFile, holds_numbers

# By VTK's cell type and number of nodes. DOLFINx writes even first-order cells as Lagrange cells.
_FIRST_ORDER = {
    **dict.fromkeys([(3, 2), (4, 2), (68, 2)], "line"),
    **dict.fromkeys([(5, 3), (6, 3), (7, 3), (69, 3)], "triangle"),
    **dict.fromkeys([(7, 4), (8, 4), (9, 4), (70, 4)], "quad"),
    **dict.fromkeys([(10, 4), (71, 4)], "tetra"),
    **dict.fromkeys([(11, 8), (12, 8), (72, 8)], "hexahedron"),
}
_OTHERS = {
    **dict.fromkeys([0, 1, 2], "vertex"),
    4: "multi-segment line",
    6: "triangle strip",
    7: "polygon",
    13: "wedge",
    14: "pyramid",
    42: "polyhedron",
}
_HIGHER_ORDER = (*range(21, 38), *range(60, 82))
_PIXEL, _VOXEL = 8, 11


def read_vtu(path: Path) -> RawMesh:
    """Read a .vtu file, or a .pvtu file with those that it names."""
    top = VtkFile(path)
    files = [top]
    for piece in top.root.iterfind("PUnstructuredGrid/Piece[@Source]"):
        if not (source := path.parent / piece.attrib["Source"]).is_file():
            raise InputError(f"{path} keeps a piece in {source}, which is missing. Copy it too.")
        files.append(VtkFile(source))
    points, blocks = [np.empty((0, 3))], []
    for file in files:
        for piece in file.root.iterfind("UnstructuredGrid/Piece"):
            if int(piece.attrib["NumberOfCells"]):
                first, own = sum(map(len, points)), _read_points(file, piece)
                for block in _read_cells(file, piece, len(own)):
                    blocks.append(replace(block, vertices=block.vertices + first))
                points.append(own)
    return RawMesh(np.concatenate(points), blocks, _physical_names(top), len(points) > 2)


def _read_points(file: VtkFile, piece: Element) -> Floats:
    """Return the points of a piece, of shape (points, 3)."""
    points = file.read(piece.findall("Points/*[@type]")[0]).astype(np.float64)
    points = points.reshape(int(piece.attrib["NumberOfPoints"]), -1)
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _read_cells(file: VtkFile, piece: Element, n_points: int) -> Iterator[Elements]:
    """Return the cells of a piece in blocks by kind, with pixels and voxels reordered."""
    arrays = {array.get("Name", "").lower(): array for array in piece.iterfind("Cells/*")}
    nodes, ends, types = (
        file.read(arrays[name]).astype(np.int64) for name in ("connectivity", "offsets", "types")
    )
    count = int(piece.attrib["NumberOfCells"])
    ends = ends[1:] if len(ends) == count + 1 and ends[0] == 0 else ends
    sizes = np.diff(ends, prepend=0)
    if len(ends) != count or len(types) != count or sizes.min() < 0 or ends[-1] > len(nodes):
        raise ValueError(f"it does not have the {count} cells that it declares")
    nodes[nodes >= n_points] = -(2**40)  # Must not pass for a node of the next piece.
    starts = ends - sizes
    for first in (starts[np.isin(types, (_PIXEL, _VOXEL))], starts[types == _VOXEL] + 4):
        nodes[first + 2], nodes[first + 3] = nodes[first + 3], nodes[first + 2]

    data = {a.get("Name", ""): a for a in piece.iterfind("CellData/*") if holds_numbers(a)}
    name = choose_tag_array(data)
    tags = None if name is None else (name, file.read(data[name]).reshape(count))
    return split_by_kind(nodes, starts, sizes, types, _kind, tags)


def _kind(number: int, size: int) -> str:
    """Return the kind of a cell, from VTK's type code and its number of nodes."""
    if number in _HIGHER_ORDER and (number, size) not in _FIRST_ORDER:
        return f"VTK type {number}"
    return _FIRST_ORDER.get((number, size)) or _OTHERS.get(number, f"VTK's no. {number} type of")


def _physical_names(file: VtkFile) -> dict[tuple[int, int], str]:
    """Return the group names that converters carry over from Gmsh, by (dimension, tag)."""
    arrays = file.root.iterfind("UnstructuredGrid/FieldData/*[@Name]")
    pairs = {a.attrib["Name"]: file.read(a) for a in arrays if "Int" in a.get("type", "")}
    return {(int(pair[1]), int(pair[0])): name for name, pair in pairs.items() if len(pair) == 2}
