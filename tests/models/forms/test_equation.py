"""The user's own equation: its solutions, its estimates and its refusals."""

import sys
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from equations import ends, evaluated, held, left, measured, nonlinear, plate, tagged_sides
from helpers import KERNEL, KNOWN, box, error, kriging_error, launch, read_cells
from scipy.optimize import least_squares

import fem_pickle as fp
from fem_pickle.models.forms import system

SMALL = fp.Pickle(n_xi=40, n_eta=30, ensemble=150)


def diffusion(u, log_k, v):
    return ufl.exp(log_k) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


@pytest.mark.parametrize("degree", [1, 2])
def test_manufactured_solutions_converge_at_the_elements_order(degree):
    def miss(side):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, side, side)
        space, x = fem.functionspace(mesh, ("Lagrange", degree)), ufl.SpatialCoordinate(mesh)
        exact, dx = ufl.sin(np.pi * x[0]) * ufl.cos(np.pi * x[1]), ufl.dx(degree=6)

        def residual(u, log_k, v):
            source = -ufl.div((1 + exact**2) * ufl.grad(exact)) + exact.dx(0)
            return (
                ufl.exp(log_k) * (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v))
                + (u.dx(0) - source) * v
            ) * dx

        u = fp.Equation(residual, space, [held(space, 0.0, ends)]).solve(0.0)
        return fem.assemble_scalar(fem.form((u - exact) ** 2 * dx)) ** 0.5

    assert np.log2(miss(8) / miss(16)) == pytest.approx(degree + 1, abs=0.1)


@pytest.mark.parametrize("make", [nonlinear, plate])
def test_the_default_is_the_minimum_that_least_squares_finds(make):
    problem = make(4)
    _, data = measured(problem, places=8, samples=3, noise=0.01)
    data, points = replace(data, errors="given"), problem.centroids
    root = np.linalg.cholesky(KERNEL.between(points, points) + 1e-10 * np.eye(len(points)))
    cells = np.argmin(np.abs(points - data.log_k.points[:, None]).sum(axis=2), axis=1)

    def misfits(z):
        read = evaluated(problem.solve(root @ z), data.u.points)
        return np.r_[
            ((read - data.u.values) / 0.01).ravel(), 1e3 * (root[cells] @ z - data.log_k.values), z
        ]

    best = root @ least_squares(misfits, np.zeros(len(points)), diff_step=1e-6, x_scale=1.0).x
    estimate = fp.invert(problem, data, SMALL, KNOWN)
    np.testing.assert_allclose(problem.values(estimate.log_k), best, atol=0.02)
    assert estimate.u.function_space is estimate.u_std.function_space is problem.space
    np.testing.assert_allclose(estimate.u.x.array, problem.solve(estimate.log_k).x.array, atol=1e-9)


@pytest.mark.parametrize(
    "method", [SMALL.model_copy(update={"refine": False}), fp.Map()], ids=["unrefined", "map"]
)
@pytest.mark.parametrize("make", [nonlinear, plate])
def test_other_methods_beat_kriging(make, method):
    problem = make(7)
    log_k, data = measured(problem, places=40)
    estimate = fp.invert(problem, data, method, KNOWN, reference=log_k)
    assert estimate.converged
    assert error(estimate) < 0.75 * kriging_error(estimate)


def test_diffusion_as_a_form_gives_the_estimate_of_the_elements():
    mesh = box(9, 8)
    space, ds = fem.functionspace(mesh, ("Lagrange", 1)), tagged_sides(mesh)
    form = fp.Equation(
        lambda u, log_k, v: diffusion(u, log_k, v) - 0.7 * v * ufl.dx + 3 * (u - 0.2) * v * ds(1),
        space,
        [held(space, 1.0, left)],
    )
    flow = fp.Diffusion(
        mesh,
        [fp.Dirichlet("left", 1.0), fp.Robin("right", 0.2, 3.0)],
        [fp.Recharge(0.7)],
        scheme="elements",
    )
    data = replace(measured(form)[1], model_error="none")
    first, second = (
        fp.invert(each, data, fp.CkleMap(), fp.Prior(kernel="matern52")) for each in (form, flow)
    )
    for name in ("log_k", "log_k_std", "u"):
        np.testing.assert_allclose(
            form.values(getattr(first, name)), flow.values(getattr(second, name)), atol=1e-6
        )


