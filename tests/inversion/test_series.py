"""Inversions of readings in time. As a script, this file saves what each kind of flow gives."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from aquifers import hantush, theis
from helpers import KNOWN, TESTS, box, draw_field, launch

import fem_pickle as fp
from fem_pickle.inversion.descent.shared_errors import Errors, sharing, slow_errors
from fem_pickle.models.observations.data import Readings

RATE, K, STORAGE = 500.0, 200.0, 1e-3
TEST = fp.Experiment("test", [fp.Well([[0, 0]], -RATE, 0.1)])


def classic(radii, times, values, sources=(), errors="auto"):
    points = np.outer(radii, [1, 0])
    problem = fp.Groundwater.around_wells([TEST], np.unique(points, axis=0), sources)
    data = fp.Observations(
        drawdown={"test": fp.Samples(points, values, times=times)}, errors=errors
    )
    return fp.invert(problem, data, fp.Uniform())


def test_uniform_finds_leakage_from_nothing_but_drawdowns():
    radii, times = (each.ravel() for each in np.meshgrid([20, 60], np.geomspace(0.002, 3, 20)))
    leaky = [fp.Aquitard(0.0, fp.Uncertain(2000.0, factor=10))]
    found = classic(radii, times, hantush(radii, times, RATE, K, STORAGE, 300), leaky, "given")
    values = [found.parameters[n].value for n in ("k", "aquifer.storage", "source.0.resistance")]
    assert values == pytest.approx([K, STORAGE, 300], rel=0.03)


def test_a_pumped_wells_skin_does_not_pass_for_k():
    radii, times = (each.ravel() for each in np.meshgrid([0, 30], np.geomspace(0.01, 3, 20)))
    values = theis(np.maximum(radii, 0.1), times, RATE, K, STORAGE)
    found = classic(radii, times, values + (radii == 0) * 5 * RATE / (2 * np.pi * K)).parameters
    assert found["k"].value == pytest.approx(K, rel=0.03)
    assert found["experiment.0.source.0.skin"].value == pytest.approx(5, abs=0.3)


def test_a_logger_says_no_more_than_its_thinned_file_and_its_spike_is_named():
    times, random = np.arange(1, 100_001) * 1e-5, np.random.default_rng(0)
    values = theis(30, times, RATE, K, STORAGE) + 0.003 * random.standard_normal(len(times))
    values += 0.01 * np.sin(1.3 * np.log(times))
    kept = np.unique(np.geomspace(1, len(times), 200).astype(int)) - 1
    thin = classic(np.full(len(kept), 30), times[kept], values[kept])
    values[70_000] += 1
    whole = classic(np.full(len(times), 30), times, values)
    assert "drawdown in test sample 70001" in str(whole.warnings)
    for name, truth in (("k", K), ("aquifer.storage", STORAGE)):
        assert whole.parameters[name].std == pytest.approx(thin.parameters[name].std, rel=0.3)
        assert whole.parameters[name].low < truth < whole.parameters[name].high


def test_times_in_another_unit_than_the_rates_are_doubted():
    times = np.geomspace(0.01, 3, 20)
    found = classic(np.full(20, 30), 1440 * times, theis(30, times, RATE, K, STORAGE))
    assert "same unit of time" in str(found.warnings)


def test_errors_that_a_series_shares_match_dense_algebra():
    series, zeros = np.array([0, 1, 0, -1, 1, 0, 2]), np.zeros(7, int)
    readings = Readings(*[zeros] * 4, np.full(7, 0.1), zeros, zeros, np.arange(7.0), series)
    shared = slow_errors(readings) * np.arange(1, 8)[:, None]
    noisy = sharing(readings, shared)
    dense = 0.01 * np.eye(7) + shared @ shared.T * (series[:, None] == series)
    for kept in (np.arange(7), np.array([0, 1, 3, 5])):
        some, wanted = noisy.where(kept), dense[np.ix_(kept, kept)]
        errors = Errors(some, some.std**2)
        assert errors.dense() == pytest.approx(wanted)
        assert (errors.root @ errors.root.T).toarray() == pytest.approx(wanted)
        assert errors.weigh(kept + 1.0) == pytest.approx(np.linalg.solve(wanted, kept + 1.0))
        assert some.own_std**2 == pytest.approx(wanted.diagonal())
        assert np.linalg.eigvalsh(np.diag(some.std**2) - wanted).min() > -1e-9


def tomography(kind):
    """Two tests read at nine wells, in ground that is three times as fine as the model."""
    wells = (np.array([[i, j] for i in (7, 15, 22) for j in (8, 14, 23)]) + 0.5) / 30
    times, is_confined = np.array([0.004, 0.01, 0.025, 0.06]), kind == "confined"

    def problem(cells, storage, outputs=()):
        aquifer = (
            {"storage": storage} if is_confined else {"specific_yield": storage, "bottom": -1.0}
        )
        return fp.Groundwater(
            box(cells, cells),
            [fp.Dirichlet(side, 0.0) for side in ("left", "right")],
            experiments=[fp.Experiment(str(n), [fp.Well([wells[n]], -0.2)]) for n in (0, 8)],
            aquifer=fp.Aquifer(**aquifer),
            time=fp.Time(start=0.0, outputs=outputs),
        )

    fine, model = problem(30, 0.2, times), problem(10, fp.Uncertain(0.1, factor=3))
    log_k = draw_field(fine.centroids)
    states = fine.solve_states(log_k).reshape(3, len(times), -1)
    random, drawdown = np.random.default_rng(1), {}
    for state, pumped in enumerate((0, 8), 1):
        points = np.delete(wells, pumped, axis=0)
        cells = [np.linalg.norm(fine.centroids - each, axis=1).argmin() for each in points]
        values = -states[state][:, cells].T.ravel() + 3e-4 * random.standard_normal(32)
        drawdown[str(pumped)] = fp.Samples(
            points.repeat(4, axis=0), values, times=np.tile(times, 8)
        )
    within = np.abs(fine.centroids - model.centroids[:, None]).max(axis=2) < 0.05
    return fp.Case(
        model, fp.Observations(drawdown=drawdown), fp.Pickle(), KNOWN, 0, within @ log_k / 9, []
    )


def variants(kind):
    case = tomography(kind)
    sizes = {"n_xi": 20, "n_eta": 20, "ensemble": 24, "covariance": "shrinkage"}
    alone = fp.Pickle(refine=False, gamma=1e-5, residual="solved", **sizes)
    stated = {name: replace(each, std=1e-3) for name, each in case.data.drawdown.items()}
    return case, replace(case, method=alone, data=fp.Observations(drawdown=stated, errors="given"))


class Killed(Exception):
    pass


@pytest.mark.parametrize("kind", ["confined", "unconfined"])
def test_pickle_works_in_time_on_any_ranks_and_resumes(tmp_path, kind):
    def die(stage, *_):
        if stage == "refinement":
            raise Killed

    case, unrefined = variants(kind)
    with pytest.raises(Killed):
        replace(case, checkpoint_after=0).run(checkpoint=tmp_path, progress=die)
    found = [case.run(checkpoint=tmp_path, resume=True), unrefined.run()]
    assert "prior" in found[0].summary["resumed"]
    for each, most in zip(found, (0.75, 0.9), strict=True):
        errors = each.summary["errors"]
        assert errors["log_k"]["rmse"] < most * errors["kriging"]["log_k"]["rmse"]
    (storage,) = found[0].parameters.values()
    assert storage.value == pytest.approx(0.2, rel=0.15)
    assert found[0].summary["errors"]["log_k"]["coverage_95"] > 0.8

    launch(TESTS / "inversion/test_series.py", kind, tmp_path / "two.npy", ranks=2)
    for each, theirs in zip(found, np.load(tmp_path / "two.npy"), strict=True):
        assert case.problem.values(each.log_k) == pytest.approx(theirs, abs=0.02)


if __name__ == "__main__":
    every = variants(sys.argv[1])
    fields = [each.problem.values(each.run().log_k) for each in every]
    if every[0].problem.comm.rank == 0:
        np.save(sys.argv[2], fields)
