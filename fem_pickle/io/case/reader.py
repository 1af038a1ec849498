"""Read a case file and its tables into a problem, observations and predictions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from pydantic import ValidationError

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields.prior import Prior
from fem_pickle.grid import locate
from fem_pickle.grid.frame import Frame
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.meshing import box_arrays, mesh_from_arrays
from fem_pickle.inversion.memory import Demand, require_memory
from fem_pickle.io.case import groundwater, modflow
from fem_pickle.io.case.clock import Clock
from fem_pickle.io.case.keys import read_keys
from fem_pickle.io.case.schema import CaseKeys, TableKeys, TimeKeys
from fem_pickle.io.case.tables import CaseTables
from fem_pickle.io.meshes.reader import MeshFile, read_mesh
from fem_pickle.io.modflow.problem import Modflow
from fem_pickle.io.results.outcome import Reference
from fem_pickle.io.tables.numbers import NO_DATA_CODES
from fem_pickle.io.tables.reader import RowLabels, Table
from fem_pickle.models.groundwater.conditions import Dirichlet, Experiment, Fixed, Flux
from fem_pickle.models.groundwater.problem import Groundwater
from fem_pickle.models.observations.data import Observations, Prediction
from fem_pickle.models.problem import Problem
from fem_pickle.models.solvers.choice import flow_bytes
from fem_pickle.numerics.ranks import on_root


@dataclass(frozen=True)
class CaseInputs:
    """This holds the contents of a case. `notes` warn of what had to be assumed in reading."""

    keys: CaseKeys
    problem: Problem
    data: Observations
    reference: Reference | None
    notes: list[str]
    predictions: Sequence[Prediction] = ()

    def tables(self, beside: Path) -> CaseTables:
        """Return a reader of further tables, whose paths are relative to the folder of `beside`."""
        if self.keys.modflow is None:
            return CaseTables(beside, self.problem.frame, self.problem.units)
        return modflow.ModflowTables(beside, self.problem.layers, self.problem.units)

    def read_cells(
        self, beside: Path, keys: TableKeys, optional: Sequence[str] = ()
    ) -> dict[str, Floats]:
        """Read log_k and any `optional` columns from a table with a row for each cell. Collective.

        The rows may come in any order, and the result is in the order of the cells.
        """
        problem, tables = self.problem, self.tables(beside)
        table, points, notes = on_root(
            problem.comm, lambda: (*tables.fields(keys, optional), tables.notes)
        )
        problem.notes += notes
        if problem.grid is None:
            return modflow.in_cell_order(problem.layers, table, points)
        return _in_cell_order(problem.grid, table, points, ["log_k", *optional])


def read_case(
    path: Path, overrides: Mapping[str, Any], comm: MPI.Intracomm, forward: bool = False
) -> CaseInputs:
    """Read a case on the root rank, and return it on every rank. Collective.

    `overrides` maps dotted keys to values. With `forward`, the observations are not needed.
    """
    keys = on_root(comm, lambda: read_keys(path, overrides))
    inputs = (_mesh_case if keys.modflow is None else _modflow_case)(path, keys, comm, forward)
    if keys.reference is not None:
        columns = inputs.read_cells(path, keys.reference, optional=["u"])
        inputs = replace(inputs, reference=Reference(columns["log_k"], columns.get("u")))
    prior, notes = on_root(comm, lambda: _prior_of(path, keys, inputs.problem))
    keys = keys.model_copy(update={"prior": prior})
    return replace(inputs, keys=keys, notes=[*inputs.notes, *notes])


def _prior_of(path: Path, keys: CaseKeys, problem: Problem) -> tuple[Prior, list[str]]:
    """Return the case's `Prior`, with the table of any analogue site read, and warnings."""
    given = {name: getattr(keys.prior, name) for name in keys.prior.model_fields_set}
    if keys.prior.analogue is None:
        return Prior(**given), []
    dim = 2 if keys.modflow else problem.dim
    tables = CaseTables(path, Frame.plain(dim), problem.units)
    try:
        given["analogue"] = tables.samples(keys.prior.analogue)
        return Prior(**given), tables.notes
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"{path}: prior.analogue: {reason}. Add samples, or remove it.") from None


