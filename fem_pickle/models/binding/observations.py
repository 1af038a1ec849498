"""The user's observations become readings and an observation operator, alike for every problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.models.binding.locating import (
    Located,
    each_table,
    locate_flows,
    locate_samples,
    split_components,
)
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.observations.data import Observations, Readings, Samples, meant_by_log_k
from fem_pickle.models.observations.merging import group_rows, merge, short_list
from fem_pickle.models.observations.operator import ObservationOperator, Places
from fem_pickle.models.observations.series import bin_series
from fem_pickle.models.problem import Problem

# No medium has a conductivity beyond exp(±this) in any units.
_LARGEST_LOG_K = 100.0

type Means = tuple[Ints, Floats, Floats]
"""A reading is a weighted mean over times. This lists each term's reading, time and weight."""


@dataclass(frozen=True)
class Bound:
    """A model that predicts the readings, with notes on what was merged or left out."""

    model: ForwardModel
    log_k: Readings
    readings: Readings
    notes: list[str]


def bind(
    problem: Problem, data: Observations, level: float | None = None, whole_cells: bool = False
) -> Bound:
    """Check, locate and merge the data, and build the problem's model of them. Collective.

    Args:
        level: A typical log_k, by default the samples' mean, for choosing time steps.
        whole_cells: Whether each head stands for its whole cell, as in stored work of format 1.
    """
    notes: list[str] = []
    log_k = _samples_of_fields(problem, data, notes)
    if data.drawdown and not problem.has_drawdowns:
        raise InputError(
            f"This problem has no drawdowns. Give each {problem.words.reading} as `u`."
        )
    if data.model_error == "auto" and not problem.takes_unexplained:
        notes.append(
            'model_error = "auto" has no effect on this equation, which is taken as exact. Make a '
            "load of its form uncertain instead."
        )
    tables: list[tuple[Any, str, str | None, bool]] = [(data.u, "u", None, False)]
    for kind, named in (("u", data.experiments), ("drawdown", data.drawdown)):
        tables += [(s, f"{kind} in {name}", name, kind != "u") for name, s in named.items()]
    parts = [
        _heads(problem, samples, what, experiment, are_drawdowns, component, whole_cells, notes)
        for given, kind, experiment, are_drawdowns in tables
        for table, what in each_table(given, kind)
        for samples, component in split_components(problem, table, what)
    ]
    flows = locate_flows(problem, data.flows, notes)
    times = problem.checked_times(flows.readings.times, flows.labels, are_flows=True)
    parts.append(flows.with_readings(times=times))

    places, place_of = Places.joined([each.places for each in parts]).distinct()
    rows = replace(Readings.joined([each.readings for each in parts]), rows=place_of)
    if problem.is_in_time:
        labels = np.concatenate([each.labels for each in parts])
        readings, means = _binned(problem, rows, labels, data.errors == "given", notes)
    else:
        readings, means = _merged(rows, "cell" if whole_cells else "point", notes)
    last_read = float(np.nanmax(np.r_[0, rows.times]))
    operator = replace(_operator(places, readings, *means), last_read=last_read)
    # So far a head's place is its cell. From here on it is the nearest entry of the state.
    entries, at_points = readings.places.copy(), readings.places >= 0
    entries[at_points] = problem.entries(entries[at_points], places.where(readings.rows[at_points]))
    readings = replace(readings, places=entries).numbered()
    readings = replace(readings, scales=problem.reading_scales(readings))
    level = float(log_k.values.mean()) if level is None and len(log_k) else level
    return Bound(problem.model_for_data(operator, readings, level, notes), log_k, readings, notes)


def _samples_of_fields(problem: Problem, data: Observations, notes: list[str]) -> Readings:
    """Return the samples of all unknown fields, in the order of the fields."""
    names = problem.field_names
    for name in (name for name in data.fields if name not in names):
        raise InputError(f"The problem has no field '{name}'. {suggest_name(str(name), names)}")
    meant = meant_by_log_k(names)
    if data.log_k is not None and meant in data.fields:
        raise InputError(f"Samples of {meant} are given as log_k and in fields. Join them.")
    given = {meant: data.log_k, **data.fields}
    parts = [_samples_of(problem, name, given.get(name), notes) for name in names]
    return parts[0] if len(parts) == 1 else Readings.joined(parts).numbered()


