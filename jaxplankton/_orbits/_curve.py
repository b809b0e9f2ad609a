"""What the function `curve` does for a special point of cycles, and its result, `OrbitCurve`.

This module finds the first point of the curve and collects the result. The equations of the curve
are in `_branches/_two_parameters.py`.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._backend import on_host
from .._continuation import Curve, Interval, checked_curve_ranges
from .._core import JaxplanktonError, Status, TableContents, warn
from .._solve import ContinuationPoint
from .._system import System, parameter_value
from ._branches import (
    ON_CIRCLE,
    CycleBifurcationCurve,
    CycleBranchCurve,
    SolvedCycle,
    coordinates_of,
    log_period_normal,
    orbit_of,
    problem_over,
    relocate_orbit_point,
    trace_of_point,
)
from ._collocation import CollocationFailure, Cycle, MeshAccuracy, mesh
from ._floquet import floquet_spectrum, fold_null_vector, resident_cycle
from ._orbit import ORBIT_RTOL, error_for
from ._point import OrbitPoint
from ._result import Orbit, extremes_by_name

_ACCURACY = MeshAccuracy(ORBIT_RTOL)
# A cycle that stands for a homoclinic loop has its period multiplied by the first, unless the
# logarithm of a trough falls to the second before that.
_HOMOCLINIC_PERIOD_RATIO = 32
_LOWEST_LOG_TROUGH = -150


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrbitCurve(Curve):
    """A curve of bifurcations of cycles in two parameters, which `curve` makes of an `OrbitPoint`.

    It is a `Curve` that also has a cycle at each entry. The arrays are in order along the curve,
    and the DataFrame has a row for each entry.

    Attributes:
        kind: the kind of the bifurcation, as in `OrbitPoint`.
        states: the names of the states.
        values: the values of each of the two parameters, by name.
        y: the mean of each cycle, with a column for each state.
        omega: the angular frequency of each cycle, 2 pi over its period.
        mode: the spatial mode on a curve of Turing points, and otherwise 0.
        unstable: how many multipliers lie outside the unit circle besides the critical ones, or -1
            if unknown. Where it is 0, the curve bounds a region of stable cycles.
        points: always empty, since no points of codimension two are located.
        turns: by name, the indices of the entries at which that parameter has an extreme.
        ends: why each of the two ends is there.
        units: the model's units, for labels.
        orbits: the cycles.
        periods: their periods.
        minima: their least values, with a column for each state.
        maxima: their greatest values, likewise.

    Example:
        ```python
        import jaxplankton as jpk
        import numpy as np

        model = jpk.models.DelayedLKE.preset("C", q=0.0295)
        run = jpk.simulate(model, [0.17, 0.3], np.linspace(0, 1500, 3001))
        doubling = jpk.orbit_branch(model, run, "q", (0.028, 0.03), max_step=0.3).points[0]
        curve = jpk.curve(model, doubling, {"q": (0.02, 0.04), "tau": (10, 10.1)}, max_step=0.1)
        print(curve.values["q"], curve.periods)
        ```
    """

    orbits: tuple[Orbit, ...]
    periods: Float[np.ndarray, " nodes"]
    minima: Float[np.ndarray, "nodes states"]
    maxima: Float[np.ndarray, "nodes states"]

    def _table(self) -> TableContents:
        extremes = extremes_by_name(self.states, self.minima, self.maxima)
        return {**self.values, "period": self.periods, **extremes, "unstable": self.unstable}


def _point_in_box(
    system: System, point: OrbitPoint, box: Mapping[str, tuple[float, float]]
) -> tuple[System, Cycle]:
    """The system at its own point of this kind within the box, and the cycle there.

    The second parameter is tried at the point's value, and then at the system's.
    """
    name, second = box
    cause = "it lies outside the ranges"
    values = np.clip(
        [float(parameter_value(point.model, second)), system.float_value(second)], *box[second]
    )
    for value in dict.fromkeys(values.tolist()):
        try:
            located, cycle = relocate_orbit_point(
                system.with_values({second: value}), point, _ACCURACY
            )
        except (JaxplanktonError, CollocationFailure):
            cause = Status.POINT_LOST.message
            continue
        low, high = box[name]
        if low <= located.float_value(name) <= high:
            return located, cycle._replace(parameter=np.array([located.float_value(name), value]))
    raise JaxplanktonError(f"No curve can start from {point!r}: {cause}.")


class _HomoclinicApproach(CycleBranchCurve):
    """A branch that goes on past where its period counts as diverging."""

    def termination_reason(self, node: ContinuationPoint) -> str | None:
        cycle: Cycle = node.problem_data.cycle
        is_long = cycle.period > _HOMOCLINIC_PERIOD_RATIO * self.visited[0].cycle.period
        is_low = (cycle.states.min(0) < _LOWEST_LOG_TROUGH)[cycle.in_logs].any()
        return "long" if is_long or is_low else None


def _lengthen_period(system: System, name: str, box: Interval, cycle: Cycle) -> Cycle:
    """Follow a cycle closer to its homoclinic loop, in the first of its two parameters.

    The period at which a branch has ended is long enough there, but need not be elsewhere.
    """
    value, second_value = cycle.parameter
    nearby = np.clip(value + (abs(value) or 1) * np.array([-0.5, 0.5]), *box)
    curve = _HomoclinicApproach(problem_over(system, [name], nearby), nearby, _ACCURACY)
    curve.tracks_stability = False
    start = curve.solve(cycle._replace(parameter=value), log_period_normal(cycle))
    if start is None:
        return cycle
    path = curve.path_from(start, max_step=0.15, max_points=100)
    longest = max(
        (point.problem_data.cycle for point in path.nodes), key=lambda cycle: cycle.period
    )
    return longest.without_pools()._replace(parameter=np.array([longest.parameter, second_value]))


def _critical_angle(curve: CycleBifurcationCurve, cycle: Cycle) -> float:
    """The angle of the complex multiplier that is nearest to the unit circle."""
    spectrum = floquet_spectrum(curve.problem, curve.problem.with_pools(cycle))
    multipliers = spectrum.spatial.get(curve.point.mode, spectrum.resident)
    upper = multipliers[multipliers.imag > 0]
    return float(np.angle(min(upper, key=lambda multiplier: abs(abs(multiplier) - 1), default=1j)))


def _first_point(curve: CycleBifurcationCurve, cycle: Cycle) -> ContinuationPoint:
    """Solve for the curve near this cycle with the second parameter held, or else the first."""
    problem = curve.problem
    point = curve.point
    angle = float(np.angle(point.multiplier))
    if point.invaders:
        trace, _ = trace_of_point(problem, point, cycle)
        cycle = trace.without_pools()
    elif curve.has_angle:
        angle = _critical_angle(curve, cycle)

    # Only the scales of this point are used, so any tangent will do.
    unsolved = curve.point_of(SolvedCycle(problem, cycle, tangent=cycle, reference=cycle))
    first_axis, second_axis = np.eye(2, unsolved.u.size, unsolved.u.size - 2)
    for held, across in ((second_axis, first_axis), (first_axis, second_axis)):
        if point.kind == "cycle_fold":  # There no parameter leads across the curve.
            across = coordinates_of(fold_null_vector(problem, problem.with_pools(cycle)), cycle)
        start = curve.solve_across(cycle, held, curve.unit_normal(unsolved, across), angle)
        if start is not None:
            curve.max_amplitudes = start.problem_data.amplitudes
            return curve.prepare_next_step(start)
    raise JaxplanktonError(
        "No curve starts near this point: Newton's method did not converge. Locate it again with "
        "`orbit_branch`."
    )


def _turning_points(values: np.ndarray) -> np.ndarray:
    """The indices at which a sequence turns round, by more than its error."""
    steps = np.diff(values)
    (significant,) = np.nonzero(abs(steps) > 1e-7 * abs(values).max())
    signs = np.sign(steps[significant])
    turns = []
    for i in np.flatnonzero(np.diff(signs)):
        between = slice(significant[i] + 1, significant[i + 1] + 1)
        turns.append(between.start + np.argmax(signs[i] * values[between]))
    return np.array(turns, int)


def _count_unstable(solved: SolvedCycle, point: OrbitPoint) -> int:
    """How many multipliers lie outside the unit circle, besides the critical ones."""
    if point.kind == "homoclinic" or not solved.has_known_stability:
        return -1
    moduli = abs(solved.spectrum.deciding)
    critical = 1 if point._real_multiplier or point.invaders else 2
    nearest = np.argsort(abs(moduli - 1))[:critical]
    moduli[nearest[abs(moduli[nearest] - 1) < ON_CIRCLE]] = 0
    return int(np.count_nonzero(moduli > 1))


def _follow_both_ways(
    curve: CycleBifurcationCurve, start: ContinuationPoint, max_step: float, max_points: int
) -> tuple[list[SolvedCycle], tuple[str, str]]:
    """The cycles in order along the curve, and the reasons for its two ends."""
    forward = curve.path_from(start, max_step, max_points)
    backward = forward
    points = forward.nodes
    if forward.reason != "closed":
        backward = curve.path_from(start.reversed(), max_step, max_points)
        points = [*reversed(backward.nodes[1:]), *forward.nodes]
    ends = (curve.end_reason(backward), curve.end_reason(forward))
    return [point.problem_data for point in points], ends


@on_host()
def curve_of_cycles(
    system: System,
    point: OrbitPoint,
    bounds: Mapping[str, tuple[float, float]],
    max_step: float,
    max_nodes: int,
) -> OrbitCurve:
    """Follow a special point of cycles both ways in two parameters; see `curve`."""
    box = checked_curve_ranges(system, point.parameter, bounds)  # with the point's parameter first
    system, cycle = _point_in_box(system, point, box)
    if point.kind == "homoclinic":
        cycle = _lengthen_period(system, point.parameter, box[point.parameter], cycle)

    names = list(box)
    ranges = np.array(list(box.values()))
    problem = problem_over(system, names, ranges)
    typical_sizes = np.where(cycle.parameter == 0, 1, abs(cycle.parameter))
    curve = CycleBifurcationCurve(problem, ranges, _ACCURACY, point, typical_sizes)
    try:
        start = _first_point(curve, cycle)
        along_curve, ends = _follow_both_ways(curve, start, max_step, max_nodes)
    except CollocationFailure as failure:
        raise error_for(failure) from None

    cycles = [solved.cycle for solved in along_curve]
    if point.invaders:
        cycles = [
            resident_cycle(problem, trace, curve.invading, curve.accuracy) for trace in cycles
        ]
    orbits = tuple(
        orbit_of(problem, cycle, solved.error)
        for cycle, solved in zip(cycles, along_curve, strict=True)
    )
    periods = np.array([np.asarray(orbit.period) for orbit in orbits])
    means = [
        mesh.quadrature_weights(cycle.mesh_points) @ cycle.times_pace(cycle.densities())
        for cycle in cycles
    ]
    values = {
        name: np.array([cycle.parameter[names.index(name)] for cycle in cycles]) for name in bounds
    }
    result = OrbitCurve(
        kind=point.kind,
        states=system.states,
        values=values,
        y=np.array(means),
        omega=2 * np.pi / periods,
        mode=point.mode,
        unstable=np.array([_count_unstable(solved, point) for solved in along_curve]),
        points=(),
        turns={name: _turning_points(column) for name, column in values.items()},
        ends=ends,
        units=system.units,
        orbits=orbits,
        periods=periods,
        minima=np.array([np.asarray(orbit.minima) for orbit in orbits]),
        maxima=np.array([np.asarray(orbit.maxima) for orbit in orbits]),
    )
    if {"stalled", "mesh_too_coarse"} & set(ends):
        warn(f"{repr(result).splitlines()[0]} could not be followed further. Is it smooth there?")
    return result
