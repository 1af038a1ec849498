"""Write report.html, a self-contained page, and its figures as PNG files."""

from base64 import b64encode
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from fem_pickle.io.results.outcome import Outcome
from fem_pickle.report import findings, opening, tables
from fem_pickle.report.figures import draw_sections
from fem_pickle.report.panels import Panel, as_png, house_style, side_by_side


def write_report(outcome: Outcome, directory: Path) -> None:
    """Write report.html, estimate.png and report-*.png. Call this on one rank."""
    with house_style():
        sections = draw_sections(outcome)
    for section in sections:
        (directory / section.file_name).write_bytes(
            as_png(side_by_side(section.panels, section.columns))
        )

    summary = outcome.summary
    names = {section.name for section in sections}
    # These sections come before the summary, each with its table before its figure.
    above = {
        "predictions": findings.predictions(summary),
        "parameters": findings.parameters(summary),
        "flows": findings.flows(outcome),
        "series": [],
        "misfits": tables.flagged(outcome),
    }
    page = template("page.html.j2").render(
        method=tables.method_name(summary),
        converged=summary["converged"],
        verdict=opening.verdict_of(summary),
        warnings=opening.further_warnings(summary),
        errors="" if "misfits" in names else findings.fitted_errors(summary),
        headline=tables.headline(summary, outcome.problem.words),
        scores=tables.scores(summary),
        leading=[section for section in sections if section.name in above],
        sections=[section for section in sections if section.name not in above],
        tables_above=above,
        tables_of={"budget": tables.budgets(summary)},
        settings=tables.settings(summary),
        record=tables.record(summary),
    )
    # A warning may quote a file name that is not valid Unicode.
    (directory / "report.html").write_text(page, encoding="utf-8", errors="replace")


def template(name: str) -> Template:
    """Return a template of HTML, which escapes all text that it is given."""
    environment = Environment(
        loader=PackageLoader("fem_pickle.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_url"] = _data_url
    return environment.get_template(name)


def _data_url(panel: Panel) -> str:
    """Return a panel as a data URL, which embeds it in the page."""
    return "data:image/png;base64," + b64encode(as_png(panel.pixels)).decode()
