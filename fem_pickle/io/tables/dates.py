"""Which columns of a table say when a row was taken."""

import re
from collections.abc import Collection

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


def is_date(cell: str) -> bool:
    """Whether a cell is a date or a time of day, in any order of day and month."""
    return bool(_DATE.fullmatch(cell.strip()[:60]))


def date_columns(header: Row, first: Row, taken: Collection[int]) -> list[int]:
    """The columns, besides those `taken`, that their header or the first record shows as times."""
    return [
        index
        for index, (name, cell) in enumerate(zip(header, first, strict=False))
        if index not in taken and (_names_time(name) or is_date(cell))
    ]


def _names_time(header: str) -> bool:
    # The day of "m3/day" is a unit.
    name = re.split(r"[(\[/]|[ _]per[ _]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:200]))[0]
    return any(map(_WORDS.fullmatch, re.findall(r"[^\W\d_]+", name.lower())))
