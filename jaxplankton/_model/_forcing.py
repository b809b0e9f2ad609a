"""`Driver`, a measured forcing that a model holds as a field.

Each reading of a driver leaves a mark in the trace. By that mark `_system/_driver_coverage.py`
finds out whether a run reads beyond the record, or on two time axes, wherever a driver is kept.
"""

import dataclasses
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import concrete_value, mark_calls, on_suitable_device
from .._core import (
    InputError,
    NumbersLike,
    Scalar,
    as_floats,
    is_traced,
    require,
    unknown_name_error,
)
from ._time_axis import TimeAxis, seconds_since_epoch

_Interpolation = Literal["linear", "step"]
# A last sample within this share of a period of the first one's repeat has the same phase.
_PHASE_TOLERANCE = 1e-6


class DriverLookup(NamedTuple):
    """How a driver is interpolated. It is also the label that marks each reading in a trace.

    Attributes:
        is_stepwise: Whether each sample is held until the next.
        time_axis: That of the driver, unless it is unknown or traced. A driver with a traced one
            is an argument of the traced function, and is found there.
    """

    is_stepwise: bool
    time_axis: TimeAxis | None = None

    def interpolate(self, ts: Array, values: Array, t: Array) -> Float[Array, "..."]:
        """Evaluate the series at `t`. Beyond either end, it keeps the value at that end."""
        last = ts.size - 1
        before = jnp.clip(jnp.searchsorted(ts, t, side="right") - 1, 0, last)
        if self.is_stepwise or last == 0:
            return values[before]
        before = jnp.minimum(before, last - 1)
        fraction = jnp.clip((t - ts[before]) / (ts[before + 1] - ts[before]), 0, 1)
        return values[before] + fraction * (values[before + 1] - values[before])


# `mark_calls` caches by function, and methods bound to two equal labels would count as two
# functions.
_INTERPOLATORS = {stepwise: DriverLookup(stepwise).interpolate for stepwise in (False, True)}


class Driver(eqx.Module):
    """A measured series (light, temperature, inflow) that `rhs` calls as `driver(t)`.

    Unless it has a period, a run may not read it before its first sample or after its last.
    But steps hold the last sample as long as the longest interval between two. The solvers end a
    step at each sample.

    One that is made from dates, or by `Series.driver`, knows the origin and the unit of its times.
    `fit` converts them to those of its samples. Plain numbers are the model's own time.

    Args:
        ts: The times of the samples, which must increase. Dates of NumPy or pandas become days
            since the first, and durations become days.
        values: One value for each time. Samples whose value is NaN are left out.
        interpolation: `"linear"` joins the samples, and `"step"` holds each one until the next.
        period: If given, the series repeats for ever, as a climatology does, and the last sample
            leads on to the first. The samples must lie within one period.
        _time_axis: What the times mean. Only `Series.driver` passes it.

    Raises:
        JaxplanktonError: If no value is measured, a sample is infinite, the times do not increase,
            or they span more than the period.

    Example:
        ```python
        import jaxplankton as jpk

        temperature = jpk.Driver([0, 90, 180, 270], [4.0, 10.0, 20.0, 12.0], period=365)
        print(temperature(45), temperature(365 + 45))
        ```
    """

    ts: Float[Array, " samples"]
    values: Float[Array, " samples"]
    interpolation: str = eqx.field(static=True)
    # The mark "optional" leaves it out of a stored file where it is None.
    period: Scalar | None = eqx.field(metadata={"optional": True})
    time_axis: TimeAxis | None = eqx.field(metadata={"optional": True})

    @on_suitable_device
    def __init__(
        self,
        ts: NumbersLike,
        values: NumbersLike,
        interpolation: _Interpolation = "linear",
        *,
        period: ArrayLike | None = None,
        _time_axis: TimeAxis | None = None,
    ) -> None:
        if interpolation not in ("linear", "step"):
            raise unknown_name_error("interpolation", interpolation, ("linear", "step"))
        if getattr(getattr(ts, "dtype", None), "kind", None) in ("M", "m"):
            ts, _time_axis = _as_days(ts)

        with jax.ensure_compile_time_eval():
            self.time_axis = jax.tree.map(jnp.asarray, _time_axis)
            ts = jnp.asarray(as_floats(ts, "ts"))
            values = jnp.asarray(as_floats(values, "values"))
            if ts.ndim != 1 or ts.shape != values.shape:
                shapes = f"{ts.shape} and {values.shape}"
                raise InputError(f"A driver needs one value per time, but got shapes {shapes}.")

            known_values = concrete_value(values)
            if known_values is not None:
                is_measured = ~np.isnan(known_values)
                ts = ts[is_measured]
                values = values[is_measured]
            require(ts.size > 0, "A driver needs at least one measured value.")
            require(jnp.isfinite(ts) & jnp.isfinite(values), "A driver's samples must be finite.")
            require(jnp.diff(ts) > 0, "A driver's times must increase.")

            self.period = None if period is None else jnp.asarray(as_floats(period, "period"))
            if self.period is not None:
                _check_period(ts, values, self.period)

        self.ts = ts
        self.values = values
        self.interpolation = interpolation

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """Interpolate the series.

        Args:
            t: A time, or an array of times.

        Returns:
            The values at those times, in the shape of `t`.
        """
        known_axis = None if is_traced(self.time_axis) else jax.tree.map(float, self.time_axis)
        lookup = DriverLookup(is_stepwise=self.interpolation == "step", time_axis=known_axis)
        ts = self.ts
        values = self.values
        t = jnp.asarray(t)
        if self.period is not None:
            # The first sample is repeated a period on, or just after a last one that lies there.
            repeat = jnp.maximum(ts[0] + self.period, ts[-1] + _PHASE_TOLERANCE * self.period)
            ts = jnp.append(ts, repeat)
            values = jnp.append(values, values[0])
            t = ts[0] + (t - ts[0]) % self.period
        return mark_calls(_INTERPOLATORS[lookup.is_stepwise], lookup)(ts, values, t)


