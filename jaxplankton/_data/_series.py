"""`Series`, the measurements of one or more quantities over time, to which a model is fitted."""

import dataclasses
import datetime
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from .._core import InputError, entry_names, index_or_slice_of, unknown_name_error, warn
from .._system import SECONDS_PER_UNIT, Driver, TimeAxis, seconds_since_epoch
from ._tables import ReadLog, canonical_time_unit, pluralise

_ONE_DAY = np.timedelta64(1, "D")
_DATE_DECIMALS = 3  # of a second: the precision to which dates fix an origin


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Series:
    """Measurements of one or more quantities over time, which is what `fit` takes.

    Make one from arrays, or from a file with `read_series`. The samples are put in order of time,
    and repeated times stay as replicates. `series["x"]` gives the values of a quantity, and
    `len(series)` the number of samples. Printed, a series shows what it holds, and what was skipped
    in reading it.

    Args:
        ts: The times, as numbers, durations or calendar dates (which may be text such as
            `"2024-03-31"`). Durations become days, and dates become days since the first sample.
        values: For each name, one number for each time, with NaN or None where it is missing. An
            array `P` with the axes (time, entry) gives the names `"P[0]"`, `"P[1]"` and so on, and
            `series["P"]` gives it back.
        censored: For any of the names, a flag for each time. Where it is true, the value is a
            detection limit, and the quantity lay below it.
        dates: The calendar date of each time, where `ts` holds numbers of days.
        units: The units, by name, and under `"t"` for the time.
        credit: Whose measurements these are.
        labels: For any of the names, a longer name to show in plots.
        _log: The record of reading a table. Only `read_series` passes it.
        _header_unit: The unit of time that the table's header names, as "hour" does, or "". It is
            None for a series that no table gave.

    Attributes:
        ts: The times, in rising order.
        values: For each name, one number for each time, with NaN where it is missing.
        censored: For each name, whether each value is a detection limit.
        dates: The calendar dates, or None. Those that had a time zone are in UTC.
        units: The units that are known, by name, and under `"t"` for the time.
        credit: Whose measurements these are.
        labels: Longer names, such as the headers that a file had for the quantities.

    Raises:
        JaxplanktonError: If a time is missing, a value is infinite or not a number, or the lengths
            differ.

    Example:
        ```python
        import jaxplankton as jpk

        series = jpk.Series(
            [0, 2, 5, 7],
            {"x": [1.5, 0.05, 0.7, 1.1], "y": [12, None, 31, 25]},
            censored={"x": [False, True, False, False]},
            units={"t": "days", "x": "mg C/l"},
        )
        print(series.window(2, 7))
        ```
    """

    ts: Float[np.ndarray, " times"]
    values: dict[str, Float[np.ndarray, " times"]]
    censored: dict[str, Bool[np.ndarray, " times"]]
    dates: Shaped[np.ndarray, " times"] | None
    units: dict[str, str]
    credit: str
    labels: dict[str, str]
    _log: ReadLog | None
    _header_unit: str | None

    def __init__(
        self,
        ts: Any,
        values: Mapping[str, Any],
        *,
        censored: Mapping[str, Any] | None = None,
        dates: Any = None,
        units: Mapping[str, str] | None = None,
        credit: str = "",
        labels: Mapping[str, str] | None = None,
        _log: ReadLog | None = None,
        _header_unit: str | None = None,
    ) -> None:
        ts, dates = _as_times_and_dates(ts, dates)

        # Anything with `items` will do, such as a DataFrame.
        values = dict(values.items()) if hasattr(values, "items") else {}
        if not values:
            raise InputError('A series needs its values by name, such as {"x": xs}.')
        values = _split_vector_quantities(values, ts.size)
        censored = _split_vector_quantities(censored or {}, ts.size)
        for name in censored:
            if name not in values:
                raise unknown_name_error("name in censored", name, values)

        order = np.argsort(ts, kind="stable")  # Replicates keep their order.
        columns = {name: _as_column(name, x, ts.size)[order] for name, x in values.items()}
        flags = {
            name: _as_column(f"censored[{name!r}]", flag, ts.size)[order] > 0
            for name, flag in censored.items()
        }
        default_units = {} if dates is None else {"t": "days"}

        # The dataclass is frozen, so its fields cannot be assigned.
        vars(self).update(
            ts=ts[order],
            values=columns,
            censored={name: flags.get(name, False) & ~np.isnan(x) for name, x in columns.items()},
            dates=None if dates is None else dates[order],
            units={**default_units, **(units or {})},
            credit=credit,
            labels=dict(labels or {}),
            _log=_log,
            _header_unit=_header_unit,
        )

    def window(self, t0: Any = None, t1: Any = None) -> "Series":
        """Select the samples from one time to another, both included.

        Args:
            t0: The first time, as a number or, if the series has dates, as a date. None leaves the
                window open at its start.
            t1: The last time, or None for an open end. A date without a time of day means the
                midnight that begins it.

        Returns:
            A new series. Its times keep their origin, so they need not start at zero.

        Raises:
            JaxplanktonError: If no sample lies in the window.
        """
        first = -np.inf if t0 is None else to_series_time(self, t0)[0]
        last = np.inf if t1 is None else to_series_time(self, t1)[0]
        inside = (self.ts >= first) & (self.ts <= last)
        if not inside.any():
            raise InputError(
                f"No sample lies between {t0} and {t1}. The series runs from {self.ts[0]:g} to "
                f"{self.ts[-1]:g}."
            )

        note = f"a window keeps {inside.sum()} of {pluralise(len(self), 'time')}"
        return dataclasses.replace(
            self,
            ts=self.ts[inside],
            values={name: column[inside] for name, column in self.values.items()},
            censored={name: flags[inside] for name, flags in self.censored.items()},
            dates=None if self.dates is None else self.dates[inside],
            _log=None if self._log is None else self._log.copy_with_note(note),
        )

    def driver(self, name: str, interpolation: Literal["linear", "step"] = "linear") -> Driver:
        """Turn one quantity, such as the temperature, into a function of time that forces a model.

        Replicates are averaged, and missing values are dropped. The driver keeps the origin and the
        unit of its times, so that `fit` lines it up with samples from another table.

        Args:
            name: The name of the quantity.
            interpolation: `"linear"` joins the samples by straight lines, and `"step"` holds each
                value until the next sample.

        Returns:
            A `Driver`, for a field of a model.
        """
        means = pd.Series(self[name]).groupby(self.ts).mean()
        if count := int(self.censored[name].sum()):
            warn(
                f"The driver takes a detection limit for the value of {name!r} at "
                f"{pluralise(count, 'time')}. To choose another, pass the values to jpk.Driver."
            )
        axis = time_axis_of(self)
        known_axis = axis if axis.unit or axis.is_from_table else None
        return Driver(
            means.index.to_numpy(), means.to_numpy(), interpolation, _time_axis=known_axis
        )

    def __getitem__(self, name: str) -> Float[np.ndarray, "times *entries"]:
        """Return a quantity's values, or those of a vector with the axes (time, entry)."""
        if name in self.values:
            return self.values[name]
        columns = list(self.values.values())
        return np.transpose(columns[index_or_slice_of(name, list(self.values), "name")])

    def __len__(self) -> int:
        return self.ts.size

    def __repr__(self) -> str:
        counts = ", ".join(f"{name}: {np.isfinite(x).sum()}" for name, x in self.values.items())
        title = f"Series({len(self)} times from {self.ts[0]:g} to {self.ts[-1]:g}; {counts})"
        # Control characters in someone's header must not reach the terminal.
        lines = ("".join(filter(str.isprintable, line)) for line in (title, *self._describe()))
        return "\n  ".join(lines)

    def _describe(self) -> Iterator[str]:
        """Yield the printed lines: the source, the time, each quantity, and what was skipped."""
        log = self._log or ReadLog("")
        if log.source:
            yield f"from {log.source}: {pluralise(log.row_count, 'row')} of data"
        yield f"time: {self._describe_time(log)}"
        for name in self.values:
            yield f"{name}: {self._describe_quantity(name, log)}"
        yield from log.describe_skips_and_notes()

    def _describe_time(self, log: ReadLog) -> str:
        facts = [log.time_description] if log.time_description else []
        if self.dates is None:
            ends = [f"{t:.10g}" for t in self.ts[[0, -1]]]
        else:
            ends = np.datetime_as_string(self.dates[[0, -1]].astype("datetime64[s]"), "auto")
        facts.append(" to ".join(ends))
        if "t" in self.units:
            facts.append(f"in {self.units['t']}")
        if replicates := len(self) - np.unique(self.ts).size:
            facts.append(pluralise(replicates, "replicate"))
        return "; ".join(facts)

    def _describe_quantity(self, name: str, log: ReadLog) -> str:
        facts = [log.value_sources[name]] if name in log.value_sources else []
        column = self.values[name]
        present = column[~np.isnan(column)]
        extent = f" from {present.min():g} to {present.max():g}" if present.size else ""
        facts.append(pluralise(present.size, "value") + extent)
        if name in self.units:
            facts.append(f"in {self.units[name]}")
        if present.size < len(self):
            facts.append(pluralise(len(self) - present.size, "gap"))
        if censored_count := self.censored[name].sum():
            facts.append(f"{censored_count} below a limit")
        return "; ".join(facts)


