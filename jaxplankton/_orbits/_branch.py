"""The function `orbit_branch`, which follows a cycle in one parameter, and its result."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._backend import on_host, on_suitable_device
from .._continuation import (
    Interval,
    Point,
    check_max_step,
    checked_range,
    intervals_where,
    nondegenerate_range,
    threshold,
)
from .._core import Result, Status, TableContents, check_count, format_listing, format_names, warn
from .._run import is_scarce, rounding_message, underflow_floor
from .._system import Model, System, lower_periodic, positivity, require_concrete
from ._branches import (
    ON_CIRCLE,
    CycleBranchCurve,
    OrbitBranchEnd,
    SolvedCycle,
    branch_curve_over,
    orbit_of,
)
from ._collocation import CollocationFailure
from ._half_branches import HalfBranch, halves_from, points_of_half
from ._orbit import ORBIT_RTOL, CycleSource, check_start, checked_accuracy, error_for
from ._point import OrbitPoint
from ._result import Orbit, extremes_by_name

# The reasons for an end that bring a warning, and what that says.
_UNFINISHED = {
    "stalled": "the corrector failed however short the step; try a smaller rtol",
    "mesh_too_coarse": Status.MESH_TOO_COARSE.message,
    "negative": "a state would turn negative; if it may, allow that in state_bounds()",
    "max_orbits": "it has max_orbits cycles; raise that, or max_step",
}
_FAILED = ("stalled", "mesh_too_coarse")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrbitBranch(Result):
    """One connected curve of cycles over a parameter, as `orbit_branch` returns it.

    The arrays have an entry for each cycle, in order along the branch, and the special points are
    among the entries. `branch[i]` is one of the `orbits`, and the DataFrame has a row for each.

    Attributes:
        parameter: the name of the parameter.
        states: the names of the states.
        orbits: the cycles.
        values: the parameter's value at each.
        periods: their periods.
        minima: their least values, with a column for each state.
        maxima: their greatest values, likewise.
        unstable: how many of their multipliers lie outside the unit circle, or -1 if unknown.
        largest_multiplier: the largest modulus among their multipliers but the trivial one.
        points: the bifurcations, as `OrbitPoint`s in order along the branch.
        ends: the two ends, each with the parameter's `.value` and a `.reason`. That is "bound" at
            an end of the range; "hopf" or "border" where the cycle shrinks to an equilibrium;
            "period_doubling" where its period halves; "transcritical" where a species dies out;
            "diverging_period"; "negative" where a state that may not be negative reaches zero; or
            "closed". With "stalled", "mesh_too_coarse" or "max_orbits", the
            branch could not be followed further.
        stable: whether each cycle is stable.
        absent: the names of the states that are zero along the whole branch.

    Example:
        ```python
        import jaxplankton as jpk
        import numpy as np

        model = jpk.models.RosenzweigMacArthur()
        run = jpk.simulate(model, [0.3, 0.3], np.linspace(0, 400, 801))
        branch = jpk.orbit_branch(model, run, "K", (0.65, 0.75), max_step=0.3)
        print(branch.stable_intervals(), branch[-1].period)
        table = branch.to_dataframe()
        ```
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
    ends: tuple[OrbitBranchEnd, OrbitBranchEnd]

    @property
    def stable(self) -> Bool[np.ndarray, " orbits"]:
        """Whether each cycle is known to have no multiplier outside the unit circle."""
        return self.unstable == 0

    @property
    def absent(self) -> tuple[str, ...]:
        """The names of the states that are zero along the whole branch."""
        return tuple(itertools.compress(self.states, ~np.any([self.minima, self.maxima], (0, 1))))

    def stable_intervals(self) -> list[Interval]:
        """The ranges of the parameter over which the branch has a stable cycle.

        Returns:
            A list of pairs `(low, high)`. A range that reaches an end of the branch includes it.
        """
        first, last = self.ends
        stable_with_ends = np.pad(self.stable, 1, mode="edge")
        return intervals_where(stable_with_ends, first.value, self.values, last.value)

    def __len__(self) -> int:
        return len(self.orbits)

    def __getitem__(self, index: int) -> Orbit:
        return self.orbits[index]

    def _table(self) -> TableContents:
        return {
            self.parameter: self.values,
            "period": self.periods,
            **extremes_by_name(self.states, self.minima, self.maxima),
            "unstable": self.unstable,
            "largest_multiplier": self.largest_multiplier,
        }

    def _text(self) -> str:
        without = f" without {format_names(self.absent)}" if self.absent else ""
        title = (
            f"Branch of {len(self)} cycles{without} over {self.parameter}, from {self.ends[0]} to "
            f"{self.ends[1]}; periods {self.periods.min():.6g} to {self.periods.max():.6g}"
        )
        return format_listing(title, self.points)


