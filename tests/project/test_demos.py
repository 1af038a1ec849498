"""Each demo's quick mode, with its numbers checked."""

import importlib
import re

import numpy as np
import pytest
from helpers import TESTS, launch
from test_published_cases import CASES

import fem_pickle as fp


def table(name, out, *words, ranks=None):
    """The first number in each cell that has one, by row."""
    launch(TESTS.parent / f"demos/{name}.py", "--quick", "--out", out, *words, ranks=ranks)
    lines = (out / f"{name.replace('_', '-')}.md").read_text().splitlines()[2:]
    return np.array(
        [[float(each) for each in re.findall(r"\| (\d[\d.e-]*)", line)] for line in lines]
    )


def test_paper_table(tmp_path):
    errors = table("paper_table", tmp_path, ranks=2)
    assert errors.shape == (3, 5)
    assert (errors[:, [0, 2]] < errors[:, 4:]).all()
    assert errors[0, 0] < errors[1, 0] < errors[2, 0]
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "paper-references.png",
        "paper-estimates.png",
    }


def test_paper_terms(tmp_path):
    fewest, most, _, baseline = table("paper_terms", tmp_path, ranks=2)[:, 2:].T
    assert len(most) == 8
    assert (most < fewest).all()
    assert np.median(most / baseline) < 0.5
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_paper_facies(tmp_path):
    unrefined, refined, h1, _ = table("paper_facies", tmp_path, ranks=2)[0]
    assert max(unrefined, refined) < 0.6 * h1


def test_four_pumping_tests_beat_one(tmp_path):
    (_, one, kriging), (_, four, _) = table("tomography", tmp_path, ranks=2)
    assert four < 0.85 * one < 0.85 * kriging


def test_three_dimensions(tmp_path):
    error, kriging, _ = table("layered_3d", tmp_path)[0]
    assert error < 0.7 * kriging
    assert (tmp_path / "layered-3d/report.html").exists()


@pytest.mark.parametrize(
    ("name", "ranks", "share"),
    [("nonlinear_diffusion", 2, 0.1), ("elastic_plate", 2, 0.1), ("advection_source", None, 0.01)],
)
def test_other_equations(tmp_path, name, ranks, share):
    """Each has a constant or a prediction, which must be known to this share, and be right."""
    error, kriging, coverage, truth, found, std = table(name, tmp_path, ranks=ranks)[0]
    assert error < 0.5 * kriging
    assert coverage > 0.9
    assert abs(found - truth) < 3 * std < 3 * share * truth
    folder = tmp_path / name.replace("_", "-")
    assert folder.with_suffix(".png").exists()
    page = (folder / "report.html").read_text()
    words = re.sub(r"<[^>]*>", " ", page)
    assert not re.search(r"\b(heads?|wells?|water|inflows?|conductivity)\b", words)
    for title in ("u_1", "Misfit of u_1"):
        assert (f'alt="{title}' in page) == (name == "elastic_plate")


@pytest.mark.parametrize(
    ("name", "cells"), [("eit", 16), ("lame_fields", 8), ("stokes", 5), ("initial_condition", 8)]
)
def test_equations_with_fields_of_their_own(tmp_path, monkeypatch, name, cells):
    monkeypatch.syspath_prepend(TESTS.parent / "demos")
    demo = importlib.import_module(name)
    problem = demo.pose(cells)
    truth, data = demo.made_up(problem, seed=0)
    estimate = fp.invert(problem, data, reference=truth)
    for field, values in truth.items():
        assert estimate.summary["errors"][field]["rmse"] < 0.4 * values.std()
        assert estimate.summary["errors"][field]["coverage_95"] > 0.75
    if name == "lame_fields":
        demo.synthetic.show_fields(tmp_path / name, problem, truth, estimate)
        page = (tmp_path / name / "report.html").read_text()
        assert 'alt="u_1 in experiment 2' in page
        assert "u_1:shear" in (tmp_path / name / "experiments.csv").read_text()


def test_a_modflow_model_and_the_manuals_program_for_it(tmp_path, monkeypatch):
    launch(TESTS.parent / "demos/modflow_valley.py", "--quick", "--out", tmp_path)
    row = (tmp_path / "modflow-valley.md").read_text().splitlines()[2].strip("| ").split(" | ")
    (error, as_given, coverage), *numbers = np.array(row, float).reshape(4, 3)
    assert error < 0.8 * as_given
    assert coverage > 0.85
    for truth, found, std in numbers:
        assert abs(found - truth) < 3.5 * std < 0.15 * abs(truth)
    monkeypatch.chdir(tmp_path / "modflow-valley")
    manual, names = (TESTS.parent / "docs/modflow.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", manual, re.S)[1], names)
    assert names["estimate"].summary["misfit"]["u"]["rms"] < 0.05


def test_aristoff_bangerth(tmp_path):
    """The quick chains are too short to judge, but the estimate shows how the problem is posed."""
    published = ["--data", CASES / "aristoff-bangerth"] * CASES.is_dir()
    nuts, _, estimate = table("aristoff_bangerth", tmp_path, *published)[:, 0]
    assert estimate < (0.05 if published else 0.3)
    assert nuts < 1  # the prior alone gives 400


def test_suggested_wells_beat_random_ones(tmp_path):
    for before, by_chance, suggested in table("next_wells", tmp_path):
        assert suggested < by_chance < before


@pytest.mark.skipif(not CASES.is_dir(), reason=f"the cases in {CASES} are absent")
def test_hanford(tmp_path):
    error, kriging = table("hanford", tmp_path, CASES / "hanford/published", ranks=2)[0]
    assert error < 0.7 * kriging


def test_the_papers_algorithm_from_public_parts(tmp_path):
    rebuilt, packaged = table("paper_algorithm", tmp_path)
    assert rebuilt[:2] == pytest.approx(packaged[:2], rel=0.01)
    assert rebuilt[2] < 5e-3
