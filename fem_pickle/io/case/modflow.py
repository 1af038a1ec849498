"""A case whose ground, boundaries and times are those of a MODFLOW 6 simulation."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.units import Unit, Units
from fem_pickle.grid.frame import Frame
from fem_pickle.io.case.clock import Clock
from fem_pickle.io.case.schema import CaseKeys, HeadTable, TableKeys, TimeKeys
from fem_pickle.io.case.tables import CaseTables
from fem_pickle.io.modflow.problem import Modflow
from fem_pickle.io.modflow.reader import Simulation, read_simulation
from fem_pickle.io.tables.reader import RowLabels, Table
from fem_pickle.models.flow.predictions import Prediction
from fem_pickle.models.modflow.doubts import place_doubts
from fem_pickle.models.modflow.places import PLACE_NAMES, Places
from fem_pickle.models.observations import Observations
from fem_pickle.numerics.ranks import on_root


class ModflowTables(CaseTables):
    """Its points are x, y and a layer, however a table or a key states them."""

    def __init__(self, case: Path, places: Places, units: Units | None) -> None:
        super().__init__(case, Frame.plain(3), units)
        self._places = places

    def read(self, keys: TableKeys, numbers: Sequence[str], **options: Any) -> tuple[Table, Floats]:
        table = self._read_places(keys, numbers, **options)
        columns = {
            name: values
            * (self.converter.factors(table, name, "coordinate") if name in "xyz" else 1)
            for name, values in table.numbers.items()
            if name in PLACE_NAMES
        }
        return table, self._places.of_columns(columns, RowLabels(table), str(table.path))

    def read_samples(self, keys: HeadTable, quantity: str) -> tuple[Table, Floats]:
        """Readings that have no name, and are given by cell, are called after it."""
        table, spots = super().read_samples(keys, quantity)
        cells, layout = self._places.locate(spots, RowLabels(table)), self._places.layout
        if "name" not in table.texts and table.when and (spots == self._places.spots[cells]).all():
            names = {c: layout.describe(layout.nodes[c]) for c in np.unique(cells).tolist()}
            table.texts["name"] = [names[cell] for cell in cells.tolist()]
        return table, spots

    def _read_places(self, keys: TableKeys, numbers: Sequence[str], **options: Any) -> Table:
        """A header is known by a column that it must have, so a table of places alone needs one."""
        optional, faults = [*options.pop("optional_numbers", ()), *PLACE_NAMES], []
        for needed in [numbers] if numbers else [["layer"], ["x"], ["row"], ["cell"], ["node"]]:
            rest = [name for name in optional if name not in needed]
            try:
                return self.read_plain(keys, needed, optional_numbers=rest, **options)
            except InputError as error:
                faults.append(error)
        raise next((each for each in faults if "no column for" not in str(each)), faults[0])

    def point(self, given: list[float] | dict[str, float], label: str) -> list[float]:
        if isinstance(given, list):
            return [*given, 1.0] if len(given) == 2 and self._places.layout.shape[0] == 1 else given
        for name in given.keys() - set(PLACE_NAMES):
            raise InputError(f"{label}: a place has no '{name}'. {self._places.ways()}")
        columns = {name: np.array([value]) for name, value in given.items()}
        return self._places.of_columns(columns, [label], label)[0].tolist()


def read_modflow_case(
    path: Path, keys: CaseKeys, forward: bool
) -> tuple[Simulation, Units | None, Observations, list[Prediction], list[str]]:
    """On one rank. A `forward` solve needs no observations."""
    assert keys.modflow is not None
    simulation, time = (
        read_simulation(path.parent / keys.modflow.simulation),
        keys.time or TimeKeys(),
    )
    place_doubts(simulation.inputs, keys.modflow.uncertain, f"{path}: ")
    units = _units(path, keys.units, simulation)
    tables = ModflowTables(path, Places(simulation.inputs), units)
    origin = simulation.start_date if time.origin is None else time.origin
    try:
        tables.clock = Clock(tables.converter, origin, time.day_first)
    except InputError:
        if time.origin is not None:
            raise
        tables.clock = Clock(tables.converter, None, time.day_first)  # TDIS takes any words
    data = Observations()
    if not forward:
        flows = (tables.flows(each, f"{path}: flow.{n}") for n, each in enumerate(keys.flow))
        data = Observations(
            tables.samples(keys.observations.log_k),
            tables.samples(keys.observations.u),
            flows=[flow for each in flows for flow in each],
            errors=keys.observations.errors,
        )
    predictions = [tables.prediction(each, n) for n, each in enumerate(keys.prediction)]
    tables.converter.check_agreement(path, True)
    return simulation, units, data, predictions, tables.notes


def read_model_cells(
    problem: Modflow, beside: Path, keys: TableKeys, optional: Sequence[str] = ()
) -> dict[str, Floats]:
    """log_k and any `optional` columns of a table with a row for each active cell. Collective."""

    def read() -> tuple[dict[str, Floats], list[str]]:
        tables, layout = ModflowTables(beside, problem.places, problem.units), problem.layout
        table, spots = tables.fields(keys, optional)
        cells = problem.places.locate(spots, RowLabels(table))
        counts = np.bincount(cells, minlength=len(layout.nodes))
        for cell in np.flatnonzero(counts != 1):
            raise InputError(
                f"{table.path} has {counts[cell]} rows for {layout.describe(layout.nodes[cell])}. "
                "Give one row for each active cell."
            )
        order = np.argsort(cells)
        whole = {name: v[order] for name, v in table.numbers.items() if not np.isnan(v).any()}
        return whole, tables.notes

    columns, notes = on_root(problem.comm, read)
    problem.notes += notes
    return columns


def _units(path: Path, given: Units | None, simulation: Simulation) -> Units | None:
    """No number of the model is converted, so the case must not state other units."""
    for name, own in (("length", simulation.length_unit), ("time", simulation.time_unit)):
        stated = given and getattr(given, name)
        if stated and own and Unit.of({stated: 1}) != Unit.of({own: 1}):
            raise InputError(
                f'{path}: units.{name} is "{stated}", but the model is in "{own}". Correct or '
                "remove [units]. A table in other units can say so in its header: 'head (ft)'."
            )
    return given or simulation.units
