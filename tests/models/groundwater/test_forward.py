"""The forward model against analytic solutions."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import DATA, LEFT_TO_RIGHT, box, skew

import fem_pickle as fp
from fem_pickle.grid.meshing import box_arrays, mesh_from_arrays
from fem_pickle.io.meshes.reader import read_mesh


def solved(problem, log_k=0.0, experiment=None):
    return problem.values(problem.solve(log_k, experiment))


def manufactured_error(mesh):
    """For k = exp(x + y + z) and u = Π sin(2 xᵢ + 0.3), at the centroids."""
    dim = mesh.topology.dim

    def exact(x):
        return np.prod(np.sin(2 * x[:dim] + 0.3), axis=0)

    def source(x):
        slopes = (2 / np.tan(2 * x[:dim] + 0.3)).sum(axis=0)
        return np.exp(x.sum(axis=0)) * exact(x) * (4 * dim - slopes)

    everywhere = fp.Dirichlet(lambda x: np.full(x.shape[1], True), exact)
    problem = fp.Diffusion(mesh, [everywhere], [fp.Recharge(source)])
    errors = solved(problem, lambda x: x.sum(axis=0)) - exact(problem.centroids.T)
    return problem.grid.n_cells ** (-1 / dim), np.sqrt(errors**2 @ problem.grid.volumes)


def order_of(meshes):
    return np.polyfit(*np.log([manufactured_error(mesh) for mesh in meshes]).T, 1)[0]


def gmsh(name):
    file = read_mesh(DATA / name)
    return mesh_from_arrays(MPI.COMM_WORLD, file.points, file.cells)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_second_order_on_boxes(dim):
    order = order_of(box(*[n] * dim) for n in (6, 12, 24))
    assert 1.9 < order < 2.1


def test_at_least_first_order_on_gmsh_triangles():
    order = order_of(gmsh(f"square-{level}.msh") for level in range(4))
    assert order >= 1


def test_first_order_on_right_triangles():
    assert (
        order_of(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n) for n in (8, 16, 32)) > 0.95
    )


def test_layers_in_series_with_a_robin_end():
    problem = fp.Diffusion(box(10), [fp.Flux("left", 3.0), fp.Robin("right", 5.0, 2.0)])
    x = problem.centroids[:, 0]
    u = solved(problem, np.where(x < 0.5, np.log(4), 0))
    np.testing.assert_allclose(u, 5 + 3 / 2 + 3 * np.where(x < 0.5, 0.5 + (0.5 - x) / 4, 1 - x))


def test_leakage_drains_a_well_and_experiments_add_to_the_sources():
    river, pump = fp.Leakage([0.95], 10.0, 4.0), fp.Experiment("more", [fp.Well([0.05], -1.0)])
    problem = fp.Diffusion(box(10), [], [river, fp.Well([0.05], -2.0)], [pump])
    resistance = 1 / 4 + 0.95 - problem.centroids[:, 0]
    np.testing.assert_allclose(solved(problem), 10 - 2 * resistance)
    np.testing.assert_allclose(solved(problem, experiment="more"), 10 - 3 * resistance)


def test_fixed_cells_hold_their_values():
    problem = fp.Diffusion(box(10), [], [fp.Fixed([0.05, 0.95], [1.0, 10.0])])
    np.testing.assert_allclose(solved(problem, -13.0), np.arange(1, 11))


def test_the_budget_names_each_flow_and_closes():
    sources = [fp.Recharge(0.5), fp.Well([0.3, 0.3], -0.2), fp.Fixed([0.7, 0.7], 999.0)]
    problem = fp.Diffusion(
        box(20, 20), [fp.Dirichlet("left", 1000.0), fp.Flux("right", 0.1)], sources
    )
    log_k = 2 * np.random.default_rng(0).standard_normal(400)
    budget = problem.budget(problem.solve_states(log_k), log_k)
    assert budget["in"]["recharge"] == pytest.approx(0.5 * 399 / 400)
    assert (budget["in"]["flux"], budget["out"]["well"]) == pytest.approx((0.1, 0.2))
    assert budget["out"]["fixed"] > 0.1
    assert budget["imbalance"] < 1e-10


def test_dolfinx_tags_and_functions_select_faces_and_cells():
    mesh = dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, 8, 8, dolfinx.mesh.CellType.quadrilateral
    )

    def tags(dim, marker, value):
        found = dolfinx.mesh.locate_entities(mesh, dim, marker)
        return dolfinx.mesh.meshtags(mesh, dim, found, np.full(len(found), value, dtype=np.int32))

    def left(x):
        return np.isclose(x[0], 0)

    def east(x):
        return x[0] > 0.499

    given = {"facet_tags": tags(1, left, 7), "cell_tags": tags(2, east, 3)}
    by_tag = fp.Diffusion(mesh, [fp.Dirichlet(7, 0.0)], [fp.Recharge(2.0, 3)], **given)
    by_function = fp.Diffusion(mesh, [fp.Dirichlet(left, 0.0)], [fp.Recharge(2.0, east)])
    np.testing.assert_allclose(solved(by_tag), solved(by_function))
    u = by_tag.solve(0.0)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(u.x.array[x < 0.5], x[x < 0.5])


def test_the_patch_test_equals_a_solve_with_linear_boundary_values():
    mesh = box(12, 12, warp=skew)
    linear = fp.Dirichlet(lambda x: np.full(x.shape[1], True), lambda x: x[0])
    problem = fp.Diffusion(mesh, [linear], scheme="two-point")
    errors = solved(problem) - problem.centroids[:, 0]
    expected = np.sqrt(errors**2 @ problem.grid.volumes) * np.sqrt(12)
    assert expected > 0.01
    assert problem.patch_test() == pytest.approx(expected, rel=1e-6)
    assert fp.Diffusion(box(5, 4, 3), LEFT_TO_RIGHT).patch_test() == 0
    assert fp.Diffusion(gmsh("square-2.msh"), LEFT_TO_RIGHT).patch_test() < 1e-3


def test_a_cell_that_is_not_convex_has_its_true_area_and_centroid():
    points = np.array([[0.0, 0], [4, 0], [0, 4], [1, 1]])
    grid = fp.Diffusion(
        mesh_from_arrays(MPI.COMM_WORLD, points, np.array([[0, 1, 2, 3]])),
        [],
        [fp.Fixed([0.5, 0.5], 0)],
    ).grid
    np.testing.assert_allclose([*grid.volumes, *grid.centroids[0]], [4, 1, 1])


@pytest.mark.parametrize(
    ("moved", "fault"), [([1.4, 0.5], "folded"), ([0.5, 0.0], "no size")], ids=["folded", "flat"]
)
def test_faulty_cells_are_refused(moved, fault):
    points, cells = box_arrays([0, 0], [1, 1], [2, 2])
    points[4] = moved
    with pytest.raises(fp.InputError, match=f"cell . near .*{fault}"):
        fp.Diffusion(mesh_from_arrays(MPI.COMM_WORLD, points, cells), LEFT_TO_RIGHT)


def test_a_triangle_folded_over_its_neighbour_is_refused():
    points = np.array([[0.0, 0], [1, 0], [0, 1], [0.2, 0.2]])
    with pytest.raises(fp.InputError, match="folded over its neighbour"):
        fp.Diffusion(mesh_from_arrays(MPI.COMM_WORLD, points, np.array([[0, 1, 2], [1, 2, 3]])))


def test_an_island_needs_its_own_level():
    points, cells = box_arrays([0, 0], [5, 1], [5, 1])
    mesh = mesh_from_arrays(MPI.COMM_WORLD, points, cells[[0, 1, 3, 4]])
    with pytest.raises(fp.InputError, match=r"disconnected part of the mesh \(2 cells"):
        fp.Diffusion(mesh, LEFT_TO_RIGHT[:1])
    np.testing.assert_allclose(solved(fp.Diffusion(mesh, LEFT_TO_RIGHT)), [1, 1, 0, 0], atol=1e-14)


def test_top_in_three_dimensions_gets_a_warning():
    for side, warned in (("top", True), ("y-max", False)):
        problem = fp.Diffusion(box(2, 2, 2), [fp.Dirichlet(side, 1.0)])
        assert any("z-max" in note for note in problem.warnings()) == warned
