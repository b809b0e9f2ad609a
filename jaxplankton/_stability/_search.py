"""Every equilibrium, by Newton's method from many starts on each face and smooth piece."""

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core._errors import InputError, JaxplanktonError
from .._core._model import Model
from .._core._newton import newton
from .._core._tracing import is_traced
from ._equilibrium import Equilibrium, equilibrium, restrained
from ._faces import Faces
from ._kernels import kernel
from ._packing import Packing, check_for_analysis, known_values, pack
from ._steady import SMALLEST_STATE, residual_on_face, steady
from ._tables import data_frame, listing

if TYPE_CHECKING:
    import pandas as pd

MAX_REGIONS = 4096
_CHUNK = 256
_ON_BORDER = 1e-13


class Found(NamedTuple):
    y: Float[np.ndarray, " states"]
    piece: Bool[np.ndarray, " switches"]


class _Starts(NamedTuple):
    y: Any
    piece: Any
    absent: Any
    free: Any  # may change sign on the way
    scale: Any


class Equilibria(tuple[Equilibrium, ...]):
    """A tuple of equilibria: those with the fewest states present first, then in order of y."""

    def to_dataframe(self) -> "pd.DataFrame":
        return data_frame([member._row() for member in self])

    def __repr__(self) -> str:
        return listing(f"{len(self)} {'equilibrium' if len(self) == 1 else 'equilibria'}", self)


@kernel(0)
def _descend(
    packing: Packing, vector: Array, floor: Array, divisible: Array, starts: _Starts
) -> tuple[Array, Array]:
    model = packing.model(vector)

    def descend(start: _Starts) -> tuple[Array, Array]:
        free = start.free | start.absent
        # Dividing a growth equation by its own state takes the root on the face out of the way.
        per_capita = divisible & ~free

        def residual(y: Array, _: None) -> Array:
            rates = residual_on_face(model, y, start.piece, start.absent)
            return rates / jnp.where(per_capita, y, 1)

        root = newton(
            residual,
            jnp.where(start.absent, 0, start.y),
            scale=jnp.where(free, start.scale, 0),
            max_steps=60,
            restrain=lambda y, step, count: restrained(y, step, count, floor, free),
        )
        y = jnp.where(start.absent, 0, jnp.where(root.converged, root.x, jnp.nan))
        y = jnp.where(jnp.abs(y) < SMALLEST_STATE + free * 1e-7 * start.scale, 0, y)
        return y, steady(model, y, start.piece).margins(start.piece)

    return jax.vmap(descend)(starts)


