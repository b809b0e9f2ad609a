"""A cycle from the end of a simulation."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.interpolate import CubicSpline

from .._core import InputError, JaxplanktonError, Status, require
from .._solve import root_between
from .._system import System
from .._trajectories import Solution, simulate
from . import _mesh as mesh
from ._cycle import Cycle, swing, unlog
from ._floquet import floquet
from ._refine import Accuracy, Failure, Solved, refine, with_least_period
from ._sparse import Collocation

_MOST_LOOPS = 32
_MOST_ATTEMPTS = 6
_DENSE_SAMPLES = 60_000
_GUESS = Accuracy(1e-4)


def _uniform_states(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    ts, ys = np.asarray(solution.ts), np.asarray(solution.ys)
    solution._require_single()
    require(np.isfinite(ys).all(), "The simulation failed, so it holds no cycle.")
    if ys.ndim == 3:
        late = ys[-max(len(ys) // 10, 1) :]
        spatial, whole = np.ptp(late, axis=2).max(0), np.ptp(late, axis=(0, 2))
        if (spatial > 0.05 * whole + 1e-9 * abs(late).max()).any():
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


class _Record:
    """A run as a spline, and the times at which its liveliest state rises through its middle."""

    def __init__(self, solution: Solution) -> None:
        ts, ys = _uniform_states(solution)
        late = ys[len(ys) // 2 :]
        self.positive = np.asarray((ys > 0).all(0))
        values = np.where(self.positive, np.log(np.where(self.positive, ys, 1)), ys)
        self.spline, self.start = CubicSpline(ts, values), ts[0]
        # A state on its way out sinks from each stretch to the next, however it wiggles.
        peaks = np.array([abs(part).max(0) for part in np.array_split(late, 4)])
        self.fading = (peaks[1:] <= 0.8 * peaks[:-1]).all(0) & (peaks[-1] < 1e-3 * abs(ys).max(0))
        self.fading |= peaks[-1] < 1e-250
        liveliness = np.ptp(late, axis=0) / (abs(late).max(0) + 1e-300) * ~self.fading
        if liveliness.max() < 1e-9:
            raise JaxplanktonError(
                "The simulation ends at an equilibrium, so it shows no cycle. Try another history, "
                "or start from a Hopf point."
            )
        tail = values[len(ys) // 2 :]
        self.weights = (liveliness > 1e-3 * liveliness.max()) / (np.ptp(tail, axis=0) + 1e-300)
        # The largest share of a state's range that lies between two samples.
        self.leap = (abs(np.diff(tail, axis=0)) * self.weights).max()
        options = (self._rises(ts, ys[:, i], values[:, i], i) for i in np.argsort(-liveliness))
        self.rises = next((rises for rises in options if rises.size >= 2), np.zeros(0))
        if not self.rises.size:
            raise JaxplanktonError(
                "The simulation does not complete a loop. Run it for longer; if it settles "
                "instead, try another history or start from a Hopf point."
            )

    def _rises(self, ts: np.ndarray, y: np.ndarray, values: np.ndarray, state: int) -> np.ndarray:
        """The level comes from the shortest end of the run that holds several loops."""
        if not self.weights[state]:
            return np.zeros(0)
        for share in (8, 4, 2, 1):
            end = y[-max(len(y) // share, 2) :]
            middle = (end.min() + end.max()) / 2
            if np.count_nonzero((end[:-1] < middle) & (end[1:] >= middle)) >= 3:
                break
        level = math.log(middle) if self.positive[state] else middle
        before = np.flatnonzero((values[:-1] < level) & (values[1:] >= level))
        before = before[-2 * _MOST_LOOPS - 1 :]
        low, high = ts[before], ts[before + 1]

        def height(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.spline(t)[:, state] - level, self.spline(t, 1)[:, state]

        return root_between(height, (low + high) / 2, low, high, rising=True, steps=12)

    def mismatch(self, loops: int) -> float:
        """How far the last `loops` differ from those before, as far as the run goes back."""
        end, begin = self.rises[-1], self.rises[-1 - loops]
        ages = np.linspace(0, min(end - begin, begin - self.start), 64 * loops)
        gap = (self.spline(end - ages) - self.spline(begin - ages)) * self.weights
        return float(np.sqrt(np.mean(gap**2)))

    def candidates(self) -> list[int]:
        """Numbers of loops: the fewest that repeat well, those that repeat better, the rest."""
        most = min(max((self.rises.size - 1) * 2 // 3, 1), _MOST_LOOPS)
        gaps = np.array([self.mismatch(loops) for loops in range(1, most + 1)])
        first = int(np.argmax(gaps <= max(5 * gaps.min(), 1e-3)))
        better = [i for i in range(first + 1, most) if gaps[i] < 0.5 * gaps[:i].min()]
        rest = [i for i in range(most) if i != first and i not in better]
        return [1 + i for i in (first, *better, *rest)][:_MOST_ATTEMPTS]

    @property
    def growing(self) -> bool:
        """Whether the last loop is larger than the one before."""
        loops = zip(self.rises[-3:], self.rises[-3:][1:], strict=False)
        sizes = [np.ptp(self.spline(np.linspace(*x, 200)), axis=0) @ self.weights for x in loops]
        return sizes[-1] > sizes[0]

    def cycle(self, equations: Collocation, loops: int) -> Cycle:
        begin, end = self.rises[-1 - loops], self.rises[-1]
        ends = self.spline([begin, end])

        def sampled(edges: np.ndarray) -> Cycle:
            phases = mesh.node_phases(edges)
            values = self.spline(begin + phases * (end - begin))
            values -= (phases[:, None] - 0.5) * (ends[1] - ends[0])  # closes the curve
            states = unlog(self.positive, values) * ~self.fading
            plain = Cycle(edges, states, np.zeros_like(self.positive), np.log(end - begin))
            return equations.with_logarithms(equations.with_pools(plain))

        # The first mesh follows the length of the curve, so that it misses no spike.
        inner = self.spline.x[(self.spline.x > begin) & (self.spline.x < end)]
        times, count = np.concatenate([[begin], inner, [end]]), 32 * loops
        edges = (times - begin) / (end - begin)
        claims = (abs(np.diff(self.spline(times), axis=0)) * self.weights).max(1)
        claims += claims.sum() * mesh.widths(edges)
        cycle = sampled(mesh.place_edges(edges, claims, np.zeros(0), count))
        for _ in range(6):
            count = max(_GUESS.intervals_for(cycle, 0), count)
            claims = mesh.demand(cycle.edges, cycle.errors)
            cycle = sampled(mesh.place_edges(cycle.edges, claims, np.zeros(0), count))
            if cycle.errors.max() <= _GUESS.rtol:
                break
        return cycle


def _refine_outwards(
    equations: Collocation, cycle: Cycle, accuracy: Accuracy, growing: bool
) -> Solved:
    """From a spiral that is still far inside its cycle, Newton's method finds the centre."""
    for _ in range(10 if growing else 0):
        try:
            return refine(equations, cycle, accuracy)
        except Failure as failure:
            if failure.status != Status.CONSTANT_ORBIT:
                raise
        cycle = equations.with_pools(cycle._replace(values=cycle.states + 2 * swing(cycle)))
    return refine(equations, cycle, accuracy)


