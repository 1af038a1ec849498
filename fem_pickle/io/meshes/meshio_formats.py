"""The formats that meshio reads."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fem_pickle.base.errors import InputError
from fem_pickle.io.meshes.elements import Elements, RawMesh, group_by_tag

# Cell arrays that hold physical tags, as meshio, Gmsh and other mesh tools call them.
TAG_ARRAYS = ("gmsh:physical", "cellentityids", "name_to_read", "materialids", "cell_tags", "tags")

_FIRST_ORDER = {  # DOLFINx writes even first-order cells as Lagrange cells.
    ("VTK_LAGRANGE_CURVE", 2): "line",
    ("VTK_LAGRANGE_TRIANGLE", 3): "triangle",
    ("VTK_LAGRANGE_QUADRILATERAL", 4): "quad",
    ("VTK_LAGRANGE_TETRAHEDRON", 4): "tetra",
    ("VTK_LAGRANGE_HEXAHEDRON", 8): "hexahedron",
}


def read_vtu(path: Path) -> RawMesh:
    """Read a VTK unstructured grid."""
    content = path.read_bytes()
    counts = re.findall(rb"<Piece[^>]*NumberOfCells=[\"']\s*(\d+)", content)
    if len(counts) > 1:
        raise InputError(f"{path} has several pieces. Merge them (Merge Blocks in ParaView).")
    # Version 2 differs only for higher-order cells, but meshio refuses it.
    content, changed = re.subn(rb'(<VTKFile[^>]*version=")2\.\d+', rb"\g<1>1.0", content, count=1)
    if changed:
        with TemporaryDirectory() as folder:
            (copy := Path(folder) / "mesh.vtu").write_bytes(content)
            mesh = read_with_meshio(copy, "vtu")
    else:
        mesh = read_with_meshio(path, "vtu")
    # meshio passes over the cell types that it does not know.
    if sum(len(block.vertices) for block in mesh.blocks) != int(counts[0]):
        raise InputError(
            f"{path} has cells such as voxels or triangle strips. Convert them to triangles, "
            "quadrilaterals, tetrahedra or hexahedra."
        )
    return mesh


def read_with_meshio(path: Path, file_format: str) -> RawMesh:
    """Read a "vtu" or "xdmf" file, without meshio's printing."""
    import meshio

    # The format's own reader raises where meshio.read would end the process.
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        mesh = getattr(meshio, file_format).read(str(path))
    arrays = {name.lower(): values for name, values in mesh.cell_data.items()}
    tags = next((arrays[name] for name in TAG_ARRAYS if name in arrays), None)
    blocks = []
    for index, block in enumerate(mesh.cells):
        if block.type.startswith("polyhedron"):  # Its data are ragged lists of faces.
            blocks.append(Elements(block.type, np.zeros((len(block), 1), np.int64)))
            continue
        vertices = np.asarray(block.data, np.int64)
        kind = _FIRST_ORDER.get((block.type, vertices.shape[1]), block.type)
        groups = {} if tags is None else group_by_tag(np.ravel(tags[index]))
        blocks.append(Elements(kind, vertices, groups))
    return RawMesh(np.asarray(mesh.points, np.float64), blocks, _physical_names(mesh.field_data))


def _physical_names(field_data: dict[str, Any]) -> dict[tuple[int, int], str]:
    """The names that meshio carries over from Gmsh, as pairs of tag and dimension."""
    pairs = {name: np.ravel(value) for name, value in field_data.items()}
    return {
        (int(pair[1]), int(pair[0])): name
        for name, pair in pairs.items()
        if len(pair) == 2 and pair.dtype.kind in "iu"
    }
