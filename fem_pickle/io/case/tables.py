"""The tables that a case names, as samples, conditions and fields. Run these on one rank."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.grid.frame import Frame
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
from fem_pickle.io.tables.reader import Table, read_table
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
_LINEAR_HEADERS = r"(k|t|kh|kx|ks|ksat|.*conductivity.*|.*transmissivity.*|.*permeability.*)"


class RowLabels(Sequence[str]):
    """A table's rows as messages name them, made only when asked for."""

    def __init__(self, table: Table) -> None:
        self._path, self._rows = table.path, table.rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        return f"{self._path}, row {self._rows[index]}"


class CaseTables:
    """Reads tables relative to a case file, and collects what it had to assume."""

    def __init__(self, case: Path, frame: Frame) -> None:
        self.case, self.frame, self.axes = case, frame, frame.axes
        self.notes: list[str] = []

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
            self.notes.append(f"{table.path}: {rows} left out.")
        return table, self.frame.from_columns(table.numbers, str(table.path))

    def samples(self, keys: HeadTable | None) -> Samples | None:
        if keys is None:
            return None
        quantity = "log_k" if isinstance(keys, ConductivityTable) else "u"
        table, points = self.read(
            keys,
            ["value"],
            optional_numbers=["std"],
            optional_texts=["name"],
            reading="value",
            quantity=quantity,
        )
        labels, values = list(RowLabels(table)), table.numbers["value"]
        std = table.numbers.get("std", np.full(len(values), np.nan))
        if keys.std is None and 0 < np.isnan(std).sum() < len(std):
            self.notes.append(
                f"{table.path}: {np.isnan(std).sum()} rows have no std and count as exact. "
                "Set std in the case file to give them one."
            )
        std = np.where(np.isnan(std), keys.std or np.nan, std)
        if isinstance(keys, ConductivityTable):
            values, std = _to_natural_log(table, keys.scale, std)
        short = [f"{table.path.name}, row {row}" for row in table.rows]
        names = [
            name or row for name, row in zip(table.texts.get("name", short), short, strict=True)
        ]
        return Samples(points, values, std, names, labels=labels)

    def boundaries(self, keys: BoundaryKeys, key: str) -> list[conditions.Boundary]:
        """One condition, or for a table one of each kind in it."""
        stated, label = keys.amounts(), f"{self.case}: {key}"
        origin: dict[str, Any] = {"name": keys.name, "key": key, "label": label}
        if keys.where is not None:
            return [
                _BOUNDARIES[kind](keys.where, *map(_value, amounts.values()), **origin)
                for kind, amounts in stated.items()
            ]
        table, points = self.read(keys, ["value"], texts=["kind"], optional_numbers=["conductance"])
        kinds, labels = np.char.lower(table.texts["kind"]), np.array(list(RowLabels(table)))
        for row in np.flatnonzero(~np.isin(kinds, list(_BOUNDARIES))):
            raise InputError(
                f"{labels[row]}: unknown kind '{kinds[row]}'. "
                + suggest_name(kinds[row], _BOUNDARIES)
            )
        for kind in (each for each in stated if each not in kinds):
            raise InputError(
                f"{label}.{kind}: {table.path} has no row of kind {kind}. Remove this key."
            )
        conductances = table.numbers.get("conductance", np.full(len(kinds), np.nan))
        found = []
        for kind, condition in _BOUNDARIES.items():
            if (rows := kinds == kind).any():
                columns = [
                    table.numbers["value"][rows],
                    *([conductances[rows]] * (kind == "robin")),
                ]
                amounts = list(stated[kind].values()) if kind in stated else [None] * len(columns)
                origin |= {"label": str(table.path), "point_labels": labels[rows].tolist()}
                found.append(condition(points[rows], *map(_value, amounts, columns), **origin))
        return found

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
            table, place = self.read(
                keys, wanted, optional_numbers=[n for n in stated if n not in wanted]
            )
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


def _to_natural_log(table: Table, scale: str | None, std: Floats) -> tuple[Floats, Floats]:
    values = table.numbers["value"]
    if scale is None:
        _refuse_other_scales(table)
    if scale == "log10":
        return values * math.log(10), std * math.log(10)
    if scale != "linear":
        return values, std
    for row in np.flatnonzero(values <= 0):
        raise InputError(
            f"{RowLabels(table)[row]}: a conductivity of {values[row]:g} has no logarithm. Correct "
            'or remove the row, or if these are logarithms set scale = "ln" or "log10".'
        )
    return np.log(values), std / values


def _refuse_other_scales(table: Table) -> None:
    """Reading k, or its decimal logarithm, as the natural one would go unnoticed."""
    header, values = table.headers["value"], table.numbers["value"]
    word = re.sub(r"[^a-z0-9]", "", re.sub(r"[(\[].*", "", header.lower()))
    guess = None
    if re.search(r"log[ _]?10|\blg", header.lower()):
        guess, reason = "log10", f"the header '{header}' names a decimal logarithm"
    elif re.fullmatch(_LINEAR_HEADERS, word) and not re.search(r"log|\bln", header.lower()):
        guess, reason = "linear", f"the header '{header}' names k itself"
    elif values.min() > 0 and (np.median(values) < 0.01 or np.ptp(values) > 25):
        guess, reason = (
            "linear",
            f"values from {values.min():g} to {values.max():g} look like k itself",
        )
    if guess:
        raise InputError(
            f"{table.path}: {reason}, but log_k is the natural logarithm. In the case file set "
            f'scale = "{guess}" for this table, or scale = "ln" if they are natural logarithms.'
        )
