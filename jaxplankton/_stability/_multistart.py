"""The search for every equilibrium, by a damped Newton method from many random starts.

Each start is confined to one invariant face and, usually, to one smooth piece. The equations of
species are divided by their own density, which deflates the roots at which those are absent, so
that the starts on a face find the equilibria of that face. A root counts only if it passes the
acceptance test, and lies within its piece and the state bounds.

A parameter can be set free as one more unknown. The Gauss-Newton method then ends on some branch of
equilibria, wherever in the parameter's range that lies, and so finds a branch that is too short to
be met at any fixed value. This use of it is the library's own.

Multistart needs nothing of a model but its right-hand side, and the starts run as one compiled
batch. It cannot prove that no equilibrium is missed. The seed is fixed, so results are repeatable.
"""

import abc
import itertools
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._backend import host_jit, map_in_tiles
from .._core import AnyArray
from .._solve import is_large_matrix, map_matrices, newton
from .._system import PackedSystem, Packing, System
from ._acceptance import EquilibriumCheck, check_equilibrium
from ._damping import damped_step
from ._invariant_faces import InvariantFaces, StateMask
from ._steady_equations import SMALLEST_STATE, residual_on_face

# The most pairs of a face and a piece that are searched one by one.
_MAX_REGIONS = 256
_TILE_SIZE = 256
_NEWTON_STEPS = 60
_SCREENING_STEPS = 16
# The step of the finite difference in a free parameter, as a share of its reach.
_PARAMETER_NUDGE = 1e-7
# A state whose margin is smaller than this in size lies on the switch.
_ON_BORDER = 1e-13
# Relative differences between states. Within the first they are one root. Within the second they
# may be copies of a degenerate root that rounding has scattered; a fourfold root comes close to it.
_SAME_STATE = 1e-7
_WIDEST_SCATTER = 1e-3


class FoundEquilibrium(NamedTuple):
    """An equilibrium on the host, with the smooth piece that it lies in."""

    y: Float[np.ndarray, " states"]
    piece: Bool[np.ndarray, " switches"]


class ParameterStarts(NamedTuple):
    """How one parameter varies among starts, as changes from its value in the search's model.

    Attributes:
        first: the change with which each start begins.
        reach: the most that one step adds to it. That counts as much as doubling a state. A reach
            of zero holds the parameter.
        least: the least change that is allowed.
        most: the greatest.
    """

    first: AnyArray
    reach: AnyArray
    least: AnyArray
    most: AnyArray


class BranchSample(NamedTuple):
    """Equilibria at several values of a parameter, one in each row of every field."""

    y: Float[np.ndarray, "rows states"]
    piece: Bool[np.ndarray, "rows switches"]
    change: Float[np.ndarray, " rows"]  # from the parameter's value in the search's model


class NewtonStarts(NamedTuple):
    """Starts for Newton's method, one in each row of every field.

    Attributes:
        y: the first iterate.
        piece: the smooth piece to solve on. None lets every start follow the true minima.
        absent: the states that are held at zero.
        free: the states that may change sign on the way.
        scale: for a free state, the size below which its errors are measured absolutely.
    """

    y: AnyArray
    piece: AnyArray
    absent: AnyArray
    free: AnyArray
    scale: AnyArray


