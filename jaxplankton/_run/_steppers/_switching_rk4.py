"""RK4 for a system whose rates switch with the state, as `_run/_switching` describes.

A step that has crossed a switch is replaced by one of no length, so that the members of a batch
keep their rows of the ring buffers in common.
"""

import dataclasses
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Int, PyTree

from ..._backend import StateArguments, SwitchStructure
from ..._core import Flag, Number, Scalar, Status, Tree, first_failure
from ..._solve import HermiteCubic
from ..._system import NEVER, Components, DelayedValue, DelayLaw
from .._breakpoints import acting_pulses, generations_to_track
from .._loop import Step
from .._past import CohortBuffer, weighted_sum
from .._runge_kutta import map_cubics
from .._switching import (
    DelayTerms,
    SwitchedEquation,
    SwitchLocator,
    SwitchProgress,
    SwitchState,
    SwitchTracker,
    TrialStep,
)
from .._vector_field import Variables
from ._mesh import MeshState, VariableDelayState
from ._rk4 import RK4
from ._rk4_state import DenseOutput, HistorySegment, RK4State
from ._state_dependent_rk4 import StateDependentRK4

# Switches that come closer than this share of a step, one after another, are chatter.
_LEAST_PROGRESS = 1 / 64


def _progress(mesh_state: MeshState) -> SwitchProgress:
    return cast(SwitchProgress, mesh_state.trackers.switches)


def _with_progress(mesh_state: MeshState, progress: SwitchProgress) -> MeshState:
    return mesh_state._replace(trackers=mesh_state.trackers._replace(switches=progress))


