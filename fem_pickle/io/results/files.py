"""Write the CSV tables and summary.json of a result."""

import csv
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.grid.frame import Frame
from fem_pickle.inversion.posterior.design import Suggestions
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.io.tables.reader import spreadsheet_safe
from fem_pickle.models.observations.data import Readings
from fem_pickle.models.problem import Problem
from fem_pickle.models.spaces import Cells
from fem_pickle.numerics.ranks import blocks

_INTERVALS = {
    "parameters": ("name", "value", "low", "high"),
    "predictions": ("name", "value", "std", "low", "high", "prior_std"),
}
_OPTIONAL = ("below", "above", "probability", "with_channels")  # where a prediction has them
_TAKEN = re.compile(
    r"flow|drawdown|unexplained|kriging|starts|method|u_(std|constant|per_fall|(std_)?\d+)"
)
CELL_TABLES = ("cells.csv", "unrefined.csv", "realisations.csv")  # the tables that hold log_k


def check_field_names(names: Sequence[str]) -> None:
    """Refuse a field whose name the tables or the summary use for something else."""
    for name in names:
        if _TAKEN.fullmatch(name) or (name.endswith("_std") and name[:-4] in names):
            raise InputError(f"The results use '{name}' for something else. Rename that field.")


def column_of(field: str) -> str:
    """Return the title of a field's column, which must differ from those of the coordinates."""
    return f"{field}_field" if field in ("x", "y", "z", "node") else field


def tables_of(outcome: Outcome) -> dict[str, dict[str, Floats]]:
    """Return the tables that have a row for each cell, as {file name: {column: values}}."""
    main = _fields_and_u(outcome)
    if outcome.u_std is not None:
        main |= {f"{name}_std": std for name, std in outcome.fields_std.items()}
        main["u_std"] = outcome.u_std[0]
    first = {name: each for name, each in outcome.components.items() if ":" not in name}
    tables = {"cells.csv": main | first | outcome.more_fields}
    if transient := outcome.transient:
        for state, end in enumerate(["", *(f":{name}" for name in outcome.problem.experiments)]):
            columns = tables.setdefault("experiment-states.csv" if state else "states.csv", {})
            for name, states in transient.by_name.items():
                pairs = zip(transient.times, states[state], strict=True)
                columns |= {f"{name}{end}:{time:.15g}": u for time, u in pairs}
    for state, name in enumerate(outcome.problem.experiments, 1):
        columns = tables.setdefault("experiments.csv", {})
        columns[f"u:{name}"] = outcome.u[state]
        if outcome.u_std is not None:
            columns[f"u_std:{name}"] = outcome.u_std[state]
        columns |= {
            k: each for k, each in outcome.components.items() if k.partition(":")[2] == name
        }
    if outcome.probability is not None:
        tables["facies.csv"] = {"probability": outcome.probability}
    if outcome.unrefined is not None:
        tables["unrefined.csv"] = _fields_and_u(outcome.unrefined)
    if outcome.realisations is not None:
        draws = [outcome.problem.fields_in_cells(each) for each in outcome.realisations]
        fields = {name: np.array([each[name] for each in draws]) for name in outcome.fields}
        tables["realisations.csv"] = {
            f"{name}_{number}": field
            for name, drawn in (fields | outcome.besides_log_k).items()
            for number, field in enumerate(drawn if drawn.ndim == 2 else (), 1)
        }
    return tables


def _fields_and_u(outcome: Outcome) -> dict[str, Floats]:
    return {column_of(name): each for name, each in outcome.fields.items()} | {"u": outcome.u[0]}


def write_tables(outcome: Outcome, directory: Path) -> None:
    """Write all CSV tables and summary.json, on one rank."""
    for name, columns in tables_of(outcome).items():
        write_columns(directory / name, outcome.problem.cell_table(columns, name == "states.csv"))
    if numbers := {name: each for name, each in outcome.besides_log_k.items() if each.ndim == 1}:
        rows = [[n, *row] for n, row in enumerate(zip(*numbers.values(), strict=True), 1)]
        write_rows(directory / "realisation-parameters.csv", ["realisation", *numbers], rows)
    if outcome.unknowns is not None:
        _write_values(outcome, outcome.unknowns, directory / "field-values.csv")
    if outcome.wells is not None:
        _write_wells(outcome, directory / "well-fit.csv")
    if outcome.budget:
        width = 4 if outcome.problem.experiments else 3
        names = ("time", "name", "inflow", "experiment")[:width]
        write_rows(directory / "budget.csv", names, [row[:width] for row in outcome.budget])
    for name, header in _INTERVALS.items():
        if found := outcome.summary.get(name):
            given = [key for key in _OPTIONAL if any(row.get(key) is not None for row in found)]
            rows = [[each[key] for key in (*header, *given)] for each in found]
            write_rows(directory / f"{name}.csv", [*header, *given], rows)
    write_json(directory / "summary.json", outcome.summary)