@host_jit(0, 1, heavy=True)
def _solve_tile(
    packing: Packing,
    screening: bool,
    vector: AnyArray,
    direction: AnyArray,
    lower: Array,
    has_per_capita_form: AnyArray,
    starts: tuple[NewtonStarts, ParameterStarts],
) -> tuple[EquilibriumCheck, Array]:
    """Run Newton's method and the acceptance test from each start. A failed one gives NaN.

    The parameter lies along `direction` in the packed model. The last unknown is its move, in units
    of its reach, and the second result is its final change.
    """

    def solve(row: tuple[NewtonStarts, ParameterStarts]) -> tuple[EquilibriumCheck, Array]:
        start, parameter = row
        free = jnp.logical_or(start.free, start.absent)
        per_capita = has_per_capita_form & ~free

        def change(move: Array) -> Array:
            return parameter.first + parameter.reach * move

        def system_at(move: Array) -> System:
            return packing.unpack(vector + direction * change(move))

        def rates(y: Array, move: Array) -> Array:
            total_rates = residual_on_face(system_at(move), y, start.piece, start.absent)
            return total_rates / jnp.where(per_capita, y, 1)

        def jacobian(x: Array, _: None) -> Array:
            # Autodiff in the move would differentiate in every parameter, which is slow for arrays.
            y = x[:-1]
            move = x[-1]
            difference = rates(y, move + _PARAMETER_NUDGE) - rates(y, move)
            slope = jnp.where(parameter.reach > 0, difference / _PARAMETER_NUDGE, 0)
            return jnp.column_stack([jax.jacfwd(rates)(y, move), slope])

        def next_iterate(x: Array, step: Array, count: Array) -> Array:
            room = jnp.array([parameter.least, parameter.most]) - change(x[-1])
            limits = jnp.clip(0.9 * room / (parameter.reach + 1e-300), -1, 1)
            y = damped_step(x[:-1], step[:-1], count, lower, free)
            return jnp.append(y, x[-1] + jnp.clip(step[-1], *limits))

        scale = jnp.where(free, start.scale, 0)
        root = newton(
            lambda x, _: rates(x[:-1], x[-1]),
            jnp.append(jnp.where(start.absent, 0, start.y), 0),
            scale=jnp.append(scale, 1),
            max_steps=_SCREENING_STEPS if screening else _NEWTON_STEPS,
            restrain=next_iterate,
            jacobian=jacobian,
            underdetermined=True,
        )

        y = jnp.where(start.absent, 0, jnp.where(root.converged, root.x[:-1], jnp.nan))
        y = jnp.where(jnp.abs(y) < SMALLEST_STATE + free * 1e-7 * start.scale, 0, y)
        uncertainty = jnp.where(start.absent, 0, 1e-6 * scale)
        piece = None if screening else start.piece
        return check_equilibrium(system_at(root.x[-1]), y, piece, uncertainty), change(root.x[-1])

    return map_matrices(solve, starts, lower.size)


def sorted_equilibria(found: list[FoundEquilibrium]) -> list[FoundEquilibrium]:
    """Those with the fewest states present first, and then in order of y."""
    return sorted(found, key=lambda member: (np.count_nonzero(member.y), *member.y))


