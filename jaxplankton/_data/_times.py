"""Reading times: numbers, dates in one column, or dates spread over several."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from dateutil import parser

from .._core import InputError
from ._cells import (
    CLOCK,
    MONTH_NAME,
    MONTHS,
    Cell,
    is_date,
    is_missing,
    is_value,
    key,
    show,
    split_unit,
)
from ._numbers import read_numbers
from ._table import Table

_PARTS = {
    "year": r"years?|yr|yyyy|jahr|ann[ée]e|año",
    "month": r"months?|mon|mo|mm|monat|mois|mes",
    "day": r"days?|dd|tag|jour|d[ií]a",
    "yearday": r"doy|yday|yearday|day.?of.?year|julian.?day",
    "hour": r"hours?|hr|hh",
    "minute": r"minutes?|min",
}
_TIME_NAMES = (
    r"t|times?|zeit|temps|tiempo|date|datum|fecha|date.?time|timestamp",
    r"days?|hours?|weeks?|tage?|jours?",
    r"(.*[ _.])?(time|date|days?)([ _.].*)?|years?",
)
_NUMERIC_DATE = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)(?!\d),?(.*)")
_COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_NO_DATE = np.datetime64("NaT", "us")


def _name(table: Table, column: int) -> str:
    return key(split_unit(table.headers[column])[0])


def _part(table: Table, column: int) -> str | None:
    name = _name(table, column)
    return next((part for part, form in _PARTS.items() if re.fullmatch(form, name)), None)


def _is_clock(table: Table, column: int) -> bool:
    cells = [cell for cell in table.cells(column) if not is_missing(cell)]
    return bool(cells) and all(CLOCK.fullmatch(show(cell)) for cell in cells)


def default_time_columns(table: Table) -> list[int]:
    """Year, month and day if they are there; else a column named like a time; else the first."""
    filled = [column for column in range(len(table.headers)) if not table.is_empty(column)]
    parts = {part: column for column in filled[::-1] if (part := _part(table, column))}
    valued = [column for column in filled if table.holds_values(column)]
    named = [[c for c in valued if re.fullmatch(form, _name(table, c))] for form in _TIME_NAMES]
    if not named[0] and "year" in parts and parts.keys() & {"month", "yearday"}:
        unused = {"yearday"} if {"month", "day"} <= parts.keys() else set()
        return [parts[part] for part in _PARTS if part in parts.keys() - unused]
    dated = [column for column in valued if any(map(is_date, table.cells(column)[:20]))]
    for candidates in (*named, dated):
        if candidates:
            clocks = [column for column in filled if _is_clock(table, column)]
            return [candidates[0], *clocks[: candidates[0] in dated]]
    if valued and not any(table.headers):
        return valued[:1]
    first = next((column for column in valued if table.headers[column]), None)
    if (
        first is not None
        and pd.Series(read_numbers(table, first, None).values).is_monotonic_increasing
    ):
        return [first]
    titles = ", ".join(map(table.title, filled))
    raise InputError(f"{table.source}: name the column of times with time=. There are: {titles}.")


def read_times(
    table: Table, whole: Table, columns: Sequence[int], decimal: str | None, dayfirst: bool | None
) -> np.ndarray:
    """Floats or dates, NaN or NaT in empty cells. The `whole` table settles day and month."""
    column, cells = columns[0], table.cells(columns[0])
    clock = len(columns) == 2 and _is_clock(table, columns[1])
    if len(columns) > 1 and not clock:
        return _assembled(table, columns)
    present = [cell for cell in cells if not is_missing(cell)]
    compact = all(_COMPACT_DATE.fullmatch(show(cell)) for cell in present)
    if not (clock or compact or 2 * sum(map(is_date, present)) >= len(present)):
        times, censored = read_numbers(table, column, decimal)
        if censored.any():
            raise table.error(int(censored.argmax()), column, "is not a time")
        return _from_serials(times) if _holds_serials(table, column, times) else times
    dayfirst = _day_comes_first(whole, column) if dayfirst is None else dayfirst
    known: dict[Cell, np.datetime64] = {}
    for row, cell in enumerate(cells):
        try:
            if cell not in known:
                known[cell] = _NO_DATE if is_missing(cell) else _date(cell, dayfirst)
        except (ValueError, OverflowError) as error:
            raise table.error(row, column, "is not a whole, valid date") from error
    dates = np.array([known[cell] for cell in cells], "datetime64[us]")
    return dates + _clock_times(table, columns[1]) if clock else dates


def _holds_serials(table: Table, column: int, times: np.ndarray) -> bool:
    """A spreadsheet's day numbers, for 1927 to 2119, under a header that promises dates."""
    named = _name(table, column) in ("date", "datum", "fecha", "datetime")
    return named and not ((times < 10_000) | (times > 80_000)).any()


