"""Read named columns from a CSV, TSV or .xlsx table."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.io.tables.dates import date_columns
from fem_pickle.io.tables.headers import ColumnFinder
from fem_pickle.io.tables.layout import open_table
from fem_pickle.io.tables.numbers import NumberColumn, describe_code, find_no_data_code
from fem_pickle.io.tables.records import Records
from fem_pickle.io.tables.text import looks_western


@dataclass(frozen=True)
class Table:
    """A table holds the wanted columns by standard name, without optional ones that are absent.

    Attributes:
        path: The file.
        numbers: Numeric columns, each of shape (n,). A blank in an optional one is NaN.
        texts: Text columns, trimmed.
        rows: Each record's row number as an editor or a spreadsheet shows it, shape (n,).
        skipped: How many rows were left out for having no reading.
        headers: Each column's header as written, with any unit from the row below in brackets.
        warnings: What was assumed in reading the file.
        statuses: The words, such as "dry", in the rows that were left out, with their counts.
        dates: Each record's date and time as written, if they were asked for and are there.
        time_columns: The cells of each column of times or dates, by header, with `time` first.
        mark: The decimal mark, if it is clear.
    """

    path: Path
    numbers: dict[str, Floats]
    texts: dict[str, list[str]]
    rows: Ints
    skipped: int
    headers: dict[str, str]
    warnings: tuple[str, ...] = ()
    statuses: Mapping[str, int] = field(default_factory=dict)
    dates: list[str] | None = None
    time_columns: Mapping[str, list[str]] = field(default_factory=dict)
    mark: str | None = None


class RowLabels(Sequence[str]):
    """This sequence gives "file, row N" for each row of a table, formatted only on demand."""

    def __init__(self, table: Table) -> None:
        self._path, self._rows = table.path, table.rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        return f"{self._path}, row {self._rows[index]}"


def read_table(
    path: Path,
    *,
    numbers: Sequence[str],
    optional_numbers: Sequence[str] = (),
    texts: Sequence[str] = (),
    optional_texts: Sequence[str] = (),
    lenient_texts: Sequence[str] = (),
    dated: bool = False,
    reading: str | None = None,
    quantity: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read the named columns of a text table or a workbook.

    Args:
        path: The file. Its content, not its extension, decides how it is read.
        numbers: Numeric columns that every record has.
        optional_numbers: Numeric columns that may be absent or have blanks.
        texts: Text columns that every record has.
        optional_texts: Text columns that may be absent or have blanks.
        lenient_texts: Optional text columns that are never refused, even if several headers match.
        dated: Whether to look for dates.
        reading: The numeric column whose blank cell or status means that a row has no reading.
        quantity: "u", "drawdown", "series" or "log_k", which selects the usual headers for `value`.
        columns: The user's header for a standard name.
        sheet: The workbook's sheet, by default the only one with these columns.
        decimal: "." or ",", by default what the numbers show.
        encoding: The encoding of a text file that has no byte-order mark.

    Raises:
        InputError: The table is faulty or ambiguous, or has no record.
    """
    required = [*numbers, *texts]
    optional = [*optional_numbers, *optional_texts]
    finder = ColumnFinder(required, optional, quantity, columns or {}, lenient_texts)
    _check_options(path, finder, decimal)
    with open_table(path, finder, sheet, encoding) as layout:
        source = layout.source
        indices = finder.locate(f"{source}, row {layout.header_row}", layout.header)
        headers = {name: layout.header[index].strip() for name, index in indices.items()}
        parsers = {
            name: NumberColumn(
                source, headers[name], decimal, required=name in numbers and name != reading
            )
            for name in (*numbers, *optional_numbers)
            if name in indices
        }
        words: dict[str, list[str]] = {name: [] for name in indices if name not in parsers}
        records = Records(
            layout,
            numeric=[indices[name] for name in numbers],
            required=[indices[name] for name in required],
            reading=indices.get(reading or ""),
        )
        row_blocks: list[Ints] = []
        time_indices: list[int] = []
        dates: dict[int, list[str]] = {}
        for block in records:
            if dated and not row_blocks:
                time_indices = date_columns(layout.header, block.cells[0], indices.values())
                time_indices = [indices["time"], *time_indices] if "time" in words else time_indices
            row_blocks.append(block.rows)
            cells = list(zip(*block.cells, strict=True))
            for name, parser in parsers.items():
                parser.extend(cells[indices[name]], block.rows)
            for name, column in words.items():
                column += map(_tidy_text, cells[indices[name]])
            for index in time_indices:
                dates.setdefault(index, []).extend(cells[index])
    for name in parsers:
        if unit := records.units.get(indices[name]):
            headers[name] += f" ({unit})"
    if not row_blocks:
        lack = f"a reading in '{headers[reading]}'" if reading and records.skipped else "data"
        raise InputError(f"{source} has no row with {lack} below its header. Add at least one.")

    rows = np.concatenate(row_blocks)
    mark = _shared_mark(parsers.values(), layout.delimiter)
    values = {name: parser.finish(mark) for name, parser in parsers.items()}
    if reading in values:
        _check_readings(parsers[reading], values[reading], rows)
    for name in texts:
        if "" in words[name]:
            raise InputError(
                f"{source}, row {rows[words[name].index('')]}, column '{headers[name]}': "
                "the cell is empty. Fill it in, or delete the row."
            )
    warnings = tuple(records.warnings)
    if layout.encoding_guessed:
        warnings += _check_code_page(
            source, {n: w for n, w in words.items() if n not in lenient_texts}, rows
        )
    statuses = dict(records.statuses.most_common())
    joined = list(map(" ".join, zip(*dates.values(), strict=True))) or None
    by_header = {
        layout.header[n].strip() + (f" ({records.units[n]})" if records.units.get(n) else ""): cells
        for n, cells in dates.items()
    }
    return Table(
        path,
        values,
        words,
        rows,
        records.skipped,
        headers,
        warnings,
        statuses,
        joined,
        by_header,
        decimal or mark,
    )


