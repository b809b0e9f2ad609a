"""The history, written into the rings of a run whose delays move, as if it had been steps.

It is recorded backwards from the start, for as long as any delay needs it.
"""

from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PyTree

from .._backend import any_member, depends_on_argument, timing_of
from .._core import (
    Flag,
    Scalar,
    Status,
    all_finite,
    all_of,
    first_failure,
    quotient,
    scaled,
    select,
)
from .._solve import Cubic
from .._system import NEVER, Components, Development, History, System, some_state
from ._breaks import echoes_after
from ._clock import with_row
from ._flow import Flow
from ._ledger import Ledger, Row, mean_between, row_from
from ._lookout import Lookout, gap_of, look_out
from ._loop import AbstractStepper, Standing, Step, run
from ._stops import Gap, finder_for
from ._troughs import as_held

_SPARE_ROWS, _CHUNK = 16, 32
_GRADED = 256  # Where nothing changes in the past, a row may take its age over this.


class Stage(NamedTuple):
    """Of a `Maturation`."""

    juveniles: PyTree
    delay: Scalar


class _Count(NamedTuple):
    """A ledger, as far back as it has been filled."""

    ring: Row
    development: Scalar
    losses: Scalar
    stage: Stage
    cursor: Int[Array, ""]
    offset: Scalar


class Recording(NamedTuple):
    """Its newest row is the last of each ring."""

    rows: Int[Array, ""]  # shared by a batch
    age: Scalar
    epoch: Scalar
    echoes: Scalar  # of the kink at that age
    watch: Gap | None
    times: Float[Array, "rows 4"]
    states: tuple[Float[Array, "rows 4 *entries"], ...]
    counts: tuple[_Count, ...]
    status: Int[Array, ""]

    def ledgers(self) -> tuple[Ledger, ...]:
        zero = jnp.zeros_like(self.age)
        return tuple(
            Ledger(x.ring, jax.tree.map(lambda x: x[-1], x.ring), x.offset, zero, zero, zero)
            for x in self.counts
        )


def _growth(system: System, t: Scalar, y: Components) -> list[Development]:
    return [x for x in system.tempos(t, y) if isinstance(x, Development)]


def _backwards(system: System, history: History, u: Scalar, y: Components) -> PyTree:
    """All that may switch in the past, at the time -u."""
    parts = None if history.is_plain(system) else history.parts(system, -u, None)
    return parts, _growth(system, -u, y)


def is_at_rest(flow: Flow) -> bool:
    """Whether the history and the development in it are the same at all times."""
    y = some_state(flow.system, flow.t0.dtype)
    return flow.constant_past and not depends_on_argument(lambda t: _growth(flow.system, t, y))


class _Recorder(AbstractStepper[Recording]):
    flow: Flow
    dt: Scalar
    reach: Scalar  # the age to which the states are wanted
    lookout: Lookout | None
    is_graded: bool = eqx.field(static=True)

    def time(self, state: Recording) -> Scalar:
        return state.age

    def variables(self, state: Recording) -> PyTree:
        return ()

    def is_complete(self, state: Recording) -> Flag:
        return all_of([state.age > self.reach, *(x.development >= 1 for x in state.counts)])

    def is_running(self, state: Recording, until: Scalar) -> Flag:
        has_room = state.rows < len(state.times) - _SPARE_ROWS
        return has_room & (state.status == Status.OK) & ~self.is_complete(state)

    def _read(self, gap: Gap | None, age: Scalar) -> tuple[Components, list[Development]]:
        flow, u = self.flow, age - self.flow.t0
        if gap is None:
            y = flow.past(-age)
            return y, _growth(flow.system, -u, y)
        within = partial(gap.within, partial(_backwards, flow.system, flow.history), u)
        parts = within(some_state(flow.system, age.dtype))[0]
        y = flow.past(-age) if parts is None else flow.made_up(parts)
        return y, within(y)[1]

    def advance(self, state: Recording, until: Scalar) -> tuple[Recording, Step]:
        flow, running, young = self.flow, self.is_running(state, until), state.age
        stride = jnp.maximum(self.dt, young / _GRADED) if self.is_graded else self.dt
        old, gap, watch = young + jnp.where(running, stride, 0), None, state.watch
        echoes = jnp.zeros_like(young)
        if self.lookout is not None and watch is not None:
            gap = gap_of(watch, 0)
            old, _, at_stop, watch = self.lookout.stride(watch, young, old)
            echoes += at_stop * echoes_after(self.lookout.finder.timing)
        length, ages = old - young, jnp.stack([old, (old + young) / 2, young])
        read = jax.vmap(
            lambda age: jax.jvp(partial(self._read, gap), (age,), (-jnp.ones_like(age),))
        )
        (ys, growth), (slopes, _) = read(ages)
        number = len(state.times) - 1 - state.rows
        times = jnp.where(
            running, jnp.stack([-old, length, state.epoch, state.echoes]), _blank(old)
        )
        held = jax.jvp(as_held, (ys,), (slopes,)) if flow.plan.floor else (ys, slopes)
        cubics = (
            Cubic.hermite(y[0], k[0], (k[0] + 4 * k[1] + k[2]) / 6, k[2])
            for y, k in zip(*held, strict=True)
        )
        states = tuple(
            with_row(x, jnp.stack(c), number) for x, c in zip(state.states, cubics, strict=False)
        )
        status, counts = state.status, []
        for kernel, count, tempos in zip(flow.system.maturing, state.counts, growth, strict=True):
            births = jax.vmap(partial(flow.system.quantity, kernel.of))(ys)
            stages = [jax.tree.map(lambda x, i=i: x[i], (births, tempos)) for i in (0, 1, 1, 2, 2)]
            row = row_from([x[0] for x in stages], [x[1] for x in stages], length, timed=True)
            idle, possible = ~running | (count.development >= 1), ~(tempos.rate <= 0).any()
            checks = (possible, Status.INVALID_DELAY), (all_finite(row), Status.INVALID_HISTORY)
            status = first_failure(*((ok | idle, fault) for ok, fault in checks), after=status)
            counts.append(_with_older(count, row, number, idle | (status != Status.OK)))
        rows, epoch = state.rows + any_member(running), state.epoch - (echoes > 0)
        rings = with_row(state.times, times, number), states, tuple(counts)
        return Recording(rows, old, epoch, echoes, watch, *rings, status), Step(young, length, ())


