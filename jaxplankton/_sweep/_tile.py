"""The compiled run of one tile, from its members' parameter values to their results.

The code is written for one member, and `vmap_tile` maps it over the lanes. A member runs through
its transient with almost nothing observed, and then through the window in which statistics are
taken. No trajectory is stored.
"""

import dataclasses
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend import varies_between_members, vmap_tile
from .._core import Flag, Status, all_finite, first_failure
from .._run import (
    RK4,
    AbstractIntegrator,
    AbstractMethod,
    AbstractStepper,
    FixedStep,
    InitialState,
    LoopState,
    StartupPhase,
    Statistic,
    Statistics,
    StroboscopicSection,
    UnderflowMonitor,
    UnderflowState,
    Variables,
    forcing_roughness,
    from_extended_range,
    is_stability_limited,
    key_data_of,
    log_of_held,
    rounding_spoils_rates,
    run,
    underflow_floor,
)
from .._system import History, System, may_be_negative
from ._extinction import StateRanges, never_grows
from ._grid import SEED_AXIS, AxisValues, Tile, apply_axis_values, tile_values
from ._member_result import MemberObservations, MemberResult, ResultContext, member_result
from ._recording import (
    SUBINTERVAL_STATISTICS,
    RecordedCycles,
    record_in_lockstep,
    record_independently,
)
from ._regimes import RegimeEvidence
from ._tile_plan import RecordingTimes, RoughnessLimits, TilePlan

_CHUNK = 16  # the steps in a chunk of `run`, while no crossings are recorded
_UNIFORM_CHUNK = 64  # `UniformRK4` cuts its last chunk short, and so takes no idle steps.
_NOISE_OVER_ATOL = 100
# The rates in float32 are probed at these shares of the run, and must be right to this share.
_PRECISION_PROBES = np.array([0, 0.618, 0.809, 0.9937])
_PRECISION_RTOL = 1e-4


def run_tile(
    system: System,
    history: History,
    method: AbstractMethod,
    times: RecordingTimes,
    limits: RoughnessLimits,
    plan: TilePlan,
    tile: Tile,
) -> MemberResult:
    """Run all the members of a tile. A value in it that has no axis of lanes is shared by all."""
    has_fixed_step = isinstance(method, FixedStep)
    noise = method.noise if isinstance(method, FixedStep) else None
    times = _in_stepper_precision(times, method, plan.run.dtype)
    limits = jax.tree.map(lambda leaf: leaf.astype(plan.run.dtype), limits)
    t1 = times.boundaries[-1]
    all_values = tile_values(tile)
    varying = {name: values for name, values in all_values.items() if values.ndim}

    def member_of(lane_values: AxisValues) -> tuple[System, History]:
        values = all_values | lane_values
        if plan.has_seeds:
            del values[SEED_AXIS]
        return apply_axis_values(system, history, values, dict(plan.history_axes))

    def set_up(lane_values: AxisValues) -> tuple[AbstractIntegrator, InitialState]:
        member_method = method
        if plan.has_seeds:
            stream = key_data_of((all_values | lane_values)[SEED_AXIS])
            member_method = eqx.tree_at(lambda x: x.noise.key_data, method, stream)
        integrator, start = member_method.set_up(*member_of(lane_values), 0.0, t1, plan.run)
        return dataclasses.replace(integrator, end=t1), start

    def breakpoints(lane_values: AxisValues) -> Any:
        integrator, _ = set_up(lane_values)
        return integrator.mesh_parameters()

    # `UniformRK4` and diffrax both bring all members to the very time that is asked for.
    may_drift_apart = plan.zero_lags is None and has_fixed_step
    breakpoints_differ = may_drift_apart and varies_between_members(breakpoints, varying)

    context = ResultContext(
        transient=times.transient,
        t1=t1,
        signed=jnp.array(may_be_negative(system)),
        limits=limits if has_fixed_step else None,
        has_extended_range=plan.run.extended_range,
        classifies=plan.classifies,
    )

    def run_member(lane_values: AxisValues) -> MemberResult:
        integrator, start = set_up(lane_values)
        observed = _observe_member(integrator, start, times, limits, plan, breakpoints_differ)
        if plan.run.dtype == "float32":
            is_spoilt = _rates_need_float64(*member_of(lane_values), observed, t1, plan)
            observed = observed._replace(rates_need_float64=is_spoilt)
        if noise is not None:
            is_in_bounds = ~noise.turned_negative(system, observed.low, observed.high).any()
            status = first_failure((is_in_bounds, Status.OUT_OF_BOUNDS), after=observed.status)
            observed = observed._replace(status=status)
        return member_result(observed, context)

    return vmap_tile(run_member, varying, plan.lanes, plan.run.variable_count(system))


def _in_stepper_precision(
    times: RecordingTimes, method: AbstractMethod, dtype: str
) -> RecordingTimes:
    """Form the times as a stepper forms its own, so that the two compare equal."""
    times = jax.tree.map(lambda leaf: leaf.astype(dtype), times)
    if not isinstance(method, FixedStep):
        return times
    dt = jnp.asarray(method.dt, dtype)
    return times._replace(
        transient=jnp.round(times.transient / dt) * dt,
        boundaries=jnp.round(times.boundaries / dt) * dt,
    )


