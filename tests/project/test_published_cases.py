"""Against other codes' results, where the folder of published cases is at hand."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
from helpers import TESTS, cli, read_cells, read_summary

import fem_pickle as fp

CASES = Path(os.environ.get("FEM_PICKLE_CASES", TESTS.parent.parent / "shared/cases"))
pytestmark = pytest.mark.skipif(not CASES.is_dir(), reason=f"the cases in {CASES} are absent")


@pytest.mark.parametrize(("name", "tolerance"), [("hanford", 1e-7), ("freyberg", 5e-4)])
def test_forward_gives_the_published_heads(tmp_path, name, tolerance):
    folder = CASES / name
    cli(
        "forward",
        folder / "case.toml",
        "--field",
        folder / "truth.csv",
        "--out",
        tmp_path,
        "--no-report",
    )
    assert (
        np.abs(read_cells(tmp_path)["u"] - read_cells(folder, "truth.csv")["u"]).max() < tolerance
    )
    assert read_summary(tmp_path)["budget"]["imbalance"] < 1e-10


@pytest.mark.parametrize("name", ["hanford", "freyberg"])
def test_a_run_with_no_settings_beats_kriging(tmp_path, name):
    assert cli("run", CASES / name / "case.toml", "--out", tmp_path, "--no-report").exit_code == 0
    summary = read_summary(tmp_path)
    kriging = summary["errors"]["kriging"]["log_k"]["rmse"]
    assert summary["errors"]["log_k"]["rmse"] < 0.8 * kriging
    alone = "--set", "pickle.refine=false", "--no-report"
    assert (
        cli("run", CASES / name / "case.toml", "--out", tmp_path / "alone", *alone).exit_code == 0
    )
    assert read_summary(tmp_path / "alone")["errors"]["log_k"]["rmse"] < kriging


def test_h1_map_matches_an_independent_implementation(tmp_path):
    cli(
        "run",
        CASES / "paper/matern52-0/case.toml",
        "--out",
        tmp_path,
        "--no-report",
        "--method",
        "map",
    )
    table = np.genfromtxt(CASES / "paper/expected.csv", delimiter=",", names=True, dtype=None)
    expected = table["map_h1"][table["case"] == "matern52-0"][0]
    assert read_summary(tmp_path)["errors"]["log_k"]["relative_l2"] == pytest.approx(
        expected, rel=0.01
    )


@pytest.mark.parametrize("name", ["spe10-5", "herten"])
def test_finer_ground_beats_kriging_with_no_warning(name):
    estimate = fp.load_case(CASES / f"sites/{name}/case.toml").run()
    errors = estimate.summary["errors"]
    assert errors["log_k"]["rmse"] < 0.85 * errors["kriging"]["log_k"]["rmse"]
    assert 0.88 < errors["log_k"]["coverage_95"] < 0.99
    assert estimate.warnings == []


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("oude-korendijk", (462.6, 1.779e-4)),
        ("sioux-flats", (4310, 0.0641)),
        ("dalem", (1677, 1.762e-3, 331.1)),
        ("gridley", (123.0, 2.096e-5)),
        ("lauswiesen", (0.02737, 0.0381)),
    ],
)
def test_uniform_gives_the_classic_fit_of_a_real_test(name, published):
    def rows(file):
        return list(
            csv.DictReader((CASES.parent / "pumping" / name / file).read_text().splitlines())
        )

    wells = {row["name"]: [float(row["x"]), float(row["y"])] for row in rows("wells.csv")}
    tests, drawdown = [], {}
    for test, pumped, rate in (row.values() for row in rows("tests.csv")):
        tests.append(fp.Experiment(test, [fp.Well([wells[pumped]], -float(rate), 0.1)]))
        own = [r for r in rows("drawdown.csv") if r["test"] == test and r["well"] != pumped]
        times, values = np.array([[r["time"], r["drawdown"]] for r in own], float).T
        drawdown[test] = fp.Samples([wells[r["well"]] for r in own], values, times=times)
    leaky = [fp.Aquitard(0.0, fp.Uncertain(500.0, factor=10))] * (len(published) == 3)
    problem = fp.Groundwater.around_wells(tests, [*wells.values()], leaky, fine=True)
    data = fp.Observations(drawdown=drawdown, errors="given")
    found = fp.invert(problem, data, fp.Uniform(), uncertainty=False).parameters
    names = ("k", "aquifer.storage", "source.0.resistance")[: len(published)]
    assert [found[each].value for each in names] == pytest.approx(published, rel=0.03)


def test_the_strong_form_is_within_twice_the_weak_forms_error():
    weak, strong = (
        fp.load_case(
            CASES / "paper/gaussian-0/paper.toml",
            {"pickle.residual": residual, "uncertainty.std": False},
        )
        .run()
        .summary["errors"]["log_k"]["rmse"]
        for residual in ("plain", "strong")
    )
    assert weak != strong < 2 * weak
