"""The state of RK4 under variable delays: how it starts, is read, and is perturbed.

`_state_dependent_rk4.py` describes the method, and adds the step.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

from ..._core import (
    Flag,
    Number,
    Scalar,
    Status,
    first_failure,
    straight_through,
)
from ..._solve import HermiteCubic
from ..._system import (
    NEVER,
    Components,
    DelayedValue,
    DelayLaw,
    LagLaw,
    MaturationKernel,
    overrun_in_history,
)
from .._past import (
    RecordedHistory,
    StepRecord,
    step_record,
)
from .._runge_kutta import initial_runge_kutta_state
from .._vector_field import Variables, delay_laws_within
from ._mesh import MeshState, VariableDelayState
from ._resting_lags import RestingLag, lag_may_rest
from ._rk4 import RK4
from ._rk4_state import HistorySegment, RK4State
from ._short_lags import TaylorTerms


def delay_state(state: RK4State) -> VariableDelayState:
    return cast(VariableDelayState, state.mesh_state.variable_delays)


class VariableDelayRK4(RK4):
    """All of `StateDependentRK4` but its step.

    Its ring buffers begin with the `recorded` history, so its first step has the number
    `plan.rows`.
    """

    recorded: RecordedHistory = dataclasses.field(kw_only=True)

    def _delay_laws(self, mesh_state: MeshState, t: Scalar, y: Components) -> list[DelayLaw]:
        vector_field = self.vector_field
        return delay_laws_within(
            vector_field.system,
            mesh_state.rates_interval(),
            vector_field.t0 + t,
            vector_field.model_inputs(y),
        )

    def _births(self, mesh_state: MeshState, t: Scalar, y: Components) -> list[DelayedValue]:
        """The inflow of each `Maturation`."""
        system = self.vector_field.system
        inputs = self.vector_field.model_inputs(y)
        return [system.evaluate_quantity(kernel.of, inputs) for kernel in system.maturation_kernels]

    def _lags(self, delay_laws: Sequence[DelayLaw]) -> list[Scalar]:
        """The constant lags, and then the variable ones."""
        variable = [law.delay for law in delay_laws if isinstance(law, LagLaw)]
        return [*self.vector_field.lags, *variable]

    def _within_record(self, t: Scalar) -> Scalar:
        """The time at which to read the past. One row of a constant history serves for all."""
        if self.vector_field.has_constant_history:
            return jnp.maximum(t, -self.recorded.age / 2)
        return t

    def init(self, variables: Variables) -> RK4State:
        recorded = self.recorded
        rows = self.vector_field.plan.rows
        zero = jnp.zeros_like(self.end)
        steps_taken = jnp.int32(rows)
        mesh_state = self.mesh.initial_state(rows)._replace(
            last_step=StepRecord(*recorded.step_records[-1]),
            step_records=recorded.step_records,
            ring_overflowed=None,
        )

        def interval_number_at(t: Scalar) -> Scalar | None:
            number = self.mesh.step_at(mesh_state, steps_taken, self._within_record(t))
            return step_record(mesh_state.step_records, number).interval_number

        reads = [-lag for lag in self._lags(self._delay_laws(mesh_state, zero, variables.y))]
        lag_intervals = jnp.array(list(map(interval_number_at, reads)), zero.dtype)
        may_rest = lag_may_rest(self.vector_field)
        delays = VariableDelayState(
            interval_number=zero,
            lag_intervals=lax.stop_gradient(lag_intervals),
            oldest_reads=lax.stop_gradient(jnp.array(reads, zero.dtype)),
            cursors=tuple(cohorts.cursor for cohorts in recorded.cohorts),
            cut_steps=zero,
            cut_by_short_maturation=zero,
            status=jnp.int32(Status.OK),
            resting_lag=RestingLag.at_start(lag_intervals) if may_rest else None,
        )
        extrapolated = variables.y if reads else ()
        segment = HistorySegment(
            # Each step evaluates its own first stage.
            present=initial_runge_kutta_state(variables, jax.tree.map(jnp.zeros_like, variables)),
            last_cubics=tuple(HermiteCubic(*ring[-1]) for ring in recorded.cubics),
            cubics=recorded.cubics,
            taylor_terms=tuple(TaylorTerms(0 * y, 0 * y) for y in extrapolated),
            cohort_buffers=recorded.cohort_buffers(),
        )
        mesh_state = mesh_state._replace(variable_delays=delays)
        return RK4State(steps_taken, steps_taken - 1, mesh_state, segment)

    # What the loop and its callers ask.

    def is_running(self, state: RK4State, until: Scalar) -> Flag:
        return super().is_running(state, until) & (delay_state(state).status == Status.OK)

    def history_ages(self, state: RK4State) -> list[Scalar]:
        cohorts = iter(self.recorded.cohorts)
        oldest_reads = iter(delay_state(state).oldest_reads[len(self.vector_field.lags) :])
        return [
            next(cohorts).stage.delay
            if isinstance(kernel, MaturationKernel)
            else jnp.maximum(-next(oldest_reads), 0)
            for kernel in self.vector_field.system.variable_kernels
        ]

    def status(self, state: RK4State) -> Int[ArrayLike, ""]:
        vector_field = self.vector_field
        overrun = overrun_in_history(
            vector_field.system,
            vector_field.history,
            vector_field.t0,
            vector_field.plan.layout,
            lax.stop_gradient(self.history_ages(state)),
        )
        is_covered = (self.recorded.status != Status.OK) | (overrun is None or ~overrun.found)
        return first_failure((is_covered, Status.INVALID_HISTORY), after=delay_state(state).status)

    def breakpoint_spacing(self, state: RK4State) -> Number:
        cuts = delay_state(state).cut_by_short_maturation
        between_cuts = jnp.where(cuts > 0, state.mesh_state.t / jnp.maximum(cuts, 1), NEVER)
        return jnp.minimum(super().breakpoint_spacing(state), between_cuts)

    def _max_steps(self) -> int:
        return 4 * super()._max_steps() + 2 * self.vector_field.plan.rows

    def mesh_parameters(self) -> PyTree:
        return self.vector_field.system, self.vector_field.history, self.noise

    def lagged_states(self, state: RK4State, t: Scalar, y: Components) -> list[Components]:
        vector_field = self.vector_field
        system = vector_field.system
        laws = system.delay_laws(vector_field.t0 + t, vector_field.model_inputs(y))
        variable = [law.delay if isinstance(law, LagLaw) else None for law in laws]
        lags = system.interleave_by_kind(vector_field.lags, itertools.repeat(None), variable)
        return [
            self.interpolate(state, self._within_record(t - lag), is_stored=False)
            for lag in lags
            if lag is not None
        ]

    # Perturbations, which here move the mesh too.

    def longest_delay(self, state: RK4State) -> Scalar:
        mesh_state = self.with_last_step_stored(state).mesh_state
        ages = [
            mesh_state.t - step_record(mesh_state.step_records, cursor).start
            for cursor in delay_state(state).cursors
        ]
        lags = self._lags(self._delay_laws(mesh_state, mesh_state.t, self.variables(state).y))
        return jnp.max(jnp.array([*ages, *lags]))

    def segment_of(self, state: RK4State) -> HistorySegment:
        mesh_state = state.mesh_state
        mesh_times = (mesh_state.t, mesh_state.last_step, mesh_state.step_records)
        return state.segment._replace(mesh_times=mesh_times)

    def with_segment(self, state: RK4State, segment: HistorySegment) -> RK4State:
        t, last_step, step_records = segment.mesh_times
        mesh_state = state.mesh_state._replace(t=t, last_step=last_step, step_records=step_records)
        return state._replace(mesh_state=mesh_state, segment=segment._replace(mesh_times=()))

    def project_tangent(self, state: RK4State, tangent: HistorySegment) -> HistorySegment:
        cursors = delay_state(state).cursors
        buffers = tuple(
            buffer.with_last_stored(state.last_row).projected_tangent(cursor, state.steps_taken)
            for buffer, cursor in zip(tangent.cohort_buffers, cursors, strict=True)
        )
        return tangent._replace(cohort_buffers=buffers)

    # Reading the past.

    def _read_past(
        self, state: RK4State, t: Array, index: int, side: Array
    ) -> tuple[Components, Flag]:
        mesh_state = state.mesh_state
        interval_number = mesh_state.interval_number(index)
        lagged = self.interpolate(state, self._within_record(t), 0.0, interval_number)
        # Just after a breakpoint, the present interval has no stored step yet.
        last_step = step_record(mesh_state.step_records, state.steps_taken - 1)
        at_breakpoint = cast(Array, last_step.generations) > 0
        reads_present_interval = interval_number == mesh_state.interval_number()
        return lagged, reads_present_interval & ((t >= mesh_state.t) | at_breakpoint)

    def _states_at_lags(
        self,
        state: RK4State,
        k1: Variables,
        t: Scalar,
        y: Components,
        lags: Sequence[Scalar],
        length: Scalar,
    ) -> list[Components]:
        """The state at each lag before a time `t` within a step, at which the state is `y`."""

        def lagged_state(index: int, lag: Scalar) -> Components:
            # A negative lag gets a status, but must leave the state finite for the error message.
            lag = straight_through(lag, jnp.maximum(lag, 0))
            return self._lagged_state(state, k1, t, index, lag, length, 0 * t)(y)

        return list(itertools.starmap(lagged_state, enumerate(lags)))
