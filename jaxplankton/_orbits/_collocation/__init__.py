"""Orthogonal collocation of the periodic boundary value problem that defines a cycle.

With time divided by the period T, a cycle is a function u of the *phase* s that solves

    u'(s) = T f(u(s), u(s - tau_1 / T), ..., u(s - tau_m / T)),    u(s + 1) = u(s).

The unknowns are log T and a continuous piecewise polynomial u, which must meet the equation at
the collocation points of each mesh interval. A free cycle is fixed in phase by an integral phase
condition, and a forced one has its period tied to that of the forcing.

The equations are written once, for NumPy and JAX arrays alike: see `_mesh`, `_cycle`,
`_delayed_arguments`, `_equations` and `_breakpoints`. On the host, `_problem` evaluates them,
`_sparse_jacobian` linearises them, `_newton` solves them and `_mesh_adaptation` refines the mesh.
Where development stops for a season, `_clock` gives a phase that does not run evenly with time.

Source: the DDE-BIFTOOL manual, "Determining systems".
"""

from . import _mesh as mesh
from ._breakpoints import breakpoints_of, coinciding_propagated_jumps, misalignment
from ._cycle import (
    ABSENT_SIZE,
    Cycle,
    CycleForcing,
    from_logs,
    interpolate_displacement,
    is_zero,
)
from ._cycle_measures import (
    asymmetry,
    extreme_phases,
    is_near,
    is_nonnegative,
    is_population,
    keeps_its_shape,
    lowest_shares,
    oscillation,
    share_at_rest,
    turned_negative,
)
from ._delayed_arguments import (
    LAG_OR_RATE,
    CumulativeIntegral,
    DelayedArguments,
    DelayLawHistory,
    delayed_phase_speeds,
    nearest_mesh_points,
    propagated_jump_intervals,
    solve_delayed_arguments,
    starts_at_jump,
)
from ._equations import (
    NodeInputs,
    NodeOutputs,
    count_pools,
    delay_laws_at_node,
    delay_stencil,
    equations_at_node,
    forcing_phases,
    lag_vector,
    maturation_flags,
    node_inputs,
    smooth_pieces,
)
from ._equidistribution import equidistribute, monitor_integrals
from ._forcing_breakpoints import (
    fits_forcing,
    forcing_of,
    forcing_residuals,
    moves_breakpoints,
    remesh_for_forcing,
    warp_to_forcing,
)
from ._homotopy import homotopy_on_host
from ._linearisation import LinearisedCollocation, VariableMask, factorise
from ._mesh_adaptation import (
    MAX_ERROR,
    MAX_INTERVALS,
    MIN_INTERVALS,
    MeshAccuracy,
    adapted_mesh,
    errors_with_perturbations,
    solve_adaptively,
)
from ._newton import (
    ALIGNMENT_TOLERANCE,
    CollocationFailure,
    CollocationSolution,
    LinearCondition,
    add_scaled,
    condition_row,
    fixed_parameter,
    fixed_parameter_jacobian,
    fixed_period,
    solve_aligned,
    update_forcing,
)
from ._period_multiples import (
    first_part,
    multiply_period,
    reduce_to_least_period,
    values_on_multiple,
)
from ._problem import NODES_PER_TILE, CollocationProblem
