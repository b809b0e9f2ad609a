"""A branch of cycles in one parameter: its corrector, its test functions, and how it ends.

A fold is detected by the parameter's share of the tangent. The other bifurcations are detected
from the multipliers: the test function is a distance from the critical place, with a sign that
changes when a multiplier crosses it. Unlike the usual products over all the multipliers, such a
function needs only the leading ones.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._solve import ContinuationPath, ContinuationPoint, ContinuationVector
from .._collocation import (
    CollocationFailure,
    Cycle,
    VariableMask,
    share_at_rest,
    solve_adaptively,
    solve_aligned,
)
from .._floquet import FloquetSpectrum, fixed_size, scale_to_trace
from ._cycle_curve import AbstractCycleCurve, hyperplane_condition
from ._hidden_crossings import with_hidden_crossings
from ._solved_cycle import SolvedCycle

PARAMETER = -1  # its place among the coordinates
_SETTLED = 1e-5  # of the parameter's scale: what is left to go when a period counts as diverging
_MIN_SHARE_AT_REST = 0.25  # of a period that counts as diverging
_ZERO_TEST = 1e-8  # a test function this small is zero


class _BranchEndFields(NamedTuple):
    reason: str
    value: float


class OrbitBranchEnd(_BranchEndFields):
    """One end of an `OrbitBranch`. It compares equal to the pair `(reason, value)`.

    Attributes:
        reason: why the branch ends; see `OrbitBranch`.
        value: the value of the parameter at which it does.
        point: where the period diverges, the last cycle as a point that `curve` can follow.
            Otherwise None.
    """

    point: Any = None
    _cause: str | None = None  # why the checks have refused the next cycle

    def __repr__(self) -> str:
        return f"{self.reason} at {self.value:.7g}"


def invasion_test_name(invader: tuple[int, ...]) -> str:
    """The name of the test function of the invader with these states."""
    return f"invasion by {invader}"


def _signed_distance(crossings: int, distance: float) -> float:
    return 0.0 if distance < _ZERO_TEST else (-1) ** crossings * distance


def _multiplier_tests(spectrum: FloquetSpectrum) -> dict[str, float]:
    """The test functions of all the bifurcations but the fold, by the kind of point."""
    tests = {}
    resident = spectrum.resident
    if resident.size:
        outside = resident[abs(resident) > 1]
        below_minus_one = int(np.sum((outside.imag == 0) & (outside.real < 0)))
        tests["period_doubling"] = _signed_distance(below_minus_one, abs(resident + 1).min())
        # A pair that crosses the circle changes this count by one. A pair that turns real does not.
        pairs = below_minus_one // 2 + (outside.size - below_minus_one) // 2
        tests["torus"] = _signed_distance(pairs, abs(abs(resident) - 1).min())

    for invader, multipliers in spectrum.invaders.items():
        growth = math.log(abs(multipliers[0]) + 1e-300)
        tests[invasion_test_name(invader)] = _signed_distance(int(growth < 0), abs(growth))

    if spectrum.spatial:
        excess = max(abs(multipliers[0]) for multipliers in spectrum.spatial.values()) - 1
        tests["turing"] = _signed_distance(int(excess < 0), abs(excess))
    return tests


class CycleBranchCurve(AbstractCycleCurve):
    """A branch of cycles in one parameter.

    Attributes:
        final_trace: if the last path ended where a species dies out, the cycle with a trace of it
            there, and the states of that trace.
    """

    final_trace: tuple[Cycle, VariableMask] | None = None
    _next_extinction_peak: float = math.inf  # below which an extinction is next looked for

    def solve(
        self, guess: Cycle, normal: ContinuationVector, origin: ContinuationPoint | None = None
    ) -> ContinuationPoint | None:
        condition = hyperplane_condition(guess, normal)
        try:
            solution = solve_aligned(self.problem, self.problem.with_pools(guess), [condition])
        except CollocationFailure:
            return None
        solved = SolvedCycle(
            problem=self.problem,
            cycle=self.snap_to_bounds(solution.cycle),
            tangent=solution.tangents[0],
            reference=guess,
            linear=solution.linear,
        )
        return self.point_of(solved, solution.steps)

    def test_functions(self, node: ContinuationPoint) -> Mapping[str, float]:
        if not self.tracks_stability:
            return {}
        solved: SolvedCycle = node.problem_data
        tests = {}
        # Next to an invasion the parameter stands still, though the branch does not turn.
        is_scarce = (solved.peaks < 1e-5 * self.max_peaks) & (solved.peaks > 0)
        if not is_scarce.any():
            slope = node.tangent[PARAMETER] / self.span / node.scaled_norm(node.tangent)
            tests["cycle_fold"] = _signed_distance(int(slope < 0), abs(slope))
        if solved.has_known_stability:
            tests |= _multiplier_tests(solved.spectrum)
        return tests

    def influence(self, solved: SolvedCycle, scarce: VariableMask) -> float:
        """How far an e-fold of the `scarce` states moves the others and the parameter along the
        branch, as a share of their scales."""
        of_others = abs(solved.tangent.states / solved.cycle.state_scale)[:, ~scarce]
        largest = of_others.max(initial=abs(solved.tangent.parameter) / self.span)
        return largest / abs(solved.peak_growth[scarce]).max()

    def scale_by_influence(self, solved: SolvedCycle, scarce: VariableMask) -> None:
        """Measure steps by the size at which the `scarce` states would matter, not by their own."""
        influence = max(self.influence(solved, scarce), 1e-12)
        self.max_peaks = np.where(scarce, solved.peaks / influence, 0)
        self.max_amplitudes = np.maximum(self.max_amplitudes, self.max_peaks)

    def _end_at_extinction(self, solved: SolvedCycle, before: SolvedCycle) -> str | None:
        """A species dies out at an invasion. That is solved for, and accepted if it lies about
        where the tangent points. After a failure, the next try waits for a tenfold fall."""
        dying = self.dying_states(solved)
        if not dying.any():
            return None
        peak = solved.peaks[dying].max()
        if peak > self._next_extinction_peak:
            return None
        self._next_extinction_peak = peak / 10

        guess = self.problem.with_pools(scale_to_trace(solved.cycle, dying))
        try:
            trace = solve_adaptively(self.problem, guess, self.accuracy, [fixed_size(dying)]).cycle
        except CollocationFailure:
            return None

        expected = -solved.tangent.parameter / solved.peak_growth[dying].max()
        remaining = trace.parameter - solved.cycle.parameter
        agrees = abs(remaining - expected) < abs(expected) + 1e-5 * self.span
        if not (agrees and self.box[0] < trace.parameter < self.box[1]):
            return None
        self.extrapolated_end = trace.parameter
        self.final_trace = (trace, dying)
        return "transcritical"

    def _end_at_infinite_period(self, solved: SolvedCycle, before: SolvedCycle) -> str | None:
        """As the period grows, the parameter settles: exponentially at a homoclinic loop, and as a
        power at a fold of equilibria on the cycle. It also settles in a canard, which is told
        apart by a cycle that spends too little of its period at rest."""
        cycle = solved.cycle
        lengthening = cycle.log_period - before.cycle.log_period
        if cycle.is_forced or not (lengthening > 0 and share_at_rest(cycle) > _MIN_SHARE_AT_REST):
            return None

        # What is left to go, if the parameter's slope in the log period goes on falling as it has.
        slope = solved.tangent.parameter / solved.tangent.log_period
        slope_before = before.tangent.parameter / before.tangent.log_period
        remaining = np.nan
        if 0 < slope / slope_before < 1:
            remaining = slope * lengthening / math.log(slope_before / slope)
        # A rate that the parameter takes to zero at the end of its range makes no loop.
        if not self.box[0] < cycle.parameter + 1.2 * np.nan_to_num(remaining) < self.box[1]:
            return None

        # A wide range must not make the end less exact.
        largest_value = max(abs(other.cycle.parameter) for other in self.visited)
        tolerance = _SETTLED * min(self.span, 10 * largest_value)
        is_flat = abs(slope) < 50 * tolerance
        if is_flat and abs(remaining) < tolerance:
            self.extrapolated_end = cycle.parameter + remaining

        # Next to a saddle-focus the parameter swings about its limit, which is not extrapolated.
        log_ratio = cycle.log_period - min(other.cycle.log_period for other in self.visited)
        is_endless = is_flat and log_ratio > math.log(1e4)
        return "diverging_period" if self.extrapolated_end is not None or is_endless else None

    def follow_to_end(
        self, start: ContinuationPoint, max_step: float, max_points: int
    ) -> tuple[ContinuationPath, OrbitBranchEnd]:
        """The path along the tangent at `start`, and the end that it comes to."""
        self.final_trace = None
        self._next_extinction_peak = math.inf
        path = self.path_from(start, max_step, max_points)

        value = self.extrapolated_end
        if value is None or not math.isfinite(value):
            value = path.nodes[-1].u[PARAMETER]
        reason = "max_orbits" if path.reason == "max_nodes" else path.reason
        end = OrbitBranchEnd(reason, float(value))
        if reason == "mesh_too_coarse":
            end._cause = str(self.refusal)
        return with_hidden_crossings(self, path) if self.tracks_stability else path, end