def time_axis_of(series: Series) -> TimeAxis:
    """Say what the `ts` of a series mean. Dates that do not keep pace with them give no origin."""
    unit = canonical_time_unit(series.units.get("t") or series._header_unit or "")
    if series.dates is None:
        return TimeAxis(origin=None, unit=unit, is_from_table=series._header_unit is not None)

    seconds = seconds_since_epoch(series.dates)
    for possible_unit in filter(SECONDS_PER_UNIT.__contains__, (unit, "day")):
        origins = seconds - SECONDS_PER_UNIT[possible_unit] * series.ts
        if np.ptp(origins) < 10**-_DATE_DECIMALS:
            origin = round(float(origins[0]), _DATE_DECIMALS)
            return TimeAxis(origin=origin, unit=possible_unit, is_from_table=True)
    return TimeAxis(origin=None, unit=unit, is_from_table=True)


def to_series_time(series: Series, times: Any) -> np.ndarray:
    """Convert numbers, durations or dates to an array of times like a series' own `ts`."""
    times = np.atleast_1d(times)
    # Without a known unit it is the day, as in the constructor.
    unit = np.timedelta64(SECONDS_PER_UNIT.get(time_axis_of(series).unit, 86_400), "s")
    if times.dtype.kind == "m":
        return times / unit
    if not (times.size and _are_dates(times)):
        return times.astype(float)
    if series.dates is None:
        raise InputError(f"This series has no dates, so give a number in place of {times[0]}.")

    # Each is counted from the next sample, so that rounding cannot miss one on that very date.
    dates = _as_dates(times)
    next_sample = np.minimum(np.searchsorted(series.dates, dates), len(series) - 1)
    return series.ts[next_sample] + (dates - series.dates[next_sample]) / unit


