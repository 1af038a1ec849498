"""Rows of a boundary or a source that repeat a place, in a steady case."""

from dataclasses import replace

import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.io.tables.reader import Table
from fem_pickle.models.merging import MOST_REPEATS, group_rows, short_list


def spans_dates(table: Table, rows: Ints, groups: Ints) -> Bools:
    """For each group of these rows, whether it has more than one date."""
    count = int(groups.max(initial=-1)) + 1
    if table.dates is None:
        return np.zeros(count, bool)
    return _distinct(_numbered(table.dates)[rows], groups, count) > 1


def steady_rows(table: Table, points: Floats, notes: list[str]) -> tuple[Table, Floats]:
    """The table with the dated rows of each place as their mean, and its points."""
    if table.dates is None:
        return table, points
    rows = np.arange(len(points))
    kinds = _numbered([each.lower() for each in table.texts.get("kind", [""] * len(rows))])
    spots = group_rows(np.column_stack([points, kinds]))[1]
    dated = spans_dates(table, rows, spots)[spots]
    if not dated.any():
        return table, points
    # Names part two wells at one place, unless they only number the rows.
    names = _numbered(table.texts.get("name", [""] * len(rows)))
    wells = group_rows(np.column_stack([spots, names]))[1]
    names[~np.isin(spots, spots[spans_dates(table, rows, wells)[wells]])] = 0
    firsts, groups = group_rows(np.column_stack([np.where(dated, spots, -1 - rows), names]))

    def mean(column: Floats) -> Floats:
        known = ~np.isnan(column)
        with np.errstate(invalid="ignore"):
            return np.bincount(groups, np.where(known, column, 0)) / np.bincount(groups, known)

    repeated = _named(table, firsts[np.bincount(groups) > 1])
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
    """Rows at one place add up, which is wrong for a series whose dates were not recognised."""
    names = _numbered(table.texts.get("name", [""] * len(points)))
    firsts, spots = group_rows(points)
    counts = np.bincount(spots)
    # A few reaches of a river may well share a cell, and wells with names of their own a place.
    repeated = counts > MOST_REPEATS
    if kind == "well":
        repeated |= counts > _distinct(names, spots, len(firsts))
    if repeated.any():
        notes.append(
            f"{table.path}: rows that repeat a place are summed: {_named(table, firsts[repeated])}."
            " If they are a series in time, add a column 'date' to have their mean taken."
        )


def _numbered(texts: list[str]) -> Ints:
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(text, len(numbers)) for text in texts], int)


def _distinct(numbers: Ints, groups: Ints, count: int) -> Ints:
    pairs = np.unique(np.column_stack([groups, numbers]), axis=0)
    return np.bincount(pairs[:, 0], minlength=count)


def _named(table: Table, rows: Ints) -> str:
    names = table.texts.get("name")
    return short_list((names and names[row]) or f"row {table.rows[row]}" for row in rows)
