"""Parsing a column of numbers: decimal and thousands marks, detection limits and missing values.

The difficulty is that "1,234" may be a little over one or over a thousand. The decimal mark is
therefore inferred from the numbers that can be read in only one way, such as "0,25". Where those
do not settle a cell, it is refused and never guessed.
"""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core import warn
from ._cells import Cell, cell_text, is_date, is_missing, match_number, normalise_text
from ._log import pluralise
from ._table import CellArray, RowMask, Table, TableColumn, cell_array

_OTHER_MARK = {".": ",", ",": "."}
_SWAP_MARKS = str.maketrans(_OTHER_MARK)

# For each decimal mark, the digits that are valid with it: "1,234.5" and "1.234,5".
_VALID_DIGITS = {
    ".": re.compile(r"(?:[1-9]\d{0,2}(?:[, ']\d{3})+|\d*)(?:\.\d*)?"),
    ",": re.compile(r"(?:[1-9]\d{0,2}(?:[. ']\d{3})+|\d*)(?:,\d*)?"),
}
# For each decimal mark, the thousands marks to delete: the "," of "1,234.5", the " " of "1 234,5".
_THOUSANDS_MARKS = {".": re.compile(r"[^\d.]"), ",": re.compile(r"[^\d,]")}
# "0.021" or "12,345".
_SMALL_WITH_THREE_DECIMALS = re.compile(r"\d\d?[.,]\d{3}")
# "850".
_THREE_DIGITS = re.compile(r"\d{3}")
# An item of `missing=` that is a number: "-1" or "1e+20".
_NUMERIC_MARKER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?")

_USUAL_MISSING_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)
# Such a code is a missing value if it is over this many times the most negative real value.
_MISSING_CODE_MARGIN = 10
_MAX_VOTES_PER_COLUMN = 100  # on the decimal mark

_NOT_A_TIME = "is not a time like the others. Correct it, or remove the row"
_AMBIGUOUS_MARK = 'may have a decimal or a thousands mark. Pass decimal="," or decimal="."'


class ParsedNumbers(NamedTuple):
    """The numbers of a column.

    Attributes:
        values: A number for each row, with NaN where it is missing.
        censored: The rows whose value is a detection limit, written as in "<0.05".
    """

    values: Float[np.ndarray, " rows"]
    censored: RowMask


class _ParsedCell(NamedTuple):
    """One number, and how its marks compare with the decimal mark of its column.

    Attributes:
        value: The number, or NaN if it is missing.
        is_censored: Whether it is a detection limit.
        has_stray_mark: Whether only the other mark can be its decimal one, as "0,25" among points.
        is_ambiguous: Whether it has the other mark, which was taken for a thousands mark but could
            be a decimal one, as "1,047" among points.
    """

    value: float
    is_censored: bool = False
    has_stray_mark: bool = False
    is_ambiguous: bool = False


