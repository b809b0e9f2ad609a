"""Finding where a step that was taken with its switches locked first crosses one.

The margins m are sampled along the step's dense output. A sample below zero brackets a crossing,
whose time s solves m(s) = 0 by Newton's method, safeguarded by bisection. A parabola through three
samples shows a dip below zero between them, and the step is then cut at its bottom.

Two more Newton steps, which are differentiated, give ds/dp = -(dm/dp) / (dm/ds) for any parameter
p. One step ends at that time and the next begins there, so their derivatives add the term
(f_before - f_after) ds/dp to the sensitivities. That is the saltation matrix, in either mode.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._backend import StateArguments
from ..._core import Flag, Scalar, map_floats, straight_through
from ..._solve import elementwise_value_and_slope, safeguarded_newton
from ..._system import NEVER
from ._equation import Margins, SwitchedEquation, at_both_limits, generic_direction
from ._state import SwitchState, TrialStep

# Newton's steps for each interval that a step is sampled in, since a long step gets more of both.
_SEARCH_STEPS = 3
# In units of the rounding error of a margin: how far below zero it must fall to count, and how near
# two must come to zero together to count as one event.
_HYSTERESIS = 8
_COINCIDENCE = 64


class SampledMargins(NamedTuple):
    """The margins along a step, with their slack.

    Attributes:
        offsets: The evenly spaced times since the step's start, with both its ends.
        margins: At those times.
        scales: The size of the numbers that each margin is a difference of.
    """

    offsets: Float[Array, " samples"]
    margins: Float[Array, "samples margins"]
    scales: Margins

    @property
    def rounding(self) -> Margins:
        return jnp.finfo(self.scales.dtype).eps * self.scales

    @property
    def tolerances(self) -> Margins:
        """A step that ends with a margin this near to zero has reached its event."""
        return jnp.finfo(self.scales.dtype).eps ** 0.5 * self.scales

    def outside(self, is_aimed: Flag, level_count: int) -> Bool[Array, "samples margins"]:
        """Marks the samples that lie beyond an event.

        A level that starts outside belongs to a switch that is crossed together with the last one.
        It waits until a step has reached its aim. A velocity that starts outside has jumped.
        """
        start = self.margins[0]
        is_outside = self.margins < -jnp.where(
            is_aimed, self.tolerances, _HYSTERESIS * self.rounding
        )
        has_jumped = (np.arange(start.size) >= level_count) & (start < -self.tolerances)
        return jnp.vstack([has_jumped, is_outside[1:]]) & ~(is_aimed & (start < 0))

    def first_dip(self) -> Scalar:
        """The time of the first minimum below zero between samples that are all above; or NEVER."""
        before = self.margins[:-2]
        middle = self.margins[1:-1]
        after = self.margins[2:]
        curvature = before - 2 * middle + after
        shift = (before - after) / jnp.where(curvature > 0, 2 * curvature, 1)
        bottom = middle - shift * (before - after) / 4

        are_inside = (before > self.tolerances) & (middle >= 0) & (after >= 0)
        is_between = (curvature > 0) & (jnp.abs(shift) < 1)
        dips = are_inside & is_between & (bottom < -_HYSTERESIS * self.rounding)
        return jnp.where(dips, self.offsets[1:-1, None] + shift * self.offsets[1], NEVER).min()


def sample_margins(
    equation: SwitchedEquation, state: SwitchState, step: TrialStep, intervals: int
) -> SampledMargins:
    offsets = step.length * np.linspace(0, 1, intervals + 1, dtype=step.length.dtype)
    margins = jax.vmap(lambda s: equation.margins(state.locks, step.point_at(s)))(offsets)

    end = equation.model_inputs(step.point_at(step.length))
    of_levels = equation.level_sensitivities(state.locks.sides, end, generic_direction(end))
    of_slots = jnp.abs(margins[-1, of_levels.size :]).reshape(2, -1).sum(0)
    scales = jnp.concatenate([jnp.abs(of_levels), of_slots, of_slots])
    # At a threshold of zero, it is the change across the step that sets the rounding.
    scales = jnp.where(jnp.isfinite(scales), scales, 0) + jnp.abs(margins - margins[0]).max(0)
    return SampledMargins(offsets, margins + state.slack, scales)


class SwitchCrossing(NamedTuple):
    """The first event within a step.

    Attributes:
        offset: Its time since the step's start, with its derivatives.
        margins: Those that reach zero there, and belong to one surface.
        is_differentiable: False if a change of the parameters would part that surface in two.
    """

    offset: Scalar
    margins: Bool[Array, " margins"]
    is_differentiable: Flag


def _margins_and_slopes(
    equation: SwitchedEquation, state: SwitchState, step: TrialStep, s: Scalar
) -> tuple[Margins, Margins]:
    def margins(s: Scalar) -> Margins:
        return equation.margins(state.locks, step.point_at(s)) + state.slack

    return elementwise_value_and_slope(margins)(s)


def _only(is_chosen: Array, values: Array) -> Scalar:
    return jnp.where(is_chosen, values, 0).sum()


def _same_surface(
    equation: SwitchedEquation,
    state: SwitchState,
    step: TrialStep,
    samples: SampledMargins,
    s: Scalar,
    is_first: Bool[Array, " margins"],
) -> tuple[Bool[Array, " margins"], Flag]:
    """The margins of the surface that the first has reached at `s`, and whether they move as one.

    A model may test one threshold several times, as in (x > c) * a + (x <= c) * b, and those tests
    must change together. They reach zero at one time, which a change of the state shifts alike.
    """
    sides = state.locks.sides
    if sides.size == 1:
        return is_first, jnp.array(True)
    level_count = 2 * sides.size
    is_first_level = is_first[:level_count]

    def inputs_at(s: Scalar) -> StateArguments:
        return equation.model_inputs(step.point_at(s))

    inputs, motion = jax.jvp(inputs_at, (s,), (jnp.ones_like(s),))
    margins, slopes = jax.jvp(partial(equation.level_margins, sides), (inputs,), (motion,))
    sizes = jax.tree.map(lambda x, dx: jnp.abs(x) + step.length * jnp.abs(dx), inputs, motion)
    in_state = equation.level_sensitivities(sides, inputs, generic_direction(sizes))
    in_parameters = equation.parameter_sensitivities(sides, inputs)

    def mismatch(changes: Array) -> Array:
        """What is left of each change, after the shift in time that undoes that of the first."""
        return jnp.abs(changes - slopes * _only(is_first_level, changes / slopes))

    tolerance = jnp.finfo(s.dtype).eps ** (1 / 3)
    rounding = _COINCIDENCE * samples.rounding[:level_count]
    coincides = (slopes < 0) & (mismatch(margins + state.slack[:level_count]) <= rounding)
    is_parallel = mismatch(in_state) <= tolerance * jnp.abs(in_state)
    is_free = ~at_both_limits(state.locks.slots.any(0))
    is_same = coincides & is_parallel & is_free & is_first_level.any()
    would_part = mismatch(in_parameters) > tolerance * jnp.abs(in_parameters) + rounding
    on_surface = is_first | jnp.pad(is_same, (0, is_first.size - level_count))
    return on_surface, ~(is_same & would_part).any()


def first_crossing(
    equation: SwitchedEquation,
    state: SwitchState,
    step: TrialStep,
    samples: SampledMargins,
    outside: Bool[Array, "samples margins"],
) -> SwitchCrossing:
    """Locate the event before the first sample that is `outside`."""
    constants = map_floats(lax.stop_gradient, (equation, state, step))
    after = outside.any(1).argmax()
    before = jnp.maximum(after - 1, 0)
    low = samples.offsets[before]
    high = samples.offsets[after]
    sizes = jnp.abs(samples.margins[before]) + jnp.abs(samples.margins[after])

    def least_margin(s: Scalar) -> tuple[Scalar, Scalar, Bool[Array, " margins"]]:
        margins, slopes = _margins_and_slopes(*constants, s)
        is_least = (
            np.arange(sizes.size) == jnp.where(outside[after], margins / sizes, NEVER).argmin()
        )
        return _only(is_least, margins), _only(is_least, slopes), is_least

    steps = _SEARCH_STEPS * (samples.offsets.size - 1)
    # The search starts from the far end, since a switch that has just been passed is at zero too.
    s = safeguarded_newton(
        lambda s: least_margin(s)[:2], high, low, high, rising=np.False_, steps=steps
    )
    s = jnp.clip(s, low, high)
    *_, is_first = least_margin(s)
    margins, is_differentiable = _same_surface(*constants, samples, s, is_first)

    def newton_step(s: Scalar, _: None) -> tuple[Scalar, None]:
        margin, slope = (_only(is_first, x) for x in _margins_and_slopes(equation, state, step, s))
        # What has jumped did so at the step's start, and moves with that.
        is_usable = (after > 0) & (slope < 0) & jnp.isfinite(margin / slope)
        s -= jnp.where(is_usable, margin, 0) / jnp.where(is_usable, slope, 1)
        return straight_through(s, jnp.clip(s, low, high)), None

    s, _ = lax.scan(newton_step, s, length=2)
    return SwitchCrossing(s, margins, is_differentiable)
