"""Find the columns of a table that hold times, and parse dates and times of day."""

import re
from collections.abc import Collection, Sequence
from datetime import date
from functools import cache

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.io.tables.text import Row

_WORDS = re.compile(
    r"dates?|datetime|timestamp|time|dt|tm|day|week|month|quarter|season|year|yr|period|kper"
    r"|zeit|monat|jahr|fecha|mes|mois|annee|année"
)
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)\.?"
)
_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}|(?:19|20)\d\d[-/][01]\d"
    rf"|[01]?\d/(?:19|20)\d\d|(?:\d\d?[-. ]*)?{_MONTH}(?:[-, ]+\d{{1,4}}){{1,2}})"
    r"(?:[t ]+\d\d?:\d\d.*)?|\d\d?:\d\d(?::\d\d)?",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?:^|[t ,]+)(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]m)?"
    r" ?(?:z|utc|gmt)?(?:([-+]\d\d):?(\d\d)?)?$"
)
_NUMERIC = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{4})")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
DAY = 86_400.0


def is_time_of_day(cell: str) -> bool:
    """Return whether a cell is hours and minutes with no date."""
    found = _CLOCK.search(cell.strip().lower()[:60])
    return bool(found and found.start() == 0)


def parse_seconds(cells: Sequence[str], labels: Sequence[str], day_first: bool | None) -> Floats:
    """Return dates as seconds since 1970, or times of day with no date as seconds since 0:00.

    `labels` name the cells in messages. If `day_first` is None, the dates themselves must show it.
    """
    seconds, days = np.zeros(len(cells)), []
    for row, cell in enumerate(cells):
        text = cell.strip().lower()[:60]
        if clock := _CLOCK.search(text):
            hours, minutes, rest, am_pm, zone, zone_minutes = clock.groups()
            hour = int(hours) % 12 + 12 * (am_pm == "pm") if am_pm else int(hours)
            seconds[row] = 3600 * hour + 60 * int(minutes) + float((rest or "0").replace(",", "."))
            if zone:
                seconds[row] -= 3600 * int(zone) + 60 * int(zone[0] + (zone_minutes or "0"))
        days.append(text[: clock.start()] if clock else text or "?")
    if not any(days):
        return seconds
    if day_first is None:
        day_first = _is_day_first(days, labels)
    for row, text in enumerate(days):
        try:
            seconds[row] += DAY * _day_of(text, day_first)
        except (ValueError, StopIteration):
            raise InputError(
                f"{labels[row]}: '{cells[row][:40]}' is not a date. Write one such as 2024-03-31 "
                "or 2024-03-31 14:30."
            ) from None
    return seconds


def _is_day_first(days: list[str], labels: Sequence[str]) -> bool:
    """Infer whether numeric dates have the day first. Refuse them if either order fits."""
    found = [match for text in dict.fromkeys(days) if (match := _NUMERIC.fullmatch(text))]
    if any(int(match[1]) > 12 or match[2] == "." for match in found):
        return True
    ambiguous = [match for match in found if int(match[1]) != int(match[3])]
    if ambiguous and all(int(match[3]) <= 12 for match in found):
        raise InputError(
            f"{labels[days.index(ambiguous[0][0])]}: '{ambiguous[0][0]}' may have its day or its "
            "month first. Set day_first = true or false under [time], or write the year first."
        )
    return False


@cache
def _day_of(text: str, day_first: bool) -> int:
    """Return a date as days since 1970. Two-digit years are taken as 1969 to 2068."""
    numbers = re.findall(r"\d+", text)
    if word := re.search(_MONTH, text):
        month = _MONTHS.index(word[0][:3]) + 1
        day, year = numbers[::-1] if len(numbers[0] if numbers else "") == 4 else numbers
    elif re.fullmatch(r"\d{4}([-/.])\d\d?\1\d\d?", text):
        year, month, day = numbers[0], int(numbers[1]), numbers[2]
    elif _NUMERIC.fullmatch(text):
        day, month, year = numbers[not day_first], int(numbers[day_first]), numbers[2]
    else:
        raise ValueError(text)
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    return (date(century + int(year), month, int(day)) - date(1970, 1, 1)).days


def is_date(cell: str) -> bool:
    """Return whether a cell is a date or a time of day, in any order of day and month."""
    return bool(_DATE.fullmatch(cell.strip()[:60]))


def date_columns(header: Row, first: Row, taken: Collection[int]) -> list[int]:
    """Return the columns, besides those `taken`, whose header or `first` record is a time."""
    return [
        index
        for index, (name, cell) in enumerate(zip(header, first, strict=False))
        if index not in taken and (_names_time(name) or is_date(cell))
    ]


def _names_time(header: str) -> bool:
    """Return whether a header has a word such as "date" or "year" outside its unit."""
    # The day of "m3/day" is a unit.
    name = re.split(r"[(\[/]|[ _]per[ _]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:200]))[0]
    return any(map(_WORDS.fullmatch, re.findall(r"[^\W\d_]+", name.lower())))
