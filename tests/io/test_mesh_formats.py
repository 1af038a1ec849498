"""VTU as VTK writes it, the ways that XDMF stores arrays, and sections in any plane."""

import h5py
import meshio
import numpy as np
import pytest
from helpers import cli, read_cells, read_summary, write_table
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

import fem_pickle as fp
from fem_pickle.base.errors import InputError
from fem_pickle.grid.meshing import box_arrays
from fem_pickle.io.meshes.reader import read_mesh

POINTS, CELLS = box_arrays([0, 0], [3, 2], [3, 2])
QUADS = CELLS[:, [0, 1, 3, 2]]


def write_vtu(path, points, cells, **options):
    """Pixels or voxels, with MaterialIDs 0, 1, 2 in turn among other arrays."""
    grid, nodes, names = vtkUnstructuredGrid(), vtkPoints(), vtkStringArray()
    nodes.SetData(numpy_to_vtk(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), deep=True))
    grid.SetPoints(nodes)
    names.SetName("Formation")
    for cell in cells.tolist():
        grid.InsertNextCell(8 if len(cell) == 4 else 11, len(cell), cell)
        names.InsertNextValue("sand")
    grid.GetCellData().AddArray(names)
    for shift, name in enumerate(["Layer", "LandUse", "Soil", "MaterialIDs"]):
        array = numpy_to_vtk((np.arange(len(cells), dtype=np.int32) + shift) % 3, deep=True)
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    writer = vtkIOXML.vtkXMLUnstructuredGridWriter(file_name=str(path), block_size=64, **options)
    writer.SetInputData(grid)
    assert writer.Write()
    return path


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("mode", "encoded"), [(0, 0), (1, 0), (2, 0), (2, 1)])
@pytest.mark.parametrize("compressor", range(4))
@pytest.mark.parametrize(("header", "order"), [(32, 1), (64, 1), (64, 0)])
def test_every_way_that_vtk_writes(tmp_path, dim, mode, encoded, compressor, header, order):
    points, cells = box_arrays([0] * dim, [1] * dim, [4, 3, 2][:dim])
    options = {"data_mode": mode, "encode_appended_data": encoded, "header_type": header}
    options |= {"compressor_type": compressor, "byte_order": order}
    mesh = read_mesh(write_vtu(tmp_path / "m.vtu", points, cells, **options))
    np.testing.assert_allclose(mesh.points[mesh.cells], points[cells])
    groups = {tag: members.tolist() for tag, members in mesh.cell_groups.items()}
    assert groups == {tag: list(range(tag, len(cells), 3)) for tag in range(3)}


