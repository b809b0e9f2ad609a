"""Finding where a table holds the values of each quantity that `columns=` asks for.

A *quantity* is one name of the resulting series, and is the sum of one or more *terms*. In the wide
layout a term is a column. In the long layout, which has one measurement in each row, a term is the
set of rows that have one entry in the column of names.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core import InputError, warn
from .._tables import (
    RowMask,
    Table,
    abbreviate_list,
    cell_text,
    is_missing,
    is_value,
    match_name,
    names_units,
    normalise_entry,
    normalise_text,
    split_unit,
)
from ._rows import as_list, rows_with_entries, warn_of_blanks

# The "depth" of "depth unit", whose units are not those of the measured values.
_OTHER_MEASURE = re.compile(r"depth|height|limit|time")


class QuantityTerm(NamedTuple):
    """The cells that hold one term of a quantity.

    Attributes:
        rows: Its rows, which in the wide layout are all rows.
        column: The position of its values.
        title: The table's own name for it.
        unit: Its unit, or an empty string.
    """

    rows: RowMask
    column: int
    title: str
    unit: str


QuantityTerms = dict[str, list[QuantityTerm]]  # by the name of the quantity


def _split_terms(name: str, requested: Any, known_names: list[str]) -> list[Any]:
    """List the terms of a request, which is one name, a list, or a sum such as "diatoms+greens".

    A name with a plus sign is not a sum if the table has that very name, or if it is like "NH4+".
    """
    items = as_list(requested)
    if not items:
        raise InputError(f"columns gives nothing for {name!r}.")
    terms = []
    for item in items:
        if isinstance(item, str) and "+" in item.strip("+") and not match_name(item, known_names):
            terms += map(str.strip, item.split("+"))
        else:
            terms.append(item)
    return terms


def find_requested_columns(table: Table, columns: Any) -> dict[str, list[int]]:
    """Resolve the option `columns` for the wide layout, into the positions of each name's terms."""
    if isinstance(columns, Mapping):
        headers = [column.header for column in table.columns]
        return {
            name: list(map(table.find_column, _split_terms(name, requested, headers)))
            for name, requested in columns.items()
        }
    positions = {requested: table.find_column(requested) for requested in as_list(columns)}
    return {
        requested if isinstance(requested, str) else table.title(position): [position]
        for requested, position in positions.items()
    }


def find_default_columns(table: Table, taken: Collection[int]) -> dict[str, list[int]]:
    """Choose every column of numbers that is not `taken`, each as a quantity of its own.

    In a table with a header, a column without one is left out.
    """
    free = [x for x in table.positions if x not in taken]
    for column in free:
        if table[column].holds_numbers and table[column].unit and not table[column].header:
            warn(
                f"{table.location(0, column)} has numbers in {table[column].unit}, but no header, "
                "so it is left out. Give its position in columns= to read it."
            )
    free = [x for x in free if table[x].header or not table.has_header]
    for column in free:
        if table[column].holds_values:
            continue
        has_value = table[column].rows_where(is_value)
        if has_value.any():
            warn(
                f"{table.location(int(has_value.argmax()), column)} holds a number, but most of "
                "the column is text, so it is left out. Name it in columns= to read it."
            )

    chosen = [column for column in free if table[column].holds_numbers]
    names = _default_names(table, chosen)
    return {name: [column] for name, column in zip(names, chosen, strict=True)}


def _default_names(table: Table, columns: list[int]) -> list[str]:
    """Name columns by their headers without units, and add to a name only to make it unique.

    A repeated name first gets its unit back. If that is not enough, it is taken for a flag and is
    prefixed with the name of the column before it, as in "algae QF".
    """

    def bare_title(column: int) -> str:
        name, _ = split_unit(table.title(column))
        return name

    names = list(map(bare_title, columns))
    names = [
        name if names.count(name) == 1 else table.title(column)
        for name, column in zip(names, columns, strict=True)
    ]
    prefixes = [bare_title(column - 1) if column > 0 else "" for column in columns]
    names = [
        name if names.count(name) == 1 else f"{prefix} {name}"
        for name, prefix in zip(names, prefixes, strict=True)
    ]

    for column, name in zip(columns, names, strict=True):
        repeats_neighbour = column > 0 and table[column - 1].header == table.title(column)
        if names.count(name) > 1 or repeats_neighbour:
            table.find_column(table.title(column))  # This refuses a header that is there twice.
    return names


