"""Where the breakpoints and pulses of a periodic forcing fall on a cycle.

They and their propagations through the constant lags depend only on the parameters, and not on
the cycle. So they are computed as differentiable functions of the system, and the mesh is moved
along with them when a parameter changes.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend import depends_on_argument, host_jit
from ..._core import AnyArray, Flag, Scalar, array_namespace, require
from ..._run import breakpoints_of_period, periodicity_defects, repeats_with_period
from ..._system import NEVER, MaturationLaw, RegularSchedule, System
from . import _mesh as mesh
from ._breakpoints import second_generation_lags
from ._clock import DevelopmentClock
from ._cycle import Cycle, CycleForcing, ForcingCounts, interpolate_displacement
from ._equations import lag_vector, maturation_flags
from ._equidistribution import equidistribute

# The smoothness of a breakpoint, from the roughest up. At a pulse the states jump, at a jump their
# rates do, and at a corner only a higher derivative does.
_PULSE, _JUMP, _CORNER, _UNUSED = range(4)

# In a whole cycle.
_MAX_BREAKPOINTS = 1500
_MAX_PULSES = 256

_CLOCK_INTERVALS = 192  # on which development is integrated, besides one for each breakpoint
_ALL_BUT_STOPPED = 1e-2  # the share of its highest rate below which development calls for a clock
_SLOW_SEASONS = 4  # the local minima of each rate of development whose cohorts the mesh follows


class _ForcingCandidates(NamedTuple):
    """Breakpoints that are not yet sorted or merged. Phases are those of the cycle, from t = 0."""

    phases: Float[Array, " candidates"]
    smoothness: Int[Array, " candidates"]

    def shifted(self, shifts: Array) -> "_ForcingCandidates":
        """Each of these, moved by each of the `shifts`."""
        phases = (self.phases + shifts[:, None]).ravel()
        return _ForcingCandidates(phases, jnp.tile(self.smoothness, shifts.size))

    def marked(self, smoothness: Array | int) -> "_ForcingCandidates":
        """The same phases with another smoothness, as far as they are in use."""
        return self._replace(smoothness=jnp.where(self.smoothness < _UNUSED, smoothness, _UNUSED))


def _join(*groups: _ForcingCandidates) -> _ForcingCandidates:
    return _ForcingCandidates(*map(jnp.hstack, zip(*groups, strict=True)))


def _pulses_per_period(system: System) -> Float[Array, " pulses"]:
    schedules = cast(list[RegularSchedule], system.schedules)
    every = jnp.array([schedule.every for schedule in schedules], float)
    return jnp.round(cast(Array, system.period) / every)


def _development_rates(
    system: System, phases: AnyArray, states: Array | float = 1.0
) -> Float[Array, "phases delays"]:
    """The rates, per period, of variable delays that are all maturation delays."""
    period = cast(Array, system.period)
    y = system.arrangement.split(states * jnp.ones(system.size))

    def rates_at(phase: Scalar) -> Array:
        laws = cast(list[MaturationLaw], system.delay_laws(phase * period, y))
        return jnp.array([law.rate for law in laws], float) * period

    return jax.vmap(rates_at)(jnp.asarray(phases))


def _needs_clock(system: System) -> Flag | bool:
    """Whether the variable delays are all maturations at rates of time alone, and one all but
    stops."""
    if not (system.variable_kernels and all(maturation_flags(system))):
        return False
    phases = np.arange(1024) / 1024
    if depends_on_argument(partial(_development_rates, system, phases)):
        return False
    rates = _development_rates(system, phases)
    return (rates.min(0) < _ALL_BUT_STOPPED * rates.max(0)).any()


class _PeriodCounts(NamedTuple):
    """`ForcingCounts` for one system. It has -1 breakpoints if there can be none."""

    breakpoints: Array | int
    pulses: Array
    needs_clock: Flag | bool


@host_jit()
def _count_in_period(system: System) -> _PeriodCounts:
    phases = breakpoints_of_period(system, _MAX_BREAKPOINTS).phases
    breakpoints = (phases < NEVER).sum() if phases.size else -1
    return _PeriodCounts(breakpoints, _pulses_per_period(system), _needs_clock(system))


def forcing_counts(systems: list[System]) -> ForcingCounts:
    """The sizes for one period of the forcing, with room for each system and those in between."""
    counts = [jax.device_get(_count_in_period(system)) for system in systems]
    most = max(int(count.breakpoints) for count in counts)
    all_pulses = [tuple(count.pulses) for count in counts]
    pulses = tuple(map(int, all_pulses[0]))
    require(
        all(other == pulses for other in all_pulses),
        f"The number of pulses of {systems[0].name} in a period of its forcing changes over this "
        "range.",
    )
    room = 0 if most < 0 else 8 * (most // 8 + 2)
    has_clock = any(count.needs_clock for count in counts)
    return ForcingCounts(periods=1, breakpoints=room, pulses=pulses, has_clock=has_clock)


def with_periods(counts: ForcingCounts, periods: int) -> ForcingCounts:
    """The sizes for a cycle of so many periods of the forcing, if they are within the limits."""
    require(
        periods * counts.breakpoints <= _MAX_BREAKPOINTS
        and periods * sum(counts.pulses) <= _MAX_PULSES,
        f"The cycle has too many switches in time or pulses. The limits are {_MAX_BREAKPOINTS} and "
        f"{_MAX_PULSES}. Use a driver with fewer samples.",
    )
    return dataclasses.replace(counts, periods=periods)


def _propagate_by_lags(
    pulses: _ForcingCandidates, of_rates: _ForcingCandidates, lags: Array, is_crowded: bool
) -> _ForcingCandidates:
    """The pulses, propagated for three generations, and the rates' breakpoints, for two."""
    two_lags = second_generation_lags(lags)
    three_lags = (two_lags[:, None] + lags).ravel()
    propagates = (of_rates.smoothness == _JUMP) | (not is_crowded)
    propagating_lags = lags if is_crowded else jnp.append(lags, two_lags)
    return _join(
        pulses,
        of_rates,
        pulses.marked(_JUMP).shifted(lags),
        pulses.marked(_CORNER).shifted(jnp.append(two_lags, three_lags)),
        of_rates.marked(jnp.where(propagates, _CORNER, _UNUSED)).shifted(propagating_lags),
    )


