"""The defining system of a cycle, or of one of its bifurcations, in compiled code.

A cycle u with the period T is defined by the collocation equations F(u, T) = 0, the conserved
total, and the integral phase condition or the forcing's period. For a bifurcation the parameter
is an unknown too, and the system is extended:

    fold of cycles               F_u v + F_T w = 0, with the phase condition and total linearised
    period doubling, Turing      F_u v = 0 and v(s + 1) = -v(s), or +v(s), less any spatial decay
    torus, or oscillating Turing the same with v(s + 1) = exp(i angle) v(s), and the angle unknown
    invasion                     the invader's trace keeps its size (see `_floquet/_invasion.py`)
    homoclinic loop              T keeps its large value

The eigenfunction v is normalised against the one from which the solve starts. These are fully
extended systems, in which v is among the unknowns, so that one Jacobian by autodiff serves both
Newton's method and the implicit function theorem.

Where a `minimum` switches, or a variable delay propagates a jump, the mesh points are unknowns
too, and move with those breakpoints. Otherwise second derivatives, and the first ones of a
multiplier, would miss that motion.

Source: Sieber, "Extended systems for Delay-differential equations as implemented in the extensions
to DDE BifTool", for the first three. It makes v periodic by a change of variables; here the
multiplier stays in the boundary condition.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core import Flag
from ..._system import ChainSizes, System
from .._collocation import (
    Cycle,
    DelayedArguments,
    breakpoints_of,
    delayed_phase_speeds,
    forcing_of,
    mesh,
    nearest_mesh_points,
    propagated_jump_intervals,
    smooth_pieces,
    warp_to_forcing,
)
from .._floquet import size_weights
from ._dense_equations import DenseCollocation, dense_jacobian

_ON_BREAKPOINT = 1e-5  # in phase


class CycleDefiningSystem(NamedTuple):
    """What is solved for: a cycle, or the value of a parameter at which it has a special point.

    This is a static argument.

    Attributes:
        sizes: the sizes of the chains of pools.
        kind: the `OrbitPoint.kind`, or "" for a plain cycle.
        parameter: the name of the parameter that is solved for, or None for a plain cycle.
        real_multiplier: the critical multiplier if it is 1 or -1, or else None.
        spatial_mode: the spatial mode of the eigenfunction.
        invading: at an invasion, for each state, whether it has a trace.
        moves_forcing: whether the forcing's breakpoints depend on that parameter.
        every_breakpoint: whether the mesh follows every breakpoint of the forcing, and not only
            its jumps. That is for derivatives alone: in a finite step they could pass each other.
    """

    sizes: ChainSizes
    kind: str = ""
    parameter: str | None = None
    real_multiplier: int | None = None
    spatial_mode: int = 0
    invading: tuple[bool, ...] = ()
    moves_forcing: bool = False
    every_breakpoint: bool = False

    def multiplier_of(self, eigenfunction: Cycle) -> int | Array:
        """The critical multiplier. A complex one has its angle in `eigenfunction.parameter`."""
        return self.real_multiplier or jnp.exp(1j * eigenfunction.parameter)

    def system_at(self, system: System, cycle: Cycle) -> System:
        """The system with the cycle's value of the parameter that is solved for."""
        if self.parameter is None:
            return system
        return system.with_values({self.parameter: cycle.parameter})


class _BreakpointSources(NamedTuple):
    """For each inner mesh point and variable delay, the breakpoint that it looks back onto.

    Attributes:
        exists: whether the mesh point is a breakpoint that this delay has propagated.
        mesh_point: the index of the mesh point that it comes from.
        periods: the whole periods to be added to the phase of that one.
    """

    exists: Bool[Array, "inner_points delays"]
    mesh_point: Int[Array, "inner_points delays"]
    periods: Float[Array, "inner_points delays"]


class CycleSmoothness(NamedTuple):
    """Where a cycle is smooth, and where it is not.

    Attributes:
        pieces: the smooth piece of each node.
        breakpoints: the phases at which mesh points belong.
        sources: None unless there are both variable delays and jumps, and no clock.
    """

    pieces: Bool[Array, "nodes switches"]
    breakpoints: Float[Array, " breakpoints"]
    sources: _BreakpointSources | None