def _are_dates(times: np.ndarray) -> bool:
    return times.dtype.kind == "M" or isinstance(times[0], str | datetime.date)


def _as_dates(values: Any) -> np.ndarray:
    """Convert dates, or text in ISO 8601, to datetime64 in UTC. Other spellings are refused."""
    try:
        dates = pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601", utc=True))
    except (ValueError, TypeError) as error:
        raise InputError(
            "Times must be numbers, or dates such as 2024-03-31. read_series takes other spellings."
        ) from error
    return dates.tz_localize(None).to_numpy().astype("datetime64[us]")


def _as_times_and_dates(ts: Any, dates: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Check the arguments `ts` and `dates` of `Series`, and convert them to floats and dates."""
    ts = np.asarray(ts)
    if ts.ndim != 1 or ts.size == 0:
        raise InputError(f"A series needs a list of one or more times, but got shape {ts.shape}.")
    if ts.dtype.kind == "m":
        ts = ts / _ONE_DAY
    elif _are_dates(ts):
        dates = _as_dates(ts)
        earliest = np.sort(dates)[0]  # Unlike `min`, sorting passes over NaT.
        ts = (dates - earliest) / _ONE_DAY

    ts = _as_column("ts", ts, ts.size)
    if np.isnan(ts).any():
        raise InputError(f"The time at index {np.isnan(ts).argmax()} is missing.")
    if dates is not None and np.shape(dates) != ts.shape:
        raise InputError(f"There are {ts.size} times, but {np.size(dates)} dates.")
    return ts, None if dates is None else _as_dates(dates)


def _split_vector_quantities(values: Mapping[str, Any], time_count: int) -> dict[str, Any]:
    """Replace each array with the axes (time, entry) by its columns, "P[0]", "P[1]" and so on."""
    columns = {}
    for name, array in values.items():
        shape = getattr(array, "shape", ())
        if isinstance(name, str) and len(shape) == 2 and shape[0] == time_count:
            columns |= zip(entry_names(name, shape[1:]), np.ma.asarray(array).T, strict=True)
        else:
            columns[name] = array
    return columns


def _as_column(name: str, values: Any, time_count: int) -> np.ndarray:
    """Convert one value for each time to floats, with NaN for any that is masked or missing."""
    if not isinstance(name, str):
        raise InputError(f"The names of a series must be text, not {name!r}.")
    try:
        if isinstance(values, pd.Series):
            values = values.to_numpy(float, na_value=np.nan)
        column = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must hold numbers, with NaN for gaps: {error}.") from error

    if column.shape != (time_count,):
        raise InputError(f"There are {time_count} times, but {name} has shape {column.shape}.")
    if np.isinf(column).any():
        raise InputError(f"{name} is infinite at index {np.isinf(column).argmax()}.")
    return column
