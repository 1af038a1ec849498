"""Fitting and choosing the prior."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import KERNEL, LEFT_TO_RIGHT, box, draw_field, error, kriging_error, resolved, site
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import fem_pickle as fp
from fem_pickle.fields.covariances.operators import DenseCovariance
from fem_pickle.fields.fitting import MEAN_STD, fit_samples
from fem_pickle.fields.kernels import Kernel
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.prior.evidence import ERRORS, Evidence, Hyperparameters, Range


def square(cells=20):
    return fp.Diffusion(box(cells, cells), LEFT_TO_RIGHT)


@pytest.mark.parametrize("criterion", ["likelihood", "leave-one-out"])
def test_gpy_finds_the_optimum_of_the_criterion(criterion):
    points = np.random.default_rng(0).random((50, 2))
    values, noise = draw_field(points), np.full(50, 0.01)

    def loss(logs):
        std, length = np.exp(logs)
        matrix = Kernel("matern52", std, (length,)).between(points, points) + np.diag(noise)
        if criterion == "likelihood":
            return -multivariate_normal(cov=matrix).logpdf(values)
        precision = np.linalg.inv(matrix)
        return np.sum(
            (precision @ values) ** 2 / precision.diagonal() - np.log(precision.diagonal())
        )

    best = np.exp(minimize(loss, [0, -1.5], method="Nelder-Mead", tol=1e-7).x)
    prior = fp.Prior(mean=0.0, fit=criterion)
    kernel = fit_samples(prior, "matern52", 5e6 + 1000 * points, values, noise, 1414.0).kernel
    np.testing.assert_allclose([kernel.std, kernel.lengths[0] / 1000], best, rtol=5e-3)


def test_the_evidence_is_the_gaussian_density_of_all_samples():
    posed, _context, prior = site(samples=(6, 7), noise=0.01).posed()
    posed = replace(posed, prior=fp.Prior())
    points, point = (
        posed.cells.centroids,
        Linearisation(posed, prior.link, prior.field.mean),
    )
    evidence = Evidence(
        point,
        point.sensitivities,
        np.ones(7),
        [0.3],
        [lambda kernel: DenseCovariance(kernel, points)],
        np.full(7, 0.2),
        responses := np.eye(7, 2) + 0.1,
    )
    logs = {
        "std": 0.2,
        "length": -1.3,
        "stretch": 0.3,
        "shear": -0.2,
        "height": 0,
        "nugget": -3,
        "reading error": -5,
        "within cell": -2,
        "sample error": -3,
    }
    candidate = Hyperparameters("matern32", logs, (), errors=ERRORS)
    evidence.set_residual(sizes := np.array([0.03, 0.01]))
    rows = np.vstack([np.eye(256)[posed.log_k.places], point.sensitivities])
    data = np.r_[
        posed.log_k.values,
        posed.readings.values - point.predicted + point.sensitivities @ point.latent,
    ]
    matrix = rows @ (DenseCovariance(candidate.kernel(2), points).matrix + MEAN_STD**2) @ rows.T
    matrix += np.diag(
        np.r_[np.full(6, 1e-8 + np.exp(-6)), np.full(7, 1e-4 + np.exp(-10) + 0.04 * np.exp(-4))]
    )
    matrix[6:, 6:] += responses * sizes**2 @ responses.T
    expected = multivariate_normal(0.3 * rows.sum(axis=1), matrix).logpdf(data)
    assert evidence.score(candidate) == pytest.approx(expected + 6.5 * np.log(2 * np.pi))


@pytest.mark.parametrize(
    ("truth", "allowed"), [("exponential", {"exponential"}), ("gaussian", {"gaussian"})]
)
def test_the_heads_reveal_the_family_that_few_samples_cannot(truth, allowed):
    made = site(square(), kernel=Kernel(truth, 0.8, (0.2,)), samples=(8, 70))
    prior = resolved(made.invert(fp.CkleMap(), fp.Prior()))
    assert prior["kernel"] in allowed
    assert 0.1 < min(prior["length"]) <= max(prior["length"]) < 0.4
    assert 0.5 < prior["std"] < 1.3
    assert max(prior["length"]) < 1.5 * min(prior["length"])


@pytest.mark.parametrize(
    ("method", "prior"),
    [(fp.CkleMap(), fp.Prior()), (fp.Kriging(), fp.Prior(kernel="matern52", anisotropic=True))],
)
def test_anisotropy_is_found(method, prior):
    made = site(square(), kernel=Kernel("matern52", 1, (0.5, 0.12), angle=30), samples=(70, 40))
    found = resolved(made.invert(method, prior))
    longer = np.argmax(found["length"])
    assert 2.5 < max(found["length"]) / min(found["length"]) < 7
    assert (found["angle"] + 90 * longer) % 180 == pytest.approx(30, abs=8)


@pytest.mark.parametrize("method", [fp.CkleMap(), fp.Kriging()])
def test_a_nugget_is_found(method):
    made = site(square(), kernel=Kernel("gaussian", 1, (0.3,), nugget=0.1), samples=(120, 40))
    made.data = replace(made.data, errors="given")  # else the samples' own error may explain it
    assert resolved(made.invert(method, fp.Prior(nugget="auto")))["nugget"] == pytest.approx(
        0.1, rel=0.5
    )


def test_few_data_get_the_mean_of_the_variance_and_not_its_mode():
    """For n independent samples and a flat prior of ln std, it is n / (n − 2) times the mode."""
    posed, _context, prior = site(samples=(8, 0)).posed()
    point, none = Linearisation(posed, prior.link, prior.field.mean), np.empty(0)
    build = partial(DenseCovariance, points=posed.cells.centroids)
    evidence = Evidence(point, point.sensitivities, none, [0.0], [build], none, np.empty((0, 0)))
    logs = dict.fromkeys(["std", "stretch", "shear", "height"], 0.0)
    white = Hyperparameters("gaussian", logs | {"length": -9, "nugget": -np.inf}, ("std",))
    ranges = {"std": Range(-9, 9, width=30)}
    found = evidence.with_mean_variance(evidence.maximise(white, ranges), ranges)
    mode = np.mean(posed.log_k.values**2)
    assert np.exp(2 * found.values["std"]) == pytest.approx(mode * 8 / 6, rel=0.1)


def test_heads_alone_suffice_given_a_mean():
    made = site(samples=(0, 60))
    estimate = made.invert(fp.CkleMap(), fp.Prior(mean=0.0))
    assert error(estimate) < 0.75 * kriging_error(estimate)
    unset = made.invert(fp.CkleMap(), fp.Prior())
    assert any("do not set the mean of log_k" in warning for warning in unset.warnings)
    assert error(unset) < 0.75 * kriging_error(unset)


def test_a_length_that_collapses_is_held_at_its_bound_with_a_warning():
    made = site(log_k=np.indices((16, 16)).sum(axis=0).ravel() % 2.0, samples=(120, 0))
    made.data = replace(made.data, errors="given")
    estimate = made.invert(fp.Kriging(), fp.Prior(kernel="exponential"))
    assert resolved(estimate)["length"] == pytest.approx(1 / 32, rel=0.02)
    assert any("length ended at its lower bound" in warning for warning in estimate.warnings)


@pytest.mark.parametrize("method", [fp.Kriging(), fp.Pickle(ensemble=300)])
def test_equal_samples_give_their_value_and_a_warning(method):
    estimate = site(log_k=np.full(256, -7.0)).invert(method, fp.Prior())
    assert error(estimate) < 0.01
    assert any("all equal" in warning for warning in estimate.warnings)


def test_noisy_heads_passed_as_exact_are_called_out():
    made = site(samples=(15, 120), noise=0.02)
    honest = made.invert(fp.CkleMap(), fp.Prior())
    made.data = replace(made.data, u=replace(made.data.u, std=None), errors="given")
    careless = made.invert(fp.CkleMap(max_steps=3), fp.Prior())
    assert [
        any("scatter by about 0.0" in w for w in each.warnings) for each in (honest, careless)
    ] == [False, True]


@pytest.mark.parametrize(
    "method", [fp.Pickle(ensemble=600), fp.Pickle(ensemble=600, refine=False), fp.Map()]
)
def test_units_and_origins_do_not_matter(method):
    def run(origin, length, head, datum, shift):
        conductance = np.exp(shift) * head
        problem = fp.Diffusion(
            box(16, 16, warp=lambda x: origin + length * x),
            [fp.Dirichlet("right", datum), fp.Flux("left", conductance / length)],
            [fp.Recharge(0.5 * conductance / length**2)],
        )
        made = site(
            problem, log_k=shift + draw_field((problem.centroids - origin) / length, KERNEL)
        )
        return problem.values(made.invert(method, fp.Prior()).log_k) - shift

    difference = run(0, 1, 1, 0, 0) - run(np.array([512e3, 5403e3]), 3700, 25, 310, -13)
    print(np.sqrt(np.mean(difference**2)))
    assert np.sqrt(np.mean(difference**2)) < 1e-3
