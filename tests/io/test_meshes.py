"""Mesh files give their cells and groups, or a message that names the cause."""

import pickle
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

from fem_pickle.base.errors import InputError
from fem_pickle.io.meshes.reader import read_mesh

DATA = Path(__file__).parents[1] / "data"
SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
TWO_TRIANGLES = [("triangle", [[0, 1, 2], [0, 2, 3]])]


@pytest.fixture
def read_written(tmp_path):
    def read_written(points, cells, name="mesh.vtu", cell_data=None, **options):
        mesh = meshio.Mesh(np.array(points, float), cells, cell_data=cell_data)
        mesh.write(tmp_path / name, **options)
        return read_mesh(tmp_path / name)

    return read_written


def sizes(mesh):
    """Cell sizes from the edges at vertex 0: right for simplices, and for boxes in Basix order."""
    dim = mesh.points.shape[1]
    simplex = mesh.cells.shape[1] == dim + 1
    corners = mesh.points[mesh.cells]
    edges = corners[:, [1, 2, 3 if simplex else 4][:dim]] - corners[:, :1]
    if not simplex:
        np.testing.assert_allclose(corners[:, -1], corners[:, 0] + edges.sum(axis=1), atol=1e-9)
    return np.abs(np.linalg.det(edges)) / ([1, 2, 6][dim - 1] if simplex else 1)


def x_of(mesh, tag):
    return set(mesh.points[mesh.facet_groups[tag], 0].ravel())


@pytest.mark.parametrize(
    ("name", "cell_type", "n_cells"),
    [
        ("square-0", "triangle", 66),
        ("square-3", "triangle", 3700),
        ("cube", "tetrahedron", 387),
        ("hexahedra", "hexahedron", 27),
    ],
)
def test_gmsh_unit_boxes(name, cell_type, n_cells):
    mesh = pickle.loads(pickle.dumps(read_mesh(DATA / f"{name}.msh")))
    assert (mesh.cell_type, len(mesh.cells), mesh.warnings) == (cell_type, n_cells, ())
    assert sizes(mesh).sum() == pytest.approx(1)
    assert x_of(mesh, mesh.facet_names["left"]) == {0}
    assert x_of(mesh, mesh.facet_names["right"]) == {1}


@pytest.mark.parametrize("form", ["22", "22-binary", "41", "41-binary", "41-all", "unjoined"])
def test_gmsh_formats_agree_on_overlapping_groups(form):
    mesh = read_mesh(DATA / f"zones-{form}.msh")
    assert (mesh.points.shape, sizes(mesh).tolist()) == ((8, 2), pytest.approx([0.25] * 8))
    assert (mesh.cell_names, mesh.facet_names) == ({"sand": 1}, {"inlet": 1})
    assert mesh.cell_groups[1].tolist() == [0, 1, 2, 3]
    assert mesh.points[mesh.cells[:4], 0].max() == 1
    assert mesh.cell_groups[7].tolist() == list(range(8))
    assert (x_of(mesh, 1), x_of(mesh, 2)) == ({0}, {0, 2})
    assert any("2 points lie on others" in text for text in mesh.warnings) == (form == "unjoined")


def test_groups_that_gmsh_emptied_are_reported():
    mesh = read_mesh(DATA / "zones-22-all.msh")
    assert (len(mesh.cells), mesh.facet_names) == (8, {})
    assert "Mesh.SaveAll" in mesh.warnings[0]


@pytest.mark.parametrize("form", ["22", "41"])
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_gmsh_text_saved_by_an_editor(tmp_path, form, encoding, newline):
    text = (DATA / f"zones-{form}.msh").read_text().replace("inlet", "Zufluß Süd")
    (tmp_path / "mesh.txt").write_text(text, encoding, newline=newline)
    mesh = read_mesh(tmp_path / "mesh.txt")
    assert (len(mesh.cells), mesh.facet_names) == (8, {"Zufluß Süd": 1})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mesh.vtu", {}),
        ("mesh.vtu", {"binary": False}),
        ("mesh.xdmf", {}),
        ("mesh.xdmf", {"data_format": "XML"}),
        ("mesh.msh", {"file_format": "gmsh22"}),
    ],
)
def test_cells_keep_their_order_and_tags_and_unused_points_go(read_written, name, options):
    points = [[9, 9, 9], *[[x, y, 5] for x in range(3) for y in range(2)]]
    cells = [("quad", [[3, 5, 6, 4]]), ("line", [[1, 2]]), ("quad", [[1, 3, 4, 2]])]
    mesh = read_written(points, cells, name, {"gmsh:physical": [[8], [3], [0]]}, **options)
    assert mesh.points.shape == (6, 2)
    assert mesh.points[mesh.cells[0]].tolist() == [[1, 0], [2, 0], [1, 1], [2, 1]]
    assert {tag: cells.tolist() for tag, cells in mesh.cell_groups.items()} == {8: [0]}
    assert x_of(mesh, 3) == {0}


def dolfinx_box(cell_type):
    if cell_type == "interval":
        return dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    shape = dolfinx.mesh.CellType[cell_type]
    if cell_type in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2, shape)
    return dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, shape)


