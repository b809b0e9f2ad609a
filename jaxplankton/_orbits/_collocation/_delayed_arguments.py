"""The delayed arguments of a cycle's variable delays: the phases that each node looks back to.

For a variable lag that is s - tau(s) / T. For a maturation (threshold) delay it is the phase
sigma at which

    T * integral from sigma to s of the rate of development = 1.

This is solved on the mesh's own quadrature. A differential equation for the delay would bring
another variable, and with it a false multiplier.

Where a delayed argument passes a jump of the forcing, the rates jump too. The phase of such a
*propagated jump* depends on the cycle, so its mesh point is off by some small d. To correct for
that it has a thin interval, in which the state runs on for the time d at the old rates and then
runs back at the new ones. The error that is left is of the order d^2. This device is the
library's own.

All of this runs on the host and in compiled code.
"""

from typing import NamedTuple

import numpy as np

from ..._core import AnyArray, array_namespace, straight_through
from ..._solve import safeguarded_newton
from . import _mesh as mesh
from ._clock import stop_gradient
from ._cycle import Cycle

SAME_PROPAGATED_PHASE = 1e-6  # breakpoints of variable delays that are this close count as one

# The last axis of `DelayLawHistory.delay_laws`.
LAG_OR_RATE = 0
MORTALITY = 1

_IS_LAST_NODE = np.arange(mesh.DEGREE) == mesh.DEGREE - 1
# In the thin interval of a propagated jump, the first nodes have the old rates and the rest the
# new ones. Under Radau's rule, the shares of those two groups integrate to 1 and to -1.
_HAS_OLD_RATES = np.arange(mesh.DEGREE) < mesh.DEGREE // 2
_TIME_SHARES = np.where(
    _HAS_OLD_RATES,
    1 / mesh.RADAU_WEIGHTS[_HAS_OLD_RATES].sum(),
    -1 / mesh.RADAU_WEIGHTS[~_HAS_OLD_RATES].sum(),
)


class DelayLawHistory(NamedTuple):
    """The laws of the variable delays at the nodes of several periods, the present one last.

    Attributes:
        is_maturation: for each variable delay, whether it is a maturation delay or a lag.
        delay_laws: an array by node and delay, whose last axis has `LAG_OR_RATE` and `MORTALITY`.
            With a clock, they are multiplied by its pace.
    """

    is_maturation: tuple[bool, ...]
    delay_laws: AnyArray


class DelayedArguments(NamedTuple):
    """Where each node looks back to. All but the last field are by node, and then by delay.

    Attributes:
        phases: the delayed arguments, which are negative in an earlier period.
        stencil: how the states are interpolated there.
        losses: the integral of the mortality over the delay.
        at_jump: whether the node is in the thin interval of this delay's propagated jump. The
            delayed argument is then held on the jump itself. A clock holds them all.
        time_factor_slope: the derivative of `time_factor` in the phase by which the delayed
            argument falls short of that jump.
        time_factor: by node, the factor of the rates. It is 1 outside such a thin interval.
    """

    phases: AnyArray
    stencil: mesh.MeshStencil
    losses: AnyArray
    at_jump: AnyArray
    time_factor_slope: AnyArray
    time_factor: AnyArray

    def as_node_inputs(self, cycle: Cycle) -> AnyArray:
        """A row for each node: the forcing's phase at each delayed argument, then the length of
        each delay, then its losses, and last the time factor."""
        xp = array_namespace(self)
        fraction = self.stencil.fraction
        width = self.stencil.width
        # The forcing is read inside the stencil's interval, and so on the same side of any jump.
        inset = mesh.SIDE_OFFSET / width * cycle.may_jump
        overshoot = width * (fraction - xp.clip(fraction, inset, 1 - inset))
        overshoot = stop_gradient(overshoot) * cycle.may_jump
        forcing_phases = (self.phases - overshoot + cycle.shift) * cycle.forcing_periods % 1
        delays = cycle.period * (mesh.node_phases(cycle.mesh_points)[:, None] - self.phases)
        return xp.hstack([forcing_phases, delays, self.losses, self.time_factor[:, None]])


