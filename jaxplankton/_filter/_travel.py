"""The steps from one sample to the next: equal ones, except that none crosses a stop."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core import Flag, Scalar, Tree, with_value
from .._run import Counts, Finder, Gap, PulseLookout, acting, finder_in_rates, rates_timing
from .._system import NEVER
from ._lines import Passage
from ._space import Kicks, StateSpace, Vector

# Of a step. Samples that are a little late then cost no further one.
_SLACK = 0.2

StepFunction = Callable[[Vector, Kicks], Vector]


class Pace(NamedTuple):
    dt: Float[ArrayLike, ""]
    # Stops may be closer than dt. The steps between two grow in number as dt falls below this.
    spacing: Float[ArrayLike, ""]


class Position(NamedTuple):
    t: Scalar
    gap: Gap | None
    counts: Counts | None  # of the pulses
    length: Scalar  # of the last steps
    passages: list[Passage]  # for that length


class Traveller(eqx.Module):
    space: StateSpace
    pace: Pace
    finder: Finder | None
    pulses: PulseLookout | None

    @classmethod
    def setting_out(
        cls, space: StateSpace, pace: Pace, t0: Scalar, t1: Scalar
    ) -> tuple["Traveller", Position]:
        timing, dt = rates_timing(space.system), jnp.asarray(pace.dt)
        finder = finder_in_rates(space.system, timing, t0, t1, dt)
        gap = None if finder is None else finder.first_gap(t0)
        shapes = eqx.filter_eval_shape(lambda: [line.across(dt) for line in space.lines])
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape), shapes)
        pulses = (
            PulseLookout.of(space.system, t0, t1, jnp.zeros(1)) if space.system.pulses else None
        )
        start = Position(t0, gap, pulses and pulses.first, 0 * dt, blank)
        return cls(space, pace, finder, pulses), start

    @property
    def _has_stops(self) -> bool:
        return self.finder is not None or self.pulses is not None

    def _leg(
        self, advance: Callable[[StepFunction, Tree], Tree], load: Tree, at: Position, end: Scalar
    ) -> tuple[Tree, Position]:
        span, (dt, spacing) = end - at.t, self.pace
        fewest = jnp.maximum(jnp.round(spacing / dt), 1) if self._has_stops else 1
        count = jnp.maximum(jnp.ceil(lax.stop_gradient(span) / dt - _SLACK), fewest)
        length, moves = span / count, span > 0
        # Between stops, steps of the same length may differ in their derivatives.
        is_new = self._has_stops | (jnp.abs(length - at.length) > 1e-10 * length)
        known = lax.cond(
            moves & is_new,
            lambda: (length, [line.across(length) for line in self.space.lines]),
            lambda: (at.length, at.passages),
        )

        def one_step(number: Array, load: Tree) -> Tree:
            when = at.t + number * length, length, known[1], at.gap
            return advance(lambda u, kicks: self.space.step(u, kicks, *when), load)

        load = lax.fori_loop(0, jnp.where(moves, count, 0).astype(int), one_step, load)
        return load, Position(end, at.gap, at.counts, *known)

    def to(
        self, end: Scalar, advance: Callable[[StepFunction, Tree], Tree], load: Tree, at: Position
    ) -> tuple[Tree, Position]:
        """`advance(step, load)` carries the load across one step."""
        if not self._has_stops:
            return self._leg(advance, load, at, end)

        def to_stop(state: tuple[Tree, Position]) -> tuple[Tree, Position]:
            (load, at), finder, pulses = state, self.finder, self.pulses
            times = [end, NEVER if at.gap is None else at.gap.stop, NEVER]
            if pulses is not None and at.counts is not None:
                pulse = pulses.next_stop(at.counts)
                times[2] = jnp.where(pulse + pulses.blur < end, pulse, NEVER)
            first = jnp.array(times).argmin()
            # Rounding may put a stop a little before another that has just been passed.
            stop = jnp.array(times)[first]
            load, at = self._leg(advance, load, at, with_value(stop, jnp.maximum(stop, at.t)))
            if finder is not None and (gap := at.gap) is not None:
                at = at._replace(
                    gap=lax.cond(first == 1, lambda: finder.gap_after(gap), lambda: gap)
                )
            if pulses is not None and at.counts is not None:
                counts = pulses.after_step(at.counts, first == 2)
                jump = partial(self.space.pulsed, acting=acting(at.counts, counts))
                jumped = partial(advance, lambda u, _: jump(u))
                load = lax.cond(first == 2, jumped, lambda x: x, load)
                at = at._replace(counts=counts)
            return load, at

        def is_short(state: tuple[Tree, Position]) -> Flag:
            return state[1].t < end

        return lax.while_loop(is_short, to_stop, (load, at))
