"""Following one branch of equilibria from end to end, across the borders of its smooth pieces.

Continuation runs on one smooth piece at a time. Where it reaches a border, the switch is flipped,
and it goes on in the direction that leads into the new piece. That may be backwards in the
parameter, at a nonsmooth fold.

Any other corner of the equations, as of a maximum or a table, shows only in that the steps shrink
to nothing. The corrector is then started just beyond it, where it sees the other side's Jacobian.
That needs no knowledge of the operation, and is this library's own method.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._solve import (
    ContinuationPath,
    ContinuationPoint,
    ContinuationVector,
    find_point_on_step,
    follow_curve,
    interpolate_hermite,
)
from ._continuation_problem import EquilibriumProblem

_MAX_BORDERS = 200
_MAX_NODES = 5000
_MAX_EXTRAPOLATION = 1e-3
# A step this short may bend unevenly, as it must to pass a slight corner.
_MIN_EVEN_STEP = 1e-5
# Scaled distances from a corner: of the corrector's start, and of the node on either side.
_BEYOND_CORNER = 1e-7
_BESIDE_CORNER = 1e-10
# Within this scaled distance of a branch's interpolant, an equilibrium is taken to lie on it.
_ON_INTERPOLANT = 2e-5


class BranchSegment(NamedTuple):
    """The part of a branch within one smooth piece."""

    problem: EquilibriumProblem
    nodes: list[ContinuationPoint]

    def reversed(self) -> "BranchSegment":
        """The segment as if it had been followed from its other end."""
        return BranchSegment(self.problem, [node.reversed() for node in self.nodes[::-1]])


class EquilibriumPathEnd(NamedTuple):
    """How one end of a branch or a curve of equilibria came about.

    Attributes:
        reason: the word that the results give in `ends`.
        branch_point: the point just beyond the last node, if the path ends on an invariant face.
            The corrector is singular there, so it cannot be a node itself.
    """

    reason: str
    branch_point: ContinuationPoint | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class TracedBranch:
    """A branch as it was followed, before its special points are sought."""

    segments: list[BranchSegment]
    start: EquilibriumPathEnd
    end: EquilibriumPathEnd

    def node_at(self, share: float) -> tuple[EquilibriumProblem, ContinuationPoint]:
        """The node that comes after this share of them all, with its problem."""
        nodes = [(problem, node) for problem, nodes in self.segments for node in nodes]
        return nodes[int(share * len(nodes))]

    @property
    def travel(self) -> float:
        """The sum of the sizes of its steps in the parameter."""
        values = [node.u[-1] for _, nodes in self.segments for node in nodes]
        return float(np.abs(np.diff(values)).sum())


def start_at(problem: EquilibriumProblem, u: ContinuationVector) -> ContinuationPoint | None:
    """The node at this equilibrium, heading towards larger values of the parameter."""
    return problem.correct(u, np.eye(u.size)[-1], problem.provisional_node(u))


def _cross_border(
    problem: EquilibriumProblem, node: ContinuationPoint, switch: int
) -> tuple[EquilibriumProblem, ContinuationPoint] | None:
    """The problem on the other side of a `switch`, and its first node, heading into its piece."""
    assert node.margin_slopes is not None
    # Other switches that reach their borders here, from the same side, flip too.
    flipped = (np.abs(node.margins) < 1e-8) & (node.margin_slopes * node.margin_slopes[switch] > 0)
    flipped[switch] = True
    choices = problem.choices._replace(piece=problem.choices.piece ^ flipped)
    beyond = EquilibriumProblem(problem.family, problem.conditions, choices)

    start = beyond.correct(node.u, node.tangent / node.scale**2, node)
    if start is None or start.margin_slopes is None:
        return None
    return beyond, start if start.margin_slopes[switch] > 0 else start.reversed()


def _starts_beyond(node: ContinuationPoint) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield guesses just beyond a corner at `node`, each with the normal of the corrector's plane.

    The curve may turn back, so single unknowns are also held a little behind their values.
    """
    move = _BEYOND_CORNER * node.tangent / node.scaled_norm(node.tangent)
    yield node.u + move, move / node.scale**2
    fastest = np.argsort(-np.abs(move / node.scale))[:3]
    for index in dict.fromkeys([move.size - 1, *fastest]):
        for share in (1, -0.3):
            axis = np.arange(move.size) == index
            yield node.u + np.where(axis, share, 1) * move, axis * np.sign(share * move)


