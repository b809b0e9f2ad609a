"""Watching the switches in the state, for a run that is hoped to meet none of them.

Many switches are guards that no run reaches, as in `jnp.where(x + y > 0, x / (x + y), 0)`, and
locating costs several times as much as a step. So a run is first made as for a smooth model, and
only measures the *clearance* of each level from the limits of its first side. If a sample of that
is below zero, or the parabola through three samples comes near to zero, the run ends with
`NEEDS_SWITCH_LOCATION`. It is then made again with its switches located.

RK4 samples at its stages, where the past is at hand. The clearances are there the rates of further
variables, which turn NaN at a switch. diffrax samples each step's cubic (`_switching_diffrax.py`).
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ..._backend import StateArguments, SwitchStructure
from ..._core import map_floats
from ..._solve import HermiteCubic
from ..._system import Components, DelayedValue, System
from .._breakpoints import SmoothInterval
from .._runge_kutta import RungeKuttaState
from .._vector_field import Variables, VectorField
from ._equation import PerSwitch, SwitchedEquation

_FAR = 1e20  # A clearance is cut off here, so that its integral stays finite in 32 bits.


def can_watch(system: System, structure: SwitchStructure) -> bool:
    """Whether the levels can be computed from what a vector field is given."""
    return not (system.variable_lag_kernels and any(structure.reads_past))


def first_sides(equation: SwitchedEquation, variables: Variables) -> PerSwitch:
    """The side of each switch at the start of a run."""
    vector_field = equation.vector_field
    inputs = equation.model_inputs(equation.point_without_past(vector_field.t0, variables))
    unlocked = jnp.full(equation.structure.count, jnp.nan, vector_field.plan.dtype)
    return lax.stop_gradient(equation.switch_values(inputs, unlocked).sides)


def clearances_at(equation: SwitchedEquation, sides: PerSwitch, point: StateArguments) -> PerSwitch:
    """How far each level lies within its side; NaN for one that has left it.

    The knots of a table that proves to be continuous are always far.
    """
    equation, point = map_floats(lax.stop_gradient, (equation, point))
    values = equation.switch_values(equation.model_inputs(point), sides)
    clearances = jnp.minimum(values.levels - values.low, values.high - values.levels)
    structure = equation.structure
    is_harmless = (values.are_continuous > 0) & structure.per_switch(structure.only_jumps)
    clearances = jnp.where((clearances < _FAR) & ~is_harmless, clearances, _FAR)
    return jnp.where(clearances < 0, jnp.nan, clearances)


class WatchedVectorField(VectorField):
    """A `VectorField` whose variables have `clearances`.

    Attributes:
        structure: The switches that are watched.
        sides: The side of each at the start.
    """

    structure: SwitchStructure = dataclasses.field(kw_only=True)
    sides: PerSwitch = dataclasses.field(kw_only=True)

    @classmethod
    def at_start(
        cls, equation: SwitchedEquation, variables: Variables
    ) -> tuple["WatchedVectorField", Variables]:
        """The vector field of this equation, and these first variables with their clearances."""
        plain = equation.vector_field
        sides = first_sides(equation, variables)
        fields = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
        watched = cls(**fields, structure=equation.structure, sides=sides)
        return watched, variables._replace(clearances=(jnp.zeros_like(sides),))

    def nonlinear_part(
        self,
        t: ArrayLike,
        variables: Variables,
        lagged: Sequence[Components],
        interval: SmoothInterval | None = None,
        variable_outputs: Sequence[DelayedValue] = (),
    ) -> Variables:
        plain = variables._replace(clearances=())
        rates = super().nonlinear_part(t, plain, lagged, interval, variable_outputs)
        if not variables.clearances:
            return rates

        without_noise = dataclasses.replace(self, white_noise=None)
        equation = SwitchedEquation(without_noise, interval, self.structure)
        point = equation.point_without_past(jnp.asarray(t), plain)
        point = point._replace(past=[*lagged, *point.past[len(lagged) :]])
        return rates._replace(clearances=(clearances_at(equation, self.sides, point),))

    def checked_step(self, end: RungeKuttaState, cubics: Variables) -> RungeKuttaState:
        def checked(clearance: Array, cubic: HermiteCubic) -> Array:
            # The parabola sinks below its chord by 3/4 of the cubic term.
            may_dip = jnp.minimum(cubic.slope, cubic.slope_at(1)) < cubic.cubic_term
            return lax.stop_gradient(jnp.where(may_dip, jnp.nan, clearance))

        clearances = tuple(map(checked, end.variables.clearances, cubics.clearances))
        return end._replace(variables=end.variables._replace(clearances=clearances))
