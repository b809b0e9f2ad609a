"""Newton's method for a cycle on the host, with a mesh point on each of its breakpoints.

The unknowns are the values at the nodes, the log period, the unfolding and the parameters, in that
order. The equations are the defects, the conserved total, the phase condition, and one
`LinearCondition` for each parameter. Each step takes a new sparse LU factorisation.

This solver is separate from the library's compiled one because the mesh changes its size from one
solve to the next, and because JAX has no sparse factorisation.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU

from ..._core import Status
from . import _mesh as mesh
from ._breakpoints import misalignment
from ._cycle import Cycle
from ._cycle_measures import oscillation, projection
from ._equidistribution import equidistribute
from ._forcing_breakpoints import remesh_for_forcing, warp_to_forcing
from ._linearisation import LinearisedCollocation, factorise
from ._problem import CollocationProblem

ALIGNMENT_TOLERANCE = 1e-6  # in phase, between a breakpoint and its mesh point
_LOOSE_ALIGNMENT_TOLERANCE = 1e-4  # once five alignments have not met the other
_MAX_ALIGNMENTS = 12
_STEP_TOLERANCE = 1e-6  # Newton's method leaves an error of about the square of its last step
_MAX_STEPS = 9
_MAX_STEPS_FROM_ROUGH_GUESS = 40
_LONGEST_STEP = 0.3  # against the ranges of the states. A longer step is damped to this.
# Dense rows are scaled down by this, so that they are never pivots, which would fill the factors.
_DENSE_ROW_SCALE = 1e-3

# A linear equation for the unknowns. For the cycle from which a solve starts, it gives its row of
# the Jacobian and its residual.
LinearCondition = Callable[[Cycle], tuple[np.ndarray, float]]


class CollocationFailure(Exception):
    """A solve on the host has failed, for the reason that `status` gives."""

    def __init__(self, status: Status) -> None:
        super().__init__(status.message)
        self.status = status


class CollocationSolution(NamedTuple):
    """A cycle that Newton's method has converged to.

    Attributes:
        cycle: the solution, with its pools.
        linear: the linearisation from before the last, negligible step.
        tangents: for each condition, the change of the solution that raises its residual by 1.
        steps: how many steps were taken.
    """

    cycle: Cycle
    linear: LinearisedCollocation
    tangents: list[Cycle]
    steps: int


def condition_row(
    cycle: Cycle,
    states: np.ndarray | float = 0,
    log_period: float = 0,
    parameter: np.ndarray | float = 0,
) -> np.ndarray:
    """A row of the Jacobian that has these coefficients, and none for the other unknowns."""
    values = np.zeros(cycle.values.shape)
    values[:, : cycle.state_count] = states
    return np.hstack([values.ravel(), log_period, 0.0, parameter + 0 * cycle.parameter])


def fixed_parameter(cycle: Cycle) -> tuple[np.ndarray, float]:
    """The `LinearCondition` that the parameter keeps its value."""
    return condition_row(cycle, parameter=1), 0.0


def fixed_period(cycle: Cycle) -> tuple[np.ndarray, float]:
    """The `LinearCondition` that the period keeps its value."""
    return condition_row(cycle, log_period=1), 0.0


def _ravel(cycle: Cycle) -> np.ndarray:
    return np.hstack([cycle.values.ravel(), cycle.log_period, cycle.unfolding, cycle.parameter])


def _unravel(like: Cycle, unknowns: np.ndarray) -> Cycle:
    values, (log_period, unfolding), parameter = np.split(
        unknowns, np.cumsum([like.values.size, 2])
    )
    return like._replace(
        values=values.reshape(like.values.shape),
        log_period=log_period,
        unfolding=unfolding,
        parameter=parameter.reshape(np.shape(like.parameter))[()],
    )


def add_scaled(cycle: Cycle, change: Cycle, factor: float) -> Cycle:
    """`cycle + factor * change` in all the unknowns, for two that have the same mesh."""
    return _unravel(cycle, _ravel(cycle) + factor * _ravel(change))


def update_forcing(problem: CollocationProblem, cycle: Cycle) -> tuple[Cycle, bool]:
    """Give a forced cycle the period and the jumps that the forcing has at its parameters.

    It also says whether the mesh points could simply move along, so that each unknown keeps its
    meaning. Otherwise the cycle has been interpolated onto a new mesh.
    """
    old = cycle.forcing
    if old is None:
        return cycle, True
    with np.errstate(all="ignore"):
        log_period, _ = problem.forced_log_period(cycle)
    cycle = cycle._replace(log_period=log_period)
    if not (np.isfinite(cycle.log_period) and np.isfinite(cycle.parameter).all()):
        raise CollocationFailure(Status.INVALID_PARAMETER)

    new = problem.forcing(cycle)
    if old.counts == new.counts and old.has_same_jumps(new):
        warped = warp_to_forcing(cycle, new)
        if (mesh.is_thin(warped.mesh_points) == mesh.is_thin(cycle.mesh_points)).all():
            return warped, True
    return remesh_for_forcing(cycle, new), False


def _phase_row(problem: CollocationProblem, cycle: Cycle) -> np.ndarray:
    """The row of the integral phase condition, or of the equation for a forced cycle's period."""
    if cycle.forcing is None:
        return _DENSE_ROW_SCALE * condition_row(cycle, cycle.phase_condition_weights())
    _, slopes = problem.forced_log_period(cycle)
    return condition_row(cycle, log_period=1, parameter=-slopes)


