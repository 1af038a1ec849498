"""Draw pairs of intervals, such as prior and posterior, with a panel for each quantity."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from fem_pickle.inversion.posterior.quantiles import normal_reach
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.report import panels
from fem_pickle.report.labels import axis_limits, round_ticks, safe_label
from fem_pickle.report.panels import BLUE, DPI, WIDTH, Panel
from fem_pickle.report.tables import Summary

# The tables list all; more panels than this would only lengthen the page.
MOST_DRAWN = 12
# An interval whose ends differ by this factor is drawn on a logarithmic axis.
_WIDE = 100
_PALE = "#b9b9b9"
_HEIGHT, _MARGIN = 1.45, 0.2  # inches


@dataclass(frozen=True)
class Interval:
    """This is one labelled bar from `low` to `high`, with a tick at `value`."""

    label: str
    value: float
    low: float
    high: float


def draw_predictions(predictions: Sequence[Summary]) -> list[Panel]:
    """Return a panel for each prediction, with its prior and posterior interval."""
    drawn = []
    for each in predictions[:MOST_DRAWN]:
        ends = (each.get(f"prior_{end}", each[end]) for end in ("low", "high"))
        before = Interval("without data", np.nan, *ends)
        drawn.append(_pair(each["name"], before, _posterior(each)))
    return drawn


def draw_parameters(parameters: Sequence[Summary]) -> list[Panel]:
    """Return a panel for each scalar parameter, with its prior and posterior interval."""
    drawn = []
    for each in parameters[:MOST_DRAWN]:
        given = np.array([each[f"prior_{key}"] for key in ("value", "low", "high")], float)
        before = Interval("not given" if np.isnan(given[0]) else "as given", *given)
        drawn.append(_pair(each["name"], before, _posterior(each), meaning_of(each)))
    return drawn


def draw_flows(flows: WellFit, level: float) -> list[Panel]:
    """Return a panel for each measured flow, with its interval and the simulated value."""
    drawn, reach = [], normal_reach(level)
    for i, name in enumerate(flows.samples.called[:MOST_DRAWN]):
        value, margin, simulated = flows.samples.values[i], reach * flows.errors[i], flows.simulated
        measured = Interval("measured", value, value - margin, value + margin)
        drawn.append(_pair(str(name), measured, Interval("simulated", *[simulated[i]] * 3)))
    return drawn


def meaning_of(parameter: Summary) -> str:
    """Return a phrase for a parameter that is a factor or an offset, and otherwise ""."""
    meaning = parameter["meaning"]
    return "" if meaning == "value" else f"{meaning} on the table's values"


def _posterior(each: Summary) -> Interval:
    return Interval("with the data", each["value"], each["low"], each["high"])


def _pair(name: str, upper: Interval, lower: Interval, subtitle: str = "") -> Panel:
    """Draw two intervals on one axis, which is logarithmic if the upper one spans decades."""
    if is_log := lower.low > 0 and upper.high > _WIDE * upper.low > 0:
        upper, lower = (
            Interval(i.label, *np.log10([i.value, i.low, i.high])) for i in (upper, lower)
        )
    limits = axis_limits([upper.low, upper.high, lower.low, lower.high], margin=0.06)
    left, top = 1.05, 0.48
    width = WIDTH - left - 2 * _MARGIN
    frame = left / WIDTH, 0.38 / _HEIGHT, width / WIDTH, (_HEIGHT - top - 0.38) / _HEIGHT
    axes = Figure((WIDTH, _HEIGHT), DPI).add_axes(frame, xlim=limits, ylim=(-0.6, 1.6))
    axes.set_xticks(*round_ticks(limits, width, along=True))
    if is_log:
        panels.set_log_ticks(axes, limits)
    axes.set_yticks([1, 0], [upper.label, lower.label])
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.grid(axis="x", color="#e8e8e8", linewidth=0.6)
    axes.set_axisbelow(True)
    for row, each, colour in ((1, upper, _PALE), (0, lower, BLUE)):
        axes.plot([each.low, each.high], [row, row], color=colour, lw=9, solid_capstyle="butt")
        axes.plot(each.value, row, marker="|", ms=15, mew=1.2, color="black")
    return panels.finish(axes, safe_label(name, 44), subtitle)
