"""The special points of a branch of cycles, which are made from the zeros of its test functions."""

import contextlib
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from ..._solve import ContinuationPath, ContinuationPoint
from .._checks import refine_until_checked
from .._collocation import (
    CollocationFailure,
    CollocationProblem,
    Cycle,
    VariableMask,
    solve_adaptively,
)
from .._floquet import (
    eigenfunction_of,
    fixed_size,
    fold_null_vector,
    resident_cycle,
    scale_to_trace,
    seed_trace,
)
from .._point import OrbitPoint
from .._result import Orbit, make_orbit
from ._one_parameter import CycleBranchCurve, invasion_test_name
from ._solved_cycle import CLEAR_OF_CIRCLE, ON_CIRCLE, SolvedCycle

_REAL_BELOW = 1e-6  # an imaginary part that counts as zero
_REAL_MULTIPLIERS = {"period_doubling": -1, "cycle_fold": 1, "branch_point": 1}


def orbit_of(problem: CollocationProblem, cycle: Cycle, error: float) -> Orbit:
    """A cycle of a branch as an `Orbit` of the model at its own parameters."""
    return make_orbit(problem.system_at(cycle), cycle._replace(parameter=np.float64(0)), error)


def invasion_point(curve: CycleBranchCurve, trace: Cycle, invading: VariableMask) -> OrbitPoint:
    """The point at which the cycle, with its pools, holds this trace of the `invading` states."""
    problem = curve.problem
    trace, error = refine_until_checked(problem, trace, curve.accuracy, [fixed_size(invading)])
    trace = scale_to_trace(trace, invading)
    return OrbitPoint(
        kind="transcritical",
        parameter=problem.name,
        value=np.float64(trace.parameter),
        multiplier=np.complex128(1),
        orbit=orbit_of(problem, resident_cycle(problem, trace, invading, curve.accuracy), error),
        _eigenfunction=trace,
        _invading=tuple(invading.tolist()),
    )


def homoclinic_point(solved: SolvedCycle) -> OrbitPoint:
    """The point for which a cycle of a very long period stands."""
    return OrbitPoint(
        kind="homoclinic",
        parameter=solved.problem.name,
        value=np.float64(solved.cycle.parameter),
        multiplier=np.complex128(np.nan),
        orbit=orbit_of(solved.problem, solved.cycle, solved.error),
        _eigenfunction=None,
    )


def _locate_invasion(
    curve: CycleBranchCurve, invader: tuple[int, ...], solved: SolvedCycle
) -> OrbitPoint:
    """Refine the zero of an invader's test function, by solving for its trace."""
    trace, invading = seed_trace(curve.problem, solved.cycle, invader)
    # Where the multiplier only grazes 1, the point stays where the test function has it.
    with contextlib.suppress(CollocationFailure):
        trace = solve_adaptively(curve.problem, trace, curve.accuracy, [fixed_size(invading)]).cycle
    return invasion_point(curve, trace, invading)


def _multiplier_point(
    kind: str, solved: SolvedCycle, within: float = ON_CIRCLE
) -> OrbitPoint | None:
    """The point of this kind at a cycle, or None if no multiplier is `within` reach of the critical
    place. The test function has then changed its sign for another reason."""
    problem = solved.problem
    cycle = solved.cycle
    spectrum = solved.spectrum

    spatial_mode = 0
    candidates = spectrum.resident
    if kind == "turing":
        spatial_mode = max(spectrum.spatial, key=lambda mode: abs(spectrum.spatial[mode][0]))
        candidates = spectrum.spatial[spatial_mode][:1]
    elif kind == "torus":
        candidates = candidates[candidates.imag > _REAL_BELOW]
    critical = _REAL_MULTIPLIERS.get(kind, np.exp(1j * np.angle(candidates)))
    distances = abs(candidates - critical)
    if not distances.min(initial=np.inf) < within:
        return None

    multiplier = candidates[distances.argmin()]
    real_multiplier = _REAL_MULTIPLIERS.get(kind)
    if real_multiplier is None and abs(multiplier.imag) <= _REAL_BELOW:
        real_multiplier = 1 if multiplier.real > 0 else -1

    if kind == "cycle_fold":
        eigenfunction = fold_null_vector(problem, cycle)
    elif kind == "branch_point":
        eigenfunction = None
    else:
        eigenfunction = eigenfunction_of(
            problem, cycle, real_multiplier or multiplier, spatial_mode
        )
        eigenfunction = eigenfunction._replace(parameter=np.angle(multiplier))
    return OrbitPoint(
        kind=kind,
        parameter=problem.name,
        value=np.float64(cycle.parameter),
        multiplier=multiplier,
        orbit=orbit_of(problem, cycle, solved.error),
        _eigenfunction=eigenfunction,
        _real_multiplier=real_multiplier,
        mode=spatial_mode,
    )


