"""Whether a run passes a jump of `rhs` that it does not locate.

Such are the jumps within a callback, a `while_loop` or a primitive without an event function, and
those in the state of a run in space. The time of the passage moves with the parameters.
Differentiating the steps misses the term that this adds to the sensitivities, so the derivatives of
such a run are made NaN.

The tests of `_jumps_on_line` are made between random points in the box of states that the run has
visited.
"""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._backend import (
    EventKind,
    EventStructure,
    SwitchStructure,
    call_as_primitive,
    concrete_value,
    evaluate_on_locked_sides,
    find_event_structure,
)
from .._core import Flag, Scalar, Tree, is_traced, map_floats, nan_derivative_if, warn
from .._system import History, States, System
from ._breakpoints import events_in_rates, run_events_of, switches_in_state
from ._jumps_on_line import comparisons_in, jumps_anywhere, jumps_at_comparison
from ._observers import Statistic, Statistics
from ._plan import RunPlan
from ._steppers import AbstractMethod, Chunking

JUMP_IN_STATE_MESSAGE = (
    "rhs jumps where the run slides along a threshold, or passes one that cannot be located. "
    "Replace the jump by a steep smooth function, such as jax.nn.sigmoid((x - threshold) / width)"
)
TOO_STEEP_MESSAGE = (
    "rhs changes with the state too steeply for the steps to follow. Write that change as a jump, "
    "such as jnp.where(x > threshold, a, b), or make it wider"
)
_PROBED_TIMES = 4
_PROBED_POINTS = 32
_HISTORY_SAMPLES = 8
_HISTORY_IN_MEANS = 4  # how far back the history is searched for a jump, in mean delays

# A present state, and one that the delays carry.
_StatePair = Float[Array, "2 states"]


def _rates_on_line(
    system: System, t: ArrayLike, a: _StatePair, b: _StatePair, share: Scalar, _: None
) -> Array:
    """The rates and delay laws at this share of the way from `a` to `b`.

    The share stands in for time, so that the tools for events in time find the switches in state.
    """
    now, past = a + share * (b - a)
    rates = system.stacked_rates(t, now, system.inflow_vectors(past), as_written=True)
    delay_laws = system.delay_laws(t, system.arrangement.split(now))
    return jnp.hstack([rates, *jax.tree.leaves(delay_laws)])


@jax.jit
def _events_in_state(system: System) -> EventStructure:
    point = jnp.ones((2, system.size))
    on_line = partial(_rates_on_line, system, 0.0, point, point)
    return find_event_structure(on_line, None)


def _jumps_among(system: System, t: Scalar, points: Float[Array, "points 2 states"]) -> Flag:
    """Whether the rates jump somewhere between these points."""

    def rates_and_sides(a: _StatePair, b: _StatePair, share: Scalar) -> tuple[States, Array]:
        rates, values = evaluate_on_locked_sides(
            partial(_rates_on_line, system, t, a, b), share, None, None
        )
        return rates, values.sides

    zero = jnp.zeros_like(t)
    rates, all_sides = jax.vmap(lambda point: rates_and_sides(point, point, zero))(points)
    sizes = jnp.where(jnp.isfinite(rates), jnp.abs(rates), 0).max(0)

    def jumps_at(comparison: Array) -> Flag:
        sides = all_sides[:, comparison]
        on_line = partial(rates_and_sides, points[sides.argmin()], points[sides.argmax()])
        return jumps_at_comparison(on_line, comparison, sizes)

    return jax.vmap(jumps_at)(comparisons_in(_events_in_state(system))).any()


@partial(jax.jit, static_argnames="is_hidden")
def _jumps_within_box(
    system: System, visited: Float[Array, "states times"], t0: Scalar, t1: Scalar, is_hidden: bool
) -> Flag:
    """Whether the rates jump within the box around these states.

    `is_hidden` says that they may do so without an event function, in the state or in time.
    """
    low = visited.min(1)
    high = visited.max(1)
    random = np.random.default_rng(0)
    # The points are mostly near corners of the box, but never on its very sides.
    shares = random.uniform(-1, 2, (_PROBED_TIMES, _PROBED_POINTS, 2, system.size))
    shares = shares.clip(1e-6, 1 - 1e-6)
    points = (low + shares * (high - low)).astype(visited.dtype)
    times = (t0 + (t1 - t0) * random.uniform(size=_PROBED_TIMES)).astype(visited.dtype)

    def jumps_between(ends: Float[Array, "2 2 states"]) -> Flag:
        def rates(share: Scalar) -> Array:
            return _rates_on_line(system, t0 + share * (t1 - t0), ends[0], ends[1], share, None)

        return jumps_anywhere(rates, visited.dtype)

    jumps = jnp.array(False)
    if is_hidden:
        jumps |= jax.vmap(jumps_between)(points[0].reshape(-1, 2, 2, system.size)).any()
    if _events_in_state(system).has_kind_at_least(EventKind.JUMP):
        jumps |= jax.vmap(partial(_jumps_among, system))(times, points).any()
    return jumps


