"""`estimate.posterior` on each kind of model, prior and method."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from equations import measured, nonlinear
from helpers import KNOWN, LEFT_TO_RIGHT, box, draw_field, order, site
from simulations import build

import fem_pickle as fp
from fem_pickle.inversion.sampling import standardised


@cache
def square(noise=0.01):
    return site(fp.Diffusion(box(8, 8), LEFT_TO_RIGHT), samples=(8, 15), noise=noise)


@cache
def fitted():
    """The mean is in doubt, and the equation has a residual."""
    return square().invert(fp.CkleMap(), fp.Prior(kernel="matern52"))


def exact(_):
    made = square(None)
    return fp.invert(made.problem, replace(made.data, errors="given"), fp.CkleMap(), KNOWN)


def uniform(_):
    made = site(fp.Diffusion(box(8, 8), LEFT_TO_RIGHT, [fp.Recharge(2.0)]), noise=0.01)
    return made.invert(fp.Uniform())


def facies(_):
    problem = square().problem
    made = site(problem, log_k=np.sign(draw_field(problem.centroids)), noise=0.01)
    return made.invert(fp.CkleMap(), fp.Prior(facies=(1, -1), kernel="matern52", length=0.25))


def equation(_):
    problem = nonlinear(uncertain=True)
    data = replace(measured(problem, places=10)[1], errors="given")
    return fp.invert(problem, data, fp.CkleMap(), KNOWN, members=0)


def modflow(folder):
    problem = fp.Modflow(build(folder, "newton"), {"rch_0": {"factor": 1.3}})
    cells = np.arange(5, 216, 36)
    points = problem.at(*np.add(np.unravel_index(cells, problem.layout.shape), 1))
    heads = problem.solve(problem.log_k + 0.2).heads[0, cells]
    read = fp.Samples(points, heads, 0.02, times=np.ones(len(cells)))
    prior = fp.Prior(kernel="matern32", length=300, std=0.2)
    return fp.invert(
        problem, fp.Observations(u=read, errors="given"), fp.CkleMap(), prior, members=0
    )


FREE = KNOWN.model_copy(update={"storage": "matrix-free"})
ESTIMATES = {
    "a fitted prior": lambda _: fitted(),
    "a matrix-free prior": lambda _: square().invert(fp.CkleMap(), FREE, uncertainty=False),
    "no prior": lambda _: square().invert(fp.Map(), uncertainty=False),
    "one value": uniform,
    "exact readings": exact,
    "facies": facies,
    "an equation": equation,
    "MODFLOW": modflow,
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_the_derivatives_pass_the_taylor_test_and_vanish_at_the_mode(name, tmp_path):
    estimate = ESTIMATES[name](tmp_path)
    posterior = estimate.posterior
    away, direction = np.random.default_rng(0).normal(0, 0.2, (2, posterior.size))
    z, density = posterior.mode + away, posterior.log_density
    (value, gradient), curved = density(z), posterior.hessian(z, direction)
    assert order(lambda h: density(z + h * direction)[0] - value - h * gradient @ direction) > 1.9
    assert order(lambda h: density(z + h * direction)[1] - gradient - h * curved) > 1.9
    assert np.linalg.norm(density(posterior.mode)[1]) < 1e-7 * np.linalg.norm(gradient)
    assert direction @ posterior.hessian(posterior.mode, direction) < 0
    assert posterior.warnings == []
    assert (posterior.size == 1) == (name == "one value")
    if name not in ("no prior", "facies"):
        found = posterior.fields(posterior.mode)["log_k"]
        np.testing.assert_allclose(found, estimate.problem.values(estimate.log_k), atol=0.01)


def test_gauss_newton_gives_the_error_bars_with_the_mean_and_the_residual_in_doubt():
    estimate = fitted()
    posterior, laplace = estimate.posterior, estimate._inversion.posterior
    assert len(laplace.mean_shift) and posterior.parameters(posterior.mode)["unexplained"].any()
    z = posterior._density.prior.standardise(laplace.covariance.point.latent)
    units = np.eye(posterior.size)
    hessian = np.array([posterior.hessian(z, each, gauss_newton=True) for each in units])
    root = posterior.fields(units)["log_k"] - posterior.fields(0 * z)["log_k"]
    std = np.sqrt(np.diag(root.T @ np.linalg.solve(-hessian, root)))
    np.testing.assert_allclose(std, estimate.problem.values(estimate.log_k_std), 1e-5, 2e-5)


def test_without_readings_the_posterior_is_the_kriged_prior():
    made = square()
    estimate = fp.invert(made.problem, fp.Observations(made.data.log_k), fp.Kriging(), KNOWN)
    z = np.cos(np.arange(64))
    np.testing.assert_array_equal(estimate.posterior.log_density(z)[1], -z)
    chains = estimate.sample(100, 1, warmup=20)
    assert chains.comparison["log_k"].width == pytest.approx(1, abs=0.15)


def test_a_mean_that_nothing_sets_is_told():
    made = square()
    estimate = fp.invert(made.problem, fp.Observations(u=made.data.u), fp.CkleMap())
    assert "Nothing sets the mean" in estimate.posterior.warnings[0]


def test_too_many_values_are_refused_but_for_a_homogeneous_fit(monkeypatch):
    monkeypatch.setattr(standardised, "MOST_VALUES", 63)
    with pytest.raises(fp.InputError, match="at most 63 unknown values, and this problem has 64"):
        square().invert(fp.Kriging()).sample()
    assert square().invert(fp.Uniform()).posterior.size == 1
