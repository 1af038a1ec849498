"""The model interface: every model's derivatives, and the statistics on a model with no mesh."""

import sys
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from aquifers import busy_model, steady_drawdowns
from equations import bound, nonlinear, plate
from finer import fine_site
from flows import VARIANTS
from helpers import (
    KNOWN,
    draw_field,
    error,
    kriging_error,
    launch,
    order,
    read_cells,
    resolved,
    with_any_inflows,
)
from rays import POINTS, Rays, Tomography
from scipy.sparse import csr_array
from simulations import bound_model
from strips import all_at_once, strip
from unknowns import OWN_MODELS

import fem_pickle as fp
from fem_pickle.api.case import set_up
from fem_pickle.inversion.posterior.suspects import suspects_of
from fem_pickle.inversion.posterior.validation import rms
from fem_pickle.models.interface import HasResidual, Observed

READ = np.random.default_rng(0).permutation(144)[:70]


class RaysWithResidual(Rays):
    """The times solve M t = M × (their integrals), for a matrix M that is not symmetric."""

    thread_safe, is_costly = True, False
    mixing = np.eye(144) + 0.6 * np.eye(144, k=1)

    def ensemble(self, members, states, out=None):
        return np.array([self.simulate(each).states for each in members]).reshape(-1, 1, 144)

    def release_memory(self):
        pass

    def observe(self, states, values):
        return Observed(
            states[0, READ], csr_array(np.eye(144)[READ]), csr_array((len(READ), len(values)))
        )

    def residual(self, states):
        own = self.states.partition.cells
        entries = np.r_[own, np.setdiff1d(np.arange(144), own)]
        rows = self.mixing[own]
        return SimpleNamespace(
            take_states=lambda local: self.states.partition.take(local, entries),
            take_parameters=self.parameters.partition.gather,
            value=lambda u, values: u @ rows[:, entries].T - self.simulate(values).states @ rows.T,
            jacobians=lambda u, values: [
                (csr_array(-rows @ self.linearise(values).slopes), csr_array(rows[:, entries]))
            ],
        )

    def inverse(self, values):
        inverse = np.linalg.inv(self.mixing)
        return SimpleNamespace(apply=lambda x: x @ inverse.T, transposed=lambda x: x @ inverse)


def suspect(index):
    def make():
        posed = fine_site().case(flows=[fp.Flow("right", -9.0, 1.0)])
        with set_up(posed) as (problem, *_):
            return suspects_of(problem, problem.readings.values)[index], problem.readings.states

    return make


def with_inflows(make, size):
    def widened():
        model, states = make()
        return with_any_inflows(model, size), states

    return widened


MODELS = {
    **VARIANTS,
    "an offset": suspect(0),
    "a factor": suspect(1),
    "a certain level": suspect(2),
    "elasticity": lambda: bound(plate()),
    "a form with sources": with_inflows(lambda: bound(nonlinear(uncertain=True, growth=0)), 0.3),
    **OWN_MODELS,
    "laws in time": strip,
    "laws in time, all at once": all_at_once(strip),
    "confined in time": busy_model,
    "confined from a start, all at once": all_at_once(
        lambda: busy_model(start=2.3, by_cell="cell")
    ),
    "confined from rest, all at once": all_at_once(busy_model),
    "a water table in time": lambda: busy_model(bottom=0.0, by_cell="cell"),
    "a water table from a start, all at once": all_at_once(
        lambda: busy_model(bottom=0.0, start=2.3)
    ),
    "confined in time, on elements": lambda: busy_model(scheme="elements", by_cell="entry"),
    "a water table, on elements": all_at_once(lambda: busy_model(bottom=0.0, scheme="elements")),
    "steady drawdowns": all_at_once(steady_drawdowns),
    "MODFLOW": bound_model,
    "MODFLOW with no NEWTON": lambda: bound_model("stream variablecv amt-lmk seepage ratios"),
    "MODFLOW with inflows": with_inflows(lambda: bound_model("newton rock stream"), 20.0),
    "rays": lambda: (RaysWithResidual(READ), np.zeros(len(READ), int)),
}


@pytest.fixture(scope="module", params=MODELS)
def at(request):
    model, states = MODELS[request.param]()
    values, change = 0.3 * np.random.default_rng(1).standard_normal((2, len(model.parameters)))
    return SimpleNamespace(
        model=model, states=states, values=values, change=change, point=model.linearise(values)
    )


def test_jvp_and_responses_pass_the_taylor_test(at):
    point, every = at.point, np.arange(at.model.states.count)
    moved, responses = point.jvp(at.change), point.responses(at.change[None], every)[0]

    def after(step):
        return at.model.simulate(at.values + step * at.change)

    assert order(lambda h: after(h).predicted - point.predicted - h * moved) > 1.95
    assert order(lambda h: after(h).states - point.states - h * responses) > 1.95


def test_vjp_and_the_jacobian_are_adjoint_to_jvp(at):
    moved = at.point.jvp(at.change)
    weights, rows = np.cos(np.arange(len(moved))), np.arange(len(moved))
    assert at.point.vjp(weights) @ at.change == pytest.approx(weights @ moved, rel=1e-10)
    for some in (rows, rows[::-2], rows[:2]):
        np.testing.assert_allclose(at.point.jacobian(some) @ at.change, moved[some], atol=1e-12)


