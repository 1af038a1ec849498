"""Against the MODFLOW 6 program: models as they are given, and as they are written back."""

import csv
import os
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from flopy.utils import HeadFile
from helpers import cli, with_any_inflows
from simulations import PERIODS, VARIANTS, build, uncertain_in

import fem_pickle as fp
from fem_pickle.models.modflow.forward import Solution
from fem_pickle.models.observations.operator import ObservationOperator

MF6 = shutil.which("mf6", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
MIXTURES = int(os.environ.get("FEM_PICKLE_MIXTURES", 4))
pytestmark = pytest.mark.skipif(MF6 is None, reason="the mf6 program is absent")


def run_mf6(folder, residual="unexplained"):
    """Return the heads (periods, active cells), and each package's net inflow by period."""
    done = subprocess.run([MF6], cwd=folder, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout
    with HeadFile(folder / "site.hds") as file:
        heads = file.get_alldata().reshape(len(PERIODS), -1)
    heads = heads[:, heads[0] < 1e29]  # 1e30 marks an inactive cell, and -1e30 a dry one
    heads[heads < -1e29] = np.nan
    with (folder / "site.csv").open() as file:
        titles, *rows = csv.reader(file)
    last_steps = np.cumsum([steps for _, steps, _ in PERIODS]) - 1
    budget = defaultdict(float)
    for title, column in zip(titles, np.array(rows, float)[last_steps].T, strict=True):
        if "(" in title:  # such as WEL(PUMPS)_OUT
            kind = title.partition("(")[0].lower()
            name = kind.replace("-", "_") if kind.startswith("sto") else f"{kind[:3]}_0"
            name = "unexplained" if f"({residual})" in title.lower() else name
            budget[name] += column if title.endswith("_IN") else -column
    return heads, dict(budget)


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-6, rtol=0)
    for name, flows in theirs[1].items():
        np.testing.assert_allclose(ours[1].get(name, 0.0), flows, atol=1e-3, rtol=0, err_msg=name)


def assert_solved_alike(folder):
    found = fp.Modflow(folder / "mfsim.nam").solve()
    assert_same((found.heads, found.budget), run_mf6(folder))


@pytest.mark.parametrize("variant", VARIANTS)
def test_heads_and_flows_are_the_programs(tmp_path, variant):
    assert_solved_alike(build(tmp_path, VARIANTS[variant]).parent)


@pytest.mark.parametrize("seed", range(1, MIXTURES + 1))
def test_so_are_those_of_a_random_mixture_of_features(tmp_path, seed):
    every = np.array(sorted(set(" ".join(VARIANTS.values()).split())))
    chosen = set(every[np.random.default_rng(seed).random(len(every)) < 0.3])
    # MODFLOW refuses these two beside NEWTON.
    chosen = chosen - {"perched", "variablecv"} | {"newton"} if seed % 2 else chosen - {"newton"}
    assert_solved_alike(build(tmp_path, " ".join(chosen), seed).parent)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_program_gives_the_estimate_from_the_written_simulation(tmp_path, variant):
    """The readings are far from the model's heads, so that every uncertain package is changed."""
    features, out = VARIANTS[variant], tmp_path / "out"
    model = fp.Modflow(build(tmp_path / "model", features), uncertain_in(features))
    given = model.solve().heads
    rows, columns = np.array([8, 7, 5, 3]), np.array([3, 7, 5, 2])
    within = [9 * (rows - 1) + columns] if "vertices" in features else [rows, columns]
    # Counted from the end, since some variants lack cells before these.
    readings = given[[0, 1, 2, 3], 9 * (rows - 1) + columns - 73] + [0.3, -0.3, 0.3, -0.3]
    heads = fp.Samples(model.at(3, *within), readings, std=0.1, times=[1, 31, 51, 91])
    prior = fp.Prior(kernel="matern32", std=0.5, length=300)
    data = fp.Observations(u=heads, errors="given")
    fp.invert(model, data, prior=prior, uncertainty=False).save(out, report=False)

    theirs = run_mf6(out / "modflow")
    assert np.nanmax(np.abs(theirs[0] - given)) > 0.05
    states = np.genfromtxt(out / "states.csv", delimiter=",", skip_header=1)[:, 4:].T
    rows = np.genfromtxt(out / "budget.csv", delimiter=",", names=True, dtype=None)
    budget = {name: rows["inflow"][rows["name"] == name] for name in set(rows["name"])}
    ours, theirs = (
        (each[:, ~np.isnan(each).all(axis=0)], flows) for each, flows in ((states, budget), theirs)
    )
    assert_same(ours, theirs)


@pytest.mark.parametrize("features", ["newton rock holes reduce", "vertices holes", "dry holes"])
def test_the_program_applies_the_unexplained_inflow_also_when_calibrated_twice(tmp_path, features):
    """Every cell gets an inflow, even if it is fixed, dry or drained."""
    folder = build(tmp_path / "given", features).parent
    for name in ("unexplained", "unexplained-2"):
        before = {path: path.read_bytes() for path in folder.iterdir()}
        problem = fp.Modflow(folder, {"pumps": {"factor": 1.2}})
        model = with_any_inflows(problem.model(ObservationOperator.empty(3)), 40.0)
        values = np.random.default_rng(1).normal(0, 0.5, len(model.parameters))
        problem.write_model(tmp_path / name, model, values, None)
        assert {path: path.read_bytes() for path in folder.iterdir()} == before
        folder = tmp_path / name / "modflow"
        meant, theirs = Solution.of(problem.calibrated_run(model, values)), run_mf6(folder, name)
        budget = meant.budget | {"wel_0": meant.budget["wel_0"] + meant.budget.get("wel_1", 0)}
        assert np.abs(theirs[1]["unexplained"]).min() > 1
        assert_same((meant.heads, budget), theirs)


def test_check_reads_the_head_file_that_the_program_wrote(tmp_path):
    run_mf6(build(tmp_path, VARIANTS["newton"]).parent)
    (tmp_path / "u.csv").write_text("layer,row,column,time,value\n1,4,4,1,26\n")
    case = tmp_path / "case.toml"
    case.write_text("modflow.simulation = 'mfsim.nam'\nobservations.u.file = 'u.csv'\n")
    printed = " ".join(cli("check", case).stdout.split())
    assert float(printed.partition("the heads lie within ")[2].split()[0]) < 1e-6
