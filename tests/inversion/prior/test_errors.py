"""Errors that are fitted to the data, and outliers."""

from dataclasses import replace

import numpy as np
import pytest
from finer import fine_site, problem_of
from helpers import KNOWN, error, kriging_error, read_cells, site

import fem_pickle as fp
from fem_pickle.inversion.prior.errors.outliers import find_outliers

SMALL = fp.Pickle(ensemble=600, n_xi=120, n_eta=120)


@pytest.fixture(scope="module")
def clean():
    return fine_site().case().run()


@pytest.fixture(scope="module")
def without_residual():
    return fine_site().case(model_error="none").run()


def test_finer_ground_gives_errors_and_honest_bands(clean):
    summary = clean.summary
    assert error(clean) < 0.85 * kriging_error(clean)
    assert 0.88 < summary["errors"]["log_k"]["coverage_95"] <= 1
    assert 0.01 < summary["fitted_errors"]["u"] < 0.3
    assert summary["fitted_errors"]["log_k"] > 0.05
    assert (summary["flagged"], summary["contradictions"]) == ([], [])
    assert summary["verdict"]["believe"] == "yes"


@pytest.mark.parametrize(
    "method",
    [
        SMALL,
        SMALL.model_copy(update={"refine": False}),
        fp.PilotPoints(),
        fp.Cokriging(ensemble=1000),
        fp.Map(),
    ],
    ids=["pickle", "unrefined", "pilot points", "cokriging", "map"],
)
def test_every_method_gets_the_same_readings_and_errors(clean, without_residual, method):
    estimate = fine_site().case(method).run()
    assert estimate.converged
    alike = clean if method is SMALL else without_residual
    assert estimate.summary["fitted_errors"] == pytest.approx(alike.summary["fitted_errors"])
    assert error(estimate) < 1.25 * error(clean)


def test_realisations_spread_as_the_error_bars_say(clean):
    spread = clean.realisations(40).std(axis=0)
    assert np.median(spread / clean.problem.values(clean.log_k_std)) == pytest.approx(1, abs=0.12)


def test_facies_in_finer_ground():
    estimate = fine_site(facies=True).case(prior=fp.Prior(facies=(1, -1))).run()
    assert estimate.summary["fitted_errors"]["u"] > 0.01
    assert error(estimate) < kriging_error(estimate)


@pytest.mark.parametrize("prior", [KNOWN, fp.Prior()], ids=["known", "fitted"])
def test_many_exact_data_get_no_errors_and_the_same_estimate(prior):
    made = site(samples=(30, 60))
    auto = made.invert(fp.CkleMap(), prior)
    made.data = replace(made.data, errors="given")
    given = made.invert(fp.CkleMap(), prior).log_k.x.array
    # Fitted errors come with the posterior mean of the variance, and given ones with its mode.
    np.testing.assert_allclose(auto.log_k.x.array, given, atol=1e-3 if prior is KNOWN else 0.03)
    assert not any(auto.summary["fitted_errors"].values())


def test_noise_that_was_not_stated_is_found():
    made = site(samples=(15, 120), noise=0.01)
    made.data = replace(made.data, u=replace(made.data.u, std=None))
    assert made.invert(fp.CkleMap()).summary["fitted_errors"]["u"] == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize("samples", [(8, 12), (30, 60)], ids=["few", "many"])
def test_nothing_switches_on_whether_wells_lie_at_centroids(samples):
    made = site(samples=samples, noise=1e-3)
    centred = made.invert(fp.CkleMap())
    moved = [replace(each, points=each.points + 1e-5) for each in (made.data.log_k, made.data.u)]
    made.data = replace(made.data, log_k=moved[0], u=moved[1])
    beside = made.invert(fp.CkleMap())
    np.testing.assert_allclose(beside.log_k.x.array, centred.log_k.x.array, atol=0.01)
    np.testing.assert_allclose(beside.log_k_std.x.array, centred.log_k_std.x.array, atol=0.003)


