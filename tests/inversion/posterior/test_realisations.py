"""Realisations against dense linear algebra, and the checks that each has to pass."""

import sys
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from helpers import KERNEL, KNOWN, LEFT_TO_RIGHT, box, draw_field, launch, posed, site
from rays import LENGTHS, POINTS, Rays, Times, Tomography
from scipy.special import exp1

import fem_pickle as fp
from fem_pickle.base.errors import SolveError
from fem_pickle.fields.fitting import MEAN_STD
from fem_pickle.inversion.descent import data_covariance
from fem_pickle.inversion.descent.shared_errors import Errors, sharing, slow_errors
from fem_pickle.inversion.estimators import ckle_map
from fem_pickle.inversion.posterior import anderson, randomised
from fem_pickle.inversion.posterior.anderson import Iterate, find_root
from fem_pickle.inversion.posterior.randomised import DrawnPrior, Member, MemberSolver
from fem_pickle.inversion.posterior.realisations import draw_realisations
from fem_pickle.inversion.prior.conditioned import condition
from fem_pickle.inversion.store import Store

READ, SAMPLED = np.arange(0, 144, 4), np.array([5, 77])
MATRIX = np.c_[LENGTHS, np.full(144, 0.2)]


class LinearTimes(Times):
    def __init__(self, model, values):
        self.model, self.slopes, self.states = model, MATRIX, (MATRIX @ values)[None]
        self.predicted = self.states[0, model.read_rays]


class LinearRays(Rays):
    def linearise(self, values):
        return LinearTimes(self, values)


class LinearTomography(Tomography):
    def model(self, operator, like=None):
        return LinearRays(operator.places.cells[operator.place_of], self.comm)


