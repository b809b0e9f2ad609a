"""Solving for a cycle on the host: Newton's method, kinks on edges, and a mesh that adapts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core import Status
from .._solve import Landing, Passage, Strides, blend, carry
from .._system import System, pack, packing_of
from . import _mesh as mesh
from ._cycle import Cycle, asymmetry, is_near, projection, swing
from ._sparse import Collocation, Linearised, factorise

MOST_INTERVALS = 2048
ALIGNED = 1e-6  # of a period, between a kink and its edge
COARSE = 1e-3  # an error estimate above this is a failure
_FEWEST_INTERVALS = 16
_LAST_STEP = 1e-6  # Newton's method leaves about the square of it

# A linear condition on (values, log period, leak, parameter): its row, and by how much it is unmet.
Condition = Callable[[Cycle], tuple[np.ndarray, float]]


class Failure(Exception):
    def __init__(self, status: Status) -> None:
        super().__init__(status.message)
        self.status = status


class Accuracy(NamedTuple):
    rtol: float
    intervals: int | None = None  # None lets the mesh grow until it meets `rtol`

    def intervals_for(self, cycle: Cycle, pins: int) -> int:
        """Few sizes are used, since each one compiles the derivatives anew."""
        if self.intervals is not None:
            return self.intervals
        claims = mesh.demand(cycle.edges, cycle.errors).sum()
        needed = max(claims / (self.rtol / 3) ** (1 / mesh.DEGREE) + pins / 2, 2 * pins + 2)
        needed = min(max(needed, _FEWEST_INTERVALS), 4 * cycle.intervals, MOST_INTERVALS)
        unit = 2 ** (math.floor(math.log2(needed)) - 1)
        return unit * math.ceil(needed / unit)


class Solved(NamedTuple):
    cycle: Cycle
    linear: Linearised  # from before the last, negligible step
    tangent: Cycle  # the change that raises the condition by one
    steps: int


def _fixed(cycle: Cycle) -> tuple[np.ndarray, float]:
    """The condition that the parameter stays as it is."""
    return np.append(np.zeros(cycle.values.size + 2), 1.0), 0.0


def as_row(cycle: Cycle, states: np.ndarray, period: float = 0, parameter: float = 0) -> np.ndarray:
    padded = np.pad(states, ((0, 0), (0, cycle.values.shape[1] - states.shape[1])))
    return np.append(padded.ravel(), [period, 0.0, parameter])


def _flat(cycle: Cycle) -> np.ndarray:
    return np.append(cycle.values.ravel(), [cycle.log_period, cycle.leak, cycle.parameter])


def _shaped(cycle: Cycle, x: np.ndarray) -> Cycle:
    values, rest = np.split(x, [cycle.values.size])
    return Cycle(cycle.edges, values.reshape(cycle.values.shape), cycle.logged, *rest)


def _size_of(step: Cycle, scale: np.ndarray) -> float:
    return max(abs(step.states / scale).max(), 2 * abs(step.log_period))


def _newton(equations: Collocation, start: Cycle, condition: Condition, patient: bool) -> Solved:
    """Each interval keeps its piece, so the equations are smooth. A `patient` solve takes damped
    steps from a rough guess; any other gives up as soon as it fails to contract."""
    pieces, origin = equations.pieces(start), _flat(start)
    phase, (row, unmet) = as_row(start, start.phase_weights()), condition(start)
    scale, cycle, previous = start.scale[: len(start.logged)], start, math.inf
    # Small dense rows are never chosen as pivots, which would fill the factors.
    weight = 1e-3 / abs(row).max() / len(start.values)
    for count in range(1, 41 if patient else 10):
        linear, x = equations.linearise(cycle, pieces), _flat(cycle)
        factors = factorise(linear.bordered(1e-3 * phase, weight * row))
        conditions = [1e-3 * phase @ (x - origin), weight * (unmet + row @ (x - origin))]
        residual = np.append(linear.defect, [linear.excess, *conditions])
        if factors is None or not np.isfinite(step := -factors.solve(residual)).all():
            break
        size = _size_of(_shaped(cycle, step), scale)
        reach = _size_of(_shaped(cycle, step), np.maximum(scale, cycle.ranges))
        if not patient and (size > previous or reach > 1):
            break
        cycle = _shaped(cycle, x + step * min(1.0, 0.3 / max(reach, 1e-300)))
        if abs(projection(swing, start, cycle)) < 1e-3:
            raise Failure(Status.CONSTANT_ORBIT)
        if size < _LAST_STEP:
            tangent = factors.solve(np.append(np.zeros(x.size - 1), weight))
            # A state that has died out would otherwise be measured against its own rounding.
            alive = abs(cycle.values).max(0) > 1e-9 * start.scale
            cycle = cycle._replace(values=cycle.values * alive)
            return Solved(cycle, linear, _shaped(cycle, tangent), count)
        previous = size
    shrunk = abs(projection(swing, start, cycle)) < 0.1
    raise Failure(Status.CONSTANT_ORBIT if shrunk else Status.NOT_CONVERGED)


def solve_aligned(
    equations: Collocation, cycle: Cycle, condition: Condition = _fixed, patient: bool = False
) -> Solved:
    """Solve, moving the nearest edges onto the kinks until those stand still.

    The flow is continuous at a switch, so a kink that is off by d costs only d squared.
    """
    solved = None
    with np.errstate(all="ignore"):
        for attempt in range(12):
            pins = equations.pins(cycle)
            aligned = mesh.misalignment(cycle.edges, pins) < (ALIGNED if attempt < 5 else 1e-4)
            if solved is not None and aligned:
                return solved
            if not aligned:
                even = np.ones(cycle.intervals)
                cycle = cycle.on(mesh.place_edges(cycle.edges, even, pins, cycle.intervals))
            latest = _newton(equations, cycle, condition, patient)
            change = abs((latest.cycle.values - cycle.values) / cycle.scale).max()
            solved = latest._replace(steps=(solved or latest).steps)
            cycle = solved.cycle
            if attempt >= 3 and change < 1e-5:
                return solved  # a switch is only grazed, and may show or not
    raise Failure(Status.NOT_CONVERGED)


def adapted_edges(equations: Collocation, cycle: Cycle, accuracy: Accuracy) -> np.ndarray:
    pins, claims = equations.pins(cycle), mesh.demand(cycle.edges, cycle.errors)
    return mesh.place_edges(cycle.edges, claims, pins, accuracy.intervals_for(cycle, pins.size))


def refine(equations: Collocation, cycle: Cycle, accuracy: Accuracy) -> Solved:
    """Solve from a rough guess, and adapt the mesh until the error estimate is met."""
    solved = solve_aligned(equations, cycle, patient=True)
    for attempt in range(10):
        cycle = equations.with_logarithms(solved.cycle)
        # Where the claims alone fall short, as at a kink that is no `minimum`, ask for more.
        aim = accuracy._replace(rtol=accuracy.rtol / 3 ** max(attempt - 2, 0))
        edges = adapted_edges(equations, cycle, aim)
        solved = solve_aligned(equations, cycle.on(edges), patient=True)
        fixed = accuracy.intervals is not None or cycle.intervals == MOST_INTERVALS
        if attempt >= 2 if fixed else solved.cycle.errors.max() <= accuracy.rtol:
            break
    if not solved.cycle.errors.max() <= max(COARSE, accuracy.rtol):
        raise Failure(Status.MESH_TOO_COARSE)
    return solved


def part_of(cycle: Cycle, parts: int) -> Cycle:
    """The first of `parts` equal stretches, as a cycle of its own."""
    ends = np.append(cycle.edges[cycle.edges < (1 - 1e-3) / parts] * parts, 1.0)
    count = max(len(ends) - 1, _FEWEST_INTERVALS)
    edges = mesh.place_edges(ends, np.ones(len(ends) - 1), np.zeros(0), count)
    values = cycle.at(mesh.node_phases(edges) / parts)
    log_period = cycle.log_period - math.log(parts)
    return cycle._replace(edges=edges, values=values, log_period=log_period)


def with_least_period(equations: Collocation, solved: Solved, accuracy: Accuracy) -> Solved:
    cycle = solved.cycle
    scale, same = cycle.scale[: len(cycle.logged)], max(1e-4, 30 * cycle.errors.max())
    for parts in (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31):
        if abs(asymmetry(cycle, parts) / scale).max() < same:
            shorter = refine(equations, part_of(cycle, parts), accuracy)
            return with_least_period(equations, shorter, accuracy)
    return solved


def carry_over(start: System, cycle: Cycle, end: System, accuracy: Accuracy) -> Cycle:
    """Take a cycle of `start` towards `end`, on the host.

    It returns the last one reached, which is only a guess if the cycle ends on the way.
    """
    if packing_of(start) is not packing_of(end) or (pack(start) == pack(end)).all():
        return cycle

    def attempt(passage: Passage[Cycle], share: float) -> Landing[Cycle]:
        equations, cycle = Collocation(blend(start, end, jnp.asarray(share))), passage.solution
        try:
            moved = solve_aligned(equations, equations.with_pools(cycle)).cycle
        except Failure:
            return Landing(cycle, same=False)
        if not is_near(cycle.without_pools(), moved.on(cycle.edges)):
            return Landing(cycle, same=False)
        moved = equations.with_logarithms(moved)
        adapted = moved.on(adapted_edges(equations, moved, accuracy))
        return Landing(adapted.without_pools(), same=True)

    return carry(np, attempt, cycle, Strides(shortest=1e-4, most=400)).solution
