"""A model that lacks a source: the residual of its equation, and what is said of it."""

import re
import sys
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from helpers import BOX_CASE, LEFT_TO_RIGHT, box, cli, draw_field, launch, read_cells, write_table
from scipy.stats import multivariate_normal

import fem_pickle as fp
from fem_pickle.inversion.prior import residual
from fem_pickle.models.binding.predictions import predictor

WELL, SMOOTH = np.array([0.66, 0.41]), fp.Prior(kernel="matern52", length=0.25, std=0.3, mean=0.0)
ASKED = [fp.Prediction("outflow", flow="right")]
LACKING = {
    "nothing": ([], []),
    "well": ([], [fp.Well([WELL], -0.5)]),
    "side": ([fp.Flux("top", 0.7)], []),
}


def site(lacking, **options):
    """The problem as stated, its data from a finer mesh with what it lacks, and the outflow."""
    boundaries, sources = LACKING[lacking]
    true = fp.Groundwater(box(32, 32), [*LEFT_TO_RIGHT, *boundaries], sources)
    log_k, random = 0.3 * draw_field(true.centroids), np.random.default_rng(0)
    wells, run = random.choice(1024, 90, replace=False), true.forward_run(log_k)
    data = fp.Observations(
        fp.Samples(true.centroids[wells[:30]], log_k[wells[:30]], 0.05),
        fp.Samples(true.centroids[wells], run.u[0, 0, wells] + random.normal(0, 0.002, 90)),
    )
    outflow = predictor(true, run.model, ASKED).simulate(log_k).predicted[0]
    return fp.Groundwater(box(16, 16), LEFT_TO_RIGHT, **options), data, outflow


def test_the_odds_of_each_size_and_place_are_those_of_dense_gaussian_densities():
    random = np.random.default_rng(0)
    slopes, data = 8 * random.standard_normal((9, 7)), 2 * random.standard_normal(9)
    modes, places = (
        residual.ResidualModes.__new__(residual.ResidualModes),
        np.array([0.2, 0.3, 0.5]),
    )
    modes._part, modes._inside = np.repeat([0, 1, 2], [2, 2, 3]), SimpleNamespace(sizes=places)
    found, means, gain = modes._posterior(slopes, data)
    wanted, coefficients = np.empty(found.shape), np.zeros(7)
    for *sizes, place in product(*map(range, found.shape)):
        variances = residual._SHARES[sizes][modes._part] ** 2 * np.r_[1, 1, 1, 1, np.eye(3)[place]]
        covariance = np.eye(9) + slopes * variances @ slopes.T
        prior = residual._ODDS[range(3), sizes].prod() * places[place]
        wanted[*sizes, place] = weight = prior * multivariate_normal(cov=covariance).pdf(data)
        coefficients += weight * variances * (np.linalg.solve(covariance, data) @ slopes)
    np.testing.assert_allclose(found, wanted / wanted.sum(), rtol=1e-8)
    assert np.exp(gain) == pytest.approx(
        wanted.sum() / multivariate_normal(cov=np.eye(9)).pdf(data)
    )
    np.testing.assert_allclose(means, coefficients / wanted.sum(), rtol=1e-7)


@pytest.mark.parametrize("scheme", ["two-point", "elements"])
def test_a_missing_well_is_named_with_its_place_and_the_prediction_holds(scheme):
    problem, data, outflow = site("well", scheme=scheme)
    estimate = fp.invert(problem, data, prior=SMOOTH, predictions=ASKED)
    [finding] = estimate.summary["model_error"]["findings"]
    rate, *place = map(float, re.findall(r"\d\.\d+", finding))
    assert "outflow" in finding and rate == pytest.approx(0.5, rel=0.3)
    assert np.linalg.norm(place - WELL) < 0.1
    assert estimate.summary["verdict"]["believe"] != "yes"
    assert estimate.predictions["outflow"].low < outflow < estimate.predictions["outflow"].high
    solved = problem.with_unexplained(estimate.unexplained).solve(estimate.log_k)
    np.testing.assert_allclose(problem.values(solved), problem.values(estimate.u), atol=1e-9)
    exact = fp.invert(problem, replace(data, model_error="none"), prior=SMOOTH, predictions=ASKED)
    assert exact.unexplained is None
    assert not exact.predictions["outflow"].low < outflow < exact.predictions["outflow"].high


def test_a_missing_well_is_found_in_a_models_own_output_with_its_stated_noise():
    true, random = (
        fp.Groundwater(box(16, 16), LEFT_TO_RIGHT, LACKING["well"][1]),
        np.random.default_rng(0),
    )
    log_k, cells = 0.3 * draw_field(true.centroids), random.choice(256, 90, replace=False)
    heads = true.values(true.solve(log_k))[cells] + random.normal(0, 0.002, 90)
    data = fp.Observations(
        fp.Samples(true.centroids[cells[:30]], log_k[cells[:30]]),
        fp.Samples(true.centroids[cells], heads, 0.002),
    )
    estimate = fp.invert(fp.Groundwater(box(16, 16), LEFT_TO_RIGHT), data, fp.CkleMap())
    assert "Look there for a well" in " ".join(estimate.warnings)


