"""Where the steps of RK4 lie. Delays that move may cut them short, as `_tracking.py` does."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import Flag, Scalar, with_value
from ._breaks import SETTLING, Nodes, path_lengths, place_nodes, pulse_paths, stop_paths
from ._flow import Flow
from ._lookout import AbstractLookout, look_out
from ._pulses import PulseLookout


def row_of(ring: Array, number: Int[Array, ""]) -> Array:
    index = number & (ring.shape[0] - 1)
    return lax.dynamic_index_in_dim(ring, index, keepdims=False, allow_negative_indices=False)


def with_row(ring: Array, row: Array, number: Int[Array, ""]) -> Array:
    index = number & (ring.shape[0] - 1)
    return lax.dynamic_update_index_in_dim(ring, row, index, 0, allow_negative_indices=False)


class Echoes(NamedTuple):
    """Where the delays that move stand among the kinks of the past. Counts are real numbers."""

    kinks: Scalar  # since the start
    passed: Float[Array, " lags"]  # how many of them each lag has passed
    oldest: Float[Array, " lags"]  # the earliest time that it has read
    cursors: tuple[Int[Array, ""], ...]  # the row that each Maturation has reached
    cuts: Scalar  # steps that have been cut short
    cramped: Scalar  # of those, for a Maturation that takes less than a step
    status: Int[Array, ""]


class Clock(NamedTuple):
    """Where a run stands among its nodes."""

    t: Scalar
    whole_steps: Int[Array, ""]
    breaks_passed: Int[Array, ""]
    last: tuple[Scalar, ...]  # the last step's start and length; any `epoch`; any echoes
    ring: Float[Array, "rows columns"]
    trusted_length: Scalar  # of the step that gave `Memory.curvature`
    watches: dict[str, Any]  # for each lookout
    outgrown: Flag | None  # stops have filled the ring; None without any
    at_pulse: Flag | None  # or at an echo of one; None without any
    echoes: Echoes | None = None

    def epoch(self, lag: int | None = None) -> Scalar | None:
        """How many pulses have come, or have come round through this lag; None without any.

        A look back finds its side of a pulse by this count, where the times would tie. Where delays
        move, every kink counts.
        """
        if self.echoes is not None:
            return self.echoes.kinks if lag is None else self.echoes.passed[lag]
        if "pulses" not in self.watches:
            return None
        return self.watches["pulses"][0 if lag is None else 1 + lag].sum().astype(self.t.dtype)


class Mesh(eqx.Module):
    """Steps end at the nodes, and at the stops of the lookouts: "rates", "history" and "pulses"."""

    nodes: Nodes
    lookouts: dict[str, AbstractLookout]
    # Not where there are stops or delays that move: a step's number is then no function of time.
    is_regular: bool = eqx.field(static=True)

    @classmethod
    def laid_out(cls, flow: Flow, t1: Scalar, dt: Scalar) -> "Mesh":
        lags, lookouts = [] if flow.system.moving else flow.lags, {}
        if (finder := flow.finder_in_rates(t1, dt)) is not None:
            delays = path_lengths(stop_paths(len(lags), finder.timing, in_history=False), lags, dt)
            lookouts["rates"] = look_out(finder, delays - flow.t0, flow.t0)
        if lags and (finder := flow.finder_in_history(jnp.max(jnp.array(lags)), dt)) is not None:
            delays = path_lengths(stop_paths(len(lags), finder.timing, in_history=True), lags, dt)
            starts = flow.t0 - jnp.minimum(delays, finder.length)
            lookouts["history"] = look_out(finder, delays - flow.t0, starts)
        if flow.system.pulses:
            delays = path_lengths(pulse_paths(len(lags)), lags, dt)
            settling = (x * SETTLING.astype(dt.dtype) for x in flow.settling_times(dt))
            delays = jnp.hstack([delays, *settling])
            lookouts["pulses"] = PulseLookout.of(flow.system, flow.t0, t1, delays - flow.t0)
        return cls(place_nodes(dt, lags), lookouts, not (lookouts or flow.system.moving))

    def first_clock(self, rows: int) -> Clock:
        zero, none = jnp.zeros_like(self.nodes.dt), jnp.int32(0)
        blank = partial(jnp.zeros, dtype=zero.dtype)
        watches = {name: lookout.first for name, lookout in self.lookouts.items()}
        outgrown = jnp.array(False) if watches and rows else None
        at_pulse = jnp.array(False) if "pulses" in watches else None
        last = (zero,) * (2 if at_pulse is None else 3)
        ring = blank((rows, len(last)))
        return Clock(zero, none, none, last, ring, zero, watches, outgrown, at_pulse)

    def ticked(self, clock: Clock, running: Flag, end: Scalar) -> Clock:
        """After the next step. Nodes that coincide are passed one by one, in steps of no length."""
        upcoming = self.nodes.breaks.at[clock.breaks_passed]
        next_break = upcoming.get(mode="promise_in_bounds", wrap_negative_indices=False)
        next_whole = (clock.whole_steps + 1).astype(end.dtype) * self.nodes.dt
        at_break, watches = running & (next_break <= next_whole), clock.watches
        at_whole = running & ~at_break
        t = jnp.where(at_break, next_break, jnp.where(running, next_whole, clock.t))
        if not self.is_regular:
            watched = [(x, watches[name]) for name, x in self.lookouts.items()]
            stops = [x.next_stop(watch) for x, watch in watched]
            limits = [clock.t + x.longest_step(watch, clock.t) for x, watch in watched]
            times = jnp.array([t, *stops, end, *limits])
            first = jnp.where(running, times.argmin(), 0)
            # Rounding may put a stop a little before another that has just been passed.
            t = with_value(times[first], jnp.maximum(times[first], clock.t))
            at_break, at_whole = at_break & (first == 0), at_whole & (first == 0)
            passed = [x.after_step(watch, first == i) for i, (x, watch) in enumerate(watched, 1)]
            watches = dict(zip(self.lookouts, passed, strict=True))
        counts = clock.whole_steps + at_whole, clock.breaks_passed + at_break
        epoch = clock.epoch()
        last = clock.t, t - clock.t, *([] if epoch is None else [epoch])
        at_pulse = (
            (watches["pulses"] > clock.watches["pulses"]).any() if "pulses" in watches else None
        )
        kept = clock.ring, clock.trusted_length
        return Clock(t, *counts, last, *kept, watches, clock.outgrown, at_pulse, clock.echoes)

    def step_at(
        self, clock: Clock, taken: Int[Array, ""], t: Scalar, epoch: Scalar | None = None
    ) -> Int[Array, ""]:
        """The number of the step that holds `t`, or comes nearest to it within this `epoch`."""
        if self.is_regular:
            return jnp.clip(self.nodes.step_at(jnp.maximum(t, 0)), 0, taken - 1)
        ring, t, rows = *lax.stop_gradient((clock.ring, t)), len(clock.ring)

        def halve(number: Array, stride: Array) -> tuple[Array, None]:
            later = number + stride
            row = row_of(ring, later)
            begun = row[0] <= t
            if epoch is not None:
                begun = (row[2] < epoch) | (begun & (row[2] == epoch))
            return jnp.where((later < taken) & begun, later, number), None

        strides = rows >> np.arange(1, rows.bit_length(), dtype=np.int32)
        number = lax.scan(halve, oldest_step(taken, rows), jnp.asarray(strides, jnp.int32))[0]
        return number if epoch is None else number + (row_of(ring, number)[2] < epoch)


def oldest_step(taken: Int[Array, ""], rows: int) -> Int[Array, ""]:
    """That is sure to be in the ring. An idle step overwrites the one before it."""
    return jnp.maximum(taken - rows + 1, 0)
