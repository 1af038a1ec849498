"""Measurements and questions, as the readings of a MODFLOW model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.models import merging
from fem_pickle.models.flow.placing import combine
from fem_pickle.models.modflow.gauges import Gauges, Outlet, find_outlet, steps_at
from fem_pickle.models.modflow.inputs import Inputs, Timing
from fem_pickle.models.modflow.model import Falls, ModflowModel, Run, Unknowns
from fem_pickle.models.modflow.places import Places
from fem_pickle.models.observations import (
    Flow,
    Observations,
    Readings,
    Samples,
    check_size,
    flow_name,
)
from fem_pickle.models.series import compress

# No medium has a conductivity beyond exp(±this) in any units.
_LARGEST_LOG_K = 100.0


def bind(
    unknowns: Unknowns, places: Places, data: Observations
) -> tuple[ModflowModel, Readings, Readings, list[str]]:
    """The model, the samples of its log_k, its readings, and notes on what was left out."""
    inputs, notes = unknowns.inputs, list[str]()
    if data.experiments or data.drawdown or any(flow.experiment for flow in data.flows):
        raise InputError("A MODFLOW model has no experiments. Give its heads as u, with times.")
    log_k, _, labels = _placed(places, data.log_k, "log_k", notes)
    for row in np.flatnonzero(np.abs(log_k.values) > _LARGEST_LOG_K):
        raise InputError(
            f"{labels[row]}: {log_k.values[row]:g} cannot be the logarithm of a conductivity. If "
            'it is k itself, take its log, or set scale = "linear" in the case file.'
        )
    log_k = replace(log_k, values=log_k.values - np.log(inputs.aquifer.k[log_k.places]))
    log_k = combine(
        log_k, places.spots[log_k.places], "Samples of log_k that share a cell", notes, False
    )

    heads, spots, labels = _placed(places, data.u, "u", notes)
    heads = replace(heads, times=checked_times(inputs.timing, heads.times, labels))
    kept = _informative(unknowns, heads, notes)
    heads, spots, labels = heads.where(kept), spots[kept], [*np.array(labels, object)[kept]]
    flows, outlets, more = _placed_flows(inputs, data.flows, notes)
    things = np.r_[merging.group_rows(spots)[1], len(spots) + flows.rows]
    rows = Readings.joined([heads, flows]).numbered()
    readings, slots = _in_series(rows, things, [*labels, *more], data.errors == "given", notes)

    # Each slot is a time at which its reading's place is read, with a weight.
    gauges, (bins, times, weights) = Gauges(), slots
    is_head = readings.places[bins] >= 0
    read = readings.rows[bins[is_head]]
    falls = read_heads(
        places,
        gauges,
        spots[read],
        heads.places[read],
        times[is_head],
        bins[is_head],
        weights[is_head],
    )
    for reading, time, weight in zip(*(each[~is_head].tolist() for each in slots), strict=True):
        outlet = outlets[flows.rows[readings.rows[reading] - len(heads)]]
        gauges.add_flow(inputs.timing, time, outlet, reading, weight)
    model = ModflowModel(unknowns, [Run(gauges)], len(readings), falls)
    return model, log_k, readings.numbered(), notes


def read_heads(
    places: Places,
    gauges: Gauges,
    spots: Floats,
    cells: Ints,
    times: Floats,
    readings: Ints,
    weights: Floats,
) -> Falls:
    """Add weighted heads to some readings."""
    inputs = places.inputs
    # A drained cell's head says little of the water table beside it.
    is_wet = ~inputs.aquifer.is_convertible | (inputs.start > inputs.layout.bottom)
    rows = places.interpolation(spots, cells, is_wet).multiply(weights[:, None])
    gauges.add_heads(inputs.timing, times, readings, sparse.csr_array(rows))
    falls, owners, _ = places.falls(cells, is_wet)
    return Falls(steps_at(inputs.timing, times)[owners], readings[owners], falls)


def as_spots(points: ArrayLike, what: str) -> Floats:
    spots = np.asarray(points, float)
    spots = spots.reshape(-1, 3) if spots.size == 0 or spots.shape == (3,) else spots
    if spots.ndim != 2 or spots.shape[1] != 3 or not np.isfinite(spots).all():
        raise InputError(
            f"{what}: a place in a MODFLOW model is three numbers: x, y and a layer from 1. "
            "`Modflow.at` gives those of cells."
        )
    return spots


def checked_times(timing: Timing, times: Floats, labels: Sequence[str]) -> Floats:
    """NaN stands for the only step of a model that has no more."""
    end = timing.ends[-1]
    if len(timing.is_steady) == 1 and timing.is_steady[0]:
        times = np.where(np.isnan(times), end, times)
    for row in np.flatnonzero(~((times >= 0) & (times <= end * (1 + 1e-6)))).tolist():
        fault = "has no time" if np.isnan(times[row]) else f"has the time {times[row]:g}"
        raise InputError(
            f"{labels[row]} {fault}, and the model runs from 0 to {end:g}. Give a time in that "
            "span, in the model's unit: its first stress period ends at "
            f"{timing.ends[timing.last_steps[0]]:g}."
        )
    return np.minimum(times, end)


def _placed(
    places: Places, samples: Samples | None, what: str, notes: list[str]
) -> tuple[Readings, Floats, list[str]]:
    """With their spots and labels."""
    samples = samples or Samples([], [])
    spots, values = as_spots(samples.points, f"Samples of {what}"), np.atleast_1d(samples.values)
    count = len(spots)
    labels = list(samples.labels or (f"{what} sample {n + 1}" for n in range(count)))
    names = labels if samples.names is None else list(map(str, samples.names))
    std, times = (
        np.asarray(np.nan if a is None else a, float) for a in (samples.std, samples.times)
    )
    if values.shape != (count,) or {std.shape, times.shape} - {(), (count,)} or len(names) != count:
        raise InputError(
            f"Samples of {what}: there are {count} points, but {values.size} values, "
            f"{std.size} std, {times.size} times and {len(names)} names. Give one of each for each "
            "point."
        )
    values, std = values.astype(float), np.broadcast_to(std, count)
    merging.check_readings(values, std, labels)
    named = np.array([name or label for name, label in zip(names, labels, strict=True)], object)
    kept, std = merging.bearable(values, std, list(named), notes)
    cells, states = places.locate(spots, labels), np.zeros(count, int)
    found = Readings(cells, states, places.for_prior(spots), values, std, named, states, times)
    return found.where(kept).numbered(), spots[kept], [*np.array(labels, object)[kept]]


def _informative(unknowns: Unknowns, heads: Readings, notes: list[str]) -> Bools:
    inputs, is_held = unknowns.inputs, np.zeros(len(heads), bool)
    periods = inputs.timing.periods[steps_at(inputs.timing, heads.times)]
    for package in (
        p for p in inputs.packages if p.kind == "chd" and p.name not in unknowns.doubts
    ):
        for period in np.unique(periods):
            if (entries := package.periods[period]) is not None:
                is_held |= (periods == period) & np.isin(heads.places, entries.cells)
    if is_held.any():
        notes.append(
            "Samples of u in cells of fixed head say nothing of log_k and are left out: "
            f"{merging.short_list(dict.fromkeys(heads.names[is_held]))}."
        )
    return ~is_held


def _placed_flows(
    inputs: Inputs, flows: Sequence[Flow], notes: list[str]
) -> tuple[Readings, list[Outlet], list[str]]:
    """The flows, whose rows number their outlets, and their labels."""
    labels = [flow.label or f"flow {n}" for n, flow in enumerate(flows, 1)]
    outlets: dict[tuple, Outlet] = {}
    for flow, label in zip(flows, labels, strict=True):
        check_size(flow, label)
        if (key := _key(flow)) not in outlets:
            outlets[key] = find_outlet(inputs, flow.of, flow.reaches, flow.gauge, label)
    columns = [[flow.value, flow.std, flow.time] for flow in flows]
    values, std, times = np.array(columns, float).reshape(-1, 3).T
    merging.check_readings(values, std, labels)
    names, count = (
        np.array([flow_name(f.of, f.gauge, f.reaches) for f in flows], object),
        len(flows),
    )
    kept, std = merging.bearable(values, std, list(names), notes)
    distinct = list(dict.fromkeys(outlets.values()))
    found = Readings(
        np.full(count, -1),
        np.zeros(count, int),
        np.full((count, 2), np.nan),
        values,
        std,
        names,
        np.array([distinct.index(outlets[_key(flow)]) for flow in flows], int),
        checked_times(inputs.timing, times, labels),
    )
    return found.where(kept), distinct, [*np.array(labels, object)[kept]]


def _key(flow: Flow) -> tuple:
    return flow.of, flow.gauge, flow.reaches and tuple(flow.reaches)


def _in_series(
    rows: Readings, things: Ints, labels: Sequence[str], are_given: bool, notes: list[str]
) -> tuple[Readings, tuple[Ints, Floats, Floats]]:
    """Each reading keeps the row of one of its measurements. See `Compressed` for the slots."""
    if len(rows) == 0:
        return rows, (rows.rows, rows.times, rows.times)
    firsts, series = merging.group_rows(things[:, None].astype(float))
    kinds = np.where(rows.places < 0, 1 + things, 0)[firsts]
    found = compress(
        series, rows.times, rows.values, rows.std, [None] * len(firsts), kinds, are_given
    )
    if len(found.spikes):
        named = merging.short_list(labels[row].rpartition("/")[2] for row in found.spikes.tolist())
        notes.append(
            f"{len(found.spikes):,} reading(s) stand far out from those before and after them, "
            f"and are left out: {named}. Correct or remove them."
        )
    if found.rows_averaged:
        notes.append(
            f"{found.rows_averaged:,} readings lie so close in time to others at the same place "
            f"that they are averaged with them, which leaves {len(found.firsts):,} readings."
        )
    series = series[found.firsts]
    readings = replace(
        rows.where(found.firsts),
        values=found.values,
        std=found.std,
        times=found.times,
        behind=found.behind,
        series=np.where(np.bincount(series)[series] > 1, series, -1),
    )
    return readings, (found.slot_bins, found.slot_times, found.slot_weights)
