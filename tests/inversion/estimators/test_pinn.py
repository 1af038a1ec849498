"""The PINN baseline: its derivatives, its residuals, its optimiser and its estimates."""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import posed
from scipy.optimize import rosen, rosen_der

import fem_pickle as fp
from fem_pickle.base.errors import InputError
from fem_pickle.inversion.estimators.pinn import estimator as pinn
from fem_pickle.inversion.estimators.pinn.points import choose_units, collocate, outward_normals
from fem_pickle.inversion.problem import RunContext

jax = pytest.importorskip("jax")

from fem_pickle.inversion.estimators.pinn import loss as pinn_loss  # noqa: E402
from fem_pickle.inversion.estimators.pinn import network as pinn_network  # noqa: E402
from fem_pickle.inversion.estimators.pinn import training as pinn_training  # noqa: E402

SIDES = [fp.Dirichlet("left", 1.0), fp.Dirichlet("right", 0.0)]
SMALL = {"layers": 2, "width": 8, "residual_points": 64, "starts": 1}


def unit_mesh(cell_type, count):
    kind = dolfinx.mesh.CellType[cell_type]
    if cell_type == "interval":
        return dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, count)
    if cell_type in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, count, count, kind)
    return dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, count, count, count, kind)


def column(length=1.0, origin=0.0, head=1.0, datum=0.0, k=1.0, noise=0.0):
    """A recharged column with an inflow at one end, in any units: problem, data, log_k and u."""
    mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 100, [origin, origin + length])
    flux = k * head / length
    boundaries = [fp.Flux("left", flux), fp.Dirichlet("right", datum)]
    problem = fp.Diffusion(mesh, boundaries, [fp.Recharge(2 * flux / length)])
    x = problem.centroids
    log_k = np.log(k) + 0.7 * np.sin(5 * (x[:, 0] - origin) / length)
    u = problem.values(problem.solve(log_k))
    heads = u + noise * np.random.default_rng(0).standard_normal(len(u))
    known = [10, 80]
    data = fp.Observations(
        fp.Samples(x[known], log_k[known]), fp.Samples(x[::3], heads[::3], noise or None)
    )
    return problem, data, log_k, u


def train(problem, data, method, context=None):
    return pinn.estimate(posed(problem, data)[0], context or RunContext(), None, method)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(("dim", "layers"), [(1, 1), (2, 3), (3, 2)])
def test_derivatives_match_automatic_differentiation(dim, layers):
    random, sizes = np.random.default_rng(0), (dim, *[4] * layers, 1)
    weights = random.normal(size=len(pinn_network.xavier_weights(sizes, random)))

    @jax.jit
    def both_ways(weights, points):
        network = pinn_network.unpack(weights, sizes)

        def output(x):
            return pinn_network.evaluate(network, x[None])[0]

        def automatic(x):
            return output(x), jax.grad(output)(x), jax.hessian(output)(x).trace()

        return pinn_network.differentiate(network, points), jax.vmap(automatic)(points)

    with pinn_training.double_precision(True):
        found, expected = both_ways(weights, random.normal(size=(5, dim)))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def test_residuals_vanish_at_an_analytic_solution(monkeypatch):
    # With k = 5 exp(x) and u = 3 exp(-2x), the flux is 30 exp(-x) and the recharge -30 exp(-x).
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 0.5]], [600, 1])
    boundaries = [fp.Flux("left", 30.0), fp.Dirichlet("right", 3 * np.exp(-6))]
    recharge = fp.Recharge(lambda x: -30 * np.exp(-x[0]))
    problem = fp.Diffusion(mesh, boundaries, [recharge], scheme="two-point")
    data = fp.Observations(fp.Samples([[1, 0.2]], [2.6]), fp.Samples([[1, 0.2]], [0.4]))
    task = posed(problem, data)[0]
    units = choose_units(task)
    points = collocate(task, units, 50, np.random.default_rng(0))

    def exact(name, scaled):
        x, length = units.x.restore(np.asarray(scaled))[:, 0], units.x.unit
        if name == "log_k":
            return units.log_k.remove(np.log(5) + x), np.outer(x**0, [length, 0]), 0 * x
        u = 3 * np.exp(-2 * x) / units.u.unit
        return u, np.outer(-2 * u, [length, 0]), 4 * u * length**2

    monkeypatch.setattr(pinn_loss, "differentiate", exact)
    balance, flux = pinn_loss.residuals("log_k", "u", points)
    # The recharge is constant in each cell, which leaves an error of half a cell's width.
    assert np.abs(balance / exact("u", points.inside)[2]).max() < 2e-3
    np.testing.assert_allclose(flux, 0, atol=1e-4)


