"""The manual against the product."""

import re
import runpy

import pytest
from helpers import TESTS, read_summary

import fem_pickle as fp
from fem_pickle.io.case.keys import _model_within
from fem_pickle.io.case.schema import CaseKeys

ROOT = TESTS.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)[1], {})
    assert read_summary(tmp_path / "out")["converged"]


def test_the_equation_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "docs/equations.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names)
    alone = fp.invert(
        names["problem"], fp.Observations(u=names["data"].u), reference=names["truth"]
    )
    assert alone.summary["errors"]["log_k"]["rmse"] < 0.7 * names["truth"].std()
    summary = read_summary(tmp_path / "out")
    assert summary["converged"]
    errors = summary["errors"]
    assert errors["log_k"]["rmse"] < 0.7 * errors["kriging"]["log_k"]["rmse"]


def test_the_pumping_example_runs():
    text, names = (ROOT / "docs/pumping-test.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names)
    assert names["estimate"].parameters["k"].value == pytest.approx(200, rel=0.02)


def test_every_case_key_is_documented():
    def keys(model):
        for name, field in model.model_fields.items():
            yield field.alias or name
            if within := _model_within(field.annotation):
                yield from keys(within)

    words = set(re.findall(r"[\w-]+", (ROOT / "docs/case-file.md").read_text()))
    assert set(keys(CaseKeys)) - words == set()


def test_every_public_name_loads_and_is_documented():
    text = (ROOT / "docs/python.md").read_text().lower()
    for name in set(fp.__all__) - {"__version__"}:
        assert getattr(fp, name).__name__.lower() in text


def test_the_reference_is_current_and_every_public_name_has_a_docstring():
    script = runpy.run_path(ROOT / "scripts/write_reference.py")
    every = [(name, *each) for name, members in script["entries"]() for each in members]
    assert [(name, title) for name, title, each in every if not script["docstring"](each)] == []
    assert script["page"]() == script["PAGE"].read_text(), "Run scripts/write_reference.py."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
