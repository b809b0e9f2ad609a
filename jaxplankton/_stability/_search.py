"""Every equilibrium, by Newton's method from many starts on each face and smooth piece."""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._backend import in_tiles, quick_jit
from .._core import AnyArray, InputError, JaxplanktonError, Result, Rows, is_traced, listing
from .._solve import newton
from .._system import Model, Packed, Packing, known_values, lower_autonomous, pack, packing_of
from ._equilibrium import Equilibrium, equilibrium, restrained
from ._faces import Faces
from ._scrutiny import Scrutiny, scrutinise
from ._steady import SMALLEST_STATE, residual_on_face

MAX_REGIONS = 4096
_CHUNK = 256
_ON_BORDER = 1e-13
_WIDEST_SCATTER = 1e-3  # of a state, between copies of one root; a fourfold one comes close


class FoundState(NamedTuple):
    y: Float[np.ndarray, " states"]
    piece: Bool[np.ndarray, " switches"]


class _Starts(NamedTuple):
    y: AnyArray
    piece: AnyArray
    absent: AnyArray
    free: AnyArray  # may change sign on the way
    scale: AnyArray


class Equilibria(Result, tuple[Equilibrium, ...]):
    """A tuple of equilibria: those with the fewest states present first, then in order of y."""

    def _table(self) -> Rows:
        return [member._row() for member in self]

    def _text(self) -> str:
        return listing(f"{len(self)} {'equilibrium' if len(self) == 1 else 'equilibria'}", self)


@quick_jit(0, heavy=True)
def _descend(
    packing: Packing, vector: AnyArray, floor: Array, divisible: AnyArray, starts: _Starts
) -> Scrutiny:
    system = packing.unpack(vector)

    def descend(start: _Starts) -> Scrutiny:
        free = jnp.logical_or(start.free, start.absent)
        # Dividing a growth equation by its own state takes the root on the face out of the way.
        per_capita = divisible & ~free

        def residual(y: Array, _: None) -> Array:
            rates = residual_on_face(system, y, start.piece, start.absent)
            return rates / jnp.where(per_capita, y, 1)

        y, scale = jnp.where(start.absent, 0, start.y), jnp.where(free, start.scale, 0)
        restrain = partial(restrained, floor=floor, free=free)
        root = newton(residual, y, scale=scale, max_steps=60, restrain=restrain)
        y = jnp.where(start.absent, 0, jnp.where(root.converged, root.x, jnp.nan))
        y = jnp.where(jnp.abs(y) < SMALLEST_STATE + free * 1e-7 * start.scale, 0, y)
        return scrutinise(system, y, start.piece, jnp.where(start.absent, 0, 1e-6 * scale))

    return jax.vmap(descend)(starts)


