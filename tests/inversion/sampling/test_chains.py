"""NUTS against dense algebra and quadrature. As a script, this file saves a short run."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
from helpers import launch
from rays import DELAY, LENGTHS, POINTS, Rays, Times, Tomography
from scipy.spatial.distance import cdist
from scipy.stats import truncnorm

import fem_pickle as fp
from fem_pickle.base.errors import SolveError
from fem_pickle.inversion.sampling.diagnostics import mixing

PRIOR = fp.Prior(kernel="exponential", length=0.3, std=0.5, mean=1.0)
READ, SAMPLED, ASKED = np.arange(3, 144, 12), np.array([20, 75, 130]), 100
SLOPES = np.c_[LENGTHS, np.full(144, DELAY.std)]


class LinearRays(Rays):
    """The field is the slowness itself. The solver fails for a delay above `longest`."""

    longest = np.inf

    def linearise(self, values):
        if DELAY.at(values[-1]) > self.longest:
            raise SolveError("The delay is too long.")
        times = Times(self, values)
        times.slopes, times.states = SLOPES, (SLOPES @ values)[None]
        times.predicted = times.states[0, self.read_rays]
        return times


class LinearTomography(Tomography):
    def model(self, operator, like=None):
        return LinearRays(operator.places.cells[operator.place_of], self.comm)


def linear(**options):
    """An estimate, and the exact posterior's mean and covariance."""
    truth = np.r_[1 + 0.5 * np.sin(5 * POINTS.sum(axis=1)), 0.5]
    rows, stds = np.r_[np.eye(145)[SAMPLED], SLOPES[READ]], np.r_[[0.1] * 3, [0.02] * len(READ)]
    values = np.random.default_rng(0).normal(rows @ truth, stds)
    data = fp.Observations(
        fp.Samples(POINTS[SAMPLED], values[:3], 0.1),
        fp.Samples(POINTS[READ], values[3:], 0.02),
        errors="given",
    )
    asked = [fp.Prediction("ray", u=POINTS[ASKED])]
    estimate = fp.invert(
        LinearTomography(MPI.COMM_WORLD), data, fp.CkleMap(), PRIOR, predictions=asked, **options
    )
    prior, mean = np.eye(145), np.r_[np.ones(144), 0]
    prior[:144, :144] = 0.25 * np.exp(-cdist(POINTS, POINTS) / 0.3)
    gain = np.linalg.solve(rows @ prior @ rows.T + np.diag(stds**2), rows @ prior).T
    return estimate, mean + gain @ (values - rows @ mean), prior - gain @ rows @ prior


@pytest.fixture(scope="module")
def exact():
    return linear(members=0)


@pytest.fixture(scope="module")
def chains(exact):
    return exact[0].sample(300, 2, warmup=60)


def test_the_density_is_the_exact_gaussian(exact):
    estimate, mean, covariance = exact
    posterior, units = estimate.posterior, np.eye(145)

    def values(z):
        return np.c_[posterior.fields(z)["log_k"], posterior.parameters(z)["delay"] / DELAY.std]

    np.testing.assert_allclose(values(posterior.mode[None])[0], mean, atol=1e-7)
    root = values(units) - values(0 * units)
    hessian = np.array([posterior.hessian(posterior.mode, each) for each in units])
    np.testing.assert_allclose(root.T @ np.linalg.solve(-hessian, root), covariance, atol=1e-8)
    z = np.cos(np.arange(145))
    away = values(z[None])[0] - mean
    fall = posterior.log_density(posterior.mode)[0] - posterior.log_density(z)[0]
    assert fall == pytest.approx(away @ np.linalg.solve(covariance, away) / 2, rel=1e-6)


def test_the_draws_have_the_exact_moments(exact, chains):
    _, mean, covariance = exact
    assert chains.fields["log_k"].shape == (2, 300, 144)
    drawn = np.dstack(
        [chains.fields["log_k"], chains.parameters["delay"] / DELAY.std, chains.predictions["ray"]]
    ).reshape(600, -1)
    rows = np.vstack([np.eye(145), SLOPES[ASKED]])
    scores = (drawn - rows @ mean) / np.sqrt(np.diag(rows @ covariance @ rows.T))
    assert np.abs(scores.mean(axis=0)).max() < 0.2
    assert np.abs(scores.std(axis=0) - 1).max() < 0.2
    assert scores.std() == pytest.approx(1, abs=0.03)
    # With the exact Hessian as its preconditioner, the sampler sees a standard normal.
    assert chains.statistics["n_steps"].mean() < 20
    assert chains.warnings == []


