"""The collocation problem of a model on the host: what the solvers there ask about a cycle."""

from collections.abc import Sequence
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Float

from ..._backend import map_in_tiles
from ..._system import PackedSystem, ParameterFamily, System, has_period, may_be_negative
from . import _mesh as mesh
from ._breakpoints import breakpoints_of
from ._cycle import Cycle, CycleForcing, ForcingCounts, interpolate_displacement
from ._delayed_arguments import (
    LAG_OR_RATE,
    DelayedArguments,
    DelayLawHistory,
    solve_delayed_arguments,
)
from ._equations import NodeInputs, forcing_phases, node_inputs, smooth_pieces
from ._forcing_breakpoints import forcing_counts, warp_to_forcing, with_periods, without_breakpoints
from ._linearisation import LinearisedCollocation, VariableMask, factorise
from ._node_derivatives import (
    NodeDerivatives,
    delay_laws_table,
    equations_table,
    first_mode_decay,
    forcing_with_slopes,
    lags_and_period_table,
    packed_maturation_flags,
    packed_pool_count,
    switch_levels_table,
)
from ._sparse_jacobian import JacobianIngredients, assemble_jacobian
from ._variable_delay_jacobian import CycleVariableDelays, MeshSensitivity

NODES_PER_TILE = 256
_MAX_DELAY_PERIODS = 64  # that a variable delay may span
_DIFFERENCE_STEP = 1e-7  # of a parameter's scale
_LOG_RATIO = 10.0  # of peak to trough, from which a state is held as a logarithm