def join_halves(curve: CycleBranchCurve, halves: list[HalfBranch]) -> OrbitBranch:
    """The branch that runs from the end of the first half to the end of the second."""
    backward, forward = halves
    of_backward = points_of_half(curve, backward)
    of_forward = points_of_half(curve, forward)
    special = of_backward.by_cycle | of_forward.by_cycle
    path = [*reversed(backward.path.nodes), *forward.path.nodes[1:]]
    cycles: list[SolvedCycle] = [point.problem_data for point in path]
    orbits = tuple(orbit_of(curve.problem, solved.cycle, solved.error) for solved in cycles)

    def value_of(solved: SolvedCycle) -> float:
        # An invasion is located more closely than by its cycle on the path.
        return special[solved].value if solved in special else solved.cycle.parameter

    def count_unstable(solved: SolvedCycle) -> int:
        if not solved.has_known_stability:
            return -1
        radius = 1 + ON_CIRCLE if solved in special else 1  # A critical multiplier does not count.
        return int(np.count_nonzero(abs(solved.spectrum.deciding) > radius))

    def largest_multiplier(solved: SolvedCycle) -> float:
        if not solved.has_known_stability:
            return np.nan
        return abs(solved.spectrum.deciding).max(initial=0)

    return OrbitBranch(
        parameter=curve.problem.name,
        states=curve.problem.system.states,
        orbits=orbits,
        values=np.array([value_of(solved) for solved in cycles]),
        periods=np.array([np.asarray(orbit.period) for orbit in orbits]),
        minima=np.array([np.asarray(orbit.minima) for orbit in orbits]),
        maxima=np.array([np.asarray(orbit.maxima) for orbit in orbits]),
        unstable=np.array([count_unstable(solved) for solved in cycles]),
        largest_multiplier=np.array([largest_multiplier(solved) for solved in cycles]),
        points=(*reversed(of_backward.points), *of_forward.points),
        ends=(of_backward.end, of_forward.end),
    )


@on_host()
def _diagnose_trough(last: Orbit) -> str | None:
    """Why a branch has failed at this cycle, if the cause is underflow or rounding in a trough."""
    system = System(last.model)
    minima = np.asarray(last.minima)
    maxima = np.asarray(last.maxima)
    near_floor = (minima >= 0) & (minima < 1e40 * underflow_floor(float) * maxima)
    if near_floor.any():
        name = system.states[near_floor.argmax()]
        return f"the trough of {name!r} nears the smallest numbers. Only `simulate` goes deeper"

    at_maxima = system.arrangement.split(jnp.asarray(maxima))
    rounded = positivity(system, at_maxima, *jnp.zeros(2)).loses_digits
    rounded &= is_scarce(minima, maxima, 0.5)
    return rounding_message(system, system.states[rounded.argmax()]) if rounded.any() else None


