"""Choosing the time among the candidates, where the user names none.

The rules are this library's own heuristics. A wrong time would give a plausible but wrong series,
so the time is inferred only if one reading is left. Otherwise the table is refused, and the error
gives the values of `time=` to choose from.
"""

import enum
from functools import reduce

import numpy as np
import pandas as pd

from ..._core import InputError, warn
from .._tables import (
    DAYS_PER_UNIT,
    TableColumn,
    TimeRank,
    abbreviate_list,
    date_part,
    header_words,
    names_identifier,
    time_rank,
    time_subject,
)
from ._candidates import list_candidates
from ._search import MAX_OF_PART, TimeCandidate, TimeSearch

_MAX_COLUMNS_OFFERED = 3  # in an error


def infer_time(search: TimeSearch) -> TimeCandidate:
    """Return the one candidate that is the time, or raise an error that names the choices."""
    try:
        return _choose_time(search)
    except InputError as error:
        headers = [search.table[column].header for column in search.filled_columns]
        timed = [repr(x) for x in headers if time_rank(x) is not None or date_part(x)]
        if len(timed) < 2 or "time=" in str(error):
            raise
        remedy = f"Or choose other columns with time=, of {abbreviate_list(timed)}"
        raise InputError(f"{error} {remedy}.") from error


def _choose_time(search: TimeSearch) -> TimeCandidate:
    """Compare the candidates, and refuse a cell of the winner that is not a time.

    Constant candidates are dropped, and the others are compared in pairs, from the likeliest on.
    The winner is then checked for signs that it is only a part of the time.
    """
    candidates = list_candidates(search) or [_fall_back_on_first_column(search)]
    varying = [x for x in candidates if not _is_constant(x)]
    if not varying:
        likeliest = candidates[0]
        table = search.table
        others = [x for x in search.filled_columns if table[x].holds_numbers and search.varies(x)]
        choices = [[x] for x in others if x not in search.value_columns][:_MAX_COLUMNS_OFFERED]
        cause = f"{likeliest} is the same in every row"
        raise search.ambiguity_error(cause, *choices, likeliest.columns)

    chosen = reduce(_choose_between, varying)
    times = chosen.times  # Parsing them refuses any cell that is not a time.
    if not np.isnan(times.values).all():
        _refuse_if_part_is_left_out(chosen)
        _refuse_if_time_wraps_around(chosen)
        _warn_if_time_is_coarse(chosen)
    return chosen


def _is_constant(candidate: TimeCandidate) -> bool:
    """Return whether the unfiltered table has several rows, and this time is the same in all."""

    def has_one_entry(column: TableColumn) -> bool:
        # The probed cells settle most columns without a pass over all rows.
        return len(set(column.probed_cells)) == 1 and len(set(column.cells[~column.missing])) == 1

    table = candidate.search.unfiltered
    return len(table.lines) > 1 and all(has_one_entry(table[x]) for x in candidate.columns)


def _fall_back_on_first_column(search: TimeSearch) -> TimeCandidate:
    """Take the first column of values as the time, where no header suggests one.

    It is accepted if it is named after a part of a date, or was an index of pandas, or has no
    header and rises, unless it looks like repeated years. Otherwise it is refused.
    """
    table = search.table
    columns = [x for x in search.filled_columns if table[x].holds_values]
    columns = [x for x in columns if table[x].header or not table.has_header]
    titles = abbreviate_list(list(map(search.describe, columns)))
    cause = f"no column is named like a time, of {titles or 'any'}"
    if not columns or columns[0] in (*search.value_columns, *search.key_columns):
        raise search.ambiguity_error(cause)

    column = columns[0]
    first = TimeCandidate(search, columns=(column,), rank=TimeRank.UNNAMED, unit=None)
    if first.part or (table.starts_with_index and column == 0):
        return TimeCandidate(search, columns=(column,), rank=TimeRank.UNNAMED, unit=first.part)

    times = first.times.values.astype(float)
    times = times[~np.isnan(times)]
    steps = np.diff(times)
    counts_up = first.is_whole and (steps > 0).any() and np.median(steps[steps > 0]) == 1
    offered = columns[:_MAX_COLUMNS_OFFERED]

    header = table[column].header
    if header:
        falls = (steps < 0).any()
        # A count of days usually starts at 0, and a count of samples does not.
        may_be_label = names_identifier(header) or (counts_up and times[0] != 0)
        if falls or may_be_label:
            fault = "does not rise" if falls else "may be a label"
            cause += f", and the first {fault}"
    else:
        are_years = first.is_whole and (np.abs(times - 1950) <= 150).all()
        if are_years and (steps == 0).any():
            raise search.ambiguity_error(f"{cause}, and the first holds years", offered, [column])
        if first.mostly_rises:
            return first

    raise search.ambiguity_error(cause, *([x] for x in offered))