class Linear:
    """A linear problem with a scalar and an uncertain mean, and its posterior by dense algebra."""

    def __init__(self, kind):
        truth = np.r_[2 + draw_field(POINTS), 1.0]
        times = MATRIX[READ] @ truth + 0.05 * np.random.default_rng(0).standard_normal(len(READ))
        data = fp.Observations(
            fp.Samples(POINTS[SAMPLED], truth[SAMPLED], 1.0),
            fp.Samples(POINTS[READ], times, 0.05),
            errors="given",
        )
        problem, self.context = posed(LinearTomography(MPI.COMM_WORLD), data)
        readings = problem.readings
        if kind == "series":
            readings = replace(readings, series=np.arange(len(READ)) // 9)
            readings = sharing(readings, 0.1 * slow_errors(readings))
        self.problem = problem = replace(problem, readings=readings)
        mean = truth[SAMPLED].mean()  # which is what a fit to two samples gives
        self.prior = replace(
            condition(replace(problem, prior=fp.Prior()), [KERNEL], [mean]), doubts_mean=True
        )
        self.posterior = ckle_map.estimate(problem, self.context, self.prior, fp.CkleMap()).laplace

        prior = np.eye(145)
        prior[:144, :144] = KERNEL.between(POINTS, POINTS) + MEAN_STD**2
        rows, centre = np.vstack([np.eye(145)[SAMPLED], MATRIX[READ]]), np.r_[[mean] * 144, 0]
        errors = np.eye(len(rows))
        errors[2:, 2:] = Errors(readings, readings.std**2).dense()
        gain = np.linalg.solve(rows @ prior @ rows.T + errors, rows @ prior).T
        self.mean = centre + gain @ (np.r_[truth[SAMPLED], times] - rows @ centre)
        self.covariance = prior - gain @ rows @ prior

    def draw(self, count, **changes):
        context = replace(self.context, **changes)
        return draw_realisations(self.problem, context, self.prior, self.posterior, count)


@pytest.fixture(params=["few", "series", "many"])
def linear(request, monkeypatch):
    if request.param == "many":
        monkeypatch.setattr(data_covariance, "MANY", 5)
    return Linear(request.param)


def test_a_linear_problem_gets_its_exact_posterior_for_one_solve_each(linear):
    drawn = linear.draw(2000)
    # The readings' directions have the least variance, and would be lost among the cells'.
    for view in (np.eye(145), MATRIX[READ], np.ones((1, 145))):
        covariance, departures = view @ linear.covariance @ view.T, (drawn - linear.mean) @ view.T
        stds = np.sqrt(covariance.diagonal())
        assert np.abs(departures.mean(axis=0) / stds).max() < 4 / np.sqrt(2000)
        wrong = (departures.T @ departures / 2000 - covariance) / np.outer(stds, stds)
        assert np.abs(wrong).max() < 5 / np.sqrt(2000)
    # The shared Jacobian takes a solve for each reading, or two for each mode.
    assert linear.context.journal.solves["realisations"] <= 2000 + len(READ) + 2 * 480 + 2
    assert linear.context.journal.warnings == []


def test_the_chord_method_and_the_descent_agree_on_a_linear_problem(linear, monkeypatch):
    by_chord = linear.draw(3)
    monkeypatch.setattr(MemberSolver, "_by_chord", lambda *_: (None, None))
    np.testing.assert_allclose(linear.draw(3), by_chord, atol=0.02)


def test_the_limits_are_the_quantiles_of_a_linear_problem(linear, monkeypatch):
    monkeypatch.setattr(randomised, "_FALSE_ALARM", 0.2)
    solver = MemberSolver(linear.problem, linear.prior, linear.posterior)
    gaussian, shift = linear.prior.gaussian, linear.posterior.mean_shift
    monkeypatch.setattr(Member, "is_good", True)
    random, members = np.random.default_rng(1), []
    for departure in gaussian.draw(0, "test", range(1000)):
        drawn = DrawnPrior(gaussian, shift, gaussian.mean + departure + random.normal() * shift[0])
        members.append(solver.solve(drawn, random.standard_normal(len(READ))))
    assert 0.08 < np.mean([each.excess > 1 for each in members]) < 0.22
    assert 0.03 < np.mean([solver.misfits(each.latent) for each in members]) < 0.12


def test_a_member_depends_on_its_seed_and_index_alone():
    made = site(noise=0.003)
    few, many = (made.invert(fp.CkleMap()).realisations(count) for count in (3, 40))
    np.testing.assert_allclose(few, many[:3], atol=1e-8)
    assert np.abs(made.invert(fp.CkleMap(), seed=1).realisations(3) - few).max() > 0.1


@pytest.mark.parametrize("noise", [None, 0.003])
def test_members_of_rough_ground_fit_the_heads_in_a_few_solves(noise):
    made = site(noise=noise, samples=(5, 30), kernel=replace(KERNEL, std=1.5))
    estimate = made.invert(fp.CkleMap(), KNOWN.model_copy(update={"std": 1.5}), realisations=40)
    problem, posterior = estimate._inversion.problem, estimate._inversion.posterior
    heads = np.array([problem.simulate(each).predicted for each in estimate.realisations(40)])
    assert 0.7 < np.mean((heads - problem.readings.values) ** 2 / posterior.variances) < 1.3
    assert estimate.summary["pde_solves"]["realisations"] < 40 * 30


def test_a_root_far_above_its_minimum_is_fitted_by_the_descent(monkeypatch):
    made = site(noise=0.003, samples=(2, 12), kernel=replace(KERNEL, std=3.0))
    prior, objectives = KNOWN.model_copy(update={"std": 3.0}), []
    inversion, checked = made.invert(fp.CkleMap(), prior)._inversion, MemberSolver._checked

    def noting(solver, latent, penalty, predicted, readings):
        found = checked(solver, latent, penalty, predicted, readings)
        objectives.append(penalty + solver._chi_squared(predicted - readings))
        return found

    monkeypatch.setattr(MemberSolver, "_checked", noting)
    monkeypatch.setattr(Member, "is_good", True)
    inversion.draw(30)
    of_members, gains = iter(objectives), []
    for record in inversion._records.values():
        root = next(of_members)
        gains += [root - next(of_members)] if record["descended"] else []
    assert 0 < len(gains) < 15
    assert min(gains) > np.sqrt(2 * 12)


def stalling_members():
    """Members with a fitted mean and an uncertain level, and their χ² for each reading."""
    made = site(noise=0.003, samples=(5, 30))
    sides = [fp.Dirichlet("left", fp.Uncertain(1.0, std=0.05)), LEFT_TO_RIGHT[1]]
    prior, data = KNOWN.model_copy(update={"mean": None}), replace(made.data, errors="given")
    inversion = fp.invert(fp.Diffusion(box(16, 16), sides), data, fp.CkleMap(), prior)._inversion
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(anderson, "_MOST_EVALUATIONS", 2)
        patch.setattr(randomised, "_FAR", np.inf)
        patch.setattr(MemberSolver, "_by_descent", None)
        drawn = inversion.draw(20)
    heads = np.array([inversion.problem.simulate(each).predicted for each in drawn])
    return drawn, np.mean((heads - inversion.problem.readings.values) ** 2) / 0.003**2


def test_members_that_stall_go_on_with_their_own_jacobian_on_any_ranks(tmp_path):
    drawn, misfit = stalling_members()
    assert 0.7 < misfit < 1.3
    launch(__file__, tmp_path / "drawn.npy", ranks=2)
    np.testing.assert_allclose(np.load(tmp_path / "drawn.npy"), drawn, atol=1e-5)


def spoil(monkeypatch, method, how_often):
    """Make the first results of one of the solver's methods fail their checks."""
    original, calls = getattr(MemberSolver, method), []

    def spoilt(*arguments):
        calls.append(found := original(*arguments))
        return found if len(calls) > how_often else Member(found.latent + 50, 2.0)

    monkeypatch.setattr(MemberSolver, method, spoilt)


def test_a_bad_member_is_fitted_again_by_the_descent(monkeypatch):
    linear = Linear("few")
    wanted = linear.draw(2)
    spoil(monkeypatch, "_checked", 1)
    np.testing.assert_allclose(linear.draw(2), wanted, atol=0.02)
    assert linear.context.journal.warnings == []


def test_a_member_that_stays_bad_is_drawn_again_and_at_last_named(monkeypatch):
    linear = Linear("few")
    first = linear.draw(4)
    spoil(monkeypatch, "_checked", 8)  # two attempts at each of three draws, and at one more
    drawn = linear.draw(4)
    [warning] = linear.context.journal.warnings
    assert warning.startswith("1 of 4 realisations fit the readings or the prior worse")
    assert "each: 1. Do not rely" in warning
    assert 0.1 < np.abs(drawn[1] - first[1]).max() < 10
    np.testing.assert_allclose(drawn[2:], first[2:])


def test_many_new_draws_are_warned_of(monkeypatch):
    linear = Linear("few")
    spoil(monkeypatch, "solve", 2)
    assert np.abs(linear.draw(16)).max() < 10
    assert [w[:39] for w in linear.context.journal.warnings] == [
        "2 of 16 realisations were drawn again, "
    ]


def test_a_model_that_cannot_be_solved_for_any_draw_is_an_error(monkeypatch):
    def fail(*_):
        raise SolveError("It is dry.")

    linear = Linear("few")
    monkeypatch.setattr(MemberSolver, "solve", fail)
    with pytest.raises(SolveError, match=r"Realisation 1 could not be solved .* It is dry"):
        linear.draw(2)


def test_stored_realisations_that_were_never_checked_are_kept_if_they_fit():
    linear, store = Linear("few"), Store()
    fresh = linear.draw(3)
    old = {"realisation-0": fresh[2], "realisation-1": fresh[1] - 13}
    store.load = lambda name: {"log_k": old[name], "converged": True} if name in old else None
    np.testing.assert_allclose(linear.draw(3, store=store), fresh[[2, 1, 2]])


def test_a_pumping_test_without_samples_keeps_its_level_and_gives_its_storage():
    test = fp.Experiment("test", [fp.Well([[0, 0]], -500.0, 0.1)])
    radii, times = (each.ravel() for each in np.meshgrid([20, 60], np.geomspace(0.01, 1, 10)))
    theis = 500 / (4 * np.pi * 200) * exp1(radii**2 * 1e-3 / (4 * 200 * times))
    theis += 0.005 * np.random.default_rng(0).standard_normal(len(times))
    points = np.outer(radii, [1, 0])
    problem = fp.Groundwater.around_wells([test], np.unique(points, axis=0))
    data = fp.Observations(drawdown={"test": fp.Samples(points, theis, times=times)})
    estimate = fp.invert(problem, data, fp.CkleMap())
    assert estimate.realisations(20).mean(axis=1) == pytest.approx(np.log(200), abs=0.5)
    drawn = estimate.parameter_realisations(20)["aquifer.storage"]
    storage = estimate.parameters["aquifer.storage"]
    assert drawn.mean() == pytest.approx(storage.value, abs=storage.std)
    assert drawn.std() == pytest.approx(storage.std, rel=0.5)


def test_the_numbers_and_fields_of_a_member_go_with_its_log_k():
    def posed_with(level, rate):
        sides = [fp.Dirichlet("left", level), LEFT_TO_RIGHT[1]]
        return fp.Diffusion(box(8, 8), sides, [fp.Recharge(rate)])

    made = site(posed_with(1.2, 1.0), noise=0.002)
    doubted = posed_with(fp.Uncertain(1.0, std=0.3), fp.Uncertain(1.0, factor=2, each="cell"))
    estimate = fp.invert(doubted, replace(made.data, errors="given"), fp.CkleMap(), KNOWN)
    log_k, others = estimate.realisations(5), estimate.parameter_realisations(5)
    levels, rates = others.values()
    assert (levels.shape, rates.shape) == ((5,), (5, 64))
    assert next(iter(others)) in estimate.parameters
    wells = estimate._inversion.problem.readings
    for each, level, rate in zip(log_k, levels, rates, strict=True):
        heads = posed_with(level, rate).solve_states(each)[0, wells.places]
        assert np.abs(heads - wells.values).max() < 0.01
    assert estimate.realisations(0).shape == (0, 64)
    with pytest.raises(fp.InputError, match="cannot be negative"):
        estimate.realisations(-1)


def test_progress_must_be_a_function():
    with pytest.raises(fp.InputError, match="progress = 'yes': give True, or a function"):
        site().invert(fp.Kriging(), progress="yes")


def test_anderson_finds_a_root_past_a_failed_solve_and_gives_up_where_there_is_none():
    def cubic(x):
        if np.abs(x).max() > 3:
            raise SolveError("Too far.")
        residual = np.array([10.0, 2.0]) - x - x**3
        return Iterate(x, residual, np.abs(residual).max() < 1e-8, x)

    assert find_root(cubic, np.zeros(2), lambda step: step).x == pytest.approx([2, 1])
    assert not find_root(lambda x: Iterate(x, 1 + x**2, False, x), np.ones(1), np.tanh).is_solved


if __name__ == "__main__":
    members = stalling_members()[0]
    if MPI.COMM_WORLD.rank == 0:
        np.save(sys.argv[1], members)
