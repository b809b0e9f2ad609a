"""A vector field that is locked to one side of each switch in the state, or slides along some.

A switch is a surface g(t, u) = 0, with the rates f_a on one side and f_b on the other. Let v_a and
v_b be the velocities dg/dt under each, counted from a towards b. If v_a > 0 > v_b, both sides push
the solution onto the surface, as a harvest above a threshold does. It then *slides* with

    f = (1 - w) f_a + w f_b,    w = v_a / (v_a - v_b),

the one mixture that keeps g at zero, until v_a or v_b changes its sign. That is Filippov's
convention. Several surfaces are slid along at once by adding their terms w (f_b - f_a). This is
right if their effects add up and none moves the level of another, which `are_independent` tests.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._backend import (
    StateArguments,
    SwitchStructure,
    SwitchValues,
    any_over_members,
    evaluate_on_sides,
    find_switches,
)
from ..._core import Flag, Scalar, Tree, all_finite, all_of, map_floats
from ..._system import DelayedValue, DelayLaw, LagLaw
from .._breakpoints import SmoothInterval
from .._runge_kutta import total_slope
from .._vector_field import Variables, VectorField, delay_laws_within

PerSwitch = Float[Array, " switches"]
# How far inside its bounds the solution is: above each lower limit, below each upper limit, and
# then v_a and -v_b for each slot. Each is positive until an event.
Margins = Float[Array, " margins"]

_MAX_SLIDING_SURFACES = 8


class Locks(NamedTuple):
    """The form that the rates have during a step.

    Attributes:
        sides: The side of each switch, which is side a for one that slides. NaN leaves it unlocked.
        other_sides: Side b of each switch that slides.
        slots: For each surface that can be slid along at once, the switches that make it up. The
            same threshold may be written several times.
    """

    sides: PerSwitch
    other_sides: PerSwitch
    slots: Bool[Array, "slots switches"]

    @property
    def is_first_in_slot(self) -> Bool[Array, "slots switches"]:
        """Marks the one switch that stands for each surface."""
        return self.slots & (np.arange(self.sides.size) == self.slots.argmax(1, keepdims=True))


class DelayTerms(NamedTuple):
    """What the variable delays take from the present."""

    laws: list[DelayLaw]
    births: list[DelayedValue]  # of each `Maturation`


class SlidingFields(NamedTuple):
    """The rates, first on side a of every surface, and then on side b of each in turn.

    Attributes:
        rates: Each array has those cases along its first axis.
        velocities: In each case, the velocity across each surface.
    """

    rates: Variables
    velocities: Float[Array, "1+slots slots"]

    @property
    def on_side_a(self) -> Float[Array, " slots"]:
        return self.velocities[0]

    @property
    def on_side_b(self) -> Float[Array, " slots"]:
        return jnp.where(np.eye(self.on_side_a.size, dtype=bool), self.velocities[1:], 0).sum(0)

    def weights(self) -> Float[Array, " slots"]:
        """Filippov's w. It goes on smoothly some way beyond 0 and 1, for a step that overshoots."""
        difference = self.on_side_a - self.on_side_b
        attracts = difference > 0
        weights = self.on_side_a / jnp.where(attracts, difference, 1)
        return jnp.where(attracts, jnp.clip(weights, -1, 2), 0)

    def changes(self, weights: Float[Array, " slots"]) -> Variables:
        """The sum of w (f_b - f_a) over the surfaces."""

        def change(cases: Array) -> Array:
            shares = jnp.expand_dims(weights, range(1, cases.ndim))
            return (shares * (cases[1:] - cases[0])).sum(0)

        return jax.tree.map(change, self.rates)

    def mixed(self, weights: Float[Array, " slots"]) -> Variables:
        return jax.tree.map(lambda cases, x: cases[0] + x, self.rates, self.changes(weights))

    def couplings(self) -> Float[Array, "slots slots"]:
        """In row i, what a change from side a to b of surface i adds to the other velocities."""
        changes = self.velocities[1:] - self.on_side_a
        return jnp.where(np.eye(len(changes), dtype=bool), 0, changes)


def at_both_limits(marks: Bool[Array, " switches"]) -> Bool[Array, " 2*switches"]:
    """Marks the two margins of the levels of these switches."""
    return jnp.concatenate([marks, marks])


def generic_direction(sizes: Tree) -> Tree:
    """A direction that is tangent to no surface by design, with entries about as large as these."""
    random = np.random.default_rng(0)
    return jax.tree.map(lambda x: jnp.abs(x) * random.uniform(1, 2, x.shape).astype(x.dtype), sizes)


