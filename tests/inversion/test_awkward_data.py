"""Data that contradict the model, or say nothing: a sound result or a warning, never silence."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import KNOWN, LEFT_TO_RIGHT, box, error, kriging_error, site

import fem_pickle as fp

UNREFINED = fp.Pickle(ensemble=300, refine=False)


def small(**options):
    return site(fp.Diffusion(box(10, 10), LEFT_TO_RIGHT), **options)


def with_heads(made, change):
    heads = replace(made.data.u, values=change(made.data.u.values))
    return replace(made, data=replace(made.data, u=heads))


@pytest.mark.parametrize(
    "method",
    [fp.CkleMap(max_steps=20), fp.Map(max_steps=20), fp.Cokriging(ensemble=300), UNREFINED],
)
@pytest.mark.parametrize("prior", [KNOWN, fp.Prior()], ids=["known", "fitted"])
def test_heads_in_feet_are_called_out(method, prior):
    try:
        messages = with_heads(small(), lambda u: 3.28 * u).invert(method, prior).warnings
    except fp.InputError as refusal:
        messages = [str(refusal)]
    assert any("Check the units and datum of u" in message for message in messages)


@pytest.mark.parametrize("std", [None, 0.01])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_typing_error_in_one_head_gets_a_warning_and_no_crash(std, seed):
    made = with_heads(small(noise=std, seed=seed), lambda u: u + (np.arange(20) == 3))
    assert made.invert(fp.CkleMap(max_steps=20), fp.Prior()).warnings


def test_static_levels_beside_a_pumping_test_are_left_out():
    sides = [fp.Dirichlet(side, 100.0) for side in ("left", "right")]
    problem = fp.Diffusion(box(10, 10), sides, [], [fp.Experiment("p", [fp.Well([0.5, 0.5], -1)])])
    estimate = with_heads(site(problem), lambda u: u + 0.01).invert(fp.CkleMap())
    assert "nothing flows" in estimate.warnings[0]
    assert error(estimate) < 0.8 * kriging_error(estimate)


@pytest.mark.parametrize("covariance", ["ensemble", "moments", "shrinkage"])
def test_every_cell_sampled(covariance):
    made = site(fp.Diffusion(box(4, 4), LEFT_TO_RIGHT), samples=(16, 3))
    assert error(made.invert(fp.Pickle(ensemble=50, covariance=covariance))) < 1e-4


@pytest.mark.parametrize("method", [fp.Pickle(ensemble=200), fp.Map(), fp.PilotPoints()])
def test_one_sample_of_each(method):
    estimate = small(samples=(1, 1)).invert(method, fp.Prior())
    assert estimate.converged
    assert (
        estimate.summary["misfit"]["u"]["rms"] < 2 * estimate.summary["fitted_errors"]["u"] < 0.03
    )


def test_more_terms_than_cells():
    made = small()
    made.data = replace(made.data, errors="given")
    estimate = made.invert(fp.Pickle(n_xi=10**6, n_eta=10**6))
    assert estimate.summary["settings"]["pickle"]["ensemble"] == 5000
    assert "only 85 terms" in estimate.warnings[0]


def test_a_sample_between_two_facies_is_left_out():
    samples = fp.Samples(
        [[0.2, 0.2], [0.8, 0.8], [0.55, 0.55]], [1, -1, 0.05], [0.1, 0.1, 2], list("abc")
    )
    problem = fp.Diffusion(box(10, 10), LEFT_TO_RIGHT)
    estimate = fp.invert(problem, fp.Observations(samples), fp.Kriging(), fp.Prior(facies=(1, -1)))
    assert estimate.warnings[0].endswith("left out: c.")
    assert 0.2 < problem.values(estimate.probability)[55] < 0.8


def test_recharge_given_twice_in_a_cell_is_averaged():
    twice = fp.Recharge([1.0, 3.0], [[0.1], [0.2]])
    problem = fp.Diffusion(box(4), LEFT_TO_RIGHT, [twice])
    assert problem.budget(None, np.zeros(4))["in"]["recharge"] == pytest.approx(0.5)


def test_krigings_realisations_ignore_the_heads():
    estimate = small().invert(fp.Kriging())
    spread = estimate.realisations(300).std(axis=0)
    np.testing.assert_allclose(
        spread, estimate.problem.values(estimate.log_k_std), rtol=0.2, atol=1e-3
    )
