"""The mean of log_k and the storage, where nobody gave them."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from finer import PREDICTIONS, fine_site
from helpers import LEFT_TO_RIGHT, box, draw_field, posed, site

import fem_pickle as fp
from fem_pickle.inversion.homogeneous.least_squares import fit_homogeneous, fit_timing
from fem_pickle.inversion.prior.warnings import OPEN_LEVEL
from fem_pickle.models.binding.observations import bind

FAULTS = Path(os.environ.get("FEM_PICKLE_CASES", "absent/cases")).parent / "faults/statistics"


def from_heads(level, recharge):
    problem = fp.Diffusion(box(12, 12), LEFT_TO_RIGHT, [fp.Recharge(recharge)] if recharge else [])
    made = site(problem, log_k=level + draw_field(problem.centroids), samples=(0, 25), noise=0.005)
    return made.invert(fp.CkleMap(), fp.Prior())


@pytest.mark.parametrize("level", [-9.0, 5.0])
def test_a_source_sets_the_mean_in_any_unit(level):
    estimate = from_heads(level, 10 * np.exp(level))
    assert OPEN_LEVEL not in estimate.warnings
    assert estimate.summary["errors"]["log_k"]["rmse"] < 0.8


@pytest.mark.parametrize(("recharge", "least_std"), [(0, 6), (1, 1.4)], ids=["none", "weak"])
def test_an_open_mean_is_said_and_shown_by_the_bands(recharge, least_std):
    estimate = from_heads(3.0, recharge)
    assert OPEN_LEVEL in estimate.summary["verdict"]["reasons"]
    assert estimate.log_k_std.x.array.min() > least_std
    assert estimate.summary["errors"]["log_k"]["coverage_95"] > 0.9


def test_heads_alone_hold_the_true_flow():
    made = fine_site()
    flow = replace(made.case(log_k=None), predictions=PREDICTIONS).run().predictions["outflow"]
    assert flow.low < made.true_predictions["outflow"] < flow.high


def fault(name):
    if not FAULTS.is_dir():
        pytest.skip("the published cases are absent")
    return fp.load_case(FAULTS / name / "case.toml").run()


def test_a_poor_homogeneous_fit_does_not_set_the_storage():
    storage = fault("storage-runs-away").parameters["aquifer.storage"]
    assert 0.004 < storage.low < 0.005 < storage.high < 0.006


def test_five_heads_that_mimic_a_low_mean_do_not_narrow_the_bands():
    estimate = fault("five-heads-yes")
    assert estimate.predictions["q"].low < -668 < estimate.predictions["q"].high
    assert estimate.summary["errors"]["log_k"]["coverage_95"] > 0.85


def test_the_timing_of_the_changes_finds_a_storage_that_a_homogeneous_fit_misses():
    """Streaks of low k make the responses' sizes uneven, and the storage is far above its guess."""
    well = fp.Well([[0.53, 0.47]], fp.Series([1e-6], [-1.0]))
    times, mesh = np.array([0.001, 0.003, 0.01, 0.03]), box(12, 12)

    def problem(**aquifer):
        return fp.Groundwater(
            mesh, LEFT_TO_RIGHT, [well], aquifer=fp.Aquifer(**aquifer), time=fp.Time()
        )

    true, cells = problem(storage=0.2), np.r_[3:144:11]
    points, when = np.repeat(true.centroids[cells], 4, axis=0), np.tile(times, len(cells))
    blank = fp.Observations(u=fp.Samples(points, 0 * when, times=when))
    heads = bind(true, blank).model.simulate(1.5 * draw_field(true.centroids)).predicted
    guessed = posed(problem(), replace(blank, u=replace(blank.u, values=heads)))[0]
    once = replace(guessed, readings=guessed.readings.where(when == 0.03))
    assert fit_timing(once, np.zeros(145), 144)[1] == fit_homogeneous(once).missed_changes == 1
    z, missed = fit_timing(guessed, np.zeros(145), 144)
    assert missed < 0.5
    assert 0.04 < guessed.parameters.scalars[0].at(z) < 1
