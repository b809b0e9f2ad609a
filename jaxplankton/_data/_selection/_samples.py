"""Parsing the values of each quantity, and lining the quantities up in time.

Values of one quantity at one time are replicates, and are numbered in the order of their rows. The
quantities are joined on the group, the time and that number, with NaN where one has no value.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._tables import blank_missing_codes, read_numbers
from ._quantities import QuantityTerm
from ._roles import ColumnRoles
from ._sums import GROUP_AND_TIME, sum_terms


class SampleReader(NamedTuple):
    """Reads the samples of each quantity, once the columns have their roles.

    Attributes:
        roles: The table, and where it holds each quantity.
        group_indices: For each row, the index of its group.
        decimal: The decimal mark, or None to infer it.
        missing_codes: The numbers that the user or the file declares to mean a missing value.
        absent: The value of a term that is not given, or None if that makes the sum missing.
    """

    roles: ColumnRoles
    group_indices: Int[np.ndarray, " rows"]
    decimal: str | None
    missing_codes: Collection[str]
    absent: float | None

    def read(self, name: str) -> pd.DataFrame:
        """Return a quantity's "values" and "censored", indexed by group, time and replicate."""
        roles = self.roles
        terms = roles.quantities[name]
        time_columns = roles.time_columns[name]
        rows = pd.DataFrame({"group": self.group_indices, "time": roles.times[time_columns].values})

        by_term = [
            self._read_term(term, rows, time_columns[0]).assign(term=index)
            for index, term in enumerate(terms)
        ]
        frame = pd.concat(by_term, ignore_index=True)
        # Even a single term of a long table is filled in where it is absent.
        if len(terms) > 1 or (roles.is_long and self.absent is not None):
            long_rows = rows if roles.is_long else None
            frame = sum_terms(roles.table, name, terms, frame, long_rows, self.absent)

        frame = frame.assign(replicate=frame.groupby(GROUP_AND_TIME).cumcount())
        return frame.set_index([*GROUP_AND_TIME, "replicate"])[["values", "censored"]]

    def _read_term(self, term: QuantityTerm, rows: pd.DataFrame, time_column: int) -> pd.DataFrame:
        """Parse one term's values beside their group and time, and refuse one without a time."""
        table = self.roles.table.select_rows(term.rows)
        rows = rows[term.rows]
        numbers = read_numbers(table, term.column, self.decimal)
        numbers = blank_missing_codes(table, term.column, numbers, self.missing_codes)

        has_no_time = rows["time"].isna().to_numpy()
        would_be_lost = has_no_time & ~np.isnan(numbers.values)
        table.refuse_cells(would_be_lost, time_column, "is no time, but the row has a value")
        frame = rows.assign(row=rows.index, values=numbers.values, censored=numbers.censored)
        return frame[~has_no_time]


class AlignedSamples(NamedTuple):
    """The samples of one group. All fields but the `group` index are arguments of `Series`."""

    group: Any
    ts: np.ndarray
    dates: np.ndarray | None
    values: dict[str, Any]
    censored: dict[str, Any]


def align_samples(
    samples: Mapping[str, pd.DataFrame], origin: np.datetime64 | None
) -> Iterator[AlignedSamples]:
    """Join the results of `SampleReader.read`, and yield the samples of each group.

    Dates are counted from the `origin`, or else from the first of all groups, so that the groups
    share a time axis.
    """
    frame = pd.concat(samples, axis=1).sort_index()
    if origin is None:
        origin = frame.index.get_level_values("time").to_numpy().min()
    for group, rows in frame.groupby("group"):
        times = rows.index.get_level_values("time").to_numpy()
        are_dates = times.dtype.kind == "M"
        yield AlignedSamples(
            group=group,
            ts=times - origin if are_dates else times,
            dates=times if are_dates else None,
            values={name: rows[name, "values"] for name in samples},
            censored={name: rows[name, "censored"].eq(True) for name in samples},  # NaN is False.
        )
