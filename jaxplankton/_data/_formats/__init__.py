"""From a file or an object to a `Table`, in each format and layout that people use.

`open_table` in `_sources` recognises the format. Text is decoded (`_encoding`) and split into rows
(`_delimited`), and a sheet of a workbook gives such rows too (`_workbooks`). The table is then
found among the rows: by `_transposed` if the times run across the top, and otherwise by `_layout`,
with the help of `_row_kinds`, `_headers` and `_ragged_rows`. SeaBASS and Ocean Data View have rules
of their own (`_dialects`). Objects of pandas (`_frames`) and xarray (`_netcdf`, with
`_cf`) already have columns.
"""

from ._layout import LayoutHints
from ._sources import open_table
