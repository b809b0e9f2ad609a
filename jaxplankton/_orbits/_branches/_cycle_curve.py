"""Cycles as an implicit curve for pseudo-arclength continuation, in one parameter or in two.

The *coordinates* of a cycle are its states at the nodes of a reference mesh, then its log period,
then the parameters. The reference mesh is that of the step's origin. The corrector is free to move
its own mesh points onto the breakpoints, so it keeps the true solution in the `problem_data` of
each `ContinuationPoint`. The mesh is adapted between steps.

A branch of cycles seldom ends in a regular point. It shrinks into an equilibrium, merges with a
shorter cycle, loses a species, or has its period diverge, and the equations turn singular on the
way. So each of those is recognised from some distance, and its place extrapolated.
"""

import abc
import dataclasses
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Float

from ..._core import AnyArray
from ..._solve import (
    ContinuationPath,
    ContinuationPoint,
    ContinuationVector,
    ImplicitCurve,
    follow_curve,
)
from ..._system import History, SpatialLayout, positivity_of
from .._checks import CycleRefusal, check_cycle, refusal_of
from .._collocation import (
    CollocationProblem,
    Cycle,
    LinearCondition,
    MeshAccuracy,
    VariableMask,
    adapted_mesh,
    asymmetry,
    condition_row,
    is_population,
    keeps_its_shape,
    lowest_shares,
    oscillation,
    turned_negative,
)
from .._floquet import peaks
from ._solved_cycle import SolvedCycle

VANISHED = 2e-3  # the share of its greatest size at which a cycle or a species counts as gone
_PERIOD_SCALE = 2.0  # e-folds of the period that weigh as much as a parameter's whole range
_TIGHTEST_RTOL = 1e-11  # to which a mesh is refined for the sake of the multipliers
_CORNER_STEPS = (1e-5, 1e-4, 1e-3)  # that are tried across a corner, as shares of the range

ParameterBox = Float[np.ndarray, "*parameters 2"]


def coordinates_of(cycle: Cycle, reference: Cycle) -> ContinuationVector:
    """The coordinates of a cycle, or of a change of one, on the mesh of the `reference`."""
    states = cycle.without_pools().on_mesh_of(reference).values
    return np.hstack([states.ravel(), cycle.log_period, cycle.parameter])


def _cycle_at(u: ContinuationVector, reference: Cycle) -> Cycle:
    """The inverse of `coordinates_of`, for a `reference` without its pools."""
    values, (log_period, *parameters) = np.split(u, [reference.values.size])
    return reference._replace(
        values=values.reshape(reference.values.shape),
        log_period=log_period,
        unfolding=np.float64(0),
        parameter=np.reshape(parameters, np.shape(reference.parameter))[()],
    )


def log_period_normal(cycle: Cycle) -> ContinuationVector:
    """The unit vector of the log period, among the coordinates in one parameter."""
    return np.append(np.zeros(cycle.states.size), [1, 0])


def hyperplane_condition(
    guess: Cycle, normal: ContinuationVector, offset: float = 0.0
) -> LinearCondition:
    """The pseudo-arclength condition `normal @ (u - guess) = offset`, on the mesh of the guess.

    The nodes of thin intervals are left out of it.
    """
    target = coordinates_of(guess, guess)
    count = guess.states.size
    weights = normal[:count].reshape(guess.states.shape) * ~guess.in_thin_interval[:, None]
    normal = np.append(weights, normal[count:])

    def condition(cycle: Cycle) -> tuple[np.ndarray, float]:
        # The row is the transpose of the interpolation onto that mesh, applied to the weights.
        stencil = cycle.stencil(cycle.matching_phases(guess.mesh_points, guess.forcing))
        of_states = np.zeros(cycle.states.shape)
        terms = stencil.weights()[..., None] * weights[:, None]
        np.add.at(of_states, stencil.numbers % len(of_states), terms)
        row = condition_row(cycle, of_states, float(normal[count]), normal[count + 1 :])
        return row, float(normal @ (coordinates_of(cycle, guess) - target) - offset)

    return condition