class ReferenceCycle(NamedTuple):
    """The start of a solve, to which its phase condition, normalisation and mesh refer.

    Attributes:
        cycle: the cycle there, without its pools.
        eigenfunction: its critical perturbation, if the defining system has one.
        smoothness: that of the cycle. Each interval keeps its smooth piece during the solve.
        follows_breakpoints: whether free mesh points move with their breakpoints. Otherwise they
            keep their proportions, like the others.
    """

    cycle: Cycle
    eigenfunction: Cycle | None
    smoothness: CycleSmoothness
    follows_breakpoints: Flag

    @property
    def pieces(self) -> Bool[Array, "nodes switches"]:
        return self.smoothness.pieces

    @property
    def has_free_mesh(self) -> bool:
        """Whether the inner mesh points are among the unknowns."""
        return bool(self.pieces.size) or self.smoothness.sources is not None


def smoothness_of(defining: CycleDefiningSystem, system: System, cycle: Cycle) -> CycleSmoothness:
    equations = DenseCollocation(defining.sizes, defining.system_at(system, cycle), cycle, None)
    switch_levels = equations.on_cycle().switch_levels
    pieces = smooth_pieces(switch_levels)
    breakpoints = breakpoints_of(
        cycle, switch_levels, equations.lags, equations.delay_law_history()
    )
    delayed = equations.delayed_arguments()
    if delayed is None or not cycle.may_jump or cycle.clock is not None:
        return CycleSmoothness(pieces, breakpoints, None)

    distances = jnp.abs(cycle.mesh_points[:-1, None] - jnp.append(breakpoints, 0))
    starts_on_breakpoint = (distances < _ON_BREAKPOINT).any(1)
    ends_on_breakpoint = jnp.roll(starts_on_breakpoint, -1)

    from_right_ends = delayed.phases[mesh.LAST_NODES]
    source, periods = nearest_mesh_points(cycle.mesh_points, starts_on_breakpoint, from_right_ends)
    misses = jnp.abs(cycle.mesh_points[source] + periods - from_right_ends)
    tolerances = _ON_BREAKPOINT * jnp.abs(delayed_phase_speeds(cycle, delayed.phases))
    exists = (misses < tolerances) & ends_on_breakpoint[:, None]
    sources = _BreakpointSources(exists[:-1], source[:-1], periods[:-1])
    return CycleSmoothness(pieces, breakpoints, sources)


# The vector of unknowns.


class _PeriodicUnknowns(NamedTuple):
    """The fields of a `Cycle` that are unknown in every defining system."""

    values: Array
    log_period: Array
    unfolding: Array

    @classmethod
    def of(cls, cycle: Cycle) -> "_PeriodicUnknowns":
        return cls(cycle.values, cycle.log_period, cycle.unfolding)

    def put_into(self, cycle: Cycle) -> Cycle:
        return cycle._replace(**self._asdict())


def _eigenfunction_unknowns(defining: CycleDefiningSystem, eigenfunction: Cycle) -> PyTree:
    if defining.kind == "cycle_fold":
        return _PeriodicUnknowns.of(eigenfunction)
    if defining.real_multiplier:
        return eigenfunction.values
    return eigenfunction.values.real, eigenfunction.values.imag, eigenfunction.parameter


def _eigenfunction_from(defining: CycleDefiningSystem, like: Cycle, unknowns: PyTree) -> Cycle:
    if defining.kind == "cycle_fold":
        return unknowns.put_into(like)
    if defining.real_multiplier:
        return like._replace(values=unknowns)
    real, imaginary, angle = unknowns
    return like._replace(values=lax.complex(real, imaginary), parameter=angle)


