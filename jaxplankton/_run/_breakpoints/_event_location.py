"""Event location: finding the times at which `rhs` or a history switches, one after another.

Each operation that can switch has an event function g(t), its *level*, and is on one of several
*sides*, each of which is a range of that level. With every side held fixed, the equations are
smooth. That is discontinuity locking. An event is the first time at which a level leaves its side,

    g(b) = the limit of the side.

It is bracketed by Newton's method, safeguarded by bisection. The levels depend on time alone, and
between events most are monotone. So no brief event is missed, as it could be by a test at the ends
of the steps. One that is not monotone is followed into each turn that comes near a limit. Further
Newton steps, which are differentiated, then give db/dp = -(dg/dp) / (dg/dt) for any parameter p.

Sources: Shampine and Thompson, "Event location for ordinary differential equations"; Park and
Barton (1996), ACM TOMACS 6(2), as cited by simulators that use their discontinuity locking.
"""

from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..._backend import (
    EventKind,
    EventStructure,
    EventValues,
    FunctionOfTime,
    any_over_members,
    evaluate_on_locked_sides,
)
from ..._core import Flag, Number, Scalar, Tree, map_floats, straight_through, tree_where
from ..._system import MAX_BREAKPOINTS, NEVER

# A level that may turn round anywhere is looked at this often over the whole search.
_NON_MONOTONE_SAMPLES = 2048
# Where events cannot be located, steps are as short as if a run had this many.
_ASSUMED_HIDDEN_EVENTS = 1024
# A smooth ramp gets breakpoints where its level changes by more than this within a step.
_STEEP_CHANGE = 0.25

_Sides = Float[Array, "*rows events"]
_IntervalTimes = Float[Array, "*rows"]


class SmoothInterval(NamedTuple):
    """The time between two breakpoints. Its arrays may have a row for each of several intervals.

    Rounding blurs a breakpoint, so three further times are kept that lie clear of one.

    Attributes:
        sides: The side of each event function.
        start: The breakpoint at which it begins.
        end: The breakpoint at which it ends; NEVER for the last interval.
        earliest: A time just after `start` that is sure to lie within.
        latest: A time just before `end` that is sure to lie within.
        beyond: A time just after `end` that is sure to lie in the next interval.
        next_sides: The sides there.
    """

    sides: _Sides
    start: _IntervalTimes
    end: _IntervalTimes
    earliest: _IntervalTimes
    latest: _IntervalTimes
    beyond: _IntervalTimes
    next_sides: _Sides

    def clipped(self, t: Scalar) -> Scalar:
        """`t`, with its derivatives, but moved clear of the ends."""
        return straight_through(t, jnp.clip(t, self.earliest, self.latest))

    def evaluate(self, fn: FunctionOfTime[Tree], t: Scalar, arguments: PyTree) -> Tree:
        """`fn(t, arguments)` as it is within this interval, also at its very ends."""
        value, _ = evaluate_on_locked_sides(fn, self.clipped(t), arguments, self.sides)
        return value


class _EventBracket(NamedTuple):
    """Two times between which the next event lies.

    Attributes:
        inside: The last time at which all levels are known to be on their sides.
        outside: The first time at which one is known not to be; NEVER until there is one.
        next_try: The time to look at next.
        overshoot: How far a try goes past Newton's estimate, so that two tries enclose the event.
        slopes: Those of the levels at `inside`, if a level may turn round.
    """

    inside: Scalar
    outside: Scalar
    next_try: Scalar
    overshoot: Scalar
    slopes: _Sides | None


class _EventSearch(NamedTuple):
    """The search for the breakpoint that ends an interval, which may pass harmless events.

    Attributes:
        interval: The interval up to the last event that was passed.
        event: The index of that event's function.
        upwards: Whether its level left its side upwards.
        done: Whether that event is a breakpoint, or there is no further one.
        bracket: Of the next event.
    """

    interval: SmoothInterval
    event: Int[Array, ""]
    upwards: Flag
    done: Flag
    bracket: _EventBracket