def fixed_parameter_jacobian(
    problem: CollocationProblem, cycle: Cycle, linear: LinearisedCollocation
) -> csc_array:
    """The Jacobian without the parameters among the unknowns. It is singular at a fold."""
    count = np.size(cycle.parameter)
    empty_rows = np.zeros((count, linear.total_row.size))
    return linear.bordered_matrix(_phase_row(problem, cycle), *empty_rows)[:-count, :-count]


def _step_size(step: Cycle, scale: np.ndarray) -> float:
    return max(abs(step.states / scale).max(), 2 * abs(step.log_period))


def _as_change(like: Cycle, unknowns: np.ndarray, linear: LinearisedCollocation) -> Cycle:
    """A solution of the linear system, with the variables that must stay zero set to zero."""
    change = _unravel(like, unknowns)
    return change._replace(values=change.values * ~(linear.absent | linear.is_accumulator))


def _tangents(
    cycle: Cycle, linear: LinearisedCollocation, factors: SuperLU, row_scales: np.ndarray
) -> list[Cycle]:
    """The changes that raise each condition by 1. Its row was multiplied by one of `row_scales`."""
    count = row_scales.size
    right_sides = np.vstack([np.zeros((factors.shape[0] - count, count)), np.diag(row_scales)])
    return [_as_change(cycle, column, linear) for column in factors.solve(right_sides).T]


def _has_collapsed(start: Cycle, cycle: Cycle, share: float) -> bool:
    """Whether a free cycle has less than this share left of its oscillation at the start."""
    return start.forcing is None and abs(projection(oscillation, start, cycle)) < share


