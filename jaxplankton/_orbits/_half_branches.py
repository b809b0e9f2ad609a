"""A branch of cycles is followed from its start as two halves, one in each direction.

This module starts and follows the halves, and finds the special points on each.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._continuation import Point
from .._core import JaxplanktonError
from .._solve import ContinuationPath, ContinuationPoint
from .._system import System
from ._branches import (
    CycleBranchCurve,
    OrbitBranchEnd,
    SolvedCycle,
    check_inside,
    gives_birth,
    homoclinic_point,
    invasion_point,
    log_period_normal,
    relocate_orbit_point,
    special_points_of,
    switch_branch,
)
from ._collocation import CollocationProblem, Cycle, first_part, solve_adaptively, update_forcing
from ._floquet import is_singular, size_weights
from ._orbit import CycleSource, find_cycle
from ._point import OrbitPoint


class HalfBranch(NamedTuple):
    """A branch on one side of its start.

    Attributes:
        path: its cycles, from the start on.
        end: where and why it ends.
        invasion: the point at which it ends, if a species dies out there.
    """

    path: ContinuationPath
    end: OrbitBranchEnd
    invasion: OrbitPoint | None = None


class HalfBranchPoints(NamedTuple):
    """The special points of a `HalfBranch`.

    Attributes:
        points: all of them in the order met, with any at which it ends.
        by_cycle: those that are at one of the path's cycles.
        end: its end, located more closely if that is a period doubling.
    """

    points: list[OrbitPoint]
    by_cycle: dict[SolvedCycle, OrbitPoint]
    end: OrbitBranchEnd


def _first_point(curve: CycleBranchCurve, cycle: Cycle) -> ContinuationPoint:
    """A solved cycle with its tangent, along which the parameter grows if it can.

    At a fold the parameter cannot fix the cycle, but its period can, or under a forcing its size.
    """
    cycle, _ = update_forcing(curve.problem, cycle.without_pools())
    by_parameter = np.append(np.zeros(cycle.states.size), [0, 1])
    if cycle.is_forced:
        at_fold = np.append(size_weights(cycle, True), [0, 0])
    else:
        at_fold = log_period_normal(cycle)
    for normal in (by_parameter, at_fold):
        point = curve.solve(cycle, normal)
        if point is not None:
            return point
    raise JaxplanktonError("The cycle is degenerate, so it starts no branch. Move off it.")


def _follow_half(
    curve: CycleBranchCurve, start: ContinuationPoint, max_step: float, max_orbits: int
) -> HalfBranch:
    path, end = curve.follow_to_end(start, max_step, max_orbits)
    if curve.final_trace is None:
        return HalfBranch(path, end)
    return HalfBranch(path, end, invasion_point(curve, *curve.final_trace))


def _empty_half(start: ContinuationPoint, end: OrbitBranchEnd) -> HalfBranch:
    return HalfBranch(ContinuationPath([start], [], end.reason), end)


def halves_from_birth(
    curve: CycleBranchCurve, birth: Point | OrbitPoint, max_step: float, max_orbits: int
) -> list[HalfBranch]:
    """The branch that is born at a point. Its first half has only the first cycle."""
    start, end = switch_branch(curve, birth)
    return [_empty_half(start, end), _follow_half(curve, start, max_step, max_orbits)]


def halves_from_cycle(
    curve: CycleBranchCurve, cycle: Cycle, max_step: float, max_orbits: int
) -> list[HalfBranch]:
    """The branch through a solved cycle. If it is closed, its second half is all of it."""
    start = _first_point(curve, cycle)
    solved: SolvedCycle = start.problem_data
    curve.max_amplitudes = solved.amplitudes

    # Just beyond an invasion, the invader changes by many e-folds while the rest hardly moves.
    growth = abs(solved.peak_growth)
    fastest = growth > growth.max() / 2
    is_steep = growth.max() * curve.span > 30 * abs(solved.tangent.parameter)
    has_residents = (~fastest & (solved.peaks > 0)).any()
    if is_steep and has_residents and curve.influence(solved, fastest) < 0.03:
        curve.scale_by_influence(solved, fastest)
        start = curve.point_of(solved)

    backward = _follow_half(curve, start.reversed(), max_step, max_orbits)
    if backward.end.reason == "closed":
        return [_empty_half(start, OrbitBranchEnd("closed", float(cycle.parameter))), backward]
    return [backward, _follow_half(curve, start, max_step, max_orbits)]


def halves_from(
    curve: CycleBranchCurve, start: CycleSource, max_step: float, max_orbits: int
) -> list[HalfBranch]:
    """The branch from any start that `orbit_branch` takes."""
    if isinstance(start, Point | OrbitPoint) and gives_birth(start):
        return halves_from_birth(curve, start, max_step, max_orbits)

    system = curve.problem.system
    name = curve.problem.name
    if isinstance(start, OrbitPoint) and start.kind == "cycle_fold":
        located, cycle = relocate_orbit_point(system, start, curve.accuracy)
        value = located.float_value(name)
        check_inside(curve, value, "fold")
    else:
        of_start = System(start.model)
        value = (of_start if of_start.has_parameter(name) else system).float_value(name)
        value = float(np.clip(value, *curve.box))
        cycle, _ = find_cycle(system.with_values({name: value}), start, curve.accuracy)
    cycle = cycle._replace(parameter=np.float64(value))
    return halves_from_cycle(curve, cycle, max_step, max_orbits)


def _locate_final_doubling(
    curve: CycleBranchCurve, last: SolvedCycle, end: OrbitBranchEnd
) -> OrbitPoint | None:
    """The period doubling in which a branch has ended, from a short branch of the shorter cycle."""
    reach = 2 * abs(end.value - last.cycle.parameter) + 1e-3 * curve.span
    box = np.array([max(end.value - reach, curve.box[0]), min(end.value + reach, curve.box[1])])
    shorter = CycleBranchCurve(curve.problem, box, curve.accuracy)
    shorter.span = curve.span
    shorter.max_amplitudes = curve.max_amplitudes

    guess = first_part(curve.problem, last.cycle, 2)
    start = _first_point(shorter, solve_adaptively(curve.problem, guess, curve.accuracy).cycle)
    for directed in (start, start.reversed()):
        path, _ = shorter.follow_to_end(directed, max_step=0.02, max_points=20)
        for _, point in special_points_of(shorter, path):
            if point.kind == "period_doubling":
                return point
    return None


def _lies_on_singular_state(point: OrbitPoint) -> bool:
    problem = CollocationProblem(System(point.model))
    cycle = problem.with_pools(jax.tree.map(np.asarray, point.orbit._cycle))
    return is_singular(problem, cycle, problem.linearise(cycle))


def points_of_half(curve: CycleBranchCurve, half: HalfBranch) -> HalfBranchPoints:
    on_path = special_points_of(curve, half.path)
    points = [point for _, point in on_path]
    last: SolvedCycle = half.path.nodes[-1].problem_data

    end = half.end
    if end.reason == "period_doubling" and len(half.path.nodes) > 1:
        doubling = _locate_final_doubling(curve, last, end)
        if doubling is not None:
            points.append(doubling)
            end = OrbitBranchEnd(end.reason, float(doubling.value))
    if end.reason == "diverging_period":
        end.point = homoclinic_point(last)
    if half.invasion is not None and not _lies_on_singular_state(half.invasion):
        points.append(half.invasion)
    return HalfBranchPoints(points, {at.problem_data: point for at, point in on_path}, end)
