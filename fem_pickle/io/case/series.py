"""Read time series of levels, rates and flows from tables."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.io.case.clock import Clock
from fem_pickle.io.case.schema import TableKeys
from fem_pickle.io.tables.reader import RowLabels, Table, read_table
from fem_pickle.models.groundwater.conditions import Series
from fem_pickle.models.observations.merging import group_rows

# Each series costs a solve of its own.
MOST_SERIES = 300


def read_timed(
    path: Path, keys: TableKeys, clock: Clock, are_readings: bool = False
) -> tuple[Table, Floats]:
    """Read a table of times and `value`. Return it, and the model time of each row.

    If `are_readings`, it may have a `std` column, and rows without a value are skipped.
    """
    table = read_table(
        path,
        numbers=["value"],
        optional_numbers=["std"] * are_readings,
        lenient_texts=["time", "unit"],
        dated=True,
        reading="value" if are_readings else None,
        quantity="series",
        **keys.model_dump(include={"columns", "sheet", "decimal", "encoding"}),
    )
    return table, times_of(table, clock)


def times_of(table: Table, clock: Clock) -> Floats:
    """Return the model time of each row. Refuse a table that has no times."""
    if (times := clock.of_table(table)) is None:
        raise InputError(
            f"{table.path} has no column of times or dates. Call one 'time', or name it with "
            'columns = { time = "its header" }.'
        )
    return times


def series_of(table: Table, times: Floats, values: Floats, rows: Ints | None = None) -> Series:
    """Return the `Series` of a table's times and values, or of some `rows` of them."""
    rows = np.arange(len(times)) if rows is None else rows
    return Series(
        times[rows], values[rows], labels=RowLabels(replace(table, rows=table.rows[rows]))
    )


def rows_of_places(table: Table, points: Floats, times: Floats) -> Iterator[Ints]:
    """Yield the row indices of each location in a table that holds several time series.

    If a time repeats at one location, the `name` column distinguishes the wells there.
    """
    places = group_rows(points)[1]
    if len(group_rows(np.c_[places, times])[0]) < len(times) and "name" in table.texts:
        places = group_rows(np.c_[places, np.unique(table.texts["name"], return_inverse=True)[1]])[
            1
        ]
    if places.max() >= MOST_SERIES:
        raise InputError(
            f"{table.path} has times, so each of its {places.max() + 1:,} places is a series, and "
            f"{MOST_SERIES} is the most. Drop that column, and give one series for all as a key."
        )
    return (np.flatnonzero(places == place) for place in range(places.max() + 1))
