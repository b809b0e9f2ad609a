"""A cycle as the collocation method holds it: a mesh, the values at its nodes, and a period."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ..._core import AnyArray, array_namespace
from . import _mesh as mesh
from ._clock import ClockReading, DevelopmentClock
from ._equidistribution import interval_errors

_MIN_RELATIVE_RANGE = 1e-5  # a variable that hardly moves is measured by this share of its size
_MAX_JUMP_SHIFT = 0.1  # in phase, between two jumps that count as the same one
_FEW_BREAKPOINTS = 64
ABSENT_SIZE = 1e-100  # stands in for the size of an absent species in dense solves


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ForcingCounts:
    """The static sizes of a forced cycle.

    Attributes:
        periods: how many periods of the forcing the cycle takes.
        breakpoints: the room for breakpoints of the rates in one period of the forcing.
        pulses: for each of the model's pulses, how often it acts in one period of the forcing.
        has_clock: whether development all but stops, so that the phase follows a
            `DevelopmentClock`.
    """

    periods: int
    breakpoints: int
    pulses: tuple[int, ...]
    has_clock: bool = False

    @property
    def is_smooth(self) -> bool:
        """Whether the forcing has no breakpoints, and so asks for no mesh points."""
        return not (self.breakpoints or self.pulses or self.has_clock)

    @property
    def is_crowded(self) -> bool:
        """Whether there are so many breakpoints that only jumps are propagated, and only once.
        Mesh adaptation is left to find the rest."""
        return self.breakpoints > _FEW_BREAKPOINTS


class CycleForcing(NamedTuple):
    """Where the forcing's breakpoints fall on the mesh of a cycle.

    Attributes:
        counts: the static sizes.
        shift: how far the mesh's origin lies after t = 0, as a share of the cycle. If there are
            any `jumps`, the origin is the first.
        jumps: the phases at which the rates jump. Those are pulses, their first propagations
            through a constant lag, and switches in time. Mesh points must follow them exactly.
        is_pulse: for each jump, whether it is a pulse.
        breakpoints: all the phases but the origin at which the forcing asks for a mesh point. They
            include the jumps, and the right end of each pulse's thin interval.
        clock: None if the phase runs evenly with time. Otherwise the `shift` and the lists are in
            the clock's phase, and the first two generations of all breakpoints count as jumps.

    Both lists of phases are sorted, and padded with `NO_BREAKPOINT`.
    """

    counts: ForcingCounts
    shift: AnyArray
    jumps: AnyArray
    is_pulse: AnyArray
    breakpoints: AnyArray
    clock: DevelopmentClock | None = None

    def has_same_jumps(self, other: "CycleForcing") -> AnyArray:
        """Whether the two have the same jumps in the same order, at most a little apart."""
        near = abs(self.jumps - other.jumps) < _MAX_JUMP_SHIFT
        return (near & (self.is_pulse == other.is_pulse)).all()

    def matching_phases(self, other: "CycleForcing", phases: AnyArray) -> AnyArray:
        """The phases under this forcing that correspond to `phases` under the other.

        The map is piecewise linear. It matches the jumps, or failing that the pulses alone, and
        failing that it is the identity.
        """
        if not self.jumps.size or self.counts != other.counts:
            return phases
        xp = array_namespace(self, other)
        same_jumps = self.has_same_jumps(other)

        def knots_of(forcing: CycleForcing) -> AnyArray:
            matched = same_jumps | forcing.is_pulse
            return xp.sort(xp.where(matched, forcing.jumps, mesh.NO_BREAKPOINT))

        knots = knots_of(self)
        other_knots = knots_of(other)
        near = (abs(knots - other_knots) < _MAX_JUMP_SHIFT).all()
        return phases + interpolate_displacement(other_knots, near * (knots - other_knots), phases)


def interpolate_displacement(
    knots: AnyArray, displacements: AnyArray, phases: AnyArray
) -> AnyArray:
    """How far each phase moves when the `knots` are displaced, the origin stays, and all between
    them is stretched evenly. The knots may be padded with `NO_BREAKPOINT`."""
    xp = array_namespace(knots, displacements, phases)
    used = knots < mesh.NO_BREAKPOINT

    def with_ends(inner: AnyArray, last: float) -> AnyArray:
        return xp.concatenate([np.zeros(1), xp.where(used, inner, last), np.full(1, last)])

    return xp.interp(phases % 1, with_ends(knots, 1.0), with_ends(displacements, 0.0))


class Cycle(NamedTuple):
    """A periodic piecewise polynomial with its period: a solution, or a guess at one.

    The same record holds a change of a cycle, such as a Newton step, a tangent or an
    eigenfunction. Its `values`, `log_period`, `unfolding` and `parameter` are then increments.

    Attributes:
        mesh_points: the ends of the intervals, from 0 to 1.
        values: a row for each node, and a column for each variable. The states come first. The
            pools of the gamma delays may follow, and on the host then the accumulators of
            `_variable_delay_jacobian`. "With pools" means that these columns are there.
        in_logs: for each state, whether it is held as its logarithm, so that a trough is as
            accurate as a peak.
        log_period: the logarithm of the period.
        unfolding: an artificial inflow into the state that balances a conserved total. Fixing the
            total adds an equation, and this is the unknown to match. It is zero at a solution.
        parameter: the value of the parameter that is being varied, or the values of the two.
        forcing: None for a free cycle.
    """

    mesh_points: AnyArray
    values: AnyArray
    in_logs: AnyArray
    log_period: AnyArray
    unfolding: AnyArray = np.float64(0)
    parameter: AnyArray = np.float64(0)
    forcing: CycleForcing | None = None

    @property
    def forcing_periods(self) -> int:
        """How many periods of the forcing the cycle takes. It is zero for a free cycle."""
        return 0 if self.forcing is None else self.forcing.counts.periods

    @property
    def is_forced(self) -> bool:
        return self.forcing is not None

    @property
    def shift(self) -> AnyArray:
        """How far the mesh's origin lies after t = 0, as a share of the cycle."""
        return 0.0 if self.forcing is None else self.forcing.shift

    @property
    def clock(self) -> DevelopmentClock | None:
        return None if self.forcing is None else self.forcing.clock

    def times_at(self, phases: AnyArray) -> AnyArray:
        """The times since t = 0 at these phases, as shares of the cycle."""
        if self.clock is None:
            return phases + self.shift
        periods = self.forcing_periods
        return self.clock.read((phases + self.shift) * periods).times / periods

    def phases_at(self, times: AnyArray) -> AnyArray:
        """The inverse of `times_at`."""
        if self.clock is None:
            return times - self.shift
        periods = self.forcing_periods
        return self.clock.phases_at(times * periods) / periods - self.shift

    @property
    def absolute_phases(self) -> AnyArray:
        """The phase of each node, in periods of the forcing from t = 0 or from the clock's zero.

        A node on a jump belongs to the time before it.
        """
        is_last = np.arange(len(self.values)) % mesh.DEGREE == mesh.DEGREE - 1
        inset = mesh.SIDE_OFFSET * self.may_jump * (is_last & ~self.in_thin_interval)
        return (mesh.node_phases(self.mesh_points) - inset + self.shift) * self.forcing_periods

    @property
    def clock_at_nodes(self) -> ClockReading | None:
        return None if self.clock is None else self.clock.read(self.absolute_phases)

    def times_pace(self, by_node: AnyArray) -> AnyArray:
        """Rates in time as rates in the phase times the period, which differ only by a clock."""
        reading = self.clock_at_nodes
        return by_node if reading is None else (reading.paces * by_node.T).T

    @property
    def may_jump(self) -> bool:
        """Whether the forcing has room for jumps. This is static: the list may be all padding."""
        return self.forcing is not None and self.forcing.jumps.size > 0

    @property
    def in_thin_interval(self) -> AnyArray:
        """For each node, whether it lies in the thin interval of a pulse or a propagated jump."""
        if not self.may_jump:
            return np.zeros(len(self.values), bool)
        return mesh.is_thin(self.mesh_points).repeat(mesh.DEGREE)

    @property
    def period(self) -> AnyArray:
        return array_namespace(self.log_period).exp(self.log_period)

    @property
    def intervals(self) -> int:
        return len(self.mesh_points) - 1

    @property
    def state_count(self) -> int:
        return len(self.in_logs)

    @property
    def states(self) -> AnyArray:
        """The columns of the states, as they are held: some as logarithms."""
        return self.values[:, : len(self.in_logs)]

    @property
    def ranges(self) -> AnyArray:
        return self.states.max(0) - self.states.min(0)

    @property
    def scale(self) -> AnyArray:
        """The size against which each variable's errors are measured.

        It is the variable's range, with a floor, or 1 for a logarithm or a variable that is zero.
        """
        xp = array_namespace(self.values)
        values = self.values
        # A forced cycle need not move at all.
        floor = abs(values).max(0) * (1 if self.is_forced else _MIN_RELATIVE_RANGE)
        size = xp.maximum(values.max(0) - values.min(0), floor)
        pools = np.zeros(values.shape[1] - self.state_count, bool)
        in_logs = xp.concatenate([self.in_logs, pools])
        return xp.where(in_logs | (size == 0), 1.0, size)

    @property
    def state_scale(self) -> AnyArray:
        return self.scale[: self.state_count]

    @property
    def step_scale(self) -> AnyArray:
        """The size against which each state's move from one cycle to the next is measured.

        It is the state's range, or its scale if that is larger. A state that stands still while the
        others cycle may move by as large a share of itself as they swing.
        """
        xp = array_namespace(self.values)
        sizes = xp.where(self.in_logs, 1, abs(self.states).max(0))
        swings = self.ranges / (sizes + 1e-300)
        stands_still = swings < _MIN_RELATIVE_RANGE * swings.max()
        moves = xp.where(stands_still, sizes * xp.minimum(swings.max(), 1), self.ranges)
        return xp.maximum(self.state_scale, moves)

    @property
    def local_scale(self) -> AnyArray:
        """`scale` at each node. A pool follows its input into a trough, and is sized to match."""
        xp = array_namespace(self.values)
        scale = self.scale
        nearby = abs(mesh.by_interval(self.values)).max(1).repeat(mesh.DEGREE, 0)
        is_pool = np.arange(len(scale)) >= self.state_count
        return xp.where(is_pool & (nearby > 0), xp.minimum(nearby, scale), scale)

    @property
    def slopes(self) -> AnyArray:
        """The derivatives of the `values` in the phase."""
        return mesh.differentiate(self.mesh_points, mesh.by_interval(self.values))

    @property
    def errors(self) -> AnyArray:
        """The error estimate of each interval, which is zero for a thin one."""
        return interval_errors(self.values, self.scale) * ~self.in_thin_interval[:: mesh.DEGREE]

    def without_pools(self) -> "Cycle":
        return self._replace(values=self.states)

    def stencil(self, phases: AnyArray, side: AnyArray = -1) -> mesh.MeshStencil:
        """The stencil of these phases. At a jump, `side` is -1 for before it and 1 for after."""
        offset = side * mesh.SIDE_OFFSET if self.may_jump else None
        return mesh.stencil(self.mesh_points, phases, offset)

    def at(self, phases: AnyArray, multiplier: AnyArray = None) -> AnyArray:
        """The values at these phases, just before any pulse. See `mesh.take` for `multiplier`."""
        return self.stencil(phases).apply(self.values, 0, multiplier)

    def values_for_mesh(
        self, mesh_points: AnyArray, phases: AnyArray, multiplier: AnyArray = None
    ) -> AnyArray:
        """The values for the nodes of another mesh, which lie at these `phases` of this cycle.

        Unlike `at`, it fills the thin intervals of that mesh with the ramps across their jumps.
        """
        before = self.at(phases, multiplier)
        if not self.may_jump:
            return before
        after = self.stencil(phases, 1).apply(self.values, 0, multiplier)
        ramp = (mesh.is_thin(mesh_points)[:, None] * mesh.NODE_FRACTIONS).reshape(-1, 1)
        return before + ramp * (after - before)

    def matching_phases(self, mesh_points: AnyArray, forcing: CycleForcing | None) -> AnyArray:
        """The phases of this cycle that correspond to the nodes of a mesh under that `forcing`."""
        phases = mesh.node_phases(mesh_points)
        if forcing is None or self.forcing is None:
            return phases
        return self.forcing.matching_phases(forcing, phases)

    def on_mesh(
        self,
        mesh_points: AnyArray,
        forcing: CycleForcing | None = None,
        multiplier: AnyArray = None,
    ) -> "Cycle":
        """Interpolate onto another mesh, on which the jumps may lie as `forcing` has them."""
        phases = self.matching_phases(mesh_points, forcing)
        values = self.values_for_mesh(mesh_points, phases, multiplier)
        return self._replace(
            mesh_points=mesh_points, values=values, forcing=forcing or self.forcing
        )

    @property
    def halved_mesh(self) -> np.ndarray:
        """The mesh points with the middle of each interval but the thin ones. On the host only."""
        middles = self.mesh_points[:-1] + mesh.widths(self.mesh_points) / 2
        is_thin = self.in_thin_interval[:: mesh.DEGREE]
        return np.sort(np.append(self.mesh_points, middles[~is_thin]))

    def on_mesh_of(self, other: "Cycle") -> "Cycle":
        if self.mesh_points is other.mesh_points:
            return self
        return self.on_mesh(other.mesh_points, other.forcing)

    def densities(self, states: AnyArray = None) -> AnyArray:
        """The cycle's states, or others that are held in the same way, in the model's own units."""
        return from_logs(self.in_logs, self.states if states is None else states)

    def with_logs(self, in_logs: AnyArray) -> "Cycle":
        """The same cycle, with exactly these states held as logarithms. On the host only."""
        densities = self.densities()
        states = np.where(in_logs, np.log(np.where(in_logs, densities, 1)), densities)
        pools = self.values[:, len(in_logs) :]
        return self._replace(values=np.hstack([states, pools]), in_logs=in_logs)

    def phase_condition_weights(self) -> AnyArray:
        """The weights of the states in the integral phase condition.

        That is `integral of u'(s) . du(s) ds = 0` in scaled variables, where u is this cycle. A
        change du that meets it does not slide along the cycle.
        """
        quadrature = mesh.quadrature_weights(self.mesh_points)[:, None]
        weights = quadrature * (self.slopes / self.scale**2)[:, : self.state_count]
        return weights / abs(weights * self.state_scale).sum()


def from_logs(in_logs: AnyArray, values: AnyArray) -> AnyArray:
    """Exponentiate the states that are held as logarithms."""
    xp = array_namespace(in_logs, values)
    return xp.where(in_logs, xp.exp(xp.where(in_logs, values, 0)), values)


def is_zero(cycle: Cycle, *, with_pools: bool = False) -> AnyArray:
    """For each state, and if asked for each pool, whether it is zero throughout."""
    values = cycle.values if with_pools else cycle.states
    in_logs = array_namespace(cycle).pad(cycle.in_logs, (0, values.shape[1] - cycle.state_count))
    return (values == 0).all(0) & ~in_logs
