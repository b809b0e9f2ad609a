"""What a run knows of its switches in the state, and what a stepper shows of each step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._backend import StateArguments
from ..._core import Flag, Scalar
from ..._system import NEVER
from .._vector_field import Variables
from ._equation import Locks, Margins, PerSwitch, SwitchedEquation


class SwitchState(NamedTuple):
    """Where a run stands among its switches. Only `aim` has derivatives.

    Attributes:
        locks: Between steps, only the switches that the solution is on or next to are locked.
        levels: At the end of the last step.
        tolerances: A level that is further than this from that value has jumped.
        slack: What is added to each margin, since a crossing is passed a little off its surface.
        aim: The time at which the next step is to end, since the last was rejected; or NEVER.
        aimed: The margins that reach zero there.
        rejections: How many steps have been rejected since `last_progress`.
        last_progress: The time at which the run was last seen to get on.
        has_slid: Whether it has slid along a surface.
        is_abandoned: Whether it has given up locating, and evaluates `rhs` as it stands.
        has_lost_derivative: Whether its derivatives miss something that a switch does to them.
        is_undefined: Whether it has slid along a surface at which a delayed term jumps.
    """

    locks: Locks
    levels: PerSwitch
    tolerances: PerSwitch
    slack: Margins
    aim: Scalar
    aimed: Bool[Array, " margins"]
    rejections: Int[Array, ""]
    last_progress: Scalar
    has_slid: Flag
    is_abandoned: Flag
    has_lost_derivative: Flag
    is_undefined: Flag

    @classmethod
    def at_start(cls, equation: SwitchedEquation) -> "SwitchState":
        t = equation.vector_field.t0
        count = equation.structure.count
        zeros = jnp.zeros(count, t.dtype)
        margins = 2 * (count + equation.slot_count)
        no = jnp.array(False)
        return cls(
            locks=Locks(zeros + jnp.nan, zeros, jnp.zeros((equation.slot_count, count), bool)),
            levels=zeros,
            tolerances=zeros,
            slack=jnp.zeros(margins, t.dtype),
            aim=jnp.full((), NEVER, t.dtype),
            aimed=jnp.zeros(margins, bool),
            rejections=jnp.int32(0),
            last_progress=jnp.full((), -NEVER, t.dtype),
            has_slid=no,
            is_abandoned=no,
            has_lost_derivative=no,
            is_undefined=no,
        )


class TrialStep(NamedTuple):
    """A step that was taken with the switches locked.

    Attributes:
        start: Its time, as the stepper counts time.
        length: Its length.
        point_at: Its dense output, from the time since its start. It is a pytree.
        end: The variables at its end.
        counts: False if it is idle, or has been rejected for its error.
        is_at_aim: Whether it ends at the `SwitchState.aim`.
    """

    start: Scalar
    length: Scalar
    point_at: Callable[[Scalar], StateArguments]
    end: Variables
    counts: Flag
    is_at_aim: Flag
