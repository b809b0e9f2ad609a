"""The step on whose scale a whole run is smooth.

The cubic term of a step's interpolant is about h^3 y''' / 6. The step is shortened until that term
is everywhere small against the range of its state, by the cube root of the excess. This needs no
second run, so it works for a chaotic one, and it can be compiled.

That term, against the state, is called the *roughness*. It also screens a step that was given, or
was chosen for other values: a run that is rough is repeated with half the step, until it is smooth
or two runs agree. For a sine with an angle a in each step, the roughness is a^3 / 12 of the range,
and RK4's error is a^5 / 120 in each step. Where the slope has a corner, the error is of the size of
the roughness itself. These tests are this library's own.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core import Flag, Scalar, Status, all_finite, map_floats
from ..._system import History, States, System
from .._breakpoints import hidden_event_spacing
from .._observers import Statistic, Statistics, Totals
from .._plan import LONG_LAG_IN_STEPS, RunPlan
from .._steppers import RK4, Chunking, FixedStep, RK4State
from .._underflow import is_below_floor, underflow_floor
from ._diagnosis import fastest_rate
from ._search import choose_step, longest_informative_step

MAX_STEPS_FOR_SMOOTHNESS = 2**24
# The cubic term against the range of its state. That is some 100 steps to a smooth period.
_MAX_ROUGHNESS = 2e-5
# One try shortens the step by a factor within these limits.
_MIN_SHORTENING = 1.2
_MAX_SHORTENING = 8

# A step that was given is kept if its relative error is below this, and else is halved so often.
STEP_TOLERANCE = 1e-3
MAX_HALVINGS = 6

# Where the forcing is probed: at these shares of the run, and at this share of a step from there.
_PROBED_SHARES = np.array([0.382, 0.707])
_BETWEEN_STAGES = 0.211

_GATHERED = (Statistic.LOW, Statistic.HIGH, Statistic.ROUGHNESS, Statistic.RELATIVE_ROUGHNESS)


class SmoothStep(NamedTuple):
    """The result of `step_for_smoothness`.

    Attributes:
        dt: The step.
        excess: The factor by which it is still too long.
        underflowed: Whether a state came next to zero, so that a plan without the extended range
            may have missed a later bloom.
    """

    dt: Scalar
    excess: Scalar
    underflowed: Flag


class StepExcess(NamedTuple):
    """What one run shows of a step that was given.

    Attributes:
        factor: By which it may be too long. Above 1, a run with half the step must decide.
        misses_forcing: Whether it passes over a forcing. Two such runs may agree, and be wrong.
    """

    factor: Scalar
    misses_forcing: Flag


def roughness_limit(tolerance: float, steps: float = 0) -> float:
    """The roughness below which a run is taken to meet this relative tolerance.

    Give the number of `steps` if the phase of a cycle matters, since its errors add up.
    """
    limit = STEP_TOLERANCE * (tolerance / STEP_TOLERANCE) ** (3 / 4)
    if not steps:
        return limit
    angle = (120 * tolerance / steps) ** (1 / 5)
    return min(limit, angle**3 / 12)


def roughness_observer() -> Statistics:
    """The observer whose totals show how rough a whole run is."""
    return Statistics(_GATHERED, 0.0, math.inf)


def forcing_roughness(stepper: RK4, y: States) -> Float[Array, " states"]:
    """What a step from the state `y` misses of a smooth forcing, in the units of each state.

    The stages of RK4 see a forcing at three times. A daily cycle may be zero at all those of a step
    of one day, and then leaves no trace in the cubics. So the parabola through those three is
    compared with the rates in between. The lesser of two steps counts, since one may hold a jump.
    """
    system = stepper.vector_field.system
    if not (stepper.mesh.is_regular and system.reads_time()):
        return jnp.zeros_like(y)
    dt = stepper.dt
    u = _BETWEEN_STAGES
    shares = np.array([0, 0.5, 1, u], y.dtype)
    weights = np.array([(1 - u) * (1 - 2 * u), 4 * u * (1 - u), u * (2 * u - 1), -1], y.dtype)
    step_numbers = jnp.floor(_PROBED_SHARES.astype(y.dtype) * stepper.end / dt)
    times = stepper.vector_field.t0 + dt * (step_numbers[:, None] + shares)
    rates = jax.vmap(jax.vmap(lambda t: system.steady_rates(y, t)))(times)
    return dt * jnp.abs((weights[:, None] * rates).sum(1)).min(0)


def _final_state(stepper: RK4, state: RK4State) -> States:
    vector_field = stepper.vector_field
    return vector_field.system.arrangement.stack(vector_field.reported(stepper.variables(state)).y)


def rate_at_end(stepper: RK4, state: RK4State) -> Scalar:
    """The `fastest_rate` at which perturbations change, where a run has ended."""
    system = stepper.vector_field.system
    return fastest_rate(system, stepper.time(state), _final_state(stepper, state))


def _ranges(stepper: RK4, totals: Totals) -> Float[Array, " states"]:
    """The range of each state, with a little more, so that it is not zero at rest."""
    stack = stepper.vector_field.system.arrangement.stack
    high = stack(totals[Statistic.HIGH])
    return high - stack(totals[Statistic.LOW]) + 1e-6 * jnp.abs(high) + jnp.finfo(high.dtype).tiny


def _worst_roughness(stepper: RK4, totals: Totals) -> Scalar:
    vector_field = stepper.vector_field
    stack = vector_field.system.arrangement.stack
    low, _, roughness, local_roughness = (stack(totals[name]) for name in _GATHERED)
    roughness /= _ranges(stepper, totals)
    # A trough counts by its own size, unless the state starts from zero or passes through it.
    is_positive = (low > 0) | (is_below_floor(low) & vector_field.plan.extended_range)
    return jnp.maximum(roughness, jnp.where(is_positive, 0.1 * local_roughness, 0)).max()


def excess_of_given_step(stepper: RK4, state: RK4State, totals: Totals) -> StepExcess:
    """How far the step of a finished run may be too long, from a `roughness_observer`."""
    stepper, state, totals = map_floats(lax.stop_gradient, (stepper, state, totals))
    limit = roughness_limit(STEP_TOLERANCE)
    unseen = forcing_roughness(stepper, _final_state(stepper, state))
    return StepExcess(
        factor=(_worst_roughness(stepper, totals) / limit) ** (1 / 3),
        misses_forcing=(unseen > limit * _ranges(stepper, totals)).any(),
    )


def _try_step(
    system: System, history: History, t1: Scalar, longest: Scalar, plan: RunPlan, dt: Scalar
) -> SmoothStep:
    stepper, start = FixedStep(dt).set_up(system, history, 0.0, t1, plan)
    vector_field = stepper.vector_field
    state, (totals,) = stepper.run_from(start, [roughness_observer()], Chunking(64))
    excess = (_worst_roughness(stepper, totals) / _MAX_ROUGHNESS) ** (1 / 3)

    # A run that has come to rest is smooth, but its perturbations still need a short step.
    excess = jnp.maximum(excess, 4 * dt * rate_at_end(stepper, state))

    spacing = hidden_event_spacing(vector_field.events.rates, t1)
    excess = jnp.maximum(excess, dt / jnp.minimum(longest_informative_step(spacing), longest))
    excess = jnp.where(all_finite((stepper.variables(state), excess)), excess, jnp.inf)
    # A fault that no step cures is left for the run itself to report.
    excess = jnp.where(start.status == Status.OK, excess, 0)
    low, high = (system.arrangement.stack(totals[x]) for x in (Statistic.LOW, Statistic.HIGH))
    underflowed = jnp.any((jnp.abs(low) < underflow_floor(low.dtype)) & (high > low))
    return SmoothStep(dt, excess, underflowed)


def step_for_smoothness(
    system: System, history: History, t1: Scalar, longest: Scalar, plan: RunPlan
) -> SmoothStep:
    """A step, no longer than `longest`, on whose scale a run from 0 to `t1` is smooth."""
    system, history, t1, longest = map_floats(lax.stop_gradient, (system, history, t1, longest))

    def test(dt: Scalar, _: SmoothStep) -> tuple[Scalar, SmoothStep]:
        tried = _try_step(system, history, t1, longest, plan, dt)
        shortening = jnp.clip(1.1 * tried.excess, _MIN_SHORTENING, _MAX_SHORTENING)
        return jnp.where(tried.excess <= 1, 1, shortening), tried

    longest_lag = jnp.max(jnp.array([0.0, *system.lags()]))
    fits_in_ring = longest_lag / max(plan.rows - 256, 1)
    shortest = jnp.maximum(t1 / MAX_STEPS_FOR_SMOOTHNESS, fits_in_ring)

    # The first step is no round share of the run, which could fall in with a periodic forcing.
    first = t1 / 31 / 8
    if not plan.short_delays:
        # Such a plan cannot take a step that is longer than a lag, so those tries are skipped.
        for lag in system.lags():
            excess = jnp.maximum(LONG_LAG_IN_STEPS * first / lag, 1)
            first /= 8 ** jnp.ceil(jnp.log2(excess) / 3)
    first = jnp.maximum(first, shortest)
    untried = SmoothStep(first, 0 * first, jnp.array(False))
    return choose_step(test, first, shortest, untried).evidence
