"""XDMF files, including those in which DOLFINx stores tags and functions beside the mesh.

meshio reads only files with a single grid.
"""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fem_pickle.base.errors import InputError
from fem_pickle.io.meshes.elements import SHAPES, Elements, RawMesh, group_by_tag
from fem_pickle.io.meshes.meshio_formats import TAG_ARRAYS, read_with_meshio

_KINDS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
}


def read_xdmf(path: Path) -> RawMesh:
    """Read the first mesh in the file, and the tags on it."""
    root = ElementTree.parse(path).getroot()
    for item in root.iter("DataItem"):
        if item.get("Format") == "HDF" and not (data := _locate_data(path, item)[0]).is_file():
            raise InputError(f"{path} keeps its arrays in {data}, which is missing. Copy it too.")
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if not meshes:
        raise InputError(f"{path} holds no mesh. Give the file that the mesh was written to.")
    if sum(grid.find("Time") is None for grid in meshes) > 1:
        raise InputError(f"{path} holds several meshes. Write the one to use to its own file.")
    mesh = meshes[0]
    if _kind(mesh) == "mixed" or any(i.get("Format") == "Binary" for i in root.iter("DataItem")):
        return read_with_meshio(path, "xdmf")
    layout = mesh.findall("Geometry")[0].get("GeometryType", "XYZ").upper()
    if layout not in ("X", "XY", "XYZ") or "mesh" in _kind(mesh):
        raise InputError(f"{path} is not an unstructured grid of points. Export it as one.")
    points = _read_array(path, mesh.findall("Geometry/DataItem")[0]).reshape(-1, len(layout))
    # DOLFINx writes each set of tags as a grid of the tagged entities, on the mesh's points.
    tagged = [grid for grid in grids if grid not in meshes]
    blocks = [_read_elements(path, grid, only_tags=grid is not mesh) for grid in (mesh, *tagged)]
    return RawMesh(points.astype(np.float64), blocks)


def _kind(grid: Element) -> str:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    return _KINDS.get(kind, kind)


def _read_elements(path: Path, grid: Element, *, only_tags: bool) -> Elements:
    kind, topology = _kind(grid), grid.findall("Topology")[0]
    vertices = _read_array(path, topology.findall("DataItem")[0]).astype(np.int64)
    if vertices.ndim == 1:
        vertices = vertices.reshape(-1, len(SHAPES[kind].order) if kind in SHAPES else 1)
    vertices -= int(topology.get("BaseOffset", 0))
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        if only_tags or attribute.get("Name", "").lower() in TAG_ARRAYS:
            tags = _read_array(path, attribute.findall("DataItem")[0]).reshape(len(vertices))
            return Elements(kind, vertices, group_by_tag(tags, zero_is_tag=only_tags))
    return Elements(kind, vertices)


def _locate_data(path: Path, item: Element) -> tuple[Path, str]:
    file, _, dataset = (item.text or "").strip().rpartition(":")
    return path.parent / file, dataset


def _read_array(path: Path, item: Element) -> NDArray:
    if item.get("Format") == "HDF":
        import h5py

        file, dataset = _locate_data(path, item)
        with h5py.File(file, "r") as data:
            return data[dataset][()]
    shape = [int(size) for size in item.attrib["Dimensions"].split()]
    return np.array((item.text or "").split(), np.float64).reshape(shape)