def _solutions(
    equations: Collocation, record: _Record, accuracy: Accuracy
) -> Iterator[Solved | Failure]:
    for loops in record.candidates():
        try:
            cycle = record.cycle(equations, loops)
            solved = _refine_outwards(equations, cycle, accuracy, record.growing)
            yield with_least_period(equations, solved, accuracy)
        except Failure as failure:
            yield failure


def _search(equations: Collocation, record: _Record, accuracy: Accuracy) -> Solved:
    outcomes = []
    for outcome in _solutions(equations, record, accuracy):
        if isinstance(outcome, Failure):
            if outcome.status == Status.MESH_TOO_COARSE:
                raise outcome
        elif floquet(equations, outcome.cycle, outcome.linear).unstable <= 0:
            return outcome
        outcomes.append(outcome)
    found = next((x for x in outcomes if isinstance(x, Solved)), None)
    if found is None:
        raise outcomes[0]
    return found


def _continued(solution: Solution) -> Solution:
    """More of the same run, sampled densely."""
    (ts, ys), system = _uniform_states(solution), System(solution.model)
    history = {
        name: jax.tree_util.Partial(_between_samples, ts, values)
        for index, (name, values) in enumerate(zip(system.states, ys.T, strict=True))
        if index != system.balance
    }
    span = min(ts[-1] - ts[0], _DENSE_SAMPLES / 32 * np.median(np.diff(ts)))
    times = ts[-1] + np.linspace(0, span, _DENSE_SAMPLES)
    unchecked = None if solution.dt is None else math.inf
    return simulate(solution.model, history, times, dt=solution.dt, rtol=unchecked)


def _between_samples(ts: Array, values: Array, t: Array) -> Array:
    return jnp.interp(t, ts, values)


def cycle_of_run(equations: Collocation, solution: Solution, accuracy: Accuracy) -> Solved:
    """The attracting cycle that the run nears, or else the cycle that it comes closest to.

    Where the samples are too far apart to trace it, the run is continued with closer ones.
    """
    with np.errstate(all="ignore"):
        record = _Record(solution)
        if record.leap < 0.75:
            try:
                return _search(equations, record, accuracy)
            except Failure:
                if record.leap < 0.1:
                    raise
        return _search(equations, _Record(_continued(solution)), accuracy)
