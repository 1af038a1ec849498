"""Find a table in its file: the sheet or the delimiter, the header, and the rows below it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from fem_pickle.base.errors import InputError
from fem_pickle.io.input_file import read_first_bytes
from fem_pickle.io.tables.headers import ColumnFinder
from fem_pickle.io.tables.sheets import read_sheets
from fem_pickle.io.tables.text import (
    DELIMITERS,
    FALLBACK_ENCODING,
    Block,
    Row,
    detect_encoding,
    read_blocks,
    split_line,
)

_HEADER_SEARCH_ROWS = 200
_MOST_COMMENTS = 20_000


@dataclass(frozen=True)
class Layout:
    """A layout is a table's header, with an iterator over the rows below it."""

    source: str  # The file and its sheet, as messages name them.
    header: Row
    header_row: int
    blocks: Iterator[Block]
    delimiter: str | None = None  # None in a workbook.
    encoding_guessed: bool = False


@contextmanager
def open_table(
    path: Path, finder: ColumnFinder, sheet: str | None, encoding: str | None
) -> Iterator[Layout]:
    """Open a text table or a workbook, whichever the content is."""
    start = read_first_bytes(path, "table")
    if start.startswith(b"PK\x03\x04"):
        yield _workbook_layout(path, finder, sheet)
        return
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV."
        )
    if sheet is not None:
        raise InputError(
            f'{path} is not a workbook, so it has no sheets. Remove sheet = "{sheet}".'
        )
    known = detect_encoding(path, start, encoding)
    errors = "strict" if known else "replace"
    try:
        with path.open(encoding=known or FALLBACK_ENCODING, errors=errors, newline="") as file:
            yield _text_layout(path, file, finder, encoding_guessed=known is None)
    except UnicodeError:
        raise InputError(
            f"{path} is not valid {known} text. Save it as CSV in UTF-8, or set `encoding` to "
            "the one that it has."
        ) from None


def _text_layout(path: Path, file: TextIO, finder: ColumnFinder, encoding_guessed: bool) -> Layout:
    """Find the header and the delimiter of a text table, by trying each on the first lines."""
    lines = _opening_lines(file)
    delimiters: tuple[str, ...] = DELIMITERS
    found: tuple[Row, str, int, int] | None = None  # header, delimiter, its first and last row
    best: tuple[int, int, Row] = (0, 0, [])
    for number, line in enumerate(lines, 1):
        if declared := re.match(r'"?sep=([^\w"\r\n])', line, re.IGNORECASE):
            delimiters = (declared[1], *DELIMITERS)
            continue
        # A title may name the columns too, so the header is the last such row above the data.
        if found and sum(map(_is_numeric, split_line(line, found[1]))) >= min(2, len(found[0]) - 1):
            break
        last = _last_line(lines, number)
        for delimiter in delimiters:
            header = _split_header("".join(lines[number - 1 : last]), delimiter)
            score = finder.score(header)
            if score == len(finder.required):
                # Below a header, such words between spaces are a comment.
                if not (found and found[1] != " " and delimiter == " "):
                    found = (header, delimiter, number, last)
                break
            if _closeness(score, header, delimiter) > best[0]:
                best = (_closeness(score, header, delimiter), number, header)
    if found is None:
        return _without_header(str(path), finder, best[2], best[1])
    header, delimiter, number, last = found
    blocks = read_blocks(path, chain(lines[last:], file), delimiter, last, len(header))
    return Layout(str(path), header, number, blocks, delimiter, encoding_guessed)


def _opening_lines(file: TextIO) -> list[str]:
    """Return the lines that may hold the header. Thousands of comments may come first."""
    lines, plain = [], 0
    for line in islice(file, _MOST_COMMENTS):
        lines.append(line.lstrip("\ufeff"))
        plain += not lines[-1].startswith("#")
        if plain == _HEADER_SEARCH_ROWS:
            break
    return lines


def _is_numeric(cell: str) -> bool:
    return bool(re.match(r"\s*[-+−]?[.,]?\d", cell))


def _last_line(lines: list[str], first: int) -> int:
    """Return the line on which a header ends, since a quoted cell may hold a line break."""
    if not re.search(r'(^|[,;\t])"[^"]*$', lines[first - 1]):
        return first
    for last in range(first, min(first + 20, len(lines)) + 1):
        if "".join(lines[first - 1 : last]).count('"') % 2 == 0:
            return last
    return first


def _split_header(line: str, delimiter: str) -> Row:
    """Split a line that may be the header into its cells."""
    if delimiter != " ":
        return split_line(line, delimiter)
    # NumPy writes "# x y value", and "Head (m)" is one column.
    return split_line(re.sub(r"\s+(?=[(\[])", "", line.lstrip("#% ")), delimiter)


def _closeness(score: int, row: Row, delimiter: str | None = None) -> int:
    """Rank a row that is not a full header, so that the error can quote the likeliest one."""
    words = sum(bool(re.match(r"\s*[^\W\d]", cell)) for cell in row)
    all_words = words > 1 and words == sum(bool(cell.strip()) for cell in row)
    return 1000 * score + (min(words, 999) if all_words and delimiter != " " else 0)


def _without_header(source: str, finder: ColumnFinder, likeliest: Row, row: int) -> Layout:
    """Return an empty layout with the likeliest header, or refuse a table that has none."""
    if not likeliest:
        raise InputError(
            f"{source} has no header that names its columns. Put a row such as "
            f"'{','.join(finder.required)}' above the numbers."
        )
    return Layout(source, likeliest, row, iter(()))  # `locate` then names the missing column.


def _workbook_layout(path: Path, finder: ColumnFinder, sheet: str | None) -> Layout:
    """Find the one sheet of a workbook that has the wanted columns."""
    layouts: dict[str, Layout] = {}
    best: tuple[int, int, Row, str] = (0, 0, [], str(path))
    for name, rows in read_sheets(path, sheet).items():
        source = f"{path}, sheet '{name}'"
        for number, row in enumerate(rows[:_HEADER_SEARCH_ROWS], 1):
            score = finder.score(row)
            if score == len(finder.required):
                block = Block(rows[number:], np.arange(number, len(rows)) + 1)
                layouts[name] = Layout(source, row, number, iter([block]))
                break
            if _closeness(score, row) > best[0]:
                best = (_closeness(score, row), number, row, source)
    if len(layouts) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, layouts))} each hold such a table. "
            f'Choose one with sheet = "{next(iter(layouts))}".'
        )
    if layouts:
        return next(iter(layouts.values()))
    return _without_header(best[3], finder, best[2], best[1])