class CumulativeIntegral:
    """The integral in time of a rate that is given at the nodes of a `DelayLawHistory`.

    It is zero at the end of the present period. A place is given as an interval and a fraction of
    it, and intervals are numbered as in a stencil: from 0 in the present period.
    """

    def __init__(self, cycle: Cycle, rates: AnyArray) -> None:
        xp = array_namespace(cycle, rates)
        periods = len(rates) // len(cycle.values)
        durations = cycle.period * xp.tile(mesh.widths(cycle.mesh_points), periods)
        self._first_interval = (1 - periods) * cycle.intervals
        self._integrands = durations[:, None] * rates.reshape(-1, mesh.DEGREE)
        over_intervals = self._integrands @ mesh.RADAU_WEIGHTS
        self._at_left_ends = -xp.cumsum(over_intervals[::-1])[::-1]
        self.over_period = over_intervals[-cycle.intervals :].sum()

    def _index(self, interval: AnyArray) -> AnyArray:
        last = len(self._at_left_ends) - 1
        return array_namespace(interval).clip(interval - self._first_interval, 0, last)

    def at(self, interval: AnyArray, fraction: AnyArray) -> AnyArray:
        """The integral at these places. It is NaN before the history begins."""
        xp = array_namespace(self._integrands)
        index = self._index(interval)
        within = (mesh.node_basis(fraction, -1) * self._integrands[index]).sum(-1)
        return xp.where(interval < self._first_interval, np.nan, self._at_left_ends[index] + within)

    def slope(self, interval: AnyArray, fraction: AnyArray) -> AnyArray:
        """The derivative of `at` in the fraction."""
        return (mesh.node_basis(fraction) * self._integrands[self._index(interval)]).sum(-1)

    def at_nodes(self, count: int) -> AnyArray:
        """The integral at the `count` nodes of the present period."""
        nodes = np.arange(count)
        return self.at(nodes // mesh.DEGREE, mesh.NODE_FRACTIONS[nodes % mesh.DEGREE])

    def invert(self, levels: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The intervals and fractions at which it has these levels. No derivative passes."""
        xp = array_namespace(self._integrands)
        at_left_ends = stop_gradient(self._at_left_ends)
        levels = stop_gradient(levels)
        index = mesh.count_at_most(at_left_ends, levels) - 1
        remainder = levels - at_left_ends[index]
        integrands = stop_gradient(self._integrands)[index]

        def residual_and_slope(fraction: AnyArray) -> tuple[AnyArray, AnyArray]:
            residual = (mesh.node_basis(fraction, -1) * integrands).sum(-1) - remainder
            return residual, (mesh.node_basis(fraction) * integrands).sum(-1)

        guess = xp.clip(remainder / (integrands @ mesh.RADAU_WEIGHTS), 0, 1)
        fraction = safeguarded_newton(residual_and_slope, guess, 0, 1, rising=True, steps=12)
        return index + self._first_interval, fraction


def _phase_at(cycle: Cycle, interval: AnyArray, fraction: AnyArray) -> AnyArray:
    mesh_points = array_namespace(cycle, fraction).asarray(cycle.mesh_points)
    index = interval % cycle.intervals
    left_end = interval // cycle.intervals + mesh_points[index]
    return left_end + fraction * mesh.widths(mesh_points)[index]


def starts_at_jump(cycle: Cycle) -> AnyArray:
    """For each interval, whether its left end is on a jump of the forcing."""
    assert cycle.forcing is not None
    return (abs(cycle.mesh_points[:-1, None] - cycle.forcing.jumps) < mesh.SIDE_OFFSET).any(1)


def propagated_jump_intervals(cycle: Cycle) -> AnyArray:
    """For each interval, whether it is the thin one of a jump that a variable delay propagates."""
    if not cycle.may_jump:
        return np.zeros(cycle.intervals, bool)
    return mesh.is_thin(cycle.mesh_points) & ~starts_at_jump(cycle)


def nearest_mesh_points(
    mesh_points: AnyArray, among: AnyArray, phases: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """For each phase, the nearest left end `among` a mask of the intervals, in any period.

    It returns the index of that mesh point, and the whole periods that must be added to it.
    """
    xp = array_namespace(mesh_points, among, phases)
    apart = stop_gradient(phases[..., None] - mesh_points[:-1])
    index = xp.where(among, abs(apart - xp.round(apart)), 1).argmin(-1)
    return index, xp.round(stop_gradient(phases - xp.asarray(mesh_points)[index]))


def delayed_phase_speeds(cycle: Cycle, phases: AnyArray) -> AnyArray:
    """At the right end of each interval, the derivative of the delayed `phases` in the phase."""
    by_interval = phases.reshape(cycle.intervals, mesh.DEGREE, -1)
    weights = mesh.node_basis(np.ones(()), 1)[:, None]
    slopes = (weights * (by_interval - by_interval[:, -1:])).sum(1)
    return slopes / mesh.widths(cycle.mesh_points)[:, None]


class _RefinedArguments(NamedTuple):
    """The first three fields of `DelayedArguments`."""

    phases: AnyArray
    stencil: mesh.MeshStencil
    losses: AnyArray


def _refine_arguments(
    cycle: Cycle,
    history: DelayLawHistory,
    phases: AnyArray,
    sides: AnyArray | None,
    held: AnyArray,
) -> _RefinedArguments:
    """Solve for the delayed arguments from the guess `phases`, with their derivatives.

    Each is taken on the polynomials of the interval that holds its entry of `sides`, which is a
    phase on the wanted side of any jump. Where `held`, the guess is kept.
    """
    xp = array_namespace(cycle, history.delay_laws)
    offset = None if sides is None else stop_gradient(sides - phases)
    stencil = mesh.stencil(cycle.mesh_points, phases, offset)
    intervals = stencil.interval
    nodes = len(cycle.values)

    fractions = []
    losses = []
    for k, is_maturation in enumerate(history.is_maturation):
        interval = intervals[:, k]
        fraction = stencil.fraction[:, k]
        if is_maturation:
            development = CumulativeIntegral(cycle, history.delay_laws[:, k, LAG_OR_RATE])
            deaths = CumulativeIntegral(cycle, history.delay_laws[:, k, MORTALITY])
            level = development.at_nodes(nodes) - 1
            for _ in range(2):  # Two Newton steps give the derivatives up to the third.
                residual = development.at(interval, fraction) - level
                stepped = fraction - residual / development.slope(interval, fraction)
                clipped = xp.clip(stepped, -1, 2)
                if xp is not np:
                    clipped = straight_through(stepped, clipped)
                fraction = xp.where(held[:, k], fraction, clipped)
            losses.append(deaths.at_nodes(nodes) - deaths.at(interval, fraction))
        else:
            # A lag that is negative, or reaches beyond the history, makes the equations NaN.
            lag = history.delay_laws[-nodes:, k, LAG_OR_RATE]
            earlier_periods = len(history.delay_laws) // nodes - 1
            losses.append(xp.where((lag < 0) | (phases[:, k] < -earlier_periods), np.nan, 0.0))
        fractions.append(fraction)

    stencil = stencil._replace(fraction=xp.stack(fractions, 1))
    phases = _phase_at(cycle, intervals, stencil.fraction)
    return _RefinedArguments(phases, stencil, xp.stack(losses, 1))


def _guess_arguments(cycle: Cycle, history: DelayLawHistory, now: AnyArray) -> AnyArray:
    """The delayed arguments of the nodes, whose phases are `now`, with no regard to jumps and no
    derivatives of a maturation delay."""
    columns = []
    for k, is_maturation in enumerate(history.is_maturation):
        if is_maturation:
            development = CumulativeIntegral(cycle, history.delay_laws[:, k, LAG_OR_RATE])
            interval, fraction = development.invert(development.at_nodes(now.size) - 1)
            columns.append(stop_gradient(_phase_at(cycle, interval, fraction)))
        else:
            columns.append(now - history.delay_laws[-now.size :, k, LAG_OR_RATE] / cycle.period)
    return array_namespace(cycle, history.delay_laws).stack(columns, 1)


def _for_each_node(by_interval: AnyArray) -> AnyArray:
    return array_namespace(by_interval).repeat(by_interval, mesh.DEGREE, 0)


def _choose_sides(cycle: Cycle, phases: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Decide on which side of a jump each delayed argument is read.

    It returns the `sides` for `_refine_arguments`, and by interval the jump that is nearest to the
    delayed argument of its last node. If that node looks just across the jump, it is given the
    side of the node before it.
    """
    xp = array_namespace(cycle, phases)
    is_jump = mesh.is_thin(cycle.mesh_points) | starts_at_jump(cycle)
    last = phases[mesh.LAST_NODES]
    index, periods = nearest_mesh_points(cycle.mesh_points, is_jump, last)
    jumps = xp.asarray(cycle.mesh_points)[index] + periods

    previous_from_jump = phases[mesh.DEGREE - 2 :: mesh.DEGREE] - jumps
    last_from_jump = last - jumps
    side = xp.sign(previous_from_jump)
    crosses = side * last_from_jump < 2 * mesh.SIDE_OFFSET
    crosses = crosses & (abs(last_from_jump) < abs(previous_from_jump))

    redirected = _for_each_node(crosses) & np.tile(_IS_LAST_NODE, cycle.intervals)[:, None]
    beside_jump = _for_each_node(jumps + side * mesh.SIDE_OFFSET)
    return xp.where(redirected, beside_jump, phases - mesh.SIDE_OFFSET), jumps


def _correct_propagated_jumps(
    cycle: Cycle, history: DelayLawHistory, phases: AnyArray, sides: AnyArray, jumps: AnyArray
) -> DelayedArguments:
    """Set up the thin intervals of the propagated jumps, as the module's docstring describes."""
    xp = array_namespace(cycle, history.delay_laws)
    is_propagated = propagated_jump_intervals(cycle)[:, None]
    widths = mesh.widths(cycle.mesh_points)[:, None]

    # Each takes its bearings from the end of the interval before it. A `miss` is the phase that is
    # still to go from there until the delayed argument meets its jump.
    jumps = xp.roll(jumps, 1, 0)
    reached = xp.roll(phases[mesh.LAST_NODES], 1, 0)
    speed = xp.roll(delayed_phase_speeds(cycle, phases), 1, 0)
    speed = xp.where(is_propagated & (speed != 0), speed, 1)
    shortfall = jumps - reached
    miss = abs(shortfall / speed)

    # The interval belongs to the delays with the least miss, and the first of them sets its time.
    least_miss = miss.min(1, keepdims=True)
    room = xp.maximum(xp.roll(widths, 1, 0), xp.roll(widths, -1, 0))
    at_jump = is_propagated & (miss <= least_miss + SAME_PROPAGATED_PHASE) & (least_miss < room)
    sets_time = at_jump & (xp.cumsum(at_jump, 1) == 1)

    time_shares = np.tile(_TIME_SHARES, cycle.intervals)[:, None]
    time_factor_slope = time_shares * _for_each_node(sets_time / (speed * widths))
    time_factor = (time_factor_slope * _for_each_node(shortfall)).sum(1)
    time_factor = xp.where(_for_each_node(is_propagated[:, 0]), time_factor, 1)

    old_or_new = np.tile(np.where(_HAS_OLD_RATES, -1, 1), cycle.intervals)[:, None]
    direction = old_or_new * _for_each_node(xp.sign(speed))
    at_jump = _for_each_node(at_jump)
    phases = xp.where(at_jump, _for_each_node(jumps), phases)
    sides = xp.where(at_jump, phases + direction * mesh.SIDE_OFFSET, sides)
    return DelayedArguments(
        *_refine_arguments(cycle, history, phases, sides, held=at_jump),
        at_jump=at_jump,
        time_factor_slope=time_factor_slope,
        time_factor=time_factor,
    )


def _arguments_by_clock(
    cycle: Cycle, history: DelayLawHistory, births: AnyArray
) -> DelayedArguments:
    """The delayed arguments at the times of birth that a clock gives, whatever the states are."""
    xp = array_namespace(cycle, history.delay_laws)
    phases = cycle.phases_at(births / cycle.forcing_periods)
    stencil = cycle.stencil(phases)
    losses = []
    for k in range(phases.shape[1]):
        deaths = CumulativeIntegral(cycle, history.delay_laws[:, k, MORTALITY])
        at_birth = deaths.at(stencil.interval[:, k], stencil.fraction[:, k])
        losses.append(deaths.at_nodes(len(phases)) - at_birth)
    return DelayedArguments(
        phases=phases,
        stencil=stencil,
        losses=xp.stack(losses, 1),
        at_jump=np.ones(phases.shape, bool),
        time_factor_slope=np.zeros(phases.shape),
        time_factor=np.ones(len(phases)),
    )


def solve_delayed_arguments(cycle: Cycle, history: DelayLawHistory) -> DelayedArguments:
    """Find where each node of the cycle looks back to through each variable delay."""
    reading = cycle.clock_at_nodes
    if reading is not None:
        return _arguments_by_clock(cycle, history, reading.births)
    now = mesh.node_phases(cycle.mesh_points)
    phases = _guess_arguments(cycle, history, now)
    nowhere = np.zeros(phases.shape, bool)
    if not cycle.may_jump:
        return DelayedArguments(
            *_refine_arguments(cycle, history, phases, None, held=nowhere),
            at_jump=nowhere,
            time_factor_slope=0 * phases,
            time_factor=1 + 0 * now,
        )
    sides, jumps = _choose_sides(cycle, phases)
    phases = _refine_arguments(cycle, history, phases, sides, held=nowhere).phases
    return _correct_propagated_jumps(cycle, history, phases, sides, jumps)
