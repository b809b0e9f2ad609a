"""From a table to the samples of a series, as the options of `read_series` select them.

`_rows` filters and groups the rows. `_roles` decides which columns give the time and which give
values, the latter through `_quantities`. `_samples` then parses the values and lines them up in
time, after `_sums` has added up those that have several terms. `_replicates` checks that the rows
of one time are repeats.
"""

from ._replicates import check_replicates
from ._roles import ColumnRoles, ColumnSelection, assign_roles
from ._rows import as_list, filter_rows, group_rows
from ._samples import SampleReader, align_samples
