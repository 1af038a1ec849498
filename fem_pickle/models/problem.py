"""A problem is a model as its user states it. All that lies above `models/` sees only this class.

A new problem needs `centroids` and `model`. The other methods have defaults for a steady problem
that is observed in its cells, and has no flows and no scenarios. All calls are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError, join_names, suggest_name
from fem_pickle.base.reprs import brief
from fem_pickle.base.units import Units
from fem_pickle.fields.prior import Prior
from fem_pickle.grid.frame import Frame
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.budget import Budget
from fem_pickle.models.interface import ForwardModel
from fem_pickle.models.observations.data import Flow, Prediction, Readings, flow_name
from fem_pickle.models.observations.operator import ObservationOperator, Places
from fem_pickle.models.spaces import ScalarParameter
from fem_pickle.models.words import Words


@dataclass(frozen=True)
class Scenario:
    """A scenario adds sources to one state of a problem, for one prediction."""

    state: int
    sources: Sequence[Any]
    key: str  # such as "prediction.0"
    label: str
    flow: str | int | None  # the flow that is asked for, which may name one of the sources


@dataclass(frozen=True)
class ForwardRun:
    """A whole run of a problem at one vector of parameters, with its water budget."""

    model: ForwardModel
    values: Floats
    times: Floats | None  # the output times, or None if it is steady
    u: Floats  # (states, output times, cells)
    budget: Budget
    warnings: list[str]
    time_of_u: float | None = None  # of an estimate's own u, if this run goes on beyond it
    is_wet: Bools | bool = True  # marks the cells that have a head at that time


@dataclass(frozen=True)
class Sites:
    """Sites are the places at which a quantity could be measured, one to a row."""

    entries: Ints  # of the vector of fields, or of the state
    cells: Ints
    points: Floats


class Problem(ABC):
    """A problem locates observations, builds a `ForwardModel` of them, and describes itself."""

    grid: Grid | None = None  # the mesh, if it has one
    layers: Any = None  # or else its grid of layers, if it has one
    cell_layers: Ints | None = None  # or only the layer of each cell, for maps
    well_field: Floats | None = None  # on a mesh made around wells, the corners of what matters
    components: int | None = None  # of a vector u
    is_in_time = False
    starts_steady = False  # it is in time, and begins with a steady state
    has_drawdowns = False  # a drawdown counts from its start, and needs no scenario
    guessed: str | None = None  # the scalar parameter for which the user gave no value
    model_error = "auto"  # what `Observations.model_error` is if the user does not state it
    words = Words()  # in which messages speak of it
    conditions: Sequence[Any] = ()  # the boundaries and sources, for the maps
    experiment_conditions: Sequence[Sequence[Any]] = ()

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self.experiments: list[str] = []
        self.notes: list[str] = []
        self.units: Units | None = None  # for labels: no number is converted here
        self.base_log_k: Floats | float = 0.0  # the parameters are the departure from this

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(self.in_brief())}>"

    def in_brief(self) -> list[str]:
        """Return the phrases of the problem's repr. This alone is not collective."""
        kind = f"{self.grid.cell_type} " if self.grid else ""
        found = [f"{len(self.centroids):,} {kind}cells", "in time" if self.is_in_time else "steady"]
        found += [f"unknown {join_names(self.field_names)}"]
        found += [f"{len(self.conditions)} boundaries and sources"] * bool(self.conditions)
        return found + [f"experiments {brief(self.experiments)}"] * bool(self.experiments)

    @property
    @abstractmethod
    def centroids(self) -> Floats:
        """Return the cells' centroids, (cells, dim), in the order of every array of cells."""

    @abstractmethod
    def model(self, operator: ObservationOperator, like: Any = None) -> ForwardModel:
        """Return the model of some observations, with the parameters of `like` if it is given."""

    # Locating observations

    def as_points(self, given: Any, label: str) -> Floats:
        """Return the user's points as an array of shape (points, dim)."""
        points = np.asarray(given, float)
        if points.size and (points.shape[-1:] != (self.dim,) or not np.isfinite(points).all()):
            raise InputError(f"{label}: give {self.dim} finite coordinates for each point.")
        return points.reshape(-1, self.dim)

    def locate(self, points: Floats, labels: Sequence[str]) -> Ints:
        """Return the cell that holds each point. By default that has the nearest centroid."""
        return np.array([np.square(self.centroids - p).sum(axis=1).argmin() for p in points], int)

    @property
    def field_names(self) -> list[str]:
        """Return the names of the unknown fields."""
        return ["log_k"]

    def field_entries(
        self, name: str, cells: Ints, points: Floats, labels: Sequence[str], notes: list[str]
    ) -> Ints:
        """Return the one of the model's `Cells` that each sample of a field, in `cells`, gives."""
        return cells

    def field_sites(self, name: str) -> Sites:
        """Return the values of a field that the model depends on, and where to sample each."""
        cells = np.arange(len(self.centroids))
        return Sites(cells, cells, self.centroids)

    def quantities(self, of: Callable[..., Any] | None, label: str) -> list[int]:
        """Return the `Places.components` of each component of u, or of an expression `of` it."""
        if of is not None:
            raise InputError(f"{label}: only an Equation takes `of`. Remove it.")
        return list(range(self.components or 1))

    def reading_scales(self, readings: Readings) -> Floats:
        """Return the size of each reading's own quantity, or NaN if it is the std of its state."""
        return readings.scales

    def snapped(self, places: Places) -> Places:
        """Return the places that some points stand for, such as a well that they lie in."""
        return places

    def entries(self, cells: Ints, places: Places) -> Ints:
        """Return the entry of a state that is nearest to each place, which lies in `cells`."""
        if self.nodes is None:
            return cells
        return self.nodes.nearest(cells, places.points, places.components)

    def find_flow(
        self, state: int, of: str | int, gauge: int | None, reaches: Any, label: str
    ) -> Hashable:
        """Return the key by which this problem's models know a flow."""
        raise InputError(f"{label}: this problem has no flows. Remove it.")

    def flow_name(self, flow: Flow) -> str:
        within = f" in {flow.experiment}" if flow.experiment else ""
        return flow_name(flow.of, flow.gauge, flow.reaches) + within

    def gives_flow(self, key: Hashable) -> bool:
        """Say whether a flow is a certain input, so that measuring it tells nothing."""
        return False

    def checked_times(self, times: Floats, labels: Any, are_flows: bool = False) -> Floats:
        """Return the times of some observations, in which NaN is none, or refuse a wrong one."""
        for row in np.flatnonzero(~np.isnan(times)).tolist():
            raise InputError(f"{labels[row]} has a time, but the problem is steady. Remove it.")
        return times

    def sudden_changes(self, state: int, end: float) -> Floats | None:
        """Return the times of a state's few sudden changes of stress, or None if it has others."""
        return None

    def is_informative(self, heads: Readings, notes: list[str]) -> Bools:
        """Mark the heads that depend on the parameters, and add notes on the others."""
        return np.ones(len(heads), bool)

    def sources_of(self, state: int) -> Sequence[Any]:
        """Return the conditions that an experiment adds, for the maps."""
        return self.experiment_conditions[state - 1] if state and self.experiment_conditions else ()

    def state_of(self, experiment: str | None, label: str = "") -> int:
        """Return the number of an experiment's state. The problem's own is 0."""
        if experiment is not None and experiment not in self.experiments:
            raise InputError(
                f"{label}{': ' * bool(label)}The problem has no experiment '{experiment}'. "
                + suggest_name(experiment, self.experiments)
            )
        return 0 if experiment is None else self.experiments.index(experiment) + 1

    # Models and scenarios

    def model_for_data(
        self, operator: ObservationOperator, data: Readings, level: float | None, notes: list[str]
    ) -> ForwardModel:
        """Return the model that is inverted, which may suit itself to the data and to a log_k."""
        return self.model(operator)

    def with_prior(self, prior: Prior) -> tuple["Problem", Prior]:
        """Return the problem and the prior of its parameters, for the prior that the user gave."""
        return self, prior

    def with_guess(self, scalar: ScalarParameter) -> "Problem":
        """Return a copy in which the `guessed` parameter has this prior."""
        return self

    @property
    def takes_unexplained(self) -> bool:
        """Say whether `model_error = "auto"` may have an effect."""
        return True

    def with_unexplained(self, inflows: Floats) -> "Problem":
        """Return the problem with the inflow to each cell that an estimate left unexplained."""
        raise InputError(f"This problem takes no unexplained {self.words.inflow}. Remove it.")

    def with_cell_values(self, who: str) -> "Problem":
        """Return the problem with one value of u in each cell, if it can, as `who` needs that."""
        return self

    def for_stored_work(self, fingerprint: dict[str, str]) -> "Problem":
        """Return the problem as it was solved when work with this fingerprint was stored."""
        return self

    def with_scenarios(
        self, scenarios: Sequence[Scenario]
    ) -> tuple["Problem", list[tuple["Problem", int]]]:
        """Return a problem with this one's states, and a problem and a state for each scenario."""
        for each in (each for each in scenarios if each.sources):
            raise InputError(
                f"{each.label}: this problem takes no scenario. Solve a second one with the "
                "estimate."
            )
        return self, [(self, each.state) for each in scenarios]

    def measurable_flows(self, model: Any) -> list[Prediction]:
        """Return the flows whose measurement could be suggested."""
        return []

    def forward_run(self, log_k: Floats, predictions: Sequence[Prediction] = ()) -> ForwardRun:
        """Solve for a given log_k, with every other parameter at its given value."""
        raise InputError("This problem has no water budget. Call its method solve.")

    def calibrated_run(self, model: Any, values: Floats) -> ForwardRun | None:
        """Return the whole run of an estimate, if that goes beyond the states of its model."""
        return None

    # Fields and results

    @property
    def dim(self) -> int:
        return self.centroids.shape[1]

    @property
    def nodes(self) -> Nodes | None:
        """Return where a state has its entries, unless that is in the cells."""
        return None

    @property
    def frame(self) -> Frame:
        return self.grid.frame if self.grid else Frame.plain(self.dim)

    def values(self, field: Any) -> Floats:
        """Return a field's value in every cell, on every rank, in the order of `centroids`."""
        count = len(self.centroids)
        points = np.pad(self.centroids, ((0, 0), (0, 3 - self.dim))) if callable(field) else None
        array = np.asarray(field if points is None else field(points.T), dtype=float)
        if array.shape not in ((), (count,)) or not np.isfinite(array).all():
            raise InputError(
                f"A field needs a finite value for each of the {count} cells; this "
                f"one has shape {array.shape} and {np.sum(~np.isfinite(array))} that are not."
            )
        return np.broadcast_to(array, count).copy()

    def in_cells(self, states: Floats) -> Floats:
        """Return states at the centroids and the last time, as (states × components, cells)."""
        if self.nodes is None:
            return states[:, -len(self.centroids) :]
        return self.nodes.in_cells(states[:, -len(self.nodes) :])

    def std_in_cells(self, stds: Floats) -> Floats:
        """Return the same for the standard deviations of states."""
        return self.in_cells(stds)

    def through_time(self, states: Floats) -> Floats:
        """Return states at the centroids, of shape (states, output times × components, cells)."""
        entries = len(self.centroids if self.nodes is None else self.nodes)
        in_cells = self.in_cells(states.reshape(-1, entries))
        return in_cells.reshape(len(states), -1, len(self.centroids))

    def function(self, values: Floats, name: str) -> Any:
        """Return a field of cells as its user gets it."""
        return values.copy()

    def fields_in_cells(self, values: Floats) -> dict[str, Floats]:
        """Return each unknown field in the cells of `centroids`, with NaN where it has no value.

        `values` has an entry for each of the model's `Cells`, as in all three of these methods.
        """
        return {"log_k": values}

    def field_functions(self, values: Floats, suffix: str = "") -> dict[str, Any]:
        """Return each unknown field as its user gets it. `suffix` ends the functions' names."""
        return {"log_k": self.function(values, f"log_k{suffix}")}

    def field_values(self, given: Any) -> Floats:
        """Return the values of all unknown fields, for one field or a dictionary of them."""
        return self.values(given["log_k"] if isinstance(given, dict) else given)

    def state_function(self, entries: Floats, name: str) -> Any:
        """Return one state as its user gets it."""
        return self.function(self.in_cells(entries[None])[0], name)

    def to_prior(self, points: Floats) -> Floats:
        """Return points in the coordinates in which the prior sees the cells."""
        return points

    def from_prior(self, points: Floats, cells: Ints) -> Floats:
        """Return such points, which lie in `cells`, in the coordinates of `centroids`."""
        return points

    def place_columns(self, points: Floats, cells: Ints) -> dict[str, Floats]:
        """Return the columns that say where some points are. A cell of -1 is none."""
        return self.frame.to_columns(points)

    def cell_table(self, columns: dict[str, Floats], is_states: bool) -> dict[str, Floats]:
        """Return columns of cell values, with those that say where each cell is."""
        return self.frame.to_columns(self.centroids) | columns

    def check_output(self, directory: Path) -> None:  # noqa: B027
        """Refuse a folder in which results would replace the problem's own files."""

    def output_files(self, is_forward: bool, realisations: int) -> list[str]:
        """Return the names of the results that only some problems have."""
        return []

    def write_model(self, directory: Path, model: Any, values: Floats, drawn: Any) -> None:  # noqa: B027
        """Write the estimate and any realisations as input files of the user's own program."""

    def describe(self) -> list[str]:
        """Return the lines in which `fem-pickle check` says what it understood."""
        return [f"Problem: {type(self).__name__}, with {len(self.centroids):,} cells"]

    def describe_mesh(self) -> dict[str, Any]:
        """Return the mesh's part of the summary."""
        points = self.grid.points if self.grid else self.centroids
        return {
            "cells": len(self.centroids),
            "cell_type": self.grid and self.grid.cell_type,
            "lower": points.min(axis=0).tolist(),
            "upper": points.max(axis=0).tolist(),
            **{"scheme": "form", "patch_test": None, "flow_error": None},
        }

    def describe_solver(self) -> dict[str, Any]:
        """Return the solver's part of the summary."""
        return {}

    def warnings(self) -> list[str]:
        """Return what the user should know of the mesh, and of the conditions on it."""
        return list(self.notes)