@pytest.mark.parametrize("wrong", [[7], [3, 20, 41]], ids=["one", "three"])
def test_mistyped_heads_are_named_and_discounted(clean, wrong, tmp_path):
    made = fine_site()
    estimate = made.case(u=made.heads(lambda u: u + 3 * np.isin(np.arange(50), wrong))).run()
    assert estimate.summary["flagged"] == [f"u sample {row + 1}" for row in wrong]
    assert error(estimate) < 1.08 * error(clean)
    estimate.save(tmp_path, report=False)
    heads = read_cells(tmp_path, "well-fit.csv")[-50:]
    np.testing.assert_array_equal(np.flatnonzero(heads["flagged"]), wrong)
    np.testing.assert_allclose(heads["error"][wrong], 3, rtol=0.2)


@pytest.mark.parametrize("method", [fp.CkleMap(), fp.Kriging()], ids=["ckle-map", "kriging"])
def test_a_mistyped_sample_of_log_k_is_named_too(method):
    made = site(samples=(40, 20))
    values = made.data.log_k.values + 9 * (np.arange(40) == 4)
    made.data = replace(made.data, log_k=replace(made.data.log_k, values=values))
    estimate = made.invert(method)
    assert estimate.summary["flagged"] == ["log_k sample 5"]
    assert error(estimate) < 0.4


def test_given_errors_are_held_and_nothing_is_discounted():
    made = fine_site()
    heads = replace(made.heads(lambda u: u + 2.0 * (np.arange(50) == 7)), std=0.2)
    estimate = made.case(u=heads, errors="given").run()
    np.testing.assert_array_equal(estimate._outcome.wells["u"].errors, 0.2)
    assert not any(estimate.summary["fitted_errors"].values())


def test_an_outlier_is_its_miss_from_all_others_by_dense_algebra():
    points, random = np.linspace(0, 1, 40), np.random.default_rng(0)
    covariance = np.exp(-np.abs(points[:, None] - points) / 3) + 1e-3 * np.eye(40)
    data = np.linalg.cholesky(covariance) @ random.standard_normal(40) + 2.0 * (np.arange(40) == 9)
    rest = np.arange(40) != 9
    expected = data[9] - covariance[9, rest] @ np.linalg.solve(
        covariance[rest][:, rest], data[rest]
    )
    misses = find_outliers(np.linalg.inv(covariance), data, [(np.ones(40, bool), 1)], np.zeros(40))
    np.testing.assert_allclose(misses, expected * ~rest)


def test_readings_that_no_field_fits_are_named_and_loosened():
    made = fine_site()
    heads = made.heads(lambda u: u - 40.0 * (np.arange(50) == 7))
    estimate = made.case(
        fp.CkleMap(max_steps=30), problem=problem_of(), u=heads, errors="given"
    ).run()
    assert not estimate.converged
    assert np.ptp(estimate.log_k.x.array) < 12
    assert any("These resist most: u sample 8 " in each for each in estimate.warnings)
    assert estimate.summary["verdict"]["believe"] == "no"


def test_a_well_whose_whole_series_is_off_is_an_outlier():
    """Thirty wells along a line, each read three times, in ground that they share."""
    places, random = np.repeat(np.arange(30.0), 3), np.random.default_rng(0)
    covariance = np.exp(-((places[:, None] - places) ** 2) / 18) + 0.02**2 * np.eye(90)
    covariance += 0.1**2 * (places[:, None] == places)
    clean = np.linalg.cholesky(covariance) @ random.standard_normal(90)

    def misses(data):
        groups, series = [(np.ones(90, bool), 1)], list(np.arange(90).reshape(30, 3))
        return find_outliers(np.linalg.inv(covariance), data, groups, np.zeros(90), series=series)

    assert not misses(clean).any()
    np.testing.assert_allclose(misses(clean + 2 * (places == 5)), 2.0 * (places == 5), atol=0.3)
    assert np.flatnonzero(misses(clean + (np.arange(90) == 16))).tolist() == [16]