class SwitchedEquation(eqx.Module):
    """The terms of a `VectorField` that may switch, within one smooth interval of time.

    A point is a `StateArguments`, whose `present` are the `Variables`. Its `past` is the state at
    each constant lag and then at each variable one, and its `outflows` are those of each
    `Maturation`.
    """

    vector_field: VectorField
    interval: SmoothInterval | None
    structure: SwitchStructure

    @property
    def slot_count(self) -> int:
        return min(self.structure.attracting, _MAX_SLIDING_SURFACES)

    def point_without_past(self, t: Scalar, variables: Variables) -> StateArguments:
        """A point whose delayed values are only stand-ins."""
        system = self.vector_field.system
        lags = len(self.vector_field.lags) + len(system.variable_lag_kernels)
        outflows = [system.evaluate_quantity(x.of, variables.y) for x in system.maturation_kernels]
        return StateArguments(t, variables, [variables.y] * lags, outflows)

    def model_inputs(self, point: StateArguments) -> StateArguments:
        """The point as the model sees it. The methods below that take `inputs` expect this."""
        vector_field = self.vector_field
        y, past = vector_field.model_inputs((point.present.y, point.past))
        present = point.present._replace(y=y, juvenile_stages=())
        t = jnp.asarray(point.t, vector_field.plan.dtype)
        return StateArguments(t, present, list(past), list(point.outflows))

    def terms(self, inputs: StateArguments) -> tuple[Variables, DelayTerms]:
        """N and the terms of the variable delays, unlocked. This is the `FunctionOfState`."""
        plan = dataclasses.replace(self.vector_field.plan, extended_range=False)
        vector_field = dataclasses.replace(self.vector_field, plan=plan)
        system = vector_field.system
        t, variables, past, outflows = inputs

        constant_lags = len(vector_field.lags)
        outputs = vector_field.variable_outputs(past[constant_lags:], outflows)
        rates = vector_field.nonlinear_part(
            t, variables, past[:constant_lags], self.interval, outputs
        )
        if not system.variable_kernels:
            return rates, DelayTerms([], [])
        laws = delay_laws_within(system, self.interval, t, variables.y)
        births = [system.evaluate_quantity(x.of, variables.y) for x in system.maturation_kernels]
        return rates, DelayTerms(laws, births)

    @jax.jit
    def _evaluate(
        self, inputs: StateArguments, sides: PerSwitch
    ) -> tuple[tuple[Variables, DelayTerms], SwitchValues]:
        return evaluate_on_sides(self.terms, inputs, self.structure, sides)

    def switch_values(self, inputs: StateArguments, sides: PerSwitch) -> SwitchValues:
        return self._evaluate(inputs, sides)[1]

    # Beyond its surface a side's formula may be undefined, as sqrt(x - c) is. The switches are
    # then left unlocked, which is right wherever the solution truly goes.

    def _rates_on(self, inputs: StateArguments, sides: PerSwitch) -> Variables:
        equation, constant_inputs = map_floats(lax.stop_gradient, (self, inputs))
        (locked, _), _ = equation._evaluate(constant_inputs, sides)
        (rates, _), _ = self._evaluate(inputs, jnp.where(all_finite(locked), sides, jnp.nan))
        return rates

    @jax.jit
    def delay_terms(self, locks: Locks, t: Scalar, variables: Variables) -> DelayTerms:
        inputs = self.model_inputs(self.point_without_past(t, variables))
        equation, constant_inputs = map_floats(lax.stop_gradient, (self, inputs))
        (_, locked), _ = equation._evaluate(constant_inputs, locks.sides)
        possible = (x.delay >= 0 if isinstance(x, LagLaw) else x.rate > 0 for x in locked.laws)
        is_defined = all_finite(locked) & all_of(possible)
        (_, terms), _ = self._evaluate(inputs, jnp.where(is_defined, locks.sides, jnp.nan))
        return terms

    @jax.jit
    def rates(self, locks: Locks, point: StateArguments) -> Variables:
        """N, locked or sliding."""
        inputs = self.model_inputs(point)
        if not self.slot_count:
            return self._rates_on(inputs, locks.sides)

        def sliding() -> Variables:
            fields = self.sliding_fields(locks, inputs)
            return fields.mixed(fields.weights())

        locked = partial(self._rates_on, inputs, locks.sides)
        return lax.cond(any_over_members(locks.slots.any()), sliding, locked)

    # Sliding.

    @jax.jit
    def sliding_fields(self, locks: Locks, inputs: StateArguments) -> SlidingFields:
        sides, other_sides, slots = locks
        linear_part = self.vector_field.linear_part(inputs.present)

        def levels(t: Scalar, present: Variables) -> PerSwitch:
            return self.switch_values(inputs._replace(t=t, present=present), sides).levels

        def case(case_sides: PerSwitch) -> SlidingFields:
            rates = self._rates_on(inputs, case_sides)
            slope = total_slope(linear_part, inputs.present, rates)
            _, rises = jax.jvp(levels, (inputs.t, inputs.present), (jnp.ones_like(inputs.t), slope))
            towards_b = jnp.where(other_sides > sides, rises, -rises)
            return SlidingFields(rates, jnp.where(locks.is_first_in_slot, towards_b, 0).sum(1))

        return jax.vmap(case)(jnp.vstack([sides, jnp.where(slots, other_sides, sides)]))

    def offsets_towards_b(self, locks: Locks, inputs: StateArguments) -> Float[Array, " slots"]:
        """How far the level of each surface in a slot lies past its threshold; else zero."""
        sides, other_sides, _ = locks
        above_low, below_high = self.level_margins(sides, inputs).reshape(2, -1)
        margins = jnp.where(other_sides > sides, below_high, above_low)
        return -jnp.where(locks.is_first_in_slot, margins, 0).sum(1)

    def are_independent(self, locks: Locks, inputs: StateArguments, fields: SlidingFields) -> Flag:
        """Whether the surfaces in the slots can be slid along together by adding their terms."""
        tolerance = jnp.finfo(inputs.t.dtype).eps ** 0.5
        is_used = locks.slots.any(1)
        jumps = jnp.abs(fields.on_side_a - fields.on_side_b)
        is_coupled = is_used & is_used[:, None] & (jnp.abs(fields.couplings()) > tolerance * jumps)

        def adds_up(together: Array, added: Array, cases: Array) -> Flag:
            return (jnp.abs(together - added) <= tolerance * jnp.abs(cases).sum(0)).all()

        on_every_b = jnp.where(locks.slots.any(0), locks.other_sides, locks.sides)
        together = self._rates_on(inputs, on_every_b)
        added = fields.mixed(is_used.astype(inputs.t.dtype))
        checks = jax.tree.leaves(jax.tree.map(adds_up, together, added, fields.rates))
        return ~is_coupled.any() & all_of(checks)

    def lies_on_delayed_switch(self, inputs: StateArguments) -> Flag:
        """Whether a lag that came to read the present state would find it on a switch."""
        reads_past = self.structure.per_switch(self.structure.reads_past)
        if not reads_past.any():
            return jnp.array(False)
        y = inputs.present.y
        shift = 16 * jnp.finfo(inputs.t.dtype).eps ** 0.5

        def sides_at(sign: int) -> PerSwitch:
            def shifted(x: Array, direction: Array) -> Array:
                return x + sign * shift * direction

            past = [y] * len(inputs.past)
            past = jax.tree.map(shifted, past, generic_direction(past))
            unlocked = jnp.full(reads_past.size, jnp.nan, inputs.t.dtype)
            return self.switch_values(inputs._replace(past=past), unlocked).sides

        return jnp.any((jnp.abs(sides_at(1) - sides_at(-1)) > 0) & reads_past)

    # How far the events are.

    def level_margins(self, sides: PerSwitch, inputs: StateArguments) -> Array:
        """The first part of the `Margins`. One that has no limit is 1."""
        values = self.switch_values(inputs, sides)
        margins = jnp.concatenate([values.levels - values.low, values.high - values.levels])
        return jnp.where(jnp.isfinite(margins), margins, 1)

    def level_sensitivities(
        self, sides: PerSwitch, inputs: StateArguments, direction: StateArguments
    ) -> Array:
        """The derivative of the `level_margins` in a direction of the inputs."""
        return jax.jvp(partial(self.level_margins, sides), (inputs,), (direction,))[1]

    def parameter_sensitivities(self, sides: PerSwitch, inputs: StateArguments) -> Array:
        """Their derivative in a generic direction of the model's parameters."""
        parameters, rest = eqx.partition(self.vector_field.system, eqx.is_inexact_array)

        def margins(parameters: PyTree) -> Array:
            system = eqx.combine(parameters, rest)
            vector_field = dataclasses.replace(self.vector_field, system=system)
            return dataclasses.replace(self, vector_field=vector_field).level_margins(sides, inputs)

        sizes = jax.tree.map(lambda x: jnp.where(x == 0, 1, x), parameters)
        return jax.jvp(margins, (parameters,), (generic_direction(sizes),))[1]

    @jax.jit
    def margins(self, locks: Locks, point: StateArguments) -> Margins:
        """The `Margins`, with 1 for the level of a switch that slides, and for an empty slot."""
        inputs = self.model_inputs(point)
        of_levels = self.level_margins(locks.sides, inputs)
        if not self.slot_count:
            return of_levels

        def of_slots() -> Array:
            fields = self.sliding_fields(locks, inputs)
            velocities = jnp.stack([fields.on_side_a, -fields.on_side_b])
            return jnp.where(locks.slots.any(1), velocities, 1).ravel()

        all_empty = partial(jnp.ones, 2 * self.slot_count, of_levels.dtype)
        return jnp.concatenate(
            [
                jnp.where(at_both_limits(locks.slots.any(0)), 1, of_levels),
                lax.cond(any_over_members(locks.slots.any()), of_slots, all_empty),
            ]
        )


def switches_to_locate(
    vector_field: VectorField, interval: SmoothInterval | None, variables: Variables
) -> SwitchStructure | None:
    """The switches in the state that a run must locate; None if it has none, or cannot."""
    plan = vector_field.plan
    is_wanted = plan.locates_events or plan.watches_switches
    if not (vector_field.events.state.count and is_wanted) or plan.layout.points:
        return None
    equation = SwitchedEquation(vector_field, interval, SwitchStructure())
    inputs = equation.model_inputs(equation.point_without_past(vector_field.t0, variables))
    structure = find_switches(equation.terms, inputs)
    return structure if structure.count else None
