"""Starting values of the pools and cohorts, and a conserved total, from the history."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._core import Flag, Number, Scalar, Status, all_finite, all_of, first_failure, map_floats
from .._solve import root_between, with_slope
from .._system import AbstractKernel, Chain, Delayed, History, System, quantity
from ._flow import Flow, Variables
from ._loop import AbstractStepper, Standing, Step, run
from ._plan import Plan
from ._runge_kutta import runge_kutta

_TOTAL_TOLERANCE = 1e-6


class Start(NamedTuple):
    variables: Variables
    status: Int[Array, ""]  # of the faults that show before the first step
    given_total: Scalar | None  # that the history holds as the user gave it, if one is conserved


def _carried_at(flow: Flow, of: Callable[..., Any] | None, t: ArrayLike) -> Delayed:
    return flow.plan.layout.pointwise(partial(quantity, of))(flow.past(t))


def _integral_over_past(
    flow: Flow, of: Callable[..., Any] | None, duration: Number, mortality: Number = 0.0
) -> Delayed:
    """The integral of exp(-mortality u) of(history(-u)) for 0 < u < duration, by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    panels = 4 if flow.constant_past else max(flow.plan.history_steps // 32, 4)
    ages = duration * ((np.arange(panels)[:, None] + (1 + nodes) / 2) / panels).ravel()
    weights = duration * np.tile(weights / (2 * panels), panels) * jnp.exp(-mortality * ages)
    values = jax.vmap(lambda age: _carried_at(flow, of, -age))(ages)
    return jax.tree.map(lambda g: jnp.tensordot(weights.astype(g.dtype), g, 1), values)


class _Filling(AbstractStepper[tuple[Array, PyTree]]):
    """Lets the history flow through one chain. Its clock counts the steps between the `times`."""

    flow: Flow
    chain: Chain
    source: Callable[[ArrayLike], Delayed]
    times: Float[Array, " times"]

    def time(self, state: tuple[Array, PyTree]) -> Array:
        return state[0]

    def variables(self, state: tuple[Array, PyTree]) -> PyTree:
        return state[1]

    def advance(
        self, state: tuple[Array, PyTree], until: Scalar
    ) -> tuple[tuple[Array, PyTree], Step]:
        (count, pools), chain = state, self.chain
        following = jnp.minimum(count + 1, until)
        start, end = self.times[count], self.times[following]

        def inflow(t: Scalar, pools: PyTree) -> PyTree:
            local = self.flow.plan.layout.pointwise(lambda g, x: chain.rate * chain.feeds(g, x))
            return jax.tree.map(local, self.source(t), pools)

        stages, decay = ((start + end) / 2, end), self.flow.drain(chain, pools)
        k1, length = inflow(start, pools), end - start
        pools, *_ = runge_kutta(lambda i, x: inflow(stages[i], x), decay, pools, k1, length)
        return (following, pools), Step(start, end - start, ())


def _filled_pools(flow: Flow, kernel: AbstractKernel, chain: Chain) -> PyTree[Array]:
    """The pools after the history has flowed through them."""
    source, steps = partial(_carried_at, flow, kernel.of), flow.plan.history_steps

    def steady(t: ArrayLike) -> PyTree[Array]:
        return jax.tree.map(lambda g: jnp.broadcast_to(g, chain.rate.shape + g.shape), source(t))

    if flow.constant_past:
        return steady(0.0)
    # Less than 1e-12 of the kernel lies beyond this age. Steps shrink towards the present.
    oldest = chain.scale * (kernel.shape + 8 * jnp.sqrt(kernel.shape) + 25)
    times = (-oldest * np.linspace(1, 1e-6, steps + 1) ** 2).astype(flow.plan.dtype)
    stepper, first = _Filling(flow, chain, source, times), (jnp.int32(0), steady(times[0]))
    last = run(stepper, Standing(first), jnp.int32(steps), chunk=steps, most_steps=steps).state
    return stepper.variables(last)


def _total(flow: Flow) -> Float[Array, "*space"]:
    def in_pools(kernel: AbstractKernel, chain: Chain) -> Delayed:
        local = flow.plan.layout.pointwise(lambda pools: chain.contents(pools).sum())
        return jax.tree.map(local, _filled_pools(flow, kernel, chain))

    system = flow.system
    in_lags = (_integral_over_past(flow, kernel.of, kernel.mean) for kernel in system.sharp)
    held = system.in_order(in_lags, map(in_pools, system.pooled, flow.chains))
    y, *in_transit = (jnp.stack(jax.tree.leaves(x), -1) for x in (flow.past(0.0), *held))
    return system.total_in(y, in_transit).astype(flow.plan.dtype)


def _balanced(flow: Flow) -> tuple[Flow, Flag | bool, Scalar | None]:
    """Let the balancing state make up the total. Also says whether the history allows that, and
    what total it held."""
    if (index := flow.system.balance) is None:
        return flow, True, None
    wanted, left_out = flow.system.total, flow.given(0.0)[index] is None

    def total(balance: Array) -> Array:
        return _total(dataclasses.replace(flow, balance=balance))

    def mean(values: Array) -> Array:
        return flow.plan.layout.hold(values).ravel()[0]

    def excess(balance: Array) -> Array:
        # A state that was left out makes up the total at each point, and a given one on average.
        found = total(balance) if left_out else mean(total(balance))
        return (found - wanted).astype(balance.dtype)

    zero = jnp.zeros_like(flow.past(0.0)[index])
    given = mean(total(zero))
    balance = root_between(with_slope(excess), zero, -np.inf, np.inf, rising=True, steps=6)
    flow = dataclasses.replace(flow, balance=balance)
    tolerance = max(_TOTAL_TOLERANCE, 16 * jnp.finfo(zero.dtype).eps) * jnp.abs(wanted)
    agrees = jnp.abs(given - wanted) <= tolerance
    return flow, jnp.all(flow.past(0.0)[index] >= -tolerance) if left_out else agrees, given


def begin(
    system: System, history: History, t0: ArrayLike, t1: ArrayLike, dt: ArrayLike, plan: Plan
) -> tuple[Flow, Start]:
    """The flow for steps of `dt`, which is zero for an adaptive solver, and where it starts."""
    system, history = map_floats(partial(jnp.asarray, dtype=plan.dtype), (system, history))
    chains, layout = system.chains(plan.chains, plan.dtype), plan.layout
    hold_lag = tuple(plan.brief_chains & ((x.scale == 0) | (x.scale < dt)) for x in chains)
    t0 = jnp.asarray(t0, plan.dtype)
    flow = Flow(system, history, t0, chains, hold_lag, 0.0, plan, history.is_constant(system))
    flow, consistent, given_total = _balanced(flow)
    y = flow.past(0.0)
    filled = list(map(partial(_filled_pools, flow), system.pooled, chains))
    pools = jax.tree.map(jnp.subtract, filled, layout.pointwise(flow.offsets)(y))
    cohorts = [_integral_over_past(flow, *cohort) for cohort in flow.cohorts]
    covered = all_finite((t0, t1)) & all_of(x.cover(t0, t1) for x in system.stops)
    status = first_failure(
        (system.in_domain(), Status.INVALID_PARAMETER),
        (system.fits_chains(plan.chains), Status.SHAPE_TOO_LARGE),
        (all_finite(y) & consistent, Status.INVALID_HISTORY),
        (covered, Status.INVALID_TIMES),
    )
    return flow, Start(Variables(layout.hold(y), tuple(pools), tuple(cohorts)), status, given_total)
