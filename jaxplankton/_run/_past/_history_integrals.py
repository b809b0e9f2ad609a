"""Integrals over the history: what it has left in a chain's pools, in a cohort, or in transit.

A smooth history is integrated by composite Gauss-Legendre quadrature. One with events, and the
pools of a linear chain, are integrated as differential equations, in steps that end at each
breakpoint. Times are counted from the start of the run, so they are not positive.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..._backend import EventKind, find_event_structure
from ..._core import Number, Scalar, nan_unless
from ..._system import AbstractKernel, DelayedValue, LinearChain
from .._breakpoints import (
    BreakpointTracker,
    EventLocator,
    SmoothInterval,
    event_locator_for,
    interval_of,
)
from .._loop import AbstractStepper, LoopState, Step, run
from .._runge_kutta import RungeKuttaState, runge_kutta_step
from .._vector_field import VectorField

# The function `of` of a delay or a cohort. None stands for the state itself.
_QuantityFunction = Callable[..., Any] | None
# The nonlinear part of the pools' equation, from the quantity, the time and the pools.
_PoolInflow = Callable[[DelayedValue, Scalar, PyTree], PyTree]

_GAUSS_POINTS = 8
_MIN_PANELS = 4


def _quantity_at(
    vector_field: VectorField,
    of: _QuantityFunction,
    t: ArrayLike,
    interval: SmoothInterval | None = None,
) -> DelayedValue:
    quantity = vector_field.plan.layout.pointwise(
        partial(vector_field.system.evaluate_quantity, of)
    )
    return quantity(vector_field.history_state(t, interval))


def _quantities_may_jump(vector_field: VectorField) -> bool:
    """Whether the history may pass a state at which what a delay or a cohort takes in jumps."""
    return vector_field.events.state.has_jumps and not vector_field.has_constant_history


def _all_quantities(vector_field: VectorField, t: Scalar, _: None) -> PyTree:
    """What every delay and cohort takes in from the history, as a `FunctionOfTime`."""
    functions = [kernel.of for kernel in vector_field.system.constant_kernels]
    functions += [cohort.recruits for cohort in vector_field.cohorts]
    return [_quantity_at(vector_field, of, t - vector_field.t0) for of in functions]


def _locator_of_quantities(
    vector_field: VectorField, age: Scalar, dt: Scalar
) -> EventLocator | None:
    if not _quantities_may_jump(vector_field):
        return vector_field.locator_for_history(age, dt)
    quantities = Partial(_all_quantities, vector_field)
    events = find_event_structure(quantities, None)
    return event_locator_for(quantities, None, events, vector_field.t0 - age, vector_field.t0, dt)


class _HistoryIntegratorState(NamedTuple):
    times_passed: Int[Array, ""]
    t: Scalar
    pools: PyTree
    tracker_state: SmoothInterval | None


class _HistoryIntegrator(AbstractStepper[_HistoryIntegratorState]):
    """Solves pools' = linear_part * pools + inflow(of(history(t)), t, pools).

    Steps end at the given `times`, and at breakpoints. Its own time, as `run` sees it, is the
    number of those times that it has passed.
    """

    vector_field: VectorField
    of: _QuantityFunction
    inflow: _PoolInflow
    linear_part: PyTree
    times: Float[Array, " times"]
    tracker: BreakpointTracker | None

    def time(self, state: _HistoryIntegratorState) -> Array:
        return state.times_passed

    def variables(self, state: _HistoryIntegratorState) -> PyTree:
        return state.pools

    def advance(
        self, state: _HistoryIntegratorState, until: Scalar
    ) -> tuple[_HistoryIntegratorState, Step]:
        start = state.t
        times_passed = jnp.minimum(state.times_passed + 1, until)
        end = self.times[times_passed]

        interval = None
        tracker_state = state.tracker_state
        if self.tracker is not None and tracker_state is not None:
            interval = interval_of(tracker_state, 0)
            reached, tracker_state = self.tracker.step_towards(tracker_state, start, end)
            end = reached.t
            times_passed = jnp.where(reached.at_target, times_passed, state.times_passed)

        def inflow_at(t: Scalar, pools: PyTree) -> PyTree:
            vector_field = self.vector_field
            if interval is None or not _quantities_may_jump(vector_field):
                return self.inflow(_quantity_at(vector_field, self.of, t, interval), t, pools)
            within = interval.clipped(vector_field.t0 + t) - vector_field.t0
            return self.inflow(_quantity_at(vector_field, self.of, within), t, pools)

        stage_times = ((start + end) / 2, end)
        after, _ = runge_kutta_step(
            lambda stage, pools: inflow_at(stage_times[stage], pools),
            self.linear_part,
            RungeKuttaState(state.pools, inflow_at(start, state.pools)),
            end - start,
        )
        following = _HistoryIntegratorState(times_passed, end, after.variables, tracker_state)
        return following, Step(start, end - start, ())


def _integrate_history(
    vector_field: VectorField,
    of: _QuantityFunction,
    inflow: _PoolInflow,
    linear_part: PyTree,
    ages: Array,
    pools: PyTree,
) -> PyTree:
    """The pools at the start of the run, from what they held at the first of these ages."""
    t0 = vector_field.t0
    times = -ages.astype(vector_field.plan.dtype)
    steps = ages.size - 1

    tracker = None
    max_steps = steps
    locator = _locator_of_quantities(vector_field, -times[0], -times[0] / steps)
    if locator is not None:
        tracker = BreakpointTracker.starting_at(t0 + times[0], locator, -t0[None])
        max_steps = 16 * (steps + locator.events.max_breakpoints)

    tracker_state = None if tracker is None else tracker.initial_state
    first = _HistoryIntegratorState(jnp.int32(0), times[0], pools, tracker_state)
    last = run(
        _HistoryIntegrator(vector_field, of, inflow, linear_part, times, tracker),
        LoopState(first),
        jnp.int32(steps),
        chunk=steps,
        max_steps=max_steps,
        may_end_early=True,
    ).state
    return last.pools if tracker is None else nan_unless(last.times_passed == steps, last.pools)


def integral_over_history(
    vector_field: VectorField, of: _QuantityFunction, duration: Number, mortality: Number = 0.0
) -> DelayedValue:
    """The integral of exp(-mortality a) of(history(-a)), over the ages 0 < a < duration."""
    plan = vector_field.plan
    history_has_events = vector_field.events.history.has_kind_at_least(EventKind.STEEP_CHANGE)
    if history_has_events or _quantities_may_jump(vector_field):

        def survivors(quantity: DelayedValue, t: Scalar, _: PyTree) -> DelayedValue:
            return jax.tree.map(lambda g: (g * jnp.exp(mortality * t)).astype(g.dtype), quantity)

        empty = jax.tree.map(jnp.zeros_like, _quantity_at(vector_field, of, 0.0))
        no_linear_part = jax.tree.map(lambda _: None, empty)
        ages = jnp.asarray(duration) * np.linspace(1, 0, plan.history_steps // 4 + 1)
        return _integrate_history(vector_field, of, survivors, no_linear_part, ages, empty)

    panels = _MIN_PANELS
    if not vector_field.has_constant_history:
        panels = max(plan.history_steps // 32, _MIN_PANELS)
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    ages = duration * ((np.arange(panels)[:, None] + (1 + nodes) / 2) / panels).ravel()
    weights = duration * np.tile(weights / (2 * panels), panels) * jnp.exp(-mortality * ages)
    values = jax.vmap(lambda age: _quantity_at(vector_field, of, -age))(ages)
    return jax.tree.map(lambda g: jnp.tensordot(weights.astype(g.dtype), g, 1), values)


def initial_pools(
    vector_field: VectorField, kernel: AbstractKernel, chain: LinearChain
) -> PyTree[Array]:
    """The pools of a gamma delay, after the history has flowed through them."""
    plan = vector_field.plan

    def steady_pools(t: ArrayLike) -> PyTree[Array]:
        quantity = _quantity_at(vector_field, kernel.of, t)
        return jax.tree.map(lambda g: jnp.broadcast_to(g, chain.rate.shape + g.shape), quantity)

    def inflow(quantity: DelayedValue, t: Scalar, pools: PyTree) -> PyTree:
        at_each_point = plan.layout.pointwise(
            lambda g, x: chain.times_drain_rate(chain.feeds(g, x))
        )
        return jax.tree.map(at_each_point, quantity, pools)

    if vector_field.has_constant_history:
        return steady_pools(0.0)
    # Less than 1e-12 of the kernel lies beyond this age. Steps shrink towards the present.
    oldest = chain.scale * (kernel.shape + 8 * jnp.sqrt(kernel.shape) + 25)
    ages = oldest * np.linspace(1, 1e-6, plan.history_steps + 1) ** 2
    pools = steady_pools(-ages[0].astype(plan.dtype))
    drain_rates = vector_field.drain_rates(chain, pools)
    return _integrate_history(vector_field, kernel.of, inflow, drain_rates, ages, pools)