def test_a_fitted_prior_is_not_left_distorted_by_a_missing_well():
    """Without the well, the first fit finds streaks of low k, and takes good data for outliers."""
    problem, data, _ = site("well")
    estimate = fp.invert(problem, data)
    assert np.ptp(problem.values(estimate.log_k)) < 1.8
    assert not any("log_k" in name for name in estimate.summary["flagged"])
    assert "Look there for a well" in " ".join(estimate.warnings)


def test_a_leaky_side_is_named_and_a_right_model_is_left_alone():
    problem, data, _ = site("side")
    findings = fp.invert(problem, data, prior=SMOOTH).summary["model_error"]["findings"]
    assert re.search(
        r"an inflow .* closed boundary, most of all near \(.*, 0\.9", " ".join(findings)
    )
    estimate = fp.invert(*site("nothing")[:2], prior=SMOOTH)
    assert estimate.summary["model_error"]["findings"] == []
    assert np.abs(estimate.unexplained.x.array).sum() < 0.05


def test_forward_gives_the_reported_heads_from_cells_csv(tmp_path):
    data = site("well")[1]
    for name, samples in (("log_k", data.log_k), ("u", data.u)):
        write_table(tmp_path / f"{name}.csv", "x,y,value", samples.points, samples.values)
    (case := tmp_path / "case.toml").write_text(BOX_CASE.format(cells=16).split("[reference]")[0])
    assert cli("run", case, "--out", tmp_path / "run").exit_code == 0
    assert "unexplained inflow" in (tmp_path / "run/report.html").read_text()
    cli("forward", case, "--field", tmp_path / "run/cells.csv", "--out", tmp_path, "--no-report")
    np.testing.assert_allclose(
        read_cells(tmp_path)["u"], read_cells(tmp_path / "run")["u"], atol=1e-9
    )
    assert "unexplained" in (tmp_path / "budget.csv").read_text()
    lines = (tmp_path / "run/cells.csv").read_text().splitlines()
    lines[3] = lines[3].rpartition(",")[0] + ","
    (blank := tmp_path / "blank.csv").write_text("\n".join(lines))
    refused = cli("forward", case, "--field", blank, "--out", tmp_path / "other")
    assert "row 4: 'unexplained' is blank" in refused.output


def test_a_depletion_lies_between_nothing_and_the_wells_rate():
    problem, data, _ = site("nothing")
    few = fp.Observations(
        fp.Samples([[0.2, 0.2]], [0.0]), fp.Samples(data.u.points[:3], data.u.values[:3])
    )
    pumping = {"sources": [fp.Well([[0.9, 0.5]], -2.0)], "change": True}
    asked = [
        fp.Prediction("taken", flow="right", **pumping),
        fp.Prediction("fall", u=[0.1, 0.9], **pumping),
    ]
    found = fp.invert(problem, few, prior=fp.Prior(std=2.5), predictions=asked).predictions
    assert 0 <= found["taken"].low < found["taken"].value < found["taken"].high <= 2
    assert found["fall"].low < found["fall"].value < found["fall"].high <= 0


def test_the_only_outlet_gives_all_that_a_well_takes_and_needs_no_advice():
    problem = fp.Groundwater(box(8, 8), LEFT_TO_RIGHT[1:], [fp.Recharge(1.0)])
    data = fp.Observations(u=fp.Samples([[0.1, 0.3], [0.52, 0.8], [0.7, 0.2]], [0.5, 0.3, 0.27]))
    asked = fp.Prediction("taken", flow="right", sources=[fp.Well([[0.3, 0.5]], -2.0)], change=True)
    estimate = fp.invert(problem, data, prior=fp.Prior(mean=0, std=2), predictions=[asked])
    assert (estimate.predictions["taken"].low, estimate.predictions["taken"].high) == pytest.approx(
        (2, 2)
    )
    assert estimate.summary["predictions"][0]["advice"] is None


@pytest.mark.parametrize(
    "well", [fp.Well(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.1, -0.1), fp.Well([WELL], 0.0)]
)
def test_wells_in_a_region_or_of_no_rate_get_intervals_where_no_side_is_closed(well):
    sides = [fp.Dirichlet(side, lambda x: 1 - x[0]) for side in ("left", "right", "top", "bottom")]
    asked = fp.Prediction("taken", flow="right", sources=[well], change=True)
    estimate = fp.invert(
        fp.Groundwater(box(8, 8), sides), site("nothing")[1], prior=SMOOTH, predictions=[asked]
    )
    found = estimate.predictions["taken"]
    assert -1e-9 <= found.low <= found.value <= found.high < 0.4
    assert estimate.summary["model_error"]["shares"]["sides"] == 0


def everything():
    problem, data, _ = site("well")
    estimate = fp.invert(problem, data, prior=SMOOTH, predictions=ASKED, folds=2, realisations=1)
    fields = map(problem.values, (estimate.log_k, estimate.log_k_std, estimate.unexplained))
    return np.r_[*fields, estimate.predictions["outflow"].low, estimate.realisations(1)[0]]


def test_two_ranks_agree_with_one(tmp_path):
    launch(__file__, tmp_path / "two.npy", ranks=2)
    np.testing.assert_allclose(np.load(tmp_path / "two.npy"), everything(), atol=1e-4)


if __name__ == "__main__":
    found = everything()
    if MPI.COMM_WORLD.rank == 0:
        np.save(sys.argv[1], found)
