"""Reprs, figures, progress, and estimates that are loaded without their problem."""

import json
import shutil
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from helpers import DATA, KNOWN, LEFT_TO_RIGHT, box, read_cells, site

import fem_pickle as fp

NAME = "<script>$x$</script>"


@pytest.fixture(scope="module")
def estimate():
    recharge = fp.Recharge(fp.Uncertain(1.0, factor=2, each="cell"))
    well = fp.Well([[0.5, 0.5]], fp.Uncertain(-0.1, std=0.05))
    tests = [fp.Experiment("test", [fp.Well([[0.2, 0.2]], -1.0)])]
    made = site(fp.Groundwater(box(8, 8), LEFT_TO_RIGHT, [recharge, well], tests), noise=0.01)
    asked = [fp.Prediction(NAME, u=[0.3, 0.6], below=0.5)]
    return made.invert(fp.CkleMap(), predictions=asked, members=0)


@pytest.fixture(scope="module")
def folder(estimate, tmp_path_factory):
    estimate.save(path := tmp_path_factory.mktemp("saved"), report=False)
    return path


def maps(figure):
    return {
        axes.get_label(): axes.images[0].get_array() for axes in figure.axes if axes.get_label()
    }


def test_a_further_field_has_the_std_of_its_realisations(estimate):
    [name] = set(estimate.fields) - {"log_k"}
    ratio = estimate.problem.values(estimate.fields_std[name]) / estimate.realisations(
        40, name
    ).std(0)
    assert 0.7 < np.median(ratio) < 1.3


def test_a_loaded_estimate_has_what_was_saved(estimate, folder):
    saved, values = fp.load_estimate(folder), estimate.problem.values
    assert list(saved.fields) == list(estimate.fields)
    for name in ("log_k", "log_k_std", "u", "u_std"):
        assert getattr(saved, name) == pytest.approx(values(getattr(estimate, name)))
    assert saved.state("test") == pytest.approx(values(estimate.state("test")))
    assert saved.points["log_k"] == pytest.approx(estimate.problem.centroids)
    assert (saved.parameters, saved.predictions) == (estimate.parameters, estimate.predictions)
    assert saved.converged
    with pytest.raises(fp.InputError, match=r"`suggest` needs the model.*fp\.invert"):
        saved.suggest(3)
    assert not hasattr(saved, "problem")


def test_the_figure_is_the_same_after_loading_and_leaves_matplotlib_alone(estimate, folder):
    before = dict.copy(matplotlib.rcParams)
    made, loaded = maps(estimate.plot()), maps(figure := fp.load_estimate(folder).plot())
    assert {"log_k", "Standard deviation of u"} < set(made) == set(loaded)
    assert all(np.abs(made[name] - loaded[name].astype(int)).max() <= 3 for name in made)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert dict.copy(matplotlib.rcParams) == before


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_earlier_results_open(name):
    saved = fp.load_estimate(DATA / name / "out")
    assert np.array_equal(saved.fields_std["log_k"], read_cells(DATA / name / "out")["log_k_std"])
    assert "49 values" in repr(saved)
    assert "log_k" in saved._repr_html_()
    assert maps(saved.plot())["log_k"][..., 3].all()  # no pixel lacks a cell


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("cells.csv", None, "has no cells.csv. Give the folder"),
        ("cells.csv", "x,y,u\n0,0,1\n", "cells.csv is not as.*lacks 'log_k'"),
        ("cells.csv", "x,y,log_k,u\n0,0,1,1\n0,1", "cells.csv is not as"),
        ("summary.json", '{"format": ', "summary.json is not as"),
        ("summary.json", json.dumps({"format": 99}), "Upgrade"),
    ],
)
def test_a_damaged_folder_is_refused_by_name(folder, tmp_path, name, text, message):
    path = shutil.copytree(folder, tmp_path / "copy") / name
    path.unlink() if text is None else path.write_text(text)
    with pytest.raises(fp.InputError, match=message):
        fp.load_estimate(path.parent)


def test_a_name_stays_text_in_a_notebook(estimate):
    parser, texts, tags = HTMLParser(), [], []
    parser.handle_data, parser.handle_starttag = texts.append, lambda tag, _: tags.append(tag)
    parser.feed(estimate._repr_html_())
    assert NAME in texts
    assert "script" not in tags


def test_reprs_are_short_and_say_what_was_given(estimate):
    samples = fp.Samples(np.zeros((500, 2)), np.arange(500.0), std=0.1)
    assert repr(fp.Observations(u=samples)) == (
        "Observations(u=Samples(points=<500 × 2 numbers, 0>, values=<500 numbers, 0 to 499>, "
        "std=0.1))"
    )
    assert repr(fp.Pickle(n_xi=5)) == "Pickle(n_xi=5)"
    assert eval("fp." + repr(KNOWN)) == KNOWN
    assert "64 quadrilateral cells" in repr(estimate.problem)
    assert "ckle-map: converged" in repr(estimate)


def test_progress_is_shown_where_there_is_no_terminal(capsys):
    site().invert(fp.Kriging(), progress=True)
    assert " s  set-up" in capsys.readouterr().err
