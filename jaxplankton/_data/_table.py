"""Rows under their headers, and errors that say where in the file they arose."""

import dataclasses
import numbers

from .._core import InputError, unknown_name
from ._cells import Cell, is_missing, is_value, key, show, split_unit
from ._text import Row


def matches(name: object, options: list[str]) -> list[int]:
    """Where `name` is among the options: as typed, else in any case, else without a unit."""
    spellings = (
        lambda option: option == name,
        lambda option: key(option) == key(name),
        lambda option: key(option).replace(" ", "") == key(name).replace(" ", ""),
        lambda option: key(split_unit(option)[0]) == key(name),
    )
    for same in spellings:
        if found := [index for index, option in enumerate(options) if same(option)]:
            return found
    return []


@dataclasses.dataclass(frozen=True)
class Table:
    source: str
    headers: list[str]  # all empty where the file has none
    units: list[str]  # from a row of their own
    rows: list[Row]
    row_word: str = "line"
    separator: str | None = None

    def cells(self, column: int) -> list[Cell]:
        return [row.cells[column] for row in self.rows]

    def title(self, column: int) -> str:
        return self.headers[column] or f"column{column}"

    def unit(self, column: int) -> str:
        return split_unit(self.headers[column])[1] or self.units[column].strip("()[]")

    def holds_values(self, column: int) -> bool:
        return any(map(is_value, self.cells(column)))

    def is_empty(self, column: int) -> bool:
        return all(map(is_missing, self.cells(column)))

    def keep(self, wanted: list[bool]) -> "Table":
        rows = [row for row, keep in zip(self.rows, wanted, strict=True) if keep]
        return dataclasses.replace(self, rows=rows)

    def find(self, name: str | int) -> int:
        """The column with this name, or at this position from 0."""
        count = len(self.headers)
        if isinstance(name, numbers.Integral):
            if not -count <= int(name) < count:
                raise InputError(f"{self.source} has columns 0 to {count - 1}, but not {name}.")
            return int(name) % count
        titles = [self.title(column) for column in range(count)]
        with_units = [f"{title} ({self.unit(column)})" for column, title in enumerate(titles)]
        found = matches(name, titles) or matches(name, with_units)
        if len(found) > 1:
            raise InputError(
                f"{self.source}: {name!r} names the columns at positions {found}. Give the "
                "position of one in place of the name."
            )
        if not found and not any(self.headers):
            raise InputError(
                f"{self.source} has no header, so no column {name!r}. Give positions from 0, such "
                'as time=0, columns={"x": 1}.'
            )
        if not found:
            raise unknown_name(f"column of {self.source}", name, titles)
        return found[0]

    def place(self, row: int, column: int) -> str:
        name = repr(self.headers[column]) if self.headers[column] else column
        return f"{self.source}, {self.row_word} {self.rows[row].line}, column {name}"

    def error(self, row: int, column: int, cause: str) -> InputError:
        cell = show(self.rows[row].cells[column])[:60]
        return InputError(f"{self.place(row, column)}: {cell!r} {cause}.")
