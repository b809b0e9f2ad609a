"""Finding the header row and the row of units, and repairing a header that was split wrongly.

Where the delimiter is whitespace, a title splits into words just as a header does. The searches
then take a `required_width`, the number of columns of the data, which a header must fit. With any
other delimiter that argument is None.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from .._tables import (
    Cell,
    ReadLog,
    TableRow,
    cell_text,
    is_clock_time,
    is_text,
    is_value,
    match_name,
    names_time,
    normalise_text,
    time_rank,
)
from ._row_kinds import (
    ROWS_EXAMINED,
    filled_cells,
    look_like_units,
    may_be_units_row,
    starts_with_value,
)

# The ", " of "day, algae", or any other delimiter but a space, with its padding.
_ANY_DELIMITER = re.compile(r"\s*[,;|\t][,;|\s]*")
# "5s", "20d" or "14n". The USGS's rdb files have a row of these field types below the header.
_RDB_FIELD_TYPE = re.compile(r"\d*[sdn]")


def split_date_from_time(rows: list[TableRow], first_data: int) -> list[TableRow] | None:
    """Split a column of dates with times in two, if the header has a name for each.

    Splitting at whitespace keeps "2024-03-31 14:30" in one cell. That is wrong under a header such
    as "date time x", which is sought in the three rows above the data. Returns None if there is no
    such column or no such header.
    """
    cells = list(map(cell_text, rows[first_data].cells))
    after_first_space = (cell.partition(" ")[2] for cell in cells)
    column = next((i for i, text in enumerate(after_first_space) if is_clock_time(text)), None)
    if column is None:
        return None

    above = rows[max(first_data - 3, 0) : first_data]
    headers = [row.cells for row in above if len(row.cells) == len(cells) + 1]
    if all(time_rank(cell_text(names[column + 1])) is None for names in headers):
        return None

    def split_row(row: TableRow) -> TableRow:
        if column >= len(row.cells):
            return row
        date_and_time = cell_text(row.cells[column]).split(" ", 1)
        return row._replace(cells=[*row.cells[:column], *date_and_time, *row.cells[column + 1 :]])

    return [*rows[:first_data], *map(split_row, rows[first_data:])]


def resplit_header(row: TableRow, width: int) -> TableRow:
    """Split a row again at any delimiter, since a header may have another one than its data.

    The new cells are taken only if the old ones did not fit, and the new ones are `width` names
    of which one is a time.
    """
    texts = list(map(cell_text, row.cells))
    names = _ANY_DELIMITER.split("\t".join(texts).strip(",;|\t "))
    was_misfit = len(texts) != width or any(text.endswith((",", ";")) for text in texts[:-1])
    fits = len(names) == width and any(map(names_time, names))
    return row._replace(cells=list(names)) if was_misfit and fits else row


def _fits_width(row: TableRow, required_width: int | None) -> bool:
    """Return whether a row has a cell for each column, or for each but that of R's row names."""
    return required_width is None or len(row.cells) in (required_width, required_width - 1)


class _HeaderScore(NamedTuple):
    """How well a row serves as the header. Scores compare field by field, in this order."""

    names_found: int
    is_uncommented: bool
    has_required_width: bool
    filled_count: int


def find_header_by_names(
    rows: list[TableRow], names: Sequence[str], required_width: int | None
) -> int | None:
    """Return the index of the row with the most of the user's names, if it has over half."""
    names = [name for name in names if not name.isdecimal()]  # Digits may be positions.

    def score(index: int) -> _HeaderScore:
        row = rows[index]
        cells = [cell_text(cell) for cell in row.cells if cell != ""]
        names_found = 0
        if len(cells) > 1 and _fits_width(row, required_width):
            names_found = sum(bool(match_name(name, cells)) for name in names)
        return _HeaderScore(
            names_found=names_found,
            is_uncommented=not row.is_comment,
            has_required_width=len(cells) == required_width,
            filled_count=len(cells),
        )

    best = max(range(min(len(rows), ROWS_EXAMINED)), key=score)
    return best if score(best).names_found > len(names) / 2 else None


def find_header_by_position(
    above: list[TableRow], value_columns: list[int], required_width: int | None
) -> int | None:
    """Return the index of the last row of names `above` the data, or None if there is none.

    The row directly before it is taken instead, if the last one seems to give that row's units.
    """

    def may_be_header(row: TableRow) -> bool:
        names_needed = min(max(2, len(value_columns) / 2), len(row.cells))
        return (
            len(filled_cells(row, value_columns)) >= names_needed
            and len(row.cells) > 1
            and _fits_width(row, required_width)
            and not starts_with_value(row, value_columns)
        )

    candidates = [index for index, row in enumerate(above) if may_be_header(row)]
    preferences = (
        lambda row: not any(map(is_value, row.cells)),
        lambda row: not row.is_comment,
        lambda row: len(row.cells) == required_width,
    )
    for is_preferred in preferences:
        candidates = [index for index in candidates if is_preferred(above[index])] or candidates
    if not candidates:
        return None

    last = candidates[-1]
    if last - 1 in candidates:
        upper = filled_cells(above[last - 1], value_columns)
        lower = filled_cells(above[last], value_columns)
        upper_names_time = any(names_time(cell_text(cell)) for cell in upper)
        lower_names_time = any(names_time(cell_text(cell)) for cell in lower)
        upper_is_likelier = upper_names_time and not lower_names_time and len(upper) >= len(lower)
        if look_like_units(lower) or upper_is_likelier:
            return last - 1
    return last


def merge_header_rows(
    headers: list[str], below: list[str], value_columns: list[int]
) -> list[str] | None:
    """Join a row of groups and the row of names `below` it, or return None if they are not such.

    A group's name stands over its first column only. Where the lower row is empty, as it may be
    under "Date", the upper one names the column.
    """
    pairs = list(itertools.zip_longest(headers, below[: len(headers)], fillvalue=""))
    names: list[Cell] = [
        lower
        for x, (upper, lower) in enumerate(pairs)
        if x in value_columns and lower and not upper
    ]
    if not names or look_like_units(names):
        return None
    return [lower or upper for upper, lower in pairs]


def separate_units(
    log: ReadLog, header: TableRow, body: list[TableRow], value_columns: list[int]
) -> tuple[list[str], list[TableRow]]:
    """Take the rows without values off the top of the body. The first of them may give units.

    Later copies of those rows and of the header, as in files that were concatenated, go too.

    Returns:
        The units, or an empty list; and the rest of the body.
    """

    def may_be_data(row: TableRow) -> bool:
        return not (row.is_comment or may_be_units_row(row, value_columns))

    def is_rdb_field_types(row: TableRow) -> bool:
        return all(_RDB_FIELD_TYPE.fullmatch(normalise_text(cell)) for cell in row.cells)

    first_data = next((i for i, row in enumerate(body) if may_be_data(row)), 0)
    subheaders = [row for row in body[:first_data] if not row.is_comment]
    is_rdb = any(map(is_rdb_field_types, subheaders))
    has_units = bool(subheaders) and not is_rdb and any(map(is_text, subheaders[0].cells))

    unused = subheaders[1:] if has_units else subheaders
    log.skip_rows((row.line for row in unused), "no numbers, below the header")
    units = []
    if has_units:
        units = list(map(cell_text, subheaders[0].cells))
        log.skip_rows([subheaders[0].line], "units")

    header_cells = [row.cells for row in (header, *subheaders)]
    repeats = (row.line for row in body[first_data:] if row.cells in header_cells)
    log.skip_rows(repeats, "the header again")
    return units, [row for row in body if row.cells not in header_cells]
