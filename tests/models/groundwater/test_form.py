"""The fast kernels against what DOLFINx assembles from the UFL form."""

import sys
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import DATA, KNOWN, LEFT_TO_RIGHT, box, launch, site, skew

import fem_pickle as fp
from fem_pickle.grid.meshing import mesh_from_arrays
from fem_pickle.io.meshes.reader import read_mesh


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
        mesh,
        boundaries,
        sources,
        [fp.Experiment("p", [fp.Well([[0.13] * dim], -2)])],
        scheme="two-point",
    )
    u, log_k = np.random.default_rng(0).standard_normal((2, problem.grid.n_cells))
    functions = problem.function(u, "u"), problem.function(log_k, "log_k")
    form = problem.form(*functions, ufl.TestFunction(functions[0].function_space), "p")
    return problem, problem.forward(log_k)[0].equations(log_k), u, form, functions


def assembled(problem, form):
    total = dolfinx.fem.Function(problem.space)
    dolfinx.fem.assemble_vector(total.x.array, dolfinx.fem.form(form))
    total.x.scatter_reverse(dolfinx.la.InsertMode.add)
    return problem.values(total)


@pytest.mark.parametrize("name", MESHES)
def test_residual_matrix_and_jacobian_equal_the_forms(name):
    problem, equations, u, form, functions = make(name)
    np.testing.assert_allclose(equations.residual(u, 1), assembled(problem, form), atol=1e-9)
    order = np.argsort(problem.grid.local_cells)
    for function, ours in zip(functions[::-1], equations.jacobians(u, 1), strict=True):
        derivative = dolfinx.fem.form(ufl.derivative(form, function))
        theirs = dolfinx.fem.assemble_matrix(derivative).to_dense()[np.ix_(order, order)]
        np.testing.assert_allclose(ours.toarray(), theirs, atol=1e-9)


def test_an_equation_of_the_form_is_the_same_problem():
    flow = fp.Groundwater(box(10, 10), LEFT_TO_RIGHT, [fp.Recharge(0.5), fp.Well([0.3, 0.6], -0.4)])
    made, equation = site(flow), fp.Equation(flow.form, flow.space)
    np.testing.assert_allclose(equation.values(equation.solve(made.log_k)), made.u, atol=1e-11)
    data = replace(made.data, errors="given")
    first, second = (fp.invert(each, data, fp.CkleMap(), KNOWN) for each in (flow, equation))
    np.testing.assert_allclose(flow.values(first.log_k), flow.values(second.log_k), atol=1e-5)


def test_a_user_can_add_a_term_to_the_form():
    """Decay at the rate 4 makes u = sinh(2 (1 − x)) / sinh 2."""
    flow = fp.Groundwater(box(100), LEFT_TO_RIGHT)
    decay = fp.Equation(lambda u, y, v: flow.form(u, y, v) + 4 * u * v * ufl.dx, flow.space)
    exact = np.sinh(2 * (1 - flow.centroids[:, 0])) / np.sinh(2)
    np.testing.assert_allclose(decay.values(decay.solve(0.0)), exact, atol=1e-4)


def test_the_form_holds_on_a_distributed_mesh():
    assert float(launch(__file__, "quadrilateral", ranks=2).stdout) < 1e-10


if __name__ == "__main__":
    problem, equations, u, form, _ = make(sys.argv[1])
    theirs = assembled(problem, form)
    if problem.comm.rank == 0:
        print(np.abs(equations.residual(u, 1) - theirs).max())
