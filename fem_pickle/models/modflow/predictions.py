"""Predictions of a MODFLOW model, under its own stresses or with further wells and recharge."""

from collections.abc import Sequence

import numpy as np

from fem_pickle.base.errors import InputError
from fem_pickle.models.flow.conditions import Recharge, Series, Source, Well
from fem_pickle.models.flow.predictions import Prediction, check_prediction
from fem_pickle.models.modflow.binding import as_spots, checked_times, read_heads
from fem_pickle.models.modflow.gauges import Gauges, Outlet, find_outlet
from fem_pickle.models.modflow.inputs import Column, Entries, Package
from fem_pickle.models.modflow.model import Falls, ModflowModel, Run, Unknowns
from fem_pickle.models.modflow.places import Places


def predictor(
    unknowns: Unknowns,
    places: Places,
    predictions: Sequence[Prediction],
    near: ModflowModel | None = None,
) -> ModflowModel:
    """A reading for each prediction, and a run for each scenario. See `start_from` for `near`."""
    inputs, runs, falls = unknowns.inputs, [Run(Gauges())], []
    for n, each in enumerate(predictions):
        label = each.label or f"Prediction '{each.name}'"
        check_prediction(each, label, [earlier.name for earlier in predictions[:n]], True)
        if each.experiment or (each.flow is None and (each.gauge or each.reaches)):
            raise InputError(
                f"{label}: remove experiment, and give gauge or reaches with flow alone."
            )
        if each.drawdown is not None and not each.sources:
            raise InputError(f"{label}: a drawdown needs a scenario. Give the wells that cause it.")
        times = checked_times(inputs.timing, np.array([each.time], float), [label])
        sign, read = -1.0 if each.drawdown is not None else 1.0, [(runs[0], 1.0)]
        if each.sources:
            scenario = [
                _package(places, s, f"scenario {i}", label) for i, s in enumerate(each.sources)
            ]
            runs.append(Run(Gauges(), scenario))
            read = [(runs[-1], sign), *[(runs[0], -sign)] * (each.change or sign < 0)]
        for run, weight in read:
            if each.flow is not None:
                outlet = find_outlet(inputs, each.flow, each.reaches, each.gauge, label)
                run.gauges.add_flow(inputs.timing, times[0], outlet, n, weight)
                continue
            spots = as_spots(each.drawdown if each.u is None else each.u, label)[:1]  # type: ignore[arg-type]
            cells, row = places.locate(spots, [label]), np.array([n])
            found = read_heads(places, run.gauges, spots, cells, times, row, np.array([weight]))
            falls += [found] * (len(read) == 1)
    return ModflowModel(unknowns, runs, len(predictions), Falls.joined(falls)).start_from(near)


def gauge_candidates(model: ModflowModel) -> tuple[ModflowModel, list[str]]:
    """The flows that could be measured at the time of the last reading, and their names."""
    inputs, gauges = model.unknowns.inputs, Gauges()
    names = [each.name for each in inputs.packages if each.kind not in ("wel", "rch", "evt")]
    gauges.flows[model.steps - 1] = [(Outlet((name,)), n, 1.0) for n, name in enumerate(names)]
    return ModflowModel(model.unknowns, [Run(gauges)], len(names)).start_from(model), names


def _package(places: Places, source: Source, name: str, label: str) -> Package:
    layout, timing = places.layout, places.inputs.timing
    if isinstance(source, Well) and source.radius is None:
        spots = as_spots(source.at, label)  # type: ignore[arg-type]
        kind, column, cells = "wel", "q", places.locate(spots, [label] * len(spots))
    elif isinstance(source, Recharge) and source.where is None:
        kind, column, cells = "rch", "recharge", np.unique(layout.places, return_index=True)[1]
    else:
        raise InputError(
            f"{label}: the scenario of a MODFLOW model takes wells without a radius, and recharge "
            "on the whole model. Put anything else in the model itself."
        )
    if isinstance(source.rate, Series):
        # Each rate holds until the next, and a step takes their mean.
        since = np.asarray(source.rate.times, float)
        ends, lengths = timing.ends[:, None], np.maximum(timing.lengths[:, None], 1e-300)
        rates = np.clip((ends - since) / lengths, 0, 1) @ np.diff(source.rate.values, prepend=0)
    elif isinstance(source.rate, int | float):
        rates = np.full(len(timing.ends), float(source.rate))
    else:
        raise InputError(f"{label}: the rate of a scenario is a number or a series. Give one.")
    count = len(cells)
    rate = Column(np.ones(count), np.zeros(count, int))
    entries = Entries(cells, {column: rate}, np.full(count, ""), np.arange(count))
    return Package(kind, name, name, [entries] * len(timing.is_steady), rates[None])
