"""RK4 for time- and state-dependent delays, with breakpoints that are found as the run goes.

It solves y' = f(t, y, w), where w holds g(y(t - tau(t, y))) for each variable lag, and the flow
that matures for each `Maturation` (`_past/_cohort_buffer.py`).

Where such a delay propagates a breakpoint depends on the solution. Each propagation makes it one
derivative smoother, so only three generations of it can cost RK4 any order. Each stored step notes
any breakpoint at its end, and how many generations that has left. After its first stage, a step is
cut short where a lag reaches such a breakpoint (`_lag_breakpoints.py`), or where those who mature
were born at one. That makes a new breakpoint with one generation less. The tests measure order 4.
A lag may also come to rest on a jump of the past (`_resting_lags.py`).

Source: Guglielmi and Hairer (2007), "Stiff delay equations", Scholarpedia 2(11), for the problem of
these breaking points. Locating them within an explicit step, from its first stage and without
iteration, is this library's own. `_rk4.py` describes the underlying method.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..._backend import any_over_members
from ..._core import (
    Flag,
    Scalar,
    Status,
    all_finite,
    all_of,
    first_failure,
    map_floats,
    straight_through,
    tree_where,
)
from ..._system import (
    NEVER,
    Components,
    DelayedValue,
    MaturationLaw,
)
from .._breakpoints import acting_pulses, earliest, generations_to_track
from .._loop import Step
from .._past import (
    WINDOW_ROWS,
    CohortWindow,
    JuvenileStage,
    StepOutflow,
    StepRecord,
    oldest_step,
    step_record,
    weighted_sum,
)
from .._runge_kutta import runge_kutta_step, total_slope
from .._switching import SlidingFields
from .._vector_field import Variables
from ._lag_breakpoints import LagCrossing, next_lag_crossing
from ._mesh import MeshState, VariableDelayState
from ._resting_lags import RestingLag, resting_lag_after_step
from ._rk4_state import RK4State
from ._variable_delay_rk4 import VariableDelayRK4, delay_state

# The delays may cut this many steps short for each one that they do not.
_MAX_CUT_STEPS = 64
# A limit that exceeds a step by no more than this share counts as a tie with its end.
_TIE = 1e-6


class _StepCut(NamedTuple):
    """A step as the variable delays have shortened it.

    Attributes:
        length: Its length.
        is_cut: Whether a delay has set it.
        by_maturation: For each `Maturation`, whether its window has set the length.
        by_lag: Whether the `crossing` has set the length.
        crossing: Where a lag next meets a breakpoint; None without lags.
    """

    length: Scalar
    is_cut: Flag
    by_maturation: list[Flag]
    by_lag: Flag
    crossing: LagCrossing | None


class _DelayedStage(NamedTuple):
    """What one stage of a step has evaluated."""

    t: Scalar
    variables: Variables
    nonlinear_part: Variables
    lags: list[Scalar]
    matured: list[DelayedValue]


class StateDependentRK4(VariableDelayRK4):
    """`RK4` for a system with variable delays."""

    def _next_stage(
        self,
        state: RK4State,
        k1: Variables,
        outflows: Sequence[StepOutflow],
        length: Scalar,
        t: Scalar,
        variables: Variables,
    ) -> _DelayedStage:
        """The next stage of a step, of which the `outflows` take note."""
        y = variables.y
        laws = self._delay_laws(state.mesh_state, t, y)
        lags = self._lags(laws)
        lagged = self._states_at_lags(state, k1, t, y, lags, length)

        outputs = []
        stage_rates = []
        all_births = self._births(state.mesh_state, t, y)
        for index, law in enumerate(x for x in laws if isinstance(x, MaturationLaw)):
            births = all_births[index]
            matured = outflows[index].at_next_stage(births, law)
            outputs.append(matured.births)
            if variables.juvenile_stages:
                juveniles = variables.juvenile_stages[index].juveniles
                net = weighted_sum((births, matured.births, juveniles), (1, -1, -law.mortality))
                stage_rates.append(JuvenileStage(net, 1 - cast(Scalar, matured.time)))

        change = self._nonlinear_part(state.mesh_state, t, variables, lagged, outputs)
        stage = _DelayedStage(t, variables, change, lags, outputs)

        delays = delay_state(state)
        if (resting := delays.resting_lag) is not None:

            def sliding() -> Variables:
                fields = self._fields_at_jump(
                    state, k1, length, stage, delays.lag_intervals, resting.directions
                )
                return fields.mixed(fields.weights())

            change = lax.cond(
                any_over_members(resting.is_at_rest), sliding, lambda: stage.nonlinear_part
            )
        return stage._replace(nonlinear_part=change._replace(juvenile_stages=tuple(stage_rates)))

    def _fields_at_jump(
        self,
        state: RK4State,
        k1: Variables,
        length: Scalar,
        stage: _DelayedStage,
        intervals: Float[Array, " lags"],
        directions: Float[Array, " lags"],
    ) -> SlidingFields:
        """A stage's N and the velocity of a `RestingLag`, as it reads each side of its jump."""
        t, variables, _, lags, matured = stage
        is_first = np.arange(directions.size) == (directions != 0).argmax()

        def argument(t: Scalar, y: Components) -> Scalar:
            arguments = t - jnp.array(self._lags(self._delay_laws(state.mesh_state, t, y)))
            return jnp.where(is_first, directions * arguments, 0).sum(keepdims=True)

        def on_side(lag_intervals: Array) -> SlidingFields:
            delays = delay_state(state)._replace(lag_intervals=lag_intervals)
            reading = state._replace(mesh_state=state.mesh_state._replace(variable_delays=delays))
            lagged = self._states_at_lags(reading, k1, t, variables.y, lags, length)
            rates = self._nonlinear_part(state.mesh_state, t, variables, lagged, matured)
            _, velocity = jax.jvp(argument, (t, variables.y), (jnp.ones_like(t), rates.y))
            return SlidingFields(rates, velocity)

        return jax.vmap(on_side)(jnp.stack([intervals, intervals + directions]))

    def _cut_step(
        self,
        state: RK4State,
        k1: Variables,
        outflows: Sequence[StepOutflow],
        length: Scalar,
        running: Flag,
    ) -> _StepCut:
        """Shorten a step to what each `Maturation` and the lags allow."""
        mesh_state = state.mesh_state
        variables = self.variables(state)
        slopes = total_slope(self.vector_field.linear_part(variables).y, variables.y, k1.y)
        laws, law_slopes = jax.jvp(
            partial(self._delay_laws, mesh_state),
            (mesh_state.t, variables.y),
            (jnp.ones_like(mesh_state.t), slopes),
        )
        rates = [
            (law.rate, slope.rate)
            for law, slope in zip(laws, law_slopes, strict=True)
            if isinstance(law, MaturationLaw)
        ]
        limits = [
            outflow.window.longest_step(rate, slope)
            for outflow, (rate, slope) in zip(outflows, rates, strict=True)
        ]

        if (resting := delay_state(state).resting_lag) is not None:
            limits.append(resting.time_to_leave(lax.stop_gradient(self.dt)))

        crossing = None
        if delay_state(state).lag_intervals.size:
            extrapolant = self._extrapolant(state, k1)

            def lags_after(s: Scalar) -> Float[Array, " lags"]:
                laws = self._delay_laws(mesh_state, mesh_state.t + s, extrapolant.at(s))
                return jnp.array(self._lags(laws))

            crossing = next_lag_crossing(
                self.mesh, mesh_state, state.steps_taken, lags_after, length
            )
            limits.append(crossing.time_ahead)

        # A rate of development of zero gives a limit of NaN. It must cut nothing, so that the time
        # stays finite for the error message.
        limits = [jnp.where(jnp.isnan(limit), NEVER, limit) for limit in limits]

        # A limit that ties with the mesh point comes first, since the step that would follow the
        # mesh point would lose its derivative. Among the limits, the lags' comes first.
        shortest, is_least = earliest([*reversed(limits), length * (1 + _TIE)])
        is_limit = [running & flag for flag in reversed(is_least[:-1])]
        is_cut = running & ~is_least[-1]
        shortest = straight_through(shortest, jnp.minimum(shortest, length))
        return _StepCut(
            length=jnp.where(is_cut, shortest, length),
            is_cut=is_cut,
            by_maturation=is_limit[: len(outflows)],
            by_lag=jnp.array(False) if crossing is None else is_limit[-1],
            crossing=crossing,
        )

    def _step_to(self, state: RK4State, target: MeshState, running: Flag) -> tuple[RK4State, Step]:
        steps_taken, _, mesh_state, segment = state
        delays = delay_state(state)
        start = segment.present
        outflows = [
            StepOutflow(
                buffer,
                CohortWindow.at_cursor(
                    buffer, cursor, steps_taken, mesh_state.step_records, self.dt
                ),
            )
            for buffer, cursor in zip(segment.cohort_buffers, delays.cursors, strict=True)
        ]

        # The first stage settles the length. The last step has left only the limit from the left.
        whole_length = target.t - mesh_state.t
        first = self._next_stage(
            state, start.nonlinear_part, outflows, whole_length, mesh_state.t, start.variables
        )
        k1 = first.nonlinear_part
        cut = self._cut_step(state, k1, outflows, whole_length, running)
        length = cut.length
        target = _short_of_mesh_point(mesh_state, target, cut)
        for outflow, is_set_by_window in zip(outflows, cut.by_maturation, strict=True):
            outflow.set_length(length, is_set_by_window)

        # The other stages.
        stage_times = (mesh_state.t + length / 2, target.t)
        stages = [first]

        def nonlinear_part(stage: int, variables: Variables) -> Variables:
            t = stage_times[stage]
            stages.append(self._next_stage(state, k1, outflows, length, t, variables))
            return stages[-1].nonlinear_part

        linear_part = self.vector_field.linear_part(start.variables)
        end, cubics = runge_kutta_step(
            nonlinear_part, linear_part, start._replace(nonlinear_part=k1), length
        )
        results = [outflow.result(running) for outflow in outflows]

        # The step ends at a breakpoint if it has met a new one, or has propagated an old one.
        candidates = [self._generations_of_event(mesh_state, target)]
        candidates += [result.generations - 1 for result in results]
        lag_intervals = delays.lag_intervals
        if cut.crossing is not None:
            candidates.append(cut.by_lag * cut.crossing.generations - 1)
            lag_intervals += cut.by_lag * cut.crossing.directions
        generations = lax.stop_gradient(running * reduce(jnp.maximum, candidates))

        resting = delays.resting_lag
        if resting is not None:
            # The rates may jump at an event, and where another delay meets a jump of the past.
            meets_jump = resting.is_at_rest & (generations >= generations_to_track(None) - 1)
            resting, lag_intervals = self._resting_lag_after(state, stages, cut, lag_intervals)
            resting = resting.released_if((candidates[0] > 0) | meets_jump)

        reads = lax.stop_gradient(mesh_state.t - jnp.array(first.lags, length.dtype))
        lags_are_valid = [~(lag < -self._resolution) for lag in (*first.lags, *stages[-1].lags)]
        is_valid = all_of([*lags_are_valid, *(result.is_valid for result in results)])
        by_short_maturation = [
            is_limit & (cursor + WINDOW_ROWS > steps_taken)
            for is_limit, cursor in zip(cut.by_maturation, delays.cursors, strict=True)
        ]
        oldest_reads = jnp.minimum(delays.oldest_reads, reads)
        delays = VariableDelayState(
            interval_number=delays.interval_number + (generations > 0),
            lag_intervals=lax.stop_gradient(lag_intervals),
            oldest_reads=jnp.where(running, oldest_reads, delays.oldest_reads),
            cursors=tuple(
                cursor + result.rows_passed
                for cursor, result in zip(delays.cursors, results, strict=True)
            ),
            cut_steps=delays.cut_steps + cut.is_cut,
            cut_by_short_maturation=(
                delays.cut_by_short_maturation + reduce(jnp.logical_or, by_short_maturation, False)
            ),
            status=jnp.where(running, self._step_status(state, reads, is_valid), delays.status),
            resting_lag=resting,
        )

        record = StepRecord(mesh_state.t, length, mesh_state.interval_number(), generations)
        target = target._replace(last_step=record, variable_delays=delays)
        buffers = tuple(result.buffer for result in results)
        state = state._replace(segment=segment._replace(cohort_buffers=buffers))
        state, step = self._finish_step(state, target, end, cubics, length)
        if outflows and self.mesh.trackers.switches is not None:
            middle = weighted_sum([stage.matured for stage in stages[1:3]], (0.5, 0.5))
            matured = (first.matured, middle, stages[-1].matured)
            step = step._replace(dense=step.dense._replace(matured=matured))
        # Derivatives from before a breakpoint are no guide after it, so any step may replace them.
        taylor_step = jnp.where(generations > 0, 0, state.mesh_state.taylor_step)
        return state._replace(mesh_state=state.mesh_state._replace(taylor_step=taylor_step)), step

    def _resting_lag_after(
        self,
        state: RK4State,
        stages: Sequence[_DelayedStage],
        cut: _StepCut,
        lag_intervals: Float[Array, " lags"],
    ) -> tuple[RestingLag, Float[Array, " lags"]]:
        """`resting_lag_after_step`, for the step from `state` that has had these stages."""
        crossing = cast(LagCrossing, cut.crossing)
        stepper, state, stages, length = map_floats(
            lax.stop_gradient, (self, state, stages, cut.length)
        )
        resting, lag_intervals = resting_lag_after_step(
            cast(RestingLag, delay_state(state).resting_lag),
            lag_intervals,
            jnp.array(stages[-1].lags),
            (cut.by_lag & ~crossing.has_jumped) * crossing.directions,
            length,
            partial(stepper._fields_at_jump, state, stages[0].nonlinear_part, length, stages[-1]),
        )
        is_stalled = cut.by_lag & (length <= self._resolution)
        stalled_steps = is_stalled * (resting.stalled_steps + 1)
        return resting._replace(stalled_steps=stalled_steps), lag_intervals

    def _generations_of_event(self, before: MeshState, after: MeshState) -> Scalar:
        """The generations of the event or pulse at which a step has ended, or else 0."""
        generations = jnp.zeros_like(before.t)
        old = before.rates_interval()
        new = after.rates_interval()
        if old is not None and new is not None:
            at_event = old.end != new.end
            generations += at_event * generations_to_track(self.vector_field.events.rates)
        if before.trackers.pulses is not None and after.trackers.pulses is not None:
            at_pulse = acting_pulses(before.trackers.pulses, after.trackers.pulses).any()
            generations = jnp.where(at_pulse, generations_to_track(None), generations)
        return generations

    def _step_status(self, state: RK4State, reads: Array, is_valid: Flag) -> Int[Array, ""]:
        """The status of the step from this state, whose lags read the past at these times."""
        plan = self.vector_field.plan
        mesh_state = state.mesh_state
        delays = delay_state(state)

        oldest = oldest_step(state.steps_taken + plan.spare_rows + 1, plan.rows)
        oldest_time = step_record(mesh_state.step_records, oldest).start
        oldest_time = jnp.maximum(oldest_time, -self.recorded.age)
        within_reach = [cursor >= oldest for cursor in delays.cursors]
        within_reach += list(self._within_record(reads) >= oldest_time)
        if plan.max_delay < math.inf:
            births = [step_record(mesh_state.step_records, x).end for x in delays.cursors]
            limit = plan.max_delay * (1 + 1e-12) + self._resolution
            within_reach += [~(mesh_state.t - t > limit) for t in (*births, *reads)]

        uncut_steps = state.steps_taken - plan.rows - delays.cut_steps
        checks = [(is_valid, Status.INVALID_DELAY)]
        if delays.resting_lag is not None:
            checks.append((~delays.resting_lag.is_caught, Status.TOO_MANY_STEPS))
        return first_failure(
            *checks,
            (all_of(within_reach) | ~all_finite(reads), Status.DELAY_TOO_LONG),
            (delays.cut_steps <= _MAX_CUT_STEPS * uncut_steps + plan.rows, Status.TOO_MANY_STEPS),
        )


def _short_of_mesh_point(before: MeshState, target: MeshState, cut: _StepCut) -> MeshState:
    """Where a step ends. One that is cut has passed nothing on the mesh."""

    def if_cut(short: PyTree, whole: PyTree) -> PyTree:
        return tree_where(cut.is_cut, short, whole)

    return target._replace(
        t=if_cut(before.t + cut.length, target.t),
        whole_steps=if_cut(before.whole_steps, target.whole_steps),
        breakpoints_passed=if_cut(before.breakpoints_passed, target.breakpoints_passed),
        trackers=if_cut(before.trackers, target.trackers),
        at_pulse=None if target.at_pulse is None else target.at_pulse & ~cut.is_cut,
    )
