"""PICKLE against a dense implementation of the paper's algorithm, and its options."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import DATA, KERNEL, KNOWN, LEFT_TO_RIGHT, box, error, kriging_error, site
from scipy.optimize import least_squares
from scipy.spatial import KDTree

import fem_pickle as fp
from fem_pickle.fields.kernels import Kernel
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.meshing import mesh_from_arrays
from fem_pickle.inversion.estimators.pickle import preparation as pickle_model
from fem_pickle.inversion.estimators.pickle.ensemble import Ensemble
from fem_pickle.inversion.estimators.pickle.objective import PickleObjective
from fem_pickle.inversion.estimators.pickle.residuals import subsample
from fem_pickle.inversion.estimators.pickle.settings import sizes_for
from fem_pickle.io.meshes.reader import read_mesh
from fem_pickle.numerics.random_streams import member_normals


@pytest.fixture(scope="module")
def square():
    return site()


def dense_expansion(mean, covariance, samples, terms):
    gain = np.linalg.solve(
        covariance[np.ix_(samples.places, samples.places)], covariance[samples.places]
    )
    values, vectors = np.linalg.eigh(covariance - covariance[:, samples.places] @ gain)
    return mean + (samples.values - mean[samples.places]) @ gain, (
        vectors * np.sqrt(np.abs(values))
    ).T[::-1][:terms]


@pytest.mark.parametrize("storage", ["dense", "matrix-free"])
def test_the_papers_algorithm(square, storage):
    posed, context, prior = square.posed()
    residual, points = posed.model.residual(np.arange(1)), square.problem.centroids
    settings = fp.Pickle(n_xi=30, n_eta=25, ensemble=300, gamma=1e-5, refine=False)
    mean, modes = dense_expansion(np.zeros(256), KERNEL.between(points, points), posed.log_k, 30)
    # The signs of eigenvectors are a convention, which decides the members.
    ours = pickle_model.expand_field(posed, context, prior, sizes_for(posed, settings)).modes
    modes *= np.sign(np.sum(modes * ours, axis=1))[:, None]
    fields = mean + member_normals(0, "ensemble", slice(0, 300), 30) @ modes
    members = np.array([square.problem.solve_states(log_k)[0] for log_k in fields])
    u_mean, u_modes = dense_expansion(members.mean(axis=0), np.cov(members.T), posed.readings, 25)

    def residuals(x):
        balance = residual.value((u_mean + x[30:] @ u_modes)[None], mean + x[:30] @ modes)[0]
        return np.concatenate([balance / np.sqrt(1e-5), x])

    best = least_squares(residuals, np.zeros(55), xtol=1e-12, ftol=1e-12).x
    estimate = square.invert(settings, KNOWN.model_copy(update={"storage": storage}))
    np.testing.assert_allclose(
        square.problem.values(estimate.log_k), mean + best[:30] @ modes, atol=2e-3
    )
    np.testing.assert_allclose(
        square.problem.values(estimate.u), u_mean + best[30:] @ u_modes, atol=1e-4
    )
    true_misfit = (
        square.problem.values(square.problem.solve(estimate.log_k))[posed.readings.places]
        - posed.readings.values
    )
    assert estimate.summary["misfit"]["u"]["max"] == pytest.approx(np.abs(true_misfit).max())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"subsample": 2},
        {"residual": "solved"},
        {"residual": "plain"},
        {"rtol": 0.01},
        {"covariance": "moments"},
        {"covariance": "shrinkage", "ensemble": 15},
    ],
    ids=str,
)
def test_each_option_beats_kriging(square, options):
    estimate = square.invert(fp.Pickle(refine=False, **{"ensemble": 1000} | options))
    assert estimate.converged
    assert error(estimate) < 0.8 * kriging_error(estimate)


def test_single_precision_gives_the_moments_of_double_precision():
    made, method = site(fp.Diffusion(box(24, 24), LEFT_TO_RIGHT)), fp.Pickle(n_xi=60)
    problem, context, prior = made.posed()
    field = pickle_model.expand_field(problem, context, prior, sizes_for(problem, method))
    ensemble = Ensemble(problem, context, prior, field, np.array([0]))
    single, double = (ensemble.dense(2000, allowed) for allowed in (True, False))
    assert single.round_off > 0
    np.testing.assert_allclose(single.mean, double.mean, atol=1e-5)
    spectra = [np.linalg.eigvalsh(each.covariance)[-120:] for each in (single, double)]
    np.testing.assert_allclose(*spectra, rtol=1e-2)


def test_pieces_merged_for_many_ranks_give_the_same_members(square, monkeypatch):
    posed, context, prior = square.posed()
    latent = pickle_model.expand_field(posed, context, prior, sizes_for(posed, fp.Pickle(n_xi=20)))
    ensemble = Ensemble(posed, context, prior, latent, np.array([0]))
    expected, saved = ensemble.snapshots(300), {}
    monkeypatch.setattr("fem_pickle.inversion.estimators.pickle.ensemble.LANES", 100)
    monkeypatch.setattr(context.store, "save", lambda name, *_: saved.setdefault(name))
    np.testing.assert_allclose(ensemble.snapshots(300), expected, atol=1e-13)
    assert list(saved) == [f"ensemble-{start}" for start in range(0, 300, 64)]


def test_gamma_falls_as_the_expansions_grow(square):
    gammas = [
        square.invert(fp.Pickle(n_xi=n, n_eta=n, ensemble=500, refine=False)).summary["settings"][
            "pickle"
        ]["gamma"]
        for n in (10, 40, 160)
    ]
    assert gammas[0] > 3 * gammas[1] > 9 * gammas[2]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("counts", "samples"), [((6,), (2, 2)), ((30,), (3, 6)), ((8, 8), (6, 10))]
)
def test_both_stages_converge_where_next_to_nothing_is_cut(counts, samples, seed):
    problem, kernel = fp.Diffusion(box(*counts), LEFT_TO_RIGHT), Kernel("exponential", 1, (0.2,))
    made = site(problem, samples=samples, seed=seed, kernel=kernel)
    prior = fp.Prior(kernel="exponential", length=0.2, std=1, mean=0)
    refined, direct = (
        made.invert(each, prior) for each in (fp.Pickle(ensemble=5000), fp.CkleMap())
    )
    assert refined.summary["unrefined"]["converged"]
    assert refined.summary["unrefined"]["misfit"]["u"]["max"] < 1e-4
    assert refined.summary["settings"]["pickle"]["refinement_steps"] < 20
    np.testing.assert_allclose(*(problem.values(e.log_k) for e in (refined, direct)), atol=0.03)


def test_a_hessian_that_round_off_makes_indefinite_names_gamma(square, monkeypatch):
    monkeypatch.setattr(PickleObjective, "_normal_matrix", lambda _, x: -2 * np.eye(len(x)))
    with pytest.raises(fp.InputError, match=r"Raise pickle\.gamma"):
        square.invert(fp.Pickle(n_xi=10, n_eta=10, ensemble=100))


def test_moment_equations_are_the_limit_of_small_variance(square):
    posed, context, prior = square.posed(KNOWN.model_copy(update={"std": 0.01}))
    latent = pickle_model.expand_field(posed, context, prior, sizes_for(posed, fp.Pickle(n_xi=20)))
    ensemble = Ensemble(posed, context, prior, latent, np.array([0]))
    factor, sampled = (
        ensemble.first_order().factor[:, 0],
        ensemble.dense(25_000).covariance,
    )
    assert np.linalg.norm(np.tril(factor.T @ factor) - sampled) < 0.03 * np.linalg.norm(sampled)


def test_refinement_is_kept_apart_and_ends_at_the_ckle_map(square):
    refined, first = (square.invert(fp.Pickle(ensemble=500, refine=each)) for each in (True, False))
    values, summary = square.problem.values, refined.summary
    np.testing.assert_array_equal(values(refined.unrefined_log_k), values(first.log_k))
    assert summary["unrefined"]["errors"]["log_k"]["rmse"] == error(first)
    assert summary["unrefined"]["seconds"] < summary["seconds"]["total"]
    assert summary["misfit"]["u"]["rms"] < 1e-6 < summary["unrefined"]["misfit"]["u"]["rms"]
    np.testing.assert_allclose(
        values(refined.log_k), values(square.invert(fp.CkleMap()).log_k), atol=0.01
    )


def test_a_users_ensemble_takes_the_place_of_ours(square):
    drawn = fp.invert(
        square.problem, fp.Observations(square.data.log_k), fp.Kriging(), KNOWN
    ).realisations(200)
    members = [square.problem.solve(log_k) for log_k in drawn]
    estimate = square.invert(fp.Pickle(n_xi=60, n_eta=60, refine=False), ensemble=members)
    assert "ensemble" not in estimate.summary["pde_solves"]
    assert estimate.summary["settings"]["pickle"]["ensemble"] == 200
    assert error(estimate) < 0.8 * kriging_error(estimate)
    with pytest.raises(fp.InputError, match="too few members for 20 observations"):
        square.invert(ensemble=members[:20])


def test_subsampling_spreads_evenly_on_any_mesh():
    kept = subsample(Grid(box(6, 4)).centroids, 2).reshape(4, 6)
    assert kept.sum() == 6
    assert kept[::2, ::2].all()
    file = read_mesh(DATA / "square-2.msh")
    grid = Grid(mesh_from_arrays(MPI.COMM_WORLD, file.points, file.cells))
    kept = subsample(grid.centroids, 2)
    assert kept.mean() == pytest.approx(1 / 4, abs=0.02)
    assert KDTree(grid.centroids[kept]).query(grid.centroids)[0].max() < 2.5 * grid.sizes.mean()


def test_the_reference_changes_nothing(square):
    settings = fp.Pickle(ensemble=300)
    blind = fp.invert(square.problem, square.data, settings, KNOWN)
    np.testing.assert_array_equal(blind.log_k.x.array, square.invert(settings).log_k.x.array)


@pytest.mark.parametrize("counts", [(60,), (7, 6, 5)])
def test_one_and_three_dimensions(counts):
    estimate = site(fp.Diffusion(box(*counts), LEFT_TO_RIGHT), samples=(10, 50)).invert(
        fp.Pickle(ensemble=500)
    )
    assert estimate.converged
    assert estimate.summary["unrefined"]["errors"]["log_k"]["rmse"] < 0.9 * kriging_error(estimate)
    assert error(estimate) < 0.9 * kriging_error(estimate)
