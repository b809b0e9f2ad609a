"""`read_series`: choosing rows and columns of a table, and lining them up in time."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .._core import InputError, unknown_name, warn
from ._cells import Cell, is_date, is_missing, key, show, split_unit
from ._numbers import Numbers, read_numbers, without_sentinels
from ._series import Series
from ._sources import open_table
from ._table import Table, matches
from ._times import default_time_columns, read_times

Column = str | int
Time = Column | Sequence[Column]


class _Quantity(NamedTuple):
    """The rows and the column that hold one name's values."""

    table: Table
    column: int
    unit: str


def read_series(
    path: Any,
    *,
    time: Time | Mapping[str, Time] | None = None,
    columns: Mapping[str, Column] | Sequence[Column] | None = None,
    where: Mapping[Column, Any] | None = None,
    long: tuple[Column, Column] | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    missing: Iterable[str | float] = (),
) -> Series:
    """Read a CSV, TSV, whitespace or xlsx table of at most 50 MB, or a DataFrame.

    A column is named by its header, in any case and with or without its unit, or by its position
    from 0. What cannot be read with certainty is refused, naming the line, column and cause.

    Args:
        path: A path, an open file or a DataFrame.
        time: The column of numbers or dates; several, such as `("Year", "Month")`; or one for
            each name, as `{"x": "prey_time", "y": "pred_time"}`. Found by its header if omitted.
        columns: `{name: column}`, where the names are those of the model's states. By default
            every column of numbers, under its own header.
        where: `{column: value}` or `{column: [values]}`, to keep only those rows.
        long: `(name column, value column)` for a table with one measurement a row. `columns` then
            refers to the entries of the name column.
        sheet: The sheet of a workbook that has data on several.
        dayfirst: Whether 01/02/2024 is in February. Needed only where no date tells.
        decimal: The decimal mark. Needed only where no number tells.
        separator: In place of the one detected; `" "` stands for any run of spaces.
        encoding: In place of the one detected.
        missing: Further marks of a gap, beside the usual ones.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if long is not None and (isinstance(long, str) or len(long) != 2):
        raise InputError('long must be a pair, such as ("species", "count").')
    if where is not None and not isinstance(where, Mapping):
        raise InputError('where must map columns to values, such as {"station": "A"}.')
    headers = _names_in([time, long or columns, list(where or {})])
    whole = open_table(path, headers, sheet=sheet, separator=separator, encoding=encoding)
    table = _filtered(whole, where or {})
    clocks = _time_columns(whole, time)
    taken = {*map(whole.find, where or {}), *(c for each in clocks.values() for c in each)}
    if columns is None and isinstance(time, Mapping) and long is None:
        raise InputError("With a time column for each name, give columns= for the same names.")
    quantities = _long(table, long, columns) if long else _wide(table, columns, taken)
    if None not in clocks and clocks.keys() != quantities.keys():
        raise InputError(f"time names {list(clocks)}, but the columns are {list(quantities)}.")

    marks = {key(mark) for mark in _as_list(missing)}
    times: dict[tuple[int, ...], np.ndarray] = {}
    samples = {}
    for name, (rows, column, _) in quantities.items():
        clock = clocks.get(name) or clocks[None]
        if (shared := (id(rows), *clock)) not in times:
            times[shared] = read_times(rows, whole, clock, decimal, dayfirst)
        numbers = without_sentinels(read_numbers(rows, column, decimal, marks), marks)
        if columns is not None and np.isnan(numbers.values).all():
            raise InputError(f"{rows.place(0, column)}: {name!r} has no values in any row.")
        samples[name] = _samples(rows, clock[0], times[shared], numbers)
    units = {name: quantity.unit for name, quantity in quantities.items()}
    if all(ts.dtype.kind == "f" for ts in times.values()):
        units["t"] = whole.unit(next(iter(clocks.values()))[0])
    elif any(ts.dtype.kind == "f" for ts in times.values()):
        raise InputError(f"{whole.source}: some time columns hold dates, and others numbers.")
    return _aligned(samples, {name: unit for name, unit in units.items() if unit})


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _names_in(value: Any) -> list[str]:
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return [name for item in items for name in _names_in(item)]
    return [value] if isinstance(value, str) else []


def _time_columns(table: Table, time: Any) -> dict[str | None, list[int]]:
    """By name, or under None for all names."""
    if time is None:
        return {None: default_time_columns(table)}
    by_name = time if isinstance(time, Mapping) else {None: time}
    if not by_name or not all(map(_as_list, by_name.values())):
        raise InputError("time must name at least one column.")
    return {name: [table.find(c) for c in _as_list(each)] for name, each in by_name.items()}


def _label(cell: Any) -> str:
    """A cell for comparison, in which 1, 1.0 and "1,0" are the same."""
    text = key(cell).removesuffix(" 00:00:00")
    is_plain_number = re.fullmatch(r"-?\d{1,15}([.,]\d*)?", text)
    return show(float(text.replace(",", "."))) if is_plain_number else text


def _rows_with(table: Table, column: int, wanted: Sequence[Any]) -> Table:
    cells = table.cells(column)
    labels = {cell: _label(cell) for cell in dict.fromkeys(cells)}
    entries = [show(cell) for cell in labels if cell != ""]
    chosen: set[Cell] = set()
    for value in wanted:
        found = {cell for cell, label in labels.items() if label == _label(value)}
        unitless = matches(value, entries)
        if not found and len(unitless) != 1:
            kind = f"entry in column {table.title(column)!r} of {table.source}"
            raise unknown_name(kind, value, entries[:50])
        chosen |= found or {entries[unitless[0]]}
    return table.keep([cell in chosen for cell in cells])


def _warn_of_blanks(table: Table, column: int) -> None:
    if "" in (cells := table.cells(column)):
        warn(
            f"{table.place(cells.index(''), column)} is empty, so the row is left out "
            f"({cells.count('')} such rows). Fill the column down if the entry above applies."
        )


def _filtered(table: Table, where: Mapping[Column, Any]) -> Table:
    for name, wanted in where.items():
        column = table.find(name)
        if "" not in _as_list(wanted):
            _warn_of_blanks(table, column)
        table = _rows_with(table, column, _as_list(wanted))
    return table


def _wide(table: Table, columns: Any, taken: set[int]) -> dict[str, _Quantity]:
    if isinstance(columns, Mapping):
        chosen = {name: table.find(column) for name, column in columns.items()}
    elif columns is not None:
        found = {column: table.find(column) for column in _as_list(columns)}
        chosen = {c if isinstance(c, str) else table.title(i): i for c, i in found.items()}
    else:
        rest = [
            column
            for column, header in enumerate(table.headers)
            if column not in taken
            and (header or not any(table.headers))
            and table.holds_values(column)
            and not all(is_date(cell) or is_missing(cell) for cell in table.cells(column))
        ]
        names = [split_unit(table.title(column))[0] for column in rest]
        if len(set(names)) < len(names):
            names = [table.title(column) for column in rest]
        chosen = {name: table.find(table.title(c)) for name, c in zip(names, rest, strict=True)}
    if not chosen:
        raise InputError(f"{table.source} has no column of numbers to read beside the time.")
    return {name: _Quantity(table, column, table.unit(column)) for name, column in chosen.items()}


def _long(table: Table, long: tuple[Column, Column], columns: Any) -> dict[str, _Quantity]:
    names, values = map(table.find, long)
    _warn_of_blanks(table.keep([not is_missing(cell) for cell in table.cells(values)]), names)
    if columns is None:
        spellings: dict[str, str] = {}
        for cell in dict.fromkeys(table.cells(names)):
            spellings.setdefault(_label(cell), show(cell))
        columns = [entry for entry in spellings.values() if entry]
    if not isinstance(columns, Mapping):
        columns = {show(entry): entry for entry in _as_list(columns)}
    return {
        name: _Quantity(_rows_with(table, names, [entry]), values, table.unit(values))
        for name, entry in columns.items()
    }


def _samples(table: Table, clock: int, times: np.ndarray, numbers: Numbers) -> pd.DataFrame:
    """Values under their time and their number among the replicates at that time."""
    timeless = np.isnan(times)
    if (lost := timeless & ~np.isnan(numbers.values)).any():
        raise table.error(int(lost.argmax()), clock, "is no time, but the row has a value")
    frame = pd.DataFrame({"time": times, **numbers._asdict()})[~timeless]
    return frame.assign(replicate=frame.groupby("time").cumcount()).set_index(["time", "replicate"])


def _aligned(samples: Mapping[str, pd.DataFrame], units: Mapping[str, str]) -> Series:
    frame = pd.concat(samples, axis=1).sort_index()
    values = {name: frame[name, "values"] for name in samples}
    censored = {name: frame[name, "censored"].eq(True) for name in samples}
    return Series(frame.index.get_level_values("time"), values, censored=censored, units=units)