def _run_crosses_jump(
    system: System, history: History, t0: Scalar, t1: Scalar, method: AbstractMethod, plan: RunPlan
) -> Flag:
    stepper, start = method.set_up(system, history, t0, t1, plan)
    vector_field = stepper.vector_field
    extremes = Statistics((Statistic.LOW, Statistic.HIGH), -math.inf, math.inf)
    state, (totals,) = stepper.run_from(start, [extremes], Chunking(64))
    events = vector_field.events
    is_hidden = events.state.has_hidden_jumps or events.rates.has_hidden_jumps

    jumps = jnp.array(False)
    if events.history.has_hidden_jumps:
        means = system.mean_delays(t0, system.arrangement.split(jnp.ones(system.size)))
        age = jnp.max(jnp.hstack([vector_field.longest_lag, _HISTORY_IN_MEANS * means]))

        def history_at(share: Scalar) -> Array:
            return system.arrangement.stack(vector_field.history_state(-share * age)).ravel()

        jumps |= jumps_anywhere(history_at, t0.dtype)

    switches = stepper.switch_state(state)
    if switches is not None:
        jumps |= switches.has_lost_derivative | switches.has_slid
    if not (is_hidden or (switches is None and events.state.has_jumps)):
        return jumps

    ages = vector_field.longest_lag * jnp.linspace(0, 1, _HISTORY_SAMPLES)
    in_history = jax.vmap(vector_field.history_state, out_axes=-1)(-ages)
    visited = [
        system.arrangement.stack(states).reshape(system.size, -1)
        for states in (*totals.values(), in_history)
    ]
    return jumps | _jumps_within_box(vector_field.system, jnp.hstack(visited), t0, t1, is_hidden)


_compiled_run_crosses_jump = eqx.filter_jit(partial(call_as_primitive, _run_crosses_jump))


def has_hidden_jumps_in_time(system: System, history: History, plan: RunPlan) -> bool:
    """Whether the rates or the history may jump at times that cannot be located."""
    events = run_events_of(system, history, plan.layout)
    return any(source.has_hidden_jumps for source in events.in_time)


def may_be_steep(system: System, history: History, plan: RunPlan) -> bool:
    """Whether a run has need of a `JumpDetector`. One in space, with its modes, can have none."""
    in_state = run_events_of(system, history, plan.layout).state
    return in_state.may_be_steep and not (in_state.has_hidden_jumps or plan.layout.points)


def crosses_jump(
    system: System,
    history: History,
    span: tuple[ArrayLike, ArrayLike],
    method: AbstractMethod,
    plan: RunPlan,
) -> Flag | None:
    """Whether a run passes a jump that it does not locate, or slides, which flattens a tangent.

    It costs a run, and is None if nothing can jump but at the located times.
    """
    in_state = run_events_of(system, history, plan.layout).state
    if not (in_state.may_jump or has_hidden_jumps_in_time(system, history, plan)):
        return None
    t0, t1 = (jnp.asarray(t, float) for t in span)
    arguments = map_floats(lax.stop_gradient, (system, history, t0, t1, method))
    return _compiled_run_crosses_jump(*arguments, plan.unbounded(0))


@jax.jit
def _events_of_system(system: System) -> tuple[EventStructure, SwitchStructure]:
    return events_in_rates(system), switches_in_state(system)


def has_unlocated_switches(system: System) -> bool:
    """Whether the rates may jump with the state in a way that no run can locate."""
    _, in_state = _events_of_system(system)
    return in_state.has_unlocated_jumps


def trajectory_crosses_jump(
    system: System,
    ts: np.ndarray,
    ys: Callable[[], Float[np.ndarray, "times states"]],
    *,
    locates: bool = True,
) -> bool:
    """Whether a run that the caller can make passes a jump that it does not locate.

    `ys` is called only if it is needed. `locates` is False for a run that locates no switch in the
    state.
    """
    in_time, in_state = _events_of_system(system)
    is_hidden = in_time.has_hidden_jumps or in_state.has_hidden_jumps
    if not (is_hidden or in_state.has_unlocated_jumps or (in_state.has_jumps and not locates)):
        return False
    return bool(_jumps_within_box(system, ys().T, ts[0], ts[-1], is_hidden))


def warn_of_nan_derivatives(jumps: Flag | None, cause: str) -> None:
    """Say why the derivatives are NaN, if it is known that they are."""
    if jumps is not None and concrete_value(jumps):
        warn(f"The derivatives of this run are NaN, since {cause}.")


def nan_derivatives_if_jump(
    jumps: Flag | None, values: Tree, inputs: PyTree, cause: str = JUMP_IN_STATE_MESSAGE
) -> Tree:
    """The values of a run, with NaN for their derivatives in `inputs` if it has crossed a jump."""
    if jumps is None or not is_traced(inputs):
        return values
    warn_of_nan_derivatives(jumps, cause)
    return nan_derivative_if(jumps, values, inputs)
