"""A MODFLOW model that lacks a source: where its residual may enter, and what is reported."""

import numpy as np
import pytest
from helpers import cli, read_cells, read_summary
from simulations import build

import fem_pickle as fp
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.smooth_fields import smooth_modes

CASE = """
modflow.simulation = "model/mfsim.nam"
prior = { kernel = "matern32", length = 300, std = 0.2 }
observations.u = { file = "heads.csv", std = 0.005 }
method = "ckle-map"
uncertainty.realisations = 1
prediction = [{ name = "east", flow = "ghb_0", time = 1 }]
"""


@pytest.mark.parametrize("features", ["dry", "newton rock"])
def test_inflows_enter_where_there_is_water_and_no_boundary(tmp_path, features):
    problem = fp.Modflow(build(tmp_path, f"{features} holes"))
    model, layout = problem.model(ObservationOperator.empty(3)), problem.layout
    wells, recharge, sides, areas = every = np.zeros((4, 3, 8, 9))
    sizes = model.source_weights(), model.recharge_areas(), model.closed_sides(), layout.areas
    every.reshape(4, -1)[:, layout.nodes] = sizes
    # The top layer is drained in a block of four cells, and has one inactive cell.
    is_lacking = np.zeros((8, 9), bool)
    is_lacking[5:7, 2:4] = is_lacking[7, 3] = True
    np.testing.assert_array_equal(
        recharge, areas * np.array([~is_lacking, is_lacking, [[0] * 9] * 8])
    )
    assert not wells[0, is_lacking].any() and not wells[2, :, 0].any()
    np.testing.assert_allclose(wells.sum(axis=0)[:, 1:], areas[2, :, 1:])
    assert wells[1].sum() < 0.03 * wells.sum()  # the aquitard
    assert not sides[:, 2:-1, 1:-1].any() and not sides[2, :, [0, 8]].any()
    widths = np.diff(layout.vertices[:10, 0])
    np.testing.assert_allclose(sides.sum(axis=0)[-1, 1:-1], widths[1:-1])
    assert sides[:, 1, 4].sum() == pytest.approx(widths[4])  # beside a column that is inactive
    inflow = sum(flows[0] for flows in problem.solve().inflows.values())
    assert model.throughput(np.zeros(len(model.parameters))) == pytest.approx(inflow)
    modes = smooth_modes(problem.cells.centroids, problem.cells, None)
    assert np.sum(modes**2, axis=1) == pytest.approx(1, abs=0.1)  # in every layer


def test_a_missing_well_is_named_with_its_layer_and_all_results_hold_it(tmp_path):
    model, out = fp.Modflow(build(tmp_path / "model", "newton")), tmp_path / "out"
    well = np.ravel_multi_index((2, 6, 5), model.layout.shape)
    log_k = model.log_k + 0.2 * np.sin(model.centroids[:, 0] / 170)
    truth = model.with_unexplained(-200.0 * (np.arange(216) == well)).solve(log_k)
    random = np.random.default_rng(0)
    cells = random.choice(np.flatnonzero(np.arange(216) % 9), 60, replace=False)
    table = np.c_[cells + 1, np.ones(60), truth.heads[0, cells] + random.normal(0, 0.005, 60)]
    np.savetxt(tmp_path / "heads.csv", table, "%.10g", ",", header="node,time,value", comments="")
    (case := tmp_path / "case.toml").write_text(CASE)
    assert cli("run", case, "--out", out).exit_code == 0

    summary, found = read_summary(out), read_cells(out)
    [finding], [east] = summary["model_error"]["findings"], summary["predictions"]
    assert "an outflow" in finding and "(layer 3, row 7, column 6)" in finding
    assert found["unexplained"].sum() == pytest.approx(-200, rel=0.25)
    assert east["low"] < truth.budget["ghb_0"][0] < east["high"]
    assert 'alt="Unexplained inflow (layer 3;' in (out / "report.html").read_text()
    written, drawn = (fp.Modflow(out / n).solve() for n in ("modflow", "modflow-realisations/1"))
    np.testing.assert_allclose(written.heads[0], found["u"], atol=1e-8, rtol=0)
    assert 0 < abs(drawn.budget["wel_1"][0] - written.budget["wel_1"][0]) < 100
    assert np.std(drawn.heads[0, cells] - table[:, 2]) < 0.03
    cli("forward", case, "--field", out / "cells.csv", "--out", tmp_path, "--no-report")
    np.testing.assert_allclose(read_cells(tmp_path)["u"], written.heads[-1], atol=1e-8, rtol=0)
    assert "unexplained" in (tmp_path / "budget.csv").read_text()
