"""Select the rows of data in a table.

Comments, rows of units, footers and empty rows are skipped, and ragged rows are refused.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from fem_pickle.base.errors import InputError
from fem_pickle.io.tables.layout import Layout
from fem_pickle.io.tables.numbers import BLANKS, is_missing
from fem_pickle.io.tables.text import Block, Row
from fem_pickle.io.tables.units import is_depth, is_unit

_FOOTER_ROWS = 20
_MOST_WARNINGS = 3
_OTHER_COMMENTS = ("%", "//", "!", "--", "==")
_FORMAT = re.compile(r"\d*[sdn]|[aif]\d+(\.\d+)?|%[\d.]*[sdfeg]", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|sum|mean|average|avg|median|min|minimum|max|maximum|count|std|stdev"
    r"|summe|gesamt|mittelwert|moyenne|promedio)\W*",
    re.IGNORECASE,
)


class Records:
    """Iterating over this yields blocks of rows that have a reading, as wide as the header.

    Args:
        layout: The open table.
        numeric: Indices of the columns that hold a number in every record.
        required: Indices of the columns that every row must reach.
        reading: Index of the column whose blank cell means that there is no reading.
    """

    def __init__(
        self, layout: Layout, numeric: Sequence[int], required: Sequence[int], reading: int | None
    ) -> None:
        self.layout, self.numeric, self.reading = layout, numeric, reading
        self.skipped = 0
        self.statuses: Counter[str] = Counter()  # what stood in place of a reading
        self.units: dict[int, str] = {}  # by column, from a row below the header
        self.warnings: list[str] = []
        self._width = max(i for i, cell in enumerate(layout.header) if cell.strip()) + 1
        self._least_width = self._width if layout.delimiter == " " else max(required) + 1
        self._first_width: int | None = None

    def __iter__(self) -> Iterator[Block]:
        for block in self._without_footer():
            if not self._is_clean(block.cells):
                numbered = enumerate(zip(block.cells, block.rows.tolist(), strict=True))
                kept = [index for index, (row, number) in numbered if self._keep(row, number)]
                cells = [self._pad(block.cells[index]) for index in kept]
                block = Block(cells, block.rows[kept])
            if block.cells:
                yield block

    def _without_footer(self) -> Iterator[Block]:
        """Yield the blocks, without any notes or summary rows at the end of the table."""
        last = next(self.layout.blocks, None)
        if last is None:
            return
        for block in self.layout.blocks:
            if len(block.cells) < _FOOTER_ROWS:
                last = Block(last.cells + block.cells, np.concatenate([last.rows, block.rows]))
            else:
                yield last
                last = block
        end = len(last.cells)
        while end > 1:
            filled = [cell.strip() for cell in last.cells[end - 1] if cell.strip()]
            if filled and not filled[0].startswith("#"):
                if not self._is_footer(filled, last.cells[0]):
                    break
                self._warn(
                    f"{self.layout.source}, row {last.rows[end - 1]}: {filled[0][:40]!r} is a "
                    "summary or a note below the table, and was left out."
                )
            elif filled and not self._is_comment(last.cells[end - 1]):
                break
            end -= 1
        yield Block(last.cells[:end], last.rows[:end])

    def _warn(self, message: str) -> None:
        if len(self.warnings) < _MOST_WARNINGS:
            self.warnings.append(message)
        elif len(self.warnings) == _MOST_WARNINGS:
            self.warnings.append(f"{self.layout.source}: more such rows were left out.")

    def _is_footer(self, filled: list[str], first_row: Row) -> bool:
        """Return whether a last row, whose non-blank cells are `filled`, is a summary or a note."""
        # A label that the first row has too, such as "mean", describes each reading.
        if _SUMMARY.fullmatch(filled[0]):
            return not any(_SUMMARY.fullmatch(cell.strip()) for cell in first_row)
        # A lone well name is a row with no reading, and several numbers are a garbled record.
        text = " ".join(filled)
        prose = re.match(r"[^\W\d]{2,}(:| +[^\W\d]{2,})|[-=`*_]{3}", text)
        numbers = re.findall(r"(?:^|[\s;,|])[-+]?\d[\d.]*(?=$|[\s;,|])", text)
        return bool(prose) and len(filled) == 1 and len(numbers) < 2

    def _is_clean(self, rows: list[Row]) -> bool:
        """Return whether every row is plainly a record, so that none needs a closer look."""
        if set(map(len, rows)) != {self._width} or not self.numeric:
            return False
        for index in {self.numeric[0], self.numeric[0] if self.reading is None else self.reading}:
            if not {row[index][-1:] for row in rows} <= set("0123456789"):
                return False
        if any(row[0].startswith("#") for row in rows):
            return False
        self._first_width = self._first_width or self._width
        return True

    def _pad(self, row: Row) -> Row:
        """Pad or cut a row to the width of the header."""
        return row if len(row) == self._width else (row + [""] * self._width)[: self._width]

    def _keep(self, row: Row, number: int) -> bool:
        """Return whether a row is a record. Count it in `skipped` if it has no reading."""
        if not "".join(row).strip(" \t\xa0\0\x1a") or row == self.layout.header:
            return False
        if self._first_width is None and self._describes_columns(row, number):
            return False
        if row[0].startswith("#") and self._is_comment(row):
            return False
        if row[0].startswith(_OTHER_COMMENTS) and not self._has_number(row):
            return False
        self._first_width = self._first_width or len(row)
        if len(row) != self._width and self.layout.delimiter is not None:
            self._check_width(row, number)
        if self.reading is not None and is_missing(cell := self._pad(row)[self.reading].strip()):
            self.skipped += 1
            if cell.lower() not in BLANKS:
                self.statuses[cell[:20]] += 1
            return False
        return True

    def _has_number(self, row: Row) -> bool:
        """Return whether any numeric column of a row starts with a number."""
        return any(re.match(r"\s*[-+−]?[.,]?\d", self._pad(row)[i]) for i in self.numeric)

    def _describes_columns(self, row: Row, number: int) -> bool:
        """Return whether a row above the first record holds units, formats or more headings.

        Any units are kept in `units`.
        """
        is_comment = row[0].startswith("#")
        if is_comment:
            spaced = row[0] == "#" and self.layout.delimiter == " "
            row = row[1:] if spaced else [row[0].lstrip("# "), *row[1:]]
        cells = [cell.strip() for cell in self._pad(row)]
        numeric = [cells[index] for index in self.numeric if cells[index]]
        if numeric and all(map(_FORMAT.fullmatch, numeric)):
            return True
        if not numeric or any(re.match(r"[-+−]?[.,]?\d(?!/)", cell) for cell in numeric):
            return False
        if any(map(is_unit, numeric)) and (not is_comment or all(map(is_unit, numeric))):
            self.units |= {index: cell for index, cell in enumerate(cells) if cell}
            return True
        if is_comment or len(numeric) < max(2, len(self.numeric)):
            return False
        self.units |= {index: cell for index, cell in enumerate(cells) if is_depth(cell)}
        self._warn(
            f"{self.layout.source}, row {number}: {numeric[-1][:40]!r} seems to describe its "
            "column, and the row was left out."
        )
        return True

    def _is_comment(self, row: Row) -> bool:
        """Return whether a row that starts with "#" is a comment."""
        # "#3" may be the name of a well, and "#N/A" or "#REF!" a spreadsheet's error.
        if row[0].startswith(("#N/A", "#REF", "#DIV", "#VALUE", "#NUM", "#NAME", "#NULL", "###")):
            return not "".join(row[1:]).strip()
        cells = [self._pad(row)[index].strip() for index in self.numeric]
        return 0 in self.numeric or row[0] == "#" or not any(c[-1:].isdigit() for c in cells)

    def _check_width(self, row: Row, number: int) -> None:
        """Refuse a row whose cells may have shifted, as they do at an unquoted decimal comma."""
        commas = self.layout.delimiter == ","
        if len(row) < self._width:
            if len(row) >= self._least_width:
                return
            remedy = "Give it a cell for each column, or delete it."
        else:
            extra = [cell.strip() for cell in row[self._width :]]
            # A number split at its comma pushes digits into the next cell.
            if len(row) <= len(self.layout.header):
                if not (commas and extra[0].isdigit()):
                    return
            elif not any(extra):
                shifted = commas and row[self._width - 1].strip().isdigit()
                if len(row) == self._first_width or not shifted or self._least_width == self._width:
                    return
            remedy = "Name every column, and put quotes around a cell that holds the delimiter."
            if commas:
                remedy += " With decimal commas, save the file with semicolons between the cells."
        raise InputError(
            f"{self.layout.source}, row {number} has {len(row)} cell{'s' * (len(row) > 1)}, but "
            f"the header in row {self.layout.header_row} names {self._width}. {remedy}"
        )
