"""The acceptance test for a state at which Newton's method has stopped.

A short step proves little: it is short wherever the slope is steep, and it is zero wherever the
rates are lost in rounding, as they are all around a degenerate root. So the residual F is compared
with its own change under small shifts h_j of each state in turn:

    |F(y)| <= 0.1 sum_j |F(y + h_j e_j) - F(y)| + rounding error,    h_j about 1e-6 y_j.

This form of the test is the library's own. It is a componentwise backward error, taken from
differences and not from the Jacobian, which may be infinite or zero. It needs no units.

A second test finds the equilibria at which F has a limit but no derivative, as a ratio x / y has at
x = y = 0. Those are called singular. Where there is a derivative, small amounts a_j of the states
that are zero act independently and in proportion, so that

    F(y + 2 sum_j a_j) - 2 sum_j F(y + a_j)

vanishes faster than the amounts do.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import AnyArray, Flag
from .._system import SmoothPiece, States, System
from ._steady_equations import NEGLIGIBLE, SMALLEST_STATE, evaluate_steady

# Shifts of a state, relative to itself.
_SMALL_SHIFT = 1e-6
_HUGE_SHIFT = 1e20
# The rounding error of a rate, relative to the size of its terms.
_RELATIVE_ROUNDING = 1e-13
# The two amounts that test for a derivative, and the share of them that the other states get.
_TEST_AMOUNTS = np.array([1e-22, 1e-32])
_BACKGROUND = 1e-15


class EquilibriumCheck(NamedTuple):
    """The outcome of the acceptance test.

    Attributes:
        y: the state, with zero for each entry that the equations cannot tell from zero.
        is_steady: whether the test was passed.
        rounding: the rounding error to expect in each rate.
        piece: the smooth piece that was asked for, or else the one that holds at the state.
        margins: the relative distance from each switch, positive inside that piece.
    """

    y: States
    is_steady: Flag
    rounding: States
    piece: Bool[Array, " switches"]
    margins: Float[Array, " switches"]


def check_equilibrium(
    system: System, y: States, piece: SmoothPiece, uncertainty: States
) -> EquilibriumCheck:
    """Test whether `y` is an equilibrium.

    `uncertainty` is the absolute error that each state may have, besides a small relative one.
    """
    if system.arrangement.is_joined:
        # The far end of a profile may have been rounded to zero, though its neighbour feeds it.
        uncertainty = jnp.maximum(uncertainty, 100 * SMALLEST_STATE)

    # One batch holds y itself, and then y with each state in turn nudged, halved and made huge.
    shifts = (_SMALL_SHIFT * y + uncertainty, -y / 2, _HUGE_SHIFT * y)
    probes = y + jnp.concatenate([jnp.zeros((1, y.size)), *map(jnp.diag, shifts)])
    at_probes = jax.vmap(lambda y: evaluate_steady(system, y, piece))(probes)
    at_y = jax.tree.map(lambda x: x[0], at_probes)
    if_nudged, if_halved, if_huge = jnp.split(jnp.abs(at_probes.residual[1:] - at_y.residual), 3)

    def finite_sum(changes: Array) -> States:
        return jnp.sum(jnp.where(jnp.isfinite(changes), changes, 0), axis=0)

    # Halving the states shows how large the terms are that cancel in each rate.
    rounding = _RELATIVE_ROUNDING * finite_sum(if_halved) + 10 * NEGLIGIBLE

    def has_no_effect(changes: Array) -> Bool[Array, " states"]:
        return jnp.all(changes <= rounding, axis=1)

    # A state that has no effect at any size lies on a line of equilibria, and stays where it is.
    is_zero = has_no_effect(if_halved) & ~has_no_effect(if_huge)
    is_steady = jnp.all(jnp.abs(at_y.residual) <= 0.1 * finite_sum(if_nudged) + rounding)
    active_piece = at_y.gaps < 0 if piece is None else cast(Array, piece)
    return EquilibriumCheck(
        y=jnp.where(is_zero, 0, y),
        is_steady=is_steady,
        rounding=rounding,
        piece=active_piece,
        margins=at_y.margins(active_piece),
    )


def is_singular_state(xp: ModuleType, rates: Callable[[AnyArray], AnyArray], y: AnyArray) -> Flag:
    """Whether the steady equations have no derivative at `y`, in the states that are zero there.

    `rates` evaluates them at each row of an array, with the true minima. Only the rates that are
    exactly zero at `y` are examined, since the test's amounts are lost in any other.
    """
    is_zero = y == 0
    one_by_one = (xp.eye(y.size) + _BACKGROUND) * is_zero * is_zero[:, None]
    directions = xp.vstack([one_by_one, 2 * one_by_one.sum(0)])
    shifts = (_TEST_AMOUNTS[:, None, None] * directions).reshape(-1, y.size)
    values = rates(y + xp.vstack([shifts, 0 * y]))

    # The axes are (amount, direction, rate).
    slopes = (values[:-1] - values[-1]).reshape(2, -1, y.size) / _TEST_AMOUNTS[:, None, None]
    larger, smaller = xp.abs(slopes[:, -1] - 2 * slopes[:, :-1].sum(1))
    is_negligible = smaller <= 1e-6 * xp.abs(slopes[1]).sum(0) + 1e-9
    has_derivative = is_negligible | (smaller < 0.5 * larger)
    return xp.any(is_zero & (values[-1] == 0) & ~has_derivative)
