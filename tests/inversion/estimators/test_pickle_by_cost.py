"""PICKLE at the sizes that it takes before a refinement, and on models in time."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import error, kriging_error, site
from scipy.sparse import eye_array
from strips import strip

import fem_pickle as fp
from fem_pickle.base.errors import SolveError
from fem_pickle.fields.joint import JointGaussian
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.estimators.pickle import estimator, first_order
from fem_pickle.inversion.estimators.pickle import settings as pickle_settings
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


@pytest.fixture(scope="module")
def posed():
    problem, context, prior = site(noise=0.01).posed()
    return problem, replace(context, uncertainty=False), prior


def test_a_large_mesh_takes_fewer_terms_and_members(monkeypatch):
    monkeypatch.setattr(pickle_settings, "_VALUES", 30 * 16**2)
    found = site(samples=(20, 60)).invert(uncertainty=False)
    ran = found.summary["settings"]["pickle"]
    assert (ran["n_xi"], ran["ensemble"], ran["covariance"]) == (30, 16, "shrinkage")
    assert found.summary["unrefined"]["errors"]["log_k"]["rmse"] < 0.8 * kriging_error(found)


def test_the_refinement_starts_from_the_more_probable_estimate(posed):
    problem, context, prior = posed
    first = estimator.estimate(problem, context, prior, fp.Pickle())
    mode = first.laplace.covariance.representer_weights(
        problem.readings.values, first.laplace.variances
    )
    fits = [
        estimator.estimate(problem, context, replace(prior, initial_weights=each), fp.Pickle())
        for each in (mode, -mode)
    ]
    assert [each.details["refinement_start"] for each in fits] == ["prior", "pickle"]
    for each in fits:
        np.testing.assert_allclose(each.log_k, first.log_k, atol=0.02)


def test_the_estimate_keeps_its_expansions_and_objective(posed):
    first = estimator.estimate(*posed, fp.Pickle()).unrefined
    solution = first.pickle
    np.testing.assert_allclose(solution.latent_at(solution.xi), first.log_k)
    np.testing.assert_allclose(solution.u_at(solution.eta), first.u)
    assert solution.objective().value(solution.x) == pytest.approx(first.history["pickle"][-1])


def test_a_failed_ensemble_leaves_the_linearised_estimate(posed, monkeypatch):
    def fail(*_):
        raise SolveError("A member has no solution.")

    problem, _, prior = posed
    monkeypatch.setattr(type(problem.model), "ensemble", fail)
    fit = estimator.estimate(*posed, fp.Pickle())
    assert fit.converged
    assert fit.details["residual"] == "linearised"
    assert rms(fit.unrefined.log_k - fit.log_k) < 0.8 * rms(prior.gaussian.mean - fit.log_k)


def test_many_scalars_are_expanded_in_the_combinations_that_the_readings_see(posed):
    problem, context, prior = posed
    cells, readings = len(problem.cells), len(problem.readings)
    model = problem.model.with_inflows(eye_array(cells, 200, format="csr"), 1e-3 * np.eye(200))
    problem = replace(problem, model=model)
    gaussian = JointGaussian(prior.field, problem.partition)
    prior = replace(prior, gaussian=gaussian, initial_weights=None)
    point = Linearisation(problem, prior.link, prior.gaussian.mean)
    terms, seen = (
        first_order.leading_scalars(point, 50, 0)[:, cells:],
        point.sensitivities[:, cells:],
    )
    np.testing.assert_allclose(terms @ terms.T, np.eye(readings), atol=1e-6)
    np.testing.assert_allclose(seen @ terms.T @ terms, seen, atol=1e-6 * abs(seen).max())
    fit = estimator.estimate(problem, context, prior, fp.Pickle())
    assert fit.details["scalar_terms"] == readings
    assert rms(fit.unrefined.log_k - fit.log_k) < 0.5 * rms(prior.field.mean - fit.log_k)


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


@pytest.mark.parametrize(("room", "residual"), [(10**6, "solved"), (0, "linearised")])
def test_the_default_works_in_time_with_or_without_room_for_the_history(
    exact, room, residual, monkeypatch
):
    monkeypatch.setattr(pickle_settings, "MOST_VALUES", room)
    found, gap = in_time(fp.Pickle()).fit, rms(exact.kriged().log_k - exact.fit.log_k)
    ran = [found.details[key] for key in ("residual", "covariance", "ensemble")]
    assert ran == [residual, "moments", 0]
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