def spreadsheet_safe(text: str) -> str:
    """Return the text, after an apostrophe if a spreadsheet would run it as a formula."""
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{text}" if risky else text


def _tidy_text(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip()


def _check_options(path: Path, finder: ColumnFinder, decimal: str | None) -> None:
    """Refuse a `decimal` that is no decimal mark, and an unknown key in `columns`."""
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: decimal = "{decimal}" is not a decimal mark. Use "." or ",".')
    for name in finder.columns:
        if name not in finder.names:
            offer = suggest_name(name, finder.names)
            raise InputError(f"{path}: `columns` has the unknown key '{name}'. {offer}")


def _shared_mark(parsers: Iterable[NumberColumn], delimiter: str | None) -> str | None:
    """Return the decimal mark of the table as a whole, or None if it is ambiguous."""
    marks = {parser.mark for parser in parsers} - {None}
    if not marks:
        # Semicolons come from locales in which 1.234 may be a thousand and more.
        return None if delimiter == ";" else "."
    return marks.pop() if len(marks) == 1 else None


def _check_readings(column: NumberColumn, values: Floats, rows: Ints) -> None:
    """Refuse a column of readings that holds a hidden blank or a no-data code."""
    if np.isnan(values).any():  # A blank in disguise, such as a zero-width space.
        raise column.error(rows[np.isnan(values)][0], "the cell has no number. Clear it.")
    if (index := find_no_data_code(values)) is not None:
        raise column.error(rows[index], describe_code(values[index], "Leave the cell empty"))


def _check_code_page(source: str, words: dict[str, list[str]], rows: Ints) -> tuple[str, ...]:
    """Refuse text that the fallback code page garbles, and warn of text that it may."""
    remedy = 'Save the file as UTF-8, or set its code page, such as encoding = "cp1250".'
    warnings: tuple[str, ...] = ()
    for column in words.values():
        for row, text in zip(rows, column, strict=True):
            if not text.isascii():
                place = f"{source}, row {row}: the file is not UTF-8, and"
                if not looks_western(text):
                    raise InputError(f"{place} {text[:40]!r} seems garbled. {remedy}")
                assumed = (
                    f"{place} {text[:40]!r} was read as Windows-1252. Is it misspelt? {remedy}"
                )
                warnings = warnings or (assumed,)
    return warnings
