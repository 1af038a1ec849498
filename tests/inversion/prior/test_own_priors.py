"""Priors of the user's own, and a prior for each of several fields."""

import sys
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import rays
from helpers import LEFT_TO_RIGHT, box, draw_field, launch, site
from scipy.optimize import least_squares
from scipy.special import k1

import fem_pickle as fp
from fem_pickle.fields.kernels import Kernel
from fem_pickle.models.spaces import UnknownField
from fem_pickle.models.spde import bilaplacian_covariance


def ridge(x):
    return 2 * np.exp(-30 * (x[1] - 0.4) ** 2)


def growing(a, b):
    """The std grows from left to right."""
    return np.outer(0.3 + a[:, 0], 0.3 + b[:, 0]) * Kernel("matern32", 1, (0.3,)).between(a, b)


def gpy():
    import GPy

    return GPy.kern.Matern32(2, 0.5, [0.4, 0.2], ARD=True) + GPy.kern.White(2, 0.1)


SPDE = fp.BiLaplacian(gamma=0.03, delta=3.0, anisotropy=[[2, 0.5], [0.5, 1]])
MATRICES = {
    "function": lambda problem, x: (fp.Prior(kernel=growing, mean=ridge), growing(x, x)),
    "gpy": lambda problem, x: (fp.Prior(kernel=gpy(), mean=ridge(x.T)), gpy().K(x)),
    "white": lambda problem, x: (fp.Prior(kernel="white", std=0.7, mean=ridge), 0.49 * np.eye(64)),
    "spde": lambda problem, x: (
        fp.Prior(kernel=SPDE, mean=ridge, storage="matrix-free"),
        bilaplacian_covariance(problem, x, SPDE, "").apply(np.eye(64)),
    ),
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_estimate_and_its_std_are_those_of_dense_least_squares(name):
    problem = fp.Groundwater(box(8, 8), LEFT_TO_RIGHT)
    x = problem.centroids
    prior, covariance = MATRICES[name](problem, x)
    root, read, sampled = (
        np.linalg.cholesky(covariance + 1e-12 * np.eye(64)),
        np.r_[2:64:5],
        [9, 40],
    )

    def simulate(z):
        log_k = ridge(x.T) + root @ z
        return np.r_[log_k[sampled] / 0.1, problem.values(problem.solve(log_k))[read] / 0.01]

    data = simulate(np.random.default_rng(0).standard_normal(64))
    dense = least_squares(lambda z: np.r_[z, simulate(z) - data], np.zeros(64))
    samples = (
        fp.Samples(x[sampled], 0.1 * data[:2], 0.1),
        fp.Samples(x[read], 0.01 * data[2:], 0.01),
    )
    estimate = fp.invert(problem, fp.Observations(*samples, errors="given"), prior=prior)
    np.testing.assert_allclose(
        problem.values(estimate.log_k), ridge(x.T) + root @ dense.x, atol=0.03
    )
    std = np.sqrt(np.diag(root @ np.linalg.solve(dense.jac.T @ dense.jac, root.T)))
    np.testing.assert_allclose(problem.values(estimate.log_k_std), std, rtol=0.03)


def test_the_bilaplacian_prior_is_the_matern_field_of_its_formula():
    problem = fp.Groundwater(box(41, 41), LEFT_TO_RIGHT)
    settings, centre = fp.BiLaplacian(gamma=0.02, delta=2.0), 41 * 20 + 20
    covariance = bilaplacian_covariance(problem, problem.centroids, settings, "")
    distance = 10 * np.linalg.norm(problem.centroids - problem.centroids[centre], axis=1) + 1e-9
    column = covariance.apply(np.eye(1, 41**2, centre))[0]
    np.testing.assert_allclose(4 * np.pi * 0.04 * column, distance * k1(distance), atol=0.05)
    draws = covariance.draw([np.random.default_rng(seed) for seed in range(400)])
    assert np.mean(draws.var(axis=0) / covariance.variances) == pytest.approx(1, abs=0.05)
    assert np.mean(draws[:, centre] * draws[:, centre + 4]) == pytest.approx(
        column[centre + 4], rel=0.25
    )


def test_a_kernel_is_fitted_about_a_mean_field():
    problem = fp.Groundwater(box(16, 16), LEFT_TO_RIGHT)
    trend = 2 * ridge(problem.centroids.T)
    made = site(problem, log_k=trend + 0.3 * draw_field(problem.centroids), noise=1e-3)
    known, unknown = (
        made.invert(fp.CkleMap(), each) for each in (fp.Prior(mean=trend), fp.Prior())
    )
    assert 0.2 < known.summary["settings"]["prior"]["std"] < 0.5
    errors = [each.summary["errors"]["log_k"]["rmse"] for each in (known, unknown)]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (fp.Prior(kernel=lambda a, b: np.ones(len(a))), "give n × m finite numbers"),
        (fp.Prior(kernel=lambda a, b: 2 - np.eye(len(a))), "no covariance"),
        (fp.Prior(mean=np.ones(5)), "a mean that does not fit"),
        (fp.Prior(kernel=fp.BiLaplacian(gamma=1, delta=1, anisotropy=[[1]])), "2 × 2 matrix"),
        ({"log_kk": fp.Prior()}, "Did you mean 'log_k'"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(prior, message):
    with pytest.raises(fp.InputError, match=message):
        site().invert(fp.CkleMap(), prior)


def test_a_changed_mean_field_is_not_resumed(tmp_path):
    made = site()
    case = fp.Case(
        made.problem,
        made.data,
        fp.CkleMap(),
        fp.Prior(kernel=growing, mean=ridge),
        0,
        None,
        [],
        checkpoint_after=0,
    )
    first = case.run(checkpoint=tmp_path)
    again = case.run(checkpoint=tmp_path, resume=True)
    np.testing.assert_allclose(again.log_k.x.array, first.log_k.x.array, atol=1e-7)
    with pytest.raises(fp.InputError, match="changed: the prior"):
        other = fp.Prior(kernel=growing, mean=lambda x: x[0])
        replace(case, prior=other).run(checkpoint=tmp_path, resume=True)


class TwoRocks(rays.Tomography):
    """The upper and the lower half are fields of their own."""

    field_names = ("upper", "lower")

    def model(self, operator, like=None):
        model = super().model(operator)
        halves = map(UnknownField, self.field_names, np.arange(144).reshape(2, -1))
        cells = replace(model.parameters.cells, fields=tuple(halves))
        model.parameters = replace(model.parameters, cells=cells)
        return model


def two_rocks():
    smooth = draw_field(rays.POINTS, Kernel("matern52", 1, (0.2,)))
    truth = np.r_[0.7 + 0.05 * smooth[:72], -0.5 + 0.5 * smooth[72:]]
    times = rays.LENGTHS @ np.exp(truth) + rays.DELAY.centre
    times += np.random.default_rng(0).normal(0, 0.005, 144)
    data = fp.Observations(u=fp.Samples(rays.POINTS, times, 0.005))
    return fp.invert(TwoRocks(MPI.COMM_WORLD), data, fp.CkleMap(), members=0), truth


def test_each_field_has_its_own_fitted_mean_and_std(tmp_path):
    estimate, truth = two_rocks()
    upper, lower = estimate.summary["settings"]["prior"]["fields"].values()
    # The rays' uncertain delay trades off against both means.
    assert upper["mean"] == pytest.approx(truth[:72].mean(), abs=0.3)
    assert lower["mean"] == pytest.approx(truth[72:].mean(), abs=0.4)
    # A calm field may have a small std or a long length, so their ratio is what the data show.
    calm, uneven = (each["std"] / np.mean(each["length"]) for each in (upper, lower))
    assert calm < 0.3 * uneven and 0.3 < lower["std"] < 1.2
    fit = estimate._inversion.fit
    assert np.mean(np.abs(fit.log_k - truth) < 1.96 * fit.log_k_std) > 0.88
    launch(__file__, tmp_path / "two.npy", ranks=2)
    np.testing.assert_allclose(np.load(tmp_path / "two.npy"), fit.log_k, atol=1e-4)


if __name__ == "__main__":
    found = two_rocks()[0]._inversion.fit.log_k
    if MPI.COMM_WORLD.rank == 0:
        np.save(sys.argv[1], found)
