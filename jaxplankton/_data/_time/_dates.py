"""Parsing a column of dates as people write them, such as 31/03/24 or "March 31, 2024 2:30 pm".

Two things cannot be told from one cell: whether the day or the month comes first, and the century
of a two-digit year. Both are settled here for the whole column. Each distinct date is then
rewritten in ISO 8601, with dateutil's parser for the less regular forms, and pandas parses those.
"""

import contextlib
import datetime
import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser
from jaxtyping import Float, Shaped

from .._tables import Cell, RowMask, Table, TableColumn, cell_text, date_format_in_header, is_date
from ._clocks import SECONDS_PER_DAY, clock_time_to_seconds

DateArray = Shaped[np.ndarray, " rows"]  # of dtype datetime64[us]
NO_DATE = np.datetime64("NaT", "us")
INVALID_DATE = "is not a whole, valid date"

_SERIAL_DAY_ZERO = np.array("1899-12-30", "datetime64[us]")
# dateutil fills in what a date lacks from this one. So a date without a year falls in the year 4,
# which no sample has, and which has a 29 February.
_PARSER_DEFAULT = datetime.datetime(4, 1, 1)

# "2024-03-31T14:30:00Z" or "31 Mar 24 2:30 pm", as the date and the time of day.
_DATE_AND_TIME = re.compile(r"([^:]+)[ T_](\d\d?:[-+\d:.,Z]+(?: ?[apAP][mM])?)")
# The start of any time from "0:00" to "24:00", but not of "25:00".
_VALID_HOUR = re.compile(r"[01]?\d:|2[0-3]:|24:00")
# "2024-03-31", "2024/03/31" or "20240331".
_YEAR_FIRST = re.compile(r"(\d{4})[-/.]?(\d\d)[-/.]?(\d\d)")
# "2024-W13".
_ISO_WEEK = re.compile(r"(?P<year>\d{4})-?[Ww](?P<week>\d\d)")
# "31.3.2024" or "3/31/24", with anything after it.
_YEAR_LAST = re.compile(
    r"(?P<first>\d{1,2})[-/.] ?(?P<second>\d{1,2})[-/.] ?(?P<year>\d{4}|\d\d)(?!\d),?(?P<rest>.*)"
)
# "31-Mar-24" or "31mar24", with anything after a space.
_NAMED_MONTH_SHORT_YEAR = re.compile(
    r"(?P<day_and_month>\d{1,2}[- /]?[a-z]+\.?[- /]?)(?P<year>\d\d)(?P<rest> .*)?", re.IGNORECASE
)
# The "GMT" of "GMT+0100". dateutil would reverse the sign after it, as POSIX does.
_NAME_BEFORE_OFFSET = re.compile(r"(gmt|utc) ?(?=[-+]\d)", re.IGNORECASE)


def add_seconds(dates: DateArray, seconds: Float[np.ndarray, " rows"]) -> DateArray:
    """Add seconds to dates, to the nearest microsecond. NaN gives NaT."""
    return dates + np.round(seconds * 1e6).astype("timedelta64[us]")


def parse_dates(values: Any, date_format: str | None = "ISO8601") -> DateArray:
    """Parse dates with pandas. Those with a zone are turned to UTC, and invalid ones to NaT."""
    parsed = pd.to_datetime(values, format=date_format, errors="coerce", utc=True)
    return pd.DatetimeIndex(parsed).tz_localize(None).to_numpy().astype("datetime64[us]")


def serial_days_to_dates(days: Float[np.ndarray, " rows"]) -> DateArray:
    """Convert a spreadsheet's serial day numbers to dates, to the nearest second."""
    return add_seconds(_SERIAL_DAY_ZERO, np.round(days * SECONDS_PER_DAY))


def calendar_years(dates: DateArray) -> Float[np.ndarray, " rows"]:
    """Return the year of each date, with NaN for NaT."""
    return np.where(np.isnat(dates), np.nan, dates.astype("datetime64[Y]").astype(float) + 1970)