def _samples_of(problem: Problem, name: str, samples: Samples | None, notes: list[str]) -> Readings:
    """Return one sample for each cell, as the departure from the problem's own field."""
    if samples is not None and (not isinstance(samples, Samples) or samples.of is not None):
        raise InputError(
            f"The data for {name} must be one fp.Samples, with no `of`. Give readings of an "
            "expression as u."
        )
    found = locate_samples(problem, samples and replace(samples, times=None), name, notes)
    values, cells = found.readings.values, found.readings.places
    for row in np.flatnonzero((np.abs(values) > _LARGEST_LOG_K) & (name == "log_k")).tolist():
        raise InputError(f"{found.labels[row]}: {values[row]:g} {problem.words.not_a_log}")
    base = np.broadcast_to(problem.base_log_k, len(problem.centroids))[cells]
    entries = problem.field_entries(name, cells, found.places.points, list(found.labels), notes)
    readings = replace(found.readings, places=entries, values=values - base).numbered()
    return merge(readings, entries[:, None], f"Samples of {name} that share a cell", notes, False)


def _heads(
    problem: Problem,
    samples: Samples | None,
    what: str,
    experiment: str | None,
    are_drawdowns: bool,
    component: int,
    whole_cells: bool,
    notes: list[str],
) -> Located:
    """Return one table's heads or drawdowns, less those that say nothing of the parameters."""
    state = problem.state_of(experiment)
    found = locate_samples(problem, samples, what, notes, component)
    found = found.with_readings(states=state, are_drawdowns=are_drawdowns)
    times = found.readings.times
    if problem.starts_steady and state == 0 and len(times) and np.isnan(times).all():
        notes.append("The samples of u have no times, so they are read in the steady start.")
        found = found.with_readings(times=0.0)
    if are_drawdowns and problem.is_in_time and (early := times < 0).any() and not early.all():
        notes.append(
            f"{found.labels[early][0]}: {early.sum():,} drawdown(s) from before the start of "
            "pumping, at time 0, are left out."
        )
        found = found.where(~early)
    found = found.with_readings(times=problem.checked_times(found.readings.times, found.labels))
    if whole_cells:
        places = replace(found.places, points=problem.centroids[found.places.cells])
    else:
        places = problem.snapped(found.places)
    return replace(found, places=places).where(problem.is_informative(found.readings, notes))


def _merged(rows: Readings, place: str, notes: list[str]) -> tuple[Readings, Means]:
    """Return one steady reading for each thing that was read."""
    parts = []
    for kind, what in (
        (rows.places >= 0, f"Samples of u that share a {place}"),
        (rows.places < 0, "Measurements of one flow or functional"),
    ):
        own = rows.where(kind)
        things = np.c_[own.states, own.are_drawdowns, own.rows]
        parts.append(merge(own, things, what, notes, may_be_series=place == "point"))
    count = sum(map(len, parts))
    return Readings.joined(parts), (np.arange(count), np.zeros(count), np.ones(count))


def _binned(
    problem: Problem, rows: Readings, labels: np.ndarray, are_given: bool, notes: list[str]
) -> tuple[Readings, Means]:
    """Return each series in time as a few means over bins of its times."""
    firsts, series = group_rows(np.c_[rows.states, rows.are_drawdowns, rows.rows])
    end = rows.times.max(initial=0)
    by_state = {s: problem.sudden_changes(s, end) for s in np.unique(rows.states).tolist()}
    changes = [by_state[state] for state in rows.states[firsts].tolist()]
    kinds = np.where(rows.places < 0, 1 + rows.rows, 0)[firsts]
    found = bin_series(series, rows.times, rows.values, rows.std, changes, kinds, are_given)
    if len(found.spikes):
        named = short_list(label.rpartition("/")[2] for label in labels[found.spikes])
        notes.append(
            f"{len(found.spikes):,} reading(s) stand far out from those before and after them, "
            f"and are left out: {named}. Correct or remove them."
        )
    if found.rows_averaged and not problem.has_drawdowns:  # an aquifer test is always binned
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
        series=np.where(np.bincount(series)[series] > 1, series, -1),
        behind=found.behind,
    )
    return readings, found.means


def _operator(
    places: Places, readings: Readings, of: Ints, times: Floats, weights: Floats
) -> ObservationOperator:
    """Return the operator of the readings' means. A drawdown counts from the start of state 0."""
    drawdowns = np.flatnonzero(readings.are_drawdowns)
    return ObservationOperator(
        places,
        np.r_[of, drawdowns],
        readings.rows[np.r_[of, drawdowns]],
        np.r_[readings.states[of], 0 * drawdowns],
        np.r_[times, 0.0 * drawdowns],
        np.r_[np.where(readings.are_drawdowns[of], -weights, weights), np.ones(len(drawdowns))],
        readings.are_drawdowns,
    )
