"""Measurements checked, and bound to a flow problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid import locate
from fem_pickle.models import merging
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.model import FlowModel, Observed
from fem_pickle.models.flow.nodal_model import ElementModel
from fem_pickle.models.flow.probes import Probes, aim, key_of, state_of
from fem_pickle.models.flow.terms import INFLOWS
from fem_pickle.models.observations import (
    Flow,
    Observations,
    Readings,
    Samples,
    check_size,
    refuse_times,
)
from fem_pickle.models.on_mesh import MeshProblem

# No medium has a conductivity beyond exp(±this) in any units.
_LARGEST_LOG_K = 100.0

type _Placed = tuple[Readings, Ints, Floats]  # with the cell and the point that each one reads


def bind(
    problem: Diffusion, data: Observations, in_cells: bool = False
) -> tuple[FlowModel | ElementModel, Readings, Readings, list[str]]:
    """The model, the samples of log_k, its readings, and notes on what was combined or left out.

    `in_cells` reads u as runs of format 1 did: one value for each cell. Collective.
    """
    notes: list[str] = []
    refuse_times(data, "State it as fem_pickle.Groundwater, with time=fem_pickle.Time().")
    if data.drawdown:
        raise InputError("Drawdowns need a fem_pickle.Groundwater problem. State it as one.")

    def placed(samples: Samples | None, what: str, state: int, by_cell: bool) -> _Placed:
        found = place_samples(problem, samples, what, state, notes)
        cells, spots = found.places, problem.centroids[found.places]
        if not by_cell:
            cells, spots = aim(problem, state, cells, found.points)
        shared = f"Samples of {what} that share a {'cell' if by_cell else 'point'}"
        found = combine(found, np.column_stack([cells, spots]), shared, notes, not by_cell)
        return found, cells[found.rows], spots[found.rows]

    log_k = placed(data.log_k, "log_k", 0, True)[0]
    parts = [placed(data.u, "u", 0, in_cells)]
    for name, samples in data.experiments.items():
        parts.append(placed(samples, f"u in {name}", problem.state_of(name), in_cells))
    found, cells, spots = zip(*parts, strict=True)
    heads = Readings.joined(found)
    kept = _informative(problem, heads, notes)
    flows, keys = _place_flows(problem, data.flows, notes)
    readings = Readings.joined([heads.where(kept), flows]).numbered()
    probes = Probes(
        readings.states,
        np.concatenate([np.concatenate(cells)[kept], flows.places]),
        np.concatenate([np.concatenate(spots)[kept], flows.points]),
        dict(enumerate(keys, int(kept.sum()))),
    )
    observed = Observed(readings.values, float(log_k.values.mean()) if len(log_k) else 0.0)
    if problem.scheme == "two-point":
        return FlowModel(problem, probes, problem.numbers, observed), log_k, readings, notes
    model = ElementModel(problem, probes, problem.numbers, observed)
    return model, log_k, replace(readings, places=model.places()), notes


def _informative(problem: Diffusion, u: Readings, notes: list[str]) -> Bools:
    held = problem.fixed[u.places]
    for term in problem.terms:
        if term.kind == "fixed" and term.numbers:
            held &= ~np.isin(u.places, term.cells)
    if held.any():
        notes.append(
            f"Samples of u in fixed cells say nothing of log_k and are left out: "
            f"{merging.short_list(u.names[held])}."
        )
    network = problem.network
    still = (np.ptp(network.levels) == 0) & ~network.inflows.any(axis=1)[u.states]
    still &= not problem.numbers
    if still.any():
        notes.append(
            "With one level and no inflow nothing flows, so these samples of u say nothing of "
            f"log_k and are left out: {merging.short_list(u.names[still])}."
        )
    return ~held & ~still


def _place_flows(
    problem: Diffusion, flows: Sequence[Flow], notes: list[str]
) -> tuple[Readings, list[str]]:
    """The flows, and the key of each one's condition."""
    wiring, rows, keys, names = problem.wiring, [], [], []
    for number, flow in enumerate(flows, 1):
        label = flow.label or f"flow {number}"
        state = state_of(problem, flow.experiment, label)
        key = key_of(problem, state, flow.of, label)
        name = f"flow of {flow.of}" + (f" in {flow.experiment}" if state else "")
        std = np.nan if flow.std is None else flow.std
        merging.check_readings(np.array([flow.value], float), np.array([std], float), [label])
        found = wiring.with_key(key, state)
        through = [wiring.terms[n] for n in found]
        if np.isnan(std) and all(term.kind in INFLOWS and not term.numbers for term in through):
            notes.append(
                f"The {name} is given by {key} itself, so its measurement is left out. Make that "
                "rate uncertain if it is to be estimated."
            )
            continue
        check_size(flow, label)
        rows.append((state, found[0], flow.value, np.nan_to_num(std)))
        keys.append(key)
        names.append(name)
    table, count = np.array(rows, float).reshape(-1, 4), len(rows)
    placed = Readings(
        np.full(count, -1),
        table[:, 0].astype(int),
        np.full((count, problem.grid.dim), np.nan),
        table[:, 2],
        table[:, 3],
        np.array(names, object),
        np.arange(count),
    )
    placed = _bearable(placed, notes)
    placed = combine(placed, table[placed.rows, :2], "Flows through one boundary or source", notes)
    return placed, [keys[row] for row in placed.rows]


