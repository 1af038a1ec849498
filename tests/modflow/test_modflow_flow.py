"""Heads and flows against those of the MODFLOW 6 program, and what is refused."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, TESTS, cli, read_cells
from simulations import VARIANTS, build

import fem_pickle as fp

MODELS = Path(os.environ.get("FEM_PICKLE_MODFLOW", TESTS.parent.parent / "shared/modflow"))
published = pytest.mark.skipif(not MODELS.is_dir(), reason=f"the models in {MODELS} are absent")


def edit(path, old, new):
    text, count = re.subn(old, new, path.read_text(), count=1, flags=re.IGNORECASE)
    assert count == 1
    path.write_text(text)


@pytest.mark.parametrize("variant", VARIANTS)
def test_heads_and_flows_are_modflows(tmp_path, variant):
    """The stored results are those of MODFLOW 6.6.3, so this needs no mf6 program."""
    found = fp.Modflow(build(tmp_path, VARIANTS[variant])).solve()
    stored = np.load(DATA / "modflow-results.npz")
    np.testing.assert_allclose(found.heads, stored[f"{variant}/heads"], atol=1e-7, rtol=0)
    assert np.isnan(found.heads).any() == (variant == "dry")
    for name, flows in found.budget.items():
        np.testing.assert_allclose(flows, stored[f"{variant}/{name}"], atol=1e-4, err_msg=name)


@published
@pytest.mark.parametrize(
    "name", ["freyberg", "freyberg-pest", "tidal", "twri-hfb", "triangles", "quadtree", "voronoi"]
)
def test_forward_on_published_models(tmp_path, name):
    (tmp_path / "case.toml").write_text(f"modflow.simulation = '{MODELS / name / 'mfsim.nam'}'")
    assert cli("forward", tmp_path / "case.toml", "--out", tmp_path, "--no-report").exit_code == 0
    expected = np.load(MODELS / name / "expected.npz")
    states = np.genfromtxt(tmp_path / "states.csv", delimiter=",", skip_header=1)
    np.testing.assert_allclose(states[:, 4:].T, expected["heads"], atol=1e-5, rtol=0)
    budget = np.genfromtxt(tmp_path / "budget.csv", delimiter=",", names=True, dtype=None)
    flows = {key[5:]: expected[key] for key in expected if key.startswith("flow_")}
    largest = np.abs(list(flows.values())).max()
    for key, values in flows.items():
        found = budget["inflow"][budget["name"] == key]
        np.testing.assert_allclose(found, values, atol=1e-6 * largest, rtol=0)


def test_states_have_a_row_for_every_node_in_world_coordinates(tmp_path):
    import flopy

    build(tmp_path / "model", VARIANTS["dry"])
    asked = "{{ name = 'in {0}', u = {{ layer = {0}, row = 6, column = 3 }}, time = 40 }}".format
    (tmp_path / "case.toml").write_text(
        f"modflow.simulation = 'model/mfsim.nam'\nprediction = [{asked(1)}, {asked(2)}]"
    )
    result = cli("forward", tmp_path / "case.toml", "--out", tmp_path, "--no-report")
    assert "dry, so the model gives the cells' bottoms for them: in 1. " in result.stderr
    header, *rows = (tmp_path / "states.csv").read_text().splitlines()
    assert header == "node,x,y,z,u:1,u:31,u:51,u:91"
    assert rows[4].endswith(",,,,")  # not active
    assert rows[5 * 9 + 2].endswith(",,,,")  # dry
    grid = flopy.mf6.MFSimulation.load(sim_ws=tmp_path / "model").get_model().modelgrid
    states = read_cells(tmp_path, "states.csv")
    np.testing.assert_array_equal(states["node"], np.arange(216) + 1)
    np.testing.assert_allclose(states["x"], np.tile(grid.xcellcenters.ravel(), 3))
    np.testing.assert_allclose(states["y"], np.tile(grid.ycellcenters.ravel(), 3))
    np.testing.assert_allclose(states["z"], grid.zcellcenters.ravel())


def test_forms_that_modflow_reads_and_flopy_does_not(tmp_path):
    plain = fp.Modflow(build(tmp_path, "arrays")).solve().heads
    (tmp_path / "site.ic").write_bytes(
        b"# d\xe9but\r\nBEGIN GRIDDATA\r\nstrt\r\nINTERNAL\r\n"
        + b"8*2.6D+01, 26\r\n" * 24
        + b"END GRIDDATA\r\n"
    )
    edit(tmp_path / "site.rcha", r"FACTOR +1.0", "FACTOR 0.0")  # which stands for none
    edit(tmp_path / "site.ghb", "3 1 9 ", "3,1,9,")
    np.testing.assert_allclose(fp.Modflow(tmp_path).solve().heads, plain, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("site.rcha", r"\n  share[\s\S]*?END", "\nEND", "period 1 lacks the array SHARE"),
        ("site.npf", r"CONSTANT +1\n", "CONSTANT 2\n", "ICELLTYPE is above 1"),
    ],
)
def test_quirks_of_modflow_are_refused(tmp_path, name, old, new, words):
    build(tmp_path, "arrays multiplier hfb")
    edit(tmp_path / name, old, new)
    with pytest.raises(fp.InputError, match=words):
        fp.Modflow(tmp_path)


def test_all_that_cannot_be_reproduced_is_named_at_once(tmp_path):
    build(tmp_path, "stream")
    more = "LAK6 a.lak\nUZF6 a.uzf\nMAW6 a.maw\nMVR6 a.mvr\nGNC6 a.gnc\nEND packages"
    edit(tmp_path / "site.nam", "END packages", more)
    edit(tmp_path / "site.npf", "END options", "XT3D\nNEXT_YEARS_OPTION 1\nEND options")
    edit(tmp_path / "site.sfr", "status +inactive", "STATUS SIMPLE")
    edit(tmp_path / "mfsim.nam", "END models", "gwt6 salt.nam salt\nEND models")
    with pytest.raises(fp.InputError) as caught:
        fp.Modflow(tmp_path / "mfsim.nam")
    names = ["LAK", "UZF", "MAW", "MVR", "GNC", "XT3D", "NEXT_YEARS_OPTION", "SIMPLE", "several"]
    assert [name for name in names if name not in str(caught.value)] == []


@pytest.mark.parametrize(("slip", "agrees"), [(1e-4, True), (0.5, False)])
def test_check_compares_with_the_models_own_head_file(tmp_path, slip, agrees):
    build(tmp_path)
    heads = np.load(DATA / "modflow-results.npz")["plain/heads"].reshape(4, 3, 72)
    heads[2, 1, 10] += slip
    with (tmp_path / "site.hds").open("wb") as file:
        for period, (step, time) in enumerate([(1, 1.0), (3, 31.0), (2, 51.0), (2, 91.0)]):
            for layer in range(3):
                header = step, period + 1, 0.0, time, b"HEAD".rjust(16), 9, 8, layer + 1
                np.array(header, "i4,i4,f8,f8,S16,i4,i4,i4").tofile(file)
                heads[period, layer].tofile(file)
    (tmp_path / "u.csv").write_text("layer,row,column,time,value\n1,4,4,1,26\n")
    (tmp_path / "case.toml").write_text(
        "modflow.simulation = 'mfsim.nam'\nobservations.u = 'u.csv'"
    )
    result = cli("check", tmp_path / "case.toml")
    assert f"At 4 time(s) the heads lie within {slip:g} of those in site.hds" in result.stdout
    assert ("layer 2, row 2, column 2, in period 3" in result.stderr) != agrees

    (tmp_path / "site.hds").write_bytes(b"cut short")
    assert "could not be compared" in cli("check", tmp_path / "case.toml").stderr
