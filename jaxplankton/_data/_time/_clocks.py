"""Parsing times of day and elapsed times.

A *clock time* is written with colons, as in 14:30. A time of day may also be a number of hours, or
a number in the form hhmm or hhmmss, such as 1430.
"""

import datetime
import re

import numpy as np
from jaxtyping import Float

from ..._core import InputError
from .._tables import (
    CLOCK_TIME,
    Cell,
    Table,
    TableColumn,
    cell_text,
    date_part,
    is_clock_time,
    names_hhmm,
    names_time_of_day,
    normalise_text,
    read_numbers,
)

SecondsArray = Float[np.ndarray, " rows"]
SECONDS_PER_DAY = 86_400

# The values of `time_format=` that describe a time without a date.
CLOCK_FORMATS = ("%H:%M", "%M:%S", "%H:%M:%S")
COMPACT_CLOCK_FORMATS = ("%H%M", "%H%M%S")

# A workbook may give an elapsed time of over a day as a date, counted from this one. That holds
# for 60 days, after which its calendar has a 29 February 1900 that never was.
_WORKBOOK_DAY_ZERO = datetime.datetime(1899, 12, 31)
_MAX_WORKBOOK_DAYS = 60

# "12:30", which may be hours and minutes, or minutes and seconds.
_TWO_FIELD_CLOCK_TIME = re.compile(r"\d+:\d\d")
# The "mm:ss" or "min" of a header, but not the "mm:ss" within "hh:mm:ss".
_MENTION_OF_MINUTES = re.compile(r"(?<!:)\b(mm?:ss|min)")
# The "mm:ss", "min", "h" or "hours" of a header.
_MENTION_OF_CLOCK_UNIT = re.compile(r"\b(mm?:ss|min|hh?\b|hour|hr)")
# The start of "24:30", "130:00" or "2 days 06:00". It spares parsing every other clock time.
_MAY_EXCEED_A_DAY = re.compile(r"2[4-9]|[3-9]\d|\d{3}|\d+[ .d]")
# "0930" or "093000".
_ZERO_PADDED_HHMM = re.compile(r"0\d{3}(\d\d)?")
# "0930", "2100" or "210000".
_FULL_HHMM = re.compile(r"[0-2]\d[0-5]\d(\d\d)?")
# "9.30", which may be half past nine.
_HOURS_DOT_MINUTES = re.compile(r"\d+[.,][0-5]\d")
# "000930", which is hhmmss although its value is small.
_SIX_DIGITS = re.compile(r"\d{6}")


def clock_time_to_seconds(cell: Cell) -> float:
    """Return the seconds of a clock time, in UTC if it has a zone, or NaN if the cell is not one.

    A cell that a workbook has typed as a number or as a date in early 1900 is an elapsed time.
    """
    if isinstance(cell, float | int):
        return cell * SECONDS_PER_DAY
    if isinstance(cell, datetime.datetime):
        elapsed = cell.replace(tzinfo=None) - _WORKBOOK_DAY_ZERO
        return elapsed.total_seconds() if 0 <= elapsed.days < _MAX_WORKBOOK_DAYS else np.nan

    match = CLOCK_TIME.fullmatch(cell)
    if match is None:
        return np.nan
    days, hours, minutes, seconds, meridiem, zone_hours, zone_minutes = match.groups("")
    hours = int(hours)
    minutes = int(minutes)
    if meridiem:
        if hours > 12:
            return np.nan
        hours = hours % 12 + (12 if meridiem in "pP" else 0)
    if zone_hours:
        zone_sign = zone_hours[0]
        hours -= int(zone_hours)
        minutes -= int(zone_sign + (zone_minutes or "0"))
    hours += 24 * int(days or 0)
    return 3600 * hours + 60 * minutes + float(seconds.replace(",", ".") or 0)


def _read_clock_times(table: Table, column: int) -> SecondsArray:
    """Parse a column of clock times, and refuse any other cell that is not missing."""
    data = table[column]
    seconds = data.expand(list(map(clock_time_to_seconds, data.distinct)))
    cause = "is not a time such as 14:30:00. Correct it, or name it in missing= if it marks a gap"
    table.refuse_cells(np.isnan(seconds) & ~data.missing, column, cause)
    return seconds


