"""What every mesh format is read into, before it is checked."""

from dataclasses import dataclass, field

import numpy as np

from fem_pickle.base.arrays import Floats, Ints


@dataclass(frozen=True)
class Shape:
    """A first-order element.

    Attributes:
        name: Its name in DOLFINx.
        dim: Its topological dimension.
        order: The Gmsh or VTK vertex that each Basix vertex is.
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
    """Elements of one kind.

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
    """A file's points, its elements of every dimension, and names by (dimension, tag)."""

    points: Floats
    blocks: list[Elements]
    names: dict[tuple[int, int], str] = field(default_factory=dict)


def group_by_tag(tags: Ints, *, zero_is_tag: bool = False) -> dict[int, Ints]:
    """The indices that carry each tag. Gmsh gives 0 or -1 to elements in no group."""
    order = tags.argsort(kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    members = zip(values.tolist(), np.split(order, starts[1:]), strict=False)
    return {int(tag): indices for tag, indices in members if zero_is_tag or tag > 0}
