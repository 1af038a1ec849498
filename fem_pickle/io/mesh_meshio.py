"""The formats that meshio reads."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.io.mesh_elements import Elements, RawMesh, group_by_tag

# Cell arrays that hold physical tags, as meshio, Gmsh and other mesh tools call them.
_TAG_ARRAYS = ("gmsh:physical", "cellentityids", "name_to_read", "materialids", "tags", "tag")


def read_with_meshio(path: Path, file_format: str) -> RawMesh:
    """Read a "gmsh", "vtu" or "xdmf" file, without meshio's printing."""
    import meshio

    # The format's own reader raises where meshio.read would end the process.
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        mesh = getattr(meshio, file_format).read(str(path))
    arrays = {name.lower(): values for name, values in mesh.cell_data.items()}
    tags = next((arrays[name] for name in _TAG_ARRAYS if name in arrays), None)
    blocks = []
    for index, block in enumerate(mesh.cells):
        groups = {} if tags is None else group_by_tag(np.ravel(tags[index]), untagged=0)
        groups.pop(-1, None)  # Gmsh's mark for no group in VTK files.
        ragged = block.type.startswith("polyhedron")
        vertices = np.zeros((1, 1), np.int64) if ragged else np.asarray(block.data, np.int64)
        blocks.append(Elements(block.type, vertices, groups))
    return RawMesh(np.asarray(mesh.points, np.float64), blocks, _physical_names(mesh.field_data))


def _physical_names(field_data: dict[str, Any]) -> dict[tuple[int, int], str]:
    """The names that meshio carries over from Gmsh, as pairs of tag and dimension."""
    pairs = {name: np.ravel(value) for name, value in field_data.items()}
    return {
        (int(pair[1]), int(pair[0])): name
        for name, pair in pairs.items()
        if len(pair) == 2 and pair.dtype.kind in "iu"
    }
