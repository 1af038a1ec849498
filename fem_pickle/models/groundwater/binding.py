"""Measurements checked, and bound to a groundwater problem. All of it is collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.models import merging
from fem_pickle.models.flow.amounts import Amount
from fem_pickle.models.flow.freeing import SKIN_STD
from fem_pickle.models.flow.placing import combine, place_samples
from fem_pickle.models.flow.probes import Probes, aim, bores, key_of, state_of
from fem_pickle.models.flow.terms import INFLOWS
from fem_pickle.models.groundwater.circuit import Circuit
from fem_pickle.models.groundwater.gauges import Tally, with_all_wells
from fem_pickle.models.groundwater.linear import LinearModel
from fem_pickle.models.groundwater.model import SiteModel
from fem_pickle.models.groundwater.schedule import sudden_changes
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.groundwater.stepped import WaterTableModel
from fem_pickle.models.observations import (
    Flow,
    Observations,
    Readings,
    Samples,
    check_size,
    refuse_times,
)
from fem_pickle.models.series import compress
from fem_pickle.models.spaces import Number

# The error of the steps stays below this share of a reading's, or of the changes in time.
_OF_ERROR, _OF_CHANGE = 0.3, 3e-3
_CASING_FACTOR = 3.0


def model_of(circuit: Circuit, tally: Tally, moments: Floats) -> SiteModel:
    return (LinearModel if circuit.site.is_linear else WaterTableModel)(circuit, tally, moments)


def bind_site(
    site: Site, data: Observations, level: float | None = None
) -> tuple[SiteModel, Readings, Readings, list[str]]:
    """The model, the samples of log_k, its readings, and notes on what was combined or left out.

    Steps in time are chosen for a log_k of `level`, or else of the samples' mean.
    """
    notes: list[str] = []
    if site.time is None:
        refuse_times(data, "Give the problem time=fem_pickle.Time().")
    log_k = place_samples(site, data.log_k, "log_k", 0, notes)
    shared = "Samples of log_k that share a cell"
    log_k = combine(log_k, site.centroids[log_k.places], shared, notes, False)

    tables = [(data.u, "u", 0, False)]
    for kind, each in (("u", data.experiments), ("drawdown", data.drawdown)):
        tables += [(s, f"{kind} in {n}", site.state_of(n), kind != "u") for n, s in each.items()]
    parts = [_place(site, *each, notes) for each in tables]
    flows, keys, flow_labels = _place_flows(site, data.flows)
    rows = Readings.joined([*(part for part, _ in parts), flows])
    labels = [*(label for _, own in parts for label in own), *flow_labels]
    rows, spots, labels = _aimed(site, rows.numbered(), keys, labels, notes)

    firsts, gauges = merging.group_rows(spots)
    cells = spots[firsts, 0].astype(int)
    named = {n: keys[int(spots[row, 1])] for n, row in enumerate(firsts) if cells[n] < 0}
    probes = Probes(
        0 * cells, cells, np.where(cells[:, None] < 0, np.nan, spots[firsts, 1:]), named
    )
    rows = replace(rows, rows=gauges)
    readings, slots = _compressed(site, rows, labels, data.errors == "given", notes)
    tally = tally_of(probes, readings, *slots)
    readings = readings.numbered()

    circuit = Circuit(site, _well_details(site, tally, notes))
    moments = site.outputs if len(site.outputs) else np.array([np.nanmax(np.r_[0, rows.times])])
    model = model_of(circuit, tally, moments)
    level = float(log_k.values.mean()) if level is None and len(log_k) else level
    if isinstance(model, WaterTableModel) and level is not None:
        values = model.parameters.join(np.full(site.grid.n_cells, level))
        model = model.refined(values, _OF_ERROR * readings.std, _OF_CHANGE)
    return model, log_k, readings, notes


def tally_of(probes: Probes, readings: Readings, of: Ints, times: Floats, weights: Floats) -> Tally:
    """For slots, each `of` a reading whose row is the number of its probe."""
    falls = np.flatnonzero(readings.are_drawdowns)
    return Tally(
        probes,
        np.r_[of, falls],
        readings.rows[np.r_[of, falls]],
        np.r_[readings.states[of], 0 * falls],
        np.r_[times, 0.0 * falls],
        np.r_[np.where(readings.are_drawdowns[of], -weights, weights), np.ones(len(falls))],
        readings.are_drawdowns,
    )


def check_times(site: Site, times: Floats, labels: Sequence[str], of_flows: bool = False) -> None:
    for row in np.flatnonzero(~np.isfinite(times)).tolist():
        raise InputError(f"{labels[row]} has no time, but the problem is in time. Give it one.")
    for row in np.flatnonzero(times < 0).tolist():
        raise InputError(
            f"{labels[row]}: the time {times[row]:g} is before the start, which is 0. Remove it, "
            "or count all times from an earlier start."
        )
    for row in np.flatnonzero((times == 0) & of_flows & (site.start is not None)).tolist():
        raise InputError(f"{labels[row]}: a given start has no flows yet. Give a later time.")


def _place(
    site: Site, samples: Samples | None, what: str, state: int, falls: bool, notes: list[str]
) -> tuple[Readings, list[str]]:
    """With the label of each."""
    found = place_samples(site, samples, what, state, notes, renumber=False)
    found = replace(found, are_drawdowns=np.full(len(found), falls))
    if samples is None or len(found) == 0:
        return found, []
    count = np.size(samples.values)
    every = samples.labels or [f"{what} sample {n + 1}" for n in range(count)]
    labels = [every[row] for row in found.rows.tolist()]
    if site.time is None:
        return found, labels
    if samples.times is None and state == 0 and site.start is None:
        notes.append("The samples of u have no times, so they are read in the steady start.")
        return replace(found, times=np.zeros(len(found))), labels
    times = np.asarray(np.nan if samples.times is None else samples.times, float)
    if times.shape not in ((), (count,)):
        raise InputError(
            f"Samples of {what}: {times.size} times for {count} values. Give one each."
        )
    times = np.broadcast_to(times, count)[found.rows]
    if falls and (early := times < 0).any() and not early.all():
        notes.append(
            f"{labels[int(early.argmax())]}: {early.sum():,} drawdown(s) from before the start of "
            "pumping, at time 0, are left out."
        )
        found, times = found.where(~early), times[~early]
        labels = [labels[row] for row in np.flatnonzero(~early).tolist()]
    check_times(site, times, labels)
    return replace(found, times=times), labels


def _place_flows(site: Site, flows: Sequence[Flow]) -> tuple[Readings, list[str], list[str]]:
    """The flows, whose places are -1 less the number of their key; the keys; and the labels."""
    found: dict[tuple[str | int, str | None], tuple[int, str]] = {}
    labels = [flow.label or f"flow {n}" for n, flow in enumerate(flows, 1)]
    for flow, label in zip(flows, labels, strict=True):
        check_size(flow, label)
        if (flow.of, flow.experiment) not in found:
            state = state_of(site, flow.experiment, label)
            found[flow.of, flow.experiment] = state, key_of(site, state, flow.of, label)
    keys = list(dict.fromkeys(key for _, key in found.values()))
    pairs = [found[flow.of, flow.experiment] for flow in flows]
    values, std, times = np.array([(f.value, f.std, f.time) for f in flows], float).reshape(-1, 3).T
    merging.check_readings(values, std, labels)
    if site.time:
        check_times(site, times, labels, of_flows=True)
    names = [f"flow of {f.of}" + (f" in {f.experiment}" if f.experiment else "") for f in flows]
    readings = Readings(
        np.array([-1 - keys.index(key) for _, key in pairs], int),
        np.array([state for state, _ in pairs], int),
        np.full((len(flows), site.grid.dim), np.nan),
        values,
        np.nan_to_num(std),
        np.array(names, object),
        np.arange(len(flows)),
        times,
    )
    return readings, keys, labels


def _aimed(
    site: Site, rows: Readings, keys: list[str], labels: list[str], notes: list[str]
) -> tuple[Readings, Floats, list[str]]:
    """Those that say anything, each with its cell and point, or -1 and the number of its key."""
    heads, wiring = rows.places >= 0, site.wiring
    spots = np.zeros((len(rows), 1 + site.grid.dim))
    spots[:, 0], spots[:, 1] = -1, -1 - rows.places
    aimed = aim(with_all_wells(site), 0, rows.places[heads], rows.points[heads])
    spots[heads] = np.column_stack(aimed)

    certain = [t.cells for t in site.terms if t.kind == "fixed" and not t.numbers]
    held = heads & np.isin(rows.places, np.concatenate([np.empty(0, int), *certain]))
    if held.any():
        named = merging.short_list(dict.fromkeys(rows.names[held]))
        notes.append(f"Samples of u in fixed cells say nothing of log_k and are left out: {named}.")
    given = [
        all(t.kind in INFLOWS and not t.numbers for t in wiring.terms if t.key == key)
        for key in keys
    ]
    own = ~heads & (rows.std == 0) & np.isin(-1 - rows.places, np.flatnonzero(given))
    if own.any():
        named = merging.short_list(dict.fromkeys(rows.names[own]))
        notes.append(f"Flows that the case itself gives are left out as measurements: {named}.")
    at_start = (rows.times == 0) & heads & (rows.are_drawdowns | (site.start is not None))
    kept = np.flatnonzero(~held & ~own & ~at_start)
    rows = replace(rows, places=np.where(heads, rows.places, -1))
    return rows.where(kept), spots[kept], [labels[row] for row in kept.tolist()]


def _compressed(
    site: Site, rows: Readings, labels: list[str], are_given: bool, notes: list[str]
) -> tuple[Readings, tuple[Ints, Floats, Floats]]:
    """The readings, whose rows are their probes; and each slot's reading, time and weight."""
    things = np.c_[rows.states, rows.are_drawdowns, rows.rows]
    if site.time is None:
        pooled = combine(rows.numbered(), things, "Readings of one thing", notes)
        slots = np.arange(len(pooled)), np.zeros(len(pooled)), np.ones(len(pooled))
        return replace(pooled, rows=rows.rows[pooled.rows]), slots
    firsts, series = merging.group_rows(things)
    wiring, changes = site.wiring, []
    for state in range(site.network.n_states):
        acting = (wiring.terms[n].changes for n in wiring.acting_in(state))
        sudden, others = sudden_changes([c for c in acting if c], rows.times.max(initial=0))
        changes.append(None if others else sudden)
    kinds = np.where(rows.places < 0, 1 + rows.rows, 0)[firsts]
    felt = [changes[state] for state in rows.states[firsts]]
    found = compress(series, rows.times, rows.values, rows.std, felt, kinds, are_given)
    if len(found.spikes):
        named = merging.short_list(labels[row].rpartition("/")[2] for row in found.spikes.tolist())
        notes.append(
            f"{len(found.spikes):,} reading(s) stand far out from those before and after them, "
            f"and are left out: {named}. Correct or remove them."
        )
    readings = replace(
        rows.where(found.firsts),
        values=found.values,
        std=found.std,
        times=found.times,
        series=series[found.firsts],
        behind=found.behind,
    )
    return readings, (found.slot_bins, found.slot_times, found.slot_weights)


