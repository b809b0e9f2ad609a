"""Detecting and locating the points of codimension two along a curve of bifurcation points.

    Point                     On a curve of   Detected by
    Bautin                    Hopf points     a zero of the first Lyapunov coefficient
    Bogdanov-Takens           zero roots      a zero of d/ds det Delta(s) at s = 0
    Bogdanov-Takens           Hopf points     the end of the curve at omega = 0
    cusp                      folds           both parameters turning back at once
    zero-Hopf, double Hopf    Hopf points     a change in the number of other unstable roots
    zero-Hopf                 zero roots      such a change, by a complex pair
    double zero               zero roots      such a change, by a real root of another mode
    double zero               zero roots      a zero of d/ds det Delta(s), due to another block
    zero-Hopf                 Hopf points     the end of the curve on an invariant face
    border                    any             the end of the curve on a switch
    border                    borders         a root that crosses, or the end of the curve on a face

Each is given a defining system of two conditions, so that `threshold` can solve for it again.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._backend import host_jit, map_in_tiles
from .._core import Scalar, require
from .._solve import ContinuationPath, ContinuationPoint, ContinuationVector, locate_sign_change
from .._stability import UNKNOWN_COUNT, Linearisation, characteristic_function
from .._system import Packing, States
from ._bounded_family import BoundedFamily
from ._branch_switching import null_space
from ._branch_tracing import EquilibriumPathEnd
from ._continuation_problem import NODES_PER_TILE, EquilibriumProblem
from ._defining_systems import BifurcationCondition, FixedChoices, is_invasion
from ._harmonic_balance import cubic_coefficient
from ._node_roots import NodeRoots
from ._point import Point
from ._root_tracking import RootCrossing, RootTracker, warn_of_failures

_TestFunction = Callable[[ContinuationPoint], float]

# Towards long delays a curve crosses ever more others, far inside the unstable region. Crossings
# are located only while at most this many other roots of their mode are unstable.
_MAX_UNSTABLE = 24
# The kind of a point with two critical roots, by how many of those are complex pairs.
_KIND_BY_PAIRS = ("double_zero", "zero_hopf", "double_hopf")
# Next to these ends, the critical roots all but collide with another one.
_SINGULAR_ENDS = ("bogdanov_takens", "transcritical", "singular")
# The roots of a curve are matched over this many steps at once, where no count changes.
_STEPS_PER_MATCH = 4


class BifurcationCurveProblem(EquilibriumProblem):
    """The defining system of a `point`, as a continuation problem in two parameters.

    Attributes:
        kind: the kind of the points on the curve.
        zero_root_mode: the mode that has a root at zero all along the curve, if one does. A second
            zero root in it is left to the test function.
    """

    def __init__(self, family: BoundedFamily, point: Point) -> None:
        choices = jax.tree.map(np.asarray, point._choices)
        leaves_face = (family.faces.invariant_subset(choices.absent) != choices.absent).any()
        require(
            not (leaves_face and is_invasion(point._conditions, choices)),
            f"This {point.kind} point has no curve: once {family.names[1]} changes, the states "
            "that are zero at it no longer stay zero.",
        )
        super().__init__(family, point._conditions, choices.release_absent_if(leaves_face))
        self.kind = point.kind
        self.zero_root_mode = None if point.kind in ("hopf", "border") else int(point.mode)

    def omegas(self, node: ContinuationPoint) -> tuple[float, ...]:
        """The frequency at a node of a Hopf curve, and nothing on another curve."""
        return (node.u[self.family.size],) if self.kind == "hopf" else ()

    def codimension_two_point(
        self,
        kind: str,
        node: ContinuationPoint,
        condition: BifurcationCondition,
        choices: FixedChoices,
        omega: float = 0.0,
    ) -> Point:
        """The point at which one more `condition` holds, with its frequency if it has one."""
        omegas = self.omegas(node)
        if omega:
            omegas = (*omegas, omega)
        return self.make_point(kind, node, (*self.conditions, condition), choices, omegas=omegas)


class ScannedCurve(NamedTuple):
    """A curve after its special points have been found.

    Attributes:
        nodes: the nodes, with one added for each point and each turning point.
        unstable: at each node, the number of unstable roots besides the critical ones.
        points: the points of codimension two.
        turns: for each parameter, the indices of the nodes at which it turns back.
    """

    nodes: list[ContinuationPoint]
    unstable: list[int]
    points: list[Point]
    turns: dict[str, list[int]]


class _PointOnCurve(NamedTuple):
    """A point of codimension two, with the node at which it lies."""

    node: ContinuationPoint
    point: Point


class _NodeInWindow(NamedTuple):
    """A node between two crossings of one step, at which the count of unstable roots differs."""

    node: ContinuationPoint


class _ParameterTurn(NamedTuple):
    """A node at which a parameter has a maximum or a minimum along the curve."""

    node: ContinuationPoint
    parameter: str


@host_jit(0)
def _lyapunov_coefficients(packing: Packing, piece: Array, mode: int, rows: PyTree[Array]) -> Array:
    """Re c1 at several nodes, or zero where it is only rounding.

    It is taken for an eigenvector of unit length in the node's scale, and has the sign of the first
    Lyapunov coefficient.
    """

    def coefficient(packed: Array, scale: States, y: States, omega: Scalar) -> Array:
        c1, q = cubic_coefficient(packing.unpack(packed), y, piece, omega, mode)
        real = jnp.where(jnp.abs(c1.real) < 1e-12 * jnp.abs(c1), 0, c1.real)
        return real / jnp.sum(jnp.abs(q / scale) ** 2)

    return jax.vmap(coefficient)(*rows)


@host_jit()
def _slope_at_zero(linear: Linearisation) -> Array:
    """d/ds det Delta(s) at s = 0."""
    _, slope = jax.jvp(lambda s: characteristic_function(s, linear), (0.0,), (1.0,))
    return slope


def _make_test_function(
    problem: BifurcationCurveProblem, tracker: RootTracker
) -> _TestFunction | None:
    """The test function for a Bautin point of a Hopf curve, or else for a second zero root.

    It is evaluated at all the tracker's nodes at once. A curve of borders or of multiple roots has
    none.
    """
    if problem.kind == "border" or problem.choices.multiple_root is not None:
        return None
    n = problem.family.size
    mode = int(problem.choices.modes[0])

    def lyapunov_coefficients(nodes: list[ContinuationPoint]) -> Iterable[float]:
        rows = (
            np.array([problem.packed_model(node) for node in nodes]),
            np.array([node.scale[:n] for node in nodes]),
            np.array([node.u[:n] for node in nodes]),
            np.array([node.u[n] for node in nodes]),
        )
        at_tile = partial(
            _lyapunov_coefficients, problem.family.packing, problem.choices.piece, mode
        )
        return map_in_tiles(at_tile, rows, NODES_PER_TILE)

    def slopes_at_zero(nodes: list[ContinuationPoint]) -> Iterable[float]:
        linearised = zip(nodes, problem.linearisations(nodes), strict=True)
        at_nodes = (NodeRoots(tracker, node, linear) for node, linear in linearised)
        return [float(_slope_at_zero(roots.reduced_linearisation(mode))) for roots in at_nodes]

    evaluate = lyapunov_coefficients if problem.kind == "hopf" else slopes_at_zero
    nodes = [roots.node for roots in tracker.node_roots]
    known = dict(zip(nodes, evaluate(nodes), strict=True))

    def test_function(node: ContinuationPoint) -> float:
        if node in known:
            return known[node]
        (value,) = evaluate([node])
        return value

    return test_function


def _with_second_mode(choices: FixedChoices, mode: int) -> FixedChoices:
    return choices._replace(modes=np.array([choices.modes[0], mode]))


def _block_slope_at_zero(
    problem: BifurcationCurveProblem, block: np.ndarray, node: ContinuationPoint
) -> float:
    """d/ds at s = 0 of the determinant of one block of Delta, with the other states decaying."""
    (linearisation,) = problem.linearisations([node])
    linear = linearisation.linear
    inside = block[:, None] & block
    linear = linear._replace(
        instantaneous=np.where(inside, linear.instantaneous, -np.eye(block.size)),
        delayed=inside * linear.delayed,
    )
    return float(_slope_at_zero(linear))


def _test_function_points(
    problem: BifurcationCurveProblem,
    a: ContinuationPoint,
    b: ContinuationPoint,
    test: _TestFunction,
) -> Iterator[_PointOnCurve]:
    """Yield the point between two nodes at which the test function has a zero, if it has one."""
    if not test(a) * test(b) < 0:
        return
    node = locate_sign_change(problem, a, b, test)
    if abs(test(node)) > 1e-4 * max(abs(test(a)), abs(test(b))):
        return  # The sign changed through a pole, at a resonance.

    choices = problem.choices
    block = choices.blocks[0]
    block_slope = partial(_block_slope_at_zero, problem, block)
    if problem.kind == "hopf":
        kind = "bautin"
        condition = BifurcationCondition.BAUTIN
    elif block.all() or block_slope(a) * block_slope(b) < 0:
        kind = "bogdanov_takens"
        condition = BifurcationCondition.DOUBLE_ZERO
        choices = choices._replace(blocks=np.array([block, block]))
    else:  # A second zero root in another block of the Jacobian is not tied to the first.
        kind = "double_zero"
        condition = BifurcationCondition.ZERO_ROOT
        choices = choices._replace(blocks=np.array([block, ~block]))
    yield _PointOnCurve(node, problem.codimension_two_point(kind, node, condition, choices))


def _turning_points(
    problem: BifurcationCurveProblem, a: ContinuationPoint, b: ContinuationPoint
) -> Iterator[_PointOnCurve | _ParameterTurn]:
    """Yield where a parameter turns back. A fold curve on which both do at once has a cusp."""
    first = problem.first_parameter

    def parameter_tangent(node: ContinuationPoint) -> ContinuationVector:
        return (node.tangent / a.scale)[first:]

    before = parameter_tangent(a) / a.scaled_norm(a.tangent)
    after = parameter_tangent(b) / a.scaled_norm(b.tangent)
    if problem.kind == "fold" and before @ after < 0:
        node = locate_sign_change(
            problem, a, b, lambda node: float(before @ parameter_tangent(node))
        )
        if np.abs(parameter_tangent(node)).max() < 1e-8:
            choices = null_space(problem, node).choices_for(problem.choices, 1)
            cusp = problem.codimension_two_point("cusp", node, BifurcationCondition.CUSP, choices)
            yield _PointOnCurve(node, cusp)
            return

    for i, name in enumerate(problem.family.names):
        if before[i] * after[i] < 0 and abs(before[i] - after[i]) > 1e-9:
            node = locate_sign_change(problem, a, b, lambda node, i=i: node.tangent[first + i])
            yield _ParameterTurn(node, name)


def _point_at_crossing(problem: BifurcationCurveProblem, crossing: RootCrossing) -> Point | None:
    """The point at which a further root crosses, if there is one to report.

    There is none if the test function covers it, or if only negative densities could show it.
    """
    is_real = not crossing.omega
    if is_real and crossing.mode == problem.zero_root_mode:
        return None
    node = crossing.located.node
    # On a curve of borders, the root may be that of the other side.
    tracked = crossing.located.tracker.problem
    choices = _with_second_mode(tracked.choices, crossing.mode)
    if is_real and crossing.mode == 0:
        null = null_space(tracked, node)
        if crossing.located.invasion_needs_negative_states(null):
            return None
        choices = null.choices_for(choices, 1)
    elif crossing.located.wave_needs_negative_states(crossing.mode, crossing.omega):
        return None

    pairs = len(problem.omegas(node)) + (0 if is_real else 1)
    kind = "border" if problem.kind == "border" else _KIND_BY_PAIRS[pairs]
    condition = BifurcationCondition.ZERO_ROOT if is_real else BifurcationCondition.HOPF
    return problem.codimension_two_point(kind, node, condition, choices, crossing.omega)


def _root_crossing_points(
    problem: BifurcationCurveProblem,
    tracker: RootTracker,
    counts: dict[NodeRoots, list[int]],
    step: int,
) -> Iterator[_PointOnCurve | _NodeInWindow]:
    """Yield the points at which further roots cross, within one step of the curve.

    Counting is cheap, but a root that crosses and returns leaves the count as it was. So a step
    whose count stays is passed over only if the roots, matched over the few steps around it, stay
    clear of the axis. `counts` keeps each node's unstable roots by mode, and is extended here.
    """
    a = tracker.node_roots[step]
    b = tracker.node_roots[step + 1]
    mode_count = max(a.mode_count, b.mode_count)
    for end in (a, b):
        by_mode = counts.setdefault(end, [])
        by_mode.extend(map(end.count_in_mode, range(len(by_mode), mode_count)))

    changes = {
        mode: abs(new - old)
        for mode, (old, new) in enumerate(zip(counts[a], counts[b], strict=False))
        if old != new and UNKNOWN_COUNT < min(old, new) <= _MAX_UNSTABLE
    }
    if changes == {problem.zero_root_mode: 1}:
        return
    if not changes:
        first = step - step % _STEPS_PER_MATCH
        stretch = tracker.node_roots[first : first + _STEPS_PER_MATCH + 1]
        ends = (stretch[0], stretch[-1])
        few_unstable = all(
            UNKNOWN_COUNT < count <= _MAX_UNSTABLE for count in counts[a] + counts[b]
        )
        can_match = few_unstable and all(end.delay_root_estimate <= _MAX_UNSTABLE for end in ends)
        if not can_match or tracker.is_clear_between(*ends):
            return
    for item in tracker.scan_step(a, b):
        if isinstance(item, RootCrossing):
            point = _point_at_crossing(problem, item)
            if point is not None:
                yield _PointOnCurve(item.located.node, point)
        elif isinstance(item, NodeRoots) and not changes:
            by_mode = map(item.count_in_mode, range(len(counts[a])))
            if tracker.problem is problem and list(by_mode) != counts[a]:
                yield _NodeInWindow(item.node)


def _is_same_point(a: Point, b: Point) -> bool:
    numbers = [[*point.values.values(), *point.omegas] for point in (a, b)]
    return a._conditions == b._conditions and np.allclose(*numbers, rtol=1e-9, atol=0)


def _unstable_counts(
    tracker: RootTracker, nodes: list[ContinuationPoint], counts: dict[NodeRoots, list[int]]
) -> list[int]:
    """At each node, the unstable roots besides the critical ones, using the `counts` so far."""
    tracked = {roots.node: roots for roots in tracker.node_roots}
    unstable = []
    for node in nodes:
        roots = tracked.get(node) or NodeRoots(tracker, node)
        by_mode = counts.get(roots) or list(map(roots.count_in_mode, range(roots.mode_count)))
        unstable.append(UNKNOWN_COUNT if UNKNOWN_COUNT in by_mode else sum(by_mode))
    return unstable


def scan_curve(
    problem: BifurcationCurveProblem,
    nodes: list[ContinuationPoint],
    ends: tuple[str, str],
    max_modes: int,
) -> ScannedCurve:
    """Find the special points between the nodes of a curve, and add a node for each.

    `ends` holds the reasons for its two ends. The step next to a singular one is not examined.
    """
    main_tracker = RootTracker(problem, nodes, max_modes)
    trackers = [main_tracker]
    if problem.kind == "border":
        choices = problem.choices._replace(piece=problem.choices.piece ^ problem.border_switches)
        other_side = EquilibriumProblem(problem.family, problem.conditions, choices)
        trackers.append(RootTracker(other_side, nodes, max_modes))
    test = _make_test_function(problem, main_tracker)
    start_is_singular, end_is_singular = (reason in _SINGULAR_ENDS for reason in ends)

    counts: dict[NodeRoots, list[int]] = {}
    all_nodes = nodes[:1]
    points: list[Point] = []
    turns: dict[str, list[int]] = {name: [] for name in problem.family.names}
    for step, (a, b) in enumerate(pairwise(nodes)):
        events: list[_PointOnCurve | _ParameterTurn | _NodeInWindow] = []
        is_singular = (start_is_singular and step == 0) or (end_is_singular and b is nodes[-1])
        if not is_singular:
            events += _turning_points(problem, a, b)
            if test is not None:
                events += _test_function_points(problem, a, b, test)
            for tracker in trackers:
                events += _root_crossing_points(problem, tracker, counts, step)

        for event in sorted(events, key=lambda event: a.scaled_norm(event.node.u - a.u)):
            if isinstance(event, _ParameterTurn):
                turns[event.parameter].append(len(all_nodes))
            elif isinstance(event, _PointOnCurve) and not any(
                _is_same_point(event.point, other) for other in points
            ):
                points.append(event.point)
            all_nodes.append(event.node)
        all_nodes.append(b)

    unstable = _unstable_counts(main_tracker, all_nodes, counts)
    if start_is_singular and len(nodes) > 1:
        unstable[0] = unstable[1]
    if end_is_singular and len(nodes) > 1:
        unstable[-1] = unstable[-2]
    warn_of_failures(trackers)
    return ScannedCurve(nodes=all_nodes, unstable=unstable, points=points, turns=turns)


def point_at_end(
    problem: BifurcationCurveProblem, path: ContinuationPath, end: EquilibriumPathEnd
) -> Point | None:
    """The point of codimension two at which a path ends, if it does at one."""
    node = path.nodes[-1]
    choices = problem.choices
    if end.reason == "border" and path.limiting_index is not None:
        choices = choices._replace(switches=np.array([choices.switches[0], path.limiting_index]))
        return problem.codimension_two_point("border", node, BifurcationCondition.BORDER, choices)
    if end.reason == "bogdanov_takens":
        # The Hopf condition is singular at omega = 0, so this point is defined by its zero roots.
        conditions = (BifurcationCondition.ZERO_ROOT, BifurcationCondition.DOUBLE_ZERO)
        choices = choices._replace(modes=choices.modes[[0, 0]], blocks=np.ones_like(choices.blocks))
        return problem.make_point("bogdanov_takens", node, conditions, choices)

    on_face = end.branch_point
    if on_face is None or end.reason == "singular" or problem.kind not in ("hopf", "border"):
        return None
    # The states that vanish here have a zero root, by which they invade the face.
    n = problem.family.size
    vanished = (on_face.u[:n] != node.u[:n]) & (on_face.u[:n] == 0)
    choices = _with_second_mode(choices, 0)._replace(
        absent=choices.absent | vanished, blocks=np.array([vanished, vanished])
    )
    kind = "zero_hopf" if problem.kind == "hopf" else "border"
    return problem.codimension_two_point(kind, on_face, BifurcationCondition.ZERO_ROOT, choices)
