"""`read_series`, which checks its options and runs the stages of reading a table in order."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
import pandas as pd

from .._core import InputError, require, unknown_name_error
from .._system import SECONDS_PER_UNIT
from ._formats import LayoutHints, open_table
from ._selection import (
    ColumnRoles,
    ColumnSelection,
    SampleReader,
    align_samples,
    as_list,
    assign_roles,
    check_replicates,
    filter_rows,
    group_rows,
)
from ._series import Series
from ._tables import blank_missing_markers, canonical_time_unit, normalise_entry, normalise_text
from ._time import CellFormat, parse_dates

ColumnKey = str | int  # a header, or a position from 0
ColumnKeys = ColumnKey | Sequence[ColumnKey]


class _ReadSeriesOptions(TypedDict, total=False):
    """The options of `read_series` other than `by`, for the overloads that depend on that one."""

    time: ColumnKeys | Mapping[str, ColumnKeys] | None
    columns: Mapping[str, ColumnKeys] | Sequence[ColumnKey] | None
    where: Mapping[ColumnKey, Any] | None
    long: tuple[ColumnKey, ColumnKey] | None
    sheet: str | int | None
    dayfirst: bool | None
    decimal: Literal[".", ","] | None
    separator: str | None
    encoding: str | None
    missing: Iterable[str | float]
    time_format: str | None
    transpose: bool | None
    row_names: bool | None
    absent: float | None
    origin: Any


class _SeriesByGroup(dict[Any, Series]):
    """The result of `by=`. Its keys match as entries do, so tank 1 is found as 1 and as "1"."""

    def __missing__(self, key: Any) -> Series:
        wanted = list(map(normalise_entry, as_list(key)))
        for known, series in self.items():
            if list(map(normalise_entry, as_list(known))) == wanted:
                return series
        raise KeyError(str(unknown_name_error("series", key, map(str, self))))


@overload
def read_series(path: Any, *, by: None = None, **options: Unpack[_ReadSeriesOptions]) -> Series: ...
@overload
def read_series(
    path: Any, *, by: ColumnKeys, **options: Unpack[_ReadSeriesOptions]
) -> dict[Any, Series]: ...
def read_series(
    path: Any,
    *,
    time: ColumnKeys | Mapping[str, ColumnKeys] | None = None,
    columns: Mapping[str, ColumnKeys] | Sequence[ColumnKey] | None = None,
    where: Mapping[ColumnKey, Any] | None = None,
    by: ColumnKeys | None = None,
    long: tuple[ColumnKey, ColumnKey] | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    missing: Iterable[str | float] = (),
    time_format: str | None = None,
    transpose: bool | None = None,
    row_names: bool | None = None,
    absent: float | None = None,
    origin: Any = None,
) -> Series | dict[Any, Series]:
    """Read measurements over time from a text table, a workbook, a netCDF file or a data frame.

    Most files need no options. The delimiter, the decimal mark, the header and the time are
    detected, titles and notes are skipped, and a cell such as `<0.05` is read as a detection limit.
    What can be read in several ways is refused, with the place and the option that settles it.
    Print the result to see what was read, and what was skipped.

    In every option, a column is named by its header, in any letter case and with or without its
    unit, or by its position from 0.

    Args:
        path: A path or an open file of at most 50 MB, with a text table (such as CSV), an xlsx
            workbook or netCDF; or a DataFrame or Series of pandas; or a Dataset or DataArray of
            xarray.
        time: The column of the time, as numbers or dates; or several columns, such as
            `("Year", "Month")`; or a column for each name, as in
            `{"x": "prey_time", "y": "pred_time"}`. By default it is found, if only one reading is
            possible.
        columns: What to read, as `{name: column}`, where the names are those of the model's states.
            A list of columns in place of one, or `"diatoms+greens"`, is summed. A plain list reads
            each column under its own name. By default, every column of numbers is read.
        where: The rows to keep, as `{column: value}`, `{column: [values]}` or
            `{column: slice(low, high)}`. Both ends of a range are included.
        by: A column, or several, whose entries divide the rows into separate series, such as tanks.
        long: `(name column, value column)`, for a table in the long layout, with one measurement in
            each row. `columns` then refers to the entries of the name column.
        sheet: The name or the position of the sheet, in a workbook that has data on several.
        dayfirst: Whether 01/02/2024 is in February. It is needed only where no date tells.
        decimal: The decimal mark, `"."` or `","`. It is needed only where no number tells.
        separator: The delimiter, in place of the one detected. `" "` stands for any run of spaces.
        encoding: The text encoding, such as `"cp1251"`, in place of the one detected.
        missing: Further words or numbers that mark a missing value, beside the usual ones such as
            `NA` and -999.
        time_format: The form of the time in the codes of `strptime`, such as `"%d%m%y"`; or
            `"number"`, for numbers that only look like dates.
        transpose: Whether the times run across the top, with a row for each species. It is needed
            only where the table does not tell.
        row_names: Whether each row begins with a name that has no header, as R writes it. It is
            needed only where the table does not tell.
        absent: The value of a term of a sum that is not given, or of a name that a long table does
            not list for a sample. Pass 0 for a list of the taxa that were seen. By default the
            result is missing there.
        origin: The date of time 0, such as `"2024-03-01"`. Dates then count from it, and not from
            the first sample. Times that are numbers gain dates, as days unless they have a unit.

    Returns:
        A `Series`. With `by`, a dict of them, keyed by the entries of that column, or by tuples for
        several columns. Their dates all count from the earliest date of any, or `origin`.

    Raises:
        JaxplanktonError: If the source cannot be read, or can be read in several ways.

    Example:
        ```python
        import jaxplankton as jpk

        with open("counts.csv", "w") as file:
            print("Date;Algae (mg C/l);Rotifers (1/ml)", file=file)
            print("28.02.2024;1,5;12", file=file)
            print("01.03.2024;<0,05;NA", file=file)
            print("04.03.2024;0,7;31", file=file)

        series = jpk.read_series("counts.csv", columns={"x": "algae", "y": "rotifers"})
        print(series.ts, series["x"], series.censored["x"])
        ```
    """
    require(decimal in (None, ".", ","), f'decimal must be "." or ",", not {decimal!r}.')
    if long is not None and (isinstance(long, str) or len(long) != 2):
        raise InputError('long must be a pair, such as ("species", "count").')
    if where is not None and not isinstance(where, Mapping):
        raise InputError('where must map columns to values, such as {"station": "A"}.')
    if columns is None and isinstance(time, Mapping) and long is None:
        raise InputError("With a time column for each name, give columns= for the same names.")
    require(isinstance(time_format, str | None), 'time_format must be text, such as "%d%m%y".')
    require(isinstance(absent, int | float | None), "absent must be a number, such as 0.")
    where = where or {}
    origin = None if origin is None else _parse_origin(origin)

    # In the long layout, `columns` names entries and not headers.
    hints = LayoutHints(
        names=_collect_names([time, long or columns, list(where), by]),
        transpose=transpose,
        row_names=row_names,
        time_is_given=time is not None,
    )
    missing_markers = set(map(normalise_text, as_list(missing)))
    unfiltered = open_table(path, hints, sheet, separator, encoding)
    unfiltered = blank_missing_markers(unfiltered, missing_markers)
    unfiltered.log.row_count = np.unique(unfiltered.lines).size

    cell_format = CellFormat(decimal, dayfirst, time_format)
    table = filter_rows(unfiltered, where, cell_format)
    group_columns = [] if by is None else list(map(table.find_column, as_list(by)))
    groups = group_rows(table, group_columns)
    table = groups.table

    selection = ColumnSelection(
        time=time,
        columns=columns,
        long=long,
        filter_names=list(where),
        group_columns=group_columns,
        needs_all_times=absent is not None,
    )
    roles = assign_roles(table, unfiltered, selection, cell_format)

    reader = SampleReader(
        roles=roles,
        group_indices=groups.indices,
        decimal=decimal,
        missing_codes=missing_markers.union(table.missing_codes),
        absent=absent,
    )
    samples = {name: reader.read(name) for name in roles.quantities}
    if columns is not None:
        _refuse_empty_quantities(roles, samples)
    require(any(map(len, samples.values())), f"{table.source} has no row with a time.")
    check_replicates(roles, unfiltered, groups.indices)

    by_group = _make_series(roles, samples, group_columns, groups.keys, origin)
    return by_group if group_columns else by_group[()]


def _parse_origin(origin: Any) -> np.datetime64:
    is_date = isinstance(origin, str | datetime.date | np.datetime64)
    date = parse_dates([origin])[0] if is_date else np.datetime64("NaT", "us")
    require(not np.isnat(date), f'origin must be a date such as "2024-03-31", not {origin!r}.')
    return date


def _dates_since(origin: np.datetime64, ts: np.ndarray, unit: str, source: str) -> np.ndarray:
    """Return the dates of times that count from the `origin`, or refuse their unit."""
    seconds = SECONDS_PER_UNIT.get(canonical_time_unit(unit))
    if seconds is None:
        raise InputError(
            f"{source}: origin= needs times in weeks, days, hours, minutes or seconds, but these "
            f"are in {unit!r}."
        )
    return origin + np.round(1e6 * seconds * ts).astype("timedelta64[us]")


def _collect_names(option: Any) -> list[str]:
    """Return all strings in nested lists, tuples and values of mappings."""
    if isinstance(option, Mapping | list | tuple):
        items = option.values() if isinstance(option, Mapping) else option
        return [name for item in items for name in _collect_names(item)]
    return [option] if isinstance(option, str) else []


def _refuse_empty_quantities(roles: ColumnRoles, samples: Mapping[str, pd.DataFrame]) -> None:
    for name, (first_term, *_) in roles.quantities.items():
        if samples[name]["values"].isna().all():
            location = roles.table.location(int(first_term.rows.argmax()), first_term.column)
            raise InputError(f"{location}: {name!r} has no values in any row.")


def _make_series(
    roles: ColumnRoles,
    samples: Mapping[str, pd.DataFrame],
    group_columns: list[int],
    group_keys: list[Any],
    origin: np.datetime64 | None,
) -> _SeriesByGroup:
    """Make a `Series` of each group's samples, with a log that says which group it is."""
    table = roles.table
    units = roles.units()
    labels = roles.labels()
    header_unit = roles.header_unit()
    group_titles = " and ".join(map(table.title, group_columns))

    by_group = _SeriesByGroup()
    for aligned in align_samples(samples, origin):
        key = group_keys[aligned.group]
        log = table.log
        if group_columns:
            log = log.copy_with_note(f"only the rows with {group_titles} {key!r}")
        dates = aligned.dates
        if dates is None and origin is not None:
            units.setdefault("t", f"{header_unit.replace('yearday', 'day') or 'day'}s")
            dates = _dates_since(origin, aligned.ts, units["t"], table.source)
        by_group[key] = Series(
            aligned.ts,
            aligned.values,
            censored=aligned.censored,
            dates=dates,
            units=units,
            labels=labels,
            _log=log,
            _header_unit=header_unit,
        )
    return by_group
