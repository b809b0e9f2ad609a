"""Giving each column of a table its role: a time, the values of a quantity, or none."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core import InputError
from .._tables import RowMask, Table, TableColumn, normalise_text
from .._time import CellFormat, ParsedTimes, TimeSearch, infer_time, read_times
from ._quantities import (
    QuantityTerm,
    QuantityTerms,
    find_default_columns,
    find_name_column,
    find_requested_columns,
    long_layout_terms,
    wide_layout_terms,
)
from ._rows import as_list

TimeColumns = tuple[int, ...]  # the positions of the columns that together give one time

# In a table that was transposed, the last two columns are the time and the value.
_TRANSPOSED_TIME = -2
_TRANSPOSED_VALUE = -1
_ALL_QUANTITIES = None  # in place of a quantity's name, for a time that they share


class ColumnSelection(NamedTuple):
    """What the user has asked to read.

    Attributes:
        time: The option `time` of `read_series`.
        columns: Its option `columns`.
        long: Its option `long`.
        filter_names: The columns that its option `where` names.
        group_columns: The positions of the columns that its option `by` names.
        needs_all_times: Whether to read the time of every row, and not only of the quantities'
            rows. The option `absent` needs that, to find samples that list only other names.
    """

    time: Any
    columns: Any
    long: Any
    filter_names: list[Any]
    group_columns: list[int]
    needs_all_times: bool


class ColumnRoles(NamedTuple):
    """Where a table holds the values and the times of each quantity.

    Attributes:
        table: The table.
        quantities: The terms of each quantity.
        time_columns: For each quantity, the columns of its time.
        times: For each of those sets of columns, the time of each row. Rows that were not needed
            have none.
        name_column: The column of names in the long layout, or None in the wide one.
    """

    table: Table
    quantities: QuantityTerms
    time_columns: dict[str, TimeColumns]
    times: dict[TimeColumns, ParsedTimes]
    name_column: int | None

    @property
    def is_long(self) -> bool:
        return self.name_column is not None

    def units(self) -> dict[str, str]:
        """Return the known units, by name and under "t". Refuse times that cannot share an axis."""
        source = self.table.source
        all_times = self.times.values()
        if len({times.are_dates for times in all_times}) > 1:
            raise InputError(f"{source}: some time columns hold dates, and others numbers.")
        # Units are compared by their first letter, so that "d" and "days" are one.
        time_units = {normalise_text(x.unit)[0]: x.unit for x in all_times if x.unit}
        if len(time_units) > 1:
            raise InputError(f"{source}: the times are in {' and in '.join(time_units.values())}.")

        # The terms of a sum have one unit or none, and `max` passes over an empty string.
        units = {name: max(term.unit for term in terms) for name, terms in self.quantities.items()}
        units["t"] = max(time_units.values(), default="")
        return {name: unit for name, unit in units.items() if unit}

    def header_unit(self) -> str:
        """Return the unit of time that the headers name, or "" unless they all name the same."""
        first, *others = {times.header_unit for times in self.times.values()}
        return "" if others else first

    def labels(self) -> dict[str, str]:
        """Return the table's own words for each quantity, where they differ from its name."""
        if not self.table.has_header:
            return {}
        labels = {
            name: " + ".join(term.title for term in terms)
            for name, terms in self.quantities.items()
        }
        return {name: label for name, label in labels.items() if label != name}