def read_numbers(
    table: Table, column: int, decimal: str | None, *, is_time: bool = False
) -> ParsedNumbers:
    """Parse a column as numbers, and refuse any cell that is neither a number nor missing.

    Args:
        table: The table.
        column: The position of the column.
        decimal: The decimal mark, or None to infer it. Only an inferred mark allows stray cells
            with the other one.
        is_time: Whether the column is the time, which changes the advice in an error.
    """
    cells = table[column].cells
    mark = decimal or _infer_decimal_mark(table, column)

    # `float` reads most cells quickly. The rest are parsed once for each distinct text.
    values = _parse_plain_numbers(cells, mark)
    censored, stray, ambiguous = np.zeros((3, values.size), bool)
    rows = np.flatnonzero(np.isnan(values))
    unparsed = TableColumn("", cells[rows])

    def parse(cell: Cell) -> _ParsedCell:
        if is_missing(cell):
            return _ParsedCell(np.nan)
        match = match_number(cell_text(cell))
        valid_marks = _valid_decimal_marks(match["digits"]) if match else []
        if match and valid_marks and (not decimal or decimal in valid_marks):
            return _parse_match(match, mark, valid_marks)

        row = rows[unparsed.rows_where(lambda other: other == cell).argmax()]
        if is_time and match is None:
            raise table.cell_error(row, column, _NOT_A_TIME)
        raise table.cell_error(row, column, _explain_refusal(cell, mark, match is not None))

    if rows.size:
        fields = unparsed.expand(list(map(parse, unparsed.distinct))).T
        values[rows], censored[rows], stray[rows], ambiguous[rows] = fields

    # The other mark is not safely a thousands mark if it is a decimal one elsewhere in the column,
    # or if a thousand would be out of scale.
    if decimal is None and ambiguous.any() and (stray.any() or _are_small(cells[~ambiguous])):
        table.refuse_cells(ambiguous, column, f"{_AMBIGUOUS_MARK}, or correct the cell")
    if stray.any():
        count = pluralise(int(stray.sum()), "cell")
        table.log.add_note(
            f"{table.title(column)!r} has {_OTHER_MARK[mark]!r} for {mark!r} in {count}"
        )
    table.refuse_cells(np.isinf(values), column, "is not a finite number")
    return ParsedNumbers(values, censored)


def _parse_plain_numbers(cells: CellArray, mark: str) -> Float[np.ndarray, " rows"]:
    """Parse the cells that Python's `float` can read, and give NaN for all others."""

    def to_float(cell: Any) -> float:
        try:
            return float(cell)
        except (TypeError, ValueError):
            return np.nan

    items = cells.tolist()
    if mark == ",":
        items = [x.translate(_SWAP_MARKS) if isinstance(x, str) else x for x in items]
    values = np.fromiter(map(to_float, items), float, len(items))

    # `float` would read "1_2" as 12.
    all_text = "".join([x for x in items if isinstance(x, str)])
    if "_" in all_text:
        values[["_" in cell_text(x) for x in items]] = np.nan
    return values


def _parse_match(match: re.Match[str], column_mark: str, valid_marks: list[str]) -> _ParsedCell:
    """Evaluate a result of `match_number`, with the column's decimal mark if that is valid."""
    has_stray_mark = column_mark not in valid_marks
    mark = valid_marks[0] if has_stray_mark else column_mark
    digits = _THOUSANDS_MARKS[mark].sub("", match["digits"]).replace(",", ".")
    return _ParsedCell(
        value=float(f"{match['sign']}{digits}e{match['power'] or 0}"),
        is_censored=match["below"] is not None,
        has_stray_mark=has_stray_mark,
        is_ambiguous=len(valid_marks) == 2 and _OTHER_MARK[column_mark] in match["digits"],
    )


def _are_small(cells: CellArray) -> bool:
    """Return whether most cells are like 0.021, among which 1,047 is hardly a thousand."""
    texts = [cell_text(cell) for cell in cells if not is_missing(cell)]
    return 2 * sum(bool(_SMALL_WITH_THREE_DECIMALS.fullmatch(text)) for text in texts) > len(texts)


def _explain_refusal(cell: Cell, mark: str, looks_numeric: bool) -> str:
    """Say why a cell cannot be read as a number, and what to do about it."""
    if is_date(cell):
        return "is a date where a number is needed. A spreadsheet may have converted it"
    if looks_numeric:
        return f"does not go with the decimal mark {mark!r} of the other numbers. Correct the cell"
    if str(cell).startswith(">"):
        return "lies above a limit, and only limits from below are supported. Correct the cell"
    return (
        f"is not a number. Correct it, write a detection limit as <0.05, or pass "
        f"missing=[{str(cell)[:60]!r}] if it marks a gap"
    )


def _valid_decimal_marks(digits: str) -> list[str]:
    """Return the decimal marks with which these digits make a number: none, one or both."""
    return [mark for mark, pattern in _VALID_DIGITS.items() if pattern.fullmatch(digits)]


def _is_number_with_mark(cell: Cell) -> bool:
    return isinstance(cell, str) and ("." in cell or "," in cell) and bool(match_number(cell))


