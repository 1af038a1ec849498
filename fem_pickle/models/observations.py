"""Measurements as the user gives them, and as they are placed in cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.grid import locate
from fem_pickle.models.flow.diffusion import Diffusion

# No medium has a conductivity beyond exp(±this) in any units.
_LARGEST_LOG_K = 100.0


@dataclass(frozen=True)
class Samples:
    """Values measured at points.

    Attributes:
        points: Of shape (samples, dim).
        std: The error of all values or of each, above zero. None, or NaN for one, means exact.
        names: Used in warnings and results.
        labels: Where each sample came from, for messages.
    """

    points: ArrayLike
    values: ArrayLike
    std: ArrayLike | None = None
    names: Sequence[str] | None = None
    labels: Sequence[str] | None = field(default=None, kw_only=True, repr=False)


@dataclass(frozen=True)
class Observations:
    """Samples of the natural log of k, of u, and of u in the problem's named experiments."""

    log_k: Samples | None = None
    u: Samples | None = None
    experiments: Mapping[str, Samples] = field(default_factory=dict)


@dataclass(frozen=True)
class Placed:
    """Samples in cells, at most one in each cell and state."""

    cells: Ints
    states: Ints
    points: Floats
    values: Floats
    std: Floats  # zero where exact
    names: np.ndarray

    def __len__(self) -> int:
        return len(self.cells)

    def where(self, kept: Bools) -> "Placed":
        return Placed(*(getattr(self, each.name)[kept] for each in fields(self)))


def place_observations(problem: Diffusion, data: Observations) -> tuple[Placed, Placed, list[str]]:
    """The samples of log_k and of u, and notes on what was combined or left out. Collective."""
    notes: list[str] = []
    log_k = _place(problem, data.log_k, "log_k", 0, notes)
    parts = [_place(problem, data.u, "u", 0, notes)]
    for name, samples in data.experiments.items():
        parts.append(_place(problem, samples, f"u in {name}", problem.state_of(name), notes))
    u = Placed(*(np.concatenate([getattr(p, each.name) for p in parts]) for each in fields(Placed)))
    held = problem.fixed[u.cells]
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
    return log_k, u.where(~held & ~still), notes


def list_names(names: Sequence[str] | np.ndarray, most: int = 8) -> str:
    """Some names for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return "; ".join(names[:most]) + more


def _place(
    problem: Diffusion, samples: Samples | None, what: str, state: int, notes: list[str]
) -> Placed:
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
    placed = Placed(cells, np.full(count, state), points, values, np.nan_to_num(std), named)
    return _combine(placed, what, notes)


def _combine(samples: Placed, what: str, notes: list[str]) -> Placed:
    """One sample for each cell: the mean of the exact ones, or else weighted by precision."""
    _, firsts, counts = np.unique(samples.cells, return_index=True, return_counts=True)
    values, std, names = samples.values.copy(), samples.std.copy(), samples.names.copy()
    for first in firsts[counts > 1]:
        group = samples.cells == samples.cells[first]
        exact = group & (samples.std == 0)
        if exact.any():
            values[first], std[first] = samples.values[exact].mean(), 0
        else:
            precision = samples.std[group] ** -2
            values[first] = np.average(samples.values[group], weights=precision)
            std[first] = precision.sum() ** -0.5
        names[first] = " + ".join(samples.names[group])
    if (counts > 1).any():
        notes.append(
            f"Samples of {what} that share a cell were combined into their mean: "
            f"{list_names(names[firsts[counts > 1]])}."
        )
    combined = Placed(samples.cells, samples.states, samples.points, values, std, names)
    return combined.where(np.isin(np.arange(len(samples)), firsts))
