"""A table of unparsed cells, whose errors say where in the source they arose."""

import dataclasses
import itertools
import numbers
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from ..._core import InputError, unknown_name_error
from ._cells import (
    Cell,
    cell_text,
    is_clock_time,
    is_date,
    is_missing,
    is_value,
    normalise_text,
    split_unit,
    strip_brackets,
)
from ._log import ReadLog

CellArray = Shaped[np.ndarray, " rows"]  # of dtype object
RowMask = Bool[np.ndarray, " rows"]

_PROBED_CELLS = 300  # at most so many decide what kind of column it is


def match_name(name: object, options: list[str]) -> list[int]:
    """Return the positions of the options that match `name`, by the strictest rule that finds any.

    The rules are: exactly; in any letter case; ignoring spaces too; without the option's unit;
    without any of its brackets.
    """

    def without_spaces(text: object) -> str:
        return normalise_text(text).replace(" ", "")

    rules = (
        lambda option: option == name,
        lambda option: normalise_text(option) == normalise_text(name),
        lambda option: without_spaces(option) == without_spaces(name),
        lambda option: normalise_text(split_unit(option)[0]) == normalise_text(name),
        lambda option: normalise_text(strip_brackets(option)) == normalise_text(name),
    )
    for is_match in rules:
        if positions := [index for index, option in enumerate(options) if is_match(option)]:
            return positions
    return []


def cell_array(values: Sequence[Any]) -> CellArray:
    """Make an array of objects with one entry for each value, even where the values are tuples."""
    return np.fromiter(values, object, len(values))


