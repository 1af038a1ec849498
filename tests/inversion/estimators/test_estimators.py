"""The other estimators against general optimisers, and what all of them must do."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    KERNEL,
    KNOWN,
    LEFT_TO_RIGHT,
    box,
    draw_field,
    error,
    kriging_error,
    resolved,
    site,
)
from scipy.optimize import least_squares

import fem_pickle as fp
from fem_pickle.inversion.estimators.cellwise.objective import Roughness

INVERTING = [
    fp.Cokriging(ensemble=600),
    fp.PilotPoints(),
    fp.Pickle(ensemble=600),
    fp.CkleMap(),
    fp.Map(),
]
FACIES = fp.Prior(facies=(1.0, -1.0))


def name(method):
    return type(method).__name__


@pytest.fixture(scope="module")
def tiny():
    return site(fp.Diffusion(box(7, 6), LEFT_TO_RIGHT), samples=(5, 8), noise=0.01)


def test_ckle_map_is_the_minimum_that_least_squares_finds(tiny):
    posed, _context, prior = tiny.posed()
    values, vectors = np.linalg.eigh(prior.field.apply(np.eye(42)))
    root = (vectors * np.sqrt(np.abs(values))).T

    def residuals(z):
        u = posed.model.simulate(prior.field.mean + z @ root).states
        return np.concatenate([(u[0, posed.readings.places] - posed.readings.values) / 0.01, z])

    best = prior.field.mean + least_squares(residuals, np.zeros(42)).x @ root
    np.testing.assert_allclose(
        tiny.problem.values(tiny.invert(fp.CkleMap()).log_k), best, atol=5e-3
    )


def test_h1_map_is_the_minimum_that_least_squares_finds():
    made = site(fp.Diffusion(box(7, 7), LEFT_TO_RIGHT), samples=(5, 8))
    posed, _context, _prior = made.posed()

    def residuals(y):
        jumps = [np.diff(y.reshape(7, 7), axis=axis).ravel() for axis in (0, 1)]
        heads = made.problem.solve_states(y)[0, posed.readings.places] - posed.readings.values
        return np.concatenate(
            [1e3 * heads, 1e3 * (y[posed.log_k.places] - posed.log_k.values), *jumps]
        )

    best = least_squares(residuals, np.zeros(49), ftol=1e-12).x
    for gamma in ("auto", 1e-6):
        np.testing.assert_allclose(
            made.problem.values(made.invert(fp.Map(gamma=gamma)).log_k), best, atol=2e-3
        )


@pytest.mark.parametrize(("regularization", "expected"), [("h1", 9.0), ("tv", 3.0)])
def test_roughness_is_the_same_on_a_graded_mesh(regularization, expected):
    problem = fp.Diffusion(box(80, 30, warp=lambda x: x**1.6), LEFT_TO_RIGHT)
    posed, _context, _prior = site(problem, log_k=np.zeros(2400), samples=(1, 1)).posed()
    roughness = Roughness(posed.parameters, regularization)
    assert roughness.value(3 * problem.centroids[:, 0], 1e-9) == pytest.approx(expected, rel=0.02)


def test_total_variation_keeps_an_edge_that_h1_blurs():
    problem = fp.Diffusion(box(16, 16), LEFT_TO_RIGHT)
    made = site(problem, log_k=np.where(problem.centroids[:, 0] < 0.5, 1.0, -1.0), samples=(8, 30))
    sharp, smooth = (made.invert(fp.Map(regularization=each)) for each in ("tv", "h1"))
    assert sharp.converged
    assert error(sharp, "relative_l1") < 0.6 * error(smooth, "relative_l1")


def test_cokriging_tends_to_the_map_estimate_for_small_variance():
    made = site(kernel=replace(KERNEL, std=0.02), samples=(10, 8))
    prior = KNOWN.model_copy(update={"std": 0.02})
    linear, exact = (
        made.invert(fp.Cokriging(ensemble=8000), prior),
        made.invert(fp.CkleMap(), prior),
    )
    for field in ("log_k", "log_k_std"):
        ours, theirs = (getattr(each, field).x.array for each in (linear, exact))
        assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)


def test_pilot_points_everywhere_give_the_map_estimate(tiny):
    pilots, exact = tiny.invert(fp.PilotPoints(count=99)), tiny.invert(fp.CkleMap())
    np.testing.assert_allclose(pilots.log_k.x.array, exact.log_k.x.array, atol=5e-3)


@pytest.mark.parametrize("method", [*INVERTING, fp.Pickle(ensemble=600, refine=False)], ids=name)
def test_noisy_heads_are_not_overfitted(method):
    made = site(samples=(15, 100), noise=0.02)
    estimate = made.invert(method)
    assert estimate.converged
    assert 0.7 < estimate.summary["misfit"]["u"]["rms_over_std"] < 1.4
    assert np.std(made.problem.values(estimate.u) - made.u) < 0.8 * 0.02


@pytest.mark.parametrize("method", INVERTING, ids=name)
def test_all_physics_and_two_experiments(method):
    problem = fp.Diffusion(
        box(14, 14),
        [fp.Robin("left", 1.0, 5.0), fp.Flux("top", 0.1)],
        [fp.Recharge(0.2), fp.Leakage([0.9, 0.5], 0.2, 3.0), fp.Fixed([0.5, 0.05], 0.5)],
        [fp.Experiment(f"p{x}", [fp.Well([x, 0.6], -0.5)]) for x in (0.3, 0.7)],
    )
    made = site(problem, samples=(8, 20), noise=0.002, kernel=replace(KERNEL, std=0.6))
    estimate = made.invert(method, KNOWN.model_copy(update={"std": 0.6}))
    assert estimate.converged
    assert error(estimate) < 0.75 * kriging_error(estimate)
    truth = problem.solve_states(made.log_k)[2]
    assert np.abs(problem.values(estimate.state("p0.7")) - truth).mean() < 0.02


def test_a_state_with_no_samples_still_gets_its_u_and_std():
    problem = fp.Diffusion(
        box(10, 10), LEFT_TO_RIGHT, [], [fp.Experiment("p", [fp.Well([0.5, 0.5], -1)])]
    )
    made = site(problem)
    made.data = replace(made.data, u=None)
    estimate = made.invert(fp.Pickle(ensemble=300, refine=False))
    np.testing.assert_allclose(estimate.u.x.array, problem.solve(estimate.log_k).x.array)
    assert estimate.u_std.x.array.min() > 0


@pytest.fixture(scope="module")
def two_facies():
    problem = fp.Diffusion(box(20, 20), LEFT_TO_RIGHT)
    return site(problem, log_k=np.sign(draw_field(problem.centroids, seed=3)), samples=(20, 60))


def test_facies_beat_the_classifier_and_h1(two_facies):
    state = np.random.get_state()[1].copy()
    estimate = two_facies.invert(fp.Pickle(n_xi=80, n_eta=120, ensemble=1000), FACIES)
    np.testing.assert_array_equal(np.random.get_state()[1], state)
    limit = 0.6 * min(
        error(two_facies.invert(fp.Map(), FACIES), "relative_l1"),
        kriging_error(estimate, "relative_l1"),
    )
    assert estimate.summary["unrefined"]["errors"]["log_k"]["relative_l1"] < limit
    assert error(estimate, "relative_l1") < limit
    log_k, probability = estimate.log_k.x.array, estimate.probability.x.array
    np.testing.assert_array_equal(log_k, np.where(probability > 0.5, 1, -1))


def test_the_heads_shorten_a_latent_length_that_would_overrule_the_samples():
    problem = fp.Diffusion(box(20, 20), LEFT_TO_RIGHT)
    latent = draw_field(problem.centroids, replace(KERNEL, lengths=(0.15,)), seed=13)
    made = site(problem, log_k=np.sign(latent - 0.8), samples=(25, 80), seed=13)
    made.data = replace(made.data, errors="given")
    joint, alone = (
        made.invert(fp.CkleMap(), fp.Prior(facies=(1, -1), fit_to=data))
        for data in ("auto", "log_k")
    )
    assert resolved(joint)["length"] < 0.8 * resolved(alone)["length"]
    assert error(joint, "relative_l1") < 0.4 * error(alone, "relative_l1")
    warned = [any("whole regions" in text for text in each.warnings) for each in (joint, alone)]
    assert warned == [False, True]


def test_samples_of_one_facies_get_a_default_and_a_warning(two_facies):
    samples = two_facies.data.log_k
    first = fp.Samples(samples.points[samples.values > 0], samples.values[samples.values > 0])
    estimate = replace(two_facies, data=replace(two_facies.data, log_k=first)).invert(
        fp.CkleMap(), FACIES
    )
    assert any("do not show both facies" in warning for warning in estimate.warnings)
    assert error(estimate) < 0.7 * kriging_error(estimate)


def test_a_sample_of_neither_facies_is_refused(two_facies):
    stranger = fp.Samples([[0.5, 0.5]], [0.1], names=["B7"])
    with pytest.raises(fp.InputError, match=r"B7: log_k = 0.1 is near neither"):
        fp.invert(two_facies.problem, fp.Observations(stranger), prior=FACIES)