def wide_layout_terms(table: Table, columns: Mapping[str, list[int]]) -> QuantityTerms:
    """Make the terms of each quantity from the positions of its columns."""
    if not columns:
        raise InputError(f"{table.source} has no column of numbers to read beside the time.")
    all_rows = np.ones(len(table.lines), bool)

    def make_term(column: int) -> QuantityTerm:
        title, _ = split_unit(table.title(column))
        return QuantityTerm(rows=all_rows, column=column, title=title, unit=table[column].unit)

    return {name: list(map(make_term, positions)) for name, positions in columns.items()}


def find_name_column(table: Table, taken: Collection[int], columns: Any) -> int:
    """Choose the column of labels that names the quantities, in a table that was transposed.

    It is the one with the most of the names in the option `columns`. Ties go to a column of text,
    and then to the one with the most entries. Columns that are `taken` count only if all are.
    """
    requests = columns.values() if isinstance(columns, Mapping) else as_list(columns or [])
    names = [name for request in requests for name in as_list(request)]

    def score(column: int) -> tuple[int, bool, int]:
        entries = list(map(cell_text, table[column].distinct))
        # An exact match counts twice.
        names_found = sum(bool(match_name(name, entries)) + (name in entries) for name in names)
        return names_found, not table[column].holds_values, len(entries)

    label_columns = table.positions[:-2]
    free = [column for column in label_columns if column not in taken]
    return max(free or label_columns, key=score)


def _find_unit_column(table: Table, value_column: int) -> int | None:
    """Return the column of units that is nearest to the values. A tie goes to the right."""
    columns = [
        x
        for x in table.positions
        if names_units(table[x].header)
        and not _OTHER_MEASURE.search(normalise_text(table[x].header))
    ]
    return min(columns, key=lambda x: abs(x - value_column - 0.5), default=None)


def long_layout_terms(
    table: Table, name_column: int, value_column: int, columns: Any
) -> QuantityTerms:
    """Find the rows of each quantity in the long layout, and log the rows that none uses.

    Here the option `columns` refers to entries of the `name_column`. None stands for all of them.
    """
    names = table[name_column]
    unit_column = _find_unit_column(table, value_column)
    warn_of_blanks(table, name_column, (names.cells == "") & ~table[value_column].missing)

    first_spellings: dict[str, str] = {}
    for cell in names.distinct:
        first_spellings.setdefault(normalise_entry(cell), cell_text(cell))
    entries = [entry for entry in first_spellings.values() if entry]

    if not isinstance(columns, Mapping):
        requested_entries = entries if columns is None else as_list(columns)
        columns = {cell_text(entry): entry for entry in requested_entries}
    if not columns:
        title = table.title(name_column)
        raise InputError(f"{table.source}: column {title!r} names nothing to read.")

    def make_term(entry: Any) -> QuantityTerm:
        rows = rows_with_entries(table, name_column, [entry])
        title = cell_text(names.cells[rows.argmax()])
        unit = table[value_column].unit
        if table.was_transposed:  # The label of a row then serves as a header.
            title, unit = split_unit(title)
        if unit_column is not None:
            unit = _unit_of_rows(table, unit_column, rows, title) or unit
        return QuantityTerm(rows=rows, column=value_column, title=title, unit=unit)

    quantities = {
        name: list(map(make_term, _split_terms(name, requested, entries)))
        for name, requested in columns.items()
    }

    unused = ~np.any([term.rows for terms in quantities.values() for term in terms], 0)
    unused_names = [repr(cell_text(cell)) for cell in dict.fromkeys(names.cells[unused])]
    table.log.skip_rows(table.lines[unused], f"not asked for, {abbreviate_list(unused_names)}")
    return quantities


def _unit_of_rows(table: Table, unit_column: int, rows: RowMask, title: str) -> str | None:
    """Return the unit that these rows give, if there is just one. Warn if their units differ."""
    cells = dict.fromkeys(table[unit_column].cells[rows])
    units = [cell_text(cell) for cell in cells if not is_missing(cell)]
    if len(set(map(normalise_text, units))) > 1:
        warn(
            f"{table.source}: {title!r} has several units ({abbreviate_list(units)}). Choose with "
            "where=."
        )
    return units[0] if len(units) == 1 else None