class _RivalScope(enum.Enum):
    """The columns to which a second candidate for the time applies.

    Attributes:
        WHOLE_TABLE: Nothing ties it to particular columns.
        READ_COLUMNS: It is the time of some columns only, and one of those is being read.
        UNREAD_COLUMNS: It is the time of some columns only, and none of those is being read.
    """

    WHOLE_TABLE = enum.auto()
    READ_COLUMNS = enum.auto()
    UNREAD_COLUMNS = enum.auto()


def _find_rival_scope(rival: TimeCandidate, chosen: TimeCandidate) -> _RivalScope:
    """Tell from its name or its position whether a rival is the time of only some columns."""
    table = rival.search.table
    column = rival.columns[0]
    read_columns = rival.search.value_columns or table.positions
    is_same_kind = rival.has_dates == chosen.has_dates
    is_same_rank = rival.rank == chosen.rank

    if subject := time_subject(table[column].header):
        # As in "prey_time, prey, predator_time, predator", the headers share a word.
        served = [
            x
            for x in table.positions
            if subject.intersection(header_words(table[x].header).split())
            and table[x].holds_numbers
            and time_rank(table[x].header) is None
        ]
        is_alike = is_same_kind and (rival.has_dates or is_same_rank or rival.mostly_rises)
        if not (served and is_alike):
            return _RivalScope.WHOLE_TABLE
        is_read = any(x in read_columns for x in served)
    else:
        # As in "time, prey, time, predator", it serves the columns to its right.
        has_columns_between = column > chosen.columns[-1] + 1
        if not (is_same_kind and is_same_rank and has_columns_between):
            return _RivalScope.WHOLE_TABLE
        is_read = max(read_columns) > column
    return _RivalScope.READ_COLUMNS if is_read else _RivalScope.UNREAD_COLUMNS


def _outranks(chosen: TimeCandidate, rival: TimeCandidate) -> bool:
    """Return whether the rival is plainly something else than the time, should the two differ."""
    if chosen.has_dates:
        return chosen.rank < rival.rank or not rival.has_dates
    if rival.has_dates and rival.rank == TimeRank.HINT:  # such as the date on which each run began
        return chosen.rank < TimeRank.HINT and rival.distinct_count < chosen.distinct_count
    return chosen.rank < TimeRank.HINT <= rival.rank


def _is_part_of_dates(count: TimeCandidate, dates: TimeCandidate) -> bool:
    """Return whether a count is the day of the month, day of the year or ISO week of the dates."""
    if not dates.has_dates or count.part not in ("day", "yearday", "week"):
        return False
    both_present = ~np.isnan(count.values + dates.values)
    index = pd.DatetimeIndex(dates.times.values[both_present])
    parts = (index.day, index.day_of_year, index.isocalendar()["week"])
    return any(np.array_equal(count.values[both_present], part.to_numpy(float)) for part in parts)


def _choose_between(chosen: TimeCandidate, rival: TimeCandidate) -> TimeCandidate:
    """Compare the candidate chosen so far with the next one, and return the better.

    If they agree, that is the finer one. If they differ, the table is refused, unless the rival is
    outranked or is the time only of columns that are not read.
    """
    if chosen.rank < rival.rank == TimeRank.UNRELATED:
        return chosen
    search = chosen.search
    scope = _find_rival_scope(rival, chosen)

    try:
        if chosen.agrees_with(rival):
            rival_refines_year = chosen.part == "year" and rival.rank < TimeRank.HINT
            rival_is_finer = rival_refines_year or rival.distinct_count > chosen.distinct_count
            return rival if rival_is_finer else chosen
        if _is_part_of_dates(chosen, rival):
            return rival
    except InputError:
        # A column that is not the time need not be readable.
        if not _outranks(chosen, rival):
            raise

    cause = f"{chosen} and {rival} are different times"
    if scope is _RivalScope.READ_COLUMNS:
        example = {
            "x": search.table.header_or_position(chosen.columns[0]),
            "y": search.table.header_or_position(rival.columns[0]),
        }
        remedy = f"Give each name its own, as in time={example}"
        raise InputError(f"{search.table.source}: {cause}. {remedy}.")
    if scope is _RivalScope.WHOLE_TABLE and not _outranks(chosen, rival):
        raise search.ambiguity_error(cause, chosen.columns, rival.columns)
    return chosen


