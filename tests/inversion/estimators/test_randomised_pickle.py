"""Randomised PICKLE against dense algebra, on a line of cells whose residual is written out."""

import numpy as np
import pytest
from helpers import LEFT_TO_RIGHT, box, draw_field, site
from scipy.optimize import approx_fprime, least_squares

import fem_pickle as fp
from fem_pickle.fields.kernels import Kernel
from fem_pickle.inversion.estimators.pickle import randomised
from fem_pickle.inversion.estimators.pickle.objective import Noise

CELLS, TERMS = 20, 5


def inverted(std, gamma):
    kernel, problem = Kernel("matern32", std, (0.2,)), fp.Diffusion(box(CELLS), LEFT_TO_RIGHT)
    made = site(problem, log_k=draw_field(problem.centroids, kernel), samples=(2, 3))
    prior = fp.Prior(kernel="matern32", length=0.2, std=std, mean=0.0)
    method = fp.Pickle(n_xi=TERMS, n_eta=TERMS, ensemble=100, gamma=gamma, refine=False)
    return made.invert(method, prior, uncertainty=False)


def residual(solution, x):
    """Each cell's net outflow, between heads of 1 and 0 at the ends."""
    halves = 0.5 / CELLS / np.exp(solution.latent_at(x[:TERMS]))
    u = np.r_[1, solution.u_at(x[TERMS:])[0], 0]
    return np.diff(-np.diff(u) / (np.r_[0, halves] + np.r_[halves, 0]))


def test_realisations_of_a_nearly_linear_problem_have_the_dense_posterior():
    gamma, count = 1e-6, 600
    estimate = inverted(0.01, gamma)
    solution, prior = estimate._inversion.fit.pickle, estimate._inversion.prior.gaussian
    jacobian = approx_fprime(solution.x, lambda x: residual(solution, x), 1e-4)
    of_xi = np.linalg.inv(np.eye(2 * TERMS) + jacobian.T @ jacobian / gamma)[:TERMS, :TERMS]
    assert np.linalg.eigvalsh(of_xi)[0] < 0.2  # so the prior would not pass
    modes = solution.latent.modes
    cut = prior.apply(np.eye(CELLS)) - modes.T @ modes
    values, vectors = np.linalg.eigh(modes.T @ of_xi @ modes + cut)
    whitening = vectors[:, 2:] / np.sqrt(values[2:])  # two cells are sampled
    whitened = (estimate.realisations(count) - solution.latent_at(solution.xi)) @ whitening
    assert np.abs(whitened.mean(axis=0)).max() < 4 / np.sqrt(count)
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(CELLS - 2), atol=5 / np.sqrt(count))
    assert not [each for each in estimate.warnings if "realisations" in each]


@pytest.mark.parametrize("gradients", [200, 0], ids=["l-bfgs", "gauss-newton"])
def test_a_member_of_a_nonlinear_problem_is_the_perturbed_minimum(gradients, monkeypatch):
    monkeypatch.setattr(randomised, "_MOST_GRADIENTS", gradients)
    monkeypatch.setattr(randomised, "_TOLERANCE", 1e-6)
    solution, random = inverted(1.0, 1e-2)._inversion.fit.pickle, np.random.default_rng(0)
    omega, drawn = random.standard_normal(CELLS), random.standard_normal(2 * TERMS)
    sampler = randomised.RandomisedPickle(solution, 0, lambda _count: None)
    found = sampler.minimum(Noise(omega[None], 0.0, drawn))
    dense = least_squares(lambda x: np.r_[residual(solution, x) / 0.1 - omega, x - drawn], drawn)
    assert found.converged
    assert found.history[-1] == pytest.approx(dense.cost, abs=1e-3)
    np.testing.assert_allclose(found.x, dense.x, atol=0.02)


def test_members_that_fail_their_check_are_named(monkeypatch):
    monkeypatch.setattr(randomised, "upper_quantile", lambda *_: 1.0)
    estimate = inverted(1.0, 1e-2)
    estimate.realisations(2)
    assert any("2 of 2 realisations fit" in each for each in estimate.warnings)