def expand_short_years(
    table: Table, column: int, years: np.ndarray, is_short: RowMask
) -> np.ndarray:
    """Replace each two-digit year by the latest year with those digits, up to next year.

    Only the last two digits of the `years` in the rows `is_short` matter. A series that this rule
    would tear into parts a century apart is refused.
    """
    is_short = is_short & ~np.isnan(years)
    if not is_short.any():
        return years
    latest = datetime.date.today().year + 1
    years = np.where(is_short, latest - (latest - years) % 100, years)

    # On a circle of 100 years, the longest pause must be the one from the last year to the first.
    distinct = np.unique(years[is_short])
    if np.diff(distinct).max(initial=0) > 100 - np.ptp(distinct):
        earliest = distinct[0]
        cause = f"may be in {earliest:.0f} or a century later. Write years with four digits"
        table.refuse_cells(years == earliest, column, cause)
    table.log.add_note(f"years of two digits are read as lying before {latest + 1}")
    return years


def correct_centuries(table: Table, column: int, dates: DateArray, is_short: RowMask) -> DateArray:
    """Move the dates that were written with two-digit years to those of `expand_short_years`."""
    years = calendar_years(dates)
    months = dates.astype("datetime64[M]")
    shift_in_months = 12 * (expand_short_years(table, column, years, is_short) - years)
    return (months + shift_in_months.astype("timedelta64[M]")) + (dates - months)


def read_dates(
    table: Table, unfiltered: Table, column: int, dayfirst: bool | None
) -> tuple[DateArray, str]:
    """Parse a column of dates, each with or without a time of day.

    Args:
        table: The rows to be read.
        unfiltered: The table with all its rows, any of which may show that the day comes first.
        column: The position of the column.
        dayfirst: Whether 01/02/2024 is in February, or None to infer that.

    Returns:
        The dates, and a description of their form for the log.
    """
    data = table[column]
    if all(isinstance(cell, datetime.datetime) or cell == "" for cell in data.cells):
        return parse_dates([cell or None for cell in data.cells], None), "dates"

    days, times_of_day = _split_off_times_of_day(data)
    if dayfirst is None:
        all_days = days
        if table is not unfiltered:
            all_days, _ = _split_off_times_of_day(unfiltered[column])
        dayfirst = _infer_dayfirst(unfiltered, column, all_days)

    iso_dates = [_to_iso_date(cell, bool(dayfirst)) for cell in days.distinct]
    dates = days.expand(parse_dates([iso.text for iso in iso_dates]))
    has_short_year = days.expand([iso.has_short_year for iso in iso_dates])
    dates = correct_centuries(table, column, dates, has_short_year)

    seconds = times_of_day.expand(list(map(clock_time_to_seconds, times_of_day.distinct)))
    has_invalid_hour = times_of_day.rows_where(lambda cell: not _VALID_HOUR.match(cell_text(cell)))
    dates = add_seconds(dates, np.where(has_invalid_hour, np.nan, seconds))
    table.refuse_cells(np.isnat(dates) & ~days.missing, column, INVALID_DATE)

    if dayfirst is None:
        return dates, "dates"
    return dates, f"dates with the {'day' if dayfirst else 'month'} first"


def _split_off_times_of_day(column: TableColumn) -> tuple[TableColumn, TableColumn]:
    """Split a column into its days and its times of day, which are midnight where it gives none.

    A long series repeats both, so that this leaves far fewer distinct cells to parse.
    """

    def split(cell: Cell) -> tuple[Cell, str]:
        match = _DATE_AND_TIME.fullmatch(cell) if isinstance(cell, str) else None
        return (match[1], match[2]) if match else (cell, "0:00")

    interleaved = np.fromiter(itertools.chain.from_iterable(map(split, column.cells)), object)
    return TableColumn("", interleaved[::2]), TableColumn("", interleaved[1::2])


class _IsoDate(NamedTuple):
    """A cell's date, rewritten in ISO 8601.

    Attributes:
        text: The date, which may still be invalid. It is empty if the cell is not a whole date.
        has_short_year: Whether the year had two digits, so that its century is provisional.
    """

    text: str
    has_short_year: bool = False


