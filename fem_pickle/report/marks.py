"""The points that are drawn over a field: samples, pumping wells, rivers and fixed cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes

from fem_pickle.arrays import Floats, Ints
from fem_pickle.inversion.outcome import Outcome
from fem_pickle.report.lettering import drawable
from fem_pickle.report.panels import RED

type Style = dict[str, Any]

SAMPLE_STYLES: dict[str, Style] = {
    "log_k": {"marker": "s", "s": 14, "facecolor": "white", "edgecolor": "black", "lw": 0.6},
    "u": {"marker": "o", "s": 11, "facecolor": "black", "edgecolor": "white", "lw": 0.4},
}
FLAGGED: Style = {"marker": "o", "s": 90, "facecolor": "none", "edgecolor": RED, "lw": 1.5}
_WELL: Style = {"s": 50, "facecolor": "#ff5ad1", "edgecolor": "black", "lw": 0.6}
_AREA: Style = {"s": 9, "edgecolor": "black", "lw": 0.25}
# More names than this would hide the map. The page lists them all.
_MOST_NAMES = 8


@dataclass(frozen=True)
class Marks:
    """Points that share a symbol and a line of the legend."""

    label: str
    points: Floats
    style: Style
    cells: Ints | None = None
    values: Floats | None = None  # heights in a line plot; by default the field's
    names: Sequence[str] = ()  # written beside the first points
    stipple: bool = False  # they stand for an area, so a few will do
    everywhere: bool = False  # projected onto every slice, however far from it


def sample_marks(
    outcome: Outcome, quantity: str, state: int = 0, with_values: bool = False
) -> list[Marks]:
    """The samples of a quantity in one state, and rings around those that are flagged."""
    if outcome.wells is None:
        return []
    well = outcome.wells[quantity]
    in_state = well.samples.states == state
    shown, flagged = well.samples.where(in_state), well.samples.where(in_state & well.flagged)
    style = SAMPLE_STYLES[quantity]
    style = style | {"s": style["s"] * np.clip(150 / max(len(shown), 1), 0.3, 1)}
    return [
        Marks(label, each.points, look, each.cells, each.values if with_values else None, names)
        for label, each, look, names in (
            (f"{quantity} sample", shown, style, []),
            ("flagged", flagged, FLAGGED, short_names(flagged.names)),
        )
    ]


def source_marks(outcome: Outcome, state: int = 0) -> list[Marks]:
    """Rivers, fixed cells and the wells that work in one state."""
    problem = outcome.problem
    terms = [*problem.terms, *(problem.experiment_terms[state - 1] if state else ())]

    def of_kind(kind: str, label: str, style: Style, sign: int = 0) -> Marks:
        parts = [
            term.cells[np.sign(term.values) == sign] if sign else term.cells
            for term in terms
            if term.kind == kind
        ]
        cells = np.concatenate([np.empty(0, dtype=int), *parts])
        return Marks(label, problem.grid.centroids[cells], style, cells, stipple=not sign)

    return [
        of_kind("leakage", "river (leakage)", _AREA | {"marker": "D", "facecolor": "#35e0ff"}),
        of_kind("fixed", "fixed cell", _AREA | {"marker": "s", "facecolor": "#ff9d2e"}),
        of_kind("well", "pumping", _WELL | {"marker": "v"}, sign=-1),
        of_kind("well", "injection", _WELL | {"marker": "^"}, sign=1),
    ]


def short_names(names: Sequence[str] | np.ndarray) -> list[str]:
    return [drawable(str(name)) for name in names[:_MOST_NAMES]]


def draw_marks(axes: Axes, marks: Marks, places: Floats, numbers: Ints) -> None:
    """Draw the points of these numbers at these places, on axes whose limits are set."""
    if len(places) == 0:
        return
    shares = axes.transLimits.transform(places)
    if marks.stipple:
        patches = np.floor(shares * axes.bbox.size / 10) @ [1, 10_000]
        kept = np.unique(patches, return_index=True)[1]
        places, numbers, shares = places[kept], numbers[kept], shares[kept]
    label = "" if marks.label in axes.get_legend_handles_labels()[1] else marks.label
    axes.scatter(*places.T, label=label, zorder=3, clip_on=False, **marks.style)
    for row in np.flatnonzero(numbers < len(marks.names)):
        # Names point to the middle, so that they stay in the picture.
        inward = np.where(shares[row] < 0.5, 1, -1)
        axes.annotate(
            marks.names[numbers[row]],
            places[row],
            xytext=(5 * inward[0], 4 * inward[1]),
            textcoords="offset points",
            ha="left" if inward[0] > 0 else "right",
            va="bottom" if inward[1] > 0 else "top",
            size=8.5,
            zorder=4,
            annotation_clip=False,
            path_effects=[patheffects.withStroke(linewidth=2.5, foreground="white")],
        )
