"""What `bifurcations` does for a forced model: find its cycles of one period, with no guess.

Branches are seeded from three sources in turn: the equilibria of the averaged equations, the
invasions that are met on the way, and simulations wherever the cycles found so far leave something
unexplained. The search is this library's own, and cannot prove that no branch is missing.
"""

import contextlib
import itertools
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from functools import partial
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from .._backend import on_host
from .._continuation import Diagram, Interval, nondegenerate_range, parameter_search_values
from .._core import JaxplanktonError, JaxplanktonWarning, warn
from .._stability import equilibria
from .._system import AveragedModel, System, default_start
from .._trajectories import simulate
from ._branch import OrbitBranch, join_halves
from ._branches import PARAMETER, CycleBranchCurve, problem_over
from ._checks import CycleRefusal, refine_until_checked
from ._collocation import (
    MIN_INTERVALS,
    CollocationFailure,
    CollocationProblem,
    Cycle,
    MeshAccuracy,
    is_nonnegative,
    is_population,
    is_zero,
    solve_adaptively,
    solve_aligned,
)
from ._floquet import floquet_spectrum, peaks
from ._guesses import cycle_of_run, forced_guess
from ._half_branches import HalfBranch, halves_from_birth, halves_from_cycle
from ._orbit import ORBIT_RTOL, error_for
from ._point import OrbitPoint

_MAX_BRANCHES = 100
_MAX_ORBITS = 1000  # on each side of a seed
_PERIODS_IN_RUN = 40
_SAMPLES_PER_PERIOD = 128
_ACCURACY = MeshAccuracy(ORBIT_RTOL)
_COMPARED_PHASES = (np.arange(16) + 0.37) / 16  # from t = 0, and off any round time of a pulse


def _sampled_densities(cycle: Cycle) -> np.ndarray:
    return cycle.densities(cycle.without_pools().at(_COMPARED_PHASES - cycle.shift))


@contextlib.contextmanager
def _passing_over_failure() -> Generator[None]:
    """A seed may lead nowhere. But a diagram without a cycle that was refused would be wrong."""
    try:
        yield
    except CycleRefusal as refusal:
        raise error_for(refusal) from None
    except CollocationFailure:
        pass


def _is_same_cycle(a: Cycle, b: Cycle) -> bool:
    return bool((abs(_sampled_densities(a) - _sampled_densities(b)) <= 1e-4 * peaks(a)).all())


def _is_same_point(a: OrbitPoint, b: OrbitPoint, span: float) -> bool:
    alike = (a.kind, a.invaders, a.orbit.absent) == (b.kind, b.invaders, b.orbit.absent)
    near = abs(a.value - b.value) < 1e-5 * span
    return alike and near and np.allclose(a.orbit.maxima, b.orbit.maxima, rtol=1e-2, atol=0)


