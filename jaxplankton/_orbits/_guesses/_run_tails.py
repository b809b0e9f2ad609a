"""The end of a simulation, cut into loops from which a cycle can be guessed.

For a free model a *loop* ends where the run crosses a Poincare section, and for a forced one it is
a period of the forcing. A cycle may take several loops. The method of close returns says how many:
those after which the run most nearly repeats itself. The thresholds are this library's own.
"""

import abc
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly

from ..._core import InputError, JaxplanktonError, require
from ..._solve import safeguarded_newton
from ..._trajectories import Solution
from .._collocation import (
    CollocationProblem,
    Cycle,
    MeshAccuracy,
    equidistribute,
    from_logs,
    mesh,
    monitor_integrals,
)

MAX_LOOPS = 32
_MAX_CANDIDATES = 6
_GUESS_ACCURACY = MeshAccuracy(1e-4)
_EXTINCT = 1e-250


def uniform_states(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times of a run, and its states then. A run in space is averaged over it, and
    must end uniform."""
    ts = np.asarray(solution.ts)
    ys = np.asarray(solution.ys)
    solution._require_single()
    require(np.isfinite(ys).all(), "The simulation failed, so it holds no cycle.")

    if ys.ndim == 3:
        late = ys[-max(len(ys) // 10, 1) :]
        range_in_space = np.ptp(late, axis=2).max(0)
        whole_range = np.ptp(late, axis=(0, 2))
        if (range_in_space > 0.05 * whole_range + 1e-9 * abs(late).max()).any():
            raise InputError(
                "The run ends in a spatial pattern, and orbit finds uniform cycles only."
            )
        ys = ys.mean(2)

    ts, first = np.unique(ts, return_index=True)
    if ts.size < 8:
        raise InputError(
            f"The solution has only {ts.size} times. Sample a few periods, some 20 times in each."
        )
    return ts, ys[first]


class AbstractRunTail(abc.ABC):
    """A run as a function of time, with the ends of its last loops.

    Attributes:
        spline: the interpolant of the states, some as logarithms.
        start: the run's first time.
        in_logs: the states that the spline holds as logarithms, since they are positive.
        weights: the weight of each state in a distance.
        dying: the states that are on their way to zero, and are left out of a guess.
        coarseness: the largest share of a state's range that lies between two samples.
        loop_ends: the times at which the loops end.
    """

    spline: PPoly
    start: float
    in_logs: np.ndarray
    weights: np.ndarray
    dying: np.ndarray
    coarseness: float
    loop_ends: np.ndarray

    def _mismatch(self, loops: int) -> float:
        """The root mean square distance of the last `loops` from those before them, as far as the
        run goes back."""
        end = self.loop_ends[-1]
        begin = self.loop_ends[-1 - loops]
        ages = np.linspace(0, min(end - begin, begin - self.start), 64 * loops)
        differences = (self.spline(end - ages) - self.spline(begin - ages)) * self.weights
        return float(np.sqrt(np.mean(differences**2)))

    def loop_counts(self) -> list[int]:
        """The numbers of loops to try: the fewest that repeat well, then those that repeat much
        better, then the rest."""
        most = min(max((self.loop_ends.size - 1) * 2 // 3, 1), MAX_LOOPS)
        mismatches = np.array([self._mismatch(loops) for loops in range(1, most + 1)])
        first = int(np.argmax(mismatches <= max(5 * mismatches.min(), 1e-3)))
        better = [i for i in range(first + 1, most) if mismatches[i] < 0.5 * mismatches[:i].min()]
        rest = [i for i in range(most) if i != first and i not in better]
        return [1 + i for i in (first, *better, *rest)][:_MAX_CANDIDATES]

    @property
    def is_growing(self) -> bool:
        """Whether the run is known to spiral outwards, with its last loop the larger."""
        return False

    @abc.abstractmethod
    def guesses(self, problem: CollocationProblem, loops: int) -> Iterator[Cycle]:
        """Guesses at a cycle of so many loops, with their pools, the likeliest first."""


class FreeRunTail(AbstractRunTail):
    """A run of a free model. A loop ends where the state with the largest relative range rises
    through the middle of that range."""

    def __init__(self, solution: Solution) -> None:
        ts, ys = uniform_states(solution)
        self.start = ts[0]
        self.in_logs = np.asarray((ys > 0).all(0))
        values = np.where(self.in_logs, np.log(np.where(self.in_logs, ys, 1)), ys)
        self.spline = CubicSpline(ts, values)

        # A dying state sinks from each quarter of the second half to the next, however it wiggles.
        late = ys[len(ys) // 2 :]
        peaks = np.array([abs(quarter).max(0) for quarter in np.array_split(late, 4)])
        self.dying = (peaks[1:] <= 0.8 * peaks[:-1]).all(0) & (peaks[-1] < 1e-3 * abs(ys).max(0))
        self.dying |= peaks[-1] < _EXTINCT

        relative_range = np.ptp(late, axis=0) / (abs(late).max(0) + 1e-300) * ~self.dying
        if relative_range.max() < 1e-9:
            raise JaxplanktonError(
                "The simulation ends at an equilibrium, so it shows no cycle. Try another history, "
                "or start from a Hopf point."
            )
        late_values = values[len(ys) // 2 :]
        oscillates = relative_range > 1e-3 * relative_range.max()
        self.weights = oscillates / (np.ptp(late_values, axis=0) + 1e-300)
        self.coarseness = (abs(np.diff(late_values, axis=0)) * self.weights).max()

        for state in np.argsort(-relative_range):
            self.loop_ends = self._upward_crossings(ts, ys[:, state], values[:, state], state)
            if self.loop_ends.size >= 2:
                return
        raise JaxplanktonError(
            "The simulation does not complete a loop. Run it for longer; if it settles "
            "instead, try another history or start from a Hopf point."
        )

    def _upward_crossings(
        self, ts: np.ndarray, densities: np.ndarray, values: np.ndarray, state: int
    ) -> np.ndarray:
        """The last times at which a state rises through its middle. `values` are the spline's."""
        if not self.weights[state]:
            return np.zeros(0)
        # The middle is that of the shortest end of the run that holds several loops.
        for divisor in (8, 4, 2, 1):
            end = densities[-max(len(densities) // divisor, 2) :]
            middle = (end.min() + end.max()) / 2
            if np.count_nonzero((end[:-1] < middle) & (end[1:] >= middle)) >= 3:
                break
        level = math.log(middle) if self.in_logs[state] else middle

        before = np.flatnonzero((values[:-1] < level) & (values[1:] >= level))
        before = before[-2 * MAX_LOOPS - 1 :]
        low = ts[before]
        high = ts[before + 1]

        def height_and_slope(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.spline(t)[:, state] - level, self.spline(t, 1)[:, state]

        return safeguarded_newton(
            height_and_slope, (low + high) / 2, low, high, rising=True, steps=12
        )

    @property
    def is_growing(self) -> bool:
        sizes = [
            np.ptp(self.spline(np.linspace(begin, end, 200)), axis=0) @ self.weights
            for begin, end in itertools.pairwise(self.loop_ends[-3:])
        ]
        return sizes[-1] > sizes[0]

    def guesses(self, problem: CollocationProblem, loops: int) -> Iterator[Cycle]:
        """The last loops, closed into a curve, on a mesh that is adapted to them."""
        begin = self.loop_ends[-1 - loops]
        end = self.loop_ends[-1]
        at_begin, at_end = self.spline([begin, end])

        def sample(mesh_points: np.ndarray) -> Cycle:
            phases = mesh.node_phases(mesh_points)
            values = self.spline(begin + phases * (end - begin))
            values -= (phases[:, None] - 0.5) * (at_end - at_begin)  # closes the curve
            plain = Cycle(
                mesh_points=mesh_points,
                values=from_logs(self.in_logs, values) * ~self.dying,
                in_logs=np.zeros_like(self.in_logs),
                log_period=np.log(end - begin),
            )
            return problem.choose_logarithms(problem.with_pools(plain))

        # The first mesh follows the arclength and the time equally, so that it misses no spike.
        inner = self.spline.x[(self.spline.x > begin) & (self.spline.x < end)]
        times = np.concatenate([[begin], inner, [end]])
        phases = (times - begin) / (end - begin)
        lengths = (abs(np.diff(self.spline(times), axis=0)) * self.weights).max(1)
        lengths += lengths.sum() * mesh.widths(phases)
        no_breakpoints = np.zeros(0)
        intervals = 32 * loops
        cycle = sample(equidistribute(phases, lengths, no_breakpoints, intervals))

        for _ in range(6):
            intervals = max(_GUESS_ACCURACY.intervals_for(cycle, 0), intervals)
            integrals = monitor_integrals(cycle.mesh_points, cycle.errors)
            cycle = sample(equidistribute(cycle.mesh_points, integrals, no_breakpoints, intervals))
            if cycle.errors.max() <= _GUESS_ACCURACY.rtol:
                break
        yield cycle


def forced_guess(
    problem: CollocationProblem,
    periods: int,
    intervals: int,
    states_at: Callable[[np.ndarray], np.ndarray],
    parameter: float = 0.0,
) -> Cycle:
    """A guess that takes so many `periods` of the forcing, from the states as a function of time.

    Its mesh is even, with so many `intervals` and one more for each breakpoint of the forcing.
    """
    cycle = Cycle(
        mesh_points=np.zeros(0),
        values=np.zeros(0),
        in_logs=np.zeros(problem.system.size, bool),
        log_period=0.0,
        parameter=np.float64(parameter),
    )
    cycle = problem.with_forcing(cycle, periods, 0.0)
    assert cycle.forcing is not None
    log_period, _ = problem.forced_log_period(cycle)

    breakpoints = cycle.forcing.breakpoints[cycle.forcing.breakpoints < mesh.NO_BREAKPOINT]
    intervals += breakpoints.size
    mesh_points = equidistribute(np.arange(2.0), np.ones(1), breakpoints, intervals)
    cycle = cycle._replace(mesh_points=mesh_points, log_period=log_period)

    states = states_at(cycle.times_at(mesh.node_phases(mesh_points)) * cycle.period)
    # In logarithms no step can take a species through zero.
    return problem.choose_logarithms(problem.with_pools(cycle._replace(values=states)), min_ratio=1)


class ForcedRunTail(AbstractRunTail):
    """A run of a forced model. A loop is a period of the forcing, counted back from the run's end.

    Attributes:
        declining: the states that may be dying, though they have not yet fallen far.
    """

    def __init__(self, solution: Solution, period: float) -> None:
        ts, ys = uniform_states(solution)
        loops = math.floor((ts[-1] - ts[0]) / period + 1e-9)
        require(loops > 0, f"The simulation is shorter than the period of the forcing, {period:g}.")
        self.start = ts[0]
        self.loop_ends = ts[-1] - period * np.arange(min(loops, 2 * MAX_LOOPS), -1, -1)

        in_last_loop = ts >= self.loop_ends[-2]
        self.in_logs = np.asarray((ys[in_last_loop] > 0).all(0))
        values = np.where(self.in_logs, np.log(np.maximum(ys, 1e-300)), ys)
        # Unlike a cubic spline, it does not ring after a pulse.
        self.spline = PchipInterpolator(ts, values)

        last = values[in_last_loop]
        sizes = np.where(self.in_logs, 1, abs(last).max(0) + 1e-300)
        self.weights = 1 / np.maximum(np.ptp(last, axis=0), sizes)
        # A pulse would pass for coarse sampling, so this goes by the number of samples alone.
        self.coarseness = 0.1 if len(last) > 16 else 1.0

        # Two periods at a time, so that a doubled cycle does not seem to decline.
        at_a_time = 2 if loops > 5 else 1
        last_ends = self.loop_ends[::-1][:7:at_a_time][::-1]
        peaks = [
            abs(ys[(ts >= begin) & (ts <= end)]).max(0, initial=0)
            for begin, end in itertools.pairwise(last_ends)
        ]
        highest = abs(ys).max(0)
        self.declining = (np.diff(peaks, axis=0) <= 0).all(0) & (peaks[-1] < highest / 2)
        self.dying = self.declining & (peaks[-1] <= 0.8 * peaks[0]) & (peaks[-1] < 1e-6 * highest)
        self.dying |= peaks[-1] < _EXTINCT
        self.weights *= ~self.dying

    def guesses(self, problem: CollocationProblem, loops: int) -> Iterator[Cycle]:
        """The last loops; then their mean with earlier ones, which nears an unstable cycle that the
        run winds round; then the last loops without the declining species."""
        require(loops < self.loop_ends.size, f"The simulation is shorter than {loops} periods.")
        end = self.loop_ends[-1]
        length = end - self.loop_ends[-1 - loops]
        samples = np.count_nonzero(self.spline.x > end - length)
        intervals = int(np.clip(samples / 4, 16 * loops, max(128, 32 * loops)))

        def mean_states(repeats: int, left_out: np.ndarray, ts: np.ndarray) -> np.ndarray:
            """The mean over the last `repeats` of the cycle, less their drift."""
            ages = (end - ts) % length + length * np.arange(repeats)[:, None]
            drift = (self.spline(end) - self.spline(end - repeats * length)) / repeats
            values = self.spline(end - ages).mean(0) + (ages[0, :, None] / length - 0.5) * drift
            return from_logs(self.in_logs, values) * ~left_out

        def guess(repeats: int, left_out: np.ndarray) -> Cycle:
            return forced_guess(problem, loops, intervals, partial(mean_states, repeats, left_out))

        yield guess(1, self.dying)
        repeats = min((self.loop_ends.size - 1) // loops // 4 * 2, 12)  # even, in the last half
        if repeats > 1:
            yield guess(repeats, self.dying)
        if (self.declining & ~self.dying).any():
            yield guess(1, self.dying | self.declining)
