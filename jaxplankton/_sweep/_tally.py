"""Statistics gathered while stepping, so that no trajectory is stored."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._integrate._runge_kutta import Cubic
from .._integrate._stepper import Piece

Lanes = Float[Array, "*space lanes"]


class Extent(NamedTuple):
    """Of one state over a stretch of time."""

    low: Lanes
    high: Lanes
    integral: Lanes
    rise: Lanes  # the sum of all upward movement
    roughness: Lanes  # the largest cubic term of a step, which shows a step that is too long

    @classmethod
    def empty(cls, like: Lanes) -> "Extent":
        zero = jnp.zeros_like(like)
        return cls(zero + jnp.inf, zero - jnp.inf, zero, zero, zero)

    def including(self, cubic: Cubic, length: Array, counted: ArrayLike) -> "Extent":
        value, slope, bend, twist = cubic
        end_slope = slope + 2 * bend + 3 * twist
        turns = (slope > 0) != (end_slope > 0)
        # The secant's root is near enough: the error of the extreme is its square.
        u = jnp.where(turns, slope / (slope - end_slope), 0)
        extreme = cubic.at(u * length, u)
        length = jnp.where(counted, length, 0)
        return Extent(
            jnp.where(counted, _least(self.low, _least(value, extreme)), self.low),
            jnp.where(counted, _most(self.high, _most(value, extreme)), self.high),
            self.integral + length * (value + length * (slope / 2 + bend / 3 + twist / 4)),
            self.rise + length * _most(slope + bend + twist, 0),
            _most(self.roughness, length * jnp.abs(twist)),
        )


# Cheaper than jnp.minimum, which must pass NaN on. A failed member shows in its final state.
def _least(a: Array, b: Array) -> Array:
    return jnp.where(b < a, b, a)


def _most(a: Array, b: ArrayLike) -> Array:
    return jnp.where(b > a, b, a)


def at_first_point(values: Lanes) -> Float[Array, " lanes"]:
    return values if values.ndim == 1 else values[0]


class Section(NamedTuple):
    weights: tuple[Float[Array, " lanes"], ...]  # 1 for the state that is watched
    level: Float[Array, " lanes"]

    def watched(self, piece: Piece, at_maxima: bool) -> Cubic:
        """The state, or its rate of fall, which rises through zero at a maximum."""

        def pick(*parts: Array) -> Any:
            return sum(weight * part for weight, part in zip(self.weights, parts, strict=True))

        cubic = jax.tree.map(pick, *piece.cubics)
        if not at_maxima:
            return cubic
        falling = -1 / jnp.where(piece.length > 0, piece.length, 1)
        return Cubic(-cubic.slope, 2 * falling * cubic.bend, 3 * falling * cubic.twist, 0 * falling)


def liveliest(extents: tuple[Extent, ...], duration: Array, state: int | None) -> Section:
    """A section at the mean of `state`, or of the one that swings most for its size."""
    extents = jax.tree.map(at_first_point, extents)
    sizes = jnp.stack([jnp.maximum(jnp.abs(e.low), jnp.abs(e.high)) for e in extents])
    swings = jnp.stack([jnp.minimum(e.rise, e.high - e.low) for e in extents])
    best = jnp.argmax(swings / (sizes + 1e-12 * sizes.max(0)), 0) if state is None else state
    weights = tuple(jnp.zeros_like(sizes[0]) + (best == i) for i in range(len(extents)))
    total = sum(weight * e.integral for weight, e in zip(weights, extents, strict=True))
    return Section(weights, total / duration)


class Passes(NamedTuple):
    """Upward passes through a section. A pass's step is held, and `filed` from time to time."""

    below: Bool[Array, " lanes"]
    held: Piece
    waiting: Int[Array, " lanes"]
    missed: Bool[Array, " lanes"]  # two passes came before one was filed
    record: Float[Array, "kept 2+states lanes"]  # time, slope and state; the latest comes last

    @classmethod
    def empty(cls, like: Float[Array, " lanes"], states: int, kept: int) -> "Passes":
        zero, no = jnp.zeros_like(like), jnp.zeros(like.shape, bool)
        held = Piece(zero, zero, (Cubic(zero, zero, zero, zero),) * states)
        record = jnp.full((kept, 2 + states, like.size), jnp.nan, like.dtype)
        return cls(no, held, no.astype(jnp.int32), no, record)

    def including(self, piece: Piece, section: Section, at_maxima: bool) -> "Passes":
        piece = piece._replace(cubics=jax.tree.map(at_first_point, piece.cubics))
        below = section.watched(piece, at_maxima).at(piece.length, 1) < section.level
        passed = self.below & ~below & (piece.length > 0)
        held = jax.tree.map(lambda new, old: jnp.where(passed, new, old), piece, self.held)
        below = jnp.where(piece.length > 0, below, self.below)
        return self._replace(below=below, held=held, waiting=self.waiting + passed)

    def filed(self, section: Section, at_maxima: bool) -> "Passes":
        start, length, cubics = self.held
        cubic = section.watched(self.held, at_maxima)

        def slope(u: Array) -> Array:
            return cubic.slope + u * (2 * cubic.bend + 3 * u * cubic.twist)

        u = jnp.full_like(start, 0.5)
        for _ in range(4):
            u = jnp.clip(u - (cubic.at(u * length, u) - section.level) / (length * slope(u)), 0, 1)
        row = jnp.stack([start + u * length, slope(u), *(c.at(u * length, u) for c in cubics)])
        shifted = jnp.concatenate([self.record[1:], row[None]])
        return self._replace(
            waiting=jnp.zeros_like(self.waiting),
            missed=self.missed | (self.waiting > 1),
            record=jnp.where(self.waiting > 0, shifted, self.record),
        )
