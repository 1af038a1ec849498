"""Parse columns of numbers with a decimal point or a decimal comma, and find no-data codes."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from math import inf, isfinite, nan

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError

BLANKS = frozenset({"", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "null", "none"})
# A status has no digit, as in "dry", "NaN" or "***". Formulas and errors such as #REF! are not.
_STATUS = re.compile(r"(?![-+]?(?:inf|infinity|∞)$|true$|false$|[=#])\D*|-?1\.#(?:ind|qnan)0*")

_OTHER_MARK = {".": ",", ",": "."}
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*"
        rf"|(?=[{mark}]\d))(?:[{mark}]\d*)?(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}
_TYPOGRAPHY = str.maketrans("−–’", "--'", "\u200b\u200e\u200f\ufeff")


def is_missing(cell: str) -> bool:
    """Return whether a cell is blank, or holds a status such as "dry" in place of a number."""
    text = cell.strip().lower()
    return text in BLANKS or bool(_STATUS.fullmatch(text))


class StoredNumber(str):
    """This is the text of a workbook's numeric cell, whose decimal mark is always a point."""


class NumberColumn:
    """This parser reads one numeric column, a block of cells at a time.

    A cell such as 1,234 can be read in two ways, so it is held back until `finish`, when the
    rest of the table has shown which mark is the decimal one.
    """

    def __init__(self, source: str, header: str, decimal: str | None, *, required: bool) -> None:
        self.source, self.header, self.required = source, header, required
        self.mark = decimal
        self._mark_origin = f'decimal = "{decimal}" is set'
        self._groups_thousands = decimal is not None
        # Cells such as 1,234, by their mark: the first one's row and text, and all their indices.
        self._ambiguous: dict[str, tuple[int, str, list[int]]] = {}
        self._blocks: list[Floats] = []
        self._count = 0

    def extend(self, cells: Sequence[str], rows: Ints) -> None:
        """Append cells. Blanks become NaN, unless the column is required."""
        values = self._parse_plain(cells, rows)
        if values is None:
            numbered = enumerate(zip(cells, rows.tolist(), strict=True), self._count)
            values = np.array([self._parse(cell, row, index) for index, (cell, row) in numbered])
        self._blocks.append(values)
        self._count += len(cells)

    def finish(self, table_mark: str | None) -> Floats:
        """Return the values. `table_mark` is the whole table's decimal mark, if it is clear."""
        values = np.concatenate(self._blocks)
        self._blocks.clear()
        for mark, (row, cell, indices) in self._ambiguous.items():
            if mark == (self.mark or table_mark):
                continue
            if not self._groups_thousands:
                raise self.error(
                    row,
                    f"'{cell}' could be {cell.replace(',', '.')} or {cell.replace(mark, '')}. Set "
                    f'decimal = "{mark}" for the first, or decimal = "{_OTHER_MARK[mark]}" for '
                    "the second.",
                )
            values[indices] = np.round(values[indices] * 1000)
        return values

    def error(self, row: int, problem: str) -> InputError:
        """Return an error that names a cell of this column."""
        return InputError(f"{self.source}, row {row}, column '{self.header}': {problem}")

    def _parse_plain(self, cells: Sequence[str], rows: Ints) -> Floats | None:
        """Parse all cells at once, or return None unless all are plain and unambiguous numbers."""
        text = "".join(cells)
        marks = text.encode(errors="replace").translate(None, b"0123456789+-eE ").decode("latin1")
        mark = marks[:1]
        if marks and (mark not in _OTHER_MARK or marks.count(mark) < len(marks)):
            return None
        with suppress(ValueError):
            pointed = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
            values = np.fromiter(map(float, pointed), np.float64, len(cells))
            if not np.isfinite(values).all():
                return None
            if mark and self.mark is None:
                for cell, row in zip(cells, rows, strict=True):
                    if mark in cell and not _AMBIGUOUS.fullmatch(cell.strip()):
                        if not isinstance(cell, StoredNumber):
                            self._settle_mark(mark, cell, row)
                        break
            if not mark or mark == self.mark:
                return values
        return None

    def _parse(self, cell: str, row: int, index: int) -> float:
        """Parse one cell. `row` is its number in the file, and `index` its place in the column."""
        if isinstance(cell, StoredNumber) and isfinite(float(cell)):
            return float(cell)
        text = cell.strip()
        if not text.isascii():
            # Only spaces and full-width digits are folded: 10² must not become 102.
            text = re.sub(r"[\s！-～]", _fold_match, text.translate(_TYPOGRAPHY)).strip()
        if text.lower() in BLANKS or (not self.required and is_missing(text)):
            if self.required:
                raise self.error(row, "the cell has no number. Fill it in, or delete the row.")
            return nan
        if _AMBIGUOUS.fullmatch(text):
            self._ambiguous.setdefault(text[-4], (row, text, []))[2].append(index)
            return float(text.replace(",", "."))
        for mark, other in _OTHER_MARK.items():
            if _SPELLINGS[mark].fullmatch(text):
                if mark in text or other in text:
                    self._settle_mark(mark, text, row)
                    self._groups_thousands |= other in text
                bare = re.sub(f"[{other} ']", "", text).replace(",", ".")
                value = float(bare.lower().replace("d", "e"))
                if abs(value) != inf:
                    return value
        raise self.error(row, self._describe_fault(cell.strip()))

    def _settle_mark(self, mark: str, cell: str, row: int) -> None:
        """Record the decimal mark that a cell shows. Refuse one that differs from the column's."""
        if self.mark is None:
            self.mark = mark
            self._mark_origin = f"row {row} ('{cell.strip()}') has '{mark}'"
        elif mark != self.mark:
            raise self.error(
                row,
                f"'{cell}' has '{mark}' as its decimal mark, but {self._mark_origin}. "
                "Use one mark throughout.",
            )

    def _describe_fault(self, cell: str) -> str:
        """Return the message for a cell that is not a number, with a remedy."""
        shown = repr(cell[:40])
        otherwise = "delete the row" if self.required else "leave the cell empty"
        if cell.startswith(("<", ">", "≤", "≥")):
            return f"{shown} is a limit, not a measurement. Enter a number, or {otherwise}."
        if re.fullmatch(r"[-+]?(nan|inf|infinity|∞|[\d.,]+e\+?\d{3,})", cell.lower()):
            return f"{shown} is not a finite number. Enter one, or {otherwise}."
        if cell.startswith("="):
            return (
                f"the formula {shown} has no saved result. Open the file in a spreadsheet "
                "program and save it again."
            )
        return f"{shown} is not a number. Enter a plain number with no unit, or {otherwise}."


