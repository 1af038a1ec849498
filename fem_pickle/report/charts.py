"""Draw the panels that are not maps: the fit at the wells, spectra, convergence and budget."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.posterior.validation import WellFit, rms
from fem_pickle.report import panels
from fem_pickle.report.labels import axis_limits, round_ticks
from fem_pickle.report.marks import FLAGGED, Marks, draw_marks, short_names
from fem_pickle.report.panels import BLUE, GREY, ORANGE, Panel

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def draw_fit(quantity: str, well: WellFit, unrefined: WellFit | None) -> Panel:
    """Plot simulated against observed values, also for any estimate before refinement."""
    series = {"estimate": well.simulated}
    if unrefined is not None:
        series = {"refined": well.simulated, "PICKLE alone": unrefined.simulated}
    return _against_observed(f"{quantity}: observed and simulated", "simulated", well, series)


def draw_held_out(quantity: str, well: WellFit) -> Panel:
    """Plot held-out predictions against observed values, beside those of kriging.

    Heads are compared with kriging of the other heads, or failing that with kriged log_k.
    """
    given = {"estimate": well.held_out, "kriged log_k": well.held_out_kriging}
    if (kriged := well.held_out_interpolation) is not None and np.isfinite(kriged).all():
        given = {"estimate": well.held_out, f"kriged {quantity}": kriged}
    series = {name: values for name, values in given.items() if values is not None}
    return _against_observed(f"{quantity}: held-out predictions", "predicted", well, series)


def draw_spectrum(quantity: str, shares: Sequence[float]) -> Panel:
    """Plot each term's share of the variance of a Karhunen-Loève expansion."""
    axes = _plot_sequence(np.array(shares), "term", "share of the variance")
    kept = f"{len(shares)} terms keep {min(sum(shares), 1):.2%} of the variance"
    return panels.finish(axes, f"Spectrum of {quantity}", kept)


def draw_history(stage: str, objective: Sequence[float]) -> Panel:
    """Plot the objective after each step of one stage of the optimisation."""
    axes = _plot_sequence(np.array(objective), "step", "objective")
    return panels.finish(axes, f"Convergence: {stage}", f"ends at {objective[-1]:.4g}")


def draw_budget(title: str, budget: Mapping[str, Any], unit: str = "") -> Panel:
    """Draw bars of the inflow and the outflow of each kind of condition."""
    kinds = list(budget["in"])
    largest = max(0.0, *budget["in"].values(), *budget["out"].values())
    axes = panels.new_chart((0, 1.05 * largest or 1), (-0.6, len(kinds) - 0.4))
    rows = np.arange(len(kinds))[::-1]
    for way, shift, colour in (("in", 0.19, BLUE), ("out", -0.19, ORANGE)):
        flows = [budget[way][kind] for kind in kinds]
        axes.barh(rows + shift, flows, 0.36, color=colour, label=f"{way}flow")
    axes.set_xlabel(f"flow{unit}")
    axes.set_yticks(rows, kinds)
    axes.yaxis.grid(False)
    return panels.finish(axes, title, f"imbalance {budget['imbalance']:.1e} of the inflow")


def _against_observed(title: str, y_label: str, well: WellFit, series: dict[str, Floats]) -> Panel:
    """Scatter up to two `series` against the observed values, with the 1:1 line."""
    observed = well.samples.values
    limits = axis_limits(observed, *series.values(), margin=0.05)
    axes = panels.new_chart(limits, limits)
    axes.plot(limits, limits, color=GREY, lw=0.7)
    looks: list[dict[str, Any]] = [
        {"marker": "o", "color": BLUE, "ms": 3, "mew": 0, "zorder": 2.6},
        {"marker": "x", "color": ORANGE, "ms": 3.5, "mew": 0.8, "zorder": 2.5},
    ]
    for (name, values), look in zip(series.items(), looks, strict=False):
        axes.plot(observed, values, ls="", label=name, **look)
    axes.set(xlabel="observed", ylabel=y_label)
    places = np.column_stack([observed, next(iter(series.values()))])[well.flagged]
    flagged = Marks("flagged", places, FLAGGED, names=short_names(well.samples.names[well.flagged]))
    draw_marks(axes, flagged, places, np.arange(len(places)))
    errors = (f"{name} {rms(values - observed):.3g}" for name, values in series.items())
    return panels.finish(axes, title, "RMS error: " + ", ".join(errors))


def _plot_sequence(values: Floats, across: str, up: str) -> Axes:
    """Plot values against their index, on a logarithmic axis if they span over two decades."""
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    # Round-off may leave the last values of a falling series at zero or just below.
    is_log = len(positive) > 0 and positive.max() > 100 * positive.min()
    is_log = is_log and finite.min() > -1e-9 * positive.max()
    if is_log:
        values = np.log10(np.where(values > 0, values, np.nan))
    steps, (low, high) = (0, 1.02 * len(values) + 0.5), axis_limits(values, margin=0.05)
    axes = panels.new_chart(steps, (low, high))
    axes.set_xticks(*round_ticks(steps, axes.bbox.width / panels.DPI, along=True, whole=True))
    numbers = np.arange(1, len(values) + 1)
    axes.plot(numbers, values, color=BLUE, marker="o" if len(values) <= 60 else "", ms=3)
    if is_log:
        powers = range(int(np.ceil(low)), int(np.floor(high)) + 1, int((high - low) / 7) + 1)
        labels = ["10" + str(power).translate(_SUPERSCRIPTS) for power in powers]
        axes.set_yticks(powers, labels)
    axes.set(xlabel=across, ylabel=up)
    return axes
