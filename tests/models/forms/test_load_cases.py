"""An equation's experiments, and its steps in time."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from equations import held, left
from helpers import KNOWN, read_cells
from unknowns import POINTS, cooling, loaded, reacting, solved_by_dolfinx, square

import fem_pickle as fp
from fem_pickle.models.solvers.choice import LinearSolvers


@pytest.fixture
def factors(monkeypatch):
    """A list that grows with each factorisation."""
    made, factor = [], LinearSolvers.factor
    monkeypatch.setattr(LinearSolvers, "factor", lambda *a, **k: made.append(1) or factor(*a, **k))
    return made


def test_an_experiment_is_the_problem_with_its_values_and_shares_a_factor(factors):
    problem, (source, level, decay) = loaded()
    log_k = np.sin(4 * problem.centroids[:, 1])
    flows = [fp.Flow("lost", None, experiment=name) for name in problem.experiments]
    factors.clear()
    flows = problem.simulate(log_k, fp.Observations(flows=flows)).flows
    assert len(factors) == 2
    found = [problem.solve(log_k, name).x.array for name in problem.experiments]
    assert (level.value, decay.value, source.x.array.any()) == (1.0, 0.5, False)
    stated = (
        (lambda x: 6 * x[1], 1, 0.5),
        (lambda x: 0 * x[0], 1, 9),
        (lambda x: 0 * x[0] - 4, 2, 0.5),
    )
    for u, flow, (values, level.value, decay.value) in zip(found, flows, stated, strict=True):
        source.interpolate(values)
        wanted = problem.solve(log_k)
        np.testing.assert_allclose(u, wanted.x.array, atol=1e-12)
        assert flow.value == pytest.approx(decay.value * problem.values(wanted).mean())


def test_the_drawn_std_of_many_experiments_is_near_the_exact_one(tmp_path):
    problem = loaded(repeats=6)[0]
    data = problem.simulate(0.0, fp.Observations(u=fp.Samples(POINTS[:8], None, 0.003)))
    fp.invert(problem, replace(data, errors="given"), fp.CkleMap(), KNOWN).save(
        tmp_path, report=False
    )
    drawn = np.genfromtxt(tmp_path / "experiments.csv", delimiter=",", skip_header=1)[:, -1]
    np.testing.assert_allclose(drawn, read_cells(tmp_path)["u_std"], rtol=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda used: {"load": 1.0}, "no fem.Constant or fem.Function"),
        (lambda used: {fem.Constant(square(1), 0.0): 1.0}, "in no form"),
        (lambda used: {used: (1.0, 2.0)}, r"shape \(\)"),
        (lambda used: {used: np.nan}, "not finite"),
    ],
)
def test_a_faulty_experiment_is_refused_by_name(change, message):
    space = fem.functionspace(square(2), ("Lagrange", 1))
    used = fem.Constant(space.mesh, 1.0)
    with pytest.raises(fp.InputError, match=rf"experiments\['a'\].*{message}"):
        fp.Equation(
            lambda u, log_k, v: (ufl.exp(log_k) * u - used) * v * ufl.dx,
            space,
            experiments={"a": change(used)},
        )


def test_steps_of_first_order_are_those_of_a_loop_in_dolfinx_and_share_one_factor(factors):
    problem = cooling(order=1)
    space, fields = problem.space, {"start": lambda x: 1 + np.sin(3 * x[0]), "log_c": [0.0, 0.7]}
    old, rate = fem.Function(space), fem.Constant(problem.mesh, 0.0)
    old.interpolate(fields["start"])
    capacity = problem.grid.function(np.exp(0.7 * (problem.centroids[:, 0] > 0.4)), "c")

    def step(u, v):
        stored = capacity * (u - old) / 0.02 - rate
        return (stored * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx

    np.testing.assert_allclose(problem.solve(fields, time=0).x.array, old.x.array)
    for n in range(1, 7):
        rate.value = 30 * 0.02 * n
        old.x.array[:] = solved_by_dolfinx(step, space, [held(space, 0.0, left)]).x.array
    factors.clear()
    np.testing.assert_allclose(problem.solve(fields, "heated").x.array, old.x.array, atol=1e-10)
    assert len(factors) == 1


def test_readings_between_the_steps_converge_at_second_order():
    def at(steps):
        data = fp.Observations(u=fp.Samples(POINTS, None, times=np.linspace(0.06, 0.12, 30)))
        fields = {"start": lambda x: np.sin(np.pi * x[0] / 2), "log_c": 0.0}
        return cooling(steps=steps).simulate(fields, data).u.values

    coarse, middle, fine = at(10), at(20), at(40)
    assert np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine) == pytest.approx(4, 0.1)
    decay = np.exp(-(np.pi**2) / 4 * np.linspace(0.06, 0.12, 30))
    np.testing.assert_allclose(fine, decay * np.sin(np.pi * POINTS[:, 0] / 2), atol=0.015)


def test_a_nonlinear_mass_and_reaction_follow_their_solution():
    """d(u²)/dt = −k u⁴ gives u² = 1 / (1 + k t)."""
    problem, times = reacting(), np.array([0.1, 0.33, 0.5])
    data = problem.simulate(np.log(2), fp.Observations(u=fp.Samples([0.3] * 3, None, times=times)))
    np.testing.assert_allclose(data.u.values, (1 + 2 * times) ** -0.5, atol=1e-3)
    for times, message in ((None, "has no time"), (0.6, "runs from 0 to 0.5")):
        with pytest.raises(fp.InputError, match=message):
            fp.invert(problem, fp.Observations(u=fp.Samples([0.3], [1.0], times=times)))


@pytest.mark.parametrize("pull", [0, 1])
def test_an_experiment_may_set_the_function_that_u_starts_from(pull):
    space = fem.functionspace(square(2), ("Lagrange", 1))
    start = fem.Function(space)
    start.x.array[:] = 1
    problem = fp.Equation(
        lambda u, log_k, v: (log_k + pull * (u - start)) * v * ufl.dx,
        space,
        experiments={"warm": {start: 3.0}},
        mass=lambda u, v: u * v * ufl.dx,
        times=[0.1, 0.2],
        initial=start,
    )
    np.testing.assert_allclose(problem.solve(0.0).x.array, 1)
    np.testing.assert_allclose(problem.solve(0.0, "warm").x.array, 3)


def test_the_function_that_u_starts_from_may_be_uncertain():
    space = fem.functionspace(square(2), ("Lagrange", 1))
    start = fem.Function(space)
    problem = fp.Equation(
        lambda u, log_k, v: ufl.exp(log_k) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        space,
        uncertain={"start": fp.Uncertain(start, std=1)},
        mass=lambda u, v: u * v * ufl.dx,
        times=[0.1, 0.2],
        initial=start,
    )
    data = fp.Observations(u=fp.Samples([[0.4, 0.3]], [1.0], std=0.01, times=0.2))
    estimate = fp.invert(problem, data, prior=fp.Prior(kernel="white", mean=0, std=0.1))
    found = estimate.parameters["start"]
    assert found.value == pytest.approx(1, abs=1e-3)  # an insulated body keeps a uniform start
    assert found.std == pytest.approx(0.01, rel=0.2)  # from an ensemble
