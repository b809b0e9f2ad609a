"""The stepper for delay equations: a continuous Runge-Kutta method of order 4.

It solves y' = f(t, y, y(t - tau_1), ...) by the method of steps. Each step of RK4 leaves a cubic
Hermite interpolant in a ring buffer, from which later steps read their delayed values. Steps end at
breakpoints (`_breakpoints`), so that the order stays 4 wherever the lags fall. A lag may be shorter
than the step (`_short_lags.py`).

A fixed step suits batches, whose members then run in lockstep, and gives derivatives that are
smooth in the parameters. Its error is estimated by comparing whole runs (`_step_control`).

Source: Shampine and Thompson (2001), "Solving DDEs in MATLAB", for the approach. dde23 has an
adaptive pair of orders 3 and 2 in place of RK4.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

from ..._backend import EventKind, any_over_members
from ..._core import Flag, Number, Scalar, Status, first_failure, straight_through, tree_where
from ..._solve import HermiteCubic
from ..._system import NEVER, Components, DelayedValue
from .._breakpoints import PulseCounts, acting_pulses, estimate_extra_steps
from .._loop import MAY_JUMP, Step, chunk_for_reverse_mode
from .._noise import Noise
from .._past import oldest_step, row_of, step_record, with_row, with_step_record
from .._runge_kutta import (
    RungeKuttaState,
    initial_runge_kutta_state,
    map_cubics,
    runge_kutta_step,
    total_slope,
)
from .._vector_field import Variables, VectorField
from ._integrator import AbstractIntegrator, Chunking, SampleTime, find_step
from ._mesh import MeshState, StepMesh
from ._rk4_state import DenseOutput, HistorySegment, RK4State
from ._short_lags import (
    Extrapolant,
    TaylorTerms,
    corrected_by_stage,
    correction_weight,
    updated_taylor_terms,
)


class RK4(AbstractIntegrator[RK4State]):
    """Steps from one mesh point to the next, and stands still at `end`. Its time starts at zero."""

    vector_field: VectorField
    end: Scalar
    mesh: StepMesh
    noise: Noise | None = None

    @property
    def dt(self) -> Scalar:
        return self.mesh.regular.dt

    @property
    def _resolution(self) -> Scalar:
        """A time that rounding cannot reach, yet is too short to matter."""
        span = lax.stop_gradient(jnp.abs(self.vector_field.t0) + self.end)
        dt = lax.stop_gradient(self.dt)
        return jnp.minimum(8 * jnp.finfo(span.dtype).eps * span, 1e-2 * dt)

    def _fraction(self, offset: Array, length: Array) -> Array:
        """How far through a step `offset` is. It is safe for a step of no length."""
        return offset / jnp.maximum(length, self._resolution)

    # What the loop and its callers ask.

    def time(self, state: RK4State) -> Scalar:
        return state.mesh_state.t

    def variables(self, state: RK4State) -> Variables:
        return state.segment.present.variables

    def step_length(self, state: RK4State) -> Scalar:
        return self.dt

    def status(self, state: RK4State) -> Int[ArrayLike, ""]:
        overflowed = state.mesh_state.ring_overflowed
        return 0 if overflowed is None else first_failure((~overflowed, Status.DELAY_TOO_LONG))

    def breakpoint_spacing(self, state: RK4State) -> Number:
        recurring = self.mesh.trackers._replace(history=None).in_use()
        return reduce(jnp.minimum, (tracker.spacing for tracker in recurring), NEVER)

    def chunking(self, samples: int) -> Chunking:
        plan = self.vector_field.plan
        chunk = plan.chunk or max(samples // 4, 256)
        if plan.steps is None:
            return Chunking(chunk)
        max_steps = self._max_steps()
        # Each checkpoint holds the ring buffer, so a chunk shorter than that would save no memory.
        chunk = max(chunk, plan.rows, chunk_for_reverse_mode(max_steps))
        return Chunking(chunk, max_steps, may_end_early=not self.mesh.is_regular)

    def _max_steps(self) -> int:
        """A bound on the steps, with those that breakpoints split off."""
        vector_field = self.vector_field
        regular = cast(int, vector_field.plan.steps) + self.mesh.regular.breakpoints.size - 1
        trackers = self.mesh.trackers.in_use()
        if not trackers:
            return regular
        # Breakpoints that recur are taken to come no more often than whole steps.
        paths = sum(tracker.shifts.size for tracker in trackers)
        extra = estimate_extra_steps(vector_field.events, len(vector_field.lags), regular)
        return 8 * paths * (regular + extra)

    def mesh_parameters(self) -> PyTree:
        trackers = self.mesh.trackers.in_use()
        return self.mesh.regular, [tracker.mesh_parameters() for tracker in trackers]

    def max_lead(self) -> Scalar | float | None:
        if not self.mesh.is_regular:
            return None
        # All take the same number of steps, and each breakpoint sets a member back by one.
        return len(self.mesh.regular.breakpoints) * self.dt

    def sample_time(self, t: Scalar) -> SampleTime:
        elapsed = (t - self.vector_field.t0).astype(self.end.dtype)
        number = self.mesh.regular.step_at(elapsed) if self.mesh.is_regular else None
        return SampleTime(elapsed, number)

    def sample(self, time: SampleTime, state: RK4State, steps: Step) -> tuple[Flag, Variables]:
        t, number = time
        if number is None:
            is_held, row = find_step(t, steps, state.mesh_state.t, self.mesh.trackers.pulses)
        else:
            row = number - steps.dense.number[0]
            is_held = (row >= 0) & (row < steps.start.size) & (number < state.steps_taken)
        step = jax.tree.map(lambda x: x[jnp.clip(row, 0, len(x) - 1)], steps)
        offset = jnp.where(is_held, t - step.start, 0)
        u = self._fraction(offset, step.length)
        return is_held, map_cubics(lambda cubic: cubic.at(offset, u), step.dense.cubics)

    # Perturbations, for Lyapunov exponents.

    def longest_delay(self, state: RK4State) -> Scalar:
        """The longest of the delays that read the stored past."""
        return self.vector_field.longest_lag

    def segment_of(self, state: RK4State) -> HistorySegment:
        """All that a perturbation touches. `with_segment` puts it back."""
        return state.segment

    def with_segment(self, state: RK4State, segment: HistorySegment) -> RK4State:
        return state._replace(segment=segment)

    def project_tangent(self, state: RK4State, tangent: HistorySegment) -> HistorySegment:
        """The nearest change that a perturbation of the states could have made."""
        return tangent

    # The step.

    def init(self, variables: Variables) -> RK4State:
        vector_field = self.vector_field
        plan = vector_field.plan
        mesh_state = self.mesh.initial_state(plan.rows)
        lagged = [self._history(mesh_state, i, -lag) for i, lag in enumerate(vector_field.lags)]
        k1 = vector_field.nonlinear_part(
            vector_field.t0, variables, lagged, mesh_state.rates_interval()
        )

        zeros = partial(jnp.zeros, dtype=self.end.dtype)
        stored = variables.y if plan.rows else ()
        extrapolated = stored if plan.short_delays else ()
        segment = HistorySegment(
            present=initial_runge_kutta_state(variables, k1),
            last_cubics=tuple(HermiteCubic(*[zeros(y.shape)] * 4) for y in stored),
            cubics=tuple(zeros((plan.rows, 4, *y.shape)) for y in stored),
            taylor_terms=tuple(TaylorTerms(0 * y, 0 * y) for y in extrapolated),
        )
        return RK4State(jnp.int32(0), jnp.int32(-1), mesh_state, segment)

    def advance(self, state: RK4State, until: Scalar) -> tuple[RK4State, Step]:
        if self.noise is not None:
            white_noise = self.noise.white_noise(state.mesh_state.whole_steps, self.dt)
            forced = dataclasses.replace(self.vector_field, white_noise=white_noise)
            return dataclasses.replace(self, vector_field=forced, noise=None).advance(state, until)

        state = self.with_last_step_stored(state)
        mesh_state = state.mesh_state
        # A member cannot wait for the others short of the end: its rows would lose their places.
        batch_runs = any_over_members(mesh_state.t < until)
        running = batch_runs & (mesh_state.t < self.end)
        if mesh_state.variable_delays is not None:
            running &= mesh_state.variable_delays.status == Status.OK

        target = self.mesh.after_step(mesh_state, running, self.end)
        after, step = self._step_to(state, target, running)
        taken = state.steps_taken
        return after._replace(steps_taken=taken + batch_runs, last_row=taken), step

    def with_last_step_stored(self, state: RK4State) -> RK4State:
        """The state with the last step written into the ring buffers. See `_ring.py` for why."""
        _, row, mesh_state, segment = state
        if not len(mesh_state.step_records):
            return state
        records = with_step_record(mesh_state.step_records, mesh_state.last_step, row)
        cubics = tuple(
            with_row(ring, jnp.stack(cubic), row)
            for ring, cubic in zip(segment.cubics, segment.last_cubics, strict=True)
        )
        buffers = tuple(buffer.with_last_stored(row) for buffer in segment.cohort_buffers)
        return state._replace(
            mesh_state=mesh_state._replace(step_records=records),
            segment=segment._replace(cubics=cubics, cohort_buffers=buffers),
        )

    @property
    def _slope_may_jump(self) -> bool:
        """Whether the slope may jump at any mesh point, and not only at a pulse."""
        vector_field = self.vector_field
        is_tracked = bool(self.mesh.trackers.in_use())
        return (
            (is_tracked and vector_field.events.rates.has_kind_at_least(EventKind.JUMP))
            or not vector_field.has_constant_history
            or vector_field.white_noise is not None
        )

    def _step_to(self, state: RK4State, target: MeshState, running: Flag) -> tuple[RK4State, Step]:
        """Take the step that ends where `target` stands."""
        mesh_state = state.mesh_state
        length = target.t - mesh_state.t
        start = state.segment.present

        def with_slope_from_right(start: RungeKuttaState) -> RungeKuttaState:
            # The last step has left the limit from the left.
            at_start = self._stage_function(
                state, start.nonlinear_part, mesh_state.t, length, self._resolution
            )
            return start._replace(nonlinear_part=at_start(start.variables))

        if self._slope_may_jump:
            start = with_slope_from_right(start)
        elif mesh_state.at_pulse is not None:
            at_pulse = any_over_members(mesh_state.at_pulse)
            start = lax.cond(at_pulse, with_slope_from_right, lambda x: x, start)

        stage_functions = [
            self._stage_function(state, start.nonlinear_part, t, length, -self._resolution)
            for t in (mesh_state.t + length / 2, target.t)
        ]
        end, cubics = runge_kutta_step(
            lambda stage, variables: stage_functions[stage](variables),
            self.vector_field.linear_part(start.variables),
            start,
            length,
        )
        if mesh_state.ring_overflowed is not None:
            overflowed = mesh_state.ring_overflowed | (running & self._has_lost_past(state))
            target = target._replace(ring_overflowed=overflowed)
        return self._finish_step(state, target, end, cubics, length)

    def _finish_step(
        self,
        state: RK4State,
        target: MeshState,
        end: RungeKuttaState,
        cubics: Variables,
        length: Scalar,
    ) -> tuple[RK4State, Step]:
        """The state after a step that has led to `end`, and past any pulse there."""
        end = self.vector_field.checked_step(end, cubics)
        taylor_terms, taylor_step = updated_taylor_terms(
            state.segment.taylor_terms, state.mesh_state.taylor_step, cubics.y, length, self.dt
        )
        target = target._replace(taylor_step=taylor_step)
        step = Step(
            start=state.mesh_state.t,
            length=length,
            states=self.vector_field.plan.layout.to_points(cubics.y),
            dense=DenseOutput(state.steps_taken, cubics),
        )
        if self.mesh.trackers.pulses is not None:
            end, target = self._apply_pulse(end, state.mesh_state, target)
            step = step._replace(may_jump=MAY_JUMP)
        segment = state.segment._replace(
            present=end,
            last_cubics=cubics.y if state.segment.cubics else (),
            taylor_terms=taylor_terms,
        )
        return state._replace(mesh_state=target, segment=segment), step

    def _apply_pulse(
        self, end: RungeKuttaState, before: MeshState, after: MeshState
    ) -> tuple[RungeKuttaState, MeshState]:
        acting = acting_pulses(
            cast(PulseCounts, before.trackers.pulses), cast(PulseCounts, after.trackers.pulses)
        )
        variables = self.vector_field.after_pulses(acting, end.variables)
        if end.compensation is not None:
            # It is dropped where a state changes, since it could outweigh what a harvest leaves.
            is_unchanged = jax.tree.map(jnp.equal, variables, end.variables)
            compensation = jax.tree.map(jnp.multiply, is_unchanged, end.compensation)
            end = end._replace(compensation=compensation)
        # Derivatives from before a breakpoint are no guide after it, so any step may replace them.
        taylor_step = jnp.where(cast(Array, after.at_pulse), 0, after.taylor_step)
        return end._replace(variables=variables), after._replace(taylor_step=taylor_step)

    def _has_lost_past(self, state: RK4State) -> Flag:
        """Whether the ring buffer no longer reaches back as far as the longest lag."""
        plan = self.vector_field.plan
        oldest = oldest_step(state.steps_taken + plan.spare_rows, plan.rows)
        needed = state.mesh_state.t - jnp.max(jnp.array(self.vector_field.lags))
        return (oldest > 0) & (step_record(state.mesh_state.step_records, oldest).start > needed)

    def _stage_function(
        self, state: RK4State, k1: Variables, t: Array, length: Array, side: Array
    ) -> Callable[[Variables], Variables]:
        """N at a stage's time, as a function of the stage's variables.

        `side` is a tiny time that says from which side of a mesh point the past is read.
        """
        vector_field = self.vector_field
        lags = vector_field.lags
        indices = map(vector_field.first_identical_lag, range(len(lags)))
        lagged_states = [
            self._lagged_state(state, k1, t, index, lags[index], length, side) for index in indices
        ]

        def nonlinear_part(variables: Variables) -> Variables:
            lagged = [lagged_state(variables.y) for lagged_state in lagged_states]
            return self._nonlinear_part(state.mesh_state, t, variables, lagged)

        return nonlinear_part

    def _nonlinear_part(
        self,
        mesh_state: MeshState,
        t: Scalar,
        variables: Variables,
        lagged: Sequence[Components],
        matured: Sequence[DelayedValue] = (),
    ) -> Variables:
        """N within a step. `lagged` has the constant lags, and then the variable ones."""
        vector_field = self.vector_field
        count = len(vector_field.lags)
        outputs = vector_field.variable_outputs(lagged[count:], matured)
        interval = mesh_state.rates_interval()
        return vector_field.nonlinear_part(
            vector_field.t0 + t, variables, lagged[:count], interval, outputs
        )

    # Reading the past.

    def interpolate(
        self,
        state: RK4State,
        t: Scalar,
        side: ArrayLike = 0.0,
        interval_number: Scalar | None = None,
        *,
        is_stored: bool = True,
    ) -> Components:
        """The states at a past time of the run, from the step that holds `t + side`.

        Unless `is_stored`, the last step may not be in the ring buffers yet.
        """
        mesh_state = state.mesh_state
        segment = state.segment
        if not is_stored and not self.mesh.is_regular:
            records = with_step_record(
                mesh_state.step_records, mesh_state.last_step, state.last_row
            )
            mesh_state = mesh_state._replace(step_records=records)

        number = self.mesh.step_at(mesh_state, state.steps_taken, t + side, interval_number)
        cubics = tuple(HermiteCubic(*row_of(ring, number)) for ring in segment.cubics)
        record = step_record(mesh_state.step_records, number)
        if not is_stored:
            last = (mesh_state.last_step, segment.last_cubics)
            record, cubics = tree_where(number == state.last_row, last, (record, cubics))

        u = self._fraction(t - record.start, record.length)
        # Before the run, or ahead of it, the caller discards the value, but it must stay finite.
        u = jnp.where(jnp.abs(u) <= 4, u, 0)
        return tuple(cubic.at(t - record.start, u) for cubic in cubics)

    def lagged_states(self, state: RK4State, t: Scalar, y: Components) -> list[Components]:
        """The states at each discrete delay before `t`, a time within the last chunk.

        `y` is the state at `t`, on which a variable lag may depend.
        """

        def at_lag(lag: Scalar) -> Components:
            in_history = self.vector_field.history_state(jnp.minimum(t - lag, 0))
            return tree_where(
                t < lag, in_history, self.interpolate(state, t - lag, is_stored=False)
            )

        return list(map(at_lag, self.vector_field.lags))

    def _history(self, mesh_state: MeshState, index: int, t: Scalar) -> Components:
        """The history at `t`, as the lag of this index reads it."""
        # It is never read at the very start, since the state may jump there.
        before_start = straight_through(t, jnp.minimum(t, -self._resolution))
        y = self.vector_field.history_state(before_start, mesh_state.history_interval(index))
        return self.vector_field.plan.layout.to_modes(y)

    def _read_past(
        self, state: RK4State, t: Array, index: int, side: Array
    ) -> tuple[Components, Flag]:
        """The states at `t` for the lag of this index, and whether `t` lies in the present step."""
        mesh_state = state.mesh_state
        in_history = mesh_state.breakpoints_passed <= self.mesh.regular.history_ends[index]
        stored = self.interpolate(state, t, side, mesh_state.interval_number(index))
        in_present_step = (t >= mesh_state.t) & ~in_history
        if self.mesh.trackers.pulses is not None:
            in_present_step &= mesh_state.interval_number(index) == mesh_state.interval_number()
        return tree_where(in_history, self._history(mesh_state, index, t), stored), in_present_step

    def _extrapolant(self, state: RK4State, k1: Variables) -> Extrapolant:
        variables = state.segment.present.variables
        slopes = total_slope(self.vector_field.linear_part(variables).y, variables.y, k1.y)
        return Extrapolant(variables.y, slopes, state.segment.taylor_terms)

    def _lagged_state(
        self,
        state: RK4State,
        k1: Variables,
        t: Array,
        index: int,
        lag: Array,
        length: Array,
        side: Array,
    ) -> Callable[[Components], Components]:
        """y(t - lag) at a stage of a step this long, as a function of the stage's own state."""
        lagged, in_present_step = self._read_past(state, t - lag, index, side)
        if not state.segment.taylor_terms:
            return lambda _: lagged

        now = state.mesh_state.t
        extrapolant = self._extrapolant(state, k1)
        extrapolated = extrapolant.at(jnp.where(in_present_step, t - lag - now, 0))
        lagged = tree_where(in_present_step, extrapolated, lagged)
        weight = correction_weight(lag, length, self._resolution)
        return partial(corrected_by_stage, lagged, extrapolant.at(t - now), weight)
