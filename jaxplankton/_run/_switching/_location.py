"""Event location for switches in the state, for any stepper with dense output.

Each step is taken with the switches locked, so that the rates are smooth across it. If it turns out
to cross one, it is rejected and taken again up to the crossing (`_crossing`). Once a step has ended
there to within a tolerance, the switch changes its side or begins to slide (`_equation`).

Some solutions switch without end, or slide along surfaces that interact. Location is then abandoned
for the rest of the run, which evaluates `rhs` as it stands. Its error falls at order 1, where the
choice of the step sees it, and its derivatives are NaN.

Source: Park and Barton (1996), as in `_breakpoints/_event_location.py`, for discontinuity locking.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._backend import StateArguments, any_over_members
from ..._core import Flag, Scalar, all_of, map_floats, tree_where
from ..._system import NEVER
from .._vector_field import Variables
from ._crossing import SampledMargins, SwitchCrossing, first_crossing, sample_margins
from ._equation import Locks, PerSwitch, SwitchedEquation, at_both_limits
from ._state import SwitchState, TrialStep

# So many steps may be rejected while the run gets nowhere, and four more for each switch.
_MAX_REJECTIONS = 32
_MAX_PROJECTION = 1e-3  # of each state

_Marks = Bool[Array, " switches"]


class AttemptOutcome(NamedTuple):
    """What has become of a step.

    Attributes:
        state: Before the next attempt.
        end: The variables at its end.
        is_rejected: Whether it has crossed a switch, and must be taken again.
        has_switched: Whether it is accepted, and the rates change their form at its end.
    """

    state: SwitchState
    end: Variables
    is_rejected: Flag
    has_switched: Flag


def _with_exact_zeros(end: Variables, remainders: PerSwitch) -> Variables:
    """The variables, with 0 for a state that is itself the level of a switch, and has run out.

    The little that is left of it, of either sign, could otherwise grow again. `remainders` has the
    level of each switch that has just reached a limit of zero, and 0 for the others.
    """

    def zeroed(y: Array) -> Array:
        has_run_out = (jnp.abs(y)[..., None] == jnp.abs(remainders)).any(-1) & (y != 0)
        return jnp.where(has_run_out, 0, y)

    return end._replace(y=jax.tree.map(zeroed, end.y))


def _abandoned_if(gives_up: Flag, state: SwitchState) -> SwitchState:
    is_abandoned = state.is_abandoned | gives_up
    locks = state.locks._replace(
        sides=jnp.where(is_abandoned, jnp.nan, state.locks.sides),
        slots=state.locks.slots & ~is_abandoned,
    )
    return state._replace(
        locks=locks,
        is_abandoned=is_abandoned,
        has_lost_derivative=state.has_lost_derivative | is_abandoned,
    )


class SwitchLocator(eqx.Module):
    """Call `before_step`, take a step with the `locks` of its result, and call `after_step`.

    Attributes:
        equation: Within the step.
        intervals: Into how many a step is divided, to sample its margins.
        resolution: A step that is no longer than this shows no crossing.
        least_progress: A run that gains less time than this is getting nowhere.
    """

    equation: SwitchedEquation
    intervals: int = eqx.field(static=True)
    resolution: Scalar
    least_progress: Scalar

    def before_step(self, state: SwitchState, start: StateArguments) -> SwitchState:
        """Lock every switch. A level that has jumped, as at a pulse, takes the side it is on."""
        equation, start = map_floats(lax.stop_gradient, (self.equation, start))
        inputs = equation.model_inputs(start)
        sides, other_sides, slots = state.locks

        levels = equation.switch_values(inputs, sides).levels
        has_jumped = jnp.abs(levels - state.levels) > state.tolerances
        is_thrown_off = slots & (slots & has_jumped).any(1, keepdims=True)
        sides = jnp.where(has_jumped | is_thrown_off.any(0), jnp.nan, sides)
        values = equation.switch_values(inputs, sides)

        margins = equation.level_margins(values.sides, inputs)
        shortfall = jnp.pad(jnp.maximum(-margins, 0), (0, 2 * equation.slot_count))
        state = state._replace(
            locks=Locks(values.sides, other_sides, slots & ~is_thrown_off),
            levels=values.levels,
            slack=jnp.minimum(state.slack, shortfall),
        )
        return _abandoned_if(state.is_abandoned, state)

    def after_step(self, state: SwitchState, step: TrialStep) -> AttemptOutcome:
        """Reject a step that has crossed a switch, or pass the one at which it has ended."""
        constant, constant_step = map_floats(lax.stop_gradient, (self, step))
        samples = sample_margins(constant.equation, state, constant_step, self.intervals)
        is_aimed = state.aim < NEVER
        outside = samples.outside(is_aimed, 2 * state.levels.size)
        first_outside = jnp.where(outside.any(1), samples.offsets, NEVER).min()
        dip = jnp.where(is_aimed, NEVER, samples.first_dip())

        is_watched = step.counts & ~state.is_abandoned & (step.length > self.resolution)
        crosses = is_watched & (first_outside < NEVER) & (first_outside <= dip)
        is_rejected = crosses | (is_watched & (dip < NEVER))

        at_dip = SwitchCrossing(dip, jnp.zeros_like(state.aimed), jnp.array(True))

        def locate() -> SwitchCrossing:
            return tree_where(
                crosses, first_crossing(self.equation, state, step, samples, outside), at_dip
            )

        crossing = lax.cond(any_over_members(crosses), locate, lambda: at_dip)
        rejected = self._rejected(state, step.start, crossing)

        is_accepted = step.counts & ~is_rejected
        is_near = (~state.aimed | (samples.margins[-1] <= samples.tolerances)).all()
        reached = state.aimed & is_accepted & step.is_at_aim & is_near & ~state.is_abandoned
        accepted, end = constant._accepted(state, constant_step, step.end, samples, reached)

        if self.equation.slot_count:
            end, shifts = lax.cond(
                any_over_members(state.locks.slots.any()),
                partial(self._projected, state, constant_step),
                lambda end: (end, jnp.zeros_like(state.levels)),
                end,
            )
            accepted = accepted._replace(levels=accepted.levels + shifts)

        state = tree_where(is_rejected, rejected, tree_where(is_accepted, accepted, state))
        return AttemptOutcome(state, end, is_rejected, reached.any())

    def _projected(
        self, state: SwitchState, step: TrialStep, end: Variables
    ) -> tuple[Variables, PerSwitch]:
        """Move the end of a step back onto the surfaces along which it has slid.

        Sliding keeps each level g as it is, and so keeps its error, which would outweigh the states
        in a deep trough. The correction is one of Newton's steps, -g (f_a - f_b) / (v_a - v_b).
        Returns the new end, and how far each level has moved.
        """
        equation = map_floats(lax.stop_gradient, self.equation)
        locks = state.locks
        point = step.point_at(step.length)
        inputs = equation.model_inputs(point)
        fields = equation.sliding_fields(locks, inputs)

        at_end = self.equation.model_inputs(point._replace(present=end))
        offsets = self.equation.offsets_towards_b(locks, at_end)
        jumps = fields.on_side_a - fields.on_side_b
        attracts = locks.slots.any(1) & (jumps > 0)
        weights = jnp.where(attracts, offsets, 0) / jnp.where(attracts, jumps, 1)
        corrections = fields.changes(weights).y

        # A pulse may have thrown the end off a surface, and a trough be held as its logarithm.
        pulsed = lax.stop_gradient(offsets) - equation.offsets_towards_b(locks, inputs)
        tolerances = jnp.where(locks.slots, state.tolerances, 0).max(1)
        are_slight = (
            (jnp.abs(change) <= _MAX_PROJECTION * jnp.abs(y)).all()
            for y, change in zip(end.y, corrections, strict=True)
        )
        applies = all_of(are_slight) & (jnp.abs(pulsed) <= tolerances).all()
        y = jax.tree.map(lambda y, change: y + jnp.where(applies, change, 0), end.y, corrections)
        projected = end._replace(y=y)

        def levels_at(present: Variables) -> PerSwitch:
            moved = equation.model_inputs(point._replace(present=lax.stop_gradient(present)))
            return equation.switch_values(moved, locks.sides).levels

        return projected, jnp.nan_to_num(levels_at(projected) - levels_at(end))

    def _rejected(self, state: SwitchState, start: Scalar, crossing: SwitchCrossing) -> SwitchState:
        has_progressed = start > state.last_progress + self.least_progress
        rejections = jnp.where(has_progressed, 0, state.rejections) + 1
        state = state._replace(
            aim=start + crossing.offset,
            aimed=crossing.margins,
            rejections=rejections,
            last_progress=lax.stop_gradient(jnp.where(has_progressed, start, state.last_progress)),
            has_lost_derivative=state.has_lost_derivative | ~crossing.is_differentiable,
        )
        return _abandoned_if(rejections > _MAX_REJECTIONS + 4 * state.levels.size, state)

    def _accepted(
        self,
        state: SwitchState,
        step: TrialStep,
        end: Variables,
        samples: SampledMargins,
        reached: Bool[Array, " margins"],
    ) -> tuple[SwitchState, Variables]:
        """The state and the variables after a step, past the margins that have `reached` zero."""
        equation = self.equation
        count = state.levels.size
        sides, other_sides, slots = state.locks
        falls, rises = reached[: 2 * count].reshape(2, count)
        to_side_a, to_side_b = reached[2 * count :].reshape(2, -1, 1) & slots
        crossed = falls | rises
        was_sliding = slots.any(0)

        # A step at whose end a pulse has acted is at no aim.
        point = step.point_at(step.length)
        point = point._replace(present=tree_where(step.is_at_aim, step.end, point.present))
        values = equation.switch_values(equation.model_inputs(point), sides)
        is_at_zero = crossed & (jnp.where(rises, values.high, values.low) == 0)
        end = _with_exact_zeros(end, jnp.where(is_at_zero, values.levels, 0))

        beyond = jnp.where(rises, values.above, values.below)
        locks = Locks(
            sides=jnp.where(to_side_b.any(0), other_sides, sides),
            other_sides=jnp.where(crossed, beyond, other_sides),
            slots=slots & ~(to_side_a | to_side_b),
        )
        state = state._replace(locks=locks)
        if equation.slot_count:
            present = tree_where(step.is_at_aim, lax.stop_gradient(end), point.present)
            inputs = equation.model_inputs(point._replace(present=present))
            needs_review = crossed.any() | (locks.slots.any(1).sum() > 1)
            state = lax.cond(
                any_over_members(needs_review),
                lambda state: self._with_sliding_reviewed(state, inputs, crossed),
                lambda state: state,
                state,
            )

        # The switches that the solution is clear of are read afresh, and so are those downstream of
        # a change, since their levels may have jumped.
        is_sliding = state.locks.slots.any(0)
        tolerances = samples.tolerances[: 2 * count].reshape(2, count)
        margins = (samples.margins[-1] - state.slack)[: 2 * count].reshape(2, count)
        is_on_surface = crossed | was_sliding
        stays_locked = is_on_surface | (margins <= tolerances).any(0)
        stays_locked &= is_sliding | ~equation.structure.downstream_of(crossed)
        sides = jnp.where(crossed & ~is_sliding, beyond, state.locks.sides)

        needs_slack = jnp.pad(at_both_limits(is_on_surface), (0, 2 * equation.slot_count))
        tolerances = tolerances.max(0)
        state = state._replace(
            locks=state.locks._replace(sides=jnp.where(stays_locked, sides, jnp.nan)),
            levels=values.levels,
            # On a surface the level hardly changes, so a step there says little of its scale.
            tolerances=jnp.where(
                stays_locked, jnp.maximum(tolerances, state.tolerances), tolerances
            ),
            slack=jnp.where(needs_slack, jnp.inf, state.slack),
            aim=jnp.full_like(state.aim, NEVER),
            aimed=jnp.zeros_like(state.aimed),
        )
        return state, end

    def _with_sliding_reviewed(
        self, state: SwitchState, inputs: StateArguments, crossed: _Marks
    ) -> SwitchState:
        """Put the surface that has been reached in a slot if it attracts, and check all slots."""
        equation = self.equation
        structure = equation.structure
        locks = state.locks
        was_used = locks.slots.any(1)
        may_slide = crossed.any() & ~(crossed & ~structure.per_switch(structure.may_slide)).any()
        is_tried = may_slide & ~was_used & (np.arange(was_used.size) == was_used.argmin())
        tried = locks._replace(slots=locks.slots | (is_tried[:, None] & crossed))

        fields = equation.sliding_fields(tried, inputs)
        weights = jnp.where(was_used, fields.weights(), 0)
        from_others = (weights[:, None] * fields.couplings()).sum(0)
        attracts = (fields.on_side_a + from_others > 0) & (fields.on_side_b + from_others < 0)
        begins = (is_tried & attracts).any()

        locks = tree_where(begins, tried, locks)
        state = state._replace(
            locks=locks,
            has_slid=state.has_slid | begins,
            is_undefined=state.is_undefined | (begins & equation.lies_on_delayed_switch(inputs)),
        )
        if equation.slot_count == 1:
            return state
        has_several = locks.slots.any(1).sum() > 1
        return _abandoned_if(has_several & ~equation.are_independent(locks, inputs, fields), state)
