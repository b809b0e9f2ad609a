"""Where the steps of RK4 lie. That depends on the delays and the stops, never on the state."""

from functools import partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend import for_accelerator
from .._core import Flag, Scalar, with_value
from ._breaks import Nodes, path_lengths, place_nodes, stop_paths
from ._flow import Flow
from ._lookout import Lookout, look_out
from ._stops import Watch


def row_of(ring: Array, number: Int[Array, ""]) -> Array:
    index = number & (ring.shape[0] - 1)
    return lax.dynamic_index_in_dim(ring, index, keepdims=False, allow_negative_indices=False)


def with_row(ring: Array, row: Array, number: Int[Array, ""]) -> Array:
    index = number & (ring.shape[0] - 1)
    return lax.dynamic_update_index_in_dim(ring, row, index, 0, allow_negative_indices=False)


class Clock(NamedTuple):
    """Where a run stands among its nodes."""

    t: Scalar
    whole_steps: Int[Array, ""]
    breaks_passed: Int[Array, ""]
    last: tuple[Scalar, Scalar]  # start and length of the last step
    ring: Float[Array, "rows 2"]
    trusted_length: Scalar  # of the step that gave `Memory.curvature`
    watches: dict[str, Watch]  # for each lookout
    outgrown: Flag | None  # stops have filled the ring; None without any


class Mesh(eqx.Module):
    """Steps end at the nodes, and at the stops that the lookouts find in "rates" and "history"."""

    nodes: Nodes
    lookouts: dict[str, Lookout]

    @classmethod
    def laid_out(cls, flow: Flow, t1: Scalar, dt: Scalar) -> "Mesh":
        lags, lookouts = flow.lags, {}
        if (finder := flow.finder_in_rates(t1, dt)) is not None:
            delays = path_lengths(stop_paths(len(lags), finder.timing, in_history=False), lags, dt)
            lookouts["rates"] = look_out(finder, delays - flow.t0, flow.t0)
        if lags and (finder := flow.finder_in_history(jnp.max(jnp.array(lags)), dt)) is not None:
            delays = path_lengths(stop_paths(len(lags), finder.timing, in_history=True), lags, dt)
            starts = flow.t0 - jnp.minimum(delays, finder.length)
            lookouts["history"] = look_out(finder, delays - flow.t0, starts)
        return cls(place_nodes(dt, lags), lookouts)

    def first_clock(self, rows: int) -> Clock:
        zero, none = jnp.zeros_like(self.nodes.dt), jnp.int32(0)
        blank = partial(jnp.zeros, dtype=zero.dtype)
        watches = {name: lookout.first for name, lookout in self.lookouts.items()}
        outgrown = jnp.array(False) if watches and rows else None
        return Clock(zero, none, none, (zero, zero), blank((rows, 2)), zero, watches, outgrown)

    def is_held_up(self, clock: Clock, end: Scalar) -> Flag:
        """Whether the next step must wait for the search for a stop."""
        reach = (clock.whole_steps + 1).astype(end.dtype) * self.nodes.dt
        each = [x.holds_up(clock.watches[name], reach) for name, x in self.lookouts.items()]
        return (clock.t < end) & jnp.array(each).any()

    def ticked(self, clock: Clock, running: Flag, end: Scalar) -> Clock:
        """After the next step. Nodes that coincide are passed one by one, in steps of no length."""
        upcoming = self.nodes.breaks.at[clock.breaks_passed]
        next_break = upcoming.get(mode="promise_in_bounds", wrap_negative_indices=False)
        next_whole = (clock.whole_steps + 1).astype(end.dtype) * self.nodes.dt
        at_break, watches = running & (next_break <= next_whole), clock.watches
        at_whole = running & ~at_break
        t = jnp.where(at_break, next_break, jnp.where(running, next_whole, clock.t))
        if self.lookouts:
            watched = [(x, watches[name]) for name, x in self.lookouts.items()]
            stops = [x.next_stop(watch) for x, watch in watched]
            longest = jnp.array([x.longest_step(watch, clock.t) for x, watch in watched]).min()
            times = jnp.array([t, *stops, end, clock.t + longest])
            first = jnp.where(running, times.argmin(), 0)
            # Rounding may put a stop a little before another that has just been passed.
            t = with_value(times[first], jnp.maximum(times[first], clock.t))
            at_break, at_whole = at_break & (first == 0), at_whole & (first == 0)
            passed = [x.after_step(watch, first == i) for i, (x, watch) in enumerate(watched, 1)]
            watches = dict(zip(self.lookouts, passed, strict=True))
        counts = clock.whole_steps + at_whole, clock.breaks_passed + at_break
        last = clock.t, t - clock.t
        return Clock(t, *counts, last, clock.ring, clock.trusted_length, watches, clock.outgrown)

    def step_at(self, clock: Clock, taken: Int[Array, ""], t: Scalar) -> Int[Array, ""]:
        """The number of the step that holds `t`, of those in the ring."""
        if not self.lookouts:
            return jnp.clip(self.nodes.step_at(t), 0, taken - 1)
        ring, t, rows = *lax.stop_gradient((clock.ring, t)), len(clock.ring)

        def halve(number: Array, stride: Array) -> tuple[Array, None]:
            later = number + stride
            return jnp.where((later < taken) & (row_of(ring, later)[0] <= t), later, number), None

        strides = rows >> np.arange(1, rows.bit_length(), dtype=np.int32)
        number = oldest_step(taken, rows)
        if for_accelerator():  # where each pass of a loop would be three launches
            return reduce(lambda x, stride: halve(x, stride)[0], strides, number)
        return lax.scan(halve, number, jnp.asarray(strides, jnp.int32))[0]


def oldest_step(taken: Int[Array, ""], rows: int) -> Int[Array, ""]:
    """That is sure to be in the ring. An idle step overwrites the one before it."""
    return jnp.maximum(taken - rows + 1, 0)