def _cross_corner(
    problem: EquilibriumProblem, node: ContinuationPoint
) -> tuple[ContinuationPoint, ContinuationPoint] | None:
    """A node on each side of the corner at which a curve has stalled, if it goes on from there."""
    old = node.tangent / node.scale / node.scaled_norm(node.tangent)
    for guess, normal in _starts_beyond(node):
        beyond = problem.correct(guess, normal, node) if normal.any() else None
        if beyond is None:
            continue
        new = beyond.tangent / node.scale / node.scaled_norm(beyond.tangent)
        chord = (beyond.u - node.u) / node.scale
        if not -1 + 1e-9 < old @ new < 0.999 or np.linalg.norm(chord) > 1e3 * _BEYOND_CORNER:
            continue

        # The corner is where the two tangents meet.
        tangents = np.column_stack([old, new])
        to_corner, from_corner = lengths = np.linalg.lstsq(tangents, chord, rcond=None)[0]
        do_meet = np.linalg.norm(tangents @ lengths - chord) < 0.01 * np.linalg.norm(chord)
        if do_meet and abs(to_corner) < _BEYOND_CORNER and from_corner > 0:
            before = node.u + (to_corner - _BESIDE_CORNER) * old * node.scale
            after = beyond.u - (from_corner - _BESIDE_CORNER) * new * node.scale
            return dataclasses.replace(node, u=before), dataclasses.replace(beyond, u=after)
    return None


def follow_past_corners(
    problem: EquilibriumProblem,
    node: ContinuationPoint,
    home: ContinuationPoint | None,
    max_step: float,
    max_nodes: int = _MAX_NODES,
) -> ContinuationPath:
    """`follow_curve`, resumed beyond each corner at which it stalls."""
    nodes: list[ContinuationPoint] = []
    while True:
        room = max_nodes - len(nodes)
        path = follow_curve(
            problem,
            node,
            max_step=max_step,
            min_even_step=_MIN_EVEN_STEP,
            max_nodes=room,
            home=home,
        )
        nodes += path.nodes
        sides = _cross_corner(problem, nodes[-1]) if path.reason == "stalled" else None
        if sides is None:
            return path._replace(nodes=nodes)
        nodes[-1], node = sides


def _order_of_contact(problem: EquilibriumProblem, node: ContinuationPoint) -> float:
    """The power of the distance with which the rates grow along the tangent beyond `node`.

    It is 0 where they jump, 1 at a corner, and 2 or more where they are smooth.
    """
    family = problem.family
    piece = problem.choices.piece
    move = 10 * _BEYOND_CORNER * node.tangent / node.scaled_norm(node.tangent)

    def rates(u: ContinuationVector) -> np.ndarray:
        vector = family.vector(u[problem.first_parameter :])
        return family.faces.rates(vector, u[: family.size], piece)

    near, far = (np.abs(rates(node.u + steps * move) - rates(node.u)) for steps in (1, 4))
    jacobian = family.faces.jacobian(problem.packed_model(node), node.u[: family.size], piece)
    is_clear = (near > 1e-10 * np.abs(jacobian) @ node.scale[: family.size]) & (far > 0)
    return float(np.log(far[is_clear] / near[is_clear]).min(initial=np.inf) / np.log(4))