def _clock_of(system: System, breakpoints: Array) -> tuple[DevelopmentClock, _ForcingCandidates]:
    """The clock, which is NaN if a rate is negative, and the times of the slowest development."""
    even = np.linspace(0, 1, _CLOCK_INTERVALS + 1)
    inner = (breakpoints > mesh.THIN_WIDTH) & (breakpoints < 1 - mesh.THIN_WIDTH)
    breakpoints = jnp.sort(jnp.where(inner, breakpoints, mesh.NO_BREAKPOINT))
    distinct = jnp.diff(breakpoints, prepend=-1) > mesh.SAME_PHASE
    breakpoints = jnp.sort(jnp.where(distinct, breakpoints, mesh.NO_BREAKPOINT))
    count = _CLOCK_INTERVALS + breakpoints.size
    mesh_points = equidistribute(even, np.ones(_CLOCK_INTERVALS), breakpoints, count)

    # A node on a jump belongs to the time before it.
    nodes = mesh.node_phases(mesh_points).at[mesh.LAST_NODES].add(-mesh.THIN_WIDTH)
    rates = _development_rates(system, nodes)
    clock = DevelopmentClock.of_rates(mesh_points, rates + jnp.where(rates < 0, jnp.nan, 0.0))

    is_minimum = (rates < jnp.roll(rates, 1, 0)) & (rates <= jnp.roll(rates, -1, 0))
    is_slow = is_minimum & (rates < _ALL_BUT_STOPPED * rates.max(0))
    slowest = jnp.argsort(jnp.where(is_slow, rates, jnp.inf), 0)[:_SLOW_SEASONS]
    smoothness = jnp.where(jnp.take_along_axis(is_slow, slowest, 0), _JUMP, _UNUSED)
    return clock, _ForcingCandidates(nodes[slowest].ravel(), smoothness.ravel())


