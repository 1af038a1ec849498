"""An equation's own unknowns: on spaces, on zones, on a boundary and in a subdomain."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from equations import held, left, tagged_sides
from helpers import launch
from unknowns import POINTS, WALL, solved_by_dolfinx, square, wall, wall_form

import fem_pickle as fp
from fem_pickle.models.binding.observations import bind


def test_fields_on_nodes_a_side_and_zones_give_the_solution_of_dolfinx():
    problem = wall()
    space, ds = problem.space, tagged_sides(problem.mesh)
    log_k, log_h = fem.Function(space), fem.Function(space)
    source = fem.Function(fem.functionspace(problem.mesh, ("DG", 0)))
    log_k.interpolate(WALL["log_k"])
    log_h.interpolate(WALL["log_h"])
    source.interpolate(lambda x: np.where(x[1] > 0.5, 1.0, 3.0))
    wanted = solved_by_dolfinx(
        lambda u, v: wall_form(u, log_k, log_h, source, v, ds), space, [held(space, 1.0, left)]
    )
    for given in (WALL, {"log_k": log_k, "log_h": log_h, "source": source}):
        np.testing.assert_allclose(problem.solve(given).x.array, wanted.x.array, atol=1e-10)

    cells, values = problem.cells, problem.field_values(WALL)
    assert [len(each.entries) for each in cells.fields] == [49, 7, 2]
    np.testing.assert_allclose([cells.volumes[each.entries].sum() for each in cells.fields], 1)
    np.testing.assert_allclose(problem.field_points["log_h"][:, 0], 1)
    np.testing.assert_allclose(problem.field_functions(values)["log_h"].x.array, log_h.x.array)
    assert np.isfinite(problem.fields_in_cells(values)["log_h"]).sum() == 6
    # The neighbours give the integrals of the squared gradients, here 1 for each smooth field.
    pairs, y = cells.neighbours.pairs, cells.centroids[:, 1]
    distances = np.linalg.norm(np.diff(cells.centroids[pairs], axis=1)[:, 0], axis=1)
    assert cells.neighbours.areas @ (np.diff(y[pairs])[:, 0] ** 2 / distances) == pytest.approx(2)


def test_a_field_in_a_subdomain_has_values_only_there():
    mesh = square(4)
    space, cells = fem.functionspace(mesh, ("Lagrange", 1)), fem.functionspace(mesh, ("DG", 0))
    inside = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] > 0.49)
    dx = ufl.dx(domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, np.sort(inside), 1))
    problem = fp.Equation(lambda u, f, v: u * v * dx - f * v * dx(1), space, fields={"f": cells})
    assert len(problem.cells) == 16 and problem.field_points["f"][:, 0].min() > 0.5
    u = problem.solve(problem.centroids[:, 0])
    assert problem.values(u).mean() == pytest.approx(0.375)
    with pytest.raises(fp.InputError, match="does not read f at"):
        bind(problem, fp.Observations(fp.Samples([[0.01, 0.5]], [1.0])))


def test_zones_may_be_tags_or_an_array_in_either_order():
    problem = wall()
    mesh, every = problem.mesh, np.arange(72, dtype=np.int32)
    local = (dolfinx.mesh.compute_midpoints(mesh, 2, every)[:, 0] > 0.5).astype(np.int32)

    def zoned(zones):
        return fp.Equation(lambda u, f, v: (u - f) * v * ufl.dx, problem.space, fields={"f": zones})

    for zones in (
        dolfinx.mesh.meshtags(mesh, 2, every, local),
        1 * (problem.centroids[:, 0] > 0.5),
        local,
    ):
        np.testing.assert_allclose(zoned(zones).field_points["f"], [[0.25, 0.5], [0.75, 0.5]])
    assert "in DOLFINx's order" in " ".join(zoned(local).warnings())


def test_each_rank_may_give_the_zones_of_its_own_cells():
    script = """
