"""The verdict, the predictions, the uncertain numbers, the flows and the misfits on the page."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import KNOWN, box
from pages import page_of

import fem_pickle as fp
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.models.observations.data import Readings
from fem_pickle.report import panels
from fem_pickle.report.findings import format_to_spread
from fem_pickle.report.misfits import misfits_of
from fem_pickle.report.opening import further_warnings, verdict_of
from fem_pickle.report.suggestions import draw_suggestions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ODD = r"<b>$\bad{$ 井"
CASE = """
method = "{method}"
mesh = {{ box = {box}, cells = {cells} }}
boundary = [
    {{ where = "left", dirichlet = {{ value = 1.0, std = 0.1 }} }},
    {{ name = '{odd}', where = "right", dirichlet = 0.0 }},
]
flow = [{{ of = '{odd}', value = -1.1, std = 0.1 }}]
prediction = [{{ name = '{odd}', u = {point} }}]
prior = {{ kernel = "matern32", length = 0.4, std = 0.5, mean = 0.0 }}
pickle = {{ n_xi = 15, n_eta = 15, ensemble = 100 }}
cokriging = {{ ensemble = 100 }}
[observations]
{tables}
"""


def estimate_of(folder, method, cells, tables):
    dim = len(cells)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (6, dim))
    for name, values in (("u", 1 - points[:, 0] ** 1.1), ("log_k", 0.3 * points[:, 0])):
        header = ",".join([*"xyz"[:dim], "value"])
        table = np.column_stack([points, values])
        np.savetxt(folder / f"{name}.csv", table, delimiter=",", header=header, comments="")
    lines = "\n".join(f'{name} = {{ file = "{name}.csv", std = 0.01 }}' for name in tables)
    keys = {"box": [[0] * dim, [1] * dim], "cells": cells, "point": [0.45] * dim}
    (folder / "case.toml").write_text(CASE.format(method=method, odd=ODD, tables=lines, **keys))
    return fp.load_case(folder / "case.toml").run()


@pytest.mark.parametrize(
    ("method", "cells", "tables"),
    [
        ("pickle", [30], ["u", "log_k"]),
        ("ckle-map", [4, 4, 4], ["u", "log_k"]),
        ("pickle", [8, 8], []),
        ("kriging", [8, 8], ["log_k"]),
        ("cokriging", [8, 8], ["u", "log_k"]),
        ("map", [8, 8], ["u", "log_k"]),
        ("pilot-points", [8, 8], ["u"]),
    ],
)
def test_findings_follow_the_verdict(tmp_path, method, cells, tables):
    estimate = estimate_of(tmp_path, method, cells, tables)
    page, verdict = page_of(estimate._outcome, tmp_path), estimate.summary["verdict"]
    sections = [name for name in page.all("section", "id") if name != "warnings"]
    assert sections[:4] == ["verdict", "predictions", "parameters", "flows"]
    assert ("misfits" in sections) == bool(tables)
    assert all(line in page.text for line in [verdict["sentence"], *verdict["next"]])
    assert all((tmp_path / f"report-{name}.png").exists() for name in sections[1:4])
    assert f"flow of {ODD}" in page.text
    assert "b" not in {tag for tag, _ in page.tags}
    assert "nan" not in page.text.split()


def test_suggestions_name_their_prediction(tmp_path, monkeypatch):
    problem = fp.Diffusion(box(20), [fp.Dirichlet("left", 1.0), fp.Dirichlet("right", 0.0)])
    data = fp.Observations(fp.Samples([[0.2], [0.7]], [0.1, -0.1]))
    estimate, render, titles = fp.invert(problem, data, fp.Kriging(), KNOWN), panels.render, []
    monkeypatch.setattr(
        panels, "render", lambda axes: titles.append(axes.get_label()) or render(axes)
    )
    found = replace(estimate.suggest(1), prediction="base flow")
    draw_suggestions(found, estimate._outcome, None, tmp_path / "next.png")
    assert "base flow" in titles[0]


def test_warnings_are_not_said_twice():
    verdict = {"believe": "no", "sentence": "", "reasons": [], "next": ["Free it.", "a: Drill."]}
    summary = {
        "converged": True,
        "verdict": verdict,
        "contradictions": [{"finding": "It is 3."}],
        "flagged": ["W1"],
        "predictions": [{"advice": "Drill."}],
        "warnings": ["It is 3. Free it.", "Loose: Drill.", "Odd: W1 (off by +3).", "Skewed."],
    }
    assert further_warnings(summary) == ["Skewed."]
    assert verdict_of(summary).reasons == ["It is 3."]


def test_a_discounted_sample_stands_out_on_the_map():
    zeros, observed = np.zeros(3, int), np.array([1.1, 0.8, 4.0])
    samples = Readings(zeros, zeros, np.zeros((3, 1)), observed, np.zeros(3), zeros, zeros)
    well = WellFit(samples, np.ones(3), observed > 3, np.ones(3), used=np.array([0.1, 0.1, 3.0]))
    fitted, held_out = misfits_of(well, "u")
    assert fitted.values == pytest.approx([1, -2, 30])
    assert held_out.scale.high == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("value", "spread", "expected"),
    [(1234.5678, 0.05, "1234.568"), (4.004e-9, 4e-10, "4.00e-09"), (-662.2, 38, "-662")],
)
def test_digits_follow_the_interval(value, spread, expected):
    assert format_to_spread(value, spread) == expected
