"""Where steps end: at whole multiples of dt, and at the breaks between them.

The slope of a solution jumps where the history ends, and at a driver's samples. Each delay sends
that kink forward, one derivative smoother. A step across one loses order, so the step is split
there. The breaks move with the delays, which makes the derivative in a delay accurate as well.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core._driver import Driver

# The first step is taken in growing parts: there is no past yet from which to predict a short
# delay, and fast modes are still dying away.
_OPENING = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2)
_NEVER = 1e30


def _echoes(lags: int, depth: int) -> list[tuple[int, ...]]:
    """The ways to pass through up to `depth` delays; fewer, where there are many delays."""
    depth = min(depth, 3 if lags <= 4 else 2 if lags <= 12 else 1)
    return [
        path
        for length in range(1, depth + 1)
        for path in itertools.combinations_with_replacement(range(lags), length)
    ]


def _driver_echoes(lags: int, driver: Driver) -> list[tuple[int, ...]]:
    return _echoes(lags, 2 if driver.interpolation == "step" else 1)


def count_breaks(lags: int, drivers: Sequence[Driver]) -> int:
    samples = sum(d.ts.shape[-1] * (1 + len(_driver_echoes(lags, d))) for d in drivers)
    return len(_OPENING) + len(_echoes(lags, 3)) + samples


class Mesh(NamedTuple):
    """Times are measured from the start of the run."""

    dt: Float[Array, ""]
    breaks: Float[Array, " breaks"]  # sorted, and closed by one that is never reached
    # Before break i, the stretch between two samples in which the drivers are read.
    smooth: Float[Array, "breaks 2"] | None

    def step_at(self, t: Float[Array, ""]) -> Int[Array, ""]:
        """The number of the step that holds `t`."""
        t = lax.stop_gradient(t)
        if self.breaks.size <= 64:
            passed = jnp.sum(self.breaks <= t, dtype=jnp.int32)
        else:
            passed = jnp.searchsorted(lax.stop_gradient(self.breaks), t, side="right")
        return jnp.floor(t / lax.stop_gradient(self.dt)).astype(jnp.int32) + passed


def make_mesh(
    dt: Float[Array, ""], lags: Sequence[Array], drivers: Sequence[Driver], t0: Float[Array, ""]
) -> Mesh:
    samples = [jnp.where(d.ts > t0, d.ts - t0, _NEVER).astype(dt.dtype) for d in drivers]
    parts = [*samples, dt * np.array(_OPENING, dt.dtype), jnp.full(1, _NEVER, dt.dtype)]
    parts += [jnp.reshape(sum(lags[i] for i in path), 1) for path in _echoes(len(lags), 3)]
    for driver, times in zip(drivers, samples, strict=True):
        parts += [times + sum(lags[i] for i in path) for path in _driver_echoes(len(lags), driver)]
    unsorted = jnp.concatenate(parts)
    order = jnp.argsort(unsorted, stable=True)
    breaks = unsorted[order]
    if not drivers:
        return Mesh(dt, breaks, None)
    is_sample, times = order < sum(x.size for x in samples), lax.stop_gradient(breaks)
    last = lax.cummax(jnp.where(is_sample, times, 0))
    following = lax.cummin(jnp.where(is_sample, times, _NEVER), reverse=True)
    return Mesh(dt, breaks, jnp.stack([jnp.append(jnp.zeros_like(dt), last[:-1]), following], 1))
