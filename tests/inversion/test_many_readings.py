"""Beyond a few hundred readings, the space of the modes against dense algebra on all of them."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import box, launch
from scipy.ndimage import gaussian_filter

import fem_pickle as fp
from fem_pickle.inversion.descent import data_covariance
from fem_pickle.inversion.prior.errors.many import representatives
from fem_pickle.models.observations.data import Readings

SIDE, FINER, NOISE, HEADS = 24, 2, 0.004, 900
PRIOR = fp.Prior(kernel="matern32", length=0.2, std=1.0, mean=0.0)


def square(side):
    return fp.Diffusion(box(side, side), [fp.Dirichlet("left", 1.0), fp.Dirichlet("right", 0.0)])


def wells(count=HEADS, std=None):
    """The data, and the truth's means over the model's cells."""
    random, fine = np.random.default_rng(3), square(SIDE * FINER)
    truth = gaussian_filter(random.standard_normal((SIDE * FINER,) * 2), 3).ravel()
    truth /= truth.std()
    cells = random.permutation(len(truth))
    heads = fine.solve_states(truth)[0, cells] + NOISE * random.standard_normal(len(cells))
    points = fine.centroids[cells]
    data = fp.Observations(
        fp.Samples(points[:20], truth[cells[:20]]), fp.Samples(points[:count], heads[:count], std)
    )
    return data, truth.reshape(SIDE, FINER, SIDE, FINER).mean(axis=(1, 3)).ravel()


def with_stated_errors():
    return fp.invert(square(SIDE), replace(wells(std=NOISE)[0], errors="given"), prior=PRIOR)


def figures(estimate):
    held_out = estimate._inversion.wells["u"].held_out
    return np.r_[estimate.log_k.x.array, estimate.log_k_std.x.array, held_out]


def test_the_modes_give_the_dense_estimate_error_bars_and_validation(monkeypatch):
    by_modes = figures(with_stated_errors())
    monkeypatch.setattr(data_covariance, "MANY", HEADS)
    dense, cells = figures(with_stated_errors()), SIDE**2
    np.testing.assert_allclose(by_modes[:cells], dense[:cells], atol=5e-3)
    np.testing.assert_allclose(by_modes[cells:], dense[cells:], rtol=0.05, atol=1e-4)


def test_more_heads_give_a_better_field_and_slips_among_them_are_named():
    (data, truth), few = wells(), wells(150)[0]
    values, wrong = data.u.values.copy(), np.arange(5, HEADS, 100)
    values[wrong] += 0.2
    data = replace(data, u=replace(data.u, values=values))
    many, few = (fp.invert(square(SIDE), each, reference=truth) for each in (data, few))
    assert many.summary["converged"]
    errors = [each.summary["errors"]["log_k"] for each in (many, few)]
    assert errors[0]["rmse"] < 0.9 * errors[1]["rmse"]
    assert errors[0]["coverage_95"] > 0.9
    well = many._inversion.wells["u"]
    assert np.flatnonzero(well.flagged).tolist() == wrong.tolist()
    assert np.median(well.errors) == pytest.approx(NOISE, rel=0.3)


def test_pickle_alone_conditions_on_more_heads_than_it_has_members():
    """In the space of the members, as a stored covariance does in that of the readings."""
    data, method = wells()[0], fp.Pickle(n_xi=60, n_eta=60, ensemble=700, refine=False, gamma=1e-5)
    priors = [PRIOR.model_copy(update={"storage": each}) for each in ("matrix-free", "dense")]
    found, dense = (fp.invert(square(SIDE), data, method, each).log_k.x.array for each in priors)
    np.testing.assert_allclose(found, dense, atol=5e-3)


def test_the_representatives_keep_the_flows_and_span_every_series():
    series, times = np.r_[np.repeat(np.arange(20), 100), -1, -1], np.arange(2002.0) % 100
    zeros = np.zeros(2002)
    readings = Readings(
        series, 0 * series, zeros[:, None], zeros, zeros, zeros, series, times, series
    )
    kept = readings.where(representatives(readings))
    assert len(kept) == 400
    assert np.count_nonzero(kept.places < 0) == 2
    assert len(kept.each_series()) == 20
    assert max(np.diff(kept.times[own]).max() for own in kept.each_series()) < 15


def test_two_ranks_agree_with_one(tmp_path):
    launch(__file__, tmp_path / "found.npy", ranks=2)
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), whole(), atol=2e-3)


def whole():
    estimate = fp.invert(problem := square(SIDE), wells()[0], prior=PRIOR)
    return np.r_[problem.values(estimate.log_k), problem.values(estimate.log_k_std)]


if __name__ == "__main__":
    found = whole()
    if square(2).comm.rank == 0:
        np.save(sys.argv[1], found)
