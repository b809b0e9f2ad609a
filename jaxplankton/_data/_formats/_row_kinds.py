"""Telling a row of data from a row of names or units, by its cells in the columns of values.

Columns of text, such as sites and notes, look alike in every kind of row. So the tests here take
`value_columns`, the positions of the columns that hold numbers, dates or clock times.
"""

import re
from collections import Counter

from .._tables import (
    Cell,
    TableRow,
    cell_text,
    is_missing,
    is_text,
    is_value,
    normalise_text,
    split_unit,
)

ROWS_EXAMINED = 500

# "(mg)", "cells/ml", "cells_per_ml", "%", "d", "umol n", "yyyy-mm-dd", or rdb's field type "14n".
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*(/|\^|%|°|(\b|_)per(\b|_)|-1\b).*|-|1|d|days?|h|hrs?|hours?|s|min|weeks?"
    r"|years?|yr|units?|counts?|cells|ind\.?|[mnuμ]?(g|l|m|mol)( .*)?|[ymd]{2,4}[-.][ymd.-]+"
    r"|deg.*|utc|gmt|psu|none|hh:mm.*|yyyymmdd|\d+[sdn]"
)


def find_value_columns(rows: list[TableRow]) -> list[int]:
    """Return the columns in which over a third of the cells that are not missing are values.

    Only the leading rows with at least two values count, which leaves out titles and headers.
    """
    leading = [row for row in rows if not row.is_comment][:ROWS_EXAMINED]
    votes: Counter[int] = Counter()
    for row in leading:
        if sum(map(is_value, row.cells)) > 1:
            for column, cell in enumerate(row.cells):
                if not is_missing(cell):
                    votes[column] += 2 if is_value(cell) else -1
    return sorted(column for column, vote in votes.items() if vote > 0)


def filled_cells(row: TableRow, columns: list[int]) -> list[Cell]:
    """Return the cells that a row has in these columns, except for the empty ones."""
    return [row.cells[i] for i in columns if i < len(row.cells) and row.cells[i] != ""]


def starts_with_value(row: TableRow, value_columns: list[int]) -> bool:
    """Return whether the first of a row's `filled_cells`, which is usually its time, is a value."""
    cells = filled_cells(row, value_columns)
    return bool(cells) and is_value(cells[0])


def is_data_row(row: TableRow, value_columns: list[int]) -> bool:
    """Return whether a row begins with a value, missing ones aside, and is under half text."""
    if row.is_comment or len(row.cells) <= 1:
        return False
    cells = filled_cells(row, value_columns)
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and is_value(present[0]) and 2 * sum(map(is_text, cells)) < len(cells)


def look_like_units(cells: list[Cell]) -> bool:
    """Return whether at least half of the cells have the form of a unit. "Algae (1/l)" has not."""
    texts = (split_unit(normalise_text(cell))[0] for cell in cells)
    return 2 * sum(bool(_UNIT.fullmatch(text)) for text in texts) >= len(cells)


def may_be_units_row(row: TableRow, value_columns: list[int]) -> bool:
    """Return whether a row has no values, apart from a "1" among units, which is a ratio's unit."""
    cells = filled_cells(row, value_columns)
    not_ones = [cell for cell in cells if cell_text(cell) != "1"]
    if starts_with_value(row, value_columns) or any(map(is_value, not_ones)):
        return False
    return not_ones == cells or (any(map(is_text, not_ones)) and look_like_units(not_ones))
