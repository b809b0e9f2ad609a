"""The sizes and code paths of a run, which must be fixed before it is compiled."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax

from .._backend import EventKind, concrete_value
from .._core import Status, check_memory, is_traced, next_power_of_two, require
from .._system import ChainSizes, History, SpatialLayout, System
from ._breakpoints import count_initial_breakpoints, estimate_extra_steps, run_events_of
from ._underflow import NEEDS_EXTENDED_RANGE

MAX_STEPS = 10**9
# A lag of at least this many steps never reads the solution within the step itself.
LONG_LAG_IN_STEPS = 1 + 1e-6
# The factor by which a ring buffer grows from one try to the next.
RING_GROWTH = 8
# Stands in for the status of a run that has met a switch which it only watched.
NEEDS_SWITCH_LOCATION = -2

_WELL_MIXED = SpatialLayout()
# These are assumed where tracing hides the true value. A run that needs more gets a status.
_ASSUMED_STEPS_IN_DELAY = 4000
_ASSUMED_STEPS = 2**20


class RunLimits(NamedTuple):
    """What a user's call says of the runs that it may need.

    A limit that is None is read from the system's values. `cohorts` asks for the derived outputs.
    """

    max_delay: float | None = None
    max_shape: float | None = None
    max_steps: int | None = None
    layout: SpatialLayout = _WELL_MIXED
    cohorts: bool = False

    def check_lags(self, system: System) -> None:
        """Refuse a known lag that is longer than `max_delay`."""
        max_delay = self.max_delay
        if max_delay is None:
            return
        for lag in itertools.filterfalse(is_traced, system.lags(self.cohorts)):
            require(lag <= max_delay, f"The delay {lag:g} is longer than {max_delay = :g}.")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RunPlan:
    """All that is static about a run. Equal plans share one compilation.

    Attributes:
        steps: A bound on the whole steps. None loops for as long as needed, without reverse mode.
        chunk: The steps in a chunk. None suits that to the number of samples.
        rows: The rows of the ring buffer that holds the past, a power of two; 0 for no past.
        spare_rows: Those of them that are kept for an observer which looks back from a chunk.
        max_delay: A longer delay gives a status.
        chains: The size of each gamma delay's linear chain.
        layout: Whether the run is in space, and at how many points.
        short_delays: Whether a lag may be shorter than the step.
        fast_chains: Whether a pool may drain within a step.
        cohorts: Whether cohorts and juveniles are integrated, to be reported.
        history_steps: The resolution of integrals over a history that is a function.
        dtype: The precision.
        locates_events: False where there are known to be none.
        watches_switches: Whether the switches in the state are only watched, so that one ends it.
        extended_range: Whether states may fall below the floor, as `_underflow.py` describes.
        linear_tangents: Whether a tangent then stays that of the density, not of the held value.
        detects_jumps: Whether a sampled run checks that its steps resolve the rates.
        diagnostics: Whether a sampled run also gathers its `RunDiagnostics`.
        reports_progress: Whether it also shows the host how far it has come.
        batched: Whether a sampled run is one of many, with sorted times and no reverse mode.
    """

    steps: int | None = None
    chunk: int | None = None
    rows: int = 0
    spare_rows: int = 0
    max_delay: float = math.inf
    chains: ChainSizes = ()
    layout: SpatialLayout = _WELL_MIXED
    short_delays: bool = True
    fast_chains: bool = True
    cohorts: bool = False
    history_steps: int = 4096
    dtype: str = "float64"
    locates_events: bool = True
    watches_switches: bool = False
    extended_range: bool = False
    linear_tangents: bool = False
    detects_jumps: bool = False
    diagnostics: bool = False
    reports_progress: bool = False
    batched: bool = False

    def variable_count(self, system: System) -> int:
        """Roughly how many numbers a step advances."""
        pools = sum(links + sides for links, sides in self.chains)
        return (system.size + pools) * math.prod(self.layout.shape)

    def unbounded(self, min_rows: int) -> "RunPlan":
        """The plan for a run of any length.

        Any ring buffer gets at least `min_rows`, so that other delays seldom compile again.
        """
        rows = max(self.rows, min_rows) if self.rows else 0
        return dataclasses.replace(self, steps=None, rows=rows)


def ring_rows(system: System, lags: int, steps: float, layout: SpatialLayout) -> int:
    """The rows that hold so many whole steps, and those that the first breakpoints split off."""
    rows = next_power_of_two(steps + count_initial_breakpoints(lags) + 3)
    return _checked_rows(system, rows, layout)


def ring_numbers(system: System, rows: int, layout: SpatialLayout) -> int:
    """How many numbers the stored past takes: four coefficients for each state in each row."""
    # A variable delay has a cohort buffer too, and a copy of the recorded history.
    columns = system.size * math.prod(layout.shape) + 12 * len(system.variable_kernels)
    return 4 * rows * columns


def _checked_rows(system: System, rows: int, layout: SpatialLayout) -> int:
    """Return `rows`, or raise if so many would not fit in memory."""
    remedy = "Use a larger dt or a shorter delay."
    if system.maturation_kernels:
        remedy += " A slow rate of development, in the history too, is a long delay."
    check_memory(ring_numbers(system, rows, layout), "The stored past", remedy)
    return rows


def check_window(transient: float, t1: float) -> None:
    """Refuse a transient that leaves nothing of the run."""
    is_valid = 0 <= transient < t1 < math.inf
    require(is_valid, f"The times need 0 <= transient < t1, not {transient:g} and {t1:g}.")


def check_steps(span: float, dt: float) -> None:
    """Refuse a step that is not positive, or too short for a run of this length."""
    require(0 < dt < math.inf, f"dt must be positive and finite, but is {dt:g}.")
    steps = span / dt
    require(
        steps <= MAX_STEPS,
        f"The run needs {steps:.3g} steps, above the limit of {MAX_STEPS:.0e}. Raise dt.",
    )


def _steps_in_ring(
    system: System, longest_lag: float | None, dt: float | None, steps: int, is_limit: bool
) -> float:
    """How many steps of the past must be stored. `is_limit` says that the user gave the lag."""
    if longest_lag is None or dt is None:
        if system.variable_kernels:
            return _ASSUMED_STEPS_IN_DELAY
        return min(steps, _ASSUMED_STEPS_IN_DELAY)
    if not system.variable_kernels:
        return min(steps, longest_lag / dt)
    # The ring then also holds the history, and the steps that are cut short.
    needed = 2 * longest_lag / dt + 64
    return needed if is_limit else max(needed, _ASSUMED_STEPS_IN_DELAY)


def plan_for(
    system: System, span: float | None, dt: float | None, limits: RunLimits, spare_rows: int = 0
) -> RunPlan:
    """The plan for a run of this length and step. None stands for one that tracing hides."""
    with jax.ensure_compile_time_eval():
        lags = [concrete_value(lag) for lag in system.lags(limits.cohorts)]
        drain_times = [
            concrete_value(kernel.mean / kernel.shape) for kernel in system.gamma_kernels
        ]

    max_delay = limits.max_delay
    has_limit = max_delay is not None
    if max_delay is not None:
        require(0 <= max_delay < math.inf, f"max_delay must be nonnegative, not {max_delay}.")
        longest_lag = max_delay
    else:
        known_lags = [float(lag) for lag in lags if lag is not None]
        longest_lag = max(known_lags, default=0.0) if len(known_lags) == len(lags) else None

    steps = limits.max_steps or _ASSUMED_STEPS
    if span is not None and dt is not None:
        check_steps(span, dt)
        steps = math.floor(span / dt) + 2  # one spare, for a quotient that rounds up

    rows = 0
    if lags or system.variable_kernels:
        stored_steps = _steps_in_ring(system, longest_lag, dt, steps, has_limit)
        rows = ring_rows(system, len(lags), stored_steps + spare_rows, limits.layout)

    return RunPlan(
        steps=steps,
        rows=rows,
        spare_rows=spare_rows,
        max_delay=math.inf if max_delay is None else float(max_delay),
        chains=system.chain_sizes(max_shape=limits.max_shape) if drain_times else (),
        layout=limits.layout,
        fast_chains=any(has_limit or time is None or time <= (dt or 0) for time in drain_times),
        cohorts=limits.cohorts,
        dtype=str(jax.dtypes.canonicalize_dtype(float)),
        extended_range=limits.layout.points is None,
    )


def specialised_to_lags(plan: RunPlan, system: System, dt: float | None) -> RunPlan:
    """The plan without the work for short delays, if there is known to be none.

    It suits a program that is compiled for one call, and so need not serve other values.
    """
    with jax.ensure_compile_time_eval():
        lags = [concrete_value(lag) for lag in system.lags(plan.cohorts)]
    all_long = dt is not None and all(
        lag is not None and lag > dt * LONG_LAG_IN_STEPS for lag in lags
    )
    return dataclasses.replace(plan, short_delays=not all_long)


def retry_plan(status: int, plan: RunPlan, system: System) -> RunPlan | None:
    """The plan for another try at a run that ended with this status; None if none would help."""
    if status == NEEDS_EXTENDED_RANGE:
        return dataclasses.replace(plan, extended_range=True)
    if status == NEEDS_SWITCH_LOCATION:
        return dataclasses.replace(plan, watches_switches=False, locates_events=True)
    # Breakpoints have filled the ring buffer, or a variable delay has grown beyond it.
    is_limited_by_user = bool(system.variable_kernels) and plan.max_delay < math.inf
    if status == Status.DELAY_TOO_LONG and not is_limited_by_user:
        rows = _checked_rows(system, RING_GROWTH * plan.rows, plan.layout)
        return dataclasses.replace(plan, rows=rows)
    return None


def with_room_for_breakpoints(
    plan: RunPlan, system: System, history: History, steps: float
) -> RunPlan:
    """The plan with a larger ring buffer, for a run that cannot be tried again.

    Each breakpoint takes a row, and their number shows only as the run goes.
    """
    events = run_events_of(system, history, plan.layout)
    has_breakpoints = any(
        source.has_kind_at_least(EventKind.STEEP_CHANGE) for source in events.in_time
    )
    if not (plan.rows and (has_breakpoints or events.state.count)):
        return plan
    extra = estimate_extra_steps(events, len(system.lags(plan.cohorts)), steps)
    growth = 2 if events.state.count or any(source.recurs for source in events.in_time) else 1
    rows = next_power_of_two(plan.rows * growth + extra)
    return dataclasses.replace(plan, rows=_checked_rows(system, rows, plan.layout))
