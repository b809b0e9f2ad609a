"""Telling titles, the header, units and notes from the data."""

import re
from collections import Counter
from collections.abc import Sequence

from .._core import InputError, warn
from ._cells import Cell, is_missing, is_value, key, show
from ._table import Table, matches
from ._text import WHITESPACE, Row

_SAMPLE_ROWS = 500
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*(/|\^|%|°|\bper\b|-1\b).*|-|1|d|days?|h|hrs?|hours?|s|min|weeks?|years?|yr"
    r"|units?|counts?|cells|ind\.?|[mnuμ]?(g|l|m|mol)( .*)?|[ymd]{2,4}[-.][ymd.-]+|deg.*"
)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median|min|max|sd|stdev|std|n):?")


def find_table(rows: list[Row], source: str, names: Sequence[str], separator: str | None) -> Table:
    """The data among `rows`, each row as wide as the header."""
    numeric = _numeric_columns(rows)
    first = next((i for i, row in enumerate(rows) if _is_data(row, numeric)), None)
    if first is None:
        raise InputError(f"{source} holds no table with a time and at least one number in a row.")
    width = Counter(len(row.cells) for row in rows[first:][:_SAMPLE_ROWS]).most_common(1)[0][0]
    exact = width if separator == WHITESPACE else None
    top = _named_header(rows, names, exact)
    if top is None:
        top = _likely_header(rows[:first], numeric, exact)
    if top is None:
        # A damaged first row is data, and must be refused like any other.
        while first and len(rows[first - 1].cells) == width and _starts(rows[first - 1], numeric):
            first -= 1
        headers, units, body = [""] * width, [], rows[first:]
    else:
        headers = [show(cell) for cell in rows[top].cells]
        body = [row for row in rows[top + 1 :] if row.line != rows[top].line]
        units = []
        while body and _is_units(body[0], numeric):
            row = body.pop(0)
            units = units or ([] if row.comment else [show(cell) for cell in row.cells])
        body = [row for row in body if row.cells != rows[top].cells]
    body = _without_footer([row for row in body if not row.comment], numeric)
    if not body:
        raise InputError(f"{source} has a header, but no data below it.")
    if len(headers) == width - 1 and _numbers_its_rows(body):
        headers = ["", *headers]
    units = [*units, *[""] * len(headers)][: len(headers)]
    body = _squared(body, headers, source, separator)
    return Table(source, headers, units, body, "line" if separator else "row", separator)


def _numeric_columns(rows: list[Row]) -> list[int]:
    votes: Counter[int] = Counter()
    sample = [row for row in rows if not row.comment][:_SAMPLE_ROWS]
    valued = [row for row in sample if sum(map(is_value, row.cells)) > 1]
    for row in valued:
        for column, cell in enumerate(row.cells):
            votes[column] += 0 if is_missing(cell) else 2 if is_value(cell) else -1
    return sorted(column for column, vote in votes.items() if vote > 0)


def _filled(row: Row, numeric: list[int]) -> list[Cell]:
    return [row.cells[i] for i in numeric if i < len(row.cells) and row.cells[i] != ""]


def _starts(row: Row, numeric: list[int]) -> bool:
    return any(map(is_value, _filled(row, numeric)[:1]))


def _is_data(row: Row, numeric: list[int]) -> bool:
    cells = _filled(row, numeric)
    readable = sum(is_value(cell) or is_missing(cell) for cell in cells)
    wide = len(row.cells) > 1 and not row.comment
    return wide and _starts(row, numeric) and readable > len(cells) / 2


def _is_units(row: Row, numeric: list[int]) -> bool:
    # A lone 1 is the unit of a ratio.
    values = [cell for cell in _filled(row, numeric) if is_value(cell) and show(cell) != "1"]
    return row.comment or not (values or _starts(row, numeric))


def _fits(row: Row, width: int | None) -> bool:
    """In a table of spaces, only a row with as many words as there are columns can name them."""
    return width is None or len(row.cells) in (width, width - 1)


def _named_header(rows: list[Row], names: Sequence[str], width: int | None) -> int | None:
    """The row with the most of the wanted names, where it has over half of them."""

    def merit(index: int) -> tuple[int, bool, bool, int]:
        row = rows[index]
        cells = [show(cell) for cell in row.cells if cell != ""]
        found = sum(bool(matches(name, cells)) for name in names) if len(cells) > 1 else 0
        return found * _fits(row, width), not row.comment, len(cells) == width, len(cells)

    best = max(range(min(len(rows), _SAMPLE_ROWS)), key=merit)
    return best if merit(best)[0] > len(names) / 2 else None


def _likely_header(above: list[Row], numeric: list[int], width: int | None) -> int | None:
    """The last row of names over the numbers, unless it gives the units of the one before."""
    candidates = [
        index
        for index, row in enumerate(above)
        if len(_filled(row, numeric)) >= max(2, len(numeric) / 2)
        and _fits(row, width)
        and not _starts(row, numeric)
    ]
    for prefer in (
        lambda row: not any(map(is_value, row.cells)),
        lambda row: not row.comment,
        lambda row: len(row.cells) == width,
    ):
        candidates = [index for index in candidates if prefer(above[index])] or candidates
    if len(candidates) > 1 and candidates[-2] == candidates[-1] - 1:
        cells = _filled(above[candidates[-1]], numeric)
        if sum(bool(_UNIT.fullmatch(key(cell))) for cell in cells) >= len(cells) / 2:
            return candidates[-2]
    return candidates[-1] if candidates else None


def _without_footer(body: list[Row], numeric: list[int]) -> list[Row]:
    def is_note(row: Row) -> bool:
        cells = [cell for cell in row.cells if cell != ""]
        if _SUMMARY.fullmatch(key(cells[0])):
            return not _starts(row, numeric)
        worded = re.match(r"\W*[^\W\d]{2}", show(cells[0])) and not _starts(row, numeric)
        return bool(worded) and 2 * sum(map(is_value, cells)) < len(cells)

    while body and is_note(body[-1]):
        body.pop()
    return body


def _numbers_its_rows(body: list[Row]) -> bool:
    """R writes row numbers first, under no header."""
    numbered = all(row.cells[0] == str(number) for number, row in enumerate(body, 1))
    return numbered and all(row.cells[-1] != "" for row in body)


def _squared(body: list[Row], headers: list[str], source: str, separator: str | None) -> list[Row]:
    width = len(headers)
    named = max((i + 1 for i, header in enumerate(headers) if header), default=width)
    # Rows may stop before columns that are mostly empty, such as notes.
    fill = Counter(i for row in body for i, cell in enumerate(row.cells) if cell != "")
    needed = max((i + 1 for i in range(named) if fill[i] > len(body) / 2), default=0)
    short = [row for row in body if len(row.cells) < needed]
    for row in body:
        extra = any(cell != "" for cell in row.cells[width:])
        if extra or (separator == WHITESPACE and len(row.cells) < width):
            remedy = "Quote cells that hold the separator" if extra else "Write NA for a gap"
            raise InputError(
                f"{source}, line {row.line}, column {min(width, len(row.cells))}: the row has "
                f"{len(row.cells)} cells where the table has {width}. {remedy}."
            )
    if short:
        warn(
            f"{source}, line {short[0].line}: the row ends after {len(short[0].cells)} of {width} "
            f"cells ({len(short)} rows end early). The cells at the end are taken as missing."
        )
    return [Row(row.line, [*row.cells, *[""] * (width - len(row.cells))][:width]) for row in body]
