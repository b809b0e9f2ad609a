"""Starting values of the pools and cohorts, and a conserved total, from the history."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._backend import quick_jit
from .._core import Flag, Scalar, Status, all_finite, first_failure, map_floats
from .._solve import root_between, with_slope
from .._system import (
    MOST_STOPS,
    AbstractKernel,
    Chain,
    Delayed,
    History,
    Layout,
    Maturing,
    System,
    as_vector,
    count_pulses,
    overrun_in_history,
    overrun_in_rates,
)
from ._filling import filled_pools, integral_over_past
from ._flow import Flow, Variables
from ._plan import Plan
from ._recording import is_at_rest, record
from ._timings import timings_of
from ._troughs import Positivity, as_held, positivity

_TOTAL_TOLERANCE = 1e-6


class Start(NamedTuple):
    variables: Variables
    status: Int[Array, ""]  # of the faults that show before the first step
    given_total: Scalar | None  # that the history holds as the user gave it, if one is conserved


def _juveniles(flow: Flow, dt: Scalar) -> list[Delayed]:
    """What each delay that moves holds at the start, if that is part of the total."""
    system, y = flow.system, flow.past(0.0)
    if system.counted and flow.plan.rows and not is_at_rest(flow):
        found = (x.stage.juveniles for x in record(flow, dt).counts)
        moving = system.moving
        return [
            next(found) if isinstance(x, Maturing) else system.quantity(x.of, y) for x in moving
        ]
    return system.held_at_rest(y, system.tempos(flow.t0, y))


def _total(flow: Flow, dt: Scalar) -> Float[Array, "*space"]:
    def in_pools(kernel: AbstractKernel, chain: Chain) -> Delayed:
        local = flow.plan.layout.pointwise(lambda pools: chain.contents(pools).sum(0))
        return jax.tree.map(local, filled_pools(flow, kernel, chain))

    system = flow.system
    in_lags = (integral_over_past(flow, kernel.of, kernel.mean) for kernel in system.sharp)
    held = system.in_order(in_lags, map(in_pools, system.pooled, flow.chains), _juveniles(flow, dt))
    rows = (as_vector(x, space=len(flow.plan.layout.shape)) for x in (flow.past(0.0), *held))
    y, *in_transit = (jnp.moveaxis(x, 0, -1) for x in rows)
    return system.total_in(y, in_transit).astype(flow.plan.dtype)


def _balanced(flow: Flow, dt: Scalar) -> tuple[Flow, Flag | bool, Scalar | None]:
    """Let the balancing state make up the total. Also says whether the history allows that, and
    what total it held."""
    if (index := flow.system.balance) is None:
        return flow, True, None
    system, wanted = flow.system, flow.system.total
    left_out = flow.history.gives_way or any(x is None for x in flow.given(0.0))

    def total(balance: Array) -> Array:
        return _total(dataclasses.replace(flow, balance=balance), dt)

    def mean(values: Array) -> Array:
        return flow.plan.layout.hold(values).ravel()[0]

    def excess(balance: Array) -> Array:
        # A state that was left out makes up the total at each point, and a given one on average.
        found = total(balance) if left_out else mean(total(balance))
        return (found - wanted).astype(balance.dtype)

    zero = jnp.zeros(flow.plan.layout.shape, flow.plan.dtype)
    given, guess, steps = mean(total(zero)), zero, 6
    if system.counted and left_out:  # The total may be far from linear in a state that is food.
        most = wanted / system.shares()[0][index] - system.form.stack(flow.past(0.0))[index]
        guess, steps = lax.stop_gradient(zero + most.astype(zero.dtype)), 10
    balance = root_between(with_slope(excess), guess, -np.inf, np.inf, rising=True, steps=steps)
    flow = dataclasses.replace(flow, balance=balance)
    tolerance = max(_TOTAL_TOLERANCE, 16 * jnp.finfo(zero.dtype).eps) * jnp.abs(wanted)
    agrees = jnp.abs(given - wanted) <= tolerance
    start = flow.system.form.stack(flow.past(0.0))[index]
    is_made_up = jnp.all(start >= -tolerance)
    if system.counted and left_out:
        is_made_up &= jnp.all(jnp.abs(excess(balance)) <= tolerance)
    return flow, is_made_up if left_out else agrees, given


def begin(
    system: System, history: History, t0: ArrayLike, t1: ArrayLike, dt: ArrayLike, plan: Plan
) -> tuple[Flow, Start]:
    """The flow for steps of `dt`, which is zero for an adaptive solver, and where it starts."""
    system, history = map_floats(partial(jnp.asarray, dtype=plan.dtype), (system, history))
    chains, layout = system.chains(plan.chains, plan.dtype), plan.layout
    hold_lag = tuple(plan.brief_chains & ((x.scale == 0) | (x.scale < dt)) for x in chains)
    t0, t1 = (jnp.asarray(x, plan.dtype) for x in (t0, t1))
    constant, timings = history.is_constant(system), timings_of(system, history, layout)
    flow = Flow(system, history, t0, chains, hold_lag, 0.0, plan, constant, timings)
    flow, consistent, given_total = _balanced(flow, jnp.asarray(dt, plan.dtype))
    y = flow.past(0.0)
    filled = list(map(partial(filled_pools, flow), system.pooled, chains))
    pools = jax.tree.map(jnp.subtract, filled, layout.pointwise(flow.offsets)(y))
    cohorts = [integral_over_past(flow, *cohort) for cohort in flow.cohorts]
    in_rates, in_history = (
        overrun_in_rates(system, t0, t1),
        overrun_in_history(system, history, t0, layout),
    )
    few_pulses = not system.pulses or ~(count_pulses(system.schedules, t0, t1) > MOST_STOPS)
    status = first_failure(
        (system.in_domain(), Status.INVALID_PARAMETER),
        (system.fits_chains(plan.chains), Status.SHAPE_TOO_LARGE),
        (all_finite(y) & consistent, Status.INVALID_HISTORY),
        (in_history is None or ~in_history.found, Status.INVALID_HISTORY),
        (all_finite((t0, t1)) & (in_rates is None or ~in_rates.found), Status.INVALID_TIMES),
        (few_pulses, Status.INVALID_TIMES),
    )
    held = as_held(y) if plan.floor else layout.hold(y)
    return flow, Start(Variables(held, tuple(pools), tuple(cohorts)), status, given_total)


@quick_jit(3)
def positivity_of(system: System, history: History, t1: ArrayLike, layout: Layout) -> Positivity:
    """Of a run from time 0."""
    y = history.components(system, 0.0, layout.positions(system), missing=0.0)
    return positivity(system, y, jnp.zeros(()), jnp.asarray(t1, float))
