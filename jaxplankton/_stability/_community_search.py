"""The search for the equilibria of a community, which has too many regions for many starts in each.

Each start first runs pseudo-transient continuation. That finds its smooth piece, and lets it leave
a face whose species cannot coexist. Newton's method then finishes. Among many species,
`_competitive_exclusion` may leave so few regions that Newton's method can start in each. Where even
the faces are too many to list, communities are assembled from the smallest, by one invader at a
time.

The strategy is this library's own. It is a multistart method, and its shares and ranges are
heuristic.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from jaxtyping import Array

from .._backend import host_jit, map_in_tiles
from .._core import AnyArray
from .._solve import is_large_matrix, map_matrices
from .._system import PackedSystem, Packing, System, default_start
from ._competitive_exclusion import Region, possible_regions
from ._invariant_faces import InvariantFaces, StateMask
from ._multistart import (
    AbstractEquilibriumSearch,
    FoundEquilibrium,
    NewtonStarts,
    sorted_equilibria,
)
from ._pseudo_transient import Regularisation, pseudo_transient_continuation

_FIRST_STARTS = 64
_MAX_PIECES = 2**14
_MAX_ROUNDS = 8
_MAX_FACES = 4096
# Up to this many faces are all searched, whether or not competitive exclusion rules some out.
_FEW_FACES = 64
# A region costs about this many times less than a face, since its piece is known.
_REGIONS_PER_FACE = 16
# Starts are regularised in four ways, by their row number modulo this.
_VARIANTS = 4

# The first iterate, the absent states and the regularisation.
_PseudoTransientStart = tuple[AnyArray, AnyArray, Regularisation]


@host_jit(0, heavy=True)
def _pseudo_transient_tile(
    packing: Packing, vector: AnyArray, species: AnyArray, starts: _PseudoTransientStart
) -> tuple[Array, Array]:
    system = packing.unpack(vector)

    def iterate(start: _PseudoTransientStart) -> tuple[Array, Array]:
        y, absent, regularisation = start
        return pseudo_transient_continuation(system, y, absent, species, regularisation)

    return map_matrices(iterate, starts, system.size)


def _states_of(found: list[FoundEquilibrium]) -> np.ndarray:
    return np.array([member.y for member in found])


class CommunitySearch(AbstractEquilibriumSearch):
    """The search for a model that is too large for `ExhaustiveSearch`.

    Attributes:
        saturated: whether only the equilibria that nothing can invade are wanted. Others may still
            be among the results.
        species: the states that can die out.
        max_rounds: the most rounds of starts around what has been found.
        max_faces: the most faces that are tried.
        all_faces: every invariant face, or None if there are more than that.
        regions: those that competitive exclusion leaves, if the search is confined to them.
    """

    def __init__(
        self,
        faces: InvariantFaces,
        vector: PackedSystem,
        *,
        saturated: bool,
        lists_faces: bool = True,
    ) -> None:
        """Unless it `lists_faces`, the search goes on as if there were too many."""
        super().__init__(faces, vector)
        self.saturated = saturated
        self.max_rounds = _MAX_ROUNDS
        self.species = faces.invariant_subset(np.ones(faces.size, bool))
        self.tile_size = 8 if is_large_matrix(faces.size) else 64
        # The work of a start grows with the square of the size, or faster.
        self.max_faces = int(np.clip(_MAX_FACES * (14 / faces.size) ** 2, 16, _MAX_FACES))
        self.all_faces = faces.all_faces(self.max_faces) if lists_faces else None

        self.regions = None
        if len(self.all_faces) > _FEW_FACES if self.all_faces else not saturated:
            self.regions = possible_regions(faces, vector, _REGIONS_PER_FACE * self.max_faces)
        self.tries_every_face = bool(self.all_faces or self.regions)

    def run(self, enough: float = math.inf) -> list[FoundEquilibrium]:
        """Start with no species and with all, and go on from what that finds."""
        interior = np.zeros_like(self.species)
        count = _FIRST_STARTS // (8 if self.faces.size > 100 else 1)
        absent = np.repeat([self.species, interior], [count // 4, count - count // 4], 0)
        found = self._extend([], self._draw_first_starts(count), absent)
        if found and self.regions:
            return sorted_equilibria(self._search_regions(found, self.regions, enough))
        self.tries_every_face = self.all_faces is not None
        if self.all_faces is None and not self.saturated:
            return sorted_equilibria(self._assemble_by_invasion(found, enough))

        found = self._search_in_rounds(found, np.array(self.all_faces or [interior]), enough)
        can_screen = self.faces.packing.switches and not is_large_matrix(self.faces.size)
        if found and self.all_faces and can_screen:
            found = self._screen_pieces(found, self.all_faces)
        return sorted_equilibria(found)

    def draw_further_starts(self, known: np.ndarray, effort: int) -> NewtonStarts:
        """Draw starts on the faces of the `known` states, and on those with one more species."""
        count = effort * max(self.max_faces // 32, 1)
        y = self._draw_first_starts(count)
        absent = np.zeros(y.shape, bool)
        if len(known):
            filled = np.where(known == 0, self._typical_state(known), known)
            is_near = self.random.random((count, 1)) < 0.7
            y = np.where(is_near, self.draw_starts_between(filled, count), y)
            for face, state in zip(absent, self.random.choice(known, count), strict=True):
                face[:] = self.faces.invariant_subset(state == 0)
                if face.any() and self.random.random() < 0.7:
                    face[self.random.choice(np.flatnonzero(face))] = False
        return NewtonStarts(
            y=y,
            piece=None,
            absent=self._invariant_subsets(absent),
            free=np.broadcast_to(self.lower < 0, y.shape),
            scale=1e-4 * np.abs(y),
        )

    def _search_regions(
        self, found: list[FoundEquilibrium], regions: list[Region], enough: float
    ) -> list[FoundEquilibrium]:
        """Run Newton's method in each region, from new starts, until a round adds nothing."""
        absent, pieces, levels = map(np.array, zip(*regions, strict=True))
        for round_number in range(self.max_rounds):
            count_before = len(found)
            if round_number == 0:
                y = self._typical_state(_states_of(found))
            else:
                y = self._draw_starts_near(found, len(regions))
            found = self._screen(found, np.where(np.isnan(levels), y, levels), pieces, absent)
            if len(found) > enough or (round_number > 0 and len(found) == count_before):
                break
        return found

    def _search_in_rounds(
        self, found: list[FoundEquilibrium], faces: np.ndarray, enough: float
    ) -> list[FoundEquilibrium]:
        """Draw starts on each face around what has been found, until a round adds nothing."""
        max_copies = 32 if self.all_faces else 256
        copies = int(np.clip(self.max_faces // 4 // len(faces), 4, max_copies))
        for round_number in range(self.max_rounds):
            absent = np.repeat(faces, copies, 0)
            count_before = len(found)
            if found:
                y = self._draw_starts_near(found, len(absent))
            else:
                y = self._draw_first_starts(len(absent))
            if self.all_faces is None and found:
                y, absent = self._vary_arrival_order(found, y)
            found = self._extend(found, y, absent)
            may_stop = round_number > 0 or is_large_matrix(self.faces.size)
            if len(found) > enough or (may_stop and len(found) == count_before):
                break
        return found

    def _vary_arrival_order(
        self, found: list[FoundEquilibrium], y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Adapt starts to seek alternative stable states, and return them with their faces.

        In most, some species start rare and so arrive late, which may decide who stays. The last
        variant, which gets no immigrants, is instead confined to the species of two known
        communities, between which a saddle may lie.
        """
        random = self.random
        absent = np.array([member.y == 0 for member in found])
        absent_from_both = absent[random.integers(len(found), size=(2, len(y)))].all(0)
        seeks_saddle = (np.arange(len(y)) % _VARIANTS == _VARIANTS - 1)[:, None]
        is_late = random.random(y.shape) < random.uniform(0.3, 0.95, (len(y), 1))
        y = y * np.where(self.species & is_late & ~seeks_saddle, 1e-8, 1)
        return y, self._invariant_subsets(absent_from_both & seeks_saddle)

    def _screen_pieces(
        self, found: list[FoundEquilibrium], faces: list[StateMask]
    ) -> list[FoundEquilibrium]:
        """Add the equilibria that smoothing hides, where two limiting factors nearly tie.

        Each piece of each face gets one short run of Newton's method.
        """
        pieces, absent = self._regions_to_screen(faces)
        states = _states_of(found)
        typical = self._typical_state(states)
        # The least value of a resource is near where it limits.
        least = np.where(states == 0, typical, states).min(0)
        return self._screen(found, np.where(self.species, typical, least), pieces, absent)

    def _screen(
        self, found: list[FoundEquilibrium], y: np.ndarray, pieces: np.ndarray, absent: np.ndarray
    ) -> list[FoundEquilibrium]:
        """The known equilibria, and those that a short run of Newton's method finds in a region."""
        starts = NewtonStarts(
            y=np.broadcast_to(y, absent.shape),
            piece=pieces,
            absent=absent,
            free=np.broadcast_to(self.lower < 0, absent.shape),
            scale=np.broadcast_to(1e-4 * abs(y), absent.shape),
        )
        further = self.solve_from(starts, screening=True)
        return self.solve_from(self._starts_at([*found, *further]))

    def _regions_to_screen(self, faces: list[StateMask]) -> tuple[np.ndarray, np.ndarray]:
        """Pieces and their faces, in matching rows: all if they are few, or else some at random."""
        minima_by_face = [self.faces.pieces_by_minimum(face) for face in faces]
        counts = [math.prod(map(len, minima)) for minima in minima_by_face]
        limit = _MAX_PIECES if sum(counts) <= _MAX_PIECES else _MAX_PIECES // len(faces)

        all_pieces = []
        all_absent = []
        for face, minima, count in zip(faces, minima_by_face, counts, strict=True):
            # A row for each minimum, which says the argument that it takes in each piece.
            if count <= limit:
                arguments = np.indices(list(map(len, minima))).reshape(len(minima), count)
            else:
                arguments = [self.random.integers(len(choices), size=limit) for choices in minima]
            pieces = np.zeros((min(count, limit), len(self.faces.packing.switches)), bool)
            for choices, taken in zip(minima, arguments, strict=True):
                pieces |= choices[taken]
            all_pieces.append(pieces)
            all_absent.append(np.broadcast_to(face, (len(pieces), face.size)))
        return np.vstack(all_pieces), np.vstack(all_absent)

    def _assemble_by_invasion(
        self, found: list[FoundEquilibrium], enough: float
    ) -> list[FoundEquilibrium]:
        """Add each absent species to each community, the smallest first, up to `max_faces`."""
        tried: set[bytes] = set()

        def untried_invasions() -> Iterator[tuple[np.ndarray, StateMask]]:
            for resident in sorted_equilibria(found):
                absent = self.faces.invariant_subset(resident.y == 0)
                for face in self.faces.faces_after_invasion(absent):
                    if face.tobytes() not in tried and len(tried) < self.max_faces:
                        tried.add(face.tobytes())
                        yield resident.y, face

        batch = int(min(enough, self.max_faces))
        while len(found) <= enough and (
            invasions := list(itertools.islice(untried_invasions(), batch))
        ):
            residents, faces = zip(*invasions, strict=True)
            y = np.repeat(residents, _VARIANTS, 0)
            absent = np.repeat(faces, _VARIANTS, 0)
            typical = self._typical_state(_states_of(found))
            invaders = typical * 10 ** self.random.uniform(-3, 0, (len(y), 1))
            found = self._extend(found, np.where(y == 0, invaders, y), absent)
        return found

    def _draw_first_starts(self, count: int) -> np.ndarray:
        """Draw starts alternately near the model's default history, and at any magnitude."""
        arrangement = self._system.arrangement
        y = self.draw_wide_starts(count)
        # The entries of a vector start equal. Named states may or may not be alike, so in a model
        # without vectors they start equal in half of the starts.
        start_equal = self.random.random(count) < (1 if arrangement.vector_sizes else 0.5)
        vector_places = [arrangement.state_indices[name] for name in arrangement.vector_sizes]
        for place in vector_places or [slice(None)]:
            y[start_equal, place] = y[start_equal, place][:, :1]

        default = default_start(self._system)
        uses_default = (np.arange(count) % 2 == 0)[:, None] & (default > self.lower)
        y = np.where(uses_default, default * np.exp(0.3 * self.random.normal(size=(count, 1))), y)
        return np.where(y <= self.lower, self.lower + np.abs(y) + 1e-30, y)

    @cached_property
    def _system(self) -> System:
        return self.faces.packing.unpack(self.vector)

    def _draw_starts_near(self, found: list[FoundEquilibrium], count: int) -> np.ndarray:
        """Draw starts around known equilibria, with the absent species at typical densities."""
        states = _states_of(found)
        filled = np.where(states == 0, self._typical_state(states), states)
        return self.draw_starts_between(filled, count)

    def _typical_state(self, states: np.ndarray) -> np.ndarray:
        """The largest value seen of each state, or if none, the median of the species."""
        largest = np.abs(states).max(0)
        seen = largest[self.species & (largest > 0)]
        usual = np.median(seen) if seen.size else 1e-2 * (largest.max() or 100)
        return np.where(largest > 0, largest, usual)

    def _draw_regularisations(self, count: int) -> Regularisation:
        """Draw a regularisation for each start.

        Immigration leads to a community that repels invaders, and a saddle is reached without it.
        Variant 0 always has immigrants and variant 3 never. The two between have them unless there
        are many faces that each get their own starts.
        """
        variant = np.arange(count) % _VARIANTS
        has_few_faces_to_try = self.all_faces is None or len(self.all_faces) < 8
        has_immigrants = (variant == 0) | ((variant < 3) & has_few_faces_to_try)
        return Regularisation(
            immigration=has_immigrants * 10 ** self.random.uniform(-6, 0, count),
            inverse_step=has_immigrants * np.where(variant % 2, 1e-3, 1.0),
            smoothing=10 ** self.random.uniform(-1, 0.3, count),
            allows_negative=~has_immigrants & (variant > 1),
        )

    def _extend(
        self, found: list[FoundEquilibrium], y: np.ndarray, absent: np.ndarray
    ) -> list[FoundEquilibrium]:
        """The known equilibria, together with those reached from the starts `y` on their faces."""
        regularisations = self._draw_regularisations(len(y))
        iterate = partial(_pseudo_transient_tile, self.faces.packing, self.vector, self.species)
        ends, declining = map_in_tiles(iterate, (y, absent, regularisations), self.tile_size)
        absent = self._invariant_subsets(absent | declining | (ends < 0))

        # Most starts end up where another has, so only those that differ go on.
        logarithms = np.log(np.abs(np.where(absent, 1, ends)) + 1e-300)
        keys = np.hstack([absent, np.round(logarithms, 3)])
        _, first_rows = np.unique(keys, axis=0, return_index=True)
        rows = np.sort(first_rows)
        starts = NewtonStarts(
            y=ends[rows],
            piece=None,
            absent=absent[rows],
            free=np.broadcast_to(self.lower < 0, y.shape)[rows],
            scale=1e-4 * np.abs(y[rows]),
        )

        if found:
            fields = zip(self._starts_at(found), starts, strict=True)
            stacked = (None if old is None else np.vstack([old, new]) for old, new in fields)
            starts = NewtonStarts(*stacked)
        return self.solve_from(starts)

    def _starts_at(self, found: list[FoundEquilibrium]) -> NewtonStarts:
        """Starts exactly at known equilibria, by which those are merged with new results."""
        y = _states_of(found)
        return NewtonStarts(
            y=y,
            piece=None,
            absent=self._invariant_subsets(y == 0),
            free=(self.lower < 0) | (y <= self.lower),
            scale=np.broadcast_to(1e-4 * self._typical_state(y), y.shape),
        )

    def _invariant_subsets(self, absent: np.ndarray) -> np.ndarray:
        return np.array([self.faces.invariant_subset(row) for row in absent])
