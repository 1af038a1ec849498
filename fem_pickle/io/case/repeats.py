"""Handle rows of a boundary or source table that repeat a location in a steady case."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.io.tables.reader import Table
from fem_pickle.models.observations.merging import MOST_REPEATS, group_rows, short_list


def spans_dates(table: Table, rows: Ints, groups: Ints) -> Bools:
    """Return whether each group has more than one date. `groups` has an entry for each row."""
    count = int(groups.max(initial=-1)) + 1
    if table.dates is None:
        return np.zeros(count, bool)
    return _count_distinct(_as_integers(table.dates)[rows], groups, count) > 1


def steady_rows(table: Table, points: Floats, notes: list[str]) -> tuple[Table, Floats]:
    """Replace the dated rows of each location by their mean. Return the table and its points."""
    if table.dates is None:
        return table, points
    rows = np.arange(len(points))
    kinds = _as_integers([each.lower() for each in table.texts.get("kind", [""] * len(rows))])
    locations = group_rows(np.column_stack([points, kinds]))[1]
    dated = spans_dates(table, rows, locations)[locations]
    if not dated.any():
        return table, points
    # Names distinguish two wells at one location, unless every row has a name of its own.
    names = _as_integers(table.texts.get("name", [""] * len(rows)))
    wells = group_rows(np.column_stack([locations, names]))[1]
    names[~np.isin(locations, locations[spans_dates(table, rows, wells)[wells]])] = 0
    firsts, groups = group_rows(np.column_stack([np.where(dated, locations, -1 - rows), names]))

    def mean(column: Floats) -> Floats:
        known = ~np.isnan(column)
        with np.errstate(invalid="ignore"):
            return np.bincount(groups, np.where(known, column, 0)) / np.bincount(groups, known)

    repeated = _list_rows(table, firsts[np.bincount(groups) > 1])
    notes.append(
        f"{table.path}: {dated.sum():,} dated rows repeat a place. The case is steady, so each "
        f"takes the plain mean of its rows: {repeated}. If their "
        "periods differ in length, give one row with the mean over time."
    )
    merged = replace(
        table,
        numbers={name: mean(column) for name, column in table.numbers.items()},
        texts={name: [column[row] for row in firsts] for name, column in table.texts.items()},
        rows=table.rows[firsts],
        dates=None,
    )
    return merged, points[firsts]


def note_summed_rows(table: Table, points: Floats, kind: str, notes: list[str]) -> None:
    """Warn if rows at one location, which will be summed, look like an undated time series."""
    names = _as_integers(table.texts.get("name", [""] * len(points)))
    firsts, locations = group_rows(points)
    counts = np.bincount(locations)
    # A few river reaches may share a cell, and differently named wells may share a location.
    repeated = counts > MOST_REPEATS
    if kind == "well":
        repeated |= counts > _count_distinct(names, locations, len(firsts))
    if repeated.any():
        notes.append(
            f"{table.path}: rows that repeat a place are summed: "
            f"{_list_rows(table, firsts[repeated])}. "
            "If they are a series in time, add a column 'date' to have their mean taken."
        )


def _as_integers(texts: list[str]) -> Ints:
    """Return an integer for each text, the same for equal texts."""
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(text, len(numbers)) for text in texts], int)


def _count_distinct(numbers: Ints, groups: Ints, count: int) -> Ints:
    """Return how many different numbers each of the `count` groups holds."""
    pairs = np.unique(np.column_stack([groups, numbers]), axis=0)
    return np.bincount(pairs[:, 0], minlength=count)


def _list_rows(table: Table, rows: Ints) -> str:
    """List rows for a message, by name or else by row number."""
    names = table.texts.get("name")
    return short_list((names and names[row]) or f"row {table.rows[row]}" for row in rows)
