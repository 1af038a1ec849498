"""The fast kernels against what DOLFINx assembles from the UFL form."""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import DATA, box, launch, skew

import fem_pickle as fp
from fem_pickle.grid.meshing import mesh_from_arrays
from fem_pickle.io.meshes.reader import read_mesh
from fem_pickle.models.flow.form import residual_form


def from_file(name):
    file = read_mesh(DATA / name)
    return mesh_from_arrays(MPI.COMM_WORLD, file.points, file.cells)


MESHES = {
    "interval": lambda: box(9, warp=lambda x: x**1.5),
    "quadrilateral": lambda: box(6, 5, warp=skew),
    "triangle": lambda: from_file("square-0.msh"),
    "right triangle": lambda: dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 3),
    "hexahedron": lambda: box(4, 3, 3, warp=skew),
    "tetrahedron": lambda: from_file("cube.msh"),
}


def make(name):
    mesh = MESHES[name]()
    dim = mesh.topology.dim
    boundaries = [fp.Dirichlet("left", lambda x: 1 + x[1]), fp.Robin("right", 0.3, 2.0)]
    boundaries += [fp.Flux("top", lambda x: x[0])] * (dim > 1)
    sources = [
        fp.Recharge(lambda x: 1 + x[0]),
        fp.Leakage([[0.83] * dim], 0.2, 5.0),
        fp.Fixed([[0.41] * dim], 0.7),
    ]
    problem = fp.Diffusion(
        mesh, boundaries, sources, [fp.Experiment("p", [fp.Well([[0.13] * dim], -2)])]
    )
    u, log_k = np.random.default_rng(0).standard_normal((2, problem.grid.n_cells))
    functions = problem.grid.function(u, "u"), problem.grid.function(log_k, "log_k")
    return problem, np.array([u, u]), log_k, functions


def assembled(problem, form, entity_maps):
    total = dolfinx.fem.Function(problem.grid.function(problem.centroids[:, 0], "").function_space)
    dolfinx.fem.assemble_vector(total.x.array, dolfinx.fem.form(form, entity_maps=entity_maps))
    total.x.scatter_reverse(dolfinx.la.InsertMode.add)
    return problem.values(total)


@pytest.mark.parametrize("name", MESHES)
def test_residual_matrix_and_jacobian_equal_the_forms(name):
    problem, u, log_k, functions = make(name)
    form, maps = residual_form(problem, *functions, state=1)
    network = problem.network
    np.testing.assert_allclose(
        network.residual(u, log_k)[1], assembled(problem, form, maps), atol=1e-9
    )

    order = np.argsort(problem.grid.local_cells)
    for function, ours in zip(
        functions, (network.matrix(log_k), network.jacobians(u, log_k)[1]), strict=True
    ):
        derivative = dolfinx.fem.form(ufl.derivative(form, function), entity_maps=maps)
        theirs = dolfinx.fem.assemble_matrix(derivative).to_dense()[np.ix_(order, order)]
        np.testing.assert_allclose(ours.toarray(), theirs, atol=1e-9)


def test_the_batched_solution_zeroes_the_form():
    problem, _, log_k, functions = make("quadrilateral")
    u = problem.solver.solve_members(problem.network, log_k[None])[0, 1]
    form, maps = residual_form(problem, problem.grid.function(u, "u"), functions[1], state=1)
    assert np.abs(assembled(problem, form, maps)).max() < 1e-12


def test_the_form_holds_on_a_distributed_mesh():
    assert float(launch(__file__, "quadrilateral", ranks=2).stdout) < 1e-10


if __name__ == "__main__":
    problem, u, log_k, functions = make(sys.argv[1])
    theirs = assembled(problem, *residual_form(problem, *functions, state=1))
    if problem.comm.rank == 0:
        print(np.abs(problem.network.residual(u, log_k)[1] - theirs).max())