def _propagate_by_clock(
    clock: DevelopmentClock, sources: _ForcingCandidates, lags: Array, generations: int
) -> _ForcingCandidates:
    """The `sources` and their later generations through every delay, in the clock's phase.

    In time, a cohort matures at one instant. Its offspring follow with a jump of the rates, even
    where no source is more than a corner.
    """
    groups = [sources._replace(phases=clock.phases_at(sources.phases))]
    parents = sources.marked(_JUMP)
    for generation in range(generations):
        lagged = parents.shifted(lags).phases
        points = jnp.vstack([*clock.born_at(parents.phases), clock.maturing_at(lagged)])
        parents = _ForcingCandidates(
            points[:, 0], jnp.tile(parents.smoothness, clock.delays + lags.size)
        ).marked(_JUMP if generation < 2 else _CORNER)
        groups.append(parents._replace(phases=points.mean(1)))
    return _join(*groups)


def _candidates(
    system: System, counts: ForcingCounts
) -> tuple[_ForcingCandidates, DevelopmentClock | None]:
    """The pulses, the rates' breakpoints and their propagations; and the clock if there is one."""
    period = cast(Array, system.period)
    lags = lag_vector(system) / period

    schedules = zip(cast(list[RegularSchedule], system.schedules), counts.pulses, strict=True)
    trains = [schedule.first / period + np.arange(n) / n for schedule, n in schedules]
    times = jnp.hstack([jnp.zeros(0), *trains])
    pulses = _ForcingCandidates(times, jnp.full(times.size, _PULSE))

    found = breakpoints_of_period(system, counts.breakpoints)
    used = found.phases < NEVER
    of_rates = _ForcingCandidates(
        jnp.where(used, found.phases, 0),
        jnp.where(found.jumps, _JUMP, jnp.where(used, _CORNER, _UNUSED)),
    )

    clock = None
    if counts.has_clock:
        clock, slowest = _clock_of(system, of_rates.phases % 1)
        sources = _join(pulses, of_rates.marked(_JUMP), slowest)
        is_sparse = clock.delays + lags.size <= 2 and not counts.is_crowded
        phases, smoothness = _propagate_by_clock(clock, sources, lags, 3 if is_sparse else 2)
    else:
        phases, smoothness = _propagate_by_lags(pulses, of_rates, lags, counts.is_crowded)

    # Repeat them in each period of the forcing.
    phases = (phases % 1 + np.arange(counts.periods)[:, None]) / counts.periods
    return _ForcingCandidates(phases.ravel(), jnp.tile(smoothness, counts.periods)), clock


def moves_breakpoints(system: System, counts: ForcingCounts, name: str) -> bool:
    """Whether the forcing's breakpoints depend on the parameter of this name at all."""
    system_at = partial(system.with_value_vector, [name])
    return not counts.is_smooth and depends_on_argument(
        lambda value: _candidates(system_at([value]), counts)[0].phases
    )


def _centred(phases: Array) -> Array:
    """The same phases modulo 1, between -1/2 and 1/2."""
    return phases - jnp.round(phases)


def _merge_candidates(
    system: System, counts: ForcingCounts, near_shift: Scalar
) -> tuple[CycleForcing, Array]:
    """Choose the origin, then sort and merge the candidates.

    It also returns how far each jump is from the one that it was merged into. That is next to
    nothing, but its derivative shows whether a parameter parts the two.
    """
    (phases, smoothness), clock = _candidates(system, counts)
    same = mesh.SAME_PHASE / counts.periods
    index = np.arange(phases.size)

    # The origin is the nearest of the roughest candidates, unless those are mere corners.
    near_shift = lax.stop_gradient(near_shift)
    origin = jnp.argmin(smoothness + jnp.round(jnp.abs(_centred(phases - near_shift)), 7))
    to_origin = jnp.where(smoothness[origin] < _CORNER, _centred(phases[origin] - near_shift), 0)
    shift = near_shift + to_origin
    phases = jnp.where(smoothness < _UNUSED, (phases - shift + same) % 1 - same, mesh.NO_BREAKPOINT)
    order = jnp.argsort(phases)
    phases = phases[order]
    smoothness = smoothness[order]

    # Candidates that coincide share a mesh point, which follows the roughest of them.
    group = jnp.cumsum(jnp.diff(phases, prepend=-1) > same)
    roughest = jax.ops.segment_min(smoothness * index.size + index, group, index.size + 1)
    leader = roughest[group] % index.size
    kept = (leader == index) & (smoothness < _UNUSED)
    separations = jnp.where(smoothness < _CORNER, phases - phases[leader], 0)

    at_origin = phases <= same
    phases = jnp.where(at_origin, 0, phases)
    jumps = jnp.where(kept & (smoothness < _CORNER), phases, mesh.NO_BREAKPOINT)
    jump_order = jnp.argsort(jumps)
    is_pulse = kept & (smoothness == _PULSE)
    thin_ends = jnp.where(is_pulse, phases + mesh.THIN_WIDTH, mesh.NO_BREAKPOINT)
    inner = jnp.where(kept & ~at_origin, phases, mesh.NO_BREAKPOINT)
    breakpoints = jnp.sort(jnp.append(inner, thin_ends))
    forcing = CycleForcing(
        counts=counts,
        shift=shift,
        jumps=jumps[jump_order],
        is_pulse=is_pulse[jump_order],
        breakpoints=breakpoints[: index.size + counts.periods * sum(counts.pulses)],
        clock=clock,
    )
    return forcing, separations


