"""The bifurcations that the signs of the test functions at the ends of a step do not show.

Two zeros of one test function cancel, as when a multiplier leaves the unit circle and returns, or
two leave together. So the modulus of each multiplier is followed along the finished path, beside
the tests of folds, invasions and spatial modes. A step is bisected if a modulus has crossed 1 with
no point located, or if one of these values g might touch zero within it. A parabola of curvature c
through the ends of a step of length h does so if

    sqrt|g(0)| + sqrt|g(h)| <= h sqrt(c / 2).

The curvature is that at the nodes on either side, with a margin. This rule is the library's own.

A multiplier that passes +1 where the parameter shows no turn is located here too.
"""

import dataclasses
from functools import partial

import numpy as np

from ..._solve import (
    ContinuationPath,
    ContinuationPoint,
    ImplicitCurve,
    locate_sign_change,
    point_between,
)
from .._floquet import LEADING
from ._solved_cycle import CLEAR_OF_CIRCLE, ON_CIRCLE, SolvedCycle

_AT_ONE = "multiplier at 1"  # the name of the test function that is added here
_CURVATURE_MARGIN = 4
_LEAST_DIP = 1e-6  # a parabola that sags less within a step is noise
_SHORTEST_STEP = 1e-4  # that is bisected
_SPARE_SPLITS = 30  # beyond one for each step


@dataclasses.dataclass(eq=False)
class _TestedNode:
    """A node of the path, with the step that leads to it.

    Attributes:
        point: the node.
        origin: the node before, on the same mesh as this one. It is None if that step cannot be
            split.
        length: the length of that step.
        tests: the values of the test functions.
        events: the names of those that have been located here.
    """

    point: ContinuationPoint
    origin: ContinuationPoint | None
    length: float
    tests: dict[str, float]
    events: list[str]

    @classmethod
    def of(
        cls, curve: ImplicitCurve, origin: ContinuationPoint | None, point: ContinuationPoint
    ) -> "_TestedNode":
        length = np.nan if origin is None else origin.scaled_norm(point.u - origin.u)
        return cls(point, origin, length, _tests_at(curve, point), [])

    def test(self, name: str) -> float:
        """A test function, which is zero where it has been located and NaN where it is unknown."""
        value = self.tests.get(name, np.nan)
        is_fold = name == _AT_ONE and "cycle_fold" in self.events and abs(value) < ON_CIRCLE
        return 0.0 if name in self.events or is_fold else value

    @property
    def moduli(self) -> np.ndarray:
        """(|m| - 1) / (|m| + 1) for each resident multiplier m, and zero for a critical one."""
        solved: SolvedCycle = self.point.problem_data
        if not solved.has_known_stability:
            return np.full(LEADING, np.nan)
        sizes = np.pad(abs(solved.spectrum.resident), (0, LEADING))[:LEADING]
        excess = (sizes - 1) / (sizes + 1)
        is_critical = abs(excess) <= min(abs(excess).min() * (1 + 1e-6), ON_CIRCLE)
        return excess * ~(is_critical & bool(self.events))


def _tests_at(curve: ImplicitCurve, point: ContinuationPoint) -> dict[str, float]:
    solved: SolvedCycle = point.problem_data
    tests = dict(curve.test_functions(point))
    if solved.has_known_stability and solved.spectrum.resident.size:
        tests[_AT_ONE] = (-1) ** solved.count_above_one * np.tanh(solved.distance_from_one)
    return tests


def _test_at(curve: ImplicitCurve, name: str, point: ContinuationPoint) -> float:
    return _tests_at(curve, point).get(name, np.nan)


def _unlocated_test(before: _TestedNode, after: _TestedNode) -> str | None:
    """The name of a test function that changes its sign within this step, by more than noise."""
    for name in after.tests:
        ends = np.array([before.test(name), after.test(name)])
        if ends.prod() < 0 and abs(ends).max() > (CLEAR_OF_CIRCLE if name == _AT_ONE else 0):
            return name
    return None