import dolfinx, numpy as np, ufl, unknowns, fem_pickle as fp
mesh = unknowns.square(6)
own = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
zones = 1 * (dolfinx.mesh.compute_midpoints(mesh, 2, own)[:, 0] > 0.5)
space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
problem = fp.Equation(lambda u, f, v: (u - f) * v * ufl.dx, space, fields={"f": zones})
np.testing.assert_allclose(problem.field_points["f"], [[0.25, 0.5], [0.75, 0.5]])
"""
    launch("-c", script, ranks=2)


def test_samples_find_their_fields():
    problem = wall()
    samples = {"log_h": fp.Samples([[1, 0.52]], [2.0]), "source": fp.Samples([[0.1, 0.9]], [500])}
    found = bind(problem, fp.Observations(fp.Samples([[0.5, 0.5]], [0.3]), fields=samples))
    places = problem.cells.centroids[found.log_k.places]
    np.testing.assert_allclose(places, [[0.5, 0.5], [1, 0.5], [0.5, 0.75]])
    assert found.log_k.values.tolist() == [0.3, 2.0, 500]
    assert ["log_h lie between its nodes" in each for each in found.notes] == [True]
    with pytest.raises(fp.InputError, match="no field 'log_H'"):
        bind(problem, fp.Observations(fields={"log_H": fp.Samples(POINTS[:1], [1.0])}))
    with pytest.raises(fp.InputError, match=r"lacks .*source"):
        problem.solve({"log_k": 0, "log_h": 0})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda mesh: fem.functionspace(mesh, ("Lagrange", 1, (2,))), "several components"),
        (lambda mesh: fem.functionspace(mesh, ("CR", 1)), "Lagrange or DG"),
        (lambda _: fem.functionspace(square(2), ("DG", 0)), "another mesh"),
        (lambda _: np.arange(7), "each of the 8 cells"),
        (lambda _: np.full(8, 0.5), "an integer for each"),
    ],
)
def test_a_field_that_cannot_work_is_refused_by_name(make, message):
    space = fem.functionspace(square(2), ("Lagrange", 1))
    with pytest.raises(fp.InputError, match=rf"fields\['k'\].*{message}"):
        fp.Equation(lambda u, k, v: k * u * v * ufl.dx, space, fields={"k": make(space.mesh)})


def test_arguments_that_name_the_fields_in_another_order_are_refused():
    space = fem.functionspace(square(2), ("Lagrange", 1))
    fields = {"f": space, "k": space}
    with pytest.raises(fp.InputError, match="argument k where it is given the field f"):
        fp.Equation(lambda u, k, f, v: (ufl.exp(k) * u - f) * v * ufl.dx, space, fields=fields)
    problem = fp.Equation(lambda k, a, b, f: (k - a - b) * f * ufl.dx, space, fields=fields)
    data = fp.Observations(u=fp.Samples([[0.5, 0.5]], None, of=lambda u, k, *_: k * u))
    with pytest.raises(fp.InputError, match="`of` has the argument k"):
        problem.simulate({"f": 1, "k": 2}, data)


def test_log_k_means_the_field_of_that_name_though_it_is_not_the_first(tmp_path):
    space = fem.functionspace(square(2), ("Lagrange", 1))
    problem = fp.Equation(
        lambda u, f, log_k, v: (u - f - log_k) * v * ufl.dx,
        space,
        fields={"f": space, "log_k": lambda x: x[0] > 0.5},
    )
    samples = fp.Samples([[0.2, 0.5], [0.8, 0.5]], None, std=1e-3)
    data = fp.Observations(samples, fp.Samples([[0.4, 0.3]], None, std=0.1))
    data = problem.simulate({"f": 0, "log_k": [1, 2]}, data)
    assert data.log_k.values.tolist() == [1, 2]
    estimate = fp.invert(problem, data, prior=fp.Prior(kernel="white", mean=0, std=1))
    estimate.save(tmp_path, report=False)
    for each in (estimate, fp.load_estimate(tmp_path)):
        np.testing.assert_allclose(each.log_k, [1, 2], atol=0.01)
        assert each.log_k_std.shape == (2,)


def test_objects_of_ufl_in_the_place_of_functions_are_refused():
    space = fem.functionspace(mesh := square(2), ("Lagrange", 1))
    x = ufl.SpatialCoordinate(mesh)

    def residual(u, f, v):
        return (u - f) * v * ufl.dx

    with pytest.raises(fp.InputError, match=r"must be a function of \(u, log_k, v\)"):
        fp.Equation(residual(fem.Function(space), 1, ufl.TestFunction(space)), space)
    with pytest.raises(fp.InputError, match=r"as \[bc\]"):
        fp.Equation(residual, space, held(space, 1.0, left))
    for fields in (None, {"f": space}):
        with pytest.raises(fp.InputError, match="cannot be a UFL expression"):
            fp.Equation(residual, space, fields=fields).solve(x[0])


@pytest.mark.parametrize("unit", [1e-4, 200])
def test_a_field_that_enters_linearly_may_be_in_any_unit(unit):
    space = fem.functionspace(square(6), ("Lagrange", 1))
    problem = fp.Equation(lambda u, f, v: (u - f) * v * ufl.dx, space, fields={"f": space})
    truth = unit * np.sin(5 * problem.field_points["f"].sum(axis=1))
    read = fp.Samples(np.random.default_rng(0).random((60, 2)), None, 0.01 * unit)
    estimate = fp.invert(problem, problem.simulate(truth, fp.Observations(u=read), 0), fp.CkleMap())
    misses = np.abs(problem.field_values(estimate.fields) - truth)
    assert np.sqrt(np.mean(misses**2)) < 0.2 * unit
    assert np.mean(misses < 1.96 * problem.field_values(estimate.fields_std)) > 0.85
