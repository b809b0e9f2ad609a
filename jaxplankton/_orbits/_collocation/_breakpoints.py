"""The breakpoints of a cycle: the phases at which it is not smooth, and so needs mesh points.

Collocation has its full order only if the solution is smooth inside each interval. Breakpoints
begin where a `minimum` switches and where the forcing is not smooth (see `_forcing_breakpoints`).
Each delay then propagates them to later phases, where they are smoother by a derivative. Two
generations are followed, and mesh adaptation is left to resolve the rest.

All of this runs on the host and in compiled code, where lists of phases have a fixed length and
are padded with `NO_BREAKPOINT`.
"""

import numpy as np

from ..._core import AnyArray, array_namespace
from ..._solve import safeguarded_newton, secant_fraction
from . import _mesh as mesh
from ._cycle import Cycle
from ._delayed_arguments import (
    LAG_OR_RATE,
    SAME_PROPAGATED_PHASE,
    CumulativeIntegral,
    DelayLawHistory,
    propagated_jump_intervals,
    starts_at_jump,
)
from ._equidistribution import ends_thin_interval

_SAMPLES_PER_INTERVAL = 24  # among which a change of sign is sought
_GENERATIONS = 2
_SPARE_PLACES = 64  # for one generation in compiled code, beyond the size of the list so far
_PERIOD_ENDS = np.arange(2.0)


