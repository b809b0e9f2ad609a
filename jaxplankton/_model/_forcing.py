"""`Driver`, a measured forcing that a model holds as a field.

Each reading of a driver leaves a mark in the trace. By that mark `_system/_driver_coverage.py`
finds out whether a run reads beyond the record, wherever the driver is kept.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import concrete_value, mark_calls, on_suitable_device
from .._core import InputError, NumbersLike, Scalar, as_floats, require, unknown_name_error

_Interpolation = Literal["linear", "step"]
# A last sample within this share of a period of the first one's repeat has the same phase.
_PHASE_TOLERANCE = 1e-6


class DriverLookup(NamedTuple):
    """How a driver is interpolated. It is also the label that marks each reading in a trace.

    Attributes:
        is_stepwise: Whether each sample is held until the next.
    """

    is_stepwise: bool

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
_INTERPOLATORS = {
    lookup: lookup.interpolate for lookup in (DriverLookup(False), DriverLookup(True))
}


class Driver(eqx.Module):
    """A measured series (light, temperature, inflow) that `rhs` calls as `driver(t)`.

    Unless it has a period, a run may not read it before its first sample or after its last.
    But steps hold the last sample as long as the longest interval between two. The solvers end a
    step at each sample.

    Args:
        ts: The times of the samples, which must increase.
        values: One value for each time. Samples whose value is NaN are left out.
        interpolation: `"linear"` joins the samples, and `"step"` holds each one until the next.
        period: If given, the series repeats for ever, as a climatology does, and the last sample
            leads on to the first. The samples must lie within one period.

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

    @on_suitable_device
    def __init__(
        self,
        ts: NumbersLike,
        values: NumbersLike,
        interpolation: _Interpolation = "linear",
        *,
        period: ArrayLike | None = None,
    ) -> None:
        if interpolation not in ("linear", "step"):
            raise unknown_name_error("interpolation", interpolation, ("linear", "step"))

        with jax.ensure_compile_time_eval():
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
        lookup = DriverLookup(is_stepwise=self.interpolation == "step")
        ts = self.ts
        values = self.values
        t = jnp.asarray(t)
        if self.period is not None:
            # The first sample is repeated a period on, or just after a last one that lies there.
            repeat = jnp.maximum(ts[0] + self.period, ts[-1] + _PHASE_TOLERANCE * self.period)
            ts = jnp.append(ts, repeat)
            values = jnp.append(values, values[0])
            t = ts[0] + (t - ts[0]) % self.period
        return mark_calls(_INTERPOLATORS[lookup], lookup)(ts, values, t)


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