class Search:
    """The search for the equilibria of one model, or of several with the same `faces`."""

    def __init__(self, faces: Faces) -> None:
        self.faces = faces
        groups = faces.switch_groups()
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
        self._absent, self._piece = (
            np.array([regions[i % len(regions)][part] for i in range(size)]) for part in (0, 1)
        )
        self._divisible = np.array([faces.closure(m).any() for m in np.eye(faces.size, dtype=bool)])

    def run(self, vector: Float[np.ndarray, " values"]) -> list[Found]:
        """A first round over all magnitudes, then a second around and between its results."""
        random, box = np.random.default_rng(0), self.faces.box(vector)
        wide = self._wide_starts(random, vector, box)
        first = self._round(random, vector, box, wide, 1e-6 * np.abs(wide))
        if not first:
            return []
        states = np.array([found.y for found in first])
        largest = np.abs(states).max(axis=0)
        typical = np.maximum(largest, 1e-6 * largest.max()) if largest.any() else largest + 1
        near = self._near_starts(random, np.where(states == 0, typical, states))
        second = self._round(random, vector, box, near, 1e-4 * typical, first)
        return sorted(second, key=lambda found: (np.count_nonzero(found.y), *found.y))

    def _wide_starts(self, random: np.random.Generator, vector: np.ndarray, box: Any) -> np.ndarray:
        """Over twenty decades, near the parameters, which carry the units, and across the box."""
        shape, (lower, upper) = self._absent.shape, box
        hints = np.abs(vector[vector != 0]) if vector.any() else np.ones(1)
        anywhere = 10 ** random.uniform(-10, 10, shape)
        hinted = random.choice(hints, shape) * 10 ** random.uniform(-1.5, 1.5, shape)
        height = np.where(random.random((shape[0], 1)) < 0.4, anywhere, hinted)
        starts = np.where(lower < 0, height * random.choice([-1, 1], shape), lower + height)
        bounded = np.isfinite(upper - lower)
        across = np.where(bounded, lower, 0) + np.where(bounded, upper - lower, 0) * random.random(
            shape
        )
        return np.where(bounded & ((starts < lower) | (starts > upper)), across, starts)

    def _near_starts(self, random: np.random.Generator, states: np.ndarray) -> np.ndarray:
        count, size = self._absent.shape
        a, b = states[random.integers(len(states), size=(2, count))]
        share = random.random((count, 1))
        geometric = np.sign(a) * np.abs(a) ** share * np.abs(b) ** (1 - share)
        mixed = np.where(random.random((count, 1)) < 0.5, geometric, share * a + (1 - share) * b)
        spread = random.choice([0.01, 0.3, 1.0, 3.0], (count, 1))
        return mixed * np.exp(spread * random.standard_normal((count, size)))

    def _round(
        self,
        random: np.random.Generator,
        vector: np.ndarray,
        box: Any,
        y: np.ndarray,
        scale: np.ndarray,
        earlier: list[Found] | None = None,
    ) -> list[Found]:
        lower, upper = box
        # Some starts roam freely, to reach a state that is zero by balance and not by absence.
        free = (lower < 0) | (y <= lower) | (random.random((len(y), 1)) < 0.2)
        piece, absent = self._piece.copy(), self._absent.copy()
        for i, found in enumerate((earlier or [])[: len(y) // 2]):
            y[i], piece[i], absent[i] = *found, self.faces.closure(found.y == 0)
            free[i] = (lower < 0) | (found.y <= lower)
        starts = _Starts(y, piece, absent, free, np.broadcast_to(scale, y.shape))
        chunks = [
            _descend(
                self.faces.packing,
                vector,
                lower,
                self._divisible,
                _Starts(*(field[i : i + _CHUNK] for field in starts)),
            )
            for i in range(0, len(y), _CHUNK)
        ]
        y, margins = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
        slack = 1e-11 * np.abs(y)
        inside = ((y >= lower - slack) & (y <= upper + slack) & np.isfinite(y)).all(axis=1)
        valid = np.flatnonzero(inside & (margins >= -_ON_BORDER).all(axis=1))
        valid = valid[np.argsort((free & ~absent)[valid].any(axis=1), kind="stable")]
        blur = np.where(free & ~absent, 1e-6 * starts.scale, 0)
        return _distinct(y[valid], piece[valid], margins[valid], blur[valid])


def _distinct(y: np.ndarray, piece: np.ndarray, margins: np.ndarray, blur: Any) -> list[Found]:
    """Each equilibrium once. Two that lie on either side of a switch are never one."""
    found, left = [], np.ones(len(y), bool)
    while left.any():
        i = int(left.argmax())
        found.append(Found(y[i], piece[i]))
        close = (np.abs(y - y[i]) <= 1e-7 * np.abs(y[i]) + blur).all(axis=1)
        apart = (piece != piece[i]) & (margins > _ON_BORDER) & (margins[i] > _ON_BORDER)
        left &= ~close | apart.any(axis=1)
    return found


def equilibria(model: Model) -> Equilibria:
    """Every equilibrium within the state bounds, those with absent species included.

    It needs no guess and works in any units. Each result has `.y` and `.limitation`. A search
    cannot prove that none is missed; see docs/bifurcations.md.
    """
    packing = check_for_analysis(model, "equilibria")
    vector = pack(known_values(model, "equilibria", "equilibrium"))
    faces = Faces(packing, [vector])
    found = Search(faces).run(vector)
    if sum(faces.is_degenerate(vector, *member) for member in found) > 8:
        raise JaxplanktonError(faces.not_isolated)
    if is_traced(model):
        return Equilibria(equilibrium(model, member.y) for member in found)
    names, ok = tuple(model.states), jax.device_put(np.array(0))
    return Equilibria(
        Equilibrium(jax.device_put(y), ok, jax.device_put(piece), names, packing.switches)
        for y, piece in found
    )
