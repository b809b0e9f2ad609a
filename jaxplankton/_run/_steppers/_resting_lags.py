"""A state-dependent lag that comes to rest on a jump of the past.

The past jumps at a pulse, and may in the history. A lag reads it at alpha(t) = t - tau(t, y). If
what it reads before the jump drives alpha forwards, and what it reads after drives it back, alpha
stays at the jump. The solution then slides, as at a switch in the state (`_run/_switching`): its
rates are the mixture of those for the two readings that keeps d(alpha)/dt at zero.

Whether a lag comes to rest, or leaves, is decided at the end of each step. Steps end about where it
leaves, which the secant through the last two velocities shows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend import any_over_members, depends_on_argument
from ..._core import Flag, Scalar, tree_where
from ..._system import NEVER, LagLaw, generic_state
from .._switching import SlidingFields
from .._vector_field import VectorField

_ByLag = Float[Array, " lags"]

# So many crossings in a row that take no time show lags that are caught at different jumps.
_MAX_STALLED_STEPS = 256


class RestingLag(NamedTuple):
    """Whether a lag rests on a jump. Side a is the smooth interval that it is noted to read.

    Attributes:
        directions: For each lag, what is added to that interval's number to give side b; 0 unless
            it rests. Lags that are equal rest together.
        margins: The velocity of alpha towards b on side a, and towards a on side b.
        slopes: How fast those have changed in the last step.
        stalled_steps: How many steps in a row the lags have cut to nothing.
    """

    directions: _ByLag
    margins: Float[Array, " 2"]
    slopes: Float[Array, " 2"]
    stalled_steps: Int[Array, ""]

    @classmethod
    def at_start(cls, lags: _ByLag) -> "RestingLag":
        zeros = jnp.zeros(2, lags.dtype)
        return cls(jnp.zeros_like(lags), zeros, zeros, jnp.int32(0))

    @property
    def is_at_rest(self) -> Flag:
        return (self.directions != 0).any()

    @property
    def is_caught(self) -> Flag:
        return self.stalled_steps > _MAX_STALLED_STEPS

    def released_if(self, is_released: Flag) -> "RestingLag":
        """Let go of the lag, since it or the rates may have jumped. It may come to rest anew."""
        return self._replace(directions=jnp.where(is_released, 0, self.directions))

    def time_to_leave(self, dt: Scalar) -> Scalar:
        """The length of a step that ends just after the lag leaves; NEVER if it shows no sign."""
        times = self.margins / jnp.where(self.slopes < 0, -self.slopes, 1)
        overshoot = jnp.finfo(dt.dtype).eps ** 0.5 * dt
        return jnp.where(self.is_at_rest & (self.slopes < 0), times + overshoot, NEVER).min()


def lag_may_rest(vector_field: VectorField) -> bool:
    """Whether the past may jump, and some lag depends on the state."""
    system = vector_field.system
    past_may_jump = system.pulses or not vector_field.has_constant_history
    if not (past_may_jump and system.variable_lag_kernels):
        return False

    def lags(scale: Scalar) -> list[Scalar]:
        y = tuple(scale * x for x in generic_state(system, scale.dtype))
        return [law.delay for law in system.delay_laws(0.0, y) if isinstance(law, LagLaw)]

    return depends_on_argument(lags)


def resting_lag_after_step(
    resting: RestingLag,
    intervals: _ByLag,
    lags: _ByLag,
    arrivals: _ByLag,
    length: Scalar,
    fields_for: Callable[[_ByLag, _ByLag], SlidingFields],
) -> tuple[RestingLag, _ByLag]:
    """The resting lag after a step, and the interval that each lag then reads.

    Args:
        resting: During the step.
        intervals: The number of the interval that each lag reads, past any breakpoint just met.
        lags: At the step's end.
        arrivals: The direction in which a lag has just come up to a breakpoint; 0 for the others.
        length: Of the step.
        fields_for: The rates and velocities at the step's end, from the intervals on side a and
            the `directions`.
    """
    is_arriving = arrivals != 0
    is_tried = is_arriving.any() & ~resting.is_at_rest
    is_equal = is_tried & (lags == jnp.where(is_arriving, lags, 0).sum())
    directions = jnp.where(is_equal, -arrivals.sum(), resting.directions)
    on_side_a = jnp.where(is_equal, jnp.where(is_arriving, intervals, 0).sum(), intervals)

    def find_margins() -> Array:
        fields = fields_for(on_side_a, directions)
        return jnp.concatenate([fields.on_side_a, -fields.on_side_b])

    is_candidate = is_tried | resting.is_at_rest
    margins = lax.cond(any_over_members(is_candidate), find_margins, lambda: resting.margins)
    rests = is_candidate & (margins > 0).all()
    leaves_for_b = resting.is_at_rest & (margins[0] > 0) & ~rests
    intervals = jnp.where(rests, on_side_a, intervals + leaves_for_b * directions)

    has_secant = resting.is_at_rest & (length > 0)
    slopes = jnp.where(
        has_secant, (margins - resting.margins) / jnp.where(has_secant, length, 1), 0
    )
    at_rest = resting._replace(directions=directions, margins=margins, slopes=slopes)
    return tree_where(rests, at_rest, resting.released_if(jnp.array(True))), intervals
