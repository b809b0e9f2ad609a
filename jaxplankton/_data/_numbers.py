"""Reading a column of numbers, whichever way its decimals are marked."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ._cells import Cell, is_date, is_missing, key, match_number, show
from ._table import Table

_SPELLINGS = {
    ".": re.compile(r"(?:[1-9]\d{0,2}(?:[, ']\d{3})+|\d*)(?:\.\d*)?"),
    ",": re.compile(r"(?:[1-9]\d{0,2}(?:[. ']\d{3})+|\d*)(?:,\d*)?"),
}
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)


class Numbers(NamedTuple):
    values: Float[np.ndarray, " rows"]
    censored: Bool[np.ndarray, " rows"]


def read_numbers(
    table: Table, column: int, decimal: str | None, missing: Collection[str] = ()
) -> Numbers:
    """NaN for the usual marks of a gap, and for those in `missing`."""
    cells = table.cells(column)
    mark = decimal or _decimal_mark(table, column)
    values, censored = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    for row, cell in enumerate(cells):
        if is_missing(cell) or (missing and key(cell) in missing):
            continue
        if isinstance(cell, float):
            values[row] = cell
            continue
        match = match_number(cell) if isinstance(cell, str) else None
        if match is None or not _SPELLINGS[mark].fullmatch(match["digits"]):
            raise table.error(row, column, _cause(cell, mark, match is not None))
        digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
        values[row] = float(f"{match['sign']}{digits}e{match['power'] or 0}")
        censored[row] = match["below"] is not None
    if np.isinf(values).any():
        raise table.error(int(np.isinf(values).argmax()), column, "is not a finite number")
    return Numbers(values, censored)


def without_sentinels(numbers: Numbers, missing: Collection[str]) -> Numbers:
    """Codes such as -999 are gaps, unless the quantity comes anywhere near them."""
    values = numbers.values
    coded = np.isin(values, _SENTINELS)
    coded &= values < 10 * np.nanmin(values[~coded], initial=0.0)
    marks = [float(mark) for mark in missing if re.fullmatch(r"-?\d+(\.\d*)?", mark)]
    return numbers._replace(values=np.where(coded | np.isin(values, marks), np.nan, values))


def _cause(cell: Cell, mark: str, numeric: bool) -> str:
    if is_date(cell):
        return "is a date where a number is needed. A spreadsheet may have converted it"
    if numeric:
        return f"does not go with the decimal mark {mark!r} of the other numbers. Correct the cell"
    if str(cell).startswith(">"):
        return "lies above a limit, and only limits from below are supported. Correct the cell"
    return (
        f"is not a number. Correct it, write a detection limit as <0.05, or pass "
        f"missing=[{str(cell)[:60]!r}] if it marks a gap"
    )


def _digits(cells: Iterable[Cell]) -> list[str]:
    found = (match_number(cell) for cell in cells if isinstance(cell, str))
    return [match["digits"] if match else "" for match in found]


def _evident_marks(spellings: Iterable[str]) -> list[str]:
    """For each number that can be read in only one way, its decimal mark."""
    fitting = ([m for m, form in _SPELLINGS.items() if form.fullmatch(x)] for x in spellings)
    return [marks[0] for marks in fitting if len(marks) == 1]


def _decimal_mark(table: Table, column: int) -> str:
    """From the column if it tells, else from the rest of the table. 1,234 alone does not tell."""
    digits = _digits(table.cells(column))
    if not any("." in x or "," in x for x in digits):
        return "."
    everywhere = (cell for row in table.rows for cell in row.cells if not is_date(cell))
    marks = _evident_marks(digits) or _evident_marks(_digits(everywhere))
    if marks:
        return max(".,", key=marks.count)
    # Where semicolons separate, 1.234 among whole numbers may well be a thousand and more.
    grouped = table.separator == ";" and any(x.isdigit() and len(x) == 3 for x in digits)
    for row, cell in enumerate(table.cells(column)):
        number = isinstance(cell, str) and match_number(cell)
        if number and ("," in show(cell) or (grouped and "." in show(cell))):
            cause = 'may have a decimal or a thousands mark. Pass decimal="," or decimal="."'
            raise table.error(row, column, cause)
    return "."