def classify_end(problem: EquilibriumProblem, path: ContinuationPath) -> EquilibriumPathEnd:
    """Translate the reason for which `follow_curve` stopped into what it means for the model."""
    node = path.nodes[-1]
    family = problem.family
    first = problem.first_parameter
    if path.reason == "stalled":
        if not problem.delays_are_possible(node.u + 1e-6 * node.tangent):
            return EquilibriumPathEnd("impossible_delay")
        # The equations may degenerate at the very end of a range.
        parameters = node.u[first:]
        room = np.minimum(parameters - family.lower, family.upper - parameters) / node.scale[first:]
        if room.min() < 1e-3:
            return EquilibriumPathEnd("range")
        y = node.u[: family.size]
        vanished = family.faces.invariant_subset(np.abs(y) < 1e-3 * family.typical_state)
        if y[vanished].any() and family.faces.is_singular(
            problem.packed_model(node), y * ~vanished
        ):
            return EquilibriumPathEnd("singular")
        order = _order_of_contact(problem, node)
        if abs(order) < 0.1:
            return EquilibriumPathEnd("jump")
        # A corner changes the roots at once, and so ends a curve on which one is on the axis.
        return EquilibriumPathEnd(
            "border" if problem.conditions and abs(order - 1) < 0.1 else "stalled"
        )
    if path.reason != "bound" or path.limiting_index is None:
        return EquilibriumPathEnd("border" if path.reason == "margin" else path.reason)

    branch_point = problem.extrapolate_to_face(path.nodes, path.limiting_index)
    if branch_point is not None:
        vector = problem.packed_model(branch_point)
        is_singular = family.faces.is_singular(vector, branch_point.u[: family.size])
        if is_singular:
            return EquilibriumPathEnd("singular", branch_point)
        # A state may also dwindle into the rounding, and never reach the face.
        if node.scaled_norm(branch_point.u - node.u) > _MAX_EXTRAPOLATION:
            return EquilibriumPathEnd("state_bound")
        return EquilibriumPathEnd("transcritical", branch_point)
    if path.limiting_index >= first:
        return EquilibriumPathEnd("range")
    if path.limiting_index >= family.size:  # The Hopf frequency has fallen to zero.
        return EquilibriumPathEnd("bogdanov_takens")
    return EquilibriumPathEnd("state_bound")


def _trace_onward(
    problem: EquilibriumProblem, node: ContinuationPoint, max_step: float
) -> tuple[list[BranchSegment], EquilibriumPathEnd]:
    """Follow a branch along the tangent of `node`, until it ends or returns there."""
    segments = []
    home = node
    home_piece = problem.choices.piece
    for _ in range(_MAX_BORDERS + 10 * home_piece.size):
        in_home_piece = (problem.choices.piece == home_piece).all()
        path = follow_past_corners(problem, node, home if in_home_piece else None, max_step)
        segments.append(BranchSegment(problem, path.nodes))
        if path.reason != "margin" or path.limiting_index is None:
            return segments, classify_end(problem, path)
        beyond = _cross_border(problem, path.nodes[-1], path.limiting_index)
        if beyond is None:
            break
        problem, node = beyond
    return segments, EquilibriumPathEnd("stalled")


def trace_branch(
    problem: EquilibriumProblem,
    node: ContinuationPoint,
    branch_point: ContinuationPoint | None,
    max_step: float,
) -> TracedBranch:
    """Follow a branch both ways from a node.

    If the node has just left a `branch_point` by an invasion, the branch starts at that point, and
    is followed only onward.
    """
    onward, end = _trace_onward(problem, node, max_step)
    if end.reason == "closed":
        return TracedBranch(onward, end, end)
    if branch_point is not None:
        has_more_states = np.count_nonzero(node.u[:-1]) > np.count_nonzero(branch_point.u[:-1])
        if has_more_states:
            return TracedBranch(onward, EquilibriumPathEnd("transcritical", branch_point), end)

    backward, start = _trace_onward(problem, node.reversed(), max_step)
    backward = [segment.reversed() for segment in backward[::-1]]
    joined = BranchSegment(problem, backward[-1].nodes[:-1] + onward[0].nodes)
    return TracedBranch([*backward[:-1], joined, *onward[1:]], start, end)


def lies_on_branch(
    branch: TracedBranch, problem: EquilibriumProblem, node: ContinuationPoint
) -> bool:
    """Whether a node of `problem` lies on a branch that has already been traced."""
    if (branch.segments[0].problem.choices.absent != problem.choices.absent).any():
        return False
    if any(_lies_on_segment(segment, node) for segment in branch.segments):
        return True
    before_start = _lies_beyond(branch.segments[0].nodes[0], branch.start, node)
    return before_start or _lies_beyond(branch.segments[-1].nodes[-1], branch.end, node)


