"""All that comes before the first step: the pools, the cohorts, and a conserved total.

A conserved total counts the states, and also the matter in transit within the delays, which the
whole history determines. So the constant b that is added to the balancing state solves

    total(history + b) = the model's total,

which need not be linear in b. It is found by Newton's method.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..._core import Flag, Scalar, Status, all_finite, first_failure, map_floats
from ..._solve import elementwise_value_and_slope, safeguarded_newton
from ..._system import (
    MAX_BREAKPOINTS,
    AbstractKernel,
    DelayedValue,
    History,
    LinearChain,
    MaturationKernel,
    System,
    as_vector,
    count_pulses,
    overrun_in_history,
    overrun_in_rates,
)
from .._breakpoints import run_events_of
from .._plan import RunPlan
from .._underflow import to_extended_range
from .._vector_field import Variables, VectorField
from ._history_integrals import initial_pools, integral_over_history
from ._recorded_history import has_steady_past, record_history

_TOTAL_TOLERANCE = 1e-6


class InitialState(NamedTuple):
    """Where a run starts.

    Attributes:
        variables: As a stepper holds them.
        status: Of the faults that show before the first step.
        given_total: The conserved total that the history holds as the user gave it, if any.
    """

    variables: Variables
    status: Int[Array, ""]
    given_total: Scalar | None


def _in_variable_delays(vector_field: VectorField, dt: Scalar) -> list[DelayedValue]:
    """What each variable delay holds at the start. It is right for those that a total counts."""
    system = vector_field.system
    y = vector_field.history_state(0.0)
    counts_stored_past = system.variable_delays_in_total and vector_field.plan.rows
    if not counts_stored_past or has_steady_past(vector_field):
        return system.steady_contents(y, system.delay_laws(vector_field.t0, y))
    juveniles = (cohorts.stage.juveniles for cohorts in record_history(vector_field, dt).cohorts)
    return [
        next(juveniles)
        if isinstance(kernel, MaturationKernel)
        else system.evaluate_quantity(kernel.of, y)
        for kernel in system.variable_kernels
    ]


def _total_at_start(vector_field: VectorField, dt: Scalar) -> Float[Array, "*space"]:
    system = vector_field.system
    layout = vector_field.plan.layout

    def in_chain(kernel: AbstractKernel, chain: LinearChain) -> DelayedValue:
        contents = layout.pointwise(lambda pools: chain.contents(pools).sum(0))
        return jax.tree.map(contents, initial_pools(vector_field, kernel, chain))

    def along_last_axis(amounts: DelayedValue) -> Array:
        return jnp.moveaxis(as_vector(amounts, space=len(layout.shape)), 0, -1)

    in_transit = system.interleave_by_kind(
        (integral_over_history(vector_field, x.of, x.mean) for x in system.discrete_kernels),
        map(in_chain, system.gamma_kernels, vector_field.chains),
        _in_variable_delays(vector_field, dt),
    )
    y = along_last_axis(vector_field.history_state(0.0))
    total = system.weighted_total(y, list(map(along_last_axis, in_transit)))
    return total.astype(vector_field.plan.dtype)


class _BalancedHistory(NamedTuple):
    """A history that meets a conserved total.

    Attributes:
        vector_field: With its `balance` set.
        is_consistent: Whether the user's history allows that.
        given_total: The total that it held before.
    """

    vector_field: VectorField
    is_consistent: Flag | bool
    given_total: Scalar | None


def _balance_total(vector_field: VectorField, dt: Scalar) -> _BalancedHistory:
    """Let the balancing state make up the conserved total."""
    system = vector_field.system
    plan = vector_field.plan
    index = system.balance_index
    if index is None:
        return _BalancedHistory(vector_field, True, None)
    entries = vector_field.history_entries
    is_left_out = vector_field.history.shifts_balance or any(x is None for x in entries(0.0))
    # The juveniles may be far from linear in a state that is their food.
    is_nonlinear = bool(system.variable_delays_in_total) and is_left_out

    def total(balance: Array) -> Array:
        return _total_at_start(dataclasses.replace(vector_field, balance=balance), dt)

    def spatial_mean(values: Array) -> Array:
        return plan.layout.to_modes(values).ravel()[0]

    def excess(balance: Array) -> Array:
        # A state that was left out makes up the total at each point, and a given one on average.
        held = total(balance) if is_left_out else spatial_mean(total(balance))
        return (held - system.total).astype(balance.dtype)

    def balancing_state(vector_field: VectorField) -> Array:
        return system.arrangement.stack(vector_field.history_state(0.0))[index]

    zero = jnp.zeros(plan.layout.shape, plan.dtype)
    given_total = spatial_mean(total(zero))
    guess = zero
    if is_nonlinear:
        state_shares, _ = system.conservation_weights()
        largest = system.total / state_shares[index] - balancing_state(vector_field)
        guess = lax.stop_gradient(zero + largest.astype(zero.dtype))
    steps = 10 if is_nonlinear else 6
    balance = safeguarded_newton(
        elementwise_value_and_slope(excess), guess, -np.inf, np.inf, rising=True, steps=steps
    )
    balanced = dataclasses.replace(vector_field, balance=balance)

    tolerance = max(_TOTAL_TOLERANCE, 16 * jnp.finfo(zero.dtype).eps) * jnp.abs(system.total)
    if not is_left_out:
        is_consistent = jnp.abs(given_total - system.total) <= tolerance
    else:
        is_consistent = jnp.all(balancing_state(balanced) >= -tolerance)
    if is_nonlinear:
        is_consistent &= jnp.all(jnp.abs(excess(balance)) <= tolerance)
    return _BalancedHistory(balanced, is_consistent, given_total)


def initialise(
    system: System, history: History, t0: ArrayLike, t1: ArrayLike, dt: ArrayLike, plan: RunPlan
) -> tuple[VectorField, InitialState]:
    """The equation of a run from `t0` to `t1`, and where it starts.

    `dt` is the step, or zero for an adaptive solver.
    """
    system, history = map_floats(partial(jnp.asarray, dtype=plan.dtype), (system, history))
    t0 = jnp.asarray(t0, plan.dtype)
    t1 = jnp.asarray(t1, plan.dtype)
    layout = plan.layout
    chains = system.chains(plan.chains, plan.dtype)
    events = run_events_of(system, history, layout)
    # A deviation from the source would have to jump wherever the source does.
    longest_deviating = 0 if events.chain_inflows.has_jumps else dt
    unbalanced = VectorField(
        system=system,
        history=history,
        t0=t0,
        chains=chains,
        holds_deviation=tuple(
            plan.fast_chains & ((chain.scale == 0) | (chain.scale < longest_deviating))
            for chain in chains
        ),
        balance=0.0,
        plan=plan,
        has_constant_history=history.is_constant(system),
        events=events,
    )
    vector_field, is_consistent, given_total = _balance_total(
        unbalanced, jnp.asarray(dt, plan.dtype)
    )

    y = vector_field.history_state(0.0)
    true_pools = list(map(partial(initial_pools, vector_field), system.gamma_kernels, chains))
    offsets = layout.pointwise(vector_field.pool_offsets)(y)
    variables = Variables(
        y=to_extended_range(y) if plan.extended_range else layout.to_modes(y),
        pools=tuple(jax.tree.map(jnp.subtract, true_pools, offsets)),
        cohorts=tuple(
            integral_over_history(vector_field, cohort.recruits, cohort.duration, cohort.mortality)
            for cohort in vector_field.cohorts
        ),
    )

    rates_overrun = overrun_in_rates(system, t0, t1)
    history_overrun = overrun_in_history(system, history, t0, layout)
    few_pulses = not system.pulses or ~(count_pulses(system.schedules, t0, t1) > MAX_BREAKPOINTS)
    status = first_failure(
        (system.in_domain(), Status.INVALID_PARAMETER),
        (system.chains_are_large_enough(plan.chains), Status.SHAPE_TOO_LARGE),
        (all_finite(y) & is_consistent, Status.INVALID_HISTORY),
        (history_overrun is None or ~history_overrun.found, Status.INVALID_HISTORY),
        (all_finite((t0, t1)), Status.INVALID_TIMES),
        (rates_overrun is None or ~rates_overrun.found, Status.INVALID_TIMES),
        (few_pulses, Status.INVALID_TIMES),
    )
    return vector_field, InitialState(variables, status, given_total)