def _decimal_mark_votes(cells: Iterable[Cell]) -> list[str]:
    """Return the decimal marks of the first numbers that can be read in only one way."""
    numbers = (cell for cell in cells if _is_number_with_mark(cell) and not is_date(cell))
    matches = (match_number(cell_text(cell)) for cell in numbers)
    valid_marks = (_valid_decimal_marks(match["digits"]) for match in matches if match)
    votes = (marks[0] for marks in valid_marks if len(marks) == 1)
    return list(itertools.islice(votes, _MAX_VOTES_PER_COLUMN))


def _infer_decimal_mark(table: Table, column: int) -> str:
    """Infer the decimal mark by a majority vote of the column, or else of the whole table.

    With no votes at all, "1.234" is taken to have a decimal point, and "1,234" is refused.
    """
    data = table[column]
    if not any(map(_is_number_with_mark, data.cells)):
        return "."

    votes = _decimal_mark_votes(data.cells)
    if not votes:
        votes = [mark for other in table.columns for mark in _decimal_mark_votes(other.distinct)]
    if votes:
        return max(".,", key=votes.count)

    # Semicolons suggest a decimal comma, so 1.234 among hundreds may well be over a thousand.
    point_is_ambiguous = table.delimiter == ";" and any(
        _THREE_DIGITS.fullmatch(cell_text(cell)) for cell in data.distinct
    )
    ambiguous = data.rows_where(
        lambda cell: _is_number_with_mark(cell) and (point_is_ambiguous or "," in cell_text(cell))
    )
    table.refuse_cells(ambiguous, column, _AMBIGUOUS_MARK)
    return "."


def blank_missing_markers(table: Table, markers: Collection[str]) -> Table:
    """Write NA in every cell that holds one of the user's normalised markers of a missing value.

    Markers that are numbers are left to `blank_missing_codes`, which compares them by value.
    """
    words = {marker for marker in markers if not _NUMERIC_MARKER.fullmatch(marker)}
    if not words:
        return table

    def blank(column: TableColumn) -> TableColumn:
        is_marker = column.rows_where(lambda cell: normalise_text(cell) in words)
        return dataclasses.replace(column, cells=np.where(is_marker, "NA", column.cells))

    return dataclasses.replace(table, columns=list(map(blank, table.columns)))


def blank_missing_codes(
    table: Table, column: int, numbers: ParsedNumbers, declared_codes: Collection[str]
) -> ParsedNumbers:
    """Replace numeric codes for a missing value by NaN, and note each code in the log.

    A code that the user or the file declares is always replaced. A usual one, such as -999, is
    replaced unless the column's other values come near it. One of the table's `limit_codes` is
    replaced with a warning.
    """
    values = numbers.values

    def is_among(codes: Collection[str]) -> np.ndarray:
        texts = cell_array([code.replace(",", ".") for code in codes])
        return np.isin(values, table[column].as_stored(_parse_plain_numbers(texts, ".")))

    is_declared = is_among(declared_codes)
    is_beyond_limit = is_among(table.limit_codes) & ~is_declared
    if is_beyond_limit.any():
        row = int(is_beyond_limit.argmax())
        warn(
            f"{table.location(row, column)} lies beyond a limit that the file does not give, so it "
            f"is a gap ({is_beyond_limit.sum()} such), which biases a fit. Write the limit in its "
            f"place, as in <0.05, or pass missing=[{values[row]:g}]."
        )
    is_declared |= is_beyond_limit
    is_usual = np.isin(values, _USUAL_MISSING_CODES)

    lowest_real = np.nanmin(values[~is_usual & ~is_declared], initial=0.0)
    is_code = is_declared | (is_usual & (values < _MISSING_CODE_MARGIN * lowest_real))
    for code in np.unique(values[is_code]):
        table.log.add_note(f"{code:g} in {table.title(column)!r} is taken as a gap")
    return numbers._replace(values=np.where(is_code, np.nan, values))