def test_constants_are_estimated_and_functionals_read_and_predicted():
    problem = nonlinear(uncertain=True)
    source, level = (each.value for each in problem._uncertain.values())
    source.value, level.value = 6.5, 0.3
    log_k, data = measured(problem, places=30, samples=25, std=0.5)
    u, field = problem.solve(log_k), problem.grid.function(log_k, "log_k")
    stored = fem.assemble_scalar(fem.form(source * ufl.exp(field) * u**2 * ufl.dx))
    source.value, level.value = 5.0, 0.2
    asked = [fp.Prediction("stored", flow="stored"), fp.Prediction("u", u=[0.5, 0.5])]
    prior = KNOWN.model_copy(update={"std": 0.5})
    estimate = fp.invert(problem, data, fp.CkleMap(), prior, predictions=asked)
    truths = {
        "source": 6.5,
        "level": 0.3,
        "stored": stored,
        "u": evaluated(u, np.array([[0.5, 0.5]]))[0],
    }
    for name, found in (estimate.parameters | estimate.predictions).items():
        assert abs(found.value - truths[name]) < 3 * found.std < 1.5 * found.prior_std
    assert (source.value, level.value) == (5.0, 0.2)
    gauged = fp.invert(
        problem,
        replace(data, flows=[fp.Flow("stored", stored, 1e-4)]),
        fp.CkleMap(),
        prior,
        predictions=asked,
    )
    assert gauged.predictions["stored"].value == pytest.approx(stored, rel=2e-3)


def test_components_that_were_not_read_are_left_out_and_results_are_saved(tmp_path):
    problem = plate()
    _, data = measured(problem)
    data.u.values[::2, 0] = data.u.values[1::5, 1] = np.nan
    estimate = fp.invert(problem, data, fp.CkleMap(), KNOWN, realisations=2)
    assert estimate.summary["observations"]["u"] == np.isfinite(data.u.values).sum()
    estimate.save(tmp_path)
    cells = read_cells(tmp_path)
    np.testing.assert_allclose(
        np.c_[cells["u_0"], cells["u_1"]], evaluated(estimate.u, problem.centroids), atol=1e-12
    )
    candidates = np.array([[0.02, 0.5], [0.9, 0.9]])
    assert estimate.suggest(1, candidates=candidates, names=["clamp", "tip"]).names == ["tip"]
    assert estimate.suggest(2).worth.shape == (36,)


def test_members_that_newton_cannot_solve_are_retried_and_reported(monkeypatch):
    problem, newton, calls = nonlinear(), system.newton_by_snes, []

    def failing(residual, factor, guess, tolerance, damped):
        if tolerance > 1e-9:
            calls.append(damped)
            if calls.count(False) in (3, 9) or (calls.count(False) == 5 and not damped):
                return None
        return newton(residual, factor, guess, tolerance, damped)

    monkeypatch.setattr(system, "newton_by_snes", failing)
    estimate = fp.invert(problem, measured(problem)[1], SMALL, KNOWN)
    assert estimate.summary["settings"]["solver"]["failed_members"] == 2
    assert any("failed for 2 member(s)" in each for each in estimate.warnings)