def _suspect_steps(nodes: list[_TestedNode]) -> np.ndarray:
    """For each step, whether it should be bisected."""
    # The other tests are distances, which touch zero or change their sign for other reasons too.
    names = {name for node in nodes for name in node.tests} - {"period_doubling", "torus", _AT_ONE}
    tests = np.tanh([[node.test(name) for name in names] for node in nodes])
    moduli = np.array([node.moduli for node in nodes])
    values = np.hstack([tests, moduli])
    lengths = np.array([node.length for node in nodes[1:]])[:, None]

    slopes = np.diff(values, axis=0) / lengths
    at_nodes = np.pad(2 * np.diff(slopes, axis=0) / (lengths[1:] + lengths[:-1]), ((1, 1), (0, 0)))
    side = np.sign(values[:-1] + values[1:])
    curvatures = _CURVATURE_MARGIN * np.fmax(side * at_nodes[:-1], side * at_nodes[1:])
    reach = curvatures * lengths**2 / 2

    sizes = abs(values)
    beside = np.pad(sizes, ((1, 1), (0, 0)), constant_values=np.inf)
    is_least = ~(sizes > beside[:-2]) & ~(sizes > beside[2:])
    may_touch = (np.sqrt(sizes[:-1]) + np.sqrt(sizes[1:])) ** 2 < reach
    may_touch &= (is_least[:-1] | is_least[1:]) & (reach > 4 * _LEAST_DIP)
    may_touch &= values[:-1] * values[1:] >= 0
    has_crossed = (moduli[:-1] * moduli[1:] < 0) & (abs(np.diff(moduli, axis=0)) > _LEAST_DIP)
    return (may_touch.any(1) | has_crossed.any(1)) & (lengths[:, 0] > _SHORTEST_STEP)


def _insert(
    curve: ImplicitCurve, nodes: list[_TestedNode], index: int, point: ContinuationPoint
) -> _TestedNode:
    """Split the step to the node of this index at a point within it."""
    after = nodes[index]
    nodes.insert(index, _TestedNode.of(curve, after.origin, point))
    after.origin = point
    after.length = point.scaled_norm(after.point.u - point.u)
    return nodes[index]


def _locate_next(curve: ImplicitCurve, nodes: list[_TestedNode]) -> bool:
    """Locate the first change of sign that has no event yet, and say whether there was one."""
    for index, after in enumerate(nodes):
        name = None if after.origin is None else _unlocated_test(nodes[index - 1], after)
        if name is None or after.origin is None:
            continue
        zero = locate_sign_change(curve, after.origin, after.point, partial(_test_at, curve, name))
        if zero is after.point or zero is after.origin:
            (after if zero is after.point else nodes[index - 1]).events.append(name)
        else:
            _insert(curve, nodes, index, zero).events.append(name)
        return True
    return False


def _bisect_next(curve: ImplicitCurve, nodes: list[_TestedNode]) -> bool:
    """Bisect the longest suspect step, and say whether there was one."""
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(_suspect_steps(nodes)) + 1
    for index in sorted(suspects.tolist(), key=lambda index: -nodes[index].length):
        after = nodes[index]
        if after.origin is not None:
            middle = point_between(curve, after.origin, after.point, 0.5)
            if middle is None:
                after.origin = None
            else:
                _insert(curve, nodes, index, middle)
            return True
    return False


def with_hidden_crossings(curve: ImplicitCurve, path: ContinuationPath) -> ContinuationPath:
    """The path with the events that its steps have hidden, and with the nodes beside those."""
    if len(path.nodes) < 2:
        return path
    nodes = [_TestedNode.of(curve, None, path.nodes[0])]
    for point in path.nodes[1:]:
        before = nodes[-1].point
        origin = point.problem_data.origin
        is_same_step = origin is not None and origin is before.problem_data.origin
        nodes.append(_TestedNode.of(curve, before if is_same_step else origin, point))
    by_cycle = {node.point.problem_data: node for node in nodes}
    for name, point in path.events:
        if point.problem_data in by_cycle:  # An event on a step's origin is sought again.
            by_cycle[point.problem_data].events.append(name)

    for _ in range(len(nodes) + _SPARE_SPLITS):
        if not (_locate_next(curve, nodes) or _bisect_next(curve, nodes)):
            break

    events = [(name, node.point) for node in nodes for name in node.events if name != _AT_ONE]
    located = {point.problem_data for _, point in path.events}
    are_new = [bool(node.events) and node.point.problem_data not in located for node in nodes]
    kept = [
        node.point
        for index, node in enumerate(nodes)
        if node.point.problem_data in by_cycle or any(are_new[max(index - 1, 0) : index + 2])
    ]
    return path._replace(nodes=kept, events=events)