class _ForcedDiagramBuilder:
    """Follows each seed that lies on no known branch, and then the branches that it meets.

    Attributes:
        branches: those found so far.
        points: their special points, each once.
    """

    def __init__(self, problem: CollocationProblem, box: Interval, max_step: float) -> None:
        self.branches: list[OrbitBranch] = []
        self.points: list[OrbitPoint] = []
        self._problem = problem
        self._box = box
        self._span = box[1] - box[0]
        self._max_step = max_step
        self._switched_invasions: list[OrbitPoint] = []  # whose branch with the invader is known
        self._partly_negative: list[Cycle] = []
        self._pending_invasions: deque[OrbitPoint] = deque()

    def _cycles_at(self, value: float) -> Iterator[Cycle]:
        """The cycles of the known branches at this value of the parameter, solved one by one."""
        for branch in self.branches:
            offsets = branch.values - value
            for i in np.flatnonzero(offsets[:-1] * offsets[1:] <= 0).tolist():
                nearest = i + 1 if abs(offsets[i + 1]) < abs(offsets[i]) else i
                cycle = jax.tree.map(np.asarray, branch[nearest]._cycle)
                guess = self._problem.with_pools(cycle._replace(parameter=np.float64(value)))
                guess = self._problem.choose_logarithms(guess, min_ratio=1)
                with contextlib.suppress(CollocationFailure):
                    yield solve_aligned(self._problem, guess, rough_guess=True).cycle

    def _new_curve(self) -> CycleBranchCurve:
        if len(self.branches) == _MAX_BRANCHES:
            raise JaxplanktonError(f"Over {_MAX_BRANCHES} branches of cycles. Narrow the range.")
        return CycleBranchCurve(self._problem, np.array(self._box), _ACCURACY)

    def _is_known(self, cycle: Cycle) -> bool:
        return any(_is_same_cycle(cycle, known) for known in self._cycles_at(cycle.parameter))

    def _is_switched(self, invasion: OrbitPoint) -> bool:
        known = self._switched_invasions
        return any(_is_same_point(invasion, other, self._span) for other in known)

    def _keep_if_new(self, curve: CycleBranchCurve, halves: list[HalfBranch]) -> None:
        final_invasions = [half.invasion for half in halves if half.invasion is not None]
        # A known branch is easily missed next to its ends, so the middle of this one is tried too.
        path = [point for half in halves for point in half.path.nodes]
        values = np.array([point.u[PARAMETER] for point in path])
        middle = path[abs(values - (values.min() + values.max()) / 2).argmin()]
        if any(map(self._is_switched, final_invasions)) or self._is_known(
            middle.problem_data.cycle
        ):
            return

        branch = join_halves(curve, halves)
        self.branches.append(branch)
        self._switched_invasions += final_invasions
        for point in branch.points:
            if not any(_is_same_point(point, known, self._span) for known in self.points):
                self.points.append(point)
                if point.invaders:
                    self._pending_invasions.append(point)

    def _follow_guess(self, guess: Cycle) -> None:
        """Solve from a guess with pools, and follow the cycle unless it is negative or known."""
        cycle = solve_adaptively(self._problem, guess, _ACCURACY).cycle
        is_negative = is_nonnegative(-cycle.densities()) & ~self._problem.signed
        if is_population(cycle, self._problem.signed):
            self._follow_cycle(cycle)
        elif not is_negative.any():
            self._partly_negative.append(cycle)

    def _follow_cycle(self, cycle: Cycle) -> None:
        if not self._is_known(cycle):
            cycle, _ = refine_until_checked(self._problem, cycle, _ACCURACY)
            curve = self._new_curve()
            self._keep_if_new(curve, halves_from_cycle(curve, cycle, self._max_step, _MAX_ORBITS))

    def add_signed_seeds(self) -> None:
        """If no cycle keeps every state from zero up, they are no populations, and the cycles that
        swing through zero are followed after all."""
        if not any(branch.maxima.any() for branch in self.branches):
            for cycle in self._partly_negative:
                with _passing_over_failure():
                    self._follow_cycle(cycle)

    def _follow_other_branch(self, invasion: OrbitPoint) -> None:
        """Two branches cross at an invasion. Follow the one on which it was not met."""
        curve = self._new_curve()
        if self._is_switched(invasion):
            # The residents' own branch, from just beside the point.
            towards_middle = np.mean(self._box) - invasion.value or self._span
            beside = invasion.value + 1e-4 * towards_middle
            resident = jax.tree.map(np.asarray, invasion.orbit._cycle)._replace(parameter=beside)
            with _passing_over_failure():
                self._follow_guess(self._problem.with_pools(resident))
            return
        try:
            halves = halves_from_birth(curve, invasion, self._max_step, _MAX_ORBITS)
            self._keep_if_new(curve, halves)
            self._switched_invasions.append(invasion)
        except CycleRefusal as refusal:
            raise error_for(refusal) from None
        except CollocationFailure:
            warn(f"The cycle that is born at {invasion!r} could not be followed.")

    def add_seed(self, guess: Cycle) -> None:
        """Follow the branch near a guess with pools, and all that invasions connect to it."""
        with _passing_over_failure():
            self._follow_guess(guess)
        while self._pending_invasions:
            self._follow_other_branch(self._pending_invasions.popleft())

    def add_seed_by_run(self, value: float, start: np.ndarray) -> None:
        """Simulate from these states at this value of the parameter, and use the end as a seed."""
        system = self._problem.at([value])
        periods = np.linspace(0, _PERIODS_IN_RUN, _PERIODS_IN_RUN * _SAMPLES_PER_PERIOD + 1)
        ts = float(cast(Array, system.period)) * periods
        history = {
            name: start[i] for i, name in enumerate(system.states) if i != system.balance_index
        }
        try:
            with warnings.catch_warnings(action="ignore", category=JaxplanktonWarning):
                run = simulate(
                    system.model, history, ts, rtol=1e-3, max_steps=2**20, progress=False
                )
            cycle = cycle_of_run(CollocationProblem(system), run, _ACCURACY, periods=1).cycle
        except CycleRefusal as refusal:
            raise error_for(refusal) from None
        except (JaxplanktonError, CollocationFailure):
            return
        guess = cycle.without_pools()._replace(parameter=np.float64(value))
        self.add_seed(self._problem.with_pools(guess))

    def promising_starts(self, value: float, typical: np.ndarray) -> Iterator[np.ndarray]:
        """The states from which a run may find more at this value of the parameter.

        Those are a known cycle with a little of an invader that leads to no known one; and the
        `typical` state with every species, if no known cycle is stable.
        """
        cycles = list(self._cycles_at(value))
        spectra = [floquet_spectrum(self._problem, cycle, in_space=False) for cycle in cycles]
        for cycle, spectrum in zip(cycles, spectra, strict=True):
            for invader, multipliers in spectrum.invaders.items():
                present = ~is_zero(cycle) | np.isin(np.arange(typical.size), invader)
                grows = abs(multipliers[0]) > 1
                if grows and all(is_zero(other)[present].any() for other in cycles):
                    residents = _sampled_densities(cycle)[0]
                    yield np.where(is_zero(cycle), 0.01 * typical * present, residents)
        if not any(spectrum.unstable == 0 for spectrum in spectra):
            yield typical


