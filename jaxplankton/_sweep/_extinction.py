"""Telling a state that dies out from one that is in a trough.

A rare state grows or declines at its invasion rate, which the other states and the forcing set. It
is bound to die out only if that rate is negative and will stay so. The run itself measures the
rate, as the slope of the state's logarithm. Three things are asked as evidence that it will last:

- the decline does not slow from one quarter of the window to the next,
- the other states have settled, to rest or to an oscillation,
- the window has seen what the forcing does, or no time to come lets the state grow.

These rules and their thresholds are this library's own. The code is written for one member.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import Scalar
from .._run import underflow_floor
from .._system import States, System, count_pulses, overrun_in_rates

_EXTINCTION_RTOL = 1e-6  # of the most that a state has held
_FADING_RTOL = 1e-3  # likewise, for a state whose decline no longer unsettles the rest
_STEADY_RTOL = 1e-4  # of a state's size, over the last quarter
_MIN_DECLINE_RATIO = 0.5  # of the fall of the logarithm in a quarter, to that in the one before
_RANGE_SLACK = 0.1  # of an oscillation's range, by which it may pass that of the quarter before

# The forcing is probed up to so many times the run's length, at shares of that time which crowd
# towards its start and fall in with no period.
_HORIZON = 64
_FORCING_PROBES = (np.arange(256) * (np.sqrt(5) - 1) / 2 % 1) ** 3

_StateFlags = Bool[Array, " states"]
_BySubinterval = Float[Array, "states subintervals *space"]


class StateRanges(NamedTuple):
    """What each state has done. The subintervals are the end of the transient, and four quarters.

    Attributes:
        initial: the states at time 0.
        low: the minimum in each subinterval.
        high: the maximum in each subinterval.
        log_low: the logarithm of the minimum, which goes on below the smallest numbers.
        log_high: that of the maximum.
        rise: the sum of the increases in each subinterval.
        was_present: whether the state has been other than zero at any time.
        absolute_error: the solver's, below which a value is noise.
        never_grows: the result of `never_grows`; None unless the model is forced.
    """

    initial: Float[Array, "states *space"]
    low: _BySubinterval
    high: _BySubinterval
    log_low: _BySubinterval
    log_high: _BySubinterval
    rise: _BySubinterval
    was_present: _StateFlags
    absolute_error: Float[Array, " states"]
    never_grows: _StateFlags | None


class StateFates(NamedTuple):
    """What is becoming of each state.

    Attributes:
        is_at_rest: it no longer moves, or has all but vanished.
        is_extinct: it has vanished, and will not come back.
        may_return: it has vanished, and there is no evidence that this will last.
        stays_away: it is scarce throughout the window.
    """

    is_at_rest: _StateFlags
    is_extinct: _StateFlags
    may_return: _StateFlags
    stays_away: _StateFlags


def never_grows(system: System, final: States, t1: Scalar) -> _StateFlags:
    """Whether each state would decline from its final value at all times after `t1`.

    Beyond its record, a driver may do again whatever it has done. Any pulse to come may restock.
    """
    horizon = _HORIZON * t1
    overrun = overrun_in_rates(system, t1, horizon)
    start = t1 if overrun is None else jnp.where(overrun.found, 0, t1)
    times = start + (horizon - start) * jnp.asarray(_FORCING_PROBES, final.dtype)
    has_no_pulses = not system.pulses or count_pulses(system.schedules, t1, horizon) == 0
    # A state that has underflowed still has a rate for each head.
    y = jnp.where(final >= 0, jnp.maximum(final, underflow_floor(final.dtype)), final)

    def at_time(declines: _StateFlags, t: Scalar) -> tuple[_StateFlags, None]:
        return declines & (system.steady_rates(y, t) < 0), None

    declines, _ = jax.lax.scan(at_time, jnp.full(system.size, has_no_pulses), times)
    return declines


def _declines_steadily(log_values: Float[Array, "states subintervals"]) -> _StateFlags:
    earlier_fall = log_values[:, -3] - log_values[:, -2]
    last_fall = log_values[:, -2] - log_values[:, -1]
    return (earlier_fall > 0) & (last_fall >= _MIN_DECLINE_RATIO * earlier_fall)


def state_fates(
    ranges: StateRanges, signed: _StateFlags, forcing_period: Scalar | None, quarter: Scalar
) -> StateFates:
    """Find the fate of each state. A `signed` one may be negative, and so cannot die out."""
    # These arrays have the axes (state, subinterval, point in space).
    low, high, log_low, log_high, rise = (
        values.reshape(*values.shape[:2], -1)
        for values in (ranges.low, ranges.high, ranges.log_low, ranges.log_high, ranges.rise)
    )
    # A subinterval without a step has low > high.
    size = jnp.where(high >= low, jnp.maximum(jnp.abs(low), jnp.abs(high)), 0).max(-1)
    peak = jnp.maximum(size.max(1), jnp.abs(ranges.initial).reshape(len(size), -1).max(1))
    last_size = size[:, -1]
    noise = ranges.absolute_error
    is_density = ~signed & (low[:, 1:].min((1, 2)) >= -noise)

    # A state has vanished if it is tiny in the last quarter, and no larger than in the one before.
    log_high = log_high.max(-1)
    log_low = log_low.max(-1)
    is_noise = (last_size <= noise) & (noise > 0) | jnp.isneginf(log_high[:, -1]) & is_density
    is_rising = jnp.where(is_density, log_high[:, -1] > log_high[:, -2], last_size > size[:, -2])
    vanished = (last_size <= _EXTINCTION_RTOL * peak) & (is_noise | ~is_rising)

    last_range = (high - low)[:, -1]
    has_underflowed = is_density & (last_size < underflow_floor(size.dtype))
    is_still = jnp.where(
        has_underflowed,
        ~(log_high[:, -1] - log_low[:, -1] > _STEADY_RTOL),
        last_range.max(1) <= _STEADY_RTOL * last_size,
    )
    declines = _declines_steadily(log_high) & _declines_steadily(log_low)
    is_dying = vanished & is_density & (declines | is_noise | is_still)

    # An oscillation has settled if it keeps within its last range, which a drift does not.
    slack = _RANGE_SLACK * last_range
    keeps_range = (low[:, -1] >= low[:, -2] - slack) & (high[:, -1] <= high[:, -2] + slack)
    oscillates = keeps_range.all(1) & ~vanished & ~has_underflowed
    is_fading = declines & (last_size <= _FADING_RTOL * peak)
    has_settled = is_still | oscillates | is_fading | is_dying | (vanished & ~is_density)
    is_extinct = is_dying & ranges.was_present & has_settled.all()

    if ranges.never_grows is not None:
        if forcing_period is None:
            # Good seasons have come round in every quarter, and have not stopped the decline.
            has_seen_forcing = (rise[:, 1:].max(-1) > 0).all(1)
        else:
            has_seen_forcing = forcing_period <= quarter * (1 + 1e-6)
        is_at_rest = (is_still | vanished).all()
        is_extinct &= has_seen_forcing | (ranges.never_grows & is_at_rest)

    return StateFates(
        is_at_rest=vanished | is_still,
        is_extinct=is_extinct,
        may_return=vanished & is_density & ranges.was_present & ~is_extinct,
        stays_away=size[:, 1:].max(1) <= _EXTINCTION_RTOL * peak,
    )
