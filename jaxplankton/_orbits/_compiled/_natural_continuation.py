"""Natural continuation of a cycle, or of a special point of cycles, in compiled code.

A homotopy leads from the parameters at which a solution is known to those that are wanted. Each
step solves the defining system by Newton's method from the last solution, and then adapts the mesh,
whose size is fixed. No derivative passes through the steps. They come at the end, from the implicit
function theorem.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._core import (
    Flag,
    Scalar,
    Status,
    cut_gradient_unless,
    first_failure,
    nan_derivative_in_dependencies,
    nan_value_and_gradient_unless,
    straight_through,
    tree_where,
)
from ..._solve import (
    HomotopyState,
    HomotopyStep,
    HomotopyStepControl,
    differentiable_root,
    interpolate_parameters,
    natural_continuation,
    newton,
)
from ..._system import System, may_be_negative
from .._checks import (
    births_at_node,
    crosses_state_jump,
    maturation_errors,
    may_jump_in_state,
    node_pairs,
)
from .._collocation import (
    ABSENT_SIZE,
    ALIGNMENT_TOLERANCE,
    Cycle,
    CycleForcing,
    DelayedArguments,
    DelayLawHistory,
    coinciding_propagated_jumps,
    equidistribute,
    fits_forcing,
    forcing_of,
    forcing_residuals,
    is_near,
    is_zero,
    maturation_flags,
    mesh,
    misalignment,
    monitor_integrals,
    moves_breakpoints,
    node_inputs,
    remesh_for_forcing,
    turned_negative,
    warp_to_forcing,
)
from .._floquet import scale_to_trace, without_states
from ._defining_system import (
    CycleDefiningSystem,
    ReferenceCycle,
    jacobian,
    ravel_unknowns,
    residual,
    smoothness_of,
    unravel_unknowns,
    warp_to_system,
)
from ._dense_equations import DenseCollocation, check_dense_size

_STEP_SIZES = HomotopyStepControl(min_step=1e-4, max_attempts=300)
_MAX_FINAL_SOLVES = 6
_MAX_ERROR = 1e-4  # of the mesh at the end, beyond ten times its error at the start


class _CycleIterate(NamedTuple):
    """What the homotopy carries.

    Attributes:
        cycle: the last solution, without its pools.
        eigenfunction: its critical perturbation, if the defining system has one.
        final_solves: how often it has been solved at the end of the way, while the mesh settles.
    """

    cycle: Cycle
    eigenfunction: Cycle | None
    final_solves: Array


def _unknown_sizes(defining: CycleDefiningSystem, reference: ReferenceCycle) -> Array:
    """The size of each unknown, against which Newton's steps are measured."""
    cycle = reference.cycle
    # An absent state is given next to no size. That keeps its equations apart from the others,
    # whose rounding its growth could magnify.
    of_states = jnp.where(is_zero(cycle), ABSENT_SIZE, cycle.scale)
    sizes = cycle._replace(
        mesh_points=jnp.ones_like(cycle.mesh_points),
        values=jnp.broadcast_to(of_states, cycle.values.shape),
        log_period=jnp.ones(()),
        unfolding=cycle.scale.max() / cycle.period,
        parameter=jnp.full((), 1e-9),
    )

    loose = None
    if reference.eigenfunction is not None:  # It need not be as exact as the cycle.
        loose = jax.tree.map(lambda size: 100.0 * size, sizes._replace(parameter=1.0, forcing=None))
        if not defining.real_multiplier:
            loose = loose._replace(values=(1 + 1j) * loose.values)
    vector, _ = ravel_unknowns(defining, reference, sizes, loose)
    return vector