def _mesh_case(path: Path, keys: CaseKeys, comm: MPI.Intracomm, forward: bool) -> CaseInputs:
    """Build the inputs of a case that has a [mesh]. Collective.

    The memory that the run needs is checked before the mesh is built.
    """
    file, tables, parts = on_root(comm, lambda: _read_files(path, keys, forward))
    boundaries, sources, experiments, data, predictions, outputs = parts
    counts = [
        len(np.unique(np.asarray(each.points), axis=0)) if each else 0
        for each in (data.log_k, data.u, *data.experiments.values())
    ]
    demand = Demand(
        len(file.cells) if file else math.prod(keys.mesh.cells or [5000]),
        1 + len(experiments),
        counts[0],
        sum(counts[1:]) + len(data.flows),
        None if forward else keys.settings_of(keys.method),
        keys.prior,
        partial(flow_bytes, len(tables.axes), keys.solver),
        keys.uncertainty.realisations,
    )
    require_memory(demand, comm)
    options: dict[str, Any] = {
        "solver": keys.solver,
        "units": keys.units,
        "scheme": keys.mesh.scheme,
    }
    grid: Grid | None = None
    if file is not None:
        grid = _grid_of_file(file, str(path.parent / str(keys.mesh.file)), comm)
    elif keys.mesh.box and keys.mesh.cells:
        lower, upper = keys.mesh.box
        grid = Grid(mesh_from_arrays(comm, *box_arrays(lower, upper, keys.mesh.cells)))

    def in_cells(table_keys: TableKeys, name: str) -> Floats:
        if grid is None:
            raise InputError(f"{path}: around wells, {name} is one number. Give it, not a table.")
        reader = CaseTables(path, grid.frame, keys.units)
        table, points, notes = on_root(
            comm, lambda: (*reader.in_cells(table_keys, name), reader.notes)
        )
        tables.notes += notes
        return _in_cell_order(grid, table, points, ["value"])["value"]

    options["aquifer"] = groundwater.aquifer_of(keys, in_cells, str(path))
    options["time"] = tables.clock and groundwater.time_of(keys, outputs, in_cells, str(path))
    if grid is None:
        read = groundwater.observation_points(data)
        problem = Groundwater.around_wells(
            experiments,
            read,
            sources,
            further_points=groundwater.prediction_points(predictions),
            fine=keys.method == "uniform" or len(read) == 0,
            comm=comm,
            **options,
        )
    else:
        problem = Groundwater(grid, boundaries, sources, experiments, **options)
    notes = [*(file.warnings if file else ()), *tables.notes]
    return CaseInputs(keys, problem, data, None, notes, predictions)


def _modflow_case(path: Path, keys: CaseKeys, comm: MPI.Intracomm, forward: bool) -> CaseInputs:
    """Build the inputs of a case that has a [modflow] table. Collective."""
    found = on_root(comm, lambda: modflow.read_modflow_case(path, keys, forward))
    simulation, units, data, predictions, notes = found
    options = keys.modflow.model_dump(exclude={"simulation"}) if keys.modflow else {}
    problem = Modflow(simulation, **options, comm=comm, solver=keys.solver)
    problem.units = units
    return CaseInputs(keys, problem, data, None, notes, predictions)


def _in_cell_order(
    grid: Grid, table: Table, points: Floats, names: Sequence[str]
) -> dict[str, Floats]:
    """Return the named columns in the mesh's order of cells, matching rows by `points`.

    A column that is absent or has blanks is left out.
    """
    if len(points) != grid.n_cells:
        raise InputError(
            f"{table.path} has {len(points)} rows, and the mesh {grid.n_cells} cells. "
            "Give one row for each cell, at its centroid."
        )
    columns = {name: table.numbers[name] for name in names if name in table.numbers}
    columns = {name: values for name, values in columns.items() if not np.isnan(values).any()}
    if np.all(np.abs(points - grid.centroids).max(axis=1) < 1e-3 * grid.sizes):
        return columns
    labels = RowLabels(table)
    cells = locate.locate_cells(grid, points, labels)
    order = np.argsort(cells, kind="stable")
    for place in np.flatnonzero(np.diff(cells[order]) == 0):
        raise InputError(
            f"{labels[order[place + 1]]} lies in the same cell as row {table.rows[order[place]]}. "
            "Give one row for each cell, at its centroid."
        )
    return {name: values[order] for name, values in columns.items()}