def _sign_changes(mesh_points: AnyArray, levels: AnyArray, after_jump: AnyArray = None) -> AnyArray:
    """The phases at which any column of `levels`, which are given at the nodes, changes its sign.

    A change across the left end of an interval that comes `after_jump` does not count.
    """
    xp = array_namespace(mesh_points, levels)
    by_interval = mesh.by_interval(levels)
    if after_jump is not None:
        extrapolated = mesh.NODES_TO_LEFT_END @ by_interval[:, 1:]
        left_ends = xp.where(after_jump[:, None], extrapolated, by_interval[:, 0])
        by_interval = xp.concatenate([left_ends[:, None], by_interval[:, 1:]], 1)
        by_interval = by_interval * ~mesh.is_thin(mesh_points)[:, None, None]

    # Bracket each change between two samples.
    count = _SAMPLES_PER_INTERVAL
    inner = mesh.lagrange_basis(np.arange(1, count) / count) @ by_interval
    samples = xp.concatenate([by_interval[:, :1], inner], 1).reshape(-1, levels.shape[1])
    next_samples = xp.concatenate([inner, by_interval[:, -1:]], 1).reshape(-1, levels.shape[1])
    changes = (samples < 0) != (next_samples < 0)
    options = {} if xp is np else {"size": len(mesh_points) // 2}
    sample, column = xp.nonzero(changes, **options)

    interval = sample // count
    low = sample % count / count
    high = low + 1 / count
    at_low = samples[sample, column]
    guess = low + secant_fraction(at_low, next_samples[sample, column]) / count
    values = by_interval[interval, :, column]

    def level_and_slope(fraction: AnyArray) -> tuple[AnyArray, AnyArray]:
        level = (mesh.lagrange_basis(fraction) * values).sum(-1)
        return level, (mesh.lagrange_basis(fraction, 1) * values).sum(-1)

    fraction = safeguarded_newton(level_and_slope, guess, low, high, rising=at_low < 0, steps=3)
    phases = mesh_points[interval] + fraction * mesh.widths(mesh_points)[interval]
    return xp.where(xp.arange(len(phases)) < changes.sum(), phases, mesh.NO_BREAKPOINT)


def second_generation_lags(lags: AnyArray) -> AnyArray:
    """The sums of two lags. There are none for over two lags, whose pairs would crowd the mesh."""
    return (lags[:, None] + lags)[np.triu_indices(len(lags) if len(lags) <= 2 else 0)]


def _propagate_by_constant_lags(breakpoints: AnyArray, lags: AnyArray) -> AnyArray:
    """The breakpoints and their next two generations, sorted, each once, and without the origin.

    The `lags` are in units of the period.
    """
    xp = array_namespace(breakpoints, lags)
    shifts = xp.concatenate([np.zeros(1), lags, second_generation_lags(lags)])
    shifted = (breakpoints[:, None] + shifts) % 1
    used = breakpoints[:, None] < mesh.NO_BREAKPOINT
    phases = xp.sort(xp.where(used, shifted, mesh.NO_BREAKPOINT).ravel())
    distinct = (xp.diff(xp.append(0.0, phases)) > mesh.SAME_PHASE) & (phases < 1 - mesh.SAME_PHASE)
    return xp.sort(xp.where(distinct, phases, mesh.NO_BREAKPOINT))


def _next_generation(cycle: Cycle, history: DelayLawHistory, breakpoints: AnyArray) -> AnyArray:
    """The phases at which a variable delay looks back onto one of these breakpoints."""
    if not breakpoints.size:
        return breakpoints
    xp = array_namespace(cycle, history.delay_laws, breakpoints)
    now = mesh.node_phases(cycle.mesh_points)
    stencil = mesh.stencil(cycle.mesh_points, breakpoints % 1)

    # `periods_apart` is a whole number where the delayed argument is on a copy of the breakpoint.
    columns = []
    for k, is_maturation in enumerate(history.is_maturation):
        if is_maturation:
            development = CumulativeIntegral(cycle, history.delay_laws[:, k, LAG_OR_RATE])
            at_birth = development.at_nodes(now.size) - 1
            at_breakpoints = development.at(stencil.interval, stencil.fraction)
            periods_apart = (at_birth[:, None] - at_breakpoints) / development.over_period
        else:
            delayed = now - history.delay_laws[-now.size :, k, LAG_OR_RATE] / cycle.period
            periods_apart = delayed[:, None] - breakpoints
        columns.append(xp.where(breakpoints < mesh.NO_BREAKPOINT, xp.sin(np.pi * periods_apart), 1))
    levels = xp.hstack(columns)

    # The sine changes its sign from one period to the next, as if it jumped at the origin.
    after_jump = np.arange(cycle.intervals) == 0
    if cycle.may_jump:
        after_jump = after_jump | starts_at_jump(cycle)
        at_left_ends = xp.repeat(xp.roll(levels[mesh.LAST_NODES], 1, 0), mesh.DEGREE, 0)
        is_propagated = xp.repeat(propagated_jump_intervals(cycle), mesh.DEGREE)
        levels = xp.where(is_propagated[:, None], at_left_ends, levels)
    return _sign_changes(cycle.mesh_points, levels, after_jump)


def _distance_from(phases: AnyArray, known: AnyArray) -> AnyArray:
    """From each phase to the nearest that is `known`, or to an end of the period."""
    others = array_namespace(phases, known).append(known, _PERIOD_ENDS)
    return abs(phases[:, None] - others).min(1)


def _drop_known(phases: AnyArray, known: AnyArray) -> AnyArray:
    """Sort the phases, and drop any that all but equals another, or one that is `known`."""
    xp = array_namespace(phases, known)
    phases = xp.sort(phases)
    is_new = _distance_from(phases, known) > SAME_PROPAGATED_PHASE
    is_new = is_new & (xp.diff(phases, prepend=0) > SAME_PROPAGATED_PHASE)
    phases = xp.sort(xp.where(is_new, phases, mesh.NO_BREAKPOINT))
    if xp is np:
        return phases[phases < mesh.NO_BREAKPOINT]
    return phases[: known.size + _SPARE_PLACES]


def _propagated_jumps(cycle: Cycle, history: DelayLawHistory) -> AnyArray:
    if cycle.forcing is None or not cycle.may_jump:
        return np.zeros(0)
    return _next_generation(cycle, history, cycle.forcing.jumps)


def coinciding_propagated_jumps(cycle: Cycle, history: DelayLawHistory) -> AnyArray:
    """The phase of each propagated jump that shares a mesh point with the forcing, or else zero.

    A parameter that parts the two meets a corner, at which the cycle has no derivative.
    """
    assert cycle.forcing is not None
    xp = array_namespace(cycle, history.delay_laws)
    jumps = _propagated_jumps(cycle, history)
    coincides = _distance_from(jumps, cycle.forcing.breakpoints) <= SAME_PROPAGATED_PHASE
    return xp.where(coincides & (jumps < mesh.NO_BREAKPOINT), jumps, 0)


def _propagate_by_variable_delays(
    cycle: Cycle, history: DelayLawHistory, breakpoints: AnyArray, lags: AnyArray
) -> AnyArray:
    """Add what the variable delays make of the breakpoints, alone or in turn with the constant
    `lags`, which are in periods. A propagated jump brings both ends of a thin interval."""
    xp = array_namespace(cycle, history.delay_laws, breakpoints)
    jumps = _drop_known(_propagated_jumps(cycle, history), breakpoints)
    thin_ends = xp.where(jumps < mesh.NO_BREAKPOINT, jumps + mesh.THIN_WIDTH, mesh.NO_BREAKPOINT)
    known = xp.hstack([breakpoints, jumps, thin_ends])

    generation = xp.append(breakpoints, jumps)
    is_crowded = cycle.forcing is not None and cycle.forcing.counts.is_crowded
    if is_crowded or not generation.size:
        return xp.sort(known)
    for _ in range(_GENERATIONS):
        parents = generation[:, None]
        by_lags = xp.where(parents < mesh.NO_BREAKPOINT, (parents + lags) % 1, mesh.NO_BREAKPOINT)
        by_variable_delays = _next_generation(cycle, history, generation)
        generation = _drop_known(xp.append(by_variable_delays, by_lags), known)
        known = xp.append(known, generation)
    return xp.sort(known)


def _switch_and_forcing_breakpoints(
    cycle: Cycle, switch_levels: AnyArray, lags: AnyArray
) -> AnyArray:
    """The breakpoints of a cycle as far as the constant lags propagate them."""
    xp = array_namespace(cycle, switch_levels)
    forcing = cycle.forcing
    if not switch_levels.shape[1]:
        return xp.zeros(0) if forcing is None else forcing.breakpoints

    after_jump = starts_at_jump(cycle) if cycle.may_jump else None
    crossings = _sign_changes(cycle.mesh_points, switch_levels, after_jump)
    of_switches = _propagate_by_constant_lags(crossings, lags / cycle.period)
    if forcing is None or not cycle.may_jump:
        return of_switches
    distinct = _distance_from(of_switches, forcing.breakpoints) > 100 * mesh.SIDE_OFFSET
    of_switches = xp.where(distinct, of_switches, mesh.NO_BREAKPOINT)
    return xp.sort(xp.append(forcing.breakpoints, of_switches))


def breakpoints_of(
    cycle: Cycle, switch_levels: AnyArray, lags: AnyArray, history: DelayLawHistory | None
) -> AnyArray:
    """All the phases at which the cycle needs a mesh point, in order.

    `switch_levels` are the event functions of each `minimum` at the nodes, and `lags` the constant
    ones, in time. `history` is None if no delay is variable. With a clock, only the forcing's own
    breakpoints are propagated, and it has done that.
    """
    if cycle.clock is not None:
        return _switch_and_forcing_breakpoints(cycle, switch_levels, lags[:0])
    breakpoints = _switch_and_forcing_breakpoints(cycle, switch_levels, lags)
    if history is None:
        return breakpoints
    return _propagate_by_variable_delays(cycle, history, breakpoints, lags / cycle.period)


def misalignment(mesh_points: AnyArray, breakpoints: AnyArray) -> AnyArray:
    """The largest distance of a breakpoint from its nearest mesh point.

    It is 1 if the mesh does not have as many thin intervals as the breakpoints ask for.
    """
    xp = array_namespace(mesh_points, breakpoints)
    distance = abs(breakpoints[:, None] - mesh_points).min(1)
    worst = xp.where(breakpoints < mesh.NO_BREAKPOINT, distance, 0).max(initial=0.0)
    thin_agree = ends_thin_interval(breakpoints).sum() == mesh.is_thin(mesh_points).sum()
    return xp.where(thin_agree, worst, 1.0)