def ravel_unknowns(
    defining: CycleDefiningSystem,
    reference: ReferenceCycle,
    cycle: Cycle,
    eigenfunction: Cycle | None,
) -> tuple[Array, Callable[[Array], tuple[Cycle, Cycle | None]]]:
    """The unknowns as a real vector, and the way back to a cycle and its eigenfunction."""
    unknowns = (
        _PeriodicUnknowns.of(cycle),
        cycle.mesh_points[1:-1] if reference.has_free_mesh else None,
        None if defining.parameter is None else cycle.parameter,
        None if eigenfunction is None else _eigenfunction_unknowns(defining, eigenfunction),
    )
    vector, unravel = ravel_pytree(unknowns)

    def rebuild(vector: Array) -> tuple[Cycle, Cycle | None]:
        periodic, inner_points, parameter, of_eigenfunction = unravel(vector)
        rebuilt = periodic.put_into(cycle)
        if parameter is not None:
            rebuilt = rebuilt._replace(parameter=parameter)
        if inner_points is not None:
            mesh_points = jnp.concatenate([jnp.zeros(1), inner_points, jnp.ones(1)])
            rebuilt = rebuilt._replace(mesh_points=mesh_points)
        if eigenfunction is None:
            return rebuilt, None
        return rebuilt, _eigenfunction_from(defining, eigenfunction, of_eigenfunction)

    return vector, rebuild


def warp_to_system(defining: CycleDefiningSystem, system: System, cycle: Cycle) -> Cycle:
    """The cycle, with its mesh points moved to where this system's forcing has its jumps."""
    if cycle.forcing is None:
        return cycle
    forcing = forcing_of(system, cycle.forcing.counts, cycle.forcing.shift)
    return warp_to_forcing(cycle, forcing, every_breakpoint=defining.every_breakpoint)


def _warped_reference(
    defining: CycleDefiningSystem, system: System, reference: ReferenceCycle
) -> Cycle:
    """The reference cycle under this system's forcing. It is so already, unless the parameter that
    is solved for moves the breakpoints."""
    if defining.moves_forcing:
        return warp_to_system(defining, system, reference.cycle)
    return reference.cycle


def unravel_unknowns(
    defining: CycleDefiningSystem, x: Array, system: System, reference: ReferenceCycle
) -> tuple[Cycle, Cycle | None]:
    """The cycle and eigenfunction that the vector `x` stands for, with their mesh and forcing."""
    _, rebuild = ravel_unknowns(defining, reference, reference.cycle, reference.eigenfunction)
    cycle, eigenfunction = rebuild(x)
    warped = _warped_reference(defining, defining.system_at(system, cycle), reference)
    mesh_points = cycle.mesh_points if reference.has_free_mesh else warped.mesh_points
    cycle = cycle._replace(mesh_points=mesh_points, forcing=warped.forcing)
    if eigenfunction is not None:
        eigenfunction = eigenfunction._replace(mesh_points=mesh_points, forcing=warped.forcing)
    return cycle, eigenfunction


# The equations.


def _mesh_residuals(
    defining: CycleDefiningSystem,
    system: System,
    reference: ReferenceCycle,
    cycle: Cycle,
    switch_levels: Array,
) -> Array:
    """An equation for each inner mesh point. One on a breakpoint stays on it, and any other keeps
    the ratio of the widths on its two sides. Each kind of breakpoint overrides those before it."""
    start = reference.cycle
    mesh_points = cycle.mesh_points
    before_inner_points = slice(mesh.DEGREE - 1, -1, mesh.DEGREE)  # the nodes that lie on them
    stretch = mesh.widths(mesh_points) / mesh.widths(start.mesh_points)
    residuals = stretch[1:] - stretch[:-1]

    def override(residuals: Array, applies: Array, candidates: Array) -> Array:
        """Give each mesh point the first of its `candidates` that `applies`, if any does."""
        first = candidates[np.arange(len(applies)), applies.argmax(1)]
        return jnp.where(applies.any(1) & reference.follows_breakpoints, first, residuals)

    pieces = reference.pieces[:: mesh.DEGREE]
    if pieces.size:
        switches = pieces[:-1] != pieces[1:]
        residuals = override(residuals, switches, switch_levels[before_inner_points])

    sources = reference.smoothness.sources
    if sources is not None:
        equations = DenseCollocation(defining.sizes, system, cycle, reference.pieces)
        delayed = cast(DelayedArguments, equations.delayed_arguments()).phases[before_inner_points]
        misses = delayed - mesh_points[sources.mesh_point] - sources.periods
        residuals = override(residuals, sources.exists, misses)
        # The thin interval of a propagated jump keeps its width.
        widening = jnp.diff(mesh_points - start.mesh_points)[:-1]
        residuals = jnp.where(propagated_jump_intervals(start)[:-1], widening, residuals)

    if start.forcing is None or not start.may_jump:
        return residuals
    followed = start.forcing.breakpoints if defining.every_breakpoint else start.forcing.jumps
    distances = jnp.abs(start.mesh_points[1:-1, None] - jnp.append(0.0, followed))
    set_by_forcing = (distances < mesh.SAME_PHASE / 10).any(1)
    misses = mesh_points - _warped_reference(defining, system, reference).mesh_points
    return jnp.where(set_by_forcing, misses[1:-1], residuals)