def _fold_match(match: re.Match[str]) -> str:
    return unicodedata.normalize("NFKC", match[0])


NO_DATA_CODES = (
    *(-999, -999.25, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -9999.999),
    *(-99999, -99999.9, -99999.99, -999999, -9999999, -99999999, -32768, -2147483648),
)
_LIKELY_CODES = (
    *(-99, -99.9, -99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999),
    *(-777, -7777, -888, -8888, -9998, -32767, 32767, 65535, 1e20, -1e20),
)


def find_no_data_code(values: Floats, apart: float = 0.5) -> int | None:
    """Return the index of the first no-data code, such as -9999, or None.

    Args:
        apart: A value such as 999, which may be real, counts as a code only if it lies outside the
            range of the other values by this fraction of itself.
    """
    codes = np.isin(values, NO_DATA_CODES) | (np.abs(values) >= 1e30)
    likely = np.isin(values, _LIKELY_CODES)
    ordinary = values[~codes & ~likely & ~np.isnan(values)]
    if likely.any() and len(ordinary):
        gap = np.abs(values - np.clip(values, ordinary.min(), ordinary.max()))
        codes |= likely & (gap > apart * np.abs(values))
    return int(codes.argmax()) if codes.any() else None


def describe_code(value: float, remedy: str) -> str:
    """Return the message for a no-data code, which says how to enter it as a true value."""
    nudge = f", or, if it is a true value, write {value * (1 + 1e-7):.9g}" * bool(abs(value) < 1e30)
    return f"{value:.10g} looks like a code for no data. {remedy}{nudge}."