class CollocationProblem(ParameterFamily):
    """A system whose parameters `names`, if any, take their values from `Cycle.parameter`.

    Its methods take a cycle of NumPy arrays, which must have its pools unless they say otherwise.

    Attributes:
        ends: the systems at the ends of the parameters' ranges. The chains of pools and the lists
            of breakpoints are sized to serve them all.
        sizes: the sizes of the chains.
        spans: the widths of the parameters' ranges.
    """

    def __init__(
        self, system: System, names: Sequence[str] = (), ends: Sequence[System] = ()
    ) -> None:
        super().__init__(system, names)
        self.ends = list(ends or [system])
        self.is_forced = has_period(system)
        self.sizes = ends[0].chain_sizes(like=ends[-1]) if ends else system.chain_sizes()
        widths = [
            self.ends[-1].float_value(name) - self.ends[0].float_value(name) for name in names
        ]
        self.spans = np.abs(widths or [1.0]) + 1e-300
        # With nothing varied, a cycle still has one parameter, on which nothing depends.
        self._directions = self.directions if names else np.zeros((1, self.packing.size))

    @property
    def name(self) -> str:
        """The name of the first parameter that is varied."""
        return self.names[0]

    @property
    def accumulators(self) -> int:
        """How many of the last variables are the accumulators of `_variable_delay_jacobian`."""
        return 2 * sum(packed_maturation_flags(self.packing))

    @cached_property
    def signed(self) -> VariableMask:
        """The states that may be negative, and so cannot be absent."""
        return np.array(may_be_negative(self.system))

    # What depends only on a cycle's parameters.

    def _parameter_values(self, cycle: Cycle) -> np.ndarray:
        return np.ravel(cycle.parameter)[: len(self.names)]

    def system_at(self, cycle: Cycle) -> System:
        return self.at(self._parameter_values(cycle).tolist())

    def vector_at(self, cycle: Cycle) -> PackedSystem:
        return self.vector(self._parameter_values(cycle))

    def _lags_and_period(self, cycle: Cycle) -> np.ndarray:
        table = lags_and_period_table(self.packing, self.vector_at(cycle), self._directions)
        return np.asarray(table)

    def lags(self, cycle: Cycle) -> np.ndarray:
        """The constant lags."""
        return self._lags_and_period(cycle)[0, :-1]

    def forced_log_period(self, cycle: Cycle) -> tuple[float, np.ndarray]:
        """The log period that the forcing sets, and its derivative in each parameter."""
        period, *slopes = self._lags_and_period(cycle)[:, -1]
        return np.log(cycle.forcing_periods * period), np.array(slopes) / period

    @cached_property
    def _counts_of_one_period(self) -> ForcingCounts:
        return forcing_counts(self.ends)

    def _forcing_with_slopes(
        self, cycle: Cycle, counts: ForcingCounts
    ) -> tuple[CycleForcing, np.ndarray]:
        shift = np.float64(cycle.shift)
        if counts.is_smooth:
            return without_breakpoints(counts, shift), np.zeros((len(self._directions), 1))
        vector = self.vector_at(cycle)
        on_device = forcing_with_slopes(self.packing, counts, vector, shift, self._directions)
        return jax.tree.map(np.asarray, on_device)

    def forcing(self, cycle: Cycle) -> CycleForcing:
        """The forcing at the cycle's parameters, which its mesh may not have followed yet."""
        counts = with_periods(self._counts_of_one_period, cycle.forcing_periods)
        forcing, _ = self._forcing_with_slopes(cycle, counts)
        return forcing

    def with_forcing(self, cycle: Cycle, periods: int, near_shift: float) -> Cycle:
        """Give a cycle, whose mesh is yet to be made, so many `periods` of the forcing."""
        counts = with_periods(self._counts_of_one_period, periods)
        cycle = cycle._replace(forcing=without_breakpoints(counts, near_shift))
        return cycle._replace(forcing=self.forcing(cycle))

    def spatial_decay(self, cycle: Cycle) -> Float[np.ndarray, " states"]:
        """The rate at which diffusion damps the first spatial mode of each state."""
        return np.asarray(first_mode_decay(self.packing, self.vector_at(cycle)))

    # Variable delays. These need no pools.

    def _delay_laws(
        self, cycle: Cycle, pieces: np.ndarray | None = None
    ) -> tuple[DelayLawHistory, np.ndarray] | tuple[None, None]:
        """A history that is as long as the variable delays need, and the slopes of their laws."""
        is_maturation = packed_maturation_flags(self.packing)
        if not is_maturation:
            return None, None
        evaluate = partial(
            delay_laws_table, self.packing, self.vector_at(cycle), self._directions, cycle.in_logs
        )
        table = map_in_tiles(
            evaluate, (cycle.states, forcing_phases(cycle), pieces), NODES_PER_TILE
        )
        table = cycle.times_pace(table)
        laws = table[..., -1]
        slopes = table[..., :-1]

        lag_or_rate = laws[:, :, LAG_OR_RATE]
        with np.errstate(all="ignore"):
            mean_rate = mesh.quadrature_weights(cycle.mesh_points) @ lag_or_rate
            lengths = np.where(is_maturation, 1 / mean_rate, lag_or_rate.max(0))
            spanned = np.clip(np.nan_to_num(lengths.max() / cycle.period), 0, _MAX_DELAY_PERIODS)
        # That is rounded up, with a little to spare, and the present period is added.
        periods = int(spanned + 2.01)
        return DelayLawHistory(is_maturation, np.tile(laws, (periods, 1, 1))), slopes

    def variable_delays(
        self, cycle: Cycle, pieces: np.ndarray | None = None
    ) -> CycleVariableDelays | None:
        history, law_slopes = self._delay_laws(cycle, pieces)
        if history is None or law_slopes is None:
            return None
        return CycleVariableDelays(history, law_slopes, solve_delayed_arguments(cycle, history))

    def _delayed_arguments(self, cycle: Cycle) -> DelayedArguments | None:
        delays = self.variable_delays(cycle)
        return None if delays is None else delays.arguments

    def longest_variable_delay(self, cycle: Cycle) -> float:
        """The greatest length of any variable delay, in periods."""
        delayed = self._delayed_arguments(cycle)
        if delayed is None:
            return 0.0
        return np.max(mesh.node_phases(cycle.mesh_points)[:, None] - delayed.phases)

    # The equations.

    def inputs(self, cycle: Cycle) -> NodeInputs:
        return node_inputs(cycle, self.lags(cycle), self._delayed_arguments(cycle))

    def _derivatives(self, cycle: Cycle, inputs: NodeInputs, pieces: np.ndarray) -> NodeDerivatives:
        """The derivatives of the defects, and as a last equation of the total's error."""
        evaluate = partial(
            equations_table,
            self.packing,
            self.sizes,
            self.vector_at(cycle),
            self._directions,
            cycle.in_logs,
            np.float64(cycle.unfolding),
        )
        table = map_in_tiles(evaluate, (inputs, pieces), NODES_PER_TILE)
        return NodeDerivatives.from_table(table, inputs, len(self._directions))

    def defect_derivatives(self, cycle: Cycle) -> NodeDerivatives:
        """The defects at each node, unscaled, and their derivatives in that node's inputs."""
        derivatives = self._derivatives(cycle, self.inputs(cycle), self.pieces(cycle))
        return derivatives.map(lambda block: block[:, :-1])

    def _switch_levels(self, cycle: Cycle) -> np.ndarray:
        if not self.packing.switches:
            return np.zeros((len(cycle.values), 0))
        evaluate = partial(
            switch_levels_table, self.packing, self.sizes, self.vector_at(cycle), cycle.in_logs
        )
        return map_in_tiles(evaluate, self.inputs(cycle), NODES_PER_TILE)

    def pieces(self, cycle: Cycle) -> np.ndarray:
        """The smooth piece of each node."""
        return smooth_pieces(self._switch_levels(cycle))

    def breakpoints(self, cycle: Cycle) -> np.ndarray:
        """The phases at which the cycle needs a mesh point, in order and without padding."""
        history, _ = self._delay_laws(cycle)
        phases = breakpoints_of(cycle, self._switch_levels(cycle), self.lags(cycle), history)
        return phases[phases < mesh.NO_BREAKPOINT]

    def _mesh_sensitivity(
        self, cycle: Cycle, lags: np.ndarray, delays: CycleVariableDelays | None
    ) -> MeshSensitivity:
        jumps = np.zeros(0)
        slopes = np.zeros((len(self._directions), 1))
        if cycle.forcing is not None and cycle.may_jump and cycle.clock is None:
            jumps = cycle.forcing.jumps
            _, slopes = self._forcing_with_slopes(cycle, cycle.forcing.counts)

        def motion_of(phases: np.ndarray) -> np.ndarray:
            motions = [interpolate_displacement(jumps, row, phases) for row in slopes[:, 1:]]
            return np.stack(motions, -1)

        phases = mesh.node_phases(cycle.mesh_points)
        delayed_phases = phases[:, None] - lags / cycle.period
        if delays is not None:
            delayed_phases = np.hstack([delayed_phases, delays.arguments.phases])
        widening = np.diff(motion_of(cycle.mesh_points), axis=0)
        stretch = (widening / mesh.widths(cycle.mesh_points)[:, None]).repeat(mesh.DEGREE, 0)
        return MeshSensitivity(
            shift=slopes[:, 0],
            stretch=stretch * ~cycle.in_thin_interval[:, None],
            nodes=motion_of(phases),
            delayed=motion_of(delayed_phases),
        )

    def _parameter_differences(
        self, cycle: Cycle, pieces: np.ndarray, equations: np.ndarray
    ) -> np.ndarray:
        """The whole derivatives of the `equations` at the nodes in each parameter, by differences.

        A parameter moves every part of a clock, which the chain rule by hand does not follow. These
        only steer Newton's method and the tangent of a branch, and so need few digits.
        """
        slopes = np.zeros((*equations.shape, len(self._directions)))
        values = self._parameter_values(cycle)
        for index, name in enumerate(self.names):
            inwards = np.mean([end.float_value(name) for end in self.ends]) - values[index]
            step = np.copysign(_DIFFERENCE_STEP * (self.spans[index] + abs(values[index])), inwards)
            moved = cycle._replace(parameter=values + step * np.eye(values.size)[index])
            log_period, _ = self.forced_log_period(moved)
            moved = warp_to_forcing(moved._replace(log_period=log_period), self.forcing(moved))

            after = self._derivatives(moved, self.inputs(moved), pieces).value
            stretch = mesh.widths(moved.mesh_points) / mesh.widths(cycle.mesh_points)
            after[:, -1] *= stretch.repeat(mesh.DEGREE)  # the weight in the mean of the total
            slopes[..., index] = (after - equations) / step
        return slopes

    def linearise(self, cycle: Cycle, pieces: np.ndarray | None = None) -> LinearisedCollocation:
        """The equations and their sparse Jacobian, on the cycle's own smooth pieces or on these."""
        lag_table = self._lags_and_period(cycle)[:, :-1]
        lags = lag_table[0]
        pieces = self.pieces(cycle) if pieces is None else pieces

        delays = self.variable_delays(cycle, pieces)
        inputs = node_inputs(cycle, lags, None if delays is None else delays.arguments)
        derivatives = self._derivatives(cycle, inputs, pieces)
        if cycle.clock is not None:
            differences = self._parameter_differences(cycle, pieces, derivatives.value)
            derivatives = derivatives._replace(by_parameters=differences)

        needs_sensitivity = cycle.may_jump or delays is not None
        ingredients = JacobianIngredients(
            inputs=inputs,
            derivatives=derivatives,
            lags=lags,
            lag_slopes=lag_table[1:].T,
            variable_delays=delays,
            sensitivity=self._mesh_sensitivity(cycle, lags, delays) if needs_sensitivity else None,
        )
        return assemble_jacobian(cycle, ingredients, self.accumulators)

    # The choice of variables.

    def with_pools(self, cycle: Cycle) -> Cycle:
        """The cycle with the pools that its states feed, in place of any that it had.

        The pools' equations are linear, so one Newton step from zero solves them.
        """
        count = packed_pool_count(self.packing, self.sizes) + self.accumulators
        if not count:
            return cycle
        cycle = cycle._replace(values=np.pad(cycle.states, ((0, 0), (0, count)), constant_values=0))
        if count == self.accumulators:
            return cycle

        is_pool = np.arange(cycle.values.shape[1]) >= cycle.state_count
        linear = self.linearise(cycle).restrict(is_pool)
        factors = factorise(linear.matrix())
        values = cycle.values.copy()
        if factors is None:
            values[:, is_pool] = np.nan
        else:
            values[:, is_pool] = -factors.solve(linear.defect).reshape(-1, count)
        return cycle._replace(values=values)

    def _stays_positive(self, plain: Cycle, logarithmic: Cycle, state: int) -> bool:
        """Whether the flow cannot take this state through zero, anywhere along the cycle.

        The cycle is given twice: without logarithms, and with those that are being considered.

        `_system.positivity` asks at random states instead. Tried here, it denied the logarithm to
        a state with a trough of 1e-12, since its rate loses digits.
        """
        inputs = self.inputs(plain)
        values = inputs.values.copy()
        values[:, state] *= 1e-12
        # Between the nodes of a trough, only the logarithm keeps the past positive.
        delayed_states = logarithmic.densities(self.inputs(logarithmic).delayed_states)
        near_zero = inputs._replace(values=values, slopes=0 * values, delayed_states=delayed_states)
        # With no slope, the defect is what the state loses when it is all but gone.
        loss = self._derivatives(plain, near_zero, self.pieces(plain)).value[:, state]
        is_negligible = loss * plain.period < 1e-6 * plain.states[:, state]
        return bool((is_negligible | plain.in_thin_interval).all())

    def choose_logarithms(self, cycle: Cycle, min_ratio: float = _LOG_RATIO) -> Cycle:
        """Hold as a logarithm each state that the flow keeps positive, and whose peak is at least
        `min_ratio` times its trough."""
        plain = cycle.with_logs(np.zeros_like(cycle.in_logs))
        troughs = plain.states.min(0)
        in_logs = (troughs > 0) & (plain.states.max(0) >= min_ratio * troughs)
        logarithmic = plain.with_logs(in_logs.copy())

        # A pulse may empty a state, and leave it no logarithm.
        if cycle.in_thin_interval.any() and (in_logs & ~cycle.in_logs).any():
            defects = self.defect_derivatives(logarithmic).value
            in_logs &= np.isfinite(defects[cycle.in_thin_interval, : in_logs.size]).all(0)
            logarithmic = plain.with_logs(in_logs.copy())

        for state in np.flatnonzero(in_logs & ~cycle.in_logs).tolist():
            in_logs[state] = self._stays_positive(plain, logarithmic, state)
        return cycle if (in_logs == cycle.in_logs).all() else cycle.with_logs(in_logs)
