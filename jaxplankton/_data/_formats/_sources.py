"""Recognising what kind of source `read_series` was given, and passing it to its reader.

A file's format is told from its first bytes, and never from its name.
"""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ..._core import InputError
from .._tables import ReadLog, Table, TableRow
from ._delimited import split_rows
from ._dialects import fill_odv_stations, read_seabass
from ._encoding import decode_text
from ._frames import convert_durations, read_frame
from ._layout import LayoutHints, find_table
from ._netcdf import NETCDF_SIGNATURES, read_dataset, read_netcdf
from ._transposed import find_transposed_table
from ._workbooks import read_sheet

_MAX_MEGABYTES = 50
_ZIP_SIGNATURE = b"PK\x03\x04"  # An xlsx workbook is a zip archive.
# The first bytes of each format that is refused, and what the error says of it.
_UNSUPPORTED_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF. Save the table as CSV",
}


def open_table(
    source: Any,
    hints: LayoutHints,
    sheet: str | int | None,
    delimiter: str | None,
    encoding: str | None,
) -> Table:
    """Read a path, an open file, or an object of pandas or xarray into a table of unparsed cells.

    The `sheet`, the `delimiter` and the `encoding` are detected where they are None.
    """
    object_log = ReadLog(f"the {type(source).__name__}", row_word="row")
    if isinstance(source, pd.DataFrame | pd.Series):
        return read_frame(source, object_log, hints)
    xr = sys.modules.get("xarray")  # If it is not imported yet, the source is none of its objects.
    if xr and isinstance(source, xr.Dataset | xr.DataArray):
        return read_dataset(source, object_log, hints)

    name, raw = _read_contents(source)
    if isinstance(raw, bytes) and raw.startswith(_ZIP_SIGNATURE):
        rows, log = read_sheet(raw, name, sheet, hints.names)
        return convert_durations(_table_from_rows(rows, log, hints, None))
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")

    if isinstance(raw, str):  # from a file that was opened as text
        raw = raw.encode()
        encoding = "utf-8"
    if raw.startswith(NETCDF_SIGNATURES):
        return read_netcdf(raw, ReadLog(name, row_word="row"), hints)
    for signature, description in _UNSUPPORTED_FORMATS.items():
        if raw.startswith(signature):
            raise InputError(f"{name} is {description}.")

    text = decode_text(raw, name, encoding, hints.names)
    return _table_from_text(text, ReadLog(name), hints, delimiter)


def _read_contents(source: Any) -> tuple[str, bytes | str]:
    """Return the name and the contents of a path or an open file, unless it is too large."""
    limit = _MAX_MEGABYTES * 10**6
    if hasattr(source, "read"):
        name = str(getattr(source, "name", "the stream"))
        raw = source.read(limit + 1)
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        if "://" in name:
            raise InputError(f"{name} is an address. Download the file, and pass its path.")
        try:
            with Path(name).expanduser().open("rb") as file:
                raw = file.read(limit + 1)
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error.strerror}.") from error
    else:
        kinds = "a path, an open file, or an object of pandas or xarray"
        raise InputError(f"Expected {kinds}, not {type(source)}.")

    if len(raw) > limit:
        raise InputError(
            f"{name} is over the limit of {_MAX_MEGABYTES} MB. Select the rows you need with "
            "pandas, and pass the DataFrame."
        )
    return name, raw


def _table_from_text(text: str, log: ReadLog, hints: LayoutHints, delimiter: str | None) -> Table:
    if table := read_seabass(text, log, delimiter):
        return table
    with _pause_garbage_collection():
        rows, delimiter = split_rows(text, log.source, delimiter)
        table = _table_from_rows(rows, log, hints, delimiter)
        del rows  # before the collector starts again
    return table


def _table_from_rows(
    rows: list[TableRow], log: ReadLog, hints: LayoutHints, delimiter: str | None
) -> Table:
    """Find the table among the rows of a text or a sheet, whichever way its times run."""
    transposed = find_transposed_table(rows, log, hints, delimiter)
    return transposed or fill_odv_stations(find_table(rows, log, hints, delimiter))


@contextlib.contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """Turn off the search for reference cycles. Rows have none, and it would double the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
