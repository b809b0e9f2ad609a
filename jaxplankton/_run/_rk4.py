"""The stepper for delay equations: RK4, with the past as Hermite cubics in a ring."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._backend import LANES, any_member
from .._core import Flag, Scalar, Status, first_failure, select, with_value
from .._solve import Cubic
from .._system import Components, History, System
from ._breaks import Nodes, place_nodes
from ._flow import Flow, Variables
from ._integrator import AbstractIntegrator, AbstractMethod
from ._loop import Step
from ._plan import Plan
from ._runge_kutta import map_cubics, runge_kutta, total_slope
from ._start import Start, begin


class Clock(NamedTuple):
    """Where a run stands among its nodes. It depends on the delays, never on the state."""

    t: Scalar
    whole_steps: Int[Array, ""]
    breaks_passed: Int[Array, ""]
    last: Float[Array, " 2"]  # start and length of the last step
    ring: Float[Array, "rows 2"]
    trusted_length: Scalar  # of the step that gave `Memory.curvature`


class Memory(NamedTuple):
    """The state of a run, with its past. It is all that a perturbation of the state touches."""

    variables: Variables
    field: Variables
    last: tuple[Float[Array, "4 *space"], ...]  # the cubics of the last step, not yet in the ring
    ring: tuple[Float[Array, "rows 4 *space"], ...]
    curvature: tuple[tuple[Array, Array], ...]  # y''/2 and y'''/6, to predict a short delay


class RK4State(NamedTuple):
    """The two counts are shared by a whole batch, so that its ring is written a row at a time."""

    taken: Int[Array, ""]  # steps so far, which is also the row of the next
    newest: Int[Array, ""]  # the row of the last step. After an idle one, the next overwrites it.
    clock: Clock
    memory: Memory


class _Dense(NamedTuple):
    number: Int[Array, ""]
    cubics: Variables


def row_of(ring: Array, number: Int[Array, ""]) -> Array:
    index = number & (ring.shape[0] - 1)
    return lax.dynamic_index_in_dim(ring, index, keepdims=False, allow_negative_indices=False)


def with_row(ring: Array, row: Array, number: Int[Array, ""]) -> Array:
    index = number & (ring.shape[0] - 1)
    return lax.dynamic_update_index_in_dim(ring, row, index, 0, allow_negative_indices=False)


class RK4(AbstractIntegrator[RK4State]):
    """Goes from node to node, and stands still at `end`. Its clock starts at zero."""

    flow: Flow
    end: Scalar
    nodes: Nodes

    @property
    def _rounding(self) -> Scalar:
        """A time that rounding cannot reach, yet is too short to matter."""
        span = lax.stop_gradient(jnp.abs(self.flow.t0) + self.end)
        dt = lax.stop_gradient(self.nodes.dt)
        return jnp.minimum(8 * jnp.finfo(span.dtype).eps * span, 1e-2 * dt)

    @property
    def _slope_may_jump(self) -> bool:
        jumps = any(stops.jumps for stops in self.flow.system.stops)
        return jumps or not self.flow.constant_past

    def _fraction(self, offset: Array, length: Array) -> Array:
        """How far through a step `offset` is; safe for a step of no length."""
        return offset / jnp.maximum(length, self._rounding)

    def time(self, state: RK4State) -> Scalar:
        return state.clock.t

    def variables(self, state: RK4State) -> Variables:
        return state.memory.variables

    def init(self, variables: Variables) -> RK4State:
        flow, zero, none = self.flow, jnp.zeros_like(self.end), jnp.int32(0)
        rows = flow.plan.rows
        stored = variables.y if rows else ()
        blank = partial(jnp.zeros, dtype=zero.dtype)
        clock = Clock(zero, none, none, blank(2), blank((rows, 2)), zero)
        lagged = [select(lag > 0, self._history(-lag), variables.y) for lag in flow.lags]
        field = flow.field(self._model_time(clock, zero), variables, lagged)
        last, ring = (tuple(blank((*n, 4, *x.shape)) for x in stored) for n in ((), (rows,)))
        curvature = tuple((0 * x, 0 * x) for x in stored if flow.plan.short_delays)
        memory = Memory(variables, field, last, ring, curvature)
        return RK4State(none, none - 1, clock, memory)

    def store(self, state: RK4State) -> RK4State:
        """Move the last step into the ring.

        A step writes before it reads: the other order makes XLA copy the whole ring.
        """
        taken, newest, clock, memory = state
        if not memory.ring:
            return state
        rings = tuple(with_row(r, x, newest) for r, x in zip(memory.ring, memory.last, strict=True))
        clock = clock._replace(ring=with_row(clock.ring, clock.last, newest))
        return RK4State(taken, newest, clock, memory._replace(ring=rings))

    def step(self, state: RK4State, until: Scalar) -> tuple[RK4State, Step]:
        taken, _, clock, memory = state
        upcoming = self.nodes.breaks.at[clock.breaks_passed]
        next_break = upcoming.get(mode="promise_in_bounds", wrap_negative_indices=False)
        next_whole = (clock.whole_steps + 1).astype(self.end.dtype) * self.nodes.dt
        # A member cannot wait for the others short of the end: its rows would lose their places.
        moving = any_member(clock.t < until)
        running = moving & (clock.t < self.end)
        at_break = running & (next_break <= next_whole)
        t_end = jnp.where(at_break, next_break, jnp.where(running, next_whole, clock.t))
        length = t_end - clock.t

        k1, decay = memory.field, self.flow.decay(memory.variables)
        if self._slope_may_jump:  # the field at the last step's end is then the limit from the left
            k1 = self._field_at(state, k1, clock.t, length, self._rounding)(memory.variables)
        times = clock.t + length / 2, t_end
        stages = [self._field_at(state, k1, t, length, -self._rounding) for t in times]
        variables, field, cubics = runge_kutta(
            lambda stage, variables: stages[stage](variables), decay, memory.variables, k1, length
        )
        trusted_length, curvature = self._updated_curvature(state, cubics.y, length)
        counts = clock.whole_steps + (running & ~at_break), clock.breaks_passed + at_break
        ticked = Clock(t_end, *counts, jnp.stack([clock.t, length]), clock.ring, trusted_length)
        last = tuple(map(jnp.stack, cubics.y)) if memory.ring else ()
        memory = Memory(variables, field, last, memory.ring, curvature)
        step = Step(clock.t, length, self.flow.plan.layout.read(cubics.y), _Dense(taken, cubics))
        return RK4State(taken + moving, taken, ticked, memory), step

    def recall(
        self, state: RK4State, t: Scalar, side: ArrayLike = 0.0, *, stored: bool = True
    ) -> Components:
        """The state at `t >= 0`, from the step that holds `t + side`.

        Unless `store` has been applied, the last step is not in the ring yet.
        """
        clock, memory = state.clock, state.memory
        number = jnp.clip(self.nodes.step_at(jnp.maximum(t + side, 0)), 0, state.taken - 1)
        rows = jax.tree.map(lambda ring: row_of(ring, number), (clock.ring, memory.ring))
        if not stored:
            rows = select(number == state.newest, (clock.last, memory.last), rows)
        (start, length), cubics = rows
        u = self._fraction(t - start, length)
        # Before the run, or ahead of it, the row is not the caller's to use; keep it finite.
        u = jnp.where(jnp.abs(u) <= 4, u, 0)
        return tuple(Cubic(*cubic).at(t - start, u) for cubic in cubics)

    def place(self, t: Scalar) -> tuple[Scalar, Int[Array, ""]]:
        since = (t - self.flow.t0).astype(self.end.dtype)
        return since, self.nodes.step_at(since)

    def sample(
        self, place: tuple[Scalar, Array], state: RK4State, steps: Step
    ) -> tuple[Flag, Variables]:
        t, row = place[0], place[1] - steps.dense.number[0]
        held = (row >= 0) & (row < steps.start.size) & (place[1] < state.taken)
        step = jax.tree.map(lambda x: x[jnp.clip(row, 0, len(x) - 1)], steps)
        offset = jnp.where(held, t - step.start, 0)
        u = self._fraction(offset, step.length)
        return held, map_cubics(lambda cubic: cubic.at(offset, u), step.dense.cubics)

    def chunking(self, samples: int) -> tuple[int, int | None]:
        plan = self.flow.plan
        chunk = plan.chunk or max(samples // 4, 256)
        if plan.steps is None:
            return chunk, None
        # Each checkpoint holds a ring, so a chunk shorter than that would save no memory.
        return max(chunk, plan.rows, 1024), plan.steps + self.nodes.breaks.size - 1

    def lane_axes(self, axes: "RK4") -> tuple[PyTree, int | None]:
        # Members with different lags keep different clocks.
        clock = cast(int | None, axes.nodes.breaks)
        return RK4State(*cast(Any, (None, None, clock, LANES))), clock

    def lead(self) -> Scalar | float:
        # All take the same number of steps, and each break that one passes sets it back by one.
        breaks = self.nodes.breaks
        return len(breaks) * self.nodes.dt if breaks.ndim > 1 else 0.0

    def _history(self, t: Scalar) -> Components:
        # Just before the start, since the state may jump there.
        before = with_value(t, jnp.minimum(t, -self._rounding))
        return self.flow.plan.layout.hold(self.flow.past(before))

    def _model_time(self, clock: Clock, t: Scalar) -> Scalar:
        """The model's time at `t`, kept on this step's side of any stop."""
        if self.nodes.smooth is not None:
            after, before = self.nodes.smooth[clock.breaks_passed]
            t = with_value(t, jnp.clip(t, after + self._rounding, before - self._rounding))
        return self.flow.t0 + t

    def _field_at(
        self, state: RK4State, k1: Variables, t: Array, length: Array, side: Array
    ) -> Callable[[Variables], Variables]:
        """The field at a stage time, as a function of the stage's variables."""
        looks = [self._look_back(state, k1, t, lag, length, side) for lag in self.flow.lags]

        def field(variables: Variables) -> Variables:
            lagged = [look(variables.y) for look in looks]
            return self.flow.field(self._model_time(state.clock, t), variables, lagged)

        return field

    def _look_back(
        self, state: RK4State, k1: Variables, t: Array, lag: Array, length: Array, side: Array
    ) -> Callable[[Components], Components]:
        """The state at `t - lag`, as a function of the stage's own state.

        A delay shorter than the step reaches into the step itself. There the solution is
        predicted, and the stage's departure from the prediction is carried back in part: wholly
        at zero delay, which gives RK4 on the ODE, and not at all once the delay fills the step.
        """
        now, memory, each = state.clock.t, state.memory, jax.tree.map
        stored = self.recall(state, t - lag, side)
        old = select(now < lag, self._history(t - lag), stored)
        if not self.flow.plan.short_delays:
            return lambda _: old
        y = memory.variables.y
        slope = total_slope(self.flow.decay(memory.variables).y, y, k1.y)

        def predicted(ahead: Array) -> Components:
            terms = zip(y, slope, memory.curvature, strict=True)
            return tuple(x + ahead * (k + ahead * (c2 + ahead * c3)) for x, k, (c2, c3) in terms)

        inside = (t - lag >= now) & (now >= lag)
        reached = predicted(jnp.where(inside, t - lag - now, 0))
        old = select(inside, reached, old)
        short = lag < length - self._rounding
        share = jnp.where(short, 1 - lag / jnp.where(short, length, 1), 0)
        expected = predicted(t - now)
        # Grouped so that a zero delay returns the stage's state exactly.
        return lambda stage: each(lambda w, p, x: (w - share * p) + share * x, old, expected, stage)

    def _updated_curvature(
        self, state: RK4State, cubics: tuple[Cubic, ...], length: Array
    ) -> tuple[Array, PyTree]:
        """Higher derivatives at the end of a step, unless it is too short to show them."""
        clock, former = state.clock, state.memory.curvature
        if not former:
            return clock.trusted_length, ()
        shortest = jnp.finfo(length.dtype).eps ** 0.2 * self.nodes.dt
        trusted = length >= jnp.maximum(clock.trusted_length / 4, shortest)
        inverse = 1 / jnp.where(trusted, length, 1)

        def update(cubic: Cubic, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            c2, c3 = pair
            fresh = (cubic.bend + 3 * cubic.twist) * inverse, cubic.twist * inverse**2
            return select(trusted, fresh, (c2 + 3 * length * c3, c3))

        return jnp.where(trusted, length, clock.trusted_length), map_cubics(update, cubics, former)


class FixedStep(AbstractMethod):
    dt: Float[ArrayLike, ""]

    def set_up(
        self, system: System, history: History, t0: ArrayLike, t1: ArrayLike, plan: Plan
    ) -> tuple[RK4, Start]:
        """The stepper ends at the first whole step beyond `t1`."""
        flow, start = begin(system, history, t0, t1, self.dt, plan)
        dt = jnp.asarray(self.dt, plan.dtype)
        nodes = place_nodes(dt, flow.lags, flow.system.stops, flow.t0)
        whole_steps = jnp.floor((jnp.asarray(t1, plan.dtype) - flow.t0) / dt) + 1
        longest = jnp.max(jnp.array([0.0, *flow.lags]))
        needed = jnp.minimum(longest / dt, whole_steps) + nodes.breaks.size + 1 + plan.spare_rows
        fits = (longest <= plan.max_delay * (1 + 1e-12)) & ((needed <= plan.rows) | (not flow.lags))
        checks = ((dt > 0) & (dt < jnp.inf), Status.INVALID_TIMES), (fits, Status.DELAY_TOO_LONG)
        status = first_failure(*checks, after=start.status)
        return RK4(flow, whole_steps * dt, nodes), start._replace(status=status)
