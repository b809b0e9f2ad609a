"""Detecting a change of the rates that is continuous, but is a jump on the scale of the steps.

A function such as u / (|u| + 1e-12) has no switch to locate. The states stay accurate across it,
since the step is shortened until they do. But no stage sees its slope, so the sensitivities lack
all that it adds to them.

Wherever it falls, a jump of the slope by J leaves a cubic term of about J in that step. A smooth
stretch or a corner leaves less than the slope changes by in the steps nearby. So a step counts as a
jump if its cubic term, per unit of time, is many times their change of slope. Those steps lie two
away on either side, since the jump may be shared with a neighbour. The test is this library's own.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import Flag, Number, Scalar, tree_where
from ..._solve import HermiteCubic
from .._loop import AbstractObserver, Step
from .._underflow import underflow_floor
from .._vector_field import Variables

_MIN_CONTRAST = 30
# A jump is negligible below these shares of the largest slope, and of the state over the whole run.
_SHARE_OF_SLOPE = 3e-3
_SHARE_OF_STATE = 1e-6
_SHORTEST_STEP = 1e3  # in roundings of the time


class _PastStep(NamedTuple):
    """What is kept of a step: the largest rates over all states, in units of a negligible jump.

    Attributes:
        curvature: The change of the slope, per unit of time.
        jump: The cubic term per unit of time, if it stood out from the step two earlier; or else 0.
    """

    curvature: Scalar
    jump: Scalar


class JumpRecord(NamedTuple):
    """The last two steps, the verdict, and for each state the size of a negligible jump."""

    earlier: _PastStep
    last: _PastStep
    has_found_jump: Flag
    negligible: tuple[Array, ...]


class JumpDetector(AbstractObserver[JumpRecord]):
    """Finds whether any state's slope jumps within a step.

    Attributes:
        duration: Of the run.
        dt: The fixed step, or 0. A shorter one ends at a breakpoint, and is passed over, since a
            delay may rightly bring a jump into it.
    """

    duration: Scalar
    dt: Number

    def init(self, variables: Variables) -> JumpRecord:
        zero = jnp.zeros((), variables.y[0].dtype)
        no_step = _PastStep(curvature=zero + jnp.inf, jump=zero)
        negligible = tuple(jnp.full_like(y, underflow_floor(y.dtype)) for y in variables.y)
        return JumpRecord(no_step, no_step, jnp.array(False), negligible)

    def update(self, record: JumpRecord, step: Step) -> JumpRecord:
        start, length, cubics = lax.stop_gradient((step.start, step.length, step.states))
        duration = lax.stop_gradient(self.duration).astype(length.dtype)
        dt = lax.stop_gradient(jnp.asarray(self.dt, length.dtype))

        def negligible_after(cubic: HermiteCubic, before: Array) -> Array:
            of_slopes = _SHARE_OF_SLOPE * (jnp.abs(cubic.slope) + jnp.abs(cubic.slope_at(1)))
            return jnp.maximum(
                before, of_slopes + _SHARE_OF_STATE / duration * jnp.abs(cubic.value)
            )

        negligible = tuple(map(negligible_after, cubics, record.negligible))

        def largest(values: Iterable[Array]) -> Scalar:
            sizes = (jnp.abs(x / unit).max() for x, unit in zip(values, negligible, strict=True))
            return reduce(jnp.maximum, sizes)

        cubic_term = largest(cubic.cubic_term for cubic in cubics)
        slope_change = largest(cubic.slope_at(1) - cubic.slope for cubic in cubics)
        curvature = (slope_change + cubic_term) / length
        jump = cubic_term / length
        stands_out = (cubic_term > 1) & (jump > _MIN_CONTRAST * record.earlier.curvature)
        is_confirmed = record.earlier.jump > _MIN_CONTRAST * curvature

        present = _PastStep(curvature, jnp.where(stands_out, jump, 0))
        rounding = jnp.finfo(length.dtype).eps * (jnp.abs(start) + duration)
        earlier, last, has_found_jump = tree_where(
            length > jnp.maximum(_SHORTEST_STEP * rounding, 0.99 * dt),
            (record.last, present, record.has_found_jump | is_confirmed),
            (record.earlier, record.last, record.has_found_jump),
        )
        return JumpRecord(earlier, last, has_found_jump, negligible)