def _rates_need_float64(
    system: System, history: History, observed: MemberObservations, t1: Array, plan: TilePlan
) -> Flag:
    """Probe the rates at the first state, the extremes and the last, with unrounded parameters."""
    layout = plan.run.layout
    given = plan.arrangement.stack(history.components(system, 0.0, layout.positions(system), 0.0))
    floor = underflow_floor(observed.low.dtype)
    starts_too_low = ((given != 0) & (jnp.abs(given) < floor)).any()

    probes = jnp.stack([observed.initial, observed.low, observed.high, observed.final])
    probes = layout.at_first_point(probes)
    # Below the floor, the equations are given a stand-in.
    probes = jnp.where((probes > 0) & (probes < floor), floor, probes)
    times = t1.astype(jnp.float64) * _PRECISION_PROBES
    is_spoilt = rounding_spoils_rates(system, times, probes, t1, _PRECISION_RTOL)
    return starts_too_low | is_spoilt.any()


def _start_stepping(
    integrator: AbstractIntegrator, initial: Variables, observers: list[Statistics], plan: TilePlan
) -> tuple[AbstractStepper, LoopState]:
    """Return the stepper and its state: `UniformRK4` after its start-up, if the plan allows it."""
    records = tuple(observer.init(initial) for observer in observers)
    start = LoopState(integrator.init(initial), records)
    if plan.zero_lags is None:
        return integrator, start
    startup = StartupPhase.of(cast(RK4, integrator), plan.zero_lags, all_breakpoints=False)
    state, records = run(startup.stepper, start, startup.stepper.end, observers, chunk=_CHUNK)
    uniform, state = startup.hand_over(state)
    return uniform, LoopState(state, records)


def _observe_member(
    integrator: AbstractIntegrator,
    start: InitialState,
    times: RecordingTimes,
    limits: RoughnessLimits,
    plan: TilePlan,
    breakpoints_differ: bool,
) -> MemberObservations:
    """Run one member to the end, and return what its observers have gathered.

    If `breakpoints_differ` between the members of the tile, so do their times after equally many
    steps.
    """
    initial = start.variables
    t1 = times.boundaries[-1]
    stack = plan.arrangement.stack
    # How far one member's time may be ahead of another's; None if there is no bound.
    lead = integrator.max_lead() if breakpoints_differ else 0.0

    # The transient.
    excess = (Statistic.EXCESS_ROUGHNESS,)
    of_transient = Statistics(excess, 0.0, times.transient, limits.local)
    watchers = [of_transient] if plan.watches_transient else []
    stepper, loop_state = _start_stepping(integrator, initial, watchers, plan)
    monitor = UnderflowMonitor(stepper)
    observers = [*watchers, monitor]
    loop_state = LoopState(loop_state.state, (*loop_state.records, monitor.init(initial)))
    chunk = _CHUNK if plan.zero_lags is None else _UNIFORM_CHUNK
    if lead is not None:
        loop_state = run(stepper, loop_state, times.boundaries[0] - lead, observers, chunk=chunk)

    # If every member has now reached the window, the transient need be watched no longer.
    finished_records: tuple[Any, ...] = ()
    if watchers and not (breakpoints_differ or plan.crossings):
        finished_records = loop_state.records[:1]
        loop_state = LoopState(loop_state.state, loop_state.records[1:])
        observers = [monitor]

    # The window. What is recorded for each subinterval is not gathered a second time.
    names = plan.statistics
    if plan.crossings:
        names = tuple(name for name in names if name not in SUBINTERVAL_STATISTICS)
    statistics = Statistics(names, times.transient, t1, limits.local)
    observers = [*observers, statistics]
    loop_state = LoopState(loop_state.state, (*loop_state.records, statistics.init(initial)))
    if plan.crossings:
        section = None
        if plan.stroboscopic:
            period = _forcing_period(integrator)
            section = StroboscopicSection(cast(Array, period), cast(Array, times.level))
        record = record_independently if lead is None else record_in_lockstep
        recorded = record(stepper, loop_state, observers, times, plan, section)
        loop_state = recorded.loop_state
        totals = _totals_of_window(recorded, plan)
    else:
        loop_state = run(stepper, loop_state, t1, observers, chunk=chunk)
        recorded = None
        totals = {}

    state = loop_state.state
    *of_watchers, underflow, window_totals = [*finished_records, *loop_state.records]
    last = stepper.variables(state)
    totals |= {name: stack(window_totals[name]) for name in names}
    final = _true_states(last, plan)
    # Each step has shown its start to the observers, so only the very end is left.
    low = jnp.minimum(_true_values(totals[Statistic.LOW], plan), final)
    high = jnp.maximum(_true_values(totals[Statistic.HIGH], plan), final)

    stepper_status = integrator.status(state) if stepper is integrator else 0
    stepper_status = integrator.status_after_watch(stepper_status, last)
    status = first_failure(
        (stepper_status == Status.OK, stepper_status),
        (all_finite(last), Status.BLEW_UP),
        (stepper.time(state) >= t1, Status.TOO_MANY_STEPS),
        after=start.status,
    )
    if plan.run.layout.points:  # Cosine modes have no extended range.
        underflow = jnp.zeros(len(plan.arrangement.names), jnp.int32)
    else:
        underflow = stack(underflow)
    at_first_point = plan.run.layout.at_first_point(final)
    if isinstance(integrator, RK4):
        is_stiff = jnp.array(False)
        of_forcing = forcing_roughness(integrator, at_first_point)
    else:
        is_stiff = is_stability_limited(integrator, state)
        of_forcing = jnp.zeros_like(at_first_point)
    transient_excess = jnp.zeros_like(final)
    if of_watchers:
        transient_excess = stack(of_watchers[0][Statistic.EXCESS_ROUGHNESS])
    evidence = None
    if recorded is not None:
        evidence = _regime_evidence(integrator, recorded, initial, at_first_point, underflow, plan)

    return MemberObservations(
        initial=_true_states(initial, plan),
        low=low,
        high=high,
        final=final,
        integral=totals.get(Statistic.INTEGRAL),
        roughness=totals[Statistic.ROUGHNESS],
        excess_roughness=totals[Statistic.EXCESS_ROUGHNESS],
        transient_excess=transient_excess,
        forcing_roughness=of_forcing,
        evidence=evidence,
        status=status,
        underflow=underflow,
        is_stiff=is_stiff,
        rates_need_float64=jnp.array(False),
    )


