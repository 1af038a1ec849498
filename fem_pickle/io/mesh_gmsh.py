"""Gmsh's .msh files.

Format 4.1 is parsed here, because meshio fails on files saved with Mesh.SaveAll and keeps only
one of an entity's unnamed physical groups.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_pickle.arrays import Floats, Ints
from fem_pickle.errors import InputError
from fem_pickle.io.mesh_elements import Elements, RawMesh
from fem_pickle.io.mesh_meshio import read_with_meshio

_ELEMENT_TYPES = {  # Gmsh's number -> meshio's name and the number of nodes
    15: ("vertex", 1),
    1: ("line", 2),
    2: ("triangle", 3),
    3: ("quad", 4),
    4: ("tetra", 4),
    5: ("hexahedron", 8),
    6: ("wedge", 6),
    7: ("pyramid", 5),
}


def read_gmsh(path: Path) -> RawMesh:
    """Read format 2.2 or 4.1, text or binary."""
    content = path.read_bytes()
    version, binary, size = _section(content, "MeshFormat").split()[:3]
    if b"$Elements" not in content:
        raise InputError(f"{path} has no elements. Mesh the geometry in Gmsh, then save it.")
    if b"$EndElements" not in content:
        raise InputError(f"{path} is cut short: $EndElements is missing. Save or copy it again.")
    if version.startswith(b"2"):
        mesh = read_with_meshio(path, "gmsh")
    elif version != b"4.1":
        raise InputError(
            f"{path} has Gmsh's format {version.decode()}. Save it as 4.1 or 2.2 (-format msh41)."
        )
    elif b"$PartitionedEntities" in content:
        raise InputError(f"{path} is partitioned. Save it whole: it is distributed on reading.")
    else:
        entities, nodes, elements = (
            _Numbers(_section(content, name), binary == b"1", int(size))
            for name in ("Entities", "Nodes", "Elements")
        )
        node_tags, points = _read_nodes(nodes)
        mesh = RawMesh(points, _read_elements(elements, node_tags, _read_physical_tags(entities)))
    return replace(mesh, names=_read_names(_section(content, "PhysicalNames")))


def _section(content: bytes, name: str) -> bytes:
    start = re.search(rb"\$%b[ \t]*\r?\n" % name.encode(), content)
    if start is None:
        return b""
    return content[start.end() : content.index(b"$End" + name.encode(), start.end())]


def _read_names(section: bytes) -> dict[tuple[int, int], str]:
    try:
        text = section.decode()
    except UnicodeDecodeError:
        text = section.decode("cp1252", errors="replace")
    entries = re.findall(r'(\d)\s+(\d+)\s+"(.+)"', text)
    return {(int(dim), int(tag)): name for dim, tag, name in entries}


class _Numbers:
    """The numbers of a section in turn, from text or from binary."""

    def __init__(self, section: bytes, binary: bool, size_bytes: int) -> None:
        self.empty = not section
        self._section, self._size_type, self._position = section, f"<i{size_bytes}", 0
        self._parsed = None if binary else np.fromstring(section, sep=" ")

    def ints(self, count: int) -> list[int]:
        return [int(value) for value in self._take("<i4", count)]

    def sizes(self, count: int) -> Ints:
        return self._take(self._size_type, count).astype(np.int64)

    def floats(self, count: int) -> Floats:
        return self._take("<f8", count)

    def check_end(self) -> None:
        if self._parsed is not None and self._position != len(self._parsed):
            raise ValueError("a section has more numbers than it declares")

    def _take(self, dtype: str, count: int) -> NDArray:
        if self._parsed is None:
            values = np.frombuffer(self._section, dtype, count, self._position)
            self._position += values.nbytes
        else:
            values = self._parsed[self._position : self._position + count]
            self._position += count
        if len(values) != count:
            raise ValueError("a section has fewer numbers than it declares")
        return values


def _read_physical_tags(numbers: _Numbers) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and its own tag."""
    physical = {}
    for dim, count in enumerate([] if numbers.empty else numbers.sizes(4)):
        for _ in range(count):
            (entity,) = numbers.ints(1)
            numbers.floats(6 if dim else 3)  # The bounding box.
            # A negative tag only reverses the entity's orientation.
            physical[dim, entity] = [abs(tag) for tag in numbers.ints(numbers.sizes(1)[0])]
            if dim:
                numbers.ints(numbers.sizes(1)[0])  # The bounding entities.
    return physical


def _read_nodes(numbers: _Numbers) -> tuple[Ints, Floats]:
    """The node tags in rising order, and their coordinates."""
    tag_blocks, point_blocks = [], []
    for _ in range(numbers.sizes(4)[0]):
        dim, _, parametric = numbers.ints(3)
        (count,) = numbers.sizes(1)
        width = 3 + dim * parametric
        tag_blocks.append(numbers.sizes(count))
        point_blocks.append(numbers.floats(count * width).reshape(count, width)[:, :3])
    numbers.check_end()
    tags = np.concatenate(tag_blocks)
    order = tags.argsort()
    return tags[order], np.concatenate(point_blocks)[order]


def _read_elements(
    numbers: _Numbers, node_tags: Ints, physical: dict[tuple[int, int], list[int]]
) -> list[Elements]:
    blocks = []
    for _ in range(numbers.sizes(4)[0]):
        dim, entity, element_type = numbers.ints(3)
        (count,) = numbers.sizes(1)
        if element_type not in _ELEMENT_TYPES:
            # Its length is unknown, so reading ends here. The caller refuses it by name.
            from meshio.gmsh import gmsh_to_meshio_type

            return [Elements(gmsh_to_meshio_type[element_type], np.zeros((count, 1), np.int64))]
        kind, width = _ELEMENT_TYPES[element_type]
        nodes = numbers.sizes(count * (width + 1)).reshape(count, width + 1)[:, 1:]
        vertices = np.searchsorted(node_tags, nodes).clip(max=len(node_tags) - 1)
        vertices[node_tags[vertices] != nodes] = -1
        groups = dict.fromkeys(physical.get((dim, entity), []), np.arange(count))
        blocks.append(Elements(kind, vertices, groups))
    numbers.check_end()
    return blocks
