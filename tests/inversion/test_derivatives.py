"""Taylor tests of every gradient and Hessian action.

A Gauss-Newton Hessian is the true one where the misfit is zero, so it is tested there.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from helpers import KNOWN, box, order, site, skew

import fem_pickle as fp
from fem_pickle.fields.links import Expit
from fem_pickle.inversion.descent.gaussian_map import GaussianMap, Search
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.estimators.cellwise.objective import CellwiseObjective, Misfits, Roughness
from fem_pickle.inversion.estimators.pickle import objective as pickle_objective
from fem_pickle.inversion.estimators.pickle import preparation as pickle_model
from fem_pickle.inversion.estimators.pickle.objective import PickleObjective
from fem_pickle.inversion.estimators.pickle.solution import PickleSolution
from fem_pickle.numerics.cores import using_cores

LINKS = {"continuous": None, "facies": Expit(1.0, -1.0, 3.0)}


@pytest.fixture(scope="module")
def setting():
    problem = fp.Diffusion(
        box(8, 7, warp=skew),
        [fp.Dirichlet("left", 1.0), fp.Robin("right", 0.0, 3.0), fp.Flux("top", 0.2)],
        [fp.Recharge(0.3), fp.Leakage([0.5, 0.1], 0.4, 2.0), fp.Fixed([0.8, 0.8], 0.2)],
        [fp.Experiment("pump", [fp.Well([0.3, 0.6], -0.5)])],
    )
    return site(problem, samples=(5, 6), noise=0.05).posed(KNOWN)


def vectors(size, scale=0.3):
    return scale * np.random.default_rng(1).standard_normal((2, size))


def gradient_order(objective, x, direction):
    value, slope = objective.value(x), objective.gradient(x) @ direction
    return order(lambda h: objective.value(x + h * direction) - value - h * slope)


def hessian_order(objective, x, direction):
    gradient, action = objective.gradient(x), objective.curvature(x).apply(direction)
    return order(lambda h: objective.gradient(x + h * direction) - gradient - h * action)


def test_the_chain_rule_through_a_link(setting):
    posed, link, (latent, direction) = setting[0], LINKS["facies"], vectors(56)
    point = Linearisation(posed, link, latent)
    change, weights = point.jvp(direction), np.arange(12.0)
    assert (
        order(
            lambda h: (
                posed.simulate(link(latent + h * direction)).predicted
                - point.predicted
                - h * change
            )
        )
        > 1.95
    )
    np.testing.assert_allclose(point.sensitivities @ direction, change)
    np.testing.assert_allclose(weights @ point.sensitivities, point.vjp(weights), atol=1e-12)
    moved = point.responses(direction[None], np.arange(2))[0]
    np.testing.assert_allclose(moved[posed.readings.states, posed.readings.places], change)


@pytest.mark.parametrize("link", LINKS)
def test_gaussian_map(setting, link):
    posed, _context, prior = setting
    objective = GaussianMap(
        Search(posed, prior.gaussian, LINKS[link] or prior.link), posed.readings.std**2
    )
    x, direction = vectors(56, 0.1)
    assert gradient_order(objective, x, direction) > 1.9
    objective.observed = objective.search.point(x).predicted
    assert hessian_order(objective, x, direction) > 1.9


def test_the_data_space_step_solves_the_newton_system(setting):
    posed, _context, prior = setting
    objective, x = (
        GaussianMap(Search(posed, prior.gaussian, prior.link), 100 * posed.readings.std**2),
        vectors(56, 0.02)[0],
    )
    gradient, curvature = objective.gradient(x), objective.curvature(x)
    np.testing.assert_allclose(curvature.apply(curvature.invert(gradient)), gradient, atol=1e-8)


@pytest.mark.parametrize("regularization", ["h1", "tv"])
def test_cellwise_map(setting, regularization):
    posed, (x, direction) = setting[0], vectors(56)

    def objective(posed):
        misfits = Misfits(posed, np.full(5, 3.0), np.full(12, 50.0))
        return CellwiseObjective(misfits, Roughness(posed.parameters, regularization), 1.0, 1.0)

    assert gradient_order(objective(posed), x, direction) > 1.9
    # Total variation's lagged diffusivity is its Hessian where there are no jumps.
    x = x if regularization == "h1" else np.full(56, 0.2)
    fitted = replace(posed, readings=replace(posed.readings, values=posed.simulate(x).predicted))
    assert hessian_order(objective(fitted), x, direction) > 1.9


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "options", [{"residual": "plain"}, {"residual": "solved"}, {"subsample": 2}], ids=str
)
def test_pickle(setting, link, options):
    posed, context, prior = setting
    parts = pickle_model.prepare(
        posed, context, prior, fp.Pickle(n_xi=9, n_eta=8, ensemble=60, **options)
    )
    expansions, link = (
        PickleSolution.at_means(posed, prior, parts).expansions(),
        LINKS[link] or prior.link,
    )
    x, direction = vectors(17)
    assert gradient_order(PickleObjective(expansions, link, parts.weighting), x, direction) > 1.9

    # With its residual at x as a source, x solves the PDE.
    (latent, u), residual = expansions.at(x), expansions.residual
    source, value = residual.value(u, link(latent)), residual.value
    residual.value = lambda *there: value(*there) - source
    assert hessian_order(PickleObjective(expansions, link, parts.weighting), x, direction) > 1.9


def test_pickles_hessian_is_the_same_from_threads_and_blocks_of_rows(setting, monkeypatch):
    posed, context, prior = setting
    settings = fp.Pickle(n_xi=9, n_eta=8, ensemble=60, gamma=1e-3)
    parts = pickle_model.prepare(posed, context, prior, settings)
    objective = PickleObjective(
        PickleSolution.at_means(posed, prior, parts).expansions(), prior.link, parts.weighting
    )
    x, direction = vectors(17)
    at_once = objective.curvature(x).apply(direction)
    monkeypatch.setattr(pickle_objective, "_LEAST_SHARED", 0)
    monkeypatch.setattr(pickle_objective, "_ROWS_AT_ONCE", 5)
    with using_cores(MPI.COMM_SELF):
        np.testing.assert_allclose(objective.curvature(x).apply(direction), at_once, rtol=1e-10)
