"""Measured forcing, as a field of a model."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import concrete
from .._core import InputError, NumbersLike, as_floats, require, unknown_name

_Interpolation = Literal["linear", "step"]


class Driver(eqx.Module):
    """A measured series (light, temperature, inflow) that `rhs` calls as `driver(t)`.

    `"linear"` joins the samples, and `"step"` holds each one until the next. Samples whose value
    is NaN are left out. A run must start inside the record, and with `"linear"` end inside it.
    """

    ts: Float[Array, " samples"]
    values: Float[Array, " samples"]
    interpolation: str = eqx.field(static=True)

    def __init__(
        self, ts: NumbersLike, values: NumbersLike, interpolation: _Interpolation = "linear"
    ) -> None:
        if interpolation not in ("linear", "step"):
            raise unknown_name("interpolation", interpolation, ("linear", "step"))
        with jax.ensure_compile_time_eval():
            ts, values = jnp.asarray(as_floats(ts, "ts")), jnp.asarray(as_floats(values, "values"))
            if ts.ndim != 1 or ts.shape != values.shape:
                shapes = f"{ts.shape} and {values.shape}"
                raise InputError(f"A driver needs one value per time, but got shapes {shapes}.")
            if (known := concrete(values)) is not None:
                ts, values = ts[~np.isnan(known)], values[~np.isnan(known)]
            require(ts.size > 0, "A driver needs at least one measured value.")
            require(jnp.isfinite(ts) & jnp.isfinite(values), "A driver's samples must be finite.")
            require(jnp.diff(ts) > 0, "A driver's times must increase.")
        self.ts, self.values, self.interpolation = ts, values, interpolation

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        last = self.ts.size - 1
        before = jnp.clip(jnp.searchsorted(self.ts, t, side="right") - 1, 0, last)
        if self.interpolation == "step" or last == 0:
            return self.values[before]
        before = jnp.minimum(before, last - 1)
        start, end = self.ts[before], self.ts[before + 1]
        fraction = jnp.clip((t - start) / (end - start), 0, 1)
        return (1 - fraction) * self.values[before] + fraction * self.values[before + 1]