def _follow_forcing(
    defining: CycleDefiningSystem, system: System, cycle: Cycle, eigenfunction: Cycle | None
) -> tuple[Cycle, Cycle | None]:
    """Give a forced cycle the period and the jumps of this system's forcing."""
    old = cast(CycleForcing, cycle.forcing)
    cycle = cycle._replace(log_period=jnp.log(cycle.forcing_periods * cast(Array, system.period)))
    if not cycle.may_jump:
        return cycle, eigenfunction

    new = forcing_of(system, old.counts, old.shift)
    # A mesh that fits is kept, since its alignment with the other breakpoints would be lost.
    cycle = tree_where(
        old.has_same_jumps(new), warp_to_forcing(cycle, new), remesh_for_forcing(cycle, new)
    )
    if eigenfunction is not None:
        multiplier = defining.multiplier_of(eigenfunction)
        eigenfunction = eigenfunction.on_mesh(cycle.mesh_points, cycle.forcing, multiplier)
    return cycle, eigenfunction


def _correct(
    defining: CycleDefiningSystem, system: System, state: HomotopyState[_CycleIterate]
) -> tuple[Cycle, Cycle | None, Flag]:
    """The corrector: solve for this system by Newton's method, from the last solution.

    It returns the cycle, its eigenfunction, and whether to accept them. That takes convergence, a
    valid mesh, and a cycle near enough to the last to be on the same branch.
    """
    start = state.solution.cycle
    eigenfunction = state.solution.eigenfunction
    if start.is_forced:
        at_start = defining.system_at(system, start)
        start, eigenfunction = _follow_forcing(defining, at_start, start, eigenfunction)
    if defining.invading:
        start = scale_to_trace(start, np.array(defining.invading))

    # A multiplier feels the place of a breakpoint at first order, so those are solved for too;
    # but not straight after a failure, which a breakpoint that vanishes may have caused.
    reference = ReferenceCycle(
        cycle=start,
        eigenfunction=eigenfunction,
        smoothness=smoothness_of(defining, system, start),
        follows_breakpoints=~state.last_step_rejected & (eigenfunction is not None),
    )
    guess, _ = ravel_unknowns(defining, reference, start, eigenfunction)
    root = newton(
        partial(residual, defining),
        guess,
        (system, reference),
        jacobian=partial(jacobian, defining),
        scale=_unknown_sizes(defining, reference),
        tolerance=1e-7,
        max_steps=10,
        contraction=0.9,
    )

    cycle, eigenfunction = unravel_unknowns(defining, root.x, system, reference)
    still_zero = is_zero(start) & (jnp.abs(cycle.values).max(0) < 1e6 * ABSENT_SIZE)
    cycle = cycle._replace(values=cycle.values * ~still_zero)

    valid_mesh = (mesh.widths(cycle.mesh_points) > 0).all()
    if start.forcing is not None and cycle.forcing is not None and start.may_jump:
        valid_mesh &= start.forcing.has_same_jumps(cycle.forcing)
        valid_mesh &= (mesh.is_thin(cycle.mesh_points) == mesh.is_thin(start.mesh_points)).all()
    near = is_near(start, cycle._replace(mesh_points=start.mesh_points))
    return cycle, eigenfunction, root.converged & valid_mesh & near


