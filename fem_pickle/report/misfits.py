"""Map the residuals (observed minus simulated) at the observation points."""

from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.report.labels import safe_label
from fem_pickle.report.maps import ColourScale, FieldPlot, MeshViews
from fem_pickle.report.marks import FLAGGED, Marks, Style, short_names
from fem_pickle.report.panels import Panel

_SYMBOL: Style = {"s": 42, "edgecolor": "#333333", "lw": 0.5}
_RING: Style = FLAGGED | {"s": 170}
_ERRORS = ColourScale(-3, 3, "RdBu_r")
MOST_GROUPS = 5


@dataclass(frozen=True)
class Misfits:
    """A map shows these residuals. `unit` is the subtitle that says how they are scaled."""

    title: str
    unit: str
    values: Floats
    scale: ColourScale


def misfit_groups(outcome: Outcome) -> list[tuple[str, WellFit]]:
    """Return the observations that share a map, with their name: one quantity in one state.

    Components and states share their points, so on one map they would hide each other.
    """
    ends, found = ["", *(f" in {safe_label(n, 14)}" for n in outcome.problem.experiments)], []
    for name, whole in outcome.readings_by_quantity().items():
        for state in np.unique(whole.samples.states).tolist():
            well = whole.where(whole.samples.states == state)
            found.append((state, well.quantity(name) + ends[state], well))
    return [(name, well) for _, name, well in sorted(found, key=lambda each: each[0])]


def draw_misfits(outcome: Outcome, views: MeshViews) -> list[Panel]:
    """Return residual maps of the first `misfit_groups`, and of the samples of each field."""
    groups, wells = misfit_groups(outcome)[:MOST_GROUPS], outcome.wells or {}
    groups += [(safe_label(n), wells[n]) for n in outcome.fields if wells and len(wells[n].samples)]
    plots, blank = [], np.zeros(len(outcome.problem.centroids))
    for name, whole in groups:
        well = _one_for_each_series(whole)
        for each in misfits_of(well, name):
            marks = _marks(well, each.values)
            plots.append(FieldPlot(each.title, blank, each.scale, marks, each.unit, blank=True))
    return views.draw(*plots)


def _one_for_each_series(well: WellFit) -> WellFit:
    """Keep only the largest residual of each time series, as all lie at one point."""
    kept, residuals = np.ones(len(well.samples), bool), np.abs(well.samples.values - well.simulated)
    for own in well.samples.each_series():
        kept[own] = own == own[residuals[own].argmax()]
    return well.where(kept)


def misfits_of(well: WellFit, quantity: str) -> list[Misfits]:
    """Return the sets of residuals to map: of the fit, and of any held-out predictions.

    Those of the fit are divided by their errors if all have one. They are left out if exact
    observations are matched to round-off.
    """
    observed, found = well.samples.values, []
    misfit, title = observed - well.simulated, f"Misfit of {quantity}"
    if (well.errors > 0).all():
        errors = well.errors
        if well.flagged.any() and not well.flagged.all():
            # An outlier's error was widened to its misfit, which would hide it.
            errors = np.where(well.flagged, np.median(errors[~well.flagged]), errors)
        unit = "observed − simulated, in errors used"
        found.append(Misfits(title, unit, misfit / errors, _ERRORS))
    elif np.abs(misfit).max() > max(1e-9 * np.abs(observed).max(), 1e-6 * np.ptp(observed)):
        found.append(_in_own_units(title, "observed − simulated", misfit, well))
    if well.held_out is not None:
        title, unit = f"Held-out misfit of {quantity}", "observed − predicted without the sample"
        found.append(_in_own_units(title, unit, observed - well.held_out, well))
    return found


def _in_own_units(title: str, unit: str, values: Floats, well: WellFit) -> Misfits:
    """Return unscaled residuals, with a colour scale that the outliers do not set."""
    return Misfits(
        title, unit, values, ColourScale.signed(values[~well.flagged | well.flagged.all()])
    )


def _marks(well: WellFit, values: Floats) -> list[Marks]:
    """Return triangles that point up or down by the residual's sign, and rings for outliers."""
    samples, flagged = well.samples, well.flagged
    size = _SYMBOL["s"] * np.clip(60 / len(samples), 0.3, 1)
    every = Marks("", samples.points, _SYMBOL | {"s": size}, samples.places, values)

    def some(kept: np.ndarray, label: str, style: Style) -> Marks:
        points, cells = samples.points[kept], samples.places[kept]
        return replace(
            every, label=label, style=style, points=points, cells=cells, values=values[kept]
        )

    up, down = (every.style | {"marker": marker} for marker in "^v")
    return [
        replace(some(values >= 0, "observed is higher", up), coloured=True, everywhere=True),
        replace(some(values < 0, "observed is lower", down), coloured=True, everywhere=True),
        replace(
            some(flagged, "flagged", _RING),
            names=short_names(samples.names[flagged]),
            everywhere=True,
        ),
    ]
