"""Measured time series (`Series`), and reading them from tables (`read_series`).

A table as people really save it is read like a clean one, or is refused with the place, the cause
and the option that settles it. Reading is a pipeline, which `_read.py` runs:

    a path, an open file, or an object of pandas or xarray
      |  _formats.open_table       decode, split at the delimiter, and tell the header and the
      v                            data from the preamble and the footer
    Table                          columns of unparsed cells, in the wide or the long layout
      |  _selection.filter_rows    apply `where=`
      |  _selection.group_rows     apply `by=`
      |  _selection.assign_roles   choose the columns of values, and have `_time` find and parse
      v                            the time
    ColumnRoles
      |  _selection.SampleReader   parse numbers and detection limits, and add up sums
      |  _selection.align_samples  line the quantities up in time
      v
    Series                         one for each group

`_tables` defines what all stages share. `_formats` and `_time` import only that, and `_selection`
imports `_tables` and `_time`. Whatever a stage drops or assumes, it records in the table's
`ReadLog`, which the `Series` prints.

Where a new form of table goes:

- **A file format** gets a module in `_formats` that returns a `Table`, and a branch in
  `open_table`. If it has no fixed header, it need only give `TableRow`s, as `_workbooks.py` does.
- **A dialect of text**, with a header or conventions of its own, goes in `_formats/_dialects.py`.
- **Another kind of row**, in a preamble or a footer, goes in `_formats/_layout.py`. Another
  arrangement of the data is turned into the wide or the long layout, as in
  `_formats/_transposed.py`.
- **A way to write a number or a missing value** goes in `_tables/_cells.py`, which recognises it,
  and `_tables/_numbers.py`, which parses it.
- **A way to write a time** is recognised in `_tables/_cells.py` and parsed in `_time`. Another word
  for the time in a header goes in `_tables/_header_words.py`.

Add the new form to `ORDINARY` in `tests/data/test_read.py`, or to the tables of
`tests/data/time/test_times.py`.
"""

from ._read import read_series as read_series
from ._series import Series as Series
from ._series import time_axis_of, to_series_time