def _refuse_if_part_is_left_out(chosen: TimeCandidate) -> None:
    """Refuse a date or a part of one, if an unused column holds another part that matters."""
    if not (chosen.has_dates or chosen.part):
        return
    search = chosen.search
    used_columns = (*chosen.columns, *search.value_columns, *search.key_columns)
    for part, column in search.part_columns.items():
        if column not in used_columns and _part_matters(chosen, part, column):
            cause = f"{chosen} leaves out {search.describe(column)}, which varies"
            raise search.ambiguity_error(cause, sorted((*chosen.columns, column)), chosen.columns)


def _part_matters(chosen: TimeCandidate, part: str, column: int) -> bool:
    """Return whether a column with a part of a date would change the chosen time.

    A finer part does if it tells apart rows of one time. A coarser part does if it varies, and the
    chosen count may start again within it, as a day does with each month.
    """
    search = chosen.search
    part_days = DAYS_PER_UNIT[part]
    chosen_days = DAYS_PER_UNIT[chosen.unit or "day"]

    if part_days < chosen_days:
        # A minute refines only an hour, and a second only a minute.
        skips_a_level = part in ("minute", "second") and chosen_days > 61 * part_days
        return chosen.is_whole and not skips_a_level and search.varies(column, chosen.values)

    is_day_of_month = part == "month" and chosen.part == "day"
    highest = 31 if is_day_of_month else MAX_OF_PART.get(chosen.part or "", -1)
    is_coarser = part_days > chosen_days and part != "season"
    if chosen.has_dates or not is_coarser or (chosen.values >= highest + 1).any():
        return False
    may_restart = is_day_of_month and not (chosen.values < 1).any()
    may_differ = may_restart or not chosen.agrees_with(search.as_count(column, part))
    return may_differ and search.varies(column)


def _refuse_if_time_wraps_around(chosen: TimeCandidate) -> None:
    """Refuse a cyclic time that falls once and ends below its start, as 350, 360, 5 does.

    Sorting would put the rows after New Year, or after midnight, before the others.
    """
    search = chosen.search
    times = chosen.present_values
    if search.table[chosen.columns[0]].holds_clock_times:
        highest = 1  # day
    elif chosen.part in ("yearday", "week", "month"):
        highest = MAX_OF_PART[chosen.part]
    else:
        return

    falls_once = times.size > 2 and (np.diff(times) < 0).sum() == 1
    if falls_once and times[-1] < times[0] and times.max() <= highest:
        raise InputError(
            f"{search.table.source}: {chosen} starts again. Add a column with the date or the "
            f"year. If the rows are merely out of order, pass {search.time_option(chosen.columns)}."
        )


def _warn_if_time_is_coarse(chosen: TimeCandidate) -> None:
    """Warn if rows become replicates of a whole year, or of a month whose days may be at hand."""
    search = chosen.search
    table = search.table
    is_coarse = chosen.unit == "year" or (chosen.unit == "month" and _may_have_days_beside(chosen))
    if not (is_coarse and chosen.is_whole):
        return

    keys = pd.DataFrame({x: table[x].codes for x in (*chosen.columns, *search.key_columns)})
    if keys.duplicated().any():
        warn(
            f"{table.source}: the time is a whole {chosen.unit}, so its rows are replicates. "
            f"Confirm that with {search.time_option(chosen.columns)}, or name the rest of the date."
        )


def _may_have_days_beside(month: TimeCandidate) -> bool:
    """Return whether a column next to the month has only 1 to 31, as days under an unknown name."""
    search = month.search
    unused = {*search.filled_columns} - {*month.columns, *search.value_columns}
    return any(
        np.isin(search.numbers(column), range(1, 32)).all()
        for column in unused
        if abs(column - month.columns[-1]) == 1
        and not names_identifier(search.table[column].header)
    )
