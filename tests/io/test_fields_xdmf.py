"""fields.xdmf is one grid with all fields, for every reader."""

from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from helpers import DATA, LEFT_TO_RIGHT, box, launch
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import fem_pickle as fp
from fem_pickle.api.estimate import save_outcome
from fem_pickle.grid.meshing import mesh_from_arrays
from fem_pickle.io.meshes.reader import read_mesh
from fem_pickle.io.results.outcome import Outcome

MESHES = {"1d": (5,), "2d": (4, 3), "3d": (3, 2, 2), "square-0": None, "cube": None}
UNITS = {"length": "m", "time": "d", "u": "m", "k": "m²/d", "flow": "m³/d"}


def write_all(folder):
    for name, counts in MESHES.items():
        if counts:
            mesh = box(*counts)
        else:
            file = read_mesh(DATA / f"{name}.msh")
            mesh = mesh_from_arrays(MPI.COMM_WORLD, file.points, file.cells)
        problem = fp.Diffusion(mesh, LEFT_TO_RIGHT)
        x = problem.centroids[:, 0]
        outcome = Outcome(problem, x, 2 * x[None], {"units": UNITS}, 3 * x, 4 * x[None])
        save_outcome(outcome, folder / name, report=False)


@pytest.fixture(scope="module", params=[1, 2])
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fields")
    if request.param == 1:
        write_all(folder)
    else:
        script = "import runpy, pathlib, sys; a = sys.argv"
        script += "; runpy.run_path(a[1])['write_all'](pathlib.Path(a[2]))"
        launch("-c", script, __file__, folder, ranks=2)
    return folder


@pytest.mark.parametrize("name", MESHES)
def test_every_reader_finds_every_field_in_its_cell(folder, name):
    path = folder / name / "fields.xdmf"
    x = np.genfromtxt(path.with_name("cells.csv"), delimiter=",", names=True)["x"]
    reader = vtkXdmfReader(file_name=str(path))
    reader.Update()
    grid, plain, own = reader.GetOutputDataObject(0), meshio.read(path), read_mesh(path)
    assert grid.GetClassName() == "vtkUnstructuredGrid"
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(len(x), -1)
    for points, cells in (
        (vtk_to_numpy(grid.GetPoints().GetData()), nodes),
        (plain.points, plain.cells[0].data),
        (own.points, own.cells),
    ):
        np.testing.assert_allclose(points[cells, 0].mean(axis=1), x, atol=1e-6)
    for factor, field in enumerate(["log_k", "u", "log_k_std", "u_std"], 1):
        np.testing.assert_allclose(vtk_to_numpy(grid.GetCellData().GetArray(field)), factor * x)
        np.testing.assert_allclose(plain.cell_data[field][0].ravel(), factor * x)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
        again = file.read_mesh()
    assert fp.Diffusion(again, LEFT_TO_RIGHT).grid.volumes.sum() == pytest.approx(1)


def test_fields_carry_their_units(folder):
    attributes = ElementTree.parse(folder / "2d" / "fields.xdmf").iter("Attribute")
    units = {each.get("Name"): each.get("Units") for each in attributes}
    assert units == {"log_k": "ln(m²/d)", "u": "m", "log_k_std": None, "u_std": "m"}
