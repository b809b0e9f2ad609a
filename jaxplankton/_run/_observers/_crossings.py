"""Observers of the times and states at which a run crosses a surface: its Poincaré section."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend import any_over_members
from ..._core import Flag, Scalar, Tree
from ..._solve import HermiteCubic, elementwise_value_and_slope
from ..._system import Components, SpatialLayout, as_vector
from .._loop import AbstractObserver, Step
from .._steppers import RK4, RK4State
from .._vector_field import Variables
from ._surfaces import AbstractSurface, states_at

_NEWTON_STEPS_IN_BATCH = 3
_NEWTON_STEPS_NEAR_TURN = 8
# This is enough for bisection alone to do, where the run only grazes the surface.
_NEWTON_STEPS = 30


class Crossings(NamedTuple):
    """A row for each crossing, and NaN in the rows that are not filled.

    Attributes:
        ts: The times.
        ys: The states.
        slopes: The rate at which the height above the surface rises.
        lagged: The states at each discrete delay before.
    """

    ts: Float[Array, "*members crossings"]
    ys: Float[Array, "*members crossings states"]
    slopes: Float[Array, "*members crossings"] | None = None
    lagged: Float[Array, "crossings lags states"] | None = None


class CrossingBuffer(NamedTuple):
    """The record of `RecentCrossings`.

    Attributes:
        ring: A row for each crossing: its time, the slope of the height, and the states.
        spare_row: The row that the next crossing goes to, which holds none.
        missed: Whether a chunk had two crossings, so that one of them is lost.
        height: At the end of the last step.
        crossing_step: The last step that crossed.
        pending: How many crossings the present chunk has had. It is a real number, so that the
            vectors of a batch keep one width.
    """

    ring: Float[Array, "rows columns"]
    spare_row: Int[Array, ""]
    missed: Flag
    height: Scalar
    crossing_step: Step
    pending: Scalar

    def in_order(self) -> Crossings:
        """The crossings, with the latest last."""
        rows = self.ring[(self.spare_row + jnp.arange(1, len(self.ring))) % len(self.ring)]
        return Crossings(ts=rows[:, 0], slopes=rows[:, 1], ys=rows[:, 2:])


def _select_finite(condition: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """`tree_where` by arithmetic, for finite values. That avoids a slow masked store."""
    share = condition.astype(jax.tree.leaves(chosen)[0].dtype)
    return jax.tree.map(lambda a, b: share * a + (1 - share) * b, chosen, otherwise)


def _turning_point(surface: AbstractSurface, step: Step, before: Scalar) -> tuple[Scalar, Scalar]:
    """The fraction and the height where a step turns; or else 0 and the height `before` it."""
    turn = jnp.where(step.length > 0, surface.turning_fraction(step), 0)
    return turn, jnp.where(turn > 0, surface.height_along(step)(turn), before)


class RecentCrossings(AbstractObserver[CrossingBuffer]):
    """The last `count` upward crossings, at most one from each chunk. In space, at the first point.

    This suits a batch. A step only notes that it crosses, and the root is found once in a chunk.
    A surface that the run `may_graze` takes more work, since a step can cross it and come back.
    """

    surface: AbstractSurface
    count: int
    layout: SpatialLayout = eqx.field(static=True)
    may_graze: bool = eqx.field(static=True)

    def init(self, variables: Variables) -> CrossingBuffer:
        y = self.layout.at_first_point(variables.y)
        zero = jnp.zeros((), variables.y[0].dtype)
        columns = 2 + sum(x.size for x in y)
        no_cubics = tuple(HermiteCubic(*[jnp.zeros_like(x)] * 4) for x in y)
        return CrossingBuffer(
            ring=jnp.full((self.count + 1, columns), jnp.nan, zero.dtype),
            spare_row=jnp.int32(0),
            missed=jnp.array(False),
            height=zero,
            crossing_step=Step(zero, zero, no_cubics),
            pending=zero,
        )

    def update(self, record: CrossingBuffer, step: Step) -> CrossingBuffer:
        step = step._replace(states=self.layout.at_first_point(step.states), dense=None)
        before = self.surface.height_at_start(step, record.height)
        after = _select_finite(step.length > 0, self.surface.height_along(step)(1.0), before)
        crosses = (before < 0) & ~(after < 0)
        if self.may_graze:
            _, at_turn = _turning_point(self.surface, step, before)
            crosses |= ((before < 0) & (at_turn >= 0)) | ((at_turn < 0) & (after >= 0))
        step = step._replace(may_jump=None)

        def note(crossing_step: Step, pending: Scalar) -> tuple[Step, Scalar]:
            crossing_step = _select_finite(crosses, step, crossing_step)
            return crossing_step, pending + crosses.astype(after.dtype)

        crossing_step, pending = lax.cond(
            any_over_members(crosses), note, lambda *x: x, record.crossing_step, record.pending
        )
        return record._replace(height=after, crossing_step=crossing_step, pending=pending)

    def after_chunk(self, record: CrossingBuffer, state: Any, kept: Step) -> CrossingBuffer:
        # JAX hashes the function, which a method of a traced module does not allow.
        store = partial(self._store_pending)
        return lax.cond(any_over_members(record.pending > 0), store, lambda x: x, record)

    def _crossing_fraction(self, step: Step) -> Scalar:
        surface = self.surface
        if not self.may_graze:
            return surface.locate_crossing(step, _NEWTON_STEPS_IN_BATCH)
        before = surface.height_along(step)(0.0)
        turn, at_turn = _turning_point(surface, step, before)
        is_before_turn = (turn > 0) & (at_turn > before)
        low = jnp.where(is_before_turn, 0, turn)
        high = jnp.where(is_before_turn, turn, 1)
        return surface.locate_crossing(step, _NEWTON_STEPS_NEAR_TURN, low, high)

    def _store_pending(self, record: CrossingBuffer) -> CrossingBuffer:
        """Every member writes its spare row, but only one that has crossed moves on from it."""
        step = record.crossing_step
        u = self._crossing_fraction(step)
        _, slope_in_u = elementwise_value_and_slope(self.surface.height_along(step))(u)
        time = step.start + u * step.length
        row = as_vector((time, slope_in_u / step.length, *states_at(step, u)))
        ring = lax.dynamic_update_index_in_dim(
            record.ring, row, record.spare_row, 0, allow_negative_indices=False
        )
        next_row = jnp.where(record.spare_row < self.count, record.spare_row + 1, 0)
        return record._replace(
            ring=ring,
            spare_row=jnp.where(record.pending > 0, next_row, record.spare_row),
            missed=record.missed | (record.pending > 1),
            pending=jnp.zeros_like(record.pending),
        )


class CrossingList(NamedTuple):
    """The record of `FirstCrossings`.

    Attributes:
        crossings: With a spare last row, to which those that do not count are written.
        number: How many there are so far.
        height: At the end of the last chunk.
    """

    crossings: Crossings
    number: Int[Array, ""]
    height: Scalar


# The record, and which parts of the steps of a chunk have a crossing that is yet to be stored.
_PendingCrossings = tuple[CrossingList, Bool[Array, " parts"]]


class FirstCrossings(AbstractObserver[CrossingList]):
    """Every crossing of one run between the times `start` and `end`, until there are `max_count`.

    `direction` is 1 for upward ones, -1 for downward ones and 0 for both. The stepper's ring buffer
    needs a chunk of spare rows, since the states at each lag are read after the chunk.
    """

    stepper: RK4
    surface: AbstractSurface
    direction: Int[Array, ""]
    start: Scalar
    end: Scalar
    max_count: int

    def init(self, variables: Variables) -> CrossingList:
        vector_field = self.stepper.vector_field
        size = vector_field.system.size
        lags = len(vector_field.lags) + len(vector_field.system.variable_lag_kernels)
        dtype = self.stepper.end.dtype

        def unfilled(*shape: int) -> Array:
            return jnp.full((self.max_count + 1, *shape), jnp.nan, dtype)

        crossings = Crossings(ts=unfilled(), ys=unfilled(size), lagged=unfilled(lags, size))
        return CrossingList(crossings, jnp.zeros((), int), jnp.zeros((), dtype))

    def keep(self, step: Step) -> Step:
        return step._replace(dense=None)

    def is_satisfied(self, record: CrossingList) -> Flag:
        return record.number >= self.max_count

    def _lagged(self, state: RK4State, t: Scalar, y: Components) -> Float[Array, "lags states"]:
        rows = self.stepper.lagged_states(state, t, y)
        return jnp.array(rows, t.dtype).reshape(len(rows), self.stepper.vector_field.system.size)

    def after_chunk(self, record: CrossingList, state: RK4State, kept: Step) -> CrossingList:
        heights = jax.vmap(lambda step, u: self.surface.height_along(step)(u), (0, None))
        after = heights(kept, 1.0)
        last_heights = jnp.append(record.height, after[:-1])
        # The very first step has none before it.
        last_heights = jnp.where(kept.start > 0, last_heights, heights(kept, 0.0))
        before = jax.vmap(partial(self.surface.height_at_start))(kept, last_heights)

        # Each step has two parts, before and after its height turns, and may cross in both.
        turns, at_turns = jax.vmap(partial(_turning_point, self.surface))(kept, before)
        starts = jnp.column_stack([before, at_turns])
        ends = jnp.column_stack([at_turns, after])
        rises = (starts < 0) & (ends >= 0) & (self.direction >= 0)
        falls = (starts > 0) & (ends <= 0) & (self.direction <= 0)
        crosses = ((rises | falls) & (kept.start + kept.length >= self.start)[:, None]).ravel()

        def store_next(carry: _PendingCrossings) -> _PendingCrossings:
            record, is_pending = carry
            index = is_pending.argmax()
            step, turn = jax.tree.map(lambda x: x[index // 2], (kept, turns))
            is_before_turn = index % 2 == 0
            low = jnp.where(is_before_turn, 0, turn)
            high = jnp.where(is_before_turn, turn, 1)
            u = self.surface.locate_crossing(step, _NEWTON_STEPS, low, high)
            t = step.start + u * step.length
            y = states_at(step, u)
            row = Crossings(t, as_vector(y), lagged=self._lagged(state, t, y))

            counts = (t >= self.start) & (t <= self.end) & (record.number < self.max_count)
            place = jnp.where(counts, record.number, self.max_count)
            write = partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
            record = record._replace(
                crossings=jax.tree.map(write, record.crossings, row), number=record.number + counts
            )
            return record, is_pending & (jnp.arange(is_pending.size) > index)

        start = (record._replace(height=after[-1]), crosses)
        record, _ = lax.while_loop(lambda carry: carry[1].any(), store_next, start)
        return record
