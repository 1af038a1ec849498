"""Heads at points, levels in wells and flows, against analytic solutions and the budget."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from flows import CENTRAL, model_of, problem_of
from helpers import DATA, LEFT_TO_RIGHT, box, skew

import fem_pickle as fp
from fem_pickle.grid.meshing import mesh_from_arrays
from fem_pickle.io.meshes.reader import read_mesh
from fem_pickle.models.binding.observations import bind


def everywhere(x):
    return np.full(x.shape[1], True)


def gmsh(level):
    file = read_mesh(DATA / f"square-{level}.msh")
    return mesh_from_arrays(MPI.COMM_WORLD, file.points, file.cells)


def parts(bound):
    return bound.model, bound.log_k, bound.readings, bound.notes


def heads(points):
    return fp.Samples(points, np.zeros(len(points)))


def at(problem, points, **options):
    return bind(problem, fp.Observations(u=heads(points)), **options).model


def scattered(dim, count=400):
    return np.random.default_rng(0).random((count, dim))


def smooth(x):
    return np.prod(np.sin(2 * x + 0.3), axis=0)


MESHES = {
    "intervals": lambda level: box(8 << level),
    "rectangles": lambda level: box(8 << level, 6 << level, warp=lambda x: x + 0.3 * x * (1 - x)),
    "triangles": lambda level: gmsh(level + 1),
    "right triangles": lambda level: dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, *[8 << level] * 2
    ),
    "bricks": lambda level: box(*[5 << level] * 3),
    "bent quadrilaterals": lambda level: box(8 << level, 8 << level, warp=skew),
    "bent hexahedra": lambda level: box(*[5 << level] * 3, warp=skew),
    "tetrahedra": lambda level: dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, *[3 << level] * 3),
}


def order_on(cells, error):
    found = []
    for mesh in map(MESHES[cells], range(3)):
        dim = mesh.topology.dim

        def source(x, dim=dim):
            slopes = (2 / np.tan(2 * x[:dim] + 0.3)).sum(axis=0)
            return np.exp(x.sum(axis=0)) * smooth(x[:dim]) * (4 * dim - slopes)

        edge = fp.Dirichlet(everywhere, lambda x, dim=dim: smooth(x[:dim]))
        problem = fp.Diffusion(mesh, [edge], [fp.Recharge(source)], scheme="two-point")
        points = scattered(dim)
        misses = error(problem, at(problem, points)) - smooth(points.T)
        found.append([problem.grid.n_cells ** (-1 / dim), np.linalg.norm(misses)])
    return np.polyfit(*np.log(found).T, 1)[0]


@pytest.mark.parametrize("cells", list(MESHES)[:5])
def test_readings_of_a_solution_are_second_order(cells):
    def solved(problem, model):
        return model.simulate(problem.centroids.sum(axis=1)).predicted

    assert order_on(cells, solved) > 1.75


@pytest.mark.parametrize("cells", list(MESHES)[5:])
def test_on_skewed_cells_readings_of_exact_values_are_second_order(cells):
    def exact(problem, model):
        states = smooth(problem.grid.centres.T)[None]
        return model.observe(states, problem.centroids.sum(axis=1)).predicted

    assert order_on(cells, exact) > 1.75


@pytest.mark.parametrize("counts", [(10,), (10, 3), (10, 2, 3)])
@pytest.mark.parametrize("end", ["dirichlet", "robin", "fixed"])
def test_exact_across_a_jump_and_beside_each_kind_of_boundary(counts, end):
    conditions = {
        "dirichlet": ([fp.Dirichlet("right", 6.5)], []),
        "robin": ([fp.Robin("right", 5.0, 2.0)], []),
        "fixed": ([], [fp.Fixed(lambda x: x[0] > 0.9, 6.65)]),
    }[end]
    problem = fp.Diffusion(box(*counts), [fp.Flux("left", 3.0), *conditions[0]], conditions[1])
    points = scattered(len(counts))
    model, _, readings, _ = parts(bind(problem, fp.Observations(u=heads(points))))
    x = readings.points[:, 0]
    found = model.simulate(np.where(problem.centroids[:, 0] < 0.5, np.log(4), 0)).predicted
    exact = 6.5 + 3 * np.where(x < 0.5, 0.5 + (0.5 - x) / 4, 1 - x)
    np.testing.assert_allclose(found, exact, atol=4e-4 if len(counts) == 1 else 1e-12)
    assert (x.max() < 0.9) == (end == "fixed")


def test_a_centroid_reads_its_cell_and_only_readings_of_one_point_are_merged():
    problem = fp.Diffusion(gmsh(0), LEFT_TO_RIGHT)
    centre, log_k = problem.centroids[3], np.sin(np.arange(problem.grid.n_cells))
    points = centre + np.array([[1e-6, 0], [0.01, 0], [0, 0.01], [0, 0.01]])
    data = fp.Observations(fp.Samples(points, [1, 2, 3, 4]), fp.Samples(points, [1, 2, 3, 4]))
    model, samples, readings, notes = parts(bind(problem, data))
    assert (samples.values.tolist(), readings.values.tolist()) == ([2.5], [1, 2, 3.5])
    assert "share a cell" in notes[0]
    assert "share a point" in notes[1]
    found = model.simulate(log_k)
    assert found.predicted[0] == found.states[0, 3] != found.predicted[1]
    model, _, readings, _ = parts(bind(problem, data, whole_cells=True))
    assert readings.values.tolist() == [2.5]
    assert model.simulate(log_k).predicted.tolist() == [found.states[0, 3]]


def test_variation_is_the_fall_across_a_cell_and_positive_at_a_divide():
    problem = fp.Diffusion(box(9, 9), [fp.Flux("left", 4.0), fp.Robin("right", 0.0, 1.0)])
    np.testing.assert_allclose(
        at(problem, scattered(2)).change_across_cell(np.full(81, np.log(2))), 2 / 9
    )
    mound = fp.Diffusion(box(9, 9), [fp.Dirichlet(everywhere, 0.0)], [fp.Recharge(1.0)])
    assert at(mound, [[0.5, 0.5]]).change_across_cell(np.zeros(81)) > 1e-3


@pytest.mark.parametrize("well", [[0.5, 0.5], [0.508, 0.493]])
@pytest.mark.parametrize(
    "mesh", [lambda: box(21, 21), lambda: box(20, 20), lambda: box(15, 75), lambda: gmsh(2)]
)
def test_a_well_with_a_radius_reads_thiems_level(mesh, well):
    k, rate, radius = 3.0, -2.0, 1e-4

    def exact(x):
        distances = np.maximum(np.hypot(x[0] - well[0], x[1] - well[1]), radius)
        return -rate / (2 * np.pi * k) * np.log(distances) + 0.5 * x[0]

    tests = [fp.Experiment("twice", [fp.Well(well, rate, radius)])]
    problem = fp.Diffusion(
        mesh(), [fp.Dirichlet(everywhere, exact)], [fp.Well(well, rate, radius)], tests
    )
    points = np.subtract(well, [[radius / 2, 0], [0.001, 0.001]])
    model = bind(problem, fp.Observations(None, heads(points), {"twice": heads(points[:1])})).model
    found = model.simulate(np.full(problem.grid.n_cells, np.log(k))).predicted
    np.testing.assert_allclose(found[:2], exact(points.T), atol=1e-3)
    # A unit square with its sides held acts as a circle of radius 0.5394.
    cone = rate / (2 * np.pi * k) * np.log(0.5394 / radius)
    assert found[2] - found[0] == pytest.approx(cone, rel=2e-3)


@pytest.mark.parametrize(
    ("counts", "radius", "message"),
    [((4,), 0.1, "2 dimensions"), ((2, 2, 2), 0.1, "2 dimensions"), ((2, 2), 0, "above 0")],
)
def test_a_radius_that_cannot_be_used_is_refused(counts, radius, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Diffusion(box(*counts), LEFT_TO_RIGHT, [fp.Well([0.3] * len(counts), 1, radius)])


def test_flows_are_those_of_the_budget():
    problem, log_k = problem_of(CENTRAL), np.sin(np.arange(56))
    found, kinds = model_of(problem).simulate(log_k), "dirichlet robin flux leakage fixed recharge"
    own, pumped = (problem.budget(found.states, log_k, state) for state in (0, 1))
    expected = [own["in"][kind] - own["out"][kind] for kind in kinds.split()]
    expected += [pumped["in"]["dirichlet"] - pumped["out"]["dirichlet"], -0.5]
    np.testing.assert_allclose(found.predicted[-8:], expected, atol=1e-12)


def test_flows_follow_the_heads_and_need_none():
    problem = fp.Diffusion(box(5, 5), LEFT_TO_RIGHT, [fp.Recharge(0.0, name="rain")])
    flows = [fp.Flow("right", -2, 0.1), fp.Flow("boundary.1", -4, 0.1), fp.Flow("rain", 0)]
    model, _, readings, notes = parts(bind(problem, fp.Observations(flows=flows)))
    assert readings.names.tolist() == ["flow of right + flow of boundary.1"]
    assert (readings.places.tolist(), readings.values.tolist()) == ([-1], [-3])
    assert "rain is given by source.0" in notes[0]
    assert model.simulate(np.full(25, np.log(3))).predicted == pytest.approx(-3)
    assert model.change_across_cell(np.zeros(25)) == 0
