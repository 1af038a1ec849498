"""Read the sheets of an .xlsx workbook as rows of text cells."""

import warnings
from pathlib import Path
from typing import Any

from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.io.tables.numbers import StoredNumber
from fem_pickle.io.tables.text import Row


def read_sheets(path: Path, sheet: str | None) -> dict[str, list[Row]]:
    """Return the rows of the named sheet, or of every visible one, by the sheet's name."""
    try:
        sheets = _load(path, sheet, formulas=True)
        # A formula that no spreadsheet has calculated would otherwise pass for an empty cell.
        if any(cell.startswith("=") for rows in sheets.values() for row in rows for cell in row):
            for name, results in _load(path, sheet, formulas=False).items():
                for row, result in zip(sheets[name], results, strict=True):
                    row[:] = [
                        formula if value is _UNSET else value
                        for formula, value in zip(row, result, strict=True)
                    ]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever the ZIP and XML readers raise.
        raise InputError(
            f"{path} is not a readable .xlsx workbook: it is damaged, or another kind of archive "
            "such as .ods or .zip. Save the table as .xlsx or CSV."
        ) from error
    return sheets


class _Unset(str):
    """This marks an empty cell, as opposed to a formula whose result is empty text."""


_UNSET = _Unset()


def _load(path: Path, sheet: str | None, *, formulas: bool) -> dict[str, list[Row]]:
    """Read the sheets with either their `formulas` or the saved results of those."""
    import openpyxl

    # Given an open file, openpyxl does not insist on the extension.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions.
        book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
        if sheet is None:
            pages = [page for page in book.worksheets if page.sheet_state == "visible"]
        else:
            wanted = sheet.strip().casefold()
            pages = [page for page in book.worksheets if page.title.strip().casefold() == wanted]
            if not pages:
                offer = suggest_name(sheet, book.sheetnames)
                raise InputError(f"{path} has no sheet '{sheet}'. {offer}")
        for page in pages:
            page.reset_dimensions()  # Some programs record too small a range.
        return {page.title: [[_text(cell) for cell in row] for row in page.rows] for page in pages}


def _text(cell: Any) -> str:
    """Return an openpyxl cell as text."""
    value = cell.value
    if value is None:
        return "" if cell.data_type == "str" else _UNSET
    if cell.data_type == "f" and not isinstance(value, str):
        return "=array formula"
    return StoredNumber(value) if type(value) in (int, float) else str(value)
