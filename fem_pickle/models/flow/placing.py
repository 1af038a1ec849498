"""Measurements checked, and bound to a flow problem."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, list_names
from fem_pickle.grid import locate
from fem_pickle.grid.interpolation import names_cell
from fem_pickle.models.flow.diffusion import Diffusion
from fem_pickle.models.flow.gauges import Probes
from fem_pickle.models.flow.model import FlowModel
from fem_pickle.models.observations import Observations, Readings, Samples

# No medium has a conductivity beyond exp(±this) in any units.
_LARGEST_LOG_K = 100.0


def bind(
    problem: Diffusion, data: Observations, in_cells: bool = False
) -> tuple[FlowModel, Readings, Readings, list[str]]:
    """The model, the samples of log_k, its readings, and notes on what was combined or left out.

    `in_cells` reads u as runs of format 1 did: one value for each cell. Collective.
    """
    notes: list[str] = []

    def spots(samples: Readings, by_cell: bool) -> Floats:
        central = by_cell | names_cell(problem.grid, samples.places, samples.points)
        return np.where(central[:, None], problem.centroids[samples.places], samples.points)

    def placed(samples: Samples | None, what: str, state: int, by_cell: bool) -> Readings:
        found = _place(problem, samples, what, state)
        shared = f"{what} that share a {'cell' if by_cell else 'point'}"
        return _combine(found, spots(found, by_cell), shared, notes)

    log_k = placed(data.log_k, "log_k", 0, True)
    parts = [placed(data.u, "u", 0, in_cells)]
    for name, samples in data.experiments.items():
        parts.append(placed(samples, f"u in {name}", problem.state_of(name), in_cells))
    u = _informative(problem, Readings.joined(parts), notes).numbered()
    return FlowModel(problem, Probes(u.states, u.places, spots(u, in_cells))), log_k, u, notes


def _informative(problem: Diffusion, u: Readings, notes: list[str]) -> Readings:
    held = problem.fixed[u.places]
    if held.any():
        notes.append(
            f"Samples of u in fixed cells say nothing of log_k and are left out: "
            f"{list_names(u.names[held])}."
        )
    network = problem.network
    still = (np.ptp(network.levels) == 0) & ~network.inflows.any(axis=1)[u.states]
    if still.any():
        notes.append(
            "With one level and no inflow nothing flows, so these samples of u say nothing of "
            f"log_k and are left out: {list_names(u.names[still])}."
        )
    return u.where(~held & ~still)


def _place(problem: Diffusion, samples: Samples | None, what: str, state: int) -> Readings:
    samples = samples or Samples([], [])
    points = locate.as_points(samples.points, problem.grid.dim, f"Samples of {what}")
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
    for row in np.flatnonzero(~np.isfinite(values)):
        raise InputError(f"{labels[row]}: the value is {values[row]}. Correct or remove it.")
    for row in np.flatnonzero((std <= 0) | np.isinf(std)):
        raise InputError(
            f"{labels[row]}: std is {std[row]:g}. Give a positive error, or none if it is exact."
        )
    for row in np.flatnonzero((np.abs(values) > _LARGEST_LOG_K) & (what == "log_k")):
        raise InputError(
            f"{labels[row]}: {values[row]:g} cannot be the logarithm of a conductivity. If it is "
            'k itself, take its log, or set scale = "linear" in the case file.'
        )
    cells = locate.locate_cells(problem.grid, points, labels) if count else np.empty(0, dtype=int)
    named = np.array([name or label for name, label in zip(names, labels, strict=True)], object)
    return Readings(
        cells, np.full(count, state), points, values, np.nan_to_num(std), named, np.arange(count)
    )


def _combine(samples: Readings, spots: Floats, what: str, notes: list[str]) -> Readings:
    """One sample for each spot: the mean of the exact ones, or else weighted by precision."""
    _, firsts, spot_of, counts = np.unique(
        np.column_stack([samples.places, spots]),
        axis=0,
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    order, ends = np.argsort(spot_of.ravel(), kind="stable"), np.cumsum(counts)
    values, std, names = samples.values.copy(), samples.std.copy(), samples.names.copy()
    for spot in np.flatnonzero(counts > 1):
        first, group = firsts[spot], order[ends[spot] - counts[spot] : ends[spot]]
        exact = group[samples.std[group] == 0]
        if len(exact):
            values[first], std[first] = samples.values[exact].mean(), 0
        else:
            precision = samples.std[group] ** -2
            values[first] = np.average(samples.values[group], weights=precision)
            std[first] = precision.sum() ** -0.5
        names[first] = " + ".join(samples.names[group])
    if (counts > 1).any():
        notes.append(
            f"Samples of {what} were combined into their mean: "
            f"{list_names(names[firsts[counts > 1]])}."
        )
    combined = replace(samples, values=values, std=std, names=names)
    return combined.where(np.isin(np.arange(len(samples)), firsts))
