"""Sorting the members into tiles, so that each runs by the fastest method that is right for it.

A tile is as slow as its slowest member, and is compiled for the needs of all of them. So awkward
members get tiles and a plan of their own. There are two kinds: members that cannot use
`UniformRK4`, as when a delay lies within one step; and members with a gamma delay whose pools drain
within one step.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._backend import EventKind, Hardware, split_into_tiles
from .._run import (
    LONG_LAG_IN_STEPS,
    RunPlan,
    ring_numbers,
    ring_rows,
    run_events_of,
    startup_steps,
    with_room_for_breakpoints,
)
from .._system import ChainSize, History, SpatialLayout, System, longest_initial_delay
from ._grid import SweepGrid
from ._schedule import ExecutionOptions
from ._settings import SweepSettings
from ._tile_plan import CROSSING_CHUNK, TilePlan
from ._timescales import Timescales, find_timescales, has_switches

# A tile whose members share their delays reads whole rows of the past, which is worth this factor
# in the number of tiles.
_MAX_PADDING = 1.3
# A variable delay gets a ring buffer of this many times its typical length, within these bounds on
# the steps. A member whose delay outgrows that is run again.
_VARIABLE_DELAY_HEADROOM = 3
_VARIABLE_DELAY_STEPS = (200, 4000)
_MAX_ROWS_TO_DOUBLE = 128
# Over so many steps, float32 holds a time to a thousandth of a step.
_MAX_STEPS_ON_FLOAT32_CLOCK = 2**14


class TileGroup(NamedTuple):
    """Tiles that share one compilation.

    Attributes:
        plan: what they are compiled for.
        tiles: the number of the member in each lane of each tile.
        shared_axes: the axes that have one value in each tile.
        hardware: where they run.
        spare_halvings: how often the step can be halved before the ring buffer is too small.
    """

    plan: TilePlan
    tiles: Int[np.ndarray, "tiles lanes"]
    shared_axes: frozenset[str]
    hardware: Hardware
    spare_halvings: int


def group_members(
    system: System,
    history: History,
    grid: SweepGrid,
    settings: SweepSettings,
    execution: ExecutionOptions,
) -> Iterator[TileGroup]:
    """Divide the members into at most four groups, and plan and tile each of them."""
    dt = settings.dt or 0.0
    t1 = settings.t1
    layout = SpatialLayout(settings.points)
    run_events = run_events_of(system, history, layout)
    forcing_may_switch = run_events.rates.has_kind_at_least(EventKind.STEEP_CHANGE)
    history_may_switch = run_events.history.has_kind_at_least(EventKind.STEEP_CHANGE)
    # Any parameter may set the time of a switch.
    scales = find_timescales(system, grid, for_each_member=forcing_may_switch)

    is_zero_lag = (scales.lags == 0).all(0)  # in every member
    has_short_lag = (scales.lags[:, ~is_zero_lag] < dt * LONG_LAG_IN_STEPS).max(1, initial=False)
    has_fast_pool = (scales.gamma_means / scales.gamma_shapes <= dt).any(1)

    is_uniform = ~has_short_lag & _finishes_startup_in_time(system, history, settings, scales)
    is_uniform &= settings.noise is None and not system.variable_kernels
    is_uniform &= not (history_may_switch or system.pulses)
    if is_uniform.any() and forcing_may_switch:
        is_uniform &= ~has_switches(system, grid, scales.representatives, t1, dt)

    # `UniformRK4` counts its steps. Others add up times, between breakpoints that may lie closer
    # together than float32 can tell.
    has_breakpoints = forcing_may_switch or history_may_switch or bool(system.pulses)
    needs_fine_clock = has_breakpoints or bool(system.variable_kernels)
    needs_fine_clock |= dt > 0 and settings.steps > _MAX_STEPS_ON_FLOAT32_CLOCK

    for uniform, fast_pools in itertools.product((True, False), (False, True)):
        (rows,) = np.nonzero((is_uniform == uniform) & (has_fast_pool == fast_pools))
        if not rows.size:
            continue

        needed_rows = _ring_buffer_rows(system, history, grid, settings, scales.lags[rows])
        spare_halvings = _spare_halvings(settings, needed_rows)
        run_plan = RunPlan(
            rows=needed_rows * 2**spare_halvings,
            chains=tuple(map(ChainSize.for_shapes, scales.gamma_shapes[rows].T)),
            layout=layout,
            short_delays=bool(is_zero_lag.any() or has_short_lag[rows].any()),
            fast_chains=fast_pools,
            dtype="float64" if needs_fine_clock and not uniform else settings.dtype,
            locates_events=not uniform,
            watches_switches=True,  # A member that meets a switch in the state runs again.
            # Members that need the extended range are run again. But a stiff solver could step
            # over the underflow that shows the need, so a solver of the user's gets it at once.
            extended_range=settings.solver is not None,
        )
        if not uniform:
            run_plan = with_room_for_breakpoints(run_plan, system, history, t1 / (dt or t1))

        count = rows.size * scales.offsets.size
        hardware = execution.hardware.for_batch(count)
        lanes = execution.tile_size
        if not lanes:
            lanes = hardware.lanes(count, _bytes_per_member(system, run_plan), settings.steps)

        plan = settings.tile_plan(system, grid, run_plan, lanes)
        # A chunk must be shorter than the period, and an adaptive solver may pass a whole period
        # in one step.
        if plan.stroboscopic and not 0 < CROSSING_CHUNK * dt < scales.periods[rows].min():
            plan = dataclasses.replace(plan, crossing_chunk=1)
        if uniform:
            plan = dataclasses.replace(plan, zero_lags=tuple(is_zero_lag.tolist()))

        tiles, shared_axes = _sort_into_tiles(rows, scales, grid, lanes)
        yield TileGroup(
            plan=plan,
            tiles=tiles,
            shared_axes=shared_axes,
            hardware=hardware,
            spare_halvings=spare_halvings,
        )


def _spare_halvings(settings: SweepSettings, needed_rows: int) -> int:
    """Return 1 if the ring buffer should allow a check at half the step, which saves compiling.

    That is so where it is small, or where the step was chosen, and so is as long as it can be.
    """
    check = settings.step_check
    if check is None or settings.points is not None:
        return 0
    return int(needed_rows <= _MAX_ROWS_TO_DOUBLE or not check.is_given)


def _finishes_startup_in_time(
    system: System, history: History, settings: SweepSettings, scales: Timescales
) -> Bool[np.ndarray, " rows"]:
    """Whether only whole fixed steps are left by the time that the recording starts."""
    dt = settings.dt or 0.0
    longest_lag = scales.lags.max(1, initial=0)
    steps = startup_steps(longest_lag, dt or settings.t1, history.is_constant(system)) + 1
    return (steps * dt <= settings.recording_times().boundaries[0]) & (dt > 0)


def _ring_buffer_rows(
    system: System, history: History, grid: SweepGrid, settings: SweepSettings, lags: np.ndarray
) -> int:
    """Return the rows of a ring buffer that serves members with these discrete delays."""
    dt = settings.dt or 0.0
    layout = SpatialLayout(settings.points)
    rows = 0
    if lags.size:
        # Members wait for each other at the end of the start-up phase, which costs at most a row
        # for each propagated breakpoint.
        num_lags = lags.shape[1]
        spare = 2 * num_lags**3 + 8
        rows = ring_rows(system, num_lags, min(lags.max(), settings.t1) / dt + spare, layout)

    if system.variable_kernels:
        middle_member = grid.member(system, history, grid.size // 2)
        typical_delay = float(np.nan_to_num(longest_initial_delay(*middle_member)))
        typical_steps = max(lags.max(initial=0), typical_delay) / dt
        steps = np.clip(_VARIABLE_DELAY_HEADROOM * typical_steps, *_VARIABLE_DELAY_STEPS)
        rows = max(rows, ring_rows(system, 0, steps, layout))
    return rows


def _bytes_per_member(system: System, plan: RunPlan) -> int:
    """Estimate what one member holds in XLA's loops: the ring buffers, and working arrays."""
    pools = sum(chain.links + chain.side_pools for chain in plan.chains)
    working = 64 * system.size * (1 + pools) * math.prod(plan.layout.shape)
    rings = 3 * ring_numbers(system, plan.rows, plan.layout) // 2
    return np.dtype(plan.dtype).itemsize * (rings + working)