def test_pieces_are_joined(tmp_path):
    texts = [
        write_vtu(tmp_path / f"{n}.vtu", POINTS, part, data_mode=1).read_text()
        for n, part in enumerate([CELLS[:3], CELLS[3:]])
    ]
    (tmp_path / "m.vtu").write_text(
        texts[0].partition("</UnstructuredGrid>")[0] + texts[1].partition("<UnstructuredGrid>")[2]
    )
    (tmp_path / "m.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="0.vtu"/>'
        '<Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    for mesh in map(read_mesh, [tmp_path / "m.vtu", tmp_path / "m.pvtu"]):
        np.testing.assert_allclose(mesh.points[mesh.cells], POINTS[CELLS])
        assert (len(mesh.points), mesh.cell_groups[0].tolist(), mesh.warnings) == (12, [0, 3], ())


def test_an_unknown_compressor_is_not_called_damage(tmp_path):
    path = write_vtu(tmp_path / "m.vtu", POINTS, CELLS)
    path.write_text(path.read_text().replace("ZLib", "Zstd"))
    with pytest.raises(InputError, match="uses the compressor vtkZstdDataCompressor"):
        read_mesh(path)


def write_xdmf(folder, layout, items):
    wide = np.column_stack([np.arange(12), POINTS])
    with h5py.File(folder / "m.h5", "w") as file:
        file["wide"], file["x"], file["y"] = wide, *POINTS.T
    (folder / "m.bin").write_bytes(b"skip" + POINTS.astype(">f4").tobytes())
    (folder / "m.xdmf").write_text(
        f'<Xdmf><Domain><DataItem Name="p" Dimensions="24">{" ".join(map(str, POINTS.ravel()))}'
        '</DataItem><Grid><Topology Type="Quadrilateral" BaseOffset="1"><DataItem Dimensions="24">'
        f"{' '.join(map(str, QUADS.ravel() + 1))}</DataItem></Topology>"
        f'<Geometry Type="{layout}">{items}</Geometry></Grid></Domain></Xdmf>'
    )
    return folder / "m.xdmf"


def hdf(name, shape):
    return f'<DataItem Format="HDF" Dimensions="{shape}">m.h5:/{name}</DataItem>'


def slab(selection):
    return (
        f'<DataItem ItemType="HyperSlab"><DataItem>{selection}</DataItem>'
        f"{hdf('wide', '12 3')}</DataItem>"
    )


@pytest.mark.parametrize(
    ("layout", "items"),
    [
        ("XY", slab("0 1 1 1 12 2")),
        ("X_Y", slab("1 3 12") + slab("0 2 1 1 12 1")),
        ("X_Y", hdf("x", 12) + hdf("y", 12)),
        ("XY", '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="p"]</DataItem>'),
        ("XY", '<DataItem Reference="/Xdmf/Domain/DataItem[1]"/>'),
        ("XY", '<DataItem Format="Binary" Endian="Big" Seek="4" Dimensions="24">m.bin</DataItem>'),
    ],
)
def test_xdmf_arrays(tmp_path, layout, items):
    mesh = read_mesh(write_xdmf(tmp_path, layout, items))
    np.testing.assert_allclose(mesh.points[mesh.cells], POINTS[CELLS])


def test_an_xdmf_function_is_not_called_damage(tmp_path):
    with pytest.raises(InputError, match="uses a DataItem of the type Function"):
        read_mesh(write_xdmf(tmp_path, "XY", '<DataItem ItemType="Function" Function="$0"/>'))


@pytest.mark.parametrize(
    ("along", "up", "columns", "written"),
    [
        ([1, 0, 0], [0, 0, 1], "xz", "xz"),
        ([1, 0, 0], [0, 0, 1], "xyz", "xz"),
        ([0, 1, 0], [0, 0, 1], "yz", "yz"),
        ([0.6, 0.8, 0], [0, 0, 1], "xyz", "xyz"),
        ([0.6, 0.8, 0], [0, 0, 1], "xz", "xyz"),
        ([1, 0, 0], [0, 0.6, 0.8], "xz", "xyz"),
        ([0.8, 0, -0.6], [0, 1, 0], "xy", "xyz"),
    ],
)
def test_a_section_in_any_plane(tmp_path, along, up, columns, written):
    points = POINTS * [100, 10] / np.pi * 3 @ np.array([along, up]) + [5e5, 5.4e6, -30]
    meshio.Mesh(points.round(3), [("quad", QUADS)]).write(tmp_path / "m.vtu")
    centres = points[CELLS].mean(axis=1)
    chosen = centres[:, ["xyz".index(axis) for axis in columns]]
    write_table(tmp_path / "k.csv", ",".join([*columns, "log_k"]), chosen[::-1], np.zeros(6))
    (tmp_path / "case.toml").write_text(
        '[mesh]\nfile = "m.vtu"\n[[boundary]]\nwhere = "left"\ndirichlet = 3\n'
        '[[boundary]]\nwhere = "right"\ndirichlet = 0\n'
        f'[[source]]\nkind = "well"\nrate = 0\nat = {centres[4].tolist()}\n'
    )
    for field, out in (("k.csv", "out"), ("out/cells.csv", "again")):
        words = ["--field", tmp_path / field, "--out", tmp_path / out, "--no-report"]
        assert cli("forward", tmp_path / "case.toml", *words).stderr == ""
    cells = read_cells(tmp_path / "again")
    assert cells.dtype.names == (*written, "log_k", "u")
    for axis in written:
        np.testing.assert_allclose(cells[axis], centres[:, "xyz".index(axis)], rtol=0, atol=2e-3)
    np.testing.assert_allclose(cells["u"], [2.5, 1.5, 0.5] * 2, rtol=1e-3)
    assert read_summary(tmp_path / "out")["budget"]["inflow"] == pytest.approx(0.2, rel=1e-3)
    fields = meshio.read(tmp_path / "out" / "fields.xdmf")
    np.testing.assert_allclose(fields.points, points, rtol=0, atol=3e-3)
    assert fp.load_case(tmp_path / "case.toml").problem.conditions[2].cells.tolist() == [4]
