"""Split delimited text into rows of cells, in any encoding that a spreadsheet saves."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Ints
from fem_pickle.base.errors import InputError

type Row = list[str]

DELIMITERS = (",", ";", "\t", "|", " ")
FALLBACK_ENCODING = "cp1252"
_BLOCK_ROWS = 2048  # Bounds the memory held as Python strings.
_LINE_BREAK = re.compile(r"\r\n?|\n")
_BYTE_ORDER_MARKS = (  # UTF-32 comes first, since its mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class Block:
    """A block holds consecutive rows, and the number that an editor shows for each."""

    cells: list[Row]
    rows: Ints


def detect_encoding(path: Path, start: bytes, declared: str | None) -> str | None:
    """Return the encoding: marked, `declared` or inferred. An unknown code page gives None.

    `start` is the file's first bytes.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if declared is not None:
        try:
            "x".encode(declared)
        except (LookupError, ValueError):
            raise InputError(
                f'{path}: encoding = "{declared}" is not a known encoding. '
                'Use a name such as "utf-8", "cp1252" or "cp1251".'
            ) from None
        return declared
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if re.search(rb"[\x00-\x08]", start.rstrip(b"\0")) or start.startswith(b"%PDF"):
        raise InputError(f"{path} is a binary file, not a table. Save it as CSV or .xlsx.")
    return "utf-8" if _is_utf8(path) else None


def _is_utf8(path: Path) -> bool:
    """Return whether the whole file decodes as UTF-8."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        try:
            while chunk := file.read(1 << 20):
                decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return False
    return True


def looks_western(text: str) -> bool:
    """Return whether text read as Windows-1252 is plausible in a Western language."""
    # Other scripts come out as runs of accented letters, or with stray symbols.
    stray = re.search(r"[^\x00-\x7fÀ-ÖØ-öø-ÿŠšŽžŒœ°µºª²–—‘’“”€\xa0]", text)
    return not stray and not re.search(r"[^\x00-\x7f]{3}", text)


def split_line(line: str, delimiter: str) -> Row:
    """Return the cells of one line, or none if it cannot be split."""
    try:
        return next(
            csv.reader(_tidy([line], delimiter), delimiter=delimiter, skipinitialspace=True), []
        )
    except csv.Error:
        return []


def read_blocks(
    path: Path, lines: Iterable[str], delimiter: str, header_row: int, width: int
) -> Iterator[Block]:
    """Yield the rows of `lines` in blocks. They follow a header of `width` cells."""
    reader = csv.reader(_tidy(lines, delimiter), delimiter=delimiter, skipinitialspace=True)
    while True:
        first = header_row + reader.line_num + 1
        cells: list[Row] = []
        try:
            cells.extend(islice(reader, _BLOCK_ROWS))
        except csv.Error:
            raise _open_quote(path, first + sum(map(_count_lines, cells))) from None
        if not cells:
            return
        rows = np.arange(first, header_row + reader.line_num + 1)
        if len(rows) != len(cells):
            rows = first + np.cumsum([0, *map(_count_lines, cells[:-1])])
            for number, row in zip(rows, cells, strict=True):
                if any(_swallows_rows(cell, delimiter, width) for cell in row):
                    raise _open_quote(path, number)
        yield Block(cells, rows)


def _tidy(lines: Iterable[str], delimiter: str) -> Iterable[str]:
    """Treat tabs as spaces, and strip the lines, if the delimiter is a space."""
    if delimiter != " ":
        return lines
    return (line.replace("\t", " ").strip() + "\n" for line in lines)


def _count_lines(row: Row) -> int:
    """Return how many lines of the file a row takes, as quoted cells may hold line breaks."""
    return 1 + sum(len(_LINE_BREAK.findall(cell)) for cell in row)


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Return whether a quoted cell of several lines seems to hold records of the table."""
    for line in _LINE_BREAK.split(cell)[1:]:
        parts = line.split(delimiter)
        numeric = sum(bool(re.fullmatch(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*", p)) for p in parts)
        if numeric >= 2 and len(parts) >= min(width, 3):
            return True
    return False


def _open_quote(path: Path, row: int) -> InputError:
    """Return the error for a quotation mark that is never closed."""
    return InputError(
        f'{path}, row {row}: a quotation mark (") opens a cell that runs on over the next rows. '
        "Close it or remove it."
    )
