"""Read a case whose grid, boundaries and times come from a MODFLOW 6 simulation."""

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
from fem_pickle.io.modflow.reader import Simulation, read_simulation
from fem_pickle.io.tables.reader import RowLabels, Table
from fem_pickle.models.modflow.locator import PLACE_NAMES, Locator
from fem_pickle.models.modflow.priors import check_priors
from fem_pickle.models.observations.data import Observations, Prediction


class ModflowTables(CaseTables):
    """This reader returns points as (x, y, layer), whether given by coordinates or by cell."""

    def __init__(self, case: Path, locator: Locator, units: Units | None) -> None:
        super().__init__(case, Frame.plain(3), units)
        self._locator = locator

    def read(self, keys: TableKeys, numbers: Sequence[str], **options: Any) -> tuple[Table, Floats]:
        table = self._read_places(keys, numbers, **options)
        columns = {
            name: values
            * (self.converter.factors(table, name, "coordinate") if name in "xyz" else 1)
            for name, values in table.numbers.items()
            if name in PLACE_NAMES
        }
        return table, self._locator.of_columns(columns, RowLabels(table), str(table.path))

    def read_samples(self, keys: HeadTable, quantity: str) -> tuple[Table, Floats]:
        """Read a table of observations. Unnamed series that are given by cell get its name."""
        table, points = super().read_samples(keys, quantity)
        cells, layout = self._locator.locate(points, RowLabels(table)), self._locator.layout
        if (
            "name" not in table.texts
            and table.time_columns
            and (points == self._locator.centres[cells]).all()
        ):
            names = {c: layout.describe(layout.nodes[c]) for c in np.unique(cells).tolist()}
            table.texts["name"] = [names[cell] for cell in cells.tolist()]
        return table, points

    def _read_places(self, keys: TableKeys, numbers: Sequence[str], **options: Any) -> Table:
        """Read a table with whichever columns of location it has.

        The header row is found by its required columns. If `numbers` names none, each column that
        could give a location is tried as the required one.
        """
        optional, faults = [*options.pop("optional_numbers", ()), *PLACE_NAMES], []
        for needed in [numbers] if numbers else [["layer"], ["x"], ["row"], ["cell"], ["node"]]:
            rest = [name for name in optional if name not in needed]
            try:
                return self.read_plain(keys, needed, optional_numbers=rest, **options)
            except InputError as error:
                faults.append(error)
        raise next((each for each in faults if "no column for" not in str(each)), faults[0])

    def point(self, given: list[float] | dict[str, float], label: str) -> list[float]:
        """Convert a key's point, a list or a table like {layer, row, column}, to (x, y, layer)."""
        if isinstance(given, list):
            return (
                [*given, 1.0] if len(given) == 2 and self._locator.layout.shape[0] == 1 else given
            )
        for name in given.keys() - set(PLACE_NAMES):
            raise InputError(f"{label}: a place has no '{name}'. {self._locator.ways()}")
        columns = {name: np.array([value]) for name, value in given.items()}
        return self._locator.of_columns(columns, [label], label)[0].tolist()


def read_modflow_case(
    path: Path, keys: CaseKeys, forward: bool
) -> tuple[Simulation, Units | None, Observations, list[Prediction], list[str]]:
    """Return the simulation, units, observations, predictions and warnings of a case.

    Call this on one rank. With `forward`, the observations are not read.
    """
    assert keys.modflow is not None
    simulation = read_simulation(path.parent / keys.modflow.simulation)
    time = keys.time or TimeKeys()
    check_priors(simulation.inputs, keys.modflow.uncertain, f"{path}: ")
    units = _units(path, keys.units, simulation)
    tables = ModflowTables(path, Locator(simulation.inputs), units)
    origin = simulation.start_date if time.origin is None else time.origin
    try:
        tables.clock = Clock(tables.converter, origin, time.day_first)
    except InputError:
        if time.origin is not None:
            raise
        tables.clock = Clock(tables.converter, None, time.day_first)  # TDIS's start may be no date
    data = Observations()
    if not forward:
        flows = (tables.flows(each, f"{path}: flow.{n}") for n, each in enumerate(keys.flow))
        data = Observations(
            tables.samples(keys.observations.log_k),
            tables.samples(keys.observations.u),
            flows=[flow for each in flows for flow in each],
            errors=keys.observations.errors,
            model_error=keys.observations.model_error,
        )
    predictions = [tables.prediction(each, n) for n, each in enumerate(keys.prediction)]
    tables.converter.check_agreement(path, True)
    return simulation, units, data, predictions, tables.notes


def in_cell_order(locator: Locator, table: Table, points: Floats) -> dict[str, Floats]:
    """Return the whole columns of a table that has a row for each active cell, in their order."""
    layout, cells = locator.layout, locator.locate(points, RowLabels(table))
    counts = np.bincount(cells, minlength=len(layout.nodes))
    for cell in np.flatnonzero(counts != 1):
        raise InputError(
            f"{table.path} has {counts[cell]} rows for {layout.describe(layout.nodes[cell])}. "
            "Give one row for each active cell."
        )
    order = np.argsort(cells)
    return {name: v[order] for name, v in table.numbers.items() if not np.isnan(v).any()}


def _units(path: Path, given: Units | None, simulation: Simulation) -> Units | None:
    """Return the units of the case. Refuse any but the model's, since it is not converted."""
    for name, own in (("length", simulation.length_unit), ("time", simulation.time_unit)):
        stated = given and getattr(given, name)
        if stated and own and Unit.of({stated: 1}) != Unit.of({own: 1}):
            raise InputError(
                f'{path}: units.{name} is "{stated}", but the model is in "{own}". Correct or '
                "remove [units]. A table in other units can say so in its header: 'head (ft)'."
            )
    return given or simulation.units