def _newton(
    problem: CollocationProblem,
    start: Cycle,
    conditions: Sequence[LinearCondition],
    rough_guess: bool,
) -> CollocationSolution | Cycle:
    """Solve on one mesh. Each interval keeps its smooth piece, so the equations are smooth.

    From a `rough_guess` it persists with damped steps. Otherwise it gives up as soon as a step is
    very long or fails to contract. If jumps of the forcing pass each other on the way, it returns
    a bare cycle on a new mesh, from which to start again.
    """
    pieces = problem.pieces(start)
    origin = _ravel(start)
    scale = start.state_scale
    step_scale = start.step_scale
    phase_row = _phase_row(problem, start)

    linearised_conditions = [condition(start) for condition in conditions]
    rows = np.array([row for row, _ in linearised_conditions])
    start_residuals = np.array([residual for _, residual in linearised_conditions])
    sizes = np.hstack([start.local_scale.ravel(), 1, 0, problem.spans + abs(start.parameter)])
    row_scales = _DENSE_ROW_SCALE / abs(rows * sizes).max(1) / len(start.values)

    cycle = start
    previous_size = math.inf
    max_steps = _MAX_STEPS_FROM_ROUGH_GUESS if rough_guess else _MAX_STEPS
    for count in range(1, max_steps + 1):
        linear = problem.linearise(cycle, pieces)
        unknowns = _ravel(cycle)
        if start.forcing is None:
            phase_residual = phase_row @ (unknowns - origin)
        else:
            phase_row = _phase_row(problem, cycle)
            phase_residual = 0.0  # `update_forcing` has set the period
        factors = factorise(linear.bordered_matrix(phase_row, *(row_scales[:, None] * rows)))
        if factors is None:
            break

        of_conditions = row_scales * (start_residuals + rows @ (unknowns - origin))
        residual = np.hstack([linear.defect, linear.total_error, phase_residual, of_conditions])
        solution = -factors.solve(residual)
        if not np.isfinite(solution).all():
            break
        step = _as_change(cycle, solution, linear)
        size = _step_size(step, scale)
        size_in_ranges = _step_size(step, np.maximum(step_scale, cycle.ranges))
        if not rough_guess and (size > previous_size or size_in_ranges > 1):
            break

        before = cycle
        damping = min(1.0, _LONGEST_STEP / max(size_in_ranges, 1e-300))
        cycle = _unravel(cycle, unknowns + _ravel(step) * damping)
        cycle, same_mesh = update_forcing(problem, cycle)
        if not same_mesh:
            return cycle
        if _has_collapsed(start, cycle, 1e-3):
            raise CollocationFailure(Status.CONSTANT_ORBIT)

        # A parameter may still be on its way where the states hardly depend on it.
        parameter_scale = problem.spans + abs(cycle.parameter)
        parameter_step = np.max(abs(cycle.parameter - before.parameter) / parameter_scale)
        mesh_step = abs(cycle.mesh_points - before.mesh_points).max()
        if max(size, mesh_step, parameter_step / 10) < _STEP_TOLERANCE:
            # A state that has died out would otherwise be measured against its own rounding.
            alive = abs(cycle.values).max(0) > 1e-9 * start.scale
            return CollocationSolution(
                cycle=cycle._replace(values=cycle.values * alive),
                linear=linear,
                tangents=_tangents(cycle, linear, factors, row_scales),
                steps=count,
            )
        previous_size = size

    collapsed = _has_collapsed(start, cycle, 0.1)
    raise CollocationFailure(Status.CONSTANT_ORBIT if collapsed else Status.NOT_CONVERGED)


def solve_aligned(
    problem: CollocationProblem,
    cycle: Cycle,
    conditions: Sequence[LinearCondition] = (fixed_parameter,),
    rough_guess: bool = False,
) -> CollocationSolution:
    """Solve, and move the nearest mesh points onto the breakpoints, until those stand still.

    The vector field is continuous at a switch, so a mesh point that is off by d costs only d^2.
    The `steps` of the result are those of the first solve, which tell how good the guess was.
    """
    solution = None
    with np.errstate(all="ignore"):
        cycle, _ = update_forcing(problem, cycle)
        for attempt in range(_MAX_ALIGNMENTS):
            breakpoints = problem.breakpoints(cycle)
            tolerance = ALIGNMENT_TOLERANCE if attempt < 5 else _LOOSE_ALIGNMENT_TOLERANCE
            aligned = misalignment(cycle.mesh_points, breakpoints) < tolerance
            if solution is not None and aligned:
                return solution
            if not aligned:
                same_density = np.ones(cycle.intervals)
                cycle = cycle.on_mesh(
                    equidistribute(cycle.mesh_points, same_density, breakpoints, cycle.intervals)
                )

            latest = _newton(problem, cycle, conditions, rough_guess)
            if not isinstance(latest, CollocationSolution):
                cycle = latest
                solution = None
                continue
            change = abs((latest.cycle.values - cycle.values) / cycle.scale).max()
            solution = latest._replace(steps=(solution or latest).steps)
            cycle = solution.cycle
            if attempt >= 3 and change < 1e-5:
                return solution  # A switch is only grazed, and may show or not.
    raise CollocationFailure(Status.NOT_CONVERGED)