def _from_serials(days: np.ndarray) -> np.ndarray:
    return np.datetime64("1899-12-30", "us") + np.round(days * 86_400).astype("timedelta64[s]")


def _clock_times(table: Table, column: int) -> np.ndarray:
    midnight, offsets = datetime.datetime(2000, 1, 1), []
    for row, cell in enumerate(table.cells(column)):
        try:
            offsets.append(parser.parse(show(cell), default=midnight) - midnight)
        except ValueError as error:
            raise table.error(row, column, "is not a time of day") from error
    return np.array(offsets, "timedelta64[us]")


def _date(cell: Cell, dayfirst: bool) -> np.datetime64:
    if not isinstance(cell, datetime.datetime):
        cell = _parsed(show(cell), dayfirst)
    if cell.tzinfo is not None:
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(cell, "us")


def _full_year(digits: str) -> int:
    """Two digits are a year from 1969 to 2068, as in POSIX."""
    return int(digits) if len(digits) > 2 else 1969 + (int(digits) - 69) % 100


def _parsed(text: str, dayfirst: bool) -> datetime.datetime:
    if match := _NUMERIC_DATE.fullmatch(text):
        day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
        text = f"{_full_year(match[3])}-{month:0>2}-{day:0>2}{match[4]}"
    elif match := re.fullmatch(r"(\d{1,2}[- /]?[a-z]+\.?[- /]?)(\d\d)( .*)?", text, re.IGNORECASE):
        text = f"{match[1]} {_full_year(match[2])}{match[3] or ''}".replace("-", " ", 2)
    elif not (is_date(text) or _COMPACT_DATE.fullmatch(text)):
        raise ValueError(text)
    # The parser fills what is absent from its default, so a date without a year shows as year 4.
    date = parser.parse(text, default=datetime.datetime(4, 1, 1))
    if date.year == 4:
        raise ValueError(text)
    return date


def _day_comes_first(table: Table, column: int) -> bool:
    found = [(row, _NUMERIC_DATE.fullmatch(show(c))) for row, c in enumerate(table.cells(column))]
    fields = {row: [int(x) for x in match.groups()[:3]] for row, match in found if match}
    if not fields:
        return False
    firsts, seconds, lasts = np.array(list(fields.values())).T
    rows = list(fields)
    if lasts.max() <= 31 and seconds.max() <= 12 and np.ptp(firsts) < np.ptp(lasts):
        cause = "may begin or end with its year. Write years with four digits, or pass dayfirst="
        raise table.error(rows[0], column, cause)
    if firsts.max() > 12 and seconds.max() > 12:
        other = table.rows[rows[firsts.argmax()]].line
        cause = f"has the month first, but {table.row_word} {other} has the day first"
        raise table.error(rows[seconds.argmax()], column, cause)
    if max(firsts.max(), seconds.max()) <= 12 and (firsts != seconds).any():
        cause = (
            "may have the day or the month first, and no date in the column tells which. Pass "
            "dayfirst=True or dayfirst=False"
        )
        raise table.error(rows[(firsts != seconds).argmax()], column, cause)
    return bool(firsts.max() > 12)


def _assembled(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Dates from year, month, day, hour and minute: known by name, or else in this order."""
    parts = [_part(table, column) for column in columns]
    if None in parts or len(set(parts)) < len(parts):
        parts = ["year", "month", "day", "hour", "minute"][: len(columns)]
    if "year" not in parts or len(parts) < len(columns):
        raise InputError(
            f"{table.source}: several time columns must be a date and a time of day, or year, "
            "month, day, hour and minute."
        )
    by_part = dict(zip(parts, columns, strict=True))
    dates = np.full(len(table.rows), _NO_DATE)
    for row, (_, cells, _) in enumerate(table.rows):
        if all(is_missing(cells[column]) for column in columns):
            continue
        date = datetime.datetime(2000, 1, 1)
        for part in filter(by_part.__contains__, _PARTS):
            try:
                date = _with_part(date, part, cells[by_part[part]])
            except (ValueError, OverflowError) as error:
                raise table.error(row, by_part[part], f"is not a valid {part} here") from error
        dates[row] = date
    return dates


def _with_part(date: datetime.datetime, part: str, cell: Cell) -> datetime.datetime:
    text = show(cell)
    if part == "month" and not is_value(cell) and MONTH_NAME.match(text):
        return date.replace(month=MONTHS.index(text[:3].lower()) + 1)
    digits = re.sub(r"[.,]0*$", "", text)
    if part != "yearday":
        value = _full_year(digits) if part == "year" else int(digits)
        return date.replace(**{part: value})  # pyright: ignore[reportArgumentType]
    later = date + datetime.timedelta(days=float(text.replace(",", ".")) - 1)
    if later.year != date.year:
        raise ValueError(text)
    return later
