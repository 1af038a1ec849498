"""`fp.Ckle` against dense linear algebra, and the parts of PICKLE that an estimate gives."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import KERNEL, KNOWN, LEFT_TO_RIGHT, box, launch, order, site
from rays import POINTS, Tomography
from scipy.spatial.distance import cdist

import fem_pickle as fp
from fem_pickle.inversion.estimators.pickle import settings
from fem_pickle.io.checkpoints.stores import Checkpoints

SMALL = fp.Pickle(n_xi=20, n_eta=20, ensemble=100, refine=False)


def graded():
    return fp.Diffusion(box(12, 10, warp=lambda points: points**1.7), LEFT_TO_RIGHT)


def conditioned(mean, covariance, cells, values, std):
    among = covariance[np.ix_(cells, cells)] + std**2 * np.eye(len(cells))
    gain = np.linalg.solve(among, covariance[cells])
    return mean + (values - mean[cells]) @ gain, covariance - covariance[:, cells] @ gain


def assert_expands(ckle, mean, covariance, weights):
    roots, terms = np.sqrt(weights), len(ckle.modes)
    values, vectors = np.linalg.eigh(roots[:, None] * covariance * roots)
    values, vectors = values[::-1][:terms], vectors[:, ::-1][:, :terms] / roots[:, None]
    np.testing.assert_allclose(ckle.mean, mean, atol=1e-6)
    np.testing.assert_allclose(ckle.eigenvalues, values, atol=1e-8)
    np.testing.assert_allclose(ckle.modes.T @ ckle.modes, vectors * values @ vectors.T, atol=1e-6)
    np.testing.assert_allclose(ckle.modes * weights @ ckle.modes.T, np.diag(values), atol=1e-8)


@pytest.mark.parametrize(
    ("storage", "terms", "std"),
    [("dense", 30, 0.0), ("dense", 3, 0.2), ("matrix-free", 30, 0.2), ("dense", 120, 0.0)],
)
def test_a_dense_eigendecomposition_on_unequal_cells(storage, terms, std):
    # Without a matrix, the covariance is exact only on a lattice.
    problem = graded() if storage == "dense" else fp.Diffusion(box(12, 10), LEFT_TO_RIGHT)
    points, cells = problem.centroids, np.arange(5, 120, 13)
    samples = fp.Samples(points[cells], np.sin(cells), std or None)
    ckle = fp.Ckle(problem, KNOWN.model_copy(update={"storage": storage}), samples, terms=terms)
    assert ckle.modes.shape == (terms, 120)
    moments = conditioned(np.zeros(120), KERNEL.between(points, points), cells, np.sin(cells), std)
    assert_expands(ckle, *moments, problem.grid.volumes)


def test_any_problem_with_a_mean_and_a_kernel_of_ones_own():
    from mpi4py import MPI

    def kernel(first, second):
        return np.exp(-cdist(first * [3, 1], second * [3.0, 1]))

    prior = fp.Prior(mean=lambda x: 2 * x[0], kernel=kernel)
    ckle = fp.Ckle(Tomography(MPI.COMM_WORLD), prior, None, terms=500)
    assert ckle.modes.shape == (144, 144)
    assert_expands(ckle, 2 * POINTS[:, 0], kernel(POINTS, POINTS), ckle.weights)
    drawn = ckle.draw(4000)
    np.testing.assert_allclose(np.cov(drawn.T), kernel(POINTS, POINTS), atol=0.1)
    np.testing.assert_allclose(drawn[:3], ckle.draw(3), atol=1e-12)
    assert not np.allclose(drawn[:3], ckle.draw(3, seed=1))


@pytest.fixture(scope="module")
def made():
    return site(graded())


def test_what_is_open_is_fitted_as_for_kriging(made):
    prior, data = fp.Prior(kernel="matern32"), fp.Observations(made.data.log_k, errors="given")
    ckle = fp.Ckle(made.problem, prior, data.log_k, terms=120)
    kriged = fp.invert(made.problem, data, fp.Kriging(), prior)
    assert ckle.prior == kriged.summary["settings"]["prior"]
    np.testing.assert_allclose(ckle.mean, made.problem.values(kriged.log_k), atol=1e-9)
    stds = made.problem.values(kriged.log_k_std)
    np.testing.assert_allclose(np.linalg.norm(ckle.modes, axis=0), stds, atol=1e-3)
    assert "is a guess" in fp.Ckle(made.problem, prior, None, terms=2).warnings[0]


def test_bad_arguments_are_refused(made):
    ckle = fp.Ckle(made.problem, KNOWN, None, terms=4)
    for call, message in [
        (lambda: ckle(np.zeros(5)), "Give 4 finite numbers"),
        (lambda: ckle.draw(-1), "count = -1"),
        (lambda: fp.Ckle(made.problem, KNOWN, None, terms=0.5), "terms = 0.5"),
        (lambda: fp.Ckle(made.problem, KNOWN, made.data), "fp.Samples"),
    ]:
        with pytest.raises(fp.InputError, match=message):
            call()


def assert_is_minimum(own):
    x, n = np.r_[own.xi, own.eta], len(own.xi)
    value, gradient = own.objective(own.xi, own.eta)
    assert np.linalg.norm(gradient) < 1e-2 * np.linalg.norm(own.objective(0 * x[:n], 0 * x[n:])[1])
    start, step = x + 0.1 * np.random.default_rng(0).normal(size=(2, len(x))) - [0 * x, x]
    higher, slope = own.objective(start[:n], start[n:])
    assert higher > value
    at = lambda h: own.objective(*np.split(start + h * step, [n]))[0]  # noqa: E731
    assert order(lambda h: at(h) - higher - h * slope @ step) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("method", [SMALL, fp.Pickle()])
def test_the_parts_give_pickles_own_estimate(made, method):
    estimate = made.invert(method, uncertainty=False)
    own, values = estimate.pickle, made.problem.values
    expected = estimate.unrefined_log_k if method.refine else estimate.log_k
    np.testing.assert_allclose(own.log_k(own.xi), values(expected), atol=1e-12)
    if not method.refine:
        np.testing.assert_allclose(own.u(own.eta), values(estimate.u), atol=1e-12)
    for each in (own.log_k, own.u):
        products = each.modes * made.problem.grid.volumes @ each.modes.T
        np.testing.assert_allclose(products, np.diag(each.eigenvalues), atol=1e-9)
    assert own.gamma == estimate.summary["settings"]["pickle"]["gamma"]
    assert_is_minimum(own)


def test_experiments_and_uncertain_numbers(made):
    sides = [fp.Dirichlet("left", fp.Uncertain(1.0, std=0.05)), LEFT_TO_RIGHT[1]]
    tests = [fp.Experiment("pump", [fp.Well([[0.5, 0.5]], -1.0)])]
    made = site(fp.Diffusion(box(10, 10), sides, experiments=tests), noise=1e-3)
    estimate = made.invert(SMALL, uncertainty=False)
    own, values = estimate.pickle, made.problem.values
    assert (own.states, own.log_k.modes.shape) == ([None, "pump"], (21, 100))
    assert own.log_k.eigenvalues[-1] == 0
    np.testing.assert_allclose(own.log_k(own.xi), values(estimate.log_k), atol=1e-12)
    np.testing.assert_allclose(own.u(own.eta)[1], values(estimate.state("pump")), atol=1e-12)
    assert_is_minimum(own)


def test_facies(made):
    made = site(made.problem, log_k=np.sign(made.log_k))
    prior = fp.Prior(kernel="matern52", length=0.25, facies=(1.0, -1.0))
    estimate = made.invert(SMALL, prior, uncertainty=False)
    own = estimate.pickle
    assert np.array_equal(own.log_k(own.xi), made.problem.values(estimate.log_k))
    last = estimate._inversion.fit.history["pickle"][-1]
    assert own.objective(own.xi, own.eta)[0] == pytest.approx(last)


def test_prepared_and_resumed_runs_have_the_same_parts(made, tmp_path, monkeypatch):
    method = SMALL.model_copy(update={"refine": True})
    case = fp.Case(made.problem, made.data, method, KNOWN, 0, None, [], False, checkpoint_after=0)
    first = case.run(checkpoint=tmp_path).pickle
    resumed = case.run(checkpoint=tmp_path, resume=True)
    assert "pickle" in resumed.summary["resumed"]
    # Without this record, as in the release, the refinement's is loaded twice.
    load = Checkpoints.load
    monkeypatch.setattr(
        Checkpoints, "load", lambda s, name, *a: None if name == "starts" else load(s, name, *a)
    )
    assert case.run(checkpoint=tmp_path, resume=True).summary["resumed"].count("refinement") == 1
    case.prepare(tmp_path / "prepared")
    for own in (resumed.pickle, case.run(prepared=tmp_path / "prepared").pickle):
        np.testing.assert_allclose(own.u(own.eta), first.u(first.eta), atol=1e-8)
        value = own.objective(first.xi, first.eta)[0]
        assert value == pytest.approx(first.objective(first.xi, first.eta)[0])


def test_very_many_numbers_share_terms_that_a_prepared_ensemble_keeps(tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "_MOST_SCALAR_VALUES", 0)
    monkeypatch.setattr(settings, "_SCALAR_TERMS", 5)
    rates = fp.Uncertain(np.full(8, 0.1), std=0.05, each="entry")
    wells = fp.Well(np.linspace([0.1, 0.2], [0.9, 0.7], 8), rates)
    problem = fp.Diffusion(box(10, 10), LEFT_TO_RIGHT, [wells])
    few, many = (site(problem, samples=(15, count), noise=1e-3) for count in (3, 12))
    fp.prepare(problem, few.data, tmp_path / "prepared", SMALL, KNOWN)
    assert len(many.invert(SMALL, uncertainty=False).pickle.xi) == 20 + 5
    own = many.invert(SMALL, prepared=tmp_path / "prepared", uncertainty=False).pickle
    assert len(own.xi) == 20 + 3
    assert_is_minimum(own)


def test_an_estimate_without_expansions_says_why(made, monkeypatch):
    monkeypatch.setattr(settings, "MOST_VALUES", 0)
    for case, method, message in [
        (made, fp.Kriging(), r"made by kriging. Use method=fp.Pickle"),
        (made, None, r"linearised. Set the sizes"),
        (replace(made, data=fp.Observations(made.data.log_k)), None, "no readings of u"),
    ]:
        estimate = case.invert(method, uncertainty=False)
        assert not hasattr(estimate, "pickle")
        with pytest.raises(fp.InputError, match=message):
            _ = estimate.pickle


def test_two_ranks_have_the_whole_arrays_of_one():
    launch(__file__, ranks=2)


if __name__ == "__main__":
    from mpi4py import MPI

    def arrays(comm):
        made = site(fp.Diffusion(box(10, 9, comm=comm), LEFT_TO_RIGHT))
        ckle = fp.Ckle(made.problem, KNOWN, made.data.log_k, terms=10)
        yield from (ckle.mean, ckle.modes, ckle.draw(2))
        for residual in ("solved", "strong"):
            method = SMALL.model_copy(update={"residual": residual})
            own = made.invert(method, uncertainty=False).pickle
            yield from (own.log_k(own.xi), own.u(own.eta), own.u.modes)
            yield from own.objective(np.ones(20), np.ones(20))

    for shared, alone in zip(arrays(MPI.COMM_WORLD), arrays(MPI.COMM_SELF), strict=True):
        np.testing.assert_allclose(shared, alone, atol=1e-5 * np.abs(alone).max())
