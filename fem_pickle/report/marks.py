"""Draw markers over a field: observations, pumping wells, rivers and fixed-head cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.models.observations.data import Readings
from fem_pickle.report.labels import safe_label, width_of
from fem_pickle.report.panels import DPI, RED

type Style = dict[str, Any]

_SAMPLES: dict[str, Style] = {
    "field": {"marker": "s", "s": 14, "facecolor": "white", "edgecolor": "black", "lw": 0.6},
    "u": {"marker": "o", "s": 11, "facecolor": "black", "edgecolor": "white", "lw": 0.4},
}
FLAGGED: Style = {"marker": "o", "s": 90, "facecolor": "none", "edgecolor": RED, "lw": 1.5}
WELL: Style = {"s": 50, "facecolor": "#ff5ad1", "edgecolor": "black", "lw": 0.6}
AREA: Style = {"s": 9, "edgecolor": "black", "lw": 0.25}
# Beyond this many samples their symbols shrink, so that the field shows between them.
_UNCROWDED = 60
# More names than this would hide the map. The page lists them all.
_MOST_NAMES = 8
_SIDES = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)])


@dataclass(frozen=True)
class Marks:
    """This holds the points that share a symbol and an entry in the legend.

    Attributes:
        style: Keyword arguments of Matplotlib's `scatter`.
        cells: The cell of each point, which decides on which slice or layer it is shown.
        values: The height of each point in a 1D plot, which is by default that of the field.
        names: Labels for the first points.
        stipple: Whether the points stand for an area, so that crowded ones may be left out.
        everywhere: Whether to show them on every slice, however far from it they lie.
        coloured: Whether to colour them by `values`, on the plot's colour scale.
    """

    label: str
    points: Floats
    style: Style
    cells: Ints | None = None
    values: Floats | None = None
    names: Sequence[str] = ()
    stipple: bool = False
    everywhere: bool = False
    coloured: bool = False


def well_marks(outcome: Outcome, field: str | None = None) -> list[Marks]:
    """Return markers for all observations of u, then for those of one field, or of each."""
    wells = outcome.wells or {}
    quantities = ["u", *(outcome.fields if field is None else [field])] if wells else []
    return [_sampled(quantity, wells[quantity].samples) for quantity in quantities]


def reading_marks(
    outcome: Outcome, quantity: str, state: int = 0, component: int | None = None
) -> list[Marks]:
    """Return markers for a quantity's observations in one state, then rings for its outliers."""
    if outcome.wells is None:
        return []
    well = outcome.wells[quantity]
    in_state = well.samples.states == state
    component = component if outcome.components else 0  # and not the readings of expressions
    if quantity == "u" and component is not None and outcome.read_components is not None:
        in_state &= outcome.read_components == component
    shown, flagged = well.samples.where(in_state), well.samples.where(in_state & well.flagged)
    names = short_names(flagged.names)
    return [
        replace(_sampled(quantity, shown), values=shown.values),
        Marks("flagged", flagged.points, FLAGGED, flagged.places, flagged.values, names),
    ]


def source_marks(outcome: Outcome, state: int = 0) -> list[Marks]:
    """Return markers for the rivers, drains, fixed-head cells and wells that act in one state."""
    problem = outcome.problem
    terms = [*problem.conditions, *problem.sources_of(state)]

    def of_kind(kind: str, label: str, style: Style, sign: int = 0) -> Marks:
        parts = [
            term.cells[np.sign(term.values * _peak_factor(term)) == sign] if sign else term.cells
            for term in terms
            if term.kind == kind
        ]
        cells = np.concatenate([np.empty(0, dtype=int), *parts])
        return Marks(label, problem.centroids[cells], style, cells, stipple=not sign)

    return [
        of_kind("leakage", "river (leakage)", AREA | {"marker": "D", "facecolor": "#35e0ff"}),
        of_kind("drain", "drain", AREA | {"marker": "D", "facecolor": "#b58cff"}),
        of_kind("fixed", "fixed cell", AREA | {"marker": "s", "facecolor": "#ff9d2e"}),
        of_kind("well", "pumping", WELL | {"marker": "v"}, sign=-1),
        of_kind("well", "injection", WELL | {"marker": "^"}, sign=1),
    ]


def _peak_factor(term: Any) -> float:
    """Return the factor of largest magnitude in a stress's time series, or 1 if it has none."""
    return 1.0 if term.series is None else max(term.series.values, key=abs)


def short_names(names: Sequence[str] | np.ndarray) -> list[str]:
    """Return the first few names, shortened to fit on a map."""
    return [safe_label(str(name)) for name in names[:_MOST_NAMES]]


def draw_marks(
    axes: Axes, marks: Marks, places: Floats, numbers: Ints, fills: Floats | None = None
) -> None:
    """Draw some of the markers on axes whose limits are already set.

    `numbers` are their indices in `marks`, and `places` their coordinates on these axes. `fills`
    has a colour for each point of `marks`.
    """
    if len(places) == 0:
        return
    if marks.stipple:
        patches = np.floor(axes.transData.transform(places) / 10) @ [1, 10_000]
        kept = np.unique(patches, return_index=True)[1]
        places, numbers = places[kept], numbers[kept]
    if fills is None:
        axes.scatter(*places.T, label=marks.label, zorder=3, clip_on=False, **marks.style)
    else:
        axes.scatter(*places.T, facecolor=fills[numbers], zorder=3, clip_on=False, **marks.style)
        # The legend shows the shape alone.
        axes.scatter([], [], label=marks.label, facecolor="white", **marks.style)
    named = np.flatnonzero(numbers < len(marks.names))
    _write_names(axes, [marks.names[number] for number in numbers[named]], places[named])


def _sampled(quantity: str, samples: Readings) -> Marks:
    """Return markers for observations, with smaller symbols if there are many."""
    style = _SAMPLES["u" if quantity == "u" else "field"]
    label = f"{safe_label(quantity, 14)} sample"
    size = style["s"] * np.clip(_UNCROWDED / max(len(np.unique(samples.places)), 1), 0.4, 1)
    return Marks(label, samples.points, style | {"s": size}, samples.places)


def _write_names(axes: Axes, names: Sequence[str], places: Floats) -> None:
    """Write each name on the side of its point where it hides least and stays in the frame."""
    spots = axes.transData.transform(places) / DPI
    taken = [Bbox([spot - 0.06, spot + 0.06]) for spot in spots]
    frame = Bbox(axes.bbox.get_points() / DPI)
    for name, spot in zip(names, spots, strict=True):
        size = np.array([width_of([name]), 0.14])
        centres = spot + _SIDES * (size / 2 + 0.065)
        boxes = [Bbox([centre - size / 2, centre + size / 2]) for centre in centres]
        costs = [sum(_overlap(box, each) for each in taken) - _overlap(box, frame) for box in boxes]
        best = int(np.argmin(np.round(costs, 6)))
        taken.append(boxes[best])
        across, up = _SIDES[best]
        x, y = axes.transAxes.inverted().transform(DPI * (spot + _SIDES[best] * 0.065))
        axes.text(
            x,
            y,
            name,
            transform=axes.transAxes,
            ha=("right", "center", "left")[across + 1],
            va=("top", "center", "bottom")[up + 1],
            size=8.5,
            zorder=4,
            bbox={"facecolor": "white", "alpha": 0.8, "lw": 0, "pad": 0.6},
        )


def _overlap(first: Bbox, second: Bbox) -> float:
    """Return the area that two boxes share."""
    common = Bbox.intersection(first, second)
    return 0.0 if common is None else common.width * common.height
