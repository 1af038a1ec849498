"""The tables that a case names, as samples, conditions and fields. Run these on one rank."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import InputError, list_names, suggest_name
from fem_pickle.base.units import Units
from fem_pickle.grid.frame import Frame
from fem_pickle.io.case.conversion import Converter, column_place
from fem_pickle.io.case.repeats import note_summed_rows, steady_rows
from fem_pickle.io.case.samples import refuse_depths, samples_of, scale_in
from fem_pickle.io.case.schema import (
    SOURCE_VALUES,
    BoundaryKeys,
    ConductivityTable,
    HeadTable,
    SourceKeys,
    TableKeys,
    UncertainKeys,
    has_value,
)
from fem_pickle.io.tables.numbers import describe_code, find_no_data_code
from fem_pickle.io.tables.reader import RowLabels, Table, read_table
from fem_pickle.io.tables.units import unit_in
from fem_pickle.models.flow import conditions
from fem_pickle.models.observations import Samples

_BOUNDARIES = {
    "dirichlet": conditions.Dirichlet,
    "flux": conditions.Flux,
    "robin": conditions.Robin,
}
_SOURCES = {
    "recharge": conditions.Recharge,
    "well": conditions.Well,
    "leakage": conditions.Leakage,
    "fixed": conditions.Fixed,
}
_ROLES = {"value": "head", "level": "head", "radius": "radius"}
# Rates and conductances differ by far more from row to row than levels do.
_APART = {"head": 0.5, "k": 0.5, "robin conductance": np.inf, "leakage conductance": np.inf}


class CaseTables:
    """Reads tables relative to a case file, and collects what it had to assume."""

    def __init__(self, case: Path, frame: Frame, units: Units | None = None) -> None:
        self.case, self.frame, self.axes = case, frame, frame.axes
        self.notes: list[str] = []
        self.converter = Converter(units, len(frame.basis), self.notes)

    def read(self, keys: TableKeys, numbers: Sequence[str], **options: Any) -> tuple[Table, Floats]:
        """A table, and its points."""
        options["optional_numbers"] = [*options.get("optional_numbers", ()), *self.frame.optional]
        table = read_table(
            self.case.parent / str(keys.file),
            numbers=[*self.frame.required, *numbers],
            columns=keys.columns,
            sheet=keys.sheet,
            decimal=keys.decimal,
            encoding=keys.encoding,
            **options,
        )
        self.notes += table.warnings
        if table.skipped:
            rows = (
                "1 row has no reading and is"
                if table.skipped == 1
                else f"{table.skipped} rows have no reading and are"
            )
            words = [f"{n:,} × {word!r}" for word, n in table.statuses.items()]
            among = f" ({list_names(words, 5)})" if words else ""
            self.notes.append(f"{table.path}: {rows} left out{among}.")
        columns = {
            axis: table.numbers[axis] * self.converter.factors(table, axis, "coordinate")
            for axis in "xyz"
            if axis in table.numbers
        }
        return table, self.frame.from_columns(columns, str(table.path))

    def _amounts(self, table: Table, name: str, role: str, rows: Bools | None = None) -> Floats:
        """A column, or some rows of it, free of no-data codes and in the units of the case."""
        table = table if rows is None else _some_rows(table, rows)
        values = table.numbers[name]
        if (index := find_no_data_code(values, _APART.get(role, 0.95))) is not None:
            fault = describe_code(values[index], "Enter the value or delete the row")
            raise InputError(f"{RowLabels(table)[index]}, column '{table.headers[name]}': {fault}")
        if role == "head":
            refuse_depths(table, name)
        factors = self.converter.factors(table, name, role)
        return values + np.log(factors) if role == "k" else values * factors

    def fields(self, keys: TableKeys, optional: Sequence[str]) -> tuple[Table, Floats]:
        """A table of log_k and any `optional` heads, and its points."""
        table, points = self.read(keys, ["log_k"], optional_numbers=optional)
        if scale_in(table.headers["log_k"]) in ("log10", "linear"):
            self.notes.append(
                f"{column_place(table, 'log_k')} is read as the natural logarithm of k, which its "
                "header does not name. If it is on another scale, convert it."
            )
        roles = {"log_k": "k"} | {name: "head" for name in optional if name in table.numbers}
        numbers = {name: self._amounts(table, name, role) for name, role in roles.items()}
        return replace(table, numbers=numbers), points

    def samples(self, keys: HeadTable | None) -> Samples | None:
        if keys is None:
            return None
        quantity = "log_k" if isinstance(keys, ConductivityTable) else "u"
        table, points = self.read(
            keys,
            ["value"],
            optional_numbers=["std"],
            optional_texts=["name"],
            asides=["unit"],
            dated=True,
            reading="value",
            quantity=quantity,
        )
        return samples_of(table, points, keys, self.converter, self.notes)

    def boundaries(self, keys: BoundaryKeys, key: str) -> list[conditions.Boundary]:
        """One condition, or for a table one of each kind in it."""
        stated, label = keys.amounts(), f"{self.case}: {key}"
        origin: dict[str, Any] = {"name": keys.name, "key": key, "label": label}
        if keys.where is not None:
            return [
                _BOUNDARIES[kind](keys.where, *map(_value, amounts.values()), **origin)
                for kind, amounts in stated.items()
            ]
        table, points = self.read(
            keys,
            ["value"],
            texts=["kind"],
            optional_numbers=["conductance"],
            asides=["unit"],
            dated=True,
        )
        kinds, labels = np.char.lower(table.texts["kind"]), RowLabels(table)
        for row in np.flatnonzero(~np.isin(kinds, list(_BOUNDARIES))):
            raise InputError(
                f"{labels[row]}: unknown kind '{kinds[row]}'. "
                + suggest_name(kinds[row], _BOUNDARIES)
            )
        for kind in (each for each in stated if each not in kinds):
            raise InputError(
                f"{label}.{kind}: {table.path} has no row of kind {kind}. Remove this key."
            )
        table, points = steady_rows(self._boundary_amounts(table, kinds), points, self.notes)
        kinds, labels = np.char.lower(table.texts["kind"]), RowLabels(table)
        conductances = table.numbers["conductance"]
        found = []
        for kind, condition in _BOUNDARIES.items():
            if (rows := kinds == kind).any():
                columns = [
                    table.numbers["value"][rows],
                    *([conductances[rows]] * (kind == "robin")),
                ]
                amounts = list(stated[kind].values()) if kind in stated else [None] * len(columns)
                named = [labels[row] for row in np.flatnonzero(rows)]
                origin |= {"label": str(table.path), "point_labels": named}
                found.append(condition(points[rows], *map(_value, amounts, columns), **origin))
        return found

    def _boundary_amounts(self, table: Table, kinds: np.ndarray) -> Table:
        values, conductances = table.numbers["value"].copy(), np.full(len(kinds), np.nan)
        parts = {"head": kinds != "flux", "flux": kinds == "flux"}
        unit = unit_in(table.headers["value"])
        for role, rows in ((role, rows) for role, rows in parts.items() if rows.any()):
            own = table
            # One header cannot give the unit of both levels and fluxes.
            if unit and not rows.all() and not self.converter.fits(unit, role):
                units = self.converter.units
                if units and unit.dimension and unit != units.unit(*unit.dimension):
                    raise InputError(
                        f"{column_place(table, 'value')} holds both levels and fluxes, and {unit} "
                        "cannot be the unit of both. Give each kind a table of its own."
                    )
                own = replace(table, headers=table.headers | {"value": "value"})
            values[rows] = self._amounts(own, "value", role, rows)
        if "conductance" in table.numbers and (rows := kinds == "robin").any():
            conductances[rows] = self._amounts(table, "conductance", "robin conductance", rows)
        return replace(table, numbers={"value": values, "conductance": conductances})

    def sources(self, entries: Sequence[SourceKeys], within: str = "") -> list[Any]:
        return [self._source(each, f"{within}source.{n}") for n, each in enumerate(entries)]

    def _source(self, keys: SourceKeys, key: str) -> Any:
        """A value among the keys stands for a column that the file need not have."""
        stated = {name: getattr(keys, name) for name in SOURCE_VALUES[keys.kind]}
        wanted = [name for name, amount in stated.items() if not has_value(amount)]
        if keys.kind == "well" and (len(self.axes) == 2 or keys.radius is not None):
            stated["radius"] = keys.radius
        at = keys.at and self.frame.from_key(list(keys.at), f"{self.case}: {key}")
        place: Any = keys.where if at is None else [at]
        origin: dict[str, Any] = {"name": keys.name, "key": key, "label": f"{self.case}: {key}"}
        columns: Mapping[str, Floats] = {}
        if keys.file is not None:
            optional = [name for name in stated if name not in wanted]
            table, place = self.read(
                keys, wanted, optional_numbers=optional, asides=["name", "unit"], dated=True
            )
            columns = {
                name: self._amounts(table, name, _ROLES.get(name, f"{keys.kind} {name}"))
                for name in stated
                if name in table.numbers
            }
            table, place = steady_rows(replace(table, numbers=columns), place, self.notes)
            if keys.kind in ("well", "leakage"):
                note_summed_rows(table, place, keys.kind, self.notes)
            columns = table.numbers
            for name in (n for n in stated if n in columns and has_value(stated[n])):
                raise InputError(
                    f"{origin['label']}: {name} is both a key and a column of {table.path}. "
                    "Keep one."
                )
            origin |= {"label": str(table.path), "point_labels": list(RowLabels(table))}
        values = {name: _value(amount, columns.get(name)) for name, amount in stated.items()}
        return _SOURCES[keys.kind](
            **{"where" if keys.kind == "recharge" else "at": place}, **values, **origin
        )


def _value(amount: float | UncertainKeys | None, column: Floats | None = None) -> Any:
    if not isinstance(amount, UncertainKeys):
        return column if amount is None else amount
    value = column if amount.value is None else amount.value
    return conditions.Uncertain(value, std=amount.std, factor=amount.factor)


def _some_rows(table: Table, rows: Bools) -> Table:
    return replace(
        table,
        numbers={name: column[rows] for name, column in table.numbers.items()},
        texts={name: list(compress(column, rows)) for name, column in table.texts.items()},
        rows=table.rows[rows],
        dates=None,
    )