def without_breakpoints(counts: ForcingCounts, shift: AnyArray) -> CycleForcing:
    """A forcing whose lists are empty."""
    return CycleForcing(
        counts=counts,
        shift=shift,
        jumps=np.zeros(0),
        is_pulse=np.zeros(0, bool),
        breakpoints=np.zeros(0),
    )


def forcing_of(system: System, counts: ForcingCounts, near_shift: AnyArray) -> CycleForcing:
    """The system's forcing, with the origin on the pulse, or else the jump, nearest this shift."""
    if counts.is_smooth:
        return without_breakpoints(counts, near_shift)
    forcing, _ = _merge_candidates(system, counts, near_shift)
    return forcing


def warp_to_forcing(
    cycle: Cycle, forcing: CycleForcing, *, every_breakpoint: bool = False
) -> Cycle:
    """The same values, on mesh points that have moved with the jumps to where `forcing` has them.

    With `every_breakpoint`, they move with the corners too.
    """
    if cycle.forcing is None or not cycle.may_jump:
        return cycle
    old = cycle.forcing.breakpoints if every_breakpoint else cycle.forcing.jumps
    new = forcing.breakpoints if every_breakpoint else forcing.jumps
    displacements = interpolate_displacement(old, new - old, cycle.mesh_points)
    return cycle._replace(mesh_points=cycle.mesh_points + displacements, forcing=forcing)


def remesh_for_forcing(cycle: Cycle, forcing: CycleForcing) -> Cycle:
    """Interpolate onto a mesh of like density that has a point at each breakpoint of `forcing`."""
    assert cycle.forcing is not None
    mesh_points = forcing.matching_phases(cycle.forcing, cycle.mesh_points)
    count = cycle.intervals
    if array_namespace(cycle, forcing) is np:  # Only on the host can the mesh grow.
        count = max(count, int(np.sum(forcing.breakpoints < mesh.NO_BREAKPOINT)) + 2)
    mesh_points = equidistribute(mesh_points, np.ones(cycle.intervals), forcing.breakpoints, count)
    if forcing.counts.has_clock == cycle.forcing.counts.has_clock:
        return cycle.on_mesh(mesh_points, forcing)
    remeshed = cycle._replace(mesh_points=mesh_points, forcing=forcing)
    phases = cycle.phases_at(remeshed.times_at(mesh.node_phases(mesh_points)))
    return remeshed._replace(values=cycle.values_for_mesh(mesh_points, phases))


def fits_forcing(system: System, cycle: Cycle) -> Flag | bool:
    """Whether the forcing repeats as declared, and the cycle's sizes have room for it."""
    if cycle.forcing is None:
        return True
    counts = cycle.forcing.counts
    fits = (
        repeats_with_period(system) & (_pulses_per_period(system) == np.array(counts.pulses)).all()
    )
    fits &= (breakpoints_of_period(system, counts.breakpoints).phases[-1:] >= NEVER).all()
    return fits & ((cycle.forcing.breakpoints < mesh.NO_BREAKPOINT).sum() < cycle.intervals)


def forcing_residuals(system: System, forcing: CycleForcing) -> Array:
    """How far the forcing is from repeating, and jumps that share a mesh point from each other.

    A parameter that moves the first leaves no cycle, and one that moves the second meets a corner.
    """
    residuals = list(map(jnp.ravel, periodicity_defects(system)))
    if not forcing.counts.is_smooth:
        _, separations = _merge_candidates(system, forcing.counts, forcing.shift)
        residuals.append(separations)
    return jnp.hstack(residuals)
