"""The mesh of RK4: where each step ends, and in which stored step a past time lies.

Steps end at the points of the `RegularMesh`, and at the breakpoints that trackers find as the run
goes. Variable delays may cut a step shorter still (`_state_dependent_rk4.py`). Times are counted
from the start of the run.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core import Flag, Scalar
from .._breakpoints import (
    SETTLING_SHARES,
    AbstractBreakpointTracker,
    BreakpointTracker,
    PulseCounts,
    PulseTracker,
    RegularMesh,
    SmoothInterval,
    event_paths,
    interval_of,
    path_delays,
    pulse_paths,
    regular_mesh,
    step_end,
    switch_paths,
)
from .._past import StepRecord, oldest_step, step_record
from .._switching import SwitchProgress, SwitchState, SwitchTracker
from .._vector_field import VectorField
from ._resting_lags import RestingLag


class Trackers(NamedTuple):
    """A tracker for each origin of breakpoints, or None where the run has none from there."""

    rates: BreakpointTracker | None
    history: BreakpointTracker | None
    pulses: PulseTracker | None
    switches: SwitchTracker | None = None

    def in_use(self) -> list[AbstractBreakpointTracker]:
        return [tracker for tracker in self if tracker is not None]


class TrackerStates(NamedTuple):
    """The state of each of the `Trackers`."""

    rates: SmoothInterval | None
    history: SmoothInterval | None
    pulses: PulseCounts | None
    switches: SwitchProgress | None


class VariableDelayState(NamedTuple):
    """Where the delays of a `StateDependentRK4` stand in the past. Counts are real numbers.

    Attributes:
        interval_number: How many breakpoints there have been since the start.
        lag_intervals: The number of the smooth interval that each lag reads.
        oldest_reads: The earliest time that each lag has read.
        cursors: The row that each `Maturation` has reached.
        cut_steps: How many steps the delays have cut short.
        cut_by_short_maturation: How many of those were for a maturation of about a step or less.
        status: Of a fault that the steps have met.
        resting_lag: If a lag can come to rest on a jump of the past.
    """

    interval_number: Scalar
    lag_intervals: Float[Array, " lags"]
    oldest_reads: Float[Array, " lags"]
    cursors: tuple[Int[Array, ""], ...]
    cut_steps: Scalar
    cut_by_short_maturation: Scalar
    status: Int[Array, ""]
    resting_lag: RestingLag | None


class MeshState(NamedTuple):
    """Where a run stands on its mesh. A field is None in a run that has no use for it.

    Attributes:
        t: The time.
        whole_steps: How many multiples of dt have been passed.
        breakpoints_passed: How many breakpoints of the regular mesh have been passed.
        last_step: The record of the last step, which may not be in the ring buffer yet.
        step_records: The ring buffer of those records.
        taylor_step: The length of the step that gave `HistorySegment.taylor_terms`.
        trackers: Their states.
        ring_overflowed: Whether breakpoints have filled the ring buffer, so that the past is lost.
        at_pulse: Whether the last step ended at a pulse, or at a breakpoint propagated from one.
        variable_delays: Their state.
    """

    t: Scalar
    whole_steps: Int[Array, ""]
    breakpoints_passed: Int[Array, ""]
    last_step: StepRecord
    step_records: Float[Array, "rows columns"]
    taylor_step: Scalar
    trackers: TrackerStates
    ring_overflowed: Flag | None
    at_pulse: Flag | None
    variable_delays: VariableDelayState | None = None

    def interval_number(self, lag: int | None = None) -> Scalar | None:
        """The `StepRecord.interval_number` of the present, or of the time that this lag reads."""
        if self.variable_delays is not None:
            if lag is None:
                return self.variable_delays.interval_number
            return self.variable_delays.lag_intervals[lag]
        if self.trackers.pulses is None:
            return None
        path = 0 if lag is None else 1 + lag
        return self.trackers.pulses[path].sum().astype(self.t.dtype)

    def rates_interval(self) -> SmoothInterval | None:
        """The smooth interval of the rates at present."""
        return None if self.trackers.rates is None else interval_of(self.trackers.rates, 0)

    def history_interval(self, lag: int) -> SmoothInterval | None:
        """The smooth interval of the history that this lag reads."""
        return None if self.trackers.history is None else interval_of(self.trackers.history, lag)


def _lags_of_mesh(vector_field: VectorField) -> list[Scalar]:
    """Beside a variable delay, constant lags too propagate their breakpoints as the run goes."""
    return [] if vector_field.system.variable_kernels else vector_field.lags


def _trackers_for(
    vector_field: VectorField, lags: Sequence[Scalar], t1: Scalar, dt: Scalar
) -> Trackers:
    t0 = vector_field.t0

    rates = None
    locator = vector_field.locator_for_rates(t1, dt)
    if locator is not None:
        delays = path_delays(event_paths(len(lags), locator.events, in_history=False), lags, dt)
        rates = BreakpointTracker.starting_at(t0, locator, delays - t0)

    history = None
    locator = vector_field.locator_for_history(jnp.max(jnp.array(lags)), dt) if lags else None
    if locator is not None:
        delays = path_delays(event_paths(len(lags), locator.events, in_history=True), lags, dt)
        starts = t0 - jnp.minimum(delays, locator.length)
        history = BreakpointTracker.starting_at(starts, locator, delays - t0)

    pulses = None
    if vector_field.system.pulses:
        delays = path_delays(pulse_paths(len(lags)), lags, dt)
        # Further paths grade the steps while a stiff chain settles after the pulse.
        shares = SETTLING_SHARES.astype(dt.dtype)
        delays = jnp.hstack([delays, *(time * shares for time in vector_field.settling_times(dt))])
        pulses = PulseTracker.for_run(vector_field.system, t0, t1, delays - t0)

    return Trackers(rates, history, pulses)


class StepMesh(eqx.Module):
    """All the times at which steps end.

    Attributes:
        regular: Those that are known beforehand.
        trackers: They supply the others.
        is_regular: Whether there are no others, so that a step's number follows from its time.
    """

    regular: RegularMesh
    trackers: Trackers
    is_regular: bool = eqx.field(static=True)

    @classmethod
    def for_run(cls, vector_field: VectorField, t1: Scalar, dt: Scalar) -> "StepMesh":
        lags = _lags_of_mesh(vector_field)
        trackers = _trackers_for(vector_field, lags, t1, dt)
        is_regular = not (trackers.in_use() or vector_field.system.variable_kernels)
        return cls(regular_mesh(dt, lags), trackers, is_regular)

    def with_switches(
        self, vector_field: VectorField, switches: SwitchState, span: Scalar
    ) -> "StepMesh":
        """The mesh of a run that also locates switches in the state, from this state of theirs."""
        dt = self.regular.dt
        lags = _lags_of_mesh(vector_field)
        delays = path_delays(switch_paths(len(lags)), lags, dt)
        tracker = SwitchTracker.for_run(switches, delays, len(lags), span, dt)
        return StepMesh(self.regular, self.trackers._replace(switches=tracker), is_regular=False)

    def initial_state(self, rows: int) -> MeshState:
        """The state at the start, with a ring buffer of so many rows."""
        zero = jnp.zeros_like(self.regular.dt)
        has_pulses = self.trackers.pulses is not None
        last_step = StepRecord(zero, zero, zero if has_pulses else None)
        states = (None if tracker is None else tracker.initial_state for tracker in self.trackers)
        return MeshState(
            t=zero,
            whole_steps=jnp.int32(0),
            breakpoints_passed=jnp.int32(0),
            last_step=last_step,
            step_records=jnp.zeros((rows, last_step.as_row().size), zero.dtype),
            taylor_step=zero,
            trackers=TrackerStates._make(states),
            ring_overflowed=jnp.array(False) if self.trackers.in_use() and rows else None,
            at_pulse=jnp.array(False) if has_pulses else None,
        )

    def after_step(self, state: MeshState, running: Flag, end: Scalar) -> MeshState:
        """The state at the next mesh point, or at the run's `end`; the same unless `running`."""
        upcoming = self.regular.breakpoints.at[state.breakpoints_passed]
        next_breakpoint = upcoming.get(mode="promise_in_bounds", wrap_negative_indices=False)
        next_whole_step = (state.whole_steps + 1).astype(end.dtype) * self.regular.dt
        at_breakpoint = running & (next_breakpoint <= next_whole_step)
        at_whole_step = running & ~at_breakpoint
        t = jnp.where(at_breakpoint, next_breakpoint, jnp.where(running, next_whole_step, state.t))

        trackers = state.trackers
        if not self.is_regular:
            t, at_regular_point, trackers = self._towards(t, state, running, end)
            at_breakpoint &= at_regular_point
            at_whole_step &= at_regular_point

        at_pulse = None
        if trackers.pulses is not None:
            at_pulse = (trackers.pulses > cast(Array, state.trackers.pulses)).any()
        return state._replace(
            t=t,
            whole_steps=state.whole_steps + at_whole_step,
            breakpoints_passed=state.breakpoints_passed + at_breakpoint,
            last_step=StepRecord(state.t, t - state.t, state.interval_number()),
            trackers=trackers,
            at_pulse=at_pulse,
        )

    def _towards(
        self, target: Scalar, state: MeshState, running: Flag, end: Scalar
    ) -> tuple[Scalar, Flag, TrackerStates]:
        """How far a step gets, whether that is its target, and the trackers' states after it."""
        origins = [name for name in Trackers._fields if getattr(self.trackers, name) is not None]
        in_use = [(getattr(self.trackers, x), getattr(state.trackers, x)) for x in origins]
        breakpoints = [tracker.next_breakpoint(progress) for tracker, progress in in_use]
        limits = [state.t + tracker.longest_step(progress, state.t) for tracker, progress in in_use]
        reached = step_end(state.t, target, breakpoints, [end, *limits], running)

        moved_on = [
            tracker.after_step(progress, is_reached)
            for (tracker, progress), is_reached in zip(in_use, reached.at_breakpoint, strict=True)
        ]
        states = state.trackers._replace(**dict(zip(origins, moved_on, strict=True)))
        return reached.t, reached.at_target, states

    def step_at(
        self,
        state: MeshState,
        steps_taken: Int[Array, ""],
        t: Scalar,
        interval_number: Scalar | None = None,
    ) -> Int[Array, ""]:
        """The number of the stored step that holds `t`, by bisection unless the mesh is regular.

        With an `interval_number`, it is the step within that interval which comes nearest to `t`.
        """
        if self.is_regular:
            return jnp.clip(self.regular.step_at(jnp.maximum(t, 0)), 0, steps_taken - 1)
        records, t = lax.stop_gradient((state.step_records, t))
        rows = len(records)

        def bisect(number: Array, distance: Array) -> tuple[Array, None]:
            later = number + distance
            record = step_record(records, later)
            has_begun = record.start <= t
            if interval_number is not None:
                stored = cast(Array, record.interval_number)
                has_begun = (stored < interval_number) | (has_begun & (stored == interval_number))
            return jnp.where((later < steps_taken) & has_begun, later, number), None

        distances = rows >> np.arange(1, rows.bit_length(), dtype=np.int32)
        oldest = oldest_step(steps_taken, rows)
        number, _ = lax.scan(bisect, oldest, jnp.asarray(distances, jnp.int32))
        if interval_number is None:
            return number
        # A time just before the interval belongs to the interval's first step.
        is_before = cast(Array, step_record(records, number).interval_number) < interval_number
        return number + is_before
