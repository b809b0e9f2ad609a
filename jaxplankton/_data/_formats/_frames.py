"""Tables from a DataFrame or a Series of pandas. Workbooks and datasets pass through here too."""

import dataclasses
import datetime
import numbers
from typing import Any

import numpy as np
import pandas as pd

from ..._core import InputError
from .._tables import (
    DAYS_PER_UNIT,
    Cell,
    CellArray,
    ReadLog,
    Table,
    TableColumn,
    TableRow,
    canonical_time_unit,
    cell_array,
    cell_text,
    clean_text,
    is_value,
    time_unit,
)
from ._layout import LayoutHints
from ._transposed import find_transposed_table

_ONE_DAY = datetime.timedelta(days=1)


class _Duration(float):
    """A number of days that its source typed as a duration, whatever unit its header gives."""


def _to_cell(value: Any) -> Cell:
    """Convert any value to a float, a datetime or text. A duration becomes a number of days."""
    if pd.isna(value) is True:  # For a list, `isna` gives an array.
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, datetime.timedelta):
        return _Duration(value / _ONE_DAY)
    return clean_text(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def _to_cells(values: pd.Series) -> CellArray:
    """Convert a column to cells: all at once if its dtype is one of numbers or dates."""
    if values.dtype.kind in "fiu":
        floats = values.to_numpy(float, na_value=np.nan)
        return np.where(np.isnan(floats), "", floats.astype(object))
    if values.dtype.kind == "M":
        return np.where(values.isna(), "", pd.DatetimeIndex(values).as_unit("us").to_pydatetime())
    return cell_array(list(map(_to_cell, values)))


def convert_durations(table: Table) -> Table:
    """Express durations in the unit of their header, or else declare that they are in days."""

    def convert(column: TableColumn) -> TableColumn:
        has_durations = any(isinstance(cell, _Duration) for cell in column.probed_cells)
        if not has_durations or column.holds_clock_times:
            return column
        unit = time_unit(column.header, column.unit)
        if unit is None or DAYS_PER_UNIT[unit] == 1:
            return dataclasses.replace(column, converted_unit="days")
        step = DAYS_PER_UNIT[unit] * _ONE_DAY
        cells = [x * _ONE_DAY / step if isinstance(x, _Duration) else x for x in column.cells]
        is_stated = canonical_time_unit(column.unit) == unit
        label = column.unit if is_stated else f"{unit}s"
        return dataclasses.replace(column, cells=cell_array(cells), converted_unit=label)

    return dataclasses.replace(table, columns=list(map(convert, table.columns)))


def frame_to_rows(frame: pd.DataFrame, first_line: int) -> list[TableRow]:
    """Return the rows of a frame that are not empty, numbered from `first_line`."""
    records = zip(*(_to_cells(values) for _, values in frame.items()), strict=True)
    rows = (TableRow(line, list(cells)) for line, cells in enumerate(records, first_line))
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def read_frame(frame: pd.DataFrame | pd.Series, log: ReadLog, hints: LayoutHints) -> Table:
    """Make a table of a DataFrame or a Series. An index that means something becomes a column."""
    index_is_named = any(frame.index.names)
    # An unnamed index of whole numbers only counts the rows of a DataFrame.
    may_be_times = isinstance(frame, pd.Series) or frame.index.dtype.kind not in "iu"
    keeps_unnamed_index = may_be_times and not index_is_named

    if isinstance(frame, pd.Series):
        # pandas makes a range of any evenly spaced keys. Only consecutive ones may count rows.
        counts_rows = isinstance(frame.index, pd.RangeIndex) and frame.index.step == 1
        if counts_rows and frame.index.name is None:
            raise InputError("The Series has no times. Make them its index, and name that.")
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    has_default_headers = isinstance(frame.columns, pd.RangeIndex)
    if index_is_named or keeps_unnamed_index:
        frame = frame.reset_index(allow_duplicates=True)
    if frame.empty:
        raise InputError(f"{log.source} has no rows of data.")

    headers = list(map(_to_cell, frame.columns))
    if hints.transpose or (not has_default_headers and is_value(headers[-1])):
        # "index" is the header that `reset_index` makes up.
        header_row = TableRow(-1, ["" if header == "index" else header for header in headers])
        rows = [header_row, *frame_to_rows(frame, 0)]
        if transposed := find_transposed_table(rows, log, hints, None):
            return convert_durations(transposed)

    columns = []
    for header, (_, values) in zip(headers, frame.items(), strict=True):
        is_float32 = values.dtype.name.lower() == "float32"  # of NumPy, or the nullable one
        columns.append(TableColumn(cell_text(header), _to_cells(values), is_float32=is_float32))
    table = Table(
        columns=columns,
        lines=np.arange(len(frame)),
        log=log,
        starts_with_index=keeps_unnamed_index,
    )
    is_filled = np.any([column.cells != "" for column in columns], 0)
    return convert_durations(table.select_rows(is_filled))
