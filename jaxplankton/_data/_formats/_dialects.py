"""Two oceanographic text formats that need rules of their own: SeaBASS and Ocean Data View."""

import dataclasses
import re

import numpy as np

from ..._core import InputError
from .._tables import ReadLog, Table, normalise_text
from ._delimited import WHITESPACE, split_rows
from ._ragged_rows import RaggedTable, make_rectangular

# Everything from "/begin_header" to the end of the line "/end_header".
_SEABASS_HEADER = re.compile(
    r"\s*/begin_header.*?^/end_header[^\n]*", re.DOTALL | re.MULTILINE | re.IGNORECASE
)
# The line "/missing=-9999".
_SEABASS_KEYWORD = re.compile(r"^/(\w+)=(.*)", re.MULTILINE)
# The "!" of the line "! pump changed".
_SEABASS_COMMENT_MARKER = re.compile(r"^!", re.MULTILINE)
# The ", " of "date, chl".
_PADDED_COMMA = re.compile(r"\s*,\s*")

_SEABASS_DELIMITERS = {"comma": ",", "tab": "\t", "space": WHITESPACE}
_SEABASS_LIMIT_KEYWORDS = ("below_detection_limit", "above_detection_limit")


def read_seabass(text: str, log: ReadLog, delimiter: str | None) -> Table | None:
    """Read a SeaBASS file, or return None if the text is not one.

    Its header is a block of `/keyword=value` lines, which give the names and units of the columns,
    the delimiter, and the numbers that stand for missing values.

    Source: NASA's SeaBASS wiki, "Metadata Headers".
    """
    match = _SEABASS_HEADER.match(text)
    if match is None:
        return None
    header = match[0]
    keywords = {
        normalise_text(keyword): value.strip()
        for keyword, value in _SEABASS_KEYWORD.findall(header)
    }
    if "fields" not in keywords:
        raise InputError(f"{log.source} has a SeaBASS header without /fields=. Add that line.")

    # Blank lines stand in for the header, so that the rows keep their line numbers.
    line_feeds = header.count("\n")
    data = "\n" * line_feeds + _SEABASS_COMMENT_MARKER.sub("#", text[match.end() :])
    declared_delimiter = _SEABASS_DELIMITERS.get(normalise_text(keywords.get("delimiter", "")))
    rows, delimiter = split_rows(data, log.source, delimiter or declared_delimiter)

    log.skip_rows(range(1, line_feeds + 2), "the SeaBASS header")
    log.skip_rows((row.line for row in rows if row.is_comment), "comments")
    rows = [row for row in rows if not row.is_comment]
    if not rows:
        raise InputError(f"{log.source} has a header, but no data below it.")

    headers = _PADDED_COMMA.split(keywords["fields"].strip(","))
    units = _PADDED_COMMA.split(keywords.get("units", "").strip(","))
    limit_codes = [normalise_text(keywords[x]) for x in _SEABASS_LIMIT_KEYWORDS if x in keywords]
    codes = [normalise_text(keywords["missing"])] if "missing" in keywords else []
    ragged = RaggedTable(rows=rows, headers=headers, log=log, delimiter=delimiter)
    table = make_rectangular(ragged, row_names=False)
    table = table.with_units("" if unit == "none" else unit for unit in units)
    return dataclasses.replace(table, missing_codes=tuple(codes), limit_codes=tuple(limit_codes))


def fill_odv_stations(table: Table) -> Table:
    """Copy each station's place and time down its rows, in a table from Ocean Data View.

    That program may write them in a station's first row only. Its tables begin with the columns
    Cruise, Station and Type, and any other table is returned as it is.
    """
    first_headers = [normalise_text(column.header) for column in table.columns[:3]]
    if first_headers != ["cruise", "station", "type"]:
        return table
    cruises, stations, *_ = table.columns
    continues_station = (cruises.cells == "") & (stations.cells == "")
    if not continues_station.any() or continues_station[0]:
        return table

    rows = np.arange(continues_station.size)
    station_first_row = np.maximum.accumulate(np.where(continues_station, 0, rows))

    # The columns of the station come before those of its samples, and are empty in its later rows.
    sample_columns = (i for i in table.positions if (table[i].cells[continues_station] != "").any())
    count = next(sample_columns, 0)
    filled = [
        dataclasses.replace(column, cells=column.cells[station_first_row])
        for column in table.columns[:count]
    ]
    table.log.add_note(f"each station's first {count} columns are carried down its rows")
    return dataclasses.replace(table, columns=filled + table.columns[count:])