def _averaged_equilibria(system: System) -> list[np.ndarray]:
    try:
        return [np.asarray(equilibrium.y) for equilibrium in equilibria(AveragedModel(system))]
    except JaxplanktonError:  # They are not isolated, or too many to list.
        return []


def _typical_state(system: System, steady_states: list[np.ndarray]) -> np.ndarray:
    """A state with every species present: the model's default start where that is not zero, or else
    half the species' largest value among the `steady_states`."""
    sizes = np.max(np.abs([np.zeros(system.size), *steady_states]), 0) / 2
    default = np.nan_to_num(default_start(system))
    fallback = 0.1 * (sizes.max() or 1)
    return np.where(default != 0, default, np.where(sizes != 0, sizes, fallback))


def _constant_states(y: np.ndarray, ts: np.ndarray) -> np.ndarray:
    return np.tile(y, (ts.size, 1))


@on_host()
def diagram_of_cycles(
    system: System, parameter: str, given: Interval, searches: int, max_step: float
) -> Diagram:
    """The branches over the `given` range, seeded at `searches` values of the parameter."""
    box = nondegenerate_range(system, parameter, *given)
    problem = problem_over(system, [parameter], box)
    values = parameter_search_values(*box, system.float_value(parameter), searches)
    steady = {value: _averaged_equilibria(problem.at([value])) for value in values}
    seeds = [(value, y) for value, steady_states in steady.items() for y in steady_states]
    seeds.sort(key=lambda seed: np.count_nonzero(seed[1]))  # The fewest species come first.

    builder = _ForcedDiagramBuilder(problem, box, max_step)
    with np.errstate(all="ignore"):
        for value, y in seeds:
            states_at = partial(_constant_states, y)
            builder.add_seed(forced_guess(problem, 1, 2 * MIN_INTERVALS, states_at, value))
        typical = _typical_state(system, list(itertools.chain(*steady.values())))
        for value in values:
            for start in builder.promising_starts(value, typical):
                builder.add_seed_by_run(value, start)
        builder.add_signed_seeds()

    branches = sorted(
        builder.branches, key=lambda branch: (len(branch.absent), branch.values.min())
    )
    points = sorted(builder.points, key=lambda point: point.value)
    return Diagram(parameter, tuple(branches), tuple(points), system.units)