def _run_homotopy(
    defining: CycleDefiningSystem,
    start: System,
    end: System,
    first_cycle: Cycle,
    first_eigenfunction: Cycle | None,
) -> HomotopyState[_CycleIterate]:
    """Take steps that keep to the same branch, and adapt the mesh after each."""

    def attempt(state: HomotopyState[_CycleIterate], share: Scalar) -> HomotopyStep[_CycleIterate]:
        system = interpolate_parameters(start, end, share)
        final_solves = state.solution.final_solves
        cycle, eigenfunction, accepted = _correct(defining, system, state)

        breakpoints = smoothness_of(defining, system, cycle).breakpoints
        accurate = cycle.errors.max() <= 2 * first_cycle.errors.max()
        aligned = misalignment(cycle.mesh_points, breakpoints) < ALIGNMENT_TOLERANCE
        settled = (aligned & (accurate | (final_solves > 0))) | (final_solves >= _MAX_FINAL_SOLVES)

        # Where the cycle is smooth, its mesh may be there to resolve the perturbations.
        serves_perturbations = first_cycle.is_forced or is_zero(first_cycle).any()
        errors = jnp.maximum(cycle.errors, first_cycle.errors.max() * serves_perturbations)
        # After two final solves only the breakpoints move the mesh, or it might never stand still.
        integrals = jnp.where(final_solves > 1, 1.0, monitor_integrals(cycle.mesh_points, errors))
        mesh_points = equidistribute(cycle.mesh_points, integrals, breakpoints, cycle.intervals)
        adapted_eigenfunction = None
        if eigenfunction is not None:
            multiplier = defining.multiplier_of(eigenfunction)
            adapted_eigenfunction = eigenfunction.on_mesh(mesh_points, multiplier=multiplier)
        adapted = (cycle.on_mesh(mesh_points), adapted_eigenfunction)

        cycle, eigenfunction = tree_where(settled & (share == 1), (cycle, eigenfunction), adapted)
        iterate = _CycleIterate(cycle, eigenfunction, final_solves + (share == 1))
        return HomotopyStep(iterate, accepted, settled)

    first = _CycleIterate(first_cycle, first_eigenfunction, jnp.array(0))
    valid = defining.system_at(end, first_cycle).in_domain()
    return natural_continuation(jnp, attempt, first, _STEP_SIZES, possible=valid)


def _differentiability_residuals(
    defining: CycleDefiningSystem, cycle: Cycle, system: System
) -> Array:
    """What a parameter must leave unchanged if the solution is to have a derivative in it.

    The forcing must still repeat, jumps that coincide must stay together, and an invader must
    still have no inflow.
    """
    system = defining.system_at(system, cycle)
    residuals = []
    if cycle.forcing is not None:
        residuals.append(forcing_residuals(system, cycle.forcing))
    if system.variable_kernels and cycle.may_jump and cycle.clock is None:
        history = DenseCollocation(defining.sizes, system, cycle, None).delay_law_history()
        residuals.append(coinciding_propagated_jumps(cycle, cast(DelayLawHistory, history)))
    if defining.invading:
        invading = np.array(defining.invading)
        resident = without_states(cycle, invading)
        defect = DenseCollocation(defining.sizes, system, resident, None).on_cycle().defect
        # Any inflow at all counts, whatever its units.
        residuals.append(1e100 * defect[:, np.flatnonzero(invading)].ravel())
    return jnp.hstack(residuals)


def _attach_derivatives(
    defining: CycleDefiningSystem, system: System, cycle: Cycle, eigenfunction: Cycle | None
) -> Cycle:
    """A solution of the defining system as a function of `system`, with its values unchanged."""
    reference = ReferenceCycle(
        cycle=cycle,
        eigenfunction=eigenfunction,
        smoothness=smoothness_of(defining, lax.stop_gradient(system), cycle),
        follows_breakpoints=jnp.array(True),
    )
    root, _ = ravel_unknowns(defining, reference, cycle, eigenfunction)
    defining = defining._replace(every_breakpoint=True)
    if cycle.is_forced or defining.invading:
        must_stay = partial(_differentiability_residuals, defining, cycle)
        system = nan_derivative_in_dependencies(must_stay, system)
    if not defining.moves_forcing:
        warped = warp_to_system(defining, defining.system_at(system, cycle), cycle)
        reference = reference._replace(cycle=warped)

    # `differentiable_root` chooses its pivots by the size of each unknown, so a zero is given a
    # tiny size.
    tiny = jnp.minimum(lax.stop_gradient(_unknown_sizes(defining, reference)), 1e-30)
    x = differentiable_root(
        partial(residual, defining),
        jnp.where(root == 0, tiny, root),
        (system, reference),
        jacobian=partial(jacobian, defining),
    )
    cycle, _ = unravel_unknowns(defining, straight_through(x, root), system, reference)
    return cycle


