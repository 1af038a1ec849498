"""Plot observed time series against the simulated ones and their bands."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.posterior.quantiles import normal_reach
from fem_pickle.inversion.posterior.validation import WellFit, rms
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.io.results.verdict import level_of
from fem_pickle.report import panels, units
from fem_pickle.report.labels import axis_limits, safe_label
from fem_pickle.report.marks import FLAGGED
from fem_pickle.report.panels import BLUE, ORANGE, Panel

MOST_PANELS = 24
# The drawdowns of one test share a panel, up to one for each colour.
_COLOURS = (BLUE, ORANGE, "#2a9d5c", "#a23b9c", "#7a5230", "#333333")


def group_series(outcome: Outcome) -> list[tuple[str, list[WellFit]]]:
    """Group the observed time series by panel, each with the name of what was read.

    The drawdowns of one experiment share a panel. Each series of heads or flows has its own, since
    their values lie far apart.
    """
    groups: dict[tuple, list[WellFit]] = {}
    flows = (outcome.wells or {}).get("flow")
    read = outcome.readings_by_quantity() | ({outcome.problem.words.total: flows} if flows else {})
    for quantity, well in read.items():
        for number, own in enumerate(well.samples.each_series()):
            series = well.where(own)
            is_drawdown, state = series.samples.are_drawdowns[0], series.samples.states[0]
            key = ("drawdown", state) if is_drawdown else (quantity, number)
            groups.setdefault(key, []).append(series)
    size = len(_COLOURS)
    return [
        (key[0], each[n : n + size])
        for key, each in groups.items()
        for n in range(0, len(each), size)
    ]


def draw_series(outcome: Outcome, what: str, group: list[WellFit]) -> Panel:
    """Draw one group of series. An experiment that spans decades gets a logarithmic time axis."""
    first, summary = group[0].samples, outcome.summary
    state, is_flow = first.states[0], first.places[0] < 0
    rows = [_rows(each) for each in group]
    times = np.concatenate([each[:, 0] for each in rows])
    is_log = bool(state and times.min() > 0 and times.max() > 10 * times.min())
    along = np.log10 if is_log else np.asarray
    reaches = normal_reach(level_of(summary)) * np.array([[-1], [1]])
    bands = [each.simulated + reaches * each.errors for each in group]
    across = axis_limits(along(times), margin=0.03)
    up = axis_limits(*bands, *(r[:, 1] for r in rows), margin=0.04)
    axes = panels.new_chart(across, up)
    for well, dots, band, colour in zip(group, rows, bands, _COLOURS, strict=False):
        at, name = along(well.samples.times), safe_label(str(well.samples.names[0]), 16)
        axes.fill_between(at, *band, color=colour, alpha=0.16, lw=0)
        axes.plot(along(dots[:, 0]), dots[:, 1], "o", color=colour, ms=2.2, mew=0, alpha=0.7)
        # Matplotlib leaves a label that begins with an underscore out of the legend.
        axes.plot(at, well.simulated, color=colour, label=f" {name}" if len(group) > 1 else "")
        axes.scatter(at[well.flagged], well.samples.values[well.flagged], **FLAGGED)
    if is_log:
        panels.set_log_ticks(axes, across)
    unit = units.in_brackets(summary, "flow" if is_flow else "u")
    time_unit = f" ({outcome.problem.units.time})" if outcome.problem.units else ""
    axes.set(xlabel=f"time{time_unit}", ylabel=what + unit)
    title = [safe_label(str(first.names[0]), 26)] if len(group) == 1 else []
    test = safe_label(outcome.problem.experiments[state - 1], 20) if state else ""
    title += [f"test {test}"] if test and f" in {test} " not in "".join(title) else []
    misfit = rms(np.concatenate([each.simulated - each.samples.values for each in group]))
    return panels.finish(axes, ", ".join(title), f"RMS misfit {misfit:.2g}")


def _rows(series: WellFit) -> Floats:
    """Return the thinned raw readings behind a fitted series, as rows of (time, value)."""
    samples = series.samples
    pairs = zip(samples.behind, samples.times, samples.values, strict=True)
    return np.vstack([[time, value] if rows is None else rows for rows, time, value in pairs])
