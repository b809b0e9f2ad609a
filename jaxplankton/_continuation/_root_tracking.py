"""Finding every place along a curve of equilibria where a root crosses the imaginary axis.

The usual detection compares the number of unstable roots at neighbouring nodes. That misses a root
that crosses and returns within one step. So here each root that could reach the axis is matched
from node to node by its derivative, and its real part is interpolated by a Hermite cubic. The step
is halved until that cubic, widened by an estimate of its error, crosses zero either once or not at
all. Each crossing is then located with the root's real part as the test function.

At a corner of the equations that is no switch of a minimum, a root may jump across the axis.
The halving then closes in on the corner, where the linearisation proves to jump.

The matching and its error estimate are this library's own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core import AnyArray, warn
from .._solve import (
    ContinuationPoint,
    chord_tangent_factors,
    interpolate_hermite,
    locate_sign_change,
    point_between,
)
from .._stability import NEGLIGIBLE, RateScales, RootList
from ._continuation_problem import EquilibriumProblem
from ._node_roots import NodeRoots, TrackingFailure, find_invaders

# The fractions of a step at which a cubic is sampled, and the shape of its error there.
_FRACTIONS = np.linspace(0, 1, 33)
_ERROR_SHAPE = 16 * (_FRACTIONS * (1 - _FRACTIONS)) ** 2
_MIN_STEP = 1e-9
_MAX_HALVINGS = 5000
# A linearisation that changes by this share within so short a step has jumped.
_JUMP = 1e-4
_JUMP_STEP = 1e-8


class RootCrossing(NamedTuple):
    """A root on the imaginary axis, between two nodes.

    Attributes:
        located: the node at the crossing, with its roots.
        mode: the spatial mode of the root.
        omega: its frequency, which is 0 for a real root.
        direction: +1 if it moves right along the curve's tangent, and -1 if left.
        neighbours: the nodes before and after.
        multiplicity: how often the root counts at both of those.
    """

    located: NodeRoots
    mode: int
    omega: float
    direction: int
    neighbours: tuple[NodeRoots, NodeRoots]
    multiplicity: int


class RootJump(NamedTuple):
    """The nodes on either side of a corner, at which a root jumps across the imaginary axis."""

    before: NodeRoots
    after: NodeRoots


class _MatchedRoot(NamedTuple):
    """The values of one root at the start and at the end of a step.

    `least_move` is the lesser of the changes in its real part that its slopes at the ends predict.
    """

    old: complex
    new: complex
    least_move: float = 0.0

    @property
    def only_fades(self) -> bool:
        """Whether it sinks into the rounding from the right, as on an asymptote, and so stays."""
        lesser, greater = sorted((self.old.real, self.new.real))
        is_flushed = 0 <= lesser <= greater < 1e10 * NEGLIGIBLE
        return is_flushed or (lesser >= 1e-3 * greater and lesser >= 0.1 * self.least_move)


def _predicted_moves(roots: RootList, span: float, other_end: RootList, sign: int) -> AnyArray:
    """How far each root's slope would take it over a step of `span` tangents.

    A multiple root has no slope, so it takes the chord to the nearest root at the `other_end`.
    `sign` is +1 if that end lies ahead, and -1 if behind.
    """
    moves = roots.slopes * span
    has_no_slope = roots.multiple | ~np.isfinite(roots.slopes)
    if has_no_slope.any():
        chords = other_end.values - roots.values[:, None]
        shortest = chords[np.arange(len(chords)), np.abs(chords).argmin(axis=1)]
        moves = np.where(has_no_slope, sign * shortest, moves)
    return moves


def _may_reach_axis(values: AnyArray, moves: AnyArray) -> np.ndarray:
    """The indices of the roots that are near the imaginary axis, compared with their moves."""
    return np.flatnonzero(np.abs(values.real) <= 3 * np.abs(moves.real) + 0.3 * np.abs(moves))


def _is_ambiguous(root: _MatchedRoot, candidates: np.ndarray, scales: RateScales) -> bool:
    """Whether a root that is matched by nearness alone might as well have become another."""
    is_other = np.abs(candidates - root.new) > 1e-4 * scales.root_scale(root.new)
    is_near = np.abs(candidates - root.old) < 3 * abs(root.new - root.old)
    return bool((is_other & is_near).any())


def _match_crossing_roots(a: NodeRoots, b: NodeRoots, mode: int) -> list[_MatchedRoot] | None:
    """The roots of one mode that cross once between two nodes, or None if the step is too long."""
    start = a.roots(mode)
    end = None if start is None else b.roots(mode)
    if start is None or end is None or not start.roots.values.size or not end.roots.values.size:
        return []
    old_roots = start.roots
    new_roots = end.roots
    span_a, span_b = chord_tangent_factors(a.node, b.node)
    old_moves = _predicted_moves(old_roots, span_a, new_roots, 1)
    new_moves = _predicted_moves(new_roots, span_b, old_roots, -1)

    # For each old root and each new one, by how much the trapezoidal rule fails to join them.
    errors = new_roots.values - old_roots.values[:, None] - (old_moves[:, None] + new_moves) / 2
    old_near_axis = _may_reach_axis(old_roots.values, old_moves)
    new_near_axis = _may_reach_axis(new_roots.values, new_moves)
    pairs = {(i, np.abs(errors[i]).argmin()) for i in old_near_axis}
    pairs |= {(np.abs(errors[:, j]).argmin(), j) for j in new_near_axis}

    neutral = np.linspace(start.scales.neutral, end.scales.neutral, _FRACTIONS.size)
    longest_delay = b.linear.means.max(initial=0)
    crossing = []
    count_change = 0
    for i, j in sorted(pairs):
        old_move = old_moves[i]
        new_move = new_moves[j]
        least_move = min(abs(old_move.real), abs(new_move.real))
        root = _MatchedRoot(old_roots.values[i], new_roots.values[j], least_move)
        distance = (abs(old_move) + abs(new_move)) / 2
        is_joined = abs(errors[i, j]) <= 0.3 * distance + 1e-7 * start.scales.root_scale(root.old)
        # The complex roots of a delay tau lie about 2 pi / tau apart, and look much alike.
        if not is_joined or (root.old.imag and distance * longest_delay > 2):
            return None

        real_part = interpolate_hermite(root[:2], (old_move, new_move), _FRACTIONS).real - neutral
        error = _ERROR_SHAPE * (abs(errors[i, j].real) + 0.05 * abs(old_move.real - new_move.real))
        sign_changes = {np.count_nonzero(np.diff(real_part + side * error > 0)) for side in (-1, 1)}
        if sign_changes == {0}:
            continue
        if sign_changes != {1} or (root.old.imag == 0) != (root.new.imag == 0):
            return None
        if old_roots.multiple[i] and _is_ambiguous(root, new_roots.values, start.scales):
            return None
        crossing.append(root)
        count_change += old_roots.weights[i] * (1 if real_part[-1] > 0 else -1)

    explains_counts = count_change == end.unstable - start.unstable
    is_one_to_one = all(
        len(set(ends)) == len(ends) for ends in zip(*(root[:2] for root in crossing), strict=True)
    )
    return crossing if explains_counts and is_one_to_one else None


def _guess_crossing_roots(a: NodeRoots, b: NodeRoots, mode: int) -> list[_MatchedRoot]:
    """Over a step that cannot be halved, put a changed count down to the root nearest the axis."""
    ends = [
        end for end in (a.roots(mode), b.roots(mode)) if end is not None and end.roots.values.size
    ]
    if len({end.unstable for end in ends}) < 2:
        return []
    old, new = (end.roots.values[np.abs(end.roots.values.real).argmin()] for end in ends)
    return [_MatchedRoot(old, new)]


def _is_corner(a: NodeRoots, b: NodeRoots) -> bool:
    """Whether two nodes all but coincide, and yet have different linearisations."""
    if a.node.scaled_norm(b.node.u - a.node.u) > _JUMP_STEP:
        return False
    scale = a.node.scale[: a.linear.size]
    old, new = (np.array([x.linear.instantaneous, *x.linear.delayed]) for x in (a, b))
    # A whole row may vanish at a smooth point, so its size is taken from nearby.
    sizes = ((np.abs(old) + np.abs(new) + 0.01 * a.linearisation_slopes()) @ scale).sum(0)
    changes = (np.abs(new - old) @ scale).sum(0)
    delays_jump = np.abs(b.linear.means - a.linear.means) > _JUMP * (
        a.linear.means + 1 / a.scales.fast
    )
    return bool((changes > _JUMP * sizes).any() or delays_jump.any())


class RootTracker:
    """The roots along the `nodes` of one continuation problem.

    Attributes:
        problem: the continuation problem.
        max_modes: the most spatial modes that are examined.
        node_roots: the roots at each of the nodes.
        nonnegative: the absent states whose lower bound is zero.
        invaders: those of them of which only the leading roots are followed.
        failures: for each cause, the nodes near which points may have been missed.
    """

    def __init__(
        self, problem: EquilibriumProblem, nodes: list[ContinuationPoint], max_modes: int
    ) -> None:
        self.problem = problem
        self.max_modes = max_modes
        self.failures: dict[TrackingFailure, list[ContinuationPoint]] = {
            cause: [] for cause in TrackingFailure
        }
        self._halvings = 0
        self._is_clear: dict[tuple[NodeRoots, NodeRoots], bool] = {}
        linearised = zip(nodes, problem.linearisations(nodes), strict=True)
        self.node_roots = [NodeRoots(self, node, linear) for node, linear in linearised]

        self.nonnegative = problem.choices.absent & (problem.family.state_lower == 0)
        self.invaders = find_invaders([roots.linear for roots in self.node_roots], self.nonnegative)

    def is_clear_between(self, a: NodeRoots, b: NodeRoots) -> bool:
        """Whether the roots at two nodes show that none reaches the imaginary axis between them."""
        if (a, b) not in self._is_clear:
            modes = range(max(a.mode_count, b.mode_count))
            self._is_clear[a, b] = all(_match_crossing_roots(a, b, mode) == [] for mode in modes)
        return self._is_clear[a, b]

    def scan_step(
        self, a: NodeRoots, b: NodeRoots
    ) -> Iterator[NodeRoots | RootCrossing | RootJump]:
        """Yield the crossings strictly between two neighbours, and any nodes added, in order."""
        modes = range(max(a.mode_count, b.mode_count))
        matches = [_match_crossing_roots(a, b, mode) for mode in modes]
        if None in matches and a.node.scaled_norm(b.node.u - a.node.u) > _MIN_STEP:
            self._halvings += 1
            if self._halvings > _MAX_HALVINGS:
                self.failures[TrackingFailure.UNRESOLVED].append(a.node)
            elif (node := point_between(self.problem, a.node, b.node, 0.5)) is not None:
                middle = NodeRoots(self, node)
                yield from (*self.scan_step(a, middle), middle, *self.scan_step(middle, b))
                return

        if any(matched != [] for matched in matches) and _is_corner(a, b):
            if a.count_unstable() != b.count_unstable():
                yield RootJump(a, b)
            return

        crossings = []
        for mode, matched in zip(modes, matches, strict=True):
            if matched is None:
                matched = _guess_crossing_roots(a, b, mode)
            for root in matched:
                if not root.only_fades:
                    crossing = self._locate_crossing(a, b, mode, root)
                    if isinstance(crossing, RootJump):
                        before, after = crossing
                        yield from (*self.scan_step(a, before), before, crossing)
                        yield from (after, *self.scan_step(after, b))
                        return
                    crossings.append(crossing)
        yield from sorted(crossings, key=lambda x: a.node.scaled_norm(x.located.node.u - a.node.u))

    def _locate_crossing(
        self, a: NodeRoots, b: NodeRoots, mode: int, root: _MatchedRoot
    ) -> RootCrossing | RootJump:
        """Find where the real part of a matched root is zero, or jumps past zero."""
        visited = {a.node: a, b.node: b}
        step_length = a.node.scaled_norm(b.node.u - a.node.u) or 1.0

        def root_at(node: ContinuationPoint) -> complex:
            """The root nearest to the line between the two matched values."""
            if node not in visited:
                visited[node] = NodeRoots(self, node)
            confirmed = visited[node].roots(mode)
            if confirmed is None or not confirmed.roots.values.size:
                return complex(np.nan)
            distance = a.node.scaled_norm(node.u - a.node.u)
            expected = root.old + (root.new - root.old) * distance / step_length
            values = confirmed.roots.values
            return values[np.abs(values - expected).argmin()]

        node = locate_sign_change(self.problem, a.node, b.node, lambda node: root_at(node).real)
        across = [other for other in visited if root_at(other).real * root_at(node).real < 0]
        if across:
            nearest = min(across, key=lambda other: node.scaled_norm(other.u - node.u))
            before, after = sorted(
                (node, nearest), key=lambda x: a.node.scaled_norm(x.u - a.node.u)
            )
            if _is_corner(visited[before], visited[after]):
                return RootJump(visited[before], visited[after])
        return RootCrossing(
            located=visited[node],
            mode=mode,
            omega=float(root_at(node).imag),
            direction=1 if root.new.real > root.old.real else -1,
            neighbours=(a, b),
            multiplicity=min(a.multiplicity(mode, root.old), b.multiplicity(mode, root.new)),
        )


def warn_of_failures(trackers: list[RootTracker]) -> None:
    """Warn of the range of the first parameter in which points may be missing, for each cause."""
    for cause in TrackingFailure:
        values = [
            node.u[tracker.problem.first_parameter]
            for tracker in trackers
            for node in tracker.failures[cause]
        ]
        if values:
            name = trackers[0].problem.family.names[0]
            warn(
                f"For {name} between {min(values):.6g} and {max(values):.6g}, {cause.value}, so "
                "points there may be missing."
            )