def with_time_axis(driver: Driver, target: TimeAxis, subject: str) -> Driver:
    """Convert a driver's times to another axis, or refuse in the name of `subject`."""
    own = driver.time_axis
    if own is None or own.agrees_with(target):
        return driver
    convert = own.conversion_to(target, subject)
    are_dated = own.origin is not None and target.origin is not None
    origin = jnp.asarray(target.origin) if are_dated else own.origin
    converted = (
        jnp.asarray(convert(np.asarray(driver.ts))),
        None if driver.period is None else convert.scale * driver.period,
        dataclasses.replace(own, origin=origin, unit=target.unit),
    )
    return eqx.tree_at(
        lambda x: (x.ts, x.period, x.time_axis), driver, converted, is_leaf=lambda x: x is None
    )


def _as_days(times: Any) -> tuple[np.ndarray, TimeAxis]:
    """Convert an array of durations to days, or one of dates to days since the first."""
    one_day = np.timedelta64(1, "D")
    if times.dtype.kind == "m":
        return np.asarray(times) / one_day, TimeAxis(origin=None, unit="day", is_from_table=False)
    dates = np.asarray(times, "datetime64[us]")  # in UTC, if they had a zone
    require(dates.ndim == 1 and dates.size > 0, "A driver needs a list of one or more dates.")
    origin = float(seconds_since_epoch(dates[0]))
    return (dates - dates[0]) / one_day, TimeAxis(origin=origin, unit="day", is_from_table=True)


def _check_period(ts: Array, values: Array, period: Array) -> None:
    """Refuse a period that is not positive, or over which the samples contradict each other."""
    require(period.ndim == 0, "A driver's period must be one number.")
    require(jnp.isfinite(period) & (period > 0), "A driver's period must be positive.")
    unsampled_share = 1 - (ts[-1] - ts[0]) / period
    require(
        unsampled_share > -_PHASE_TOLERANCE,
        "The samples of a repeating driver must lie within one period.",
    )
    require(
        (unsampled_share > _PHASE_TOLERANCE) | jnp.isclose(values[0], values[-1], atol=0),
        "A repeating driver has two values for one phase. Leave out its last sample.",
    )
