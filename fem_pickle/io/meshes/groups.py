"""Join a mesh file's blocks of elements, and carry its physical groups over to them."""

from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Ints
from fem_pickle.base.errors import InputError
from fem_pickle.io.meshes.elements import SHAPES, Elements, RawMesh, Shape


def join_blocks(blocks: list[Elements]) -> tuple[Ints, dict[int, Ints]]:
    """Return the vertices of all blocks in Basix order, and each tag's indices into them."""
    groups: dict[int, list[Ints]] = {}
    offset = 0
    for block in blocks:
        for tag, members in block.groups.items():
            groups.setdefault(tag, []).append(members + offset)
        offset += len(block.vertices)
    vertices = np.concatenate([block.vertices[:, SHAPES[block.kind].order] for block in blocks])
    return vertices, {tag: np.concatenate(groups[tag]) for tag in sorted(groups)}


def _label(elements: Ints) -> Ints:
    """Return an integer for each element, the same for those with the same set of vertices."""
    ordered = np.sort(elements, axis=1)
    order = np.lexsort(ordered.T)
    labels = np.zeros(len(elements), np.int64)
    labels[order[1:]] = np.cumsum(np.diff(ordered[order], axis=0).any(axis=1))
    return labels


def drop_repeats(elements: Ints) -> tuple[Ints, Ints]:
    """Return the elements without repeats, in order, and the new index of each old one."""
    labels = _label(elements)
    first = np.unique(labels, return_index=True)[1]
    kept = np.sort(first)
    return np.ascontiguousarray(elements[kept]), np.searchsorted(kept, first)[labels]


def collect_facet_groups(
    path: Path, blocks: list[Elements], new_index: Ints, cells: Ints, shape: Shape, notes: list[str]
) -> dict[int, Ints]:
    """Return the vertices of each tag's facets, of shape (facets, vertices).

    `new_index` maps the file's points to the mesh's. Tagged elements that are not facets of any
    cell are left out, with a warning in `notes`.
    """
    width = len(shape.facets[0])
    fitting = [block for block in blocks if block.vertices.shape[1] == width]
    if len(fitting) < len(blocks):
        notes.append(f"{path}: tagged faces that no {shape.name} can have were left out.")
    if not fitting:
        return {}
    facets, groups = join_blocks(fitting)
    facets = new_index[facets]
    near = cells[np.isin(cells, facets).sum(axis=1) >= width]
    labels = _label(np.concatenate([facets, near[:, shape.facets].reshape(-1, width)]))
    attached = np.isin(labels[: len(facets)], labels[len(facets) :])
    result = {}
    for tag, members in groups.items():
        if loose := np.count_nonzero(~attached[members]):
            notes.append(
                f"{path}: {loose} of the {len(members)} elements with tag {tag} are not faces of "
                "any cell and were left out. In Gmsh, embed the curve or surface in the domain, "
                "and put the whole domain in a physical group."
            )
        if loose < len(members):
            result[tag] = drop_repeats(facets[members[attached[members]]])[0]
    return result


def collect_names(
    path: Path, raw: RawMesh, dim: int, groups: dict[int, Ints], notes: list[str]
) -> dict[str, int]:
    """Return the tag of each named group of this dimension. Warn of those that are empty."""
    names: dict[str, int] = {}
    for (group_dim, tag), name in raw.names.items():
        if group_dim != dim:
            continue
        if tag not in groups:
            notes.append(
                f"{path}: the physical group '{name}' is empty. Gmsh empties all groups when it "
                "saves format 2.2 with Mesh.SaveAll; format 4.1 keeps them."
            )
        elif names.setdefault(name, tag) != tag:
            raise InputError(
                f"{path}: the tags {names[name]} and {tag} are both called '{name}'. Rename one."
            )
    return names
