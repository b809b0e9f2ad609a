"""Where steps end: at whole multiples of dt, and at the breaks between them.

The slope of a solution jumps where the history ends, and at the system's stops. Each delay sends
that kink forward, one derivative smoother. A step across one loses order, so the step is split
there. The breaks move with the delays, which makes the derivative in a delay accurate as well.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import Scalar
from .._system import Stops

# The first step is taken in growing parts: there is no past yet from which to predict a short
# delay, and fast modes are still dying away.
_OPENING = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2)
_NEVER = 1e30


def _echoes(lags: int, depth: int) -> list[tuple[int, ...]]:
    """The ways to pass through up to `depth` delays; fewer, where there are many delays."""
    depth = min(depth, 3 if lags <= 4 else 2 if lags <= 12 else 1)
    paths = partial(itertools.combinations_with_replacement, range(lags))
    return [path for length in range(1, depth + 1) for path in paths(length)]


def _stop_echoes(lags: int, stops: Stops) -> list[tuple[int, ...]]:
    # A jump in the rates is one derivative rougher than a bend, and so matters for one echo more.
    return _echoes(lags, 2 if stops.jumps else 1)


def count_breaks(lags: int, stops: Sequence[Stops]) -> int:
    at_stops = sum(x.times.shape[-1] * (1 + len(_stop_echoes(lags, x))) for x in stops)
    return len(_OPENING) + len(_echoes(lags, 3)) + at_stops


class Nodes(NamedTuple):
    """Times are measured from the start of the run."""

    dt: Scalar
    breaks: Float[Array, " breaks"]  # sorted, and closed by one that is never reached
    # Before break i, the stretch between two stops in which the equations are read.
    smooth: Float[Array, "breaks 2"] | None

    def step_at(self, t: Scalar) -> Int[Array, ""]:
        """The number of the step that holds `t`."""
        t = lax.stop_gradient(t)
        if self.breaks.size <= 64:  # comparing with all is then quicker than a search
            passed = jnp.sum(self.breaks <= t, dtype=jnp.int32)
        else:
            passed = jnp.searchsorted(lax.stop_gradient(self.breaks), t, side="right")
        return jnp.floor(t / lax.stop_gradient(self.dt)).astype(jnp.int32) + passed


def place_nodes(dt: Scalar, lags: Sequence[Array], stops: Sequence[Stops], t0: Scalar) -> Nodes:
    direct = [jnp.where(x.times > t0, x.times - t0, _NEVER).astype(dt.dtype) for x in stops]
    parts = [*direct, dt * np.array(_OPENING, dt.dtype), jnp.full(1, _NEVER, dt.dtype)]
    parts += [jnp.reshape(sum(lags[i] for i in path), 1) for path in _echoes(len(lags), 3)]
    for each, times in zip(stops, direct, strict=True):
        parts += [times + sum(lags[i] for i in path) for path in _stop_echoes(len(lags), each)]
    unsorted = jnp.concatenate(parts)
    order = jnp.argsort(unsorted, stable=True)
    breaks = unsorted[order]
    if not stops:
        return Nodes(dt, breaks, None)
    is_stop, times = order < sum(x.size for x in direct), lax.stop_gradient(breaks)
    last = lax.cummax(jnp.where(is_stop, times, 0))
    following = lax.cummin(jnp.where(is_stop, times, _NEVER), reverse=True)
    return Nodes(dt, breaks, jnp.stack([jnp.append(jnp.zeros_like(dt), last[:-1]), following], 1))
