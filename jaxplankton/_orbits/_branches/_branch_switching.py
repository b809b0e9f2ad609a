"""Branch switching: the first cycle that is born at a Hopf point, a period doubling or an invasion.

The predictor is the solution at the bifurcation plus a small multiple of its critical
eigenfunction. The corrector holds that multiple fixed and leaves the parameter free, so that it
cannot fall back onto the old branch.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ..._continuation import Interval, Point, normal_form, relocate_point, threshold
from ..._core import JaxplanktonError, Status, require
from ..._run import check_period
from ..._solve import ContinuationPoint
from ..._system import System, pack
from .._collocation import (
    MIN_INTERVALS,
    CollocationFailure,
    CollocationProblem,
    Cycle,
    MeshAccuracy,
    VariableMask,
    homotopy_on_host,
    mesh,
    multiply_period,
    solve_adaptively,
    update_forcing,
    values_on_multiple,
)
from .._floquet import (
    eigenfunction_of,
    fixed_size,
    invaders_of,
    scale_states,
    seed_trace,
    size_weights,
)
from .._point import OrbitPoint
from ._cycle_curve import ParameterBox
from ._one_parameter import PARAMETER, CycleBranchCurve, OrbitBranchEnd
from ._solved_cycle import SolvedCycle

_FIRST_SHIFT = 2e-4  # of the range, between a bifurcation and the first cycle beyond it
_FIRST_SPLIT = 4e-3  # of a state's range, between the two loops of a cycle that has just doubled


def problem_over(
    system: System, names: Sequence[str], box: Interval | ParameterBox
) -> CollocationProblem:
    """The problem that serves all the values in these ranges. An infinite end stands for the
    system's own value."""
    box = np.reshape(box, (-1, 2))
    own_values = np.array([system.float_value(name) for name in names])[:, None]
    corners = np.where(np.isfinite(box), box, own_values).T
    ends = [system.with_value_vector(names, corner.tolist()) for corner in corners]
    for end in ends:
        check_period(end)
    return CollocationProblem(system, names, ends)


def branch_curve_over(
    system: System, name: str, box: Interval, accuracy: MeshAccuracy
) -> CycleBranchCurve:
    return CycleBranchCurve(problem_over(system, [name], box), np.array(box), accuracy)


def check_inside(curve: CycleBranchCurve, value: float, what: str) -> None:
    """Refuse a start whose parameter `value` is out of range. The message calls it `what`."""
    lo, hi = curve.box
    name = curve.problem.name
    outside = f"The {what} lies at {name} = {value:.7g}, outside the range ({lo:g}, {hi:g})."
    require(lo - 1e-9 * curve.span <= value <= hi + 1e-9 * curve.span, outside)


def relocate_orbit_point(
    system: System, point: OrbitPoint, accuracy: MeshAccuracy
) -> tuple[System, Cycle]:
    """The system at its own bifurcation of the kind of `point`, and the cycle there without pools.

    The point may have been found at other values of the other parameters.
    """
    cycle = jax.tree.map(np.asarray, point.orbit._cycle)
    start = point._start_for(system)
    at_point = {point.parameter: float(point.value)}
    unmoved = system.with_values(at_point)
    same_values = np.array_equal(pack(start.with_values(at_point)), pack(unmoved))
    if same_values and type(system.model) is type(point.model):
        return unmoved, cycle

    located = system.with_values({point.parameter: threshold(system.model, point)})
    problem = CollocationProblem(located)
    guess = problem.with_pools(homotopy_on_host(start, cycle, located, accuracy))
    return located, solve_adaptively(problem, guess, accuracy).cycle.without_pools()


def _step_off(
    curve: CycleBranchCurve, base: Cycle, direction: np.ndarray, size: float
) -> ContinuationPoint | None:
    """The cycle whose states differ from those of `base` by about `size * direction`."""
    scale = np.maximum(abs(direction).max(0), 1e-300)
    takes_part = scale > 1e-9 * abs(base.values).max(0)
    normal = np.where(takes_part | ~takes_part.any(), direction / scale / scale, 0)
    guess = base._replace(values=base.values + size * direction)
    return curve.solve(guess, np.append(normal.ravel(), [0.0, 0.0]))