def finalise_orbit_branch(branch: OrbitBranch, model: Model) -> OrbitBranch:
    """Make a branch ready for the user: warn if it stops short, and if the `model` is under `grad`,
    give the values of its points their derivatives and all its other numbers NaN ones."""
    for end, last in zip(branch.ends, (branch[0], branch[-1]), strict=True):
        if end.reason in _UNFINISHED:
            cause = _diagnose_trough(last) if end.reason in _FAILED else None
            where = f"{branch.parameter} = {end.value:.7g}"
            warn(f"The branch stops at {where}: {cause or end._cause or _UNFINISHED[end.reason]}.")

    points = tuple(point._with_derivatives(System(model)) for point in branch.points)
    numbers = ("orbits", "values", "periods", "minima", "maxima", "largest_multiplier", "ends")
    return dataclasses.replace(branch, points=points)._with_nan_derivatives(model, *numbers)


@on_suitable_device
def orbit_branch(
    model: Model,
    start: CycleSource,
    parameter: str,
    bounds: tuple[float, float],
    *,
    rtol: float = ORBIT_RTOL,
    points: int | None = None,
    max_step: float = 0.05,
    max_orbits: int = 1000,
) -> OrbitBranch:
    """Follow a cycle as one parameter changes, and locate its bifurcations.

    The branch is followed by pseudo-arclength continuation, so it goes round folds and includes
    unstable cycles. It locates period doublings, folds of cycles, torus points, branch points,
    invasions by absent species, and where a spatial mode first grows. It ends at a bound, a Hopf
    point, a border collision or a diverging period, or where the period halves or a species dies
    out, and says which. If it cannot go on, it warns and returns what it has.

    It runs outside `jit` and `vmap` only. Under `grad`, the `value` of each point has derivatives.

    Args:
        model: the model. It must not depend on time, or else its forcing must repeat.
        start: a Hopf point; an orbit or a solution of `simulate`, from which it goes both ways; or
            a period doubling or an invasion, from which it follows the cycle that is born there.
        parameter: the name of the parameter to vary.
        bounds: its range, as finite `(low, high)`.
        rtol: the error aimed at in each cycle, against the range of each state.
        points: a fixed number of points for each mesh, in place of one that grows to meet `rtol`.
        max_step: the longest step, as a share of the range and of the cycle's size, up to 0.5. A
            step in which a multiplier may have touched the unit circle is bisected.
        max_orbits: the most cycles on each side of the start.

    Returns:
        An `OrbitBranch` with the cycles, their stability, the bifurcations and the two ends.

    Raises:
        JaxplanktonError: if an argument does not fit the model, if the start is a point outside
            the bounds, or if no first cycle is found.

    Example:
        ```python
        import jaxplankton as jpk
        import numpy as np

        model = jpk.models.RosenzweigMacArthur()
        run = jpk.simulate(model, [0.3, 0.3], np.linspace(0, 400, 801))
        branch = jpk.orbit_branch(model, run, "K", (0.3, 0.75), max_step=0.3)
        print(branch.ends)  # from a Hopf point to the upper bound
        print(branch.values, branch.periods)
        ```
    """
    system = lower_periodic(model, "orbit_branch")
    check_start(system, start, "orbit_branch")
    system, start = require_concrete((system, start), "orbit_branch", "threshold")
    check_max_step(max_step, 0.5)
    check_count("max_orbits", max_orbits, 2)

    with on_host():
        asked = checked_range(system, parameter, bounds, finite=True)
        box = nondegenerate_range(system, parameter, *asked)
        # A point that was found in another parameter fixes the value of that one.
        if isinstance(start, Point) and start.parameter != parameter:
            system = system.with_values({start.parameter: threshold(system.model, start)})
        elif isinstance(start, OrbitPoint) and start.parameter != parameter:
            system = system.with_values({start.parameter: start.value})

        curve = branch_curve_over(system, parameter, box, checked_accuracy(rtol, points))
        try:
            branch = join_halves(curve, halves_from(curve, start, max_step, max_orbits))
        except CollocationFailure as failure:
            raise error_for(failure) from None
    return finalise_orbit_branch(branch, model)
