"""Opening a file, a workbook or a DataFrame as a table."""

import datetime
import io
import numbers
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core import InputError, unknown_name
from ._cells import Cell, is_value, key, show, tidy
from ._headers import find_table
from ._table import Table
from ._text import Row, decode, split_rows

MAX_MEGABYTES = 50
_MAX_UNPACKED_MEGABYTES = 200
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF. Save the table as CSV",
}


def open_table(
    source: Any,
    names: Sequence[str],
    sheet: str | int | None,
    separator: str | None,
    encoding: str | None,
) -> Table:
    """The table in `source`. The `names` that the caller will ask for help to find its header."""
    if isinstance(source, pd.DataFrame):
        return _frame_table(source)
    label, raw = _contents(source)
    if isinstance(raw, bytes) and raw.startswith(b"PK\x03\x04"):
        return _workbook_table(raw, label, names, sheet)
    if sheet is not None:
        raise InputError(f"{label} is not a workbook, so it has no sheet {sheet!r}.")
    if isinstance(raw, str):
        raw, encoding = raw.encode(), "utf-8"
    for magic, kind in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise InputError(f"{label} is {kind}.")
    rows, separator = split_rows(decode(raw, label, encoding, names), label, separator)
    return find_table(rows, label, names, separator)


def _contents(source: Any) -> tuple[str, bytes | str]:
    limit = MAX_MEGABYTES * 10**6
    if hasattr(source, "read"):
        label, raw = str(getattr(source, "name", "the stream")), source.read(limit + 1)
    elif isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        if "://" in label:
            raise InputError(f"{label} is an address. Download the file, and pass its path.")
        try:
            with Path(label).expanduser().open("rb") as file:
                raw = file.read(limit + 1)
        except OSError as error:
            raise InputError(f"Cannot read {label}: {error.strerror}.") from error
    else:
        raise InputError(f"Expected a path, an open file or a DataFrame, not {type(source)}.")
    if len(raw) > limit:
        raise InputError(
            f"{label} is over the limit of {MAX_MEGABYTES} MB. Select the rows you need with "
            "pandas, and pass the DataFrame."
        )
    return label, raw


def _cell(value: Any) -> Cell:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    return tidy(str(value))


def _frame_rows(frame: pd.DataFrame, first_line: int) -> list[Row]:
    records = enumerate(frame.itertuples(index=False, name=None), first_line)
    rows = (Row(line, [_cell(value) for value in record]) for line, record in records)
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def _frame_table(frame: pd.DataFrame) -> Table:
    # An index of plain row numbers says nothing; any other may be the time.
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    headers = [tidy(show(name)) for name in frame.columns]
    return Table("the DataFrame", headers, [""] * len(headers), _frame_rows(frame, 0), "row")


def _workbook_table(raw: bytes, label: str, names: Sequence[str], sheet: str | int | None) -> Table:
    sheets = {name: _frame_rows(frame, 1) for name, frame in _sheets(raw, label).items()}
    if sheet is None:
        sheet = _data_sheet(sheets, label, names)
    by_key = {key(name): name for name in sheets} | dict(enumerate(sheets))
    chosen = by_key.get(key(sheet) if isinstance(sheet, str) else sheet)
    if chosen is None:
        raise unknown_name(f"sheet of {label}", sheet, sheets)
    return find_table(sheets[chosen], f"{label}, sheet {chosen!r}", names, None)


def _sheets(raw: bytes, label: str) -> dict[str, pd.DataFrame]:
    try:
        size = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if size <= _MAX_UNPACKED_MEGABYTES * 10**6:
            options: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
            return pd.read_excel(io.BytesIO(raw), sheet_name=None, engine="openpyxl", **options)
    except Exception as error:  # A damaged workbook fails in openpyxl in many ways.
        raise InputError(f"{label} cannot be read as an xlsx workbook: {error}.") from error
    raise InputError(f"{label} unpacks to more than the limit of {_MAX_UNPACKED_MEGABYTES} MB.")


def _data_sheet(sheets: dict[str, list[Row]], label: str, names: Sequence[str]) -> str | int:
    """The only sheet with numbers under the wanted names."""

    def merit(rows: list[Row]) -> tuple[bool, int]:
        text = "\n".join(key(cell) for row in rows[:100] for cell in row.cells)
        numeric = any(sum(map(is_value, row.cells)) > 1 for row in rows)
        return numeric, sum(key(name) in text for name in names)

    merits = {name: merit(rows) for name, rows in sheets.items()}
    best = [name for name in sheets if merits[name] == max(merits.values()) and merits[name][0]]
    if len(best) > 1:
        raise InputError(f"{label} has data on the sheets {best}. Choose one with sheet=.")
    return best[0] if best else 0
