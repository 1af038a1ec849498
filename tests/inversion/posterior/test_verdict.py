"""The verdict says yes only to a run that has passed its checks."""

from copy import deepcopy

import numpy as np
import pytest
from finer import fine_site
from helpers import site

import fem_pickle as fp
from fem_pickle.inversion.posterior.diagnostics import diagnose
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.io.results.verdict import verdict
from fem_pickle.models.observations.data import Readings
from fem_pickle.models.words import GROUNDWATER


@pytest.fixture(scope="module")
def good():
    summary = fine_site().case().run().summary
    assert summary["verdict"]["believe"] == "yes"
    return summary


def said(found):
    return found["believe"], " ".join(found["reasons"])


def diagnosed(misfits, points, **more):
    rows, values = np.arange(len(misfits)), np.linspace(0, 1, len(misfits))
    samples = Readings(rows, 0, points, values, 0.0, "well", rows, **more)
    return diagnose({"u": WellFit(samples, values + misfits, rows < 0)}, None)


def test_noise_has_standard_normal_scores_and_a_pattern_stands_out():
    random, wells = np.random.default_rng(0), np.repeat(np.arange(40), 30)
    points, times = random.random((40, 2))[wells], np.tile(np.arange(30.0), 40)

    def scores(pattern):
        found = diagnosed(pattern + random.normal(size=1200), points, times=times, series=wells)
        assert found["independent_data"] == 40
        return found["in_space"]["z"], found["in_time"]["z"]

    of_noise = np.array([scores(0) for _ in range(200)])
    np.testing.assert_allclose(of_noise.std(axis=0), 1, atol=0.15)
    assert np.mean(of_noise > 2.33) < 0.02
    assert np.greater(scores(points[:, 0] - 0.5), 3).tolist() == [True, False]
    assert np.greater(scores(np.sin(times * np.pi / 7.5)), 3).tolist() == [False, True]


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("diagnostics.in_time", {"z": 1.0, "share": 0.9, "over_errors": 4.0}, "pattern in time"),
        ("diagnostics.in_time", {"z": 4.0, "share": 0.3}, "pattern in time"),
        ("diagnostics.signal", 0.1, "not small beside"),
        ("validation.u.interpolation_rmse", 0.01, "no better than interpolation"),
        ("validation.u", None, "nothing tests the model"),
    ],
)
def test_each_failed_check_is_a_reason(good, path, value, words):
    branch = summary = deepcopy(good)
    *within, last = path.split(".")
    for key in within:
        branch = branch[key]
    branch[last] = value
    believe, reasons = said(verdict(summary, [], GROUNDWATER))
    assert believe == "with care"
    assert words in reasons


@pytest.mark.parametrize(
    ("name", "value", "prior", "believe"),
    [
        ("aquifer.specific_yield", 0.2, (0.01, 0.1, 1), "yes"),
        ("aquifer.specific_yield", 4e-4, (4e-5, 4e-4, 4e-3), "with care"),
        ("aquifer.storage", 2.9, (0.3, 3, 30), "no"),
        ("source.0.rate", -20.0, (-10, -1, -0.1), "yes"),
        ("source.0.rate", -200.0, (-10, -1, -0.1), "with care"),
        ("boundary.0.dirichlet", 12.5, (8, 10, 12), "yes"),
        ("boundary.0.dirichlet", 14.0, (8, 10, 12), "with care"),
    ],
)
def test_numbers_must_be_plausible(good, name, value, prior, believe):
    number = dict(zip(("prior_low", "prior_value", "prior_high"), prior, strict=True))
    number |= {"name": name, "value": value, "meaning": "value"}
    found = said(verdict({**good, "parameters": [number]}, [], GROUNDWATER))
    assert found[0] == believe
    assert (name in found[1]) == (believe != "yes")


def test_a_tie_with_interpolation_is_said_but_is_no_fault(good):
    summary = deepcopy(good)
    figures = summary["validation"]["u"]
    figures["interpolation_rmse"] = figures["rmse"] / 1.05
    believe, reasons = said(verdict(summary, [], GROUNDWATER))
    assert believe == "yes"
    assert "no better than interpolation" in reasons
    assert "interpolation" not in said(good["verdict"])[1]


def test_five_heads_are_too_few():
    believe, reasons = said(site(samples=(2, 5)).invert(fp.CkleMap()).summary["verdict"])
    assert believe == "with care"
    assert "Too few independent measurements (7)" in reasons


def test_one_k_cannot_fit_uneven_ground():
    made = fine_site(std=2.0)
    heads = fp.Samples(made.data.u.points, made.data.u.values, 0.01)
    believe, reasons = said(made.case(fp.Uniform(), u=heads).run().summary["verdict"])
    assert believe == "no"
    assert "One k cannot fit" in reasons
    assert "pattern in space" in reasons


@pytest.mark.parametrize("factor", [1, 10])
def test_a_missed_flow_is_named(factor):
    made = fine_site()
    flow = made.true_predictions["outflow"]
    summary = made.case(flows=[fp.Flow("right", factor * flow, abs(flow) / 2)]).run().summary
    assert ("misses the measured flow of right" in said(summary["verdict"])[1]) == (factor > 1)