def _by_state_and_subinterval(recorded: RecordedCycles, name: Statistic, plan: TilePlan) -> Array:
    return jnp.swapaxes(plan.arrangement.stack(recorded.subintervals[name], 1), 0, 1)


def _totals_of_window(recorded: RecordedCycles, plan: TilePlan) -> dict[Statistic, Array]:
    def of_quarters(name: Statistic) -> Array:
        # The first subinterval is the end of the transient.
        return _by_state_and_subinterval(recorded, name, plan)[:, 1:]

    totals = {
        Statistic.LOW: of_quarters(Statistic.LOW).min(1),
        Statistic.HIGH: of_quarters(Statistic.HIGH).max(1),
    }
    if Statistic.INTEGRAL in plan.statistics:
        totals[Statistic.INTEGRAL] = of_quarters(Statistic.INTEGRAL).sum(1)
    return totals


def _forcing_period(integrator: AbstractIntegrator) -> Array | None:
    period = integrator.vector_field.system.period
    return None if period is None else period.astype(integrator.end.dtype)


def _absolute_error(integrator: AbstractIntegrator) -> Float[Array, " states"]:
    """Return the size below which a state is noise. Only diffrax's absolute tolerance makes any."""
    size = integrator.vector_field.system.size
    if isinstance(integrator, RK4):
        return jnp.zeros(size, integrator.end.dtype)
    adaptive = cast(Any, integrator)  # whose flat variables begin with the states
    noise = jnp.where(adaptive.relative_above < jnp.inf, 0, _NOISE_OVER_ATOL * adaptive.atol)
    return noise[:size]


def _regime_evidence(
    integrator: AbstractIntegrator,
    recorded: RecordedCycles,
    initial: Variables,
    final: Float[Array, " states"],
    underflow: Array,
    plan: TilePlan,
) -> RegimeEvidence:
    system = integrator.vector_field.system
    held_low = _by_state_and_subinterval(recorded, Statistic.LOW, plan)
    held_high = _by_state_and_subinterval(recorded, Statistic.HIGH, plan)
    first = _true_states(initial, plan)
    # In space no underflow is monitored.
    is_seen = jnp.column_stack([x.reshape(system.size, -1) for x in (first, held_high[:, 1:])]) != 0
    asks_for_seasons = plan.classifies and system.is_forced()
    ranges = StateRanges(
        initial=first,
        low=_true_values(held_low, plan),
        high=_true_values(held_high, plan),
        log_low=log_of_held(held_low),
        log_high=log_of_held(held_high),
        rise=_by_state_and_subinterval(recorded, Statistic.RISE, plan),
        was_present=is_seen.any(1) | (underflow != UnderflowState.NOT_YET_PRESENT),
        absolute_error=_absolute_error(integrator),
        never_grows=never_grows(system, final, integrator.end) if asks_for_seasons else None,
    )
    crossings = recorded.crossings.in_order()
    return RegimeEvidence(
        ranges=ranges,
        crossings=crossings._replace(ys=_true_values(crossings.ys, plan)),
        missed_crossing=recorded.crossings.missed,
        forcing_period=_forcing_period(integrator),
    )


def _true_values(held: Array, plan: TilePlan) -> Array:
    """Undo the extended range, if the run holds tiny densities in it."""
    return from_extended_range(held) if plan.run.extended_range else held


def _true_states(variables: Variables, plan: TilePlan) -> Float[Array, "states *space"]:
    """Return the states as a user sees them."""
    return _true_values(plan.arrangement.stack(plan.run.layout.to_points(variables.y)), plan)
