"""Numbers that are dates, such as 20240331, and dates in a format that is given."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._core import InputError
from ._cells import Cell, show
from ._dates import INVALID, NO_DATE, Dates, as_dates, from_serials, in_their_century, years_of
from ._names import promises_dates, spelt_format
from ._table import Column, Table

# By the number of digits. No count of days or seconds looks like these.
_EVIDENT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_POSSIBLE = {
    6: ("%Y%m", "%y%m%d", "%d%m%y", "%m%d%y"),
    7: ("%Y%j", "%d%m%Y", "%m%d%Y"),
    8: ("%d%m%Y", "%m%d%Y"),
}
_AS_NUMBERS = 'time_format="number"'


def _parsed(cells: Sequence[Cell], spelling: str) -> Dates:
    texts = list(map(show, cells))
    try:
        example = datetime.datetime(2000, 1, 1).strftime(spelling)
        if not example.isdecimal():
            return as_dates(texts, spelling)
        # A spreadsheet drops a leading zero. A cell of another length would be cut up wrongly.
        texts = [x.zfill(len(example)) for x in texts]
        dates = as_dates([x * (len(x) == len(example)) for x in texts], spelling)
    except (ValueError, re.error) as error:
        raise InputError(f"{spelling!r} is not a format of dates: {error}.") from error
    return np.where(np.abs(years_of(dates) - 1950) <= 150, dates, NO_DATE)


def read_in_format(table: Table, columns: Sequence[int], spelling: str) -> Dates:
    """Several columns are joined by spaces."""
    if "%y" not in spelling.lower():
        raise InputError(
            f'time_format must be "number", or a format with a year such as "%d%m%y", not '
            f"{spelling!r}."
        )
    rows = zip(*(map(show, table[column].cells) for column in columns), strict=True)
    dates = _parsed(list(map(" ".join, rows)), spelling)
    if np.isnat(dates).any():
        faulty = np.isnat(dates) & ~table[columns[0]].gaps
        table.refuse_any(faulty, columns[0], f"{INVALID} in the format {spelling}")
    return in_their_century(table, columns[0], dates, np.full(dates.size, "%y" in spelling))


def _formats(column: Column) -> list[str]:
    """Those that most of its numbers fit."""
    texts = [re.sub(r"[.,]\d*$", "", show(cell)) for cell in column.sample]
    if not texts or (digits := int(np.median(list(map(len, texts))) + 0.5)) < 5:
        return []

    def best(spellings: Sequence[str], least: float = 0.5) -> list[str]:
        shares = {x: np.mean(~np.isnat(_parsed(texts, x))) for x in spellings}
        return [x for x in spellings if shares[x] == max(*shares.values(), least)]

    spelt = spelt_format(column.header, column.unit)
    sure = best([spelt] if spelt else []) or best([_EVIDENT.get(digits, "%Y%m%d")])
    if digits == 5 and not (_is_promised(column) and np.ptp(list(map(len, texts)))):
        return sure
    return sure or best(_POSSIBLE.get(max(digits, 6), ()), 0.5 if _is_promised(column) else 0.9)


def _is_promised(column: Column) -> bool:
    return promises_dates(column.header, column.unit)


def _are_serials(column: Column) -> bool:
    """A spreadsheet's day numbers, for 1927 to 2119."""
    days = (re.fullmatch(r"[1-7]\d{4}([.,]\d*)?", show(cell)) for cell in column.sample)
    return _is_promised(column) and all(days)


def stands_for_dates(column: Column) -> bool:
    """Whether these numbers are surely dates."""
    if not column.holds_numbers:
        return False
    formats = _formats(column)
    return _are_serials(column) or any(
        _is_promised(column) or x in _EVIDENT.values() for x in formats
    )


def dates_from_numbers(
    table: Table, column: int, numbers: Float[np.ndarray, " rows"], dayfirst: bool | None
) -> tuple[Dates, str] | None:
    """With their form, in words; None if they are plain numbers."""
    own, filled = table[column], ~np.isnan(numbers)
    formats = _formats(own)
    if not formats and _are_serials(own):
        # As days these would lie far in the future.
        if np.nanmin(numbers) > 50_000 and not np.isnat(_parsed(own.sample, "%y%m%d")).any():
            table.refuse_any(filled, column, 'may have lost a zero. Pass time_format="%y%m%d"')
        return from_serials(numbers), "a spreadsheet's day numbers"
    months = (re.fullmatch(r"(19|20)\d\d\.(0[1-9]|1[0-2]?)", show(x)) for x in own.sample)
    if all(months) and np.unique(numbers[filled] // 1).size > 1 and (numbers % 1 < 0.095).any():
        cause = f'may be a year and a month. Pass time_format="%Y.%m" or {_AS_NUMBERS}'
        table.refuse_any(filled, column, cause)
    if not formats:
        return None
    if dayfirst is not None:
        formats = [x for x in formats if x.startswith("%d" if dayfirst else "%m")] or formats
    if len(formats) > 1 or not stands_for_dates(own):
        options = " or ".join([*(f'time_format="{x}"' for x in formats), _AS_NUMBERS])
        table.refuse_any(filled, column, f"looks like a date. Pass {options}")
    return read_in_format(table, [column], formats[0]), f"dates in the format {formats[0]}"
