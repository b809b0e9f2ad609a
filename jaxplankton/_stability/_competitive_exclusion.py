"""Competitive exclusion, which leaves few of a community's sets of species to be searched.

Each species that is present at an equilibrium has a per capita growth rate g_i(y) of zero. Under
Liebig's law, g_i is the least of several smooth *limitations*. So an equilibrium lies in a
*region*: a set of species, with one limitation for each. Three rules dismiss most regions, and each
is read off the equations at random states:

1. The gradients of the chosen g_i must be independent. So there are no more species than limiting
   factors, and no two are limited by the same one.
2. The species' effects on all the rates must be independent too.
3. If a species holds a factor at the level where it breaks even, no species that would decline at
   that level is present. This is the R* rule. Two limitations have the same factor if their
   gradients are parallel.

Where the first or the second fails, the Jacobian is singular, so no equilibrium is isolated. A
region that fails still does with more species, so the list is grown one species at a time. Nothing
here needs a state to be a resource: a factor may be shade, a toxin or a grazer. This way of listing
the regions is the library's own.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` only when it is used
from jaxtyping import Bool, Float

from .._system import PackedSystem
from ._invariant_faces import InvariantFaces, StateMask

# A vector of length 1 is independent of others if it lies further than this from their span.
_INDEPENDENT = 1e-10
# Two such vectors are parallel if their cosine is this close to 1.
_PARALLEL = 1e-14
_MAX_COMBINATIONS = 4096
# A break-even level is sought at these multiples of a random state, as logarithms.
_LOG_MULTIPLES = np.log(10) * np.arange(-14, 14.1, 0.25)


class Region(NamedTuple):
    """A face and a smooth piece in which an equilibrium may lie.

    Attributes:
        absent: the face.
        piece: the piece, with the switches of absent species off.
        levels: the break-even levels of the states that limit the species, and NaN for the others.
    """

    absent: StateMask
    piece: Bool[np.ndarray, " switches"]
    levels: Float[np.ndarray, " states"]


def possible_regions(
    faces: InvariantFaces, vector: PackedSystem, limit: int
) -> list[Region] | None:
    """The regions that competitive exclusion leaves in the packed model `vector`.

    Returns:
        None if there are over `limit`, if no set of species is excluded, or if the rules do not
        apply. They do where each species is one state, whose growth is the least of its own
        limitations.
    """
    species_count = faces.can_be_absent_alone.sum()
    if not (0 < species_count < limit and _has_simple_species(faces, vector)):
        return None
    limitations = _limitations_by_species(faces)
    if limitations is None:
        return None

    with np.errstate(all="ignore"):
        rules = _ExclusionRules(faces, vector, limitations)
        if not rules.apply():
            return None
        communities = []
        for community in rules.communities():
            if len(community) == species_count or len(communities) == limit:
                return None
            communities.append(community)
    return list(map(rules.region, communities))


def _face_with(faces: InvariantFaces, species: list[int]) -> StateMask:
    """The face on which these species are present, with the states that they feed."""
    return faces.invariant_subset(~np.isin(np.arange(faces.size), species))


def _has_simple_species(faces: InvariantFaces, vector: PackedSystem) -> bool:
    """Whether any other state that can vanish, such as detritus, lives off the species alone."""
    species = faces.can_be_absent_alone
    without_species = _face_with(faces, [])
    if _face_with(faces, np.flatnonzero(species).tolist()).any():
        return False
    return all(
        faces.rates(vector, y * (alone | ~without_species))[alone] <= 0
        for alone in np.eye(faces.size, dtype=bool)[without_species & ~species]
        for y in faces.generic_states
    )


def _limitations_by_species(faces: InvariantFaces) -> dict[int, np.ndarray] | None:
    """For each species, a smooth piece of its own minima for each of its limitations.

    It is None unless each minimum that affects the rates belongs to one species.
    """
    no_switches = np.zeros(len(faces.packing.switches), bool)
    groups = faces.switch_groups
    claims = np.zeros(no_switches.size, int)
    limitations = {}
    for species in np.flatnonzero(faces.can_be_absent_alone).tolist():
        minima = faces.pieces_by_minimum(_face_with(faces, [species]))
        if math.prod(map(len, minima)) > _MAX_COMBINATIONS:
            return None
        own = np.vstack([no_switches, *minima]).any(0)
        claims += own
        pieces = (np.any([no_switches, *taken], 0) for taken in itertools.product(*minima))
        # Switches of one group are on together.
        limitations[species] = np.array(
            [piece for piece in pieces if (piece == own & np.isin(groups, groups[piece])).all()]
        )
    in_use = np.vstack([no_switches, *faces.pieces_by_minimum(np.zeros(faces.size, bool))]).any(0)
    return limitations if (claims == in_use).all() else None


def _unit_rows(vectors: np.ndarray) -> np.ndarray:
    """Scale the last axis so that no entry's units dominate, and then each vector to length 1."""
    vectors = np.nan_to_num(vectors / np.abs(vectors).max(-2, keepdims=True))
    return np.nan_to_num(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


class _ExclusionRules:
    """The three rules, for limitations that are numbered through all the species in turn."""

    def __init__(
        self, faces: InvariantFaces, vector: PackedSystem, limitations: dict[int, np.ndarray]
    ) -> None:
        self._faces = faces
        self._vector = vector
        by_species = list(limitations.values())
        counts = list(map(len, by_species))
        self._species = np.repeat(list(limitations), counts)
        self._pieces = np.vstack(by_species)
        # To save evaluations, shared piece k gives every species its limitation number k.
        self._shared_piece = np.concatenate(list(map(np.arange, counts)))
        self._shared_pieces = [
            np.any([pieces[k % len(pieces)] for pieces in by_species], 0)
            for k in range(max(counts))
        ]

    def _growth(self, y: np.ndarray) -> Float[np.ndarray, " limitations"]:
        """The per capita growth rate under each limitation."""
        rates = [self._faces.rates(self._vector, y, piece) for piece in self._shared_pieces]
        return (np.array(rates) / y)[self._shared_piece, self._species]

    @cached_property
    def _jacobians(self) -> Float[np.ndarray, "probes pieces states states"]:
        """y_j d(F_i / y_i)/dy_j at each random state, where only a species' rate is divided."""
        faces = self._faces
        is_species = faces.can_be_absent_alone

        def jacobian(y: np.ndarray, piece: np.ndarray) -> np.ndarray:
            terms = faces.jacobian(self._vector, y, piece) * y
            per_capita = terms - np.diag(is_species * faces.rates(self._vector, y, piece))
            per_capita[np.abs(per_capita) < 1e-12 * np.abs(terms)] = 0
            return per_capita / np.where(is_species, y, 1)[:, None]

        return np.array(
            [[jacobian(y, piece) for piece in self._shared_pieces] for y in faces.generic_states]
        )

    @cached_property
    def _gradients(self) -> Float[np.ndarray, "probes limitations states"]:
        return _unit_rows(self._jacobians[:, self._shared_piece, self._species])

    @cached_property
    def _most_species(self) -> int:
        """The dimension that the species' effects span, over all their limitations."""
        effects = _unit_rows(self._jacobians.swapaxes(2, 3)[:, self._shared_piece, self._species])
        return int(np.linalg.matrix_rank(effects, tol=_INDEPENDENT).max())

    def apply(self) -> bool:
        """Whether each species grows at the least of its limitations, and all is finite."""
        for y in self._faces.generic_states:
            growth = self._growth(y)
            least = np.where(self._species == self._species[:, None], growth, np.inf).min(1)
            actual = (self._faces.rates(self._vector, y) / y)[self._species]
            if not np.allclose(least, actual, rtol=1e-9, atol=0):
                return False
        return bool(np.isfinite(self._jacobians).all())

    @cached_property
    def _have_same_factor(self) -> Bool[np.ndarray, "limitations limitations"]:
        is_constant = np.abs(self._gradients).max(-1) == 0
        cosines = np.abs(self._gradients @ self._gradients.swapaxes(1, 2))
        are_parallel = cosines > 1 - _PARALLEL
        # A state may saturate a limitation, and then says nothing about it.
        may_be_parallel = are_parallel | is_constant[:, None] | is_constant[..., None]
        return are_parallel.max(0) & may_be_parallel.min(0)

    @cached_property
    def _break_even_states(self) -> list[list[np.ndarray]]:
        """For each limitation that shares its factor, the states on a ray at which it is zero."""
        shares_factor = self._have_same_factor.sum(1) > 1
        ray = self._faces.generic_states[0]
        ray = ray / ray.mean()
        is_positive = np.array([self._growth(ray * np.exp(x)) > 0 for x in _LOG_MULTIPLES])

        def zero_between(limitation: int, i: int) -> np.ndarray:
            piece = self._shared_pieces[self._shared_piece[limitation]]

            def growth(x: float) -> float:
                y = ray * np.exp(x)
                rates = self._faces.rates(self._vector, y, piece)
                return np.nan_to_num(rates / y)[self._species[limitation]]

            return ray * np.exp(
                scipy.optimize.brentq(growth, *_LOG_MULTIPLES[i : i + 2], disp=False)
            )

        changes_sign = np.diff(is_positive, axis=0).T & shares_factor[:, None]
        return [
            [zero_between(limitation, i) for i in np.flatnonzero(row).tolist()]
            for limitation, row in enumerate(changes_sign)
        ]

    def _conflicts(self) -> Bool[np.ndarray, "limitations limitations"]:
        """The pairs that are of one species, or that the R* rule forbids."""
        same_species = self._species == self._species[:, None]
        excludes = same_species.copy()
        for limitation, states in enumerate(self._break_even_states):
            if states:
                growth = np.array(list(map(self._growth, states)))
                # A tie is no exclusion, so the decline must be clear of the error in the level.
                margin = 10 * np.abs(growth - [self._growth(y * (1 + 1e-10)) for y in states])
                declines = (growth < -margin).all(0) & self._have_same_factor[limitation]
                excludes[limitation] |= same_species[declines].any(0)
        return excludes | excludes.T

    def communities(self) -> Iterator[list[int]]:
        """Yield each set of limitations that passes the rules, by a depth-first search."""
        conflicts = self._conflicts()

        def extend(chosen: list[int], open_: np.ndarray, rest: np.ndarray) -> Iterator[list[int]]:
            """`rest` holds each gradient less its part in the span of those `chosen`."""
            yield chosen
            if len(chosen) == self._most_species:
                return
            lengths = np.linalg.norm(rest, axis=-1)
            is_independent = lengths > _INDEPENDENT
            for added in np.flatnonzero(open_ & is_independent.any(0)).tolist():
                probes = is_independent[:, added]
                at_probes = rest[probes]
                unit = at_probes[:, added, None] / lengths[probes, added, None, None]
                still_open = open_ & ~conflicts[added] & (np.arange(open_.size) > added)
                remainder = at_probes - unit * (at_probes * unit).sum(-1, keepdims=True)
                yield from extend([*chosen, added], still_open, remainder)

        return extend([], np.ones(self._species.size, bool), self._gradients)

    def region(self, community: list[int]) -> Region:
        """The region of a set of limitations."""
        levels = np.full(self._faces.size, np.nan)
        for limitation in community:
            factor = self._gradients[:, limitation].any(0)
            states = self._break_even_states[limitation]
            if factor.sum() == 1 and len(states) == 1:
                levels[factor] = states[0][factor]
        absent = _face_with(self._faces, self._species[community].tolist())
        return Region(absent, self._pieces[community].sum(0) > 0, levels)