def _variational_residual(
    defining: CycleDefiningSystem,
    system: System,
    reference: ReferenceCycle,
    cycle: Cycle,
    eigenfunction: Cycle,
) -> Array:
    """The equation of an eigenfunction, at any bifurcation that has one but a fold."""
    equations = DenseCollocation(defining.sizes, system, cycle, reference.pieces)
    decay = system.spatial_decay(defining.spatial_mode) * ~cycle.in_thin_interval[:, None]
    multiplier = defining.multiplier_of(eigenfunction)
    uniform = equations.variational_defect(eigenfunction.values, multiplier)
    return uniform + cycle.times_pace(decay * eigenfunction.values)


def residual(defining: CycleDefiningSystem, x: Array, args: tuple[System, ReferenceCycle]) -> Array:
    """The whole defining system at the vector of unknowns `x`."""
    system, reference = args
    cycle, eigenfunction = unravel_unknowns(defining, x, system, reference)
    system = defining.system_at(system, cycle)
    start = reference.cycle

    def periodic_problem(unknowns: _PeriodicUnknowns) -> tuple[list[Array], Array]:
        varied = unknowns.put_into(cycle)
        outputs = DenseCollocation(defining.sizes, system, varied, reference.pieces).on_cycle()
        if start.is_forced:
            period = start.forcing_periods * cast(Array, system.period)
            phase_condition = unknowns.log_period - jnp.log(period)
        else:
            change = unknowns.values - start.values
            phase_condition = jnp.sum(start.phase_condition_weights() * change)
        total_error = mesh.quadrature_weights(cycle.mesh_points) @ outputs.total_error
        defects = outputs.defect[:, : cycle.state_count]
        return [defects, total_error, phase_condition], outputs.switch_levels

    unknowns = _PeriodicUnknowns.of(cycle)
    extension = []
    if eigenfunction is not None and defining.kind == "cycle_fold":
        null_vector = _PeriodicUnknowns.of(eigenfunction)
        rows, extension, switch_levels = jax.jvp(
            periodic_problem, (unknowns,), (null_vector,), has_aux=True
        )
    else:
        rows, switch_levels = periodic_problem(unknowns)
        if eigenfunction is not None:
            extension = [_variational_residual(defining, system, reference, cycle, eigenfunction)]

    if eigenfunction is not None and reference.eigenfunction is not None:
        first = reference.eigenfunction.values
        weights = first.conj() / start.scale / start.scale
        extension.append(jnp.sum(weights * (eigenfunction.values - first)))
        rows += extension if defining.real_multiplier else [(z.real, z.imag) for z in extension]
    elif defining.invading:
        weights = size_weights(start, np.array(defining.invading))
        rows.append(jnp.sum(weights * (cycle.values - start.values)))
    elif defining.parameter:  # a homoclinic loop
        rows.append(cycle.log_period - start.log_period)

    if reference.has_free_mesh:
        rows.append(_mesh_residuals(defining, system, reference, cycle, switch_levels))
    flat, _ = ravel_pytree(rows)
    return flat


def jacobian(defining: CycleDefiningSystem, x: Array, args: tuple[System, ReferenceCycle]) -> Array:
    """The derivative of `residual` in `x`."""
    return dense_jacobian(lambda x: residual(defining, x, args), x)
