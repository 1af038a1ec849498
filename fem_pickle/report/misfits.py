"""Maps of where the estimate misses the samples, which way, and by how many errors."""

from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.posterior.validation import WellFit
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.report.atlas import Atlas, Layer, Scale
from fem_pickle.report.lettering import drawable
from fem_pickle.report.marks import FLAGGED, Marks, Style, short_names
from fem_pickle.report.panels import Panel

_SYMBOL: Style = {"s": 42, "edgecolor": "#333333", "lw": 0.5}
_RING: Style = FLAGGED | {"s": 170}
_ERRORS = Scale(-3, 3, "RdBu_r")
_MOST_STATES = 5


@dataclass(frozen=True)
class Misfits:
    """Observed less modelled, in `unit`."""

    title: str
    unit: str
    values: Floats
    scale: Scale


def draw_misfits(outcome: Outcome, atlas: Atlas) -> list[Panel]:
    """For u in each state or component that has readings, then for log_k."""
    layers, states = [], ["", *(f" in {drawable(n, 14)}" for n in outcome.problem.experiments)]
    blank = np.zeros(len(outcome.log_k))
    for quantity in ("u", "log_k") if outcome.wells else ():
        whole = (outcome.wells or {})[quantity]
        groups, names = whole.samples.states, states
        if quantity == "u" and outcome.read_components is not None:
            # Components share their points, so on one map they would hide each other.
            groups = outcome.read_components
            names = [f"_{n}" for n in range(groups.max(initial=0) + 1)]
        for group in np.unique(groups)[:_MOST_STATES]:
            well = _one_for_each_series(whole.where(groups == group))
            for each in misfits_of(well, well.quantity(quantity) + names[group]):
                marks = _marks(well, each.values)
                layers.append(Layer(each.title, blank, each.scale, marks, each.unit, blank=True))
    return atlas.draw(*layers)


def _one_for_each_series(well: WellFit) -> WellFit:
    """Its worst reading, since all lie at one point."""
    kept, misses = np.ones(len(well.samples), bool), np.abs(well.samples.values - well.simulated)
    for own in well.samples.each_series():
        kept[own] = own == own[misses[own].argmax()]
    return well.where(kept)


def misfits_of(well: WellFit, quantity: str) -> list[Misfits]:
    """Exact samples that are met exactly have no misfit to show."""
    observed, found = well.samples.values, []
    misfit, title = observed - well.simulated, f"Misfit of {quantity}"
    if (well.errors > 0).all():
        errors = well.errors
        if well.flagged.any() and not well.flagged.all():
            # A discounted sample's error was widened to its misfit, which would hide it.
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
    """An outlier would take the whole range of colours, so the others set it."""
    return Misfits(title, unit, values, Scale.signed(values[~well.flagged | well.flagged.all()]))


def _marks(well: WellFit, values: Floats) -> list[Marks]:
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