def _point_at_event(curve: CycleBranchCurve, test: str, solved: SolvedCycle) -> OrbitPoint | None:
    """The point at a zero of the test function of this name, if it is one."""
    for invader in solved.spectrum.invaders:
        if test == invasion_test_name(invader):
            # Any other multiplier than +1 belongs to a swing about zero, which no species makes.
            grows = solved.spectrum.invaders[invader][0]
            is_real = abs(grows.imag) <= _REAL_BELOW and grows.real > 0
            return _locate_invasion(curve, invader, solved) if is_real else None
    return _multiplier_point(test, solved)


def _side_of_leaving(points: Iterable[ContinuationPoint], value: float, error: float) -> float:
    """The side, 1 or -1, on which these points' parameter first leaves `value` by more than its
    `error`. It is NaN if they never do."""
    offsets = (point.problem_data.cycle.parameter - value for point in points)
    return next((np.sign(offset) for offset in offsets if abs(offset) > error), np.nan)


def _points_at_one(
    curve: CycleBranchCurve, points: list[ContinuationPoint], folds: set[ContinuationPoint]
) -> Iterator[tuple[ContinuationPoint, str]]:
    """The points with a multiplier of 1 that are not the `folds` they seem, with their kinds.

    At a fold the multiplier passes 1 and the branch turns. If only one of those happens, another
    branch crosses there. In a canard the parameter is constant to within its error, so that its
    slope shows no turn. The branch still leaves on the side from which it came.
    """
    cycles: list[SolvedCycle] = [point.problem_data for point in points]
    known = [i for i, solved in enumerate(cycles) if solved.has_known_stability]
    clear = [i for i in known if cycles[i].distance_from_one > CLEAR_OF_CIRCLE]
    error = 1e-2 * curve.accuracy.rtol * curve.span
    for i, j in pairwise(clear):
        if (cycles[i].count_above_one - cycles[j].count_above_one) % 2 == 0:
            turns = folds.intersection(points[i + 1 : j])
            if len(turns) == 1:
                yield turns.pop(), "branch_point"
            continue
        if folds.intersection(points[max(i - 1, 0) : j + 2]):
            continue

        nearest = min((k for k in known if i <= k <= j), key=lambda k: cycles[k].distance_from_one)
        value = cycles[nearest].cycle.parameter
        came_from = _side_of_leaving(reversed(points[: i + 1]), value, error)
        goes_to = _side_of_leaving(points[j:], value, error)
        if came_from == goes_to:
            yield points[nearest], "cycle_fold"
        elif came_from == -goes_to and cycles[nearest].distance_from_one < ON_CIRCLE:
            yield points[nearest], "branch_point"


def special_points_of(
    curve: CycleBranchCurve, path: ContinuationPath
) -> list[tuple[ContinuationPoint, OrbitPoint]]:
    """The special points in the order met, each with the point of the path at which it lies."""
    at_events = [(at, _point_at_event(curve, test, at.problem_data)) for test, at in path.events]
    folds = {at for at, point in at_events if point is not None and point.kind == "cycle_fold"}
    kinds = dict(_points_at_one(curve, path.nodes, folds))
    found = [(at, point) for at, point in at_events if not (at in kinds and at in folds)]
    found += [(at, _multiplier_point(kind, at.problem_data, np.inf)) for at, kind in kinds.items()]

    confirmed = [(at, point) for at, point in found if point is not None]
    order = {at: i for i, at in enumerate(path.nodes)}
    return sorted(confirmed, key=lambda pair: order[pair[0]])