def test_an_uncertain_function_is_estimated_as_a_field(tmp_path):
    """The reaction u = f has no other unknown, so the readings of u are those of f."""
    space = fem.functionspace(box(8, 8), ("Lagrange", 1))
    f = fem.Function(space)
    problem = fp.Equation(
        lambda u, log_k, v: 1e-6 * diffusion(u, log_k, v) + (u - f) * v * ufl.dx,
        space,
        uncertain={"f": fp.Uncertain(f, std=1, each="cell")},
    )
    wanted = np.sin(3 * problem.centroids[:, 0])
    data = fp.Observations(u=fp.Samples(problem.centroids, wanted, 0.01), errors="given")
    fp.invert(problem, data, fp.CkleMap(), KNOWN).save(tmp_path, report=False)
    np.testing.assert_allclose(read_cells(tmp_path)["f"], wanted, atol=0.03)


def test_damping_solves_what_plain_newton_cannot():
    space = fem.functionspace(box(4, 4), ("Lagrange", 1))
    problem = fp.Equation(
        lambda u, log_k, v: 0.01 * diffusion(u, log_k, v) + ufl.atan(u - 4) * v * ufl.dx, space
    )
    np.testing.assert_allclose(problem.solve(0.0).x.array, 4)


def test_a_checkpoint_is_tied_to_the_form_and_its_constants(tmp_path):
    problem = nonlinear(uncertain=True)
    case = fp.Case(
        problem, measured(problem)[1], fp.CkleMap(), KNOWN, 0, None, [], checkpoint_after=0
    )
    whole = case.run(checkpoint=tmp_path)
    again = case.run(checkpoint=tmp_path, resume=True)
    assert "ckle-map" in again.summary["resumed"]
    np.testing.assert_allclose(again.log_k.x.array, whole.log_k.x.array, atol=1e-8)
    problem._uncertain["source"].value.value = 5.5
    with pytest.raises(fp.InputError, match="changed: the equation"):
        case.run(checkpoint=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("residual", "is_held", "message"),
    [
        (
            lambda u, _, v: ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            True,
            "does not depend on log_k",
        ),
        (lambda _, log_k, v: log_k * v * ufl.dx, True, "does not depend on u"),
        (lambda u, log_k, _: log_k * u * ufl.dx, True, "wrong arity"),
        (lambda u, log_k, v: diffusion(u, log_k, v) - u * ufl.dx, True, "wrong arity"),
        (
            lambda u, log_k, v: diffusion(ufl.TrialFunction(u.function_space), log_k, v),
            True,
            "wrong arity",
        ),
        (lambda u, log_k, v: log_k * u * v, True, "Multiply each term by a measure"),
        (lambda u, v: u * v * ufl.dx, True, r"a function of \(u, log_k, v\)"),
        (lambda u, log_k, v: diffusion(u, log_k, v) + v * ufl.ds(3), True, "same MeshTags"),
        (lambda u, k, v: ufl.exp(k) * u.dx(0) * v.dx(0) * ufl.dx, False, "leaves u undetermined"),
    ],
)
def test_a_faulty_form_is_refused_in_the_users_terms(residual, is_held, message):
    space = fem.functionspace(box(4, 4), ("Lagrange", 1))
    with pytest.raises(fp.InputError, match=message):
        fp.Equation(residual, space, [held(space, 0.0, left)] * is_held)


def on_any_ranks():
    found = []
    for problem in (nonlinear(uncertain=True), plate()):
        estimate = fp.invert(problem, measured(problem)[1], SMALL, KNOWN, realisations=2)
        fields = (
            estimate.log_k,
            estimate.unrefined_log_k,
            estimate.log_k_std,
            estimate.u,
            estimate.u_std,
        )
        found += [
            *(problem.values(each).ravel() for each in fields),
            estimate._outcome.realisations.ravel(),
            estimate.suggest(2).points.ravel(),
        ]
    return np.concatenate(found)


def test_one_rank_and_two_agree(tmp_path):
    launch(__file__, tmp_path / "two.npy", ranks=2)
    np.testing.assert_allclose(np.load(tmp_path / "two.npy"), on_any_ranks(), atol=1e-5)


if __name__ == "__main__":
    results = on_any_ranks()
    if MPI.COMM_WORLD.rank == 0:
        np.save(sys.argv[1], results)