def _shrink_until_solved(
    attempt: Callable[[float], ContinuationPoint | None], size: float
) -> ContinuationPoint:
    for _ in range(12):
        point = attempt(size)
        if point is not None:
            return point
        size /= 3
    raise CollocationFailure(Status.NOT_CONVERGED)


def _is_in_range(curve: CycleBranchCurve, first: ContinuationPoint, onset: float) -> bool:
    """Whether a first cycle is within the range, or excused by being born on one of its ends."""
    return curve.box[0] <= first.u[PARAMETER] <= curve.box[1] or onset in curve.box


def _switch_at_hopf(
    curve: CycleBranchCurve, point: Point
) -> tuple[ContinuationPoint, OrbitBranchEnd]:
    """The normal form gives the shape, the period and the amplitude of the first cycle."""
    system = curve.problem.system
    name = curve.problem.name
    require(
        point.mode == 0,
        f"This Hopf point is of spatial mode {point.mode}, and only uniform cycles are followed.",
    )
    form = normal_form(system.model, point)
    equilibrium = np.asarray(relocate_point(system, point)[0])[: system.size]
    onset = float(form.value) if name == point.parameter else system.float_value(name)
    check_inside(curve, onset, "Hopf point")

    mesh_points = np.linspace(0, 1, (curve.accuracy.intervals or MIN_INTERVALS) + 1)
    wave = np.imag(np.exp(2j * np.pi * mesh.node_phases(mesh_points))[:, None] * np.asarray(form.q))
    base = Cycle(
        mesh_points=mesh_points,
        values=equilibrium + 0 * wave,
        in_logs=np.zeros(equilibrium.size, bool),
        log_period=np.log(2 * np.pi / float(form.omega)),
        parameter=np.float64(onset),
    )
    with np.errstate(all="ignore"):
        # The amplitude at which a state would reach zero, and the one at the first shift.
        to_zero = np.where(equilibrium != 0, abs(equilibrium) / abs(wave).max(0), np.inf).min()
        predicted = 2 * np.sqrt(_FIRST_SHIFT * curve.span / abs(float(form.mu2)))
    size = np.nanmin([predicted, 0.03 * to_zero])

    def attempt(size: float) -> ContinuationPoint | None:
        first = _step_off(curve, base, wave, size)
        if first is None or abs(first.u[PARAMETER] - onset) > 10 * _FIRST_SHIFT * curve.span:
            return None
        if not _is_in_range(curve, first, onset):
            return None
        # It must lie within the equilibrium's smooth piece.
        return None if curve.problem.breakpoints(first.problem_data.cycle).size else first

    solved: SolvedCycle = _shrink_until_solved(
        attempt, size if math.isfinite(size) else 1e-2
    ).problem_data
    curve.max_amplitudes = 10 * solved.amplitudes
    return curve.point_of(solved), OrbitBranchEnd("hopf", onset)


def _relocate_in_range(
    curve: CycleBranchCurve, point: OrbitPoint, what: str
) -> tuple[float, Cycle]:
    """The parameter value at which the curve's system has this point, and the cycle there."""
    located, cycle = relocate_orbit_point(curve.problem.system, point, curve.accuracy)
    onset = located.float_value(curve.problem.name)
    check_inside(curve, onset, what)
    cycle, _ = update_forcing(curve.problem, cycle._replace(parameter=np.float64(onset)))
    return onset, cycle


def _switch_at_doubling(
    curve: CycleBranchCurve, point: OrbitPoint
) -> tuple[ContinuationPoint, OrbitBranchEnd]:
    """The cycle is run through twice, and the eigenfunction of -1 parts its two loops."""
    problem = curve.problem
    onset, cycle = _relocate_in_range(curve, point, "period doubling")
    eigenfunction = eigenfunction_of(problem, problem.with_pools(cycle), -1)
    mesh_twice = np.append(cycle.mesh_points, 1 + cycle.mesh_points[1:]) / 2
    twice = multiply_period(problem, cycle, 2, mesh_twice, 2 * cycle.intervals)
    direction = values_on_multiple(eigenfunction, twice, 2, multiplier=-1)
    if curve.accuracy.intervals is not None:
        intervals = max(curve.accuracy.intervals, twice.intervals)
        curve.accuracy = curve.accuracy._replace(intervals=intervals)

    def attempt(size: float) -> ContinuationPoint | None:
        first = _step_off(curve, twice, direction, size)
        return first if first is not None and _is_in_range(curve, first, onset) else None

    return _shrink_until_solved(attempt, _FIRST_SPLIT), OrbitBranchEnd("period_doubling", onset)