def _sort_into_tiles(
    rows: np.ndarray, scales: Timescales, grid: SweepGrid, lanes: int
) -> tuple[Int[np.ndarray, "tiles lanes"], frozenset[str]]:
    """Return the tiles of these rows of `scales`, and the axes that have one value in each tile.

    Neighbours in a tile have similar delays. Where it takes little padding, they have the same.
    """
    values = grid.values(scales.representatives[rows])
    keys = [values[name] for name in sorted(scales.breakpoint_axes)]
    longest_lag = scales.lags[rows].max(1, initial=0)
    order = np.lexsort([*scales.gamma_means[rows].T, *keys, longest_lag])  # the last key leads
    members = scales.members(rows[order])

    # Cut the sorted members wherever one of those axes changes its value.
    changes = np.any([np.diff(key[order]) != 0 for key in keys], 0) if keys else np.zeros(0, bool)
    cuts = (np.flatnonzero(changes) + 1) * scales.offsets.size
    sizes = np.diff(cuts, prepend=0, append=members.size)
    tiles_if_cut = np.ceil(sizes / lanes).sum()
    if tiles_if_cut > _MAX_PADDING * np.ceil(members.size / lanes):
        return split_into_tiles(members, lanes), frozenset()

    tiles = [split_into_tiles(part, lanes) for part in np.split(members, cuts)]
    return np.concatenate(tiles), scales.breakpoint_axes
