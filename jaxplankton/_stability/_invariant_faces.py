"""The invariant faces of a model's state space, found by probing its equations.

A face is the set of states in which certain entries are zero, and is written as a mask of those
absent entries. It is invariant if their rates are zero throughout it, as for species that have no
immigration. Each invariant face has equilibria of its own.

The equations are a black box, so a rate counts as identically zero if it is zero at a few random
states of very different magnitudes. The same probes show which switches always change together,
and whether the equilibria are isolated.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._backend import host_jit
from .._core import AnyArray, JaxplanktonError
from .._solve import is_large_matrix
from .._system import Packing
from ._acceptance import is_singular_state
from ._steady_equations import evaluate_steady, state_bound_arrays

StateMask = Bool[np.ndarray, " states"]

_PROBE_MAGNITUDES = (1e-5, 0.1, 1.0, 1e5)
_SINGULAR_CONDITION = 1e12
_TRACE_AMOUNT = 1e-30
# More states than this, each of which stays zero by itself, are taken to do so together.
_FEW_ABSENT = 4


class _ProbeValues(NamedTuple):
    """All that the host asks about one state, so that one compiled function serves every need.

    Attributes:
        rates: the residual of the steady equations.
        gaps: those of the switches, relative to the size of their arguments.
        jacobian: that of the steady equations.
        bounds: the lower and the upper state bounds, as two rows.
    """

    rates: AnyArray
    gaps: AnyArray
    jacobian: AnyArray
    bounds: AnyArray


@host_jit(0)
def _rates_and_gaps(packing: Packing, vector: AnyArray, y: AnyArray) -> tuple[AnyArray, AnyArray]:
    steady = evaluate_steady(packing.unpack(vector), y, None)
    return steady.residual, steady.gaps / steady.argument_sizes


@host_jit(0)
def _probe(packing: Packing, vector: AnyArray, y: AnyArray, piece: AnyArray) -> _ProbeValues:
    system = packing.unpack(vector)
    steady = evaluate_steady(system, y, piece)
    jacobian = jax.jacfwd(lambda y: evaluate_steady(system, y, piece).residual)(y)
    return _ProbeValues(
        rates=steady.residual,
        gaps=steady.gaps / steady.argument_sizes,
        jacobian=jacobian,
        bounds=jnp.stack(state_bound_arrays(system)),
    )


def _is_singular_matrix(matrix: np.ndarray) -> bool:
    """Whether rounding alone could account for the determinant.

    The measure is the spectral radius of |A^-1| |A|, a condition number that no scaling of the rows
    or the columns changes.
    """
    try:
        amplification = np.abs(np.linalg.inv(matrix)) @ np.abs(matrix)
        return bool(np.abs(np.linalg.eigvals(amplification)).max() > _SINGULAR_CONDITION)
    except np.linalg.LinAlgError:
        return bool(np.isfinite(matrix).all())


class InvariantFaces:
    """The invariant faces that the packed models in `vectors` have in common.

    Faces are probed on demand, and remembered. The constructor raises if the Jacobian is singular
    at every probe, since the equilibria are then not isolated.
    """

    def __init__(self, packing: Packing, vectors: Sequence[Float[np.ndarray, " values"]]) -> None:
        system = packing.unpack(vectors[0])
        self.packing = packing
        self.size = system.size
        self.not_isolated_message = (
            f"The equilibria of {system.name} are not isolated. If its equations "
            "conserve a total, declare that with `conserved`; otherwise look for a rate that is 0."
        )
        random = np.random.default_rng(0)
        self._probes = [
            (vector, magnitude * random.uniform(0.5, 2, self.size))
            for vector, magnitude in itertools.product(vectors, _PROBE_MAGNITUDES)
        ]
        self._invariant_subsets: dict[bytes, StateMask] = {}
        self._minima_by_face: dict[bytes, list[np.ndarray]] = {}

        def is_degenerate_at(vector: np.ndarray, y: np.ndarray) -> bool:
            _, gaps = self._evaluate(vector, y)
            return self.is_degenerate(vector, y, gaps < 0)

        if all(is_degenerate_at(vector, y) for vector, y in self._probes):
            raise JaxplanktonError(self.not_isolated_message)

    @property
    def generic_states(self) -> list[np.ndarray]:
        """Random positive states, one of each magnitude."""
        return [y for _, y in self._probes[: len(_PROBE_MAGNITUDES)]]

    def jacobian(self, vector: np.ndarray, y: np.ndarray, piece: np.ndarray) -> np.ndarray:
        """The Jacobian of the steady equations of the packed model `vector`."""
        return np.asarray(_probe(self.packing, vector, y, piece).jacobian)

    def is_degenerate(self, vector: np.ndarray, y: np.ndarray, piece: np.ndarray) -> bool:
        """Whether the Jacobian of the steady equations is singular to within rounding."""
        return _is_singular_matrix(self.jacobian(vector, y, piece))

    def rates(
        self, vector: np.ndarray, y: np.ndarray, piece: np.ndarray | None = None
    ) -> np.ndarray:
        """The residual of the steady equations on `piece`, or with the true minima."""
        if piece is None:
            rates, _ = self._evaluate(vector, y)
            return rates
        return np.asarray(_probe(self.packing, vector, y, piece).rates)

    def is_singular(self, vector: np.ndarray, y: np.ndarray) -> bool:
        """Whether the equations have no derivative at the equilibrium `y`, as with a ratio 0/0."""
        if y.all():
            return False
        at_y = self.rates(vector, y)

        def rates(rows: AnyArray) -> np.ndarray:
            return np.array(
                [self.rates(vector, np.asarray(row)) if (row != y).any() else at_y for row in rows]
            )

        with np.errstate(all="ignore"):
            return bool(is_singular_state(np, rates, y))

    def has_lone_invader(self, vector: np.ndarray, y: np.ndarray) -> bool:
        """Whether some state that is absent from `y` grows when it alone is added.

        That shows an equilibrium to be unstable, even one that is singular and so has no roots.
        """
        absent = self.invariant_subset(y == 0)
        for alone in np.eye(self.size, dtype=bool)[absent]:
            others = absent & ~alone
            grows = self.rates(vector, y + _TRACE_AMOUNT * alone)[alone] > 0
            if grows and (self.invariant_subset(others) == others).all():
                return True
        return False

    def bounds(self, vector: np.ndarray) -> Float[np.ndarray, "2 states"]:
        """The lower and the upper state bounds of the packed model `vector`."""
        _, any_state = self._probes[0]
        any_piece = np.zeros(len(self.packing.switches), bool)
        return np.asarray(_probe(self.packing, vector, any_state, any_piece).bounds)

    def invariant_subset(self, absent: StateMask) -> StateMask:
        """The largest subset of the `absent` states that, once zero, stay zero.

        States whose rates are not zero are dropped from the set, until none is left to drop.
        """
        if absent.sum() > _FEW_ABSENT and self.can_be_absent_alone[absent].all():
            return absent.copy()
        visited = []
        key = absent.tobytes()
        while key not in self._invariant_subsets:
            visited.append(key)
            kept = absent & self._may_be_zero
            if absent.any():
                for vector, y in self._probes:
                    if (kept == absent).all():
                        rates, _ = self._evaluate(vector, y * ~absent)
                        kept &= ~(np.abs(rates) > 0)  # a NaN drops nothing
            if (kept == absent).all():
                self._invariant_subsets[key] = kept
            absent = kept
            key = absent.tobytes()
        self._invariant_subsets |= dict.fromkeys(visited, self._invariant_subsets[key])
        return self._invariant_subsets[key]

    @cached_property
    def _may_be_zero(self) -> StateMask:
        vector, _ = self._probes[0]
        lower, upper = self.bounds(vector)
        return (lower <= 0) & (upper >= 0)

    @cached_property
    def can_be_absent_alone(self) -> StateMask:
        """The states whose rate vanishes with the state itself, and so has a per capita form."""
        singletons = np.eye(self.size, dtype=bool)
        return np.array([self.invariant_subset(alone).any() for alone in singletons])

    def _evaluate(self, vector: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the relative gaps on the piece that holds at `y`."""
        if is_large_matrix(self.size):
            rates, gaps = map(np.asarray, _rates_and_gaps(self.packing, vector, y))
            return rates, gaps

        # A small system compiles only `_probe`, which must be told the piece. Each pass settles
        # one level of nested switches.
        piece = np.zeros(len(self.packing.switches), bool)
        while True:
            probed = _probe(self.packing, vector, y, piece)
            gaps = np.asarray(probed.gaps)
            if ((gaps < 0) == piece).all():
                return np.asarray(probed.rates), gaps
            piece = gaps < 0

    def faces_after_invasion(self, face: StateMask) -> list[StateMask]:
        """The invariant faces on which one more state is present, with all the states it feeds."""
        index = np.arange(self.size)
        faces = (self.invariant_subset(face & (index != i)) for i in np.flatnonzero(face))
        return list({invaded.tobytes(): invaded for invaded in faces}.values())

    def pieces_by_minimum(self, face: StateMask) -> list[Bool[np.ndarray, "arguments switches"]]:
        """For each minimum that affects the rates on `face`, the pieces that take each argument.

        In each such piece, the switches of all other minima are off.
        """
        key = face.tobytes()
        if key not in self._minima_by_face:
            self._minima_by_face[key] = self._find_minima(face) if self._minima else []
        return self._minima_by_face[key]

    def _find_minima(self, face: StateMask) -> list[Bool[np.ndarray, "arguments switches"]]:
        vector, y = self._probes[_PROBE_MAGNITUDES.index(1.0)]

        def rates(piece: np.ndarray) -> np.ndarray:
            return self.rates(vector, y * ~face, piece)[~face]

        with_all_off = rates(np.zeros(len(self.packing.switches), bool))
        return [
            choices
            for choices in self._minima
            if any((rates(piece) != with_all_off).any() for piece in choices[1:])
        ]

    @cached_property
    def _minima(self) -> list[Bool[np.ndarray, "arguments switches"]]:
        switches = self.packing.switches
        count = len(switches)
        # Row 0 has every switch off, and row i + 1 has switch i on.
        pieces = np.vstack([np.zeros(count, bool), np.eye(count, dtype=bool)])
        first_switches = [i for i, switch in enumerate(switches) if switch.argument == 1]
        return [
            pieces[[0, *range(start + 1, end + 1)]]
            for start, end in itertools.pairwise([*first_switches, count])
        ]

    def all_faces(self, limit: int) -> list[StateMask] | None:
        """Every invariant face, the interior included, or None if there are over `limit`.

        The search is breadth first, from the face with the most states absent.
        """
        faces = [self.invariant_subset(np.ones(self.size, bool))]
        seen = {faces[0].tobytes()}
        for face in faces:  # The list grows as it is read.
            for invaded in self.faces_after_invasion(face):
                if invaded.tobytes() not in seen:
                    seen.add(invaded.tobytes())
                    faces.append(invaded)
            if len(faces) > limit:
                return None
        return faces

    @cached_property
    def switch_groups(self) -> Int[np.ndarray, " switches"]:
        """A group number for each switch, shared by those that agree at every constant state.

        A minimum that is taken both of the present and of a delayed state gives two such switches.
        """
        gaps = np.array([gaps for _, gaps in itertools.starmap(self._evaluate, self._probes)])
        _, groups = np.unique(np.round(gaps.T, 13), axis=0, return_inverse=True)
        return groups.ravel()
