"""Finding and classifying the special points along a branch of equilibria.

A root that crosses the imaginary axis is classified as follows:

    complex                                   Hopf point
    real, in a spatial mode above 0           Turing point
    real, of the absent states                transcritical point (an invasion)
    real, and the branch turns back           fold
    real, and the branch goes on              transcritical point or pitchfork

At each transcritical point or pitchfork, branch switching gives seeds of the other branch. A
crossing that only negative densities could show is no point.
"""

import dataclasses
import itertools
from collections import deque
from typing import NamedTuple

import numpy as np

from .._core import Status
from .._solve import ContinuationPoint, ContinuationVector
from .._system import System
from ._bounded_family import BoundedFamily
from ._branch_switching import NullSpace, null_space, switch_branch
from ._branch_tracing import BranchSegment
from ._continuation_problem import EquilibriumProblem
from ._defining_systems import BifurcationCondition, FixedChoices, MultipleRoot
from ._node_roots import NodeRoots
from ._point import Point, relocate_point
from ._root_tracking import RootCrossing, RootJump, RootTracker


class BranchSeed(NamedTuple):
    """A node from which to follow a branch, and the branch point that it has just left, if any."""

    problem: EquilibriumProblem
    node: ContinuationPoint
    branch_point: ContinuationPoint | None = None


class BranchEntry(NamedTuple):
    """One entry of a `Branch`. Its `u` holds the state, and then the parameter."""

    u: ContinuationVector
    unstable: int
    piece: np.ndarray