def _error_between_nodes(defining: CycleDefiningSystem, system: System, cycle: Cycle) -> Scalar:
    """The share of the juveniles that the mesh loses, or infinity if the rates jump in a state.

    A model that can do neither compiles nothing for this.
    """
    error = jnp.zeros(())
    may_jump = may_jump_in_state(system)
    if not (may_jump or any(maturation_flags(system))):
        return error

    equations = DenseCollocation(defining.sizes, system, cycle, None)
    history = equations.delay_law_history()
    delayed = equations.delayed_arguments()
    if history is not None:
        inflows = jax.vmap(partial(births_at_node, system))(cycle.densities())
        error = maturation_errors(cycle, history, cast(DelayedArguments, delayed), inflows).max()
    if may_jump:
        cycle = cycle._replace(values=equations.values_with_pools())
        pairs = node_pairs(cycle, node_inputs(cycle, equations.lags, delayed))
        jumps = crosses_state_jump(system, defining.sizes, cycle.in_logs, pairs)
        error = jnp.where(jumps.any(), jnp.inf, error)
    return error


@partial(jax.jit, static_argnums=0)
def differentiable_cycle(defining: CycleDefiningSystem, system: System, cycle: Cycle) -> Cycle:
    """A cycle that already solves the equations of `system`, as a differentiable function of it."""
    check_dense_size(cycle.values.size, "Differentiating this cycle")
    return _attach_derivatives(defining, system, cycle, None)


@partial(jax.jit, static_argnums=0)
def compiled_homotopy(
    defining: CycleDefiningSystem,
    start: System,
    system: System,
    cycle: Cycle,
    eigenfunction: Cycle | None,
) -> tuple[Cycle, Scalar, Int[Array, ""]]:
    """Continue a solution of the defining system from `start` to `system`.

    It returns the cycle, which is differentiable in `system` and NaN on failure; its error; and the
    status.
    """
    copies = 1
    if eigenfunction is not None:
        copies = 2 if defining.real_multiplier else 3
    check_dense_size(cycle.values.size * copies, "Following this cycle")
    if cycle.forcing is not None and defining.parameter:
        moves_forcing = moves_breakpoints(system, cycle.forcing.counts, defining.parameter)
        defining = defining._replace(moves_forcing=moves_forcing)

    start, end, cycle, eigenfunction = lax.stop_gradient((start, system, cycle, eigenfunction))
    state = _run_homotopy(defining, start, end, cycle, eigenfunction)
    last = state.solution
    located = defining.system_at(end, last.cycle)

    has_collapsed = (last.cycle.ranges <= 0.1 * cycle.ranges).all() & (not cycle.is_forced)
    cycle_lost = jnp.where(has_collapsed, Status.CONSTANT_ORBIT, Status.NOT_CONVERGED)
    if_lost = Status.POINT_LOST if defining.parameter else cycle_lost
    signed = jnp.array(may_be_negative(end))
    error = jnp.maximum(
        last.cycle.errors.max(), _error_between_nodes(defining, located, last.cycle)
    )
    status = first_failure(
        (defining.system_at(end, cycle).in_domain(), Status.INVALID_PARAMETER),
        (located.chains_are_large_enough(defining.sizes), Status.SHAPE_TOO_LARGE),
        (fits_forcing(located, last.cycle), Status.INVALID_PARAMETER),
        (state.reached_end & located.in_domain(), if_lost),
        (~(turned_negative(cycle, last.cycle) & ~signed).any(), Status.OUT_OF_BOUNDS),
        (error <= _MAX_ERROR + 10 * cycle.errors.max(), Status.MESH_TOO_COARSE),
    )

    ok = status == Status.OK
    gated = cut_gradient_unless(ok, system)
    solution = _attach_derivatives(defining, gated, last.cycle, last.eigenfunction)
    return nan_value_and_gradient_unless(ok, solution, system), error, status
