"""Filtering rows by `where=` and grouping them by `by=`. An *entry* is the content of a cell."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Int

from ..._core import InputError, require, unknown_name_error, warn
from .._tables import (
    Cell,
    CellArray,
    RowMask,
    Table,
    TableColumn,
    blank_missing_codes,
    cell_array,
    cell_text,
    match_name,
    normalise_entry,
    read_numbers,
)
from .._time import CellFormat, is_date_column, parse_dates, read_times

_MAX_ENTRIES_SUGGESTED = 50
# "0", "12" or "12.0", but not "012", whose zero belongs to a label.
_WHOLE_NUMBER = re.compile(r"(0|[1-9]\d*)([.,]0*)?")


def as_list(value: Any) -> list[Any]:
    """Return the items of an option that may be one item or several. A string is one item."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def rows_with_entries(table: Table, column: int, wanted: Iterable[Any]) -> RowMask:
    """Mark the rows that have any of the wanted entries, and refuse an entry that no row has.

    Entries are compared by `normalise_entry`, or else as names are, if that finds exactly one.
    """
    normalised = {cell: normalise_entry(cell) for cell in table[column].distinct}
    entries = [cell_text(cell) for cell in normalised if cell != ""]
    chosen: set[Cell] = set()
    for value in wanted:
        target = normalise_entry(value)
        if table[column].is_float32:
            with contextlib.suppress(ValueError):  # Text is refused below.
                target = normalise_entry(table[column].as_stored(target).item())
        if equal := {cell for cell, entry in normalised.items() if entry == target}:
            chosen |= equal
            continue
        similar = match_name(value, entries)
        if len(similar) != 1:
            kind = f"entry in column {table.title(column)!r} of {table.source}"
            raise unknown_name_error(kind, value, entries[:_MAX_ENTRIES_SUGGESTED])
        chosen.add(entries[similar[0]])
    return table[column].rows_where(chosen.__contains__)


def warn_of_blanks(table: Table, column: int, blank: RowMask) -> None:
    """Warn of rows that are left out for an empty cell, which often means "as above"."""
    if blank.any():
        warn(
            f"{table.location(int(blank.argmax()), column)} is empty, so the row is left out "
            f"({blank.sum()} such rows). Fill the column down if the entry above applies."
        )


def filter_rows(unfiltered: Table, where: Mapping[Any, Any], cell_format: CellFormat) -> Table:
    """Keep the rows that meet every condition of `where`, and log the others."""
    table = unfiltered
    for name, condition in where.items():
        column = table.find_column(name)
        condition = _parse_text_range(table[column], condition)
        if isinstance(condition, slice):
            kept = _rows_in_range(table, unfiltered, column, condition, cell_format)
        else:
            entries = as_list(condition)
            if not entries:
                raise InputError(f"where gives no entry of {name!r} to keep.")
            kept = rows_with_entries(table, column, entries)
            warn_of_blanks(table, column, (table[column].cells == "") & ~kept)

        # The rows of a transposed table share lines. A line is skipped only if all its rows are.
        dropped_lines = np.setdiff1d(table.lines, table.lines[kept])
        table.log.skip_rows(dropped_lines, f"another {table.title(column)!r}")
        table = table.select_rows(kept)
    return table


def _parse_text_range(column: TableColumn, condition: Any) -> Any:
    """Turn "0:5", as the command line gives a range, into a slice. Return all else unchanged.

    In a column of text or of clock times, "0:5" is an entry and not a range.
    """
    if not isinstance(condition, str) or condition.count(":") != 1:
        return condition
    if not column.holds_values or column.holds_clock_times:
        return condition
    low, high = condition.split(":")
    return slice(low.strip() or None, high.strip() or None)


def _rows_in_range(
    table: Table, unfiltered: Table, column: int, span: slice, cell_format: CellFormat
) -> RowMask:
    """Mark the rows whose number or date lies in a range, and refuse a range that holds none.

    Both ends are included, and an end that is None is open. A last date without a time of day
    includes that whole day.
    """
    ends = (span.start, span.stop)
    title = table.title(column)
    has_dates = is_date_column(table[column])

    # An open end becomes NaN or NaT, with which every comparison is false. So does an invalid end.
    if has_dates:
        values = read_times(table, unfiltered, [column], cell_format).values
        low, high = parse_dates([None if end is None else cell_text(end) for end in ends])
        if high == high.astype("datetime64[D]"):
            values = np.where(values > high, values.astype("datetime64[D]"), values)
    else:
        numbers = read_numbers(table, column, cell_format.decimal)
        values = blank_missing_codes(table, column, numbers, table.missing_codes).values
        try:
            low, high = table[column].as_stored([np.nan if end is None else end for end in ends])
        except (TypeError, ValueError):
            low = high = np.nan

    is_invalid_end = np.isnan([low, high]) & [end is not None for end in ends]
    if span.step is not None or is_invalid_end.any():
        kind = "dates such as 2024-03-31" if has_dates else "numbers"
        raise InputError(f"The range of {title!r} must be a slice of two {kind}, not {span}.")

    warn_of_blanks(table, column, np.isnan(values))
    inside = ~(np.isnan(values) | (values < low) | (values > high))
    if not inside.any():
        present = np.sort(values[~np.isnan(values)])
        extent = f" It runs from {present[0]} to {present[-1]}." if present.size else ""
        raise InputError(
            f"{table.source}: no {title!r} is from {span.start} to {span.stop}.{extent}"
        )
    return inside


class RowGroups(NamedTuple):
    """The rows of a table, divided into one group for each series.

    Attributes:
        table: The rows that belong to a group.
        indices: For each of those rows, the index of its group.
        keys: For each group, its entry; or a tuple of entries, if there is not exactly one column.
    """

    table: Table
    indices: Int[np.ndarray, " rows"]
    keys: list[Any]


def group_rows(table: Table, columns: list[int]) -> RowGroups:
    """Group rows by their entries in some columns. With no columns, they all make one group."""
    if not columns:
        return RowGroups(table, np.zeros(len(table.lines), int), [()])

    for column in columns:
        blank = table[column].cells == ""
        require(not blank.all(), f"{table.source}: column {table.title(column)!r} is empty.")
        warn_of_blanks(table, column, blank)
        table.log.skip_rows(table.lines[blank], f"no {table.title(column)!r}")
        table = table.select_rows(~blank)

    entries = [_canonical_entries(table[column]) for column in columns]
    row_keys = TableColumn("", cell_array(list(zip(*entries, strict=True))))
    keys = cast(list[Any], row_keys.distinct)
    return RowGroups(table, row_keys.codes, keys if len(columns) > 1 else [key for (key,) in keys])


def _canonical_entries(column: TableColumn) -> CellArray:
    """Write equal entries alike: as they first appear, or as integers if all are whole numbers."""
    cells = column.distinct
    if column.is_float32:  # NumPy prints the shortest decimal that rounds to the number.
        cells = [float(str(np.float32(x))) if isinstance(x, float) else x for x in cells]
    first_spellings: dict[str, str] = {}
    entries: list[Any] = [
        first_spellings.setdefault(normalise_entry(cell), cell_text(cell)) for cell in cells
    ]
    if all(map(_WHOLE_NUMBER.fullmatch, entries)):
        entries = [int(normalise_entry(entry)) for entry in entries]
    return column.expand(cell_array(entries))