@pytest.fixture
def equations(at):
    if not isinstance(at.model, HasResidual):
        pytest.skip("it offers its solutions alone")


@pytest.mark.usefixtures("equations")
def test_members_are_solutions_and_leave_no_residual(at):
    every, members = np.arange(at.model.states.count), np.array([at.values, at.change])
    for member, states in zip(members, at.model.ensemble(members, every), strict=True):
        np.testing.assert_allclose(states, at.model.simulate(member).states, atol=1e-12)
        np.testing.assert_allclose(at.model.residual(every).value(states, member), 0, atol=1e-10)


@pytest.mark.usefixtures("equations")
def test_the_residual_and_the_readings_pass_the_taylor_test_off_the_solution(at):
    residual, rows = at.model.residual(np.arange(at.model.states.count)), np.arange(len(at.states))
    off, shift = 0.03 * np.random.default_rng(2).standard_normal((2, *at.point.states.shape))
    states = at.point.states + off
    jacobians, read = residual.jacobians(states, at.values), at.model.observe(states, at.values)
    slopes = np.array(
        [a @ at.change + b @ each for (a, b), each in zip(jacobians, shift, strict=True)]
    )
    seen = read.by_values @ at.change + (read.by_state @ shift.T)[rows, at.states]

    def both(step):
        there = states + step * shift, at.values + step * at.change
        return np.r_[residual.value(*there).ravel(), at.model.observe(*there).predicted]

    assert order(lambda h: both(h) - both(0) - h * np.r_[slopes.ravel(), seen]) > 1.95
    inverse = at.model.inverse(at.values)
    by_state = residual.jacobians(at.point.states, at.values)[0][1]
    np.testing.assert_allclose(inverse.apply((by_state @ shift.T).T), shift, atol=1e-9)
    np.testing.assert_allclose(inverse.transposed(shift @ by_state), shift, atol=1e-9)


class TomographyWithResidual(Tomography):
    def model(self, operator, like=None):
        return RaysWithResidual(READ)


def invert_rays(settings, kind=Tomography, prior=None, **options):
    random, truth = np.random.default_rng(3), np.r_[0.5 * draw_field(POINTS), 1.5]
    times = Rays(READ).simulate(truth).predicted + 0.002 * random.standard_normal(len(READ))
    cells = random.choice(144, 12, replace=False)
    samples = fp.Samples(POINTS[cells], truth[cells]), fp.Samples(POINTS[READ], times, 0.002)
    data = fp.Observations(*samples, errors="given")
    return fp.invert(kind(MPI.COMM_WORLD), data, settings, prior, reference=truth[:-1], **options)


def test_a_new_problem_gets_every_feature_through_invert(tmp_path):
    unread = POINTS[np.setdiff1d(np.arange(144), READ)[7]]
    asked = [fp.Prediction("a ray", u=unread)]
    found = invert_rays(fp.CkleMap(), folds=3, realisations=4, predictions=asked)
    assert found.converged
    assert 0.25 < resolved(found)["std"] < 1
    assert error(found) < 0.5 * kriging_error(found)
    assert error(found, "coverage_95") > 0.85
    delay, ray = found.parameters["delay"], found.predictions["a ray"]
    assert abs(delay.value - 0.3) < 3 * delay.std < 0.2
    assert ray.value == pytest.approx(found.u[(unread == POINTS).all(axis=1)][0], rel=0.01)
    assert 0 < ray.std < 0.2 * ray.prior_std
    held_out = found.summary["validation"]["u"]
    assert held_out["rmse"] < 0.2 * held_out["kriging_rmse"]
    for quantity in ("u", "log_k"):
        gains = found.suggest(3, quantity).reductions
        assert gains[0] >= gains[1] >= gains[2] > 0
    assert not np.isin(found.suggest(3).cells, READ).any()
    found.save(tmp_path)
    assert len(read_cells(tmp_path, "realisations.csv")) == 144
    assert "a ray" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("settings", [fp.Pickle(), fp.Cokriging(), fp.Map(), fp.Pinn()])
def test_a_method_that_needs_more_of_a_model_says_so(settings):
    with pytest.raises(fp.InputError, match="Use 'ckle-map'"):
        invert_rays(settings, prior=KNOWN)


def unrefined_rays():
    prior = KNOWN.model_copy(update={"std": 0.5})
    first = fp.Pickle(ensemble=400, refine=False, covariance="shrinkage")
    methods = first, fp.CkleMap(), fp.Cokriging(ensemble=500), fp.Kriging()
    return np.array([invert_rays(each, TomographyWithResidual, prior).log_k for each in methods])


def test_pickle_takes_a_state_that_is_not_of_cells_and_a_matrix_that_is_not_symmetric(tmp_path):
    pickle, exact, cokriging, kriged = alone = unrefined_rays()
    assert rms(pickle - exact) < 0.2 * rms(kriged - exact)
    assert rms(cokriging - exact) < 0.7 * rms(kriged - exact)
    launch(__file__, tmp_path / "two.npy", ranks=2)
    np.testing.assert_allclose(np.load(tmp_path / "two.npy"), alone, atol=1e-5)


if __name__ == "__main__":
    found = unrefined_rays()
    if MPI.COMM_WORLD.rank == 0:
        np.save(sys.argv[1], found)
