"""Every mesh format is first read into these unchecked types."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from fem_pickle.base.arrays import Floats, Ints

# Cell arrays that hold physical tags, as meshio, Gmsh and other mesh tools call them.
_TAG_ARRAYS = ("gmsh:physical", "cellentityids", "name_to_read", "materialids", "cell_tags", "tags")


@dataclass(frozen=True)
class Shape:
    """A shape describes one kind of first-order element.

    Attributes:
        name: Its name in DOLFINx.
        dim: Its topological dimension.
        order: The Gmsh or VTK index of each Basix vertex.
        facets: The Basix vertices of each facet.
    """

    name: str
    dim: int
    order: tuple[int, ...]
    facets: tuple[tuple[int, ...], ...]


SHAPES = {  # By meshio's names.
    "vertex": Shape("point", 0, (0,), ()),
    "line": Shape("interval", 1, (0, 1), ((0,), (1,))),
    "triangle": Shape("triangle", 2, (0, 1, 2), ((1, 2), (0, 2), (0, 1))),
    "quad": Shape("quadrilateral", 2, (0, 1, 3, 2), ((0, 1), (0, 2), (1, 3), (2, 3))),
    "tetra": Shape("tetrahedron", 3, (0, 1, 2, 3), ((1, 2, 3), (0, 2, 3), (0, 1, 3), (0, 1, 2))),
    "hexahedron": Shape(
        "hexahedron",
        3,
        (0, 1, 3, 2, 4, 5, 7, 6),
        ((0, 1, 2, 3), (0, 1, 4, 5), (0, 2, 4, 6), (1, 3, 5, 7), (2, 3, 6, 7), (4, 5, 6, 7)),
    ),
}


@dataclass(frozen=True)
class Elements:
    """This is a block of elements of one kind.

    Attributes:
        kind: meshio's name for it, such as "quad" or "triangle6".
        vertices: Point indices in the order of Gmsh and VTK, shape (n, vertices).
        groups: For each tag, the indices of its elements in this block.
    """

    kind: str
    vertices: Ints
    groups: dict[int, Ints] = field(default_factory=dict)


@dataclass(frozen=True)
class RawMesh:
    """A raw mesh holds a file's points, elements of any dimension, and names by (dim, tag)."""

    points: Floats
    blocks: list[Elements]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    in_pieces: bool = False  # Each piece repeats the points that it shares with others.


def group_by_tag(tags: np.ndarray, least: float = 1) -> dict[int, Ints]:
    """Return the indices that carry each integer tag of at least `least`.

    Gmsh gives 0 or -1 to elements that are in no group.
    """
    order = tags.argsort(kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    members = zip(values.tolist(), np.split(order, starts[1:]), strict=False)
    return {int(tag): indices for tag, indices in members if tag >= least and tag % 1 == 0}


def choose_tag_array(names: Iterable[str]) -> str | None:
    """Return the name of the cell array that holds the physical tags, or None."""
    spelt = {name.lower(): name for name in names}
    return next((spelt[name] for name in _TAG_ARRAYS if name in spelt), None)


def split_by_kind(
    nodes: Ints,
    starts: Ints,
    sizes: Ints,
    types: Ints,
    kind_of: Callable[[int, int], str],
    tags: tuple[str | None, np.ndarray] | None,
) -> Iterator[Elements]:
    """Yield a block for each kind of element in a flat list of nodes, in the file's order.

    Args:
        starts: The position in `nodes` of each element's first node.
        sizes: The number of nodes of each element.
        types: The file's code for the type of each element.
        kind_of: Gives the kind from a type's code and the number of nodes.
        tags: The name of a cell array, or None for a plain list of tags, and its values.
    """
    codes, code_of = np.unique(types * 2**32 + sizes, return_inverse=True)
    kinds = [kind_of(*divmod(code, 2**32)) for code in codes.tolist()]
    for kind in dict.fromkeys(kinds):
        rows = np.flatnonzero(np.array([each == kind for each in kinds])[code_of])
        rows = rows[sizes[rows] > 0]
        width = len(SHAPES[kind].order) if kind in SHAPES else 1
        groups = {}
        if tags is not None:
            least = -np.inf if tags[0] is None else int(tags[0].lower() == "gmsh:physical")
            groups = group_by_tag(tags[1][rows], least)
        yield Elements(kind, nodes[starts[rows, None] + np.arange(width)], groups)