def _blank(like: Array) -> Float[Array, "4"]:
    """The times of a row that comes before all others."""
    return jnp.array([-NEVER, 0, -NEVER, 0], like.dtype)


def _with_older(count: _Count, row: Row, number: Array, idle: Flag) -> _Count:
    row = select(idle, jax.tree.map(jnp.zeros_like, row), row)
    development = count.development + row.development
    is_last = ~idle & (development >= 1)
    offset = jnp.where(is_last, development - 1, 0)
    low = quotient(offset, jnp.where(is_last, row.development, 1))
    births, time = scaled(mean_between(row.density, low, 1), row.development - offset)
    alive = Stage(scaled(births, jnp.exp(-count.losses)), cast(Scalar, time))
    stage = jax.tree.map(jnp.add, count.stage, alive)
    is_timed = count.ring.density[0][1] is not None
    density = row.density if is_timed else tuple((g, None) for g, _ in row.density)
    entry = row._replace(losses=-count.losses, density=density)
    ring = jax.tree.map(partial(with_row, number=number), count.ring, entry)
    place = select(is_last, (number, offset), (count.cursor, count.offset))
    return _Count(ring, development, count.losses + row.losses, stage, *place)


def record(flow: Flow, dt: Scalar) -> Recording:
    system, plan, zero = flow.system, flow.plan, jnp.zeros_like(dt)
    y, rows, blank = flow.past(0.0), plan.rows, partial(jnp.zeros, dtype=dt.dtype)
    # Nothing says how far a lag that is a function will look back, so it gets half the ring.
    reach = rows * dt / 2 if system.shifting else jnp.max(jnp.array([zero, *flow.lags]))
    backwards = Partial(_backwards, system, flow.history)
    ends = -flow.t0, rows * dt - flow.t0
    finder = finder_for(backwards, y, timing_of(backwards, y), *ends, dt)
    lookout = None if finder is None else look_out(finder, flow.t0[None], -flow.t0)

    def count(births: PyTree) -> _Count:
        born, column = jax.tree.map(lambda g: blank((rows, *g.shape)), births), blank(rows)
        flows = born, column if plan.cohorts else None
        ring = Row(column, column, column, (flows, flows, flows))
        return _Count(ring, zero, zero, Stage(scaled(births, 0), zero), jnp.int32(rows - 1), zero)

    first = Recording(
        rows=jnp.int32(0),
        age=zero,
        epoch=zero - 1,
        echoes=zero + echoes_after(None),
        watch=lookout and lookout.first,
        times=jnp.tile(_blank(zero), (rows, 1)),
        states=tuple(blank((rows, 4, *x.shape)) for x in y if flow.keeps_states),
        counts=tuple(count(system.quantity(kernel.of, y)) for kernel in system.maturing),
        status=jnp.int32(Status.OK),
    )
    reach = zero if flow.constant_past else lax.stop_gradient(reach)
    recorder = _Recorder(flow, dt, reach, lookout, is_at_rest(flow))
    most, chunk = (None, _CHUNK) if plan.steps is None else (rows, max(rows // 8, _CHUNK))
    last = run(recorder, Standing(first), zero, chunk=chunk, most_steps=most, loose=True).state
    filled = all_of(x.development >= 1 for x in last.counts)
    return last._replace(status=first_failure((filled, Status.DELAY_TOO_LONG), after=last.status))