def _to_iso_date(cell: Cell, dayfirst: bool) -> _IsoDate:
    """Rewrite one date. The common forms avoid dateutil, which is slow and guesses the order."""
    if isinstance(cell, datetime.datetime):
        return _IsoDate(_to_naive_utc(cell).isoformat())

    text = cell_text(cell).rstrip(", ")
    if match := _YEAR_FIRST.fullmatch(text):
        return _IsoDate("-".join(match.groups()))
    if match := _ISO_WEEK.fullmatch(text):
        with contextlib.suppress(ValueError):
            monday = datetime.date.fromisocalendar(int(match["year"]), int(match["week"]), 1)
            return _IsoDate(monday.isoformat())

    has_short_year = False
    if match := _YEAR_LAST.fullmatch(text):
        day = match["first" if dayfirst else "second"]
        month = match["second" if dayfirst else "first"]
        has_short_year = len(match["year"]) == 2
        year = f"20{match['year']}" if has_short_year else match["year"]
        text = f"{year}-{month:0>2}-{day:0>2}{match['rest']}"
        if not match["rest"]:
            return _IsoDate(text, has_short_year)
    elif match := _NAMED_MONTH_SHORT_YEAR.fullmatch(text):
        has_short_year = True
        text = f"{match['day_and_month']} 20{match['year']}{match['rest'] or ''}"
        text = text.replace("-", " ", 2)
    elif not is_date(text):
        return _IsoDate("")

    try:
        text = _NAME_BEFORE_OFFSET.sub("", text)
        date = _to_naive_utc(parser.parse(text, default=_PARSER_DEFAULT, tzinfos=_zone_of))
    except (ValueError, OverflowError):
        return _IsoDate("")
    has_year = date.year != _PARSER_DEFAULT.year
    has_short_year = has_short_year or str(date.year) not in text
    return _IsoDate(date.isoformat() if has_year else "", has_short_year)


def _zone_of(name: str | None, offset: int | None) -> datetime.timezone | None:
    """Give dateutil the zone of an offset. A bare name, such as CST, stands for several."""
    if offset is None and name:
        raise ValueError(f"the zone {name} is not known")
    return None if offset is None else datetime.timezone(datetime.timedelta(seconds=offset))


def _to_naive_utc(date: datetime.datetime) -> datetime.datetime:
    return date if date.tzinfo is None else date.astimezone(datetime.UTC).replace(tzinfo=None)


def _infer_dayfirst(table: Table, column: int, days: TableColumn) -> bool | None:
    """Infer whether dates such as 01/02/2024 begin with the day, or refuse a column that is open.

    A template in the header decides, unless a date contradicts it. Otherwise a field above 12
    does. The result is None if no date has this form.
    """
    matches = [_YEAR_LAST.fullmatch(cell_text(cell)) for cell in days.distinct]
    if not any(matches):
        return None
    fields = [
        list(map(float, match.group("first", "second", "year"))) if match else [np.nan] * 3
        for match in matches
    ]
    first, second, third = days.expand(fields).T

    template = date_format_in_header(table[column].header, table[column].unit) or ""
    if template.startswith("%d") and not (second > 12).any():
        return True
    if template.startswith("%m") and not (first > 12).any():
        return False

    # 24-01-05 may begin with its year. It seems to if its first field varies less than its last.
    may_end_with_day = np.nanmax(third) <= 31 and np.nanmax(second) <= 12
    first_varies_less = np.nanmax(first) - np.nanmin(first) < np.nanmax(third) - np.nanmin(third)
    may_begin_with_year = first_varies_less or np.nanmax(first) > 31 or template.startswith("%y")
    if may_end_with_day and may_begin_with_year:
        cause = (
            "may begin or end with its year. Write years with four digits, or pass dayfirst=True, "
            'or a format such as time_format="%y-%m-%d"'
        )
        table.refuse_cells(~np.isnan(first), column, cause)

    if (first > 12).any():
        witness = f"{table.log.row_word} {table.lines[np.nanargmax(first)]}"
        cause = f"has the month first, but {witness} has the day first"
        table.refuse_cells(second > 12, column, cause)
        return True
    if not (second > 12).any():
        cause = (
            "may have the day or the month first, and no date in the column tells which. Pass "
            "dayfirst=True or dayfirst=False"
        )
        # The order does not matter in a date such as 03/03/2024.
        table.refuse_cells(np.abs(first - second) > 0, column, cause)
    return False
