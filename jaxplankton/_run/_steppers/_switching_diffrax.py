"""diffrax's solvers for a system whose rates switch with the state (`_run/_switching`)."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ..._backend import StateArguments, SwitchStructure
from ..._core import Flag, Scalar, all_finite, all_of
from ..._solve import HermiteCubic
from .._breakpoints import SmoothInterval
from .._loop import Step
from .._switching import SwitchedEquation, SwitchLocator, SwitchState, TrialStep, clearances_at
from .._vector_field import Variables
from ._diffrax import DiffraxState, DiffraxStepper, RatesForm, ReviewedAttempt, StepAttempt

# The steps may be long, so their margins are sampled often.
_SAMPLED_INTERVALS = 8
_WATCHED_INTERVALS = 4  # Fewer will do where it is enough to know that a switch may be near.
# Switches that come closer than this share of the run, one after another, are chatter.
_LEAST_PROGRESS = 2.0**-20
_MAX_STEPS_UNLOCATED = 2**18


class WatchingDiffraxStepper(DiffraxStepper):
    """`DiffraxStepper` that turns NaN once it may have left these `sides` of the switches."""

    structure: SwitchStructure = dataclasses.field(kw_only=True)
    sides: Float[Array, " switches"] = dataclasses.field(kw_only=True)

    def has_met_switch(self, last: Variables) -> Flag:
        return ~all_finite(last)

    def _reviewed(
        self, state: DiffraxState, attempt: StepAttempt, end: Scalar, accepted: Flag
    ) -> ReviewedAttempt:
        equation = SwitchedEquation(self.vector_field, state.interval, self.structure)
        cubic = HermiteCubic(state.flat, *attempt.cubic_terms)

        length = end - state.t

        def clearances(share: float, flat: Array) -> Array:
            point = StateArguments(state.t + share * length, self.unflatten(flat), [], [])
            return clearances_at(equation, self.sides, point)

        shares = np.linspace(0, 1, _WATCHED_INTERVALS + 1).tolist()
        samples = [clearances(u, cast(Array, cubic.at(u * length, u))) for u in shares]
        # The parabola through three sinks below them by at most 1/8 of their second difference.
        is_clear = all_of(
            (jnp.minimum(jnp.minimum(a, b), c) >= (a - 2 * b + c) / 2).all()
            for a, b, c in zip(samples, samples[1:], samples[2:], strict=False)
        )
        # Stages beyond a switch may push the step back, which then hovers just short of it.
        is_clear &= all_finite(clearances(1.0, state.flat + length * cubic.slope))
        # A jump may have every step across it rejected, however short, and then stalls the run.
        times = jnp.abs(state.t) + (self.end - self.vector_field.t0)
        is_tiny = (length > 0) & (length < jnp.finfo(end.dtype).eps ** 0.5 * times)
        accepted |= is_tiny & ~is_clear
        return ReviewedAttempt(jnp.where(is_clear, attempt.flat, jnp.nan), accepted, None)


class SwitchingDiffraxStepper(DiffraxStepper):
    """`DiffraxStepper` with the switches in the state located."""

    structure: SwitchStructure = dataclasses.field(kw_only=True)

    def _equation(self, interval: SmoothInterval | None) -> SwitchedEquation:
        return SwitchedEquation(self.vector_field, interval, self.structure)

    def _switch_locator(self, state: DiffraxState) -> SwitchLocator:
        t0, end = lax.stop_gradient((self.vector_field.t0, self.end))
        resolution = 8 * jnp.finfo(end.dtype).eps * jnp.abs(lax.stop_gradient(state.t))
        least_progress = _LEAST_PROGRESS * (end - t0)
        equation = self._equation(state.interval)
        return SwitchLocator(equation, _SAMPLED_INTERVALS, resolution, least_progress)

    def switch_state(self, state: DiffraxState) -> SwitchState:
        return cast(SwitchState, state.switches)

    def is_running(self, state: DiffraxState, until: Scalar) -> Flag:
        """Once location is abandoned, chatter would use up every step, so there are fewer."""
        is_abandoned = self.switch_state(state).is_abandoned
        has_steps = ~is_abandoned | (state.attempts < _MAX_STEPS_UNLOCATED)
        return super().is_running(state, until) & has_steps

    def _nonlinear_part(self, t: Any, variables: Variables, form: RatesForm) -> Variables:
        if form.switches is None:
            return super()._nonlinear_part(t, variables, form)
        point = StateArguments(jnp.asarray(t, self.end.dtype), variables, [], [])
        return self._equation(form.interval).rates(form.switches.locks, point)

    def init(self, variables: Variables) -> DiffraxState:
        state = super().init(variables)
        return state._replace(switches=SwitchState.at_start(self._equation(state.interval)))

    def advance(self, state: DiffraxState, until: Scalar) -> tuple[DiffraxState, Step]:
        start = StateArguments(state.t, self.variables(state), [], [])
        switches = self._switch_locator(state).before_step(self.switch_state(state), start)
        return super().advance(state._replace(switches=switches), until)

    def _barrier(self, state: DiffraxState, until: Scalar) -> tuple[Scalar, Flag, Flag]:
        barrier, is_event, is_pulse = super()._barrier(state, until)
        aim = self.switch_state(state).aim
        is_aim = aim < barrier
        return jnp.where(is_aim, aim, barrier), is_event & ~is_aim, is_pulse & ~is_aim

    def _point_at(
        self, t: Scalar, length: Scalar, attempt: StepAttempt, s: Scalar
    ) -> StateArguments:
        """The point at the time `s` after the start `t` of an attempt."""
        interpolant = self.solver.interpolation_cls(t0=0 * t, t1=length, **attempt.dense)
        # The interpolant of a `HalfSolver` is that of its coarser step, and ends elsewhere.
        gap = attempt.flat - interpolant.evaluate(length)
        flat = interpolant.evaluate(s) + gap * (s / jnp.where(length > 0, length, 1))
        return StateArguments(t + s, self.unflatten(flat), [], [])

    def _reviewed(
        self, state: DiffraxState, attempt: StepAttempt, end: Scalar, accepted: Flag
    ) -> ReviewedAttempt:
        switches = self.switch_state(state)
        length = end - state.t
        barrier, _, _ = DiffraxStepper._barrier(self, state, self.end)
        trial = TrialStep(
            start=state.t,
            length=length,
            point_at=Partial(type(self)._point_at, self, state.t, length, attempt),
            end=self.unflatten(attempt.flat),
            counts=accepted,
            is_at_aim=(end == switches.aim) & (switches.aim < barrier),
        )
        outcome = self._switch_locator(state).after_step(switches, trial)
        flat, _ = ravel_pytree(outcome.end)
        return ReviewedAttempt(flat, accepted & ~outcome.is_rejected, outcome.state)
