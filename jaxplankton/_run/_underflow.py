"""An extended range, for densities that fall by hundreds of decades and come back.

A Runge-Kutta step keeps the relative accuracy of a density at any size, so no logarithm is needed
until the floating-point numbers run out. That happens near a floor F. Below it, a density y is held
as the number F u, with the angle

    a = pi/4 + log(y / F) / 2,    u = tan(a) if a > 0, and u = a otherwise,

and the equations are given F (1 + max(u, 0)^2) / 2 in its place. If y' = r y, the held value then
changes at just the rate that the equations return. So this is exact for a state that multiplies
every term of its own rate. The tangent joins the two ranges smoothly, as derivatives need.

Above the floor nothing changes. So, unlike integration in logarithms throughout, it keeps a
conserved total to rounding and lets a state be zero. The scheme is this library's own.
"""

import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._core import AnyArray, Status, Tree, array_namespace, tree_where

# Stands in for a status. The extended range costs time, so most runs are first tried without it.
NEEDS_EXTENDED_RANGE = -1


def underflow_floor(dtype: Any) -> float:
    """F. It lies far enough above the smallest number to leave room for a product with rates."""
    return 1e-270 if np.dtype(dtype).itemsize == 8 else 1e-30


def is_below_floor(held: AnyArray) -> AnyArray:
    """Whether a held value stands for a positive density below the floor.

    Zero is an absent species, and a value far below zero is a truly negative one.
    """
    floor = underflow_floor(held.dtype)
    widest_angle = 1e30 if held.dtype.itemsize == 8 else 1e7
    return (held < floor) & (held > -widest_angle * floor) & (held != 0)


def _positive_u(held: Array) -> Array:
    # It is divided before it is squared, or XLA would square the floor, which underflows.
    floor = underflow_floor(held.dtype)
    return jnp.where((held > 0) & (held < floor), held / floor, 0)


@jax.custom_jvp
def _model_input(held: Array) -> Array:
    stand_in = underflow_floor(held.dtype) / 2 * (1 + _positive_u(held) ** 2)
    return jnp.where(is_below_floor(held), stand_in, held)


@_model_input.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # One factor for reverse mode to keep, where the formula's own derivative would leave four.
    (held,) = primals
    (tangent,) = tangents
    slope = jnp.where(is_below_floor(held), _positive_u(held), 1)
    return _model_input(held), slope * tangent


def to_model_inputs(held: Tree) -> Tree:
    """The states that the equations are given for these held values."""
    return jax.tree.map(_model_input, held)


def to_extended_range(densities: Tree) -> Tree:
    """The values that are held for these densities."""

    def hold(y: Array) -> Array:
        floor = underflow_floor(y.dtype)
        is_below = (y > 0) & (y < floor)
        angle = np.pi / 4 + jnp.log(jnp.where(is_below, y, floor) / floor) / 2
        u = jnp.where(angle > 0, jnp.tan(angle), angle)
        return jnp.where(is_below, floor * u, y)

    return jax.tree.map(hold, densities)


def from_extended_range(held: Tree) -> Tree:
    """The densities for which these values are held. The very smallest underflow to zero."""

    def density(x: AnyArray) -> AnyArray:
        xp = array_namespace(x)
        floor = underflow_floor(x.dtype)
        is_below = is_below_floor(x)
        u = xp.where(is_below, x, 0) / floor
        angle = xp.where(u > 0, xp.arctan(u), u)
        return xp.where(is_below, floor * xp.exp(2 * angle - np.pi / 2), x)

    return jax.tree.map(density, held)


def log_of_held(held: Array) -> Array:
    """The logarithm of the size of a density, however far below the floor it is held."""
    floor = underflow_floor(held.dtype)
    is_below = is_below_floor(held)
    u = jnp.where(is_below, held, 0) / floor
    angle = jnp.where(u > 0, jnp.arctan(u), u)
    return jnp.where(is_below, math.log(floor) + 2 * angle - np.pi / 2, jnp.log(jnp.abs(held)))


def held_after_pulse(held: Array, before: Array, after: Array) -> Array:
    """The held value, once a pulse has changed the equations' input from `before` to `after`.

    A density below the floor is scaled in that ratio, unless the pulse has refilled it.
    """
    floor = underflow_floor(held.dtype)
    is_scaled = is_below_floor(held) & (after > 0) & (after < 1e6 * floor)
    u = jnp.where(is_scaled, held, 0) / floor
    new, old = tree_where(is_scaled, (after, before), (1, 1))
    angle = jnp.where(u > 0, jnp.arctan(u), u) + (jnp.log(new) - jnp.log(old)) / 2
    below_floor = jnp.where(angle > 0, jnp.tan(angle), angle)
    above_floor = jnp.exp(2 * angle - np.pi / 2)
    scaled = floor * jnp.where(angle > np.pi / 4, above_floor, below_floor)
    return jnp.where(is_scaled, scaled, to_extended_range(after))


def is_scarce(low: AnyArray, high: AnyArray, lost: float = 0.66) -> AnyArray:
    """Whether a trough is so low that, added to the peak, it loses this share of its digits."""
    return (low >= 0) & (low < np.finfo(low.dtype).eps ** lost * high)


class UnderflowState(enum.IntEnum):
    """What has become of a state so far, with respect to the floor."""

    NOT_YET_PRESENT = 0
    PRESENT = 1
    UNDERFLOWED = 2
    REFILLED = 3  # from below the floor at once, by an inflow
    REGROWN = 4  # from below the floor by degrees, so that the depth of the trough has mattered


def next_underflow_state(state: Array, held: Array) -> Array:
    """The `UnderflowState` after one more look at the held value."""
    floor = underflow_floor(held.dtype)
    size = jnp.abs(held)
    is_below = (size < floor) | is_below_floor(held)

    appears = (state == UnderflowState.NOT_YET_PRESENT) & ~is_below
    was_above = (state == UnderflowState.PRESENT) | (state == UnderflowState.REFILLED)
    returns = (state == UnderflowState.UNDERFLOWED) & ~is_below
    transitions = (
        (appears, UnderflowState.PRESENT),
        (was_above & is_below, UnderflowState.UNDERFLOWED),
        (returns & (size > 1e6 * floor), UnderflowState.REGROWN),
        (returns & (size > 1e12 * floor), UnderflowState.REFILLED),
    )
    for happens, following in transitions:
        state = jnp.where(happens, np.int32(following), state)
    return state


def status_after_underflow(status: AnyArray, states: Int[AnyArray, "states *members"]) -> AnyArray:
    """The status of a run without the extended range, or `NEEDS_EXTENDED_RANGE` if it needs one.

    A state that has underflowed to zero may also cause a blow-up, or stop development.
    """
    xp = array_namespace(status)
    may_be_caused = (status == Status.OK) | (status == Status.BLEW_UP)
    may_be_caused |= status == Status.INVALID_DELAY
    has_underflowed = xp.any(states >= UnderflowState.UNDERFLOWED, 0)
    return xp.where(may_be_caused & has_underflowed, NEEDS_EXTENDED_RANGE, status)