class BranchScanner:
    """Collects the special points of the branches that it is shown.

    Attributes:
        points: the points so far, each once.
        seeds: the queue to which the seeds of crossing branches are added.
        trackers: the root tracker of every segment, which knows where it failed.
        skips_invadable_steps: whether no points are sought where a branch can be invaded anyway.
    """

    def __init__(self, family: BoundedFamily, max_modes: int) -> None:
        self._family = family
        self._max_modes = max_modes
        self.points: list[Point] = []
        self.seeds: deque[BranchSeed] = deque()
        self.trackers: list[RootTracker] = []
        self.skips_invadable_steps = False

    def scan(self, segments: list[BranchSegment]) -> list[BranchEntry]:
        """Record the special points of a branch, and return its entries, with those among them."""
        entries = []
        before_border = None
        for problem, nodes in segments:
            piece = problem.choices.piece
            tracker = RootTracker(problem, nodes, self._max_modes)
            self.trackers.append(tracker)
            first = tracker.node_roots[0]
            if before_border is not None:
                self._record_border(before_border, first)

            entries.append(BranchEntry(first.node.u, first.count_unstable(), piece))
            for a, b in itertools.pairwise(tracker.node_roots):
                is_skipped = self.skips_invadable_steps and a.is_invadable_until(b)
                for item in (b,) if is_skipped else (*tracker.scan_step(a, b), b):
                    if isinstance(item, NodeRoots):
                        entries.append(BranchEntry(item.node.u, item.count_unstable(), piece))
                    elif isinstance(item, RootJump):
                        entries += self._record_root_jump(item)
                    else:
                        entries.append(self._record_crossing(item))
            before_border = tracker.node_roots[-1]
        return entries

    def _record(self, point: Point, node: ContinuationPoint) -> None:
        """Keep a point, unless it was already met on another branch through it."""
        for other in self.points:
            is_near = abs(other.value - point.value) < 1e-6 * node.scale[-1]
            same_kind = is_near and (other.kind, other.mode) == (point.kind, point.mode)
            if same_kind and abs(other.omega - point.omega) <= 1e-6 * point.omega:
                distance = node.scaled_norm(np.append(other.y - point.y, other.value - point.value))
                if distance < (1e-9 if point.multiplicity == 1 else 1e-6):
                    return
        self.points.append(point)

    def _record_border(self, before: NodeRoots, after: NodeRoots) -> None:
        """Record the border between the last node of one segment and the first of the next.

        A switch that only changes how fast an absent species would invade is no event.
        """
        problem = before.tracker.problem
        node = before.node
        flipped = problem.choices.piece != after.tracker.problem.choices.piece
        present = ~problem.choices.absent

        def resident_jacobians(side: NodeRoots) -> np.ndarray:
            jacobians = np.array([side.linear.instantaneous, *side.linear.delayed])
            return jacobians[(..., *np.ix_(present, present))]

        def row_sizes(jacobians: np.ndarray) -> np.ndarray:
            return (np.abs(jacobians) @ node.scale[:-1][present]).sum(0)

        old = resident_jacobians(before)
        new = resident_jacobians(after)
        # An entry that is zero but for rounding is measured against the rest of its row.
        same_jacobians = (row_sizes(new - old) <= 1e-8 * row_sizes(old)).all()
        old_tangent = before.node.tangent / node.scaled_norm(before.node.tangent)
        new_tangent = after.node.tangent / node.scaled_norm(after.node.tangent)
        is_smooth = node.scaled_norm(old_tangent - new_tangent) < 1e-8 and same_jacobians
        if not flipped.any() or (is_smooth and not present.all()):
            return

        choices = problem.choices._replace(switches=np.full(2, flipped.argmax()))
        detail = "persistence" if old_tangent[-1] * new_tangent[-1] > 0 else "nonsmooth fold"
        conditions = (BifurcationCondition.BORDER,)
        self._record(problem.make_point("border", node, conditions, choices, detail=detail), node)

    def record_corner(
        self, problem: EquilibriumProblem, node: ContinuationPoint, detail: str
    ) -> None:
        """Record a border that is no switch of a minimum, and so has no defining system."""
        self._record(problem.make_point("border", node, (), problem.choices, detail=detail), node)

    def _record_root_jump(self, jump: RootJump) -> list[BranchEntry]:
        """Record the corner at which the stability changes, and return an entry for each side."""
        problem = jump.before.tracker.problem
        node = jump.before.node
        goes_on = node.tangent[-1] * jump.after.node.tangent[-1] > 0
        self.record_corner(problem, node, "persistence" if goes_on else "nonsmooth fold")
        return [BranchEntry(node.u, side.count_unstable(), problem.choices.piece) for side in jump]

    def _record_crossing(self, crossing: RootCrossing) -> BranchEntry:
        """Classify and record the point at a crossing, and return its entry in the branch."""
        problem = crossing.located.tracker.problem
        node = crossing.located.node
        choices = problem.choices._replace(
            modes=np.full(2, crossing.mode),
            multiple_root=MultipleRoot.if_multiple(crossing.multiplicity, self._family.size),
        )
        direction = crossing.direction * int(np.sign(node.tangent[-1]))
        zero_root = (BifurcationCondition.ZERO_ROOT,)
        located = crossing.located
        unstable = located.count_unstable(on_axis=(crossing.mode, crossing.omega))
        entry = BranchEntry(node.u, unstable, choices.piece)

        is_wave = crossing.omega or crossing.mode
        if is_wave and located.wave_needs_negative_states(crossing.mode, crossing.omega):
            return entry
        if crossing.omega:
            hopf = (BifurcationCondition.HOPF,)
            point = problem.make_point(
                "hopf", node, hopf, choices, omegas=(crossing.omega,), direction=direction
            )
        elif crossing.mode:
            choices = choices._replace(blocks=np.ones_like(choices.blocks))
            point = problem.make_point("turing", node, zero_root, choices, direction=direction)
        else:
            a, b = (neighbour.node for neighbour in crossing.neighbours)
            turns_back = bool(a.tangent[-1] * b.tangent[-1] <= 0)
            null = null_space(problem, node, crossing.multiplicity, turns_back)
            if null.is_invasion and located.invasion_needs_negative_states(null):
                return entry
            if null.is_invasion or not turns_back:
                return entry._replace(u=self._record_branch_point(crossing, null).u)
            point = problem.make_point("fold", node, zero_root, null.choices_for(choices, 0))

        self._record(point, node)
        return entry

    def _record_branch_point(self, crossing: RootCrossing, null: NullSpace) -> ContinuationPoint:
        """Record a point where another branch crosses, seed that branch, and return its node."""
        problem = crossing.located.tracker.problem
        before, after = crossing.neighbours
        node, final_null = _refine_branch_point(problem, crossing.located.node, null)
        sides = self._seed_other_branch(problem, node, after.node.u - before.node.u, final_null)
        point = _make_branch_point(
            problem,
            node,
            final_null,
            # The tangent at the point itself is not reliable.
            direction=crossing.direction * int(np.sign(before.node.tangent[-1])),
            detail="pitchfork" if sides in ([1, 1], [-1, -1]) else "",
        )
        self._record(point, node)
        return node

    def _seed_other_branch(
        self,
        problem: EquilibriumProblem,
        node: ContinuationPoint,
        chord: ContinuationVector,
        null: NullSpace,
    ) -> list[float]:
        """Queue both halves of the branch that crosses at `node`. The old one runs along `chord`.

        Returns:
            For each half that was found, the sign of its first change in the parameter.
        """
        if not null.is_invasion and null.multiple_root is not None:
            # The null vector is no guide at a multiple root, so the search must find the others.
            return []

        absent = problem.choices.absent
        direction = np.append(null.vector, 0)
        if null.is_invasion:
            # The corrector holds the amount of the invader.
            normal = np.append(absent, False) * direction / node.scale**2
            absent = self._family.faces.invariant_subset(absent & (null.vector == 0))
        else:
            # The corrector works in a plane parallel to the old branch.
            direction -= (
                chord * (direction @ (chord / node.scale**2)) / node.scaled_norm(chord) ** 2
            )
            normal = direction / node.scale**2
        choices = FixedChoices.for_branch(problem.choices.piece, absent)
        other = EquilibriumProblem(self._family, (), choices)

        sides = []
        for sign in (1, -1):
            start = switch_branch(other, node, sign * direction, sign * normal)
            if start is not None:
                sides.append(np.sign(start.u[-1] - node.u[-1]))
                if other.contains(start):
                    self.seeds.append(BranchSeed(other, start, node))
        return sides