def _read_files(path: Path, keys: CaseKeys, forward: bool) -> tuple:
    """Read the mesh file and the tables of a case. Call this on one rank.

    Returns the mesh file (or None), the `CaseTables`, and the tuple (boundaries, sources,
    experiments, observations, predictions, output times).
    """
    file = None if keys.mesh.file is None else read_mesh(path.parent / keys.mesh.file)
    frame = file.frame if file else Frame.plain(len(keys.mesh.cells or "xy"))
    tables, time = CaseTables(path, frame, keys.units), keys.time or TimeKeys()
    if keys.mesh.around_wells and keys.boundary:
        raise InputError(f"{path}: around wells there is no boundary. Remove it, or give a mesh.")
    in_time = groundwater.is_in_time(keys, tables)
    tables.reads_all_columns = in_time or groundwater.reads_all_columns(keys)

    def conditions() -> tuple[list[Any], list[Any]]:
        every = (tables.boundaries(each, f"boundary.{n}") for n, each in enumerate(keys.boundary))
        return [condition for each in every for condition in each], tables.sources(keys.source)

    if in_time:
        tables.clock = groundwater.clock_for(tables, time, time.origin, conditions)
    boundaries, sources = conditions()
    clocks: dict[str | None, Clock | None] = {None: tables.clock}
    outputs = [tables.time_of(each, f"{path}: time.outputs") for each in time.outputs]
    # The mesh around wells follows the readings, even in a forward solve.
    reads_all = not forward or keys.mesh.around_wells
    experiments, heads, drawdowns = [], {}, {}
    for n, each in enumerate(keys.experiment):
        own = partial(tables.sources, each.source, f"experiment.{n}.")
        if in_time:
            tables.clock = groundwater.clock_for(tables, time, each.origin, own)
        clocks[each.name] = tables.clock
        experiments.append(Experiment(each.name, own()))
        if reads_all:
            heads[each.name] = tables.samples(each.u)
            drawdowns[each.name] = tables.samples(each.drawdown, is_drawdown=True)
        tables.clock = clocks[None]
    data, predictions, flows = Observations(), [], []
    if reads_all:
        samples = tables.samples(keys.observations.log_k), tables.samples(keys.observations.u)
        for n, flow in enumerate(keys.flow):
            tables.clock = clocks.get(flow.experiment, clocks[None])
            flows += tables.flows(flow, f"{path}: flow.{n}")
        data = Observations(
            *samples,
            {name: each for name, each in heads.items() if each},
            drawdown={name: each for name, each in drawdowns.items() if each},
            flows=flows,
            errors=keys.observations.errors,
            model_error=keys.observations.model_error,
        )
    for n, asked in enumerate(keys.prediction):
        tables.clock = clocks.get(asked.experiment, clocks[None])
        predictions.append(tables.prediction(asked, n))
    tables.notes += [
        f"{flow.label}: {flow.value:g} looks like a code for no data. If so, remove this flow."
        for flow in data.flows
        if flow.value in NO_DATA_CODES
    ][:3]
    scenarios = [each.sources for each in predictions]
    has_rates = any([experiments, data.flows, *scenarios]) or any(
        map(_has_rate, [*boundaries, *sources])
    )
    tables.converter.check_agreement(path, has_rates)
    return file, tables, (boundaries, sources, experiments, data, predictions, outputs)


def _has_rate(condition: object) -> bool:
    """Return whether a condition involves a flow rate, and so ties the units together."""
    closed = isinstance(condition, Flux) and not np.any(np.asarray(condition.value))
    return not closed and not isinstance(condition, Dirichlet | Fixed)


def _grid_of_file(file: MeshFile, label: str, comm: MPI.Intracomm) -> Grid:
    """Build the grid of a mesh file, with its tagged and named groups. Collective."""
    try:
        grid = Grid(mesh_from_arrays(comm, file.points, file.cells), label, file.frame)
    except RuntimeError as error:
        raise InputError(
            f"{label}: DOLFINx cannot connect these cells ({error}). Check that no cells overlap: "
            "a face may belong to two cells at most."
        ) from None
    for tag, vertices in file.facet_groups.items():
        grid.face_groups[tag] = np.unique(locate.faces_with_vertices(grid, vertices))
    grid.cell_groups |= dict(file.cell_groups.items())
    for groups, names in (
        (grid.face_groups, file.facet_names),
        (grid.cell_groups, file.cell_names),
    ):
        groups.update({name: groups[tag] for name, tag in names.items() if tag in groups})
    return grid