def _bearable(samples: Readings, notes: list[str]) -> Readings:
    kept, std = merging.bearable(samples.values, samples.std, list(samples.names), notes)
    return replace(samples, std=std).where(kept)


def place_samples(
    problem: MeshProblem,
    samples: Samples | None,
    what: str,
    state: int,
    notes: list[str],
    renumber: bool = True,
) -> Readings:
    """Checked, and each in its cell. Unless they are renumbered, rows are as given. Collective."""
    samples = samples or Samples([], [])
    points = locate.as_points(samples.points, problem.grid, f"Samples of {what}")
    count = len(points)
    values = np.atleast_1d(np.asarray(samples.values, dtype=float))
    std = np.asarray(np.nan if samples.std is None else samples.std, dtype=float)
    labels = list(samples.labels or (f"{what} sample {i + 1}" for i in range(count)))
    names = labels if samples.names is None else list(map(str, samples.names))
    if values.shape != (count,) or std.shape not in ((), (count,)) or len(names) != count:
        raise InputError(
            f"Samples of {what}: there are {count} points, but {values.size} values, {std.size} "
            f"std and {len(names)} names. Give one of each for each point, or one std for all."
        )
    std = np.broadcast_to(std, count)
    merging.check_readings(values, std, labels)
    for row in np.flatnonzero((np.abs(values) > _LARGEST_LOG_K) & (what == "log_k")):
        raise InputError(
            f"{labels[row]}: {values[row]:g} cannot be the logarithm of a conductivity. If it is "
            'k itself, take its log, or set scale = "linear" in the case file.'
        )
    cells = np.empty(0, dtype=int)
    if count:  # a logger repeats one point very often
        firsts, spots = merging.group_rows(points)
        first_labels = [labels[row] for row in firsts.tolist()]
        cells = locate.locate_cells(problem.grid, points[firsts], first_labels)[spots]
    named = np.array([name or label for name, label in zip(names, labels, strict=True)], object)
    found = Readings(
        cells, np.full(count, state), points, values, np.nan_to_num(std), named, np.arange(count)
    )
    found = _bearable(found, notes)
    return found.numbered() if renumber else found


def combine(
    samples: Readings, spots: Floats, what: str, notes: list[str], in_time: bool = True
) -> Readings:
    """One sample for each spot. With `in_time`, many at one spot are a series."""
    firsts, groups = merging.group_rows(spots)
    counts = np.bincount(groups)
    order, ends = np.argsort(groups, kind="stable"), np.cumsum(counts)
    series = (counts > merging.MOST_REPEATS) & in_time
    values, std = merging.pool(samples.values, samples.std, groups, series)
    names = samples.names[firsts]
    for spot in np.flatnonzero(counts > 1):
        group = order[ends[spot] - counts[spot] : ends[spot]]
        names[spot] = merging.joined_name(samples.names[group])
    if (few := (counts > 1) & ~series).any():
        notes.append(f"{what} were combined into their mean: {merging.short_list(names[few])}.")
    if series.any():
        rows = int(counts[series].sum())
        notes.append(merging.describe_series(what, names[series], rows, std[series]))
    return replace(samples.where(firsts), values=values, std=std, names=names)
