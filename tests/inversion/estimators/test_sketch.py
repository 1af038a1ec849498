"""PICKLE at the size that opens the refinement, and on models in time."""

import numpy as np
import pytest
from helpers import error, kriging_error, site
from strips import strip

import fem_pickle as fp
from fem_pickle.inversion.estimators.pickle import sketch
from fem_pickle.inversion.pipeline import run_inversion
from fem_pickle.inversion.plan import RunPlan, check_plan
from fem_pickle.inversion.posterior.validation import rms
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.models.observations.data import Readings


def test_the_default_solves_an_ensemble_and_its_refinement_ends_where_ckle_map_does():
    made = site(samples=(20, 60))
    default, direct = made.invert(), made.invert(fp.CkleMap())
    assert default.summary["pde_solves"]["ensemble"] >= 64
    assert default.summary["unrefined"]["errors"]["log_k"]["rmse"] < 0.5 * kriging_error(default)
    assert error(default) == pytest.approx(error(direct), rel=0.01)
    assert default.warnings == []


def in_time(settings):
    model, states = strip()
    points = model.parameters.cells.centroids
    truth = model.parameters.join(0.5 * np.sin(points[:, 0] / 2))
    places = np.array([3, 8, 3, 8, 3, 8, -1])

    def data(places, values, std):
        count, names = len(places), np.arange(len(places)).astype(str)
        return Readings(
            places=places,
            points=points[places],
            states=states[:count],
            values=values,
            std=np.full(count, std),
            names=names,
            rows=np.arange(count),
        )

    readings = data(places, model.simulate(truth).predicted, 0.02)
    prior = fp.Prior(kernel="matern52", length=3.0, std=0.3, mean=0.0)
    problem = InverseProblem(model, data(places[:1], truth[3:4], 0.0), readings, prior)
    context, plan = RunContext(), RunPlan(settings)
    return run_inversion(check_plan(problem, context, plan), context, plan)


@pytest.fixture(scope="module")
def exact():
    return in_time(fp.CkleMap())


@pytest.mark.parametrize("room", [sketch.MOST_STATE_VALUES, 0], ids=["residual", "first order"])
def test_the_default_works_in_time_with_or_without_room_for_the_history(exact, room, monkeypatch):
    monkeypatch.setattr(sketch, "MOST_STATE_VALUES", room)
    found, gap = in_time(fp.Pickle()).fit, rms(exact.kriged().log_k - exact.fit.log_k)
    assert ("pickle" in found.history) == (room > 0)
    assert rms(found.unrefined.log_k - exact.fit.log_k) < 0.6 * gap
    np.testing.assert_allclose(found.values, exact.fit.values, atol=2e-3)


@pytest.mark.parametrize(
    "settings",
    [fp.Pickle(ensemble=60, refine=False), fp.Cokriging(ensemble=100)],
    ids=["pickle", "cokriging"],
)
def test_ensembles_work_in_time(exact, settings):
    found = in_time(settings)
    gap = rms(exact.kriged().log_k - exact.fit.log_k)
    assert rms(found.fit.log_k - exact.fit.log_k) < 0.7 * gap
    assert found.states.shape == found.fit.u_std.shape == exact.states.shape
