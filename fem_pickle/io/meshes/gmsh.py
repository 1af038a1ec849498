"""Read Gmsh's .msh files, in formats 2.2 and 4.1.

meshio is not used for them. In 4.1 it fails on Mesh.SaveAll and keeps only one of an entity's
unnamed physical groups; in 2.2 it drops elements beyond the declared count without a word.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.io.meshes.elements import Elements, RawMesh, group_by_tag
from fem_pickle.io.meshes.gmsh_sections import Sections

_ELEMENT_TYPES = {  # Gmsh's number -> meshio's name and the number of nodes
    1: ("line", 2),
    2: ("triangle", 3),
    3: ("quad", 4),
    4: ("tetra", 4),
    5: ("hexahedron", 8),
    6: ("wedge", 6),
    7: ("pyramid", 5),
    8: ("line3", 3),
    9: ("triangle6", 6),
    10: ("quad9", 9),
    11: ("tetra10", 10),
    12: ("hexahedron27", 27),
    13: ("wedge18", 18),
    14: ("pyramid14", 14),
    15: ("vertex", 1),
    16: ("quad8", 8),
    17: ("hexahedron20", 20),
}
_LAST_TYPE = 140
_RUN_LIMIT = 4096  # Keeps the search for a run's end cheap where element types alternate.


def read_gmsh(path: Path) -> RawMesh:
    """Read format 2.2 or 4.1, text or binary."""
    file = Sections(path)
    if file.version.startswith("2"):
        read_nodes, read_elements = _read_nodes_2, _read_elements_2
    elif file.version == "4.1":
        read_nodes, read_elements = _read_nodes_4, _read_elements_4
    else:
        raise InputError(
            f"{path} has Gmsh's format {file.version}. Save it as 4.1 or 2.2 (-format msh41)."
        )
    if file.body("PartitionedEntities"):
        raise InputError(f"{path} is partitioned. Save it whole: it is distributed on reading.")
    if file.body("ParametricNodes"):
        raise InputError(f"{path} has parametric nodes. Save it with Mesh.SaveParametric = 0.")
    if not file.body("Nodes").strip(b"0 \r\n") or not file.body("Elements").strip(b"0 \r\n"):
        raise InputError(f"{path} has no cells. Mesh the geometry in Gmsh, then save it.")

    tags, points = read_nodes(file)
    order = tags.argsort()
    tags, points = tags[order], points[order]
    if (repeated := tags[1:][tags[1:] == tags[:-1]]).size:
        raise InputError(f"{path} lists node {repeated[0]} twice. Export the mesh again.")
    blocks = []
    for block in read_elements(path, file):
        vertices = np.searchsorted(tags, block.vertices).clip(max=len(tags) - 1)
        if (unknown := block.vertices[tags[vertices] != block.vertices]).size:
            raise InputError(
                f"{path}: an element has node {unknown[0]}, which $Nodes does not list. "
                "Export the mesh again."
            )
        blocks.append(replace(block, vertices=vertices))
    return RawMesh(points, blocks, file.physical_names())


def _element_type(path: Path, number: int) -> tuple[str, int]:
    """Return the name and the number of nodes of a Gmsh element type."""
    if number not in _ELEMENT_TYPES:
        if not 0 < number <= _LAST_TYPE:
            raise ValueError(f"Gmsh has no elements of type {number}")
        raise InputError(
            f"{path} has elements of Gmsh's type {number}, which are of higher order. "
            "Save it at first order (Mesh.ElementOrder = 1)."
        )
    return _ELEMENT_TYPES[number]


def _read_nodes_2(file: Sections) -> tuple[Ints, Floats]:
    """Return the tags and the coordinates of the nodes in format 2.2."""
    count, _, body = file.body("Nodes").lstrip().partition(b"\n")
    if file.binary:
        nodes = np.frombuffer(body, [("tag", "<i4"), ("point", "<f8", 3)], int(count))
        return nodes["tag"].astype(np.int64), nodes["point"]
    numbers = np.fromstring(body, sep=" ")
    if len(numbers) != 4 * int(count):
        raise ValueError(f"$Nodes does not have the {int(count)} nodes that it declares")
    return numbers[::4].astype(np.int64), numbers.reshape(-1, 4)[:, 1:]


def _read_elements_2(path: Path, file: Sections) -> Iterator[Elements]:
    """Yield each run of elements of one type in format 2.2, with node tags as vertices.

    In text, an element's record is its number, type, count of tags, tags and nodes.
    """
    declared, _, body = file.body("Elements").lstrip().partition(b"\n")
    if file.binary:
        stream = np.frombuffer(body, "<i4", len(body) // 4).astype(np.int64)
    else:
        stream = np.fromstring(body, np.int64, sep=" ")
    found = 0
    while len(stream):
        # In binary, a header of type, count and tag count comes before `count` shorter records.
        number, count, n_tags = stream[:3] if file.binary else (stream[1], 1, stream[2])
        kind, n_nodes = _element_type(path, int(number))
        length = 3 + count * (file.binary + n_tags + n_nodes)
        if count < 1 or n_tags < 0 or length > len(stream):
            raise ValueError(f"element {found + 1} is incomplete")
        run = stream[: length * min(len(stream) // length, _RUN_LIMIT)].reshape(-1, length)
        headers = run[:, :3] if file.binary else run[:, 1:3]
        run = run[: (headers != headers[0]).any(axis=1).argmax() or len(run)]
        records = run[:, 3:].reshape(len(run) * count, -1)[:, -(n_tags + n_nodes) :]
        yield Elements(kind, records[:, n_tags:], group_by_tag(records[:, 0]) if n_tags else {})
        stream, found = stream[run.size :], found + len(records)
    if found != int(declared):
        raise ValueError(f"$Elements declares {int(declared)} elements, but has {found}")


def _read_nodes_4(file: Sections) -> tuple[Ints, Floats]:
    """Return the tags and the coordinates of the nodes in format 4.1."""
    numbers = file.numbers("Nodes")
    tags, points = [], []
    for _ in range(numbers.sizes(4)[0]):
        dim, _, parametric = numbers.ints(3)
        (count,) = numbers.sizes(1)
        width = 3 + dim * parametric
        tags.append(numbers.sizes(count))
        points.append(numbers.floats(count * width).reshape(count, width)[:, :3])
    numbers.check_end()
    return np.concatenate(tags), np.concatenate(points)


def _read_elements_4(path: Path, file: Sections) -> Iterator[Elements]:
    """Yield the elements of each entity in format 4.1, with node tags as vertices."""
    physical = _read_physical_tags(file) if file.body("Entities") else {}
    numbers = file.numbers("Elements")
    for _ in range(numbers.sizes(4)[0]):
        dim, entity, number = numbers.ints(3)
        (count,) = numbers.sizes(1)
        kind, n_nodes = _element_type(path, number)
        nodes = numbers.sizes(count * (1 + n_nodes)).reshape(count, 1 + n_nodes)[:, 1:]
        groups = dict.fromkeys(physical.get((dim, entity), []), np.arange(count))
        yield Elements(kind, nodes, groups)
    numbers.check_end()


def _read_physical_tags(file: Sections) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, by its dimension and its own tag."""
    numbers = file.numbers("Entities")
    physical = {}
    for dim, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            (entity,) = numbers.ints(1)
            numbers.floats(6 if dim else 3)  # The bounding box.
            # A negative tag only reverses the entity's orientation.
            physical[dim, entity] = [abs(tag) for tag in numbers.ints(numbers.sizes(1)[0])]
            if dim:
                numbers.ints(numbers.sizes(1)[0])  # The bounding entities.
    return physical
