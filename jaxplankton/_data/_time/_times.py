"""Parsing the time from given columns: one column of any form, or the parts of a date."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._core import InputError
from .._tables import (
    Table,
    TableColumn,
    blank_missing_codes,
    date_parts,
    names_dates,
    names_time_of_day,
    pluralise,
    read_numbers,
    time_unit,
)
from ._calendar import read_calendar_dates
from ._clocks import (
    CLOCK_FORMATS,
    COMPACT_CLOCK_FORMATS,
    SECONDS_PER_DAY,
    SecondsArray,
    is_hhmm_column,
    read_elapsed_days,
    read_times_of_day,
)
from ._compact_dates import holds_numeric_dates, read_dates_in_format, read_numeric_dates
from ._dates import add_seconds, read_dates

_CALENDAR_PARTS = ("year", "month", "day")
_TIME_OF_DAY_PARTS = ("hour", "minute", "second")
# The sets of parts that fix a day. "date" is a whole date, and "day" alone a count of days.
_PARTS_THAT_FIX_A_DAY = (
    {"date"},
    {"day"},
    {"yearday"},
    {"year", "month"},
    {"year", "month", "day"},
    {"year", "day"},
    {"year", "yearday"},
    {"year", "week"},
    {"year", "month", "yearday"},
)
_FORMATS_WITHOUT_DATE = ("number", *CLOCK_FORMATS, *COMPACT_CLOCK_FORMATS)


class CellFormat(NamedTuple):
    """The options of `read_series` that say how cells are written. None means to infer it."""

    decimal: str | None = None
    dayfirst: bool | None = None
    time_format: str | None = None


class ParsedTimes(NamedTuple):
    """The time of each row of a table.

    Attributes:
        values: Floats or datetime64 values, with NaN or NaT where a row has no time.
        description: Their form in the source, for the log, such as "dates with the day first".
        unit: The unit of the floats, if it is known.
        header_unit: The one that the words of the header name, as a key of `DAYS_PER_UNIT`.
    """

    values: np.ndarray
    description: str
    unit: str = ""
    header_unit: str = ""

    @property
    def are_dates(self) -> bool:
        return self.values.dtype.kind == "M"


def is_date_column(column: TableColumn) -> bool:
    """Return whether a column holds dates, whether written as such or as numbers."""
    return column.holds_dates or holds_numeric_dates(column)


def read_times(
    table: Table, unfiltered: Table, columns: Sequence[int], cell_format: CellFormat
) -> ParsedTimes:
    """Parse the time of each row, and refuse any cell that is neither a time nor missing.

    Args:
        table: The rows to be read.
        unfiltered: The table with all its rows, any of which may show that the day comes first.
        columns: The position of the time, or the positions of its parts. Parts that neither their
            cells nor their headers identify must be in order from the year to the second.
        cell_format: What the user says of the cells.
    """
    time_format = cell_format.time_format
    if time_format is not None and time_format not in _FORMATS_WITHOUT_DATE:
        # A format without spaces cannot span columns. It then describes only their date.
        covers_all_columns = len(columns) == 1 or " " in time_format
        if covers_all_columns:
            dates = read_dates_in_format(table, columns, time_format)
            return ParsedTimes(dates, f"dates in the format {time_format}")

    if len(columns) == 1:
        return _read_single_column(table, unfiltered, columns[0], cell_format)
    return _read_parts(table, unfiltered, _identify_parts(table, columns), cell_format)


def _read_single_column(
    table: Table, unfiltered: Table, column: int, cell_format: CellFormat
) -> ParsedTimes:
    """Parse one column of dates, elapsed times, times of day or plain numbers."""
    data = table[column]
    time_format = cell_format.time_format
    if data.holds_dates:
        return ParsedTimes(*read_dates(table, unfiltered, column, cell_format.dayfirst))
    if data.holds_clock_times:
        return ParsedTimes(read_elapsed_days(table, column, time_format), "elapsed time", "days")
    if time_format in COMPACT_CLOCK_FORMATS:
        seconds = read_times_of_day(table, column, cell_format.decimal, time_format)
        return ParsedTimes(seconds / SECONDS_PER_DAY, "times of day", "days")

    numbers = read_numbers(table, column, cell_format.decimal, is_time=True)
    table.refuse_cells(numbers.censored, column, "is not a time")
    values = blank_missing_codes(table, column, numbers, table.missing_codes).values

    if time_format is None and not np.isnan(values).all():
        if dates_and_description := read_numeric_dates(table, column, values, cell_format.dayfirst):
            return ParsedTimes(*dates_and_description)
        if is_hhmm_column(data):
            cause = 'looks like hhmm. Name its date too with time=, or pass time_format="%H%M"'
            table.refuse_cells(~np.isnan(values), column, cause)

    unit = time_unit(data.header, "")
    description = f"numbers of {unit.replace('yearday', 'day')}s" if unit else "numbers"
    return ParsedTimes(values, description, data.unit, unit or "")


def _identify_parts(table: Table, columns: Sequence[int]) -> dict[str, int]:
    """Return the column of each part of the time, and refuse columns that do not make one.

    A column is known by its cells, or else by its header. Those that are left take the parts that
    are still free, in order from the year to the second.
    """
    named_parts = date_parts([table[column].header for column in columns])

    def recognise(index: int, column: TableColumn) -> str | None:
        if column.holds_clock_times or is_hhmm_column(column):
            return "hour"
        if is_date_column(column):
            return "date"
        if named_parts[index]:
            return named_parts[index]
        if index == 0:
            return "date" if names_dates(column.header, column.unit) else None
        if not column.header:
            # After "year" and "day" the next free part would be the month, which is too coarse.
            return "hour" if "day" in named_parts[:index] else None
        return "hour" if names_time_of_day(column.header) else None

    known = [recognise(index, table[column]) for index, column in enumerate(columns)]

    is_day_and_time = known[0] == "day" and len(known) == 2
    has_day = is_day_and_time or any(part in known for part in ("date", "yearday", "week"))
    possible = _TIME_OF_DAY_PARTS if has_day else (*_CALENDAR_PARTS, *_TIME_OF_DAY_PARTS)
    free = [part for part in possible if part not in known]
    if known[0] is None and "year" not in (*free, *known):
        free.insert(0, "year")  # as before a day of the year
    parts = [part or (free.pop(0) if free else "") for part in known]

    has_repeats = len(set(parts)) < len(parts)
    if has_repeats or set(parts).difference(_TIME_OF_DAY_PARTS) not in _PARTS_THAT_FIX_A_DAY:
        raise InputError(
            f"{table.source}: {', '.join(map(table.title, columns))} do not make a time. Give a "
            "date or a day's number; or a year with a month and a day, a week, or a day of the "
            'year. A time of day may follow. Or spell them out, as in time_format="%Y %j %H%M".'
        )
    return dict(zip(parts, columns, strict=True))


def _read_parts(
    table: Table, unfiltered: Table, columns: Mapping[str, int], cell_format: CellFormat
) -> ParsedTimes:
    """Parse the parts that fix the day, and add the time of day if there are parts for that."""
    day_columns = {part: x for part, x in columns.items() if part not in _TIME_OF_DAY_PARTS}
    if "year" in day_columns:
        days = ParsedTimes(*read_calendar_dates(table, day_columns))
    else:
        (day_column,) = day_columns.values()
        days = read_times(table, unfiltered, [day_column], cell_format)
    if len(day_columns) == len(columns):
        return days

    start = days.values
    seconds = _read_time_of_day_parts(table, columns, start, cell_format.decimal)

    since_midnight = start - start.astype("datetime64[D]") if days.are_dates else start % 1
    zero = 0 * since_midnight  # as a timedelta or as a float
    first_column = next(iter(columns.values()))
    cause = "already has a time of day. Give it alone with time="
    table.refuse_cells(since_midnight > zero, first_column, cause)

    description = f"{days.description}, and a time of day"
    if days.are_dates:
        return ParsedTimes(add_seconds(start, seconds), description)
    return ParsedTimes(start + seconds / SECONDS_PER_DAY, description, "days")


def _read_time_of_day_parts(
    table: Table, columns: Mapping[str, int], days: np.ndarray, decimal: str | None
) -> SecondsArray:
    """Add up the hour, the minute and the second. A row without its hour is at midnight."""
    seconds = np.zeros(len(table.lines))
    lacks_hour = np.zeros(len(table.lines), bool)
    if "hour" in columns:
        seconds = read_times_of_day(table, columns["hour"], decimal)
        lacks_hour = np.isnan(seconds) & ~np.isnan(days)

    for part, part_seconds in (("minute", 60), ("second", 1)):
        if part in columns:
            x = read_numbers(table, columns[part], decimal).values
            table.refuse_cells((x < 0) | (x > 60), columns[part], f"is not a valid {part} here")
            seconds = seconds + part_seconds * np.nan_to_num(x)

    if lacks_hour.any():
        count = pluralise(int(lacks_hour.sum()), "row")
        table.log.add_note(f"midnight stands in for the time of day in {count}")
    return np.nan_to_num(seconds)
