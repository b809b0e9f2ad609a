"""Growing a bifurcation diagram from seeds, so that each branch is in it once.

Each seed that lies on no known branch is followed by pseudo-arclength continuation, and its branch
is scanned for special points. Those, and its ends on a face, give further seeds. A singular branch
is not scanned, since it has no roots.
"""

import itertools
from collections import deque

import numpy as np

from .._solve import ContinuationPoint, ContinuationVector
from .._stability import (
    UNKNOWN_COUNT,
    EquilibriumFilter,
    FoundEquilibrium,
    passes_filter,
    warn_if_undecided,
)
from .._system import limiting_factors
from ._bounded_family import BoundedFamily
from ._branch_scanning import BranchEntry, BranchScanner, BranchSeed
from ._branch_tracing import (
    BranchSegment,
    TracedBranch,
    are_near_branch,
    are_same_branch,
    lies_on_branch,
    start_at,
    trace_branch,
)
from ._continuation_problem import UNSEEN, EquilibriumProblem
from ._defining_systems import FixedChoices
from ._diagram import Branch

# The scaled distance, to either side, over which a face is examined where a branch ends on it.
_ACROSS_END = 1e-7


class EquilibriumDiagramBuilder:
    """Follows each seed that lies on no known branch, and seeds the branches that it meets.

    Attributes:
        scanner: it holds the special points.
        has_overflowed: whether there were more branches to follow than `max_branches`.
        room_for_unstable: while there are fewer branches than this, the seeds that `only` rejects
            are followed too, if nothing invades them. They wait until no other seed is left.
    """

    def __init__(
        self,
        family: BoundedFamily,
        max_step: float,
        max_modes: int,
        only: EquilibriumFilter,
        max_branches: int,
    ) -> None:
        self._family = family
        self._max_step = max_step
        self._only: EquilibriumFilter = only
        self._max_branches = max_branches
        self.scanner = BranchScanner(family, max_modes)
        self._seeds = self.scanner.seeds
        self._reserve: deque[BranchSeed] = deque()
        self._traced: list[TracedBranch] = []
        self._faces_at_ends: list[BranchSegment] = []
        self._branches: dict[TracedBranch, Branch] = {}
        self.has_overflowed = False
        self.room_for_unstable = 0

    @property
    def branches(self) -> list[Branch]:
        """The branches so far, in the order in which they were found."""
        return list(self._branches.values())

    @property
    def has_seeds_in_reserve(self) -> bool:
        """Whether `room_for_unstable` has left out a branch that nothing invades."""
        return any(self._is_wanted(seed, "uninvadable") for seed in self._reserve)

    def add_seed(self, u: ContinuationVector, piece: np.ndarray) -> None:
        """Queue the branch through the equilibrium `u`, unless the corrector fails there.

        Nor is it queued if a species is too rare there for the steps to tell it from absent.
        """
        y = u[:-1]
        is_unseen = np.abs(y) < UNSEEN * self._family.typical_state
        if y[self._family.faces.invariant_subset(is_unseen)].any():
            return
        problem = self._problem_at(u, piece)
        node = start_at(problem, u)
        if node is not None:
            self._seeds.append(BranchSeed(problem, node))

    def run(self) -> None:
        """Work through the queue of seeds, which grows as branch points are met."""
        while not self.has_overflowed:
            if self._seeds:
                seed = self._seeds.popleft()
                if self._is_wanted(seed, self._only):
                    self._follow(seed)
                elif self.room_for_unstable:
                    self._reserve.append(seed)
            elif self._reserve and len(self.branches) < self.room_for_unstable:
                seed = self._reserve.popleft()
                if self._is_wanted(seed, "uninvadable"):
                    self._follow(seed)
            else:
                return

    def follow_unknown(self, u: np.ndarray, pieces: np.ndarray) -> None:
        """Follow the new branches through any of very many equilibria, the rows of `u`."""
        family = self._family
        # An equilibrium that is rejected stands for the others in its cell of a coarse grid.
        cells = np.column_stack(
            [
                np.round(2 * np.arcsinh(1e6 * u[:, :-1] / family.typical_state)),
                np.round(32 * u[:, -1] / (family.upper - family.lower)),
            ]
        )
        is_open = np.ones(len(u), bool)
        screened = 0
        while not self.has_overflowed:
            for traced in self._traced[screened:]:
                is_open[is_open] = ~are_near_branch(traced, u[is_open])
            screened = len(self._traced)
            if not is_open.any():
                return
            row = is_open.argmax()
            is_open[row] = False
            # The search also finds the continua of equilibria that exist at single values.
            vector = family.vector(u[row, -1:])
            is_degenerate = family.faces.is_degenerate(vector, u[row, :-1], pieces[row])
            if not is_degenerate:
                self.add_seed(u[row], pieces[row])
                self.run()
            if is_degenerate or (self._only and len(self._traced) == screened):
                is_open &= (cells != cells[row]).any(axis=1)

    def record_invasions_at_ends(self) -> None:
        """Record the point at each end on a face, if no branch within that face has given it."""
        for segment in self._faces_at_ends:
            node = segment.nodes[0]
            known = (
                np.append(x.y, x.value) for x in self.scanner.points if x.kind == "transcritical"
            )
            if all(node.scaled_norm(u - node.u) > 100 * _ACROSS_END for u in known):
                self.scanner.scan([segment])

    def warn_of_singular_branches(self) -> None:
        """Warn of each singular branch that may be stable somewhere."""
        family = self._family
        for branch in self.branches:
            if branch.singular:
                warn_if_undecided(family.faces, family.vector(branch.values[:, None]), branch.y)

    def _problem_at(self, u: ContinuationVector, piece: np.ndarray) -> EquilibriumProblem:
        absent = self._family.faces.invariant_subset(u[:-1] == 0)
        return EquilibriumProblem(self._family, (), FixedChoices.for_branch(piece, absent))

    def _is_wanted(self, seed: BranchSeed, only: EquilibriumFilter) -> bool:
        """Whether a seed lies on no known branch, and passes a filter."""
        problem, node, _ = seed
        if any(lies_on_branch(known, problem, node) for known in self._traced):
            return False
        member = FoundEquilibrium(node.u[:-1], problem.choices.piece)
        return passes_filter(only, self._family.faces, problem.packed_model(node), member)

    def _follow(self, seed: BranchSeed) -> None:
        """Add the branch through a seed, and queue those that it meets."""
        if len(self._branches) == self._max_branches:
            self.has_overflowed = True
            return
        traced = trace_branch(*seed, self._max_step)
        self._traced.append(traced)
        # Where a state dwindles into the rounding, the end of a branch depends on its seed.
        copies = [known for known in self._branches if are_same_branch(known, traced)]
        if any(known.travel >= traced.travel for known in copies):
            return
        for known in copies:
            del self._branches[known]

        problem, middle = traced.node_at(0.5)
        is_singular = self._family.faces.is_singular(problem.packed_model(middle), middle.u[:-1])
        if is_singular:
            entries = [
                BranchEntry(node.u, UNKNOWN_COUNT, problem.choices.piece)
                for problem, nodes in traced.segments
                for node in nodes
            ]
        else:
            entries = self.scanner.scan(traced.segments)

        if traced.start.branch_point is not None:
            entries.insert(0, entries[0]._replace(u=traced.start.branch_point.u))
        if traced.end.branch_point is not None:
            entries.append(entries[-1]._replace(u=traced.end.branch_point.u))
        self._branches[traced] = self._make_branch(traced, entries, is_singular)

        for end, side in ((traced.start, 0), (traced.end, -1)):
            problem, nodes = traced.segments[side]
            if end.branch_point is not None:
                self._seed_face(end.branch_point, problem.choices.piece, end.reason)
            elif end.reason == "jump" and not is_singular:
                self.scanner.record_corner(problem, nodes[side], "jump")

    def _seed_face(self, end: ContinuationPoint, piece: np.ndarray, reason: str) -> None:
        """Queue the branch that runs within the face on which another has ended.

        Its stability changes there, so it gets a seed on either side.
        """
        problem = self._problem_at(end.u, piece)
        shift = _ACROSS_END * end.scale * np.eye(end.u.size)[-1]
        sides = (start_at(problem, u) for u in (end.u - shift, end.u + shift))
        nodes = [node for node in sides if node is not None]
        self._seeds.extend(BranchSeed(problem, node) for node in nodes if problem.contains(node))
        if len(nodes) == 2 and reason == "transcritical":
            self._faces_at_ends.append(BranchSegment(problem, nodes))

    def _make_branch(
        self, traced: TracedBranch, entries: list[BranchEntry], is_singular: bool
    ) -> Branch:
        """Make the result, starting from the end at which the parameter is smaller."""
        family = self._family
        u, unstable, pieces = (np.array(column) for column in zip(*entries, strict=True))
        is_forward = u[0, -1] <= u[-1, -1]
        order = slice(None, None, 1 if is_forward else -1)
        labels = [limiting_factors(family.packing.switches, piece) for piece in pieces[order]]
        states = family.system.states
        absent = traced.segments[0].problem.choices.absent
        start = traced.start.reason
        end = traced.end.reason
        return Branch(
            parameter=family.names[0],
            states=states,
            values=u[order, -1],
            y=u[order, :-1],
            unstable=unstable[order],
            limitation={name: np.array([row[name] for row in labels]) for name in labels[0]},
            absent=tuple(itertools.compress(states, absent)),
            ends=(start, end) if is_forward else (end, start),
            singular=is_singular,
        )