def _well_details(site: Site, tally: Tally, notes: list[str]) -> list[tuple[Amount, Number]]:
    """A skin and a casing for each well that is read while it pumps, unless they are stated."""
    found: dict[str, tuple[Amount, Number]] = {}
    cased = set[tuple[float, ...]]()
    for bore in bores(site.wiring) if site.time else ():
        term = site.wiring.terms[int(site.wiring.terms_of(np.array(bore.row)))]
        inside = np.all(tally.probes.points == bore.point, axis=1)[tally.gauges]
        if (
            len(term.cells) > 1
            or not (inside & ((tally.states == bore.state) | (bore.state == 0))).any()
        ):
            continue
        one = np.ones(1)
        if term.amount("skin") is None:
            skin = Amount(f"{term.key}.skin", "skin", 0 * one, one, True)
            found[skin.name] = skin, skin.number(std=SKIN_STD)
        if term.amount("casing") is None and tuple(bore.point) not in cased:
            casing = Amount(f"{term.key}.casing", "casing", bore.radius * one, one, True)
            found[casing.name] = casing, casing.number(factor=_CASING_FACTOR)
        cased.add(tuple(bore.point))
    if found:
        notes.append(
            "A level read in a pumped well also shows that well's skin and storage, so these are "
            f"estimated too: {merging.short_list(found)}. Give skin and casing if they are known."
        )
    return list(found.values())