class Search:
    """The search for the equilibria of the packed model `vector`, whose `faces` are known."""

    def __init__(self, faces: Faces, vector: Packed) -> None:
        self.faces, self.vector, self.random = faces, vector, np.random.default_rng(0)
        (self.lower, self.upper), groups = faces.box(vector), faces.switch_groups
        count = groups.max(initial=-1) + 1
        masks = faces.all_invariant(MAX_REGIONS >> count) if MAX_REGIONS >> count else None
        if masks is None:
            raise InputError(
                f"The search covers at most {MAX_REGIONS} combinations of absent states and "
                "arguments of `minimum`, and this model has more. Use `equilibrium` with a guess."
            )
        pieces = [np.array(bits, bool)[groups] for bits in itertools.product((0, 1), repeat=count)]
        # Starts go where the unknowns are.
        regions = [(m, p) for m in masks for p in pieces for _ in range(1 + 2 * int((~m).sum()))]
        size = _CHUNK * -(-max(2 * _CHUNK, 4 * len(regions)) // _CHUNK)
        chosen = itertools.islice(itertools.cycle(regions), size)
        self._absent, self._piece = map(np.array, zip(*chosen, strict=True))
        self._divisible = np.array([faces.closure(m).any() for m in np.eye(faces.size, dtype=bool)])

    def run(self) -> list[FoundState]:
        """A first round over all magnitudes, then a second around and between its results."""
        wide = self._wide_starts()
        if not (first := self._round(wide, 1e-6 * np.abs(wide), [])):
            return []
        states = np.array([found.y for found in first])
        largest = np.abs(states).max(axis=0)
        typical = np.maximum(largest, 1e-6 * largest.max()) if largest.any() else largest + 1
        near = self._near_starts(np.where(states == 0, typical, states))
        second = self._round(near, 1e-4 * typical, first)
        return sorted(second, key=lambda found: (np.count_nonzero(found.y), *found.y))

    def _wide_starts(self) -> np.ndarray:
        """Over twenty decades, near the parameters, which carry the units, and across the box."""
        shape, lower, upper, random = self._absent.shape, self.lower, self.upper, self.random
        hints = np.abs(self.vector[self.vector != 0]) if self.vector.any() else np.ones(1)
        anywhere = 10 ** random.uniform(-10, 10, shape)
        hinted = random.choice(hints, shape) * 10 ** random.uniform(-1.5, 1.5, shape)
        height = np.where(random.random((shape[0], 1)) < 0.4, anywhere, hinted)
        starts = np.where(lower < 0, height * random.choice([-1, 1], shape), lower + height)
        bounded, share = np.isfinite(upper - lower), random.random(shape)
        across = np.where(bounded, lower, 0) + np.where(bounded, upper - lower, 0) * share
        return np.where(bounded & ((starts < lower) | (starts > upper)), across, starts)

    def _near_starts(self, states: np.ndarray) -> np.ndarray:
        (count, size), random = self._absent.shape, self.random
        a, b = states[random.integers(len(states), size=(2, count))]
        share = random.random((count, 1))
        geometric = np.sign(a) * np.abs(a) ** share * np.abs(b) ** (1 - share)
        mixed = np.where(random.random((count, 1)) < 0.5, geometric, share * a + (1 - share) * b)
        spread = random.choice([0.01, 0.3, 1.0, 3.0], (count, 1))
        return mixed * np.exp(spread * random.standard_normal((count, size)))

    def _round(self, y: AnyArray, scale: AnyArray, earlier: list[FoundState]) -> list[FoundState]:
        lower, upper = self.lower, self.upper
        # Some starts roam freely, to reach a state that is zero by balance and not by absence.
        free = (lower < 0) | (y <= lower) | (self.random.random((len(y), 1)) < 0.2)
        piece, absent = self._piece.copy(), self._absent.copy()
        for i, found in enumerate(earlier[: len(y) // 2]):
            y[i], piece[i], absent[i] = *found, self.faces.closure(found.y == 0)
            free[i] = (lower < 0) | (found.y <= lower)
        starts = _Starts(y, piece, absent, free, np.broadcast_to(scale, y.shape))
        descend = partial(_descend, self.faces.packing, self.vector, lower, self._divisible)
        y, is_steady, rounding, margins = in_tiles(descend, starts, _CHUNK)
        slack = 1e-11 * np.abs(y)
        inside = ((y >= lower - slack) & (y <= upper + slack) & np.isfinite(y)).all(axis=1)
        valid = np.flatnonzero(inside & is_steady & (margins >= -_ON_BORDER).all(axis=1))
        # Restrained starts come first: a free one knows a small state only to within its blur.
        valid = valid[np.argsort((free & ~absent)[valid].any(axis=1), kind="stable")]
        blur = np.where(free & ~absent, 1e-6 * starts.scale, 0)
        return self._distinct(*(x[valid] for x in (y, piece, margins, blur, rounding)))

    def _distinct(
        self, y: AnyArray, piece: AnyArray, margins: AnyArray, blur: AnyArray, rounding: AnyArray
    ) -> list[FoundState]:
        """Each equilibrium once. Two that lie on either side of a switch are never one."""
        found, left = [], np.ones(len(y), bool)
        while left.any():
            i = int(left.argmax())
            gaps, size = np.abs(y - y[i]) - blur, np.abs(y[i])
            apart = (piece != piece[i]) & (margins > _ON_BORDER) & (margins[i] > _ON_BORDER)
            near = left & ~apart.any(axis=1) & (gaps <= _WIDEST_SCATTER * size).all(axis=1)
            same = near & (gaps <= 1e-7 * size).all(axis=1)
            if (near & ~same).any():
                # Rounding scatters the copies of a degenerate root, about evenly on both sides.
                jacobian = self.faces.jacobian(self.vector, y[i], piece[i])
                same |= near & (gaps <= 1e-7 * size + _scatter(jacobian, rounding[i], y[i])).all(1)
                i = np.flatnonzero(same)[np.abs(y[same] - y[same].mean(axis=0)).sum(1).argmin()]
            found.append(FoundState(y[i], piece[i]))
            left &= ~same
        return found


def _scatter(jacobian: np.ndarray, rounding: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How far the rounding of the rates can move each state that is not zero."""
    present, scatter = y != 0, np.zeros(y.size)
    try:
        inverse = np.linalg.inv(jacobian[np.ix_(present, present)])
        scatter[present] = np.abs(inverse) @ rounding[present]
    except np.linalg.LinAlgError:
        scatter[present] = np.inf
    return scatter


def equilibria(model: Model) -> Equilibria:
    """Every equilibrium within the state bounds, those with absent species included.

    It needs no guess and works in any units. Each result has `.y` and `.limitation`. A search
    cannot prove that none is missed; see docs/bifurcations.md.
    """
    system = lower_autonomous(model, "equilibria")
    packing = packing_of(system)
    vector = pack(known_values(system, "equilibria", "equilibrium"))
    faces = Faces(packing, [vector])
    found = Search(faces, vector).run()
    if sum(faces.is_degenerate(vector, *member) for member in found) > 8:
        raise JaxplanktonError(faces.not_isolated)
    if is_traced(system):
        return Equilibria(equilibrium(model, member.y) for member in found)
    names, ok = system.states, jax.device_put(np.array(0))
    members = jax.device_put(found)
    return Equilibria(Equilibrium(y, ok, piece, names, packing.switches) for y, piece in members)