def are_same_branch(a: TracedBranch, b: TracedBranch) -> bool:
    """Whether the middle of either branch lies on the other, though they may end apart."""
    if (a.segments[0].problem.choices.absent != b.segments[0].problem.choices.absent).any():
        return False
    return any(
        all(lies_on_branch(first, *second.node_at(share)) for share in (0.4, 0.6))
        for first, second in ((a, b), (b, a))
    )


def are_near_branch(branch: TracedBranch, u: np.ndarray) -> np.ndarray:
    """Whether each row of `u` lies on the branch's Hermite interpolant, to about its error.

    It needs no corrector, and so suits very many rows.
    """
    is_near = np.zeros(len(u), bool)
    absent = branch.segments[0].problem.choices.absent
    rows = np.flatnonzero(~u[:, :-1][:, absent].any(axis=1))
    for _, nodes in branch.segments:
        if len(nodes) > 1 and rows.size:
            is_near[rows] |= _distances_from_interpolant(nodes, u[rows]) < _ON_INTERPOLANT
    return is_near


def _distances_from_interpolant(nodes: list[ContinuationPoint], u: np.ndarray) -> np.ndarray:
    """The scaled distance of each row from the cubic over the step whose chord is nearest."""
    points = np.array([node.u for node in nodes])
    tangents = np.array([node.tangent for node in nodes])
    scales = np.array([node.scale for node in nodes[:-1]])
    chords = np.diff(points, axis=0) / scales
    lengths = np.linalg.norm(chords, axis=1) + 1e-100

    # The axes are (row, step, unknown).
    offsets = (u[:, None] - points[:-1]) / scales
    along = np.einsum("rsi,si->rs", offsets, chords) / lengths**2
    fractions = np.clip(along, 0, 1)
    squared = (
        np.einsum("rsi,rsi->rs", offsets, offsets)
        + fractions * (fractions - 2 * along) * lengths**2
    )
    step = squared.argmin(axis=1)

    rows = np.arange(len(u))
    fraction = fractions[rows, step, None]
    chord = chords[step]
    slopes = np.array([tangents[step], tangents[step + 1]]) / scales[step]
    slopes *= lengths[step, None] / np.linalg.norm(slopes, axis=2, keepdims=True)
    errors = offsets[rows, step] - interpolate_hermite((0 * chord, chord), slopes, fraction)
    # Within a step, an error along the chord comes only from the rough fraction.
    is_within = (fraction > 0) & (fraction < 1)
    errors -= is_within * chord * (errors * chord).sum(1, keepdims=True) / lengths[step, None] ** 2
    return np.linalg.norm(errors, axis=1)


def _lies_on_segment(segment: BranchSegment, node: ContinuationPoint) -> bool:
    """Whether `node` is one of the segment's, or the corrector finds it within a step near it."""
    problem, nodes = segment
    u = np.array([known.u for known in nodes])
    scale = np.array([known.scale for known in nodes])
    distances = np.linalg.norm((u - node.u) / scale, axis=1)
    if distances.min() < 1e-9:
        return True
    step_lengths = np.linalg.norm(np.diff(u, axis=0) / scale[:-1], axis=1)
    near = np.flatnonzero(distances[:-1] <= 1.1 * step_lengths)
    return any(find_point_on_step(problem, nodes[i], nodes[i + 1], node.u) for i in near)


def _lies_beyond(last: ContinuationPoint, end: EquilibriumPathEnd, node: ContinuationPoint) -> bool:
    """Whether `node` lies between the `last` node and a branch point, where there is no step."""
    if end.branch_point is None:
        return False
    to_node = node.u - end.branch_point.u
    to_last = last.u - end.branch_point.u
    is_near = last.scaled_norm(to_node) <= 1.01 * last.scaled_norm(to_last)
    return bool(is_near and to_node @ (to_last / last.scale**2) > 0)