def trace_of_point(
    problem: CollocationProblem, point: OrbitPoint, cycle: Cycle
) -> tuple[Cycle, VariableMask]:
    """`seed_trace` for this point's invader, in the cycle to which the point has been moved."""
    cycle = problem.with_pools(cycle)
    for invader in invaders_of(problem, problem.linearise(cycle)):
        if point._invading[invader[0]]:
            trace, invading = seed_trace(problem, cycle, invader)
            if invading.tolist() == list(point._invading):
                return trace, invading
    raise JaxplanktonError(
        f"{', '.join(point.invaders)} cannot stay absent over this range, so nothing invades."
    )


def _switch_at_invasion(
    curve: CycleBranchCurve, point: OrbitPoint
) -> tuple[ContinuationPoint, OrbitBranchEnd]:
    """The invader's trace is raised until it affects the residents or the parameter."""
    problem = curve.problem
    onset, cycle = _relocate_in_range(curve, point, "invasion")
    cycle, invading = trace_of_point(problem, point, cycle)
    for _ in range(100):
        solution = solve_adaptively(problem, cycle, curve.accuracy, [fixed_size(invading)])
        cycle = solution.cycle.without_pools()
        first = curve.solve(cycle, np.append(size_weights(cycle, invading), [0.0, 0.0]))
        if first is None:
            break

        solved: SolvedCycle = first.problem_data
        influence = curve.influence(solved, invading)
        if influence > _FIRST_SHIFT / 2:
            curve.scale_by_influence(solved, invading)
            return curve.point_of(solved), OrbitBranchEnd("transcritical", onset)
        factor = min(_FIRST_SHIFT / (influence + 1e-300), 1e3)
        cycle = problem.with_pools(scale_states(solved.cycle, invading, factor))
    raise CollocationFailure(Status.NOT_CONVERGED)


def gives_birth(point: Point | OrbitPoint) -> bool:
    """Whether a new branch of cycles begins at this point."""
    if isinstance(point, Point):
        return point.kind == "hopf"
    return point.kind in ("period_doubling", "transcritical")


def switch_branch(
    curve: CycleBranchCurve, point: Point | OrbitPoint
) -> tuple[ContinuationPoint, OrbitBranchEnd]:
    """The first cycle of the branch that is born at `point`, with its tangent pointing away from
    there; and that point as an end of the branch."""
    if isinstance(point, Point):
        return _switch_at_hopf(curve, point)
    if point.invaders:
        return _switch_at_invasion(curve, point)
    return _switch_at_doubling(curve, point)


def cycle_born_at(system: System, point: Point | OrbitPoint, accuracy: MeshAccuracy) -> Cycle:
    """The first cycle with the system's own parameter value, on the branch born at `point`."""
    name = point.parameter
    target = system.float_value(name)
    if isinstance(point, Point):
        onset = float(threshold(system.model, point))
    else:
        located, _ = relocate_orbit_point(system, point, accuracy)
        onset = located.float_value(name)
    if abs(target - onset) <= 1e-12 * abs(onset):
        raise CollocationFailure(Status.CONSTANT_ORBIT)

    # The target is one end of the range. The other leaves room for a branch that sets off the
    # wrong way, and turns at a fold.
    room = max(4 * abs(target - onset), 0.9 * abs(onset))
    least, most = system.domain(name)
    if onset > 0:
        least = max(least, 0.05 * onset)
    box = (
        (target, min(onset + room, most)) if target < onset else (max(onset - room, least), target)
    )

    curve = branch_curve_over(system, name, box, accuracy)
    curve.tracks_stability = False
    first, _ = switch_branch(curve, point)
    path, end = curve.follow_to_end(first, max_step=0.15, max_points=400)
    if end.reason != "bound" or end.value != target:
        raise JaxplanktonError(
            f"The cycle born at {name} = {onset:.7g} does not reach {name} = {target:.7g}: its "
            f"branch ends with {end}. See it with orbit_branch."
        )
    return path.nodes[-1].problem_data.cycle.without_pools()