class AbstractEquilibriumSearch(abc.ABC):
    """A multistart search for the equilibria of the packed model `vector`.

    A subclass decides where to start. This class draws starts, solves, and removes duplicates.
    """

    tries_every_face = True
    tile_size = _TILE_SIZE

    def __init__(self, faces: InvariantFaces, vector: PackedSystem) -> None:
        self.faces = faces
        self.vector = vector
        self.random = np.random.default_rng(0)
        self.lower, self.upper = faces.bounds(vector)

    @abc.abstractmethod
    def run(self, enough: float = math.inf) -> list[FoundEquilibrium]:
        """Search, and return the distinct equilibria in the order of `sorted_equilibria`.

        The search may stop early once it has found more than `enough`.
        """

    @abc.abstractmethod
    def draw_further_starts(self, known: np.ndarray, effort: int) -> NewtonStarts:
        """Draw starts for `sample_branches`, given the states of equilibria that are `known`.

        Their number grows in proportion to `effort`.
        """

    def sample_branches(
        self, starts: NewtonStarts, direction: PackedSystem, parameter: ParameterStarts
    ) -> BranchSample:
        """Solve from each start, with the parameter free that lies along `direction`."""
        checked, changes = self._run_newton(starts, direction, parameter, screening=False)
        valid = self._valid_rows(checked)
        return BranchSample(*(np.asarray(x)[valid] for x in (checked.y, checked.piece, changes)))

    def draw_wide_starts(self, count: int) -> np.ndarray:
        """Draw starts for a model whose units are unknown.

        Some are log-uniform over twenty decades. The others lie near the values of the parameters,
        which carry the units. An entry that misses a bounded range is drawn uniformly within it.
        """
        shape = (count, self.faces.size)
        lower = self.lower
        upper = self.upper
        random = self.random

        parameters = np.abs(self.vector[self.vector != 0]) if self.vector.any() else np.ones(1)
        anywhere = 10 ** random.uniform(-10, 10, shape)
        near_parameter = random.choice(parameters, shape) * 10 ** random.uniform(-1.5, 1.5, shape)
        magnitude = np.where(random.random((count, 1)) < 0.4, anywhere, near_parameter)
        starts = np.where(lower < 0, magnitude * random.choice([-1, 1], shape), lower + magnitude)

        bounded = np.isfinite(upper - lower)
        share = random.random(shape)
        uniform = np.where(bounded, lower, 0) + np.where(bounded, upper - lower, 0) * share
        return np.where(bounded & ((starts < lower) | (starts > upper)), uniform, starts)

    def draw_starts_between(self, states: np.ndarray, count: int) -> np.ndarray:
        """Draw starts around and between the rows of `states`.

        Each is a weighted mean of two rows, geometric or arithmetic, with log-normal noise.
        """
        random = self.random
        a, b = states[random.integers(len(states), size=(2, count))]
        share = random.random((count, 1))
        geometric = np.sign(a) * np.abs(a) ** share * np.abs(b) ** (1 - share)
        arithmetic = share * a + (1 - share) * b
        mean = np.where(random.random((count, 1)) < 0.5, geometric, arithmetic)
        spread = random.choice([0.01, 0.3, 1.0, 3.0], (count, 1))
        return mean * np.exp(spread * random.standard_normal((count, self.faces.size)))

    def solve_from(
        self, starts: NewtonStarts, *, screening: bool = False
    ) -> list[FoundEquilibrium]:
        """The distinct equilibria that Newton's method finds from these starts.

        When `screening`, a start takes few steps, and its piece need be right only in the switches
        that affect its face.
        """
        held = ParameterStarts(*np.zeros((4, len(starts.y))))
        checked, _ = self._run_newton(starts, np.zeros(self.vector.size), held, screening)
        valid = self._valid_rows(checked)

        # Starts without free states come first, since a free state has an absolute uncertainty.
        was_free = starts.free & ~starts.absent
        valid = valid[np.argsort(was_free[valid].any(axis=1), kind="stable")]
        uncertainty = np.where(was_free, 1e-6 * starts.scale, 0)
        accepted = EquilibriumCheck(*(field[valid] for field in checked))
        return self._without_duplicates(accepted, uncertainty[valid])

    def _run_newton(
        self,
        starts: NewtonStarts,
        direction: PackedSystem,
        parameter: ParameterStarts,
        screening: bool,
    ) -> tuple[EquilibriumCheck, AnyArray]:
        faces = self.faces
        solve = partial(
            _solve_tile,
            faces.packing,
            screening,
            self.vector,
            direction,
            self.lower,
            faces.can_be_absent_alone,
        )
        return map_in_tiles(solve, (starts, parameter), self.tile_size * (4 if screening else 1))

    def _valid_rows(self, checked: EquilibriumCheck) -> np.ndarray:
        """The indices of the results that are equilibria, within their piece and the bounds."""
        y = checked.y
        slack = 1e-11 * np.abs(y)
        in_bounds = (y >= self.lower - slack) & (y <= self.upper + slack) & np.isfinite(y)
        in_piece = checked.margins >= -_ON_BORDER
        return np.flatnonzero(in_bounds.all(axis=1) & checked.is_steady & in_piece.all(axis=1))

    def _without_duplicates(
        self, accepted: EquilibriumCheck, uncertainty: AnyArray
    ) -> list[FoundEquilibrium]:
        """Keep each equilibrium once. Two that lie on either side of a switch are never one."""
        y = np.asarray(accepted.y)
        pieces = np.asarray(accepted.piece)
        off_border = accepted.margins > _ON_BORDER
        distinct = []
        remaining = np.ones(len(y), bool)
        while remaining.any():
            i = int(remaining.argmax())
            distance = np.abs(y - y[i]) - uncertainty
            size = np.abs(y[i])
            separated = ((pieces != pieces[i]) & off_border & off_border[i]).any(axis=1)
            near = remaining & ~separated & (distance <= _WIDEST_SCATTER * size).all(axis=1)
            same = near & (distance <= _SAME_STATE * size).all(axis=1)

            if (near & ~same).any():
                # Rounding scatters the copies of a degenerate root, about evenly on both sides.
                # So the one nearest their mean is kept.
                jacobian = self.faces.jacobian(self.vector, y[i], pieces[i])
                scatter = _forward_error(jacobian, np.asarray(accepted.rounding[i]), y[i])
                same |= near & (distance <= _SAME_STATE * size + scatter).all(1)
                from_mean = np.abs(y[same] - y[same].mean(axis=0)).sum(1)
                i = np.flatnonzero(same)[from_mean.argmin()]

            distinct.append(FoundEquilibrium(y[i], pieces[i]))
            remaining &= ~same
        return distinct


