"""Starting values of the pools and cohorts, and a conserved total, from the history."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core._delays import Discrete, Gamma
from .._core._driver import drivers_of
from .._core._equations import Delayed, conserved_weights
from .._core._errors import Status
from .._core._model import Model, Number, in_domain
from ._chain import Chain, Pools
from ._history import History
from ._plan import Plan, gammas_of
from ._runge_kutta import MIDDLE, runge_kutta
from ._system import System, Variables, make_system

_TOTAL_TOLERANCE = 1e-6


class Start(NamedTuple):
    system: System
    variables: Variables
    status: Int[Array, ""]
    given_total: Float[Array, ""]  # of the history as the user gave it; NaN if none is conserved


def _integral_over_past(
    system: System, of: Callable[[Any], Any] | None, duration: Number, mortality: Number
) -> Delayed:
    """The integral of exp(-mortality u) of(history(-u)) for 0 < u < duration."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    panels = (
        4 if system.history.is_constant(system.model) else max(system.plan.history_steps // 32, 4)
    )
    ages = duration * ((np.arange(panels)[:, None] + (1 + nodes) / 2) / panels).ravel()
    weights = duration * np.tile(weights / (2 * panels), panels) * jnp.exp(-mortality * ages)
    values = jax.vmap(lambda age: system.carried(of, system.past(-age)))(ages)
    return jax.tree.map(lambda g: jnp.tensordot(weights.astype(g.dtype), g, 1), values)


def _filled_pools(system: System, kernel: Gamma, chain: Chain) -> Any:
    """The pools after the history has flowed through them."""

    def source(t: ArrayLike) -> Delayed:
        return system.carried(kernel.of, system.past(t))

    def steady(t: ArrayLike) -> Any:
        return jax.tree.map(lambda g: jnp.broadcast_to(g, chain.rate.shape + g.shape), source(t))

    if system.history.is_constant(system.model):
        return steady(0.0)

    def step(pools: Pools, ends: Array) -> tuple[Pools, None]:
        def inflow(stage: int, pools: Pools) -> Pools:
            return jax.tree.map(
                chain.inflow, source(ends.mean() if stage == MIDDLE else ends[1]), pools
            )

        k1 = jax.tree.map(chain.inflow, source(ends[0]), pools)
        decay = jax.tree.map(chain.decay, pools)
        return runge_kutta(inflow, decay, pools, k1, ends[1] - ends[0])[0], None

    # Less than 1e-12 of the kernel lies beyond this age. Steps shrink towards the present.
    oldest = chain.scale * (kernel.shape + 8 * jnp.sqrt(kernel.shape) + 25)
    times = (-oldest * np.linspace(1, 1e-6, system.plan.history_steps + 1) ** 2).astype(
        system.plan.dtype
    )
    return lax.scan(step, steady(times[0]), jnp.stack([times[:-1], times[1:]], 1))[0]


def _total(system: System) -> Float[Array, "*space"]:
    weights, shares = conserved_weights(system.model)
    total = sum(weight * value for weight, value in zip(weights, system.past(0.0), strict=True))
    chains = iter(system.chains)
    for delay, share in zip(system.model.delays(), shares, strict=True):
        if isinstance(delay, Discrete):
            held = jax.tree.leaves(_integral_over_past(system, delay.of, delay.tau, 0.0))
        else:
            chain = next(chains)
            pools = jax.tree.leaves(_filled_pools(system, delay, chain))
            held = [chain.contents(p).sum(0) for p in pools]
        total += sum(weight * value for weight, value in zip(share, held, strict=True))
    return jnp.asarray(total, system.plan.dtype)


def _balanced(system: System) -> tuple[System, Bool[Array, ""], Float[Array, ""]]:
    """Let the balancing state make up the total, and say whether the history allows that."""
    model, law = system.model, system.model.conserved()
    if law is None:
        return system, jnp.array(True), jnp.array(jnp.nan)
    index = model.states.index(law.balance)
    left_out = system.history.at(model, system.t0, system.xs)[index] is None

    def total(balance: Array) -> Array:
        return _total(dataclasses.replace(system, balance=balance))

    def mean(values: Array) -> Array:
        return values if values.ndim == 0 else system.on_modes((values,))[0][0]

    def newton(_: int, balance: Array) -> Array:
        value, slope = jax.jvp(total, (balance,), (jnp.ones_like(balance),))
        missing = (
            (law.total - value) / slope if left_out else (law.total - mean(value)) / mean(slope)
        )
        return balance + missing.astype(balance.dtype)

    zero = jnp.zeros_like(system.past(0.0)[index])
    given = mean(total(zero))
    system = dataclasses.replace(system, balance=lax.fori_loop(0, 6, newton, zero))
    tolerance = max(_TOTAL_TOLERANCE, 16 * jnp.finfo(zero.dtype).eps) * jnp.abs(law.total)
    agrees = jnp.abs(given - law.total) <= tolerance
    return system, jnp.all(system.past(0.0)[index] >= -tolerance) if left_out else agrees, given


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Int[Array, ""]:
    """The status of the first (passed, status) that has not passed."""
    status = jnp.int32(Status.OK)
    for passed, failure in reversed(checks):
        status = jnp.where(passed, status, jnp.asarray(failure, jnp.int32))
    return status


def all_finite(tree: Any) -> Bool[Array, ""]:
    return jnp.all(jnp.array([True, *(jnp.isfinite(x).all() for x in jax.tree.leaves(tree))]))


def drivers_cover(model: Model, t0: ArrayLike, t1: ArrayLike) -> Bool[Array, ""]:
    covered = [
        (d.ts[0] <= t0) & ((d.interpolation == "step") | (t1 <= d.ts[-1]))
        for d in drivers_of(model)
    ]
    return jnp.all(jnp.array([True, *covered]))


def begin(
    model: Model, history: History, t0: ArrayLike, t1: ArrayLike, dt: ArrayLike, plan: Plan
) -> Start:
    """The system and its starting values, with the faults that show before the first step."""
    model, history = jax.tree.map(
        lambda x: jnp.asarray(x, plan.dtype) if eqx.is_inexact_array(x) else x, (model, history)
    )
    system, consistent, given_total = _balanced(make_system(model, history, t0, dt, plan))
    y, kernels = system.past(0.0), gammas_of(model)
    pools = tuple(
        jax.tree.map(jnp.subtract, _filled_pools(system, kernel, chain), lag)
        for kernel, chain, lag in zip(kernels, system.chains, system.lag_of_pools(y), strict=True)
    )
    cohorts = tuple(
        _integral_over_past(system, cohort.recruits, cohort.duration, cohort.mortality)
        for cohort in system.cohorts
    )
    shapes_fit = [
        (kernel.shape < links + 1) & ((sides > 0) | (kernel.shape % 1 == 0))
        for kernel, (links, sides) in zip(kernels, plan.chains, strict=True)
    ]
    status = first_failure(
        (in_domain(model), Status.INVALID_PARAMETER),
        (jnp.all(jnp.array([True, *shapes_fit])), Status.SHAPE_TOO_LARGE),
        (all_finite(y) & consistent, Status.INVALID_HISTORY),
        (all_finite((t0, t1)) & drivers_cover(model, t0, t1), Status.INVALID_TIMES),
    )
    return Start(system, Variables(system.on_modes(y), pools, cohorts), status, given_total)
