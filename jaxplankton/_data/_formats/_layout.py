"""Finding the table among the rows of a file or a sheet, where the times run down a column.

From the top, the rows are: a preamble of titles, the header, a row of units, the data, and a footer
of totals and notes. All but the data are optional, and comments may be anywhere. A row that could
be a sample is never dropped silently: it stays in the data, to be read or refused like any other,
or it is left out with a warning.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..._core import InputError, warn
from .._tables import (
    ReadLog,
    Table,
    TableRow,
    cell_text,
    is_date,
    is_text,
    is_value,
    normalise_text,
)
from ._delimited import WHITESPACE
from ._headers import (
    find_header_by_names,
    find_header_by_position,
    merge_header_rows,
    resplit_header,
    separate_units,
    split_date_from_time,
)
from ._ragged_rows import RaggedTable, make_rectangular
from ._row_kinds import (
    ROWS_EXAMINED,
    filled_cells,
    find_value_columns,
    is_data_row,
    starts_with_value,
)

# "total", "grand total" or "mean:".
_SUMMARY_LABEL = re.compile(r"(grand )?(totals?|sum|mean|average|median|min|max|sd|stdev|std|n):?")
# The start of "Source: our counts" or of "* estimated": two letters, after any punctuation.
_STARTS_WITH_WORD = re.compile(r"\W*[^\W\d]{2}")


class LayoutHints(NamedTuple):
    """What the options of `read_series` say about the layout of a table.

    Attributes:
        names: Every column name in the options. They help to find the header, the sheet of a
            workbook, the variables of a dataset and the encoding of a text.
        transpose: Whether the times run across the top, or None to detect that.
        row_names: Whether each row begins with a name that has no header, or None to detect that.
        time_is_given: Whether the user passed `time=`.
    """

    names: Sequence[str] = ()
    transpose: bool | None = None
    row_names: bool | None = None
    time_is_given: bool = False


def find_table(
    rows: list[TableRow], log: ReadLog, hints: LayoutHints, delimiter: str | None
) -> Table:
    """Make a table of the header, the units and the data among `rows`, and log all other rows.

    The rows above the data may be replaced in the list that is passed.
    """
    value_columns = find_value_columns(rows)
    first_data = _find_first_data_row(rows, value_columns, log)
    leading_data = rows[first_data : first_data + ROWS_EXAMINED]
    widths = Counter(len(row.cells) for row in leading_data if not row.is_comment)
    ((width, _),) = widths.most_common(1)

    if delimiter == WHITESPACE and (split := split_date_from_time(rows, first_data)):
        return find_table(split, log, hints, delimiter)
    rows[:first_data] = [resplit_header(row, width) for row in rows[:first_data]]

    required_width = width if delimiter == WHITESPACE else None
    header_index = find_header_by_names(rows, hints.names, required_width)
    if header_index is None:
        header_index = find_header_by_position(rows[:first_data], value_columns, required_width)

    if header_index is None:
        headers = [""] * width
        units = []
        preamble, body = _split_without_header(rows, first_data, width, value_columns, log)
    else:
        header = rows[header_index]
        headers = list(map(cell_text, header.cells))
        # Lines are compared, since splitting at whitespace may make two rows of the header's line.
        preamble = [row for row in rows[:header_index] if row.line != header.line]
        body = [row for row in rows[header_index + 1 :] if row.line != header.line]
        units, body = separate_units(log, header, body, value_columns)
        if merged := merge_header_rows(headers, units, value_columns):
            headers = merged
            units = []
            del log.skipped_rows["units"]
    log.skip_rows((row.line for row in preamble), "above the table")

    body = _drop_comments(body, width, value_columns, log)
    body = _drop_footer(body, value_columns, log)
    if not body:
        raise InputError(f"{log.source} has a header, but no data below it.")

    ragged = RaggedTable(rows=body, headers=headers, log=log, delimiter=delimiter)
    table = make_rectangular(ragged, hints.row_names)
    has_row_names = len(table.columns) > len(headers)
    return table.with_units(["", *units] if has_row_names else units)


def _find_first_data_row(rows: list[TableRow], value_columns: list[int], log: ReadLog) -> int:
    """Return the index of the first row of data, or refuse a source that has none."""
    for index, row in enumerate(rows):
        if is_data_row(row, value_columns):
            return index
    last_row = f" Its last row begins {cell_text(rows[-1].cells[0])[:60]!r}." if rows else ""
    raise InputError(
        f"{log.source} holds no table with a time and at least one number in a row.{last_row} A "
        "time is a plain number, a date or h:mm:ss, and a line that begins with # is a comment."
    )


def _split_without_header(
    rows: list[TableRow], first_data: int, width: int, value_columns: list[int], log: ReadLog
) -> tuple[list[TableRow], list[TableRow]]:
    """Split the rows of a table that has no header into its preamble and its body."""

    def may_be_damaged_data(row: TableRow) -> bool:
        return len(row.cells) == width and starts_with_value(row, value_columns)

    # A damaged first row belongs to the body, where it is refused like any other.
    start = first_data
    while start > 0 and may_be_damaged_data(rows[start - 1]):
        start -= 1

    preamble = rows[:start]
    _warn_of_skipped_values(log, [x for x in preamble if len(x.cells) == width], value_columns)
    return preamble, rows[start:]


def _drop_comments(
    body: list[TableRow], width: int, value_columns: list[int], log: ReadLog
) -> list[TableRow]:
    """Remove the comments, with a warning for any that looks like a sample, as "#1,2" does."""
    comments = [row for row in body if row.is_comment]
    log.skip_rows((row.line for row in comments), "comments")
    like_samples = [
        row for row in comments if len(row.cells) == width and " " not in cell_text(row.cells[0])
    ]
    _warn_of_skipped_values(log, like_samples, value_columns)
    return [row for row in body if not row.is_comment]


def _drop_footer(body: list[TableRow], value_columns: list[int], log: ReadLog) -> list[TableRow]:
    """Pop totals and notes off the end of `body`, up to the last row that could be a sample."""
    notes_with_values = []
    while body:
        row = body[-1]
        cells = filled_cells(row, value_columns)
        all_cells = [cell for cell in row.cells if cell != ""]
        label = all_cells[0]

        starts_with_word = _STARTS_WITH_WORD.match(cell_text(label)) is not None
        is_summary_label = _SUMMARY_LABEL.fullmatch(normalise_text(label)) is not None
        lacks_a_value = len(cells) < len(value_columns) or any(map(is_text, cells))
        has_few_values = 2 * sum(map(is_value, all_cells)) < len(all_cells)

        if is_summary_label and lacks_a_value and not any(map(is_date, cells)):
            if any(label in earlier.cells for earlier in body[:-1][-ROWS_EXAMINED:]):
                break  # It is the name of a site or a taxon, such as "N" or "Max".
            log.skip_rows([row.line], "totals")
        elif starts_with_word and not any(map(is_value, cells)):
            log.skip_rows([row.line], "notes below the table")
        elif starts_with_word and is_text(cells[0]) and has_few_values:
            log.skip_rows([row.line], "notes below the table")
            notes_with_values.insert(0, row)
        else:
            break
        body.pop()

    _warn_of_skipped_values(log, notes_with_values, value_columns)
    return body


def _warn_of_skipped_values(
    log: ReadLog, skipped: list[TableRow], value_columns: list[int]
) -> None:
    """Warn if any of these rows, which were taken for notes, has a value in a column of values."""
    rows = [row for row in skipped if any(map(is_value, filled_cells(row, value_columns)))]
    if rows:
        excerpt = ", ".join(map(cell_text, rows[0].cells))[:60]
        warn(
            f"{log.source}, {log.row_word} {rows[0].line}: {excerpt!r} holds numbers, but is "
            f"taken for a note and left out ({len(rows)} such). Correct it if it is a sample."
        )
