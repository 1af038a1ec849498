"""Read the tables of a case as observations, boundaries, sources and fields, on one rank."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError, list_names, suggest_name
from fem_pickle.base.units import Units
from fem_pickle.grid.frame import Frame
from fem_pickle.io.case.clock import Clock
from fem_pickle.io.case.conversion import Converter, column_place
from fem_pickle.io.case.repeats import note_summed_rows, steady_rows
from fem_pickle.io.case.samples import refuse_depths, samples_of, scale_in
from fem_pickle.io.case.schema import (
    SOURCE_OPTIONS,
    SOURCE_VALUES,
    BoundaryKeys,
    ConductivityTable,
    FlowKeys,
    HeadTable,
    PredictionKeys,
    SourceKeys,
    TableKeys,
    UncertainKeys,
    When,
    has_value,
)
from fem_pickle.io.case.series import read_timed, rows_of_places, series_of
from fem_pickle.io.tables.numbers import describe_code, find_no_data_code
from fem_pickle.io.tables.reader import RowLabels, Table, read_table
from fem_pickle.io.tables.units import unit_in
from fem_pickle.models.groundwater import conditions
from fem_pickle.models.observations.data import Flow, Prediction, Samples
from fem_pickle.models.parameters import Uncertain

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
    "drain": conditions.Drain,
    "aquitard": conditions.Aquitard,
}
_ROLES = {
    "value": "head",
    "level": "head",
    "bottom": "head",
    "radius": "radius",
    "casing": "radius",
}
# The `apart` of `find_no_data_code` for each role. Rates and conductances vary far more than
# heads do, so a value such as 999 must lie further from the rest to count as a no-data code.
_NO_DATA_GAP = {"head": 0.5, "k": 0.5, "robin conductance": np.inf, "leakage conductance": np.inf}
_NO_DATA_GAP |= {"drain conductance": np.inf, "aquitard resistance": np.inf, "storage": np.inf}


class CaseTables:
    """This reader turns the keys of a case, and the tables that they name, into API objects.

    Paths are relative to the case file. A column's `role`, such as "head" or "well rate", sets its
    physical dimension (see `dimension_of`).

    Attributes:
        notes: Warnings about what had to be assumed.
        clock: Converts dates to model time. It is None in a steady case.
        reads_all_columns: Whether the columns bottom, skin and casing are read by their names.
    """

    def __init__(self, case: Path, frame: Frame, units: Units | None = None) -> None:
        self.case, self.frame, self.axes = case, frame, frame.axes
        self.notes: list[str] = []
        self.converter = Converter(units, len(frame.basis), self.notes)
        self.clock: Clock | None = None
        self.reads_all_columns = False

    def read(self, keys: TableKeys, numbers: Sequence[str], **options: Any) -> tuple[Table, Floats]:
        """Read a table with coordinates. Return it, and its points of shape (rows, dim).

        `numbers` names the required numeric columns. `options` go to `read_table`.
        """
        options["optional_numbers"] = [*options.get("optional_numbers", ()), *self.frame.optional]
        table = self.read_plain(keys, [*self.frame.required, *numbers], **options)
        columns = {
            axis: table.numbers[axis] * self.converter.factors(table, axis, "coordinate")
            for axis in "xyz"
            if axis in table.numbers
        }
        return table, self.frame.from_columns(columns, str(table.path))

    def point(self, given: list[float] | dict[str, float], label: str) -> list[float]:
        """Convert a point that a key gives to the mesh's coordinates."""
        if isinstance(given, dict):
            raise InputError(f"{label}: only a MODFLOW model has layers. Give a point as [x, y].")
        return self.frame.from_key(given, label)

    def read_plain(self, keys: TableKeys, numbers: Sequence[str], **options: Any) -> Table:
        """Read a table without interpreting any coordinates, and keep its warnings."""
        table = read_table(
            self.case.parent / str(keys.file),
            numbers=numbers,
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
        return table

    def _converted(self, table: Table, name: str, role: str, rows: Bools | None = None) -> Floats:
        """Return a column, or some `rows` of it, in the units of the case. Refuse no-data codes."""
        table = table if rows is None else _some_rows(table, rows)
        values = table.numbers[name]
        if (index := find_no_data_code(values, _NO_DATA_GAP.get(role, 0.95))) is not None:
            fault = describe_code(values[index], "Enter the value or delete the row")
            raise InputError(f"{RowLabels(table)[index]}, column '{table.headers[name]}': {fault}")
        if role == "head":
            refuse_depths(table, name)
        factors = self.converter.factors(table, name, role)
        return values + np.log(factors) if role == "k" else values * factors

    def fields(self, keys: TableKeys, optional: Sequence[str]) -> tuple[Table, Floats]:
        """Read a table of log_k and any `optional` heads or inflows. Return it and its points."""
        table, points = self.read(keys, ["log_k"], optional_numbers=optional)
        if scale_in(table.headers["log_k"]) in ("log10", "linear"):
            self.notes.append(
                f"{column_place(table, 'log_k')} is read as the natural logarithm of k, which its "
                "header does not name. If it is on another scale, convert it."
            )
        for name in (each for each in optional if each != "u" and each in table.numbers):
            for row in np.flatnonzero(np.isnan(table.numbers[name])).tolist():
                raise InputError(
                    f"{RowLabels(table)[row]}: '{table.headers[name]}' is blank. Give 0 for a cell "
                    "without such an inflow, or remove the column."
                )
        roles = {"log_k": "k"} | {
            n: "head" if n == "u" else "well rate" for n in optional if n in table.numbers
        }
        numbers = {name: self._converted(table, name, role) for name, role in roles.items()}
        return replace(table, numbers=numbers), points

    def in_cells(self, keys: TableKeys, name: str) -> tuple[Table, Floats]:
        """Read a table whose `value` is the cell property `name`. Return it and its points."""
        table, points = self.read(keys, ["value"], quantity=name)
        role = {"storage": "storage", "specific_yield": None}.get(name, "head")
        values = table.numbers["value"] if role is None else self._converted(table, "value", role)
        return replace(table, numbers={"value": values}), points

    def samples(self, keys: HeadTable | None, is_drawdown: bool = False) -> Samples | None:
        """Read a table of log_k, heads or drawdowns as `Samples`. Without keys, return None."""
        if keys is None:
            return None
        is_k = isinstance(keys, ConductivityTable)
        table, points = self.read_samples(
            keys, "log_k" if is_k else "drawdown" if is_drawdown else "u"
        )
        times = self.clock.of_table(table) if self.clock and not is_k else None
        return samples_of(table, points, keys, self.converter, self.notes, times, is_drawdown)

    def read_samples(self, keys: HeadTable, quantity: str) -> tuple[Table, Floats]:
        """Read the unconverted table of "log_k", "u" or "drawdown". Return it and its points."""
        return self.read(
            keys,
            ["value"],
            optional_numbers=["std"],
            optional_texts=["name"],
            lenient_texts=["unit", *["time"] * (self.clock is not None and quantity != "log_k")],
            dated=True,
            reading="value",
            quantity=quantity,
        )

    def flows(self, keys: FlowKeys, label: str) -> list[Flow]:
        """Return the flows of a [[flow]] entry: its value, or one for each row of its file."""
        flow = partial(Flow, keys.of, gauge=keys.gauge, reaches=keys.reaches)
        if keys.file is None:
            time = self.time_of(keys.time, label)
            return [flow(keys.value or 0.0, keys.std, keys.experiment, time=time, label=label)]
        if self.clock is None:
            raise InputError(f"{label}: a file of flows needs times. Add [time], or give a value.")
        table, times = read_timed(self.case.parent / keys.file, keys, self.clock, True)
        self.notes += table.warnings
        factors = self.converter.factors(table, "value", "well rate")
        std = table.numbers.get("std", np.full(len(times), np.nan)) * factors
        rows = zip(table.numbers["value"] * factors, std, times, RowLabels(table), strict=True)
        return [
            flow(value, own if own > 0 else keys.std, keys.experiment, time=time, label=row)
            for value, own, time, row in rows
        ]

    def prediction(self, keys: PredictionKeys, number: int) -> Prediction:
        """Return the `Prediction` of the [[prediction]] entry with this index."""
        label = f"{self.case}: prediction.{number}"
        return Prediction(
            **keys.model_dump(include={"name", "flow", "change", "experiment", "gauge", "reaches"}),
            u=self.point(keys.u, label) if keys.u else None,
            drawdown=self.point(keys.drawdown, label) if keys.drawdown else None,
            time=self.time_of(keys.time, label),
            sources=self.sources(keys.source, f"prediction.{number}."),
            below=keys.below,
            above=keys.above,
            label=label,
        )

    def time_of(self, when: When | None, label: str) -> float | None:
        """Convert a key's time or date to model time. Refuse one in a steady case."""
        if when is not None and self.clock is None:
            raise InputError(f"{label} has a time, but the case is steady. Add [time].")
        return None if when is None or self.clock is None else self.clock.of_key(when, label)

    def value(
        self, given: float | UncertainKeys | None, role: str, label: str, column: Any = None
    ) -> Any:
        """Return a key's value as a number, a `Series` or an `Uncertain`.

        If the key gives no value, the table's `column` supplies it.
        """
        if not isinstance(given, UncertainKeys):
            return column if given is None else given
        if given.file is not None:
            raise InputError(
                f"{label}: a table in time is a series. Write series in place of file."
            )
        value = column if given.value is None else given.value
        if given.series is not None and self.clock is not None:
            table, times = read_timed(self.case.parent / given.series, given, self.clock)
            self.notes += table.warnings
            value = series_of(table, times, self._converted(table, "value", role))
        return with_uncertainty(value, given)

    def boundaries(self, keys: BoundaryKeys, key: str) -> list[conditions.Boundary]:
        """Return the conditions of a [[boundary]] entry, whose dotted name is `key`.

        A table gives one condition for each kind in it or, if it has times, for each location.
        """
        stated, label = keys.stated_values(), f"{self.case}: {key}"
        origin: dict[str, Any] = {"name": keys.name, "key": key, "label": label}

        def values(kind: str, *columns: Any) -> list[Any]:
            roles = [
                "flux" if kind == "flux" else "head",
                *["robin conductance"] * (kind == "robin"),
            ]
            entries = list(stated[kind].values()) if kind in stated else [None] * len(roles)
            triples = zip(entries, roles, columns or [None] * len(roles), strict=False)
            return [self.value(given, role, label, column) for given, role, column in triples]

        if keys.where is not None:
            return [_BOUNDARIES[kind](keys.where, *values(kind), **origin) for kind in stated]
        table, points = self.read(
            keys,
            ["value"],
            texts=["kind"],
            optional_numbers=["conductance"],
            lenient_texts=["unit", *["time"] * (self.clock is not None)],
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
        table = self._converted_boundaries(table, kinds)
        if self.clock and (times := self.clock.of_table(table)) is not None:
            return [
                _BOUNDARIES[kinds[rows[0]]](
                    points[rows[:1]],
                    *values(
                        kinds[rows[0]],
                        series_of(table, times, table.numbers["value"], rows),
                        self._constant_in_time(table, "conductance", rows),
                    ),
                    **origin | {"label": labels[rows[0]]},
                )
                for rows in rows_of_places(table, points, times)
            ]
        table, points = steady_rows(table, points, self.notes)
        kinds, labels = np.char.lower(table.texts["kind"]), RowLabels(table)
        conductances = table.numbers["conductance"]
        found = []
        for kind, condition in _BOUNDARIES.items():
            if (rows := kinds == kind).any():
                columns = [
                    table.numbers["value"][rows],
                    *([conductances[rows]] * (kind == "robin")),
                ]
                named = [labels[row] for row in np.flatnonzero(rows)]
                origin |= {"label": str(table.path), "point_labels": named}
                found.append(condition(points[rows], *values(kind, *columns), **origin))
        return found

    def _converted_boundaries(self, table: Table, kinds: np.ndarray) -> Table:
        """Convert a boundary table to the units of the case, each row by its kind."""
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
            values[rows] = self._converted(own, "value", role, rows)
        if "conductance" in table.numbers and (rows := kinds == "robin").any():
            conductances[rows] = self._converted(table, "conductance", "robin conductance", rows)
        return replace(table, numbers={"value": values, "conductance": conductances})

    def sources(self, entries: Sequence[SourceKeys], within: str = "") -> list[Any]:
        """Return the sources of [[source]] entries. `within` is the prefix of their dotted keys."""
        found = (self._sources(each, f"{within}source.{n}") for n, each in enumerate(entries))
        return [source for each in found for source in each]

    def _sources(self, keys: SourceKeys, key: str) -> list[Any]:
        """Return the source of one entry, or one for each location if its table has times.

        Each value, such as the rate, comes from a key or from a column, but not from both.
        """
        stated = {name: getattr(keys, name) for name in SOURCE_VALUES[keys.kind]}
        wanted = [name for name, given in stated.items() if not has_value(given)]
        if keys.kind != "well" or len(self.axes) == 2 or keys.radius is not None:
            stated |= {name: getattr(keys, name) for name in SOURCE_OPTIONS.get(keys.kind, ())}
        roles = {name: _ROLES.get(name, f"{keys.kind} {name}") for name in stated}
        label = f"{self.case}: {key}"

        def source(place: Any, columns: Mapping[str, Any], **origin: Any) -> Any:
            values = {n: self.value(v, roles[n], label, columns.get(n)) for n, v in stated.items()}
            location = {"where" if keys.kind in ("recharge", "aquitard") else "at": place}
            return _SOURCES[keys.kind](**location, **values, name=keys.name, key=key, **origin)

        if keys.file is None:
            at = self.point(keys.at, label) if keys.at else None
            return [source(keys.where if at is None else [at], {}, label=label)]
        # A `Diffusion` case ignores these columns, which its table may hold for other purposes.
        unread = (
            set() if self.reads_all_columns else {"bottom", "skin", "casing"} - set(keys.columns)
        )
        optional = [name for name in stated if name not in {*wanted, *unread}]
        lenient_texts = ["name", "unit", *["time"] * (self.clock is not None)]
        table, place = self.read(
            keys, wanted, optional_numbers=optional, lenient_texts=lenient_texts, dated=True
        )
        columns = {n: self._converted(table, n, roles[n]) for n in stated if n in table.numbers}
        for name in (n for n in columns if has_value(stated[n])):
            raise InputError(
                f"{label}: {name} is both a key and a column of {table.path}. Keep one."
            )
        table, changing = replace(table, numbers=columns), SOURCE_VALUES[keys.kind][0]
        if self.clock and changing in columns and (times := self.clock.of_table(table)) is not None:
            return [
                source(
                    place[rows[:1]],
                    {n: self._constant_in_time(table, n, rows) for n in columns if n != changing}
                    | {changing: series_of(table, times, columns[changing], rows)},
                    label=RowLabels(table)[rows[0]],
                )
                for rows in rows_of_places(table, place, times)
            ]
        table, place = steady_rows(table, place, self.notes)
        if keys.kind in ("well", "leakage", "drain"):
            note_summed_rows(table, place, keys.kind, self.notes)
        labels = list(RowLabels(table))
        return [source(place, table.numbers, label=str(table.path), point_labels=labels)]

    def _constant_in_time(self, table: Table, name: str, rows: Ints) -> Floats:
        """Return a column's one value in these rows, of shape (1,). Refuse one that changes."""
        values = table.numbers[name][rows]
        for row in rows[~np.isnan(values) & (values != values[0])]:
            raise InputError(
                f"{RowLabels(table)[row]}: {name} differs from that in row {table.rows[rows[0]]}, "
                "but only levels and rates can change in time. Give the place one value."
            )
        return values[:1]


def with_uncertainty(value: Any, keys: UncertainKeys) -> Any:
    """Wrap a value in `Uncertain` if its keys give a std or a factor."""
    if not keys.is_uncertain:
        return value
    return Uncertain(value, std=keys.std, factor=keys.factor, each=keys.each, length=keys.length)


def _some_rows(table: Table, rows: Bools) -> Table:
    """Return the rows of a table that a mask selects."""
    return replace(
        table,
        numbers={name: column[rows] for name, column in table.numbers.items()},
        texts={name: list(compress(column, rows)) for name, column in table.texts.items()},
        rows=table.rows[rows],
        dates=None,
    )