class TableRow(NamedTuple):
    """One row of a text file or a sheet, before the header and the data are told apart.

    Attributes:
        line: The number of the line on which the row begins.
        cells: Its cells. Rows may differ in length.
        is_comment: Whether it began with a comment marker, which `cells` no longer has.
        has_quoted_name: Whether its first cell was in quotes and some later one was not, which is
            how R writes a row's name before its numbers.
    """

    line: int
    cells: list[Cell]
    is_comment: bool = False
    has_quoted_name: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class TableColumn:
    """The unparsed cells of one column, and what kind of column they make.

    Cells repeat often, so the column is factorised: work is done once for each of the `distinct`
    cells, and `expand` carries the results over to the rows.

    Attributes:
        header: The header, which is empty where the source has none.
        cells: A cell for each row.
        declared_unit: A unit from outside the header, such as from a row of units.
        converted_unit: The unit to which the cells were converted, which overrides the others.
        is_float32: Whether the source held the numbers in single precision.
    """

    header: str
    cells: CellArray
    declared_unit: str = ""
    converted_unit: str = ""
    is_float32: bool = False

    @property
    def unit(self) -> str:
        """The converted unit, or else that in the header, or else the declared one."""
        _, unit = split_unit(self.header)
        return self.converted_unit or unit or self.declared_unit.strip("()[]")

    def as_stored(self, numbers: Any) -> np.ndarray:
        """Round a user's numbers as the source rounded the cells, so that equal ones are equal."""
        return np.asarray(numbers, np.float32 if self.is_float32 else float).astype(float)

    @cached_property
    def _codes_and_distinct(self) -> tuple[Int[np.ndarray, " rows"], list[Cell]]:
        codes, distinct = pd.factorize(self.cells)
        return codes, distinct.tolist()

    @property
    def distinct(self) -> list[Cell]:
        """The distinct cells, in the order of their first appearance."""
        _, distinct = self._codes_and_distinct
        return distinct

    @property
    def codes(self) -> Int[np.ndarray, " rows"]:
        """For each row, the position of its cell in `distinct`."""
        codes, _ = self._codes_and_distinct
        return codes

    def expand(self, per_distinct_cell: Any) -> np.ndarray:
        """Turn a result for each distinct cell into an array with a result for each row."""
        return np.asarray(per_distinct_cell)[self.codes]

    def rows_where(self, test: Callable[[Cell], Any]) -> RowMask:
        """Mark the rows whose cell passes a test."""
        return self.expand(np.fromiter(map(test, self.distinct), bool, len(self.distinct)))

    @cached_property
    def missing(self) -> RowMask:
        """The rows whose value is missing."""
        return self.rows_where(is_missing)

    @cached_property
    def probed_cells(self) -> list[Cell]:
        """Evenly spaced cells that are not missing. The list is empty only if all cells are.

        These alone decide the kind of the column. Every cell is then parsed as that kind.
        """

        def probe(cells: CellArray) -> list[Cell]:
            spacing = len(cells) // _PROBED_CELLS + 1
            return [cell for cell in cells[::spacing] if not is_missing(cell)]

        probed = probe(self.cells)
        return probed if len(probed) > _PROBED_CELLS / 10 else probe(self.cells[~self.missing])

    def _is_mostly(self, test: Callable[[Cell], bool]) -> bool:
        """Return whether there are probed cells, and at least half of them pass a test."""
        return 2 * sum(map(test, self.probed_cells)) >= len(self.probed_cells) > 0

    @cached_property
    def holds_values(self) -> bool:
        """Whether it mostly holds numbers, dates or clock times."""
        return self._is_mostly(is_value)

    @cached_property
    def holds_dates(self) -> bool:
        """Whether it mostly holds dates. Compact ones, such as 20240331, count as numbers."""
        return self._is_mostly(is_date) and not self.holds_clock_times

    @cached_property
    def holds_clock_times(self) -> bool:
        """Whether it holds times of day or elapsed times."""
        # A workbook gives those beyond 24 hours as numbers of days, or as dates.
        is_plausible = self._is_mostly(
            lambda cell: is_clock_time(cell) or not isinstance(cell, str)
        )
        return is_plausible and any(map(is_clock_time, self.probed_cells))

    @property
    def holds_numbers(self) -> bool:
        """Whether it mostly holds values, and those are neither dates nor clock times."""
        return self.holds_values and not (self.holds_dates or self.holds_clock_times)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length, with the times running down them.

    Methods take a column as its position, and a row as its index in this table.

    Attributes:
        columns: The columns, which `table[position]` also gives.
        lines: For each row, its line in the source. Rows of a transposed table share lines.
        log: The log of the reading, which all tables from one source share.
        delimiter: The delimiter, if the source was text.
        missing_codes: Numbers that the file itself declares to mean a missing value.
        limit_codes: Those that it declares to mean a value beyond a limit, which it does not give.
        starts_with_index: Whether the first column was an unnamed index of pandas.
        was_transposed: Whether the source had its times across the top. The table is then in the
            long layout, and its last two columns are the time and the value.
    """

    columns: list[TableColumn]
    lines: Int[np.ndarray, " rows"]
    log: ReadLog
    delimiter: str | None = None
    missing_codes: tuple[str, ...] = ()
    limit_codes: tuple[str, ...] = ()
    starts_with_index: bool = False
    was_transposed: bool = False

    @classmethod
    def from_rows(
        cls, headers: Sequence[str], rows: Sequence[TableRow], log: ReadLog, delimiter: str | None
    ) -> "Table":
        """Make a table from rows that each have one cell for each header."""
        flat = itertools.chain.from_iterable(row.cells for row in rows)
        cells = np.fromiter(flat, object).reshape(len(rows), len(headers))
        return cls(
            columns=list(map(TableColumn, headers, cells.T)),
            lines=np.array([row.line for row in rows]),
            log=log,
            delimiter=delimiter,
        )

    @property
    def source(self) -> str:
        """The name of the file or the object, as messages give it."""
        return self.log.source

    @property
    def has_header(self) -> bool:
        return any(column.header for column in self.columns)

    def __getitem__(self, column: int) -> TableColumn:
        return self.columns[column]

    @property
    def positions(self) -> range:
        return range(len(self.columns))

    def title(self, column: int) -> str:
        """Return a column's header, or a name such as "column2" if it has none."""
        return self[column].header or f"column{column}"

    def header_or_position(self, column: int) -> str | int:
        """Return what a user would pass to select a column: its header if that is unique."""
        header = self[column].header
        is_unique = sum(other.header == header for other in self.columns) == 1
        return header if header and is_unique else column

    def with_units(self, units: Iterable[str]) -> "Table":
        """Declare units for the columns in order, except for those that have one declared."""
        padded_units = itertools.chain(units, itertools.repeat(""))
        columns = [
            dataclasses.replace(column, declared_unit=column.declared_unit or unit)
            for column, unit in zip(self.columns, padded_units, strict=False)
        ]
        return dataclasses.replace(self, columns=columns)

    def select_rows(self, rows: RowMask) -> "Table":
        """Keep the marked rows. If all are marked, this is the same table, with its caches."""
        if rows.all():
            return self
        columns = [dataclasses.replace(column, cells=column.cells[rows]) for column in self.columns]
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows])

    def find_column(self, name: str | int) -> int:
        """Return the position of the column that a user names by its header or its position.

        A name that fits no column, or several, is refused.
        """
        count = len(self.columns)
        if isinstance(name, numbers.Integral):
            if not -count <= int(name) < count:
                raise InputError(f"{self.source} has columns 0 to {count - 1}, but not {name}.")
            return int(name) % count

        titles = list(map(self.title, self.positions))
        with_units = [f"{title} ({self[column].unit})" for column, title in enumerate(titles)]
        positions = match_name(name, titles) or match_name(name, with_units)
        if len(positions) > 1:
            raise InputError(
                f"{self.source}: {name!r} names the columns at positions {positions}. Give the "
                "position of one in place of the name."
            )
        if positions:
            return positions[0]

        if isinstance(name, str) and name.isdecimal() and int(name) < count:
            return int(name)  # The command line gives a position as text.
        if not self.has_header:
            raise InputError(
                f"{self.source} has no header, so no column {name!r}. Give positions from 0, such "
                'as time=0, columns={"x": 1}.'
            )
        raise unknown_name_error(f"column of {self.source}", name, titles)

    def location(self, row: int, column: int) -> str:
        """Say where a cell lies in the source, as in "counts.csv, line 3, column 'algae'"."""
        line = f"{self.log.row_word} {self.lines[row]}, "
        name = self[column].header or column

        time_column = len(self.columns) - 2
        if self.was_transposed and column >= time_column:
            # In the source, the time heads the value's column, and is not on the value's line.
            name = cell_text(self[time_column].cells[row])
            if column == time_column:
                line = ""
        return f"{self.source}, {line}column {name!r}"

    def cell_error(self, row: int, column: int, cause: str) -> InputError:
        """Make the error for a cell. The `cause` continues a sentence that begins with the cell."""
        excerpt = cell_text(self[column].cells[row])[:60]
        return InputError(f"{self.location(row, column)}: {excerpt!r} {cause}.")

    def refuse_cells(self, faulty: RowMask, column: int, cause: str) -> None:
        """Raise the `cell_error` of the first faulty row, if there is one."""
        if faulty.any():
            raise self.cell_error(int(faulty.argmax()), column, cause)
