"""A whole run, sampled at given times, in memory that does not grow with the steps."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._backend import any_over_members, report_progress
from .._core import Flag, Scalar, Status, all_finite, first_failure, nan_derivative_if, nan_unless
from .._system import History, Positivity, System, positivity
from ._breakpoints import hidden_event_spacing, run_events_of
from ._loop import AbstractObserver, AbstractStepper, LoopState, Step, run
from ._observers import JumpDetector, JumpRecord, Samples, SortedSamples, UnderflowMonitor
from ._past import InitialState
from ._plan import NEEDS_SWITCH_LOCATION, RunPlan
from ._steppers import RK4, AbstractIntegrator, AbstractMethod, Chunking, StartupPhase
from ._switching import can_watch
from ._underflow import UnderflowState, status_after_underflow
from ._vector_field import Variables

_CHUNK_IN_BATCH = 16  # so that the steps which a tile keeps stay in a CPU's cache


class RunDiagnostics(NamedTuple):
    """What the host needs in order to estimate a run's error, or to explain its failure.

    Attributes:
        positivity: What the equations do near zero.
        regrown: Whether each state fell below the underflow floor, and grew back by degrees.
        breakpoint_spacing: The mean time between breakpoints.
        t: Where the run ended, as its stepper counts time.
        y: The states there.
        last_step: The length of a whole step there.
        history_ages: How far back each variable delay has read the history.
    """

    positivity: Positivity
    regrown: Bool[Array, " states"]
    breakpoint_spacing: Scalar
    t: Scalar
    y: Float[Array, "states *space"]
    last_step: Scalar
    history_ages: list[Scalar]


class SampledRun(NamedTuple):
    """The result of `sampled_run`.

    Attributes:
        values: The variables as a user sees them, with time as the first axis of each array.
        status: How the run ended.
        given_total: The conserved total that the user's history holds, if there is one.
        diagnostics: If the plan asks for them.
        has_lost_derivative: Whether a switch in the state has made its derivatives wrong; None if
            it has located none.
        is_too_steep: Whether a `JumpDetector` has found the same; None if there was none.
    """

    values: Variables
    status: Int[Array, ""]
    given_total: Scalar | None
    diagnostics: RunDiagnostics | None = None
    has_lost_derivative: Flag | None = None
    is_too_steep: Flag | None = None


class _ProgressReporter(AbstractObserver[Scalar]):
    """Shows the host what share of an interruptible run is done."""

    stepper: AbstractIntegrator

    def init(self, variables: Variables) -> Scalar:
        return jnp.zeros_like(self.stepper.end)

    def after_chunk(self, record: Scalar, state: Any, kept: Step | None) -> Scalar:
        return self.stepper.time(state) / self.stepper.end

    def is_satisfied(self, record: Scalar) -> Flag:
        return report_progress(record)


def _stopped_short(stepper: AbstractStepper, state: Any, end: Scalar) -> Flag:
    """Whether a run that has not blown up has used up its steps."""
    return (stepper.time(state) < end) & all_finite(stepper.variables(state))


def _result(
    stepper: AbstractIntegrator,
    start: InitialState,
    samples: Variables,
    stepper_status: Int[ArrayLike, ""],
    stopped_short: Flag,
    last: Variables,
) -> SampledRun:
    values = jax.vmap(stepper.vector_field.reported)(samples)
    stepper_status = stepper.status_after_watch(stepper_status, last)
    status = first_failure(
        (stepper_status == Status.OK, stepper_status),
        (~stopped_short, Status.TOO_MANY_STEPS),
        (all_finite(values.y), Status.BLEW_UP),
        after=start.status,
    )
    return SampledRun(values, status, start.given_total)


def _jump_detectors(stepper: AbstractIntegrator, ts: Array) -> list[JumpDetector]:
    """The detector that the plan asks for, if any."""
    dt = stepper.dt if isinstance(stepper, RK4) else 0.0
    return [JumpDetector(ts.max() - ts[0], dt)] if stepper.vector_field.plan.detects_jumps else []


def _with_jumps_noted(
    result: SampledRun, stepper: AbstractIntegrator, state: Any, detected: Sequence[JumpRecord]
) -> SampledRun:
    switches = stepper.switch_state(state)
    return result._replace(
        has_lost_derivative=None if switches is None else switches.has_lost_derivative,
        is_too_steep=detected[0].has_found_jump if detected else None,
    )


def _run_in_batch(
    stepper: AbstractIntegrator, start: InitialState, ts: Float[Array, " times"]
) -> SampledRun:
    """The run of one member of a batch, which goes on with `UniformRK4` where it can."""
    startup = None
    if isinstance(stepper, RK4):
        # It has the same limit as a run on its own.
        max_steps = stepper.chunking(ts.size).max_steps or jnp.inf
        fits = stepper.end <= max_steps * stepper.dt
        status = first_failure((fits, Status.TOO_MANY_STEPS), after=start.status)
        start = start._replace(status=status)
        if stepper.noise is None and stepper.mesh.is_regular:
            is_zero_lag = (False,) * len(stepper.vector_field.lags)
            startup = StartupPhase.of(
                stepper, is_zero_lag, status == Status.OK, all_breakpoints=True
            )

    first = stepper if startup is None else startup.stepper
    detectors = _jump_detectors(stepper, ts)
    observers = [SortedSamples.at_times(ts, first), *detectors]
    state, records = first.run_from(start, observers, Chunking(_CHUNK_IN_BATCH))
    status = first.status(state)
    if startup is None:
        stopped_short = _stopped_short(first, state, stepper.end)
        result = _result(stepper, start, records[0], status, stopped_short, first.variables(state))
        return _with_jumps_noted(result, stepper, state, records[1:])

    startup_state = state
    uniform, state = startup.hand_over(state, completes_chunks=True)
    until = jnp.where(start.status == Status.OK, stepper.end, -jnp.inf)
    observers = [SortedSamples.at_times(ts, uniform), *detectors]
    loop_state = LoopState(state, records)
    state, records = run(uniform, loop_state, until, observers, chunk=_CHUNK_IN_BATCH)
    stopped_short = _stopped_short(uniform, state, stepper.end)
    result = _result(stepper, start, records[0], status, stopped_short, uniform.variables(state))
    return _with_jumps_noted(result, stepper, startup_state, records[1:])


def _diagnostics(
    stepper: AbstractIntegrator, state: Any, ts: Float[Array, " times"], underflow: Array
) -> RunDiagnostics:
    vector_field = stepper.vector_field
    system = vector_field.system
    of_hidden_events = hidden_event_spacing(vector_field.events.rates, ts.max() - ts[0])
    return RunDiagnostics(
        positivity=positivity(system, vector_field.history_state(0.0), vector_field.t0, ts.max()),
        regrown=underflow == UnderflowState.REGROWN,
        breakpoint_spacing=jnp.minimum(stepper.breakpoint_spacing(state), of_hidden_events),
        t=stepper.time(state),
        y=system.arrangement.stack(vector_field.reported(stepper.variables(state)).y),
        last_step=stepper.step_length(state),
        history_ages=stepper.history_ages(state),
    )


def sampled_run(
    system: System,
    history: History,
    ts: Float[Array, " times"],
    method: AbstractMethod,
    plan: RunPlan,
) -> SampledRun:
    """The run from `ts[0]`, whatever its status. The other times may come in any order."""
    stepper, start = method.set_up(system, history, ts[0], ts.max(), plan)
    are_valid = all_finite(ts) & (ts >= ts[0]).all()
    status = first_failure((are_valid, Status.INVALID_TIMES), after=start.status)
    start = start._replace(status=status)
    if plan.batched:
        return _run_in_batch(stepper, start, ts)

    detectors = _jump_detectors(stepper, ts)
    observers: list[AbstractObserver] = [Samples.at_times(ts, stepper), *detectors]
    if plan.reports_progress:
        observers.append(_ProgressReporter(stepper))
    # Cosine modes have no floor.
    monitors_underflow = plan.diagnostics and plan.layout.points is None
    if monitors_underflow:
        observers.append(UnderflowMonitor(None if plan.extended_range else stepper))

    state, records = stepper.run_from(start, observers, stepper.chunking(ts.size))
    stopped_short = _stopped_short(stepper, state, stepper.end)
    last = stepper.variables(state)
    result = _result(stepper, start, records[0], stepper.status(state), stopped_short, last)
    result = _with_jumps_noted(result, stepper, state, records[1 : 1 + len(detectors)])
    if not plan.diagnostics:
        return result

    underflow = jnp.zeros(system.size)
    if monitors_underflow:
        underflow = system.arrangement.stack(records[-1])
    if monitors_underflow and not plan.extended_range:
        result = result._replace(status=status_after_underflow(result.status, underflow))
    return result._replace(diagnostics=_diagnostics(stepper, state, ts, underflow))


@eqx.filter_custom_jvp
def _run_that_may_be_discarded(*arguments: PyTree) -> SampledRun:
    """`sampled_run`, which sends back no NaN in reverse mode if it has met a watched switch."""
    return sampled_run(*arguments)


@_run_that_may_be_discarded.def_jvp
def _(arguments: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[SampledRun, SampledRun]:
    is_discarded = _run_that_may_be_discarded(*arguments).status == NEEDS_SWITCH_LOCATION
    tangents = jax.tree.map(lambda x: jnp.where(is_discarded, 0, x), tangents)
    return eqx.filter_jvp(sampled_run, arguments, tangents)


def self_contained_run(
    system: System,
    history: History,
    ts: Float[Array, " times"],
    method: AbstractMethod,
    plan: RunPlan,
) -> SampledRun:
    """`sampled_run` for a caller that cannot try again, as under `jit`.

    It first watches the switches in the state. The same program then locates them, if any member of
    a batch has met one.
    """
    switches = run_events_of(system, history, plan.layout).state
    has_switches = switches.count and plan.locates_events and not plan.layout.points
    if not (has_switches and can_watch(system, switches)):
        return sampled_run(system, history, ts, method, plan)

    def comparable(result: SampledRun) -> SampledRun:
        is_lost = result.has_lost_derivative
        return result._replace(has_lost_derivative=jnp.array(False) if is_lost is None else is_lost)

    has_reverse_mode = plan.steps is not None and not plan.batched
    first_run = _run_that_may_be_discarded if has_reverse_mode else sampled_run
    watched = first_run(
        system, history, ts, method, dataclasses.replace(plan, watches_switches=True)
    )
    return lax.cond(
        any_over_members(watched.status == NEEDS_SWITCH_LOCATION),
        lambda: comparable(sampled_run(system, history, ts, method, plan)),
        lambda: comparable(watched),
    )


def trajectory(
    system: System,
    history: History,
    ts: Float[Array, " times"],
    method: AbstractMethod,
    plan: RunPlan,
) -> tuple[Float[Array, "times states *space"], Int[Array, ""]]:
    """The states of `sampled_run`, which are NaN if it failed, and its status."""
    result = self_contained_run(system, history, ts, method, plan)
    states = system.arrangement.stack(result.values.y, 1)
    if result.has_lost_derivative is not None:
        states = nan_derivative_if(result.has_lost_derivative, states, (system, history, ts))
    return nan_unless(result.status == Status.OK, states), result.status
