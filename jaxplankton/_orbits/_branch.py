"""`orbit_branch`: follow a cycle in one parameter, and collect what it meets."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.core
import numpy as np
from jaxtyping import Bool, Float, Int

from .._continuation import Point, threshold
from .._continuation._arclength import Node, Path
from .._continuation._diagram import Interval, merge_intervals
from .._continuation._locus import checked_range, workable_range
from .._core._errors import JaxplanktonError, require, warn
from .._core._model import Model, with_values
from .._stability._packing import check_for_analysis, known_values
from .._stability._tables import data_frame, listing
from ._cycle import Cycle
from ._floquet import flip_mode
from ._orbit import DEFAULT_RTOL, accuracy_for, check_start, failure_message, find_cycle
from ._path import Cycles, End, Sample
from ._point import OrbitPoint
from ._result import Orbit, make_orbit
from ._solve import Failure, part_of, refine
from ._starts import check_inside, departure, family_over, located_for

if TYPE_CHECKING:
    import pandas as pd

_ON_CIRCLE = 1e-2
_UNFINISHED = {
    "stalled": "the corrector failed however short the step; try a smaller rtol",
    "mesh_too_coarse": "the mesh no longer resolves the cycle; use more points",
    "max_orbits": "it has max_orbits cycles; raise that, or max_step",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrbitBranch:
    """One connected curve of cycles, in order along it.

    Each of the `orbits` has an entry in `values` (the parameter), `periods`, `minima`, `maxima`,
    `unstable` (the number of multipliers outside the unit circle, -1 if unknown) and
    `largest_multiplier` (its size, the trivial one aside). The special `points` are among the
    entries, and are listed in the order met. Each of the two `ends` has a `.reason` and a `.value`.
    """

    parameter: str
    states: tuple[str, ...]
    orbits: tuple[Orbit, ...]
    values: Float[np.ndarray, " orbits"]
    periods: Float[np.ndarray, " orbits"]
    minima: Float[np.ndarray, "orbits states"]
    maxima: Float[np.ndarray, "orbits states"]
    unstable: Int[np.ndarray, " orbits"]
    largest_multiplier: Float[np.ndarray, " orbits"]
    points: tuple[OrbitPoint, ...]
    ends: tuple[End, End]

    @property
    def stable(self) -> Bool[np.ndarray, " orbits"]:
        return self.unstable == 0

    def stable_intervals(self) -> list[Interval]:
        """The ranges of the parameter over which the branch has a stable cycle."""
        values = np.concatenate([[self.ends[0].value], self.values, [self.ends[1].value]])
        stable = np.pad(self.stable, 1, mode="edge")
        steps = np.sort([values[:-1], values[1:]], axis=0).T[stable[:-1] & stable[1:]]
        return merge_intervals((lo, hi) for lo, hi in steps.tolist())

    def __len__(self) -> int:
        return len(self.orbits)

    def __getitem__(self, index: int) -> Orbit:
        return self.orbits[index]

    def to_dataframe(self) -> "pd.DataFrame":
        columns = {self.parameter: self.values, "period": self.periods}
        for name, low, high in zip(self.states, self.minima.T, self.maxima.T, strict=True):
            columns |= {f"{name}_min": low, f"{name}_max": high}
        stability = {"unstable": self.unstable, "largest_multiplier": self.largest_multiplier}
        return data_frame({**columns, **stability})

    def __repr__(self) -> str:
        title = (
            f"Branch of {len(self)} cycles over {self.parameter}, from {self.ends[0]} to "
            f"{self.ends[1]}; periods {self.periods.min():.6g} to {self.periods.max():.6g}"
        )
        return listing(title, self.points)


def _orbit_of(sample: Sample) -> Orbit:
    cycle = sample.cycle
    return make_orbit(sample.family.model_at(cycle), cycle._replace(parameter=np.float64(0)))


def _point(kind: str, sample: Sample) -> OrbitPoint | None:
    """The point at an event, unless the multipliers show another cause for it."""
    others, cycle, mode = sample.floquet.others, sample.cycle, None
    if kind == "torus":
        others = others[others.imag > 1e-6]
    target = {"torus": np.exp(1j * np.angle(others)), "period_doubling": -1, "cycle_fold": 1}[kind]
    distances = abs(others - target)
    if not distances.min(initial=np.inf) < _ON_CIRCLE:
        return None
    if kind == "period_doubling":
        mode = flip_mode(sample.family, cycle)
    elif kind == "cycle_fold":
        mode = sample.tangent.without_pools()
        size = abs(mode.values / cycle.scale[: len(cycle.logged)]).max()
        mode = Cycle(mode.edges, mode.values / size, mode.logged, mode.log_period / size)
    name, multiplier = str(sample.family.name), others[distances.argmin()]
    return OrbitPoint(kind, name, np.float64(cycle.parameter), multiplier, _orbit_of(sample), mode)


def _points(path: Path) -> list[tuple[Node, OrbitPoint]]:
    found = [(node, _point(kind, node.data)) for kind, node in path.events]
    return [(node, point) for node, point in found if point is not None]


def _halving(problem: Cycles, last: Sample, end: End) -> OrbitPoint | None:
    """The period doubling of the shorter cycle, in which a branch has just ended."""
    reach = 2 * abs(end.value - last.cycle.parameter) + 1e-3 * problem.span
    box = max(end.value - reach, problem.box[0]), min(end.value + reach, problem.box[1])
    shorter = Cycles(problem.family, box, problem.accuracy, problem.spread)
    shorter.span = problem.span
    half = refine(problem.family, part_of(last.cycle, 2), problem.accuracy).cycle
    node = _node_at(shorter, half, 1.0)
    paths = (shorter.follow(x, max_step=0.02, most=20)[0] for x in (node, node.reversed()))
    points = (point for path in paths for _, point in _points(path))
    return next((point for point in points if point.kind == "period_doubling"), None)


def _node_at(problem: Cycles, cycle: Cycle, towards: float) -> Node:
    """The node of a solved cycle. At a fold the parameter cannot fix it, but the period can."""
    for normal in ([0.0, towards], [towards, 0.0]):
        node = problem.solve(cycle.without_pools(), np.append(np.zeros(cycle.states.size), normal))
        if node is not None:
            return node
    raise JaxplanktonError("The cycle is degenerate, so it starts no branch. Move off it.")


def _halves(problem: Cycles, start: Any, max_step: float, most: int) -> list[tuple[Path, End]]:
    """The branch on each side of the start; a bifurcation has only one side."""
    model, name, (lo, hi) = problem.family.model, str(problem.family.name), problem.box
    if isinstance(start, Point) or getattr(start, "kind", None) == "period_doubling":
        node, end = departure(problem, start)
        return [(Path([node], [], end.reason), end), problem.follow(node, max_step, most)]
    if isinstance(start, OrbitPoint) and start.kind == "cycle_fold":
        model, cycle = located_for(model, start, problem.accuracy)
        value = check_inside(problem, float(getattr(model, name)), "fold")
    else:
        value = float(np.clip(getattr(start.model, name, getattr(model, name)), lo, hi))
        cycle = find_cycle(with_values(model, {name: value}), start, problem.accuracy)
    node = _node_at(problem, cycle._replace(parameter=np.float64(value)), 1.0)
    problem.spread = node.data.spread
    first = problem.follow(node.reversed(), max_step, most)
    if first[1].reason == "closed":
        return [(Path([node], [], "closed"), End("closed", value)), first]
    return [first, problem.follow(node, max_step, most)]


def _assemble(problem: Cycles, halves: list[tuple[Path, End]]) -> OrbitBranch:
    sides, ends, critical = [], [], {}
    for path, end in halves:
        found = _points(path)
        critical |= {id(node.data): point for node, point in found}
        points = [point for _, point in found]
        halved = end.reason == "period_doubling" and len(path.nodes) > 1
        if halved and (point := _halving(problem, path.nodes[-1].data, end)):
            points, end = [*points, point], End(end.reason, float(point.value))
        sides.append(points)
        ends.append(end)
    samples = [node.data for node in (*halves[0][0].nodes[::-1], *halves[1][0].nodes[1:])]
    orbits = tuple(map(_orbit_of, samples))

    def unstable(sample: Sample) -> int:
        limit = 1 + _ON_CIRCLE if id(sample) in critical else 1
        return int(np.count_nonzero(abs(sample.floquet.others) > limit)) if sample.trusted else -1

    def column(field: str) -> np.ndarray:
        return np.array([np.asarray(getattr(found, field)) for found in orbits])

    largest = [abs(x.floquet.others).max(initial=0) if x.trusted else np.nan for x in samples]
    return OrbitBranch(
        parameter=str(problem.family.name),
        states=tuple(problem.family.model.states),
        orbits=orbits,
        values=np.array([sample.cycle.parameter for sample in samples]),
        periods=column("period"),
        minima=column("minima"),
        maxima=column("maxima"),
        unstable=np.array([unstable(sample) for sample in samples]),
        largest_multiplier=np.array(largest),
        points=(*sides[0][::-1], *sides[1]),
        ends=(ends[0], ends[1]),
    )


def orbit_branch(
    model: Model,
    start: Any,
    parameter: str,
    bounds: tuple[float, float],
    *,
    rtol: float = DEFAULT_RTOL,
    points: int | None = None,
    max_step: float = 0.05,
    max_orbits: int = 1000,
) -> OrbitBranch:
    """Follow a cycle through `bounds` in `parameter`, round any folds.

    It locates period doublings, folds of cycles and torus points. It ends at a bound, a Hopf
    point, a border collision, a diverging period, or where the period halves, and says which.

    Args:
        start: a Hopf point; an orbit or a solution, from which it goes both ways; or a period
            doubling, from which it follows the doubled cycle.
        rtol, points: as for `orbit`.
        max_step: the longest step, as a share of the range and of the cycle's size. Two points
            within one step can hide each other.
        max_orbits: the most cycles on each side of the start.
    """
    check_for_analysis(model, "orbit_branch")
    check_start(model, start, "orbit_branch")
    model, start = (known_values(x, "orbit_branch", "threshold") for x in (model, start))
    valid = isinstance(max_step, float | np.floating) and 1e-4 <= max_step <= 0.5
    require(valid, f"max_step must be between 0.0001 and 0.5, not {max_step!r}.")
    valid = isinstance(max_orbits, int | np.integer) and max_orbits >= 2
    require(valid, f"max_orbits must be a whole number from 2 up, not {max_orbits!r}.")
    with jax.core.eval_context():
        box = workable_range(
            model, parameter, *checked_range(model, parameter, bounds, finite=True)
        )
        if isinstance(start, Point) and start.parameter != parameter:
            model = with_values(model, {start.parameter: threshold(model, start)})
        elif isinstance(start, OrbitPoint) and start.parameter != parameter:
            model = with_values(model, {start.parameter: start.value})
        family, accuracy = family_over(model, parameter, box), accuracy_for(rtol, points)
        problem = Cycles(family, box, accuracy, np.zeros(len(model.states)))
        try:
            branch = _assemble(problem, _halves(problem, start, max_step, max_orbits))
        except Failure as failure:
            raise JaxplanktonError(failure_message(failure)) from None
    for end in branch.ends:
        if end.reason in _UNFINISHED:
            warn(f"The branch stops at {parameter} = {end.value:.7g}: {_UNFINISHED[end.reason]}.")
    return branch
