"""Switches in the state as breakpoints of the mesh of RK4.

Steps end where the `SwitchLocator` aims them. The slope jumps there, so each constant lag carries
that breakpoint forward, as `_breakpoints/_propagation.py` describes.

An interval between two jumps that is shorter than a step would be one or two steps however small
`dt` is, so that halving `dt` would not show its error. So a step just after a jump is divided if it
is rough. It is into a number of steps that grows as 1 / sqrt(dt), as `BreakpointTracker` does for
events in time, and the roughness that is let pass falls as fast as theirs.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..._backend import any_over_members
from ..._core import Flag, Scalar
from ..._solve import HermiteCubic
from ..._system import NEVER
from .._breakpoints import AbstractBreakpointTracker, earliest
from .._loop import Step
from ._state import SwitchState

# How many switches are remembered until the lags have carried them forward.
_REMEMBERED_SWITCHES = 128
# A cubic term that changes a state by fewer rounding errors than this is not rough.
_NEGLIGIBLE = 100
# The first jumps count as spread over this share of the run, however early they come.
_LEAST_SHARE_OF_RUN = 1 / 64


class SwitchProgress(NamedTuple):
    """The state of a `SwitchTracker`.

    Attributes:
        switches: The state of their location.
        is_at_aim: Whether the last step ended at its aim.
        switch_count: How many switches there have been.
        times: A ring buffer of their times.
        passed: For each path through the lags, how many of them have arrived by it.
        jumps: How many switches, events in time and pulses there have been.
        last_jump: The time of the last of those.
        substep: The length of the steps into which a rough one is divided.
        substeps_left: How many of those are to come.
    """

    switches: SwitchState
    is_at_aim: Flag
    switch_count: Int[Array, ""]
    times: Float[Array, " remembered"]
    passed: Int[Array, " paths"]
    jumps: Int[Array, ""]
    last_jump: Scalar
    substep: Scalar
    substeps_left: Int[Array, ""]


class SwitchTracker(AbstractBreakpointTracker[SwitchProgress]):
    """Tracks the switches in the state. Its first path is the direct one, and the next the lags.

    Attributes:
        lags: How many constant lags there are.
        whole_steps: How many the run has.
    """

    shifts: Float[Array, " paths"]
    initial_state: SwitchProgress
    spacing: Scalar
    dt: Scalar
    whole_steps: Scalar
    lags: int = eqx.field(static=True)

    @classmethod
    def for_run(
        cls, switches: SwitchState, shifts: Array, lags: int, span: Scalar, dt: Scalar
    ) -> "SwitchTracker":
        initial_state = SwitchProgress(
            switches=switches,
            is_at_aim=jnp.array(False),
            switch_count=jnp.int32(0),
            times=jnp.zeros(_REMEMBERED_SWITCHES if lags else 0, dt.dtype),
            passed=jnp.zeros(shifts.size - 1, jnp.int32),
            jumps=jnp.int32(0),
            last_jump=jnp.full_like(dt, -NEVER),
            substep=jnp.zeros_like(dt),
            substeps_left=jnp.int32(0),
        )
        spacing = jnp.full_like(dt, NEVER)
        return cls(shifts, initial_state, spacing, *lax.stop_gradient((dt, span / dt)), lags)

    def _next_by_each_path(self, state: SwitchProgress) -> list[Scalar]:
        def arrival(passed: Array, shift: Scalar) -> Scalar:
            time = state.times[passed % _REMEMBERED_SWITCHES]
            return jnp.where(passed < state.switch_count, time + shift, NEVER)

        return [state.switches.aim, *map(arrival, state.passed, self.shifts[1:])]

    def next_breakpoint(self, state: SwitchProgress) -> Scalar:
        return earliest(self._next_by_each_path(state))[0]

    def after_step(self, state: SwitchProgress, reached: Flag) -> SwitchProgress:
        _, is_next = earliest(self._next_by_each_path(state))
        has_arrived = reached & jnp.stack(is_next)
        return state._replace(is_at_aim=has_arrived[0], passed=state.passed + has_arrived[1:])

    def mesh_parameters(self) -> PyTree:
        return self.shifts

    def longest_step(self, state: SwitchProgress, t: Scalar) -> Scalar:
        return jnp.where(state.substeps_left > 0, state.substep, NEVER)

    def _substeps(self, state: SwitchProgress) -> Scalar:
        """4 sqrt(spacing / dt), for about the mean spacing of the jumps so far."""
        steps = jnp.maximum(state.last_jump, 0) / self.dt + _LEAST_SHARE_OF_RUN * self.whole_steps
        return 4 * jnp.sqrt(steps / jnp.maximum(state.jumps, 1).astype(self.dt.dtype))

    def needs_substeps(self, state: SwitchProgress, step: Step) -> Flag:
        """Whether a step from this state must be taken again, in parts."""
        limit = 4 / self._substeps(state) ** 2

        def is_rough(cubic: HermiteCubic) -> Flag:
            bend = jnp.abs(cubic.cubic_term)
            slopes = jnp.abs(cubic.slope) + jnp.abs(cubic.slope_at(1))
            rounding = _NEGLIGIBLE * jnp.finfo(bend.dtype).eps * jnp.abs(cubic.value)
            return ((bend > limit * slopes) & (step.length * bend > rounding)).any()

        is_after_jump = (step.start < state.last_jump + self.dt) & (state.substeps_left == 0)
        can_be_divided = self._substeps(state) > 2
        return is_after_jump & can_be_divided & jnp.stack(list(map(is_rough, step.states))).any()

    def with_substeps(self, state: SwitchProgress, length: Scalar) -> SwitchProgress:
        """The state from which a step of this length is taken in parts."""
        steps = jnp.ceil(self._substeps(state))
        # The last is half as long, so that it is not left to rounding whether it gets there.
        return state._replace(
            switches=state.switches._replace(
                aim=jnp.full_like(length, NEVER), aimed=jnp.zeros_like(state.switches.aimed)
            ),
            substep=lax.stop_gradient(length) / (steps - 0.5),
            substeps_left=steps.astype(jnp.int32),
        )

    def after_switch(self, state: SwitchProgress, has_switched: Flag, t: Scalar) -> SwitchProgress:
        """The state with a switch at `t` noted, if there has been one."""
        count = state.switch_count + has_switched
        if not state.times.size:
            return state._replace(switch_count=count)

        def noted(times: Array) -> Array:
            is_next = np.arange(times.size) == state.switch_count % times.size
            return jnp.where(has_switched & is_next, t, times)

        # A breakpoint that is forgotten costs order. At its first lag the rates of the
        # sensitivities jump, so they would lose nearly all of theirs.
        passed = jnp.maximum(state.passed, count - _REMEMBERED_SWITCHES)
        is_first_lag = np.arange(passed.size) < self.lags
        is_lost = (
            state.switches.has_lost_derivative | (is_first_lag & (passed > state.passed)).any()
        )
        return state._replace(
            switches=state.switches._replace(has_lost_derivative=is_lost),
            switch_count=count,
            times=lax.cond(any_over_members(has_switched), noted, lambda x: x, state.times),
            passed=passed,
        )
