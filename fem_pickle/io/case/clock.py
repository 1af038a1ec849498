"""Convert the times and dates in a case to model time, which counts from 0 in the case's unit."""

import re
from datetime import date

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.units import Unit
from fem_pickle.io.case.conversion import Converter
from fem_pickle.io.tables.dates import is_date, is_time_of_day, parse_seconds
from fem_pickle.io.tables.numbers import NO_DATA_CODES, NumberColumn
from fem_pickle.io.tables.reader import RowLabels, Table
from fem_pickle.io.tables.units import duration_in

type When = float | str | date

# Numbers under these headers count in a calendar, and not from the start.
_CALENDAR = re.compile(r"(date|month|quarter|season|year|yr|period|kper|week|timestamp)s?\b.*")


class Clock:
    """A clock converts elapsed times, dates and times of day to model time.

    Attributes:
        origin: The date of time 0, in seconds since 1970. Without it, dates are refused.
        first_dates: While this is a list and there is no origin, dates are accepted, and each
            table's earliest is appended. `clock_for` finds the default origin in this way.
    """

    def __init__(
        self, converter: Converter, origin: When | None = None, day_first: bool | None = None
    ) -> None:
        self._converter, self._day_first = converter, day_first
        self.origin = None if origin is None else self.instant(origin, "origin")
        self.first_dates: list[float] | None = None

    def instant(self, when: When, label: str) -> float:
        """Return a date as seconds since 1970."""
        return float(parse_seconds([str(when)], [label], self._day_first)[0])

    def of_key(self, when: When, label: str) -> float:
        """Return the model time of a key's number or date."""
        if isinstance(when, int | float):
            return float(when)
        return float(self._since_origin(np.array([self.instant(when, label)]), label)[0])

    def of_table(self, table: Table) -> Floats | None:
        """Return the model time of each row, or None if the table has no column of times.

        A column of elapsed times is used if it is the `time` column or there are no dates.
        Otherwise dates are used, joined to any column of times of day. Times such as 0:30 with no
        date count as elapsed if they begin within the first hour.
        """
        labels, columns = RowLabels(table), table.time_columns
        numeric = [h for h, cells in columns.items() if not is_date(_first(cells))]
        dated = [h for h in columns if h not in numeric and not is_time_of_day(_first(columns[h]))]
        clocks = [h for h in columns if h not in numeric and h not in dated]
        numeric = [h for h in numeric if not _CALENDAR.fullmatch(h.lower())]
        if numeric and (not dated or table.headers.get("time", "\0") in numeric[0]):
            if not is_time_of_day(_first(columns[numeric[0]])):
                return self._elapsed_times(table, numeric[0])
            clocks = numeric
        if dated:
            cells = columns[dated[0]]
            if clocks and ":" not in _first(cells):
                cells = [
                    f"{day.strip()} {clock}"
                    for day, clock in zip(cells, columns[clocks[0]], strict=True)
                ]
            return self._since_origin(parse_seconds(cells, labels, self._day_first), labels[0])
        if clocks and (seconds := parse_seconds(columns[clocks[0]], labels, None)).min() < 3600:
            return seconds * self._second(labels[0])
        for header, cells in columns.items():
            raise InputError(
                f"{labels[0]}, column '{header}': '{cells[0][:40]}' is neither a time since the "
                "start nor a whole date. Give a column 'time' of either kind."
            )
        return None

    def _elapsed_times(self, table: Table, header: str) -> Floats:
        """Parse a column of elapsed times, and convert it from the unit in its header."""
        column = NumberColumn(str(table.path), header, table.mark, required=True)
        column.extend(table.time_columns[header], table.rows)
        times = column.finish(table.mark)
        for row in np.flatnonzero(np.isin(times, NO_DATA_CODES) & (times < 0)):
            raise column.error(table.rows[row], "this is a code for no data. Give the time.")
        place, units = f"{table.path}, column '{header[:60]}'", self._converter.units
        if (unit := duration_in(header)) is None or re.search(r"\d.*[)\]]", header):
            if re.search(r"[(\[]", header):
                raise InputError(
                    f"{place}: this is no known unit of time. Write s, min, h, d or yr, or remove "
                    "it if the numbers are in the time of the case."
                )
            return times
        if units is None:
            self._converter.note(
                f"{place} is in {unit.in_words()}, and is taken as it stands, so every rate must "
                "be in that unit too. To have it converted, add [units] with length and time."
            )
        return times * self._converter.factor(place, unit, "time")

    def _since_origin(self, seconds: Floats, label: str) -> Floats:
        """Convert seconds since 1970 to model time."""
        second = self._second(label)
        if self.origin is None and self.first_dates is not None:
            self.first_dates.append(float(seconds.min()))
            return (seconds - seconds.min()) * second
        if self.origin is None:
            raise InputError(
                f"{label} has a date, but nothing says on which date time 0 falls. Give it as "
                "origin = 2024-03-31T14:30:00 under [time], or in the [[experiment]]."
            )
        return (seconds - self.origin) * second

    def _second(self, label: str) -> float:
        """Return the length of one second in the case's unit of time."""
        if (units := self._converter.units) is None:
            raise InputError(
                f"{label} has a date or a clock time, so the case needs a unit of time. Add "
                '[units] with length and time, such as "m" and "d".'
            )
        return Unit.of({"s": 1}).factor_to(units.unit(0, 1))


def _first(cells: list[str]) -> str:
    """Return the first cell that is not blank."""
    return next((cell for cell in cells if cell.strip()), "")