class EventLocator(eqx.Module):
    """Finds the breakpoints of a function of time.

    Attributes:
        fn: The function, as a pytree.
        arguments: Any second argument that it can take.
        events: What is known of its event functions.
        end: The time up to which it searches.
        length: The length of the time that it searches.
        dt: A smooth change that takes longer than this needs no breakpoint. An adaptive solver has
            no such time, and gets a breakpoint wherever the forcing turns round.
    """

    fn: FunctionOfTime
    arguments: PyTree
    events: EventStructure
    end: Scalar
    length: Scalar
    dt: Scalar | None

    @property
    def resolution(self) -> Scalar:
        """The width of time within which rounding leaves a breakpoint uncertain."""
        size = lax.stop_gradient(jnp.abs(self.end) + self.length)
        return 4 * jnp.finfo(size.dtype).eps * size + jnp.finfo(size.dtype).tiny

    def first_interval(self, start: Scalar) -> SmoothInterval:
        """The smooth interval that begins at `start`."""
        return self._complete_search(self._first_search(start))

    def interval_after(self, interval: SmoothInterval) -> SmoothInterval:
        return self._complete_search(self._search_after(interval))

    def after_step(self, interval: SmoothInterval, reached: Flag) -> SmoothInterval:
        """The next interval if a step has `reached` the end of this one, and otherwise this one."""

        def move_on(interval: SmoothInterval) -> SmoothInterval:
            return tree_where(reached, self.interval_after(interval), interval)

        return lax.cond(any_over_members(reached), move_on, lambda x: x, interval)

    def breakpoints_from(self, start: Scalar, count: int) -> Float[Array, " count"]:
        """The first so many breakpoints, with NEVER for those that there are not."""

        def pass_one(search: _EventSearch, _: None) -> tuple[_EventSearch, Scalar]:
            interval = self._complete_search(search)
            return self._search_after(interval), interval.end

        _, breakpoints = lax.scan(pass_one, self._first_search(start), length=count)
        return breakpoints

    def spacing(self) -> Scalar:
        """The mean length of a smooth interval, found by counting them."""
        locator = self._without_derivatives()

        def pass_event(carry: tuple[_EventSearch, Array]) -> tuple[_EventSearch, Array]:
            search, count = carry
            search = locator._pass_next_event(search)
            is_last = search.interval.end >= NEVER
            following = locator._search_after(search.interval)._replace(done=is_last)
            return tree_where(search.done, following, search), count + search.done

        def goes_on(carry: tuple[_EventSearch, Array]) -> Flag:
            search, count = carry
            return ~search.done & (count < MAX_BREAKPOINTS)

        first = locator._first_search(locator.end - locator.length)
        _, count = lax.while_loop(goes_on, pass_event, (first, jnp.int32(0)))
        return locator.length / count

    # Starting a search.

    def _without_derivatives(self) -> "EventLocator":
        return map_floats(lax.stop_gradient, self)

    @jax.jit
    def _levels_at(self, t: Scalar, sides: _Sides | None) -> tuple[EventValues, _Sides]:
        """The event functions, and the slope of each level. A side of NaN is read off its level."""

        def levels(t: Scalar) -> tuple[Array, EventValues]:
            _, values = evaluate_on_locked_sides(self.fn, t, self.arguments, sides)
            return values.levels, values

        _, slopes, values = jax.jvp(levels, (t,), (jnp.ones_like(t),), has_aux=True)
        return values, slopes

    def _open_bracket(self, start: Scalar) -> _EventBracket:
        events = self.events
        return _EventBracket(
            inside=start,
            outside=jnp.full_like(start, NEVER),
            next_try=start,
            overshoot=self.resolution / 4,
            slopes=jnp.zeros(sum(events.sizes), start.dtype) if events.is_non_monotone else None,
        )

    def _search_from(self, start: Scalar, earliest: Scalar, sides: _Sides) -> _EventSearch:
        """A new search, in the interval that begins at `start` and has these sides."""
        start, earliest, sides = lax.stop_gradient((start, earliest, sides))
        so_far = SmoothInterval(
            sides=sides,
            start=start,
            end=earliest,
            earliest=earliest,
            latest=earliest,
            beyond=earliest,
            next_sides=sides,
        )
        return _EventSearch(
            interval=so_far,
            event=jnp.zeros((), int),
            upwards=jnp.array(False),
            done=jnp.array(False),
            bracket=self._open_bracket(earliest),
        )

    def _first_search(self, start: Scalar) -> _EventSearch:
        earliest = start + self.resolution
        values, _ = self._without_derivatives()._levels_at(earliest, None)
        return self._search_from(start, earliest, values.sides)

    def _search_after(self, interval: SmoothInterval) -> _EventSearch:
        return self._search_from(interval.end, interval.beyond, interval.next_sides)

    # Bracketing the next event.

    def _is_bracket_wide(self, search: _EventSearch) -> Flag:
        bracket = search.bracket
        return (bracket.outside - bracket.inside > self.resolution) & (bracket.inside < self.end)

    def _narrow_bracket(self, search: _EventSearch) -> _EventSearch:
        """One step of Newton's method on the level that leaves its side first, or of bisection."""
        resolution = self.resolution
        inside, outside, t, overshoot, former_slopes = search.bracket
        values, slopes = self._levels_at(t, search.interval.next_sides)
        has_left = jnp.any((values.levels < values.low) | (values.levels > values.high))
        inside, outside = tree_where(has_left, (inside, t), (t, outside))

        newton_steps = (jnp.where(slopes > 0, values.high, values.low) - values.levels) / slopes
        newton_step = jnp.where(jnp.isfinite(newton_steps), newton_steps, NEVER).min()
        estimate = t + newton_step + jnp.where(has_left, -overshoot, overshoot)

        # While no time outside is known, the search moves forward, but not too far at once.
        if self.events.is_non_monotone:
            longest_move = self.length / _NON_MONOTONE_SAMPLES + resolution
        else:
            longest_move = jnp.inf
        farthest = jnp.minimum(inside + longest_move, self.end)
        forward = jnp.minimum(jnp.maximum(estimate, inside + overshoot), farthest)
        overshoot = jnp.where(forward < farthest, 2 * overshoot, resolution / 4)

        is_within = (estimate > inside) & (estimate < outside)
        safeguarded = jnp.where(is_within, estimate, (inside + outside) / 2)
        next_try = jnp.where(outside == NEVER, forward, safeguarded)
        bracket = _EventBracket(inside, outside, next_try, overshoot, former_slopes)
        if former_slopes is not None:
            bracket = bracket._replace(slopes=jnp.where(has_left, former_slopes, slopes))
            may_have_left = ~has_left & self._has_turned_near_limit(search.bracket, values, slopes)
            nearer = search.bracket._replace(next_try=(search.bracket.inside + t) / 2)
            bracket = tree_where(may_have_left, nearer, bracket)
        return search._replace(bracket=bracket)

    def _has_turned_near_limit(
        self, bracket: _EventBracket, values: EventValues, slopes: _Sides
    ) -> Flag:
        """Whether a level may have left its side and returned, before the time just tried."""
        former_slopes = cast(Array, bracket.slopes)
        width = bracket.next_try - bracket.inside
        from_limit = jnp.where(slopes < 0, values.high - values.levels, values.levels - values.low)
        is_near = from_limit < (jnp.abs(slopes) + jnp.abs(former_slopes)) * width
        return (width > self.resolution) & ((slopes * former_slopes < 0) & is_near).any()

    def _cross_bracket(self, search: _EventSearch) -> _EventSearch:
        """Pass the event within a narrow bracket. One that is too smooth to matter ends nothing."""
        events = self.events
        sides = search.interval.next_sides
        bracket = search.bracket
        exists = bracket.outside < NEVER
        beyond = jnp.minimum(bracket.outside, self.end) + self.resolution
        values, slopes = self._levels_at(beyond, sides)

        # Events that happen together are taken in turn, since each moves in its own way.
        has_left = (values.levels < values.low) | (values.levels > values.high)
        event = has_left.argmax()
        is_this = (np.arange(has_left.size) == event) & has_left

        # It moves by one side at a time, so that no pulse is too brief to be seen.
        unlocked, _ = self._levels_at(beyond, jnp.where(is_this, jnp.nan, sides))
        next_sides = jnp.where(is_this, jnp.clip(unlocked.sides, sides - 1, sides + 1), sides)

        # The levels that are computed from this one may have jumped, so their sides are read anew.
        operations = events.per_event_function(np.arange(len(events.kinds)))
        operation = jnp.asarray(operations)[event]
        is_downstream = jnp.asarray(events.downstream())[operation][operations]
        unlocked, _ = self._levels_at(beyond, jnp.where(is_downstream, jnp.nan, next_sides))

        if self.dt is None:
            matters = True
        else:
            kind = jnp.asarray(events.per_event_function(events.kinds))[event]
            is_steep = jnp.abs(slopes[event]) * self.dt > _STEEP_CHANGE
            matters = (kind >= EventKind.SLOPE_JUMP) | ((kind == EventKind.STEEP_CHANGE) & is_steep)

        interval = SmoothInterval(
            sides=sides,
            start=search.interval.start,
            end=bracket.outside,
            earliest=search.interval.earliest,
            latest=jnp.where(exists, bracket.inside - self.resolution, NEVER),
            beyond=beyond,
            next_sides=unlocked.sides,
        )
        return _EventSearch(
            interval=interval,
            event=event,
            upwards=(values.levels > values.high)[event],
            done=~exists | (matters & has_left.any()),
            bracket=self._open_bracket(beyond),
        )

    def _pass_next_event(self, search: _EventSearch) -> _EventSearch:
        # JAX hashes the two functions, which a method of a traced module does not allow.
        is_wide = partial(self._is_bracket_wide)
        narrow = partial(self._narrow_bracket)
        return self._cross_bracket(lax.while_loop(is_wide, narrow, search))

    # Finishing a search.

    def _with_derivatives(self, search: _EventSearch) -> SmoothInterval:
        """The interval that was found, whose end gets its derivatives from two Newton steps.

        Each step doubles the number of right terms, so they are exact up to the third order.
        """
        interval = search.interval
        event = search.event
        exists = interval.end < NEVER
        bracketed = jnp.where(exists, interval.end, interval.earliest)
        end = bracketed
        for _ in range(2):
            values, slopes = self._levels_at(end, interval.sides)
            limit = jnp.where(search.upwards, values.high, values.low)[event]
            residual = limit - values.levels[event]
            is_usable = exists & jnp.isfinite(residual / slopes[event])
            end += jnp.where(is_usable, residual, 0) / jnp.where(is_usable, slopes[event], 1)
            end = straight_through(end, jnp.clip(end, bracketed - 8 * self.resolution, bracketed))
        return interval._replace(end=jnp.where(exists, end, NEVER))

    @jax.jit
    def _complete_search(self, search: _EventSearch) -> SmoothInterval:
        pass_event = partial(self._without_derivatives()._pass_next_event)
        return self._with_derivatives(lax.while_loop(lambda x: ~x.done, pass_event, search))


def event_locator_for(
    fn: FunctionOfTime,
    arguments: PyTree,
    events: EventStructure,
    start: Scalar,
    end: Scalar,
    dt: Scalar | None,
) -> EventLocator | None:
    """A locator for `fn` between two times, or None if it can have no breakpoints."""
    mildest_kind = EventKind.TURNING_POINT if dt is None else EventKind.STEEP_CHANGE
    if not events.has_kind_at_least(mildest_kind):
        return None
    end, length = lax.stop_gradient((end, end - start))
    return EventLocator(fn, arguments, events, end, length, dt)


def hidden_event_spacing(events: EventStructure, span: Number) -> Number:
    """The spacing to assume for events that cannot be located; NEVER if there are none."""
    return span / _ASSUMED_HIDDEN_EVENTS if events.has_hidden_events else NEVER