def assign_roles(
    table: Table, unfiltered: Table, selection: ColumnSelection, cell_format: CellFormat
) -> ColumnRoles:
    """Decide which columns give the times and the values, parse the times, and log the choices.

    The steps depend on each other in this order. Columns that the user names as values help to
    infer the time, and the default columns of values are those that the time leaves.

    Args:
        table: The rows to be read.
        unfiltered: The table with all its rows.
        selection: What the user has asked to read.
        cell_format: What the user says of the cells.
    """
    filter_columns = list(map(table.find_column, selection.filter_names))
    key_columns = list(selection.group_columns)

    quantities: QuantityTerms = {}
    long_columns = _find_long_layout_columns(table, selection, [*key_columns, *filter_columns])
    if long_columns:
        name_column, value_column = long_columns
        key_columns.append(name_column)
        quantities = long_layout_terms(table, name_column, value_column, selection.columns)
    elif selection.columns is not None:
        quantities = wide_layout_terms(table, find_requested_columns(table, selection.columns))

    times: dict[TimeColumns, ParsedTimes] = {}
    time = _TRANSPOSED_TIME if table.was_transposed else selection.time
    if time is None:
        rows = _rows_used(table, quantities.values()) | selection.needs_all_times
        search = TimeSearch(
            table=table.select_rows(rows),
            unfiltered=unfiltered,
            cell_format=cell_format,
            value_columns=_columns_used(quantities),
            key_columns=key_columns,
        )
        inferred = infer_time(search)
        declared: dict[str | None, TimeColumns] = {_ALL_QUANTITIES: inferred.columns}
        times[inferred.columns] = _scatter_to_rows(inferred.times, rows)
    else:
        declared = _find_time_columns(table, time)

    taken = {*filter_columns, *key_columns}.union(*declared.values())
    if not quantities:
        quantities = wide_layout_terms(table, find_default_columns(table, taken))
    if _ALL_QUANTITIES not in declared and declared.keys() != quantities.keys():
        raise InputError(f"time names {list(declared)}, but the columns are {list(quantities)}.")

    time_columns = {name: declared.get(name) or declared[_ALL_QUANTITIES] for name in quantities}
    for columns in time_columns.values():
        if columns not in times:
            sharing = [quantities[name] for name in quantities if time_columns[name] == columns]
            rows = _rows_used(table, sharing) | selection.needs_all_times
            parsed = read_times(table.select_rows(rows), unfiltered, columns, cell_format)
            times[columns] = _scatter_to_rows(parsed, rows)

    roles = ColumnRoles(
        table=table,
        quantities=quantities,
        time_columns=time_columns,
        times=times,
        name_column=long_columns[0] if long_columns else None,
    )
    _log_roles(roles, taken)
    return roles


def _find_long_layout_columns(
    table: Table, selection: ColumnSelection, taken: Collection[int]
) -> list[int]:
    """Return the columns of the names and of the values, or nothing for the wide layout."""
    columns = list(map(table.find_column, selection.long or ()))
    if table.was_transposed and not columns:
        name_column = find_name_column(table, taken, selection.columns)
        return [name_column, table.find_column(_TRANSPOSED_VALUE)]
    return columns


def _find_time_columns(table: Table, time: Any) -> dict[str | None, TimeColumns]:
    """Resolve the option `time` into positions, by quantity or under `_ALL_QUANTITIES`."""
    by_name = time if isinstance(time, Mapping) else {_ALL_QUANTITIES: time}
    if not by_name or not all(map(as_list, by_name.values())):
        raise InputError("time must name at least one column.")
    return {name: tuple(map(table.find_column, as_list(x))) for name, x in by_name.items()}


def _columns_used(quantities: QuantityTerms) -> set[int]:
    return {term.column for terms in quantities.values() for term in terms}


def _rows_used(table: Table, quantities: Collection[list[QuantityTerm]]) -> RowMask:
    """Mark the rows that any of these quantities uses, or all rows if none is known yet."""
    masks = [term.rows for terms in quantities for term in terms]
    return np.any(masks, 0) if masks else np.ones(len(table.lines), bool)


def _scatter_to_rows(times: ParsedTimes, rows: RowMask) -> ParsedTimes:
    """Extend the times of the marked rows to all rows, with NaN or NaT in the others."""
    values = np.full(rows.size, None, times.values.dtype)
    values[rows] = times.values
    return times._replace(values=values)


def _log_roles(roles: ColumnRoles, taken: set[int]) -> None:
    """Log the source of the time and of each quantity, and the rows and columns left unused."""
    table = roles.table
    log = table.log

    def list_columns(columns: Iterable[int]) -> str:
        return ", ".join(repr(table[x].header or x) for x in columns)

    def time_source(columns: TimeColumns) -> str:
        if table.was_transposed:
            return "across the top"
        return f"{'columns' if len(columns) > 1 else 'column'} {list_columns(columns)}"

    log.time_description = " and ".join(
        f"{time_source(columns)}, as {times.description}" for columns, times in roles.times.items()
    )
    for name, terms in roles.quantities.items():
        if roles.is_long:
            source = "rows " + " + ".join(repr(term.title) for term in terms)
        else:
            source = "column " + " + ".join(list_columns([term.column]) for term in terms)
        log.value_sources[name] = source

    has_no_time = np.all([np.isnan(times.values) for times in roles.times.values()], 0)
    is_used = _rows_used(table, roles.quantities.values())
    log.skip_rows(table.lines[has_no_time & is_used], "no time")

    for column in sorted({*table.positions} - taken - _columns_used(roles.quantities)):
        if table[column].header or table[column].probed_cells:
            reason = _reason_for_skipping(table[column], table.has_header)
            log.skipped_columns.setdefault(reason, []).append(list_columns([column]))


def _reason_for_skipping(column: TableColumn, table_has_header: bool) -> str:
    if not column.probed_cells:
        return "empty"
    if table_has_header and not column.header:
        return "no header"
    if column.holds_dates or column.holds_clock_times:
        return "another time"
    return "not asked for" if column.holds_numbers else "text"
