"""Where a variable lag next meets a breakpoint of the past, and so propagates it.

A lag reads the past at the deviating argument alpha(t) = t - tau(t, y(t)). A breakpoint b gives a
new one at each time at which

    alpha(t) = b.

The argument may move forwards or backwards, or jump. Each lag knows the smooth interval that it
reads, so only the two ends of that are candidates. A change of sign across the coming step shows
the crossing, and Newton's method locates it on the extrapolated solution.

Source: Guglielmi and Hairer (2007), "Stiff delay equations", Scholarpedia 2(11), for the terms. It
calls these times breaking points.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core import Flag, Scalar, straight_through, tree_where
from ..._solve import elementwise_value_and_slope
from ..._system import NEVER
from .._past import step_record
from ._mesh import MeshState, StepMesh, VariableDelayState

# An argument that is further past a breakpoint than this share of a whole step has jumped over it.
_JUMPED_BEYOND = 0.01
_NEWTON_STEPS = 3

_ByLag = Float[Array, " lags"]


class LagCrossing(NamedTuple):
    """The first meeting of a lag with a breakpoint.

    Attributes:
        time_ahead: The length of the step that ends on it; NEVER if the coming step has none.
        directions: 1 for the lag that meets it going forwards, -1 going back, and 0 for the others.
        generations: Those of the breakpoint that is met.
        has_jumped: Whether the lag has jumped over it, rather than come up to it.
    """

    time_ahead: Scalar
    directions: _ByLag
    generations: Scalar
    has_jumped: Flag


def next_lag_crossing(
    mesh: StepMesh,
    mesh_state: MeshState,
    steps_taken: Int[Array, ""],
    lags_after: Callable[[Scalar], _ByLag],
    length: Scalar,
) -> LagCrossing:
    """The first crossing within a step of this length.

    `lags_after` predicts the lags at any time after the step's start. All times are counted from
    that start.
    """
    delays = cast(VariableDelayState, mesh_state.variable_delays)

    def arguments(s: Scalar) -> _ByLag:
        return s - lags_after(s)

    def end_of_interval(number: Scalar) -> tuple[Scalar, Scalar]:
        """Its time, and the generations of the breakpoint there; 0 if it has not ended."""
        last_step = mesh.step_at(mesh_state, steps_taken, jnp.full_like(number, NEVER), number)
        record = step_record(mesh_state.step_records, last_step)
        has_ended = (record.interval_number == number) & (number < delays.interval_number)
        generations = jnp.where(has_ended, cast(Array, record.generations), 0)
        return record.start - mesh_state.t + record.length, generations

    # The breakpoint that each lag heads for: the end of its interval, or else the start.
    numbers = jnp.stack([delays.lag_intervals, delays.lag_intervals - 1])
    times, generations = jax.vmap(jax.vmap(end_of_interval))(numbers)
    before, after = lax.stop_gradient(jax.vmap(arguments)(jnp.stack([0 * length, length])))
    passes_end = (generations[0] > 0) & (after > times[0])
    directions = jnp.where(passes_end, 1, -1).astype(length.dtype)
    breakpoints, generations = tree_where(
        passes_end, (times[0], generations[0]), (times[1], generations[1])
    )

    # A lag that was taken to have reached its breakpoint may be just short of it, and must not turn
    # back for that.
    has_jumped = directions * (before - breakpoints) > _JUMPED_BEYOND * mesh.regular.dt
    heads_there = directions * (after - before) > 0
    ends_beyond = directions * (after - breakpoints) > 0
    crosses = (generations > 0) & ends_beyond & (has_jumped | heads_there)
    if delays.resting_lag is not None:
        crosses &= delays.resting_lag.directions == 0

    # The secant shows which comes first, and gives Newton's method its start.
    shares = (breakpoints - before) / jnp.where(heads_there, after - before, 1)
    shares = jnp.where(has_jumped, -1, shares)
    is_first = crosses & (np.arange(crosses.size) == jnp.where(crosses, shares, 2).argmin())
    s = lax.stop_gradient(length * jnp.clip(jnp.where(is_first, shares, 0).sum(), 0, 1))

    def residual(s: Scalar) -> Scalar:
        return jnp.where(is_first & ~has_jumped, arguments(s) - breakpoints, 0).sum()

    for _ in range(_NEWTON_STEPS):
        value, slope = elementwise_value_and_slope(residual)(s)
        s -= value / jnp.where(slope == 0, 1, slope)
        s = straight_through(s, jnp.clip(s, 0, length))

    return LagCrossing(
        time_ahead=jnp.where(crosses.any(), s, NEVER),
        directions=is_first * directions,
        generations=(is_first * generations).sum(),
        has_jumped=(is_first & has_jumped).any(),
    )