def write_cells(
    path: Path, points: Floats, columns: Mapping[str, Floats], frame: Frame | None = None
) -> None:
    """Write a CSV table with a row for each point: its coordinates, then the `columns`."""
    axes = (frame or Frame.plain(points.shape[1])).to_columns(points)
    write_columns(path, {**axes, **columns})


def write_columns(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write numeric columns as CSV, to 15 digits. NaN becomes an empty cell."""
    arrays = list(columns.values())
    row = ",".join(["%.15g"] * len(arrays)) + "\n"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow(columns)
        for rows in blocks(len(arrays[0]), 10_000):
            block = np.column_stack([array[rows] for array in arrays])
            file.write((row * len(block) % tuple(block.ravel().tolist())).replace("nan", ""))


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write rows as CSV, with text escaped so that a spreadsheet does not run it as a formula."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return spreadsheet_safe(value)
        return f"{value:.15g}" if isinstance(value, float) else value

    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *([*map(cell, r)] for r in rows)])


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    path.write_text(json.dumps(plain(content), indent=1) + "\n", encoding="utf-8")


def write_suggestions(path: Path, suggestions: Suggestions, problem: Problem) -> None:
    """Write the suggested measurement locations as CSV, the best first."""
    axes = problem.place_columns(suggestions.points, suggestions.cells)
    points = np.column_stack(list(axes.values())).tolist()
    header = [*axes, "rank", "variance_reduction", "name"]
    parts = zip(points, suggestions.reductions, suggestions.names, strict=True)
    rows = [[*point, rank, gain, name] for rank, (point, gain, name) in enumerate(parts, 1)]
    write_rows(path, header, rows)


def _write_values(outcome: Outcome, unknowns: Cells, path: Path) -> None:
    """Write field-values.csv, with a row for each node, cell or zone of each unknown field."""
    columns = outcome.problem.frame.to_columns(unknowns.centroids) | {"value": outcome.log_k}
    columns |= {} if outcome.log_k_std is None else {"std": outcome.log_k_std}
    table = np.column_stack(list(columns.values()))
    named = unknowns.entries_by_name.items()
    rows = ([name, *row] for name, own in named for row in table[own].tolist())
    write_rows(path, ["field", *columns], rows)


def _write_wells(outcome: Outcome, path: Path) -> None:
    """Write well-fit.csv, with each observation beside its simulated and held-out values."""
    problem = outcome.problem
    experiments, rows = np.array(["", *outcome.problem.experiments], object), list[Sequence[Any]]()
    in_time = any(np.isfinite(well.samples.times).any() for well in (outcome.wells or {}).values())
    for quantity, well in (outcome.wells or {}).items():
        samples = well.samples
        read = outcome.quantities_read() if quantity == "u" else [quantity] * len(samples)
        kinds = ["u" if quantity == "u" and name.startswith("u") else name for name in read]
        points = np.array(list(problem.place_columns(samples.points, samples.places).values()))
        columns = [
            *(samples.names, np.where(samples.are_drawdowns, "drawdown", kinds).tolist()),
            experiments[samples.states],
            *(_column(axis, samples) for axis in points),
            *(samples.values, [std or None for std in samples.std], well.simulated),
            *(_column(each, samples) for each in (well.held_out, well.held_out_kriging)),
            *(well.flagged.astype(int), well.errors),
            *[_column(samples.times, samples)] * in_time,
            *(_column(each, samples) for each in (well.held_out_std, well.held_out_interpolation)),
        ]
        if outcome.components:
            columns.append(
                [name[2:] if kind == "u" else None for name, kind in zip(read, kinds, strict=True)]
            )
        rows += zip(*columns, strict=True)
    header = [
        "name",
        "quantity",
        "experiment",
        *problem.place_columns(problem.centroids[:0], np.empty(0, int)),
        "observed",
        "std",
    ]
    header += ["simulated", "held_out", "held_out_kriging", "flagged", "error", *["time"] * in_time]
    header += ["held_out_std", "held_out_interpolation"]
    write_rows(path, header + ["component"] * bool(outcome.components), rows)


def _column(values: Floats | None, samples: Readings) -> list[float | None]:
    """Return a cell for each sample, which is empty where there is no value."""
    if values is None:
        return [None] * len(samples)
    return [None if math.isnan(value) else value for value in values.tolist()]
