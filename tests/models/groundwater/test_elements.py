"""Flow on linear elements, and the choice of it for skewed cells."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import DATA, KNOWN, LEFT_TO_RIGHT, box, error, kriging_error, site, skew

import fem_pickle as fp
from fem_pickle.grid.meshing import mesh_from_arrays
from fem_pickle.io.meshes.reader import read_mesh
from fem_pickle.models.binding.observations import bind

EVERYWHERE = {"where": lambda x: np.full(x.shape[1], True)}


def gmsh(name):
    file = read_mesh(DATA / name)
    return mesh_from_arrays(MPI.COMM_WORLD, file.points, file.cells)


def leaning(*counts):
    return box(*counts, warp=lambda x: x + 0.5 * x[:, [1]] * np.eye(len(counts))[0])


def budget(problem, log_k=0.0, state=0):
    log_k = problem.values(log_k)
    return problem.budget(problem.solve_states(log_k), log_k, state)


def test_tetrahedra_carry_the_whole_flow():
    problem = fp.Diffusion(gmsh("cube.msh"), LEFT_TO_RIGHT)
    assert problem.scheme == "elements"
    assert budget(problem)["inflow"] == pytest.approx(1, rel=1e-12)
    np.testing.assert_allclose(
        problem.values(problem.solve(0.0)), 1 - problem.centroids[:, 0], atol=1e-12
    )
    assert any("linear elements are used" in each for each in problem.warnings())
    two_point = fp.Diffusion(gmsh("cube.msh"), LEFT_TO_RIGHT, scheme="two-point")
    assert 1 - budget(two_point)["inflow"] == pytest.approx(two_point.skew.flow_error, abs=0.05)
    assert any('mesh.scheme = "elements"' in each for each in two_point.warnings())


@pytest.mark.parametrize("counts", [(6, 5), (4, 3, 3)])
def test_leaning_cells_carry_the_whole_flow_though_their_heads_are_exact(counts):
    problem = fp.Diffusion(leaning(*counts), [fp.Dirichlet(**EVERYWHERE, value=lambda x: 5 - x[1])])
    assert (problem.patch_test(), problem.scheme) == (pytest.approx(0, abs=1e-12), "elements")
    # One through the bottom, and a half through the side that overhangs it.
    assert budget(problem)["inflow"] == pytest.approx(1.5, rel=1e-10)


@pytest.mark.parametrize(
    "mesh", [lambda: box(5, 9, warp=lambda x: x**2), lambda: gmsh("square-1.msh")]
)
def test_boxes_and_delaunay_triangles_keep_two_point_fluxes(mesh):
    assert fp.Diffusion(mesh(), LEFT_TO_RIGHT).scheme == "two-point"


@pytest.mark.parametrize(
    "meshes",
    [lambda n: box(n, n, warp=skew), lambda n: leaning(n // 2, n // 2, n // 2)],
    ids=["2D", "3D"],
)
def test_second_order_on_skewed_cells(meshes):
    def miss(side):
        mesh = meshes(side)
        dim = mesh.topology.dim

        def exact(x):
            return np.prod(np.sin(2 * x[:dim] + 0.3), axis=0)

        conditions = (
            [fp.Dirichlet(**EVERYWHERE, value=exact)],
            [fp.Recharge(lambda x: 4 * dim * exact(x))],
        )
        problem = fp.Diffusion(mesh, *conditions, scheme="elements")
        return np.sqrt(
            np.mean((problem.values(problem.solve(0.0)) - exact(problem.centroids.T)) ** 2)
        )

    assert np.log2(miss(16) / miss(32)) > 1.8


def test_every_condition_gives_what_two_point_fluxes_do_on_a_fine_box():
    def solved(scheme):
        problem = fp.Diffusion(
            box(60, 60),
            [fp.Dirichlet("left", 1.0), fp.Robin("right", 0.0, 3.0), fp.Flux("top", 0.2)],
            [fp.Recharge(0.3), fp.Leakage([0.51, 0.11], 0.4, 0.2)],
            [fp.Experiment("pump", [fp.Well([0.308, 0.608], -0.5)])],
            scheme=scheme,
        )
        log_k = np.sin(3 * problem.centroids).sum(axis=1)
        return problem.solve_states(log_k), budget(problem, log_k, 1)

    (u, flows), (expected_u, expected) = solved("elements"), solved("two-point")
    assert np.sqrt(np.mean((u - expected_u) ** 2)) < 1e-3
    assert flows["imbalance"] < 1e-11
    for way in ("in", "out"):
        assert flows[way] == pytest.approx(expected[way], rel=0.01, abs=1e-3)


def test_fixed_cells_hold_their_values_and_take_their_flow():
    strip = fp.Fixed(lambda x: x[0] > 0.8, 0.0)
    problem = fp.Diffusion(box(10, 3), [fp.Dirichlet("left", 1.0)], [strip], scheme="elements")
    np.testing.assert_allclose(
        problem.solve_states(np.zeros(30))[0],
        np.maximum(1 - problem.centroids[:, 0] / 0.8, 0),
        atol=1e-12,
    )
    assert budget(problem)["out"]["fixed"] == pytest.approx(1.25)


def test_a_pumped_well_reads_thiems_level():
    at, radius = np.array([0.72, 0.49]), 1e-3

    def thiem(x):
        return np.log(np.hypot(x[0] - at[0], x[1] - at[1])) / (2 * np.pi)

    problem = fp.Diffusion(
        leaning(40, 40), [fp.Dirichlet(**EVERYWHERE, value=thiem)], [fp.Well(at, -1.0, radius)]
    )
    model = bind(problem, fp.Observations(u=fp.Samples([at], [0.0]))).model
    assert model.simulate(np.zeros(1600)).predicted[0] == pytest.approx(
        np.log(radius) / (2 * np.pi), abs=1e-3
    )


@pytest.mark.parametrize("kind", ["auto", "direct"])
def test_an_inversion_keeps_its_form(kind):
    made = site(
        fp.Diffusion(gmsh("cube.msh"), LEFT_TO_RIGHT, solver=fp.SolverSettings(kind=kind)),
        samples=(15, 60),
    )
    estimate = made.invert(fp.Pickle(ensemble=300, n_xi=80, n_eta=60))
    assert estimate.summary["mesh"]["scheme"] == "elements"
    assert error(estimate) < 0.9 * kriging_error(estimate)
    assert len(estimate.u.x.array) == len(estimate.u_std.x.array) == len(made.log_k)
    np.testing.assert_allclose(
        estimate.u.x.array, made.problem.solve(estimate.log_k).x.array, atol=1e-10
    )


def test_what_needs_values_of_cells_keeps_two_point_fluxes_unless_told_otherwise():
    made = site(
        fp.Diffusion(leaning(6, 6), [fp.Dirichlet("bottom", 1.0), fp.Dirichlet("top", 0.0)]),
        samples=(4, 5),
    )
    members = np.random.default_rng(0).standard_normal((30, 36))
    assert (
        made.invert(fp.Pickle(), ensemble=made.u + 0.01 * members).summary["mesh"]["scheme"]
        == "two-point"
    )
    told = fp.Diffusion(
        leaning(6, 6), [fp.Dirichlet("bottom", 1.0)], [fp.Recharge(1.0)], scheme="elements"
    )
    with pytest.raises(fp.InputError, match="pinn needs two-point"):
        fp.invert(told, made.data, fp.Pinn(), KNOWN)
