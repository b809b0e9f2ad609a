"""A system as one semilinear equation for a stepper: u' = L u + N(t, u, the state at each lag).

u holds the states, the pools of each gamma delay's linear chain, and any cohorts that are reported.
The diagonal L is the part that may be stiff: diffusion, and the drain of pools that are fast.

A chain that drains within one step would fall behind its source g(y) in the stages of that step.
Its pools therefore hold their deviation from the source, p - g(y), which stays small, and whose
equation gains the term -dg/dt. At a mean of zero, the delay's output is g - mean dg/dt, which is
g itself but has the right derivative in the mean.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._backend import EventStructure, FunctionOfTime, any_over_members
from .._core import Flag, Scalar, Tree, nan_derivative_in_flagged, straight_through, tree_where
from .._system import (
    Cohort,
    Components,
    DelayedValue,
    DelayLaw,
    History,
    LinearChain,
    MaturationKernel,
    System,
    broadcast_by_pool,
    evaluate_chains,
    fill_missing_components,
    may_be_negative,
    noise_term,
)
from ._breakpoints import (
    EventLocator,
    RunEvents,
    SmoothInterval,
    event_locator_for,
    history_at,
    locator_for_rates,
)
from ._plan import RunPlan
from ._runge_kutta import RungeKuttaState
from ._underflow import from_extended_range, held_after_pulse, to_model_inputs


class Variables(NamedTuple):
    """All that a stepper advances.

    Attributes:
        y: The states. In space they are cosine modes, while the rest is held at the points.
        pools: For each linear chain, an array for each quantity that it carries.
        cohorts: The size of each cohort, if they are reported.
        juvenile_stages: The juveniles and the delay of each `Maturation`, if they are reported.
        clearances: In a run that only watches its switches, NaN for each that it has met.
    """

    y: tuple[PyTree, ...]
    pools: tuple[PyTree, ...]
    cohorts: tuple[PyTree, ...]
    juvenile_stages: tuple[PyTree, ...] = ()
    clearances: tuple[PyTree, ...] = ()


def rates_within(
    system: System,
    interval: SmoothInterval | None,
    t: ArrayLike,
    y: Components,
    lagged: Sequence[Components],
    outputs: Sequence[DelayedValue],
) -> Components:
    """The system's rates, as they are within a smooth interval; None is for no breakpoints.

    `lagged` is the state at each constant lag. `outputs` are those of the linear chains, and then
    those of the variable delays.
    """
    rates, _ = _rates_and_laws_within(system, interval, t, y, system.assemble_past(lagged, outputs))
    return rates


def delay_laws_within(
    system: System, interval: SmoothInterval | None, t: ArrayLike, y: Components
) -> list[DelayLaw]:
    """The laws of the variable delays, as they are within a smooth interval."""
    if interval is None:
        return system.delay_laws(t, y)
    _, delay_laws = _rates_and_laws_within(system, interval, t, y, system.delay_inflows(y))
    return delay_laws


def _rates_and_laws_within(
    system: System,
    interval: SmoothInterval | None,
    t: ArrayLike,
    y: Components,
    past: list[DelayedValue],
) -> tuple[Components, list[DelayLaw]]:
    if interval is None:
        return system.rates_and_delay_laws(t, y, past)
    return interval.evaluate(
        lambda t, args: system.rates_and_delay_laws(t, *args), jnp.asarray(t), (y, past)
    )


def _no_linear_part(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: None, tree)


class VectorField(eqx.Module):
    """The equation of one run, with the history that it starts from. `initialise` makes it.

    Attributes:
        system: The lowered model.
        history: The states before the start.
        t0: The model's time at the start.
        chains: A linear chain for each gamma delay.
        holds_deviation: For each chain, whether its pools hold their deviation from the source.
        balance: What is added to the balancing state of the history, to meet a conserved total.
        plan: The static sizes and code paths.
        has_constant_history: Whether the history is the same at all times.
        events: What can make breakpoints.
        white_noise: Each level of process noise times dW/dt, during the present step.
    """

    system: System
    history: History
    t0: Scalar
    chains: tuple[LinearChain, ...]
    holds_deviation: tuple[Flag, ...]
    balance: Float[Array, "*space"] | float
    plan: RunPlan
    has_constant_history: bool = eqx.field(static=True)
    events: RunEvents
    white_noise: tuple[Scalar | None, ...] | None = None

    # The delays.

    @property
    def lags(self) -> list[Scalar]:
        """The constant lags: those of the discrete delays, then the durations of any cohorts."""
        return [jnp.asarray(lag, self.plan.dtype) for lag in self.system.lags(self.plan.cohorts)]

    @property
    def longest_lag(self) -> Scalar:
        return jnp.max(jnp.array([0.0, *self.lags]))

    @property
    def stores_states(self) -> bool:
        """Whether the past of the states is read, by a lag or to measure a tangent."""
        is_read = self.lags or self.system.variable_lag_kernels or self.plan.linear_tangents
        return bool(self.plan.rows and is_read)

    def first_identical_lag(self, index: int) -> int:
        """The index of the first lag that is the very same value, so that the two share work."""
        lags = self.system.lags(self.plan.cohorts)
        return next(i for i, lag in enumerate(lags) if lag is lags[index])

    @property
    def cohorts(self) -> list[Cohort]:
        """The cohorts that this run integrates."""
        return list(self.system.cohorts.values()) if self.plan.cohorts else []

    # The history. Its times are counted from the start, so that they are not positive.

    @property
    def _history_function(self) -> FunctionOfTime:
        positions = self.plan.layout.positions(self.system, self.plan.dtype)
        return Partial(history_at, self.history, self.system, positions)

    def history_entries(
        self, t: ArrayLike, interval: SmoothInterval | None = None
    ) -> list[Array | None]:
        """The entries of the history as the user gave them, with None for one that is left out."""
        if interval is None:
            return self._history_function(self.t0 + t, None)
        return interval.evaluate(self._history_function, self.t0 + t, None)

    def history_state(self, t: ArrayLike, interval: SmoothInterval | None = None) -> Components:
        """The states before the start, with any conserved total made up."""
        return self.balanced_state(self.history_entries(t, interval))

    def balanced_state(self, entries: list[Array | None]) -> Components:
        """The states from the entries of the history, with `balance` added."""
        system = self.system
        y = list(fill_missing_components(system, entries, self.plan.layout.positions(system), 0.0))
        index = system.balance_index
        if index is not None and system.arrangement.is_joined:
            space_axes = tuple(range(1, y[0].ndim))
            is_balancing = np.expand_dims(np.arange(system.size) == index, space_axes)
            y[0] += jnp.where(is_balancing, self.balance, 0)
        elif index is not None:
            y[index] += self.balance
        return tuple(value.astype(self.plan.dtype) for value in y)

    # Breakpoints.

    def locator_for_rates(self, t1: Scalar, dt: Scalar | None) -> EventLocator | None:
        """Locates the events of the rates up to the model's time `t1`, if there can be any."""
        events = self.events.rates if self.plan.locates_events else EventStructure()
        return locator_for_rates(self.system, events, self.t0, t1, dt)

    def locator_for_history(self, age: Scalar, dt: Scalar) -> EventLocator | None:
        """Locates the events of the history back to this age, if there can be any."""
        events = self.events.history if self.plan.locates_events else EventStructure()
        return event_locator_for(self._history_function, None, events, self.t0 - age, self.t0, dt)

    def settling_times(self, dt: Scalar) -> list[Scalar]:
        """For each stiff chain, how long whole steps would be too coarse after a jump."""
        times = [
            3 * kernel.memory_length()
            for chain, kernel in zip(self.chains, self.system.gamma_kernels, strict=True)
            if self._is_stiff(chain)
        ]
        return lax.stop_gradient([jnp.minimum(time, 4 * dt).astype(dt.dtype) for time in times])

    # The equation.

    def _is_stiff(self, chain: LinearChain) -> bool:
        # The side pools of a fractional shape drain far faster than the links.
        return self.plan.fast_chains or chain.side_nodes.size > 0

    def drain_rates(self, chain: LinearChain, pools: PyTree[Array]) -> PyTree[Array]:
        """The part of L that belongs to the pools of a chain."""
        return jax.tree.map(lambda x: -broadcast_by_pool(chain.rate, x), pools)

    def linear_part(self, variables: Variables) -> Variables:
        """The diagonal of L, with None for an array that has none."""
        pools = tuple(
            self.drain_rates(chain, held) if self._is_stiff(chain) else _no_linear_part(held)
            for chain, held in zip(self.chains, variables.pools, strict=True)
        )
        return Variables(
            y=self.plan.layout.diffusion_eigenvalues(self.system, self.plan.dtype),
            pools=pools,
            cohorts=_no_linear_part(variables.cohorts),
            juvenile_stages=_no_linear_part(variables.juvenile_stages),
            clearances=_no_linear_part(variables.clearances),
        )

    def pool_offsets(self, y: Components) -> list[DelayedValue]:
        """At one point, by how much the pools of each chain are held below their true values."""

        def offset(holds_deviation: Flag, source: DelayedValue) -> DelayedValue:
            return jax.tree.map(lambda g: jnp.where(holds_deviation, g, 0), source)

        return list(map(offset, self.holds_deviation, self.system.chain_inflows(y)))

    def model_inputs(self, held: Tree) -> Tree:
        """The states that the equations are given, from those in the extended range."""
        if not self.plan.extended_range:
            return held
        inputs = to_model_inputs(held)
        return jax.tree.map(straight_through, held, inputs) if self.plan.linear_tangents else inputs

    def variable_outputs(
        self, lagged: Sequence[Components], matured: Sequence[DelayedValue]
    ) -> list[DelayedValue]:
        """What each variable delay hands to the model.

        `lagged` is the state at each variable lag, and `matured` the outflow of each `Maturation`.
        """
        states = iter(lagged)
        outflows = iter(matured)
        return [
            next(outflows)
            if isinstance(kernel, MaturationKernel)
            else self.system.evaluate_quantity(kernel.of, self.model_inputs(next(states)))
            for kernel in self.system.variable_kernels
        ]

    def nonlinear_part(
        self,
        t: ArrayLike,
        variables: Variables,
        lagged: Sequence[Components],
        interval: SmoothInterval | None = None,
        variable_outputs: Sequence[DelayedValue] = (),
    ) -> Variables:
        """N, at the model's time `t`.

        Args:
            t: The model's time, which lies in `interval`.
            variables: u.
            lagged: The state at each of the `lags`.
            interval: The smooth interval of the rates, or None if they have no breakpoints.
            variable_outputs: What each variable delay hands to the model.
        """
        layout = self.plan.layout
        diffusion = None
        if self.plan.fast_chains and layout.points:
            rates = layout.diffusion_eigenvalues(self.system, self.plan.dtype)
            diffusion = layout.to_points(jax.tree.map(jnp.multiply, rates, variables.y))
        y, lagged = self.model_inputs(layout.to_points((variables.y, list(lagged))))
        reactions = layout.pointwise(partial(self._reactions, t, interval, variable_outputs))
        change = reactions(variables._replace(y=y), lagged, diffusion)
        return change._replace(y=layout.to_modes(change.y))

    def _reactions(
        self,
        t: ArrayLike,
        interval: SmoothInterval | None,
        variable_outputs: Sequence[DelayedValue],
        variables: Variables,
        lagged: list[Components],
        diffusion: Components | None,
    ) -> Variables:
        """N at one point in space. `diffusion` is what L adds to the states' rates there."""
        system = self.system
        y = variables.y

        def rates_for(chain_outputs: list[DelayedValue]) -> Components:
            outputs = [*chain_outputs, *variable_outputs]
            rates = rates_within(system, interval, t, y, lagged, outputs)
            if self.white_noise is None:
                return rates
            noise = noise_term(system, y, self.white_noise, may_be_negative(system))
            return tuple(map(jnp.add, rates, noise))

        sources = system.chain_inflows(y)
        if self.plan.fast_chains:
            offsets = self.pool_offsets(y)
            deviations = jax.tree.map(jnp.subtract, sources, offsets)
            outputs, feeds = evaluate_chains(self.chains, deviations, variables.pools)
            outputs = jax.tree.map(jnp.add, outputs, offsets)
        else:
            outputs, feeds = evaluate_chains(self.chains, sources, variables.pools)
        pool_rates = list(map(self._pool_rates, self.chains, feeds, variables.pools))
        rates = rates_for(outputs)

        if self.chains and self.plan.fast_chains:
            slopes = rates if diffusion is None else jax.tree.map(jnp.add, rates, diffusion)
            _, source_slopes = jax.jvp(system.chain_inflows, (y,), (slopes,))
            for i, kernel in enumerate(system.gamma_kernels):
                pool_rates[i], outputs[i] = self._corrected_for_source_slope(
                    i, kernel.mean, source_slopes[i], pool_rates[i], outputs[i]
                )
            rates = rates_for(outputs)

        cohort_rates = self._cohort_rates(y, lagged, variables.cohorts)
        return Variables(rates, tuple(pool_rates), cohort_rates)

    def _pool_rates(
        self, chain: LinearChain, feeds: PyTree[Array], pools: PyTree[Array]
    ) -> PyTree[Array]:
        """The part of the pools' change that L leaves out."""
        if self._is_stiff(chain):
            return jax.tree.map(chain.times_drain_rate, feeds)
        return jax.tree.map(lambda feed, pool: chain.times_drain_rate(feed - pool), feeds, pools)

    def _corrected_for_source_slope(
        self,
        index: int,
        mean: Scalar,
        slope: DelayedValue,
        pool_rates: PyTree[Array],
        output: DelayedValue,
    ) -> tuple[PyTree[Array], DelayedValue]:
        """The pools' rates and the output of a fast chain, with their terms in dg/dt."""
        has_zero_mean = self.chains[index].scale == 0
        deviates = ~has_zero_mean & self.holds_deviation[index]
        pool_rates = jax.tree.map(lambda k, dg: k - jnp.where(deviates, dg, 0), pool_rates, slope)
        first_order = jax.tree.map(
            lambda dg: jnp.where(has_zero_mean, mean * dg, 0).astype(dg.dtype), slope
        )
        return pool_rates, jax.tree.map(jnp.subtract, output, first_order)

    def _cohort_rates(
        self, y: Components, lagged: list[Components], sizes: Components
    ) -> Components:
        """J' = R(t) - exp(-m d) R(t - d) - m J, for recruits R, a duration d and a mortality m."""

        def rate(cohort: Cohort, y_lagged: Components, size: Array) -> Array:
            recruits = cast(Array, self.system.evaluate_quantity(cohort.recruits, y))
            former_recruits = cast(Array, self.system.evaluate_quantity(cohort.recruits, y_lagged))
            survival = jnp.exp(-cohort.mortality * cohort.duration)
            return recruits - survival * former_recruits - cohort.mortality * size

        at_durations = lagged[len(lagged) - len(sizes) :]
        return tuple(map(rate, self.cohorts, at_durations, sizes))

    def checked_step(self, end: RungeKuttaState, cubics: Variables) -> RungeKuttaState:
        """The end of a step with these cubics, marked if it may have met a watched switch."""
        return end

    # Pulses.

    def after_pulses(self, acting: Bool[Array, " pulses"], variables: Variables) -> Variables:
        """The variables after the pulse that is `acting`, if one is."""

        def apply(variables: Variables) -> Variables:
            for index, acts in enumerate(acting):
                variables = tree_where(acts, self._after_pulse(index, variables), variables)
            return variables

        if not self.plan.extended_range:
            return apply(variables)
        # The logarithms of the extended range are too costly to take at every step.
        return lax.cond(any_over_members(acting.any()), apply, lambda x: x, variables)

    def _after_pulse(self, index: int, variables: Variables) -> Variables:
        layout = self.plan.layout
        held = layout.to_points(variables.y)
        before = self.model_inputs(held)
        after = layout.pointwise(partial(self.system.apply_pulse, index))(before)

        y = after
        if self.plan.extended_range:
            y = jax.tree.map(held_after_pulse, held, before, after)
            if self.plan.linear_tangents:
                y = jax.tree.map(straight_through, after, y)

        pools = variables.pools
        if pools and self.plan.fast_chains:
            pools = layout.pointwise(self._pools_after_pulse)(before, after, pools)
            for chain, kernel in zip(self.chains, self.system.gamma_kernels, strict=True):
                # At a mean of zero, the pools cannot show how they would round off the jump. So a
                # zero is added, whose derivative in the mean is NaN.
                mean = nan_derivative_in_flagged(chain.scale == 0, kernel.mean)
                zero = jnp.where(chain.scale == 0, mean - lax.stop_gradient(mean), 0)
                y = tuple(x + zero.astype(x.dtype) for x in y)
        return variables._replace(y=layout.to_modes(y), pools=pools)

    def _pools_after_pulse(self, before: Components, after: Components, pools: PyTree) -> PyTree:
        """A pool does not jump with its source, so its deviation from the source must."""

        def shifted(chain: LinearChain, held: PyTree, shift: DelayedValue) -> PyTree:
            return jax.tree.map(lambda x, dx: x + jnp.where(chain.scale > 0, dx, 0), held, shift)

        shifts = jax.tree.map(jnp.subtract, self.pool_offsets(before), self.pool_offsets(after))
        return tuple(map(shifted, self.chains, pools, shifts))

    # Results.

    def reported(self, variables: Variables) -> Variables:
        """The variables as a user sees them: true densities, and the matter in each pool."""

        def contents(y: Components, pools: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            true_pools = jax.tree.map(jnp.add, pools, tuple(self.pool_offsets(y)))
            return tuple(
                jax.tree.map(chain.contents, held)
                for chain, held in zip(self.chains, true_pools, strict=True)
            )

        layout = self.plan.layout
        if self.plan.extended_range:
            y = from_extended_range(variables.y)
        else:
            y = layout.to_points(variables.y)
        pools = layout.pointwise(contents)(y, variables.pools)
        return variables._replace(y=y, pools=pools, clearances=())
