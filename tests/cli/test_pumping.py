"""The commands on cases in time."""

import csv
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import cli, read_cells, read_summary

SEASONS = """
[mesh]
box = [[0, 0], [100, 50]]
cells = [8, 4]
[aquifer]
storage = 0.1
[time]
outputs = [1.0, 30.0]
[[boundary]]
name = "lake"
where = "left"
dirichlet = 5.0
[[source]]
kind = "well"
at = [70, 20]
rate = { series = "rates.csv" }
[observations]
u = "heads.csv"
"""


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_example_holds_its_truth_and_draws_its_series(tmp_path):
    assert cli("init", tmp_path, "--pumping-test").exit_code == 0
    case, out = tmp_path / "case.toml", tmp_path / "out"
    assert "5 series over the times 0.000347222 to 0.5" in cli("check", case).stdout
    assert cli("run", case, "--out", out).exit_code == 0
    found = {
        row["name"]: row for n in ("parameters", "predictions") for row in rows(out / f"{n}.csv")
    }
    for name, value in (row.values() for row in rows(tmp_path / "true-values.csv")[1:]):
        low, high = float(found[name]["low"]), float(found[name]["high"])
        assert 0.8 * float(value) < low < float(value) < high < 1.2 * float(value)
    page = (out / "report.html").read_text()
    assert 'alt="test PW2 (RMS misfit' in page
    assert {row["quantity"] for row in rows(out / "well-fit.csv")} == {"drawdown"}


@pytest.fixture
def seasons(tmp_path):
    (tmp_path / "case.toml").write_text(SEASONS)
    (tmp_path / "rates.csv").write_text("time,value\n0,0\n0.5,-20\n")
    heads = ["80,30,2,4.9", "80,30,10,4.6", "80,30,30,4.4", "30,30,10,4.85", "30,30,30,4.75"]
    (tmp_path / "heads.csv").write_text("x,y,time,value\n" + "\n".join(heads))
    return tmp_path / "case.toml"


def test_forward_writes_states_and_budgets_at_each_output(seasons, tmp_path):
    out = tmp_path / "out"
    assert cli("forward", seasons, "--field", "3.5", "--out", out, "--no-report").exit_code == 0
    states, budget = rows(out / "states.csv"), rows(out / "budget.csv")
    assert list(states[0]) == ["x", "y", "u:1", "u:30"]
    assert [float(row["u:30"]) for row in states] == pytest.approx(read_cells(out)["u"])
    first = {row["name"]: float(row["inflow"]) for row in budget if row["time"] == "1"}
    assert first == pytest.approx({"lake": 0, "source.0": -20, "storage": 20}, abs=0.05)
    # All that was pumped in half a day came from storage.
    assert sum(5 - float(row["u:1"]) for row in states) * 0.1 * 12.5**2 == pytest.approx(10, 0.01)
    times = ElementTree.parse(out / "states.xdmf").iter("Time")
    assert [each.get("Value") for each in times] == ["1", "30"]


@pytest.mark.parametrize(
    "method", ["kriging", "cokriging", "pilot-points", "ckle-map", "map", "uniform"]
)
def test_every_method_takes_heads_in_time(seasons, tmp_path, method):
    words = ("--method", method, "--no-report", "--set", "uncertainty.realisations=2")
    assert cli("run", seasons, "--out", tmp_path / "out", *words).exit_code == 0
    assert read_summary(tmp_path / "out")["misfit"]["u"]["rms"] < 0.1
    assert np.isfinite(read_cells(tmp_path / "out", "realisations.csv")["log_k_2"]).all()