@pytest.mark.parametrize(
    "cell_type", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_normals_point_outward_and_points_fill_the_domain(cell_type):
    problem = fp.Diffusion(unit_mesh(cell_type, 3), SIDES, scheme="two-point")
    grid = problem.grid
    normals = outward_normals(grid, np.arange(len(grid.outer.cells)))
    np.testing.assert_allclose(normals, np.trunc(2.001 * (grid.outer.midpoints - 0.5)), atol=1e-12)

    task = posed(problem, fp.Observations(u=fp.Samples(grid.centroids[:1], [0.5])))[0]
    inside = collocate(task, choose_units(task), 4000, np.random.default_rng(0)).inside
    assert np.abs(inside).max() <= 1
    np.testing.assert_allclose(inside.mean(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(inside.var(axis=0), 1 / 3, atol=0.02)


def valley(x):
    return rosen(x), rosen_der(x)


def test_minimiser_settles_only_at_a_minimum():
    x, history, settled = pinn_training.minimise(valley, np.zeros(5), 0.1, 200)
    assert settled
    assert (history[0], history[-1]) == (rosen(np.zeros(5)), rosen(x))
    np.testing.assert_allclose(x, 1, atol=1e-3)
    assert not pinn_training.minimise(lambda x: (np.nan, x), np.ones(2), 0.1, 200)[2]


def test_minimiser_settles_when_a_window_gains_less_than_the_tolerance(monkeypatch):
    monkeypatch.setattr(pinn_training, "_WINDOW", 5)
    _, history, settled = pinn_training.minimise(valley, np.full(20, -2.0), 0.2, 200)
    shares = np.divide(history[5:], history[:-5])
    assert settled
    assert shares[-1] > 0.8 >= shares[:-1].max()


def test_recovers_a_smooth_field_in_two_dimensions():
    problem = fp.Diffusion(unit_mesh("quadrilateral", 20), SIDES)
    x = problem.centroids
    log_k = np.sin(3 * x[:, 0]) * np.cos(2 * x[:, 1])
    u = problem.values(problem.solve(log_k))
    few, many = np.split(np.random.default_rng(0).choice(len(x), 40, replace=False), [8])
    data = fp.Observations(fp.Samples(x[few], log_k[few]), fp.Samples(x[many], u[many]))
    method = fp.Pinn(**SMALL | {"starts": 2, "tolerance": 0.6})
    prior = fp.Prior(kernel="gaussian", length=0.5, std=1.0, mean=0.0)  # spares the scoring a fit
    estimate = fp.invert(problem, data, method, prior, reference=log_k)
    assert estimate.converged
    assert estimate.summary["errors"]["starts"]["mean"] < 0.1
    assert rms(problem.values(estimate.u) - u) < 0.003
    assert 0 < problem.values(estimate.log_k_std).mean() < 0.1
    assert not jax.config.jax_enable_x64


def test_units_do_not_matter():
    method = fp.Pinn(**SMALL, max_steps=10)
    plain = train(*column()[:2], method)
    site = column(length=4e3, origin=5e5, head=30.0, datum=120.0, k=1e-5)
    scaled = train(*site[:2], method)
    np.testing.assert_allclose(scaled.log_k - np.log(1e-5), plain.log_k, atol=1e-6)
    np.testing.assert_allclose((scaled.u - 120) / 30, plain.u, atol=1e-6)


def test_noisy_heads_are_fitted_no_closer_than_their_std():
    problem, data, _, u = column(noise=0.03)
    fit = train(problem, data, fp.Pinn(**SMALL, max_steps=1000))
    assert 0.8 < rms(fit.u[0, ::3] - data.u.values) / 0.03 < 1.1
    assert rms(fit.u[0] - u) < 0.03


def test_the_step_limit_is_not_convergence():
    fit = train(*column()[:2], fp.Pinn(**SMALL, max_steps=5))
    assert not fit.converged
    assert fit.details["steps"] == [5]
    assert fit.log_k_std is None


def test_a_start_depends_on_the_seed_and_its_index_alone():
    problem, data = column()[:2]
    one, two = (fp.Pinn(**SMALL | {"starts": count}, max_steps=5) for count in (1, 2))
    first, second = train(problem, data, two).starts
    np.testing.assert_array_equal(first, train(problem, data, one).log_k)
    assert not np.allclose(first, second)
    assert not np.allclose(first, train(problem, data, one, RunContext(seed=1)).log_k)


def test_a_resumed_run_trains_no_finished_start(monkeypatch):
    problem, data, _, _ = column()
    method = fp.Pinn(**SMALL | {"starts": 2}, max_steps=5)
    records = {}
    context = RunContext()
    monkeypatch.setattr(context.store, "save", records.__setitem__)
    whole = train(problem, data, method, context)
    del records["pinn-1"]
    saved = []
    monkeypatch.setattr(context.store, "load", records.get)
    monkeypatch.setattr(context.store, "save", lambda name, _: saved.append(name))
    np.testing.assert_array_equal(train(problem, data, method, context).starts, whole.starts)
    assert saved == ["pinn-1"]


@pytest.mark.parametrize(
    ("cause", "conditions"),
    [
        ("well", {"sources": [fp.Well([[0.4, 0.4]], -1.0)]}),
        ("leakage", {"sources": [fp.Leakage([[0.4, 0.4]], 1.0, 1.0)]}),
        ("fixed", {"sources": [fp.Fixed([[0.4, 0.4]], 1.0)]}),
        ("robin", {"boundaries": [fp.Robin("left", 1.0, 1.0), fp.Dirichlet("right", 0.0)]}),
        ("experiment 'rain'", {"experiments": [fp.Experiment("rain", [fp.Recharge(1.0)])]}),
    ],
)
def test_refuses_what_it_cannot_model(cause, conditions):
    problem = fp.Diffusion(unit_mesh("quadrilateral", 4), **{"boundaries": SIDES} | conditions)
    data = fp.Observations(fp.Samples([[0.9, 0.9]], [0.0]), fp.Samples([[0.9, 0.9]], [0.1]))
    with pytest.raises(InputError, match=f"{cause}.*another method"):
        fp.invert(problem, data, fp.Pinn())


def test_names_the_extra_when_jax_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(InputError, match=r"fem-pickle\[pinn\]"):
        fp.invert(*column()[:2], fp.Pinn())
