"""Show an estimate in a notebook: as a Matplotlib figure, and as a few tables in HTML."""

from collections.abc import Mapping
from io import BytesIO

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import describe_range
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.report import findings, opening, tables
from fem_pickle.report.figures import estimate_plots
from fem_pickle.report.modflow_maps import views_of
from fem_pickle.report.page import template
from fem_pickle.report.panels import DPI, WIDTH, house_style


class NotebookFigure(Figure):
    """A notebook shows this figure even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png", dpi=100)
        return buffer.getvalue()


def draw_estimate(outcome: Outcome) -> Figure:
    """Return the maps of the report's main section as one figure, with axes that can be changed."""
    views = views_of(outcome)
    pairs = views.pairs(*estimate_plots(outcome))
    columns = min(views.columns(2), len(pairs))
    rows = [pairs[start : start + columns] for start in range(0, len(pairs), columns)]
    heights = [max(views.height(raster) for raster, _ in row) for row in rows]
    with house_style():
        figure = NotebookFigure((columns * WIDTH, sum(heights)), DPI)
        FigureCanvasAgg(figure)
        parts = figure.subfigures(len(rows), columns, False, 0, 0, height_ratios=heights)
        for part, pair in zip(parts.ravel(), pairs, strict=False):
            views.draw_one(*pair, part)
    return figure


def as_html(summary: tables.Summary, fields: Mapping[str, tuple[Floats, Floats | None]]) -> str:
    """Return the verdict, the warnings and tables of the fields, numbers and predictions."""
    rows = [
        [
            name,
            f"{len(values):,}",
            describe_range(values, 3),
            "–" if std is None else describe_range(std, 3),
        ]
        for name, (values, std) in fields.items()
    ]
    shown = [tables.Table("", ["Field", "Values", "Range", "Std"], rows)]
    if summary:
        shown += [*findings.parameters(summary), *findings.predictions(summary)]
    return template("estimate.html.j2").render(
        method=summary and tables.method_name(summary),
        converged=summary.get("converged", True),
        verdict=opening.verdict_of(summary),
        warnings=opening.further_warnings(summary) if summary else [],
        tables=[table for table in shown if table.rows],
    )
