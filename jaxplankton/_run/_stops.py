"""Stops: the times at which `rhs` or a history switches, found one after another as a run goes.

No step crosses a stop, or its echo through a delay. A stop moves with the parameters that set it,
which gives the derivative in the time of a switch.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._backend import Kind, Reading, Timed, Timing, any_member, on_sides
from .._core import Flag, Number, Scalar, Tree, map_floats, select, with_value

NEVER = 1e30
MOST_STOPS = 2**24
_TANGLED_LOOKS = 2048  # at a level that may turn round anywhere, over the whole search
_BLIND_GAPS = 1024

_Sides = Float[Array, "*rows edges"]
_Times = Float[Array, "*rows"]


class Gap(NamedTuple):
    """The time between two stops, or a row of those."""

    sides: _Sides
    start: _Times
    stop: _Times  # NEVER for the last
    # Rounding blurs a stop. These lie clear of it: within the gap, and within the next.
    earliest: _Times
    latest: _Times
    beyond: _Times
    next_sides: _Sides

    def within(self, fn: Timed[Tree], t: Scalar, state: PyTree) -> Tree:
        """`fn(t, state)` as it is in this gap, also at its very ends."""
        t = with_value(t, jnp.clip(t, self.earliest, self.latest))
        return on_sides(fn, t, state, self.sides)[0]


class _Search(NamedTuple):
    inside: Scalar  # the last time at which all edges are known to be on their sides
    outside: Scalar  # the first at which one is not
    next_try: Scalar
    nudge: Scalar  # past the expected stop, so that two tries lie on either side of it


class Finder(eqx.Module):
    """Finds the stops of `fn` up to `end`."""

    fn: Timed  # a pytree
    state: PyTree  # any that `fn` can take
    timing: Timing
    end: Scalar
    length: Scalar  # of the time that is searched
    # Smooth changes that take longer than this need no stop. An adaptive solver has no such time,
    # and stops wherever the forcing turns round.
    dt: Scalar | None

    @property
    def blur(self) -> Scalar:
        size = lax.stop_gradient(jnp.abs(self.end) + self.length)
        return 4 * jnp.finfo(size.dtype).eps * size + jnp.finfo(size.dtype).tiny

    @jax.jit
    def _read(self, t: Scalar, sides: _Sides | None) -> tuple[Reading, _Sides]:
        """With the slope of each level."""

        def levels(t: Scalar) -> tuple[Array, Reading]:
            reading = on_sides(self.fn, t, self.state, sides)[1]
            return reading.levels, reading

        _, slopes, reading = jax.jvp(levels, (t,), (jnp.ones_like(t),), has_aux=True)
        return reading, slopes

    def _bracket(self, start: Scalar, sides: _Sides) -> _Search:
        """Newton's method on the level that leaves its side first, with bisection behind it."""
        blur = self.blur
        stride = self.length / _TANGLED_LOOKS + blur if self.timing.tangled else jnp.inf

        def narrow(search: _Search) -> _Search:
            _, _, t, nudge = search
            (levels, low, high, _), slopes = self._read(t, sides)
            left = jnp.any((levels < low) | (levels > high))
            inside, outside = select(left, (search.inside, t), (t, search.outside))
            waits = (jnp.where(slopes > 0, high, low) - levels) / slopes
            wait = jnp.where(jnp.isfinite(waits), waits, NEVER).min()
            expected = t + wait + jnp.where(left, -nudge, nudge)
            farthest = jnp.minimum(inside + stride, self.end)
            guess = jnp.minimum(jnp.maximum(expected, inside + nudge), farthest)
            nudge = jnp.where(guess < farthest, 2 * nudge, blur / 4)
            usable = (outside == NEVER) | ((expected > inside) & (expected < outside))
            guess = jnp.where(outside == NEVER, guess, expected)
            return _Search(inside, outside, jnp.where(usable, guess, (inside + outside) / 2), nudge)

        def is_wide(search: _Search) -> Flag:
            return (search.outside - search.inside > blur) & (search.inside < self.end)

        never = jnp.full_like(start, NEVER)
        return lax.while_loop(is_wide, narrow, _Search(start, never, start, blur / 4))

    def _next_stop(self, start: Scalar, sides: _Sides) -> tuple[Gap, Int[Array, ""], Flag]:
        """The gap from `start`, the edge that ends it, and whether that leaves its side upwards."""
        timing = self.timing
        kinds = jnp.asarray(timing.of_each_edge(timing.kinds))
        operation = timing.of_each_edge(np.arange(len(timing.kinds)))

        def pass_one(last: tuple[Gap, Array, Flag, Flag]) -> tuple[Gap, Array, Flag, Flag]:
            sides = last[0].next_sides
            inside, outside, *_ = self._bracket(last[0].beyond, sides)
            found, beyond = outside < NEVER, jnp.minimum(outside, self.end) + self.blur
            (levels, low, high, _), slopes = self._read(beyond, sides)
            # Edges that switch together are taken in turn, since each moves in its own way.
            left = (levels < low) | (levels > high)
            edge = left.argmax()
            this = (np.arange(kinds.size) == edge) & left
            reread = jnp.asarray(timing.downstream())[jnp.asarray(operation)[edge]][operation]
            read = self._read(beyond, jnp.where(this, jnp.nan, sides))[0].sides
            # One side at a time, so that no pulse is too brief to be seen.
            moved = jnp.where(this, jnp.clip(read, sides - 1, sides + 1), sides)
            moved = self._read(beyond, jnp.where(reread, jnp.nan, moved))[0].sides
            matters = kinds[edge] >= Kind.BEND
            if self.dt is None:
                matters = True
            else:
                matters |= (kinds[edge] == Kind.FLANK) & (jnp.abs(slopes[edge]) * self.dt > 0.25)
            latest = jnp.where(found, inside - self.blur, NEVER)
            gap = Gap(sides, start, outside, start, latest, beyond, moved)
            return gap, edge, (levels > high)[edge], ~found | (matters & left.any())

        no = jnp.array(False)
        first = Gap(sides, start, start, start, start, start, sides), jnp.zeros((), int), no, no
        return lax.while_loop(lambda last: ~last[3], pass_one, first)[:3]

    def _frozen(self) -> "Finder":
        return map_floats(lax.stop_gradient, self)

    @jax.jit
    def gap_from(self, start: Scalar, clear: Scalar, sides: _Sides) -> Gap:
        """The one that begins at `start`, which is left behind at `clear`."""
        gap, edge, upwards = self._frozen()._next_stop(*lax.stop_gradient((clear, sides)))
        found = gap.stop < NEVER
        stop = rough = jnp.where(found, gap.stop, lax.stop_gradient(clear))
        for _ in range(2):  # Newton's steps give its derivatives, up to the third
            (levels, low, high, _), slopes = self._read(stop, gap.sides)
            short = jnp.where(upwards, high, low)[edge] - levels[edge]
            usable = found & jnp.isfinite(short / slopes[edge])
            shift = jnp.where(usable, short, 0) / jnp.where(usable, slopes[edge], 1)
            stop = with_value(stop + shift, jnp.clip(stop + shift, rough - 8 * self.blur, rough))
        return gap._replace(start=lax.stop_gradient(start), stop=jnp.where(found, stop, NEVER))

    def first_gap(self, start: Scalar) -> Gap:
        clear = lax.stop_gradient(start) + self.blur
        return self.gap_from(start, clear, self._frozen()._read(clear, None)[0].sides)

    def gap_after(self, gap: Gap) -> Gap:
        return self.gap_from(gap.stop, gap.beyond, gap.next_sides)

    def spacing(self) -> Scalar:
        """The mean length of a gap."""
        finder = self._frozen()

        def count_one(last: tuple[Gap, Array]) -> tuple[Gap, Array]:
            gap = finder._next_stop(last[0].beyond, last[0].next_sides)[0]
            return gap, last[1] + 1

        def goes_on(last: tuple[Gap, Array]) -> Flag:
            return (last[0].stop < NEVER) & (last[1] < MOST_STOPS)

        first = finder.first_gap(finder.end - finder.length)
        return finder.length / lax.while_loop(goes_on, count_one, (first, jnp.int32(1)))[1]


