"""Tables with a row for each species, and the times across the top. They become long ones."""

import re
from itertools import pairwise

import numpy as np

from .._core import InputError
from ._account import Account
from ._cells import Cell, is_clock, is_date, is_missing, is_text, is_value, key, show
from ._headers import Hints
from ._names import part_of_date, rank_as_time
from ._squaring import Body, squared
from ._table import Column, Table, as_cells
from ._text import Row

_ROWS_SEARCHED = 50
_OF_NAMES = re.compile(r"|tax(on|a)|species|names?|groups?|genus|variables?|parameters?")
# R puts an X before a header that begins with a digit.
_PREFIXED = re.compile(r"(?:X|(?i:(day|week|hour))[ _.]?)(\d[\d.]*)")


def _as_time(cell: Cell) -> Cell:
    match = _PREFIXED.fullmatch(cell) if isinstance(cell, str) else None
    return match[2] if match else cell


def _as_numbers(cells: list[Cell]) -> list[float]:
    try:
        return [float(show(cell).replace(",", ".")) for cell in cells]
    except ValueError:
        return []


def _rise(cells: list[Cell]) -> bool:
    numbers = _as_numbers(cells)
    return len(numbers) > 1 and all(a < b for a, b in pairwise(numbers))


def _are_calendar(cells: list[Cell]) -> bool:
    numbers = np.array(_as_numbers(cells) or [0])
    years = np.where(numbers > 1e7, numbers // 10_000, numbers)
    close = _rise(cells) and np.diff(years).max() <= 10 and (np.abs(years - 1950) <= 150).all()
    return all(map(is_date, cells)) or all(map(is_clock, cells)) or bool(close and len(cells) > 2)


def _times_of(row: Row) -> tuple[int, list[Cell]]:
    """How many labels come first, and the times after them."""
    cells = list(map(_as_time, row.cells))
    while cells and cells[-1] == "":
        cells.pop()
    labels = max((i + 1 for i, cell in enumerate(cells) if not is_value(cell)), default=1)
    return labels, cells[labels:]


def _is_across(header: Row, below: list[Row], account: Account, hints: Hints) -> bool:
    labels, times = _times_of(header)
    under = [row.cells[labels:] for row in below]
    if _are_calendar(times):
        return not any(any(map(is_date, x)) or _are_calendar(x or [""]) for x in under)
    names = [tuple(row.cells[:labels]) for row in below]
    worded = all(any(map(is_text, x)) for x in names) and len(set(names)) == len(names)
    corner = header.cells[labels - 1]
    rises = _rise(times) or (corner != "" and _OF_NAMES.fullmatch(key(corner)))
    if (hints.has_time and not hints.names) or not (worded and rises):
        return False
    if any(rank_as_time(show(x)) is not None for x in header.cells[: labels - 1]):
        return False
    prefixed = header.cells[labels] != times[0]
    if prefixed or _OF_NAMES.fullmatch(key(corner)) or rank_as_time(show(corner)) is not None:
        return True
    if not hints.has_time and len(times) > 2:
        raise InputError(
            f"{account.source}, {account.row_word} {header.line}: this may be a header with the "
            "times across it, or a first sample. Pass transpose=True or transpose=False."
        )
    return False


def table_across(
    rows: list[Row], account: Account, hints: Hints, separator: str | None
) -> Table | None:
    """None if the times go down."""
    if hints.transpose is False:
        return None
    live = [row for row in rows[: 20 * _ROWS_SEARCHED] if not row.comment][:_ROWS_SEARCHED]
    top = next((i for i, row in enumerate(live[:-1]) if _heads(row, live[i + 1])), None)
    if top is None and hints.transpose:
        raise InputError(f"{account.source} has no row of times, with rows of numbers below it.")
    if top is None:
        return None
    header, labels = live[top], _times_of(live[top])[0]
    below = [row for row in live[top + 1 :] if any(map(is_value, row.cells[labels:]))]
    has_names_above = any(sum(x != "" for x in row.cells[labels:]) > 1 for row in live[:top])
    if not hints.transpose and (has_names_above or not _is_across(header, below, account, hints)):
        return None
    account.skip((row.line for row in rows if row.line < header.line), "above the table")
    rows = [row for row in rows if row.line > header.line]
    account.skip((row.line for row in rows if row.comment), "comments")
    rows = [row for row in rows if not row.comment]
    empty = {row.line for row in rows if all(map(is_missing, row.cells[labels:]))}
    account.skip(empty, "no values")
    return _lengthened(header, [row for row in rows if row.line not in empty], account, separator)


def _heads(row: Row, below: Row) -> bool:
    labels, times = _times_of(row)
    cells = below.cells[labels : labels + len(times)]
    return (
        len(times) > 1 and any(map(is_value, cells)) and 2 * sum(map(is_text, cells)) < len(cells)
    )


def _lengthened(header: Row, rows: list[Row], account: Account, separator: str | None) -> Table:
    labels, times = _times_of(header)
    headers = list(map(show, header.cells[: labels + len(times)]))
    wide = squared(Body(rows, headers, account, separator), row_names=False)
    names, prefix = headers[:labels], _PREFIXED.fullmatch(headers[labels])
    title = (prefix and prefix[1]) or "time"
    if rank_as_time(names[-1]) is not None or part_of_date(names[-1]):
        title, names[-1] = names[-1], ""
    pairs = zip(names, wide.columns, strict=False)
    columns = [Column(name or "name", np.repeat(x.cells, len(times))) for name, x in pairs]
    values = np.stack([column.cells for column in wide.columns[labels:]], 1).ravel()
    columns += [Column(title, np.tile(as_cells(times), len(rows))), Column("value", values)]
    return Table(columns, np.repeat(wide.lines, len(times)), account, separator, across=True)
