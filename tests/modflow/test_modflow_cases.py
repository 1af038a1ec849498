"""Calibrations of a MODFLOW model from a case file, and their faults."""

import csv
import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import cli, launch, read_cells, read_summary
from simulations import build

import fem_pickle as fp
from fem_pickle.inversion.posterior.validation import rms

CASE = """
[modflow]
simulation = "model/mfsim.nam"
uncertain = { rch_0 = { factor = 1.5 }, pumps = { factor = 1.2, each = "period" } }
[prior]
kernel = "matern32"
length = 300
std = 0.7
[observations]
errors = "given"
u = { file = "heads.csv", std = 0.005 }
[[flow]]
of = "riv_0"
file = "river.csv"
[[prediction]]
name = "<b>late</b>"
u = { layer = 3, cell = 32 }
time = 2020-04-01
[[prediction]]
name = "ditch"
flow = "ditch"
time = 91
[reference]
file = "truth.csv"
"""


def rows_of(path):
    with path.open() as file:
        return {row["name"]: row for row in csv.DictReader(file)}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Its data come from a model with another K, and with 1.4 times the recharge."""
    folder = tmp_path_factory.mktemp("site")
    build(folder / "model", "newton vertices holes")
    shutil.copytree(folder / "model", folder / "true")
    rain = folder / "true/site.rch"
    rates = re.compile(r"\S+(?= rain)")
    rain.write_text(rates.sub(lambda rate: str(1.4 * float(rate[0])), rain.read_text()))
    model, random = fp.Modflow(folder / "true/mfsim.nam"), np.random.default_rng(0)
    x, y, _ = model.centroids.T
    log_k = model.log_k + 0.8 * np.sin(x / 170) * np.cos(y / 200)
    truth, nodes = model.solve(log_k), model.layout.nodes
    cells = random.choice(np.flatnonzero(nodes % 9), 25, replace=False)
    heads = [
        (node // 72 + 1, node % 72 + 1, time, head + random.normal(0, 0.005))
        for time, values in zip(truth.times[:3], truth.heads[:3, cells], strict=True)
        for node, head in zip(nodes[cells], values, strict=True)
    ]
    tables = {
        "heads.csv": ("layer,cell,time,value", heads),
        "river.csv": ("time,value,std", np.c_[truth.times, truth.budget["riv_0"], [2] * 4][:3]),
        "truth.csv": ("node,log_k", np.c_[nodes + 1, log_k][::-1]),
    }
    for name, (header, rows) in tables.items():
        np.savetxt(folder / name, rows, "%.10g", ",", header=header, comments="")
    (folder / "case.toml").write_text(CASE)
    before = {path: path.read_bytes() for path in (folder / "model").iterdir()}
    words = "run", folder / "case.toml", "--out", folder / "out"
    assert cli(*words, "--set", "uncertainty.realisations=2").exit_code == 0
    assert {path: path.read_bytes() for path in (folder / "model").iterdir()} == before
    return SimpleNamespace(folder=folder, out=folder / "out", model=model, truth=truth, log_k=log_k)


def test_the_calibration_finds_k_the_recharge_and_the_forecasts(site):
    after, before = read_cells(site.out)["log_k"] - site.log_k, site.model.log_k - site.log_k
    in_aquifers = site.model.layout.layers != 1  # little water moves along the aquitard
    assert rms(after[in_aquifers]) < 0.6 * rms(before[in_aquifers])
    assert read_summary(site.out)["errors"]["log_k"]["rmse"] == pytest.approx(rms(after))
    numbers, found = rows_of(site.out / "parameters.csv"), rows_of(site.out / "predictions.csv")
    cell = site.model.layout.cell_of_node[2 * 72 + 31]
    for row, truth, width in [
        (numbers["modflow.uncertain.rch_0"], 1.4, 0.15),
        (numbers["modflow.uncertain.pumps.period.2"], 1.0, 0.15),
        (numbers["modflow.uncertain.pumps.period.4"], 1.0, 0.74),  # nothing was read then
        (found["<b>late</b>"], site.truth.heads[-1, cell], 0.3),
        (found["ditch"], site.truth.budget["drn_0"][-1], 10),
    ]:
        assert float(row["low"]) < truth < float(row["high"]) < float(row["low"]) + width


def test_the_written_simulations_give_the_estimate_and_the_realisations(site):
    again = fp.Modflow(site.out / "modflow/mfsim.nam")
    states = np.genfromtxt(site.out / "states.csv", delimiter=",", skip_header=1)
    heads = again.solve().heads
    np.testing.assert_allclose(heads, states[again.layout.nodes, 4:].T, atol=1e-8, rtol=0)
    np.testing.assert_allclose(heads[2], read_cells(site.out)["u"], atol=1e-8, rtol=0)
    drawn = fp.Modflow(site.out / "modflow-realisations/2/mfsim.nam")
    np.testing.assert_allclose(drawn.log_k, read_cells(site.out, "realisations.csv")["log_k_2"])


def test_the_report_shows_each_layer_and_keeps_names_as_text(site):
    page = (site.out / "report.html").read_text()
    assert all(f'alt="log_k (k in m/d) (layer {n})"' in page for n in (1, 2, 3))
    assert "&lt;b&gt;late" in page
    assert "<b>" not in page


def test_two_ranks_agree_and_replace_only_what_was_written(site, tmp_path):
    out = shutil.copytree(site.out, tmp_path / "out")
    (out / "modflow/notes.txt").write_text("mine")
    words = "-m", "fem_pickle", "run", site.folder / "case.toml", "--out", out, "--no-report"
    launch(*words, ranks=2)
    np.testing.assert_allclose(read_cells(out)["log_k"], read_cells(site.out)["log_k"], atol=5e-3)
    name = "modflow.uncertain.pumps.period.2"
    two, one = (float(rows_of(each / "parameters.csv")[name]["low"]) for each in (out, site.out))
    assert two == pytest.approx(one, rel=1e-3)
    assert (out / "modflow/notes.txt").read_text() == "mine"
    assert not (out / "modflow-realisations").exists()


def test_a_wrong_package_that_was_called_certain_is_named_with_its_remedy(site):
    case = fp.load_case(site.folder / "case.toml", {"modflow.uncertain": {}, "prediction": []})
    first = replace(case, uncertainty=False).run().summary["contradictions"][0]
    assert "modflow.uncertain.rch_0 = { factor = 2 }" in first["remedy"]
    assert first["preferred"] == pytest.approx(1.4, abs=0.05)


def test_results_never_replace_a_model(site, tmp_path):
    case, itself = site.folder / "case.toml", "modflow.simulation=out/modflow/mfsim.nam"
    result = cli("run", case, "--out", site.out, "--set", itself)
    assert (result.exit_code, "would replace the simulation" in result.stderr) == (2, True)
    shutil.copytree(site.folder / "model", tmp_path / "modflow")
    assert "no record of writing it" in cli("run", case, "--out", tmp_path).stderr


def test_a_scenario_is_the_model_with_that_well_in_its_files(site, tmp_path):
    given = site.folder / "model"
    pumped = shutil.copytree(given, tmp_path / "pumped")
    (pumped / "new.wel").write_text(
        "BEGIN dimensions\nMAXBOUND 1\nEND dimensions\nBEGIN period 1\n3 42 -90\nEND period\n"
    )
    names = (pumped / "site.nam").read_text()
    (pumped / "site.nam").write_text(names.replace("END packages", "WEL6 new.wel\nEND packages"))
    before, after = (fp.Modflow(each).solve().budget["riv_0"][1] for each in (given, pumped))
    (tmp_path / "case.toml").write_text(
        f"modflow.simulation = '{given}'\n[[prediction]]\n"
        "name = 'loss'\nflow = 'riv_0'\ntime = 31\n"
        "source = [{ kind = 'well', at = { layer = 3, cell = 42 }, rate = -90 }]\nchange = true"
    )
    assert cli("forward", tmp_path / "case.toml", "--out", tmp_path, "--no-report").exit_code == 0
    found = float(rows_of(tmp_path / "predictions.csv")["loss"]["value"])
    assert found == pytest.approx(after - before, rel=1e-6)
    assert found > 1


def test_init_writes_a_case_whose_every_offer_is_taken(site, tmp_path):
    assert cli("init", tmp_path, "--modflow", site.folder / "model/mfsim.nam").exit_code == 0
    shutil.copy(site.folder / "heads.csv", tmp_path)
    lines = (tmp_path / "case.toml").read_text().splitlines()
    offers = [line[2:] if line.split()[2:3] == ["="] or "[[" in line else line for line in lines]
    offers = [new if old.startswith("# ") else old for old, new in zip(lines, offers, strict=True)]
    (tmp_path / "case.toml").write_text("\n".join(offers))
    result = cli("check", tmp_path / "case.toml")
    assert (result.exit_code, result.stdout.count("Uncertain: ")) == (0, 10)
    assert "exists already" in cli("init", tmp_path, "--modflow", site.folder / "model").stderr


def test_suggested_wells_are_named_by_layer(site, tmp_path):
    (tmp_path / "sites.csv").write_text("name,layer,cell\nfar,1,1\nnear,3,31\n")
    words = "--candidates", tmp_path / "sites.csv", "-n", 1, "--for", "<b>late</b>"
    assert cli("suggest", site.folder / "case.toml", "--out", tmp_path, *words).exit_code == 0
    assert rows_of(tmp_path / "suggestions.csv")["near"]["layer"] == "3"


@pytest.mark.parametrize(
    ("table", "key", "words"),
    [
        ("layer,cell,time,value\n1,0,1,26", None, "row 2: there is no cell 0"),
        ("layer,cell,time,value\n1,5,1,26", None, "row 2: layer 1, cell 5 is not active"),
        ("layer,cell,time,value\n1,6,92,26", None, "row 2 has the time 92"),
        ("layer,cell,value\n1,6,26", None, "row 2 has no time"),
        ("layer,row,column,time,value\n1,2,2,1,26", None, "Give layer and cell"),
        ("x,y,layer,time,value\n100,100,1,1,26", None, "XORIGIN"),
        ("x,y,layer,cell,time,value\n5200,2400,1,6,1,26", None, "and not in layer 1, cell 6"),
        (None, "modflow.uncertain.rch_1.factor=2", "Did you mean 'rch_0'"),
        (None, "modflow.uncertain.chd_0.factor=2", "chd_0: a head takes no factor"),
        (None, "modflow.uncertain.rch_0.each=month", "rch_0.each"),
        (None, "flow.0.gauge=3", "for an SFR package alone"),
        (None, "prior.mean=1", "centred on the model's own K"),
        (None, "method=uniform", "a field of its own"),
        (None, "aquifer.storage=1", "Remove aquifer"),
        (None, "units={length='ft',time='d'}", 'the model is in "m"'),
    ],
)
def test_faults_are_named(site, tmp_path, table, key, words):
    if table:
        (tmp_path / "u.csv").write_text(table)
    key = key or f"observations.u.file='{tmp_path / 'u.csv'}'"
    result = cli("check", site.folder / "case.toml", "--set", key)
    assert result.exit_code == 2
    assert words in result.stderr