CELL_TYPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_xdmf_and_vtu_as_dolfinx_writes_them(tmp_path, cell_type):
    box = dolfinx_box(cell_type)
    dim = box.topology.dim
    box.topology.create_connectivity(dim - 1, dim)
    left = dolfinx.mesh.locate_entities_boundary(box, dim - 1, lambda x: x[0] < 1e-9)
    with dolfinx.io.XDMFFile(box.comm, tmp_path / "box.xdmf", "w") as file:
        file.write_mesh(box)
        for tag_dim, entities, tag in [(dim - 1, left, 3), (dim, np.array([1], np.int32), 0)]:
            tags = dolfinx.mesh.meshtags(box, tag_dim, entities, np.full_like(entities, tag))
            tags.name = f"tags{tag_dim}"
            file.write_meshtags(tags, box.geometry)
    with dolfinx.io.VTKFile(box.comm, tmp_path / "box.pvd", "w") as file:
        file.write_mesh(box)

    tagged = read_mesh(tmp_path / "box.xdmf")
    for mesh in (tagged, read_mesh(next(tmp_path.glob("*.vtu")))):
        assert (mesh.cell_type, mesh.warnings) == (cell_type, ())
        corners = box.geometry.x[box.geometry.dofmaps[0], :dim]
        np.testing.assert_allclose(mesh.points[mesh.cells], corners, atol=1e-15)
    assert (len(tagged.facet_groups[3]), x_of(tagged, 3)) == (len(left), {0})
    assert tagged.cell_groups[0].tolist() == [1]


def test_separate_triangles_in_map_coordinates_are_joined(read_written):
    points = np.array(SQUARE)[[0, 1, 2, 0, 2, 3]] + [5e5, 5.4e6, 0.0]
    points[3] += 1e-9, 1e-9, 0
    mesh = read_written(points, [("triangle", [[0, 1, 2], [3, 4, 5], [2, 1, 0]])])
    assert mesh.cells.tolist() == [[0, 1, 2], [0, 2, 3]]


def test_tagged_line_that_is_no_face_is_reported(read_written):
    cells = [*TWO_TRIANGLES, ("line", [[1, 3], [0, 3]])]
    mesh = read_written(SQUARE, cells, cell_data={"tags": [[0, 0], [4, 4]]})
    assert mesh.facet_groups[4].tolist() == [[0, 3]]
    assert "1 of the 2 elements with tag 4" in mesh.warnings[0]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [*TWO_TRIANGLES, ("quad", [[0, 1, 2, 3]])], "mixes triangle and quadrilateral"),
        (SQUARE * 2, [("wedge", [list(range(6))])], "has prisms"),
        (SQUARE * 2, [("pyramid", [list(range(5))])], "has pyramids"),
        (SQUARE * 2, [("polygon", [list(range(5))])], "has polygons"),
        (SQUARE, [("vertex", [[0]])], "has no cells"),
        (SQUARE, [("line", [[0, 1], [1, 2]])], "only lines.*physical group"),
        (SQUARE, [("triangle", [[0, 1, 4]])], "node that it does not list"),
        ([*SQUARE[:3], [0, 1, 0.1]], TWO_TRIANGLES, "z runs from 0 to 0.1"),
        ([*SQUARE[:3], [0, np.nan, 0]], TWO_TRIANGLES, "not finite"),
    ],
)
def test_unusable_mesh_is_refused_by_name(read_written, points, cells, message):
    with pytest.raises(InputError, match=f"mesh.vtu.*{message}"):
        read_written(points, cells)


def test_second_order_is_refused():
    with pytest.raises(InputError, match=r"triangle6.*ElementOrder = 1"):
        read_mesh(DATA / "zones-second-order.msh")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$Elements\n15", "$Elements\n14", "declares 14 elements, but has 15"),
        ("$Nodes\n8", "$Nodes\n9", "the 9 nodes"),
        ("\n8 1.5", "\n80 1.5", "node 8, which"),
        ("\n8 1.5", "\n7 1.5", "node 7 twice"),
        ("\n8 1.5", "\n8 1,5", "damaged"),
        ("$EndElements", "", "cut short"),
        ("2.2 0 8", "4 0 8", "format 4"),
        ("$MeshFormat", "Point(1)", "not a Gmsh, XDMF or VTU mesh"),
    ],
)
def test_edited_gmsh_file_is_refused(tmp_path, old, new, message):
    (tmp_path / "mesh.msh").write_text((DATA / "zones-22.msh").read_text().replace(old, new))
    with pytest.raises(InputError, match=f"mesh.msh.*{message}"):
        read_mesh(tmp_path / "mesh.msh")


@pytest.mark.parametrize("name", ["zones-22-binary.msh", "zones-41.msh", "mesh.vtu", "mesh.xdmf"])
def test_cut_file_is_refused_in_silence(read_written, tmp_path, capfd, name):
    if name.startswith("mesh"):
        read_written(SQUARE, TWO_TRIANGLES, name)
    content = ((tmp_path if name.startswith("mesh") else DATA) / name).read_bytes()
    capfd.readouterr()
    for length in range(0, len(content) - 2, 23):
        (tmp_path / name).write_bytes(content[:length])
        with pytest.raises(InputError, match=name):
            read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


def test_missing_files_are_named(read_written, tmp_path):
    read_written(SQUARE, TWO_TRIANGLES, "mesh.xdmf")
    (tmp_path / "mesh.h5").unlink()
    with pytest.raises(InputError, match=r"mesh\.h5, which is missing"):
        read_mesh(tmp_path / "mesh.xdmf")
    with pytest.raises(InputError, match=r"site\.msh: this mesh file does not exist"):
        read_mesh(tmp_path / "site.msh")


def test_gmsh_and_csv_readers_load_no_slow_library():
    script = (
        "import sys, pathlib, fem_pickle.io.tables.reader, fem_pickle.io.meshes.reader as meshes;"
        "meshes.read_mesh(pathlib.Path(sys.argv[1]));"
        "sys.exit(bool({'meshio', 'h5py', 'openpyxl'} & sys.modules.keys()))"
    )
    subprocess.run([sys.executable, "-c", script, DATA / "cube.msh"], check=True)