def finder_for(
    fn: Timed, state: PyTree, timing: Timing, start: Scalar, end: Scalar, dt: Scalar | None
) -> Finder | None:
    """None if there can be no stops."""
    if not timing.has(Kind.TURN if dt is None else Kind.FLANK):
        return None
    return Finder(fn, state, timing, *lax.stop_gradient((end, end - start)), dt)


def blind_spacing(timing: Timing, span: Number) -> Number:
    """Where some stops cannot be found, steps are kept as short as if there were many."""
    return span / _BLIND_GAPS if timing.blind else NEVER


class Lookout(eqx.Module):
    """The stops of one function on a stepper's clock, as they arrive by each of several paths."""

    finder: Finder
    shifts: Float[Array, " paths"]  # from the function's time to the stepper's
    first: Gap
    spacing: Scalar

    def next_stop(self, gaps: Gap) -> Scalar:
        times = gaps.stop + self.shifts
        return times[times.argmin()]  # `min` would share the derivative among equal ones

    def longest_step(self, gaps: Gap, t: Scalar) -> Scalar:
        """A brief gap is likely a strong pulse, and gets more steps the shorter `dt` is.

        They grow as its root, so the error there falls at order 2, and they stay a small share.
        """
        finder, shifts, gaps, t = lax.stop_gradient((self.finder, self.shifts, gaps, t))
        end, blur = jnp.minimum(gaps.stop, finder.end), finder.blur
        length = end - gaps.start
        briefness = jnp.maximum(1 - 4 * length / self.spacing, 0)
        parts = 4 * jnp.sqrt(briefness * self.spacing / cast(Array, finder.dt))
        inside = (t - shifts >= gaps.start - 4 * blur) & (t - shifts < end - 4 * blur)
        return jnp.where(inside & (parts > 1), jnp.maximum(length / parts, 4 * blur), NEVER).min()

    def past_stop(self, gaps: Gap, reached: Flag) -> Gap:
        """With the path that has the next stop moved on to its next gap, if that is `reached`."""

        def move_on(gaps: Gap) -> Gap:
            path = (gaps.stop + self.shifts).argmin()
            following = self.finder.gap_after(jax.tree.map(lambda x: x[path], gaps))
            chosen = reached & (np.arange(self.shifts.size) == path)

            def updated(rows: Array, row: Array) -> Array:
                return jnp.where(jnp.expand_dims(chosen, range(1, rows.ndim)), row, rows)

            return jax.tree.map(updated, gaps, following)

        return lax.cond(any_member(reached), move_on, lambda gaps: gaps, gaps)


def look_out(finder: Finder, shifts: Float[Array, " paths"], starts: Array) -> Lookout:
    """`starts` is where the search begins, in the function's own time: for all paths, or each."""
    if starts.ndim:
        first = jax.vmap(finder.first_gap)(starts)
    else:
        rows = jax.tree.map(lambda x: x[None], finder.first_gap(starts))
        first = jax.tree.map(lambda x: jnp.repeat(x, shifts.size, 0), rows)
    return Lookout(finder, shifts, first, finder.spacing())


def gap_of(gaps: Gap, path: int) -> Gap:
    return jax.tree.map(lambda x: x[path], gaps)
