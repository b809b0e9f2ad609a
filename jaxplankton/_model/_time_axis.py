"""`TimeAxis`, which says what the times of a series or of a driver mean, and converts them."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._core import Flag, InputError, Number

# Months and years have no fixed length, so they are never converted.
SECONDS_PER_UNIT = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_EPOCH = np.datetime64("1970-01-01", "us")


def seconds_since_epoch(dates: np.ndarray) -> np.ndarray:
    """Convert datetime64 values to the form that the `origin` of a `TimeAxis` has."""
    return (dates - _EPOCH) / np.timedelta64(1, "s")


class TimeConversion(NamedTuple):
    """The map from the times of one axis to those of another: `scale * t + shift`."""

    scale: float
    shift: float

    def __call__(self, ts: np.ndarray) -> np.ndarray:
        return self.scale * ts + self.shift


class TimeAxis(eqx.Module):
    """The origin and the unit of some times, as far as they are known.

    Attributes:
        origin: The date of t = 0 in seconds since 1970, or None without dates. It is a leaf, so
            that a table with other dates compiles nothing.
        unit: A key of `SECONDS_PER_UNIT`, any other text, or "" if it is unknown.
        is_from_table: Whether a table or its dates chose the origin. If not, the user gave the
            numbers, and they count from the same moment as those of the run.
    """

    origin: Number | None
    unit: str = eqx.field(static=True)
    is_from_table: bool = eqx.field(static=True)

    def agrees_with(self, other: "TimeAxis") -> Flag | bool:
        """Whether the times of both can be used together as they are. Origins may be traced."""
        if self._has_other_unit(other) or self._only_one_has_dates(other):
            return False
        return self.origin is None or other.origin is None or self.origin == other.origin

    def conversion_to(self, target: "TimeAxis", subject: str) -> TimeConversion:
        """Find how times on this axis become times on another, or refuse if that is not known.

        `subject` is whose times these are, for the error. The `target` is that of some samples.
        """
        mismatch = f"The times of {subject} are {self}, but those of the samples are {target}"
        if self._only_one_has_dates(target):
            raise InputError(
                f"{mismatch}. To line them up, give the date of time 0 when you read the table "
                "that has no dates, with origin=."
            )

        scale = 1.0
        if self._has_other_unit(target):
            if not {self.unit, target.unit} <= SECONDS_PER_UNIT.keys():
                raise InputError(
                    f"{mismatch}. Convert the one to the other, and pass the numbers to "
                    "jpk.Driver or jpk.Series."
                )
            scale = SECONDS_PER_UNIT[self.unit] / SECONDS_PER_UNIT[target.unit]

        if self.origin is None or target.origin is None:
            return TimeConversion(scale, 0.0)
        seconds = float(self.origin) - float(target.origin)
        return TimeConversion(scale, seconds / SECONDS_PER_UNIT[target.unit])

    def _has_other_unit(self, other: "TimeAxis") -> bool:
        return bool(self.unit and other.unit) and self.unit != other.unit

    def _only_one_has_dates(self, other: "TimeAxis") -> bool:
        are_from_tables = self.is_from_table and other.is_from_table
        return are_from_tables and (self.origin is None) != (other.origin is None)

    def __str__(self) -> str:
        unit = f"{self.unit}s" if self.unit in SECONDS_PER_UNIT else repr(self.unit)
        if self.origin is None:
            return f"in {unit}, without dates" if self.unit else "numbers without dates"
        date = np.datetime64(round(float(self.origin)), "s")
        return f"in {unit} since the date {np.datetime_as_string(date, 'auto')}"
