"""Adaptive mesh selection on the host: solve, estimate the errors, equidistribute, and repeat.

The number of intervals changes as well as their places, until a tolerance is met.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core import Status
from . import _mesh as mesh
from ._cycle import Cycle, is_zero
from ._equidistribution import equidistribute, monitor_integrals
from ._newton import (
    CollocationFailure,
    CollocationSolution,
    LinearCondition,
    fixed_parameter,
    solve_aligned,
)
from ._problem import CollocationProblem

MIN_INTERVALS = 16
MAX_INTERVALS = 2048
MAX_ERROR = 1e-3  # an error estimate above this is a failure
_MAX_ADAPTATIONS = 10
_MAX_E_FOLDS = 2000  # in a period. A decay that is faster is only damped, and not resolved.


class MeshAccuracy(NamedTuple):
    """What is asked of a mesh.

    Attributes:
        rtol: the error estimate that is aimed at.
        intervals: a fixed number of intervals. None lets the mesh grow until it meets `rtol`.
    """

    rtol: float
    intervals: int | None = None

    def intervals_for(
        self, cycle: Cycle, breakpoints: int, errors: np.ndarray | None = None
    ) -> int:
        """How many intervals the cycle needs, if it has so many breakpoints.

        A mesh that may grow has 2^k or 3 * 2^k intervals, since each new size compiles the dense
        solvers anew. `errors` stand in for the cycle's own estimates.
        """
        if self.intervals is not None:
            return max(self.intervals, breakpoints + 1 if cycle.may_jump else 0)
        errors = cycle.errors if errors is None else errors
        monitor = monitor_integrals(cycle.mesh_points, errors).sum()
        needed = monitor / (self.rtol / 3) ** (1 / mesh.DEGREE) + breakpoints / 2
        needed = min(max(needed, MIN_INTERVALS), 4 * cycle.intervals)
        for_breakpoints = min(2 * breakpoints, 1.25 * breakpoints + 48) + 2
        needed = min(max(needed, for_breakpoints), MAX_INTERVALS)
        unit = 2 ** (math.floor(math.log2(needed)) - 1)
        return unit * math.ceil(needed / unit)


def _perturbation_rates(problem: CollocationProblem, cycle: Cycle) -> np.ndarray:
    """In each interval, about the fastest rate at which a perturbation grows or turns, or at which
    an absent species declines. It comes from the eigenvalues of the Jacobian at a middle node."""
    states = cycle.state_count
    derivatives = problem.defect_derivatives(cycle)
    middle_nodes = slice(mesh.DEGREE // 2, None, mesh.DEGREE)
    present = -derivatives.by_values[middle_nodes]
    delayed = -derivatives.by_delayed_states[middle_nodes]

    without_accumulators = slice(present.shape[1] - problem.accumulators)
    present = present[:, without_accumulators, without_accumulators]
    delayed = delayed.reshape(*delayed.shape[:2], -1, states).sum(2)[:, :states]
    if present.shape[1] > states:  # The pools pass on what enters them.
        through_pools = np.linalg.solve(present[:, states:, states:], present[:, states:, :states])
        delayed = delayed - present[:, :states, states:] @ through_pools
    present = np.nan_to_num(present[:, :states, :states])
    delayed = np.nan_to_num(delayed)

    # The past may come round in phase with the present, or against it.
    eigenvalues = np.hstack([np.linalg.eigvals(present + sign * delayed) for sign in (1, -1)])
    is_weakly_damped = np.real(eigenvalues) > -0.5 * abs(eigenvalues)
    rates = (abs(eigenvalues) * is_weakly_damped).max(1)

    absent = is_zero(cycle)
    if absent.any():
        of_absent = abs(np.linalg.eigvals(present[:, absent][:, :, absent]))
        rates = np.maximum(rates, (of_absent * (of_absent * cycle.period < _MAX_E_FOLDS)).max(1))
    return rates


def errors_with_perturbations(problem: CollocationProblem, cycle: Cycle) -> np.ndarray:
    """The error estimate of each interval, for the cycle and for its perturbations.

    A forced cycle can be far smoother than the perturbations that decide its stability, and an
    absent species leaves no mark on any cycle. For other cycles these are their own estimates.
    """
    if not cycle.is_forced and not is_zero(cycle).any():
        return cycle.errors
    e_folds = _perturbation_rates(problem, cycle) * mesh.widths(cycle.mesh_points) * cycle.period
    e_folds *= min(1, _MAX_E_FOLDS / (e_folds.sum() + 1e-300))
    return np.maximum(cycle.errors, 1e-9 * e_folds**mesh.DEGREE)


def adapted_mesh(
    problem: CollocationProblem,
    cycle: Cycle,
    accuracy: MeshAccuracy,
    known_errors: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Mesh points that equidistribute the cycle's errors, and include its breakpoints.

    `known_errors` are any that have been found in each interval, besides the estimates.
    """
    breakpoints = problem.breakpoints(cycle)
    errors = np.maximum(errors_with_perturbations(problem, cycle), known_errors)
    count = accuracy.intervals_for(cycle, breakpoints.size, errors)
    integrals = monitor_integrals(cycle.mesh_points, errors)
    return equidistribute(cycle.mesh_points, integrals, breakpoints, count)


def solve_adaptively(
    problem: CollocationProblem,
    cycle: Cycle,
    accuracy: MeshAccuracy,
    conditions: Sequence[LinearCondition] = (fixed_parameter,),
) -> CollocationSolution:
    """Solve from a rough guess, and adapt the mesh until the error estimate is met.

    A mesh that cannot grow is adapted three times.
    """
    solution = solve_aligned(problem, cycle, conditions, rough_guess=True)
    for attempt in range(_MAX_ADAPTATIONS):
        cycle = problem.choose_logarithms(solution.cycle)
        # Ask for more where equidistribution falls short, as at a corner that is no `minimum`.
        aim = accuracy._replace(rtol=accuracy.rtol / 3 ** max(attempt - 2, 0))
        guess = cycle.on_mesh(adapted_mesh(problem, cycle, aim))
        solution = solve_aligned(problem, guess, conditions, rough_guess=True)

        if accuracy.intervals is not None or cycle.intervals == MAX_INTERVALS:
            done = attempt >= 2
        else:
            done = errors_with_perturbations(problem, solution.cycle).max() <= accuracy.rtol
        if done:
            break

    if not solution.cycle.errors.max() <= max(MAX_ERROR, accuracy.rtol):
        raise CollocationFailure(Status.MESH_TOO_COARSE)
    return solution