def test_the_intervals_of_a_linear_model_agree_with_the_chains(chains):
    assert list(chains.comparison) == ["delay", "log_k", "ray"]
    for name, each in chains.comparison.items():
        assert each.shift < 0.15
        assert each.width == pytest.approx(1, abs=0.15)
        assert each.coverage == pytest.approx(0.95, abs=0.03)
        assert f"\n{name} " in repr(chains)


def test_arviz_reads_the_chains(chains):
    import arviz

    tree = chains.to_arviz()
    np.testing.assert_array_equal(tree.posterior["log_k"], chains.fields["log_k"])
    np.testing.assert_allclose(arviz.ess(tree)["log_k"], chains.ess["log_k"])
    assert arviz.summary(tree, var_names=["delay", "ray"]).shape[0] == 2
    assert not tree.sample_stats["diverging"].any()


def test_a_skewed_posterior_matches_quadrature():
    data = fp.Observations(u=fp.Samples(POINTS[:1], [1.0], 0.4), errors="given")
    prior = fp.Prior(kernel="exponential", length=1e6, std=1.0, mean=0.0)
    chains = fp.invert(Tomography(MPI.COMM_WORLD), data, fp.CkleMap(), prior, members=0).sample(
        400, 1, warmup=100, target_accept=0.9
    )
    levels = np.linspace(-6, 3, 1000)
    weights = np.exp(-(levels**2) / 2 - (np.exp(levels) - 1) ** 2 / 2 / (0.4**2 + DELAY.std**2))
    weights /= weights.sum()
    drawn, mean = chains.fields["log_k"][..., 0], weights @ levels
    std = np.sqrt(weights @ (levels - mean) ** 2)
    assert mean < -0.2  # where the mode is 0
    assert drawn.mean() == pytest.approx(mean, abs=3 * std / np.sqrt(chains.ess["log_k"][0]))
    assert drawn.std() == pytest.approx(std, rel=0.2)
    assert chains.comparison["log_k"].width < 0.9


def test_failed_solves_are_divergences_and_are_reported(exact, monkeypatch):
    estimate, mean, covariance = exact
    posterior, std = estimate.posterior, np.sqrt(covariance[-1, -1])
    monkeypatch.setattr(LinearRays, "longest", DELAY.at(mean[-1] + 1.5 * std))
    assert posterior.log_density(posterior.mode + 2 * std * np.eye(145)[-1])[0] == -np.inf
    chains = estimate.sample(100, 1, warmup=20, target_accept=0.4, max_depth=4)
    failed, scores = chains.statistics["failed_solve"], chains.z[..., -1] - mean[-1]
    assert failed.any() and chains.statistics["diverging"][failed].all()
    assert scores.max() <= 1.5 * std
    assert scores.std() / std == pytest.approx(truncnorm.std(-np.inf, 1.5), rel=0.35)
    assert f"In {failed.sum()} of them the model could not be solved" in " ".join(chains.warnings)


def test_chains_that_have_not_mixed_are_told(exact):
    shown = []
    chains = exact[0].sample(30, 2, warmup=20, max_depth=1, progress=lambda *at: shown.append(at))
    assert shown[-1] == ("sampling", 50, 50)
    said = " ".join(chains.warnings)
    assert all(each in said for each in ("R-hat above", "effective sample size", "cut short"))
    drifting = np.linspace(0, 5, 200) + np.random.default_rng(0).normal(size=(1, 200))
    assert mixing(drifting)[0] > 1.2


def test_bad_input_is_refused(exact, monkeypatch):
    estimate = exact[0]
    with pytest.raises(ValueError, match="draws"):
        estimate.sample(0)
    with pytest.raises(fp.InputError, match="fewer draws"):
        estimate.sample(10**7)
    with pytest.raises(fp.InputError, match="Give 145 numbers"):
        estimate.posterior.log_density(np.zeros(144))
    with pytest.raises(fp.InputError, match="NaN"):
        estimate.posterior.hessian(np.zeros(145), np.full(145, np.nan))
    monkeypatch.setitem(sys.modules, "mici", None)
    with pytest.raises(ImportError, match="pip install mici"):
        estimate.sample()


def short_run(estimate, **options):
    chains = estimate.sample(10, 3, warmup=20, max_depth=4, **options)
    return np.dstack([chains.fields["log_k"], chains.predictions["ray"]])


def test_the_draws_depend_on_the_seed_and_not_on_the_ranks(exact, tmp_path):
    launch(__file__, tmp_path / "two.npy", ranks=2)
    one = short_run(exact[0])
    np.testing.assert_allclose(np.load(tmp_path / "two.npy"), one, atol=1e-5)
    assert np.abs(short_run(exact[0], seed=1) - one).mean() > 0.1


if __name__ == "__main__":
    found = short_run(linear(members=0)[0])
    if MPI.COMM_WORLD.rank == 1:
        np.save(sys.argv[1], found)
