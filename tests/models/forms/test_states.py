"""States in mixed, H(div) and H(curl) spaces, null spaces, and readings of expressions."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from equations import held, left
from unknowns import POINTS, cavity, darcy, darcy_form, solved_by_dolfinx, square, stokes_form

import fem_pickle as fp
from fem_pickle.api.case import set_up


def read(problem, fields, points, of=None, **more):
    data = fp.Observations(u=fp.Samples(points, None, of=of, **more))
    return problem.simulate(fields, data).u.values


def shuffled(mesh):
    """The same mesh, with its vertices numbered at random and moved a little."""
    random, width = np.random.default_rng(0), mesh.geometry.dim
    order = random.permutation(len(mesh.geometry.x))
    points = mesh.geometry.x[np.argsort(order), :width] + random.uniform(
        -0.04, 0.04, (len(order), width)
    )
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, order[mesh.geometry.dofmaps[0]], domain, points)


def test_mixed_darcy_flow_is_the_solution_of_dolfinx():
    problem, inflow = darcy()
    log_k = problem.grid.function(np.sin(5 * problem.centroids[:, 0]), "log_k")
    wanted = solved_by_dolfinx(lambda w, t: darcy_form(w, log_k, t), problem.space, [inflow])
    np.testing.assert_allclose(problem.solve(log_k).x.array, wanted.x.array, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "element"),
    [
        (lambda: dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 1, 1), ("N1curl", 2)),
        (lambda: square(3, "quadrilateral"), ("RTCF", 2)),
    ],
    ids=["H(curl)", "H(div)"],
)
def test_functions_keep_their_orientation_and_expressions_agree_with_dolfinx(make, element):
    """The equation projects a function of the space on itself."""
    space = fem.functionspace(shuffled(make()), element)
    given, mesh, dx = fem.Function(space), space.mesh, ufl.dx(degree=5)
    given.x.array[:] = np.cos(np.arange(len(given.x.array)))
    problem = fp.Equation(lambda u, k, v: ufl.inner(u - k * given, v) * dx, space)
    np.testing.assert_allclose(problem.solve(1.0).x.array, given.x.array, atol=1e-9)

    def of(u, k):
        x, slopes = ufl.SpatialCoordinate(mesh), ufl.grad(u)
        bounded = ufl.conditional(ufl.lt(u[0], 0), ufl.tanh(u[1]), abs(u[0]) ** 1.5)
        return ufl.as_vector([k * bounded + x[1], ufl.tr(slopes), slopes[0, 1], u[1]])

    place, cells = np.array([[0.2, 0.3, 0.1]])[:, : problem.dim], np.arange(problem.grid.n_cells)
    points = fem.Expression(ufl.SpatialCoordinate(mesh), place).eval(mesh, cells)[:, 0]
    wanted = fem.Expression(of(given, 1.0), place).eval(mesh, cells)[:, 0]
    np.testing.assert_allclose(read(problem, 1.0, points, of), wanted, atol=1e-7)
    np.testing.assert_allclose(read(problem, 1.0, points)[:, 1], wanted[:, 3], atol=1e-8)


def test_an_enclosed_flow_has_a_pressure_of_mean_zero_and_needs_a_balanced_lid():
    problem, lid = cavity()
    # The force of the experiment is the gradient of 2x − 3y, which the pressure alone takes up.
    data = fp.Observations(experiments={"still": fp.Samples(POINTS, None)})
    found = problem.simulate(lambda x: x[0], data).experiments["still"].values
    np.testing.assert_allclose(found, np.c_[0 * POINTS, (POINTS - 0.5) @ [2, -3]], atol=1e-10)
    w, log_mu = problem.solve(0.3), fem.Constant(problem.mesh, 0.3)
    form = stokes_form(
        w, log_mu, ufl.TestFunction(problem.space), fem.Constant(problem.mesh, (0.0, 0.0))
    )
    left_over = fem.assemble_vector(fem.form(form)).array
    assert np.count_nonzero(np.abs(left_over) > 1e-10) <= 2 * 32 < np.count_nonzero(w.x.array)
    lid.interpolate(lambda x: np.array([x[0], 0 * x[0]]))
    with pytest.raises(fp.InputError, match="not compatible"):
        problem.solve(0.0)


def test_a_pure_neumann_problem_has_the_stated_mean_and_refuses_an_unknown_source():
    space = fem.functionspace(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 3))
    x, extra = ufl.SpatialCoordinate(space.mesh)[0], fem.Constant(space.mesh, 0.0)

    def residual(u, log_k, v):
        return (ufl.exp(log_k) * u.dx(0) * v.dx(0) - (12 * x - 6 + extra) * v) * ufl.dx

    points = POINTS[:, 0]
    ends = dolfinx.mesh.meshtags(
        space.mesh, 0, dolfinx.mesh.locate_entities(space.mesh, 0, left), 1
    )
    for measure, level in ((None, 0.5), (ufl.ds(subdomain_data=ends)(1), 0.0)):
        problem = fp.Equation(residual, space, zero_mean=measure)
        wanted = 3 * points**2 - 2 * points**3 - level
        np.testing.assert_allclose(read(problem, 0.0, points), wanted, atol=1e-10)
    extra.value = 1e-3
    np.testing.assert_allclose(read(problem, 0.0, points), wanted, atol=1e-10)
    assert "spread evenly" in problem.warnings()[0]
    with pytest.raises(fp.InputError, match="depends on what is estimated"):
        fp.Equation(residual, space, uncertain={"extra": fp.Uncertain(extra, std=1)})
    with pytest.raises(fp.InputError, match="Remove zero_mean"):
        fp.Equation(residual, space, [held(space, 0.0, left)], zero_mean=ufl.ds)


def test_a_free_plate_neither_moves_nor_turns():
    space = fem.functionspace(square(3), ("Lagrange", 1, (2,)))
    normal = ufl.FacetNormal(space.mesh)

    def residual(u, log_k, v):
        strain = ufl.sym(ufl.grad(u))
        return ufl.exp(log_k) * ufl.inner(strain, ufl.grad(v)) * ufl.dx - normal[0] * v[0] * ufl.ds

    found = read(fp.Equation(residual, space), 0.0, POINTS)
    np.testing.assert_allclose(found, (POINTS - 0.5) * [1, 0], atol=1e-10)


def test_a_vector_may_have_many_components():
    space = fem.functionspace(square(2), ("Lagrange", 1, (12,)))
    given = fem.Constant(space.mesh, np.arange(12.0))
    problem = fp.Equation(
        lambda u, log_k, v: ufl.inner(ufl.exp(log_k) * u - given, v) * ufl.dx, space
    )
    np.testing.assert_allclose(
        read(problem, np.log(2), POINTS[:1])[0], np.arange(12) / 2, atol=1e-12
    )


def test_each_quantity_has_its_own_scale():
    problem = cavity()[0]
    stiff = fp.Samples(POINTS, None, of=lambda w, _: 1e6 * w[0])
    data = problem.simulate(5.0, fp.Observations(u=[fp.Samples(POINTS, None), stiff]))
    with set_up(fp.Case(problem, data, fp.CkleMap(), fp.Prior(mean=5.0), 0, None, [])) as (
        posed,
        *_,
    ):
        scales = posed.scales(posed.simulate(np.full(25, 5.0)).states)
    wanted = np.r_[data.u[0].values.std(axis=0), data.u[1].values.std()]
    np.testing.assert_allclose(scales, np.repeat(wanted, len(POINTS)))


@pytest.mark.parametrize(
    ("of", "message"),
    [
        (lambda w: w[0], r"function of \(u, log_mu\)"),
        (lambda w, _: w[0] * ufl.dx, "Leave out any measure"),
        (lambda w, _: w[0] * ufl.FacetNormal(w.function_space.mesh)[0], "evaluated at a point"),
        (lambda w, _: ufl.SpatialCoordinate(w.function_space.mesh)[0], "neither u nor a field"),
    ],
)
def test_a_faulty_expression_is_refused(of, message):
    with pytest.raises(fp.InputError, match=message):
        read(cavity()[0], 0.0, POINTS, of)