def _make_branch_point(
    problem: EquilibriumProblem,
    node: ContinuationPoint,
    null: NullSpace,
    direction: int = 0,
    detail: str = "",
) -> Point:
    """The transcritical point at a node.

    A zero root defines it where the steady equations stay regular: at an invasion, which holds the
    invader at zero, and at a multiple root, which has a term for that.
    """
    is_regular = null.is_invasion or null.multiple_root is not None
    condition = BifurcationCondition.ZERO_ROOT if is_regular else BifurcationCondition.BRANCH_POINT
    choices = null.choices_for(problem.choices, 0)
    return problem.make_point(
        "transcritical", node, (condition,), choices, direction=direction, detail=detail
    )


def _refine_branch_point(
    problem: EquilibriumProblem, node: ContinuationPoint, null: NullSpace
) -> tuple[ContinuationPoint, NullSpace]:
    """Solve the defining system of a branch point within a face, where the corrector is singular.

    If the root then proves to be multiple, it is solved again as such.
    """
    if null.is_invasion:
        return node, null
    point = _make_branch_point(problem, node, null)
    refined = relocate_point(System(point.model), point)
    if refined.status == Status.OK:
        u = np.append(refined.u[: problem.family.size], refined.u[-1])
        node = dataclasses.replace(node, u=u)
    if null.multiple_root is None:
        at_refined = null_space(problem, node)
        if at_refined.multiple_root is not None:
            return _refine_branch_point(problem, node, at_refined)
    return node, null
