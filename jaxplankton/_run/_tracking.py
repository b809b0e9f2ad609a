"""RK4 for delays that move. Where their kinks come round is known only as the run gets there.

Each row of the ring notes any kink at its end, with the *echoes* of it that still cost order. A
step ends where a delay reaches such a kink, and that makes a new one with an echo less.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._backend import steps_in_a_block
from .._core import (
    Flag,
    Number,
    Scalar,
    Status,
    all_finite,
    all_of,
    first_failure,
    select,
    with_value,
)
from .._solve import Cubic, with_slope
from .._system import NEVER, Components, Development, Lag, Maturing, Tempo, overrun_in_history
from ._breaks import echoes_after
from ._clock import Clock, Echoes, oldest_step, row_of
from ._flow import Variables, tempos_within
from ._ledger import WINDOW, Passing, Window
from ._loop import Step
from ._pulses import acting
from ._recording import Recording, Stage
from ._rk4 import RK4, Memory, RK4State, gap_in
from ._runge_kutta import first_node, runge_kutta, total_slope

_MOST_CUTS = 64  # steps that the delays cut short, for each one that they do not
_NEAR = 0.01  # of a step. A lag that is further past a kink than this has jumped over it.
_TIE = 1e-6


class _Kink(NamedTuple):
    """The next one that a lag meets."""

    length: Scalar  # of the step that ends there
    passes: Float[Array, " lags"]  # 1 or -1 for that lag, as it moves forwards or back
    echoes: Scalar


class Tracking(RK4):
    """Its rings begin with the recorded history, so its count of steps begins at their length."""

    recording: Recording = dataclasses.field(kw_only=True)

    def _tempos(self, clock: Clock, t: Scalar, y: Components) -> list[Tempo]:
        flow = self.flow
        return tempos_within(flow.system, gap_in(clock, "rates"), flow.t0 + t, flow.seen(y))

    def _lags(self, tempos: Sequence[Tempo]) -> list[Scalar]:
        """The constant ones, then those that are functions."""
        return [*self.flow.lags, *(x.delay for x in tempos if isinstance(x, Lag))]

    def _within_record(self, t: Scalar) -> Scalar:
        """Any row of a constant history serves for all earlier times."""
        return jnp.maximum(t, -self.recording.age / 2) if self.flow.constant_past else t

    def init(self, variables: Variables) -> RK4State:
        recording, rows = self.recording, self.flow.plan.rows
        zero, taken = jnp.zeros_like(self.end), jnp.int32(rows)
        clock = self.mesh.first_clock(rows)
        clock = clock._replace(ring=recording.times, last=tuple(recording.times[-1]), outgrown=None)
        places = [-lag for lag in self._lags(self._tempos(clock, zero, variables.y))]
        found = (self.mesh.step_at(clock, taken, self._within_record(x)) for x in places)
        passed = jnp.array([row_of(clock.ring, number)[2] for number in found], zero.dtype)
        cursors = tuple(x.cursor for x in recording.counts)
        oldest, status = jnp.array(places, zero.dtype), jnp.int32(Status.OK)
        echoes = Echoes(zero, *lax.stop_gradient((passed, oldest)), cursors, zero, zero, status)
        node = first_node(variables, jax.tree.map(jnp.zeros_like, variables))
        last = tuple(Cubic(*ring[-1]) for ring in recording.states)
        curvature = tuple((0 * x, 0 * x) for x in variables.y if places)
        memory = Memory(node, last, recording.states, curvature, recording.ledgers())
        return RK4State(taken, taken - 1, clock._replace(echoes=echoes), memory)

    # What a run has found out.

    def is_running(self, state: RK4State, until: Scalar) -> Flag:
        return super().is_running(state, until) & (_echoes(state).status == Status.OK)

    def ages(self, state: RK4State) -> list[Scalar]:
        flow, counts = self.flow, iter(self.recording.counts)
        oldest = iter(_echoes(state).oldest[len(flow.lags) :])
        return [
            next(counts).stage.delay if isinstance(x, Maturing) else jnp.maximum(-next(oldest), 0)
            for x in flow.system.moving
        ]

    def status(self, state: RK4State) -> Int[ArrayLike, ""]:
        flow, ages = self.flow, lax.stop_gradient(self.ages(state))
        overrun = overrun_in_history(flow.system, flow.history, flow.t0, flow.plan.layout, ages)
        covered = (self.recording.status != Status.OK) | (overrun is None or ~overrun.found)
        return first_failure((covered, Status.INVALID_HISTORY), after=_echoes(state).status)

    def spacing(self, state: RK4State) -> Number:
        cramped = _echoes(state).cramped
        own = jnp.where(cramped > 0, state.clock.t / jnp.maximum(cramped, 1), NEVER)
        return jnp.minimum(super().spacing(state), own)

    def _most_steps(self) -> int:
        return 4 * super()._most_steps() + 2 * self.flow.plan.rows

    def timetable(self) -> PyTree:
        return self.flow.system, self.flow.history, self.noise

    def longest_delay(self, state: RK4State) -> Scalar:
        clock = self.stored(state).clock
        ages = (clock.t - row_of(clock.ring, cursor)[0] for cursor in _echoes(state).cursors)
        lags = self._lags(self._tempos(clock, clock.t, self.variables(state).y))
        return jnp.max(jnp.array([*ages, *lags]))

    def lagged(self, state: RK4State, t: Scalar, y: Components) -> list[Components]:
        system = self.flow.system
        tempos = system.tempos(self.flow.t0 + t, self.flow.seen(y))
        moving = (x.delay if isinstance(x, Lag) else None for x in tempos)
        lags = system.in_order(self.flow.lags, itertools.repeat(None), moving)
        places = (self._within_record(t - lag) for lag in lags if lag is not None)
        return [self.recall(state, place, stored=False) for place in places]

    def perturbable(self, state: RK4State) -> Memory:
        return state.memory._replace(times=(state.clock.t, state.clock.last, state.clock.ring))

    def perturbed(self, state: RK4State, memory: Memory) -> RK4State:
        clock = state.clock._replace(**dict(zip(("t", "last", "ring"), memory.times, strict=True)))
        return state._replace(clock=clock, memory=memory._replace(times=()))

    def as_tangent(self, state: RK4State, tangent: Memory) -> Memory:
        pairs = zip(tangent.ledgers, _echoes(state).cursors, strict=True)
        ledgers = (x.stored(state.newest).as_tangent(cursor, state.taken) for x, cursor in pairs)
        return tangent._replace(ledgers=tuple(ledgers))

    # The step.

    def _looked_up(
        self, state: RK4State, t: Array, index: int, side: Array
    ) -> tuple[Components, Flag]:
        clock = state.clock
        is_latest = clock.epoch(index) == clock.epoch()
        after_kink = row_of(clock.ring, state.taken - 1)[3] > 0
        old = self.recall(state, self._within_record(t), 0.0, clock.epoch(index))
        return old, is_latest & ((t >= clock.t) | after_kink)

    def _field(
        self,
        state: RK4State,
        k1: Variables,
        passings: Sequence[Passing],
        length: Scalar,
        t: Scalar,
        variables: Variables,
    ) -> tuple[Variables, list[Scalar]]:
        """At the next stage of the `passings`. With the lags."""
        flow, system, y = self.flow, self.flow.system, variables.y
        tempos = self._tempos(state.clock, t, y)
        lags, constant = self._lags(tempos), len(flow.lags)
        old = [self._look_back(state, k1, t, i, x, length, 0 * t)(y) for i, x in enumerate(lags)]
        shifted, maturing, outputs, rates = iter(old[constant:]), iter(passings), [], []
        for kernel, tempo in zip(system.moving, tempos, strict=True):
            if isinstance(tempo, Lag):
                outputs.append(system.quantity(kernel.of, flow.seen(next(shifted))))
                continue
            births = system.quantity(kernel.of, flow.seen(y))
            matured, caught_up = next(maturing).flows(births, tempo)
            outputs.append(matured)
            if variables.stages:
                present = variables.stages[len(rates)].juveniles
                net = jax.tree.map(
                    lambda g, w, x, m=tempo.mortality: g - w - m * x, births, matured, present
                )
                rates.append(Stage(net, 1 - caught_up))
        gap = gap_in(state.clock, "rates")
        change = flow.field(flow.t0 + t, variables, old[:constant], gap, outputs)
        return change._replace(stages=tuple(rates)), lags

    def _next_kink(self, state: RK4State, k1: Variables, length: Scalar) -> _Kink:
        """Of the lags, within a step of this length. The states are extrapolated to find it."""
        clock, passed = state.clock, _echoes(state).passed
        predicted = self._predictor(state, k1)

        def places(ahead: Scalar) -> Float[Array, " lags"]:
            lags = self._lags(self._tempos(clock, clock.t + ahead, predicted(ahead)))
            return ahead - jnp.array(lags)

        def end_of(epoch: Scalar) -> tuple[Scalar, Scalar]:
            """Its time from now, and the echoes of the kink there; none if it has not ended."""
            start, size, own, echoes = row_of(
                clock.ring, self.mesh.step_at(clock, state.taken, NEVER + 0 * epoch, epoch)
            )
            return start - clock.t + size, jnp.where(
                (own == epoch) & (epoch < clock.epoch()), echoes, 0
            )

        (later, earlier), echoes = jax.vmap(jax.vmap(end_of))(jnp.stack([passed, passed - 1]))
        before, after = lax.stop_gradient(jax.vmap(places)(jnp.stack([0 * length, length])))
        sense = jnp.where((echoes[0] > 0) & (after > later), 1, -1).astype(length.dtype)
        kink, echoes = select(sense > 0, (later, echoes[0]), (earlier, echoes[1]))
        jumped = sense * (before - kink) > _NEAR * self.dt
        meets = (
            (echoes > 0) & (sense * (after - kink) > 0) & (jumped | (sense * (after - before) > 0))
        )
        shares = jnp.where(
            jumped, -1, (kink - before) / jnp.where(after == before, 1, after - before)
        )
        chosen = meets & (np.arange(meets.size) == jnp.where(meets, shares, 2).argmin())
        ahead = lax.stop_gradient(length * jnp.clip(jnp.where(chosen, shares, 0).sum(), 0, 1))
        miss = with_slope(lambda x: jnp.where(chosen & ~jumped, places(x) - kink, 0).sum())
        for _ in range(3):
            value, slope = miss(ahead)
            ahead -= value / jnp.where(slope == 0, 1, slope)
            ahead = with_value(ahead, jnp.clip(ahead, 0, length))
        return _Kink(jnp.where(meets.any(), ahead, NEVER), chosen * sense, (chosen * echoes).sum())

    def _longest_steps(
        self, state: RK4State, k1: Variables, passings: Sequence[Passing], length: Scalar
    ) -> tuple[list[Scalar], _Kink | None]:
        """That each `Maturation` allows, and then the lags."""
        clock, variables = state.clock, self.variables(state)
        change = (
            jnp.ones_like(clock.t),
            total_slope(self.flow.decay(variables).y, variables.y, k1.y),
        )
        tempos, slopes = jax.jvp(partial(self._tempos, clock), (clock.t, variables.y), change)
        rates = [
            (x.rate, dx.rate)
            for x, dx in zip(tempos, slopes, strict=True)
            if isinstance(x, Development)
        ]
        limits = [x.window.longest_step(*rate) for x, rate in zip(passings, rates, strict=True)]
        if not _echoes(state).passed.size:
            return limits, None
        kink = self._next_kink(state, k1, length)
        return [*limits, kink.length], kink

    def _stepped(self, state: RK4State, ticked: Clock, running: Flag) -> tuple[RK4State, Step]:
        taken, _, clock, memory = state
        echoes, node, length = _echoes(state), memory.node, ticked.t - clock.t
        passings = []
        for ledger, cursor in zip(memory.ledgers, echoes.cursors, strict=True):
            kinks = [row_of(clock.ring, cursor + i)[3] for i in range(WINDOW)]
            passings.append(Passing(Window.at(ledger, cursor, taken, kinks, self.dt), ledger))
        k1, first_lags = self._field(state, node.field, passings, length, clock.t, node.variables)

        limits, kink = self._longest_steps(state, k1, passings, length)
        least, cuts = length * (1 + _TIE), []
        for limit in limits:  # One that ties with the node comes first, and keeps its derivative.
            cut = running & (limit <= least)
            least, cuts = jnp.where(cut, limit, least), [*(x & ~cut for x in cuts), cut]
        is_cut = reduce(jnp.logical_or, cuts)
        length = jnp.where(is_cut, with_value(least, jnp.minimum(least, length)), length)
        ticked = _cut_short(clock, ticked, is_cut, length)
        for passing, cut in zip(passings, cuts, strict=False):
            passing.length, passing.at_edge = length, cut & passing.window.is_hard

        times, lags = (clock.t + length / 2, ticked.t), []

        def field(stage: int, variables: Variables) -> Variables:
            change, lags[:] = self._field(state, k1, passings, length, times[stage], variables)
            return change

        decay = self.flow.decay(node.variables)
        node, cubics = runge_kutta(field, decay, node._replace(field=k1), length)
        finished = [x.finished() for x in passings]
        met = [self._echoes_at_stop(clock, ticked), *(x[2] - 1 for x in finished)]
        passed = echoes.passed
        if kink is not None:
            met, passed = [*met, cuts[-1] * kink.echoes - 1], passed + cuts[-1] * kink.passes
        fresh = lax.stop_gradient(running * reduce(jnp.maximum, met))
        cursors = tuple(x + running * y[1] for x, y in zip(echoes.cursors, finished, strict=True))
        cramped = (cut & (x + WINDOW > taken) for cut, x in zip(cuts, echoes.cursors, strict=False))
        places = lax.stop_gradient(clock.t - jnp.array(first_lags, length.dtype))
        possible = all_of(
            [
                *(x.is_possible() for x in passings),
                *(~(x < -self._rounding) for x in (*first_lags, *lags)),
            ]
        )
        echoes = Echoes(
            count=echoes.count + (fresh > 0),
            passed=lax.stop_gradient(passed),
            oldest=jnp.where(running, jnp.minimum(echoes.oldest, places), echoes.oldest),
            cursors=cursors,
            cuts=echoes.cuts + is_cut,
            cramped=echoes.cramped + reduce(jnp.logical_or, cramped, False),
            status=jnp.where(running, self._fault(state, places, possible), echoes.status),
        )
        ticked = ticked._replace(last=(clock.t, length, clock.epoch(), fresh), echoes=echoes)
        ledgers = (
            select(
                running, new[0]._replace(ring=None), old._replace(ring=None, last=new[0].last)
            )._replace(ring=old.ring)
            for new, old in zip(finished, memory.ledgers, strict=True)
        )
        state = state._replace(memory=memory._replace(ledgers=tuple(ledgers)))
        state, step = self._closed(state, ticked, node, cubics, length)
        trusted = jnp.where(fresh > 0, 0, state.clock.trusted_length)
        return state._replace(clock=state.clock._replace(trusted_length=trusted)), step

    def _echoes_at_stop(self, before: Clock, after: Clock) -> Scalar:
        echoes, gaps = jnp.zeros_like(before.t), (gap_in(x, "rates") for x in (before, after))
        if "rates" in before.watches:
            reached = next(gaps).stop != next(gaps).stop
            echoes += reached * echoes_after(self.flow.timings.rates)
        if "pulses" in before.watches:
            pulsed = acting(before.watches["pulses"], after.watches["pulses"]).any()
            echoes = jnp.where(pulsed, echoes_after(None), echoes)
        return echoes

    def _fault(self, state: RK4State, places: Array, possible: Flag) -> Int[Array, ""]:
        """In the step that starts from this state, whose lags look back to these times."""
        plan, clock, echoes = self.flow.plan, state.clock, _echoes(state)
        oldest = oldest_step(state.taken + plan.spare_rows + steps_in_a_block(), plan.rows)
        earliest = jnp.maximum(row_of(clock.ring, oldest)[0], -self.recording.age)
        kept = [*(x >= oldest for x in echoes.cursors), *(self._within_record(places) >= earliest)]
        if plan.max_delay < math.inf:
            ends = (row_of(clock.ring, x)[:2].sum() for x in echoes.cursors)
            kept += [
                ~(clock.t - x > plan.max_delay * (1 + 1e-12) + self._rounding)
                for x in (*ends, *places)
            ]
        uncut = state.taken - plan.rows - echoes.cuts
        return first_failure(
            (possible, Status.INVALID_DELAY),
            (all_of(kept) | ~all_finite(places), Status.DELAY_TOO_LONG),
            (echoes.cuts <= _MOST_CUTS * uncut + plan.rows, Status.TOO_MANY_STEPS),
        )


def _echoes(state: RK4State) -> Echoes:
    return cast(Echoes, state.clock.echoes)


def _cut_short(clock: Clock, ticked: Clock, is_cut: Flag, length: Scalar) -> Clock:
    """The clock after the step, which has not reached its node if it `is_cut`."""
    at_pulse = None if clock.at_pulse is None else jnp.array(False)
    short = {
        "t": clock.t + length,
        "whole_steps": clock.whole_steps,
        "breaks_passed": clock.breaks_passed,
        "watches": clock.watches,
        "at_pulse": at_pulse,
    }
    return ticked._replace(**select(is_cut, short, {x: getattr(ticked, x) for x in short}))
