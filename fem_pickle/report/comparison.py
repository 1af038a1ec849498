"""Draw several methods' estimates of log_k on one colour scale."""

from pathlib import Path

from fem_pickle.io.results.comparison import Row
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.report.maps import ColourScale, FieldPlot
from fem_pickle.report.marks import reading_marks
from fem_pickle.report.modflow_maps import views_of
from fem_pickle.report.panels import as_png, house_style, side_by_side


def draw_comparison(rows: list[Row], outcome: Outcome, path: Path) -> None:
    """Write the maps as a PNG file. Any method's `outcome` gives the mesh and the data."""
    plots = comparison_plots(rows, outcome)
    views = views_of(outcome)
    with house_style():
        drawn = views.draw(*plots)
    columns = views.columns({4: 2, 7: 4, 8: 4}.get(len(plots), 3))
    path.write_bytes(as_png(side_by_side(drawn, columns)))


def comparison_plots(rows: list[Row], outcome: Outcome) -> list[FieldPlot]:
    """Return the plots of any reference field, and then of each row's log_k."""
    fields = [(row.method, row.log_k, _score(row)) for row in rows]
    if outcome.reference is not None:
        fields.insert(0, ("reference", outcome.reference.log_k, "log_k"))
    scale = ColourScale.around(*(log_k for _, log_k, _ in fields))
    # Each method finds its own outliers, so only the samples themselves are shown.
    marks = reading_marks(outcome, "log_k")[:1]
    return [FieldPlot(name, log_k, scale, marks, score) for name, log_k, score in fields]


def _score(row: Row) -> str:
    """Return a map's subtitle: its error against the reference, or else its misfit of u."""
    parts = [] if row.converged else ["NOT CONVERGED"]
    if "rmse" in row.errors:
        parts.append(f"RMSE of log_k {row.errors['rmse']:.3g}")
    elif row.u_misfit is not None:
        parts.append(f"RMS misfit of u {row.u_misfit:.3g}")
    return ", ".join(parts)
