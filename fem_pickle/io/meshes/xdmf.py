"""Read XDMF files, including those in which DOLFINx stores tags and functions beside the mesh.

meshio is not used, since it reads only files with a single grid, and only whole arrays.
"""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.io.meshes.elements import (
    SHAPES,
    Elements,
    RawMesh,
    choose_tag_array,
    split_by_kind,
)
from fem_pickle.io.meshes.xdmf_arrays import XdmfFile

_KINDS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
}
_POLYGONS = {3: "triangle", 4: "quad"}
_MIXED = {  # The number of a type -> its name and nodes, or 0 if each element gives its count.
    1: ("vertex", 0),
    2: ("line", 0),
    3: ("polygon", 0),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
}


def read_xdmf(path: Path) -> RawMesh:
    """Read the first mesh in the file, and the tags on it."""
    file = XdmfFile(path)
    grids = [grid for grid in file.root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [
        grid for grid in grids if any("Reference" not in g.attrib for g in grid.findall("Geometry"))
    ] or grids[:1]
    if not meshes or not _parts(file, meshes[0], "Geometry"):
        raise InputError(f"{path} holds no mesh. Give the file that the mesh was written to.")
    series = file.root.findall(".//Grid[@CollectionType='Temporal']/Grid")
    if sum(grid.find("Time") is None and grid not in series for grid in meshes) > 1:
        raise InputError(f"{path} holds several meshes. Write the one to use to its own file.")
    # DOLFINx writes each set of tags as a grid of the tagged entities, on the mesh's points.
    tagged = [grid for grid in grids if grid not in meshes and grid not in series]
    points, blocks = _read_points(file, meshes[0]), _read_elements(file, meshes[0], only_tags=False)
    for grid in tagged:
        blocks += _read_elements(file, grid, only_tags=True)
    return RawMesh(points, blocks)


def _parts(file: XdmfFile, grid: Element, tag: str) -> list[Element]:
    """Return a grid's children with this XML tag, following any references."""
    children = (c for c in grid if c.tag == tag or tag in c.get("xpointer", ""))
    return [file.resolve(child) for child in children]


def _read_points(file: XdmfFile, grid: Element) -> Floats:
    """Return the points of a grid. Refuse a structured grid."""
    geometry = _parts(file, grid, "Geometry")[0]
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z") or "mesh" in _kind(file, grid):
        raise file.unsupported("a structured grid")
    arrays = file.arrays(geometry)
    if "_" in layout:
        return np.column_stack([array.ravel() for array in arrays]).astype(np.float64)
    return arrays[0].reshape(-1, len(layout)).astype(np.float64)


def _kind(file: XdmfFile, grid: Element) -> str:
    """Return a grid's topology type, by meshio's name where that differs."""
    topology = _parts(file, grid, "Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    return _KINDS.get(kind, kind)


def _read_elements(file: XdmfFile, grid: Element, *, only_tags: bool) -> list[Elements]:
    """Return the elements of a grid, with their tags.

    With `only_tags`, the grid is one of DOLFINx's sets of tags, which its first array holds.
    """
    kind, topology = _kind(file, grid), _parts(file, grid, "Topology")[0]
    if kind not in (*SHAPES, "mixed", "polygon"):
        return [Elements(kind, np.zeros((1, 1), np.int64))]  # It is refused by this name.
    if not (arrays := file.arrays(topology)):
        raise file.unsupported("cells with no list of their nodes")
    nodes = arrays[0].astype(np.int64)
    if kind == "mixed":
        starts, sizes, types = _split_mixed(file, nodes.ravel())
    else:
        size = int(topology.get("NodesPerElement", 0))
        size = size or (len(SHAPES[kind].order) if kind in SHAPES else nodes.shape[-1])
        nodes = nodes.reshape(-1, size)
        if "Order" in topology.attrib:
            nodes = nodes[:, [int(place) for place in topology.attrib["Order"].split()]]
        starts, sizes = np.arange(len(nodes)) * size, np.full(len(nodes), size)
        types = np.full(len(nodes), [name for name, _ in _MIXED.values()].index(kind) + 1)

    data = {a.get("Name", ""): a for a in grid.findall("Attribute[@Center='Cell']")}
    name, tags = next(iter(data), None) if only_tags else choose_tag_array(data), None
    if name is not None:
        tags = None if only_tags else name, file.arrays(data[name])[0].reshape(len(starts))
    nodes = nodes.ravel() - int(topology.get("BaseOffset", 0))
    return list(split_by_kind(nodes, starts, sizes, types, _name, tags))


def _name(number: int, size: int) -> str:
    """Return the kind of an element, from XDMF's type code and its number of nodes."""
    name = _MIXED[number][0]
    if name == "line" and size > 2:
        return "multi-segment line"
    return _POLYGONS.get(size, name) if name == "polygon" else name


def _split_mixed(file: XdmfFile, stream: Ints) -> Ints:
    """Return the start, node count and type of each element of a mixed topology, as (3, n)."""
    numbers, place, found = stream.tolist(), 0, list[tuple[int, int, int]]()
    while place < len(numbers):
        if (number := numbers[place]) not in _MIXED:
            raise InputError(
                f"{file.path} has polyhedra or higher-order elements (XDMF's type {number}). "
                "Save it with first-order cells of one type."
            )
        size = _MIXED[number][1]
        start, size = (place + 1, size) if size else (place + 2, numbers[place + 1])
        if size < 1 or start + size > len(numbers):
            raise ValueError(f"element {len(found) + 1} is incomplete")
        found.append((start, size, number))
        place = start + size
    return np.array(found, np.int64).reshape(-1, 3).T