def read_elapsed_days(
    table: Table, column: int, time_format: str | None
) -> Float[np.ndarray, " rows"]:
    """Parse a column of clock times as elapsed times, in days.

    Two fields, as in 12:30, are hours and minutes or minutes and seconds. They are refused unless
    `time_format` or the header says which.
    """
    data = table[column]
    seconds = _read_clock_times(table, column)
    texts = [cell_text(cell) for cell in data.probed_cells if is_clock_time(cell)]

    if time_format is None and all(map(_TWO_FIELD_CLOCK_TIME.fullmatch, texts)):
        header = f"{normalise_text(data.header)} {normalise_text(data.unit)}"
        time_format = "%M:%S" if _MENTION_OF_MINUTES.search(header) else "%H:%M"
        if not _MENTION_OF_CLOCK_UNIT.search(header):
            raise InputError(
                f"{table.location(0, column)}: {texts[0]!r} may be hours and minutes, or minutes "
                'and seconds. Pass time_format="%H:%M" or time_format="%M:%S".'
            )
    elif time_format == "%M:%S":
        has_three_fields = data.rows_where(lambda cell: cell_text(cell).count(":") > 1)
        table.refuse_cells(has_three_fields, column, "is not mm:ss")

    days = seconds / SECONDS_PER_DAY  # with the first field taken as hours
    return days / 60 if time_format == "%M:%S" else days


def _exceeds_a_day(cell: Cell) -> bool:
    may_exceed = not isinstance(cell, str) or _MAY_EXCEED_A_DAY.match(cell)
    return bool(may_exceed) and clock_time_to_seconds(cell) > SECONDS_PER_DAY


def has_times_beyond_a_day(column: TableColumn) -> bool:
    """Return whether any clock time exceeds 24 hours, which makes them all elapsed times."""
    return any(map(_exceeds_a_day, column.distinct))


def are_valid_hhmm(numbers: Float[np.ndarray, " rows"]) -> bool:
    """Return whether all numbers but NaN could be times of day from 0000 to 2400."""
    x = numbers[~np.isnan(numbers)]
    return bool(((x % 1 == 0) & (x >= 0) & (x <= 2400) & (x % 100 < 60)).all())


def is_hhmm_column(column: TableColumn) -> bool:
    """Return whether a column of numbers is plainly in the form hhmm or hhmmss.

    Either its header says so, or it is named like a time of day and has a leading zero, as in 0930.
    """
    texts = list(map(cell_text, column.probed_cells))
    is_zero_padded = (
        any(map(_ZERO_PADDED_HHMM.fullmatch, texts))
        and all(map(_FULL_HHMM.fullmatch, texts))
        and bool(column.header)
        and names_time_of_day(column.header)
    )
    return column.holds_numbers and (is_zero_padded or names_hhmm(column.header, column.unit))


def read_times_of_day(
    table: Table, column: int, decimal: str | None, compact_format: str = ""
) -> SecondsArray:
    """Parse a column of clock times, hours, hhmm or hhmmss as seconds since midnight.

    Numbers are hours unless one reaches 100, or `is_hhmm_column` holds, or one of the
    `COMPACT_CLOCK_FORMATS` is given.
    """
    data = table[column]
    cause = "is not a time of day"
    if data.holds_clock_times or not data.probed_cells:
        table.refuse_cells(data.rows_where(_exceeds_a_day), column, cause)
        return _read_clock_times(table, column)

    numbers = read_numbers(table, column, decimal, is_time=True).values
    table.refuse_cells(numbers < 0, column, cause)
    texts = list(map(cell_text, data.probed_cells))

    is_compact = (numbers >= 100).any() or compact_format or is_hhmm_column(data)
    if not is_compact:
        table.refuse_cells(numbers > 24, column, cause)
        # 9.30 may be half past nine, and 0.5 a spreadsheet's noon.
        is_ambiguous = all(map(_HOURS_DOT_MINUTES.fullmatch, texts)) or np.nanmax(numbers) < 1
        if is_ambiguous and date_part(data.header) != "hour":
            table.refuse_cells(numbers % 1 > 0, column, "may not be in hours. Write it as h:mm")
        return 3600 * numbers

    if compact_format:
        has_seconds = "%S" in compact_format
    else:
        has_seconds = np.nanmax(numbers) > 2400 or any(map(_SIX_DIGITS.fullmatch, texts))
    if has_seconds:
        hhmm, seconds = np.divmod(numbers, 100)
    else:
        hhmm = numbers
        seconds = 0 * numbers
    is_invalid = (hhmm % 1 > 0) | (hhmm > 2400) | (hhmm % 100 >= 60) | (seconds >= 60)
    table.refuse_cells(is_invalid, column, cause)
    return 3600 * (hhmm // 100) + 60 * (hhmm % 100) + seconds