def _transform_change(change: Cycle, old: Cycle, new: Cycle, mesh_points: np.ndarray) -> Cycle:
    """A change of `old`, as one of the same cycle with the logarithms of `new` on another mesh."""
    densities = old.densities()
    values = change.states * np.where(old.in_logs, densities, 1)
    values = values / np.where(new.in_logs, densities, 1)
    if not new.is_forced:
        # The phase condition depends on the variables and their scales, so it is imposed anew.
        weights = new.phase_condition_weights()
        slide = new.without_pools().slopes
        values -= slide * (weights * values).sum() / (weights * slide).sum()
    return change._replace(values=values).on_mesh(mesh_points)


class AbstractCycleCurve(ImplicitCurve):
    """What curves of cycles in one parameter and in two have in common.

    Attributes:
        problem: the equations, with the parameters that are varied.
        box: the ranges of those parameters.
        span: the widths of the ranges.
        accuracy: what is asked of each mesh.
        tracks_stability: whether the multipliers are computed on the way.
        max_amplitudes: the largest `SolvedCycle.amplitudes` so far, by which steps are measured.
        max_peaks: the largest peaks so far.
        visited: the cycles that the present path has accepted.
        extrapolated_end: the parameters to which the path tends, if it has stopped short of them.
        populations: the states that must not turn negative. There are none if the first cycle is
            itself negative where the model's bounds forbid that.
        refusal: why the checks have refused a step from the last node, if they have.
    """

    def __init__(
        self, problem: CollocationProblem, box: ParameterBox, accuracy: MeshAccuracy
    ) -> None:
        self.problem = problem
        self.box = box
        self.span: AnyArray = np.diff(box)[..., 0]
        self.accuracy = accuracy
        self.tracks_stability = True
        self.max_amplitudes = np.zeros(problem.system.size)
        self.max_peaks = np.zeros(problem.system.size)
        self.visited: list[SolvedCycle] = []
        self.extrapolated_end: np.ndarray | None = None
        self.populations: VariableMask = np.zeros(problem.system.size, bool)
        self.refusal: CycleRefusal | None = None
        self._rtol = accuracy.rtol  # which is tightened where the multipliers need it
        self._refining_helps = True
        self._last_prediction: Cycle | None = None

    @abc.abstractmethod
    def solve(
        self, guess: Cycle, normal: ContinuationVector, origin: ContinuationPoint | None = None
    ) -> ContinuationPoint | None:
        """The point with `normal @ (u - guess) = 0` on the guess's mesh, or None on failure."""

    # Coordinates.

    def scales(self, cycle: Cycle) -> tuple[np.ndarray, np.ndarray]:
        """The units of arclength for each state, and for each parameter.

        They grow for a species that has become scarce, so that its decline is passed in long steps.
        """
        now = peaks(cycle)
        e_folds_fallen = np.log(np.maximum(self.max_peaks / np.where(now > 0, now, np.inf), 1))
        of_logs = np.maximum(cycle.ranges, 4 * e_folds_fallen)
        of_densities = np.maximum(self.max_amplitudes, (self.max_peaks - now) / 2)
        of_states = np.maximum(cycle.step_scale, np.where(cycle.in_logs, of_logs, of_densities))
        return of_states, self.span

    def point_of(self, solved: SolvedCycle, newton_steps: int = 0) -> ContinuationPoint:
        """A cycle as the continuation sees it. The states count by their root mean square."""
        reference = solved.reference
        of_states, of_parameters = self.scales(solved.cycle)
        by_node = np.where(
            reference.in_thin_interval[:, None], np.inf, of_states * reference.states.size**0.5
        )
        return ContinuationPoint(
            coordinates_of(solved.cycle, reference),
            coordinates_of(solved.tangent, reference),
            np.hstack([by_node.ravel(), _PERIOD_SCALE, of_parameters]),
            newton_steps,
            margins=np.where(self.populations, lowest_shares(solved.cycle), 1),
            problem_data=solved,
        )

    def snap_to_bounds(self, cycle: Cycle) -> Cycle:
        """Put a parameter that is on a bound but for rounding exactly there."""
        _, scale = self.scales(cycle)
        value = cycle.parameter
        for bound in np.moveaxis(self.box, -1, 0):
            value = np.where(abs(value - bound) < 1e-13 * scale, bound, value)
        return cycle._replace(parameter=value[()])

    def bounds(self, node: ContinuationPoint) -> tuple[ContinuationVector, ContinuationVector]:
        low, high = np.moveaxis(self.box, -1, 0)
        unbounded = np.full(node.u.size - low.size, np.inf)
        return np.append(-unbounded, low), np.append(unbounded, high)

    # A step.

    def correct(
        self, guess: ContinuationVector, normal: ContinuationVector, origin: ContinuationPoint
    ) -> ContinuationPoint | None:
        """The corrector. It refuses a step through an equilibrium, the cycle of half the period or
        an invasion, any of which would leave the branch; and one that outgrows the mesh or fails
        the checks."""
        at_origin: SolvedCycle = origin.problem_data
        reference = at_origin.reference.without_pools()
        old = _cycle_at(origin.u, reference)
        predicted = _cycle_at(guess, reference)
        if not keeps_its_shape(old, predicted):
            return None
        self._last_prediction = predicted
        point = self.solve(predicted, normal, origin)
        if point is None:
            return None

        solved: SolvedCycle = point.problem_data
        solved.origin = origin
        new = solved.cycle
        if new.errors.max() > max(300 * self.accuracy.rtol, 30 * at_origin.cycle.errors.max()):
            return None
        negative = turned_negative(old, new)
        if negative.any() and (self.populations | self._kept_positive)[negative].any():
            return None
        if not keeps_its_shape(old, new.without_pools().on_mesh_of(old)):
            return None
        return point if self._passes_checks(solved) else None

    def _passes_checks(self, solved: SolvedCycle) -> bool:
        solved.check = check_cycle(self.problem, solved.cycle, self.accuracy)
        self.refusal = solved.check.refusal or self.refusal
        return solved.check.refusal is None

    @cached_property
    def _kept_positive(self) -> VariableMask:
        """The states that the flow keeps positive."""
        sizes = History(tuple(np.where(self.max_peaks > 0, self.max_peaks, 1)))
        period = self.visited[0].cycle.period if self.visited else 1.0
        return np.asarray(
            positivity_of(self.problem.system, sizes, period, SpatialLayout()).stays_positive
        )

    def _adapt_tolerance(self, solved: SolvedCycle) -> None:
        """Near a saddle the multipliers need a finer mesh than the cycle does. Deep in a canard no
        mesh is fine enough, and the finest would only bring rounding errors to the cycle."""
        if solved.has_known_stability:
            self._refining_helps = True
        elif self._rtol <= _TIGHTEST_RTOL:
            self._refining_helps = False
        error = np.nan_to_num(solved.spectrum.error, nan=1.0)
        wanted = self._rtol * np.clip(1e-4 / (error + 1e-300), 0.03, 2)
        wanted = np.clip(wanted, _TIGHTEST_RTOL, self.accuracy.rtol)
        self._rtol = float(wanted) if self._refining_helps else self.accuracy.rtol

    def prepare_next_step(self, node: ContinuationPoint) -> ContinuationPoint:
        """Choose the logarithms and the mesh anew, and interpolate the cycle and its tangents."""
        solved: SolvedCycle = node.problem_data
        old = solved.cycle
        new = self.problem.choose_logarithms(old)
        if self.tracks_stability and not new.is_forced:
            self._adapt_tolerance(solved)
        accuracy = self.accuracy._replace(rtol=self._rtol)
        known_errors = 0.0 if solved.check is None else solved.check.errors
        mesh_points = adapted_mesh(self.problem, new, accuracy, known_errors)

        cycle = new.on_mesh(mesh_points)
        remeshed = SolvedCycle(
            problem=self.problem,
            cycle=cycle,
            tangent=_transform_change(solved.tangent, old, new, mesh_points),
            reference=cycle,
            angle=solved.angle,
        )
        if solved.transverse is not None:
            remeshed.transverse = _transform_change(solved.transverse, old, new, mesh_points)
        if self.tracks_stability:
            remeshed.spectrum = solved.spectrum
        return self.point_of(remeshed)

    # The ends. Each test returns its reason or None, for an accepted cycle and the one before it.

    def termination_reason(self, node: ContinuationPoint) -> str | None:
        solved: SolvedCycle = node.problem_data
        before = self.visited[-1]
        self.visited.append(solved)
        self.refusal = None
        self.max_amplitudes = np.maximum(self.max_amplitudes, solved.amplitudes)
        self.max_peaks = np.maximum(self.max_peaks, solved.peaks)
        with np.errstate(all="ignore"):
            return (
                self._end_at_equilibrium(solved, before)
                or self._end_at_halving(solved, before)
                or self._end_at_extinction(solved, before)
                or self._end_at_infinite_period(solved, before)
                or self._end_at_start(solved, before)
            )

    def _end_at_equilibrium(self, solved: SolvedCycle, before: SolvedCycle) -> str | None:
        """A cycle shrinks like a square root into a Hopf point, and linearly into a border
        collision, where the equilibrium lies on the switch of a `minimum`."""
        rounding = 1e-6 * solved.peaks + 1e-300
        floor = np.maximum(VANISHED * self.max_amplitudes, rounding)
        size = (solved.amplitudes / floor).max()
        if solved.cycle.is_forced or size > 1 or size >= (before.amplitudes / floor).max():
            return None
        on_border = self.problem.breakpoints(solved.cycle).size > 0
        if on_border and (solved.amplitudes > np.maximum(floor / 10, rounding)).any():
            return None
        _, e_fold = solved.size_and_e_fold(oscillation)
        # A cycle that is small only beside the rest of its branch still changes its period.
        if abs(e_fold * solved.tangent.log_period) > 2e-3:
            return None
        past_end = e_fold * solved.tangent.parameter / (1 if on_border else 2)
        self.extrapolated_end = solved.cycle.parameter - past_end
        return "border" if on_border else "hopf"

    def _end_at_halving(self, solved: SolvedCycle, before: SolvedCycle) -> str | None:
        """The two halves of a cycle merge like a square root at a period doubling."""
        if solved.cycle.forcing_periods % 2:
            return None
        size, e_fold = solved.size_and_e_fold(asymmetry)
        if size > VANISHED:
            return None
        size_before, _ = before.size_and_e_fold(asymmetry)
        if size >= size_before:
            return None
        self.extrapolated_end = solved.cycle.parameter - e_fold * solved.tangent.parameter / 2
        return "period_doubling"

    def dying_states(self, solved: SolvedCycle) -> VariableMask:
        """The species that are all but gone and still declining, with any that decline as fast."""
        share = solved.peaks / np.where(solved.peaks > 0, self.max_peaks, np.nan)
        gone = (share < VANISHED) & (solved.peak_growth < 0) & ~self.problem.signed
        if not gone.any():
            return gone
        return solved.peak_growth < solved.peak_growth[gone].max() / 2

    @abc.abstractmethod
    def _end_at_extinction(self, solved: SolvedCycle, before: SolvedCycle) -> str | None: ...

    @abc.abstractmethod
    def _end_at_infinite_period(self, solved: SolvedCycle, before: SolvedCycle) -> str | None: ...

    def _end_at_start(self, solved: SolvedCycle, before: SolvedCycle) -> str | None:
        """A closed curve ends where a step passes its first cycle again, in the same direction.

        Cycles are compared by what does not depend on their meshes or phases.
        """
        if len(self.visited) < 8:
            return None
        _, spans = self.scales(solved.cycle)

        def summary(other: SolvedCycle) -> np.ndarray:
            amplitudes = other.amplitudes / (self.max_amplitudes + 1e-6 * self.max_peaks + 1e-300)
            return np.hstack([amplitudes, other.cycle.log_period, other.cycle.parameter / spans])

        first = summary(self.visited[0])
        first_step = summary(self.visited[1]) - first
        origin = summary(before)
        step = summary(solved) - origin
        along = (first - origin) @ step / (step @ step)
        aside = np.linalg.norm(origin + along * step - first) / np.linalg.norm(step)
        return "closed" if 0 <= along <= 1 and aside < 0.1 and step @ first_step > 0 else None

    # A whole path.

    def _step_across_corner(self, last: ContinuationPoint) -> ContinuationPoint | None:
        """Where two jumps of the forcing pass each other, the curve has a corner at which steps
        stall. It is crossed by natural continuation in the parameter that moves fastest."""
        parameters = slice(-(self.box.size // 2), None)
        origin = self.prepare_next_step(last)
        if not origin.tangent[parameters] @ last.tangent[parameters] > 0:
            origin = origin.reversed()

        speeds = abs(origin.tangent[parameters] / origin.scale[parameters])
        fastest = np.zeros(origin.u.size, bool)
        fastest[parameters][speeds.argmax()] = True
        for length in _CORNER_STEPS:
            guess = origin.u.copy()
            guess[parameters] += length * origin.tangent[parameters] / speeds.max()
            guess = np.clip(guess, *self.bounds(origin))
            point = self.correct(guess, fastest * np.sign(origin.tangent), origin)
            if point is not None:
                return self.prepare_next_step(point)
        return None

    def _reason_for(self, path: ContinuationPath) -> str:
        """Why a path has ended. A stall may be down to something that the checks refuse."""
        if path.reason != "stalled":
            return "negative" if path.reason == "margin" else path.reason
        if self.refusal is None and self._last_prediction is not None:
            self.refusal = refusal_of(self.problem, self.problem.with_pools(self._last_prediction))
        return "stalled" if self.refusal is None else "mesh_too_coarse"

    def path_from(
        self, start: ContinuationPoint, max_step: float, max_points: int
    ) -> ContinuationPath:
        """Follow the curve along the tangent at `start`, across any corners, until it ends."""
        self.visited = [start.problem_data]
        self.extrapolated_end = None
        self._rtol = self.accuracy.rtol
        self.max_peaks = np.maximum(self.max_peaks, start.problem_data.peaks)
        self._refining_helps = True
        self.populations = ~self.problem.signed & is_population(
            start.problem_data.cycle, self.problem.signed
        )
        self.refusal = None
        if not self._passes_checks(start.problem_data):
            raise cast(CycleRefusal, self.refusal)

        start = dataclasses.replace(start, margins=self.point_of(start.problem_data).margins)
        points = []
        events = []
        while True:
            path = follow_curve(
                self,
                start,
                max_step=max_step,
                min_step=1e-6,
                max_angle=0.4,
                max_nodes=max_points - len(points),
            )
            points = points + path.nodes
            events = events + path.events

            may_be_corner = path.reason == "stalled" and start.problem_data.cycle.may_jump
            # A second stall on the spot is no corner.
            may_be_corner = may_be_corner and (len(path.nodes) > 1 or len(points) == 1)
            beyond = self._step_across_corner(path.nodes[-1]) if may_be_corner else None
            if beyond is None:
                return path._replace(nodes=points, events=events, reason=self._reason_for(path))
            start = beyond
