"""Error bars against MCMC, cross-validation against refits, and suggestions against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import KERNEL, KNOWN, LEFT_TO_RIGHT, box, error, site

import fem_pickle as fp


def markov_chains(made, kernel, chains=400, steps=2500):
    """log_k and u by preconditioned Crank-Nicolson, with a solver and a prior of its own."""
    points, data, side = made.problem.centroids, made.data, 5
    direct, wells = (
        (np.floor(samples.points * side) @ [1, side]).astype(int)
        for samples in (data.log_k, data.u)
    )
    prior = kernel.between(points, points)
    gain = np.linalg.solve(prior[np.ix_(direct, direct)], prior[direct])
    values, vectors = np.linalg.eigh(prior - prior[:, direct] @ gain)
    mean, root = data.log_k.values @ gain, (vectors * np.sqrt(np.abs(values))).T
    cells = np.arange(side**2).reshape(side, side)
    first, second = (
        np.r_[cells[:, :-1].flat, cells[:-1].flat],
        np.r_[cells[:, 1:].flat, cells[1:].flat],
    )
    incidence, ends = np.eye(side**2)[first] - np.eye(side**2)[second], cells[:, [0, -1]].ravel()

    def solve(z):
        k = np.exp(mean + z @ root)
        matrices = (incidence.T * (2 / (1 / k[:, first] + 1 / k[:, second]))[:, None]) @ incidence
        matrices[:, ends, ends] += 2 * k[:, ends]
        u = np.linalg.solve(matrices, (2 * k * (points[:, 0] < 1 / side))[..., None])[..., 0]
        return u, np.sum(((u[:, wells] - data.u.values) / data.u.std) ** 2, axis=1) / 2

    random = np.random.default_rng(0)
    z = random.standard_normal((chains, side**2))
    (u, misfit), kept = solve(z), []
    for step in range(steps):
        proposal = np.sqrt(1 - 0.25**2) * z + 0.25 * random.standard_normal(z.shape)
        new_u, new_misfit = solve(proposal)
        taken = np.log(random.random(chains)) < misfit - new_misfit
        z[taken], u[taken], misfit[taken] = proposal[taken], new_u[taken], new_misfit[taken]
        if step > steps / 3 and step % 20 == 0:
            kept.append([mean + z @ root, u.copy()])
    return np.concatenate(kept, axis=1)


def test_laplace_and_realisations_agree_with_mcmc():
    kernel, prior = replace(KERNEL, std=0.7), KNOWN.model_copy(update={"std": 0.7})
    made = site(fp.Diffusion(box(5, 5), LEFT_TO_RIGHT), kernel=kernel, samples=(3, 8), noise=0.015)
    log_k, u = markov_chains(made, kernel)
    estimate, values = made.invert(fp.CkleMap(), prior), made.problem.values
    drawn, free = estimate.realisations(400), log_k.std(axis=0) > 1e-3

    def departures(mean, std, chain):
        spread = chain.std(axis=0)[free]
        shift, ratio = (mean - chain.mean(axis=0))[free] / spread, std[free] / spread
        return np.sqrt(np.mean(shift**2)), np.sqrt(np.mean((ratio - 1) ** 2))

    laplace = departures(values(estimate.log_k), values(estimate.log_k_std), log_k)
    heads = departures(values(estimate.u), values(estimate.u_std), u)
    realisations = departures(drawn.mean(axis=0), drawn.std(axis=0), log_k)
    kriging = made.invert(fp.Kriging(), prior)
    uninformed = departures(values(kriging.log_k), values(kriging.log_k_std), log_k)
    print(laplace, heads, realisations, uninformed)
    for shift, ratio in (laplace, heads, realisations):
        assert shift < 0.15 < uninformed[0] / 3
        assert ratio < 0.08 < uninformed[1] / 3


@pytest.mark.parametrize("noise", [None, 0.01])
def test_the_bands_cover_the_truth(noise):
    covered = [
        error(site(seed=seed, noise=noise).invert(fp.CkleMap()), "coverage_95")
        for seed in range(12)
    ]
    assert 0.9 < np.mean(covered) < 0.98


def test_matrix_free_errors_bars_match_the_dense_ones():
    made = site(noise=0.01)
    dense, free = (
        made.invert(fp.CkleMap(), KNOWN.model_copy(update={"storage": each}))
        for each in ("dense", "matrix-free")
    )
    np.testing.assert_allclose(free.log_k.x.array, dense.log_k.x.array, atol=1e-6)
    np.testing.assert_allclose(free.log_k_std.x.array, dense.log_k_std.x.array, atol=1e-5)
    np.testing.assert_allclose(free.u_std.x.array, dense.u_std.x.array, rtol=0.2)


def without(samples, row):
    return fp.Samples(
        np.delete(samples.points, row, axis=0), np.delete(samples.values, row), samples.std
    )


def test_linearised_leave_one_out_follows_real_refits():
    made = site(samples=(10, 12), noise=0.005, kernel=replace(KERNEL, std=0.5))
    prior, problem = KNOWN.model_copy(update={"std": 0.5}), made.problem
    wells = made.invert(fp.CkleMap(), prior)._outcome.wells
    for name, well in wells.items():
        refitted = []
        for row, cell in enumerate(well.samples.places):
            data = replace(made.data, **{name: without(getattr(made.data, name), row)})
            estimate = fp.invert(problem, data, fp.CkleMap(), prior, uncertainty=False)
            refitted.append(problem.values(getattr(estimate, name))[cell])
        errors = refitted - well.samples.values
        assert np.linalg.norm(well.held_out - refitted) < 0.2 * np.linalg.norm(errors)


def test_as_many_folds_as_samples_is_leave_one_out():
    made = site(samples=(12, 0))
    closed, folded = (
        made.invert(fp.Kriging(), folds=folds).summary["validation"] for folds in (0, 12)
    )
    assert (closed["method"], folded["method"]) == ("leave-one-out", "12-fold")
    assert folded["log_k"] == pytest.approx(closed["log_k"])


def test_folds_cross_validate_any_method():
    held_out = site(samples=(15, 40)).invert(fp.Map(), folds=4).summary["validation"]["u"]
    assert 1e-3 < held_out["rmse"] < 0.6 * held_out["kriging_rmse"]


def test_a_wrong_reading_is_flagged_by_name():
    made = site(samples=(15, 60), noise=0.003)
    assert made.invert(fp.CkleMap()).summary["flagged"] == []
    heads = made.data.u.values + 0.12 * (np.arange(60) == 7)
    made.data = replace(
        made.data, u=replace(made.data.u, values=heads, names=[f"W{i}" for i in range(60)])
    )
    estimate = made.invert(fp.CkleMap())
    assert "W7" in estimate.summary["flagged"]
    assert any("samples of u: W7 (" in warning for warning in estimate.warnings)


@pytest.mark.parametrize("quantity", ["u", "log_k"])
def test_suggestions_are_the_greedy_optimum(quantity):
    made = site(fp.Diffusion(box(8, 8), LEFT_TO_RIGHT), samples=(4, 5), noise=0.01)
    estimate, problem = made.invert(fp.CkleMap()), made.problem
    posed, _context, prior = made.posed()
    log_k, rows = problem.values(estimate.log_k), np.eye(64)
    slopes = (
        np.array(
            [problem.solve_states(log_k + 1e-6 * e)[0] - problem.values(estimate.u) for e in rows]
        ).T
        / 1e-6
    )
    rows = slopes if quantity == "u" else rows

    def given(covariance, row, std):
        cross = covariance @ row
        return covariance - np.outer(cross, cross) / (row @ cross + std**2)

    covariance = prior.field.apply(np.eye(len(prior.field.mean)))
    for cell in posed.readings.places:
        covariance = given(covariance, slopes[cell], 0.01)
    found, total = estimate.suggest(3, quantity, std=0.02), np.trace(covariance)
    for cell, reduction in zip(found.cells, found.reductions, strict=True):
        gains = [np.trace(covariance - given(covariance, row, 0.02)) / total for row in rows]
        assert (gains[cell], reduction) == pytest.approx((max(gains),) * 2, rel=0.02)
        covariance = given(covariance, rows[cell], 0.02)


def test_suggestions_keep_to_the_candidates():
    estimate, candidates = (
        site().invert(fp.Map()),
        np.array([[0.11, 0.52], [0.71, 0.33], [0.4, 0.9]]),
    )
    found = estimate.suggest(2, candidates=candidates, names=["a", "b", "c"])
    np.testing.assert_array_equal(
        found.points, candidates[["abc".index(name) for name in found.names]]
    )
    with pytest.raises(fp.InputError, match="9 places were asked for"):
        estimate.suggest(9, candidates=candidates)


@pytest.mark.parametrize("errors", ["auto", "given"])
def test_the_bands_of_map_cover_the_truth(errors):
    made = site()
    data = replace(made.data, errors=errors)
    estimate = fp.invert(made.problem, data, fp.Map(), reference=made.log_k)
    found, std = estimate.summary["errors"]["log_k"], estimate.log_k_std.x.array
    assert found["coverage_95"] > 0.88
    assert np.sqrt(np.mean(std**2)) == pytest.approx(found["rmse"], rel=0.5)
