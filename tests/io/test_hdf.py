"""h5py beside the HDF5 library that DOLFINx loads."""

from helpers import launch

SCRIPT = """
import sys
from mpi4py import MPI
import dolfinx.fem.petsc
import fem_pickle as fp

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
problem = fp.Diffusion(mesh, [fp.Dirichlet("left", 1.0), fp.Dirichlet("right", 0.0)])
data = fp.Observations(fp.Samples(problem.centroids[:2], [0.0, 1.0]))
prior = fp.Prior(kernel="matern52", mean=0.0, std=1.0, length=0.3)
fp.invert(problem, data, fp.Kriging(), prior).save(sys.argv[1], report=False)
with dolfinx.io.XDMFFile(MPI.COMM_WORLD, sys.argv[1] + "/fields.xdmf", "r") as file:
    assert file.read_mesh().topology.index_map(2).size_global == 32
"""


def test_results_are_saved_after_importing_the_petsc_module_of_dolfinx(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    launch(tmp_path / "script.py", tmp_path / "out")
    assert (tmp_path / "out/fields.h5").exists()