def _where_changed(condition: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """`tree_where`, which passes on an array that both share. A ring buffer would be copied."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def _passes_jump_in_time(before: MeshState, after: MeshState) -> Flag:
    """Whether a step has ended at an event of the rates, or at a pulse."""
    passes = jnp.array(False)
    old = before.rates_interval()
    new = after.rates_interval()
    if old is not None and new is not None:
        passes |= old.end != new.end
    if before.trackers.pulses is not None and after.trackers.pulses is not None:
        passes |= acting_pulses(before.trackers.pulses, after.trackers.pulses).any()
    return passes


def _after_step_of_no_length(before: RK4State, attempted: RK4State) -> RK4State:
    """The state that takes the place of the one which a rejected step has led to."""
    mesh_state = before.mesh_state
    zero = jnp.zeros_like(mesh_state.t)
    record = attempted.mesh_state.last_step._replace(length=zero)
    if record.generations is not None:
        record = record._replace(generations=zero)

    def with_empty_row(buffer: CohortBuffer, filled: CohortBuffer) -> CohortBuffer:
        return buffer._replace(last=filled.last._replace(development=zero, losses=buffer.losses))

    segment = before.segment._replace(
        last_cubics=tuple(
            HermiteCubic(x.value, x.slope, *[jnp.zeros_like(x.value)] * 2)
            for x in attempted.segment.last_cubics
        ),
        cohort_buffers=tuple(
            map(with_empty_row, before.segment.cohort_buffers, attempted.segment.cohort_buffers)
        ),
    )
    return before._replace(mesh_state=mesh_state._replace(last_step=record), segment=segment)


class SwitchingRK4(RK4):
    """`RK4` with the switches in the state located."""

    structure: SwitchStructure = dataclasses.field(kw_only=True)

    @property
    def _tracker(self) -> SwitchTracker:
        return cast(SwitchTracker, self.mesh.trackers.switches)

    def _equation(self, mesh_state: MeshState) -> SwitchedEquation:
        return SwitchedEquation(self.vector_field, mesh_state.rates_interval(), self.structure)

    # What the loop and its callers ask.

    def switch_state(self, state: RK4State) -> SwitchState:
        return _progress(state.mesh_state).switches

    def status(self, state: RK4State) -> Int[ArrayLike, ""]:
        is_defined = ~self.switch_state(state).is_undefined
        return first_failure((is_defined, Status.UNDEFINED_ON_SWITCH), after=super().status(state))

    def breakpoint_spacing(self, state: RK4State) -> Number:
        count = _progress(state.mesh_state).switch_count.astype(self.end.dtype)
        between_switches = jnp.where(count > 0, self.end / jnp.maximum(count, 1), NEVER)
        return jnp.minimum(super().breakpoint_spacing(state), between_switches)

    def mesh_parameters(self) -> PyTree:
        return self.vector_field.system, self.vector_field.history, self.noise

    # Perturbations, which move the switches, and so the mesh.

    def _stopping_time(self, until: Scalar) -> Scalar:
        """A tangent is measured only at a whole step, since no perturbation moves that."""
        if not self.vector_field.plan.linear_tangents:
            return until
        whole_step = jnp.minimum(jnp.ceil(until / self.dt) * self.dt, self.end)
        return jnp.maximum(until, whole_step)

    def is_running(self, state: RK4State, until: Scalar) -> Flag:
        return super().is_running(state, self._stopping_time(until))

    def advance(self, state: RK4State, until: Scalar) -> tuple[RK4State, Step]:
        return super().advance(state, self._stopping_time(until))

    def segment_of(self, state: RK4State) -> HistorySegment:
        mesh_state = state.mesh_state
        progress = _progress(mesh_state)
        of_steps = (mesh_state.t, mesh_state.last_step, mesh_state.step_records)
        return state.segment._replace(mesh_times=(*of_steps, progress.switches.aim, progress.times))

    def with_segment(self, state: RK4State, segment: HistorySegment) -> RK4State:
        t, last_step, step_records, aim, times = segment.mesh_times
        progress = _progress(state.mesh_state)
        progress = progress._replace(switches=progress.switches._replace(aim=aim), times=times)
        mesh_state = state.mesh_state._replace(t=t, last_step=last_step, step_records=step_records)
        return state._replace(
            mesh_state=_with_progress(mesh_state, progress), segment=segment._replace(mesh_times=())
        )

    # The step.

    @property
    def _slope_may_jump(self) -> bool:
        return True

    def _nonlinear_part(
        self,
        mesh_state: MeshState,
        t: Scalar,
        variables: Variables,
        lagged: Sequence[Components],
        matured: Sequence[DelayedValue] = (),
    ) -> Variables:
        point = StateArguments(self.vector_field.t0 + t, variables, list(lagged), list(matured))
        return self._equation(mesh_state).rates(_progress(mesh_state).switches.locks, point)

    def _past_at(
        self, state: RK4State, k1: Variables, t: Scalar, y: Components, length: Scalar, side: Scalar
    ) -> list[Components]:
        """The state at each lag before a time `t` within a step, at which the state is `y`."""
        lags = self.vector_field.lags
        indices = map(self.vector_field.first_identical_lag, range(len(lags)))
        return [self._lagged_state(state, k1, t, i, lags[i], length, side)(y) for i in indices]

    def _point_at(
        self, state: RK4State, dense: DenseOutput, length: Scalar, s: Scalar
    ) -> StateArguments:
        """The point at the time `s` after the start of a step from `state`."""
        t = state.mesh_state.t + s
        u = self._fraction(s, length)
        variables = map_cubics(lambda cubic: cubic.at(s, u), dense.cubics)
        k1 = map_cubics(lambda cubic: cubic.slope, dense.cubics)
        side = jnp.where(s < length / 2, self._resolution, -self._resolution)
        past = self._past_at(state, k1, t, variables.y, length, side)

        # The parabola through the start, the middle and the end.
        weights = ((1 - u) * (1 - 2 * u), 4 * u * (1 - u), u * (2 * u - 1))
        matured = weighted_sum(dense.matured, weights) if dense.matured else []
        return StateArguments(self.vector_field.t0 + t, variables, past, matured)

    def _with_switches_locked(
        self, locator: SwitchLocator, state: RK4State, length: Scalar
    ) -> SwitchState:
        t = state.mesh_state.t
        variables, k1, _ = state.segment.present
        start = locator.equation.point_without_past(self.vector_field.t0 + t, variables)
        past = self._past_at(state, k1, t, variables.y, length, self._resolution)
        return locator.before_step(self.switch_state(state), start._replace(past=past))

    def _step_to(self, state: RK4State, target: MeshState, running: Flag) -> tuple[RK4State, Step]:
        start = state.mesh_state.t
        equation = self._equation(state.mesh_state)
        locator = SwitchLocator(equation, 2, self._resolution, _LEAST_PROGRESS * self.dt)
        switches = self._with_switches_locked(locator, state, target.t - start)
        progress = _progress(state.mesh_state)._replace(
            switches=switches, is_at_aim=jnp.array(False)
        )
        state = state._replace(mesh_state=_with_progress(state.mesh_state, progress))
        target = _with_progress(target, _progress(target)._replace(switches=switches))

        attempted, step = super()._step_to(state, target, running)
        present = attempted.segment.present
        trial = TrialStep(
            start=start,
            length=step.length,
            point_at=Partial(type(self)._point_at, self, state, step.dense, step.length),
            end=present.variables,
            counts=running,
            is_at_aim=_progress(attempted.mesh_state).is_at_aim,
        )
        outcome = locator.after_step(switches, trial)

        is_rough = ~outcome.is_rejected & self._tracker.needs_substeps(progress, step)
        is_rejected = outcome.is_rejected | is_rough
        retry = _where_changed(
            is_rough,
            self._tracker.with_substeps(progress, step.length),
            progress._replace(switches=outcome.state),
        )
        rejected = _after_step_of_no_length(state, attempted)
        rejected = rejected._replace(mesh_state=_with_progress(rejected.mesh_state, retry))

        at_jump_in_time = _passes_jump_in_time(state.mesh_state, attempted.mesh_state)
        segment = attempted.segment._replace(present=present._replace(variables=outcome.end))
        mesh_state = self._past_switch(
            attempted.mesh_state, outcome.state, outcome.has_switched, at_jump_in_time
        )
        accepted = attempted._replace(mesh_state=mesh_state, segment=segment)

        step = step._replace(
            length=jnp.where(is_rejected, 0, step.length), dense=step.dense._replace(matured=())
        )
        state = _where_changed(is_rejected, rejected, accepted)
        progress = self._tracker.after_switch(
            _progress(state.mesh_state), outcome.has_switched & ~is_rejected, state.mesh_state.t
        )
        return state._replace(mesh_state=_with_progress(state.mesh_state, progress)), step

    def _past_switch(
        self, mesh_state: MeshState, switches: SwitchState, has_switched: Flag, at_jump: Flag
    ) -> MeshState:
        """The mesh after an accepted step, which may have ended at a switch or a jump in time."""
        progress = _progress(mesh_state)
        at_jump |= has_switched
        has_moved = mesh_state.last_step.length > 0
        progress = progress._replace(
            switches=switches,
            jumps=progress.jumps + at_jump,
            last_jump=lax.stop_gradient(jnp.where(at_jump, mesh_state.t, progress.last_jump)),
            substeps_left=jnp.where(at_jump, 0, jnp.maximum(progress.substeps_left - has_moved, 0)),
        )
        # Derivatives from before a breakpoint are no guide after it, so any step may replace them.
        taylor_step = jnp.where(has_switched, 0, mesh_state.taylor_step)
        return _with_progress(mesh_state, progress)._replace(taylor_step=taylor_step)


class SwitchingStateDependentRK4(SwitchingRK4, StateDependentRK4):
    """`SwitchingRK4` for variable delays, whose laws and births may switch too.

    Attributes:
        stand_in: Any variables. Their pools and cohorts complete a point at which only the states
            matter.
    """

    stand_in: Variables = dataclasses.field(kw_only=True)

    def _delay_laws(self, mesh_state: MeshState, t: Scalar, y: Components) -> list[DelayLaw]:
        return self._delay_terms(mesh_state, t, y).laws

    def _births(self, mesh_state: MeshState, t: Scalar, y: Components) -> list[DelayedValue]:
        return self._delay_terms(mesh_state, t, y).births

    def _delay_terms(self, mesh_state: MeshState, t: Scalar, y: Components) -> DelayTerms:
        locks = _progress(mesh_state).switches.locks
        variables = self.stand_in._replace(y=y)
        return self._equation(mesh_state).delay_terms(locks, self.vector_field.t0 + t, variables)

    def _past_at(
        self, state: RK4State, k1: Variables, t: Scalar, y: Components, length: Scalar, side: Scalar
    ) -> list[Components]:
        lags = self._lags(self._delay_laws(state.mesh_state, t, y))
        return self._states_at_lags(state, k1, t, y, lags, length)

    def _past_switch(
        self, mesh_state: MeshState, switches: SwitchState, has_switched: Flag, at_jump: Flag
    ) -> MeshState:
        """The variable delays propagate a switch as they do any breakpoint that a step notes."""
        mesh_state = super()._past_switch(mesh_state, switches, has_switched, at_jump)
        delays = cast(VariableDelayState, mesh_state.variable_delays)
        noted = cast(Array, mesh_state.last_step.generations)
        generations = jnp.where(has_switched, generations_to_track(None), noted)
        interval_number = delays.interval_number + (has_switched & (noted == 0))
        if delays.resting_lag is not None:
            delays = delays._replace(resting_lag=delays.resting_lag.released_if(has_switched))
        return mesh_state._replace(
            last_step=mesh_state.last_step._replace(generations=generations),
            variable_delays=delays._replace(interval_number=interval_number),
        )
