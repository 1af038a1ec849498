"""Map the variance that a new measurement would remove, with the suggested locations."""

from pathlib import Path

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.posterior.design import Suggestions
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.report.labels import safe_label
from fem_pickle.report.maps import ColourScale, FieldPlot
from fem_pickle.report.marks import Marks, Style, well_marks
from fem_pickle.report.modflow_maps import views_of
from fem_pickle.report.panels import as_png, house_style, side_by_side

_CANDIDATE: Style = {"marker": "+", "s": 16, "color": "#0b62a4", "lw": 0.7}
_PICK: Style = {"marker": "*", "s": 120, "facecolor": "#35e0ff", "edgecolor": "black", "lw": 0.6}
# Beyond this many picks, numbers alone leave the map readable.
_MOST_NAMED = 10


def draw_suggestions(
    found: Suggestions, outcome: Outcome, candidates: Floats | None, path: Path
) -> None:
    """Write the map as a PNG file. Slices of a 3D mesh pass through the best location."""
    marks = [] if candidates is None else [Marks("candidate", candidates, _CANDIDATE)]
    marks += well_marks(outcome)
    names = [
        f"{rank} {safe_label(name, 14) if len(found.names) <= _MOST_NAMED else ''}".strip()
        for rank, name in enumerate(found.names, 1)
    ]
    everywhere = outcome.summary["mesh"]["scheme"] != "modflow"
    marks.append(
        Marks("next, by rank", found.points, _PICK, found.cells, names=names, everywhere=everywhere)
    )
    percent = 100 * found.worth
    aim = "log_k's variance"
    title = f"Where to measure {found.quantity} next"
    if found.prediction is not None:
        aim = "this prediction's variance"
        title = f"Next {found.quantity} for “{safe_label(found.prediction, 32)}”"
    plot = FieldPlot(
        title,
        percent,
        ColourScale.from_zero(percent),
        marks,
        f"% of {aim} that a sample removes",
    )
    views = views_of(outcome, found.points[0])
    with house_style():
        drawn = views.draw(plot)
    path.write_bytes(as_png(side_by_side(drawn, views.columns(1))))
