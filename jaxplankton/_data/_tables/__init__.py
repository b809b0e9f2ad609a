"""The table that every format is read into, and the meaning of its cells and headers.

`Table` holds the cells as the source gave them, with the line that each row came from. The other
modules classify a single cell, interpret a header, parse a column of numbers, and keep the log of
what was skipped. This package imports none of its siblings.
"""

from ._cells import (
    CLOCK_TIME,
    MONTH_NAME,
    MONTHS,
    Cell,
    are_clean,
    cell_text,
    clean_text,
    is_clock_time,
    is_date,
    is_missing,
    is_text,
    is_value,
    match_number,
    normalise_entry,
    normalise_text,
    split_unit,
)
from ._header_words import (
    DAYS_PER_UNIT,
    TimeRank,
    canonical_time_unit,
    date_format_in_header,
    date_part,
    date_parts,
    header_words,
    may_name_temperature,
    names_dates,
    names_duration,
    names_hhmm,
    names_identifier,
    names_sample_label,
    names_time,
    names_time_of_day,
    names_units,
    names_unrelated_time,
    time_rank,
    time_subject,
    time_unit,
)
from ._log import ReadLog, abbreviate_list, pluralise
from ._numbers import blank_missing_codes, blank_missing_markers, read_numbers
from ._table import CellArray, RowMask, Table, TableColumn, TableRow, cell_array, match_name
