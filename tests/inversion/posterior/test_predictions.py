"""Uncertain numbers, measured flows, contradictions and predictions."""

from dataclasses import replace

import numpy as np
import pytest
from finer import PREDICTIONS, RECHARGE, fine_site, problem_of
from helpers import error, read_cells

import fem_pickle as fp
from fem_pickle.fields.fitting import MEAN_STD
from fem_pickle.fields.kernels import Kernel

UNREFINED = fp.Pickle(ensemble=800, n_xi=120, n_eta=120, refine=False)
GIVEN = fp.Prior(kernel="exponential", length=0.25, std=1.0)


def guessed():
    return problem_of(fp.Uncertain(61.0, std=1.0), fp.Uncertain(2 * RECHARGE, factor=2))


def asked(case, **changes):
    return replace(case, predictions=PREDICTIONS, **changes).run()


@pytest.fixture(scope="module")
def clean():
    return asked(fine_site().case())


def test_predictions_come_near_the_values_of_the_finer_ground(clean, tmp_path):
    for name, truth in fine_site().true_predictions.items():
        found = clean.predictions[name]
        assert abs(found.value - truth) < 3 * found.std
        assert found.high - found.low == pytest.approx(3.92 * found.std, rel=0.2)
        assert found.std < 0.5 * found.prior_std
    clean.save(tmp_path, report=False)
    assert (
        (tmp_path / "predictions.csv").read_text().startswith("name,value,std,low,high,prior_std\n")
    )
    np.testing.assert_allclose(
        read_cells(tmp_path, "predictions.csv")["low"],
        [each.low for each in clean.predictions.values()],
    )


@pytest.mark.parametrize(
    "method", [fp.CkleMap(), UNREFINED, fp.Map()], ids=["ckle-map", "unrefined", "map"]
)
def test_wrong_guesses_are_corrected(clean, method):
    estimate = fine_site().case(method, problem=guessed()).run()
    level, rate = (estimate.parameters[key] for key in ("boundary.0.dirichlet", "source.0.rate"))
    assert level.low < 60 < level.high < level.low + 1.5
    assert rate.low < RECHARGE < rate.high
    assert error(estimate) < (1.08 if method == fp.CkleMap() else 1.3) * error(clean)


def test_the_posterior_and_the_wells_for_a_prediction_are_those_of_dense_algebra():
    made = fine_site()
    data = {name: replace(getattr(made.data, name), std=0.2) for name in ("log_k", "u")}
    estimate = asked(made.case(prior=GIVEN, problem=guessed(), errors="given", **data), members=0)
    inversion, points = estimate._inversion, estimate.problem.centroids
    at, size = inversion.fit.values, len(points)

    def slopes(function):
        return np.array(
            [(function(at + 1e-6 * e) - function(at)) / 1e-6 for e in np.eye(size + 2)]
        ).T

    covariance, model = np.eye(size + 2), inversion.problem.model
    covariance[:size, :size] = (
        Kernel("exponential", 1.0, (0.25,)).between(points, points) + MEAN_STD**2
    )
    samples = inversion.problem.log_k
    rows = np.vstack(
        [np.eye(size + 2)[samples.places], slopes(lambda x: model.simulate(x).predicted)]
    )
    among = rows @ covariance @ rows.T + np.diag(
        np.r_[samples.std, inversion.problem.readings.std] ** 2
    )
    covariance -= covariance @ rows.T @ np.linalg.solve(among, rows @ covariance)
    stds = np.r_[inversion.fit.log_k_std, inversion.fit.scores_std]
    np.testing.assert_allclose(stds, covariance.diagonal() ** 0.5, rtol=0.01)
    targets = slopes(lambda x: inversion.plan.questions.model.simulate(x).predicted)
    variances = (targets @ covariance @ targets.T).diagonal()
    np.testing.assert_allclose(
        [each.std for each in estimate.predictions.values()], variances**0.5, rtol=0.02
    )

    heads = slopes(lambda x: model.simulate(x).states[0])
    gains = (heads @ covariance @ targets[2]) ** 2 / (
        (heads @ covariance * heads).sum(axis=1) + 0.2**2
    )
    gains[inversion.problem.readings.places] = 0
    found = estimate.suggest(1, prediction="drawdown")
    assert (gains[found.cells[0]], found.reductions[0] * variances[2]) == pytest.approx(
        (gains.max(),) * 2, rel=0.03
    )
    with pytest.raises(fp.InputError, match="Did you mean 'drawdown'"):
        estimate.suggest(1, prediction="drawdwn")


@pytest.mark.parametrize("method", [fp.CkleMap(), UNREFINED], ids=["ckle-map", "unrefined"])
def test_a_measured_flow_is_matched(method):
    made = fine_site()
    measured = 1.5 * made.true_predictions["outflow"]
    problem = problem_of(recharge=fp.Uncertain(RECHARGE, factor=2))
    estimate = asked(
        made.case(method, problem=problem, flows=[fp.Flow("right", measured, -0.02 * measured)])
    )
    assert estimate.predictions["outflow"].value == pytest.approx(measured, rel=0.08)
    assert estimate.summary["observations"]["flow"] == 1


def test_wild_ground_allows_for_channels_until_a_flow_is_measured():
    made = fine_site(std=3.0)
    prior, few = fp.Prior(kernel="exponential", length=0.1, std=3.0), slice(15)
    heads = fp.Samples(made.data.u.points[few], made.data.u.values[few])
    found = asked(made.case(prior=prior, u=heads), members=0)
    outflow = found.predictions["outflow"]
    assert outflow.with_channels < min(3 * outflow.value, outflow.low)
    assert found.predictions["head"].with_channels is None
    assert any("rests on the prior. Measuring the flow" in each for each in found.warnings)
    truth = made.true_predictions["outflow"]
    gauged = asked(
        made.case(prior=prior, u=heads, flows=[fp.Flow("right", truth, -0.05 * truth)]), members=0
    )
    assert 1.25 * truth < gauged.predictions["outflow"].low < truth


@pytest.mark.parametrize(
    ("left", "change", "name", "value"),
    [
        (62.0, lambda u: u, "boundary.0.dirichlet", 60.0),
        (60.0, lambda u: u + 2, "observations.u offset", 2.0),
        (60.0, lambda u: u / 0.3048, "observations.u factor", 3.281),
    ],
    ids=["level", "datum", "feet"],
)
def test_a_wrong_number_that_was_called_certain_is_named(left, change, name, value):
    made = fine_site()
    estimate = made.case(problem=problem_of(left), u=made.heads(change)).run()
    first = estimate.summary["contradictions"][0]
    assert first["name"] == name
    assert abs(first["preferred"] - value) < 3 * first["std"] < 0.5
    assert any(first["remedy"] in each for each in estimate.warnings)
    assert estimate.summary["verdict"]["believe"] == "no"