class ExhaustiveSearch(AbstractEquilibriumSearch):
    """The search for a small model, with many starts in every region.

    A region is a pair of an invariant face and a smooth piece. The starts take the `regions` in
    turn, so one that is listed more often gets more of them.
    """

    def __init__(
        self,
        faces: InvariantFaces,
        vector: PackedSystem,
        regions: list[tuple[StateMask, np.ndarray]],
    ) -> None:
        super().__init__(faces, vector)
        tiles = max(2, math.ceil(4 * len(regions) / _TILE_SIZE))
        chosen = itertools.islice(itertools.cycle(regions), tiles * _TILE_SIZE)
        self._absent, self._pieces = map(np.array, zip(*chosen, strict=True))

    @classmethod
    def if_feasible(cls, faces: InvariantFaces, vector: PackedSystem) -> "ExhaustiveSearch | None":
        """The search, or None for many states, many regions, or a minimum of over two values."""
        if is_large_matrix(faces.size) or any(
            switch.argument > 1 for switch in faces.packing.switches
        ):
            return None
        groups = faces.switch_groups
        group_count = int(groups.max(initial=-1)) + 1
        max_faces = _MAX_REGIONS // 2**group_count
        all_faces = faces.all_faces(max_faces) if max_faces else None
        if all_faces is None:
            return None

        settings = itertools.product((0, 1), repeat=group_count)
        pieces = [np.array(is_on, bool)[groups] for is_on in settings]
        regions = []
        for absent, piece in itertools.product(all_faces, pieces):
            # A face with more unknowns gets more starts.
            repeats = 1 + 2 * int((~absent).sum())
            regions.extend(itertools.repeat((absent, piece), repeats))
        return cls(faces, vector, regions)

    def run(self, enough: float = math.inf) -> list[FoundEquilibrium]:
        """Search once over all magnitudes, and then again around and between the results."""
        wide = self.draw_wide_starts(len(self._absent))
        first_round = self._search_round(wide, 1e-6 * np.abs(wide), [])
        if not first_round:
            return []

        states = np.array([member.y for member in first_round])
        typical = _typical_sizes(states)
        near = self.draw_starts_between(np.where(states == 0, typical, states), len(wide))
        return sorted_equilibria(self._search_round(near, 1e-4 * typical, first_round))

    def draw_further_starts(self, known: np.ndarray, effort: int) -> NewtonStarts:
        """Draw starts in each region that has a state present, some wide and some near `known`."""
        regions = np.flatnonzero(~self._absent.all(axis=1))
        rows = np.resize(regions, effort * len(self._absent) // 2)
        y = self.draw_wide_starts(len(rows))
        if len(known):
            filled = np.where(known == 0, _typical_sizes(known), known)
            is_near = self.random.random((len(y), 1)) < 0.5
            y = np.where(is_near, self.draw_starts_between(filled, len(y)), y)
        return NewtonStarts(
            y=y,
            piece=self._pieces[rows],
            absent=self._absent[rows],
            free=(self.lower < 0) | (y <= self.lower),
            scale=1e-4 * np.abs(y),
        )

    def _search_round(
        self, y: AnyArray, scale: AnyArray, earlier: list[FoundEquilibrium]
    ) -> list[FoundEquilibrium]:
        """Solve from the rows of `y`. The `earlier` results replace some, and so are kept."""
        lower = self.lower
        # Some starts are wholly free, to reach a state that is zero by balance and not by absence.
        free = (lower < 0) | (y <= lower) | (self.random.random((len(y), 1)) < 0.2)
        pieces = self._pieces.copy()
        absent = self._absent.copy()
        for i, member in enumerate(earlier[: len(y) // 2]):
            y[i] = member.y
            pieces[i] = member.piece
            absent[i] = self.faces.invariant_subset(member.y == 0)
            free[i] = (lower < 0) | (member.y <= lower)
        starts = NewtonStarts(
            y=y, piece=pieces, absent=absent, free=free, scale=np.broadcast_to(scale, y.shape)
        )
        return self.solve_from(starts)


def _typical_sizes(states: np.ndarray) -> np.ndarray:
    """The largest size of each state among the rows, but at least a millionth of any other's."""
    largest = np.abs(states).max(axis=0)
    return np.maximum(largest, 1e-6 * largest.max()) if largest.any() else largest + 1


def _forward_error(jacobian: np.ndarray, rounding: np.ndarray, y: np.ndarray) -> np.ndarray:
    """|J^-1| rounding: how far rounding in the rates can move each state that is not zero."""
    present = y != 0
    error = np.zeros(y.size)
    try:
        inverse = np.linalg.inv(jacobian[np.ix_(present, present)])
        error[present] = np.abs(inverse) @ rounding[present]
    except np.linalg.LinAlgError:
        error[present] = np.inf
    return error
