"""A prior std that changes over the domain."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import LEFT_TO_RIGHT, ROUGH, box, calm_to_wild, resolved, site, skew
from scipy.stats import multivariate_normal

import fem_pickle as fp
from fem_pickle.fields.cosine_basis import CosineBasis
from fem_pickle.fields.covariances.choice import covariance_builder
from fem_pickle.fields.covariances.operators import DenseCovariance
from fem_pickle.fields.covariances.scaled import scaled
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.prior.evidence import Evidence, Hyperparameters
from fem_pickle.inversion.prior.varying_std import _Model
from fem_pickle.numerics.partition import Partition


@pytest.mark.parametrize(
    ("name", "warp", "tolerance"),
    [("dense", None, 1e-12), ("fft", None, 1e-9), ("vecchia", skew, 0.02)],
)
def test_every_product_is_that_of_the_scaled_matrix(name, warp, tolerance):
    points = fp.Diffusion(box(12, 10, warp=warp), LEFT_TO_RIGHT).centroids
    partition, scales = Partition(MPI.COMM_SELF, points), np.exp(points[:, 0] - 1)
    stationary = covariance_builder(points, partition, ROUGH, name == "dense")(ROUGH)
    covariance = scaled(stationary, scales)
    expected = ROUGH.between(points, points) * np.outer(scales, scales)
    picks, own = np.eye(120)[[3, 77]], partition.cells
    assert covariance.name == name
    np.testing.assert_allclose(covariance.variances, expected.diagonal())
    np.testing.assert_allclose(covariance.apply(picks), expected[[3, 77]], atol=tolerance)
    np.testing.assert_allclose(
        covariance.apply_one(partition, picks[1, own]), expected[77, own], atol=tolerance
    )
    np.testing.assert_allclose(
        covariance.columns(partition, np.array([3, 77])), expected[[3, 77]][:, own], atol=tolerance
    )
    draws = covariance.draw([np.random.default_rng(seed) for seed in range(2000)])
    np.testing.assert_allclose(draws.std(axis=0), scales, rtol=0.08)


@pytest.mark.parametrize("sides", [(3.0,), (1.0, 1.0), (4.0, 1.0, 0.5)])
def test_the_waves_are_orthonormal(sides):
    middles = np.meshgrid(*[(np.arange(24) + 0.5) / 24 * side for side in sides])
    points = np.stack(middles, axis=-1).reshape(-1, len(sides))
    waves = CosineBasis(np.array([np.zeros(len(sides)), sides]), 20)
    values = waves.at(points)
    np.testing.assert_allclose(values @ values.T / len(points), np.eye(len(waves)), atol=1e-12)
    np.testing.assert_array_equal(values[0], 1)


def test_score_gradient_and_information_are_those_of_the_dense_density():
    posed, _context, prior = site(samples=(6, 7), noise=0.01).posed()
    points, point = (
        posed.cells.centroids,
        Linearisation(posed, prior.link, prior.field.mean),
    )
    evidence = Evidence(
        point,
        point.sensitivities,
        np.ones(7),
        [0],
        [lambda kernel: DenseCovariance(kernel, points)],
        np.zeros(7),
        np.empty((7, 0)),
    )
    logs = dict.fromkeys(["std", "stretch", "shear", "height"], 0.0)
    at = Hyperparameters(
        "matern32", logs | {"length": -1.3, "nugget": -np.inf, "linearisation": -5}, ()
    )
    model = _Model(posed, evidence, at)
    weights, direction = 0.05 * np.random.default_rng(0).standard_normal((2, len(model.waves)))

    def matrix(step):
        rows = evidence.rows * np.exp(model.field(weights + step * direction))
        noise = np.r_[np.full(6, 1e-8), np.full(7, 1e-4 + np.exp(-10))]
        return rows @ at.kernel(2).between(points, points) @ rows.T + np.diag(noise)

    def density(step):
        return multivariate_normal(cov=matrix(step)).logpdf(evidence.data) + 6.5 * np.log(2 * np.pi)

    trial, change = model.trial(weights), np.linalg.solve(matrix(0), matrix(1e-4) - matrix(-1e-4))
    assert trial.score == pytest.approx(density(0))
    assert trial.gradient @ direction == pytest.approx((density(1e-4) - density(-1e-4)) / 2e-4)
    assert direction @ trial.fisher @ direction == pytest.approx(np.trace(change @ change) / 8e-8)


def test_it_is_found_and_makes_the_error_bars_honest_on_both_sides():
    made = calm_to_wild()
    varying, alike = (
        made.invert(fp.CkleMap(), fp.Prior(varying_std=choice)) for choice in ("auto", False)
    )
    assert [resolved(each)["varying_std"] for each in (varying, alike)] == [True, False]
    least, most = resolved(varying)["std_range"]
    assert 0.1 < least < 0.45
    assert 1.0 < most < 2.5

    def imbalance(estimate):
        values = made.problem.values
        misses = (values(estimate.log_k) - made.log_k) / values(estimate.log_k_std)
        is_top = made.problem.centroids[:, 1] > 0.5
        return abs(np.log(misses[is_top].std() / misses[~is_top].std()))

    assert imbalance(varying) < imbalance(alike) / 2


def test_a_prepared_ensemble_keeps_it(tmp_path):
    made, method = calm_to_wild(), fp.Pickle(ensemble=400, n_xi=60, n_eta=60)
    fp.prepare(made.problem, made.data, tmp_path / "kept", method, fp.Prior())
    reused = made.invert(method, fp.Prior(), prepared=tmp_path / "kept")
    fresh = made.invert(method, fp.Prior())
    assert resolved(reused)["std_range"] == pytest.approx(resolved(fresh)["std_range"])
    np.testing.assert_allclose(reused.log_k_std.x.array, fresh.log_k_std.x.array, atol=1e-6)


def test_folds_keep_it():
    made = calm_to_wild()
    closed, folded = (
        made.invert(fp.CkleMap(), fp.Prior(), folds=folds).summary["validation"]["log_k"]
        for folds in (0, 80)
    )
    assert folded["kriging_rmse"] == pytest.approx(closed["kriging_rmse"])


@pytest.mark.parametrize("seed", range(3))
def test_a_field_that_is_alike_everywhere_keeps_one_std(seed):
    made = site(kernel=ROUGH, samples=(30, 80), seed=seed)
    assert not resolved(made.invert(fp.CkleMap(), fp.Prior(), uncertainty=False))["varying_std"]


def test_a_named_kernel_keeps_one_std_unless_asked():
    made = calm_to_wild()
    found = [
        resolved(made.invert(fp.CkleMap(), fp.Prior(kernel="matern32", varying_std=choice)))
        for choice in ("auto", True)
    ]
    assert [each["varying_std"] for each in found] == [False, True]


def test_a_given_nugget_stays_the_same_everywhere():
    found = resolved(calm_to_wild().invert(fp.CkleMap(), fp.Prior(nugget=0.05)))
    assert (found["varying_std"], found["nugget"]) == (False, pytest.approx(0.05))


def test_a_method_that_cannot_fit_it_says_so():
    estimate = calm_to_wild().invert(fp.Kriging(), fp.Prior(varying_std=True))
    assert not resolved(estimate)["varying_std"]
    assert any("same everywhere" in warning for warning in estimate.warnings)


@pytest.mark.parametrize(
    "keys", [{"std": 1.0}, {"facies": (0, 1)}, {"fit_to": "log_k"}, {"fit": "leave-one-out"}]
)
def test_keys_that_rule_it_out_are_refused(keys):
    with pytest.raises(ValueError, match="remove varying_std"):
        fp.Prior(varying_std=True, **keys)
