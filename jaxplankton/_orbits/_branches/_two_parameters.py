"""A special point of cycles, followed through a plane of two parameters.

The cycles form a surface over that plane, and the curve is cut from it by one more equation. For
an invasion that is the size of the invader's trace. For a homoclinic loop it is a fixed, long
period, as the AUTO manual suggests ("Ordinary Differential Equations"). Both are linear.

For a multiplier on the unit circle it is a minimally extended system. If A is the matrix that
turns singular, with the approximate null vectors v on the right and w on the left, then

    g = 1 / (v^H A^-1 w)

is smooth, and zero where A is singular. Up to its sign, g is the last unknown of A bordered by w
and v. Its zero is sought by Newton's method across the curve, with the cycle solved anew at each
step. The slopes of g are finite differences along the surface, so they include the motion of every
breakpoint. For a torus point g is complex, and the angle of the multiplier is a second unknown.

Source: the minimally augmented formulation of Govaerts, as given in the documentation of
BifurcationKit.jl, "Fold / Hopf Continuation". The nested iteration is this library's own.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core import Status
from ..._solve import ContinuationPath, ContinuationPoint, ContinuationVector
from .._collocation import (
    CollocationFailure,
    CollocationProblem,
    CollocationSolution,
    Cycle,
    LinearCondition,
    LinearisedCollocation,
    MeshAccuracy,
    VariableMask,
    add_scaled,
    asymmetry,
    factorise,
    fixed_parameter_jacobian,
    fixed_period,
    interpolate_displacement,
    solve_aligned,
    update_forcing,
)
from .._floquet import absent_variables, critical_matrix, fixed_size, scale_to_trace
from .._point import OrbitPoint
from ._cycle_curve import (
    VANISHED,
    AbstractCycleCurve,
    ParameterBox,
    coordinates_of,
    hyperplane_condition,
)
from ._solved_cycle import SolvedCycle

_DIFFERENCE_STEP = 1e-7  # as a length on the surface, or as an angle
_STEP_TOLERANCE = 1e-5  # as a length on the surface
_MAX_STEPS = 8
_RESONANT = 0.01  # the sine of the angle below which a complex multiplier counts as real
_STATE_WEIGHT = 1 / 4  # against that on a branch, since it is the parameters that are drawn
_MERGING = 0.05  # the share of its size within which a cycle that stalls is meeting another
_MAX_DRIFT = 1e-4  # see `SolvedCycle.drift`
_MAX_LOG_PERIOD_RATIO = math.log(50)  # against the shortest period on the curve


class _CycleTestFunction:
    """The function g of the module's docstring, with its null vectors taken at the cycle `start`.

    Attributes:
        at_start: its value there.
    """

    def __init__(
        self, problem: CollocationProblem, point: OrbitPoint, start: Cycle, angle: float
    ) -> None:
        self.start = start
        self._problem = problem
        self._point = point
        self._linear = problem.linearise(start)
        factors = factorise(self._matrix(start, self._linear, angle))
        if factors is None:
            raise CollocationFailure(Status.SINGULAR)

        # Inverse iteration.
        left = right = np.random.default_rng(0).standard_normal(factors.shape[0])
        for _ in range(2):
            right = factors.solve(right)
            left = factors.solve(left, "H")
            right = right / np.linalg.norm(right)
            left = left / np.linalg.norm(left)
        self._left = left
        self._right = right
        self.at_start = 1 / np.vdot(right, factors.solve(left))

    def _matrix(
        self, cycle: Cycle, linear: LinearisedCollocation, angle: float
    ) -> sparse.csc_array:
        """The matrix A, with its columns scaled by the sizes of the unknowns."""
        problem = self._problem
        point = self._point
        scale = self.start.local_scale
        if point.kind == "cycle_fold":
            sizes = np.append(scale, [1, scale.max() / self.start.period])
            return (fixed_parameter_jacobian(problem, cycle, linear) * sizes).tocsc()
        multiplier = point._real_multiplier or np.exp(1j * angle)
        matrix = critical_matrix(problem, cycle, linear, multiplier, point.mode)
        present = ~absent_variables(problem, linear)
        return (matrix * scale[:, present].ravel()).tocsc()

    def __call__(self, cycle: Cycle, angle: float) -> complex:
        linear = self._linear if cycle is self.start else self._problem.linearise(cycle)
        factors = factorise(self._matrix(cycle, linear, angle))
        return 0.0 if factors is None else 1 / np.vdot(self._right, factors.solve(self._left))


class _CycleTestSlopes(NamedTuple):
    """The derivatives of g across the curve, and in the angle unless the multiplier is real."""

    transverse: complex
    by_angle: complex | None

    def newton_step(self, value: complex) -> tuple[float, float]:
        """The real steps, across the curve and in the angle, that make up for this value of g."""
        if self.by_angle is None:
            return -value.real / self.transverse.real, 0.0
        # Divided by the slope in the angle, the equation's imaginary part has only one unknown.
        residual, slope = np.array([value / self.by_angle, self.transverse / self.by_angle])
        across = -residual.imag / slope.imag
        return across, -(residual + across * slope).real


class CycleBifurcationCurve(AbstractCycleCurve):
    """The curve in two parameters of the special points that are like `point`.

    Attributes:
        point: the special point, which gives the kind and the critical mode or invader.
        invading: the states that have a trace, if it is an invasion.
        has_angle: whether the critical multiplier is complex.
    """

    def __init__(
        self,
        problem: CollocationProblem,
        box: ParameterBox,
        accuracy: MeshAccuracy,
        point: OrbitPoint,
        typical_sizes: ContinuationVector,
    ) -> None:
        """The parameters' `typical_sizes` stand in for the widths of ranges that have no end."""
        super().__init__(problem, box, accuracy)
        self.point = point
        self._typical_sizes = typical_sizes
        self.tracks_stability = point.kind != "homoclinic"  # whose multipliers cannot be resolved
        self.invading: VariableMask = np.array(point._invading or [False] * problem.system.size)
        self.has_angle = self._linear_condition() is None and not point._real_multiplier

    def scales(self, cycle: Cycle) -> tuple[np.ndarray, np.ndarray]:
        of_states, _ = super().scales(cycle)
        if_unbounded = np.maximum(abs(cycle.parameter), self._typical_sizes)
        return of_states / _STATE_WEIGHT, np.where(np.isfinite(self.span), self.span, if_unbounded)

    def unit_normal(
        self, node: ContinuationPoint, direction: ContinuationVector
    ) -> ContinuationVector:
        """The normal whose product with a step is that step's length in this direction."""
        return direction / node.scale**2 / node.scaled_norm(direction)

    def _linear_condition(self) -> LinearCondition | None:
        """The equation of the curve, unless that is a test function."""
        if self.point.kind == "homoclinic":
            return fixed_period
        return fixed_size(self.invading) if self.invading.any() else None

    # The zero of the test function.

    def _displace(self, cycle: Cycle, tangent: Cycle, factor: float) -> Cycle:
        """Move a cycle a little along the surface, with its mesh points kept on its breakpoints."""
        problem = self.problem
        before = problem.breakpoints(cycle)
        displaced, same_mesh = update_forcing(problem, add_scaled(cycle, tangent, factor))
        after = problem.breakpoints(displaced)
        depend_on_cycle = problem.packing.switches or problem.system.variable_kernels
        if not (same_mesh and depend_on_cycle and before.size == after.size):
            return displaced
        shifts = interpolate_displacement(before, after - before, cycle.mesh_points)
        if not abs(shifts).max() < 1e-3:
            return displaced
        return displaced.on_mesh(cycle.mesh_points + shifts)

    def _slope_along(
        self, test: _CycleTestFunction, solved: SolvedCycle, value: complex, tangent: Cycle
    ) -> complex:
        """The slope of the test function along a `tangent` of the surface, from its `value`."""
        point = self.point_of(dataclasses.replace(solved, tangent=tangent))
        factor = _DIFFERENCE_STEP / point.scaled_norm(point.tangent)
        return (test(self._displace(solved.cycle, tangent, factor), solved.angle) - value) / factor

    def _slopes(
        self, test: _CycleTestFunction, solved: SolvedCycle, value: complex
    ) -> _CycleTestSlopes:
        assert solved.transverse is not None
        transverse = self._slope_along(test, solved, value, solved.transverse)
        if self.point._real_multiplier:
            return _CycleTestSlopes(transverse, None)
        turned = test(solved.cycle, solved.angle + _DIFFERENCE_STEP)
        return _CycleTestSlopes(transverse, (turned - value) / _DIFFERENCE_STEP)

    def _solve_test_function(
        self, guess: Cycle, arclength: LinearCondition, across: ContinuationVector, angle: float
    ) -> SolvedCycle:
        """Find the test function's zero, by moving a hyperplane with the unit normal `across`."""
        problem = self.problem
        cycle = problem.with_pools(guess)
        offset = 0.0
        previous_size = math.inf
        test = None
        for _ in range(_MAX_STEPS):
            conditions = [arclength, hyperplane_condition(guess, across, offset)]
            solution = solve_aligned(problem, cycle, conditions)
            tangent, transverse = solution.tangents
            solved = SolvedCycle(
                problem=problem,
                cycle=solution.cycle,
                tangent=tangent,
                reference=guess,
                transverse=transverse,
                angle=angle,
            )

            if test is None or solved.cycle.intervals != test.start.intervals:
                test = _CycleTestFunction(problem, self.point, solved.cycle, angle)
                value = test.at_start
            else:
                value = test(solved.cycle, angle)
            slopes = self._slopes(test, solved, value)
            step, turn = slopes.newton_step(value)
            size = max(abs(step), abs(turn) / 10)
            if not size < min(previous_size, 0.2):
                break

            cycle, _ = update_forcing(problem, add_scaled(solved.cycle, transverse, step))
            offset = offset + step
            angle = angle + turn
            previous_size = size
            if size < _STEP_TOLERANCE and cycle.intervals == solved.cycle.intervals:
                # The curve's tangent is that of the surface along which the test function stays.
                aside, _ = slopes.newton_step(self._slope_along(test, solved, value, tangent))
                tangent = add_scaled(tangent, transverse, aside)
                on_last_mesh = {"mesh_points": cycle.mesh_points, "forcing": cycle.forcing}
                return SolvedCycle(
                    problem=problem,
                    cycle=cycle,
                    tangent=tangent._replace(**on_last_mesh),
                    reference=guess,
                    transverse=transverse._replace(**on_last_mesh),
                    angle=angle,
                )
        raise CollocationFailure(Status.NOT_CONVERGED)

    # The corrector.

    def _drift(self, solution: CollocationSolution) -> float:
        """How far the second tangent leads from the line of the first, in the plane."""
        _, spans = self.scales(solution.cycle)
        along, across = (tangent.parameter / spans for tangent in solution.tangents)
        return abs(along[0] * across[1] - along[1] * across[0]) / math.hypot(*along)

    def _solve_linear_condition(
        self, guess: Cycle, arclength: LinearCondition, condition: LinearCondition
    ) -> SolvedCycle:
        problem = self.problem
        solution = solve_aligned(problem, problem.with_pools(guess), [arclength, condition])
        return SolvedCycle(
            problem=problem,
            cycle=solution.cycle,
            tangent=solution.tangents[0],
            reference=guess,
            drift=self._drift(solution) if self.point.kind == "homoclinic" else 0.0,
        )

    def solve_across(
        self, guess: Cycle, normal: ContinuationVector, across: ContinuationVector, angle: float
    ) -> ContinuationPoint | None:
        """`solve`, given a unit normal `across` the curve and a guess at the multiplier's angle."""
        arclength = hyperplane_condition(guess, normal)
        condition = self._linear_condition()
        try:
            with np.errstate(all="ignore"):
                if condition is None:
                    solved = self._solve_test_function(guess, arclength, across, angle)
                else:
                    solved = self._solve_linear_condition(guess, arclength, condition)
        except CollocationFailure:
            return None
        if self.has_angle and math.sin(solved.angle) < _RESONANT:
            return None
        solved.cycle = self.snap_to_bounds(solved.cycle)
        return self.point_of(solved)

    def solve(
        self, guess: Cycle, normal: ContinuationVector, origin: ContinuationPoint | None = None
    ) -> ContinuationPoint | None:
        assert origin is not None
        solved: SolvedCycle = origin.problem_data
        across = 0 * normal
        if solved.transverse is not None:
            # Make it orthogonal to the tangent.
            across = coordinates_of(solved.transverse, solved.reference)
            tangent = origin.tangent
            overlap = self.unit_normal(origin, tangent) @ across
            across -= tangent * overlap / origin.scaled_norm(tangent)
            across = self.unit_normal(origin, across)
        return self.solve_across(guess, normal, across, solved.angle)

    def prepare_next_step(self, node: ContinuationPoint) -> ContinuationPoint:
        solved: SolvedCycle = super().prepare_next_step(node).problem_data
        if self.invading.any():  # The trace must stay one, however its shape changes.
            trace = scale_to_trace(solved.cycle, self.invading)
            factors = np.where(trace.in_logs, 1, trace.scale / solved.cycle.without_pools().scale)
            solved.tangent = solved.tangent._replace(values=solved.tangent.values * factors)
            solved.cycle = self.problem.with_pools(trace)
            solved.reference = solved.cycle
        return self.point_of(solved)

    def test_functions(self, node: ContinuationPoint) -> Mapping[str, float]:
        """The slope of each parameter, so that the curve gets a point wherever one turns."""
        slopes = node.tangent[-2:] / node.scale[-2:] / node.scaled_norm(node.tangent)
        # Finite differences leave a parameter that stands still with a slope of next to nothing.
        named = zip(self.problem.names, slopes, strict=True)
        return {name: slope for name, slope in named if abs(slope) > 1e-6}

    # The ends.

    def termination_reason(self, node: ContinuationPoint) -> str | None:
        solved: SolvedCycle = node.problem_data
        if self.has_angle and math.sin(solved.angle) < 3 * _RESONANT:
            return "1:1 resonance" if solved.angle < 1 else "1:2 resonance"
        if solved.drift > _MAX_DRIFT:
            return "period_too_short"
        return super().termination_reason(node)

    def _end_at_extinction(self, solved: SolvedCycle, before: SolvedCycle) -> str | None:
        dying = self.dying_states(solved) & ~self.invading
        gone = dying.any() and (solved.peaks < VANISHED**2 * self.max_peaks)[dying].all()
        return "transcritical" if gone else None

    def _end_at_infinite_period(self, solved: SolvedCycle, before: SolvedCycle) -> str | None:
        log_ratio = solved.cycle.log_period - min(other.cycle.log_period for other in self.visited)
        diverges = log_ratio > _MAX_LOG_PERIOD_RATIO and not solved.cycle.is_forced
        return "diverging_period" if diverges else None

    def end_reason(self, path: ContinuationPath) -> str:
        """Why a path has ended, in the words of `Curve.ends`.

        A little before the cycle merges with an equilibrium or a shorter cycle, the test function
        degenerates and the steps stall. So a stall is examined for those.
        """
        if path.reason != "stalled":
            return "range" if path.reason == "bound" else path.reason
        last: SolvedCycle = path.nodes[-1].problem_data
        cycle = last.cycle
        if not cycle.is_forced and (last.amplitudes <= _MERGING * self.max_amplitudes).all():
            return "hopf"
        for parts in range(cycle.forcing_periods or 4, 1, -1):
            divides = cycle.forcing_periods % parts == 0
            if divides and abs(asymmetry(cycle, parts) / cycle.state_scale).max() < _MERGING:
                return "period_doubling" if parts == 2 else f"1:{parts} resonance"
        return "stalled"
